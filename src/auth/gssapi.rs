//! SPNEGO tokens from the system's GSSAPI (RFC 2744), which is loaded on first use so that the
//! program builds and starts without it.

#![allow(unsafe_code)]

use std::ffi::{c_int, c_void};
use std::ptr::{null, null_mut};
use std::sync::LazyLock;

use libloading::Library;

use crate::base::error::{Error, Result, fail};
use crate::base::secret::Secret;
use crate::os::gss::{self, GssOid as Oid};
use crate::settings::Delegation;

const SPNEGO: &[u8] = b"\x2b\x06\x01\x05\x05\x02";
const HOST_BASED_SERVICE: &[u8] = b"\x2a\x86\x48\x86\xf7\x12\x01\x02\x01\x04";

const DELEGATE: u32 = 1;
const MUTUAL: u32 = 2;
const DETECT_REPLAY: u32 = 4;
const DELEGATE_BY_POLICY: u32 = 32768;
const ERROR_BITS: u32 = 0xffff_0000;
const MAJOR_CODE: c_int = 1;
const MINOR_CODE: c_int = 2;

type Handle = *mut c_void;

#[repr(C)]
struct Buffer {
    length: usize,
    value: *const u8,
}

type InitContext = unsafe extern "C" fn(
    minor: *mut u32,
    credential: Handle,
    context: *mut Handle,
    target: Handle,
    mechanism: *const Oid,
    flags: u32,
    lifetime: u32,
    channel_bindings: Handle,
    input: *const Buffer,
    mechanism_used: *mut *const Oid,
    output: *mut Buffer,
    flags_granted: *mut u32,
    lifetime_granted: *mut u32,
) -> u32;

struct Api {
    import_name: unsafe extern "C" fn(*mut u32, *const Buffer, *const Oid, *mut Handle) -> u32,
    release_name: unsafe extern "C" fn(*mut u32, *mut Handle) -> u32,
    init_context: InitContext,
    delete_context: unsafe extern "C" fn(*mut u32, *mut Handle, *mut Buffer) -> u32,
    release_buffer: unsafe extern "C" fn(*mut u32, *mut Buffer) -> u32,
    display_status: unsafe extern "C" fn(*mut u32, u32, c_int, *const Oid, *mut u32, *mut Buffer) -> u32,
    _library: Library,
}

/// The library may keep a pointer to an OID that it is given, so these must live for good.
struct StaticOid(Oid);

// SAFETY: it points at constant bytes and is never written to.
unsafe impl Sync for StaticOid {}

static SPNEGO_OID: StaticOid = StaticOid(Oid { length: SPNEGO.len() as u32, elements: SPNEGO.as_ptr() });
static SERVICE_OID: StaticOid =
    StaticOid(Oid { length: HOST_BASED_SERVICE.len() as u32, elements: HOST_BASED_SERVICE.as_ptr() });

static API: LazyLock<Option<Api>> = LazyLock::new(|| {
    // SAFETY: these are the system's own libraries, the types are those of RFC 2744, and the
    // pointers are stored beside the library, which is never unloaded.
    unsafe {
        let library = gss::LIBRARIES.iter().find_map(|name| Library::new(*name).ok())?;
        Some(Api {
            import_name: *library.get("gss_import_name").ok()?,
            release_name: *library.get("gss_release_name").ok()?,
            init_context: *library.get("gss_init_sec_context").ok()?,
            delete_context: *library.get("gss_delete_sec_context").ok()?,
            release_buffer: *library.get("gss_release_buffer").ok()?,
            display_status: *library.get("gss_display_status").ok()?,
            _library: library,
        })
    }
});

/// The Negotiate exchange with one host. Making a token may block while the library asks the KDC.
pub struct SecurityContext {
    api: &'static Api,
    target: Handle,
    context: Handle,
    flags: u32,
}

// SAFETY: GSSAPI handles may move between threads, and `&mut self` keeps their use exclusive.
unsafe impl Send for SecurityContext {}

impl SecurityContext {
    /// For the service `HTTP@host`. Fails without the library, but a missing ticket shows only at the first token.
    /// The error is marked `stock_only` if no library would help.
    pub fn new(host: &str, delegation: Delegation) -> Result<Self> {
        if !gss::CAN_BE_LOADED {
            return Err(Error::new("Negotiate is not supported by this build").stock_only());
        }
        let Some(api) = API.as_ref() else {
            fail!("Negotiate needs the system's GSSAPI library; install {}", gss::LIBRARIES[0]);
        };
        let name = format!("HTTP@{host}");
        let (mut minor, mut target) = (0, null_mut());
        // SAFETY: every pointer is to a live local or a static, and the name is copied.
        let major = unsafe {
            (api.import_name)(&mut minor, &Buffer::of(name.as_bytes()), &SERVICE_OID.0, &mut target)
        };
        api.check(major, minor)?;
        let delegation = match delegation {
            Delegation::None => 0,
            Delegation::Policy => DELEGATE_BY_POLICY,
            Delegation::Always => DELEGATE,
        };
        Ok(Self { api, target, context: null_mut(), flags: MUTUAL | DETECT_REPLAY | delegation })
    }

    /// The first token of a new context.
    pub fn restart(&mut self) -> Result<Secret> {
        self.delete_context();
        self.step(&[])
    }

    /// The token that answers the server's `input`, which is empty at the start. Having none to send is an error.
    pub fn step(&mut self, input: &[u8]) -> Result<Secret> {
        let (mut minor, mut output) = (0, Buffer::of(&[]));
        // SAFETY: the handles are ours and live, and RFC 2744 allows each null used here.
        let major = unsafe {
            (self.api.init_context)(
                &mut minor,
                null_mut(),
                &mut self.context,
                self.target,
                &SPNEGO_OID.0,
                self.flags,
                0,
                null_mut(),
                &Buffer::of(input),
                null_mut(),
                &mut output,
                null_mut(),
                null_mut(),
            )
        };
        let token = Secret::new(self.api.take(output));
        self.api.check(major, minor)?;
        if token.expose().is_empty() {
            fail!("Negotiate has no further token to send");
        }
        Ok(token)
    }

    fn delete_context(&mut self) {
        if !self.context.is_null() {
            // SAFETY: the handle is ours, and the call resets it to null.
            unsafe { (self.api.delete_context)(&mut 0, &mut self.context, null_mut()) };
        }
    }
}

impl Drop for SecurityContext {
    fn drop(&mut self) {
        self.delete_context();
        // SAFETY: the name is ours and is not used again.
        unsafe { (self.api.release_name)(&mut 0, &mut self.target) };
    }
}

impl Api {
    fn check(&self, major: u32, minor: u32) -> Result<()> {
        if major & ERROR_BITS == 0 {
            return Ok(());
        }
        let (code, kind) = if minor == 0 { (major, MAJOR_CODE) } else { (minor, MINOR_CODE) };
        let mut text = Buffer::of(&[]);
        // SAFETY: every pointer is to a live local, and a null mechanism means the default.
        unsafe { (self.display_status)(&mut 0, code, kind, null(), &mut 0, &mut text) };
        let text = self.take(text);
        let cause = String::from_utf8_lossy(&text).replace('\0', "");
        Err(Error::new(format!(
            "Negotiate failed: {cause}; check your Kerberos ticket with klist, or run kinit"
        )))
    }

    /// Copies and frees a buffer that the library may have filled.
    fn take(&self, mut buffer: Buffer) -> Vec<u8> {
        if buffer.value.is_null() {
            return Vec::new();
        }
        // SAFETY: the library set both fields, and the buffer is read before it is released.
        unsafe {
            let bytes = std::slice::from_raw_parts(buffer.value, buffer.length).to_vec();
            (self.release_buffer)(&mut 0, &mut buffer);
            bytes
        }
    }
}

impl Buffer {
    fn of(bytes: &[u8]) -> Self {
        Self { length: bytes.len(), value: if bytes.is_empty() { null() } else { bytes.as_ptr() } }
    }
}

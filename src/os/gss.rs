//! Where the system keeps its GSS-API library, and how that lays out what RFC 2744 leaves open.

/// The names under which it may load. Elsewhere than on macOS, they are MIT's and then Heimdal's.
pub const LIBRARIES: &[&str] = match cfg!(target_os = "macos") {
    true => &["/System/Library/Frameworks/GSS.framework/GSS"],
    false => &["libgssapi_krb5.so.2", "libgssapi.so.3"],
};

/// Windows has SSPI in its place, and a static program can load no library. Git's own helper may manage either.
pub const CAN_BE_LOADED: bool = !cfg!(any(windows, target_env = "musl", target_feature = "crt-static"));

/// `gss_OID_desc`. Apple's header packs it on Intel's processors.
#[repr(C)]
#[cfg_attr(all(target_os = "macos", target_arch = "x86_64"), repr(packed(2)))]
pub struct GssOid {
    pub length: u32,
    pub elements: *const u8,
}

//! As whom a process runs, and with which rights.

use std::io;
use std::os::windows::io::{AsRawHandle, OwnedHandle};
use std::path::PathBuf;
use std::ptr::null_mut;
use std::sync::LazyLock;

use serde::Serialize;
use windows_sys::Win32::Security::Authorization::ConvertSidToStringSidW;
use windows_sys::Win32::Security::{
    GetTokenInformation, IsTokenRestricted, PSID, TOKEN_INFORMATION_CLASS, TOKEN_QUERY, TokenElevation,
    TokenIntegrityLevel, TokenIsAppContainer, TokenOwner, TokenSessionId, TokenUser,
};
use windows_sys::Win32::System::Threading::{
    OpenProcess, OpenProcessToken, PROCESS_QUERY_LIMITED_INFORMATION,
};
use windows_sys::Win32::UI::Shell::GetUserProfileDirectoryW;

use super::win32::{LocalMemory, check, own, until_nul};

/// Those of this process. `None` only where the system refuses to say.
pub static OWN_RIGHTS: LazyLock<Option<Rights>> = LazyLock::new(|| Rights::of(std::process::id()));

/// Users and levels are named by their SIDs, as text.
#[derive(Clone, PartialEq, Serialize)]
pub struct Rights {
    pub user: String,
    /// Of the files that it makes, which for an elevated process is the administrators' group.
    pub owner: String,
    integrity: Option<String>,
    /// Its session, and whether it is elevated.
    standing: [Option<u32>; 2],
    /// Whether it has a restricted token, or runs in an app container.
    pub is_in_sandbox: bool,
}

impl Rights {
    pub fn of(process: u32) -> Option<Self> {
        let token = open(process).ok()?;
        // SAFETY: the answer to each of these classes begins with a pointer to a SID, which lies in the same answer.
        let sid = |class| ask(&token, class).and_then(|answer| unsafe { sid_text(answer[0] as PSID) });
        let number = |class| {
            let (mut number, mut size) = (0u32, 0);
            // SAFETY: it writes no more than the size that it is told.
            let outcome = unsafe {
                GetTokenInformation(token.as_raw_handle(), class, (&raw mut number).cast(), 4, &mut size)
            };
            check(outcome).ok().map(|()| number)
        };
        // SAFETY: the token is open.
        let is_restricted = unsafe { IsTokenRestricted(token.as_raw_handle()) } != 0;
        Some(Self {
            user: sid(TokenUser)?,
            owner: sid(TokenOwner)?,
            integrity: sid(TokenIntegrityLevel),
            standing: [TokenSessionId, TokenElevation].map(number),
            is_in_sandbox: is_restricted || number(TokenIsAppContainer).is_some_and(|flag| flag != 0),
        })
    }
}

/// This user's SID. It is empty, and so nobody's, if the system refuses to say.
pub fn user() -> &'static str {
    OWN_RIGHTS.as_ref().map_or("", |rights| &rights.user)
}

/// This user's own folder, whatever the variables say.
pub fn profile_folder() -> Option<PathBuf> {
    let (token, mut path) = (open(std::process::id()).ok()?, [0; 1024]);
    // SAFETY: it writes no more than the length that it is told.
    check(unsafe {
        GetUserProfileDirectoryW(token.as_raw_handle(), path.as_mut_ptr(), &mut (path.len() as u32))
    })
    .ok()?;
    Some(String::from_utf16_lossy(until_nul(&path)).into())
}

fn open(process: u32) -> io::Result<OwnedHandle> {
    let mut token = null_mut();
    // SAFETY: each handle is new.
    unsafe {
        let process = own(OpenProcess(PROCESS_QUERY_LIMITED_INFORMATION, 0, process))?;
        check(OpenProcessToken(process.as_raw_handle(), TOKEN_QUERY, &mut token))?;
        own(token)
    }
}

/// In words, for the sake of its alignment.
fn ask(token: &OwnedHandle, class: TOKEN_INFORMATION_CLASS) -> Option<Vec<usize>> {
    let mut answer = vec![0; 64];
    let size = size_of_val(&answer[..]) as u32;
    // SAFETY: it writes no more than `size`.
    check(unsafe {
        GetTokenInformation(token.as_raw_handle(), class, answer.as_mut_ptr().cast(), size, &mut 0)
    })
    .ok()?;
    Some(answer)
}

/// # Safety
/// `sid` must be null, or point to one.
pub unsafe fn sid_text(sid: PSID) -> Option<String> {
    let mut text = null_mut();
    // SAFETY: it gives a string that ends with a NUL, and is ours to free.
    unsafe {
        check(if sid.is_null() { 0 } else { ConvertSidToStringSidW(sid, &mut text) }).ok()?;
        let _memory = LocalMemory(text.cast());
        let units = Vec::from_iter((0..).map(|at| *text.add(at)).take_while(|unit| *unit != 0));
        Some(String::from_utf16_lossy(&units))
    }
}

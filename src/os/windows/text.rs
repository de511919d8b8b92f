//! Git's paths, arguments and variables, which are UTF-8 here. `OsStr::as_encoded_bytes` is the way back.

use std::ffi::{OsStr, OsString};
use std::os::windows::ffi::OsStrExt;
use std::ptr::null;

use windows_sys::Win32::Globalization::{CP_UTF8, GetOEMCP, WC_NO_BEST_FIT_CHARS, WideCharToMultiByte};
use windows_sys::Win32::System::Console::GetConsoleOutputCP;

pub fn from_git(bytes: &[u8]) -> OsString {
    String::from_utf8_lossy(bytes).into_owned().into()
}

pub fn for_terminal(text: &OsStr) -> Option<Vec<u8>> {
    // SAFETY: these calls have no preconditions.
    let page = unsafe { Some(GetConsoleOutputCP()).filter(|page| *page != 0).unwrap_or_else(|| GetOEMCP()) };
    if page == CP_UTF8 || text.is_ascii() {
        return text.to_str().map(Into::into);
    }
    let units = Vec::from_iter(text.encode_wide());
    let (mut bytes, mut is_lossy) = (vec![0; units.len() * 4], 0);
    // SAFETY: it reads and writes no more than the lengths that it is told.
    let count = unsafe {
        WideCharToMultiByte(
            page,
            WC_NO_BEST_FIT_CHARS,
            units.as_ptr(),
            units.len() as i32,
            bytes.as_mut_ptr(),
            bytes.len() as i32,
            null(),
            &mut is_lossy,
        )
    };
    bytes.truncate(count as usize);
    (count > 0 && is_lossy == 0).then_some(bytes)
}

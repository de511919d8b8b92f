//! The variables that every new program of this user's gets.

use std::ffi::{OsStr, OsString};
use std::io;
use std::ptr::null_mut;

use libloading::Library;
use windows_sys::Win32::Foundation::HWND;
use windows_sys::Win32::System::Registry::HKEY_CURRENT_USER;
use windows_sys::Win32::UI::WindowsAndMessaging::{HWND_BROADCAST, SMTO_ABORTIFHUNG, WM_SETTINGCHANGE};

use super::registry;
use super::win32::wide;

const KEY: &str = "Environment";
const MILLISECONDS_FOR_EACH_WINDOW: u32 = 1000;

pub fn variable(name: &str) -> Option<OsString> {
    registry::read(HKEY_CURRENT_USER, KEY, name)
}

pub fn set_variable(name: &str, value: Option<&OsStr>) -> io::Result<()> {
    registry::write(HKEY_CURRENT_USER, KEY, name, value)?;
    // If this fails, the change comes with the next sign-in.
    let _ = tell_desktop();
    Ok(())
}

/// The library of windows is loaded only here, since it would slow every start.
fn tell_desktop() -> Result<(), libloading::Error> {
    type Send = unsafe extern "system" fn(HWND, u32, usize, *const u16, u32, u32, *mut usize) -> isize;
    // SAFETY: this is one of the system's known libraries, the function has this signature, and the string outlives it.
    unsafe {
        let library = Library::new("user32.dll")?;
        let send = library.get::<Send>("SendMessageTimeoutW")?;
        send(
            HWND_BROADCAST,
            WM_SETTINGCHANGE,
            0,
            wide(KEY).as_ptr(),
            SMTO_ABORTIFHUNG,
            MILLISECONDS_FOR_EACH_WINDOW,
            null_mut(),
        );
        // It may have left hooks in this thread.
        std::mem::forget(library);
    }
    Ok(())
}

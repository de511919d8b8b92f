//! Strings in the registry.

use std::ffi::{OsStr, OsString};
use std::io;
use std::os::windows::ffi::OsStringExt;
use std::ptr::null_mut;

use windows_sys::Win32::System::Registry::{
    HKEY, REG_SZ, RRF_NOEXPAND, RRF_RT_REG_EXPAND_SZ, RRF_RT_REG_SZ, RegDeleteKeyValueW, RegGetValueW,
    RegSetKeyValueW,
};

use super::win32::{check_code, until_nul, wide};

/// The longest value of a variable.
const MOST_UNITS: usize = 32 << 10;

pub fn read(root: HKEY, key: &str, name: &str) -> Option<OsString> {
    let (key, name, mut value) = (wide(key), wide(name), vec![0u16; MOST_UNITS]);
    let (kinds, mut size) =
        (RRF_RT_REG_SZ | RRF_RT_REG_EXPAND_SZ | RRF_NOEXPAND, size_of_val(&value[..]) as u32);
    // SAFETY: both names end with a NUL, and it writes no more than `size` bytes.
    let code = unsafe {
        RegGetValueW(
            root,
            key.as_ptr(),
            name.as_ptr(),
            kinds,
            null_mut(),
            value.as_mut_ptr().cast(),
            &mut size,
        )
    };
    check_code(code).ok().map(|()| OsString::from_wide(until_nul(&value)))
}

/// `None` removes it.
pub fn write(root: HKEY, key: &str, name: &str, value: Option<&OsStr>) -> io::Result<()> {
    let (key, name) = (wide(key), wide(name));
    // SAFETY: each string ends with a NUL, and outlives the call.
    check_code(unsafe {
        match value.map(wide) {
            Some(value) => RegSetKeyValueW(
                root,
                key.as_ptr(),
                name.as_ptr(),
                REG_SZ,
                value.as_ptr().cast(),
                size_of_val(&value[..]) as u32,
            ),
            None => RegDeleteKeyValueW(root, key.as_ptr(), name.as_ptr()),
        }
    })
}

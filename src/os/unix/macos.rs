//! What macOS does in its own way, for want of `/proc`. `linux.rs` has the same items.

#![allow(unsafe_code)]

use std::ffi::{CStr, c_char, c_int};
use std::fs::{self, File};
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::ptr::{null, null_mut};

use serde::Serialize;

/// See fd(4).
pub const OWN_DESCRIPTORS: &str = "/dev/fd";
/// A hole must end with a block, and no file system has larger ones.
const LARGEST_BLOCK: u64 = 1 << 20;

/// No path leads to a program that has been replaced, so this may be its successor.
pub fn running_program() -> PathBuf {
    std::env::current_exe().and_then(fs::canonicalize).unwrap_or_default()
}

/// Without the host's name, which changes with the network.
pub fn machine_id() -> Vec<u8> {
    let (mut id, wait) = ([0; 16], libc::timespec { tv_sec: 5, tv_nsec: 0 });
    // SAFETY: gethostuuid(2) writes 16 bytes.
    match unsafe { libc::gethostuuid(id.as_mut_ptr(), &wait) } {
        0 => id.into(),
        _ => rustix::system::uname().nodename().to_bytes().into(),
    }
}

pub fn punch_hole(file: &File, length: u64) {
    let fp_length = (length - length % LARGEST_BLOCK) as libc::off_t;
    let hole = libc::fpunchhole_t { fp_flags: 0, reserved: 0, fp_offset: 0, fp_length };
    // SAFETY: fcntl(2) only reads `hole`.
    unsafe { libc::fcntl(file.as_raw_fd(), libc::F_PUNCHHOLE, &hole) };
}

/// A program's load commands name its libraries, each as a string of its own.
pub fn bundled_library(program: &Path, name: &str) -> io::Result<Option<PathBuf>> {
    let bytes = fs::read(program)?;
    let strings = bytes.split(|byte| *byte == 0).filter(|text| text.ends_with(b".dylib"));
    let mut paths = strings.filter_map(|text| Some(Path::new(str::from_utf8(text).ok()?)));
    let is_named = |path: &&Path| {
        path.file_name().is_some_and(|file| file.as_encoded_bytes().starts_with(name.as_bytes()))
    };
    Ok(match paths.find(is_named).filter(|path| !path.starts_with("/usr/lib")) {
        // Such as `@rpath/…`, which conda points at its prefix.
        Some(path) if path.is_relative() => program
            .ancestors()
            .nth(3)
            .zip(path.file_name())
            .map(|(prefix, file)| prefix.join("lib").join(file)),
        path => path.map(Path::to_owned),
    })
}

/// A start is a time of day here, so no restart repeats one.
pub fn scope() -> String {
    machine_id().iter().map(|byte| format!("{byte:02x}")).collect()
}

pub fn ids() -> Vec<u32> {
    // SAFETY: given no buffer it only counts, and otherwise it writes no more bytes than it is told.
    unsafe {
        let mut ids = vec![0u32; libc::proc_listallpids(null_mut(), 0).max(0) as usize + 64];
        let count = libc::proc_listallpids(ids.as_mut_ptr().cast(), size_of_val(&ids[..]) as c_int);
        ids.truncate(count.max(0) as usize);
        ids
    }
}

/// # Safety
/// `T` must be the struct of `flavor`.
unsafe fn information<T>(id: c_int, flavor: c_int) -> Option<T> {
    let (mut found, size) = (MaybeUninit::<T>::zeroed(), size_of::<T>() as c_int);
    // SAFETY: it writes `size` bytes at most, and says how many.
    unsafe {
        (libc::proc_pidinfo(id, flavor, 0, found.as_mut_ptr().cast(), size) == size)
            .then(|| found.assume_init())
    }
}

pub fn describe(id: u32) -> Option<(u32, i32, u64, Vec<u8>)> {
    let id = c_int::try_from(id).ok()?;
    // SAFETY: that is this flavor's struct, and getsid(2) checks the id itself.
    let (found, session) =
        unsafe { (information::<libc::proc_bsdinfo>(id, libc::PROC_PIDTBSDINFO)?, libc::getsid(id)) };
    let name = found.pbi_comm.iter().map(|byte| *byte as u8).take_while(|byte| *byte != 0).collect();
    Some((found.pbi_ppid, session, found.pbi_start_tvsec * 1_000_000 + found.pbi_start_tvusec, name))
}

pub fn arguments(id: u32) -> Vec<Vec<u8>> {
    let (mut name, mut size) = ([libc::CTL_KERN, libc::KERN_PROCARGS2, id as c_int], 1 << 20);
    let mut bytes = vec![0u8; size];
    // SAFETY: sysctl(3) writes `size` bytes at most, and says how many.
    let failed =
        unsafe { libc::sysctl(name.as_mut_ptr(), 3, bytes.as_mut_ptr().cast(), &mut size, null_mut(), 0) };
    let Some((count, rest)) = bytes[..size].split_first_chunk().filter(|_| failed == 0) else {
        return Vec::new();
    };
    // The program's path and some padding come first, and the environment follows.
    let words = rest.split(|byte| *byte == 0).skip(1).skip_while(|word| word.is_empty());
    words.take(u32::from_ne_bytes(*count) as usize).skip(1).map(<[u8]>::to_vec).collect()
}

#[derive(Serialize)]
pub struct Walls {
    root: Option<(u32, u64)>,
    groups: Vec<u32>,
    is_in_sandbox: bool,
}

pub fn walls() -> Walls {
    let (own, groups) = (std::process::id() as c_int, rustix::process::getgroups().unwrap_or_default());
    Walls {
        root: root_of(own),
        groups: groups.iter().map(|group| group.as_raw()).collect(),
        is_in_sandbox: is_in_sandbox(own),
    }
}

/// No process can read another's sandbox, so one that has any shares nothing.
pub fn can_look_into(other: i32) -> bool {
    let own = std::process::id() as c_int;
    !is_in_sandbox(own)
        && !is_in_sandbox(other)
        && root_of(other).is_some_and(|root| Some(root) == root_of(own))
}

/// Zeros, unless chroot(2) has given it one.
fn root_of(id: c_int) -> Option<(u32, u64)> {
    // SAFETY: that is this flavor's struct.
    let folders = unsafe { information::<libc::proc_vnodepathinfo>(id, libc::PROC_PIDVNODEPATHINFO)? };
    let root = folders.pvi_rdir.vip_vi.vi_stat;
    Some((root.vst_dev, root.vst_ino))
}

/// No manual page has the call that tells, so without it every process counts as confined.
fn is_in_sandbox(id: c_int) -> bool {
    const NAME: &CStr = c"sandbox_check";
    type Check = unsafe extern "C" fn(libc::pid_t, *const c_char, c_int, ...) -> c_int;
    // SAFETY: libSystem's function has this signature. Given no operation, it only says whether there is a sandbox.
    unsafe {
        let check = libc::dlsym(libc::RTLD_DEFAULT, NAME.as_ptr());
        check.is_null() || std::mem::transmute::<*mut libc::c_void, Check>(check)(id, null(), 0) != 0
    }
}

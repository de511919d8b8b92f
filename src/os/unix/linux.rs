//! What only Linux does in this way, most of it through `/proc`. `macos.rs` has the same items.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use bstr::ByteSlice;
use rustix::fs::{AtFlags, CWD, FallocateFlags, StatxFlags, fallocate, statx};
use serde::Serialize;

use super::text;

/// Has an entry for each descriptor of ours.
pub const OWN_DESCRIPTORS: &str = "/proc/self/fd";
const SYSTEM_LIBRARIES: [&str; 4] = ["/lib", "/lib64", "/usr/lib", "/usr/lib64"];

pub fn running_program() -> PathBuf {
    "/proc/self/exe".into()
}

pub fn machine_id() -> Vec<u8> {
    let machine = fs::read("/etc/machine-id").unwrap_or_default();
    [&machine, rustix::system::uname().nodename().to_bytes_with_nul()].concat()
}

pub fn punch_hole(file: &File, length: u64) {
    let _ = fallocate(file, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, 0, length);
}

/// Only glibc's loader tells. Under another, `program` runs with no arguments, which must be harmless.
pub fn bundled_library(program: &Path, name: &str) -> io::Result<Option<PathBuf>> {
    let mut trace = Command::new(program);
    let listing = trace.env_clear().env("LD_TRACE_LOADED_OBJECTS", "1").stdin(Stdio::null()).output()?;
    if listing.status.code().is_none() || listing.stderr.contains_str("error while loading") {
        return Err(io::Error::other(format!("cannot list the libraries of '{}'", program.display())));
    }
    let find = || {
        let line =
            listing.stdout.lines().find(|line| line.trim_ascii_start().starts_with(name.as_bytes()))?;
        let (path, _address) = line.split_once_str(" => ")?.1.rsplit_once_str(" (")?;
        Path::new(&text::from_git(path)).canonicalize().ok()
    };
    Ok(find().filter(|path| !SYSTEM_LIBRARIES.iter().any(|folder| path.starts_with(folder))))
}

/// Within this, a process's id and start name one process.
pub fn scope() -> String {
    let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
    boot + &fs::read_link("/proc/self/ns/pid").unwrap_or_default().to_string_lossy()
}

pub fn ids() -> Vec<u32> {
    let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect()
}

/// A process's parent, session, start and name.
pub fn describe(id: u32) -> Option<(u32, i32, u64, Vec<u8>)> {
    let state = fs::read(format!("/proc/{id}/stat")).ok()?;
    // A name may hold spaces and brackets.
    let (name, rest) = state.split_once_str("(")?.1.rsplit_once_str(")")?;
    let fields = Vec::from_iter(rest.to_str().ok()?.split_whitespace());
    let (parent, session, started) = (fields.get(1)?, fields.get(3)?, fields.get(19)?);
    Some((parent.parse().ok()?, session.parse().ok()?, started.parse().ok()?, name.to_vec()))
}

/// Without the program's own name.
pub fn arguments(id: u32) -> Vec<Vec<u8>> {
    let line = fs::read(format!("/proc/{id}/cmdline")).unwrap_or_default();
    line.split_str("\0").skip(1).map(<[u8]>::to_vec).collect()
}

/// What the kernel shows of the walls around this process.
#[derive(Serialize)]
pub struct Walls {
    root: Option<Root>,
    namespaces: [Option<PathBuf>; 4],
    /// Its groups, capabilities and filters of system calls.
    rights: Vec<String>,
    /// Its control groups, by which firewalls choose rules, and its label under AppArmor or SELinux.
    labels: [Option<Vec<u8>>; 2],
}

pub fn walls() -> Walls {
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let is_right = |line: &&str| {
        ["Uid", "Gid", "Groups", "Cap", "NoNewPrivs", "Seccomp"].iter().any(|name| line.starts_with(name))
    };
    Walls {
        root: root_at("/"),
        namespaces: ["net", "mnt", "user", "pid"]
            .map(|kind| fs::read_link(format!("/proc/self/ns/{kind}")).ok()),
        rights: status.lines().filter(is_right).map(str::to_owned).collect(),
        labels: ["/proc/self/cgroup", "/proc/self/attr/current"].map(|path| fs::read(path).ok()),
    }
}

/// The kernel lets no process under Landlock inspect one that is outside its rules.
pub fn can_look_into(other: i32) -> bool {
    root_at(&format!("/proc/{other}/root")).is_some_and(|theirs| Some(theirs) == root_at("/"))
}

/// A device and an inode, with the id of the mount, since one folder may be mounted twice with other things below it.
type Root = (u64, u64, Option<u64>);

fn root_at(path: &str) -> Option<Root> {
    let mount = statx(CWD, path, AtFlags::empty(), StatxFlags::MNT_ID).map(|state| state.stx_mnt_id);
    rustix::fs::stat(path).ok().map(|state| (state.st_dev, state.st_ino, mount.ok()))
}

//! The `git https` command, which is also the `git` launcher.
//!
//! Every local git command pays for loading this program, so it has none of the library in it. It
//! starts git by itself if an earlier run has left a shortcut, and gives all else to the helper's
//! program, whose `cli` module does the rest and leaves those shortcuts.

// Rust's own start-up would be a twentieth of a quick git command.
#![no_main]
#![allow(unsafe_code)]

#[path = "../base/places.rs"]
mod places;

use std::env::{self, var_os};
use std::ffi::{CStr, OsStr, OsString, c_char, c_int};
use std::fs::{self, Metadata};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use places::{EXEC_PATH, FALLBACK_FOLDER, HELPER_NAMES, PASSED, SOURCE_LINK, links_to_command, path_folders};

// With the unwinder linked in, there is one library less to load.
#[cfg(target_env = "gnu")]
#[link(name = "gcc_eh", kind = "static", modifiers = "-bundle")]
unsafe extern "C" {}

#[unsafe(no_mangle)]
extern "C" fn main(count: c_int, words: *const *const c_char) -> c_int {
    // SAFETY: the C library passes `count` strings that last as long as the process.
    let word = |index: usize| OsStr::from_bytes(unsafe { CStr::from_ptr(*words.add(index)) }.to_bytes());
    let arguments: Vec<&OsStr> = (1..count as usize).map(word).collect();
    let own_path = env::current_exe().unwrap_or_default();
    let mut helper = Command::new(own_path.with_file_name(HELPER_NAMES[0]));
    let started_as = Path::new(if count == 0 { OsStr::new("") } else { word(0) });
    if !started_as.ends_with("git") {
        helper.arg("--as-git-https");
        if started_as.parent().is_some_and(|folder| folder.ends_with(FALLBACK_FOLDER)) {
            helper.arg("run").arg("--").args(started_as.file_name());
        }
        let error = helper.args(&arguments).exec();
        say(&format!("fatal: {}\nhint: install both programs in one folder", complaint(&helper, &error)));
        return 128;
    }

    let git = next_git();
    let shortcut = git.as_ref().and_then(|(path, state)| shortcut_for(path, state, &own_path));
    let git = git.map(|(path, _)| path).unwrap_or_default();
    if let Some(folder) = shortcut.as_deref().and_then(follow) {
        let _ = Command::new(&git).env(EXEC_PATH, folder).args(&arguments).exec();
    }
    let error = helper.arg("--as-git").arg(&git).arg(shortcut.unwrap_or_default()).args(&arguments).exec();
    // Git must keep working even where our part cannot.
    say(&format!("warning: using git's own HTTP helper: {}", complaint(&helper, &error)));
    let mut stock = Command::new(&git);
    // What follows may be a wrapper that starts the first git on `PATH`.
    let others = path_folders().into_iter().filter(|folder| !links_to_command(&folder.join("git")));
    let error = stock.envs(env::join_paths(others).map(|path| ("PATH", path))).args(&arguments).exec();
    say(&format!("fatal: {}", complaint(&stock, &error)));
    127
}

fn say(text: &str) {
    let _ = writeln!(io::stderr(), "{text}");
}

fn complaint(command: &Command, error: &io::Error) -> String {
    let program = command.get_program().display();
    match error.kind() {
        io::ErrorKind::NotFound => format!("'{program}' is missing"),
        _ => format!("cannot run '{program}': {error}"),
    }
}

fn next_git() -> Option<(PathBuf, Metadata)> {
    path_folders().into_iter().map(|folder| Path::new(".").join(folder).join("git")).find_map(|path| {
        let state = fs::metadata(&path).ok().filter(|state| state.is_file() && state.mode() & 0o111 != 0)?;
        (!links_to_command(&path)).then_some((path, state))
    })
}

/// Its name covers all that the choice of an exec path depends on, so an upgrade of git or of ours gets another.
fn shortcut_for(git: &Path, state: &Metadata, own_path: &Path) -> Option<PathBuf> {
    let variables: [Option<OsString>; 2] = [EXEC_PATH, PASSED].map(var_os);
    let is_absolute =
        git.is_absolute() && variables[0].as_ref().is_none_or(|path| Path::new(path).is_absolute());
    let edition = |file: &Metadata| (file.ino(), file.ctime(), file.ctime_nsec());
    let identity = (git, edition(state), own_path, edition(&fs::metadata(own_path).ok()?), variables);
    let name = format!("for-{:016x}", BuildHasherDefault::<DefaultHasher>::default().hash_one(identity));
    places::cache().filter(|_| is_absolute).map(|cache| cache.join(name))
}

/// The exec path that `shortcut` leads to, if that is whole, ours alone, and newer than git's own.
fn follow(shortcut: &Path) -> Option<PathBuf> {
    let cache = fs::symlink_metadata(shortcut.parent()?).ok()?;
    // SAFETY: this call has no preconditions.
    let is_private = cache.is_dir() && cache.uid() == unsafe { libc::geteuid() } && cache.mode() & 0o022 == 0;
    let folder = shortcut.with_file_name(fs::read_link(shortcut).ok().filter(|_| is_private)?);
    let (made, source) = (fs::symlink_metadata(shortcut).ok()?, fs::metadata(folder.join(SOURCE_LINK)).ok()?);
    let is_current = (source.ctime(), source.ctime_nsec()) < (made.mtime(), made.mtime_nsec());
    (is_current && HELPER_NAMES.iter().all(|name| folder.join(name).exists())).then_some(folder)
}

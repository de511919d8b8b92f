//! Starts git by itself if an earlier run has left a shortcut to the exec path, and else has the helper's program do so.

#[path = "../../os/unix/user_folders.rs"]
mod user_folders;

use std::env::{self, var_os};
use std::ffi::{CStr, OsStr, OsString, c_char, c_int};
use std::fs::{self, Metadata};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::places::{
    self, EXEC_PATH, HELPER_NAMES, PASSED, SOURCE_LINK, is_launcher, links_to_command, path_folders,
    program_file,
};
use crate::{complain_of_helper, complaint, say};

// With the unwinder linked in, there is one library less to load.
#[cfg(target_env = "gnu")]
#[link(name = "gcc_eh", kind = "static", modifiers = "-bundle")]
unsafe extern "C" {}

struct Program {
    path: PathBuf,
    state: Metadata,
}

#[unsafe(no_mangle)]
extern "C" fn main(count: c_int, words: *const *const c_char) -> c_int {
    // SAFETY: the C library passes `count` strings that last as long as the process.
    let word = |index: usize| OsStr::from_bytes(unsafe { CStr::from_ptr(*words.add(index)) }.to_bytes());
    let arguments: Vec<&OsStr> = (1..count as usize).map(word).collect();
    let own_path = env::current_exe();
    // There it is the path that we were started by, which may be the link's.
    #[cfg(target_os = "macos")]
    let own_path = own_path.and_then(fs::canonicalize);
    let own_path = own_path.unwrap_or_default();
    let mut helper = Command::new(own_path.with_file_name(program_file(HELPER_NAMES[0])));
    if count == 0 || !Path::new(word(0)).ends_with("git") {
        let error = helper.arg("--as-git-https").args(&arguments).exec();
        return complain_of_helper(&helper, &error);
    }

    let own = fs::metadata(&own_path).ok().map(|state| Program { path: own_path, state });
    let git = next_git(own.as_ref());
    let shortcut = git.as_ref().zip(own.as_ref()).and_then(|(git, own)| shortcut_for(git, own));
    let git = git.map(|git| git.path).unwrap_or_default();
    if let Some(folder) = shortcut.as_deref().and_then(find) {
        let _ = Command::new(&git).env(EXEC_PATH, folder).args(&arguments).exec();
    }
    let error = helper.arg("--as-git").arg(&git).arg(shortcut.unwrap_or_default()).args(&arguments).exec();
    // Git must keep working even where our part cannot.
    say(&format!("warning: using git's own HTTP helper: {}", complaint(&helper, &error)));
    let mut stock = Command::new(&git);
    // What follows may be a wrapper that starts the first git on `PATH`.
    let others = path_folders().into_iter().filter(|folder| !is_launcher(&folder.join("git")));
    let error = stock.envs(env::join_paths(others).map(|path| ("PATH", path))).args(&arguments).exec();
    say(&format!("fatal: {}", complaint(&stock, &error)));
    127
}

/// `is_launcher` would take a system call for each part of each path.
fn next_git(own: Option<&Program>) -> Option<Program> {
    path_folders().into_iter().map(|folder| Path::new(".").join(folder).join("git")).find_map(|path| {
        let state = fs::metadata(&path).ok().filter(|state| state.is_file() && state.mode() & 0o111 != 0)?;
        let is_own = own.is_some_and(|own| (own.state.dev(), own.state.ino()) == (state.dev(), state.ino()));
        (!is_own && !links_to_command(&path)).then_some(Program { path, state })
    })
}

/// Its name covers all that the choice of an exec path depends on, so an upgrade of either program gets another.
fn shortcut_for(git: &Program, own: &Program) -> Option<String> {
    let variables: [Option<OsString>; 2] = [EXEC_PATH, PASSED].map(var_os);
    let is_absolute =
        git.path.is_absolute() && variables[0].as_ref().is_none_or(|path| Path::new(path).is_absolute());
    let editions =
        [git, own].map(|Program { path, state }| (path, state.ino(), state.ctime(), state.ctime_nsec()));
    let identity = (editions, variables);
    let name = format!("for-{:016x}", BuildHasherDefault::<DefaultHasher>::default().hash_one(identity));
    is_absolute.then_some(name)
}

/// Looks in the places of exec paths, best first, but not in the temporary folder.
fn find(shortcut: &str) -> Option<PathBuf> {
    // SAFETY: this call has no preconditions.
    let user = unsafe { libc::geteuid() };
    let system = || (user == 0).then(|| places::SYSTEM_PLACE.into());
    let places: [&dyn Fn() -> Option<PathBuf>; 3] = [&user_folders::state, &user_folders::cache, &system];
    places.iter().find_map(|place| follow(&place()?.join(shortcut), user))
}

/// The exec path that `shortcut` leads to, if it is `user`'s alone, and if neither it nor git's own has gained or lost
/// a file since.
fn follow(shortcut: &Path, user: u32) -> Option<PathBuf> {
    let place = fs::symlink_metadata(shortcut.parent()?).ok()?;
    let is_private = place.is_dir() && place.uid() == user && place.mode() & 0o022 == 0;
    let folder = shortcut.with_file_name(fs::read_link(shortcut).ok().filter(|_| is_private)?);
    let made = fs::symlink_metadata(shortcut).map(|state| (state.mtime(), state.mtime_nsec())).ok()?;
    let changed = |path: &Path| fs::metadata(path).ok().map(|state| (state.ctime(), state.ctime_nsec()));
    // The shortcut is often made within the same tick of the clock as the folder.
    let is_current = changed(&folder.join(SOURCE_LINK))? < made && changed(&folder)? <= made;
    (is_current && folder.join(HELPER_NAMES[0]).exists()).then_some(folder)
}

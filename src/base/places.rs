//! Names and places that both programs must agree on. The launcher compiles this file in, so it
//! uses nothing but `std`.

use std::env;
use std::path::{Path, PathBuf};

pub const EXEC_PATH: &str = "GIT_EXEC_PATH";
/// The gits that a launcher has handed over to. One that wraps "the next git on PATH" hands back.
pub const PASSED: &str = "GIT_HTTPS_PASSED";
pub const COMMAND_NAME: &str = "git-https";
/// The first is also the name of the helper's own file.
pub const HELPER_NAMES: [&str; 2] = ["git-remote-https", "git-remote-http"];
/// In an exec path of ours, a link to git's own.
pub const SOURCE_LINK: &str = ".stands-in-for";

/// Root's exec paths, where its home will not do. Unlike the temporary folder, nobody else can make one of that name
/// after a restart, for root's schedule to run.
pub const SYSTEM_PLACE: &str = "/var/lib/git-remote-https";

/// The name of the file of the program `name`.
pub fn program_file(name: &str) -> String {
    format!("{name}{}", env::consts::EXE_SUFFIX)
}

/// The entries of `PATH` in order, or the usual folders if it is not set.
pub fn path_folders() -> Vec<PathBuf> {
    env::split_paths(&env::var_os("PATH").unwrap_or("/usr/local/bin:/usr/bin:/bin".into())).collect()
}

/// Whether `path` is a link straight to our command, from this installation or any other.
pub fn links_to_command(path: &Path) -> bool {
    std::fs::read_link(path).is_ok_and(|target| target.ends_with(COMMAND_NAME))
}

/// A launcher is a link to our command, which may go by way of other links.
pub fn is_launcher(path: &Path) -> bool {
    links_to_command(path) || path.canonicalize().is_ok_and(|target| target.ends_with(COMMAND_NAME))
}

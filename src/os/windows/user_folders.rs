//! The user's own folders. Ours do not roam, and the XDG variables move them here too.

use std::env;
use std::path::PathBuf;

use super::token;

/// Git sets `HOME` for all that it starts, by rules of its own.
pub fn home() -> Option<PathBuf> {
    named_by("HOME").or_else(env::home_dir)
}

pub fn cache() -> Option<PathBuf> {
    ours_under("XDG_CACHE_HOME", "git-remote-https-cache")
}

pub fn state() -> Option<PathBuf> {
    ours_under("XDG_STATE_HOME", "git-remote-https")
}

fn ours_under(variable: &str, name: &str) -> Option<PathBuf> {
    let local = || named_by("LOCALAPPDATA").or_else(|| Some(token::profile_folder()?.join(r"AppData\Local")));
    named_by(variable).map(|folder| folder.join("git-remote-https")).or_else(|| Some(local()?.join(name)))
}

pub fn xdg_folder(variable: &str, default: &str) -> Option<PathBuf> {
    named_by(variable).or_else(|| Some(home()?.join(default)))
}

fn named_by(variable: &str) -> Option<PathBuf> {
    env::var_os(variable).map(PathBuf::from).filter(|path| path.is_absolute())
}

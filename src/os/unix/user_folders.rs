//! The user's own folders. The launcher compiles this file in, so it uses nothing but `std`.

use std::env;
use std::path::PathBuf;

/// The one that git means by `~`.
pub fn home() -> Option<PathBuf> {
    env::home_dir()
}

/// Our cache folder, which may not exist yet. `None` if neither the variable nor a home folder gives a place.
pub fn cache() -> Option<PathBuf> {
    ours_under("XDG_CACHE_HOME", ".cache")
}

/// The same for what must not be lost when caches are cleared.
pub fn state() -> Option<PathBuf> {
    ours_under("XDG_STATE_HOME", ".local/state")
}

fn ours_under(variable: &str, default: &str) -> Option<PathBuf> {
    Some(xdg_folder(variable, default)?.join("git-remote-https"))
}

/// The folder that `variable` names, or else its `default` in the home folder.
pub fn xdg_folder(variable: &str, default: &str) -> Option<PathBuf> {
    let named = env::var_os(variable).map(PathBuf::from).filter(|path| path.is_absolute());
    named.or_else(|| Some(home()?.join(default)))
}

//! What to tell a user whose run ends while a partial pack is kept. Running the same command again does not always
//! work, and git does not tell a helper which command that was.

use bstr::ByteSlice;

use crate::base::progress::size;
use crate::git::command::is_lazy_fetch;

const KEPT: &str = "what has arrived is kept";

/// If `is_git_gone`, git may not have had the time to clean up.
pub fn resume_hint(is_git_gone: bool) -> String {
    let variable = |name: &str| std::env::var_os(name).unwrap_or_default().into_encoded_bytes();
    let is_submodule = variable("GIT_DIR").contains_str(".git/modules/");
    let (what_works, instead) = match () {
        _ if is_git_gone => (
            "if git was killed, first remove",
            "the folder of a clone, or any shallow.lock in the repository",
        ),
        _ if is_submodule => (
            "'git clone' leaves its folder, so there run",
            "'git submodule update --init --recursive' instead",
        ),
        _ if is_lazy_fetch() => ("'git clone' leaves its folder, so there run", "'git checkout -f' instead"),
        _ => return format!("{KEPT}; running the same command again will carry on from there"),
    };
    format!("{KEPT}; running the same command again will carry on from there, but {what_works} {instead}")
}

/// For replies that have all ended inside one object, after `bytes` of it at most.
pub fn hint_at_large_object(bytes: u64) -> String {
    format!(
        "{KEPT}, but one object is larger than the {} that any reply got before its cut, so only a steadier link \
         can finish this; 'git clone --filter=blob:limit={bytes}' leaves such files out until a checkout needs them",
        size(bytes)
    )
}

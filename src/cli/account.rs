//! `enable` and `disable` where there is no launcher: `GIT_EXEC_PATH` among the variables of the user's account.
//!
//! On Windows the machine's `PATH` comes before the user's, so no launcher of theirs could stand before git.

use std::path::{Path, PathBuf};

use super::exec_folder::{self, Term};
use super::launcher::{exec_path_of, real_git};
use crate::base::error::{Context, Error, Result};
use crate::base::folders;
use crate::base::places::EXEC_PATH;
use crate::git::stock_helper::source_of;
use crate::os::account;

const FAILED: &str = "cannot change your account's variables";

/// The account's exec path, if we have set it.
pub fn exec_path() -> Option<PathBuf> {
    let folder = PathBuf::from(account::variable(EXEC_PATH)?);
    (source_of(&folder).is_some() || exec_folder::was_ours(&folder)).then_some(folder)
}

/// Fails where [`enable`] would have to replace a value that is the user's own.
pub fn check(launcher_folder: Option<&Path>) -> Result<()> {
    if launcher_folder.is_some() {
        return Err(Error::new("there is no launcher on this system").hint("leave out --dir"));
    }
    if let Some(own) = account::variable(EXEC_PATH).filter(|value| !value.is_empty() && exec_path().is_none())
    {
        return Err(Error::new(format!(
            "your account sets {EXEC_PATH} to '{}', so it stays as it is",
            own.display()
        ))
        .hint("remove that variable, or use 'git https env' in each shell"));
    }
    Ok(())
}

/// Returns what to say.
pub fn enable(launcher_folder: Option<&Path>) -> Result<String> {
    check(launcher_folder)?;
    let folder = exec_folder::ensure(&exec_path_of(&real_git()?)?, Term::Git)?;
    if folder.starts_with(folders::temporary()) {
        return Err(Error::new("the exec path is in the temporary folder, where it would not last")
            .hint("set XDG_STATE_HOME to a folder that you can write to"));
    }
    account::set_variable(EXEC_PATH, Some(folder.as_os_str())).context(FAILED)?;
    Ok(format!(
        "Enabled: your account's {EXEC_PATH} is now {}.\nTerminals and editors that are open get it when you start them again.",
        folder.display()
    ))
}

/// A line to show, if there was anything to remove.
pub fn disable() -> Result<Option<String>> {
    let remove =
        |_| account::set_variable(EXEC_PATH, None).map(|()| format!("Removed {EXEC_PATH} from your account"));
    exec_path().map(remove).transpose().context(FAILED)
}

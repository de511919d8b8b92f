//! Scripts under the names of git's programs, for a shell that outlives an upgrade that moves them.
//! Their folder comes last on `PATH`, so git reaches it only then.

use std::fs;
use std::io;
use std::path::Path;

use crate::os::files;

/// Their place in a shell's exec path.
pub const FALLBACK_FOLDER: &str = ".if-git-has-moved";
const FOR_PROGRAMS: &str = ".program";

/// Needs nothing of ours, which may have been uninstalled by then.
const FIND_GIT: &str = r#"#!/bin/sh
# An upgrade has moved git's programs since this shell ran 'git https env'.
GIT_EXEC_PATH=$(unset GIT_EXEC_PATH && git --exec-path) || exit
export GIT_EXEC_PATH PATH="$GIT_EXEC_PATH:$PATH"
"#;

/// Makes `folder`, with one script for each program in git's exec path `source`.
pub fn write(folder: &Path, source: &Path) -> io::Result<()> {
    fs::create_dir(folder)?;
    fs::write(folder.join(FOR_PROGRAMS), format!("{FIND_GIT}exec \"$GIT_EXEC_PATH/${{0##*/}}\" \"$@\"\n"))?;
    files::make_executable(&folder.join(FOR_PROGRAMS))?;
    for entry in fs::read_dir(source)? {
        let name = entry?.file_name();
        match name.to_str() {
            // Scripts read these with `.`, which leaves `$0` as it is.
            Some(library @ ("git-sh-setup" | "git-sh-i18n" | "git-mergetool--lib")) => {
                fs::write(folder.join(library), format!("{FIND_GIT}. \"$GIT_EXEC_PATH/{library}\"\n"))?;
            }
            Some(program) if program.starts_with("git-") => files::link(FOR_PROGRAMS, folder.join(program))?,
            _ => {}
        }
    }
    Ok(())
}

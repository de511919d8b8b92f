//! Scripts under the names of git's programs, for a shell that outlives an upgrade that moves them.
//! Their folder comes last on `PATH`, so git reaches it only then.

use std::path::PathBuf;

/// Their place in a shell's exec path.
pub const FALLBACK_FOLDER: &str = ".if-git-has-moved";
/// The one script for all programs, which goes by the name under which it is started.
pub const FOR_PROGRAMS: &str = ".program";

/// Needs nothing of ours, which may have been uninstalled by then.
const FIND_GIT: &str = r#"#!/bin/sh
# An upgrade has moved git's programs since this shell ran 'git https env'.
GIT_EXEC_PATH=$(unset GIT_EXEC_PATH && git --exec-path) || exit
export GIT_EXEC_PATH PATH="$GIT_EXEC_PATH:$PATH"
"#;

/// The name and the text of each script, for the `programs` in git's exec path. One without a text is a link to
/// [`FOR_PROGRAMS`].
pub fn for_programs(programs: &[PathBuf]) -> impl Iterator<Item = (&str, Option<String>)> {
    let named = programs.iter().filter_map(|name| match name.to_str()? {
        // Scripts read these with `.`, which leaves `$0` as it is.
        library @ ("git-sh-setup" | "git-sh-i18n" | "git-mergetool--lib") => {
            Some((library, Some(format!("{FIND_GIT}. \"$GIT_EXEC_PATH/{library}\"\n"))))
        }
        program => program.starts_with("git-").then_some((program, None)),
    });
    named.chain([(FOR_PROGRAMS, Some(format!("{FIND_GIT}exec \"$GIT_EXEC_PATH/${{0##*/}}\" \"$@\"\n")))])
}

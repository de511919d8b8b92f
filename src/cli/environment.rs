//! `env`: the variables that switch the helper on with no launcher.

use std::io::Write;
use std::path::Path;
use std::process::ExitCode;

use bstr::ByteSlice;

use super::exec_folder::{self, Term};
use super::fallbacks::FALLBACK_FOLDER;
use super::launcher::{belongs_to, exec_path_of, real_git, shell_git};
use crate::base::error::{Context, Result};
use crate::base::{console, folders};
use crate::git::stock_helper::source_of;

/// In each line, `{}` stands for a quoted folder.
struct Syntax {
    set_exec_path: &'static str,
    append_to_path: &'static str,
    /// What to write for each character that is special between single quotes.
    escapes: &'static [(&'static str, &'static str)],
}

const POSIX: Syntax = Syntax {
    set_exec_path: "export GIT_EXEC_PATH={};\n",
    append_to_path: "case :$PATH: in *:{}:*) ;; *) export PATH=\"$PATH\":{} ;; esac;\n",
    escapes: &[("'", r"'\''")],
};

const FISH: Syntax = Syntax {
    set_exec_path: "set -gx GIT_EXEC_PATH {};\n",
    append_to_path: "contains {} $PATH; or set -gx PATH $PATH {};\n",
    escapes: &[(r"\", r"\\"), ("'", r"\'")],
};

/// Makes the stand-in, and prints the lines for a shell to evaluate. With no `shell` named, the user's own decides.
pub fn print(shell: Option<&str>) -> Result<ExitCode> {
    let is_own_fish = || std::env::var_os("SHELL").is_some_and(|path| Path::new(&path).ends_with("fish"));
    let syntax = if shell.map_or_else(is_own_fish, |shell| shell == "fish") { FISH } else { POSIX };
    // The exec path that an earlier `eval` has set must not decide, since git may have moved since.
    let git = shell_git().map_or_else(real_git, Ok)?;
    let source = exec_path_of(&git)?;
    let git = if git.is_absolute() && belongs_to(&git, &source) { git } else { source.join("git") };
    let folder = exec_folder::ensure(&source, Term::Shell { git: &git })?;
    let source = source_of(&folder).unwrap_or(source);
    if folder.starts_with(folders::temporary()) {
        console::warning(
            "the exec path is in the temporary folder, where it may not last as long as this shell",
        );
        console::hint("set XDG_STATE_HOME to a folder that you can write to");
    }

    let script = [
        syntax.line(syntax.set_exec_path, &folder),
        // Git looks on `PATH` for what its exec path lacks: a program that an upgrade has added, or all of
        // them once our folder has been removed.
        syntax.line(syntax.append_to_path, &source),
        syntax.line(syntax.append_to_path, &folder.join(FALLBACK_FOLDER)),
    ];
    std::io::stdout().write_all(&script.concat()).context("cannot write the variables")?;
    Ok(ExitCode::SUCCESS)
}

impl Syntax {
    fn line(&self, template: &str, folder: &Path) -> Vec<u8> {
        let mut text = folder.as_os_str().as_encoded_bytes().to_vec();
        for (special, escaped) in self.escapes {
            text = text.replace(special, escaped);
        }
        template.as_bytes().replace("{}", [b"'", &text[..], b"'"].concat())
    }
}

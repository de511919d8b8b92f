//! `env`: the variables that switch the helper on with no launcher.

use std::ffi::OsStr;
use std::io::Write;
use std::path::{MAIN_SEPARATOR_STR, Path, PathBuf};
use std::process::ExitCode;

use bstr::ByteSlice;

use super::exec_folder::{self, Term};
use super::fallbacks::FALLBACK_FOLDER;
use super::launcher::{belongs_to, exec_path_of, real_git, shell_git};
use crate::base::error::{Context, Error, Result};
use crate::base::places::program_file;
use crate::base::{console, folders};
use crate::git::stock_helper::source_of;
use crate::os::{links, system, text};

#[derive(Clone, Copy)]
enum Shell {
    Posix,
    Fish,
    Pwsh,
    Cmd,
}

/// Makes the stand-in, and prints the lines for a shell to evaluate. With no `shell` named, the user's own decides.
pub fn print(shell: Option<&str>) -> Result<ExitCode> {
    let own = PathBuf::from(std::env::var_os("SHELL").unwrap_or(system::USUAL_SHELL.into()));
    let shell = Shell::named(shell.or(own.file_stem().and_then(OsStr::to_str)).unwrap_or_default());
    // The exec path that an earlier `eval` has set must not decide, since git may have moved since.
    let git = shell_git().map_or_else(real_git, Ok)?;
    let source = exec_path_of(&git)?;
    let git =
        if git.is_absolute() && belongs_to(&git, &source) { git } else { source.join(program_file("git")) };
    let folder = exec_folder::ensure(&source, Term::Shell { git: &git })?;
    let source = source_of(&folder).unwrap_or(source);
    if folder.starts_with(folders::temporary()) {
        console::warning(
            "the exec path is in the temporary folder, where it may not last as long as this shell",
        );
        console::hint("set XDG_STATE_HOME to a folder that you can write to");
    }

    let mut script = shell.set_exec_path(&folder)?;
    // Git looks on `PATH` for what its exec path lacks: a program that an upgrade has added, or all of them once our
    // folder has been removed.
    if links::ARE_SYMBOLIC {
        script.extend(
            [source, folder.join(FALLBACK_FOLDER)].iter().flat_map(|last| shell.append_to_path(last)),
        );
    }
    std::io::stdout().write_all(&script).context("cannot write the variables")?;
    Ok(ExitCode::SUCCESS)
}

impl Shell {
    fn named(name: &str) -> Self {
        match name {
            "fish" => Self::Fish,
            "powershell" | "pwsh" => Self::Pwsh,
            "cmd" => Self::Cmd,
            _ => Self::Posix,
        }
    }

    fn set_exec_path(self, folder: &Path) -> Result<Vec<u8>> {
        let template = match self {
            Self::Posix => "export GIT_EXEC_PATH={};\n",
            Self::Fish => "set -gx GIT_EXEC_PATH {};\n",
            Self::Pwsh => "$env:GIT_EXEC_PATH = {}\n",
            Self::Cmd => {
                let Some(folder) = text::for_terminal(folder.as_os_str()) else {
                    return Err(Error::new(format!(
                        "this terminal's code page cannot spell '{}'",
                        folder.display()
                    ))
                    .hint("run 'chcp 65001' first"));
                };
                return Ok([b"set \"GIT_EXEC_PATH=", &folder[..], b"\"\r\n"].concat());
            }
        };
        Ok(template.as_bytes().replace("{}", self.quote(folder)))
    }

    fn append_to_path(self, folder: &Path) -> Vec<u8> {
        let template = match self {
            Self::Posix => "case :$PATH: in *:{}:*) ;; *) export PATH=\"$PATH\":{} ;; esac;\n",
            Self::Fish => "contains {} $PATH; or set -gx PATH $PATH {};\n",
            Self::Pwsh => "if (($env:PATH -split ':') -cnotcontains {}) { $env:PATH += ':' + {} }\n",
            Self::Cmd => "",
        };
        template.as_bytes().replace("{}", self.quote(folder))
    }

    fn quote(self, folder: &Path) -> Vec<u8> {
        let text = folder.as_os_str().as_encoded_bytes();
        let escaped = match self {
            Self::Pwsh => return quote_in_ascii(&folder.to_string_lossy()).into(),
            Self::Fish => text.replace(r"\", r"\\").replace("'", r"\'"),
            _ => text.replace(MAIN_SEPARATOR_STR, "/").replace("'", r"'\''"),
        };
        [b"'", &escaped[..], b"'"].concat()
    }
}

/// PowerShell reads a program's output in the console's code page, whatever that is.
fn quote_in_ascii(text: &str) -> String {
    let escape = |unit: u16| match u8::try_from(unit).map(char::from) {
        Ok(special @ ('`' | '$' | '"')) => format!("`{special}"),
        Ok(plain @ ' '..='~') => plain.into(),
        _ => format!("$([char]{unit})"),
    };
    format!("\"{}\"", String::from_iter(text.encode_utf16().map(escape)))
}

#[cfg(test)]
mod tests {
    #[test]
    fn powershell_gets_only_ascii_and_expands_nothing_of_the_path() {
        assert_eq!(super::quote_in_ascii("C:\\Zoë $a`\u{201d}"), r#""C:\Zo$([char]235) `$a``$([char]8221)""#);
    }
}

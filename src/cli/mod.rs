//! The `git https` command, for people. It also does what the `git` launcher cannot do by itself.

mod account;
mod cached;
mod doctor;
mod environment;
mod exec_folder;
mod fallbacks;
mod keepers;
mod kept;
mod launcher;
mod schedule;
mod stand_in;
mod status;
mod stock_roots;
mod switch;

use std::ffi::OsString;
use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use crate::base::error::{Context, Result};
use crate::base::{VERSION, console};
use crate::settings::config::Config;
use launcher::Shortcut;
use status::StatusFlags;

const USAGE: &str = "\
usage: git https <command>

Switch the helper on or off:
    env [bash|zsh|fish|powershell|cmd]
                              for a shell or a CI job: eval \"$(git https env bash)\"
    enable [--dir <folder>]   for your account, through a link named 'git' on PATH, or on Windows a variable
    disable [--dir <folder>]  go back to git's own helper, and delete the cache and the cut fetches in it
    run <command>...          run one command with this helper
    stock <command>...        run one command with git's own helper

Check and clean up:
    status [--json] [--check] [<url or remote>]
                              show which helper git uses, and this helper's own settings;
                              with --check, exit with 1 if git would not start this helper
    doctor [--json] [<url or remote>]
                              connect step by step, and say what fails
    clean                     remove cached clones and cut fetches, and end the background process

Other commands:
    completions <shell>       print completions for bash, zsh or fish
    help, version

Retries and resume are off until you run: git config --global http.maxRetries 5
For the other settings, see: git help remote-https";

const MISUSE: u8 = 129;

/// `None` unless the program `git-https` has started this one.
pub fn main() -> Option<ExitCode> {
    let arguments: Vec<OsString> = std::env::args_os().skip(1).collect();
    let outcome = match &arguments[..] {
        [role, rest @ ..] if role == "--as-git-https" => dispatch(rest),
        [role, git, link, rest @ ..] if role == "--as-git" => {
            launcher::launch_git(Shortcut { git: git.as_ref(), link: link.as_ref() }, rest)
        }
        [role, library] if role == stock_roots::ROOTS_FLAG => {
            stock_roots::ask_library(library.as_ref()).context("cannot load it").and_then(|roots| {
                std::io::stdout().write_all(&roots).map(|()| ExitCode::SUCCESS).context("cannot write")
            })
        }
        _ => return None,
    };
    Some(outcome.unwrap_or_else(|error| {
        error.report();
        ExitCode::from(128)
    }))
}

fn dispatch(arguments: &[OsString]) -> Result<ExitCode> {
    let Some((command, rest)) = arguments.split_first() else {
        return Ok(misuse("name a command"));
    };
    let words: Vec<_> = rest.iter().map(|argument| argument.to_string_lossy()).collect();
    let words: Vec<&str> = words.iter().map(AsRef::as_ref).collect();
    let folder = || rest.get(1).map(PathBuf::from);
    let is_operand = |word: &str| !word.starts_with('-');
    match (command.to_string_lossy().as_ref(), &words[..]) {
        ("help" | "--help" | "-h", _) | (_, ["--help" | "-h"]) => Ok(console::answer(USAGE)),
        ("version" | "--version" | "-V", []) => Ok(console::answer(format_args!("git-https {VERSION}"))),
        ("run", ["--", _, ..]) => launcher::run_with_ours(&rest[1], &rest[2..]),
        ("run", [first, ..]) if is_operand(first) => launcher::run_with_ours(&rest[0], &rest[1..]),
        ("stock", ["--", _, ..]) => launcher::run_with_stock(&rest[1], &rest[2..]),
        ("stock", [first, ..]) if is_operand(first) => launcher::run_with_stock(&rest[0], &rest[1..]),
        ("enable", [] | ["--dir", _]) => switch::enable(folder()),
        ("disable", [] | ["--dir", _]) => switch::disable(folder()),
        ("status", _) if let Some((remote, flags)) = status_arguments(rest) => status::show(remote, flags),
        ("doctor", ["--json"] | ["--json", _]) => doctor::examine(rest.get(1), true),
        ("doctor", [_, "--json"]) => doctor::examine(rest.first(), true),
        ("doctor", [] | [_]) if words.iter().all(|word| is_operand(word)) => {
            doctor::examine(rest.first(), false)
        }
        ("env", []) => environment::print(None),
        ("env", [shell @ ("bash" | "zsh" | "fish" | "sh" | "powershell" | "pwsh" | "cmd")]) => {
            environment::print(Some(shell))
        }
        ("clean", []) => clean(),
        ("completions", ["bash"]) => Ok(console::answer(include_str!("completions/git-https.bash"))),
        ("completions", ["zsh"]) => Ok(console::answer(include_str!("completions/git-https.zsh"))),
        ("completions", ["fish"]) => Ok(console::answer(include_str!("completions/git-https.fish"))),
        (
            known @ ("run" | "stock" | "enable" | "disable" | "status" | "doctor" | "env" | "clean"
            | "completions" | "version"),
            _,
        ) => Ok(misuse(&format!("wrong arguments for '{known}'"))),
        _ => Ok(misuse("no such command")),
    }
}

fn status_arguments(arguments: &[OsString]) -> Option<(Option<&OsString>, StatusFlags)> {
    let (mut remote, mut flags) = (None, StatusFlags { is_json: false, is_check: false });
    for argument in arguments {
        match argument.as_encoded_bytes() {
            b"--json" => flags.is_json = true,
            b"--check" => flags.is_check = true,
            [b'-', ..] => return None,
            _ if remote.is_some() => return None,
            _ => remote = Some(argument),
        }
    }
    Some((remote, flags))
}

fn clean() -> Result<ExitCode> {
    let mut lines = keepers::end_all()?;
    let config = Config::load()?;
    lines.extend(kept::remove(&config)?);
    lines.extend(cached::remove(&config)?);
    if lines.is_empty() {
        lines.push("Nothing to clean.".into());
    }
    Ok(console::answer(lines.join("\n")))
}

fn misuse(problem: &str) -> ExitCode {
    console::labelled("error", problem);
    for line in USAGE.lines() {
        console::line(line);
    }
    ExitCode::from(MISUSE)
}

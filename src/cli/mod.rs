//! The `git https` command, for people. It also does what the `git` launcher cannot do by itself.

mod account;
mod cached;
mod definition;
mod doctor;
mod environment;
mod exec_folder;
mod fallbacks;
#[cfg(test)]
mod generated;
mod keepers;
mod kept;
mod launcher;
mod schedule;
mod setup;
mod stand_in;
mod status;
mod stock_roots;
mod switch;

use std::ffi::OsString;
use std::io::Write;
use std::process::ExitCode;

use crate::base::error::{Context, Result};
use crate::base::{VERSION, console};
use crate::settings::config::Config;
use definition::{CompletingShell, Invocation};
use launcher::Shortcut;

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
    let invocation = match Invocation::read(arguments) {
        Ok(invocation) => invocation,
        Err(code) => return Ok(code),
    };
    match invocation {
        Invocation::Setup(flags) => setup::apply(&flags),
        Invocation::Enable { dir } => switch::enable(dir),
        Invocation::Disable { dir, system } => setup::undo(system).and_then(|()| switch::disable(dir)),
        Invocation::Env { shell } => environment::print(shell.as_deref()),
        Invocation::Run(line) => launcher::run_with_ours(&line.words[0], &line.words[1..]),
        Invocation::Stock(line) => launcher::run_with_stock(&line.words[0], &line.words[1..]),
        Invocation::Status { flags, remote } => status::show(remote.as_ref(), flags),
        Invocation::Doctor { json, remote } => doctor::examine(remote.as_ref(), json),
        Invocation::Clean => clean(),
        Invocation::Completions { shell } => Ok(console::answer(match shell {
            CompletingShell::Bash => include_str!("completions/git-https.bash"),
            CompletingShell::Zsh => include_str!("completions/git-https.zsh"),
            CompletingShell::Fish => include_str!("completions/git-https.fish"),
        })),
        Invocation::Help { topic } => Ok(console::answer(Invocation::help(topic.first()))),
        Invocation::Version => Ok(console::answer(format_args!("git-https {VERSION}"))),
    }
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

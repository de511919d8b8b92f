//! `enable` and `disable`: a link named `git`, ahead of the real one on `PATH`. `account.rs` has the way of a
//! system without links.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use super::fallbacks::FALLBACK_FOLDER;
use super::launcher::{find_all, real_git, shell_folders};
use super::schedule::Schedule;
use super::stand_in::{self, LAUNCHER_FOLDER, Programs};
use super::{account, exec_folder, keepers};
use crate::base::console;
use crate::base::error::{Context, Error, Result};
use crate::base::places::{COMMAND_NAME, is_launcher, links_to_command, path_folders};
use crate::os::{files, links, user_folders};
use crate::store::remove_unclaimed;

/// A launcher, which may not exist yet.
pub struct LauncherLink {
    pub path: PathBuf,
    /// Our command, as `PATH` finds it.
    pub command: PathBuf,
    programs: Programs,
}

impl LauncherLink {
    /// In `folder`, or else beside our command.
    pub fn in_folder(folder: Option<PathBuf>) -> Result<Self> {
        let programs = Programs::locate()?;
        real_git()?;
        let command = command_on_path(&programs);
        Ok(Self { path: launcher_in(folder, &command)?, command, programs })
    }

    pub fn folder(&self) -> &Path {
        self.path.parent().unwrap_or(&self.path)
    }

    /// It is an error if some other file has its name.
    pub fn exists(&self) -> Result<bool> {
        if self.path.symlink_metadata().is_err() || self.is_left_over() {
            Ok(false)
        } else if self.path.canonicalize().is_ok_and(|found| found == self.programs.command) {
            Ok(true)
        } else {
            let path = self.path.display();
            Err(Error::new(format!("'{path}' exists and is not our launcher, so it stays as it is")))
        }
    }

    /// Whether it is the launcher of an installation that has been removed.
    fn is_left_over(&self) -> bool {
        links_to_command(&self.path)
            && self.path.metadata().is_err_and(|error| error.kind() == ErrorKind::NotFound)
    }

    /// It never replaces a file.
    pub fn make(&self) -> Result<()> {
        if self.is_left_over() {
            let _ = std::fs::remove_file(&self.path);
        }
        // A relative link survives a move of the whole folder.
        let is_beside = Some(self.folder()) == self.command.parent();
        let target = if is_beside { Path::new(COMMAND_NAME) } else { &self.command };
        match std::fs::create_dir_all(self.folder()).and_then(|()| links::make(target, &self.path)) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists && self.exists()? => Ok(()),
            made => made.context(format_args!("cannot create '{}'", self.path.display())),
        }
    }

    /// What to do if `PATH` finds another git first.
    pub fn cure_for_path(&self) -> String {
        let mut folder = self.folder().display().to_string();
        for special in ['\\', '"', '$', '`'] {
            folder = folder.replace(special, &format!("\\{special}"));
        }
        format!("put this in your shell's profile: export PATH=\"{folder}:$PATH\"")
    }
}

/// Makes the link in `folder`, or else beside our command. If `PATH` finds another git first, it warns and still succeeds.
pub fn enable(folder: Option<PathBuf>) -> Result<ExitCode> {
    if !links::ARE_SYMBOLIC {
        return account::enable(folder.as_deref()).map(console::answer);
    }
    let launcher = LauncherLink::in_folder(folder)?;
    let elsewhere = "choose another folder, early on PATH: git https enable --dir <folder>";
    launcher.make().map_err(|error| error.hint(elsewhere))?;

    let path = launcher.path.display();
    match find_all("git", shell_folders()).next() {
        Some(first) if is_launcher(&first) => Ok(console::answer(format_args!(
            "Enabled: {path} now starts git with this helper.\nA shell that is already open may need: hash -r"
        ))),
        first => {
            let first = first.map_or("no git".into(), |path| path.display().to_string());
            console::warning(format_args!(
                "created {path}, but PATH finds {first} first, so it has no effect yet"
            ));
            console::hint(launcher.cure_for_path());
            Ok(ExitCode::SUCCESS)
        }
    }
}

/// Removes the launchers on `PATH` and in `folder`, ends the keepers, and clears the cache with its partial packs.
/// Shells that `env` has set up, and scheduled maintenance, get git's own helper back.
pub fn disable(folder: Option<PathBuf>) -> Result<ExitCode> {
    let mut launchers: Vec<PathBuf> = shell_folders().into_iter().map(|folder| folder.join("git")).collect();
    launchers.push(launcher_in(folder, &Programs::locate()?.command)?);
    let schedule = Schedule::read();
    let mut report = keepers::end_all()?;
    report.extend(account::disable()?);
    for launcher in launchers.iter().filter(|path| path.is_symlink() && is_launcher(path)) {
        let removed =
            std::fs::remove_file(launcher).context(format_args!("cannot remove '{}'", launcher.display()));
        removed
            .map_err(|error| error.hint("run 'git https disable' as the user who made it, such as root"))?;
        report.push(format!("Removed {}", launcher.display()));
    }
    for place in exec_folder::all_places().into_iter().filter(|place| files::is_private_folder(place)) {
        report.extend(clear(&place, &schedule).context(format_args!("cannot clear '{}'", place.display()))?);
    }
    let for_shells = if links::ARE_SYMBOLIC { " A shell that is already open may need: hash -r" } else { "" };
    report.push(format!("Disabled: git uses its own helper.{for_shells}"));
    Ok(console::answer(report.join("\n")))
}

/// Removes `place`, but for the stand-ins that something may still name, which are switched off. Returns what to say.
fn clear(place: &Path, schedule: &Schedule) -> io::Result<Vec<String>> {
    let is_for_shell = |folder: &PathBuf| {
        !links::ARE_SYMBOLIC
            || folder.join(FALLBACK_FOLDER).exists()
            || path_folders().contains(&folder.join(LAUNCHER_FOLDER))
    };
    let spared: Vec<PathBuf> =
        stand_in::all_in(place).filter(|one| schedule.may_name(one) || is_for_shell(one)).collect();
    spared.iter().try_for_each(|folder| stand_in::switch_off(folder))?;
    let in_use = remove_unclaimed(place, &spared)?;
    let shown = place.display();
    let mut report = vec![format!("{} {shown}", if place.exists() { "Cleared" } else { "Removed" })];
    report.extend(in_use.iter().map(|path| format!("Left {}, which a running git is using", path.display())));
    if spared.iter().any(is_for_shell) {
        let which = if links::ARE_SYMBOLIC { "" } else { "any " };
        report
            .push(format!("Left {shown} for open shells. Take {which}'git https env' out of your profile."));
    }
    if spared.iter().any(|one| schedule.may_name(one)) {
        report.push(format!("Left {shown} for scheduled maintenance, with git's own helper in it."));
    }
    // Unlike the cache folder, these two are seldom there unless we have made them.
    if user_folders::state().as_deref() == Some(place) && place.ends_with(".local/state/git-remote-https") {
        place.ancestors().skip(1).take(2).for_each(|empty| drop(std::fs::remove_dir(empty)));
    }
    Ok(report)
}

/// Pipx, uv and Nix put a link on `PATH`, and an upgrade replaces the folder that it leads to.
fn command_on_path(programs: &Programs) -> PathBuf {
    let is_this = |path: &PathBuf| path.canonicalize().is_ok_and(|found| found == programs.command);
    let found = find_all(COMMAND_NAME, shell_folders()).find(|path| path.is_absolute() && is_this(path));
    found.unwrap_or_else(|| programs.command.clone())
}

fn launcher_in(folder: Option<PathBuf>, command: &Path) -> Result<PathBuf> {
    match folder {
        Some(folder) => std::path::absolute(folder.join("git")).context("cannot use that folder"),
        None => Ok(command.with_file_name("git")),
    }
}

//! Starts git, or any other command, with the environment that selects a helper.

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode, Stdio};

use super::exec_folder::{self, Term};
use super::fallbacks::FALLBACK_FOLDER;
use super::stand_in::LAUNCHER_FOLDER;
use crate::base::error::{Context, Error, Result, describe, fail};
use crate::base::places::{EXEC_PATH, PASSED, is_launcher, path_folders, program_file};
use crate::base::{console, folders};
use crate::git::stock_helper::source_of;
use crate::os::{files, links, process, text, users};

/// Under which name the launcher will look next time for the exec path of `git`. It will not if `link` is empty.
pub struct Shortcut<'a> {
    pub git: &'a Path,
    pub link: &'a Path,
}

impl Shortcut<'_> {
    /// Without one, the launcher is only slower.
    fn leave(&self, folder: &Path) {
        if let Some((name, link)) = folder.file_name().zip(self.link.file_name()) {
            let _ = std::fs::remove_file(folder.with_file_name(link));
            let _ = links::make(name, folder.with_file_name(link));
        }
    }
}

/// Starts git for a launcher that has no shortcut. Git must keep working even where our part cannot.
/// Git replaces this process, so this returns only if git cannot be started.
pub fn launch_git(shortcut: Shortcut<'_>, arguments: &[OsString]) -> Result<ExitCode> {
    let git = real_git()?;
    let mut command = Command::new(&git);
    let source = exec_path_of(&git);
    let is_git_itself = source.as_ref().is_ok_and(|source| belongs_to(&git, source));
    if !is_git_itself {
        note_passed(&mut command, &git);
    }
    match source.and_then(|source| exec_folder::ensure(&source, Term::Git)) {
        // After a restart, anybody could put a program there for the schedule to run.
        Ok(folder)
            if folder.starts_with(folders::temporary())
                && arguments.iter().any(|word| word == "maintenance") =>
        {
            console::warning("using git's own HTTP helper: a schedule must not name the temporary folder");
            console::hint("set XDG_STATE_HOME to a folder that you can write to");
            command.envs(source_of(&folder).map(|source| (EXEC_PATH, source)));
        }
        Ok(folder) => {
            // A wrapper may choose another git each time.
            if is_git_itself && git == shortcut.git {
                shortcut.leave(&folder);
            }
            command.env(EXEC_PATH, folder);
        }
        Err(error) => console::warning(format_args!("using git's own HTTP helper: {error}")),
    }
    Ok(replace_us_with(command.args(arguments)))
}

/// Some tools drop `GIT_EXEC_PATH` and some name git by its full path, so both ways are set up.
/// `program` replaces this process, so this returns only on failure.
pub fn run_with_ours(program: &OsStr, arguments: &[OsString]) -> Result<ExitCode> {
    let folder = exec_folder::ensure(&exec_path_of(&real_git()?)?, Term::Command)?;
    // A user to whom root hands the command may be unable to reach our programs, and then finds git's own helper.
    let last = source_of(&folder).filter(|_| users::is_root());
    run(program, arguments, &folder, [folder.join(LAUNCHER_FOLDER), folder.clone()], last)
}

/// Replaces this process with `program`, with git's own exec path and none of our stand-ins on `PATH`.
pub fn run_with_stock(program: &OsStr, arguments: &[OsString]) -> Result<ExitCode> {
    let git = real_git()?;
    let source = exec_path_of(&git)?;
    let holds_git =
        if source.join(program_file("git")).exists() { &source } else { git.parent().unwrap_or(&source) };
    run(program, arguments, &source, [holds_git.to_owned()], None)
}

fn run(
    program: &OsStr,
    arguments: &[OsString],
    exec_path: &Path,
    first: impl IntoIterator<Item = PathBuf>,
    last: Option<PathBuf>,
) -> Result<ExitCode> {
    let others = path_folders().into_iter().filter(|folder| !is_ours(folder));
    let folders = first.into_iter().chain(others).chain(last);
    let path = std::env::join_paths(folders).context("cannot set PATH")?;
    Ok(replace_us_with(
        process::typed_command(program).args(arguments).env(EXEC_PATH, exec_path).env("PATH", path),
    ))
}

/// Returns only on failure, with a shell's exit code for it.
fn replace_us_with(command: &mut Command) -> ExitCode {
    let error = process::replace_with(command);
    console::labelled(
        "fatal",
        format_args!("cannot run '{}': {}", command.get_program().display(), describe(&error)),
    );
    ExitCode::from(if error.kind() == std::io::ErrorKind::NotFound { 127 } else { 126 })
}

/// Each program called `name` in `folders`, in order.
pub fn find_all(name: &str, folders: Vec<PathBuf>) -> impl Iterator<Item = PathBuf> {
    let name = program_file(name);
    folders
        .into_iter()
        .map(move |folder| Path::new(".").join(folder).join(&name))
        .filter(|path| files::is_program(path))
}

/// Git itself has its own twin in its exec path. A wrapper does not, and nor does another git.
/// Only the sizes of the two files are compared.
pub fn belongs_to(git: &Path, exec_path: &Path) -> bool {
    let size = |path: &Path| path.metadata().ok().map(|state| state.len());
    size(&exec_path.join(program_file("git"))) == size(git)
}

/// Whether `folder` is an exec path of ours, or lies in one.
fn is_ours(folder: &Path) -> bool {
    source_of(folder).is_some() || folder.ends_with(LAUNCHER_FOLDER) || folder.ends_with(FALLBACK_FOLDER)
}

/// The first git on `PATH` that is no launcher and that no launcher has handed over to, or else the last git there.
pub fn real_git() -> Result<PathBuf> {
    let passed: Vec<PathBuf> = std::env::var_os(PASSED).iter().flat_map(std::env::split_paths).collect();
    let marks = path_folders();
    let gits = || find_all("git", path_folders()).filter(|path| !is_launcher(path));
    gits()
        .find(|path| !passed.contains(path) && !marks.contains(&mark_of(path)))
        .or_else(|| gits().last())
        .ok_or_else(|| Error::new("git itself is not on PATH").hint("install git, or add its folder to PATH"))
}

fn note_passed(command: &mut Command, git: &Path) {
    if let Ok(path) = std::env::join_paths(path_folders().into_iter().chain([mark_of(git)])) {
        command.env("PATH", path);
    }
    let mut passed = std::env::var_os(PASSED).unwrap_or_default();
    passed.extend([OsStr::new(":"), git.as_os_str()]);
    command.env(PASSED, passed);
}

/// An entry on `PATH` that says the same as [`PASSED`], for a wrapper that clears all other variables.
fn mark_of(git: &Path) -> PathBuf {
    git.with_extension("passed-by-git-https")
}

/// Where `git` keeps its own programs. An upgrade may move them.
/// It sees through a `GIT_EXEC_PATH` that we have set, and usually runs `git` to ask.
pub fn exec_path_of(git: &Path) -> Result<PathBuf> {
    let mut command = Command::new(git);
    if let Some(folder) = std::env::var_os(EXEC_PATH).map(PathBuf::from) {
        match source_of(&folder) {
            Some(source) if git.starts_with(&source) => return Ok(source),
            Some(source) if git.starts_with(&folder) && belongs_to(git, &source) => return Ok(source),
            // Set by us, but perhaps for another git.
            Some(_) => {
                command.env_remove(EXEC_PATH);
            }
            None if exec_folder::was_ours(&folder) => {
                command.env_remove(EXEC_PATH);
            }
            None => {}
        }
    }
    note_passed(&mut command, git);
    query_exec_path(&mut command)
}

/// Adds `--exec-path` to `git`, runs it and waits. The answer may be one of our stand-ins.
pub fn query_exec_path(git: &mut Command) -> Result<PathBuf> {
    let output = process::without_new_console(git)
        .arg("--exec-path")
        .stdin(Stdio::null())
        .output()
        .context("cannot run git")?;
    match output.stdout.strip_suffix(b"\n") {
        Some(path) if output.status.success() => Ok(text::from_git(path).into()),
        _ => fail!("'git --exec-path' failed"),
    }
}

/// `PATH` as the user's shell has it, before git and this command put their folders in it.
pub fn shell_folders() -> Vec<PathBuf> {
    let exec_path = std::env::var_os(EXEC_PATH).map(PathBuf::from);
    let source = exec_path.as_deref().and_then(source_of);
    let is_exec_path =
        |folder: &PathBuf| exec_path.as_ref() == Some(folder) || source.as_ref() == Some(folder);
    path_folders().into_iter().filter(|folder| !is_exec_path(folder) && !is_ours(folder)).collect()
}

/// The git that the user's shell starts, or that its launcher does.
pub fn shell_git() -> Option<PathBuf> {
    find_all("git", shell_folders()).find(|path| !is_launcher(path))
}

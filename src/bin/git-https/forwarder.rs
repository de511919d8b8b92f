//! On Windows, a copy of this program in an exec path of ours starts the program that it stands for.

#[path = "../../os/windows/children.rs"]
mod children;
#[path = "../../os/windows/link_notes.rs"]
mod link_notes;

use std::env;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio, exit};

use crate::places::{COMMAND_NAME, EXEC_PATH, HELPER_NAMES, path_folders, program_file};
use crate::{complain_of_helper, complaint, say};

pub fn main() {
    let own = env::current_exe().unwrap_or_default();
    let Some(target) = link_notes::read(&own) else {
        let mut helper = Command::new(own.with_file_name(program_file(HELPER_NAMES[0])));
        let error = children::run_in_our_place(helper.arg("--as-git-https").args(env::args_os().skip(1)));
        exit(complain_of_helper(&helper, &error));
    };
    let mut program = Command::new(if target.exists() {
        target
    } else {
        ours_on_path(&own).or_else(|| gits_own(&own)).unwrap_or(target)
    });
    let error = children::run_in_our_place(program.args(env::args_os().skip(1)));
    say(&format!("fatal: {}", complaint(&program, &error)));
    say(&format!(
        "hint: run '{COMMAND_NAME} enable' again, or remove {EXEC_PATH} from your account's variables"
    ));
    exit(128);
}

/// For one of our two programs that has been moved.
fn ours_on_path(link: &Path) -> Option<PathBuf> {
    let name = link.file_stem()?.to_str()?;
    let wanted = if HELPER_NAMES.contains(&name) {
        HELPER_NAMES[0]
    } else {
        Some(name).filter(|name| *name == COMMAND_NAME)?
    };
    let is_installed =
        |command: &PathBuf| command.is_absolute() && command.is_file() && link_notes::read(command).is_none();
    let command = path_folders()
        .into_iter()
        .map(|folder| folder.join(program_file(COMMAND_NAME)))
        .find(is_installed)?;
    Some(command.with_file_name(program_file(wanted))).filter(|program| program.is_file())
}

/// For a program that an upgrade of git has moved, or one of ours that has been uninstalled.
fn gits_own(link: &Path) -> Option<PathBuf> {
    let answer = children::without_new_console(&mut Command::new("git"))
        .arg("--exec-path")
        .env_remove(EXEC_PATH)
        .stdin(Stdio::null())
        .output()
        .ok()?;
    let exec_path = Path::new(str::from_utf8(&answer.stdout).ok()?.trim_end());
    let name = link.file_name()?;
    // MinGit keeps its helpers in the second.
    [exec_path.join(name), exec_path.ancestors().nth(2)?.join("bin").join(name)]
        .into_iter()
        .find(|path| path.exists())
}

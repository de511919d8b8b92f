//! Where `setup` puts the launcher, and its note of that, by which `disable` finds one that is not on `PATH`.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use crate::base::error::{Context, Error, Result};
use crate::base::folders;
use crate::base::places::is_launcher;
use crate::cli::exec_folder;
use crate::cli::launcher::{find_all, shell_folders};
use crate::cli::switch::LauncherLink;
use crate::os::{files, text, user_folders};

/// In a place of exec paths. It lists the folders and launchers that `setup` has made, in order, with a NUL after each.
const NOTE: &str = "made-by-setup";
const FOR_ALL_USERS: &str = "/usr/local/bin";

/// The folders of `PATH` in which a launcher would come before git.
fn folders_before_git() -> Vec<PathBuf> {
    let has_git = |folder: &PathBuf| find_all("git", vec![folder.clone()]).any(|git| !is_launcher(&git));
    shell_folders().into_iter().take_while(|folder| !has_git(folder)).collect()
}

pub fn has_effect(launcher: &LauncherLink) -> bool {
    let resolved = |folder: &Path| folder.canonicalize().unwrap_or_else(|_| folder.to_owned());
    folders_before_git().iter().any(|folder| resolved(folder) == resolved(launcher.folder()))
}

/// Whether `folder` is that of a Python or conda environment, and so is on `PATH` only while that is active.
pub fn is_in_environment(folder: &Path) -> bool {
    ["pyvenv.cfg", "conda-meta"].iter().any(|mark| folder.with_file_name(mark).exists())
}

/// Makes `folder` and those above it. If they are `for_all_users`, the umask has no say in those that are new.
pub fn create_folders(folder: &Path, for_all_users: bool) -> io::Result<()> {
    let missing = Vec::from_iter(folder.ancestors().take_while(|path| for_all_users && !path.exists()));
    fs::create_dir_all(folder)?;
    missing.into_iter().try_for_each(files::make_public)
}

/// In `named`, or else in the best folder that can take it. An account's launcher goes beside our command or into a
/// usual folder of its home, and never into one that some other tool owns.
pub fn choose(named: Option<PathBuf>, is_for_all_users: bool) -> Result<LauncherLink> {
    let folders = match named {
        Some(folder) => vec![folder],
        None if is_for_all_users => vec![FOR_ALL_USERS.into()],
        None => {
            let beside = LauncherLink::in_folder(None)?.folder().to_owned();
            let in_home = user_folders::home()
                .into_iter()
                .flat_map(|home| [".local/bin", "bin"].map(|name| home.join(name)));
            let with_launcher =
                folders_before_git().into_iter().filter(|folder| is_launcher(&folder.join("git")));
            let (first, last) =
                if is_in_environment(&beside) { (None, Some(beside)) } else { (Some(beside), None) };
            with_launcher.chain(first).chain(in_home).chain(last).collect()
        }
    };
    let mut candidates: Vec<LauncherLink> =
        folders.into_iter().map(|folder| LauncherLink::in_folder(Some(folder))).collect::<Result<_>>()?;
    candidates.sort_by_key(|launcher| (check(launcher).is_err(), !has_effect(launcher)));
    let best = candidates.swap_remove(0);
    let elsewhere = "choose another folder, early on PATH: git https setup --dir <folder>";
    check(&best).map(|()| best).map_err(|error| error.hint(elsewhere))
}

fn check(launcher: &LauncherLink) -> Result<()> {
    match launcher.exists()?
        || files::can_write_in(launcher.folder()) && folders::may_be_made(launcher.folder())
    {
        true => Ok(()),
        false => {
            Err(Error::new(format!("cannot create '{}': that folder is not yours", launcher.path.display())))
        }
    }
}

/// Makes the launcher, and notes it beside the exec path `stand_in`.
pub fn make(launcher: &LauncherLink, stand_in: &Path, is_for_all_users: bool) -> Result<()> {
    let missing = Vec::from_iter(launcher.path.ancestors().take_while(|path| !path.exists()));
    let lines = missing.iter().rev().flat_map(|path| [path.as_os_str().as_encoded_bytes(), b"\0"].concat());
    let note = stand_in.with_file_name(NOTE);
    files::append_at_once(&note, &Vec::from_iter(lines))
        .context(format_args!("cannot write '{}'", note.display()))?;
    let folder = launcher.folder();
    create_folders(folder, is_for_all_users).context(format_args!("cannot create '{}'", folder.display()))?;
    launcher.make()
}

/// Removes what the notes list, unless it is no longer as it was made. Returns the launchers.
pub fn remove_all() -> Vec<PathBuf> {
    let places = exec_folder::all_places().into_iter().filter(|place| files::is_private_folder(place));
    let notes = Vec::from_iter(places.flat_map(|place| fs::read(place.join(NOTE))).flatten());
    let made = notes.rsplit(|byte| *byte == 0).map(|path| PathBuf::from(text::from_git(path)));
    made.filter(|path| match path.is_symlink() {
        true => is_launcher(path) && fs::remove_file(path).is_ok(),
        false => {
            let _ = fs::remove_dir(path);
            false
        }
    })
    .collect()
}

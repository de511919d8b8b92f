//! Where the stand-ins for git's exec path are kept, and which of them serves.
//!
//! A folder's name covers git's own folder and when that last changed, so an upgrade or a second git simply gets a
//! new one. None is a cache: a shell holds its path, and `git maintenance start` writes that into a schedule.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::path::{Path, PathBuf};

use super::stand_in::{Blueprint, MANUALS, Programs};
use crate::base::error::{Context, Error, Result};
use crate::base::{VERSION, folders, places};
use crate::git::stock_helper::source_of;
use crate::os::files::Edition;
use crate::os::{links, user_folders, users};

/// Whom a stand-in must serve.
#[derive(Clone, Copy)]
pub enum Term<'a> {
    /// The git that the launcher starts.
    Git,
    /// Any command, which under root may go on as another user.
    Command,
    /// A shell, which finds git at this path.
    Shell { git: &'a Path },
}

/// The stand-in for git's exec path `source`, made or mended if need be.
/// `source` may itself be a stand-in.
pub fn ensure(source: &Path, term: Term<'_>) -> Result<PathBuf> {
    let programs = Programs::locate()?;
    let source = std::path::absolute(source_of(source).as_deref().unwrap_or(source))
        .context("cannot find git's exec path")?;
    let git = if let Term::Shell { git } = term { Some(git) } else { None };
    let (edition, blueprint) = Edition::of(&source)
        .and_then(|edition| Ok((edition, Blueprint::new(&source, &programs, git)?)))
        .context(format_args!("cannot read git's exec path '{}'", source.display()))?;
    let identity = (&source, edition, git, &programs.helper, VERSION, MANUALS);
    let hasher = BuildHasherDefault::<DefaultHasher>::default();
    // Without a launcher, the account's variable names the folder, which must then outlast upgrades.
    let name = format!(
        "{:016x}",
        if links::ARE_SYMBOLIC {
            hasher.hash_one(identity)
        } else {
            hasher.hash_one((&source, matches!(term, Term::Command)))
        }
    );

    let mut failure = Error::new("there is no folder for temporary files");
    let mut places = all_places();
    places.retain(|place| folders::may_be_made(place));
    if let Term::Command = term {
        places.sort_by_key(|place| !is_open(place));
    }
    for place in places {
        let folder = place.join(&name);
        // Git runs what it finds there, so nobody else may write to it.
        let claimed = if is_open(&place) { users::open_to_all(&place) } else { folders::claim(&place) };
        match claimed
            .and_then(|()| blueprint.complete(&folder))
            .context(format_args!("cannot write to '{}'", place.display()))
        {
            Ok(()) => return Ok(folder),
            Err(error) => failure = error,
        }
    }
    Err(failure.hint("set XDG_STATE_HOME or XDG_CACHE_HOME to a folder that you can write to"))
}

/// Best first, as the launcher has them too, and each once. They may not exist.
pub fn all_places() -> Vec<PathBuf> {
    let state = user_folders::state();
    let suits_all = |place: &PathBuf| folders::may_be_made(place) && is_open(place);
    let system =
        (users::is_root() && !state.as_ref().is_some_and(suits_all)).then(|| places::SYSTEM_PLACE.into());
    let named = [state, user_folders::cache(), system, Some(folders::temporary())];
    let mut places = Vec::new();
    for place in named.into_iter().flatten().filter(|place| suits_path(place)) {
        places.extend(Some(place).filter(|place| !places.contains(place)));
    }
    places
}

/// Whether we are root, and other users can get as far as `place`.
fn is_open(place: &Path) -> bool {
    users::is_root() && place.parent().is_some_and(users::is_open_to_all)
}

/// `PATH` has no way to name a folder with a colon in it.
fn suits_path(folder: &Path) -> bool {
    folder.is_absolute() && std::env::join_paths([folder]).is_ok()
}

/// Whether `folder` is named as a stand-in is, though it is none any more.
pub fn was_ours(folder: &Path) -> bool {
    let place = folder.parent().and_then(Path::file_name).unwrap_or_default();
    place.as_encoded_bytes().starts_with(b"git-remote-https") && source_of(folder).is_none()
}

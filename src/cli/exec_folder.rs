//! A stand-in for git's exec path: links to all of git's programs, with ours as the HTTP helper.
//!
//! Git looks in its exec path before `PATH`, and `git submodule` needs its neighbours there, so
//! nothing smaller works. A folder's name covers git's own folder and when that last changed, so an
//! upgrade or a second git simply gets a new one.

use std::fs;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::io;
use std::path::{Path, PathBuf};

use super::fallbacks::{self, FALLBACK_FOLDER};
use crate::base::error::{Context, Error, Result};
use crate::base::places::{self, COMMAND_NAME, HELPER_NAMES, SOURCE_LINK};
use crate::base::shutdown::TemporaryPath;
use crate::base::{VERSION, folders};
use crate::git::stock_helper::source_of;
use crate::os::files::{self, Edition};
use crate::os::locks::FolderLock;

/// Holds a `git` launcher, for `git https run`.
pub const LAUNCHER_FOLDER: &str = ".launcher";

/// `man` looks beside each folder on `PATH`, where git puts this one, so `git help https` works.
const MANUALS: [(&str, &str); 2] = [
    ("git-https.1", include_str!("../../docs/man/git-https.1")),
    ("git-remote-https.1", include_str!("../../docs/man/git-remote-https.1")),
];

/// The two installed programs.
pub struct Programs {
    pub command: PathBuf,
    pub helper: PathBuf,
}

impl Programs {
    /// Takes the running program for the helper, with links resolved. Fails if the command is not beside it.
    pub fn locate() -> Result<Self> {
        let helper = std::env::current_exe()
            .and_then(fs::canonicalize)
            .context("cannot find this program's own file")?;
        let command = helper.with_file_name(COMMAND_NAME);
        if !command.is_file() {
            return Err(Error::new(format!("'{}' is missing", command.display()))
                .hint("install both programs in one folder"));
        }
        Ok(Self { command, helper })
    }
}

/// How long a stand-in must serve. A shell may outlive an upgrade that moves git's programs, and so its
/// stand-in links to `git` by the path that `PATH` gives it.
#[derive(Clone, Copy, Hash)]
pub enum Term<'a> {
    OneCommand,
    Shell { git: &'a Path },
}

/// The stand-in for git's exec path `source`, made if need be.
/// `source` may itself be a stand-in. This may wait for another run that is making the same folder.
pub fn ensure(source: &Path, term: Term<'_>) -> Result<PathBuf> {
    let programs = Programs::locate()?;
    let source = std::path::absolute(source_of(source).as_deref().unwrap_or(source))
        .context("cannot find git's exec path")?;
    let edition =
        Edition::of(&source).context(format_args!("cannot read git's exec path '{}'", source.display()))?;
    let identity = (&source, edition, term, &programs.helper, VERSION, MANUALS);
    let name = format!("{:016x}", BuildHasherDefault::<DefaultHasher>::default().hash_one(identity));

    let mut failure = Error::new("there is no folder for temporary files");
    let state = state_folder().filter(|_| matches!(term, Term::Shell { .. }));
    // Git runs what it finds there, so the folder must be ours alone.
    for cache in state.into_iter().chain(caches()) {
        let folder = cache.join(&name);
        match folders::claim(&cache)
            .and_then(|()| build(&folder, &source, term, &programs))
            .context(format_args!("cannot write to '{}'", cache.display()))
        {
            Ok(()) => return Ok(folder),
            Err(error) => failure = error,
        }
    }
    Err(failure.hint("set XDG_CACHE_HOME to a folder that you can write to"))
}

/// Where stand-ins are kept, best first, apart from the state folder that a shell's prefers. They may not exist.
pub fn caches() -> Vec<PathBuf> {
    places::cache().into_iter().chain([folders::temporary()]).filter(|path| suits_path(path)).collect()
}

/// A shell's stand-in is no cache: `git submodule` fails in that shell once it is gone.
fn state_folder() -> Option<PathBuf> {
    places::ours_under("XDG_STATE_HOME", ".local/state").filter(|path| suits_path(path))
}

/// `PATH` has no way to name a folder with a colon in it.
fn suits_path(folder: &Path) -> bool {
    folder.is_absolute() && std::env::join_paths([folder]).is_ok()
}

/// Whether `folder` is a stand-in that has our helper.
pub fn is_switched_on(folder: &Path) -> bool {
    let leads_to_ours = |source: PathBuf| {
        let is_ours = |target: PathBuf| target.parent() != Some(&source) && target.exists();
        HELPER_NAMES.iter().all(|name| fs::read_link(folder.join(name)).is_ok_and(is_ours))
    };
    source_of(folder).is_some_and(leads_to_ours)
}

/// Whether `folder` is named as a stand-in is, though it is none any more.
pub fn was_ours(folder: &Path) -> bool {
    let place = folder.parent().and_then(Path::file_name).unwrap_or_default();
    place.as_encoded_bytes().starts_with(b"git-remote-https") && !folder.join("git").exists()
}

/// Gives the shells that `env` has set up git's own helper back. Returns where their stand-ins stay.
/// `None` if there is no state folder of ours.
pub fn switch_off_shells() -> Result<Option<PathBuf>> {
    let Some(place) = state_folder().filter(|place| files::is_private_folder(place)) else {
        return Ok(None);
    };
    let switch_off = || -> io::Result<()> {
        for entry in fs::read_dir(&place)? {
            let folder = entry?.path();
            let Some(source) = source_of(&folder) else { continue };
            for name in HELPER_NAMES {
                let _ = fs::remove_file(folder.join(name));
                files::link(source.join(name), folder.join(name))?;
            }
        }
        Ok(())
    };
    switch_off().context(format_args!("cannot write to '{}'", place.display()))?;
    Ok(Some(place))
}

/// Built aside and renamed, so that of several first runs each sees a whole folder.
fn build(folder: &Path, source: &Path, term: Term<'_>, programs: &Programs) -> io::Result<()> {
    let is_ready = || is_switched_on(folder);
    if is_ready() {
        return Ok(());
    }
    let cache = folder.parent().unwrap_or(folder);
    let draft = TemporaryPath::folder(cache, "draft-")?;
    fill(draft.path(), source, term, programs)?;

    let _turn = FolderLock::wait_for(cache)?;
    if is_ready() {
        return Ok(());
    }
    // A cache cleaner may have left part of one, or `disable` one that is switched off.
    let _ = fs::remove_dir_all(folder);
    draft.rename_to(folder).or_else(|error| if is_ready() { Ok(()) } else { Err(error) })
}

fn fill(root: &Path, source: &Path, term: Term<'_>, programs: &Programs) -> io::Result<()> {
    for name in HELPER_NAMES {
        files::link(&programs.helper, root.join(name))?;
    }
    files::link(&programs.command, root.join(COMMAND_NAME))?;
    files::link(source, root.join(SOURCE_LINK))?;
    fs::create_dir(root.join(LAUNCHER_FOLDER))?;
    files::link(&programs.command, root.join(LAUNCHER_FOLDER).join("git"))?;
    fs::create_dir_all(root.join("man/man1"))?;
    for (name, text) in MANUALS {
        fs::write(root.join("man/man1").join(name), text)?;
    }
    if let Term::Shell { git } = term {
        files::link(git, root.join("git"))?;
        fallbacks::write(&root.join(FALLBACK_FOLDER), source)?;
    }
    for entry in fs::read_dir(source)? {
        let entry = entry?;
        match files::link(entry.path(), root.join(entry.file_name())) {
            Err(error) if error.kind() != io::ErrorKind::AlreadyExists => return Err(error),
            _ => {}
        }
    }
    Ok(())
}

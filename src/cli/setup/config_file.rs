//! Git's global and system config files: where they are, and how to change one as git would, under its lock.
//!
//! `git config` itself cannot put a file back byte for byte.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::{Duration, Instant};

use super::placement::create_folders;
use crate::base::error::{Context, Error, Result};
use crate::base::folders;
use crate::base::shutdown::TemporaryPath;
use crate::git::command::{Child, git};
use crate::os::files::{self, Access};
use crate::os::{text, user_folders, users};

const LOCK_WAIT: Duration = Duration::from_secs(2);
const MOST_LINKS: usize = 16;

/// It need not exist.
pub struct ConfigFile {
    pub path: PathBuf,
    /// Git fails for a user who cannot read the system's file.
    is_for_all_users: bool,
}

/// Nobody else can change the file until this is committed or dropped.
pub struct LockedConfig<'a> {
    file: &'a ConfigFile,
    /// What any link leads to.
    target: PathBuf,
    draft: File,
    lock: TemporaryPath,
}

impl ConfigFile {
    /// The user's files, best first. That is the first that git reads, of those that exist and can be changed.
    pub fn global() -> Vec<Self> {
        let at = |path: PathBuf| Self { path, is_for_all_users: false };
        let in_home = user_folders::home().map(|home| at(home.join(".gitconfig")));
        let in_xdg = user_folders::xdg_folder("XDG_CONFIG_HOME", ".config")
            .map(|folder| at(folder.join("git/config")));
        let is_xdg_best = in_xdg.as_ref().is_some_and(|file| file.path.exists() && file.check().is_ok());
        let usual = if is_xdg_best { [in_xdg, in_home] } else { [in_home, in_xdg] };
        let named = std::env::var_os("GIT_CONFIG_GLOBAL").map(|path| at(path.into()));
        named.into_iter().chain(usual.into_iter().flatten()).collect()
    }

    /// The one that `git config --system` writes. This runs git.
    pub fn system() -> Result<Self> {
        let ask = |arguments: &[&str]| -> Option<Self> {
            let mut command = git(arguments);
            command.env_remove("GIT_CONFIG_NOSYSTEM").env_remove("GIT_CONFIG").stderr(Stdio::null());
            let output = Child::start(command.env("GIT_EDITOR", "printf '%s\\n'")).ok()?.output().ok()?;
            Some(Self { path: text::from_git(output.strip_suffix(b"\n")?).into(), is_for_all_users: true })
        };
        // Before 2.42, git tells only its editor.
        ask(&["var", "GIT_CONFIG_SYSTEM"]).or_else(|| ask(&["config", "--system", "--edit"])).ok_or_else(
            || {
                Error::new("git does not say where its system config is")
                    .hint("name that file in GIT_CONFIG_SYSTEM")
            },
        )
    }

    /// `None` if it does not exist.
    pub fn read(&self) -> Result<Option<Vec<u8>>> {
        match fs::read(&self.path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            read => read.map(Some).context(format_args!("cannot read '{}'", self.path.display())),
        }
    }

    /// Foresees, without writing anything, why [`Self::lock`] would fail.
    pub fn check(&self) -> Result<()> {
        let target = self.target();
        let why = if !folders::may_be_made(&target) {
            "it lies in another user's home"
        } else if users::is_root() && !self.is_for_all_users && target.exists() && !files::is_ours(&target) {
            "it is another user's"
        } else if self.path.as_os_str().is_empty() || target.metadata().is_ok_and(|state| !state.is_file()) {
            "it is not a file"
        } else if !target.parent().is_some_and(files::can_write_in) {
            "you may not write to its folder"
        } else {
            return Ok(());
        };
        Err(Error::new(format!("cannot change '{}': {why}", self.path.display())))
    }

    /// Waits a moment for a git that is writing it.
    pub fn lock(&self) -> Result<LockedConfig<'_>> {
        self.check()?;
        let (target, started) = (self.target(), Instant::now());
        let name = target.with_added_extension("lock");
        // The file may hold tokens, so its copy is closed until it gets the same permissions.
        let access = if target.exists() { Access::Private } else { Access::Usual };
        loop {
            let made =
                create_folders(target.parent().unwrap_or(&target), self.is_for_all_users).and_then(|()| {
                    TemporaryPath::create_at(name.clone(), |path| files::create_new(path, access))
                });
            match made {
                Err(error) if error.kind() == ErrorKind::AlreadyExists && started.elapsed() < LOCK_WAIT => {
                    std::thread::sleep(Duration::from_millis(20))
                }
                Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                    return Err(Error::new(format!("'{}' is locked", self.path.display()))
                        .hint(format!("if no git is running, remove '{}'", name.display())));
                }
                made => {
                    let (lock, draft) =
                        made.context(format_args!("cannot change '{}'", self.path.display()))?;
                    return Ok(LockedConfig { file: self, target, draft, lock });
                }
            }
        }
    }

    /// People link their config into a repository, and the link must stay.
    fn target(&self) -> PathBuf {
        let first = std::path::absolute(&self.path).unwrap_or_default();
        let next = |path: &PathBuf| Some(path.parent()?.join(fs::read_link(path).ok()?));
        std::iter::successors(Some(first), next).take(MOST_LINKS).last().unwrap_or_default()
    }
}

impl LockedConfig<'_> {
    /// `None` removes the file.
    pub fn commit(self, text: Option<&[u8]>) -> Result<()> {
        let Self { file, target, draft, lock } = self;
        let done = match text {
            Some(text) => {
                let opened = if file.is_for_all_users && !target.exists() {
                    files::make_public(lock.path())
                } else {
                    Ok(())
                };
                opened.and_then(|()| fill(draft, text, &target)).and_then(|()| lock.rename_to(&target))
            }
            None => fs::remove_file(&target),
        };
        done.context(format_args!("cannot change '{}'", file.path.display()))
    }
}

fn fill(mut draft: File, text: &[u8], like: &Path) -> io::Result<()> {
    draft.write_all(text)?;
    if let Ok(old) = like.metadata() {
        draft.set_permissions(old.permissions())?;
    }
    draft.sync_all()
}

//! The repository that git started us in, and private scratch repositories inside it.

use std::ffi::OsStr;
use std::fs;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::OnceLock;

use bstr::ByteSlice;

use super::command::{Child, git};
use super::object::{HashKind, ObjectId, hash_from_name, hash_name, id_lines};
use crate::base::error::{Context, Result, fail};
use crate::base::shutdown::TemporaryPath;
use crate::base::spool::Spool;
use crate::os::locks::FolderLock;
use crate::os::{files, text};

/// `git gc` also clears old `tmp_*` entries from the object folder.
pub const SCRATCH_PREFIX: &str = "tmp_https_";

/// What would tie a scratch repository to the user's.
const REPOSITORY_VARIABLES: [&str; 11] = [
    "GIT_COMMON_DIR",
    "GIT_CONFIG_COUNT",
    "GIT_CONFIG_PARAMETERS",
    "GIT_GRAFT_FILE",
    "GIT_IMPLICIT_WORK_TREE",
    "GIT_INDEX_FILE",
    "GIT_NAMESPACE",
    "GIT_OBJECT_DIRECTORY",
    "GIT_QUARANTINE_PATH",
    "GIT_SHALLOW_FILE",
    "GIT_WORK_TREE",
];

/// Its methods block, and most of them run a git.
pub struct Repository {
    /// The object folder.
    pub objects: PathBuf,
    pub hash: HashKind,
    /// `None` for the user's own repository.
    scratch: Option<Scratch>,
}

struct Scratch {
    folder: TemporaryPath,
    /// Whether it reads the objects of the user's repository.
    borrows: bool,
    /// Locked while we live, which is how a later run tells that we were killed.
    _lock: FolderLock,
}

impl Repository {
    /// Asks `git rev-parse` each time. Outside a repository that fails, and git says why on stderr.
    pub fn current() -> Result<Self> {
        let query = ["--show-object-format", "--path-format=absolute", "--git-path", "objects"];
        let output = Child::start(git(["rev-parse"]).args(query))?.output()?;
        let Some((hash, objects)) = output.split_once_str("\n") else {
            fail!("fetch attempted without a local repo");
        };
        let objects = objects.strip_suffix(b"\n").unwrap_or(objects);
        Ok(Self { objects: text::from_git(objects).into(), hash: hash_from_name(hash)?, scratch: None })
    }

    /// A git command here that sees objects as they are stored, and never fetches any.
    pub fn git<S: AsRef<OsStr>>(&self, arguments: impl IntoIterator<Item = S>) -> Command {
        let mut command = git(arguments);
        command.envs([("GIT_NO_REPLACE_OBJECTS", "1"), ("GIT_NO_LAZY_FETCH", "1")]);
        if let Some(scratch) = &self.scratch {
            command.env("GIT_DIR", scratch.folder.path());
            for name in REPOSITORY_VARIABLES {
                command.env_remove(name);
            }
            if !scratch.borrows {
                command.env_remove("GIT_ALTERNATE_OBJECT_DIRECTORIES").env("GIT_CONFIG_NOSYSTEM", "1");
                command.env("GIT_CONFIG_GLOBAL", scratch.folder.path().join("config"));
            }
        }
        command
    }

    /// A private repository that can read this one's objects, and is removed when dropped.
    pub fn scratch(&self, hash: HashKind) -> Result<Self> {
        Self::make_scratch(&self.objects, hash, true)
    }

    /// The same in `folder`, with no objects but its own, and none of the user's settings.
    pub fn isolated_in(folder: &Path, hash: HashKind) -> Result<Self> {
        Self::make_scratch(folder, hash, false)
    }

    fn make_scratch(parent: &Path, hash: HashKind, borrows: bool) -> Result<Self> {
        let create = || -> io::Result<Scratch> {
            let folder = TemporaryPath::folder(parent, SCRATCH_PREFIX)?;
            let root = folder.path();
            let lock = FolderLock::wait_for(root)?;
            for name in ["refs", "objects", "objects/info", "objects/pack"] {
                fs::create_dir(root.join(name))?;
            }
            let format = hash_name(hash);
            let config = format!(
                "[core]\nrepositoryformatversion = 1\nbare = true\nfsync = none\n\
                 [extensions]\nobjectformat = {format}\n[pack]\npackSizeLimit = 0\n"
            );
            fs::write(root.join("config"), config)?;
            if borrows {
                fs::write(root.join("objects/info/alternates"), "../..\n")?;
            }
            fs::write(root.join("HEAD"), "ref: refs/heads/none\n")?;
            Ok(Scratch { folder, borrows, _lock: lock })
        };
        let scratch =
            create().context(format_args!("cannot make a temporary folder in '{}'", parent.display()))?;
        Ok(Self { objects: scratch.folder.path().join("objects"), hash, scratch: Some(scratch) })
    }

    /// Verifies and stores a pack, and returns the path of its index.
    pub fn index_pack(&self, pack: impl Read, options: &[&str], stderr: Stdio) -> Result<PathBuf> {
        let mut command = self.git(["index-pack", "--stdin"]);
        let output = Child::start(command.args(options).stderr(stderr))?.output_given(pack)?;
        let Some(name) = output.strip_prefix(b"pack\t").and_then(|rest| rest.lines().next()) else {
            fail!("git index-pack did not name the pack");
        };
        Ok(self.objects.join(format!("pack/pack-{}.idx", name.as_bstr())))
    }

    /// The lines of `git rev-list --objects` for what `tips` lead to and `haves` do not. Any of either that the
    /// repository lacks is passed over.
    pub fn list_objects(
        &self,
        tips: impl Iterator<Item = impl AsRef<[u8]>>,
        haves: &[ObjectId],
        flags: &[&str],
    ) -> Result<Vec<u8>> {
        let mut command = self.git(["rev-list", "--objects", "--missing=allow-any", "--ignore-missing"]);
        command.args(flags).arg("--stdin").stderr(Stdio::null());
        let mut lines: Vec<u8> = tips.flat_map(|tip| [tip.as_ref(), b"\n"].concat()).collect();
        lines.extend(haves.iter().flat_map(|id| format!("^{id}\n").into_bytes()));
        Child::start(&mut command)?.output_given(&lines[..])
    }

    /// Whether everything that `tips` reach is here or promised, which merely having them does not prove.
    /// What a ref reaches is taken to be whole. Any failure of `git rev-list` gives `false`.
    pub fn has_all_below(&self, tips: &[ObjectId]) -> Result<bool> {
        let mut command = self.git(["rev-list", "--objects", "--quiet", "--exclude-promisor-objects"]);
        command.args(["--stdin", "--not", "--all", "--alternate-refs"]).stderr(Stdio::null());
        Ok(tips.is_empty() || Child::start(&mut command)?.output_given(&id_lines(tips)[..]).is_ok())
    }
}

/// Where the current repository keeps its objects, found once, and without starting git in the usual cases.
/// `None` outside a repository, or if git has not named one in the environment.
pub fn object_folder() -> Option<PathBuf> {
    static FOUND: OnceLock<Option<PathBuf>> = OnceLock::new();
    let named = |variable: &str| std::env::var_os(variable).map(PathBuf::from);
    // A linked worktree's folder names the main one.
    let common = |own: PathBuf| match fs::read(own.join("commondir")) {
        Ok(path) => own.join(text::from_git(path.trim_ascii_end())),
        Err(_) => own,
    };
    let find = || {
        let usual = named("GIT_OBJECT_DIRECTORY").or_else(|| {
            Some(named("GIT_COMMON_DIR").or_else(|| named("GIT_DIR").map(common))?.join("objects"))
        })?;
        if usual.is_dir() {
            Some(usual)
        } else {
            Repository::current().ok().map(|repository| repository.objects)
        }
    };
    FOUND.get_or_init(find).clone()
}

/// One that spills where there must be room for a pack in any case.
pub fn spool_beside_objects() -> Spool {
    object_folder().map_or_else(Spool::new, Spool::in_folder)
}

/// Removes the scratch repositories of runs that were killed.
pub fn clear_abandoned_scratch(objects: &Path) {
    for entry in fs::read_dir(objects).into_iter().flatten().flatten() {
        let path = entry.path();
        // `HEAD` is written after the lock is taken, so a folder still being made is spared.
        if entry.file_name().as_encoded_bytes().starts_with(SCRATCH_PREFIX.as_bytes())
            && path.join("HEAD").exists()
            && matches!(FolderLock::try_take(&path), Ok(Some(_)))
        {
            let _ = files::remove_all(&path);
        }
    }
}

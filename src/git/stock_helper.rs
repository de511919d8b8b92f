//! Finds git's own HTTP helper, which ours stands in front of.

use std::path::{Path, PathBuf};
use std::process::Command;

use bstr::ByteSlice;

use super::command::{Child, git};
use crate::base::places::{EXEC_PATH, HELPER_NAMES, SOURCE_LINK, program_file};
use crate::os::files::FileId;
use crate::os::{links, process, text};

/// Set for whatever we take to be the stock helper, in case that is a copy of us or starts one.
const HANDED_OVER: &str = "GIT_HTTPS_HANDED_OVER";

/// In a stand-in: the CA file and the CA folder of git's own libcurl, with a NUL between. Empty for the system's.
pub const ROOTS_FILE: &str = ".roots";

/// Where a helper looks for authorities unless a setting says otherwise.
pub struct Roots {
    pub file: Option<PathBuf>,
    pub folder: Option<PathBuf>,
}

/// Those of the stock helper that ours stands in for. `None` if it has the system's, or if that is not known.
pub fn own_roots() -> Option<Roots> {
    let noted = std::fs::read(Path::new(&std::env::var_os(EXEC_PATH)?).join(ROOTS_FILE)).ok()?;
    let (file, folder) = noted.split_once_str("\0")?;
    let path = |name: &[u8]| (!name.is_empty()).then(|| text::from_git(name).into());
    Some(Roots { file: path(file), folder: path(folder) })
}

pub struct StockHelper {
    pub path: PathBuf,
    exec_path: PathBuf,
}

/// Git's own exec path, if `folder` is one of our stand-ins.
pub fn source_of(folder: &Path) -> Option<PathBuf> {
    links::target_of(&folder.join(SOURCE_LINK))
}

/// Git's program `name`, which need not exist. MinGit keeps those of its exec path beside git itself.
pub fn program_in(exec_path: &Path, name: &str) -> PathBuf {
    let usual = exec_path.join(program_file(name));
    let beside_git = exec_path.ancestors().nth(2).map(|prefix| prefix.join("bin").join(program_file(name)));
    beside_git.filter(|path| !links::ARE_SYMBOLIC && !usual.exists() && path.exists()).unwrap_or(usual)
}

impl StockHelper {
    /// `None` if there is none but ourselves, or if this run is itself the result of a hand-over. May run git.
    pub fn find(scheme: &str) -> Option<Self> {
        if std::env::var_os(HANDED_OVER).is_some() {
            return None;
        }
        let stood_in_for = std::env::var_os(EXEC_PATH).and_then(|folder| source_of(folder.as_ref()));
        // An upgrade may have moved git's programs since a shell was given our exec path.
        let exec_path = stood_in_for.filter(|folder| folder.exists()).or_else(built_in_exec_path)?;
        let path = program_in(&exec_path, &format!("git-remote-{scheme}"));
        let identity = |path: &Path| FileId::of(path).ok();
        let ours = std::env::current_exe().ok()?.with_file_name(program_file(HELPER_NAMES[0]));
        let found = identity(&path)?;
        (Some(found) != identity(&ours) && Some(found) != identity(&process::running_program()))
            .then_some(Self { path, exec_path })
    }

    /// The gits that it starts use the stock helper too.
    pub fn command(&self) -> Command {
        let mut command = Command::new(&self.path);
        command.env(HANDED_OVER, "1").env(EXEC_PATH, &self.exec_path);
        command
    }
}

fn built_in_exec_path() -> Option<PathBuf> {
    let output = Child::start(git(["--exec-path"]).env_remove(EXEC_PATH)).ok()?.output().ok()?;
    Some(text::from_git(output.strip_suffix(b"\n")?).into())
}

//! The gits above this helper. One command may start many helpers: for submodules, for several remotes, or to fetch
//! what a partial clone lacks.

use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use crate::base::folders;
use crate::os::files::{self, Access};
use crate::os::process_tree::{self, Process};

/// What may stand between two gits of one command. The helpers' names are cut short.
const GO_BETWEENS: [&[u8]; 2] = [b"git-submodule", b"git-remote-http"];
/// A folder with an empty file for each command, made by its first helper.
const MARKS: &str = "commands";
/// For the mark of a command that has run in another container, or before a restart.
const LONGEST_KEPT: Duration = Duration::from_secs(24 * 3600);

fn is_git(process: &Process) -> bool {
    process.name == b"git"
}

/// Who talks to this helper, and who may be waiting for that one. Each is named by a [`Process::tag`].
#[derive(Default)]
pub struct Lineage {
    /// The git that reads what this helper writes, or else this helper.
    pub reader: String,
    /// The gits and helpers above that.
    pub elders: Vec<String>,
}

impl Lineage {
    pub fn find() -> Self {
        let Some(own) = Process::own() else {
            return Self::default();
        };
        let mut above = own.ancestors().peekable();
        // `git remote-https` only starts the helper, and waits for it.
        above.next_if(|parent| {
            is_git(parent) && parent.arguments().first().is_some_and(|word| word.starts_with(b"remote-"))
        });
        let reader = above.next_if(is_git).unwrap_or(own).tag();
        let elders = above.filter(|process| process.name.starts_with(b"git")).map(|process| process.tag());
        Self { reader, elders: elders.collect() }
    }
}

/// The git that the user or a tool has started.
fn command() -> Option<Process> {
    // One such as `git cat-file --batch` serves a program for as long as that runs.
    let is_server = |git: &Process| git.arguments().iter().any(|word| word.starts_with(b"--batch"));
    let is_part = |process: &Process| match is_git(process) {
        true => !is_server(process),
        false => GO_BETWEENS.contains(&&process.name[..]),
    };
    Process::own()?.ancestors().take_while(is_part).filter(is_git).last()
}

/// How long ago the command's first helper came here. `None` if this is that helper, or it cannot be told.
///
/// The git's own age would not do, since a shell that has run for an hour may have replaced itself with it.
pub fn time_since_first_helper() -> Option<Duration> {
    let tag = command()?.tag();
    let places = folders::cache().into_iter().chain([folders::temporary()]);
    let is_ready =
        |place: &PathBuf| folders::claim(place).and_then(|()| folders::claim(&place.join(MARKS))).is_ok();
    let folder = places.into_iter().find(is_ready)?.join(MARKS);
    let age = |name: &str| fs::metadata(folder.join(name)).ok()?.modified().ok()?.elapsed().ok();
    if files::create_new(&folder.join(&tag), Access::Private).is_err() {
        return age(&tag);
    }
    for name in fs::read_dir(&folder).ok()?.flatten().filter_map(|entry| entry.file_name().into_string().ok())
    {
        if process_tree::has_ended(&name) || age(&name) > Some(LONGEST_KEPT) {
            let _ = fs::remove_file(folder.join(name));
        }
    }
    None
}

//! The gits above this helper. One command may start many helpers: for submodules, for several remotes, or to fetch
//! what a partial clone lacks.

use std::fs;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use crate::base::folders;
use crate::os::files::{self, Access};
use crate::os::process_tree::{self, Process};

/// What may stand between two gits of one command. The helpers' names are cut short.
const GO_BETWEENS: [&[u8]; 2] = [b"git-submodule", b"git-remote-http"];
/// What wrappers and package managers call the real git. No rule can tell these from a daemon such as `git-sync`.
const RENAMED_GITS: [&[u8]; 4] = [b"git.real", b"git-real", b"git.distrib", b".git-wrapped"];
/// A folder with an empty file for each command, made by its first helper.
const MARKS: &str = "commands";
/// For the mark of a command that has run in another container, or before a restart.
const LONGEST_KEPT: Duration = Duration::from_secs(24 * 3600);

/// The git that talks to `helper`, whatever its name, and all above it.
fn from_reader_up(helper: &Process) -> Option<impl Iterator<Item = Process> + use<>> {
    let mut above = helper.ancestors().peekable();
    // Where there are no links, a program of our name stands in for one.
    above.next_if(|parent| parent.name() == helper.name());
    // `git remote-https` only starts the helper, and waits for it.
    let go_between =
        above.next_if(|parent| parent.arguments().first().is_some_and(|word| word.starts_with(b"remote-")));
    (go_between.is_some() || above.peek()?.name() == b"git").then_some(above)
}

/// Who talks to this helper, and who may be waiting for that one. Each is named by a [`Process::tag`].
#[derive(Default)]
pub struct Lineage {
    /// The git that reads what this helper writes, or else this helper.
    pub reader: String,
    /// Every process above that.
    pub elders: Vec<String>,
}

impl Lineage {
    pub fn find() -> Self {
        let Some(own) = Process::own() else {
            return Self::default();
        };
        let mut tags = match from_reader_up(&own) {
            Some(above) => Vec::from_iter(above.map(|process| process.tag())),
            None => {
                Vec::from_iter([own.tag()].into_iter().chain(own.ancestors().map(|process| process.tag())))
            }
        }
        .into_iter();
        Self { reader: tags.next().unwrap_or_default(), elders: tags.collect() }
    }
}

/// The git that the user or a tool has started.
fn command() -> Option<Process> {
    let is_git = |process: &Process| process.name() == b"git" || RENAMED_GITS.contains(&process.name());
    // One such as `git cat-file --batch` serves a program for as long as that runs.
    let is_server = |git: &Process| git.arguments().iter().any(|word| word.starts_with(b"--batch"));
    let is_part = |process: &Process| match is_git(process) {
        true => !is_server(process),
        // Windows names a script's process after its shell.
        false if process.name() == b"sh" => {
            process.arguments().first().is_some_and(|script| script.ends_with(GO_BETWEENS[0]))
        }
        false => GO_BETWEENS.contains(&process.name()),
    };
    Process::own()?.ancestors().take_while(is_part).filter(is_git).last()
}

/// How long ago the command's first helper began. `None` if it cannot be told, or that is this one, which has `own_age`.
///
/// The git's own age would not do, since a shell that has run for an hour may have replaced itself with it.
pub fn time_since_first_helper(own_age: Duration) -> Option<Duration> {
    let tag = command()?.tag();
    let places = folders::cache().into_iter().chain([folders::temporary()]);
    let is_ready =
        |place: &PathBuf| folders::claim(place).and_then(|()| folders::claim(&place.join(MARKS))).is_ok();
    let folder = places.into_iter().find(is_ready)?.join(MARKS);
    let age = |name: &str| fs::metadata(folder.join(name)).ok()?.modified().ok()?.elapsed().ok();
    let Ok(mark) = files::create_new(&folder.join(&tag), Access::Private) else {
        return age(&tag);
    };
    let _ = mark.set_modified(SystemTime::now() - own_age);
    for name in fs::read_dir(&folder).ok()?.flatten().filter_map(|entry| entry.file_name().into_string().ok())
    {
        if process_tree::has_ended(&name) || age(&name) > Some(LONGEST_KEPT) {
            let _ = fs::remove_file(folder.join(name));
        }
    }
    None
}

//! What a stand-in for git's exec path holds: links to all of git's programs, with ours as the HTTP helper.
//!
//! Git looks in its exec path before `PATH`, and `git submodule` needs its neighbours there, so nothing smaller
//! works. Making one and mending one are the same work, and take nothing away from a git that is running there.

use std::collections::{BTreeMap, HashSet};
use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use super::fallbacks::{self, FALLBACK_FOLDER};
use super::stock_roots;
use crate::base::error::{Context, Error, Result};
use crate::base::places::{COMMAND_NAME, HELPER_NAMES, SOURCE_LINK, program_file};
use crate::git::stock_helper::{ROOTS_FILE, program_in, source_of};
use crate::os::{files, links};

/// Holds a `git` launcher, for `git https run`.
pub const LAUNCHER_FOLDER: &str = ".launcher";

/// `man` looks beside each folder on `PATH`, where git puts this one, so `git help https` works.
pub const MANUALS: [(&str, &str); 2] = [
    ("man/man1/git-https.1", include_str!("../../docs/man/git-https.1")),
    ("man/man1/git-remote-https.1", include_str!("../../docs/man/git-remote-https.1")),
];
/// A relocatable git's Perl scripts take an exec path that does not end like git's own for the prefix itself, and
/// look for their library in one of these.
const OF_PREFIX: [&str; 3] = ["share", "lib", "lib64"];

/// The two installed programs.
pub struct Programs {
    pub command: PathBuf,
    pub helper: PathBuf,
}

impl Programs {
    /// Takes the running program for the helper, with links resolved. Fails if the command is not beside it.
    pub fn locate() -> Result<Self> {
        let helper = std::env::current_exe()
            .and_then(|path| files::resolve(&path))
            .context("cannot find this program's own file")?;
        let command = helper.with_file_name(program_file(COMMAND_NAME));
        if !command.is_file() {
            return Err(Error::new(format!("'{}' is missing", command.display()))
                .hint("install both programs in one folder"));
        }
        Ok(Self { command, helper })
    }
}

/// What one file of a stand-in is.
enum Content {
    Link(PathBuf),
    Text(String),
    Script(String),
    /// Takes a child process or two to find out.
    Roots,
}

/// The files of one stand-in, by their paths in it.
pub struct Blueprint<'a> {
    source: &'a Path,
    programs: &'a Programs,
    files: BTreeMap<PathBuf, Content>,
}

impl<'a> Blueprint<'a> {
    /// For git's exec path `source`. A shell may outlive an upgrade that moves git's programs, and so its stand-in
    /// links to `git_of_shell`, the path that `PATH` gives.
    pub fn new(source: &'a Path, programs: &'a Programs, git_of_shell: Option<&Path>) -> io::Result<Self> {
        let names = links::names_in(source)?;
        let link = |name: &Path, target: &Path| (name.to_owned(), Content::Link(target.to_owned()));
        let prefix = source.ancestors().nth(2).filter(|_| links::ARE_SYMBOLIC);
        let of_prefix = prefix
            .into_iter()
            .flat_map(|prefix| OF_PREFIX.map(|name| link(name.as_ref(), &prefix.join(name))));
        let mut files = BTreeMap::from_iter(
            of_prefix.filter(|(_, content)| matches!(content, Content::Link(target) if target.is_dir())),
        );
        files.extend(names.iter().map(|name| link(name, &source.join(name))));
        files.extend(HELPER_NAMES.map(|name| link(program_file(name).as_ref(), &programs.helper)));
        files.extend([
            link(program_file(COMMAND_NAME).as_ref(), &programs.command),
            link(SOURCE_LINK.as_ref(), source),
            (ROOTS_FILE.into(), Content::Roots),
        ]);
        if !links::ARE_SYMBOLIC {
            return Ok(Self { source, programs, files });
        }
        files.extend([link(&Path::new(LAUNCHER_FOLDER).join("git"), &programs.command)]);
        files.extend(MANUALS.map(|(name, text)| (name.into(), Content::Text(text.into()))));
        if let Some(git) = git_of_shell {
            files.extend([link("git".as_ref(), git)]);
            files.extend(fallbacks::for_programs(&names).map(|(name, content)| {
                let content =
                    content.map_or_else(|| Content::Link(fallbacks::FOR_PROGRAMS.into()), Content::Script);
                (Path::new(FALLBACK_FOLDER).join(name), content)
            }));
        }
        Ok(Self { source, programs, files })
    }

    /// Makes whatever `folder` lacks, and switches it on. Other runs may do the same at once, and none waits.
    pub fn complete(&self, folder: &Path) -> io::Result<()> {
        let helper_of = |folder: &Path| links::target_of(&folder.join(program_file(HELPER_NAMES[0])));
        let has_this_helper =
            is_switched_on(folder) && helper_of(folder).as_ref() == Some(&self.programs.helper);
        if self.missing_in(folder).next().is_none() && has_this_helper {
            return Ok(());
        }
        let place = folder.parent().unwrap_or(folder);
        for (name, content) in self.missing_in(folder) {
            self.write(folder, name, content)?;
        }
        lead_to_ours(folder, self.programs)?;
        // A schedule or a shell may still have one whose helper an upgrade has moved away.
        for other in all_in(place).filter(|other| !helper_of(other).is_some_and(|helper| helper.exists())) {
            let _ = lead_to_ours(&other, self.programs);
        }
        Ok(())
    }

    fn missing_in(&self, folder: &Path) -> impl Iterator<Item = (&PathBuf, &Content)> {
        let mut found = HashSet::new();
        for inner in HashSet::<&Path>::from_iter(self.files.keys().filter_map(|name| name.parent())) {
            let entries = fs::read_dir(folder.join(inner)).into_iter().flatten().flatten();
            found.extend(entries.map(|entry| inner.join(entry.file_name())));
        }
        self.files.iter().filter(move |(name, _)| !found.contains(*name))
    }

    fn write(&self, folder: &Path, name: &Path, content: &Content) -> io::Result<()> {
        let parents = Vec::from_iter(name.ancestors().skip(1).map(|inner| folder.join(inner)));
        for parent in parents.iter().rev().filter(|parent| !parent.is_dir()) {
            unless_made(files::create_private_folder(parent))?;
            files::make_public(parent)?;
        }
        let bytes = match content {
            Content::Link(target) => return unless_made(links::make(target, folder.join(name))),
            Content::Text(text) | Content::Script(text) => text.as_bytes(),
            Content::Roots => &stock_roots::describe(self.source)?,
        };
        replace(&folder.join(name), |draft| {
            files::create_new(draft, files::Access::Private)?.write_all(bytes)?;
            if let Content::Script(_) = content {
                files::make_executable(draft)
            } else {
                files::make_public(draft)
            }
        })
    }
}

fn unless_made(outcome: io::Result<()>) -> io::Result<()> {
    outcome.or_else(|error| if error.kind() == io::ErrorKind::AlreadyExists { Ok(()) } else { Err(error) })
}

/// Whoever looks sees the old file or the whole new one.
fn replace(path: &Path, make: impl FnOnce(&Path) -> io::Result<()>) -> io::Result<()> {
    let draft = path.with_file_name(format!(".draft-{:016x}", getrandom::u64()?));
    make(&draft).and_then(|()| fs::rename(&draft, path))
}

fn relink(folder: &Path, program: &str, target: &Path) -> io::Result<()> {
    let name = folder.join(program_file(program));
    if links::target_of(&name).as_deref() == Some(target) { Ok(()) } else { links::replace(target, &name) }
}

fn lead_to_ours(folder: &Path, programs: &Programs) -> io::Result<()> {
    relink(folder, COMMAND_NAME, &programs.command)?;
    HELPER_NAMES.iter().try_for_each(|name| relink(folder, name, &programs.helper))
}

/// Leaves `folder` whole, with git's own helper in it.
pub fn switch_off(folder: &Path) -> io::Result<()> {
    let source = source_of(folder).ok_or(io::ErrorKind::NotFound)?;
    HELPER_NAMES.iter().try_for_each(|name| relink(folder, name, &program_in(&source, name)))
}

/// Whether `folder` is a stand-in that has our helper.
pub fn is_switched_on(folder: &Path) -> bool {
    let leads_to_ours = |source: &Path, name: &str| {
        let target = links::target_of(&folder.join(program_file(name)));
        target.is_some_and(|target| target.parent() != program_in(source, name).parent() && target.exists())
    };
    source_of(folder).is_some_and(|source| HELPER_NAMES.iter().all(|name| leads_to_ours(&source, name)))
}

/// The stand-ins in `place`, switched on or not.
pub fn all_in(place: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    let entries = fs::read_dir(place).into_iter().flatten().flatten().map(|entry| entry.path());
    entries.filter(|path| !path.is_symlink() && source_of(path).is_some())
}

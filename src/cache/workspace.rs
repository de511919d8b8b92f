//! One run's private repository inside the cache. It has its own links to the packs of the entries that it builds on, so
//! no other run can take them away, and it has no other objects.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{BufRead, BufReader, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use bstr::ByteSlice;

use super::cached_pack::CachedPack;
use super::entry::{BadManifest, Contents};
use super::folder::{CacheFolder, ListedEntry, Owner, link_packs};
use super::shape::Shape;
use crate::base::console;
use crate::base::error::{Context, Error, Result, fail};
use crate::base::shutdown::TemporaryPath;
use crate::git::command::Child;
use crate::git::object::{HashKind, Kind, ObjectId, id_lines, parse_id};
use crate::git::repository::Repository;
use crate::os::files;

/// An entry that is replaced while we link its packs has a successor.
const MOST_LISTINGS: usize = 4;

/// Its methods block, and most of them run a git. It is removed when dropped.
pub struct Workspace {
    pub folder: CacheFolder,
    pub owner: Owner,
    pub shape: Shape,
    pub(super) seeds: Vec<Seed>,
    /// All that the repository has. They are closed before it is removed, as some systems need.
    packs: Vec<CachedPack>,
    repository: Repository,
    replaced: Vec<TemporaryPath>,
}

/// An entry that a workspace builds on.
pub(super) struct Seed {
    pub shape: Shape,
    pub contents: Contents,
}

impl Workspace {
    /// With every entry of `owner` that seeds `shape`. One that is damaged is removed, with a warning.
    pub fn open(folder: &CacheFolder, owner: &Owner, shape: Shape, hash: HashKind) -> Result<Self> {
        folder.clear_leftovers();
        for _ in 0..MOST_LISTINGS {
            let mut workspace = Self::empty(folder, owner, shape, hash)?;
            let mut is_whole = true;
            for (shape, listed) in folder.seeds(owner, shape) {
                is_whole &= workspace.take_up(shape, listed)?;
            }
            if is_whole {
                return Ok(workspace);
            }
        }
        fail!("an entry is damaged, and cannot be removed")
    }

    pub fn empty(folder: &CacheFolder, owner: &Owner, shape: Shape, hash: HashKind) -> Result<Self> {
        files::create_private_folders(&folder.path).context("cannot make it")?;
        let repository = Repository::isolated_in(&folder.path, hash)?;
        Ok(Self {
            folder: folder.clone(),
            owner: owner.clone(),
            shape,
            repository,
            seeds: Vec::new(),
            packs: Vec::new(),
            replaced: Vec::new(),
        })
    }

    /// Says whether the entry was there, and sound.
    fn take_up(&mut self, shape: Shape, listed: ListedEntry) -> Result<bool> {
        let contents = match listed.manifest() {
            Err(BadManifest::Later) => fail!("a later release has written this repository's entry"),
            manifest => manifest.ok().map(|manifest| manifest.contents),
        };
        let is_whole = |contents: &Contents| {
            let mut names = contents
                .packs
                .iter()
                .flat_map(|pack| ["pack", "idx"].map(|kind| CachedPack::file_name(*pack, kind)));
            names.all(|name| listed.path.join(name).is_file())
        };
        if let Some(contents) = contents.filter(is_whole) {
            match link_packs(&contents, &listed.path, &self.pack_folder()) {
                Err(_) if !listed.path.exists() => return Ok(false),
                linked => linked.context("cannot read an entry")?,
            };
            if contents.packs.iter().all(|name| self.add(*name).is_ok()) {
                listed.note_use();
                self.seeds.push(Seed { shape, contents });
                return Ok(true);
            }
        }
        if listed.path.exists() && listed.remove() {
            console::warning(format_args!(
                "removed a damaged entry from the cache in '{}'",
                self.folder.path.display()
            ));
        }
        Ok(false)
    }

    pub fn has_seeds(&self) -> bool {
        !self.seeds.is_empty()
    }

    /// For seeds that have not held what they said. What has been built on them since goes too.
    pub fn remove_seeds(&self) {
        self.folder.seeds(&self.owner, self.shape).iter().for_each(|(_, entry)| _ = entry.remove());
    }

    pub(super) fn largest_pack(&self) -> Option<&CachedPack> {
        self.packs.iter().max_by_key(|pack| pack.objects())
    }

    /// Of all its packs.
    pub fn size(&self) -> u64 {
        self.packs.iter().map(|pack| pack.size).sum()
    }

    pub fn hash(&self) -> HashKind {
        self.repository.hash
    }

    pub(super) fn pack_folder(&self) -> PathBuf {
        self.repository.objects.join("pack")
    }

    /// Where a pack is to go as it arrives.
    pub fn incoming(&self) -> PathBuf {
        self.repository.objects.with_file_name("incoming")
    }

    pub fn has(&self, id: ObjectId) -> bool {
        self.packs.iter().any(|pack| pack.contains(id))
    }

    /// Those of `contents`, which must have come from this workspace.
    pub fn packs_of(&self, contents: &Contents) -> Vec<&CachedPack> {
        self.packs.iter().filter(|pack| contents.packs.contains(&pack.name)).collect()
    }

    pub(super) fn add(&mut self, name: ObjectId) -> Result<ObjectId> {
        if self.packs.iter().all(|pack| pack.name != name) {
            self.packs.push(CachedPack::open(&self.pack_folder(), name)?);
        }
        Ok(name)
    }

    /// Indexes the incoming pack, and completes it if it is thin. Returns its name.
    pub fn index_incoming(&mut self) -> Result<ObjectId> {
        let pack = File::open(self.incoming()).context("cannot read what has arrived")?;
        let mut command = self.git(["index-pack", "--stdin", "--fix-thin"]);
        let output = Child::start(command.stdin(pack))?.output_alone()?;
        self.add(self.name_in(output.strip_prefix(b"pack\t").unwrap_or_default())?)
    }

    /// The same for a pack called `name`, of which git has made `index` already.
    pub fn adopt_incoming(&mut self, name: ObjectId, index: &Path) -> Result<ObjectId> {
        let place = |extension: &str| self.pack_folder().join(CachedPack::file_name(name, extension));
        fs::copy(index, place("idx")).context("cannot copy an index")?;
        // It may be in a version of the user's choosing.
        if fs::hard_link(self.incoming(), place("pack")).is_ok() && self.add(name).is_ok() {
            return Ok(name);
        }
        ["pack", "idx"]
            .into_iter()
            .for_each(|kind| _ = fs::remove_file(self.pack_folder().join(CachedPack::file_name(name, kind))));
        self.index_incoming()
    }

    fn name_in(&self, line: &[u8]) -> Result<ObjectId> {
        parse_id(line.trim_ascii(), self.hash()).ok_or_else(|| Error::new("git did not name its pack"))
    }

    fn git<S: AsRef<OsStr>>(&self, arguments: impl IntoIterator<Item = S>) -> Command {
        let mut command = self.repository.git(["-c", "pack.writeReverseIndex=false"]);
        command.args(arguments).env("GIT_FLUSH", "0").stderr(Stdio::null());
        command
    }

    /// Has every walk from now on end at these commits.
    pub(super) fn set_edge(&self, edge: &[ObjectId]) -> Result<()> {
        let path = self.repository.objects.with_file_name("shallow");
        let _ = fs::remove_file(&path);
        if edge.is_empty() { Ok(()) } else { fs::write(path, id_lines(edge)).context("cannot write to it") }
    }

    /// A `git rev-list` that has been told of all that `tips` lead to and `stops` do not. It lists trees and files only
    /// with `--objects`, and then under this shape's filter.
    fn walk(
        &self,
        flags: &[&str],
        tips: &[ObjectId],
        stops: &[ObjectId],
    ) -> Result<(Child, BufReader<File>)> {
        let filter = (self.shape.is_blobless && flags.contains(&"--objects")).then_some("--filter=blob:none");
        let mut child = Child::start(self.git(["rev-list", "--stdin"]).args(flags).args(filter))?;
        let (mut input, output) = child.pipes()?;
        let stops = String::from_iter(stops.iter().map(|id| format!("^{id}\n")));
        input.write_all(&[&id_lines(tips), stops.as_bytes()].concat()).context("cannot write to git")?;
        Ok((child, BufReader::with_capacity(64 << 10, output)))
    }

    /// Visits each line of that walk.
    pub(super) fn for_each_line(
        &self,
        flags: &[&str],
        (tips, stops): (&[ObjectId], &[ObjectId]),
        mut visit: impl FnMut(&[u8]),
    ) -> Result<()> {
        let (child, mut output) = self.walk(flags, tips, stops)?;
        let mut line = Vec::new();
        while output.read_until(b'\n', &mut line).context("cannot read from git")? > 0 {
            visit(line.strip_suffix(b"\n").unwrap_or(&line));
            line.clear();
        }
        child.finish()
    }

    /// The id at the start of a line from git.
    pub(super) fn id_in(&self, line: &[u8]) -> Option<ObjectId> {
        parse_id(line.get(..self.hash().len_in_hex())?, self.hash())
    }

    /// Packs the objects on the lines that `list` gives. `None` if it gives none. Git checks all that it copies.
    /// Unless it `seeks_deltas`, it keeps only the deltas that there are, and is quick to compress an object that
    /// has lost its base.
    pub(super) fn pack(
        &mut self,
        seeks_deltas: bool,
        list: impl FnOnce(&Self, &mut dyn FnMut(&[u8])) -> Result<()>,
    ) -> Result<Option<ObjectId>> {
        self.write_pack(seeks_deltas, list)?.map(|name| self.add(name)).transpose()
    }

    /// The same, but the pack has yet to be added.
    pub(super) fn write_pack(
        &self,
        seeks_deltas: bool,
        list: impl FnOnce(&Self, &mut dyn FnMut(&[u8])) -> Result<()>,
    ) -> Result<Option<ObjectId>> {
        let mut command = self.git(["pack-objects", "-q", "--delta-base-offset", "--non-empty"]);
        command
            .args(if seeks_deltas { &[][..] } else { &["--window=0", "--compression=1"] })
            .arg(self.pack_folder().join("pack"));
        let mut child = Child::start(&mut command)?;
        let (input, output) = child.pipes()?;
        let (mut input, mut written) = (BufWriter::with_capacity(64 << 10, input), Ok(()));
        list(self, &mut |line| {
            if written.is_ok() {
                written = input.write_all(line).and_then(|()| input.write_all(b"\n"));
            }
        })?;
        written.and_then(|()| input.flush()).context("cannot write to git")?;
        drop(input);
        let name = std::io::read_to_string(output).context("cannot read from git")?;
        child.finish()?;
        (!name.is_empty()).then(|| self.name_in(name.as_bytes())).transpose()
    }

    /// Those of `ids` that are here, and of this `kind`.
    pub(super) fn those_of_kind(&self, kind: Kind, ids: &[ObjectId]) -> Result<Vec<ObjectId>> {
        if ids.is_empty() {
            return Ok(Vec::new());
        }
        // Its answers would fill the pipe before it has read every question.
        let questions = self.repository.objects.with_file_name("questions");
        let file = fs::write(&questions, id_lines(ids))
            .and_then(|()| File::open(&questions))
            .context("cannot write to it")?;
        let mut command = self.git(["cat-file", "--buffer", "--batch-check=%(objectname) %(objecttype)"]);
        let answers = Child::start(command.stdin(file))?.output_alone()?;
        Ok(answers
            .split_str("\n")
            .filter(|line| line.ends_with_str(kind.name()))
            .filter_map(|line| self.id_in(line))
            .collect())
    }

    /// Makes `contents` the entry of this shape, unless it is that already.
    pub fn publish(&mut self, contents: &Contents, most_bytes: u64) -> Result<()> {
        match self.seeds.iter().any(|seed| seed.shape == self.shape && seed.contents == *contents) {
            true => self.folder.make_room(most_bytes),
            false => {
                self.replaced =
                    self.folder.publish(&self.owner, self.shape, contents, &self.pack_folder(), most_bytes)?
            }
        }
        Ok(())
    }
}

//! What a temporary ref holds and what it is for, so that a later run can build on it, or spare it.
//!
//! The file is `pushes/NAME` in our cache, where `NAME` is the last part of the ref's name. A push only appends
//! to it. Its first line is `git-remote-https push 1`, and each further one is one of:
//!
//! - `push`, which forgets the goals so far, and any `undeletable`;
//! - `undeletable`, once the server has refused to delete the ref;
//! - `goal ID REF`, an update that the parts are for;
//! - `part COMMIT PARENT LISTING ID...`, written before the part is sent, with `-` for an id that it lacks.
//!   `PARENT` is the part before, if the journal has that.
//!
//! A part counts only once the server's ref leads to its commit, so a lost or damaged file costs only bytes.

use std::fs::{self, File};
use std::io::Write;
use std::path::PathBuf;
use std::time::Duration;

use bstr::ByteSlice;

use crate::base::folders;
use crate::git::object::ObjectId;
use crate::os::files;
use crate::push::commands::Update;
use crate::store::{Names, Retention, Store};
use crate::trace::curl;

const FOLDER: &str = "pushes";
const FIRST_LINE: &[u8] = b"git-remote-https push 1\n";
static RETENTION: Retention =
    Retention { names: Names::Any, longest_kept: Duration::from_secs(7 * 24 * 3600), most_bytes: u64::MAX };

/// One temporary ref's record. A file that cannot be written is removed, and the record goes on in memory.
#[derive(Default)]
pub struct Journal {
    /// The value and the name of each ref.
    pub goals: Vec<(ObjectId, Vec<u8>)>,
    /// Whether the server has refused to delete the ref since it was last used.
    pub is_undeletable: bool,
    parts: Vec<Part>,
    /// `None` once the file has failed us.
    path: Option<PathBuf>,
    is_begun: bool,
}

/// One request to the temporary ref, which may not have landed.
pub struct Part {
    /// The value that it gives the ref.
    pub commit: ObjectId,
    /// The commit of the part before, if the journal has that.
    pub parent: Option<ObjectId>,
    /// The tree that holds its files and trees, if it has any.
    pub listing: Option<ObjectId>,
    /// The user's objects in it.
    pub objects: Vec<ObjectId>,
}

impl Journal {
    /// Whether the name of any ref that has one ends in `ending`.
    pub fn exists_for_any(ending: &str) -> bool {
        let files = folders::cache().into_iter().flat_map(|cache| fs::read_dir(cache.join(FOLDER))).flatten();
        files.flatten().any(|file| file.file_name().as_encoded_bytes().ends_with(ending.as_bytes()))
    }

    /// An empty one, if the ref has none that can be read.
    /// It also removes the journals that have expired.
    pub fn open(ref_name: &str) -> Self {
        let folder = folders::cache().map(|cache| cache.join(FOLDER));
        let private = folder.as_ref().filter(|folder| files::is_private_folder(folder));
        if let Some(folder) = private {
            Store::new(folder.clone(), &RETENTION).make_room();
        }
        let name = ref_name.rsplit('/').next().unwrap_or_default();
        let text = private.and_then(|folder| fs::read(folder.join(name)).ok()).unwrap_or_default();
        Self { path: folder.map(|folder| folder.join(name)), ..Self::parse(&text) }
    }

    fn parse(text: &[u8]) -> Self {
        let Some(lines) = text.strip_prefix(FIRST_LINE) else {
            return Self::default();
        };
        let mut journal = Self { is_begun: true, ..Self::default() };
        let id = |word: &[u8]| ObjectId::from_hex(word).ok();
        for line in lines.lines_with_terminator().filter_map(|line| line.strip_suffix(b"\n")) {
            match line.split_str(" ").collect::<Vec<_>>()[..] {
                [b"push"] => (journal.goals, journal.is_undeletable) = (Vec::new(), false),
                [b"undeletable"] => journal.is_undeletable = true,
                [b"goal", value, name] => journal.goals.extend(id(value).map(|value| (value, name.to_vec()))),
                [b"part", commit, parent, listing, ref objects @ ..] => {
                    let objects = objects.iter().map(|word| id(word)).collect::<Option<_>>();
                    let part = |(commit, objects)| Part {
                        commit,
                        parent: id(parent),
                        listing: id(listing),
                        objects,
                    };
                    journal.parts.extend(id(commit).zip(objects).map(part));
                }
                _ => {}
            }
        }
        journal
    }

    /// The parts that `value` leads to, oldest first. Empty if the journal lacks one of them.
    pub fn parts_under(&self, value: Option<ObjectId>) -> Vec<&Part> {
        let mut wanted = value;
        let is_wanted = |part: &&Part| {
            wanted.take_if(|id| *id == part.commit).inspect(|_| wanted = part.parent).is_some()
        };
        let mut parts: Vec<&Part> = self.parts.iter().rev().filter(is_wanted).collect();
        parts.reverse();
        // Each tree on the ref is made from all the parts before it, so a chain with a gap is of no use.
        if wanted.is_some() { Vec::new() } else { parts }
    }

    /// Replaces the goals, here and in the file. Deletions are left out.
    pub fn set_goals(&mut self, updates: &[Update]) {
        let updates = updates.iter().filter(|update| !update.new.is_null());
        self.goals = updates.map(|update| (update.new, update.name.clone())).collect();
        // The first newline ends a line that an earlier run was killed in.
        let mut lines = b" \npush\n".to_vec();
        for (value, name) in &self.goals {
            lines.extend([format!("goal {value} ").as_bytes(), name, b"\n"].concat());
        }
        self.append(&lines);
    }

    /// Must come before the part is sent, so that a run that is killed leaves a record of it.
    pub fn add(&mut self, part: Part) {
        let word = |id: Option<&ObjectId>| id.map_or(" -".into(), |id| format!(" {id}"));
        let ids = [Some(&part.commit), part.parent.as_ref(), part.listing.as_ref()].into_iter();
        let words: String = ids.chain(part.objects.iter().map(Some)).map(word).collect();
        self.append(format!("part{words}\n").as_bytes());
        self.parts.push(part);
    }

    /// Replaces all that the file holds with the note that the ref cannot be deleted.
    pub fn note_undeletable(mut self) {
        self.is_begun = false;
        self.append(b"undeletable\n");
    }

    fn append(&mut self, lines: &[u8]) {
        let Some(path) = &self.path else {
            return;
        };
        let append = || {
            path.parent().map_or(Ok(()), folders::claim)?;
            if !self.is_begun {
                fs::write(path, FIRST_LINE)?;
            }
            File::options().append(true).open(path)?.write_all(lines)
        };
        match append() {
            Ok(()) => self.is_begun = true,
            Err(error) => {
                curl::info(format_args!(
                    "a later run cannot build on these parts: {}: {error}",
                    path.display()
                ));
                self.remove();
            }
        }
    }

    /// Whether a later run will find it.
    pub fn is_stored(&self) -> bool {
        self.path.is_some() && self.is_begun
    }

    /// Removes the file, and writes no more. What is in memory stays.
    pub fn remove(&mut self) {
        let _ = self.path.take().map(fs::remove_file);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_whole_lines_and_only_the_parts_under_the_refs_value_count() {
        let [a, b, c, d, x, y] = [1, 2, 3, 4, 8, 9].map(|byte| ObjectId::from([byte; 20]));
        let text = format!(
            "git-remote-https push 1\ngoal {x} refs/heads/old\npart {a} - {y} {x}\npart {b} {a} - {y}\n\
             part {d} {a} - {x} \npush\ngoal {y} refs/heads/new\npart {c} {a} - {x} {y}\npart {d} {c} - {x}"
        );
        let journal = Journal::parse(text.as_bytes());
        let under = |value| Vec::from_iter(journal.parts_under(Some(value)).iter().map(|part| part.commit));
        assert_eq!([under(b), under(c), under(d)], [vec![a, b], vec![a, c], vec![]]);
        assert_eq!(journal.goals, [(y, b"refs/heads/new".to_vec())]);
        assert!(
            Journal::parse(text.replacen("part", "damaged", 1).as_bytes()).parts_under(Some(b)).is_empty()
        );
        assert!(Journal::parse(text.replace("push 1", "push 2").as_bytes()).parts.is_empty());
    }
}

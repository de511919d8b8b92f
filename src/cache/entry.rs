//! An entry's manifest: which packs it has, and the tips that lead to exactly their objects.

use bstr::ByteSlice;

use crate::git::hasher::QuickHasher;
use crate::git::object::{HashKind, ObjectId};

pub const MANIFEST: &str = "manifest";
const SIGNATURE: &str = "git-remote-https cache ";
const VERSION: &str = "1";

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Contents {
    /// By their checksums.
    pub packs: Vec<ObjectId>,
    pub tips: Vec<ObjectId>,
    /// The commits whose parents it lacks.
    pub edge: Vec<ObjectId>,
}

#[derive(Debug, PartialEq)]
pub struct Manifest {
    /// Its folder's name up to the generation, so that an entry cannot be taken for another.
    pub name: String,
    /// For people, and without any secret.
    pub url: String,
    pub contents: Contents,
}

#[derive(Debug, PartialEq)]
pub enum BadManifest {
    Damaged,
    /// A later release has written it.
    Later,
}

impl Manifest {
    pub fn encode(&self) -> String {
        let Contents { packs, tips, edge } = &self.contents;
        let mut text =
            format!("{SIGNATURE}{VERSION}\nname {}\nurl {}\n", self.name, self.url.replace('\n', " "));
        for (word, ids) in [("pack", packs), ("tip", tips), ("shallow", edge)] {
            text.extend(ids.iter().map(|id| format!("{word} {id}\n")));
        }
        format!("{text}{}", last_line(&text))
    }

    pub fn parse(bytes: &[u8]) -> Result<Self, BadManifest> {
        let version = bytes.lines().next().and_then(|line| line.strip_prefix(SIGNATURE.as_bytes()));
        match version.and_then(|version| version.to_str().ok()?.parse::<u32>().ok()) {
            Some(2..) => Err(BadManifest::Later),
            _ => bytes.to_str().ok().and_then(Self::parse_current).ok_or(BadManifest::Damaged),
        }
    }

    fn parse_current(text: &str) -> Option<Self> {
        let (body, last) = text.split_at(text.rfind("\nsha256 ")? + 1);
        let mut manifest = Self { name: String::new(), url: String::new(), contents: Contents::default() };
        for line in body.lines().skip(1) {
            let (word, value) = line.split_once(' ')?;
            let id = || ObjectId::from_hex(value.as_bytes()).ok();
            match word {
                "name" => manifest.name = value.to_owned(),
                "url" => manifest.url = value.to_owned(),
                "pack" => manifest.contents.packs.push(id()?),
                "tip" => manifest.contents.tips.push(id()?),
                "shallow" => manifest.contents.edge.push(id()?),
                _ => {}
            }
        }
        (last == last_line(body)).then_some(manifest)
    }
}

fn last_line(body: &str) -> String {
    let mut hasher = QuickHasher::new(HashKind::Sha256);
    hasher.update(body.as_bytes());
    format!("sha256 {}\n", hasher.finish())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_manifest_reads_back_whole_or_not_at_all() {
        let ids = |bytes: &[u8]| Vec::from_iter(bytes.iter().map(|byte| ObjectId::from([*byte; 20])));
        let contents = Contents { packs: ids(&[1, 2]), tips: ids(&[3]), edge: ids(&[4]) };
        let manifest = Manifest { name: "key.full".into(), url: "https://host.test/a.git/".into(), contents };
        let text = manifest.encode().into_bytes();
        assert_eq!(Manifest::parse(&text), Ok(manifest));
        for at in 0..text.len() {
            let mut flipped = text.clone();
            flipped[at] ^= 1;
            assert!(Manifest::parse(&flipped).is_err() && Manifest::parse(&text[..at]).is_err());
        }
        assert_eq!(Manifest::parse(b"git-remote-https cache 2\n\xff"), Err(BadManifest::Later));
    }
}

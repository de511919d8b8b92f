//! A pack and its index in the cache. Neither is believed before its checksum has been checked.

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use crate::base::error::{Context, Result};
use crate::base::side_by_side;
use crate::git::object::ObjectId;
use crate::os::files;
use crate::pack::checksum::RunningChecksum;

pub(super) const INDEX_HEADER: &[u8; 8] = b"\xfftOc\0\0\0\x02";
pub(super) const IDS_AT: usize = INDEX_HEADER.len() + 256 * 4;

/// It keeps its index open, and looks ids up there, so its memory does not grow with the pack.
pub struct CachedPack {
    /// The pack's checksum.
    pub name: ObjectId,
    /// Without its extension.
    stem: PathBuf,
    index: File,
    /// How many ids begin with each byte or a lower one.
    fan_out: Vec<u32>,
    pub size: u64,
}

impl CachedPack {
    pub fn file_name(name: ObjectId, extension: &str) -> String {
        format!("pack-{name}.{extension}")
    }

    /// Checks all of the index, and that it is for this pack. The pack itself is checked when it is copied.
    pub fn open(folder: &Path, name: ObjectId) -> Result<Self> {
        let stem = folder.join(format!("pack-{name}"));
        let open = || -> io::Result<Self> {
            let (index, width) = (File::open(stem.with_extension("idx"))?, name.as_slice().len());
            let (mut head, mut for_pack) = (vec![0; IDS_AT], vec![0; width]);
            let size = copy_checked(&index, &mut io::sink(), name)?;
            files::read_exact_at(&index, &mut head, 0)?;
            files::read_exact_at(&index, &mut for_pack, size.saturating_sub(2 * width as u64))?;
            let counts = head
                .strip_prefix(INDEX_HEADER)
                .filter(|_| for_pack == name.as_slice())
                .ok_or_else(damaged)?;
            let fan_out = counts.as_chunks().0.iter().map(|count| u32::from_be_bytes(*count)).collect();
            let size = stem.with_extension("pack").metadata()?.len();
            Ok(Self { name, stem: stem.clone(), index, fan_out, size })
        };
        open().context("cannot read a pack's index")
    }

    pub fn path(&self, extension: &str) -> PathBuf {
        self.stem.with_extension(extension)
    }

    pub fn objects(&self) -> u64 {
        self.fan_out.last().copied().unwrap_or(0).into()
    }

    pub fn contains(&self, id: ObjectId) -> bool {
        let first = usize::from(id.as_slice()[0]);
        let (mut low, mut high) =
            (first.checked_sub(1).map_or(0, |before| self.fan_out[before]), self.fan_out[first]);
        while low < high {
            let middle = low + (high - low) / 2;
            match self.id_at(middle).map(|found| found.cmp(&id)) {
                Some(std::cmp::Ordering::Less) => low = middle + 1,
                Some(std::cmp::Ordering::Greater) => high = middle,
                found => return found.is_some(),
            }
        }
        false
    }

    pub fn ids(&self) -> impl Iterator<Item = ObjectId> {
        (0..self.objects() as u32).filter_map(|number| self.id_at(number))
    }

    fn id_at(&self, number: u32) -> Option<ObjectId> {
        let mut id = self.name;
        let width = id.as_slice().len() as u64;
        files::read_exact_at(&self.index, id.as_mut_slice(), IDS_AT as u64 + u64::from(number) * width)
            .ok()?;
        Some(id)
    }

    /// Reads all of the pack.
    pub fn check(&self) -> io::Result<()> {
        self.copy("pack", &mut io::sink())
    }

    /// Has the system copy the pack, which on some disks takes no time or room, and checks it meanwhile.
    pub fn copy_to_file(&self, output: &mut File) -> io::Result<()> {
        let copy = || io::copy(&mut File::open(self.path("pack"))?, output);
        match side_by_side(|| self.check(), copy) {
            (Ok(()), Ok(size)) if size != self.size => Err(damaged()),
            (checked, copied) => checked.and(copied.map(drop)),
        }
    }

    /// Copies the pack, or its index. `output` has had all of it by the time that damage shows.
    pub fn copy(&self, extension: &str, output: &mut impl Write) -> io::Result<()> {
        let file = File::open(self.path(extension))?;
        let size = copy_checked(&file, output, self.name)?;
        let (mut last, width) = (self.name, self.name.as_slice().len() as u64);
        files::read_exact_at(&file, last.as_mut_slice(), size.saturating_sub(width))?;
        if extension == "idx" || last == self.name { Ok(()) } else { Err(damaged()) }
    }
}

/// Both kinds of file end with the checksum of all before it. Returns the size.
fn copy_checked(mut file: &File, output: &mut impl Write, like: ObjectId) -> io::Result<u64> {
    let (mut checksum, mut piece, mut size) = (RunningChecksum::new(like.kind()), vec![0; 256 << 10], 0);
    loop {
        let count = file.read(&mut piece)?;
        if count == 0 {
            return if checksum.matches() { Ok(size) } else { Err(damaged()) };
        }
        checksum.feed(&piece[..count]);
        output.write_all(&piece[..count])?;
        size += count as u64;
    }
}

pub(super) fn damaged() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "it is damaged")
}

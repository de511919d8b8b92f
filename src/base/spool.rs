//! A growing run of bytes of any size in bounded memory.
//!
//! All but the newest megabyte lives in a file that has no name, so it is private and the system
//! removes it however the process ends.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use super::error::{Context, Error, Result, describe};
use crate::os::files;

const KEPT_IN_MEMORY: usize = 1 << 20;
/// A piece of this size goes to the file directly, which saves copying it.
const WORTH_A_WRITE: usize = 32 << 10;

/// Its reads and writes block. A write never fails: [`Self::check_disk`] tells of a disk that has refused one.
pub struct Spool {
    folder: PathBuf,
    /// Where to move if `folder` is missing or full.
    spare_folder: Option<PathBuf>,
    /// How much may stay in memory once the disk has refused it.
    reserve: usize,
    file: Option<File>,
    on_disk: u64,
    tail: Vec<u8>,
    disk_error: Option<io::Error>,
}

impl Spool {
    /// Spills into `TMPDIR` if set, else into the repository, since `/tmp` is often held in memory. If the first
    /// of these places fails, it moves to the next.
    pub fn new() -> Self {
        let named = ["TMPDIR", "GIT_DIR"].into_iter().filter_map(std::env::var_os);
        let mut folders = named.filter(|path| !path.is_empty()).map(PathBuf::from);
        let folder = folders.next().unwrap_or_else(std::env::temp_dir);
        Self {
            spare_folder: Some(folders.next().unwrap_or_else(std::env::temp_dir)),
            ..Self::in_folder(folder)
        }
    }

    /// One whose [`Self::check_disk`] passes until `reserve` bytes have found no room on a disk.
    pub fn with_reserve(reserve: usize) -> Self {
        Self { reserve, ..Self::new() }
    }

    /// Spills into `folder` and nowhere else. No file is made before the first spill.
    pub fn in_folder(folder: PathBuf) -> Self {
        Self {
            folder,
            spare_folder: None,
            reserve: 0,
            file: None,
            on_disk: 0,
            tail: Vec::new(),
            disk_error: None,
        }
    }

    /// Starts with `bytes`, which stay in memory until a spill, whatever their size.
    pub fn holding(bytes: Vec<u8>) -> Self {
        Self { tail: bytes, ..Self::new() }
    }

    /// Continues the open file `path`, whose content counts as spooled already.
    /// The file is complete only after [`Self::spill`], since dropping a spool writes nothing.
    pub fn over(file: File, path: &Path) -> Result<Self> {
        let metadata = file.metadata().context(path.display())?;
        Ok(Self {
            on_disk: metadata.len(),
            file: Some(file),
            ..Self::in_folder(path.parent().unwrap_or(path).to_owned())
        })
    }

    pub fn len(&self) -> u64 {
        self.on_disk + self.tail.len() as u64
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Never loses bytes: once the disk refuses them they stay in memory. A caller whose input
    /// has no limit must therefore watch [`Self::check_disk`].
    pub fn append(&mut self, bytes: &[u8]) {
        if self.file.is_some() && bytes.len() >= WORTH_A_WRITE {
            self.spill();
            if self.store(bytes) {
                return;
            }
        }
        self.tail.extend_from_slice(bytes);
        if self.tail.len() >= KEPT_IN_MEMORY {
            self.spill();
        }
    }

    /// Moves what is in memory to the file, with no sync. Only [`Self::check_disk`] tells of a failure.
    pub fn spill(&mut self) {
        let mut tail = std::mem::take(&mut self.tail);
        if self.store(&tail) {
            tail.clear();
        }
        self.tail = tail;
    }

    /// Says whether the disk took `bytes`. After one refusal it is not asked again.
    fn store(&mut self, bytes: &[u8]) -> bool {
        if self.disk_error.is_none()
            && let Err(error) = self.write_to_file(bytes)
            && !(self.move_to_spare_folder().is_some() && self.write_to_file(bytes).is_ok())
        {
            self.disk_error = Some(error);
        }
        self.disk_error.is_none()
    }

    fn write_to_file(&mut self, bytes: &[u8]) -> io::Result<()> {
        let file = match &self.file {
            Some(file) => file,
            None => self.file.insert(tempfile::tempfile_in(&self.folder)?),
        };
        files::write_all_at(file, bytes, self.on_disk)?;
        self.on_disk += bytes.len() as u64;
        Ok(())
    }

    fn move_to_spare_folder(&mut self) -> Option<()> {
        let spare = self.spare_folder.take()?;
        let mut file = tempfile::tempfile_in(&spare).ok()?;
        io::copy(&mut self.reader().take(self.on_disk), &mut file).ok()?;
        (self.file, self.folder) = (Some(file), spare);
        Some(())
    }

    /// Fails once the disk has refused a write and any reserve is used up. All bytes can still be read.
    pub fn check_disk(&self) -> Result<()> {
        let Some(error) = self.disk_error.as_ref().filter(|_| self.tail.len() >= self.reserve) else {
            return Ok(());
        };
        let folder = self.folder.display();
        let cause = describe(error);
        Err(Error::new(format!("cannot write a temporary file in '{folder}': {cause}"))
            .hint("free some space there, then try again"))
    }

    pub fn clear(&mut self) -> Result<()> {
        self.truncate(0)
    }

    /// Keeps the first `length` bytes. It never lengthens the spool.
    pub fn truncate(&mut self, length: u64) -> Result<()> {
        if let Some(file) = &self.file
            && length < self.on_disk
        {
            file.set_len(length).context("cannot shorten a temporary file")?;
            self.on_disk = length;
        }
        self.tail.truncate((length - self.on_disk) as usize);
        Ok(())
    }

    /// Frees the disk that the bytes before `end` take, where the system can. They may then read as zeros.
    pub fn release_before(&mut self, end: u64) {
        self.file.iter().for_each(|file| files::release_start(file, end.min(self.on_disk)));
    }

    /// Sets its file's time, if it can.
    pub fn set_modified(&self, time: SystemTime) {
        self.file.iter().for_each(|file| _ = file.set_modified(time));
    }

    /// How many bytes would be lost if the process were killed.
    pub fn unwritten(&self) -> usize {
        self.tail.len()
    }

    /// Fills the start of `buffer` from `offset` on; zero means the end.
    pub fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        match &self.file {
            Some(file) if offset < self.on_disk => {
                let count = (self.on_disk - offset).min(buffer.len() as u64) as usize;
                files::read_exact_at(file, &mut buffer[..count], offset)?;
                Ok(count)
            }
            _ => {
                let start = (offset - self.on_disk) as usize;
                self.tail.get(start..).unwrap_or_default().read(buffer)
            }
        }
    }

    pub fn reader(&self) -> SpoolReader<'_> {
        self.reader_from(0)
    }

    pub fn reader_from(&self, offset: u64) -> SpoolReader<'_> {
        SpoolReader { spool: self, offset }
    }

    /// Copies every byte to a spool of its own, placed as by [`Self::new`].
    pub fn duplicate(&self) -> Result<Self> {
        let mut copy = Self::new();
        io::copy(&mut self.reader(), &mut copy).context(READ_BACK)?;
        Ok(copy)
    }

    /// Takes it all into memory, so the caller must have bounded its size.
    pub fn to_vec(&self) -> Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity(self.len() as usize);
        self.reader().read_to_end(&mut bytes).context(READ_BACK)?;
        Ok(bytes)
    }
}

impl io::Write for Spool {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.append(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// What to say when reading a spool fails.
pub const READ_BACK: &str = "cannot read a temporary file";

pub struct SpoolReader<'a> {
    spool: &'a Spool,
    offset: u64,
}

impl Read for SpoolReader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.spool.read_at(buffer, self.offset)?;
        self.offset += count as u64;
        Ok(count)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fill(spool: &mut Spool) -> Vec<u8> {
        let bytes: Vec<u8> = (0..3_000_000u32).map(|n| (n % 251) as u8).collect();
        bytes.chunks(70_001).for_each(|chunk| spool.append(chunk));
        bytes
    }

    #[test]
    fn spills_to_a_nameless_file_and_reads_back() {
        let folder = tempfile::tempdir().unwrap();
        let mut spool = Spool::in_folder(folder.path().into());
        let bytes = fill(&mut spool);
        assert!(spool.tail.len() < KEPT_IN_MEMORY);
        assert!(spool.to_vec().unwrap() == bytes);
        assert_eq!(std::fs::read_dir(&folder).unwrap().count(), 0);
    }

    #[test]
    fn moves_to_the_spare_folder_with_what_it_had_stored() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("read-only");
        std::fs::write(&path, "start").unwrap();
        let mut spool = Spool::over(File::open(&path).unwrap(), &path).unwrap();
        spool.spare_folder = Some(folder.path().into());
        let bytes = fill(&mut spool);
        assert!(spool.check_disk().is_ok() && spool.tail.len() < KEPT_IN_MEMORY);
        assert!(spool.to_vec().unwrap() == [b"start", &bytes[..]].concat());
    }

    #[test]
    fn loses_nothing_when_the_disk_refuses() {
        let mut spool = Spool::in_folder("/dev/null/nowhere".into());
        let bytes = fill(&mut spool);
        assert!(spool.check_disk().is_err());
        assert!(spool.to_vec().unwrap() == bytes);
    }
}

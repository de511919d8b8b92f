//! Takes a reply apart as it is written: its pack goes to a file, and all of it on to git if it is git's.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use crate::base::error::{Context, Error, Result, fail};
use crate::base::spool::Spool;
use crate::fetch::framing::{Framing, Role};
use crate::git::object::{HashKind, ObjectId};
use crate::git::pktline::PacketBuffer;
use crate::git::repository::object_folder;
use crate::os::files::{self, FileId};
use crate::pack::format::{PACK_HEADER_SIZE, parse_pack_header};
use crate::smart::RemoteMessages;
use crate::smart::preamble::Preamble;

/// The copy must not take the room that git needs for the pack, and then for its checkout.
const ROOM_TO_SPARE: u64 = 64 << 20;
const ROOM_PER_BYTE: u64 = 4;
const ROOM_CHECK_EVERY: u64 = 4 << 20;

/// A fault of the copy never fails a write, so that git gets its reply whatever becomes of the cache.
pub struct ReplyCopy<'a> {
    git: Option<&'a mut dyn Write>,
    framing: Framing,
    packets: PacketBuffer,
    text: Spool,
    pack: Result<BufWriter<File>>,
    /// Of the pack so far.
    pub size: u64,
    most_bytes: u64,
    path: PathBuf,
    shares_disk: bool,
    next_room_check: u64,
    messages: RemoteMessages,
    /// The server's own error.
    pub refusal: Option<Vec<u8>>,
    is_whole: bool,
}

/// A whole pack in a file, and what the server has said before it.
pub struct CopiedPack {
    pub preamble: Preamble,
    /// Its checksum.
    pub name: ObjectId,
    pub objects: u32,
    pub size: u64,
}

impl<'a> ReplyCopy<'a> {
    /// It gives up on a pack of over `most_bytes`. Without `git`, the server's progress is printed.
    pub fn new(framing: Framing, file: &Path, most_bytes: u64, git: Option<&'a mut dyn Write>) -> Self {
        let open = File::options().read(true).write(true).create(true).truncate(true).open(file);
        let disks = FileId::of(file).ok().zip(object_folder().and_then(|objects| FileId::of(&objects).ok()));
        let mut messages = RemoteMessages::default();
        messages.is_quiet = git.is_some();
        Self {
            git,
            framing,
            packets: PacketBuffer::default(),
            text: Spool::new(),
            pack: open.map(|file| BufWriter::with_capacity(32 << 10, file)).context("cannot write to it"),
            size: 0,
            most_bytes,
            path: file.to_owned(),
            shares_disk: disks.is_some_and(|(ours, gits)| ours.is_on_disk_of(gits)),
            next_room_check: 0,
            messages,
            refusal: None,
            is_whole: false,
        }
    }

    /// Whether the pack could not be written.
    pub fn has_failed(&self) -> bool {
        self.pack.is_err()
    }

    fn take(&mut self, bytes: &[u8]) -> Result<()> {
        let Ok(pack) = &mut self.pack else {
            return Ok(());
        };
        self.packets.extend(bytes);
        while let Some((packet, framed)) = self.packets.next()? {
            match self.framing.observe(packet)? {
                Role::Text => self.text.append(framed),
                Role::PackData(data) => {
                    self.size += data.len() as u64;
                    pack.write_all(data).context("cannot write to it")?
                }
                Role::Progress(text) => self.messages.show(text),
                Role::PackEnd => self.is_whole = true,
                Role::Refusal => self.refusal = Some(framed.to_vec()),
            }
        }
        if self.size > self.most_bytes {
            fail!("the pack is larger than http.cacheSize");
        }
        if self.size >= self.next_room_check && self.shares_disk {
            self.next_room_check = self.size + ROOM_CHECK_EVERY;
            if files::free_space(&self.path)
                .is_some_and(|free| free < ROOM_TO_SPARE + self.size * ROOM_PER_BYTE)
            {
                fail!("its disk is the repository's, and is short of room");
            }
        }
        Ok(())
    }

    /// `None` if the reply had no whole pack.
    pub fn finish(mut self, hash: HashKind) -> Result<Option<CopiedPack>> {
        self.messages.finish();
        let file =
            self.pack?.into_inner().map_err(|error| error.into_error()).context("cannot write to it")?;
        let (mut header, mut name) = ([0; PACK_HEADER_SIZE], hash.null());
        let Some(last) = self.size.checked_sub(hash.len_in_bytes() as u64).filter(|_| self.is_whole) else {
            return Ok(None);
        };
        files::read_exact_at(&file, &mut header, 0)
            .and_then(|()| files::read_exact_at(&file, name.as_mut_slice(), last))
            .context("cannot read what has arrived")?;
        let objects = parse_pack_header(&header).map_err(|_| Error::new("the server sent no pack"))?;
        Ok(Some(CopiedPack {
            preamble: Preamble::parse(self.text.reader(), hash)?,
            name,
            objects,
            size: self.size,
        }))
    }
}

impl Write for ReplyCopy<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if let Some(git) = &mut self.git {
            git.write_all(bytes)?;
        }
        if let Err(why) = self.take(bytes) {
            self.pack = Err(why);
            let _ = std::fs::remove_file(&self.path);
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.git.as_mut().map_or(Ok(()), |git| git.flush())
    }
}

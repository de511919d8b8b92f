//! One loose object: checked against its id, then put in place.

use std::fs;
use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;

use bstr::ByteSlice;
use flate2::bufread::ZlibDecoder;

use crate::base::error::{Context, Result};
use crate::base::limits::{LINKING_OBJECT, LOOSE_BLOB};
use crate::base::shutdown::TemporaryPath;
use crate::base::spool::Spool;
use crate::git::object::{Kind, ObjectId};
use crate::os::files::{self, Access, Readers};
use crate::pack::index_file::HashingReader;

const LONGEST_HEADER: u64 = 32;

pub struct LooseObject {
    pub kind: Kind,
    /// Empty for a blob, which links to nothing and may be huge.
    pub data: Vec<u8>,
}

/// Where an object is kept, below a repository's `objects` folder.
pub fn path_of(id: ObjectId) -> String {
    let hex = id.to_string();
    format!("{}/{}", &hex[..2], &hex[2..])
}

/// `Ok(None)` if `file` is not the object `id`; an error if it is over a limit.
pub fn verify(id: ObjectId, file: impl Read) -> Result<Option<LooseObject>> {
    let mut inflated = BufReader::new(HashingReader::new(ZlibDecoder::new(BufReader::new(file)), id.kind()));
    let Some((kind, size)) = read_header(&mut inflated) else {
        return Ok(None);
    };
    let limit = if kind == Kind::Blob { LOOSE_BLOB } else { LINKING_OBJECT };
    limit.check(size)?;

    let read_rest = || -> io::Result<Option<LooseObject>> {
        let mut data = Vec::new();
        let mut content = (&mut inflated).take(size + 1);
        let count = match kind {
            Kind::Blob => io::copy(&mut content, &mut io::sink())?,
            _ => io::copy(&mut content, &mut data)?,
        };
        let (decoder, actual) = inflated.into_inner().finish()?;
        // Git calls an object with anything after its zlib stream corrupt.
        let is_exact = count == size && actual == id && decoder.into_inner().fill_buf()?.is_empty();
        Ok(is_exact.then_some(LooseObject { kind, data }))
    };
    Ok(read_rest().ok().flatten())
}

/// Whether the zlib stream stops before its end. Other damage gives `false`.
pub fn is_cut(file: impl Read) -> bool {
    let inflated =
        io::copy(&mut ZlibDecoder::new(BufReader::new(file)).take(LOOSE_BLOB.most), &mut io::sink());
    inflated.is_err_and(|error| error.kind() == io::ErrorKind::UnexpectedEof)
}

fn read_header(inflated: &mut impl BufRead) -> Option<(Kind, u64)> {
    let mut header = Vec::new();
    inflated.take(LONGEST_HEADER).read_until(0, &mut header).ok()?;
    let (kind, size) = header.strip_suffix(b"\0")?.split_once_str(" ")?;
    Some((Kind::from_name(kind)?, size.to_str().ok()?.parse().ok()?))
}

/// Stores `file`, still compressed, as the object `id`, which appears whole or not at all. [`verify`] it first.
pub fn install(objects: &Path, id: ObjectId, file: &Spool, readers: Readers) -> Result<()> {
    let path = objects.join(path_of(id));
    let write = || -> io::Result<()> {
        let folder = path.parent().unwrap_or(objects);
        if fs::create_dir(folder).is_ok() {
            fs::set_permissions(folder, fs::metadata(objects)?.permissions())?;
        }
        let (temporary, mut copy) = TemporaryPath::file(folder, "tmp_obj_", Access::Usual)?;
        io::copy(&mut file.reader(), &mut copy)?;
        files::seal_for(readers, temporary.path())?;
        temporary.rename_to(&path)
    };
    write().context(format_args!("cannot write '{}'", path.display()))
}

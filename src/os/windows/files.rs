//! Who may use a file, whether it has changed, and how much room its disk has.
//!
//! No file is made read-only here, since that would also keep it from being removed.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::windows::fs::{FileExt, OpenOptionsExt};
use std::os::windows::io::AsRawHandle;
use std::path::{Component, Path, PathBuf, Prefix};
use std::ptr::null_mut;
use std::time::{Duration, SystemTime};

use serde::Serialize;
use windows_sys::Win32::Foundation::{GENERIC_ALL, GENERIC_READ, GENERIC_WRITE};
use windows_sys::Win32::Storage::FileSystem::*;

use super::security::{self, Descriptor};
use super::win32::{check, own, wide_path};

const CHANGES_FOLDER: u32 = FILE_ADD_FILE
    | FILE_ADD_SUBDIRECTORY
    | FILE_DELETE_CHILD
    | DELETE
    | WRITE_DAC
    | WRITE_OWNER
    | GENERIC_WRITE
    | GENERIC_ALL;
const LOOKS_INTO_FOLDER: u32 = FILE_LIST_DIRECTORY | GENERIC_READ;

#[derive(Clone, Copy)]
pub enum Access {
    Private,
    Usual,
}

/// Git heeds no mode here either.
#[allow(dead_code)]
#[derive(Clone, Copy)]
pub enum Readers {
    AtLeast(u32),
    Exactly(u32),
}

#[derive(Clone, Copy, PartialEq, Serialize)]
pub struct FileId(pub(super) u64, pub(super) [u8; 16]);

#[derive(Clone, Copy, PartialEq, Hash, Serialize)]
pub struct Edition([u8; 16], i64);

impl FileId {
    pub fn of(path: &Path) -> io::Result<Self> {
        Self::of_open(&open_to_look(path)?)
    }

    /// ReFS needs the long id, and FAT has only the short one.
    fn of_open(file: &File) -> io::Result<Self> {
        let long = information::<FILE_ID_INFO>(file, FileIdInfo);
        long.map(|id| Self(id.VolumeSerialNumber, id.FileId.Identifier)).or_else(|_| {
            let state = state_of(file)?;
            let index = u128::from(state.nFileIndexHigh) << 32 | u128::from(state.nFileIndexLow);
            Ok(Self(state.dwVolumeSerialNumber.into(), index.to_le_bytes()))
        })
    }

    pub fn is_on_disk_of(self, other: Self) -> bool {
        self.0 == other.0
    }
}

impl Edition {
    pub fn of(path: &Path) -> io::Result<Self> {
        let file = open_to_look(path)?;
        let times = information::<FILE_BASIC_INFO>(&file, FileBasicInfo)?;
        Ok(Self(FileId::of_open(&file)?.1, times.ChangeTime.max(times.LastWriteTime)))
    }
}

/// A file or a folder, in nobody's way.
fn open_to_look(path: &Path) -> io::Result<File> {
    File::options().access_mode(FILE_READ_ATTRIBUTES).custom_flags(FILE_FLAG_BACKUP_SEMANTICS).open(path)
}

/// `T` is the struct of `class`, which is plain numbers.
fn information<T: Default>(file: &File, class: FILE_INFO_BY_HANDLE_CLASS) -> io::Result<T> {
    let mut found = T::default();
    // SAFETY: it writes no more than the size that it is told.
    check(unsafe {
        GetFileInformationByHandleEx(
            file.as_raw_handle(),
            class,
            (&raw mut found).cast(),
            size_of::<T>() as u32,
        )
    })?;
    Ok(found)
}

fn state_of(file: &File) -> io::Result<BY_HANDLE_FILE_INFORMATION> {
    let mut state = BY_HANDLE_FILE_INFORMATION::default();
    // SAFETY: the file is open, and the struct is the one that it takes.
    check(unsafe { GetFileInformationByHandle(file.as_raw_handle(), &mut state) }).map(|()| state)
}

pub fn create_new(path: &Path, access: Access) -> io::Result<File> {
    if let Access::Usual = access {
        return File::create_new(path);
    }
    let (descriptor, path) = (Descriptor::of_private_file()?, wide_path(path)?);
    let (rights, sharing) =
        (GENERIC_READ | GENERIC_WRITE, FILE_SHARE_READ | FILE_SHARE_WRITE | FILE_SHARE_DELETE);
    let flags = FILE_ATTRIBUTE_NORMAL | FILE_FLAG_OPEN_REPARSE_POINT;
    // SAFETY: the path and the descriptor outlive the call, and the handle is new.
    unsafe {
        own(CreateFileW(
            path.as_ptr(),
            rights,
            sharing,
            &descriptor.attributes(),
            CREATE_NEW,
            flags,
            null_mut(),
        ))
    }
    .map(File::from)
}

pub fn open_shared(path: &Path) -> io::Result<File> {
    let mut options = File::options();
    options.read(true).write(true).create(true).truncate(false).custom_flags(FILE_FLAG_OPEN_REPARSE_POINT);
    let file = options.open(path)?;
    let state = state_of(&file)?;
    match state.dwFileAttributes & FILE_ATTRIBUTE_REPARSE_POINT == 0 && state.nNumberOfLinks <= 1 {
        true => Ok(file),
        false => Err(io::Error::other("it holds a link")),
    }
}

pub fn append_at_once(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let mut file = File::options().append(true).create(true).open(path)?;
    if file.write(bytes)? == bytes.len() { Ok(()) } else { Err(io::ErrorKind::StorageFull.into()) }
}

pub fn create_private_folder(path: &Path) -> io::Result<()> {
    let (descriptor, path) = (Descriptor::of_private_file()?, wide_path(path)?);
    // SAFETY: both outlive the call.
    check(unsafe { CreateDirectoryW(path.as_ptr(), &descriptor.attributes()) })
}

pub fn create_private_folders(path: &Path) -> io::Result<()> {
    let path = std::path::absolute(path)?;
    let missing = Vec::from_iter(path.ancestors().take_while(|folder| !folder.is_dir()));
    let create = |folder: &Path| {
        create_private_folder(folder).or_else(|error| if folder.is_dir() { Ok(()) } else { Err(error) })
    };
    missing.into_iter().rev().try_for_each(create)
}

pub fn make_private(file: &Path) -> io::Result<()> {
    make_writable(file).and_then(|()| security::make_private(file))
}

pub fn close_folder(path: &Path) -> io::Result<()> {
    if is_closed_folder(path) { Ok(()) } else { security::make_private(path) }
}

/// A name says whether a file is a program.
pub fn make_executable(path: &Path) -> io::Result<()> {
    make_public(path)
}

/// No command goes on as another user here, so nobody else has to read it.
pub fn make_public(_path: &Path) -> io::Result<()> {
    Ok(())
}

/// Its folder's access list decides.
pub fn seal_for(_readers: Readers, file: &Path) -> io::Result<()> {
    // Some file systems have none.
    let _ = security::inherit_from_folder(file);
    Ok(())
}

pub fn is_at(file: &File, path: &Path) -> bool {
    FileId::of_open(file).is_ok_and(|open| FileId::of(path).is_ok_and(|named| named == open))
}

pub fn is_ours(path: &Path) -> bool {
    security::rights_of_others(path).is_some()
}

pub fn is_private_folder(path: &Path) -> bool {
    is_own_folder_without(path, CHANGES_FOLDER)
}

pub fn is_closed_folder(path: &Path) -> bool {
    is_own_folder_without(path, CHANGES_FOLDER | LOOKS_INTO_FOLDER)
}

fn is_own_folder_without(path: &Path, rights: u32) -> bool {
    fs::symlink_metadata(path).is_ok_and(|state| state.is_dir())
        && security::rights_of_others(path).is_some_and(|granted| granted & rights == 0)
}

/// Only trying tells here.
pub fn can_write_in(_folder: &Path) -> bool {
    true
}

pub fn is_program(path: &Path) -> bool {
    path.is_file()
}

pub fn resolve(path: &Path) -> io::Result<PathBuf> {
    let path = path.canonicalize()?;
    let plain = match (path.components().next(), path.to_str()) {
        (Some(Component::Prefix(prefix)), Some(text)) => match prefix.kind() {
            Prefix::VerbatimDisk(_) => Some(text.replacen(r"\\?\", "", 1)),
            Prefix::VerbatimUNC(..) => Some(text.replacen(r"\\?\UNC\", r"\\", 1)),
            _ => None,
        },
        _ => None,
    };
    Ok(plain.map_or(path, PathBuf::from))
}

/// Only NTFS removes a read-only file when it is asked to.
pub fn remove_all(path: &Path) -> io::Result<()> {
    let kind = fs::symlink_metadata(path)?.file_type();
    if kind.is_file() {
        return fs::remove_file(path).or_else(|_| make_writable(path).and_then(|()| fs::remove_file(path)));
    }
    fs::remove_dir_all(path).or_else(|error| {
        if !kind.is_dir() {
            return Err(error);
        }
        fs::read_dir(path)?.flatten().for_each(|entry| _ = remove_all(&entry.path()));
        fs::remove_dir(path)
    })
}

fn make_writable(path: &Path) -> io::Result<()> {
    let mut permissions = fs::metadata(path)?.permissions();
    #[allow(clippy::permissions_set_readonly_false)]
    permissions.set_readonly(false);
    fs::set_permissions(path, permissions)
}

pub fn touch(path: &Path) -> io::Result<()> {
    File::options().access_mode(FILE_WRITE_ATTRIBUTES).open(path)?.set_modified(SystemTime::now())
}

pub fn sync(path: &Path) -> io::Result<()> {
    make_writable(path)?;
    File::options().write(true).open(path)?.sync_all()
}

pub fn free_space(folder: &Path) -> Option<u64> {
    let (folder, mut free) = (wide_path(folder.ancestors().find(|folder| folder.is_dir())?).ok()?, 0);
    // SAFETY: the path ends with a NUL, and the other two figures may be left out.
    check(unsafe { GetDiskFreeSpaceExW(folder.as_ptr(), &mut free, null_mut(), null_mut()) })
        .ok()
        .map(|()| free)
}

/// Only a sparse file has holes, and making one so slows its writes, so the room stays taken until the file goes.
pub fn release_start(_file: &File, _length: u64) {}

pub fn time_since_touched(state: &fs::Metadata) -> Duration {
    let touched = state.created().ok().max(state.modified().ok());
    touched.and_then(|time| time.elapsed().ok()).unwrap_or_default()
}

pub fn read_exact_at(file: &File, mut buffer: &mut [u8], mut offset: u64) -> io::Result<()> {
    while !buffer.is_empty() {
        match file.seek_read(buffer, offset)? {
            0 => return Err(io::ErrorKind::UnexpectedEof.into()),
            count => (buffer, offset) = (&mut buffer[count..], offset + count as u64),
        }
    }
    Ok(())
}

pub fn write_all_at(file: &File, mut bytes: &[u8], mut offset: u64) -> io::Result<()> {
    while !bytes.is_empty() {
        match file.seek_write(bytes, offset)? {
            0 => return Err(io::ErrorKind::WriteZero.into()),
            count => (bytes, offset) = (&bytes[count..], offset + count as u64),
        }
    }
    Ok(())
}

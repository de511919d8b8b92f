//! Who may use a file, whether it has changed, and how much room its disk has.

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::Serialize;

/// Who may use a new file once it is closed.
#[derive(Clone, Copy)]
pub enum Access {
    Private,
    /// Whoever may use the user's other new files.
    Usual,
}

/// Who may read a repository's objects, as a mode.
#[derive(Clone, Copy)]
pub enum Readers {
    /// Beside those whom the umask lets.
    AtLeast(u32),
    Exactly(u32),
}

/// Equal for two names of one file.
#[derive(Clone, Copy, PartialEq, Serialize)]
pub struct FileId(u64, u64);

/// Changes whenever a file or a folder's list does, even if its times are then put back.
#[derive(Clone, Copy, PartialEq, Hash, Serialize)]
pub struct Edition(u64, i64, i64);

impl FileId {
    /// Follows links.
    pub fn of(path: &Path) -> io::Result<Self> {
        fs::metadata(path).map(|state| Self(state.dev(), state.ino()))
    }

    pub fn is_on_disk_of(self, other: Self) -> bool {
        self.0 == other.0
    }
}

impl Edition {
    /// Follows links.
    pub fn of(path: &Path) -> io::Result<Self> {
        fs::metadata(path).map(|state| Self(state.ino(), state.ctime(), state.ctime_nsec()))
    }
}

/// Open for reading and writing. It is an error if `path` exists.
pub fn create_new(path: &Path, access: Access) -> io::Result<File> {
    let mode = match access {
        Access::Private => 0o600,
        Access::Usual => 0o666,
    };
    File::options().read(true).write(true).create_new(true).mode(mode).open(path)
}

/// Opens a plain file for reading and writing, in a folder that other users may write to as well. It follows no link.
/// A file that it has to make is open to the same users as the folder.
pub fn open_shared(path: &Path) -> io::Result<File> {
    let open = || {
        File::options().read(true).write(true).custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK).open(path)
    };
    let file = match open() {
        Err(error) if error.kind() == io::ErrorKind::NotFound => match create_new(path, Access::Private) {
            Ok(file) => {
                let mode = fs::metadata(path.parent().unwrap_or(path))?.mode() & 0o666;
                // Some mounts have no modes.
                let _ = file.set_permissions(Permissions::from_mode(mode));
                return Ok(file);
            }
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => open()?,
            Err(error) => return Err(error),
        },
        file => file?,
    };
    let state = file.metadata()?;
    if state.is_file() && state.nlink() <= 1 { Ok(file) } else { Err(io::Error::other("it holds a link")) }
}

/// Adds `bytes` in one write, so that they do not mix with another process's. It makes the file if need be, and
/// fails rather than wait for a pipe's reader.
pub fn append_at_once(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let mut file = File::options()
        .append(true)
        .create(true)
        .custom_flags(libc::O_NONBLOCK | libc::O_NOCTTY)
        .open(path)?;
    if file.write(bytes)? == bytes.len() { Ok(()) } else { Err(io::ErrorKind::StorageFull.into()) }
}

/// One that only this user can enter. It is an error if `path` exists.
pub fn create_private_folder(path: &Path) -> io::Result<()> {
    fs::DirBuilder::new().mode(0o700).create(path)
}

/// The same for each folder of `path` that is missing. Those that exist stay as they are.
pub fn create_private_folders(path: &Path) -> io::Result<()> {
    fs::DirBuilder::new().recursive(true).mode(0o700).create(path)
}

/// Leaves it to this user alone to read and write.
pub fn make_private(file: &Path) -> io::Result<()> {
    fs::set_permissions(file, Permissions::from_mode(0o600))
}

/// Leaves it to this user alone to enter, unless it is so already.
pub fn close_folder(path: &Path) -> io::Result<()> {
    if is_closed_folder(path) { Ok(()) } else { fs::set_permissions(path, Permissions::from_mode(0o700)) }
}

/// Lets everyone read and start it, whatever the umask.
pub fn make_executable(path: &Path) -> io::Result<()> {
    fs::set_permissions(path, Permissions::from_mode(0o755))
}

/// Lets everyone read it, and only this user write to it, whatever the umask.
pub fn make_public(path: &Path) -> io::Result<()> {
    fs::set_permissions(path, Permissions::from_mode(if path.is_dir() { 0o755 } else { 0o644 }))
}

/// Makes `file`, which has had [`Access::Usual`] so far, read-only as git's objects are.
pub fn seal_for(readers: Readers, file: &Path) -> io::Result<()> {
    let mode = match readers {
        Readers::AtLeast(mode) => fs::metadata(file)?.mode() | mode,
        Readers::Exactly(mode) => mode,
    };
    fs::set_permissions(file, Permissions::from_mode(mode & 0o444))
}

/// Whether `path` still names the open `file`.
pub fn is_at(file: &File, path: &Path) -> bool {
    file.metadata().is_ok_and(|state| FileId::of(path).is_ok_and(|id| id == FileId(state.dev(), state.ino())))
}

/// Whether what `path` leads to belongs to this user.
pub fn is_ours(path: &Path) -> bool {
    fs::metadata(path).is_ok_and(|state| is_owner(&state))
}

/// Whether `path` is itself a folder, of this user's, to which nobody else can write.
pub fn is_private_folder(path: &Path) -> bool {
    is_own_folder_without(path, 0o022)
}

/// The same, and nobody else can look into it either.
pub fn is_closed_folder(path: &Path) -> bool {
    is_own_folder_without(path, 0o077)
}

fn is_own_folder_without(path: &Path, mode: u32) -> bool {
    fs::symlink_metadata(path)
        .is_ok_and(|state| state.is_dir() && is_owner(&state) && state.mode() & mode == 0)
}

fn is_owner(state: &fs::Metadata) -> bool {
    state.uid() == rustix::process::geteuid().as_raw()
}

/// Whether `path` is a file that this user may start.
pub fn is_program(path: &Path) -> bool {
    rustix::fs::access(path, rustix::fs::Access::EXEC_OK).is_ok() && path.is_file()
}

/// Whether this user may make a file in `folder`, after making that if need be.
pub fn can_write_in(folder: &Path) -> bool {
    let nearest = folder.ancestors().find(|path| path.exists());
    nearest
        .is_some_and(|path| path.is_dir() && rustix::fs::access(path, rustix::fs::Access::WRITE_OK).is_ok())
}

/// The absolute path with no link in it, in the form that other programs take.
pub fn resolve(path: &Path) -> io::Result<PathBuf> {
    path.canonicalize()
}

/// Removes a file, or a folder with all that is in it, even if git has made some of that read-only.
pub fn remove_all(path: &Path) -> io::Result<()> {
    fs::remove_file(path).or_else(|_| fs::remove_dir_all(path))
}

/// Sets its time of change to now.
pub fn touch(path: &Path) -> io::Result<()> {
    File::open(path)?.set_modified(SystemTime::now())
}

/// Blocks until the file, which may be read-only, is on its disk.
pub fn sync(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}

/// How many more bytes this user may write to the disk of `folder`, if the disk says.
pub fn free_space(folder: &Path) -> Option<u64> {
    let disk = rustix::fs::statvfs(folder).ok().filter(|disk| disk.f_blocks > 0)?;
    Some(disk.f_bavail.saturating_mul(disk.f_frsize))
}

/// Gives the disk back the room of the first `length` bytes, which may then read as zeros. Not every file system can.
pub fn release_start(file: &File, length: u64) {
    super::kernel::punch_hole(file, length);
}

/// How long ago the file was put here or changed, whatever time it has been given.
pub fn time_since_touched(state: &fs::Metadata) -> Duration {
    let touched = UNIX_EPOCH + Duration::from_secs(state.ctime().try_into().unwrap_or(0));
    touched.elapsed().unwrap_or_default()
}

/// The caller must not rely on the file's own position afterwards.
pub fn read_exact_at(file: &File, buffer: &mut [u8], offset: u64) -> io::Result<()> {
    file.read_exact_at(buffer, offset)
}

/// The caller must not rely on the file's own position afterwards.
pub fn write_all_at(file: &File, bytes: &[u8], offset: u64) -> io::Result<()> {
    file.write_all_at(bytes, offset)
}

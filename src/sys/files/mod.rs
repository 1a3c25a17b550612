//! The system calls on files and directories that the standard library lacks.

mod directory;
mod lock;
mod mapping;

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, IntoRawFd};
use std::path::Path;

use rustix::fs::{CWD, FallocateFlags, Mode, OFlags};
use rustix::io::retry_on_intr;
use rustix::process::{Resource, getrlimit};

pub use self::directory::{Directory, FileId};
pub use self::lock::FileLock;
pub(super) use self::lock::close_locks_in_children;
pub use self::mapping::FileMapping;

/// The first descriptor after standard input, output and error.
const FIRST_OWN_DESCRIPTOR: i32 = 3;

/// Follows no symbolic link, and waits for no pipe.
const ANY_ENTRY: OFlags = OFlags::RDONLY.union(OFlags::NOFOLLOW).union(OFlags::NONBLOCK);

/// Occupies those of the descriptors 0 to 2 that the host has closed, so that no file gets them and
/// with them the host's output. Reading or writing a placeholder fails as on a closed descriptor.
///
/// The placeholders stay: by the time that we closed one, the host might have replaced it.
pub fn occupy_standard_descriptors() -> io::Result<()> {
    loop {
        let placeholder =
            rustix::fs::openat(CWD, c"/", OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
        if placeholder.as_raw_fd() >= FIRST_OWN_DESCRIPTOR {
            return Ok(());
        }
        let _stays_open = placeholder.into_raw_fd();
    }
}

/// Every file and directory is opened here.
fn open_at(directory: impl AsFd, path: &Path, flags: OFlags, mode: Mode) -> io::Result<File> {
    occupy_standard_descriptors()?;
    let flags = flags | OFlags::CLOEXEC | OFlags::NOCTTY;
    let opened = retry_on_intr(|| rustix::fs::openat(&directory, path, flags, mode))?;
    if opened.as_raw_fd() >= FIRST_OWN_DESCRIPTOR {
        return Ok(opened.into());
    }
    // Another thread has closed a standard descriptor just now.
    Ok(rustix::io::fcntl_dupfd_cloexec(&opened, FIRST_OWN_DESCRIPTOR)?.into())
}

/// Opens whatever has the path, to read or change its owner and mode.
pub fn open_entry(path: &Path) -> io::Result<File> {
    open_at(CWD, path, ANY_ENTRY, Mode::empty())
}

/// The user that owns the files which this process creates.
pub fn effective_user() -> u32 {
    rustix::process::geteuid().as_raw()
}

/// Fails if a file may not reach `len`, where a write would raise `SIGXFSZ` and end the host.
pub fn check_size_limit(len: u64) -> io::Result<()> {
    match getrlimit(Resource::Fsize).current {
        Some(limit) if len > limit => Err(io::Error::new(
            io::ErrorKind::FileTooLarge,
            format!("this process may not make files over {limit} bytes (RLIMIT_FSIZE)"),
        )),
        _ => Ok(()),
    }
}

/// Reserves the blocks of the first `len` bytes, or fails with `Unsupported`.
pub fn allocate(file: &File, len: u64) -> io::Result<()> {
    i64::try_from(len).map_err(|_| io::ErrorKind::FileTooLarge)?;
    Ok(retry_on_intr(|| rustix::fs::fallocate(file, FallocateFlags::empty(), 0, len))?)
}

pub fn start_writeback(file: &File, offset: u64, len: u64) {
    // Without a flag that waits, the call leaves write errors for the next sync to report.
    let flags = libc::SYNC_FILE_RANGE_WRITE;
    // SAFETY: `sync_file_range` takes no pointers.
    unsafe { libc::sync_file_range(file.as_raw_fd(), offset as i64, len as i64, flags) };
}

//! One writer or many readers in a directory, among all the machines that share its volume.
//!
//! 1. Every open locks the directory itself. That is the only lock which pagemem 0.1 takes, and NFS
//!    and FUSE keep it on one machine.
//! 2. Every open locks the lock file, if there is one. Locks on files reach the server.
//! 3. Where there is none, the lock on the [root file](root_file) stands in for it. So an open
//!    creates nothing, and works without write access and on a full disk. An open that finds a lock
//!    file tries the root file too, whose holder may be just about to lock the new lock file.
//! 4. A writer creates and locks the lock file before any other file, and thus before it can replace
//!    the root file. The lock file is never removed.

use std::io;
use std::path::Path;

use super::access::Access;
use super::failure;
use super::names::{LOCK_FILE, root_file};
use crate::error::{Error, ErrorKind, Result};
use crate::sys::files::{Directory, FileLock};

pub struct DirectoryLock {
    _on_directory: FileLock,
    /// There is none in a directory that has neither file.
    on_file: Option<FileLock>,
    has_lock_file: bool,
}

impl DirectoryLock {
    pub fn take(directory: &Directory, path: &Path, is_shared: bool) -> Result<Self> {
        let on_directory = FileLock::take(is_shared, || directory.reopen())
            .map_err(|cause| refusal(path, path, &cause))?;
        let lock =
            |name: &str| match FileLock::take(is_shared, || directory.open_file(name, is_shared)) {
                Ok(lock) => Ok(Some(lock)),
                Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(None),
                Err(cause) => Err(refusal(path, &path.join(name), &cause)),
            };
        let mut on_lock_file = lock(LOCK_FILE)?;
        let names = directory.list().map_err(|cause| failure("list", path, &cause))?;
        let on_root_file = root_file(&names).map(lock).transpose()?.flatten();
        if on_lock_file.is_none() {
            // A writer may have gone over from the root file to a new lock file meanwhile.
            on_lock_file = lock(LOCK_FILE)?;
        }
        Ok(Self {
            _on_directory: on_directory,
            has_lock_file: on_lock_file.is_some(),
            on_file: on_lock_file.or(on_root_file),
        })
    }

    pub fn has_lock_file(&self) -> bool {
        self.has_lock_file
    }

    /// Creates the lock file of a directory that had none, and locks it.
    pub fn add_lock_file(
        &mut self,
        directory: &Directory,
        path: &Path,
        access: Access,
    ) -> Result<()> {
        let has_root_file = self.on_file.is_some();
        let open = || match access.create(directory, LOCK_FILE) {
            // An earlier try has made it, and the lock on the root file has kept others out since.
            Err(cause) if cause.kind() == io::ErrorKind::AlreadyExists && has_root_file => {
                directory.open_file(LOCK_FILE, false)
            }
            created => created,
        };
        let lock = FileLock::take(false, open).map_err(|cause| match cause.kind() {
            io::ErrorKind::AlreadyExists | io::ErrorKind::WouldBlock if !has_root_file => {
                in_use(path)
            }
            _ => failure("create", &path.join(LOCK_FILE), &cause),
        })?;
        if !has_root_file {
            // Another writer may have come and gone between the file's creation and its lock.
            let names = directory.list().map_err(|cause| failure("list", path, &cause))?;
            if root_file(&names).is_some() {
                return Err(in_use(path));
            }
        }
        self.on_file = Some(lock);
        self.has_lock_file = true;
        Ok(())
    }
}

fn refusal(directory: &Path, locked: &Path, cause: &io::Error) -> Error {
    match cause.kind() {
        io::ErrorKind::WouldBlock => in_use(directory),
        _ => failure("lock", locked, cause),
    }
}

fn in_use(path: &Path) -> Error {
    Error::new(
        ErrorKind::DirectoryInUse,
        format_args!("{path:?} is in use by a region or a Raft log, in this process or another"),
    )
}

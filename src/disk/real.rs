//! A directory of the operating system.

use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{self, Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use super::transfer::{read_fully, write_fully};
use super::{Disk, File, Mapping, failure, sync_failure};
use crate::error::{Error, ErrorKind, Result};
use crate::sync::Mutex;
use crate::sys::files::{self, Directory, DirectoryLock, FileMapping};

/// A locked directory. It holds two descriptors.
pub struct RealDisk {
    path: PathBuf,
    is_read_only: bool,
    /// Absent once it is unlocked.
    held: Mutex<Option<(Arc<Directory>, DirectoryLock)>>,
}

impl RealDisk {
    /// Makes the directory if it is missing, and locks it. Nothing in it is touched.
    pub fn open(path: &Path) -> Result<Self> {
        let path = absolute(path)?;
        if matches!(path.try_exists(), Ok(false)) {
            fs::create_dir_all(&path)
                .map_err(|cause| failure("create the directory", &path, &cause))?;
        }
        let disk = Self::lock(path, false)?;
        disk.directory()?.check_writable().map_err(|cause| {
            let path = &disk.path;
            Error::io(format_args!("the directory {path:?} is read-only"), &cause)
        })?;
        if disk.list()?.is_empty() {
            sync_ancestors(&disk.path)?;
        }
        Ok(disk)
    }

    /// Shares the directory's lock with other readers.
    pub fn open_read_only(path: &Path) -> Result<Self> {
        let path = absolute(path)?;
        if matches!(path.try_exists(), Ok(false)) {
            let cause = format_args!("{path:?} does not exist, and read_only creates no region");
            return Err(Error::invalid_argument(cause));
        }
        Self::lock(path, true)
    }

    fn lock(path: PathBuf, is_read_only: bool) -> Result<Self> {
        let directory =
            Directory::open(&path).map_err(|cause| failure("open the directory", &path, &cause))?;
        let lock = directory.lock(is_read_only).map_err(|cause| match cause.kind() {
            io::ErrorKind::WouldBlock => Error::new(
                ErrorKind::DirectoryInUse,
                format_args!(
                    "{path:?} is in use by a region or a Raft log, in this process or another"
                ),
            ),
            _ => failure("lock", &path, &cause),
        })?;
        Ok(Self { path, is_read_only, held: Mutex::new(Some((Arc::new(directory), lock))) })
    }

    fn directory(&self) -> Result<Arc<Directory>> {
        self.held.lock().as_ref().map(|held| held.0.clone()).ok_or_else(Error::region_closed)
    }

    fn directory_to_change(&self) -> Result<Arc<Directory>> {
        if self.is_read_only { Err(Error::read_only()) } else { self.directory() }
    }

    fn file(&self, name: &str, file: fs::File) -> Arc<dyn File> {
        Arc::new(RealFile { path: self.path(name), file })
    }
}

fn absolute(path: &Path) -> Result<PathBuf> {
    if path.as_os_str().is_empty() {
        return Err(Error::invalid_argument("the directory's path is empty"));
    }
    path::absolute(path).map_err(|cause| failure("find", path, &cause))
}

/// Makes the names that lead to a directory durable, as far as this process may read them. Any on
/// its file system may be new: from this opening, from one that was killed, or from the host.
fn sync_ancestors(path: &Path) -> Result<()> {
    let path = path.canonicalize().map_err(|cause| failure("find", path, &cause))?;
    let device = |path: &Path| path.metadata().map(|facts| facts.dev()).ok();
    for parent in path.ancestors().skip(1).take_while(|parent| device(parent) == device(&path)) {
        let synced = match Directory::open(parent) {
            Err(cause) if cause.kind() == io::ErrorKind::PermissionDenied => continue,
            opened => opened.and_then(|parent| parent.sync()),
        };
        synced.map_err(|cause| sync_failure(parent, &cause))?;
    }
    Ok(())
}

impl Disk for RealDisk {
    fn path(&self, name: &str) -> PathBuf {
        if name.is_empty() { self.path.clone() } else { self.path.join(name) }
    }

    fn is_read_only(&self) -> bool {
        self.is_read_only
    }

    fn available(&self) -> Option<u64> {
        self.directory().ok()?.available()
    }

    fn list(&self) -> Result<Vec<String>> {
        self.directory()?.list().map_err(|cause| failure("list", &self.path, &cause))
    }

    fn open(&self, name: &str) -> Result<Option<Arc<dyn File>>> {
        match self.directory()?.open_file(name, self.is_read_only) {
            Ok(file) => Ok(Some(self.file(name, file))),
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(None),
            Err(cause) => Err(failure("open", &self.path(name), &cause)),
        }
    }

    fn create(&self, name: &str) -> Result<Arc<dyn File>> {
        // Truncating would reach through a link into a file that is not ours, such as a backup.
        let mut created = self.directory_to_change()?.create_file(name);
        if created.as_ref().is_err_and(|cause| cause.kind() == io::ErrorKind::AlreadyExists) {
            self.remove(name)?;
            created = self.directory_to_change()?.create_file(name);
        }
        let file = created.map_err(|cause| failure("create", &self.path(name), &cause))?;
        Ok(self.file(name, file))
    }

    fn rename(&self, from: &str, to: &str) -> Result<()> {
        self.directory_to_change()?
            .rename(from, to)
            .map_err(|cause| failure("rename", &self.path(from), &cause))
    }

    fn remove(&self, name: &str) -> Result<()> {
        match self.directory_to_change()?.remove(name) {
            Err(cause) if cause.kind() != io::ErrorKind::NotFound => {
                Err(failure("remove", &self.path(name), &cause))
            }
            _ => Ok(()),
        }
    }

    fn sync(&self) -> Result<()> {
        self.directory()?.sync().map_err(|cause| sync_failure(&self.path, &cause))
    }

    fn unlock(&self) {
        *self.held.lock() = None;
    }
}

struct RealFile {
    path: PathBuf,
    file: fs::File,
}

impl RealFile {
    /// Allocates by writing, on a file system that has no other way.
    fn append_zeros(&self, len: u64) -> Result<()> {
        let zeros = vec![0; 1 << 16];
        for offset in (self.len()?..len).step_by(zeros.len()) {
            self.write_at(offset, &zeros[..(len - offset).min(zeros.len() as u64) as usize])?;
        }
        Ok(())
    }
}

impl File for RealFile {
    fn len(&self) -> Result<u64> {
        let facts = self.file.metadata();
        facts.map(|facts| facts.len()).map_err(|cause| failure("measure", &self.path, &cause))
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        read_fully(offset, buffer, |rest, offset| self.file.read_at(rest, offset))
            .map_err(|cause| failure("read", &self.path, &cause))
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        files::check_size_limit(offset.saturating_add(bytes.len() as u64))
            .and_then(|()| write_fully(offset, bytes, |rest, at| self.file.write_at(rest, at)))
            .map_err(|cause| failure("write", &self.path, &cause))
    }

    fn allocate(&self, len: u64) -> Result<()> {
        if len == 0 {
            return Ok(());
        }
        match files::check_size_limit(len).and_then(|()| files::allocate(&self.file, len)) {
            Err(cause) if cause.kind() == io::ErrorKind::Unsupported => self.append_zeros(len),
            result => result.map_err(|cause| failure("allocate", &self.path, &cause)),
        }
    }

    fn truncate(&self, len: u64) -> Result<()> {
        let allowed = if len > self.len()? { files::check_size_limit(len) } else { Ok(()) };
        allowed
            .and_then(|()| self.file.set_len(len))
            .map_err(|cause| failure("truncate", &self.path, &cause))
    }

    fn start_writeback(&self, offset: u64, len: u64) {
        files::start_writeback(&self.file, offset, len);
    }

    fn sync(&self) -> Result<()> {
        self.file.sync_data().map_err(|cause| sync_failure(&self.path, &cause))
    }

    fn map(&self, len: usize) -> Result<Option<Box<dyn Mapping>>> {
        if self.len()? < len as u64 {
            let path = &self.path;
            return Err(Error::corrupted(format_args!("{path:?} is shorter than {len} bytes")));
        }
        Ok(FileMapping::new(&self.file, len).map(|mapping| Box::new(mapping) as _))
    }
}

impl Mapping for FileMapping {
    fn write(&mut self, mut offset: usize, parts: &[&[u8]]) {
        for part in parts {
            FileMapping::write(self, offset, part);
            offset += part.len();
        }
    }
}

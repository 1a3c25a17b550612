//! A directory of the operating system.

use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt};
use std::path::{self, Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::{fs, io};

use super::access::Access;
use super::inventory::Inventory;
use super::lock::DirectoryLock;
use super::names::{LOCK_FILE, is_incidental, root_file};
use super::transfer::{read_fully, write_fully};
use super::{Disk, File, Mapping, failure, sync_failure};
use crate::error::{Error, Result};
use crate::sync::Mutex;
use crate::sys::files::{self, Directory, FileMapping};

/// A locked directory. It holds three descriptors.
pub struct RealDisk {
    path: PathBuf,
    is_read_only: bool,
    /// Absent once it is unlocked.
    shared: Mutex<Option<Arc<Shared>>>,
    lock: Mutex<Option<DirectoryLock>>,
    /// Who owned the region or the Raft log that the open found.
    root_file_owner: Option<u32>,
    /// What the source grants, if the directory is to hold a copy.
    source: Option<Access>,
}

/// What a disk shares with its files.
struct Shared {
    directory: Directory,
    inventory: Inventory,
    has_explained_plain_writes: AtomicBool,
}

impl RealDisk {
    /// Makes the directory if it is missing, and locks it. Nothing in it is touched.
    pub fn open(path: &Path) -> Result<Self> {
        Self::open_to_write(path, None)
    }

    /// Opens the target of a backup or a salvage, whose files will be no more open than `source`.
    pub fn open_for_copy(path: &Path, source: &dyn Disk) -> Result<Self> {
        Self::open_to_write(path, Some(source.access_in_effect()))
    }

    fn open_to_write(path: &Path, source: Option<Access>) -> Result<Self> {
        let path = absolute(path)?;
        create_directories(&path, source)
            .map_err(|cause| failure("create the directory", &path, &cause))?;
        let disk = Self { source, ..Self::lock(path, false)? };
        if disk.list()?.iter().all(|name| is_incidental(name)) {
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
        if !is_read_only {
            directory.check_writable().map_err(|cause| {
                Error::io(format_args!("the directory {path:?} is read-only"), &cause)
            })?;
        }
        let lock = DirectoryLock::take(&directory, &path, is_read_only)?;
        let inventory = Inventory::new(&directory, path.clone());
        inventory.add(&directory, LOCK_FILE);
        let root_file_owner = root_file_metadata(&directory).map(|file| file.uid());
        let shared = Shared { directory, inventory, has_explained_plain_writes: false.into() };
        Ok(Self {
            path,
            is_read_only,
            shared: Mutex::new(Some(Arc::new(shared))),
            lock: Mutex::new(Some(lock)),
            root_file_owner,
            source: None,
        })
    }

    fn shared(&self) -> Result<Arc<Shared>> {
        self.shared.lock().clone().ok_or_else(Error::region_closed)
    }

    /// After a loss the names may be those of another region, and are left alone.
    fn shared_to_change(&self) -> Result<Arc<Shared>> {
        let shared = if self.is_read_only { Err(Error::read_only()) } else { self.shared() }?;
        shared.inventory.check_no_loss().map(|()| shared)
    }

    fn access(&self, directory: &Directory) -> Result<Access> {
        let facts = directory.metadata().map_err(|cause| failure("examine", &self.path, &cause))?;
        let access = Access::of(&facts, self.root_file_owner);
        Ok(self.source.map_or(access, |source| access.for_copy_of(source)))
    }

    fn ensure_lock_file(&self, shared: &Shared, access: Access) -> Result<()> {
        let mut held = self.lock.lock();
        let lock = held.as_mut().ok_or_else(Error::region_closed)?;
        if !lock.has_lock_file() {
            lock.add_lock_file(&shared.directory, &self.path, access)?;
            shared.inventory.add(&shared.directory, LOCK_FILE);
        }
        Ok(())
    }

    fn file(&self, shared: &Arc<Shared>, name: &str, file: fs::File) -> Arc<dyn File> {
        let (path, disk) = (self.path(name), Arc::downgrade(shared));
        Arc::new(RealFile { path, name: name.to_owned(), file, disk })
    }

    /// Moves a closed region up from a subdirectory, which it then removes. The file `last` is moved
    /// once all others are durable in their new directory.
    #[cfg(feature = "cli")]
    pub fn move_up(&self, subdirectory: &str, last: &str) -> Result<()> {
        let shared = self.shared_to_change()?;
        let from = self.path(subdirectory);
        let failed = |cause| failure("move the files of", &from, &cause);
        let move_file = |name: &str| {
            shared.directory.rename(&format!("{subdirectory}/{name}"), name).map_err(failed)?;
            self.adopt(name)
        };
        let names = Directory::open(&from).and_then(|it| it.list()).map_err(failed)?;
        names.iter().filter(|name| *name != last).try_for_each(|name| move_file(name))?;
        self.sync()?;
        move_file(last)?;
        fs::remove_dir(&from).map_err(failed)?;
        self.sync()
    }
}

fn root_file_metadata(directory: &Directory) -> Option<fs::Metadata> {
    let names = directory.list().ok()?;
    directory.open_entry(root_file(&names)?).ok()?.metadata().ok()
}

/// Makes what is missing of a path, for its owner alone. Root makes a copy's for the source's owner.
fn create_directories(path: &Path, source: Option<Access>) -> io::Result<()> {
    let is_missing = |path: &&Path| matches!(path.try_exists(), Ok(false));
    let missing: Vec<_> = path.ancestors().take_while(is_missing).collect();
    let mut created = Vec::new();
    for path in missing.into_iter().rev() {
        match fs::DirBuilder::new().mode(0o700).create(path) {
            Ok(()) => created.push(path),
            Err(cause) if cause.kind() == io::ErrorKind::AlreadyExists => {}
            Err(cause) => return Err(cause),
        }
    }
    if let Some(source) = source {
        for path in created.into_iter().rev() {
            source.hand_over(&files::open_entry(path)?);
        }
    }
    Ok(())
}

fn absolute(path: &Path) -> Result<PathBuf> {
    if path.as_os_str().is_empty() {
        return Err(Error::invalid_argument("the directory's path is empty"));
    }
    path::absolute(path).map_err(|cause| failure("find", path, &cause))
}

/// Makes the names that lead to a directory durable, as far as this process may read them. Any on its
/// file system may be new: from this open, from an open that was killed, or from the host.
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
        self.shared().ok()?.directory.available()
    }

    fn access_in_effect(&self) -> Access {
        let in_effect = || {
            let shared = self.shared().ok()?;
            let file = root_file_metadata(&shared.directory)?;
            let access = Access::of(&shared.directory.metadata().ok()?, Some(file.uid()));
            Some(access.in_effect(&file, &self.path))
        };
        in_effect().unwrap_or(Access::PRIVATE)
    }

    fn list(&self) -> Result<Vec<String>> {
        self.shared()?.directory.list().map_err(|cause| failure("list", &self.path, &cause))
    }

    fn open(&self, name: &str) -> Result<Option<Arc<dyn File>>> {
        let shared = self.shared()?;
        match shared.directory.open_file(name, self.is_read_only) {
            Ok(file) => {
                shared.inventory.add(&shared.directory, name);
                Ok(Some(self.file(&shared, name, file)))
            }
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(None),
            Err(cause) => Err(failure("open", &self.path(name), &cause)),
        }
    }

    fn create(&self, name: &str) -> Result<Arc<dyn File>> {
        let shared = self.shared_to_change()?;
        let Shared { directory, inventory, .. } = &*shared;
        let access = self.access(directory)?;
        self.ensure_lock_file(&shared, access)?;
        // A writer that has lost its lock file may not be the only one.
        inventory.check_file(directory, LOCK_FILE)?;
        let create = || match access.create(directory, name) {
            // Truncating would reach through a link into a file that is not ours, such as a backup.
            Err(cause) if cause.kind() == io::ErrorKind::AlreadyExists => {
                directory.remove(name).and_then(|()| access.create(directory, name))
            }
            created => created,
        };
        let created = inventory.change(directory, &[name], create);
        let file = created.map_err(|cause| failure("create", &self.path(name), &cause))?;
        Ok(self.file(&shared, name, file))
    }

    #[cfg(any(feature = "cli", feature = "rocksdb"))]
    fn adopt(&self, name: &str) -> Result<()> {
        let directory = &self.shared_to_change()?.directory;
        let adopted = self.access(directory)?.adopt(directory, name);
        adopted.map_err(|cause| failure("open", &self.path(name), &cause))
    }

    fn rename(&self, from: &str, to: &str) -> Result<()> {
        let Shared { directory, inventory, .. } = &*self.shared_to_change()?;
        inventory.check_file(directory, from)?;
        inventory.check_file(directory, to)?;
        let renamed = inventory.change(directory, &[from, to], || directory.rename(from, to));
        renamed.map_err(|cause| failure("rename", &self.path(from), &cause))
    }

    fn remove(&self, name: &str) -> Result<()> {
        let Shared { directory, inventory, .. } = &*self.shared_to_change()?;
        match inventory.change(directory, &[name], || directory.remove(name)) {
            Err(cause) if cause.kind() != io::ErrorKind::NotFound => {
                Err(failure("remove", &self.path(name), &cause))
            }
            _ => Ok(()),
        }
    }

    fn sync(&self) -> Result<()> {
        self.shared()?.directory.sync().map_err(|cause| sync_failure(&self.path, &cause))
    }

    fn check_files(&self) -> Result<()> {
        let shared = self.shared()?;
        if self.is_read_only { Ok(()) } else { shared.inventory.check_all(&shared.directory) }
    }

    fn unlock(&self) {
        *self.shared.lock() = None;
        *self.lock.lock() = None;
    }
}

struct RealFile {
    path: PathBuf,
    /// The name that it was opened by.
    name: String,
    file: fs::File,
    disk: Weak<Shared>,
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
        self.file.sync_data().map_err(|cause| sync_failure(&self.path, &cause))?;
        match self.disk.upgrade() {
            Some(disk) => disk.inventory.check_file(&disk.directory, &self.name),
            None => Ok(()),
        }
    }

    fn map(&self, len: usize) -> Result<Option<Box<dyn Mapping>>> {
        if self.len()? < len as u64 {
            let path = &self.path;
            return Err(Error::corrupted(format_args!("{path:?} is shorter than {len} bytes")));
        }
        let cause = match FileMapping::new(&self.file, len) {
            Ok(mapping) => return Ok(Some(Box::new(mapping))),
            Err(cause) => cause,
        };
        if self.disk.upgrade().is_some_and(|it| !it.has_explained_plain_writes.swap(true, Relaxed))
        {
            log::info!("{:?} is not mapped, so each write is a system call: {cause}", self.path);
        }
        Ok(None)
    }
}

impl Mapping for FileMapping {
    fn write(&mut self, mut offset: usize, parts: &[&[u8]]) -> bool {
        for part in parts {
            if !FileMapping::write(self, offset, part) {
                return false;
            }
            offset += part.len();
        }
        true
    }
}

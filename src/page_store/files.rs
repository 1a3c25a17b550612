//! The files that hold pages, behind a bounded number of descriptors.
//!
//! The cache here only saves opening a file again, and closes a descriptor whenever it likes. Linux
//! may forget a write error once a file's last descriptor is closed, so whoever writes keeps an
//! [`Output`], and with it the descriptor, until the sync.

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use super::names::PageFileName;
use crate::disk::{Disk, File};
use crate::error::{Error, ErrorKind, Result};
use crate::sync::Mutex;

const CACHED_DESCRIPTORS: usize = 22;

/// How far a file grows before its new bytes are started on their way to the disk.
const WRITEBACK_BYTES: u64 = 1 << 20;

/// A file of pages, open or not. A later file of the same name is another `PageFile`.
pub struct PageFile {
    name: String,
    is_removed: AtomicBool,
}

impl PageFile {
    pub fn new(name: PageFileName) -> Arc<Self> {
        Arc::new(Self { name: name.to_string(), is_removed: AtomicBool::new(false) })
    }
}

/// The cached descriptors, with the most recently used last.
type Cache = Vec<(Arc<PageFile>, Arc<dyn File>)>;

/// A region's directory, and what all its files have in common.
pub struct Files {
    pub disk: Arc<dyn Disk>,
    /// Drawn at random for a new region, to tell its files from another's.
    pub region: u64,
    pub page_size: usize,
    /// `None` once closed.
    cache: Mutex<Option<Cache>>,
    failure: OnceLock<Error>,
}

impl Files {
    pub fn new(disk: Arc<dyn Disk>, region: u64, page_size: usize) -> Self {
        let cache = Mutex::new(Some(Cache::new()));
        Self { disk, region, page_size, cache, failure: OnceLock::new() }
    }

    pub fn path(&self, file: &PageFile) -> PathBuf {
        self.disk.path(&file.name)
    }

    /// Where a file keeps a page. The header takes up the file's first page.
    pub fn offset(&self, slot: u32) -> u64 {
        (u64::from(slot) + 1) * self.page_size as u64
    }

    /// A missing file is `Corrupted`.
    pub fn open(&self, file: &Arc<PageFile>) -> Result<Arc<dyn File>> {
        if let Some(open) = find(self.cache.lock().as_mut().ok_or_else(Error::region_closed)?, file)
        {
            return Ok(open);
        }
        let missing = || Error::corrupted(format_args!("{:?} is missing", self.path(file)));
        let open = self.with_descriptor(|| self.disk.open(&file.name))?.ok_or_else(missing)?;
        self.remember(file, &open);
        Ok(open)
    }

    pub fn create(&self, file: &Arc<PageFile>, header: &[u8]) -> Result<Arc<dyn File>> {
        self.check_writable()?;
        let open = self.with_descriptor(|| self.disk.create(&file.name))?;
        open.write_at(0, header)?;
        self.remember(file, &open);
        Ok(open)
    }

    /// Runs `open`. If the process has no free descriptor, a cached one makes way for a second try.
    pub fn with_descriptor<T>(&self, open: impl Fn() -> Result<T>) -> Result<T> {
        match open() {
            Err(error) if error.kind() == ErrorKind::OutOfMemory && self.close_unused() => open(),
            outcome => outcome,
        }
    }

    /// Closes the oldest descriptor that only the cache holds. Tells whether there was one.
    fn close_unused(&self) -> bool {
        let unused = self.cache.lock().as_mut().and_then(|cache| {
            let position = cache.iter().position(|(_, open)| Arc::strong_count(open) == 1)?;
            Some(cache.remove(position))
        });
        unused.is_some()
    }

    fn remember(&self, file: &Arc<PageFile>, open: &Arc<dyn File>) {
        // Declared before the guard, so that it is closed after the lock is released.
        let _evicted;
        let mut cache = self.cache.lock();
        if let Some(cache) = cache.as_mut()
            && !file.is_removed.load(Relaxed)
            && find(cache, file).is_none()
        {
            _evicted = (cache.len() == CACHED_DESCRIPTORS).then(|| cache.remove(0));
            cache.push((file.clone(), open.clone()));
        }
    }

    /// Removes a file that the manifest no longer needs. If that fails, the next open does it.
    pub fn remove(&self, file: &Arc<PageFile>) {
        // A reader that is opening the file now must not leave its blocks held by the cache.
        file.is_removed.store(true, Relaxed);
        let _closed_outside_the_lock = self
            .cache
            .lock()
            .as_mut()
            .and_then(|cache| find(cache, file).and_then(|_| cache.pop()));
        if let Err(error) = self.disk.remove(&file.name) {
            log::warn!("an unused file stays until the region is reopened: {error}");
        }
    }

    /// Fills `pages` from consecutive slots.
    pub fn read(&self, file: &Arc<PageFile>, slot: u32, pages: &mut [u8]) -> Result<()> {
        let offset = self.offset(slot);
        if self.open(file)?.read_at(offset, pages)? < pages.len() {
            let (path, end) = (self.path(file), offset + pages.len() as u64);
            return Err(Error::corrupted(format_args!("{path:?} ends before byte {end}")));
        }
        Ok(())
    }

    /// Passes on the result of a step that cannot be tried again, such as a sync. If it failed,
    /// what the disk holds is unknown, and [`Files::check_writable`] fails from now on.
    pub fn fatal(&self, result: Result<()>) -> Result<()> {
        debug_assert!(!result.as_ref().is_err_and(Error::is_shortage), "it would be tried again");
        result.inspect_err(|cause| self.fail(cause))
    }

    /// A failed write-back may drop uncommitted pages, before any sync reports it. That looks like
    /// damage, but a reopen cures it, provided that no commit comes first.
    pub fn note_lost_write(&self, damage: &Error) -> Error {
        let lost = Error::new(ErrorKind::Io, damage.context("the disk has lost a write"));
        let earlier = self.failure.get().map(|failure| failure.context(&lost));
        self.fail(&lost);
        earlier.unwrap_or(lost)
    }

    fn fail(&self, cause: &Error) {
        let meaning = "no page can be written until the region is reopened";
        self.failure.get_or_init(|| cause.context(meaning));
    }

    pub fn check_writable(&self) -> Result<()> {
        if self.cache.lock().is_none() {
            return Err(Error::region_closed());
        }
        match self.failure.get() {
            Some(failure) => Err(failure.clone()),
            None => Ok(()),
        }
    }

    pub fn close(&self) {
        let _closed_outside_the_lock = self.cache.lock().take();
    }
}

/// Finds a file's descriptor, and moves it to the end.
fn find(cache: &mut Cache, file: &Arc<PageFile>) -> Option<Arc<dyn File>> {
    let position = cache.iter().rposition(|(cached, _)| Arc::ptr_eq(cached, file))?;
    cache[position..].rotate_left(1);
    cache.last().map(|(_, open)| open.clone())
}

/// A file with writes that are yet to be synced.
pub struct Output {
    pub file: Arc<dyn File>,
    /// Where the bytes begin whose writeback has not been started.
    started: u64,
    end: u64,
}

impl Output {
    pub fn new(file: Arc<dyn File>) -> Self {
        Self { file, started: 0, end: 0 }
    }

    /// Only growth starts writeback, so the system's cache absorbs a page that is written often.
    pub fn write(&mut self, offset: u64, bytes: &[u8]) -> Result<()> {
        self.file.write_at(offset, bytes)?;
        self.end = self.end.max(offset + bytes.len() as u64);
        if self.end - self.started >= WRITEBACK_BYTES {
            self.start_writeback();
        }
        Ok(())
    }

    pub fn start_writeback(&mut self) {
        if self.end > self.started {
            self.file.start_writeback(self.started, self.end - self.started);
            self.started = self.end;
        }
    }
}

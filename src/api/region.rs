//! A region: one budget of memory, at most one directory, and the caches in them.

use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::cache::Parts;
use super::limits::{self, WriteLimit};
use super::{Batch, Cache, Cursor, Options, panics};
use crate::error::Result;
use crate::locks::Waits;
use crate::storage::Engine;
use crate::sys::fork::ProcessBound;

/// Named caches that share one budget of memory and, if the region has a `path`, one directory.
///
/// Any number of threads may use a region at once. Dropping it closes it, which ends its caches,
/// cursors and batches: from then on they answer [`Closed`](crate::ErrorKind::Closed). So does all
/// that a child inherits through `fork`, and dropping it there does nothing.
///
/// ```
/// use pagemem::{Options, Region};
///
/// # let directory = tempfile::tempdir()?;
/// let options = Options::new().path(directory.path()).max_size(16 << 20);
/// let region = Region::open(&options)?;
/// region.cache("users", &Options::new())?.put("ada", "1815")?;
/// region.close()?;
///
/// let region = Region::open(&options)?;
/// let users = region.cache("users", &Options::new())?;
/// assert_eq!(users.get("ada")?, Some(b"1815".to_vec()));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Region {
    engine: ProcessBound<Arc<dyn Engine>>,
    waits: Arc<Waits>,
    write_limit: WriteLimit,
}

impl Region {
    /// Opens a region. With a `path`, it creates the directory if that is missing, and recovers the
    /// region if it was not closed. Bad options are refused before anything is created.
    pub fn open(options: &Options) -> Result<Self> {
        panics::catch(|| {
            let open_engine = options.engine_opener()?;
            let config = options.region_config()?;
            let write_limit = WriteLimit(config.max_value_len());
            Ok(Self::new(open_engine(config)?, write_limit, options.lock_timeout_or_default()))
        })
    }

    pub(crate) fn new(
        engine: Arc<dyn Engine>,
        write_limit: WriteLimit,
        lock_timeout: Duration,
    ) -> Self {
        let waits = Arc::new(Waits::new(lock_timeout));
        Self { engine: ProcessBound::new(engine), waits, write_limit }
    }

    /// Opens the named cache, and creates it if it is missing. An existing cache keeps its stored
    /// settings, and an option that contradicts one is refused.
    pub fn cache(&self, name: &str, options: &Options) -> Result<Cache> {
        self.with_engine(|engine| {
            limits::check_name(name.len())?;
            let storage = engine.open_cache(name, &options.cache_request()?)?;
            let (engine, waits) = (Arc::clone(engine), Arc::clone(&self.waits));
            Ok(Cache::new(Parts { storage, engine, waits }, self.write_limit))
        })
    }

    /// The caches' names, sorted by their bytes.
    pub fn cache_names(&self) -> Result<Vec<String>> {
        self.with_engine(|engine| engine.cache_names())
    }

    /// A cursor whose keys are [`cache_names`](Self::cache_names), and whose values are empty.
    pub(crate) fn cache_names_cursor(&self) -> Result<Cursor> {
        let items = self.cache_names()?.into_iter().map(|name| (name, String::new()));
        self.with_engine(|engine| Ok(Cursor::over_list(engine, items)))
    }

    /// Removes a cache with all its entries, and tells whether there was one. Every [`Cache`] that
    /// refers to it answers `Closed` from then on, even if the name is used again. It does not
    /// wait for locks, and ends the waits for them.
    pub fn drop_cache(&self, name: &str) -> Result<bool> {
        self.with_engine(|engine| {
            limits::check_name(name.len())?;
            engine.drop_cache(name).inspect(|_| self.waits.wake_all())
        })
    }

    /// Starts an empty batch of writes to this region's caches.
    pub fn batch(&self) -> Result<Batch> {
        self.with_engine(|engine| {
            engine.check_open()?;
            Ok(Batch::new(Arc::clone(engine), Arc::clone(&self.waits), self.write_limit))
        })
    }

    /// The option `lock_timeout`: how long a write waits for a locked key.
    pub fn lock_timeout(&self) -> Result<Duration> {
        self.with_engine(|engine| engine.check_open()).map(|()| self.waits.timeout)
    }

    /// Returns once every write acknowledged before the call would survive a power cut.
    pub fn sync(&self) -> Result<()> {
        self.with_engine(|engine| engine.sync())
    }

    /// Returns once a checkpoint holds every write acknowledged before the call.
    pub fn checkpoint(&self) -> Result<()> {
        self.with_engine(|engine| engine.checkpoint())
    }

    /// Writes a copy of the region to `directory`, which must be missing or empty, while others go on
    /// writing. The copy opens as a region. It has the state of one moment during the call, and is
    /// durable on return. A backup that was interrupted never opens, and another may be taken into its
    /// directory.
    pub fn backup(&self, directory: impl AsRef<Path>) -> Result<()> {
        self.with_engine(|engine| engine.backup(directory.as_ref()))
    }

    /// Gives the room of removed entries back to the file system, while others go on reading and
    /// writing. It needs little spare disk, and a crash during it loses nothing. In an in-memory
    /// region it does nothing.
    pub fn compact(&self) -> Result<()> {
        self.with_engine(|engine| engine.compact())
    }

    /// Checks every page, tree and list. A `Corrupted` error names the first fault.
    pub fn verify(&self) -> Result<()> {
        self.with_engine(|engine| engine.verify())
    }

    /// Waits for writes under way, takes a last checkpoint, and gives up the memory and the
    /// directory. The region is closed even if this reports an error. Closing again does nothing.
    pub fn close(&self) -> Result<()> {
        self.with_engine(|engine| {
            let outcome = engine.close();
            self.waits.wake_all();
            outcome
        })
    }

    pub(crate) fn waits(&self) -> &Arc<Waits> {
        &self.waits
    }

    pub(super) fn write_limit(&self) -> WriteLimit {
        self.write_limit
    }

    pub(super) fn with_engine<T>(
        &self,
        work: impl FnOnce(&Arc<dyn Engine>) -> Result<T>,
    ) -> Result<T> {
        let engine = self.engine.get()?;
        panics::contain(engine, || work(engine))
    }
}

impl Drop for Region {
    fn drop(&mut self) {
        if self.engine.get().is_ok()
            && let Err(error) = self.close()
        {
            log::error!("closing a dropped region failed: {error}");
        }
    }
}

impl fmt::Debug for Region {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Region").finish_non_exhaustive()
    }
}

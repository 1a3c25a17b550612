//! The page engine: caches as B+Trees and rows in page memory, with a log and checkpoints.

mod backup;
mod batch;
mod cache;
mod catalog;
mod clock;
mod compaction;
mod cursor;
mod eviction;
#[cfg(feature = "cli")]
pub mod examine;
mod expiry;
mod expiry_pass;
mod index_steps;
mod index_trees;
mod indexed;
mod indexes;
mod keys;
mod lives;
mod metrics;
mod open;
mod partition;
mod read;
mod record;
mod redo;
mod region;
mod replica;
mod steps;
mod storage;
#[cfg(test)]
mod tests;
mod verify;
mod warm_up;
mod write;

use std::path::Path;
use std::sync::Arc;
use std::thread::JoinHandle;

use self::cache::Cache;
use self::region::Region;
use self::storage::PageStorage;
use crate::disk::{Disk, RealDisk};
use crate::error::{Error, Result};
use crate::locks::Owner;
use crate::metrics::{Metric, Reading};
use crate::storage::{CacheId, CacheRequest, Engine, ExternalLog, RegionConfig, Storage, Writes};
use crate::sync::Mutex;
use crate::sys::thread;

/// Opens a region, and recovers it if it was not closed.
pub fn open(config: RegionConfig) -> Result<Arc<dyn Engine>> {
    Ok(Arc::new(PageEngine::open(config)?))
}

struct PageEngine {
    region: Arc<Region>,
    /// Closing holds it throughout, so that no call to close returns before the end.
    to_close: Mutex<Option<Background>>,
}

/// The checkpointer's thread, unless the region is read-only, and the directory.
type Background = (Option<JoinHandle<()>>, Arc<dyn Disk>);

impl PageEngine {
    fn open(config: RegionConfig) -> Result<Self> {
        let region = Arc::new(Region::open(&config)?);
        let mut to_close = None;
        if let Some(persistence) = config.persistence {
            if region.is_read_only() {
                return Ok(Self { region, to_close: Mutex::new(Some((None, persistence.disk))) });
            }
            let region = region.clone();
            let run = move || region.checkpointer.iter().for_each(|it| it.run(&*region));
            to_close = Some((Some(thread::spawn("pagemem-ckpt", run)?), persistence.disk));
        }
        let engine = Self { region, to_close: Mutex::new(to_close) };
        engine.region.sweep_garbage();
        engine.region.resume_expiry().map(|()| engine)
    }

    fn disk(&self) -> Option<&dyn Disk> {
        Some(self.region.checkpointer.as_ref()?.store.disk())
    }

    /// Ends all writing if somebody else has removed or replaced a file of the region.
    fn check_files(&self) -> Result<()> {
        let Some(disk) = self.disk() else { return Ok(()) };
        disk.check_files().inspect_err(|cause| self.region.fail_on_io(cause))
    }

    fn storage(&self, cache: Arc<Cache>) -> Arc<dyn Storage> {
        Arc::new(PageStorage { region: self.region.clone(), cache })
    }
}

impl Engine for PageEngine {
    fn open_cache(&self, name: &str, request: &CacheRequest) -> Result<Arc<dyn Storage>> {
        self.region.open_cache(name, request).map(|cache| self.storage(cache))
    }

    fn with_cache(
        &self,
        id: CacheId,
        visit: &mut dyn FnMut(&dyn Storage) -> Result<()>,
    ) -> Result<()> {
        visit(&PageStorage { region: self.region.clone(), cache: self.region.cache_by_id(id)? })
    }

    fn cache_names(&self) -> Result<Vec<String>> {
        self.check_open().map(|()| self.region.catalog.names())
    }

    fn drop_cache(&self, name: &str) -> Result<bool> {
        self.region.drop_cache(name)
    }

    fn commit(&self, writes: &Writes, owner: Owner) -> Result<()> {
        self.region.commit_and(writes, owner, || ())
    }

    fn sync(&self) -> Result<()> {
        self.check_files()?;
        self.region.sync()
    }

    fn checkpoint(&self) -> Result<()> {
        self.check_files()?;
        self.region.checkpoint()
    }

    fn backup(&self, directory: &Path) -> Result<()> {
        self.region.backup(|| {
            let source = self.disk().expect("only a persistent region opens a backup's target");
            Ok(Arc::new(RealDisk::open_for_copy(directory, source)?))
        })
    }

    fn compact(&self) -> Result<()> {
        self.region.compact()
    }

    fn verify(&self) -> Result<()> {
        self.region.verify()
    }

    fn metric(&self, metric: Metric) -> Result<u64> {
        self.region.metric(metric)
    }

    fn metrics(&self) -> Result<Vec<Reading>> {
        self.region.metrics()
    }

    fn advance_clock(&self, ms: u64) -> Result<()> {
        self.region.advance_clock(ms)
    }

    fn check_open(&self) -> Result<()> {
        self.region.gate.check_open()
    }

    fn fail(&self, cause: Error) {
        self.region.gate.fail(&cause);
    }

    fn close(&self) -> Result<()> {
        let (region, mut to_close) = (&*self.region, self.to_close.lock());
        region.stop_expiry();
        if !region.gate.close() {
            return Ok(());
        }
        region.catalog.all().iter().for_each(|cache| cache.bar(Some(Error::region_closed())));
        let mut outcome = Ok(());
        if let Some((checkpointer, (thread, disk))) =
            region.checkpointer.as_ref().zip(to_close.take())
        {
            if let Some(thread) = thread {
                checkpointer.stop();
                let _ = thread.join();
                outcome = checkpointer.take_last(region);
            }
            outcome = outcome.and(region.log().map_or(Ok(()), |log| log.close()));
            checkpointer.store.close();
            outcome = disk.check_files().and(outcome);
            disk.unlock();
        }
        region.memory.close();
        outcome
    }

    fn external_log(&self) -> Result<&dyn ExternalLog> {
        Ok(self)
    }
}

impl Drop for PageEngine {
    fn drop(&mut self) {
        if let Err(error) = self.close() {
            log::error!("{}: closing failed: {error}", self.region);
        }
    }
}

//! A region, as the storage API sees it.

use std::path::Path;
use std::sync::Arc;

use crate::disk::{Disk, RealDisk};
use crate::engine::page::ddl::{drop_cache, free_index_garbage, open_cache};
use crate::engine::page::maintenance::{all_metrics, backup, compact, region_metric, verify};
use crate::engine::page::recovery::open_region;
use crate::engine::page::replication::{commit_applied, forget_group};
use crate::engine::page::state::{Cache, CacheHandle, Region};
use crate::engine::page::write::{advance_clock, commit_batch, resume_expiry, stop_expiry};
use crate::error::{Error, Result};
use crate::locks::Owner;
use crate::metrics::{Metric, Reading};
use crate::storage::{
    Applied, CacheId, CacheRequest, Engine, ExternalLog, Progress, RegionConfig, Storage, Writes,
};
use crate::sync::Mutex;
use crate::sys::thread::{self, JoinHandle};

/// Opens a region, and recovers it if it was not closed.
pub fn open(config: RegionConfig) -> Result<Arc<dyn Engine>> {
    Ok(Arc::new(PageEngine::open(config)?))
}

/// An open region with its checkpointer's thread. Dropping it closes the region.
pub struct PageEngine {
    pub region: Arc<Region>,
    /// What closing must end. Closing holds the lock throughout, so that no call to close returns
    /// before the end.
    to_close: Mutex<Option<Background>>,
}

/// The checkpointer's thread, unless the region is read-only, and the directory.
type Background = (Option<JoinHandle>, Arc<dyn Disk>);

impl PageEngine {
    pub fn open(config: RegionConfig) -> Result<Self> {
        let region = Arc::new(open_region(&config)?);
        let mut to_close = None;
        if let Some(persistence) = config.persistence {
            if region.is_read_only() {
                return Ok(Self { region, to_close: Mutex::new(Some((None, persistence.disk))) });
            }
            let region = region.clone();
            let run = move || {
                if let Some(checkpointer) = region.checkpointer() {
                    checkpointer.run(&*region);
                }
            };
            to_close = Some((Some(thread::spawn("pagemem-ckpt", run)?), persistence.disk));
        }
        let engine = Self { region, to_close: Mutex::new(to_close) };
        free_index_garbage(&engine.region);
        resume_expiry(&engine.region).map(|()| engine)
    }

    fn disk(&self) -> Option<&dyn Disk> {
        Some(self.region.checkpointer()?.store.disk())
    }

    /// Ends all writing if somebody else has removed or replaced a file of the region.
    fn check_files(&self) -> Result<()> {
        let Some(disk) = self.disk() else { return Ok(()) };
        disk.check_files().inspect_err(|cause| self.region.fail_on_io(cause))
    }

    fn storage(&self, cache: Arc<Cache>) -> Arc<dyn Storage> {
        Arc::new(CacheHandle { region: self.region.clone(), cache })
    }
}

impl Engine for PageEngine {
    fn open_cache(&self, name: &str, request: &CacheRequest) -> Result<Arc<dyn Storage>> {
        open_cache(&self.region, name, request).map(|cache| self.storage(cache))
    }

    fn with_cache(
        &self,
        id: CacheId,
        visit: &mut dyn FnMut(&dyn Storage) -> Result<()>,
    ) -> Result<()> {
        visit(&CacheHandle { region: self.region.clone(), cache: self.region.cache_by_id(id)? })
    }

    fn cache_names(&self) -> Result<Vec<String>> {
        self.check_open().map(|()| self.region.catalog.names())
    }

    fn drop_cache(&self, name: &str) -> Result<bool> {
        drop_cache(&self.region, name)
    }

    fn commit(&self, writes: &Writes, owner: Owner) -> Result<()> {
        commit_batch(&self.region, writes, owner, || ())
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
        backup(&self.region, || {
            let source = self.disk().expect("only a persistent region opens a backup's target");
            Ok(Arc::new(RealDisk::open_for_copy(directory, source)?))
        })
    }

    fn compact(&self) -> Result<()> {
        compact(&self.region)
    }

    fn verify(&self) -> Result<()> {
        verify(&self.region)
    }

    fn metric(&self, metric: Metric) -> Result<u64> {
        region_metric(&self.region, metric)
    }

    fn metrics(&self) -> Result<Vec<Reading>> {
        all_metrics(&self.region)
    }

    fn advance_clock(&self, ms: u64) -> Result<()> {
        advance_clock(&self.region, ms)
    }

    fn check_open(&self) -> Result<()> {
        self.region.health.check_open()
    }

    fn fail(&self, cause: Error) {
        self.region.health.fail(&cause);
    }

    fn close(&self) -> Result<()> {
        let region = &*self.region;
        let mut to_close = self.to_close.lock();
        stop_expiry(region);
        if !region.health.close() {
            return Ok(());
        }
        // This waits for the writes under way.
        drop(region.lock_exclusive());
        for cache in region.catalog.all() {
            cache.fence(Some(Error::region_closed()));
        }
        let mut outcome = Ok(());
        if let Some((checkpointer, (thread, disk))) = region.checkpointer().zip(to_close.take()) {
            if let Some(thread) = thread {
                checkpointer.stop();
                thread.join();
                outcome = checkpointer.take_last(region);
            }
            if let Some(wal) = region.wal() {
                outcome = outcome.and(wal.close());
            }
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

impl ExternalLog for PageEngine {
    fn commit_applied(&self, writes: &Writes, owner: Owner, applied: Applied) -> Result<()> {
        commit_applied(&self.region, writes, owner, applied)
    }

    fn progress(&self, group: u64) -> Result<Progress> {
        self.check_open().map(|()| self.region.groups.progress(group))
    }

    fn groups(&self) -> Result<Vec<Progress>> {
        self.check_open().and_then(|()| self.region.groups.all())
    }

    fn forget_group(&self, group: u64) -> Result<()> {
        forget_group(&self.region, group)
    }
}

impl Drop for PageEngine {
    fn drop(&mut self) {
        if let Err(error) = self.close() {
            log::error!("{}: closing failed: {error}", self.region);
        }
    }
}

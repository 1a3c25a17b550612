//! The page engine: caches as B+Trees and rows in page memory, with a log and checkpoints.

mod batch;
mod cache;
mod catalog;
mod clock;
mod cursor;
mod eviction;
mod expiry;
mod keys;
mod lives;
mod open;
mod partition;
mod read;
mod record;
mod redo;
mod region;
#[cfg(test)]
mod tests;
mod verify;
mod write;

use std::sync::Arc;
use std::thread::JoinHandle;

use self::cache::{Cache, with_layout};
use self::cursor::Cursor;
use self::region::Region;
use crate::disk::Disk;
use crate::error::{Error, ErrorKind, Result};
use crate::listeners::Listeners;
use crate::locks::{LockTable, Owner};
use crate::metrics::Metric;
use crate::storage::{
    CacheConfig, CacheId, CacheRequest, Condition, Engine, Lookup, Outcome, RegionConfig, Scan,
    ScanRange, Storage, Ttl, Write,
};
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

/// The checkpointer's thread, and the directory that it writes to.
type Background = (JoinHandle<()>, Arc<dyn Disk>);

impl PageEngine {
    fn open(config: RegionConfig) -> Result<Self> {
        let region = Arc::new(Region::open(&config)?);
        let mut to_close = None;
        if let Some(persistence) = config.persistence {
            let region = region.clone();
            let run = move || region.checkpointer.iter().for_each(|it| it.run(&*region));
            to_close = Some((thread::spawn("pagemem-ckpt", run)?, persistence.disk));
        }
        let engine = Self { region, to_close: Mutex::new(to_close) };
        engine.region.resume_expiry().map(|()| engine)
    }

    fn storage(&self, cache: Arc<Cache>) -> Arc<dyn Storage> {
        Arc::new(PageStorage { region: self.region.clone(), cache })
    }
}

impl Engine for PageEngine {
    fn open_cache(&self, name: &str, request: &CacheRequest) -> Result<Arc<dyn Storage>> {
        self.region.open_cache(name, request).map(|cache| self.storage(cache))
    }

    fn cache_by_id(&self, id: CacheId) -> Result<Arc<dyn Storage>> {
        self.region.cache_by_id(id).map(|cache| self.storage(cache))
    }

    fn cache_names(&self) -> Result<Vec<String>> {
        self.check_open().map(|()| self.region.catalog.names())
    }

    fn drop_cache(&self, name: &str) -> Result<bool> {
        self.region.drop_cache(name)
    }

    fn commit(&self, writes: &[Write<'_>], owner: Owner) -> Result<()> {
        self.region.commit(writes, owner)
    }

    fn sync(&self) -> Result<()> {
        self.region.sync()
    }

    fn checkpoint(&self) -> Result<()> {
        self.region.checkpoint()
    }

    fn verify(&self) -> Result<()> {
        self.region.verify()
    }

    fn metric(&self, metric: Metric) -> Result<u64> {
        self.region.metric(metric)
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
            checkpointer.stop();
            let _ = thread.join();
            outcome = checkpointer.take_last(region);
            outcome = outcome.and(region.log().map_or(Ok(()), |log| log.close()));
            checkpointer.store.close();
            disk.unlock();
        }
        region.memory.close();
        outcome
    }
}

impl Drop for PageEngine {
    fn drop(&mut self) {
        if let Err(error) = self.close() {
            log::error!("closing a region failed: {error}");
        }
    }
}

struct PageStorage {
    region: Arc<Region>,
    cache: Arc<Cache>,
}

impl Storage for PageStorage {
    fn id(&self) -> CacheId {
        self.cache.id()
    }

    fn config(&self) -> CacheConfig {
        self.cache.settings.config
    }

    fn check_open(&self) -> Result<()> {
        self.cache.check_usable().or_else(|why| match why.kind() {
            ErrorKind::Closed => Err(why),
            _ => Ok(()),
        })
    }

    fn read(&self, key: &[u8], buffer: &mut [u8]) -> Result<Option<usize>> {
        self.region.read(&self.cache, key, buffer)
    }

    fn read_to_vec(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        read::copy_value(|buffer| self.read(key, buffer))
    }

    fn read_many(&self, keys: &[&[u8]], buffer: &mut [u8], answers: &mut [Lookup]) -> Result<()> {
        with_layout!(self.cache, L => self.region.read_many::<L>(&self.cache, keys, buffer, answers))
    }

    fn write(&self, key: &[u8], value: &[u8], owner: Owner) -> Result<()> {
        match self.cache.times_plain_puts() {
            true => self.region.write_timed(&self.cache, key, value, None, owner),
            false => self.region.write(&self.cache, key, Some(value), owner).map(drop),
        }
    }

    fn write_with_ttl(&self, key: &[u8], value: &[u8], ttl: Ttl, owner: Owner) -> Result<()> {
        self.region.write_timed(&self.cache, key, value, Some(ttl), owner)
    }

    fn ttl(&self, key: &[u8]) -> Result<Option<Ttl>> {
        self.region.ttl(&self.cache, key)
    }

    fn set_ttl(&self, key: &[u8], ttl: Ttl, owner: Owner) -> Result<bool> {
        self.region.set_ttl(&self.cache, key, ttl, owner)
    }

    fn remove(&self, key: &[u8], owner: Owner) -> Result<bool> {
        self.region.write(&self.cache, key, None, owner)
    }

    fn write_if(
        &self,
        key: &[u8],
        value: Option<&[u8]>,
        owner: Owner,
        condition: &Condition<'_>,
    ) -> Result<Outcome> {
        self.region.write_if(&self.cache, key, value, owner, condition)
    }

    fn locks(&self) -> &LockTable {
        &self.cache.locks
    }

    fn listeners(&self) -> &Listeners {
        &self.cache.listeners
    }

    fn settle(&self, key: &[u8]) -> Result<()> {
        self.region.settle(&self.cache, key)
    }

    fn scan(self: Arc<Self>, range: ScanRange<'_>) -> Result<Box<dyn Scan>> {
        self.cache.check_usable()?;
        Ok(Box::new(PageScan { cursor: Cursor::new(&self.cache, range), storage: self }))
    }

    fn count(&self) -> Result<u64> {
        let count = self.cache.entries.sum();
        self.cache.check_usable().map(|()| count)
    }

    fn clear(&self, owner: Owner) -> Result<()> {
        self.region.clear(&self.cache, owner)
    }
}

struct PageScan {
    storage: Arc<PageStorage>,
    cursor: Cursor,
}

impl Scan for PageScan {
    fn next(&mut self) -> Result<Option<(&[u8], &[u8])>> {
        self.cursor.next(&self.storage.region, &self.storage.cache)
    }
}

//! The RocksDB engine: a region as one database, and each write as one of its batches.
//!
//! Locks are taken in this order, and those of one kind by rising id or number:
//!
//! 1. Caches' write locks: shared for writes to entries, exclusive to change or check a whole cache.
//! 2. Caches' stripes, which cover their keys.
//! 3. The catalog, or the stripes that cover the values of unique indexes.
//! 4. The database.

mod cache;
mod database;
mod exit;
mod files;
mod flusher;
mod layout;
mod open;
mod write;

use std::collections::BTreeMap;
use std::sync::Arc;

use rocksdb::WriteBatch;

use self::cache::Cache;
use self::database::Database;
use self::flusher::Flusher;
use self::write::ValueLocks;
use super::maps::{self, ENTRIES, Maps, Plan};
use crate::disk::Disk;
use crate::disk::codec::Reader;
use crate::error::{Error, Result};
use crate::locks::Owner;
use crate::storage::{CacheId, CacheRequest, Engine, RegionConfig, Storage, Writes};
use crate::sync::{Mutex, RwLock};

/// Opens a region, and recovers it if it was not closed.
pub fn open(config: RegionConfig) -> Result<Arc<dyn Engine>> {
    let no_path = || Error::invalid_argument("engine=rocksdb needs a path");
    let persistence = config.persistence.ok_or_else(no_path)?;
    let db = open::open_database(config.max_size, &persistence)?;
    let database = Arc::new(Database::new(db, &persistence));
    exit::close_at_exit(&database);
    let catalog = RwLock::new(Catalog::load(&database)?);
    let to_close = Mutex::new(Some((Flusher::start(&database, &persistence)?, persistence.disk)));
    Ok(Arc::new(RocksEngine { database, catalog, to_close }))
}

struct RocksEngine {
    database: Arc<Database>,
    catalog: RwLock<Catalog>,
    /// `close` holds this lock throughout, so that no call to close returns before the end.
    to_close: Mutex<Option<(Flusher, Arc<dyn Disk>)>>,
}

#[derive(Default)]
struct Catalog {
    by_name: BTreeMap<String, Arc<Cache>>,
    by_id: BTreeMap<CacheId, Arc<Cache>>,
    last_id: u32,
    /// All caches share these locks.
    value_locks: Arc<ValueLocks>,
}

impl Catalog {
    fn load(database: &Arc<Database>) -> Result<Self> {
        let mut catalog = Self::default();
        let mut load = || {
            let last_id = database.get(layout::LAST_ID)?;
            catalog.last_id = last_id.map_or(Ok(0), |bytes| Reader::new(&bytes).u32())?;
            for (name, value) in database.list(layout::CACHES)? {
                let name = String::from_utf8(name).map_err(Error::corrupted)?;
                let (id, config, table) = layout::decode_cache(&value)?;
                if id.0 > catalog.last_id || catalog.by_id.contains_key(&id) {
                    return Err(Error::corrupted("a cache's id is wrong"));
                }
                let locks = catalog.value_locks.clone();
                let cache = Cache::new(database, locks, &name, (id, config, table.map(Arc::new)));
                catalog.add(cache).load_count()?;
            }
            database.list(layout::GARBAGE)?.iter().try_for_each(|(it, _)| catalog.sweep(it))
        };
        load().map_err(|error| error.context("in the catalog"))?;
        Ok(catalog)
    }

    /// Empties what a crash has left of an index, and nothing that is in use.
    fn sweep(&self, prefix: &[u8]) -> Result<()> {
        let (id, map) = layout::decode_prefix(prefix)?;
        let cache = self.by_id.get(&id);
        let table = cache.map(|cache| cache.table()).transpose()?.flatten();
        if id.0 == 0 || map == ENTRIES || table.is_some_and(|table| table.find(map).is_some()) {
            return Err(Error::corrupted("a map that is in use is marked as garbage"));
        }
        if let Some(cache) = cache {
            cache.sweep(map);
        }
        Ok(())
    }

    fn add(&mut self, cache: Cache) -> Arc<Cache> {
        let cache = Arc::new(cache);
        self.by_name.insert(cache.name().to_owned(), cache.clone());
        self.by_id.insert(cache.id(), cache.clone());
        cache
    }
}

impl RocksEngine {
    fn find(&self, name: &str) -> Result<Option<Arc<Cache>>> {
        self.check_open().map(|()| self.catalog.read().by_name.get(name).cloned())
    }

    fn by_id(&self, id: CacheId) -> Result<Arc<Cache>> {
        self.check_open()?;
        self.catalog.read().by_id.get(&id).cloned().ok_or_else(maps::dropped_from_batch)
    }

    fn create(&self, name: &str, request: &CacheRequest) -> Result<Arc<Cache>> {
        let mut catalog = self.catalog.write();
        if let Some(cache) = catalog.by_name.get(name) {
            return Ok(cache.clone());
        }
        let (id, config, table) = maps::new_cache(catalog.last_id, request)?;
        let (key, value) = layout::encode_cache(name, id, config, table.as_deref());
        let mut batch = WriteBatch::default();
        batch.put(key, value);
        batch.put(layout::LAST_ID, id.0.to_le_bytes());
        self.database.write(batch)?;
        catalog.last_id = id.0;
        let locks = catalog.value_locks.clone();
        Ok(catalog.add(Cache::new(&self.database, locks, name, (id, config, table))))
    }
}

impl Engine for RocksEngine {
    fn open_cache(&self, name: &str, request: &CacheRequest) -> Result<Arc<dyn Storage>> {
        let cache = self.find(name)?.map_or_else(|| self.create(name, request), Ok)?;
        cache.check_request(request)?;
        Ok(cache)
    }

    fn with_cache(
        &self,
        id: CacheId,
        visit: &mut dyn FnMut(&dyn Storage) -> Result<()>,
    ) -> Result<()> {
        visit(&*self.by_id(id)?)
    }

    fn cache_names(&self) -> Result<Vec<String>> {
        self.check_open().map(|()| self.catalog.read().by_name.keys().cloned().collect())
    }

    fn drop_cache(&self, name: &str) -> Result<bool> {
        let Some(cache) = self.find(name)? else { return Ok(false) };
        let exclusive = cache.write_lock.write();
        let mut catalog = self.catalog.write();
        if !catalog.by_id.contains_key(&cache.id()) {
            return Ok(false);
        }
        cache.erase(&exclusive)?;
        catalog.by_name.remove(name);
        catalog.by_id.remove(&cache.id());
        Ok(true)
    }

    fn commit(&self, writes: &Writes, owner: Owner) -> Result<()> {
        self.database.check_writable()?;
        let writes = maps::last_of_each_key(writes)?;
        let parts =
            maps::by_cache(&writes).map(|writes| Ok((self.by_id(writes[0].cache)?, writes)));
        let parts = parts.collect::<Result<Vec<_>>>()?;
        let _shared = Vec::from_iter(parts.iter().map(|(cache, _)| cache.write_lock.read()));
        let plans = parts.iter().map(|(cache, writes)| {
            let held = cache.stripes.hold(writes.iter().map(|write| write.key));
            Ok((held, Plan::of_batch(&**cache, writes, owner)?))
        });
        write::apply(&mut plans.collect::<Result<Vec<_>>>()?)
    }

    fn sync(&self) -> Result<()> {
        self.database.sync()
    }

    fn checkpoint(&self) -> Result<()> {
        self.database.flush()
    }

    fn verify(&self) -> Result<()> {
        let caches = Vec::from_iter(self.catalog.read().by_id.values().cloned());
        for cache in caches {
            let _exclusive = cache.write_lock.write();
            if cache.check_open().is_ok() {
                maps::verify(&*cache)?;
            }
        }
        self.check_open()
    }

    fn check_open(&self) -> Result<()> {
        self.database.check_open()
    }

    fn fail(&self, cause: Error) {
        self.database.fail(&cause);
    }

    fn close(&self) -> Result<()> {
        let mut to_close = self.to_close.lock();
        let Some((flusher, disk)) = to_close.take() else { return Ok(()) };
        drop(flusher);
        let outcome = self.database.close();
        disk.unlock();
        outcome
    }
}

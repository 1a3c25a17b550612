//! The heap engine: each cache as `BTreeMap`s, in memory only. It is the plainest thing that keeps
//! the promises of [`crate::storage`], and so the place to begin reading.
//!
//! 1. Each writer holds the region's one write lock. So what it has read stays true until it unlocks.
//! 2. A writer checks everything first, and then changes the state in one step that readers wait for.

mod cache;
mod state;

use std::sync::{Arc, OnceLock};

use self::cache::Cache;
use self::state::State;
use super::maps::{self, Maps, Plan};
use crate::error::{Error, Result};
use crate::locks::Owner;
use crate::storage::{CacheId, CacheRequest, Engine, RegionConfig, Storage, Writes};
use crate::sync::{Mutex, MutexGuard, RwLock};

pub fn open(config: RegionConfig) -> Result<Arc<dyn Engine>> {
    let state = RwLock::new(Some(State::new(config.max_size)));
    Ok(Arc::new(HeapEngine(Arc::new(Region {
        write_lock: Mutex::default(),
        failure: OnceLock::new(),
        state,
    }))))
}

struct HeapEngine(Arc<Region>);

struct Region {
    write_lock: Mutex<()>,
    failure: OnceLock<Error>,
    /// `None` once the region is closed.
    state: RwLock<Option<State>>,
}

impl Region {
    fn read<T>(&self, look: impl FnOnce(&State) -> Result<T>) -> Result<T> {
        look(self.state.read().as_ref().ok_or_else(Error::region_closed)?)
    }

    fn lock_for_write(&self) -> Result<MutexGuard<'_, ()>> {
        let writing = self.write_lock.lock();
        self.read(|_| match self.failure.get() {
            Some(failure) => Err(failure.clone()),
            None => Ok(writing),
        })
    }

    /// The caller holds the write lock.
    fn change<T>(&self, change: impl FnOnce(&mut State) -> Result<T>) -> Result<T> {
        debug_assert!(self.write_lock.is_locked());
        change(self.state.write().as_mut().ok_or_else(Error::region_closed)?)
    }

    /// The caller has held the write lock since it made the plans.
    fn apply(&self, plans: &[Plan<'_, Cache>]) -> Result<()> {
        plans.iter().try_for_each(Plan::check_unique)?;
        self.change(|state| state.apply(plans))
    }
}

impl Engine for HeapEngine {
    fn open_cache(&self, name: &str, request: &CacheRequest) -> Result<Arc<dyn Storage>> {
        let region = &self.0;
        let find = || region.read(|state| Ok(state.find(name)));
        let cache = match find()? {
            Some(cache) => cache,
            None => {
                let _writing = region.lock_for_write()?;
                let create = || region.change(|state| state.create(region, name, request));
                find()?.map_or_else(create, Ok)?
            }
        };
        cache.check_request(request)?;
        Ok(cache)
    }

    fn with_cache(
        &self,
        id: CacheId,
        visit: &mut dyn FnMut(&dyn Storage) -> Result<()>,
    ) -> Result<()> {
        visit(&*self.0.read(|state| state.by_id(id))?)
    }

    fn cache_names(&self) -> Result<Vec<String>> {
        self.0.read(|state| Ok(state.caches().map(|cache| cache.name.clone()).collect()))
    }

    fn drop_cache(&self, name: &str) -> Result<bool> {
        let _writing = self.0.lock_for_write()?;
        self.0.change(|state| Ok(state.remove(name)))
    }

    fn commit(&self, writes: &Writes, owner: Owner) -> Result<()> {
        let writes = maps::last_of_each_key(writes)?;
        let _writing = self.0.lock_for_write()?;
        let caches: Vec<_> = self
            .0
            .read(|state| maps::by_cache(&writes).map(|it| state.by_id(it[0].cache)).collect())?;
        let parts = caches.iter().zip(maps::by_cache(&writes));
        let plans = parts.map(|(cache, writes)| Plan::of_batch(&**cache, writes, owner));
        self.0.apply(&plans.collect::<Result<Vec<_>>>()?)
    }

    fn sync(&self) -> Result<()> {
        self.check_open()
    }

    fn checkpoint(&self) -> Result<()> {
        self.check_open()
    }

    fn verify(&self) -> Result<()> {
        let _writing = self.0.write_lock.lock();
        let caches = self.0.read(|state| Ok(Vec::from_iter(state.caches().cloned())))?;
        caches.iter().try_for_each(|cache| maps::verify(&**cache))
    }

    fn check_open(&self) -> Result<()> {
        self.0.read(|_| Ok(()))
    }

    fn fail(&self, cause: Error) {
        self.0.failure.get_or_init(|| cause);
    }

    fn close(&self) -> Result<()> {
        let _writing = self.0.write_lock.lock();
        *self.0.state.write() = None;
        Ok(())
    }
}

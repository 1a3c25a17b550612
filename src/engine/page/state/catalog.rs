//! The caches of a region, by name and by id.
//!
//! The stored catalog is a cache in key order, from a name to its [`Settings`]. Its one other entry is
//! the clock mark.

use std::collections::BTreeMap;
use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::cache::Cache;
use super::settings::Settings;
use crate::checkpoint::Exclusive;
use crate::error::{self, Error, Result};
use crate::metrics::{Event, Events};
use crate::storage::CacheId;
use crate::sync::RwLock;

pub struct Catalog {
    /// The cache that holds the catalog's own entries.
    pub stored: Arc<Cache>,
    caches: RwLock<Caches>,
}

#[derive(Default)]
struct Caches {
    by_name: BTreeMap<String, Arc<Cache>>,
    by_id: FxHashMap<CacheId, Arc<Cache>>,
    /// The sum of the events of the caches that were dropped.
    of_dropped: Events,
}

impl Catalog {
    pub fn new() -> Self {
        let stored = Arc::new(Cache::new(String::new(), Settings::CATALOG, None));
        Self { stored, caches: RwLock::default() }
    }

    pub fn by_name(&self, name: &str) -> Option<Arc<Cache>> {
        self.caches.read().by_name.get(name).cloned()
    }

    pub fn by_id(&self, id: CacheId) -> Option<Arc<Cache>> {
        self.caches.read().by_id.get(&id).cloned()
    }

    pub fn names(&self) -> Vec<String> {
        self.caches.read().by_name.keys().cloned().collect()
    }

    /// The users' caches. It fails if there is no memory for the list.
    pub fn users_caches(&self) -> Result<Vec<Arc<Cache>>> {
        error::collect(self.caches.read().by_name.values().cloned().map(Ok))
    }

    /// Every cache, the catalog's own first.
    pub fn all(&self) -> Vec<Arc<Cache>> {
        [&self.stored].into_iter().chain(self.caches.read().by_name.values()).cloned().collect()
    }

    /// How often something has happened in any cache, dropped ones included.
    pub fn count_of(&self, event: Event) -> u64 {
        let Caches { by_name, of_dropped, .. } = &*self.caches.read();
        by_name
            .values()
            .map(|cache| &cache.events)
            .chain([of_dropped])
            .map(|it| it.sum(event))
            .sum()
    }

    /// Forgets a cache that is dropped, but keeps its counts of events.
    pub fn unregister(&self, _: &Exclusive<'_>, cache: &Cache) {
        let mut caches = self.caches.write();
        caches.by_name.remove(&cache.name);
        caches.by_id.remove(&cache.id());
        caches.of_dropped.absorb(&cache.events);
    }

    /// Makes a cache from its entry in the catalog.
    pub fn register(&self, name: &[u8], settings: &[u8]) -> Result<Arc<Cache>> {
        let (settings, table) =
            Settings::decode(settings).map_err(|error| self.stored.add_context(&error))?;
        let mut caches = self.caches.write();
        let name = str::from_utf8(name)
            .ok()
            .filter(|&name| {
                !caches.by_name.contains_key(name) && !caches.by_id.contains_key(&settings.id)
            })
            .ok_or_else(|| Error::corrupted("in the catalog: a cache's name or id is wrong"))?;
        let cache = Arc::new(Cache::new(name.to_owned(), settings, table));
        caches.by_name.insert(name.to_owned(), cache.clone());
        caches.by_id.insert(settings.id, cache.clone());
        Ok(cache)
    }
}

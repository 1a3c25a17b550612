//! The caches of a region: creating, clearing and dropping them.
//!
//! The catalog is a cache in key order, from a name to its [`Settings`]. Whatever changes those, or
//! takes pages away from a cache, does so with the gate shut. Its one other entry is the clock's mark.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use rustc_hash::{FxHashMap, FxHashSet};

use super::cache::{Cache, Settings};
use super::record;
use super::region::Region;
use super::write::Session;
use crate::checkpoint::Shut;
use crate::error::{self, Error, ErrorKind, Result};
use crate::indexing::Table;
use crate::locks::Owner;
use crate::memory::Extents;
use crate::metrics::{Event, Events};
use crate::rows::{INDEX_PARTITION, Value};
use crate::schema::Schema;
use crate::storage::{CacheConfig, CacheId, CacheRequest, Order, PartitionState};
use crate::store::{Space, SpaceId, Store};
use crate::sync::{RwLock, Stripe};

pub struct Catalog {
    pub stored: Arc<Cache>,
    caches: RwLock<Caches>,
}

#[derive(Default)]
struct Caches {
    by_name: BTreeMap<String, Arc<Cache>>,
    by_id: FxHashMap<CacheId, Arc<Cache>>,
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

    /// The users' caches, for a call that can be refused.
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

    /// Makes a cache from its entry in the catalog.
    pub fn register(&self, name: &[u8], settings: &[u8]) -> Result<Arc<Cache>> {
        let (settings, table) =
            Settings::decode(settings).map_err(|error| self.stored.blame(&error))?;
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

/// Gives each generation of each partition an id of its own.
pub enum Spaces {
    Stored(Arc<Store>),
    InMemory { last: u32, live: FxHashSet<SpaceId> },
}

impl Spaces {
    pub fn create(&mut self, cache: u32, partition: u16) -> Result<(SpaceId, Option<Arc<Space>>)> {
        match self {
            Self::Stored(store) => {
                store.create_space(cache, partition).map(|it| (it.id(), Some(it)))
            }
            // Each has a page, so there are fewer than ids.
            Self::InMemory { last, live } => loop {
                error::grow(|| live.try_reserve(1))?;
                *last = *last % SpaceId::MAX + 1;
                if live.insert(SpaceId(*last)) {
                    return Ok((SpaceId(*last), None));
                }
            },
        }
    }

    pub fn remove(&mut self, id: SpaceId) {
        match self {
            Self::Stored(store) => store.drop_space(id),
            Self::InMemory { live, .. } => _ = live.remove(&id),
        }
    }
}

impl Region {
    /// Runs a drop or a clear. They are the way out of damage and of a full disk, and so are let in
    /// when other writes are not.
    pub fn discarding<T>(&self, work: impl Fn(&Session<'_>, &Shut<'_>) -> Result<T>) -> Result<T> {
        let _ = self.admit(0);
        let shut = self.gate.shut();
        self.gate.check_not_failed()?;
        let work = || work(&Session::on_this_thread(self), &shut);
        let Some(checkpointer) = &self.checkpointer else { return work() };
        self.log().inspect(|log| log.allow_small_segment());
        let mut tries = 0;
        let outcome = checkpointer.store.with_reserve(|| {
            tries += 1;
            work()
        });
        if tries > 1 {
            checkpointer.note_full_disk()
        } else {
            checkpointer.wake()
        }
        outcome
    }

    pub fn cache_by_id(&self, id: CacheId) -> Result<Arc<Cache>> {
        self.gate.check_open()?;
        let dropped = || Error::new(ErrorKind::Closed, "a cache of the batch was dropped");
        self.catalog.by_id(id).ok_or_else(dropped)
    }

    pub fn open_cache(&self, name: &str, request: &CacheRequest) -> Result<Arc<Cache>> {
        self.gate.check_open()?;
        let config = request.or_defaults();
        let hash_bits = if config.order == Order::Hash { 32 } else { 0 };
        let existing = self.catalog.by_name(name);
        if existing.is_none() && self.is_read_only() {
            return Err(Error::read_only().context(format_args!("there is no cache {name:?}")));
        }
        let create = || self.create_cache(name, config, hash_bits, request.schema.clone());
        let cache = existing.map_or_else(create, Ok)?;
        request.check_against(name, cache.settings.config)?;
        let table = cache.indexes.as_ref().map(|indexes| indexes.table());
        Table::check_request(table.as_deref(), name, request.schema.as_ref()).map(|()| cache)
    }

    /// Gives the cache of that name if another thread was first.
    pub fn create_cache(
        &self,
        name: &str,
        config: CacheConfig,
        hash_bits: u8,
        schema: Option<Schema>,
    ) -> Result<Arc<Cache>> {
        self.admit(0)?;
        let shut = self.gate.shut();
        self.gate.check_writable()?;
        if let Some(cache) = self.catalog.by_name(name) {
            return Ok(cache);
        }
        // The catalog's update counter never repeats itself, unless it is damaged.
        let stored = &self.catalog.stored;
        let ids = stored.status(0).position.counter.saturating_add(1)..=u32::MAX.into();
        let mut ids = ids.map(|id| CacheId(id as u32));
        let id = ids.find(|&id| self.catalog.by_id(id).is_none()).ok_or_else(|| {
            Error::invalid_argument("a region can create and drop caches 2^32 times at most")
        })?;
        let settings = Settings { id, config, hash_bits, seed: random_seed() };
        let settings = settings.encode(schema.map(Table::new).as_ref());
        self.shut_with_room(&shut, name.len() + settings.len(), &mut |session| {
            session.write(stored, stored.probe(name.as_bytes()), Some(Value::endless(&settings)))
        })?;
        self.catalog.register(name.as_bytes(), &settings)
    }

    pub fn drop_cache(&self, name: &str) -> Result<bool> {
        self.discarding(|session, shut| self.drop_with(session, shut, name))
    }

    pub fn drop_with(&self, session: &Session<'_>, shut: &Shut<'_>, name: &str) -> Result<bool> {
        let Some(cache) = self.catalog.by_name(name) else { return Ok(false) };
        let stored = &self.catalog.stored;
        session.write(stored, stored.probe(name.as_bytes()), None)?;
        cache.bar(Some(Error::new(ErrorKind::Closed, format_args!("cache {name:?} was dropped"))));
        let mut caches = self.catalog.caches.write();
        caches.by_name.remove(name);
        caches.by_id.remove(&cache.id());
        caches.of_dropped.absorb(&cache.events);
        drop(caches);
        self.discard(shut, &cache);
        Ok(true)
    }

    /// It reads none of the cache's pages.
    pub fn clear(&self, cache: &Cache, owner: Owner) -> Result<()> {
        self.discarding(|session, shut| {
            if self.catalog.by_id(cache.id()).is_none() {
                return cache.check_usable();
            }
            cache.locks.check_all(owner)?;
            session.log(&[&record::clear(cache.id())])?;
            self.clear_with(shut, cache);
            Ok(())
        })
    }

    pub fn clear_with(&self, shut: &Shut<'_>, cache: &Cache) {
        for partition in cache.used_partitions() {
            partition.turn(PartitionState::Owning, Some(partition.status().position.cleared()));
            partition.touch();
        }
        self.discard(shut, cache);
        if cache.fills.is_under_way() {
            (0..cache.partition_count()).for_each(|place| cache.publish_state(place));
        }
        cache.bar(None);
    }

    /// Takes all pages away from one partition. If that is the only one, the indexes' go too.
    pub fn discard_partition(&self, shut: &Shut<'_>, cache: &Cache, place: usize) {
        if cache.partition_count() == 1 {
            self.discard(shut, cache);
            return cache.bar(None);
        }
        let Some(root) = cache.slots()[place].root() else { return };
        // A replay that found the file gone would bar the cache, and pass over the other partitions.
        self.checkpointer.iter().for_each(|it| it.store.keep_until_commit(root.space()));
        let entries = cache.partition(place).entries().cast_signed();
        cache.entries.add(Stripe::current(), entries.wrapping_neg());
        let mut dropped = Extents::default();
        detach(cache, place, &mut dropped);
        self.drop_spaces(shut, &dropped);
    }

    /// Takes all pages away from a cache.
    fn discard(&self, shut: &Shut<'_>, cache: &Cache) {
        self.discard_partitions(shut, cache, 0);
        cache.entries.reset();
        self.gate.release(cache.id().0);
    }

    pub fn discard_index_partition(&self, shut: &Shut<'_>, cache: &Cache) {
        self.discard_partitions(shut, cache, cache.index_place());
        // Unless the cache itself is stranded, only its indexes can have held the gate.
        if cache.check_usable().is_ok() {
            self.gate.release(cache.id().0);
        }
    }

    /// Takes the pages from the partitions in the slots from `first` on: from all, or from the
    /// index partition alone.
    fn discard_partitions(&self, shut: &Shut<'_>, cache: &Cache, first: usize) {
        let mut dropped = Extents::default();
        for place in first..cache.slots().len() {
            detach(cache, place, &mut dropped);
        }
        // Only the store knows a space whose meta page could not be read.
        if let Some(checkpointer) = self.checkpointer.as_ref().filter(|_| cache.is_damaged()) {
            for space in checkpointer.store.spaces() {
                let is_chosen = first == 0 || space.partition() == INDEX_PARTITION;
                if space.cache() == cache.id().0 && is_chosen {
                    dropped.add(space.id(), Some(space.pages()));
                }
            }
        }
        self.drop_spaces(shut, &dropped);
        cache.indexes.iter().for_each(|indexes| indexes.bar(None));
    }

    /// Frees spaces that no partition leads to any more.
    fn drop_spaces(&self, _: &Shut<'_>, dropped: &Extents) {
        if dropped.is_empty() {
            return;
        }
        let mut spaces = self.spaces.lock();
        dropped.spaces().for_each(|id| spaces.remove(id));
        self.memory.purge(dropped);
        // The next checkpoint must happen, even if nothing else changes.
        self.catalog.stored.partition(0).touch();
    }

    /// Takes the roots from the partitions of an in-memory region that have no entries.
    pub fn free_empty_partitions(&self, shut: &Shut<'_>) {
        let mut dropped = Extents::default();
        for cache in self.catalog.all() {
            for (place, ..) in cache.partitions().filter(|it| it.2.entries() == 0) {
                detach(&cache, place, &mut dropped);
            }
        }
        self.drop_spaces(shut, &dropped);
        self.emptied_partitions.store(0, Relaxed);
    }
}

/// Takes its space from a partition, if it has one, and adds the space to `dropped`. Readers find
/// the root gone before anything else is.
fn detach(cache: &Cache, place: usize, dropped: &mut Extents) {
    let slot = &cache.slots()[place];
    let Some((root, partition)) = slot.root().zip(slot.partition()) else { return };
    dropped.add(root.space(), partition.heap.space().map(|space| space.pages()));
    slot.set_root(None);
    partition.move_to(SpaceId(0), None);
}

/// From the system's randomness, so that nobody can choose keys that collide.
fn random_seed() -> u64 {
    use std::hash::{BuildHasher, RandomState};
    RandomState::new().hash_one(0u8)
}

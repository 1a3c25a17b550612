//! Adding columns, and building and dropping indexes.
//!
//! 1. An index exists once the catalog has it. That is one logged put, with the gate shut.
//! 2. Building is not logged. So a checkpoint takes the finished tree to the disk before that put,
//!    and users' writes to the cache wait from the start until after it.
//! 3. A tree whose name the catalog lacks is garbage, and is swept away.
//! 4. Damage to the indexes costs no entry: dropping them all ends it, also in a replay.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use super::cache::Cache;
use super::cursor::Cursor;
use super::region::Region;
use super::write::Session;
use crate::checkpoint::Shut;
use crate::error::{Error, Result};
use crate::indexing::{Index, Table};
use crate::rows::Value;
use crate::schema::{Column, IndexDefinition};
use crate::storage::SortedIndex;
use crate::sync::{Mutex, RwLock};
use crate::tree::Probe;

/// What a cache with a schema has beside its entries.
pub struct Indexes {
    /// It changes only with the gate shut.
    table: RwLock<Arc<Table>>,
    /// The index that is being built. Eviction and expiry go on meanwhile, and keep it up.
    building: Mutex<Option<Arc<Index>>>,
    /// Held throughout each change of the table, and while a partition is emptied.
    pub altering: Mutex<()>,
    /// Users' writes share it, and a build has it to itself.
    pub turn: RwLock<()>,
    /// Held to change the tree of names.
    pub naming: Mutex<()>,
    /// The damage that the opening has found in their partition, until that is discarded.
    barred_by: Mutex<Option<Error>>,
    moved_roots: AtomicU64,
}

impl Indexes {
    pub fn new(table: Table) -> Self {
        Self {
            table: RwLock::new(Arc::new(table)),
            building: Mutex::default(),
            altering: Mutex::default(),
            turn: RwLock::default(),
            naming: Mutex::default(),
            barred_by: Mutex::default(),
            moved_roots: AtomicU64::new(0),
        }
    }

    pub fn table(&self) -> Arc<Table> {
        self.table.read().clone()
    }

    /// Comes after a tree's name leads to its new root, and before the old one is freed.
    pub fn note_moved_root(&self) {
        self.moved_roots.fetch_add(1, SeqCst);
    }

    /// Runs `read`, which looks up a root and reads its tree, until no root has moved meanwhile.
    pub fn with_steady_roots<T>(&self, mut read: impl FnMut() -> T) -> T {
        loop {
            let before = self.moved_roots.load(SeqCst);
            let answer = read();
            if self.moved_roots.load(SeqCst) == before {
                return answer;
            }
        }
    }

    pub fn building(&self) -> Option<Arc<Index>> {
        self.building.lock().clone()
    }

    /// Makes every use of the trees fail with `damage`, or with none lifts that.
    pub fn bar(&self, damage: Option<Error>) {
        *self.barred_by.lock() = damage;
    }

    pub fn check_usable(&self) -> Result<()> {
        self.barred_by.lock().clone().map_or(Ok(()), Err)
    }
}

impl Region {
    pub fn add_column(&self, cache: &Cache, column: &Column) -> Result<()> {
        let indexes = cache.indexes()?;
        let _altering = indexes.altering.lock();
        cache.check_usable()?;
        indexes.table().with_column(column)?.map_or(Ok(()), |table| self.publish(cache, table))
    }

    pub fn create_index(
        &self,
        cache: &Cache,
        name: &str,
        definition: &IndexDefinition,
    ) -> Result<()> {
        let indexes = cache.indexes()?;
        let _altering = indexes.altering.lock();
        cache.check_usable().and_then(|()| indexes.check_usable())?;
        let table = indexes.table();
        let Some(index) = table.plan_index(name, definition)? else { return Ok(()) };
        self.sweep_tree(cache, name.as_bytes())?;

        let turn = indexes.turn.write();
        *indexes.building.lock() = Some(index.clone());
        let built = self.build(cache, &index).and_then(|()| self.checkpoint());
        let outcome = built.and_then(|()| self.publish(cache, table.with_index(index)));
        if outcome.is_err() {
            // Shutting waits for whoever is keeping it up.
            let shut = self.gate.shut();
            *indexes.building.lock() = None;
            drop((shut, turn));
            self.sweep_garbage_of(cache, indexes);
        }
        outcome
    }

    fn build(&self, cache: &Cache, index: &Arc<Index>) -> Result<()> {
        let mut keys = Cursor::over_stored_keys(cache);
        while let Some((key, _)) = keys.next(self, cache)? {
            let add = |session: &Session<'_>, probe: Probe<'_>, lock| {
                let _key = self.lock_key(lock)?;
                session.add_to_index(cache, index, probe)
            };
            self.with_key(cache, key, 0, add).map_err(|error| cache.blame(&error))?;
        }
        Ok(())
    }

    /// It works on a damaged cache too, and needs none of its pages.
    pub fn drop_index(&self, cache: &Cache, name: &str) -> Result<bool> {
        let indexes = cache.indexes()?;
        let _altering = indexes.altering.lock();
        cache.check_open()?;
        let table = indexes.table();
        if table.find(name).is_none() {
            return Ok(false);
        }
        self.discarding(|session, shut| {
            session.store_table(shut, cache, table.without_index(name))
        })?;
        self.sweep_garbage_of(cache, indexes);
        Ok(true)
    }

    fn publish(&self, cache: &Cache, table: Table) -> Result<()> {
        self.admit(0)?;
        let shut = self.gate.shut();
        self.gate.check_writable()?;
        Session::on_this_thread(self).store_table(&shut, cache, table)
    }

    /// Takes up a table that the catalog has now.
    pub fn adopt_table(&self, shut: &Shut<'_>, cache: &Cache, table: Table) -> Result<()> {
        let indexes = cache.indexes()?;
        let old = indexes.table();
        old.indexes
            .iter()
            .filter(|it| table.find(&it.name).is_none())
            .for_each(|it| it.mark_dropped());
        if table.indexes.is_empty() && !old.indexes.is_empty() {
            self.discard_index_partition(shut, cache);
        }
        *indexes.table.write() = Arc::new(table);
        *indexes.building.lock() = None;
        Ok(())
    }

    /// Sweeps what a crash has left of builds and drops. Nobody else is using the region yet.
    pub fn sweep_garbage(&self) {
        for cache in self.catalog.all() {
            cache.indexes.iter().for_each(|indexes| self.sweep_garbage_of(&cache, indexes));
        }
    }

    fn sweep_garbage_of(&self, cache: &Cache, indexes: &Indexes) {
        let table = indexes.table();
        let is_garbage =
            |name: &&Vec<u8>| table.indexes.iter().all(|it| it.name.as_bytes() != *name);
        let has_partition = cache.index_slot().root().is_some() || indexes.check_usable().is_err();
        let swept = if table.indexes.is_empty() && has_partition {
            self.discarding(|_, shut| {
                cache.check_open().map(|()| self.discard_index_partition(shut, cache))
            })
        } else {
            self.tree_names(cache).and_then(|names| {
                names.iter().filter(is_garbage).try_for_each(|name| self.sweep_tree(cache, name))
            })
        };
        swept.unwrap_or_else(|cause| {
            log::warn!("{self}: an index's pages are left for later: {cause}")
        });
    }
}

impl Session<'_> {
    fn store_table(&self, shut: &Shut<'_>, cache: &Cache, table: Table) -> Result<()> {
        cache.check_open()?;
        // Only an opening reads it, and a full in-memory region must be able to drop an index.
        if self.region.checkpointer.is_some() {
            let (stored, entry) =
                (&self.region.catalog.stored, cache.settings.encode(Some(&table)));
            self.write(stored, stored.probe(cache.name.as_bytes()), Some(Value::endless(&entry)))?;
        }
        self.region.adopt_table(shut, cache, table)
    }

    /// The caller has the key to itself.
    fn add_to_index(&self, cache: &Cache, index: &Arc<Index>, probe: Probe<'_>) -> Result<()> {
        self.let_go_if_expired(cache, probe)?;
        let Some(stored) = self.region.stored_row(cache, probe.key)? else { return Ok(()) };
        let update = [index.update(probe.key, None, Some(stored.version()))?];
        self.region.check_unique(cache, index, &update)?;
        if let Some((root, entry)) = self.root_of(cache, index, true)?.zip(update[0].put.as_ref()) {
            self.make_room_for(0)?;
            self.index_tree(cache, root)
                .put(Probe::by_key(&entry.key), Value::endless(entry.value))?;
        }
        Ok(())
    }
}

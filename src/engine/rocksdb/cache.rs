//! One cache in RocksDB, as the storage API sees it.
//!
//! An index exists once the catalog has it. Before that, and after its drop, its map is marked as
//! garbage, which the next open sweeps away if nobody has before.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use rocksdb::WriteBatch;

use super::database::{Database, delete_prefix};
use super::layout::{self, CACHES, GARBAGE};
use super::write::{self, Count, Striped, ValueLocks};
use crate::engine::maps::{self, Chunk, ENTRIES, Maps, Plan, Span, Walk};
use crate::error::Result;
use crate::indexing::{Index, Table};
use crate::listeners::Listeners;
use crate::locks::{LockTable, Owner};
use crate::schema::{Column, IndexDefinition, Schema};
use crate::storage::{
    CacheConfig, CacheId, Condition, IndexQuery, Outcome, Scan, ScanRange, Storage, TtlRule,
};
use crate::sync::{RwLock, RwLockWriteGuard};

pub struct Cache {
    pub database: Arc<Database>,
    pub value_locks: Arc<ValueLocks>,
    /// Writes to entries hold it shared. What changes or checks the whole cache holds it exclusively.
    pub write_lock: RwLock<()>,
    /// The locks that cover the keys. Each guards its part of the cache's count.
    pub stripes: Striped<i64>,
    pub count: Count,
    id: CacheId,
    name: String,
    config: CacheConfig,
    /// It changes only under the exclusive write lock.
    table: RwLock<Option<Arc<Table>>>,
    is_dropped: AtomicBool,
    locks: LockTable,
    listeners: Listeners,
}

impl Cache {
    pub fn new(
        database: &Arc<Database>,
        value_locks: Arc<ValueLocks>,
        name: &str,
        (id, config, table): (CacheId, CacheConfig, Option<Arc<Table>>),
    ) -> Self {
        Self {
            database: database.clone(),
            value_locks,
            write_lock: RwLock::default(),
            stripes: Striped::default(),
            count: Count::default(),
            id,
            name: name.to_owned(),
            config,
            table: RwLock::new(table),
            is_dropped: AtomicBool::new(false),
            locks: LockTable::default(),
            listeners: Listeners::default(),
        }
    }

    /// Removes all that is stored of the cache. The guard is that of the cache's write lock.
    pub fn erase(&self, _exclusive: &RwLockWriteGuard<'_, ()>) -> Result<()> {
        let mut batch = self.emptying();
        delete_prefix(&mut batch, &[GARBAGE, &layout::cache_prefix(self.id)].concat());
        batch.delete([CACHES, self.name.as_bytes()].concat());
        // First, so that no read takes the cache for empty.
        self.is_dropped.store(true, SeqCst);
        self.database.write(batch).inspect_err(|_| self.is_dropped.store(false, SeqCst))
    }

    /// Empties a map that is marked as garbage.
    pub fn sweep(&self, map: &str) {
        let mut batch = WriteBatch::default();
        delete_prefix(&mut batch, &self.prefix(map));
        batch.delete(self.garbage_mark(map));
        if let Err(cause) = self.database.write(batch) {
            log::warn!("an index's entries are left for later: {cause}");
        }
    }

    fn garbage_mark(&self, map: &str) -> Vec<u8> {
        [GARBAGE, &self.prefix(map)].concat()
    }

    fn emptying(&self) -> WriteBatch {
        let mut batch = WriteBatch::default();
        delete_prefix(&mut batch, &layout::cache_prefix(self.id));
        delete_prefix(&mut batch, &layout::counts_prefix(self.id));
        batch
    }

    fn prefix(&self, map: &str) -> Vec<u8> {
        layout::key(self.id, map, &[])
    }

    /// Stores a table together with `batch`, and takes it up.
    fn set_table(&self, table: Table, mut batch: WriteBatch) -> Result<()> {
        let (key, value) = layout::encode_cache(&self.name, self.id, self.config, Some(&table));
        batch.put(key, value);
        self.database.write(batch)?;
        *self.table.write() = Some(Arc::new(table));
        Ok(())
    }

    fn build(&self, table: &Table, index: Arc<Index>) -> Result<()> {
        let mark = self.garbage_mark(&index.name);
        let mut start = WriteBatch::default();
        delete_prefix(&mut start, &self.prefix(&index.name));
        start.put(&mark, []);
        self.database.write(start)?;
        maps::build_index(self, &index, |plan| {
            plan.check_unique()?;
            let mut batch = WriteBatch::default();
            write::add_edits(&mut batch, &plan);
            self.database.write(batch)
        })?;
        let mut end = WriteBatch::default();
        end.delete(mark);
        self.set_table(table.with_index(index), end)
    }
}

impl Maps for Cache {
    fn name(&self) -> &str {
        &self.name
    }

    fn table(&self) -> Result<Option<Arc<Table>>> {
        self.check_open().map(|()| self.table.read().clone())
    }

    fn copy(&self, map: &str, span: &Span, chunk: &mut Chunk) -> Result<()> {
        let push = |key: &[u8], value: &[u8]| chunk.push(key, value).map(|()| !chunk.is_full());
        self.database.scan(&self.prefix(map), span, push)?;
        self.check_open()
    }
}

impl Storage for Cache {
    fn id(&self) -> CacheId {
        self.id
    }

    fn config(&self) -> CacheConfig {
        self.config
    }

    fn check_open(&self) -> Result<()> {
        self.database.check_open()?;
        if self.is_dropped.load(SeqCst) { Err(maps::dropped(&self.name)) } else { Ok(()) }
    }

    fn read_to_vec(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let value = self.database.get(&layout::key(self.id, ENTRIES, key))?;
        self.check_open().map(|()| value)
    }

    fn write_if(
        &self,
        key: &[u8],
        value: Option<&[u8]>,
        ttl: TtlRule,
        owner: Owner,
        condition: &Condition<'_>,
    ) -> Result<Outcome> {
        let _shared = self.write_lock.read();
        let held = self.stripes.hold([key]);
        let (plan, outcome) = Plan::of_write_if(self, key, value, ttl, owner, condition)?;
        write::apply(&mut [(held, plan)]).map(|()| outcome)
    }

    fn locks(&self) -> &LockTable {
        &self.locks
    }

    fn listeners(&self) -> &Listeners {
        &self.listeners
    }

    fn drain_writers(&self, key: &[u8]) -> Result<()> {
        let _held = self.stripes.hold([key]);
        self.check_open()
    }

    fn scan(self: Arc<Self>, range: ScanRange<'_>) -> Result<Box<dyn Scan>> {
        Ok(Box::new(Walk::new(self, ENTRIES, range)))
    }

    fn count(&self) -> Result<u64> {
        self.check_open().map(|()| self.count.get())
    }

    fn clear(&self, owner: Owner) -> Result<()> {
        let _exclusive = self.write_lock.write();
        let mut all = self.stripes.hold_all();
        self.check_open()?;
        self.locks.check_all(owner)?;
        self.database.write(self.emptying())?;
        self.count.reset(&mut all);
        Ok(())
    }

    fn schema(&self) -> Result<Option<Schema>> {
        Ok(self.table()?.map(|table| table.schema.clone()))
    }

    fn add_column(&self, column: &Column) -> Result<()> {
        let _exclusive = self.write_lock.write();
        if let Some(table) = self.needed_table()?.with_column(column)? {
            self.set_table(table, WriteBatch::default())?;
        }
        Ok(())
    }

    fn indexes(&self) -> Result<Vec<(String, IndexDefinition)>> {
        Ok(self.table()?.map_or(Vec::new(), |table| table.definitions()))
    }

    fn create_index(&self, name: &str, definition: &IndexDefinition) -> Result<()> {
        let _exclusive = self.write_lock.write();
        let table = self.needed_table()?;
        let Some(index) = table.plan_index(name, definition)? else { return Ok(()) };
        self.build(&table, index).inspect_err(|_| self.sweep(name))
    }

    fn drop_index(&self, name: &str) -> Result<bool> {
        let _exclusive = self.write_lock.write();
        let table = self.needed_table()?;
        let Some(index) = table.find(name) else { return Ok(false) };
        let mut batch = WriteBatch::default();
        batch.put(self.garbage_mark(name), []);
        self.set_table(table.without_index(name), batch)?;
        index.mark_dropped();
        self.sweep(name);
        Ok(true)
    }

    fn scan_index(self: Arc<Self>, name: &str, query: IndexQuery<'_>) -> Result<Box<dyn Scan>> {
        maps::scan_index(self, name, query)
    }
}

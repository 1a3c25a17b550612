//! One cache on the heap, as the storage API sees it.

use std::ops::Bound::{Excluded, Included, Unbounded};
use std::sync::Arc;

use super::Region;
use super::state::Contents;
use crate::engine::maps::{self, Chunk, ENTRIES, Maps, Plan, Span, Walk};
use crate::error::{Result, copy_of};
use crate::indexing::Table;
use crate::listeners::Listeners;
use crate::locks::{LockTable, Owner};
use crate::schema::{Column, IndexDefinition, Schema};
use crate::storage::{
    CacheConfig, CacheId, Condition, IndexQuery, Outcome, Scan, ScanRange, Storage, TtlRule,
};

pub struct Cache {
    region: Arc<Region>,
    pub id: CacheId,
    pub name: String,
    config: CacheConfig,
    locks: LockTable,
    listeners: Listeners,
}

impl Cache {
    pub(super) fn new(region: Arc<Region>, id: CacheId, name: &str, config: CacheConfig) -> Self {
        let locks = LockTable::default();
        let listeners = Listeners::default();
        Self { region, id, name: name.to_owned(), config, locks, listeners }
    }

    fn look<T>(&self, look: impl FnOnce(&Contents) -> Result<T>) -> Result<T> {
        self.region.read(|state| look(state.of(self)?))
    }

    fn set_table(&self, table: Table) -> Result<()> {
        self.region.change(|state| state.of_mut(self).map(|it| it.table = Some(Arc::new(table))))
    }

    fn discard(&self, is_chosen: impl Fn(&str) -> bool) -> Result<()> {
        self.region.change(|state| {
            state.discard(self.id, is_chosen);
            Ok(())
        })
    }
}

impl Maps for Cache {
    fn name(&self) -> &str {
        &self.name
    }

    fn table(&self) -> Result<Option<Arc<Table>>> {
        self.look(|contents| Ok(contents.table.clone()))
    }

    fn copy(&self, map: &str, span: &Span, chunk: &mut Chunk) -> Result<()> {
        self.look(|contents| {
            let Some(map) = contents.maps.get(map) else { return Ok(()) };
            let bounds = (Included(&span.start), span.end.as_ref().map_or(Unbounded, Excluded));
            let mut entries = map.range::<Vec<u8>, _>(bounds);
            while !chunk.is_full()
                && let Some((key, value)) =
                    if span.reverse { entries.next_back() } else { entries.next() }
            {
                chunk.push(key, value)?;
            }
            Ok(())
        })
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
        self.look(|_| Ok(()))
    }

    fn read_to_vec(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.look(|contents| contents.get(ENTRIES, key).map(copy_of).transpose())
    }

    fn write_if(
        &self,
        key: &[u8],
        value: Option<&[u8]>,
        ttl: TtlRule,
        owner: Owner,
        condition: &Condition<'_>,
    ) -> Result<Outcome> {
        let _writing = self.region.lock_for_write()?;
        let (plan, outcome) = Plan::of_write_if(self, key, value, ttl, owner, condition)?;
        self.region.apply(&[plan]).map(|()| outcome)
    }

    fn locks(&self) -> &LockTable {
        &self.locks
    }

    fn listeners(&self) -> &Listeners {
        &self.listeners
    }

    fn drain_writers(&self, _key: &[u8]) -> Result<()> {
        let _writing = self.region.write_lock.lock();
        self.check_open()
    }

    fn scan(self: Arc<Self>, range: ScanRange<'_>) -> Result<Box<dyn Scan>> {
        Ok(Box::new(Walk::new(self, ENTRIES, range)))
    }

    fn count(&self) -> Result<u64> {
        self.look(|contents| Ok(contents.maps.get(ENTRIES).map_or(0, |map| map.len() as u64)))
    }

    fn clear(&self, owner: Owner) -> Result<()> {
        let _writing = self.region.lock_for_write()?;
        self.check_open()?;
        self.locks.check_all(owner)?;
        self.discard(|_| true)
    }

    fn schema(&self) -> Result<Option<Schema>> {
        Ok(self.table()?.map(|table| table.schema.clone()))
    }

    fn add_column(&self, column: &Column) -> Result<()> {
        let _writing = self.region.lock_for_write()?;
        if let Some(table) = self.needed_table()?.with_column(column)? {
            self.set_table(table)?;
        }
        Ok(())
    }

    fn indexes(&self) -> Result<Vec<(String, IndexDefinition)>> {
        Ok(self.table()?.map_or(Vec::new(), |table| table.definitions()))
    }

    fn create_index(&self, name: &str, definition: &IndexDefinition) -> Result<()> {
        let _writing = self.region.lock_for_write()?;
        let table = self.needed_table()?;
        let Some(index) = table.plan_index(name, definition)? else { return Ok(()) };
        match maps::build_index(self, &index, |plan| self.region.apply(&[plan])) {
            Ok(()) => self.set_table(table.with_index(index)),
            Err(error) => self.discard(|map| map == name).and(Err(error)),
        }
    }

    fn drop_index(&self, name: &str) -> Result<bool> {
        let _writing = self.region.lock_for_write()?;
        let table = self.needed_table()?;
        let Some(index) = table.find(name) else { return Ok(false) };
        self.set_table(table.without_index(name))?;
        index.mark_dropped();
        self.discard(|map| map == name).map(|()| true)
    }

    fn scan_index(self: Arc<Self>, name: &str, query: IndexQuery<'_>) -> Result<Box<dyn Scan>> {
        maps::scan_index(self, name, query)
    }
}

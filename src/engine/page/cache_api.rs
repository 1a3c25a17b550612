//! One cache, as the storage API sees it.

use std::sync::Arc;

use crate::engine::page::ddl::{add_column, clear_cache, create_index, drop_index};
use crate::engine::page::maintenance::{cache_metric, warm_up};
use crate::engine::page::read::{
    Cursor, IndexWalk, LEAF_BUDGET, PageScan, copy_value, get, get_many, ttl_left,
};
use crate::engine::page::state::{CacheHandle, with_layout};
use crate::engine::page::write::{
    drain_writers, put_or_remove, put_with_ttl_or_indexes, renew, set_ttl, write_if,
};
use crate::error::{self, Result};
use crate::listeners::Listeners;
use crate::locks::{LockTable, Owner};
use crate::metrics::{Event, Metric};
use crate::schema::{Column, IndexDefinition, Schema};
use crate::storage::{
    CacheConfig, CacheId, Condition, IndexQuery, IndexScan, IndexSource, Lookup, Outcome,
    Partitions, Scan, ScanRange, SortedIndex, Storage, Ttl, TtlRule,
};

impl Storage for CacheHandle {
    fn id(&self) -> CacheId {
        self.cache.id()
    }

    fn config(&self) -> CacheConfig {
        self.cache.settings.config
    }

    fn check_open(&self) -> Result<()> {
        self.cache.check_open()
    }

    fn read(&self, key: &[u8], buffer: &mut [u8]) -> Result<Option<usize>> {
        match get(&self.region, &self.cache, key, buffer, renew)? {
            // The caller will ask again with a longer buffer, and that get is the hit.
            Some(len) if len > buffer.len() && !buffer.is_empty() => Ok(Some(len)),
            found => count_hit_or_miss(self, Ok(found)),
        }
    }

    fn read_to_vec(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        count_hit_or_miss(
            self,
            copy_value(|buffer| get(&self.region, &self.cache, key, buffer, renew)),
        )
    }

    fn read_many(&self, keys: &[&[u8]], buffer: &mut [u8], answers: &mut [Lookup]) -> Result<()> {
        let Self { region, cache } = self;
        with_layout!(cache, L => get_many::<L>(region, cache, keys, buffer, answers, renew))?;
        let misses = answers.iter().filter(|&&answer| answer == Lookup::Absent).count();
        self.cache.events.add(Event::Miss, misses as u64);
        // The caller will ask again for what did not fit, unless it has asked for lengths alone.
        let hits = match buffer.is_empty() {
            true => answers.len() - misses,
            false => answers.iter().filter(|answer| matches!(answer, Lookup::Found { .. })).count(),
        };
        self.cache.events.add(Event::Hit, hits as u64);
        Ok(())
    }

    fn write(&self, key: &[u8], value: &[u8], owner: Owner) -> Result<()> {
        match self.cache.has_plain_puts() {
            true => put_or_remove(&self.region, &self.cache, key, Some(value), owner).map(drop),
            false => put_with_ttl_or_indexes(&self.region, &self.cache, key, value, None, owner),
        }
    }

    fn write_with_ttl(&self, key: &[u8], value: &[u8], ttl: Ttl, owner: Owner) -> Result<()> {
        put_with_ttl_or_indexes(&self.region, &self.cache, key, value, Some(ttl), owner)
    }

    fn ttl(&self, key: &[u8]) -> Result<Option<Ttl>> {
        ttl_left(&self.region, &self.cache, key)
    }

    fn set_ttl(&self, key: &[u8], ttl: Ttl, owner: Owner) -> Result<bool> {
        set_ttl(&self.region, &self.cache, key, ttl, owner)
    }

    fn remove(&self, key: &[u8], owner: Owner) -> Result<bool> {
        match self.cache.indexes {
            None => put_or_remove(&self.region, &self.cache, key, None, owner),
            Some(_) => {
                Ok(self.write_if(key, None, TtlRule::OfCache, owner, &|_| true)?.found.is_some())
            }
        }
    }

    fn write_if(
        &self,
        key: &[u8],
        value: Option<&[u8]>,
        ttl: TtlRule,
        owner: Owner,
        condition: &Condition<'_>,
    ) -> Result<Outcome> {
        write_if(&self.region, &self.cache, key, value, ttl, owner, condition)
    }

    fn partition_of(&self, key: &[u8]) -> u16 {
        self.cache.partition_of(key) as u16
    }

    fn locks(&self) -> &LockTable {
        &self.cache.locks
    }

    fn listeners(&self) -> &Listeners {
        &self.cache.listeners
    }

    fn drain_writers(&self, key: &[u8]) -> Result<()> {
        drain_writers(&self.region, &self.cache, key)
    }

    fn scan(self: Arc<Self>, range: ScanRange<'_>) -> Result<Box<dyn Scan>> {
        self.cache.read_all_owning(|| self.cache.check_usable())?;
        let cursor = Cursor::for_user(&self.cache, range)?;
        Ok(error::boxed(PageScan { cursor, handle: (*self).clone() })?)
    }

    fn count(&self) -> Result<u64> {
        self.cache.read_all_owning(|| {
            let count = self.cache.entries.sum();
            self.cache.check_usable().map(|()| count)
        })
    }

    fn clear(&self, owner: Owner) -> Result<()> {
        clear_cache(&self.region, &self.cache, owner)
    }

    fn metric(&self, metric: Metric) -> Result<u64> {
        cache_metric(&self.region, &self.cache, metric)
    }

    fn warm_up(&self) -> Result<u64> {
        warm_up(&self.region, &self.cache)
    }

    fn schema(&self) -> Result<Option<Schema>> {
        self.check_open()?;
        Ok(self.cache.indexes.as_ref().map(|indexes| indexes.table().schema.clone()))
    }

    fn add_column(&self, column: &Column) -> Result<()> {
        self.check_open()?;
        add_column(&self.region, &self.cache, column)
    }

    fn indexes(&self) -> Result<Vec<(String, IndexDefinition)>> {
        self.check_open()?;
        Ok(self.cache.indexes.as_ref().map_or(Vec::new(), |it| it.table().definitions()))
    }

    fn create_index(&self, name: &str, definition: &IndexDefinition) -> Result<()> {
        self.check_open()?;
        create_index(&self.region, &self.cache, name, definition)
    }

    fn drop_index(&self, name: &str) -> Result<bool> {
        self.check_open()?;
        drop_index(&self.region, &self.cache, name)
    }

    fn scan_index(self: Arc<Self>, name: &str, query: IndexQuery<'_>) -> Result<Box<dyn Scan>> {
        let Self { region, cache } = &*self;
        cache.read_all_owning(|| cache.check_usable())?;
        let indexes = cache.indexes()?;
        indexes.check_usable()?;
        let table = indexes.table();
        let index = table.index(name)?;
        let open = |range: ScanRange<'_>| -> Result<Box<dyn IndexScan>> {
            let walk = IndexWalk::new(region.clone(), cache.clone(), index, range, LEAF_BUDGET)?;
            Ok(error::boxed(walk.for_user())?)
        };
        index
            .clone()
            .scan(IndexSource { schema: &table.schema, storage: self.clone(), open: &open }, query)
    }

    fn partitions(&self) -> Result<&dyn Partitions> {
        Ok(self)
    }

    #[cfg(feature = "cli")]
    fn deadlines(&self) -> Result<&dyn crate::storage::Deadlines> {
        Ok(self)
    }
}

#[inline(always)]
fn count_hit_or_miss<T>(handle: &CacheHandle, found: Result<Option<T>>) -> Result<Option<T>> {
    found.inspect(|it| {
        handle.cache.events.add(if it.is_some() { Event::Hit } else { Event::Miss }, 1)
    })
}

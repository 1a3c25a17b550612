//! One cache, as the storage API sees it.

use std::sync::Arc;

use super::cache::{Cache, with_layout};
use super::cursor::Cursor;
use super::index_trees::{IndexWalk, LEAF_BUDGET};
use super::read;
use super::region::Region;
use super::steps::Step;
use crate::error::{self, Result};
use crate::listeners::Listeners;
use crate::locks::{LockTable, Owner};
use crate::metrics::{Event, Metric};
use crate::rows::Value;
use crate::schema::{Column, IndexDefinition, Schema};
use crate::storage::{
    CacheConfig, CacheId, Condition, IndexQuery, IndexScan, IndexSource, Lookup, Outcome,
    Partitions, Scan, ScanRange, SortedIndex, Storage, Ttl, TtlRule,
};

#[derive(Clone)]
pub struct PageStorage {
    pub region: Arc<Region>,
    pub cache: Arc<Cache>,
}

impl PageStorage {
    #[inline(always)]
    fn counted<T>(&self, found: Result<Option<T>>) -> Result<Option<T>> {
        found.inspect(|it| {
            self.cache.events.add(if it.is_some() { Event::Hit } else { Event::Miss }, 1)
        })
    }

    /// Runs a write to one key that is not a plain one.
    pub(super) fn writing<T>(
        &self,
        key: &[u8],
        value: Option<&[u8]>,
        write: impl Fn() -> Result<T>,
    ) -> Result<T> {
        let Self { region, cache } = self;
        if cache.indexes.is_none() {
            return write();
        }
        region.writing_rows(&[Step::new(cache, cache.probe(key), value.map(Value::endless))], write)
    }

    #[inline(never)]
    fn put(&self, key: &[u8], value: &[u8], ttl: Option<Ttl>, owner: Owner) -> Result<()> {
        self.writing(key, Some(value), || {
            self.region.write_timed(&self.cache, key, value, ttl, owner)
        })
    }
}

impl Storage for PageStorage {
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
        match self.region.read(&self.cache, key, buffer)? {
            // The caller will ask again with a longer buffer, and that get is the hit.
            Some(len) if len > buffer.len() && !buffer.is_empty() => Ok(Some(len)),
            found => self.counted(Ok(found)),
        }
    }

    fn read_to_vec(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.counted(read::copy_value(|buffer| self.region.read(&self.cache, key, buffer)))
    }

    fn read_many(&self, keys: &[&[u8]], buffer: &mut [u8], answers: &mut [Lookup]) -> Result<()> {
        with_layout!(self.cache, L => self.region.read_many::<L>(&self.cache, keys, buffer, answers))?;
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
            true => self.region.write(&self.cache, key, Some(value), owner).map(drop),
            false => self.put(key, value, None, owner),
        }
    }

    fn write_with_ttl(&self, key: &[u8], value: &[u8], ttl: Ttl, owner: Owner) -> Result<()> {
        self.put(key, value, Some(ttl), owner)
    }

    fn ttl(&self, key: &[u8]) -> Result<Option<Ttl>> {
        self.region.ttl(&self.cache, key)
    }

    fn set_ttl(&self, key: &[u8], ttl: Ttl, owner: Owner) -> Result<bool> {
        self.writing(key, None, || self.region.set_ttl(&self.cache, key, ttl, owner))
    }

    fn remove(&self, key: &[u8], owner: Owner) -> Result<bool> {
        match self.cache.indexes {
            None => self.region.write(&self.cache, key, None, owner),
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
        self.writing(key, value, || {
            self.region.write_if(&self.cache, key, value, ttl, owner, condition)
        })
    }

    fn partition_of(&self, key: &[u8]) -> u16 {
        self.cache.place_of(key) as u16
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
        self.cache.read_all_owning(|| self.cache.check_usable())?;
        let cursor = Cursor::for_user(&self.cache, range)?;
        Ok(error::boxed(PageScan { cursor, storage: (*self).clone() })?)
    }

    fn count(&self) -> Result<u64> {
        self.cache.read_all_owning(|| {
            let count = self.cache.entries.sum();
            self.cache.check_usable().map(|()| count)
        })
    }

    fn clear(&self, owner: Owner) -> Result<()> {
        self.region.clear(&self.cache, owner)
    }

    fn metric(&self, metric: Metric) -> Result<u64> {
        self.region.cache_metric(&self.cache, metric)
    }

    fn warm_up(&self) -> Result<u64> {
        self.region.warm_up(&self.cache)
    }

    fn schema(&self) -> Result<Option<Schema>> {
        self.check_open()?;
        Ok(self.cache.indexes.as_ref().map(|indexes| indexes.table().schema.clone()))
    }

    fn add_column(&self, column: &Column) -> Result<()> {
        self.check_open()?;
        self.region.add_column(&self.cache, column)
    }

    fn indexes(&self) -> Result<Vec<(String, IndexDefinition)>> {
        self.check_open()?;
        Ok(self.cache.indexes.as_ref().map_or(Vec::new(), |it| it.table().definitions()))
    }

    fn create_index(&self, name: &str, definition: &IndexDefinition) -> Result<()> {
        self.check_open()?;
        self.region.create_index(&self.cache, name, definition)
    }

    fn drop_index(&self, name: &str) -> Result<bool> {
        self.check_open()?;
        self.region.drop_index(&self.cache, name)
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

pub struct PageScan {
    pub storage: PageStorage,
    pub cursor: Cursor,
}

impl Scan for PageScan {
    fn next(&mut self) -> Result<Option<(&[u8], &[u8])>> {
        self.cursor.next(&self.storage.region, &self.storage.cache)
    }
}

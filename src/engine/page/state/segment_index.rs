//! Segment indexes, which say where in a WAL segment each partition's records are.
//!
//! Copies catch up a partition at a time, and the WAL has the records of all partitions. So a segment
//! is read through once for a cache, and the suppliers of that cache's partitions share the index. When
//! a second cache asks for the segment, it is read once more, for all caches.

use std::collections::BTreeMap;
use std::mem;
use std::ops::Range;
use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::cache::Cache;
use super::catalog::Catalog;
use super::record::{self, Action, SetTtl, Transition, Write};
use crate::error::{Result, grow, reserve};
use crate::storage::CacheId;
use crate::sync::Mutex;
use crate::wal::{History, Lsn};

/// Stands for all partitions, in a record that clears the cache.
const EVERY_PARTITION: usize = usize::MAX;

/// About what a segment index takes beside its lists, and a list beside its records.
const OVERHEAD_BYTES: usize = 96;

/// A region's cache of segment indexes. The indexes of the oldest segments are evicted first.
pub struct SegmentIndexes {
    max_bytes: usize,
    /// Held while an index is out of `cached`, so that no two suppliers read a segment for one index.
    building: Mutex<()>,
    cached: Mutex<IndexCache>,
}

impl SegmentIndexes {
    pub fn new(max_bytes: usize) -> Self {
        Self { max_bytes, building: Mutex::default(), cached: Mutex::default() }
    }

    /// A partition's records that begin in `span`, in their order. `span` lies within one segment.
    pub fn indexed_records(
        &self,
        history: &mut History,
        catalog: &Catalog,
        cache: &Cache,
        partition_index: usize,
        span: &Range<Lsn>,
    ) -> Result<Vec<IndexedRecord>> {
        let _building = self.building.lock();
        let start = span.start.segment().start;
        let id = cache.id();
        let mut index = match self.take(start) {
            Some(index) if index.only.is_none_or(|only| only == id) => index,
            Some(_) => SegmentIndex::new(None, start),
            None => SegmentIndex::new(Some(id), start),
        };
        index.extend(history, catalog, span.end)?;
        // The index has left out the records of a cache that was dropped meanwhile.
        cache.check_open()?;
        let indexed_records = index.indexed_records(id, partition_index, span);
        self.put(start, index);
        indexed_records
    }

    fn take(&self, segment: Lsn) -> Option<SegmentIndex> {
        debug_assert!(self.building.is_locked());
        let mut cached = self.cached.lock();
        let index = cached.segment_indexes.remove(&segment)?;
        cached.bytes -= index.bytes;
        Some(index)
    }

    fn put(&self, segment: Lsn, index: SegmentIndex) {
        debug_assert!(self.building.is_locked());
        let mut cached = self.cached.lock();
        cached.bytes += index.bytes;
        cached.is_in_use = true;
        cached.segment_indexes.insert(segment, index);
        while cached.bytes > self.max_bytes
            && let Some((_, oldest)) = cached.segment_indexes.pop_first()
        {
            cached.bytes -= oldest.bytes;
        }
    }

    /// Frees all indexes, unless any was asked for since the last call.
    pub fn forget_if_idle(&self) {
        let mut cached = self.cached.lock();
        if !mem::take(&mut cached.is_in_use) {
            *cached = IndexCache::default();
        }
    }
}

#[derive(Default)]
struct IndexCache {
    /// By the start of their segment, so the oldest are first.
    segment_indexes: BTreeMap<Lsn, SegmentIndex>,
    bytes: usize,
    /// Whether any index was asked for since the last checkpoint.
    is_in_use: bool,
}

/// The records in one segment.
struct SegmentIndex {
    /// The one cache whose records are indexed, or `None` for all caches.
    only: Option<CacheId>,
    /// The records that begin before this LSN are indexed.
    until: Lsn,
    by_partition: FxHashMap<(CacheId, usize), Vec<IndexedRecord>>,
    bytes: usize,
}

impl SegmentIndex {
    fn new(only: Option<CacheId>, start: Lsn) -> Self {
        Self { only, until: start, by_partition: FxHashMap::default(), bytes: OVERHEAD_BYTES }
    }

    fn extend(&mut self, history: &mut History, catalog: &Catalog, until: Lsn) -> Result<()> {
        history.seek(self.until..until);
        let mut last_cache: Option<Arc<Cache>> = None;
        while let Some((start, record)) = history.next()? {
            record::decode(record, |action| {
                let (Action::Write(Write { cache: id, .. })
                | Action::SetTtl(SetTtl { cache: id, .. })
                | Action::Transition(Transition { cache: id, .. })
                | Action::Clear(id)) = action;
                if self.only.is_some_and(|only| only != id) {
                    return Ok(());
                }
                if last_cache.as_ref().is_none_or(|cache| cache.id() != id) {
                    last_cache = catalog.by_id(id);
                }
                let Some(cache) = &last_cache else { return Ok(()) };
                let (partition_index, updates) = match action {
                    Action::Write(Write { key, .. }) => (cache.partition_of(key), 1),
                    Action::SetTtl(SetTtl { key, is_local, .. }) => {
                        (cache.partition_of(key), (!is_local).into())
                    }
                    Action::Transition(Transition { position: None, .. }) => return Ok(()),
                    Action::Transition(Transition { partition_index, .. }) => {
                        (partition_index, IndexedRecord::SETS_POSITION)
                    }
                    Action::Clear(_) => (EVERY_PARTITION, IndexedRecord::SETS_POSITION),
                };
                self.add(
                    (id, partition_index),
                    IndexedRecord { offset: start.offset() as u32, updates },
                )
            })?;
        }
        self.until = self.until.max(until);
        Ok(())
    }

    fn add(&mut self, partition: (CacheId, usize), indexed: IndexedRecord) -> Result<()> {
        grow(|| self.by_partition.try_reserve(1))?;
        let list = self.by_partition.entry(partition).or_insert_with(|| {
            self.bytes += OVERHEAD_BYTES;
            Vec::new()
        });
        if let Some(batch) = list.last_mut().filter(|last| last.offset == indexed.offset) {
            batch.updates = batch.updates.saturating_add(indexed.updates);
            return Ok(());
        }
        let capacity = list.capacity();
        reserve(list, 1)?;
        list.push(indexed);
        self.bytes += (list.capacity() - capacity) * size_of::<IndexedRecord>();
        Ok(())
    }

    fn indexed_records(
        &self,
        id: CacheId,
        partition_index: usize,
        span: &Range<Lsn>,
    ) -> Result<Vec<IndexedRecord>> {
        let within = |list: &'_ Vec<IndexedRecord>| {
            let count_before = |at| list.partition_point(|it| it.start(span.start) < at);
            count_before(span.start)..count_before(span.end)
        };
        let mut found = Vec::new();
        for list in [partition_index, EVERY_PARTITION]
            .iter()
            .filter_map(|&partition_index| self.by_partition.get(&(id, partition_index)))
        {
            reserve(&mut found, within(list).len())?;
            found.extend_from_slice(&list[within(list)]);
        }
        found.sort_unstable_by_key(|indexed| indexed.offset);
        Ok(found)
    }
}

/// A record that concerns a partition.
#[derive(Clone, Copy)]
pub struct IndexedRecord {
    offset: u32,
    updates: u32,
}

impl IndexedRecord {
    /// In place of a number of updates: the record sets a position that does not tell the one before.
    const SETS_POSITION: u32 = u32::MAX;

    /// The record's LSN, given any LSN in its segment.
    pub fn start(self, segment: Lsn) -> Lsn {
        segment.with_offset(self.offset as usize)
    }

    /// What the record adds to the counter, unless it sets a position that does not tell the one
    /// before.
    pub fn updates(self) -> Option<u64> {
        (self.updates != Self::SETS_POSITION).then_some(self.updates.into())
    }
}

//! From a user's writes to the edits of a cache's maps. All that can refuse a write comes here,
//! before anything is changed.

use std::sync::Arc;

use super::{ENTRIES, Maps, Walk};
use crate::error::{Result, reserve};
use crate::indexing::{self, Index, Table};
use crate::locks::Owner;
use crate::storage::{
    Condition, IndexUpdate, Outcome, Scan, ScanRange, SortedIndex, Ttl, TtlRule, Version, Write,
    Writes,
};

/// An index is built in steps of about this many bytes of keys and rows, or of this many entries.
const BUILD_STEP_BYTES: usize = 256 << 10;
const BUILD_STEP_ENTRIES: usize = 1024;

/// A put, or without a value a remove.
#[derive(Clone, Copy)]
pub struct Edit<'a> {
    pub map: &'a str,
    pub key: &'a [u8],
    pub value: Option<&'a [u8]>,
}

/// What some writes do to one cache. It holds for as long as nobody else writes their keys.
pub struct Plan<'a, M> {
    pub cache: &'a M,
    table: Option<Arc<Table>>,
    entries: Vec<Edit<'a>>,
    indexes: Vec<(Arc<Index>, Vec<IndexUpdate>)>,
    /// How many more entries the cache will have.
    pub growth: i64,
}

/// The writes of a batch that count, sorted by cache.
pub fn last_of_each_key(writes: &Writes) -> Result<Vec<Write<'_>>> {
    writes.iter().filter_map(|write| write.ttl).try_for_each(Ttl::check_is_never)?;
    let mut last = Vec::new();
    reserve(&mut last, writes.len())?;
    last.extend(writes.iter());
    last.reverse();
    last.sort_by_key(|write| (write.cache, write.key));
    last.dedup_by_key(|write| (write.cache, write.key));
    Ok(last)
}

pub fn by_cache<'s, 'a>(writes: &'s [Write<'a>]) -> impl Iterator<Item = &'s [Write<'a>]> {
    writes.chunk_by(|left, right| left.cache == right.cache)
}

fn version(row: &[u8]) -> Version<'_> {
    Version { row, is_timed: false }
}

impl<'a, M: Maps> Plan<'a, M> {
    /// Plans one cache's part of a batch. The writes must have different keys.
    pub fn of_batch(cache: &'a M, writes: &[Write<'a>], owner: Owner) -> Result<Self> {
        let mut plan = Self::new(cache)?;
        for &Write { key, value, .. } in writes {
            let found = plan.admit(key, value, owner)?;
            plan.add(key, found.as_deref(), value)?;
        }
        Ok(plan)
    }

    /// The plan is empty unless the condition holds.
    pub fn of_write_if(
        cache: &'a M,
        key: &'a [u8],
        value: Option<&'a [u8]>,
        ttl: TtlRule,
        owner: Owner,
        condition: &Condition<'_>,
    ) -> Result<(Self, Outcome)> {
        let mut plan = Self::new(cache)?;
        if let Some(ttl) = ttl.named() {
            ttl.check_is_never()?;
        }
        let found = plan.admit(key, value, owner)?;
        let is_written = condition(found.as_deref());
        if is_written {
            plan.add(key, found.as_deref(), value)?;
        }
        Ok((plan, Outcome { found, is_written }))
    }

    fn new(cache: &'a M) -> Result<Self> {
        let table = cache.table()?;
        let indexes = table.iter().flat_map(|table| &table.indexes);
        let indexes = indexes.map(|index| (index.clone(), Vec::new())).collect();
        Ok(Self { cache, table, entries: Vec::new(), indexes, growth: 0 })
    }

    /// Refuses a value that does not fit the schema, and a locked key. Gives the key's present value.
    fn admit(&self, key: &[u8], value: Option<&[u8]>, owner: Owner) -> Result<Option<Vec<u8>>> {
        if let Some((table, row)) = self.table.as_ref().zip(value) {
            table.schema.check(row)?;
        }
        self.cache.locks().check(key, owner)?;
        self.cache.read_to_vec(key)
    }

    fn add(&mut self, key: &'a [u8], old: Option<&[u8]>, new: Option<&'a [u8]>) -> Result<()> {
        if old.is_none() && new.is_none() {
            return Ok(());
        }
        for (index, updates) in &mut self.indexes {
            reserve(updates, 1)?;
            updates.push(index.update(key, old.map(version), new.map(version))?);
        }
        reserve(&mut self.entries, 1)?;
        self.entries.push(Edit { map: ENTRIES, key, value: new });
        self.growth += i64::from(new.is_some()) - i64::from(old.is_some());
        Ok(())
    }

    /// The values that the plan claims in unique indexes.
    #[cfg(feature = "rocksdb")]
    pub fn claims(&self) -> impl Iterator<Item = &[u8]> {
        let updates = self.indexes.iter().flat_map(|(_, updates)| updates);
        updates.filter_map(|update| update.put.as_ref()?.claim())
    }

    /// Refuses a violation of a unique index. The caller keeps other writers from claiming the same
    /// values.
    pub fn check_unique(&self) -> Result<()> {
        self.indexes.iter().try_for_each(|(index, updates)| {
            let open = |range: ScanRange<'_>| Ok(Walk::new(self.cache, &index.name, range));
            indexing::check_unique(index, updates, open)
        })
    }

    /// No two edits are of one key in one map, so their order does not matter.
    pub fn edits(&self) -> impl Iterator<Item = Edit<'_>> {
        let in_indexes = self.indexes.iter().flat_map(|(index, updates)| {
            let map = index.name.as_str();
            updates.iter().flat_map(move |IndexUpdate { remove, put }| {
                let remove = remove.iter().map(move |key| Edit { map, key, value: None });
                remove.chain(put.iter().map(move |it| Edit {
                    map,
                    key: &it.key,
                    value: Some(it.value),
                }))
            })
        });
        self.entries.iter().copied().chain(in_indexes)
    }
}

/// Fills the empty map of a new index, through `apply`. Nobody else is writing to the cache.
pub fn build_index<M: Maps>(
    cache: &M,
    index: &Arc<Index>,
    mut apply: impl FnMut(Plan<'_, M>) -> Result<()>,
) -> Result<()> {
    let mut rows = Walk::new(cache, ENTRIES, ScanRange::ALL);
    loop {
        let (mut updates, mut bytes) = (Vec::new(), 0);
        while updates.len() < BUILD_STEP_ENTRIES
            && bytes < BUILD_STEP_BYTES
            && let Some((key, row)) = rows.next()?
        {
            bytes += key.len() + row.len();
            updates.push(index.update(key, None, Some(version(row)))?);
        }
        if updates.is_empty() {
            return Ok(());
        }
        let indexes = vec![(index.clone(), updates)];
        apply(Plan { cache, table: None, entries: Vec::new(), indexes, growth: 0 })?;
    }
}

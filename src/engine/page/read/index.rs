//! Reading a cache's index partition: a tree of names, and a tree for each index, all in key order.
//!
//! The tree of names leads from an index's name to its root, `| page index 4 |`.

use std::ops::Bound::{self, Excluded, Unbounded};
use std::ops::Deref;
use std::sync::Arc;

use super::cursor::{copy_bound, is_within};
use super::get::{copy_with_expiry, with_root};
use crate::engine::page::state::{Cache, Region};
use crate::error::{Error, Result, copy_of};
use crate::indexing::{self, Index};
use crate::page_store::PageKey;
use crate::storage::{IndexScan, IndexUpdate, Scan, ScanRange, Version};
use crate::tree::{Batch, KeyOrder, Origin, Probe};

/// The bytes that a walk copies at a time, if it may be long.
pub const LEAF_BUDGET: usize = 16 << 10;

/// The bytes that a walk copies at a time, if it looks for one value.
const POINT_BUDGET: usize = 64;

/// A walk over the entries of an index's tree. A step that fails can be tried again.
pub struct IndexWalk<R, C> {
    region: R,
    cache: C,
    index: Arc<Index>,
    /// Where the batch begins.
    from: Bound<Vec<u8>>,
    end: Bound<Vec<u8>>,
    reverse: bool,
    budget: usize,
    batch: Batch,
    /// The entry that is next.
    at: usize,
    /// The entries before this one are within the bounds.
    until: usize,
    /// The walk refuses to go on while a partition is being filled.
    is_for_user: bool,
}

impl<R: Deref<Target = Region> + Send, C: Deref<Target = Cache> + Send> Scan for IndexWalk<R, C> {
    #[inline]
    fn next(&mut self) -> Result<Option<(&[u8], &[u8])>> {
        if self.at == self.batch.len() {
            self.refill()?;
        }
        if self.at == self.until {
            return Ok(None);
        }
        self.batch.next_leaf.step();
        self.at += 1;
        let (key, value) = self.batch.get(self.at - 1);
        Ok(Some((key, value.unwrap_or_default())))
    }
}

impl<R: Deref<Target = Region>, C: Deref<Target = Cache>> IndexWalk<R, C> {
    pub fn new(
        region: R,
        cache: C,
        index: &Arc<Index>,
        range: ScanRange<'_>,
        budget: usize,
    ) -> Result<Self> {
        let ScanRange { lower, upper, reverse } = range;
        let (from, end) = if reverse { (upper, lower) } else { (lower, upper) };
        let (from, end) = (copy_bound(from)?, copy_bound(end)?);
        Ok(Self {
            region,
            cache,
            index: index.clone(),
            from,
            end,
            reverse,
            budget,
            batch: Batch::default(),
            at: 0,
            until: 0,
            is_for_user: false,
        })
    }

    pub fn for_user(self) -> Self {
        Self { is_for_user: true, ..self }
    }

    #[inline(never)]
    fn refill(&mut self) -> Result<()> {
        let Self { region, cache, batch, reverse, .. } = self;
        if let Some(last) = batch.len().checked_sub(1) {
            self.from = Excluded(copy_of(batch.get(last).0)?);
        }
        batch.clear();
        (self.at, self.until) = (0, 0);
        let from = self.from.as_ref().map(|key| Probe::by_key(key));
        let mut copy = || {
            with_root(cache, cache.index_slot(), |names| {
                cache.indexes()?.with_steady_roots(|| {
                    batch.clear();
                    let root = index_root(region, names, self.index.name.as_bytes())?;
                    let scan = |root| {
                        region.tree::<KeyOrder>(root).scan(from, *reverse, self.budget, batch)
                    };
                    root.map(scan).transpose()
                })
            })
        };
        let copied = if self.is_for_user { cache.read_all_owning(copy) } else { copy() };
        copied.inspect_err(|_| batch.clear())?;
        batch
            .check_goes_on(from, *reverse, |key| Probe::by_key(key))
            .map_err(|error| cache.add_context(&error))?;
        let is_wanted = |at: &usize| is_within(batch.get(*at).0, &self.end, *reverse);
        self.until = match batch.len().checked_sub(1).filter(is_wanted) {
            Some(_) => batch.len(),
            None => (0..batch.len()).take_while(is_wanted).count(),
        };
        Ok(())
    }
}

impl<R: Deref<Target = Region> + Send, C: Deref<Target = Cache> + Send> IndexScan
    for IndexWalk<R, C>
{
    fn step_back(&mut self) {
        self.at -= 1;
    }
}

/// A function that opens short walks over an index.
pub fn index_walk_opener<'a>(
    region: &'a Region,
    cache: &'a Cache,
    index: &'a Arc<Index>,
) -> impl Fn(ScanRange<'_>) -> Result<IndexWalk<&'a Region, &'a Cache>> {
    move |range| IndexWalk::new(region, cache, index, range, POINT_BUDGET)
}

/// The root of the named index's tree, which lies beside the tree of `names`.
pub fn index_root(region: &Region, names: PageKey, name: &[u8]) -> Result<Option<PageKey>> {
    let mut root = [0; 4];
    let tree = region.tree::<KeyOrder>(names);
    match tree.get(Probe::by_key(name), &mut root, &mut Origin::default())? {
        None => Ok(None),
        Some(4) => Ok(Some(PageKey::new(names.space(), u32::from_le_bytes(root)))),
        Some(_) => Err(Error::corrupted("the tree of names has a malformed entry")),
    }
}

/// The names of all trees, also of those that belong to no index any more, or not yet.
pub fn tree_names(region: &Region, cache: &Cache) -> Result<Vec<Vec<u8>>> {
    let mut names = Vec::<Vec<u8>>::new();
    let mut batch = Batch::default();
    loop {
        let from = names.last().map_or(Unbounded, |last| Excluded(Probe::by_key(last)));
        batch.clear();
        with_root(cache, cache.index_slot(), |root| {
            region.tree::<KeyOrder>(root).scan(from, false, LEAF_BUDGET, &mut batch).map(Some)
        })?;
        batch.check_goes_on(from, false, |key| Probe::by_key(key))?;
        if batch.len() == 0 {
            return Ok(names);
        }
        names.extend((0..batch.len()).map(|at| batch.get(at).0.to_vec()));
    }
}

/// Refuses updates that would leave two entries equal in a unique index.
pub fn check_unique(
    region: &Region,
    cache: &Cache,
    index: &Arc<Index>,
    updates: &[IndexUpdate],
) -> Result<()> {
    indexing::check_unique(index, updates, index_walk_opener(region, cache, index))
}

/// The cache's key in an index entry that a walk over the equals of `claim` has found.
pub fn key_in_index_entry<'k>(claim: &[u8], found: &'k [u8]) -> Result<&'k [u8]> {
    found.strip_prefix(claim).ok_or_else(|| Error::corrupted("an index's keys are out of order"))
}

/// A copy of a key's row, whether it has expired or not. Nobody is changing the entry.
pub fn stored_row(region: &Region, cache: &Cache, key: &[u8]) -> Result<Option<StoredRow>> {
    let stored = copy_with_expiry(region, cache, key)?;
    Ok(stored.map(|(row, expiry)| StoredRow { row, is_timed: expiry.is_timed() }))
}

/// A copy of an entry, whether it has expired or not.
pub struct StoredRow {
    row: Vec<u8>,
    is_timed: bool,
}

impl StoredRow {
    pub fn version(&self) -> Version<'_> {
        Version { row: &self.row, is_timed: self.is_timed }
    }
}

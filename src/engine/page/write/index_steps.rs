//! The steps of a commit, together with those that they need in indexes.
//!
//! An entry may have 32 index entries, so their keys are not all kept. They are worked out for a
//! *window* of the entries at a time, and again in each pass of a commit that has several windows.
//!
//! 1. The caller holds the key locks, so each pass finds the same windows with the same changes.
//! 2. The buffers never shrink. So after one whole pass, no later pass needs memory.

use std::ops::{ControlFlow, Range};
use std::sync::Arc;

use super::index_trees::index_root_for_write;
use super::session::{Author, Session};
use super::steps::{Step, Steps};
use crate::engine::page::read::{index_walk_opener, key_in_index_entry, read_growing, read_stored};
use crate::engine::page::state::{Cache, LockSet, Region};
use crate::error::{self, ErrorKind, Result};
use crate::indexing::Index;
use crate::rows::Value;
use crate::storage::{IndexEntry, Version};
use crate::sync::MutexGuard;

/// A window takes this many bytes, or this many for each write if that is more. Changes are sorted
/// within a window, so a large batch still goes through an index only a few times.
const WINDOW_BYTES: usize = 48 << 10;

const WINDOW_BYTES_PER_WRITE: usize = 4;

const FIRST_ROW_BYTES: usize = 256;

/// The steps on entries, and the steps in indexes that follow from them.
pub struct AllSteps<'s, 'a, S> {
    region: &'s Region,
    pub entries: &'s S,
    /// In the order of their caches.
    trees: Vec<IndexTree<'a>>,
    /// The entries are evicted or have expired, so an index that is being built must be changed too.
    is_reclaim: bool,
    /// The steps that `changes` are for.
    window: Range<usize>,
    /// The puts and then the removes, each sorted by tree and key.
    changes: Vec<IndexChange>,
    has_roots: bool,
    keys: Vec<u8>,
    old_row: Vec<u8>,
}

impl<'s, 'a, S: Steps<'a>> AllSteps<'s, 'a, S> {
    pub fn new(session: &Session<'s>, entries: &'s S) -> Result<Self> {
        let (region, is_reclaim) = (session.region, matches!(session.author, Author::Reclaimer(_)));
        let mut trees = Vec::new();
        for (cache, run) in entries.by_cache() {
            let Some(indexes) = &cache.indexes else { continue };
            let building = if is_reclaim { indexes.building() } else { None };
            for index in indexes.table().indexes.iter().cloned().chain(building) {
                error::push(
                    &mut trees,
                    IndexTree { cache, index, entries: run.clone(), root: None },
                )?;
            }
        }
        Ok(Self {
            region,
            entries,
            trees,
            is_reclaim,
            window: 0..0,
            changes: Vec::new(),
            has_roots: false,
            keys: Vec::new(),
            old_row: Vec::new(),
        })
    }

    pub fn has_indexes(&self) -> bool {
        !self.trees.is_empty()
    }

    /// Shows `visit` each step until it breaks off. In a window what is new in indexes comes first,
    /// and what is old last. So an entry that a get finds is in its indexes.
    pub fn walk(
        &mut self,
        session: &Session<'_>,
        mut visit: impl FnMut(&Step<'_>) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        let mut start = 0;
        while start < self.entries.count() {
            self.load(start)?;
            self.find_roots(session)?;
            let (puts, removes) = self.changes.split_at(self.put_count());
            for (changes, entries) in [(puts, self.window.clone()), (removes, 0..0)] {
                for step in changes.iter().filter_map(|change| self.step_for(change)) {
                    if visit(&step)?.is_break() {
                        return Ok(());
                    }
                }
                for at in entries {
                    if visit(&self.entries.step(at))?.is_break() {
                        return Ok(());
                    }
                }
            }
            start = self.window.end;
        }
        Ok(())
    }

    fn put_count(&self) -> usize {
        self.changes.partition_point(|change| change.value.is_some())
    }

    /// The step for a change. There is none for a remove from an index that has no tree.
    fn step_for(&self, change: &IndexChange) -> Option<Step<'_>> {
        let IndexTree { cache, root, .. } = self.trees[change.tree as usize];
        Some(Step::in_index(cache, root?, change.key(&self.keys), change.value))
    }

    /// Finds the roots of the window's trees, and creates the trees that its puts go to.
    fn find_roots(&mut self, session: &Session<'_>) -> Result<()> {
        if self.has_roots {
            return Ok(());
        }
        let (trees, puts) = (self.trees_of(self.window.clone()), &self.changes[..self.put_count()]);
        for (number, tree) in trees.clone().zip(&mut self.trees[trees]) {
            if tree.root.is_none() {
                let has_put = puts.binary_search_by_key(&number, |it| it.tree as usize).is_ok();
                tree.root = index_root_for_write(session, tree.cache, &tree.index, has_put)?;
            }
        }
        self.has_roots = true;
        Ok(())
    }

    /// The trees that some steps may change.
    fn trees_of(&self, steps: Range<usize>) -> Range<usize> {
        self.trees.partition_point(|tree| tree.entries.end <= steps.start)
            ..self.trees.partition_point(|tree| tree.entries.start < steps.end)
    }

    /// Makes the window begin at the step `start`, unless the window has that step already.
    pub fn load(&mut self, start: usize) -> Result<()> {
        if self.window.contains(&start) {
            return Ok(());
        }
        let count = self.entries.count();
        let budget = WINDOW_BYTES.max(count * WINDOW_BYTES_PER_WRITE);
        (self.window, self.has_roots) = (0..0, false);
        self.changes.clear();
        self.keys.clear();
        let mut end = if self.has_indexes() { start } else { count };
        while end < count && self.keys.len() + size_of_val(&self.changes[..]) < budget {
            self.add_changes(end)?;
            end += 1;
        }
        let rank = |it: &IndexChange| (it.value.is_none(), it.tree, it.key(&self.keys));
        self.changes.sort_unstable_by_key(rank);
        self.window = start..end;
        Ok(())
    }

    fn add_changes(&mut self, at: usize) -> Result<()> {
        let trees = self.trees_of(at..at + 1);
        if trees.is_empty() {
            return Ok(());
        }
        if self.old_row.is_empty() {
            self.old_row = error::zeroed(FIRST_ROW_BYTES)?;
            error::reserve(&mut self.keys, FIRST_ROW_BYTES)?;
        }
        let step = self.entries.step(at);
        let (cache, probe, value) = (step.cache, step.probe, step.value());
        let mut is_timed = false;
        let old_len = read_growing(&mut self.old_row, |buffer| {
            let found = read_stored(self.region, cache, probe.key, buffer)?;
            is_timed = found.is_some_and(|found| found.origin.expiry.is_timed());
            Ok(found.map(|found| found.len))
        })?;
        let old = old_len.map(|len| Version { row: &self.old_row[..len], is_timed });
        for tree in trees {
            let index = &self.trees[tree].index;
            let update =
                match index.append_update(probe.key, old, value.map(version), &mut self.keys) {
                    // An index has no entry for a row that it refuses.
                    Err(error) if self.is_reclaim && error.kind() != ErrorKind::OutOfMemory => {
                        continue;
                    }
                    update => update?,
                };
            let change = |key: Range<usize>, unique_len: Option<usize>, value| IndexChange {
                tree: tree as u32,
                entry: at as u32,
                key: key.start as u32..key.end as u32,
                unique_len: unique_len.map(|len| len as u16),
                value,
            };
            error::reserve(&mut self.changes, 2)?;
            self.changes.extend(update.put.map(|it| change(it.key, it.unique_len, Some(it.value))));
            self.changes.extend(update.remove.map(|key| change(key, None, None)));
        }
        Ok(())
    }

    /// Locks the new values in unique indexes, and refuses them if they are taken.
    pub fn claim_values(&mut self) -> Result<Vec<MutexGuard<'s, ()>>> {
        let region = self.region;
        let mut numbers = LockSet::default();
        let is_unique = |tree: &IndexTree<'_>| tree.index.definition.is_unique();
        if !self.trees.iter().any(is_unique) {
            return Ok(Vec::new());
        }
        self.visit_claims(0..self.entries.count(), |this, change, claim| {
            let hash = this.trees[change.tree as usize].cache.hash(claim);
            numbers.insert(region.value_locks.number_of(hash));
            Ok(())
        })?;
        let locks = numbers.lock_each(|number| Ok(region.value_locks.lock(number)))?;
        // The last holder may have failed to finish a write that is in the WAL.
        region.health.check_sound()?;
        for tree in 0..self.trees.len() {
            if is_unique(&self.trees[tree]) {
                self.check_unique(tree)?;
            }
        }
        Ok(locks)
    }

    /// Shows `visit` the claims of the windows that have the steps in `range`.
    fn visit_claims(
        &mut self,
        mut range: Range<usize>,
        mut visit: impl FnMut(&Self, &IndexChange, &[u8]) -> Result<()>,
    ) -> Result<()> {
        while !range.is_empty() {
            self.load(range.start)?;
            for change in &self.changes {
                if let Some(claim) = change.claim(&self.keys) {
                    visit(self, change, claim)?;
                }
            }
            range.start = self.window.end;
        }
        Ok(())
    }

    /// Refuses steps that would leave two entries equal in a unique index.
    fn check_unique(&mut self, tree: usize) -> Result<()> {
        let (cache, index) = (self.trees[tree].cache, self.trees[tree].index.clone());
        let Self { region, entries, .. } = *self;
        let range = self.trees[tree].entries.clone();
        let new_entry = |step: Step<'_>| {
            step.value().map(|value| index.entry_of(step.probe.key, version(value))).transpose()
        };
        // An index entry that is equal to a claim must be one that these steps take away.
        let check_is_replaced = |claim: &[u8], rival: &[u8]| {
            let step = entries.find(cache, key_in_index_entry(claim, rival)?);
            match new_entry(step.ok_or_else(|| index.violation())?)? {
                Some(entry) if entry.key == rival => Err(index.violation()),
                _ => Ok(()),
            }
        };
        // Claims are compared by their hashes first, which take less memory than the claims.
        let mut hashes = error::with_capacity(range.len())?;
        self.visit_claims(range, |_, change, claim| {
            if change.tree as usize != tree {
                return Ok(());
            }
            hashes.push((cache.hash(claim) as u32, change.entry));
            Index::visit_equals(claim, index_walk_opener(region, cache, &index), |it| {
                check_is_replaced(claim, it)
            })
        })?;
        hashes.sort_unstable();
        for alike in hashes.chunk_by(|left, right| left.0 == right.0).filter(|it| it.len() > 1) {
            let mut seen: Vec<IndexEntry> = Vec::new();
            for &(_, at) in alike {
                let Some(entry) = new_entry(entries.step(at as usize))? else { continue };
                if seen.iter().any(|other| other.claim() == entry.claim()) {
                    return Err(index.violation());
                }
                error::push(&mut seen, entry)?;
            }
        }
        Ok(())
    }
}

/// An index that some of the steps may change.
struct IndexTree<'a> {
    cache: &'a Cache,
    index: Arc<Index>,
    /// The steps that go to the index's cache.
    entries: Range<usize>,
    root: Option<u32>,
}

/// A put or a remove in an index.
struct IndexChange {
    tree: u32,
    /// The step that needs this change.
    entry: u32,
    key: Range<u32>,
    /// In a unique index, the length of the key's *claim*: the prefix that no other key may begin with.
    unique_len: Option<u16>,
    value: Option<&'static [u8]>,
}

impl IndexChange {
    fn key<'k>(&self, keys: &'k [u8]) -> &'k [u8] {
        &keys[self.key.start as usize..self.key.end as usize]
    }

    fn claim<'k>(&self, keys: &'k [u8]) -> Option<&'k [u8]> {
        self.unique_len.map(|len| &self.key(keys)[..len.into()])
    }
}

fn version(value: Value<'_>) -> Version<'_> {
    Version { row: value.bytes, is_timed: value.expiry.is_timed() }
}

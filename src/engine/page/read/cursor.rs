//! Cursors over a cache. Each partition has a child cursor, and in key order the children are merged.

use std::cmp::Ordering;
use std::collections::BinaryHeap;
use std::ops::Bound::{self, Excluded, Included, Unbounded};
use std::ops::Range;

use super::buffers::read_growing;
use super::get::{peek, read_stored, with_root};
use crate::engine::page::state::{Cache, CacheHandle, Region, with_layout};
use crate::error::{self, Result};
use crate::rows::{Expiry, Value};
use crate::storage::{Order, Scan, ScanRange};
use crate::tree::Batch;

/// The least and the most bytes that one child cursor copies at a time.
const CHILD_BUDGET: Range<usize> = 256..16 << 10;

/// The bytes that all the children of a merge copy at a time.
const MERGE_BUDGET: usize = 1 << 20;

/// A walk over a cache's entries. A step that fails can be tried again, and skips nothing.
pub struct Cursor {
    start: Bound<Vec<u8>>,
    end: Bound<Vec<u8>>,
    reverse: bool,
    budget: usize,
    /// The child that gave the last entry, or that is being opened.
    current: Option<ChildCursor>,
    /// The other children of a merge. Each stands at an entry.
    waiting: BinaryHeap<ChildCursor>,
    unopened: Range<usize>,
    /// Room for a value that was too long for its batch, or may have expired since it was copied.
    long_value: Vec<u8>,
    long_value_len: usize,
    /// The cursor gives expired entries too, and values that mean nothing.
    is_for_keys: bool,
    /// The cursor refuses a partition that is being filled.
    is_for_user: bool,
}

impl Cursor {
    /// A walk over a whole cache.
    pub fn new(cache: &Cache) -> Self {
        let children_at_once =
            if cache.order() == Order::Key { cache.partition_count() } else { 1 };
        Self {
            start: Unbounded,
            end: Unbounded,
            reverse: false,
            budget: (MERGE_BUDGET / children_at_once).clamp(CHILD_BUDGET.start, CHILD_BUDGET.end),
            current: None,
            waiting: BinaryHeap::new(),
            unopened: 0..cache.partition_count(),
            long_value: Vec::new(),
            long_value_len: 0,
            is_for_keys: false,
            is_for_user: false,
        }
    }

    pub fn for_user(cache: &Cache, range: ScanRange<'_>) -> Result<Self> {
        let ScanRange { lower, upper, reverse } = range;
        let (start, end) = if reverse { (upper, lower) } else { (lower, upper) };
        let first_partition = match (cache.order(), start) {
            (Order::Hash, Excluded(key)) => cache.partition_of(key),
            _ => 0,
        };
        let unopened = first_partition..cache.partition_count();
        let (start, end) = (copy_bound(start)?, copy_bound(end)?);
        Ok(Self { start, end, reverse, unopened, is_for_user: true, ..Self::new(cache) })
    }

    /// A walk over all keys, whether their entries have expired or not.
    pub fn over_stored_keys(cache: &Cache) -> Self {
        Self { is_for_keys: true, ..Self::new(cache) }
    }

    /// Limits a cursor that has not begun to one partition.
    pub fn within(self, partition_index: usize) -> Self {
        Self {
            unopened: partition_index.max(self.unopened.start)..partition_index + 1,
            budget: CHILD_BUDGET.end,
            ..self
        }
    }

    /// Like [`Self::next`]. If the entry is changing, its expiry may be newer than its value.
    pub fn next_with_expiry(
        &mut self,
        region: &Region,
        cache: &Cache,
    ) -> Result<Option<(&[u8], Value<'_>)>> {
        let expiry = loop {
            let has_next = self.next(region, cache)?.is_some();
            let Some(child) = self.current.as_ref().filter(|_| has_next) else { return Ok(None) };
            if child.batch.first_deadline_ms.is_none() {
                break Expiry::NONE;
            }
            if let Some(found) =
                read_stored(region, cache, child.batch.get(child.at - 1).0, &mut [])?
            {
                break found.origin.expiry;
            }
        };
        Ok(self.last().map(|(key, bytes)| (key, Value { bytes, expiry })))
    }

    #[inline(always)]
    pub fn next(&mut self, region: &Region, cache: &Cache) -> Result<Option<(&[u8], &[u8])>> {
        cache.check_usable()?;
        if let Some(child) = self.current.as_mut().filter(|child| child.at < child.plain_until) {
            child.at += 1;
            child.batch.next_leaf.step();
        } else if !self.advance(region, cache)? {
            return Ok(None);
        }
        Ok(self.last())
    }

    /// The entry that was passed last.
    #[inline(always)]
    fn last(&self) -> Option<(&[u8], &[u8])> {
        let child = self.current.as_ref()?;
        let (key, value) = child.batch.get(child.at - 1);
        Some((key, value.unwrap_or_else(|| &self.long_value[..self.long_value_len])))
    }

    /// Makes the current child pass the next entry, and tells whether there was one.
    #[inline(never)]
    fn advance(&mut self, region: &Region, cache: &Cache) -> Result<bool> {
        loop {
            self.choose_child(region, cache)?;
            let Some(child) = &mut self.current else { return Ok(false) };
            if child.batch.first_deadline_ms.is_some_and(|ms| ms <= region.clock.now_ms()) {
                child.batch.forget_value(child.at);
            }
            let (key, value) = child.batch.get(child.at);
            if !is_within(key, &self.end, self.reverse) {
                return Ok(false);
            }
            let peek = |buffer: &mut [u8]| {
                let mut peek = || Ok(peek(region, cache, key, buffer)?.map(|it| it.len));
                if self.is_for_user {
                    cache.read_owning(child.partition_index, peek)
                } else {
                    peek()
                }
            };
            let is_there = self.is_for_keys
                || value.is_some()
                || read_growing(&mut self.long_value, peek)?
                    .map(|len| self.long_value_len = len)
                    .is_some();
            child.at += 1;
            if is_there {
                if self.waiting.is_empty() {
                    child.plain_until = child.end_of_plain(&self.end);
                }
                return Ok(true);
            }
        }
    }

    /// Makes the child with the next entry the current one, if there is any.
    fn choose_child(&mut self, region: &Region, cache: &Cache) -> Result<()> {
        loop {
            if self.current.as_ref().is_some_and(|child| child.at == child.batch.len()) {
                self.refill(region, cache)?;
            }
            if self.current.is_some() && cache.order() == Order::Hash {
                return Ok(());
            }
            if self.current.is_some() && !self.unopened.is_empty() {
                error::grow(|| self.waiting.try_reserve(1))?;
            }
            let Some(partition_index) = self.unopened.next() else { break };
            let (reverse, batch) = (self.reverse, Batch::default());
            let child = ChildCursor {
                partition_index,
                reverse,
                batch,
                at: 0,
                plain_until: 0,
                resume_after: None,
            };
            self.waiting.extend(self.current.replace(child));
        }
        match &mut self.current {
            None => self.current = self.waiting.pop(),
            Some(child) => {
                if let Some(mut first) = self.waiting.peek_mut().filter(|first| **first > *child) {
                    std::mem::swap(&mut *first, child);
                }
            }
        }
        Ok(())
    }

    /// Copies the current child's next entries, or ends that child.
    fn refill(&mut self, region: &Region, cache: &Cache) -> Result<()> {
        let Some(child) = &mut self.current else { return Ok(()) };
        if let Some(last) = child.batch.len().checked_sub(1) {
            let mut key = child.resume_after.take().unwrap_or_default();
            key.clear();
            error::append(&mut key, child.batch.get(last).0)?;
            child.resume_after = Some(key);
        }
        child.batch.clear();
        (child.at, child.plain_until) = (0, 0);
        let from = match (&child.resume_after, &self.start) {
            (Some(last), _) => Excluded(last),
            // In hash order the partitions follow each other, so the start lies in one of them.
            (None, Excluded(key))
                if cache.order() == Order::Hash
                    && cache.partition_of(key) != child.partition_index =>
            {
                Unbounded
            }
            (None, start) => start.as_ref(),
        };
        let from = from.map(|key| cache.probe(key));
        let mut copy = || {
            with_root(cache, &cache.slots()[child.partition_index], |root| {
                let (reverse, budget, batch) = (self.reverse, self.budget, &mut child.batch);
                with_layout!(cache, L => region.tree::<L>(root).scan(from, reverse, budget, batch))
                    .map(Some)
            })
        };
        let copied =
            if self.is_for_user { cache.read_owning(child.partition_index, copy) } else { copy() };
        copied.inspect_err(|_| child.batch.clear())?;
        let goes_on = child.batch.check_goes_on(from, self.reverse, |key| cache.probe(key));
        goes_on.map_err(|error| cache.add_context(&error))?;
        if child.batch.len() == 0 {
            self.current = None;
        }
        Ok(())
    }
}

/// The entries of one partition that have been copied, and not yet passed.
struct ChildCursor {
    partition_index: usize,
    reverse: bool,
    batch: Batch,
    /// The entry that this cursor stands at.
    at: usize,
    /// The entries before this one are next, within the bounds, and whole.
    plain_until: usize,
    /// The key that the next batch begins after, once there has been one.
    resume_after: Option<Vec<u8>>,
}

impl ChildCursor {
    fn key(&self) -> &[u8] {
        self.batch.get(self.at).0
    }

    /// The first entry from here on that is past `end`, lacks its value, or may expire.
    fn end_of_plain(&self, end: &Bound<Vec<u8>>) -> usize {
        let is_plain = |&at: &usize| {
            let (key, value) = self.batch.get(at);
            value.is_some() && is_within(key, end, self.reverse)
        };
        match end {
            _ if self.batch.first_deadline_ms.is_some() => self.at,
            Unbounded if !self.batch.lacks_a_value() => self.batch.len(),
            _ => self.at + (self.at..self.batch.len()).take_while(is_plain).count(),
        }
    }
}

/// The greatest child is the one whose entry comes first.
impl Ord for ChildCursor {
    fn cmp(&self, other: &Self) -> Ordering {
        if self.reverse { self.key().cmp(other.key()) } else { other.key().cmp(self.key()) }
    }
}

impl PartialOrd for ChildCursor {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for ChildCursor {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for ChildCursor {}

/// A cursor, as the storage API sees it.
pub struct PageScan {
    pub handle: CacheHandle,
    pub cursor: Cursor,
}

impl Scan for PageScan {
    fn next(&mut self) -> Result<Option<(&[u8], &[u8])>> {
        self.cursor.next(&self.handle.region, &self.handle.cache)
    }
}

pub fn copy_bound(bound: Bound<&[u8]>) -> Result<Bound<Vec<u8>>> {
    Ok(match bound {
        Unbounded => Unbounded,
        Included(key) => Included(error::copy_of(key)?),
        Excluded(key) => Excluded(error::copy_of(key)?),
    })
}

/// Whether a walk has yet to pass its `end` at `key`.
#[inline]
pub fn is_within(key: &[u8], end: &Bound<Vec<u8>>, reverse: bool) -> bool {
    let before = if reverse { Ordering::Greater } else { Ordering::Less };
    match end {
        Unbounded => true,
        Included(end) => key.cmp(end) != before.reverse(),
        Excluded(end) => key.cmp(end) == before,
    }
}

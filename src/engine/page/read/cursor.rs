//! Walking over a cache. Each partition is a lane; in key order the lanes are merged.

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

/// The bytes that one lane copies at a time, and that all the lanes of a merge do.
const LANE_BUDGET: Range<usize> = 256..16 << 10;

const MERGE_BUDGET: usize = 1 << 20;

/// The entries of one partition that have been copied, and not yet passed.
struct Lane {
    partition_index: usize,
    reverse: bool,
    batch: Batch,
    /// The entry that the lane stands at.
    at: usize,
    /// The entries before this one are next, within the bounds, and whole.
    plain_until: usize,
    /// The key that the next batch begins after, once there has been one.
    resume_after: Option<Vec<u8>>,
}

impl Lane {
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

/// The greatest lane is the one whose entry comes first.
impl Ord for Lane {
    fn cmp(&self, other: &Self) -> Ordering {
        if self.reverse { self.key().cmp(other.key()) } else { other.key().cmp(self.key()) }
    }
}

impl PartialOrd for Lane {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Lane {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Lane {}

/// A step that fails can be tried again, and skips nothing.
pub struct Cursor {
    start: Bound<Vec<u8>>,
    end: Bound<Vec<u8>>,
    reverse: bool,
    budget: usize,
    /// The lane that gave the last entry, or that is being opened.
    current: Option<Lane>,
    /// The other lanes of a merge. Each stands at an entry.
    waiting: BinaryHeap<Lane>,
    unopened: Range<usize>,
    /// Room for a value that was too long for its batch, or may have expired since it was copied.
    long_value: Vec<u8>,
    long_value_len: usize,
    /// It gives expired entries too, and values that mean nothing.
    is_for_keys: bool,
    /// It refuses a partition that is being filled.
    is_for_user: bool,
}

impl Cursor {
    /// A walk over a whole cache.
    pub fn new(cache: &Cache) -> Self {
        let lanes_at_once = if cache.order() == Order::Key { cache.partition_count() } else { 1 };
        Self {
            start: Unbounded,
            end: Unbounded,
            reverse: false,
            budget: (MERGE_BUDGET / lanes_at_once).clamp(LANE_BUDGET.start, LANE_BUDGET.end),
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

    /// The same walk over one partition. It has not begun.
    pub fn within(self, partition_index: usize) -> Self {
        Self {
            unopened: partition_index.max(self.unopened.start)..partition_index + 1,
            budget: LANE_BUDGET.end,
            ..self
        }
    }

    /// Like [`Self::next`]. If the entry is changing, its life may be newer than its value.
    pub fn next_with_expiry(
        &mut self,
        region: &Region,
        cache: &Cache,
    ) -> Result<Option<(&[u8], Value<'_>)>> {
        let expiry = loop {
            let has_next = self.next(region, cache)?.is_some();
            let Some(lane) = self.current.as_ref().filter(|_| has_next) else { return Ok(None) };
            if lane.batch.first_deadline_ms.is_none() {
                break Expiry::NONE;
            }
            if let Some(found) = read_stored(region, cache, lane.batch.get(lane.at - 1).0, &mut [])?
            {
                break found.origin.expiry;
            }
        };
        Ok(self.last().map(|(key, bytes)| (key, Value { bytes, expiry })))
    }

    #[inline(always)]
    pub fn next(&mut self, region: &Region, cache: &Cache) -> Result<Option<(&[u8], &[u8])>> {
        cache.check_usable()?;
        if let Some(lane) = self.current.as_mut().filter(|lane| lane.at < lane.plain_until) {
            lane.at += 1;
            lane.batch.next_leaf.step();
        } else if !self.advance(region, cache)? {
            return Ok(None);
        }
        Ok(self.last())
    }

    /// The entry that was passed last.
    #[inline(always)]
    fn last(&self) -> Option<(&[u8], &[u8])> {
        let lane = self.current.as_ref()?;
        let (key, value) = lane.batch.get(lane.at - 1);
        Some((key, value.unwrap_or_else(|| &self.long_value[..self.long_value_len])))
    }

    /// Makes the current lane pass the next entry, and tells whether there was one.
    #[inline(never)]
    fn advance(&mut self, region: &Region, cache: &Cache) -> Result<bool> {
        loop {
            self.choose_lane(region, cache)?;
            let Some(lane) = &mut self.current else { return Ok(false) };
            if lane.batch.first_deadline_ms.is_some_and(|ms| ms <= region.clock.now_ms()) {
                lane.batch.forget_value(lane.at);
            }
            let (key, value) = lane.batch.get(lane.at);
            if !is_within(key, &self.end, self.reverse) {
                return Ok(false);
            }
            let peek = |buffer: &mut [u8]| {
                let mut peek = || Ok(peek(region, cache, key, buffer)?.map(|it| it.len));
                if self.is_for_user {
                    cache.read_owning(lane.partition_index, peek)
                } else {
                    peek()
                }
            };
            let is_there = self.is_for_keys
                || value.is_some()
                || read_growing(&mut self.long_value, peek)?
                    .map(|len| self.long_value_len = len)
                    .is_some();
            lane.at += 1;
            if is_there {
                if self.waiting.is_empty() {
                    lane.plain_until = lane.end_of_plain(&self.end);
                }
                return Ok(true);
            }
        }
    }

    /// Makes the lane with the next entry the current one, if there is any.
    fn choose_lane(&mut self, region: &Region, cache: &Cache) -> Result<()> {
        loop {
            if self.current.as_ref().is_some_and(|lane| lane.at == lane.batch.len()) {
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
            let lane =
                Lane { partition_index, reverse, batch, at: 0, plain_until: 0, resume_after: None };
            self.waiting.extend(self.current.replace(lane));
        }
        match &mut self.current {
            None => self.current = self.waiting.pop(),
            Some(lane) => {
                if let Some(mut first) = self.waiting.peek_mut().filter(|first| **first > *lane) {
                    std::mem::swap(&mut *first, lane);
                }
            }
        }
        Ok(())
    }

    /// Copies the current lane's next entries, or ends the lane.
    fn refill(&mut self, region: &Region, cache: &Cache) -> Result<()> {
        let Some(lane) = &mut self.current else { return Ok(()) };
        if let Some(last) = lane.batch.len().checked_sub(1) {
            let mut key = lane.resume_after.take().unwrap_or_default();
            key.clear();
            error::append(&mut key, lane.batch.get(last).0)?;
            lane.resume_after = Some(key);
        }
        lane.batch.clear();
        (lane.at, lane.plain_until) = (0, 0);
        let from = match (&lane.resume_after, &self.start) {
            (Some(last), _) => Excluded(last),
            // In hash order the partitions follow each other, so the start lies in one of them.
            (None, Excluded(key))
                if cache.order() == Order::Hash
                    && cache.partition_of(key) != lane.partition_index =>
            {
                Unbounded
            }
            (None, start) => start.as_ref(),
        };
        let from = from.map(|key| cache.probe(key));
        let mut copy = || {
            with_root(region, cache, &cache.slots()[lane.partition_index], |root| {
                let (reverse, budget, batch) = (self.reverse, self.budget, &mut lane.batch);
                with_layout!(cache, L => region.tree::<L>(root).scan(from, reverse, budget, batch))
                    .map(Some)
            })
        };
        let copied =
            if self.is_for_user { cache.read_owning(lane.partition_index, copy) } else { copy() };
        copied.inspect_err(|_| lane.batch.clear())?;
        let goes_on = lane.batch.check_goes_on(from, self.reverse, |key| cache.probe(key));
        goes_on.map_err(|error| cache.add_context(&error))?;
        if lane.batch.len() == 0 {
            self.current = None;
        }
        Ok(())
    }
}

pub fn copy_bound(bound: Bound<&[u8]>) -> Result<Bound<Vec<u8>>> {
    Ok(match bound {
        Unbounded => Unbounded,
        Included(key) => Included(error::copy_of(key)?),
        Excluded(key) => Excluded(error::copy_of(key)?),
    })
}

#[inline]
pub fn is_within(key: &[u8], end: &Bound<Vec<u8>>, reverse: bool) -> bool {
    let before = if reverse { Ordering::Greater } else { Ordering::Less };
    match end {
        Unbounded => true,
        Included(end) => key.cmp(end) != before.reverse(),
        Excluded(end) => key.cmp(end) == before,
    }
}

pub struct PageScan {
    pub storage: CacheHandle,
    pub cursor: Cursor,
}

impl Scan for PageScan {
    fn next(&mut self) -> Result<Option<(&[u8], &[u8])>> {
        self.cursor.next(&self.storage.region, &self.storage.cache)
    }
}

//! Copying out a leaf's worth of entries, from a given key on.
//!
//! Nodes have no links to their neighbours, which a split would have to latch. The next leaf is
//! found from the parents on the way down.

use std::cmp::Ordering;
use std::ops::Bound::{self, Excluded, Included, Unbounded};

use super::node::{self, Layout, LeafValue, Location, Probe};
use super::{Path, Step, Tree};
use crate::error::{Error, Result, reserve};
use crate::memory::{Attempt, Page, Upcoming, damage, retry};
use crate::sys::cpu::GradualPrefetch;

/// How many entries ahead a row is fetched.
const ROWS_AHEAD: usize = 8;

/// Entries in the order of a scan, in memory of their own.
#[derive(Default)]
pub struct Batch {
    bytes: Vec<u8>,
    entries: Vec<Copied>,
    /// How many of the entries are known to be good.
    confirmed: usize,
    lacks_a_value: bool,
    /// The earliest deadline among the entries. Entries that have expired are copied too.
    pub first_deadline_ms: Option<u64>,
    /// The next leaf, to be prefetched while the entries are used.
    pub next_leaf: GradualPrefetch,
}

#[derive(Clone, Copy)]
struct Copied {
    start: u32,
    key_end: u32,
    /// Absent if the value was too long to copy.
    end: Option<u32>,
}

impl Batch {
    #[inline]
    pub fn len(&self) -> usize {
        self.confirmed
    }

    /// Whether any value was too long to copy.
    pub fn lacks_a_value(&self) -> bool {
        self.lacks_a_value
    }

    pub fn clear(&mut self) {
        self.bytes.clear();
        self.entries.clear();
        self.confirmed = 0;
        self.lacks_a_value = false;
        self.first_deadline_ms = None;
    }

    /// Fails, and clears the batch, if its entries do not advance past `from`. In such a damaged tree
    /// a scan would never end.
    pub fn check_goes_on(
        &mut self,
        from: Bound<Probe<'_>>,
        reverse: bool,
        probe: impl for<'k> Fn(&'k [u8]) -> Probe<'k>,
    ) -> Result<()> {
        let onward = if reverse { Ordering::Less } else { Ordering::Greater };
        let last = self.len().checked_sub(1).map(|last| probe(self.get(last).0));
        if matches!((from, last), (Excluded(from), Some(last)) if last.cmp(&from) != onward) {
            self.clear();
            return Err(Error::corrupted("a leaf's keys are out of order"));
        }
        Ok(())
    }

    /// Drops an entry's value, as if it had been too long to copy.
    pub fn forget_value(&mut self, index: usize) {
        self.entries[index].end = None;
        self.lacks_a_value = true;
    }

    /// Adds the entry whose bytes are those from `start` on.
    #[inline(always)]
    fn adopt(&mut self, start: usize, key_len: usize, has_value: bool) {
        self.lacks_a_value |= !has_value;
        let end = has_value.then_some(self.bytes.len() as u32);
        self.entries.push(Copied { start: start as u32, key_end: (start + key_len) as u32, end });
    }

    #[inline(always)]
    fn confirm(&mut self, leaf: &Page<'_>) -> Attempt<()> {
        leaf.check().map(|()| self.confirmed = self.entries.len())
    }

    /// The key, and the value unless it is too long for a batch.
    #[inline(always)]
    pub fn get(&self, index: usize) -> (&[u8], Option<&[u8]>) {
        let Copied { start, key_end, end } = self.entries[index];
        let value = end.map(|end| &self.bytes[key_end as usize..end as usize]);
        (&self.bytes[start as usize..key_end as usize], value)
    }
}

impl<'a, L: Layout> Tree<'a, L> {
    /// Fills `batch` with the first entries from `from` on: about `budget` bytes of one leaf at
    /// most, and none only if there are no more.
    pub fn scan(
        &self,
        from: Bound<Probe<'_>>,
        reverse: bool,
        budget: usize,
        batch: &mut Batch,
    ) -> Result<()> {
        retry(|_| match self.try_scan(from, reverse, budget, batch) {
            // The entries so far are good, and the next call goes on after them.
            Err(_) if batch.len() > 0 => Ok(()),
            outcome => outcome,
        })
    }

    fn try_scan(
        &self,
        from: Bound<Probe<'_>>,
        reverse: bool,
        budget: usize,
        batch: &mut Batch,
    ) -> Attempt<()> {
        batch.clear();
        let edge = |node: &Page<'_>| if reverse { L::end(node.view()) } else { 0 };
        let mut path = Path::default();
        let mut leaf = self.trace(self.read_root()?, &mut path, |node| match from {
            Included(probe) | Excluded(probe) => {
                let index = L::route(self.reader, node, probe)?;
                // Finding a page's address takes as long as a miss, so the next leaf's address is
                // looked up meanwhile.
                if node::level(node.view()) == 1 {
                    self.approach_next(&Step { node: *node, index }, reverse);
                }
                Ok(index)
            }
            Unbounded => Ok(edge(node)),
        })?;
        let mut boundary = match from {
            Included(probe) | Excluded(probe) => {
                let position = L::search(self.reader, &leaf, probe)?;
                if matches!(from, Included(_)) == reverse {
                    position.above()
                } else {
                    position.index
                }
            }
            Unbounded => edge(&leaf),
        };
        // Only the placeholders of an unapplied write batch make many leaves look empty, and those
        // leaves are in memory.
        for _ in 0..self.reader.memory.frame_count() {
            let ahead = if reverse { 0..boundary } else { boundary..L::end(leaf.view()) };
            if ahead.len() > 2 {
                leaf.view().warm();
            }
            match reverse {
                true => self.copy_entries(&leaf, ahead.rev(), budget, batch)?,
                false => self.copy_entries(&leaf, ahead, budget, batch)?,
            }
            if batch.len() > 0 {
                let next = path.last().and_then(|step| self.approach_next(step, reverse));
                batch.next_leaf =
                    next.map(|next| next.trickle(leaf.view().size())).unwrap_or_default();
                return Ok(());
            }
            let Some(subtree) = self.step_aside(&mut path, reverse)? else { return Ok(()) };
            leaf = self.trace(subtree, &mut path, |node| Ok(edge(node)))?;
            boundary = edge(&leaf);
        }
        Err(damage(leaf, leaf, "it ends an endless sequence of empty leaves"))
    }

    fn next_index(step: &Step<'_>, reverse: bool) -> Option<usize> {
        let index = if reverse { step.index.wrapping_sub(1) } else { step.index + 1 };
        (index <= node::count(step.node.view())).then_some(index)
    }

    /// Moves the end of `path` to the next subtree, and gives that subtree's root.
    fn step_aside(&self, path: &mut Path<'a>, reverse: bool) -> Attempt<Option<Page<'a>>> {
        while let Some(step) = path.pop() {
            if let Some(index) = Self::next_index(&step, reverse) {
                path.push(Step { index, ..step })?;
                return self.read_child(&step.node, L::child(step.node.view(), index)).map(Some);
            }
            step.node.check()?;
        }
        Ok(None)
    }

    /// Prefetches the leaf after the one that `step` leads to, if it has the same parent.
    #[inline]
    fn approach_next(&self, step: &Step<'_>, reverse: bool) -> Option<Upcoming> {
        let next = L::child(step.node.view(), Self::next_index(step, reverse)?);
        Some(self.reader.memory.prefetch(self.reader.key(next.index())))
    }

    #[inline]
    fn copy_entries(
        &self,
        leaf: &Page<'a>,
        indexes: impl ExactSizeIterator<Item = usize> + Clone,
        budget: usize,
        batch: &mut Batch,
    ) -> Attempt<()> {
        reserve(&mut batch.bytes, budget.min(2 * leaf.view().size()))?;
        reserve(&mut batch.entries, indexes.len().min(budget / 16))?;
        let later = indexes.clone().map(|index| L::leaf_value(leaf.view(), index));
        let mut later = later.filter(|leaf_value| !leaf_value.is_placeholder);
        let mut rows_to_fetch = ROWS_AHEAD;
        for index in indexes {
            let start = batch.bytes.len();
            reserve(&mut batch.entries, 1)?;
            if let Some(key_len) = L::append_inline(leaf.view(), index, &mut batch.bytes)? {
                batch.adopt(start, key_len, true);
            } else if let LeafValue {
                location: Location::Row(link), is_placeholder: false, ..
            } = L::leaf_value(leaf.view(), index)
            {
                for leaf_value in later.by_ref().take(std::mem::replace(&mut rows_to_fetch, 1)) {
                    if let Location::Row(link) = leaf_value.location {
                        self.reader.prefetch_row(link);
                    }
                }
                let row = self.reader.row(leaf, link)?;
                let has_value = row.shape.value_len <= budget;
                if row.shape.is_timed {
                    let deadline_ms = row.timing().expiry.deadline_ms;
                    let first = batch.first_deadline_ms.get_or_insert(deadline_ms);
                    *first = deadline_ms.min(*first);
                }
                row.append(has_value, &mut batch.bytes)?;
                batch.adopt(start, row.shape.key_len, has_value);
                // Rows take long to copy, so what is done is kept if the leaf changes.
                batch.confirm(leaf)?;
            }
            if batch.bytes.len() >= budget {
                break;
            }
        }
        batch.confirm(leaf)
    }
}

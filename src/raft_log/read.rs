//! Reading entries and metadata from the log.

use std::ops::RangeInclusive;

use super::index::RaftBounds;
use super::op::Op;
use super::store::Store;
use crate::error::{Error, Result, reserve};

/// Ops share one read if no more than this lies between them, which costs less than a second call.
const MAX_GAP: u64 = 2 << 10;
/// A shared read stays within the processor's cache.
const MAX_SHARED_READ: u64 = 128 << 10;

/// An entry of a Raft group.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct RaftEntry<'a> {
    /// Its index in its group.
    pub index: u64,
    /// Whether it was written as a configuration entry.
    pub is_configuration: bool,
    /// Its bytes, as they were written.
    pub payload: &'a [u8],
}

/// Which of a group's payloads is meant.
#[derive(Clone, Copy, Debug)]
pub enum Key {
    Entry(u64),
    Metadata(u64),
}

impl Store {
    /// The groups that have an entry, metadata or a floor, in order.
    pub fn groups(&self) -> Result<Vec<u64>> {
        let index = self.open_index()?;
        let mut groups = Vec::new();
        reserve(&mut groups, index.groups().len())?;
        groups.extend(index.groups());
        drop(index);
        groups.sort_unstable();
        Ok(groups)
    }

    pub fn bounds(&self, group: u64) -> Result<RaftBounds> {
        Ok(self.open_index()?.bounds(group))
    }

    /// The indexes of a group's configuration entries, in order.
    pub fn configurations(&self, group: u64) -> Result<Vec<u64>> {
        let index = self.open_index()?;
        let mut found = Vec::new();
        for entry in index.entries_from(group, 0).filter(|op| op.kind.is_configuration()) {
            reserve(&mut found, 1)?;
            found.push(entry.number);
        }
        Ok(found)
    }

    /// Gives a payload's length, and hands the payload to `take` unless it is over `max_len`.
    #[inline]
    pub fn get(
        &self,
        (group, key): (u64, Key),
        max_len: usize,
        mut take: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<Option<usize>> {
        let _reading = self.reading.read();
        let found = match key {
            Key::Entry(index) => self.open_index()?.entry(group, index),
            Key::Metadata(key) => self.open_index()?.metadata(group, key),
        };
        let Some(op) = found else { return Ok(None) };
        if op.payload_len as usize <= max_len {
            self.read_stored(&[op], |op, stored| take(self.payload(op, stored)?))?;
        }
        Ok(Some(op.payload_len as usize))
    }

    /// Hands `take` the entries that a range had at one moment, in order, up to the first whose
    /// length `admit` turns down.
    pub fn read(
        &self,
        (group, range): (u64, RangeInclusive<u64>),
        mut admit: impl FnMut(usize) -> bool,
        mut take: impl FnMut(RaftEntry<'_>) -> Result<()>,
    ) -> Result<()> {
        let _reading = self.reading.read();
        let index = self.open_index()?;
        let mut ops = Vec::new();
        let is_wanted = |op: &Op| op.number <= *range.end() && admit(op.payload_len as usize);
        for op in index.entries_from(group, *range.start()).take_while(is_wanted) {
            reserve(&mut ops, 1)?;
            ops.push(op);
        }
        drop(index);
        self.read_stored(&ops, |op, stored| {
            let (index, is_configuration) = (op.number, op.kind.is_configuration());
            take(RaftEntry { index, is_configuration, payload: self.payload(op, stored)? })
        })
    }

    /// Hands `take` each op with the bytes at its location, unchecked.
    #[inline]
    pub(super) fn read_stored(
        &self,
        mut ops: &[Op],
        mut take: impl FnMut(&Op, &[u8]) -> Result<()>,
    ) -> Result<()> {
        let mut buffer = Vec::new();
        while let [first, ..] = ops {
            let neighbours;
            (neighbours, ops) = ops.split_at(count_neighbours(ops));
            let offset_of = |op: &Op| (op.at.0 - first.at.0) as usize;
            let last = &neighbours[neighbours.len() - 1];
            let len = offset_of(last) + last.len();
            if let Some(growth) = len.checked_sub(buffer.len()) {
                reserve(&mut buffer, growth)?;
                buffer.resize(len, 0);
            }
            self.await_readable(last)?;
            self.lookup.read(first.at, &mut buffer[..len])?;
            neighbours.iter().try_for_each(|op| take(op, &buffer[offset_of(op)..][..op.len()]))?;
        }
        Ok(())
    }

    #[inline]
    fn payload<'a>(&self, op: &Op, stored: &'a [u8]) -> Result<&'a [u8]> {
        op.checked_payload(stored).ok_or_else(|| self.damage(op))
    }

    #[cold]
    fn damage(&self, op: &Op) -> Error {
        let Op { group, number, at, .. } = *op;
        let what = if op.kind.is_entry() { "entry" } else { "metadata" };
        Error::corrupted(format_args!(
            "{:?} is damaged from offset {} on: {what} {number} of group {group} fails its checksum",
            self.lookup.path(at.index()),
            at.offset()
        ))
    }
}

/// How many of the first ops one read should fetch: at least one. LSNs in different segments are too
/// far apart for that.
#[inline]
fn count_neighbours(ops: &[Op]) -> usize {
    let end_of = |op: &Op| op.at.0.saturating_add(op.len() as u64);
    let is_close = |pair: &&[Op]| {
        pair[1].at.0.checked_sub(end_of(&pair[0])).is_some_and(|gap| gap <= MAX_GAP)
            && end_of(&pair[1]) - ops[0].at.0 <= MAX_SHARED_READ
    };
    1 + ops.windows(2).take_while(is_close).count()
}

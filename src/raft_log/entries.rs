//! Where the entries of one group are: a base and an array of locations for each run of indexes.

use std::collections::VecDeque;
use std::mem;
use std::ops::ControlFlow;

use super::op::{HEAD_LEN, Op};
use crate::error::{self, Result};
use crate::shortage::retry_on_shortage;
use crate::wal::Lsn;

/// A longer sequence is cut into several runs, so that no change copies or wastes much memory.
const MAX_RUN_LEN: usize = 1024;

/// Where an op is in the log, and how long. This is all the memory that an entry takes.
#[derive(Clone, Copy, Debug)]
#[repr(C, packed(4))]
pub struct Location {
    at: u64,
    /// The payload's length, above a bit that marks a configuration entry.
    packed: u32,
}

impl Location {
    #[inline]
    pub fn of(op: &Op) -> Self {
        Self { at: op.at.0, packed: op.payload_len << 1 | u32::from(op.kind.is_configuration()) }
    }

    #[inline]
    pub fn at(self) -> Lsn {
        Lsn(self.at)
    }

    #[inline]
    pub fn payload_len(self) -> u32 {
        self.packed >> 1
    }

    #[inline]
    pub fn stored_len(self) -> u64 {
        HEAD_LEN as u64 + u64::from(self.payload_len())
    }

    #[inline]
    pub fn is_configuration(self) -> bool {
        self.packed & 1 == 1
    }
}

/// Entries with consecutive indexes, and at least one.
struct Run {
    base: u64,
    locations: Vec<Location>,
    /// No location in the run is before this LSN, so a collection can pass over most runs.
    oldest: Lsn,
}

impl Run {
    #[inline]
    fn last(&self) -> u64 {
        self.base + (self.locations.len() as u64 - 1)
    }

    /// How many of its entries have a lower index.
    fn count_below(&self, index: u64) -> usize {
        index.saturating_sub(self.base).min(self.locations.len() as u64) as usize
    }

    fn iter_from(&self, index: u64) -> impl Iterator<Item = (u64, Location)> {
        let offsets = self.count_below(index)..self.locations.len();
        offsets.map(|offset| (self.base + offset as u64, self.locations[offset]))
    }

    fn trim(&mut self) {
        if self.locations.capacity() > 2 * self.locations.len()
            && let Ok(mut smaller) = error::with_capacity(self.locations.len().next_power_of_two())
        {
            smaller.append(&mut self.locations);
            self.locations = smaller;
        }
    }
}

/// A map from indexes to locations. The methods that remove entries hand their locations to `free`.
#[derive(Default)]
pub struct Entries {
    /// In order, and without overlap.
    runs: VecDeque<Run>,
}

impl Entries {
    pub fn first(&self) -> Option<u64> {
        self.runs.front().map(|run| run.base)
    }

    #[inline]
    pub fn last(&self) -> Option<u64> {
        self.runs.back().map(Run::last)
    }

    #[inline]
    pub fn get(&self, index: u64) -> Option<Location> {
        let run = &self.runs[self.runs_through(index).checked_sub(1)?];
        run.locations.get((index - run.base) as usize).copied()
    }

    pub fn iter_from(&self, index: u64) -> impl Iterator<Item = (u64, Location)> {
        let runs = self.runs.range(self.runs_through(index).saturating_sub(1)..);
        runs.flat_map(move |run| run.iter_from(index))
    }

    /// Sets an entry, and gives the location that its index had before.
    #[inline]
    pub fn put(&mut self, index: u64, location: Location) -> Result<Option<Location>> {
        let position = self.runs_through(index);
        if let Some(run) = position.checked_sub(1).map(|before| &mut self.runs[before]) {
            let offset = (index - run.base) as usize;
            if offset <= run.locations.len() && offset < MAX_RUN_LEN {
                run.oldest = run.oldest.min(location.at());
                if let Some(old) = run.locations.get_mut(offset) {
                    return Ok(Some(mem::replace(old, location)));
                }
                return retry_on_shortage(|| error::push(&mut run.locations, location))
                    .map(|()| None);
            }
        }
        retry_on_shortage(|| error::grow(|| self.runs.try_reserve(1)))?;
        let locations = retry_on_shortage(|| error::collect([Ok(location)]))?;
        self.runs.insert(position, Run { base: index, locations, oldest: location.at() });
        Ok(None)
    }

    #[inline]
    pub fn remove_from(&mut self, index: u64, mut free: impl FnMut(Location)) {
        while let Some(run) = self.runs.back_mut().filter(|run| run.last() >= index) {
            run.locations.drain(run.count_below(index)..).for_each(&mut free);
            if run.locations.is_empty() {
                self.runs.pop_back();
            } else {
                run.trim();
            }
            self.trim();
        }
    }

    pub fn remove_below(&mut self, index: u64, mut free: impl FnMut(Location)) {
        while let Some(run) = self.runs.front_mut().filter(|run| run.base < index) {
            run.locations.drain(..run.count_below(index)).for_each(&mut free);
            if run.locations.is_empty() {
                self.runs.pop_front();
            } else {
                run.base = index;
                run.trim();
            }
            self.trim();
        }
    }

    /// Visits the entries that lie before `cut`, in order.
    pub fn visit_before(
        &mut self,
        cut: Lsn,
        mut visit: impl FnMut(u64, Location) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        for run in self.runs.iter_mut().filter(|run| run.oldest < cut) {
            run.oldest = run.locations.iter().map(|location| location.at()).min().unwrap_or(cut);
            let mut old = run.iter_from(0).filter(|(_, location)| location.at() < cut);
            old.try_for_each(|(index, location)| visit(index, location))?;
        }
        ControlFlow::Continue(())
    }

    /// The bytes that it has allocated.
    pub fn memory(&self) -> usize {
        let locations: usize = self.runs.iter().map(|run| run.locations.capacity()).sum();
        locations * size_of::<Location>() + self.runs.capacity() * size_of::<Run>()
    }

    /// How many runs begin at or below `index`.
    #[inline]
    fn runs_through(&self, index: u64) -> usize {
        match self.runs.back() {
            Some(last) if last.base <= index => self.runs.len(),
            _ => self.runs.partition_point(|run| run.base <= index),
        }
    }

    fn trim(&mut self) {
        if self.runs.capacity() > 4 * self.runs.len().max(1)
            && let Ok(smaller) = error::with_capacity(2 * self.runs.len())
        {
            let runs = mem::replace(&mut self.runs, smaller.into());
            self.runs.extend(runs);
        }
    }
}

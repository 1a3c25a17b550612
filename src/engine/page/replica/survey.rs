//! Where in the log each partition's records are.
//!
//! Copies catch up a partition at a time, and the log has the records of all. So a segment is read
//! through once for a cache, and the suppliers of its partitions share what was found.

use std::collections::BTreeMap;
use std::mem;
use std::ops::Range;

use rustc_hash::FxHashMap;

use crate::engine::page::cache::Cache;
use crate::engine::page::record::{self, Action, Retime, Turn, Write};
use crate::error::{Result, grow, reserve};
use crate::storage::CacheId;
use crate::sync::Mutex;
use crate::wal::{History, LogPointer};

/// Stands for all partitions, in a record that clears the cache.
const EVERY_PLACE: usize = usize::MAX;
/// About what a survey takes beside its lists, and a list beside its sightings.
const OVERHEAD_BYTES: usize = 96;

/// A record that concerns a partition.
#[derive(Clone, Copy)]
pub struct Sighting {
    offset: u32,
    updates: u32,
}

impl Sighting {
    const LEAP: u32 = u32::MAX;

    /// Where it begins, given any place in its segment.
    pub fn start(self, segment: LogPointer) -> LogPointer {
        segment.with_offset(self.offset as usize)
    }

    /// What it adds to the counter, unless it sets a position that does not tell the one before.
    pub fn updates(self) -> Option<u64> {
        (self.updates != Self::LEAP).then_some(self.updates.into())
    }
}

/// One cache's records in one segment.
struct Survey {
    /// It has those that begin before this.
    until: LogPointer,
    by_place: FxHashMap<usize, Vec<Sighting>>,
    bytes: usize,
}

impl Survey {
    fn extend(&mut self, history: &mut History, cache: &Cache, until: LogPointer) -> Result<()> {
        history.seek(self.until..until);
        while let Some((start, record)) = history.next()? {
            record::decode(record, |action| {
                let (place, updates) = match action {
                    Action::Write(Write { cache: id, key, .. }) if id == cache.id() => {
                        (cache.place_of(key), 1)
                    }
                    Action::Retime(Retime { cache: id, key, is_local, .. }) if id == cache.id() => {
                        (cache.place_of(key), (!is_local).into())
                    }
                    Action::Turn(Turn { cache: id, place, position: Some(_), .. })
                        if id == cache.id() =>
                    {
                        (place, Sighting::LEAP)
                    }
                    Action::Clear(id) if id == cache.id() => (EVERY_PLACE, Sighting::LEAP),
                    _ => return Ok(()),
                };
                self.add(place, Sighting { offset: start.offset() as u32, updates })
            })?;
        }
        self.until = self.until.max(until);
        Ok(())
    }

    fn add(&mut self, place: usize, sighting: Sighting) -> Result<()> {
        grow(|| self.by_place.try_reserve(1))?;
        let list = self.by_place.entry(place).or_insert_with(|| {
            self.bytes += OVERHEAD_BYTES;
            Vec::new()
        });
        if let Some(batch) = list.last_mut().filter(|last| last.offset == sighting.offset) {
            batch.updates = batch.updates.saturating_add(sighting.updates);
            return Ok(());
        }
        let capacity = list.capacity();
        reserve(list, 1)?;
        list.push(sighting);
        self.bytes += (list.capacity() - capacity) * size_of::<Sighting>();
        Ok(())
    }

    fn sightings(&self, place: usize, span: &Range<LogPointer>) -> Result<Vec<Sighting>> {
        let within = |list: &'_ Vec<Sighting>| {
            let count_before = |at| list.partition_point(|it| it.start(span.start) < at);
            count_before(span.start)..count_before(span.end)
        };
        let mut found = Vec::new();
        for list in [place, EVERY_PLACE].iter().filter_map(|place| self.by_place.get(place)) {
            reserve(&mut found, within(list).len())?;
            found.extend_from_slice(&list[within(list)]);
        }
        found.sort_unstable_by_key(|sighting| sighting.offset);
        Ok(found)
    }
}

#[derive(Default)]
struct Shelf {
    /// By the start of their segment, so the oldest are first.
    surveys: BTreeMap<(LogPointer, CacheId), Survey>,
    bytes: usize,
    /// Whether any was asked for since the last checkpoint.
    is_in_use: bool,
}

/// The surveys of a region. The oldest make way for newer ones.
pub struct Surveys {
    max_bytes: usize,
    /// Held while a survey is off the shelf, so that no two suppliers read a segment for it.
    surveying: Mutex<()>,
    shelf: Mutex<Shelf>,
}

impl Surveys {
    pub fn new(max_bytes: usize) -> Self {
        Self { max_bytes, surveying: Mutex::default(), shelf: Mutex::default() }
    }

    /// A partition's records that begin in `span`, in their order. That is part of one segment.
    pub(super) fn sightings(
        &self,
        history: &mut History,
        cache: &Cache,
        place: usize,
        span: &Range<LogPointer>,
    ) -> Result<Vec<Sighting>> {
        let _surveying = self.surveying.lock();
        let name @ (start, _) = (span.start.segment().start, cache.id());
        let new = || Survey { until: start, by_place: FxHashMap::default(), bytes: OVERHEAD_BYTES };
        let mut survey = self.take(name).unwrap_or_else(new);
        survey.extend(history, cache, span.end)?;
        let sightings = survey.sightings(place, span);
        self.put(name, survey);
        sightings
    }

    fn take(&self, name: (LogPointer, CacheId)) -> Option<Survey> {
        let mut shelf = self.shelf.lock();
        shelf.surveys.remove(&name).inspect(|survey| shelf.bytes -= survey.bytes)
    }

    fn put(&self, name: (LogPointer, CacheId), survey: Survey) {
        let mut shelf = self.shelf.lock();
        (shelf.bytes, shelf.is_in_use) = (shelf.bytes + survey.bytes, true);
        shelf.surveys.insert(name, survey);
        while shelf.bytes > self.max_bytes
            && let Some((_, oldest)) = shelf.surveys.pop_first()
        {
            shelf.bytes -= oldest.bytes;
        }
    }

    /// Gives their memory back, unless one was asked for since the last call.
    pub fn forget_if_idle(&self) {
        let mut shelf = self.shelf.lock();
        if !mem::take(&mut shelf.is_in_use) {
            *shelf = Shelf::default();
        }
    }
}

//! Where in the log each partition's records are.
//!
//! Copies catch up a partition at a time, and the log has the records of all. So a segment is read
//! through once for a cache, and the suppliers of its partitions share what was found. When a second
//! cache asks for the segment, it is read once more, for all caches.

use std::collections::BTreeMap;
use std::mem;
use std::ops::Range;
use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::cache::Cache;
use super::catalog::Catalog;
use super::record::{self, Action, Retime, Turn, Write};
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

/// The records in one segment.
struct Survey {
    /// The one cache whose records it has, unless it has those of all.
    only: Option<CacheId>,
    /// It has those that begin before this.
    until: LogPointer,
    by_place: FxHashMap<(CacheId, usize), Vec<Sighting>>,
    bytes: usize,
}

impl Survey {
    fn new(only: Option<CacheId>, start: LogPointer) -> Self {
        Self { only, until: start, by_place: FxHashMap::default(), bytes: OVERHEAD_BYTES }
    }

    fn extend(
        &mut self,
        history: &mut History,
        catalog: &Catalog,
        until: LogPointer,
    ) -> Result<()> {
        history.seek(self.until..until);
        let mut last_cache: Option<Arc<Cache>> = None;
        while let Some((start, record)) = history.next()? {
            record::decode(record, |action| {
                let (Action::Write(Write { cache: id, .. })
                | Action::Retime(Retime { cache: id, .. })
                | Action::Turn(Turn { cache: id, .. })
                | Action::Clear(id)) = action;
                if self.only.is_some_and(|only| only != id) {
                    return Ok(());
                }
                if last_cache.as_ref().is_none_or(|cache| cache.id() != id) {
                    last_cache = catalog.by_id(id);
                }
                let Some(cache) = &last_cache else { return Ok(()) };
                let (place, updates) = match action {
                    Action::Write(Write { key, .. }) => (cache.place_of(key), 1),
                    Action::Retime(Retime { key, is_local, .. }) => {
                        (cache.place_of(key), (!is_local).into())
                    }
                    Action::Turn(Turn { position: None, .. }) => return Ok(()),
                    Action::Turn(Turn { place, .. }) => (place, Sighting::LEAP),
                    Action::Clear(_) => (EVERY_PLACE, Sighting::LEAP),
                };
                self.add((id, place), Sighting { offset: start.offset() as u32, updates })
            })?;
        }
        self.until = self.until.max(until);
        Ok(())
    }

    fn add(&mut self, place: (CacheId, usize), sighting: Sighting) -> Result<()> {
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

    fn sightings(
        &self,
        id: CacheId,
        place: usize,
        span: &Range<LogPointer>,
    ) -> Result<Vec<Sighting>> {
        let within = |list: &'_ Vec<Sighting>| {
            let count_before = |at| list.partition_point(|it| it.start(span.start) < at);
            count_before(span.start)..count_before(span.end)
        };
        let mut found = Vec::new();
        for list in [place, EVERY_PLACE].iter().filter_map(|&place| self.by_place.get(&(id, place)))
        {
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
    surveys: BTreeMap<LogPointer, Survey>,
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
    pub fn sightings(
        &self,
        history: &mut History,
        catalog: &Catalog,
        cache: &Cache,
        place: usize,
        span: &Range<LogPointer>,
    ) -> Result<Vec<Sighting>> {
        let _surveying = self.surveying.lock();
        let (start, id) = (span.start.segment().start, cache.id());
        let mut survey = match self.take(start) {
            Some(survey) if survey.only.is_none_or(|only| only == id) => survey,
            Some(_) => Survey::new(None, start),
            None => Survey::new(Some(id), start),
        };
        survey.extend(history, catalog, span.end)?;
        // The survey has passed over the records of a cache that was dropped meanwhile.
        cache.check_open()?;
        let sightings = survey.sightings(id, place, span);
        self.put(start, survey);
        sightings
    }

    fn take(&self, segment: LogPointer) -> Option<Survey> {
        let mut shelf = self.shelf.lock();
        shelf.surveys.remove(&segment).inspect(|survey| shelf.bytes -= survey.bytes)
    }

    fn put(&self, segment: LogPointer, survey: Survey) {
        let mut shelf = self.shelf.lock();
        (shelf.bytes, shelf.is_in_use) = (shelf.bytes + survey.bytes, true);
        shelf.surveys.insert(segment, survey);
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

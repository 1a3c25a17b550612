//! Doing again what the log says was done.

use std::sync::Arc;

use super::cache::{Cache, Settings};
use super::clock::Mark;
use super::cursor::Cursor;
use super::record::{self, Action, Retime, Turn, Write};
use super::region::Region;
use super::replica::Update;
use super::steps::Step;
use super::write::Session;
use crate::checkpoint::Shut;
use crate::error::{Error, ErrorKind, Result};
use crate::storage::CacheId;

pub struct Redo<'a> {
    region: &'a Region,
    last_cache: Option<Arc<Cache>>,
    /// What the record has done so far to a partition of that cache.
    uncounted: Option<(usize, Update)>,
    /// The latest time that a record was written at, as far as they tell.
    pub latest_ms: u64,
}

impl<'a> Redo<'a> {
    pub fn new(region: &'a Region) -> Self {
        Self { region, last_cache: None, uncounted: None, latest_ms: 0 }
    }

    pub fn record(&mut self, shut: &Shut<'_>, record: &[u8]) -> Result<()> {
        record::decode(record, |action| self.act(shut, action))?;
        self.settle_count();
        Ok(())
    }

    fn act(&mut self, shut: &Shut<'_>, action: Action<'_>) -> Result<()> {
        let (region, session) = (self.region, Session::replaying(self.region));
        let stored = &region.catalog.stored;
        match action {
            Action::Write(Write { cache, key, value }) if cache != Settings::CATALOG.id => {
                if let Some(value) = value.filter(|value| value.life.is_timed()) {
                    self.latest_ms = self.latest_ms.max(value.life.start_ms());
                }
                self.count(cache, key, Update::of_write(key, value))?;
                return self.change(cache, |it| match &it.indexes {
                    None => session.write(it, it.probe(key), value),
                    Some(indexes) => session.redo_row(indexes, Step::new(it, it.probe(key), value)),
                });
            }
            Action::Retime(Retime { cache, key, life, is_local }) => {
                self.latest_ms = self.latest_ms.max(life.start_ms());
                if !is_local {
                    self.count(cache, key, Update::of_retime(key, life))?;
                }
                let session = if is_local { session.local() } else { session };
                return self.change(cache, |it| session.retime(it, it.probe(key), life));
            }
            Action::Write(Write { key: Mark::KEY, value, .. }) => {
                session.local().write(stored, stored.probe(Mark::KEY), value)?;
            }
            Action::Write(Write { key, value: Some(settings), .. }) => {
                session.write(stored, stored.probe(key), Some(settings))?;
                stored.partition(0).standing.advance(Update::of_write(key, Some(settings)));
                self.define(shut, key, settings.bytes)?;
            }
            Action::Write(Write { key, .. }) => {
                region.drop_with(&session, shut, &String::from_utf8_lossy(key))?;
                stored.partition(0).standing.advance(Update::of_write(key, None));
            }
            Action::Clear(id) => region.clear_with(shut, &*region.known_cache(id)?),
            Action::Turn(turn) => self.turn(shut, turn)?,
        }
        self.settle_count();
        self.last_cache = None;
        Ok(())
    }

    /// The writes of a batch to one partition are neighbours, and move its position together.
    #[inline]
    fn count(&mut self, id: CacheId, key: &[u8], update: Update) -> Result<()> {
        let place = self.cache(id)?.place_of(key);
        if self.uncounted.is_some_and(|(other, _)| other != place) {
            self.settle_count();
        }
        self.uncounted = Some((place, self.uncounted.map_or(update, |(_, sum)| sum.and(update))));
        Ok(())
    }

    #[inline]
    fn settle_count(&mut self) {
        if let Some((cache, (place, update))) = self.last_cache.as_ref().zip(self.uncounted.take())
        {
            cache.partition(place).standing.advance(update);
        }
    }

    fn turn(&mut self, shut: &Shut<'_>, turn: Turn) -> Result<()> {
        let (region, cache) = (self.region, self.region.known_cache(turn.cache)?);
        if turn.place >= cache.partition_count() {
            return Err(Error::corrupted("the log names a partition that its cache lacks"));
        }
        // Expiry is not logged, so the replay may have entries that were gone by then.
        if let Some(indexes) =
            cache.indexes.as_ref().filter(|_| turn.empties && cache.shares_indexes())
        {
            self.change(turn.cache, |cache| {
                let mut keys = Cursor::over_stored_keys(cache).within(turn.place);
                while let Some((key, _)) = keys.next(region, cache)? {
                    let remove = Step::new(cache, cache.probe(key), None);
                    Session::replaying(region).redo_row(indexes, remove)?;
                }
                Ok(())
            })?;
        }
        region.turn_with(shut, &cache, turn);
        Ok(())
    }

    /// Creates a cache, or changes its table.
    fn define(&self, shut: &Shut<'_>, name: &[u8], entry: &[u8]) -> Result<()> {
        let catalog = &self.region.catalog;
        let (settings, table) = Settings::decode(entry).map_err(|it| catalog.stored.blame(&it))?;
        let is_same = |cache: &Arc<Cache>| cache.name.as_bytes() == name && cache.indexes.is_some();
        match catalog.by_id(settings.id).filter(is_same).zip(table) {
            Some((cache, table)) => self.region.adopt_table(shut, &cache, table),
            None => catalog.register(name, entry).map(drop),
        }
    }

    #[inline]
    fn cache(&mut self, id: CacheId) -> Result<&Cache> {
        if self.last_cache.as_ref().is_some_and(|cache| cache.id() != id) {
            self.settle_count();
            self.last_cache = None;
        }
        match &mut self.last_cache {
            Some(cache) => Ok(cache),
            none => Ok(none.insert(self.region.known_cache(id)?)),
        }
    }

    /// Damage strands the one cache, and the replay goes on.
    #[inline]
    fn change(&mut self, id: CacheId, change: impl FnOnce(&Cache) -> Result<()>) -> Result<()> {
        let (region, cache) = (self.region, self.cache(id)?);
        match cache.check_usable().and_then(|()| change(cache)) {
            Err(damage) if damage.kind() == ErrorKind::Corrupted => {
                region.strand(cache, damage);
                Ok(())
            }
            outcome => outcome,
        }
    }
}

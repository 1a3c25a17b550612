//! Redoing the WAL's logical records.

use std::sync::Arc;

use crate::checkpoint::Exclusive;
use crate::engine::page::ddl::{adopt_table, apply_clear, apply_transition, drop_cache_locked};
use crate::engine::page::read::Cursor;
use crate::engine::page::state::record::{self, Action, SetTtl, Transition, Write};
use crate::engine::page::state::{Cache, ClockMark, Region, Settings, Update};
use crate::engine::page::write::{Mutation, Session, apply_one};
use crate::error::{Error, ErrorKind, Result};
use crate::storage::CacheId;

/// The state of a replay between records.
pub struct Redo<'a> {
    region: &'a Region,
    /// The cache of the last write, which saves a look-up in the catalog.
    last_cache: Option<Arc<Cache>>,
    /// What the record has done so far to a partition of `last_cache`, whose position has yet to move.
    uncounted: Option<(usize, Update)>,
    /// The latest time that a record was written at, as far as the records' deadlines tell.
    pub latest_ms: u64,
}

impl<'a> Redo<'a> {
    pub fn new(region: &'a Region) -> Self {
        Self { region, last_cache: None, uncounted: None, latest_ms: 0 }
    }

    /// Redoes one record, and moves the positions as it did.
    pub fn record(&mut self, exclusive: &Exclusive<'_>, record: &[u8]) -> Result<()> {
        record::decode(record, |action| self.redo_action(exclusive, action))?;
        self.advance_position();
        Ok(())
    }

    fn redo_action(&mut self, exclusive: &Exclusive<'_>, action: Action<'_>) -> Result<()> {
        let region = self.region;
        let session = &Session::replaying(region, exclusive);
        let stored = &region.catalog.stored;
        match action {
            Action::Write(Write { cache, key, value }) if cache != Settings::CATALOG.id => {
                if let Some(value) = value.filter(|value| value.expiry.is_timed()) {
                    self.latest_ms = self.latest_ms.max(value.expiry.start_ms());
                }
                self.note_update(cache, key, Update::of_write(key, value))?;
                return self
                    .change(cache, |it| apply_one(session, it, it.probe(key), value.into()));
            }
            Action::SetTtl(SetTtl { cache, key, expiry, is_local }) => {
                self.latest_ms = self.latest_ms.max(expiry.start_ms());
                if !is_local {
                    self.note_update(cache, key, Update::of_set_ttl(key, expiry))?;
                }
                return self.change(cache, |it| {
                    apply_one(session, it, it.probe(key), Mutation::SetTtl(expiry))
                });
            }
            Action::Write(Write { key: ClockMark::KEY, value, .. }) => {
                apply_one(session, stored, stored.probe(ClockMark::KEY), value.into())?;
            }
            Action::Write(Write { key, value: Some(settings), .. }) => {
                apply_one(session, stored, stored.probe(key), Mutation::Put(settings))?;
                stored.partition(0).replica.advance(Update::of_write(key, Some(settings)));
                self.redo_catalog_put(exclusive, key, settings.bytes)?;
            }
            Action::Write(Write { key, .. }) => {
                drop_cache_locked(session, exclusive, &String::from_utf8_lossy(key))?;
                stored.partition(0).replica.advance(Update::of_write(key, None));
            }
            Action::Clear(id) => apply_clear(region, exclusive, &*region.known_cache(id)?),
            Action::Transition(transition) => self.transition(exclusive, transition)?,
        }
        self.advance_position();
        self.last_cache = None;
        Ok(())
    }

    /// Notes an update for its partition's position. The writes of a batch to one partition are
    /// neighbours, and move the position together.
    #[inline]
    fn note_update(&mut self, id: CacheId, key: &[u8], update: Update) -> Result<()> {
        let partition_index = self.cache(id)?.partition_of(key);
        if self.uncounted.is_some_and(|(other, _)| other != partition_index) {
            self.advance_position();
        }
        self.uncounted =
            Some((partition_index, self.uncounted.map_or(update, |(_, sum)| sum.and(update))));
        Ok(())
    }

    #[inline]
    fn advance_position(&mut self) {
        if let Some((cache, (partition_index, update))) =
            self.last_cache.as_ref().zip(self.uncounted.take())
        {
            cache.partition(partition_index).replica.advance(update);
        }
    }

    fn transition(&mut self, exclusive: &Exclusive<'_>, transition: Transition) -> Result<()> {
        let region = self.region;
        let cache = region.known_cache(transition.cache)?;
        if transition.partition_index >= cache.partition_count() {
            return Err(Error::corrupted("the WAL names a partition that its cache lacks"));
        }
        // Expiry is not logged, so the replay may have entries that were gone by then.
        if transition.empties && cache.shares_indexes() {
            self.change(transition.cache, |cache| {
                let mut keys = Cursor::over_stored_keys(cache).within(transition.partition_index);
                while let Some((key, _)) = keys.next(region, cache)? {
                    apply_one(
                        &Session::replaying(region, exclusive),
                        cache,
                        cache.probe(key),
                        Mutation::Remove,
                    )?;
                }
                Ok(())
            })?;
        }
        apply_transition(region, exclusive, &cache, transition);
        Ok(())
    }

    /// Creates a cache, or changes its table.
    fn redo_catalog_put(&self, exclusive: &Exclusive<'_>, name: &[u8], entry: &[u8]) -> Result<()> {
        let catalog = &self.region.catalog;
        let (settings, table) =
            Settings::decode(entry).map_err(|it| catalog.stored.add_context(&it))?;
        let is_same = |cache: &Arc<Cache>| cache.name.as_bytes() == name && cache.indexes.is_some();
        match catalog.by_id(settings.id).filter(is_same).zip(table) {
            Some((cache, table)) => adopt_table(self.region, exclusive, &cache, table),
            None => catalog.register(name, entry).map(drop),
        }
    }

    #[inline]
    fn cache(&mut self, id: CacheId) -> Result<&Cache> {
        if self.last_cache.as_ref().is_some_and(|cache| cache.id() != id) {
            self.advance_position();
            self.last_cache = None;
        }
        match &mut self.last_cache {
            Some(cache) => Ok(cache),
            none => Ok(none.insert(self.region.known_cache(id)?)),
        }
    }

    /// Runs `change` on a cache. Damage quarantines that one cache, and the replay goes on.
    #[inline]
    fn change(&mut self, id: CacheId, change: impl FnOnce(&Cache) -> Result<()>) -> Result<()> {
        let (region, cache) = (self.region, self.cache(id)?);
        match cache.check_usable().and_then(|()| change(cache)) {
            Err(damage) if damage.kind() == ErrorKind::Corrupted => {
                region.quarantine(cache, damage);
                Ok(())
            }
            outcome => outcome,
        }
    }
}

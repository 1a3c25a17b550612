//! Doing again what the log says was done.

use std::sync::Arc;

use super::batch::Step;
use super::cache::{Cache, Settings};
use super::clock::Mark;
use super::record::{Action, Retime, Write};
use super::region::Region;
use super::write::Session;
use crate::checkpoint::Shut;
use crate::error::{ErrorKind, Result};
use crate::storage::CacheId;

pub struct Redo<'a> {
    region: &'a Region,
    last_cache: Option<Arc<Cache>>,
    /// The latest time that a record was written at, as far as they tell.
    pub latest_ms: u64,
}

impl<'a> Redo<'a> {
    pub fn new(region: &'a Region) -> Self {
        Self { region, last_cache: None, latest_ms: 0 }
    }

    pub fn act(&mut self, shut: &Shut<'_>, action: Action<'_>) -> Result<()> {
        let (region, session) = (self.region, Session::replaying(self.region));
        let stored = &region.catalog.stored;
        match action {
            Action::Write(Write { cache, key, value }) if cache != Settings::CATALOG.id => {
                if let Some(value) = value.filter(|value| value.life.is_timed()) {
                    self.latest_ms = self.latest_ms.max(value.life.start_ms());
                }
                return self.change(cache, |it| match &it.indexes {
                    None => session.write(it, it.probe(key), value),
                    Some(indexes) => session.redo_row(indexes, Step::new(it, it.probe(key), value)),
                });
            }
            Action::Retime(Retime { cache, key, life, is_local }) => {
                self.latest_ms = self.latest_ms.max(life.start_ms());
                let session = if is_local { session.local() } else { session };
                return self.change(cache, |it| session.retime(it, it.probe(key), life));
            }
            Action::Write(Write { key: Mark::KEY, value, .. }) => {
                session.local().write(stored, stored.probe(Mark::KEY), value)?;
            }
            Action::Write(Write { key, value: Some(settings), .. }) => {
                session.write(stored, stored.probe(key), Some(settings))?;
                self.define(shut, key, settings.bytes)?;
            }
            Action::Write(Write { key, .. }) => {
                region.drop_with(&session, shut, &String::from_utf8_lossy(key))?;
            }
            Action::Clear(id) => region.clear_with(shut, &*region.known_cache(id)?),
        }
        self.last_cache = None;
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

    /// Damage strands the one cache, and the replay goes on.
    #[inline]
    fn change(&mut self, id: CacheId, change: impl FnOnce(&Cache) -> Result<()>) -> Result<()> {
        let cache = match &self.last_cache {
            Some(cache) if cache.id() == id => cache,
            _ => self.last_cache.insert(self.region.known_cache(id)?),
        };
        match cache.check_usable().and_then(|()| change(cache)) {
            Err(damage) if damage.kind() == ErrorKind::Corrupted => {
                self.region.strand(cache, damage);
                Ok(())
            }
            outcome => outcome,
        }
    }
}

//! What a write does for the indexes of its cache. It becomes a batch, whose further steps change
//! the indexes and are not logged: a replay works them out again.
//!
//! 1. An index entry ends with its entry's key, so that key's lock covers it.
//! 2. Whoever gives an entry new values in a unique index locks those values, after its keys.

use std::ops::ControlFlow::Continue;
use std::sync::Arc;

use super::cache::Cache;
use super::index_steps::AllSteps;
use super::index_trees::{IndexWalk, POINT_BUDGET};
use super::indexes::Indexes;
use super::region::Region;
use super::steps::{Step, Steps, Target};
use super::write::Session;
use crate::error::{self, Error, ErrorKind, Result};
use crate::indexing::{self, Index};
use crate::storage::{IndexUpdate, ScanRange, Version};
use crate::tree::Probe;

/// A copy of an entry, whether it has expired or not.
pub struct StoredRow {
    row: Vec<u8>,
    is_timed: bool,
}

impl StoredRow {
    pub fn version(&self) -> Version<'_> {
        Version { row: &self.row, is_timed: self.is_timed }
    }
}

impl Region {
    /// Runs `attempt` once the rows of `steps` are found to fit their schemas, and no index is being
    /// built on their caches.
    pub fn writing_rows<'a, T>(
        &self,
        steps: &impl Steps<'a>,
        mut attempt: impl FnMut() -> Result<T>,
    ) -> Result<T> {
        let mut turns = Vec::new();
        for (cache, run) in steps.by_cache() {
            let Some(indexes) = &cache.indexes else { continue };
            let table = indexes.table();
            let mut rows = steps.within(run).filter_map(|step| step.value);
            rows.try_for_each(|row| table.schema.check(row.bytes))?;
            error::push(&mut turns, indexes.turn.read())?;
        }
        match attempt() {
            Err(error)
                if error.kind() == ErrorKind::UniqueViolation && self.expiry.is_started() =>
            {
                steps.all().try_for_each(|step| self.let_expired_rivals_go(&step))?;
                attempt()
            }
            outcome => outcome,
        }
    }

    /// An entry that has expired keeps its unique values until it is taken out, under its own lock.
    #[cold]
    fn let_expired_rivals_go(&self, step: &Step<'_>) -> Result<()> {
        let Step { cache, probe, value, .. } = *step;
        let Some((indexes, value)) = cache.indexes.as_ref().zip(value) else { return Ok(()) };
        let (version, mut rivals) = (Version { row: value.bytes, is_timed: false }, Vec::new());
        // Outside the gate an index may be dropped, and its pages reused, under the walk.
        self.inside(0, |_| {
            indexes.table().indexes.iter().try_for_each(|index| {
                let entry = index.entry_of(probe.key, version)?;
                let Some(claim) = entry.claim() else { return Ok(()) };
                Index::visit_equals(claim, self.opener(cache, index), |rival| {
                    error::push(&mut rivals, error::copy_of(key_behind(claim, rival)?)?)
                })
            })
        })?;
        rivals.iter().try_for_each(|rival| {
            self.with_key(cache, rival, 0, |session, probe, lock| {
                let _key = self.lock_key(lock)?;
                session.let_go_if_expired(cache, probe)
            })
        })
    }

    /// Opens short walks over an index.
    pub fn opener<'a>(
        &'a self,
        cache: &'a Cache,
        index: &'a Arc<Index>,
    ) -> impl Fn(ScanRange<'_>) -> Result<IndexWalk<&'a Self, &'a Cache>> {
        move |range| IndexWalk::new(self, cache, index, range, POINT_BUDGET)
    }

    pub fn check_unique(
        &self,
        cache: &Cache,
        index: &Arc<Index>,
        updates: &[IndexUpdate],
    ) -> Result<()> {
        indexing::check_unique(index, updates, self.opener(cache, index))
    }

    /// Nobody is changing the entry.
    pub fn stored_row(&self, cache: &Cache, key: &[u8]) -> Result<Option<StoredRow>> {
        let stored = self.copy_with_life(cache, key)?;
        Ok(stored.map(|(row, life)| StoredRow { row, is_timed: life.is_timed() }))
    }
}

/// The key of the entry that a walk over the equals of `claim` has found.
pub fn key_behind<'k>(claim: &[u8], found: &'k [u8]) -> Result<&'k [u8]> {
    found.strip_prefix(claim).ok_or_else(|| Error::corrupted("an index's keys are out of order"))
}

impl Session<'_> {
    /// Replays a write. Damage to the indexes strands them, and does not keep it from its entry.
    pub fn redo_row(&self, indexes: &Indexes, entry: Step<'_>) -> Result<()> {
        let entries = [entry];
        let mut steps = AllSteps::new(self.region, &entries)?;
        steps.load(0)?;
        self.take(&entry, None)?;
        if !steps.has_indexes() {
            return Ok(());
        }
        let take_in_index = |step: &Step<'_>| match step.target {
            Target::Index { .. } => self.take(step, None).map(Continue),
            Target::Entries { .. } => Ok(Continue(())),
        };
        match indexes.check_usable().and_then(|()| steps.walk(self, take_in_index)) {
            Err(damage) if damage.kind() == ErrorKind::Corrupted => {
                self.region.strand_indexes(entry.cache, indexes, damage);
                Ok(())
            }
            outcome => outcome,
        }
    }

    /// Takes an entry that is evicted or has expired from its cache and its indexes. The caller has
    /// the key to itself.
    pub fn evict_row(&self, cache: &Cache, probe: Probe<'_>) -> Result<()> {
        let entries = [Step::new(cache, probe, None)];
        let mut steps = AllSteps::for_upkeep(self.region, &entries)?;
        match self.region.checkpointer {
            Some(_) => self.try_out(&mut steps)?,
            None => steps.walk(self, |_| Ok(Continue(())))?,
        }
        self.local().finish(&mut steps, None)
    }
}

//! What a write does for the indexes of its cache. It becomes a batch, whose further steps change
//! the indexes and are not logged: a replay works them out again.
//!
//! 1. An index entry ends with its entry's key, so that key's lock covers it.
//! 2. Whoever gives an entry new values in a unique index locks those values, after its keys.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::batch::Step;
use super::cache::Cache;
use super::index_trees::{IndexWalk, POINT_BUDGET};
use super::indexes::Indexes;
use super::region::Region;
use super::write::Session;
use crate::error::{Error, ErrorKind, Result, reserve};
use crate::indexing::{self, Index};
use crate::storage::{IndexUpdate, ScanRange, SortedIndex, Version};
use crate::sync::MutexGuard;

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

/// What a write or a batch does to one index.
pub struct Updates<'a> {
    cache: &'a Cache,
    index: Arc<Index>,
    list: Vec<IndexUpdate>,
}

impl Region {
    /// Runs `attempt` once the rows of `steps` are found to fit their schemas, and no index is being
    /// built on their caches. They are sorted by cache.
    pub fn writing_rows<T>(
        &self,
        steps: &[Step<'_>],
        mut attempt: impl FnMut() -> Result<T>,
    ) -> Result<T> {
        let mut turns = Vec::new();
        for steps in by_cache(steps) {
            let Some(indexes) = &steps[0].cache.indexes else { continue };
            let table = indexes.table();
            steps
                .iter()
                .filter_map(|step| step.value)
                .try_for_each(|it| table.schema.check(it.bytes))?;
            turns.push(indexes.turn.read());
        }
        match attempt() {
            Err(error)
                if error.kind() == ErrorKind::UniqueViolation && self.expiry.is_started() =>
            {
                steps.iter().try_for_each(|step| self.let_expired_rivals_go(step))?;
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
                    key_behind(claim, rival).map(|key| rivals.push(key.to_vec()))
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
        move |range| Ok(IndexWalk::new(self, cache, index, range, POINT_BUDGET))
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

    /// What `steps` do to indexes. The caller has their keys to itself.
    pub fn index_updates<'a>(&self, steps: &[Step<'a>]) -> Result<Vec<Updates<'a>>> {
        let mut all = Vec::new();
        for steps in by_cache(steps) {
            let (cache, first) = (steps[0].cache, all.len());
            let Some(indexes) = &cache.indexes else { continue };
            for index in &indexes.table().indexes {
                let mut list = Vec::new();
                reserve(&mut list, steps.len())?;
                all.push(Updates { cache, index: index.clone(), list });
            }
            let steps = if all.len() == first { &[] } else { steps };
            for Step { probe, value, .. } in steps {
                let old = self.stored_row(cache, probe.key)?;
                let new = value.map(|it| Version { row: it.bytes, is_timed: it.life.is_timed() });
                for Updates { index, list, .. } in &mut all[first..] {
                    list.push(index.update(
                        probe.key,
                        old.as_ref().map(StoredRow::version),
                        new,
                    )?);
                }
            }
        }
        Ok(all)
    }

    /// What the eviction or the expiry of an entry does to indexes, one being built included.
    pub fn leaving_updates<'a>(&self, cache: &'a Cache, key: &[u8]) -> Result<Vec<Updates<'a>>> {
        let Some(indexes) = &cache.indexes else { return Ok(Vec::new()) };
        let old = self.stored_row(cache, key)?;
        let updates = |index: &Arc<Index>| {
            // An index has no entry for a row that it refuses.
            let list = vec![index.update(key, old.as_ref().map(StoredRow::version), None).ok()?];
            Some(Updates { cache, index: index.clone(), list })
        };
        Ok(indexes.table().indexes.iter().chain(&indexes.building()).filter_map(updates).collect())
    }

    /// Locks the new values in unique indexes, and refuses them if they are taken.
    pub fn claim_values(&self, updates: &[Updates<'_>]) -> Result<Vec<MutexGuard<'_, ()>>> {
        let unique = updates.iter().filter(|it| it.index.definition.is_unique());
        let mut numbers = BTreeSet::new();
        for Updates { cache, list, .. } in unique.clone() {
            let claims = list.iter().filter_map(|update| update.put.as_ref()?.claim());
            numbers.extend(claims.map(|claim| self.value_locks.number_of(cache.hash(claim))));
        }
        let locks = Vec::from_iter(numbers.into_iter().map(|number| self.value_locks.lock(number)));
        // The last holder may have failed to finish a write that is in the log.
        self.gate.check_sound()?;
        unique.into_iter().try_for_each(|it| self.check_unique(it.cache, &it.index, &it.list))?;
        Ok(locks)
    }
}

/// The key of the entry that a walk over the equals of `claim` has found.
pub fn key_behind<'k>(claim: &[u8], found: &'k [u8]) -> Result<&'k [u8]> {
    found.strip_prefix(claim).ok_or_else(|| Error::corrupted("an index's keys are out of order"))
}

fn by_cache<'s, 'a>(steps: &'s [Step<'a>]) -> impl Iterator<Item = &'s [Step<'a>]> {
    steps.chunk_by(|left, right| left.cache.id() == right.cache.id())
}

impl Session<'_> {
    /// Replays a write. Damage to the indexes strands them, and does not keep it from its entry.
    pub fn redo_row(&self, indexes: &Indexes, entry: Step<'_>) -> Result<()> {
        let updates = self.region.index_updates(&[entry])?;
        self.finish(&[entry], &[])?;
        if updates.is_empty() {
            return Ok(());
        }
        let steps = indexes.check_usable().and_then(|()| self.with_index_steps(&[], &updates));
        match steps.and_then(|steps| self.finish(&steps, &[])) {
            Err(damage) if damage.kind() == ErrorKind::Corrupted => {
                self.region.strand_indexes(entry.cache, indexes, damage);
                Ok(())
            }
            outcome => outcome,
        }
    }

    /// Puts the steps for `updates` around those of their entries: what is new first, and what is old
    /// last. So an entry that a get finds is in its indexes.
    pub fn with_index_steps<'a>(
        &self,
        entries: &[Step<'a>],
        updates: &'a [Updates<'a>],
    ) -> Result<Vec<Step<'a>>> {
        let (mut steps, mut removes) = (Vec::new(), Vec::new());
        reserve(
            &mut steps,
            entries.len() + updates.iter().map(|it| 2 * it.list.len()).sum::<usize>(),
        )?;
        for Updates { cache, index, list } in updates {
            let puts = list.iter().filter_map(|update| update.put.as_ref());
            let keys = list.iter().filter_map(|update| update.remove.as_deref());
            let root = self.root_of(cache, index, puts.clone().next().is_some());
            let Some(root) = root? else { continue };
            let (first_put, first_remove) = (steps.len(), removes.len());
            steps.extend(puts.map(|it| Step::in_index(cache, root, &it.key, Some(it.value))));
            removes.extend(keys.map(|key| Step::in_index(cache, root, key, None)));
            for run in [&mut steps[first_put..], &mut removes[first_remove..]] {
                run.sort_unstable_by_key(|step| step.probe);
            }
        }
        steps.extend(entries);
        steps.extend(removes);
        Ok(steps)
    }
}

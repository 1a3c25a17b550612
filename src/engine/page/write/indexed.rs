//! What a write to a cache with a schema does before and after [`apply`](super::apply::apply).
//!
//! 1. An index entry ends with its entry's key, so that key's lock covers it.
//! 2. Whoever gives an entry new values in a unique index locks those values, after its keys.

use super::admission::with_locked_key;
use super::reclaim::remove_if_expired;
use super::session::with_session;
use super::steps::{Step, Steps};
use crate::engine::page::read::{index_walk_opener, key_in_index_entry};
use crate::engine::page::state::Region;
use crate::error::{self, ErrorKind, Result};
use crate::indexing::Index;
use crate::storage::Version;

/// Checks the rows of `steps` against their schemas, and runs `attempt` with the build locks of their
/// caches held shared. After a unique violation it removes the expired rivals, and tries once more.
pub fn with_checked_rows<'a, T>(
    region: &Region,
    steps: &impl Steps<'a>,
    mut attempt: impl FnMut() -> Result<T>,
) -> Result<T> {
    let mut build_locks = Vec::new();
    for (cache, run) in steps.by_cache() {
        let Some(indexes) = &cache.indexes else { continue };
        let table = indexes.table();
        let mut rows = steps.within(run).filter_map(|step| step.value());
        rows.try_for_each(|row| table.schema.check(row.bytes))?;
        error::push(&mut build_locks, indexes.build_lock.read())?;
    }
    match attempt() {
        Err(error) if error.kind() == ErrorKind::UniqueViolation && region.expirer.is_started() => {
            steps.all().try_for_each(|step| remove_expired_rivals(region, &step))?;
            attempt()
        }
        outcome => outcome,
    }
}

/// Removes the expired entries that hold a step's unique values. Such an entry keeps its values until
/// it is removed, under its own key lock.
#[cold]
fn remove_expired_rivals(region: &Region, step: &Step<'_>) -> Result<()> {
    let Step { cache, probe, .. } = *step;
    let Some((indexes, value)) = cache.indexes.as_ref().zip(step.value()) else { return Ok(()) };
    let version = Version { row: value.bytes, is_timed: false };
    let mut rivals = Vec::new();
    // Without the checkpoint lock an index may be dropped, and its pages reused, under the walk.
    with_session(region, 0, |_| {
        indexes.table().indexes.iter().try_for_each(|index| {
            let entry = index.entry_of(probe.key, version)?;
            let Some(claim) = entry.claim() else { return Ok(()) };
            Index::visit_equals(claim, index_walk_opener(region, cache, index), |rival| {
                error::push(&mut rivals, error::copy_of(key_in_index_entry(claim, rival)?)?)
            })
        })
    })?;
    rivals.iter().try_for_each(|rival| {
        with_locked_key(region, cache, rival, 0, |session, probe| {
            remove_if_expired(session, cache, probe)
        })
    })
}

//! What a write to a cache with a schema does before and after [`apply`](super::apply::apply).
//!
//! 1. An index entry ends with its entry's key, so that key's lock covers it.
//! 2. Whoever gives an entry new values in a unique index locks those values, after its keys.

use super::admission::with_locked_key;
use super::reclaim::remove_if_expired;
use super::session::with_session;
use super::steps::{Step, Steps};
use crate::engine::page::read::{key_behind, opener};
use crate::engine::page::state::Region;
use crate::error::{self, ErrorKind, Result};
use crate::indexing::Index;
use crate::storage::Version;

/// Runs `attempt` once the rows of `steps` are found to fit their schemas, and no index is being
/// built on their caches.
pub fn writing_rows<'a, T>(
    region: &Region,
    steps: &impl Steps<'a>,
    mut attempt: impl FnMut() -> Result<T>,
) -> Result<T> {
    let mut turns = Vec::new();
    for (cache, run) in steps.by_cache() {
        let Some(indexes) = &cache.indexes else { continue };
        let table = indexes.table();
        let mut rows = steps.within(run).filter_map(|step| step.value());
        rows.try_for_each(|row| table.schema.check(row.bytes))?;
        error::push(&mut turns, indexes.build_lock.read())?;
    }
    match attempt() {
        Err(error) if error.kind() == ErrorKind::UniqueViolation && region.expirer.is_started() => {
            steps.all().try_for_each(|step| remove_expired_rivals(region, &step))?;
            attempt()
        }
        outcome => outcome,
    }
}

/// An entry that has expired keeps its unique values until it is taken out, under its own lock.
#[cold]
fn remove_expired_rivals(region: &Region, step: &Step<'_>) -> Result<()> {
    let Step { cache, probe, .. } = *step;
    let Some((indexes, value)) = cache.indexes.as_ref().zip(step.value()) else { return Ok(()) };
    let (version, mut rivals) = (Version { row: value.bytes, is_timed: false }, Vec::new());
    // Outside the gate an index may be dropped, and its pages reused, under the walk.
    with_session(region, 0, |_| {
        indexes.table().indexes.iter().try_for_each(|index| {
            let entry = index.entry_of(probe.key, version)?;
            let Some(claim) = entry.claim() else { return Ok(()) };
            Index::visit_equals(claim, opener(region, cache, index), |rival| {
                error::push(&mut rivals, error::copy_of(key_behind(claim, rival)?)?)
            })
        })
    })?;
    rivals.iter().try_for_each(|rival| {
        with_locked_key(region, cache, rival, 0, |session, probe| {
            remove_if_expired(session, cache, probe)
        })
    })
}

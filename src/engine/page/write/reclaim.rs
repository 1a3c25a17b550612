//! Removing an entry that is evicted or has expired. That is not logged, and counts as no update.
//!
//! A write that finds an expired entry removes it first, and then finds none. It asks the time for
//! that once, as it takes the key's lock.

use super::apply::apply;
use super::session::{Author, Session};
use super::steps::{Change, Step};
use crate::engine::page::state::Cache;
use crate::error::Result;
use crate::listeners::Cause;
use crate::tree::{Probe, Spot};

/// Removes the entry at `spot`, whose key lock the caller holds.
#[inline(never)]
pub fn reclaim(
    session: &Session<'_>,
    cache: &Cache,
    probe: Probe<'_>,
    spot: &Spot<'_>,
    cause: Cause,
) -> Result<()> {
    let remove = Step::new(cache, probe, Change::Remove);
    apply(&session.on_behalf_of(Author::Reclaimer(cause)), &[remove], Some(spot))
}

/// The caller has just taken the key's lock. An entry that has not expired stays valid until the caller
/// releases that lock.
pub fn remove_if_expired(session: &Session<'_>, cache: &Cache, probe: Probe<'_>) -> Result<()> {
    if session.region.expiry.is_started() {
        find_live(session, cache, probe)?;
    }
    Ok(())
}

/// Finds a key whose lock the caller holds, after removing its entry if that has expired.
#[inline(never)]
pub fn find_live<'s>(
    session: &'s Session<'_>,
    cache: &'s Cache,
    probe: Probe<'s>,
) -> Result<Option<Spot<'s>>> {
    let step = Step::new(cache, probe, Change::Remove);
    match session.find(&step)? {
        Some(spot) if session.region.is_over(spot.life()) => {
            reclaim(session, cache, probe, &spot, Cause::Expired)?;
            session.find(&step)
        }
        found => Ok(found),
    }
}

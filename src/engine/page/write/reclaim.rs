//! Removing an entry that is evicted or has expired. That is not logged, and counts as no update.
//!
//! A write that finds an expired entry removes it first, and then finds none. The write reads the clock
//! for that once, as it takes the key's lock.

use super::apply::{Found, apply};
use super::session::{Author, Session};
use super::steps::{Mutation, Step};
use crate::engine::page::state::{Cache, with_layout};
use crate::error::Result;
use crate::listeners::Cause;
use crate::tree::{Layout, Probe, Spot, TreeWriter};

/// Removes an entry whose key lock the caller holds.
#[inline(never)]
pub fn reclaim<L: Layout>(
    session: &Session<'_>,
    cache: &Cache,
    probe: Probe<'_>,
    found: Found<'_, '_, L>,
    cause: Cause,
) -> Result<()> {
    let remove = Step::new(cache, probe, Mutation::Remove);
    apply(&session.on_behalf_of(Author::Reclaimer(cause)), &[remove], found)
}

/// Removes a key's entry if it has expired. The caller has just taken the key's lock. An entry that has
/// not expired stays valid until the caller releases that lock.
pub fn remove_if_expired(session: &Session<'_>, cache: &Cache, probe: Probe<'_>) -> Result<()> {
    debug_assert!(session.has_key(cache, probe.key));
    if !session.region.expirer.is_started() {
        return Ok(());
    }
    with_layout!(cache, L => match session.tree::<L>(cache, cache.partition_of(probe.key), false)? {
        Some(tree) => find_live(session, cache, &tree, probe).map(drop),
        None => Ok(()),
    })
}

/// Finds a key whose lock the caller holds, after removing its entry if that has expired.
#[inline(never)]
pub fn find_live<'s, L: Layout>(
    session: &Session<'_>,
    cache: &Cache,
    tree: &TreeWriter<'s, L>,
    probe: Probe<'_>,
) -> Result<Spot<'s>> {
    debug_assert!(session.has_key(cache, probe.key));
    let find = || tree.find(probe).map_err(|error| cache.add_context(&error));
    let spot = find()?;
    if !session.region.has_expired(spot.expiry()) {
        return Ok(spot);
    }
    reclaim(session, cache, probe, Found(tree, &spot), Cause::Expired)?;
    find()
}

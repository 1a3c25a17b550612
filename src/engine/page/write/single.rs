//! A user's write to one key, from its start to [`apply`].

use std::sync::Arc;

use super::admission::{with_key, with_locked_key_as};
use super::apply::{Found, Unknown, apply};
use super::indexed::with_checked_rows;
use super::reclaim::find_live;
use super::session::Session;
use super::steps::{Mutation, Step};
use super::ttl::{start_expiry_if_timed, value_with_expiry};
use crate::engine::page::read::copy_stored;
use crate::engine::page::state::{Cache, Region, with_layout};
use crate::error::Result;
use crate::locks::Owner;
use crate::rows::Value;
use crate::storage::{Condition, Outcome, Ttl, TtlRule};
use crate::tree::{Layout, Probe};

/// Puts a value without a deadline, or without a value removes the key, in a cache without a schema.
/// Tells whether the key was present.
#[inline]
pub fn put_or_remove(
    region: &Region,
    cache: &Cache,
    key: &[u8],
    value: Option<&[u8]>,
    owner: Owner,
) -> Result<bool> {
    debug_assert!(cache.indexes.is_none());
    with_key(region, cache, key, value.map_or(0, <[u8]>::len), |session, probe, lock| {
        with_layout!(cache, L => {
            find_lock_and_apply::<L>(session, cache, probe, value, lock, owner)
        })
    })
}

/// Searches optimistically, then takes the key's lock, and validates the search. The search takes
/// longest, so it comes first, and the lock's cache line is prefetched meanwhile.
#[inline(never)]
fn find_lock_and_apply<L: Layout>(
    session: &Session<'_>,
    cache: &Cache,
    probe: Probe<'_>,
    value: Option<&[u8]>,
    lock: usize,
    owner: Owner,
) -> Result<bool> {
    let step = Step::new(cache, probe, value.map(Value::without_expiry).into());
    let in_cache = |error| cache.add_context(&error);
    let Some(tree) = session.tree_of::<L>(&step).map_err(in_cache)? else {
        cache.check_owning(step.partition_index())?;
        return cache.locks.check(probe.key, owner).map(|()| false);
    };
    let mut spot = tree.find(probe).map_err(in_cache)?;
    let _key = session.region.lock_key_as(cache, probe.key, lock, owner)?;
    if !spot.is_current() {
        spot = find_live(session, cache, &tree, probe)?;
    }
    apply(session, &[step], Found(&tree, &spot))?;
    Ok(spot.is_present())
}

/// A put whose entry may get a deadline, or be in indexes.
#[inline(never)]
pub fn put_with_ttl_or_indexes(
    region: &Arc<Region>,
    cache: &Cache,
    key: &[u8],
    bytes: &[u8],
    ttl: Option<Ttl>,
    owner: Owner,
) -> Result<()> {
    start_expiry_if_timed(region, cache, ttl)?;
    write_key(region, cache, key, Some(bytes), owner, |session, probe| {
        let value = value_with_expiry(session, cache, key, bytes, ttl.into())?;
        apply_one(session, cache, probe, Mutation::Put(value))
    })
}

/// Puts a value, or without one removes the key, if `condition` holds of the present value.
pub fn write_if(
    region: &Arc<Region>,
    cache: &Cache,
    key: &[u8],
    value: Option<&[u8]>,
    ttl: TtlRule,
    owner: Owner,
    condition: &Condition<'_>,
) -> Result<Outcome> {
    if value.is_some() {
        start_expiry_if_timed(region, cache, ttl.named())?;
    }
    write_key(region, cache, key, value, owner, |session, probe| {
        // What the condition sees may be about to change.
        cache.check_owning(cache.partition_of(key))?;
        let found = copy_stored(region, cache, key)?;
        let is_written = condition(found.as_deref());
        if is_written && (value.is_some() || found.is_some()) {
            let value = value.map(|bytes| value_with_expiry(session, cache, key, bytes, ttl));
            apply_one(session, cache, probe, value.transpose()?.into())?;
        }
        Ok(Outcome { found, is_written })
    })
}

/// Runs `work`, which may store `value`, with the key's lock and with no expired entry in its way.
pub fn write_key<T>(
    region: &Region,
    cache: &Cache,
    key: &[u8],
    value: Option<&[u8]>,
    owner: Owner,
    work: impl Fn(&Session<'_>, Probe<'_>) -> Result<T>,
) -> Result<T> {
    let write =
        || with_locked_key_as(region, cache, key, value.map_or(0, <[u8]>::len), owner, &work);
    with_checked_row(region, cache, key, value, write)
}

/// Runs `write`, through [`with_checked_rows`] if the cache has a schema.
pub fn with_checked_row<T>(
    region: &Region,
    cache: &Cache,
    key: &[u8],
    value: Option<&[u8]>,
    write: impl Fn() -> Result<T>,
) -> Result<T> {
    if cache.indexes.is_none() {
        return write();
    }
    let step = Step::new(cache, cache.probe(key), value.map(Value::without_expiry).into());
    with_checked_rows(region, &[step], write)
}

/// [`apply`], for one key that the caller has locked and not yet found.
#[inline(never)]
pub fn apply_one(
    session: &Session<'_>,
    cache: &Cache,
    probe: Probe<'_>,
    mutation: Mutation<'_>,
) -> Result<()> {
    apply(session, &[Step::new(cache, probe, mutation)], Unknown)
}

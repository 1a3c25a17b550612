//! How a write begins: it is throttled, shares the checkpoint lock, and takes its key's lock.
//!
//! Users' locks are consulted under the key's lock. A write to a key that a user has locked is
//! refused, and its caller waits outside the checkpoint lock.

use super::full::find_room;
use super::reclaim::remove_if_expired;
use super::session::{Session, with_session};
use crate::engine::page::state::{Cache, Region};
use crate::error::{ErrorKind, Result};
use crate::locks::Owner;
use crate::sync::Stripe;
use crate::tree::Probe;

/// Runs `work` under the shared checkpoint lock, and passes it the number of the key's lock, which is
/// not taken yet. `work` runs again if the region was full, and now has room.
#[inline(always)]
pub fn with_key<T>(
    region: &Region,
    cache: &Cache,
    key: &[u8],
    value_len: usize,
    work: impl Fn(&Session<'_>, Probe<'_>, usize) -> Result<T>,
) -> Result<T> {
    let hash = cache.hash(key);
    let lock = region.key_locks.number_of(hash);
    region.key_locks.prefetch(lock);
    with_room(
        region,
        key.len() + value_len,
        #[inline(always)]
        |session| {
            cache.check_usable()?;
            work(session, cache.probe_with(key, hash), lock)
        },
    )
}

/// Like [`with_key`], but takes the key's lock. It is for internal writes, which ignore users' locks.
pub fn with_locked_key<T>(
    region: &Region,
    cache: &Cache,
    key: &[u8],
    value_len: usize,
    work: impl Fn(&Session<'_>, Probe<'_>) -> Result<T>,
) -> Result<T> {
    with_key(region, cache, key, value_len, |session, probe, lock| {
        let _key = region.lock_key(lock)?;
        work(session, probe)
    })
}

/// Like [`with_key`], but takes the key's lock for `owner`, and first removes the entry if it has
/// expired.
pub fn with_locked_key_as<T>(
    region: &Region,
    cache: &Cache,
    key: &[u8],
    value_len: usize,
    owner: Owner,
    work: impl Fn(&Session<'_>, Probe<'_>) -> Result<T>,
) -> Result<T> {
    with_key(region, cache, key, value_len, |session, probe, lock| {
        let _key = region.lock_key_as(cache, key, lock, owner)?;
        remove_if_expired(session, cache, probe)?;
        work(session, probe)
    })
}

/// Runs `work` under the shared checkpoint lock, and again with more room if the region is too full for
/// its `bytes`.
#[inline(always)]
pub fn with_room<T>(
    region: &Region,
    bytes: usize,
    mut work: impl FnMut(&Session<'_>) -> Result<T>,
) -> Result<T> {
    match with_session(region, bytes, &mut work) {
        Err(full) if full.kind() == ErrorKind::RegionFull => {
            find_room(region, bytes, &mut work, full)
        }
        outcome => outcome,
    }
}

/// Waits for whoever may have looked for a user's lock on the key before it was taken: a write
/// holds the key's lock, and a clear holds the exclusive checkpoint lock. A stream looks only as it
/// begins, so a key of a partition that is being filled is refused.
pub fn drain_writers(region: &Region, cache: &Cache, key: &[u8]) -> Result<()> {
    if region.is_read_only() {
        return cache.check_usable();
    }
    let _shared = region.lock_shared(Stripe::current())?;
    cache.check_usable().and_then(|()| cache.check_owning(cache.partition_of(key)))?;
    region.lock_key_of(cache, key).map(drop)
}

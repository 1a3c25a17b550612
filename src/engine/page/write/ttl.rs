//! The deadline that a put gives an entry, and the writes that change a deadline alone.

use std::sync::Arc;

use super::admission::{with_locked_key, with_locked_key_as};
use super::expiry::start_expiry;
use super::reclaim::remove_if_expired;
use super::session::{Author, Session};
use super::single::{apply_one, with_checked_row};
use super::steps::Mutation;
use crate::engine::page::read::{copy_stored, current_expiry, peek};
use crate::engine::page::state::{Cache, Region};
use crate::error::Result;
use crate::locks::Owner;
use crate::rows::{Expiry, Value};
use crate::storage::{CacheConfig, Ttl, TtlFrom, TtlRule};
use crate::tree::Probe;

/// A get renews an entry only if that gains more than a 32nd of its TTL. So an entry's gets are logged
/// at most this often in one TTL.
const RENEWALS_PER_TTL: u64 = 32;

/// Is called before a put that names `ttl`, without the checkpoint lock. It starts expiry, or helps it
/// along, if the put may set a deadline.
pub fn start_expiry_if_timed(region: &Arc<Region>, cache: &Cache, ttl: Option<Ttl>) -> Result<()> {
    match ttl.unwrap_or(cache.settings.config.ttl) {
        Ttl::NEVER => Ok(()),
        _ => start_expiry(region),
    }
}

/// What a write stores, with the deadline that `rule` gives. The caller holds the key's lock.
pub fn value_with_expiry<'v>(
    session: &Session<'_>,
    cache: &Cache,
    key: &[u8],
    bytes: &'v [u8],
    rule: TtlRule,
) -> Result<Value<'v>> {
    debug_assert!(session.has_key(cache, key));
    let region = session.region;
    let CacheConfig { ttl: cache_ttl, ttl_from, .. } = cache.settings.config;
    let old = match rule {
        TtlRule::Named(_) => None,
        TtlRule::OfCache if ttl_from != TtlFrom::Create => None,
        TtlRule::OfCache | TtlRule::OfEntry => current_expiry(region, cache, key)?,
    };
    let renews = match ttl_from {
        TtlFrom::Create => false,
        TtlFrom::Update => cache_ttl != Ttl::NEVER,
        TtlFrom::Access => true,
    };
    let expiry = match old {
        Some(old) if renews && old.is_timed() => expiry_from_now(region, Ttl::from_ms(old.ttl_ms)),
        Some(old) => old,
        None => expiry_from_now(region, rule.named().unwrap_or(cache_ttl)),
    };
    Ok(Value { bytes, expiry })
}

/// Gives an entry a new TTL. Tells whether the key was present.
pub fn set_ttl(
    region: &Arc<Region>,
    cache: &Cache,
    key: &[u8],
    ttl: Ttl,
    owner: Owner,
) -> Result<bool> {
    start_expiry_if_timed(region, cache, Some(ttl))?;
    let is_timed = ttl != Ttl::NEVER;
    // A row that gains or loses its deadline is written anew.
    let rewritten =
        peek(region, cache, key, &mut [])?.filter(|it| it.origin.expiry.is_timed() != is_timed);
    let set = |session: &Session<'_>, probe: Probe<'_>| {
        cache.check_owning(cache.partition_of(key))?;
        let Some(old) = current_expiry(region, cache, key)? else { return Ok(false) };
        let expiry = expiry_from_now(region, ttl);
        if old.is_timed() != is_timed {
            let bytes = copy_stored(region, cache, key)?.unwrap_or_default();
            apply_one(session, cache, probe, Mutation::Put(Value { bytes: &bytes, expiry }))?;
        } else if is_timed {
            apply_one(session, cache, probe, Mutation::SetTtl(expiry))?;
        }
        Ok(true)
    };
    let value_len = rewritten.map_or(0, |it| it.len);
    with_checked_row(region, cache, key, None, || {
        with_locked_key_as(region, cache, key, value_len, owner, set)
    })
}

/// Renews an entry after a get that found `expiry` at `now_ms`. It does not wait for users' locks, and
/// the get succeeds even if the renewal cannot be written.
pub fn renew(region: &Region, cache: &Cache, key: &[u8], expiry: Expiry, now_ms: u64) {
    let is_worthwhile = |expiry: Expiry, now_ms: u64| {
        now_ms.saturating_sub(expiry.start_ms()) > expiry.ttl_ms / RENEWALS_PER_TTL
    };
    if cache.settings.config.ttl_from != TtlFrom::Access || !is_worthwhile(expiry, now_ms) {
        return;
    }
    // Each get would wait for another checkpoint to fail.
    if region.checkpointer().is_some_and(|it| it.is_failing()) || region.is_read_only() {
        return;
    }
    let renewal = with_locked_key(region, cache, key, 0, |session, probe| {
        remove_if_expired(session, cache, probe)?;
        match current_expiry(region, cache, key)? {
            Some(old) if old.is_timed() && is_worthwhile(old, now_ms) => {
                region.expirer.note_renewal();
                let renewed = Mutation::SetTtl(Expiry::starting(region.clock.now_ms(), old.ttl_ms));
                apply_one(&session.on_behalf_of(Author::Region), cache, probe, renewed)
            }
            _ => Ok(()),
        }
    });
    if let Err(cause) = renewal {
        log::debug!("a get could not renew its entry: {cause}");
    }
}

fn expiry_from_now(region: &Region, ttl: Ttl) -> Expiry {
    ttl.ms().map_or(Expiry::NONE, |ttl_ms| {
        let now_ms = region.clock.now_ms();
        region.expirer.note_deadline(now_ms);
        Expiry::starting(now_ms, ttl_ms)
    })
}

//! The calls on an entry's time to live.

use std::ffi::c_void;
use std::time::Duration;

use super::boundary;
use super::cache::{CACHES, pagemem_cache};
use super::pointers::{self, Out};
use super::region::{REGIONS, pagemem_region};
use super::status::{self, pagemem_status};

/// As a time to live (TTL) in milliseconds, it means no expiry. As a timeout, it means no limit.
pub const PAGEMEM_NEVER: u64 = u64::MAX;

/// Like `pagemem_cache_put`, for an entry that expires after `ttl_ms` milliseconds, whatever the
/// cache's `ttl` is. A TTL of 0 expires immediately. A TTL of 100 years or more, such as
/// `PAGEMEM_NEVER`, means no expiry.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_cache_put_ttl(
    cache: *mut pagemem_cache,
    key: *const c_void,
    key_len: usize,
    value: *const c_void,
    value_len: usize,
    ttl_ms: u64,
) -> pagemem_status {
    boundary::run(|caller| {
        CACHES.with(caller, cache, |cache| {
            // SAFETY: the header's rule for pointers.
            let (key, value) = unsafe { pointers::entry(key, key_len, value, value_len, cache) }?;
            cache.put_with_ttl(key, value, Duration::from_millis(ttl_ms))
        })
    })
}

/// Sets `*ttl_ms` to the time that the key's entry has left, or to `PAGEMEM_NEVER`. Without an entry
/// it answers `PAGEMEM_NOT_FOUND`. Asking does not count as a use of the entry.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_cache_get_ttl(
    cache: *mut pagemem_cache,
    key: *const c_void,
    key_len: usize,
    ttl_ms: *mut u64,
) -> pagemem_status {
    boundary::answer(|caller| {
        CACHES.with(caller, cache, |cache| {
            // SAFETY: the header's rule for pointers.
            let (key, ttl_ms) =
                unsafe { (pointers::key("key", key, key_len)?, Out::new("ttl_ms", ttl_ms)?) };
            let answer =
                |ttl: Duration| ttl_ms.set(ttl.as_millis().try_into().unwrap_or(PAGEMEM_NEVER));
            Ok(status::of_search(cache.ttl(key)?.map(answer).is_some()))
        })
    })
}

/// Makes the key's entry expire `ttl_ms` milliseconds from now, or answers `PAGEMEM_NOT_FOUND`. It is
/// a write, which waits for the key's lock and may need room.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_cache_set_ttl(
    cache: *mut pagemem_cache,
    key: *const c_void,
    key_len: usize,
    ttl_ms: u64,
) -> pagemem_status {
    boundary::answer(|caller| {
        CACHES.with(caller, cache, |cache| {
            // SAFETY: the header's rule for pointers.
            let key = unsafe { pointers::key("key", key, key_len) }?;
            cache.set_ttl(key, Duration::from_millis(ttl_ms)).map(status::of_search)
        })
    })
}

/// Keeps the key's entry from expiring, as `pagemem_cache_set_ttl` does with `PAGEMEM_NEVER`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_cache_remove_ttl(
    cache: *mut pagemem_cache,
    key: *const c_void,
    key_len: usize,
) -> pagemem_status {
    // SAFETY: the header's rule for pointers.
    unsafe { pagemem_cache_set_ttl(cache, key, key_len, PAGEMEM_NEVER) }
}

/// Moves the clock by which the region's entries expire forward by `time_ms` milliseconds, so that a
/// test need not sleep. It cannot be undone, and does not affect timeouts.
#[unsafe(no_mangle)]
pub extern "C" fn pagemem_region_advance_clock(
    region: *mut pagemem_region,
    time_ms: u64,
) -> pagemem_status {
    let time = Duration::from_millis(time_ms);
    boundary::run(|caller| REGIONS.with(caller, region, |region| region.advance_clock(time)))
}

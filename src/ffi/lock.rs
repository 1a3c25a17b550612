//! The calls on the lock of one key.

use std::ffi::c_void;
use std::time::Duration;

use super::cache::{CACHES, pagemem_cache};
use super::handles::{Handle, Kind, Table};
use super::status::{self, pagemem_status};
use super::{boundary, pointers};
use crate::api::KeyLock;

/// An exclusive lock on one key. Other writes to the key wait, up to the region's `lock_timeout`, also
/// those of the thread that took the lock. Reads don't wait. Any thread may use or release it.
pub struct pagemem_lock;

impl Handle for pagemem_lock {
    const KIND: Kind = Kind::Lock;
    type Object = KeyLock;
}

static LOCKS: Table<pagemem_lock> = Table::new();

/// Locks a key, present or not, or answers `PAGEMEM_LOCK_TIMEOUT` after `timeout_ms` milliseconds. Zero
/// does not wait, and `PAGEMEM_NEVER` waits until the region is closed or the cache dropped. Waiters
/// are served in their order of arrival. To hold several keys, use a transaction, since deadlocks among
/// transactions are detected.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_lock_acquire(
    cache: *mut pagemem_cache,
    key: *const c_void,
    key_len: usize,
    timeout_ms: u64,
    out: *mut *mut pagemem_lock,
) -> pagemem_status {
    let acquire = |caller: &_| {
        // A wait without end must not keep the cache's handle from being closed.
        let cache = CACHES.with(caller, cache, |cache| Ok(cache.clone()))?;
        // SAFETY: the header's rule for pointers.
        let key = unsafe { pointers::key("key", key, key_len) }?;
        LOCKS.insert(cache.lock(key, Duration::from_millis(timeout_ms))?)
    };
    // SAFETY: the header's rule for pointers.
    unsafe { boundary::open(out, acquire) }
}

/// Stores a value under the locked key at once, as `pagemem_cache_put` does.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_lock_put(
    lock: *mut pagemem_lock,
    value: *const c_void,
    value_len: usize,
) -> pagemem_status {
    boundary::run(|_| {
        LOCKS.with_mut(lock, |lock| {
            // SAFETY: the header's rule for pointers.
            lock.put(unsafe { pointers::value(value, value_len, lock.write_limit()) }?)
        })
    })
}

/// Like `pagemem_lock_put`, for an entry that expires as in `pagemem_cache_put_ttl`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_lock_put_ttl(
    lock: *mut pagemem_lock,
    value: *const c_void,
    value_len: usize,
    ttl_ms: u64,
) -> pagemem_status {
    boundary::run(|_| {
        LOCKS.with_mut(lock, |lock| {
            // SAFETY: the header's rule for pointers.
            let value = unsafe { pointers::value(value, value_len, lock.write_limit()) }?;
            lock.put_with_ttl(value, Duration::from_millis(ttl_ms))
        })
    })
}

/// Removes the locked key's entry, or answers `PAGEMEM_NOT_FOUND`. The key stays locked.
#[unsafe(no_mangle)]
pub extern "C" fn pagemem_lock_remove(lock: *mut pagemem_lock) -> pagemem_status {
    boundary::answer(|_| LOCKS.with_mut(lock, |lock| lock.remove().map(status::of_search)))
}

/// Unlocks the locked key, and frees the lock's handle.
#[unsafe(no_mangle)]
pub extern "C" fn pagemem_lock_release(lock: *mut pagemem_lock) -> pagemem_status {
    boundary::run(|caller| LOCKS.remove(caller, lock).map(drop))
}

//! The calls on a transaction.

use std::ffi::c_void;
use std::time::Duration;

use super::cache::{CACHES, pagemem_cache};
use super::handles::{Handle, Kind, Table};
use super::pointers::{self};
use super::region::{REGIONS, pagemem_region};
use super::status::{PAGEMEM_OK, pagemem_status};
use super::{boundary, get};
use crate::api::{Cache, Region, Transaction};
use crate::error::Result;

/// Reads and writes across the caches of one region, serializable for the keys that they touch. For
/// one thread at a time, and tied to none.
///
/// Each call locks its key, present or not, and waits for that up to the region's `lock_timeout`. The
/// locks are held until the commit or the rollback, after which the handle is ready for the next
/// transaction. A call that fails leaves the writes and locks as they were, except after
/// `PAGEMEM_DEADLOCK`. Then the writes and locks are gone, and every call answers `PAGEMEM_DEADLOCK`
/// until the rollback.
pub struct pagemem_transaction;

impl Handle for pagemem_transaction {
    const KIND: Kind = Kind::Transaction;
    type Object = Transaction;
}

static TRANSACTIONS: Table<pagemem_transaction> = Table::new();

/// Starts a transaction. It keeps copies of its keys and written values, outside the region's
/// `max_size`, and together they hold as many bytes as a batch does.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_transaction_new(
    region: *mut pagemem_region,
    out: *mut *mut pagemem_transaction,
) -> pagemem_status {
    let open = |caller: &_| {
        let handle = TRANSACTIONS.insert(REGIONS.with(caller, region, Region::transaction)?)?;
        let check_open = TRANSACTIONS.watch(handle);
        let watched = TRANSACTIONS.with_mut(handle, |it| it.wait_only_while(check_open));
        watched.map(|()| handle).inspect_err(|_| _ = TRANSACTIONS.remove(caller, handle))
    };
    // SAFETY: the header's rule for pointers.
    unsafe { boundary::open(out, open) }
}

/// Locks a key for a transaction, and gives its value as `pagemem_cache_get` does. The transaction sees
/// its own writes.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_transaction_get(
    transaction: *mut pagemem_transaction,
    cache: *mut pagemem_cache,
    key: *const c_void,
    key_len: usize,
    buffer: *mut c_void,
    capacity: usize,
    value_len: *mut usize,
) -> pagemem_status {
    with_cache(transaction, cache, |transaction, cache| {
        let read = |key: &[u8], buffer: &mut [u8]| transaction.get_into(cache, key, buffer);
        // SAFETY: the header's rule for pointers.
        unsafe { get::get_with(key, key_len, buffer, capacity, value_len, read) }
    })
}

/// Locks a key for a transaction, and buffers a put until the commit.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_transaction_put(
    transaction: *mut pagemem_transaction,
    cache: *mut pagemem_cache,
    key: *const c_void,
    key_len: usize,
    value: *const c_void,
    value_len: usize,
) -> pagemem_status {
    with_cache(transaction, cache, |transaction, cache| {
        // SAFETY: the header's rule for pointers.
        let (key, value) = unsafe { pointers::entry(key, key_len, value, value_len, cache) }?;
        transaction.put(cache, key, value).map(|()| PAGEMEM_OK)
    })
}

/// Like `pagemem_transaction_put`, for an entry that expires `ttl_ms` after the commit.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_transaction_put_ttl(
    transaction: *mut pagemem_transaction,
    cache: *mut pagemem_cache,
    key: *const c_void,
    key_len: usize,
    value: *const c_void,
    value_len: usize,
    ttl_ms: u64,
) -> pagemem_status {
    with_cache(transaction, cache, |transaction, cache| {
        // SAFETY: the header's rule for pointers.
        let (key, value) = unsafe { pointers::entry(key, key_len, value, value_len, cache) }?;
        transaction
            .put_with_ttl(cache, key, value, Duration::from_millis(ttl_ms))
            .map(|()| PAGEMEM_OK)
    })
}

/// Locks a key for a transaction, and buffers a remove until the commit. The key need not exist.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_transaction_remove(
    transaction: *mut pagemem_transaction,
    cache: *mut pagemem_cache,
    key: *const c_void,
    key_len: usize,
) -> pagemem_status {
    with_cache(transaction, cache, |transaction, cache| {
        // SAFETY: the header's rule for pointers.
        let key = unsafe { pointers::key("key", key, key_len) }?;
        transaction.remove(cache, key).map(|()| PAGEMEM_OK)
    })
}

/// Locks a key for a transaction, without reading or writing it. `timeout_ms` works as in
/// `pagemem_lock_acquire`, and replaces the region's `lock_timeout`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_transaction_lock(
    transaction: *mut pagemem_transaction,
    cache: *mut pagemem_cache,
    key: *const c_void,
    key_len: usize,
    timeout_ms: u64,
) -> pagemem_status {
    boundary::run(|caller| {
        TRANSACTIONS.with_mut(transaction, |transaction| {
            // A wait without end must not keep the cache's handle from being closed.
            let cache = CACHES.with(caller, cache, |cache| Ok(cache.clone()))?;
            // SAFETY: the header's rule for pointers.
            let key = unsafe { pointers::key("key", key, key_len) }?;
            transaction.lock(&cache, key, Duration::from_millis(timeout_ms))
        })
    })
}

/// Applies a transaction's writes as one batch, and unlocks its keys. A failure leaves the writes and
/// the locks in the transaction, to commit again or to roll back.
#[unsafe(no_mangle)]
pub extern "C" fn pagemem_transaction_commit(
    transaction: *mut pagemem_transaction,
) -> pagemem_status {
    boundary::run(|_| TRANSACTIONS.with_mut(transaction, Transaction::commit))
}

/// Discards a transaction's writes, and unlocks its keys.
#[unsafe(no_mangle)]
pub extern "C" fn pagemem_transaction_rollback(
    transaction: *mut pagemem_transaction,
) -> pagemem_status {
    boundary::run(|_| TRANSACTIONS.with_mut(transaction, Transaction::rollback))
}

/// Rolls back what a transaction has not committed, and frees its handle. A call on the transaction
/// that is waiting for a lock answers `PAGEMEM_INVALID_HANDLE`.
#[unsafe(no_mangle)]
pub extern "C" fn pagemem_transaction_free(
    transaction: *mut pagemem_transaction,
) -> pagemem_status {
    boundary::run(|caller| TRANSACTIONS.remove(caller, transaction).map(drop))
}

fn with_cache(
    transaction: *mut pagemem_transaction,
    cache: *mut pagemem_cache,
    work: impl FnOnce(&mut Transaction, &Cache) -> Result<pagemem_status>,
) -> pagemem_status {
    boundary::answer(|caller| {
        TRANSACTIONS.with_mut(transaction, |transaction| {
            CACHES.with(caller, cache, |cache| work(transaction, cache))
        })
    })
}

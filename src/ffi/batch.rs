//! The calls on a batch.

use std::ffi::c_void;
use std::time::Duration;

use super::cache::{CACHES, pagemem_cache};
use super::handles::{Handle, Kind, Table};
use super::region::{REGIONS, pagemem_region};
use super::status::pagemem_status;
use super::{boundary, pointers};
use crate::api::{Batch, Cache, Region};
use crate::error::Result;

/// Writes to any caches of one region that take effect together. For one thread at a time.
pub struct pagemem_batch;

impl Handle for pagemem_batch {
    const KIND: Kind = Kind::Batch;
    type Object = Batch;
}

pub static BATCHES: Table<pagemem_batch> = Table::new();

/// Makes an empty batch. It keeps copies of its keys and values, outside the region's `max_size`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_batch_new(
    region: *mut pagemem_region,
    out: *mut *mut pagemem_batch,
) -> pagemem_status {
    let open = |caller: &_| BATCHES.insert(REGIONS.with(caller, region, Region::batch)?);
    // SAFETY: the header's rule for pointers.
    unsafe { boundary::open(out, open) }
}

/// Adds a put to a batch. Of several writes to one key, the last counts. A put that is refused leaves
/// the batch as it was.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_batch_put(
    batch: *mut pagemem_batch,
    cache: *mut pagemem_cache,
    key: *const c_void,
    key_len: usize,
    value: *const c_void,
    value_len: usize,
) -> pagemem_status {
    add(batch, cache, |batch, cache| {
        // SAFETY: the header's rule for pointers.
        let (key, value) = unsafe { pointers::entry(key, key_len, value, value_len, cache) }?;
        batch.put(cache, key, value)
    })
}

/// Like `pagemem_batch_put`, for an entry that expires `ttl_ms` after the commit, as in
/// `pagemem_cache_put_ttl`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_batch_put_ttl(
    batch: *mut pagemem_batch,
    cache: *mut pagemem_cache,
    key: *const c_void,
    key_len: usize,
    value: *const c_void,
    value_len: usize,
    ttl_ms: u64,
) -> pagemem_status {
    add(batch, cache, |batch, cache| {
        // SAFETY: the header's rule for pointers.
        let (key, value) = unsafe { pointers::entry(key, key_len, value, value_len, cache) }?;
        batch.put_with_ttl(cache, key, value, Duration::from_millis(ttl_ms))
    })
}

/// Adds a remove to a batch. The key need not exist.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_batch_remove(
    batch: *mut pagemem_batch,
    cache: *mut pagemem_cache,
    key: *const c_void,
    key_len: usize,
) -> pagemem_status {
    add(batch, cache, |batch, cache| {
        // SAFETY: the header's rule for pointers.
        batch.remove(cache, unsafe { pointers::key("key", key, key_len) }?)
    })
}

/// Applies all of the batch's writes or none, whatever error or crash comes between. Until it
/// returns, other threads may see some of them and not yet others. Success empties the batch for its
/// next use. A failure leaves its writes in it, to commit again or to clear.
#[unsafe(no_mangle)]
pub extern "C" fn pagemem_batch_commit(batch: *mut pagemem_batch) -> pagemem_status {
    boundary::run(|_| BATCHES.with_mut(batch, Batch::commit))
}

/// Empties the batch without applying its writes.
#[unsafe(no_mangle)]
pub extern "C" fn pagemem_batch_clear(batch: *mut pagemem_batch) -> pagemem_status {
    boundary::run(|_| BATCHES.with_mut(batch, Batch::clear))
}

/// Frees the batch, with any writes that were not committed.
#[unsafe(no_mangle)]
pub extern "C" fn pagemem_batch_free(batch: *mut pagemem_batch) -> pagemem_status {
    boundary::run(|caller| BATCHES.remove(caller, batch).map(drop))
}

#[inline(always)]
fn add(
    batch: *mut pagemem_batch,
    cache: *mut pagemem_cache,
    write: impl FnOnce(&mut Batch, &Cache) -> Result<()>,
) -> pagemem_status {
    boundary::run(|caller| {
        BATCHES.with_mut(batch, |batch| CACHES.with(caller, cache, |cache| write(batch, cache)))
    })
}

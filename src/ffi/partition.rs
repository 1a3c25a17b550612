//! The calls on one partition of a cache.

use std::ffi::c_void;

use super::boundary;
use super::cache::{CACHES, pagemem_cache};
use super::caller::Caller;
use super::cursor::{self, CURSORS, pagemem_cursor, pagemem_scan_flags};
use super::pointers::{self, Out, pagemem_bytes};
use super::status::pagemem_status;
use crate::api::{Cache, Partition, PartitionState, PartitionStatus, Position};
use crate::error::Result;

/// How far a copy of a partition has come. Copies at one position have had the same changes.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct pagemem_position {
    /// The number of the partition's updates. Expiry, eviction and a get's renewal of a TTL do not
    /// count.
    pub counter: u64,
    /// Tells apart copies that came to one counter by different updates.
    pub history: u64,
}

impl From<Position> for pagemem_position {
    fn from(Position { counter, history }: Position) -> Self {
        Self { counter, history }
    }
}

/// Whether a copy of a partition is complete: one of the `PAGEMEM_PARTITION_` constants.
pub type pagemem_partition_state = u32;

/// The copy of the partition is complete: it has all the entries of its position.
pub const PAGEMEM_PARTITION_OWNING: pagemem_partition_state = 0;
/// A stream has begun to fill the partition, and has not finished. Reads, writes, locks, digests and
/// supplies of the partition answer `PAGEMEM_BEING_FILLED`, and so do the cache's count, cursors and
/// index scans.
pub const PAGEMEM_PARTITION_FILLING: pagemem_partition_state = 1;

/// A copy of a partition at one moment. Writes that are under way may be included.
#[repr(C)]
pub struct pagemem_partition_status {
    pub state: pagemem_partition_state,
    pub position: pagemem_position,
    pub entries: u64,
    pub reserved: [u64; 4],
}

/// Gives the number of partitions that the cache was created with. They are counted from zero.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_cache_partition_count(
    cache: *mut pagemem_cache,
    count: *mut u32,
) -> pagemem_status {
    // SAFETY: the header's rule for pointers.
    unsafe { ask(cache, ("count", count), Cache::partition_count) }
}

/// Gives the number of a key's partition. The number is the same in every cache with as many
/// partitions.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_cache_partition_of(
    cache: *mut pagemem_cache,
    key: *const c_void,
    key_len: usize,
    partition: *mut u32,
) -> pagemem_status {
    // SAFETY: the header's rule for pointers.
    unsafe {
        ask(cache, ("partition", partition), |it| {
            it.partition_of(pointers::key("key", key, key_len)?)
        })
    }
}

/// Gives a partition's state, position and number of entries. It waits for no write.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_partition_get_status(
    cache: *mut pagemem_cache,
    partition: u32,
    status: *mut pagemem_partition_status,
) -> pagemem_status {
    let status_in = |cache: &Cache| {
        let PartitionStatus { state, position, entries } = cache.partition(partition)?.status()?;
        let state = match state {
            PartitionState::Owning => PAGEMEM_PARTITION_OWNING,
            PartitionState::Filling => PAGEMEM_PARTITION_FILLING,
        };
        Ok(pagemem_partition_status { state, position: position.into(), entries, reserved: [0; _] })
    };
    // SAFETY: the header's rule for pointers.
    unsafe { ask(cache, ("status", status), status_in) }
}

/// Gives a hash of a partition's keys, values and times to live, which is equal in copies with equal
/// entries. The call reads all entries, and may see part of the writes made meanwhile.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_partition_digest(
    cache: *mut pagemem_cache,
    partition: u32,
    digest: *mut u64,
) -> pagemem_status {
    // SAFETY: the header's rule for pointers.
    unsafe { ask(cache, ("digest", digest), |it| it.partition(partition)?.digest()) }
}

/// Removes a partition's entries, as one update, and sets its state to `PAGEMEM_PARTITION_OWNING`. The
/// call waits until none of its keys is locked. In a cache with indexes and several partitions the
/// entries go one by one, and the partition is marked as being filled until all are gone.
#[unsafe(no_mangle)]
pub extern "C" fn pagemem_partition_clear(
    cache: *mut pagemem_cache,
    partition: u32,
) -> pagemem_status {
    boundary::run(|caller| find(caller, cache, partition)?.clear())
}

/// Like `pagemem_cursor_open`, over the entries of one partition.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_cursor_open_partition(
    cache: *mut pagemem_cache,
    partition: u32,
    lower: *const pagemem_bytes,
    upper: *const pagemem_bytes,
    flags: pagemem_scan_flags,
    out: *mut *mut pagemem_cursor,
) -> pagemem_status {
    // SAFETY: the header's rule for pointers.
    unsafe {
        boundary::open(out, |caller| {
            let partition = find(caller, cache, partition)?;
            CURSORS.insert(partition.scan(cursor::resumable_range(lower, upper, flags)?)?)
        })
    }
}

/// Like `pagemem_cursor_open_prefix`, over the entries of one partition.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_cursor_open_partition_prefix(
    cache: *mut pagemem_cache,
    partition: u32,
    prefix: *const c_void,
    prefix_len: usize,
    flags: pagemem_scan_flags,
    out: *mut *mut pagemem_cursor,
) -> pagemem_status {
    // SAFETY: the header's rule for pointers.
    unsafe {
        boundary::open(out, |caller| {
            let partition = find(caller, cache, partition)?;
            CURSORS.insert(partition.scan(cursor::prefixed(prefix, prefix_len, flags)?)?)
        })
    }
}

pub fn find(caller: &Caller, cache: *mut pagemem_cache, partition: u32) -> Result<Partition> {
    CACHES.with(caller, cache, |cache| cache.partition(partition))
}

/// Runs a call with one answer, whose `out` pointer is null or valid.
unsafe fn ask<T>(
    cache: *mut pagemem_cache,
    (name, out): (&str, *mut T),
    answer: impl FnOnce(&Cache) -> Result<T>,
) -> pagemem_status {
    boundary::run(|caller| {
        CACHES.with(caller, cache, |cache| {
            // SAFETY: the caller vouches for the pointer.
            let out = unsafe { Out::new(name, out) }?;
            answer(cache).map(|answer| out.set(answer))
        })
    })
}

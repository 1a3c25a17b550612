//! The calls on a cache, except its reads.

use std::ffi::{c_char, c_void};

use super::boundary;
use super::handles::{Handle, Kind, Table};
use super::options::{self, pagemem_options};
use super::pointers::{self, Out};
use super::region::{REGIONS, pagemem_region};
use super::status::{self, pagemem_status};
use crate::api::{Cache, Region};

/// A map from keys to values, both plain bytes. For any number of threads at once.
pub struct pagemem_cache;

impl Handle for pagemem_cache {
    const KIND: Kind = Kind::Cache;
    type Object = Cache;
}

pub static CACHES: Table<pagemem_cache> = Table::new();

/// Opens a cache of the region, or creates it. Its name is any text of up to 65,535 bytes. Null
/// options give a new cache the defaults. A cache keeps the settings that it was created with, and an
/// option that differs from one of them is refused. One cache may have many handles.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_cache_open(
    region: *mut pagemem_region,
    name: *const c_char,
    options: *const pagemem_options,
    out: *mut *mut pagemem_cache,
) -> pagemem_status {
    let open_in = |region: &Region| {
        // SAFETY: the header's rule for pointers.
        let name = unsafe { pointers::text("name", name) }?;
        CACHES.insert(region.cache(name, &options::copy_of(options)?)?)
    };
    // SAFETY: the header's rule for pointers.
    unsafe { boundary::open(out, |caller| REGIONS.with(caller, region, open_in)) }
}

/// Frees a cache's handle. The cache keeps its entries, and its cursors and batches go on working.
#[unsafe(no_mangle)]
pub extern "C" fn pagemem_cache_close(cache: *mut pagemem_cache) -> pagemem_status {
    boundary::run(|caller| CACHES.remove(caller, cache).map(drop))
}

/// Removes a cache with all its entries, or answers `PAGEMEM_NOT_FOUND`. Its handles and cursors
/// answer `PAGEMEM_INVALID_HANDLE` from then on, even if the name is used again, and each still needs
/// its close.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_cache_drop(
    region: *mut pagemem_region,
    name: *const c_char,
) -> pagemem_status {
    boundary::answer(|caller| {
        REGIONS.with(caller, region, |region| {
            // SAFETY: the header's rule for pointers.
            let name = unsafe { pointers::text("name", name) }?;
            region.drop_cache(name).map(status::of_search)
        })
    })
}

/// Stores a value under a key, in place of any earlier one, with the cache's `ttl` if it has one.
/// After a failure the cache is as it was, unless the status is `PAGEMEM_IO_ERROR`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_cache_put(
    cache: *mut pagemem_cache,
    key: *const c_void,
    key_len: usize,
    value: *const c_void,
    value_len: usize,
) -> pagemem_status {
    boundary::run(|caller| {
        CACHES.with(caller, cache, |cache| {
            // SAFETY: the header's rule for pointers.
            let (key, value) = unsafe { pointers::entry(key, key_len, value, value_len, cache) }?;
            cache.put(key, value)
        })
    })
}

/// Removes an entry, or answers `PAGEMEM_NOT_FOUND`. It works in a full region too.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_cache_remove(
    cache: *mut pagemem_cache,
    key: *const c_void,
    key_len: usize,
) -> pagemem_status {
    boundary::answer(|caller| {
        CACHES.with(caller, cache, |cache| {
            // SAFETY: the header's rule for pointers.
            let key = unsafe { pointers::key("key", key, key_len) }?;
            cache.remove(key).map(status::of_search)
        })
    })
}

/// Removes every entry of a cache: all or none, across errors and crashes. Meanwhile a read may see one
/// partition empty before another. The cache and its handles stay.
#[unsafe(no_mangle)]
pub extern "C" fn pagemem_cache_clear(cache: *mut pagemem_cache) -> pagemem_status {
    boundary::run(|caller| CACHES.with(caller, cache, Cache::clear))
}

/// Gives the number of a cache's entries, in constant time. An entry that has expired may count for
/// another second.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_cache_count(
    cache: *mut pagemem_cache,
    out: *mut u64,
) -> pagemem_status {
    boundary::run(|caller| {
        CACHES.with(caller, cache, |cache| {
            // SAFETY: the header's rule for pointers.
            let out = unsafe { Out::new("out", out) }?;
            cache.count().map(|count| out.set(count))
        })
    })
}

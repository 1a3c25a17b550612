//! The calls for backups, compaction and warm-up.

use std::ffi::c_char;

use super::boundary;
use super::cache::{CACHES, pagemem_cache};
use super::pointers::{self, Out};
use super::region::{REGIONS, pagemem_region};
use super::status::pagemem_status;
use crate::api::Region;

/// Writes a copy of the region to `directory`, which must be missing or empty, while others go on
/// writing. The copy opens as a region. It has the state of one moment during the call, and is durable
/// on return. A backup that was interrupted never opens, and another may be taken into its directory.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_region_backup(
    region: *mut pagemem_region,
    directory: *const c_char,
) -> pagemem_status {
    boundary::run(|caller| {
        REGIONS.with(caller, region, |region| {
            // SAFETY: the header's rule for pointers.
            region.backup(unsafe { pointers::text("directory", directory) }?)
        })
    })
}

/// Gives the room of removed entries back to the file system, while others go on reading and writing.
/// It needs little spare disk, and a crash during it loses nothing. In an in-memory region it does
/// nothing.
#[unsafe(no_mangle)]
pub extern "C" fn pagemem_region_compact(region: *mut pagemem_region) -> pagemem_status {
    boundary::run(|caller| REGIONS.with(caller, region, Region::compact))
}

/// Loads the cache's pages, and those of its indexes, with sequential reads. It replaces no page in
/// memory, and ends when memory is full. Gives the number of pages that it has loaded.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_cache_warm_up(
    cache: *mut pagemem_cache,
    out: *mut u64,
) -> pagemem_status {
    boundary::run(|caller| {
        CACHES.with(caller, cache, |cache| {
            // SAFETY: the header's rule for pointers.
            let out = unsafe { Out::new("out", out) }?;
            cache.warm_up().map(|pages| out.set(pages))
        })
    })
}

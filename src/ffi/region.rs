//! The calls on a region.

use super::boundary;
use super::cursor::{CURSORS, pagemem_cursor};
use super::handles::{Handle, Kind, Table};
use super::options::{self, pagemem_options};
use super::pointers::Out;
use super::status::pagemem_status;
use crate::api::Region;
use crate::storage::whole_ms;

/// Named caches that share one budget of memory and at most one directory. For any number of threads
/// at once.
pub struct pagemem_region;

impl Handle for pagemem_region {
    const KIND: Kind = Kind::Region;
    type Object = Region;
}

pub static REGIONS: Table<pagemem_region> = Table::new();

/// Opens a region. Null options give a region in memory, of the default size. With the option `path`,
/// the directory is created if it is missing, and a region that was not closed is recovered.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_region_open(
    options: *const pagemem_options,
    out: *mut *mut pagemem_region,
) -> pagemem_status {
    let open = |_: &_| {
        boundary::silence_panics();
        REGIONS.insert(Region::open(&options::copy_of(options)?)?)
    };
    // SAFETY: the header's rule for pointers.
    unsafe { boundary::open(out, open) }
}

/// Sets `*timeout_ms` to the option `lock_timeout`: how long a write waits for a locked key.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_region_lock_timeout(
    region: *mut pagemem_region,
    timeout_ms: *mut u64,
) -> pagemem_status {
    boundary::run(|caller| {
        // SAFETY: the header's rule for pointers.
        let timeout_ms = unsafe { Out::new("timeout_ms", timeout_ms) }?;
        REGIONS.with(caller, region, Region::lock_timeout).map(|it| timeout_ms.set(whole_ms(it)))
    })
}

/// Makes all of a region's writes that returned before this call safe from a power cut.
#[unsafe(no_mangle)]
pub extern "C" fn pagemem_region_sync(region: *mut pagemem_region) -> pagemem_status {
    boundary::run(|caller| REGIONS.with(caller, region, Region::sync))
}

/// Waits for a checkpoint that covers all writes that returned before this call. Recovery then need not
/// replay those writes from the WAL.
#[unsafe(no_mangle)]
pub extern "C" fn pagemem_region_checkpoint(region: *mut pagemem_region) -> pagemem_status {
    boundary::run(|caller| REGIONS.with(caller, region, Region::checkpoint))
}

/// Reads the whole region and checks its structure. At the first fault it answers
/// `PAGEMEM_CORRUPTED`, and the message says where that is.
#[unsafe(no_mangle)]
pub extern "C" fn pagemem_region_verify(region: *mut pagemem_region) -> pagemem_status {
    boundary::run(|caller| REGIONS.with(caller, region, Region::verify))
}

/// Opens a cursor over the names that the region's caches have now, sorted by their bytes. Each key
/// is a name, without a NUL at its end, and each value is empty.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_region_list_caches(
    region: *mut pagemem_region,
    out: *mut *mut pagemem_cursor,
) -> pagemem_status {
    let open =
        |caller: &_| CURSORS.insert(REGIONS.with(caller, region, Region::cache_names_cursor)?);
    // SAFETY: the header's rule for pointers.
    unsafe { boundary::open(out, open) }
}

/// Closes a region: waits for writes under way, takes a last checkpoint, and gives up the memory and
/// the directory. The region is closed even if this reports a failure. Its caches, cursors, batches,
/// locks and transactions answer `PAGEMEM_INVALID_HANDLE` from then on, also to calls that are waiting
/// for a key, and each still needs its own close or free.
#[unsafe(no_mangle)]
pub extern "C" fn pagemem_region_close(region: *mut pagemem_region) -> pagemem_status {
    boundary::run(|caller| REGIONS.remove(caller, region)?.close())
}

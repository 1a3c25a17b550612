//! The calls on options.

use std::ffi::c_char;

use super::handles::{Handle, Kind, Table};
use super::status::pagemem_status;
use super::{boundary, pointers};
use crate::api::Options;
use crate::error::Result;

/// Settings for opening a region or a cache. For one thread at a time, except that several threads may
/// pass the same options to open calls at once.
pub struct pagemem_options;

impl Handle for pagemem_options {
    const KIND: Kind = Kind::Options;
    type Object = Options;
}

static OPTIONS: Table<pagemem_options> = Table::new();

/// A copy, so that the handle is not held during a long open. Null gives the defaults.
pub fn copy_of(options: *const pagemem_options) -> Result<Options> {
    if options.is_null() {
        return Ok(Options::new());
    }
    OPTIONS.with_mut(options, |options| Ok(options.clone()))
}

/// Makes a set of options, all at their defaults.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_options_new(out: *mut *mut pagemem_options) -> pagemem_status {
    // SAFETY: the header's rule for pointers.
    unsafe { boundary::open(out, |_| OPTIONS.insert(Options::new())) }
}

/// Sets an option, in place of any earlier value. An unknown name or a bad value is refused here. The
/// open call refuses options that contradict each other, and options for another kind of object, such
/// as a cache's given to a region.
///
/// Sizes are written as "65536", "64KiB", "512 MB" or "2g", and all their units are powers of 1024.
/// Durations are written as "250ms", "30s", "5m", "2h" or "7d". docs/options.md has every option.
/// The main ones:
///
/// - `path`: a region's directory. Without one it is in memory only.
/// - `max_size`: all the memory that a region may use. From 4MiB, and by default 20% of RAM.
/// - `wal_mode`: what a write survives once it has returned. `log-only` (the default): a killed
///   process. `fsync`: a power cut. `none`: nothing, until the next checkpoint.
/// - `eviction`: what a full region without a `path` does. `none` (the default) refuses the put.
///   `random-lru` and `random-2-lru` remove entries that were not used for long.
/// - `order`: a cache's `hash` (the default), or `key` for sorted cursors.
/// - `ttl`: the time to live (TTL) of a cache's entries, by default none. `ttl_from` says what the TTL
///   is counted from: `create`, `update` (the default) or `access`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_options_set(
    options: *mut pagemem_options,
    name: *const c_char,
    value: *const c_char,
) -> pagemem_status {
    boundary::run(|_| {
        OPTIONS.with_mut(options, |options| {
            // SAFETY: the header's rule for pointers.
            let (name, value) =
                unsafe { (pointers::text("name", name)?, pointers::text("value", value)?) };
            options.set(name, value).map(drop)
        })
    })
}

/// Frees the options. What was opened with them is not affected.
#[unsafe(no_mangle)]
pub extern "C" fn pagemem_options_free(options: *mut pagemem_options) -> pagemem_status {
    boundary::run(|caller| OPTIONS.remove(caller, options).map(drop))
}

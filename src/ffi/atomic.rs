//! The writes that depend on what they find, and the removal of a range.

use std::ffi::c_void;
use std::ptr;

use super::cache::{CACHES, pagemem_cache};
use super::cursor::{self, pagemem_scan_flags};
use super::pointers::{self, Buffer, Out, pagemem_bytes};
use super::status::pagemem_status;
use super::{boundary, get};
use crate::api::limits::WriteLimit;
use crate::api::{Cache, Change, KeyRange};
use crate::error::{self, Error, Result};
use crate::storage::{Ttl, TtlRule};

/// Stores a value unless the key has one, and sets `*stored` to whether it did. The call is atomic
/// against every other writer, and waits for the key's lock as a put does.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_cache_put_if_absent(
    cache: *mut pagemem_cache,
    key: *const c_void,
    key_len: usize,
    value: *const c_void,
    value_len: usize,
    stored: *mut bool,
) -> pagemem_status {
    // SAFETY: the header's rule for pointers.
    unsafe { put_if_absent(cache, key, key_len, value, value_len, TtlRule::OfCache, stored) }
}

/// Like `pagemem_cache_put_if_absent`, for an entry that expires after `ttl_ms` milliseconds.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_cache_put_if_absent_ttl(
    cache: *mut pagemem_cache,
    key: *const c_void,
    key_len: usize,
    value: *const c_void,
    value_len: usize,
    ttl_ms: u64,
    stored: *mut bool,
) -> pagemem_status {
    // SAFETY: the header's rule for pointers.
    unsafe { put_if_absent(cache, key, key_len, value, value_len, named(ttl_ms), stored) }
}

/// The pointers follow the header's rule.
unsafe fn put_if_absent(
    cache: *mut pagemem_cache,
    key: *const c_void,
    key_len: usize,
    value: *const c_void,
    value_len: usize,
    ttl: TtlRule,
    stored: *mut bool,
) -> pagemem_status {
    boundary::run(|caller| {
        CACHES.with(caller, cache, |cache| {
            // SAFETY: the header's rule for pointers.
            let (key, stored) =
                unsafe { (pointers::key("key", key, key_len)?, Out::new("stored", stored)?) };
            // SAFETY: the header's rule for pointers.
            let value = unsafe { pointers::value(value, value_len, cache.write_limit()) }?;
            cache.swap_if_equal(key, None, Some(value), ttl).map(|is_stored| stored.set(is_stored))
        })
    })
}

/// Makes `value` the key's value if that is now `expected`, and sets `*swapped` to whether it did. For
/// `expected` and for `value`, a null pointer stands for an absent entry. The entry keeps its deadline,
/// unless the cache's `ttl_from` renews it. The call is atomic against every other writer, and waits
/// for the key's lock as a put does.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_cache_compare_and_swap(
    cache: *mut pagemem_cache,
    key: *const c_void,
    key_len: usize,
    expected: *const pagemem_bytes,
    value: *const pagemem_bytes,
    swapped: *mut bool,
) -> pagemem_status {
    // SAFETY: the header's rule for pointers.
    unsafe { compare_and_swap(cache, key, key_len, expected, value, TtlRule::OfEntry, swapped) }
}

/// Like `pagemem_cache_compare_and_swap`, but the new value expires after `ttl_ms` milliseconds.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_cache_compare_and_swap_ttl(
    cache: *mut pagemem_cache,
    key: *const c_void,
    key_len: usize,
    expected: *const pagemem_bytes,
    value: *const pagemem_bytes,
    ttl_ms: u64,
    swapped: *mut bool,
) -> pagemem_status {
    // SAFETY: the header's rule for pointers.
    unsafe { compare_and_swap(cache, key, key_len, expected, value, named(ttl_ms), swapped) }
}

/// The pointers follow the header's rule.
unsafe fn compare_and_swap(
    cache: *mut pagemem_cache,
    key: *const c_void,
    key_len: usize,
    expected: *const pagemem_bytes,
    value: *const pagemem_bytes,
    ttl: TtlRule,
    swapped: *mut bool,
) -> pagemem_status {
    boundary::run(|caller| {
        CACHES.with(caller, cache, |cache| {
            // SAFETY: the header's rule for pointers.
            let (key, swapped) =
                unsafe { (pointers::key("key", key, key_len)?, Out::new("swapped", swapped)?) };
            let limit = cache.write_limit();
            // SAFETY: the header's rule for pointers.
            let (expected, value) =
                unsafe { (optional(expected, limit)?, optional(value, limit)?) };
            cache.swap_if_equal(key, expected, value, ttl).map(|is_swapped| swapped.set(is_swapped))
        })
    })
}

/// Stores a value as `pagemem_cache_put` does, and gives the one that it replaced as
/// `pagemem_cache_get` does. After `PAGEMEM_NOT_FOUND` the value is stored too. After
/// `PAGEMEM_BUFFER_TOO_SMALL` nothing has changed. The key and the value may lie in `buffer`. The call
/// is atomic against every other writer, and waits for the key's lock as a put does.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_cache_get_and_put(
    cache: *mut pagemem_cache,
    key: *const c_void,
    key_len: usize,
    value: *const c_void,
    value_len: usize,
    buffer: *mut c_void,
    capacity: usize,
    old_len: *mut usize,
) -> pagemem_status {
    // SAFETY: the header's rule for pointers.
    unsafe {
        get_and_put(
            cache,
            key,
            key_len,
            value,
            value_len,
            TtlRule::OfCache,
            buffer,
            capacity,
            old_len,
        )
    }
}

/// Like `pagemem_cache_get_and_put`, but the new value expires after `ttl_ms` milliseconds.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_cache_get_and_put_ttl(
    cache: *mut pagemem_cache,
    key: *const c_void,
    key_len: usize,
    value: *const c_void,
    value_len: usize,
    ttl_ms: u64,
    buffer: *mut c_void,
    capacity: usize,
    old_len: *mut usize,
) -> pagemem_status {
    // SAFETY: the header's rule for pointers.
    unsafe {
        get_and_put(cache, key, key_len, value, value_len, named(ttl_ms), buffer, capacity, old_len)
    }
}

/// The pointers follow the header's rule.
#[expect(clippy::too_many_arguments)]
unsafe fn get_and_put(
    cache: *mut pagemem_cache,
    key: *const c_void,
    key_len: usize,
    value: *const c_void,
    value_len: usize,
    ttl: TtlRule,
    buffer: *mut c_void,
    capacity: usize,
    old_len: *mut usize,
) -> pagemem_status {
    let fits = |old: Option<&[u8]>| old.is_none_or(|old| old.len() <= capacity);
    let exchange = |cache: &Cache| {
        let buffer = Buffer::new(buffer, capacity)?;
        // SAFETY: the header's rule for pointers. The answer comes after the arguments' last use.
        unsafe {
            let (key, old_len) =
                (pointers::key("key", key, key_len)?, Out::new("old_len", old_len)?);
            let value = pointers::value(value, value_len, cache.write_limit())?;
            Ok(get::answer_with(
                cache.write_if(key, Some(value), ttl, fits)?.found,
                buffer,
                old_len,
            ))
        }
    };
    boundary::answer(|caller| CACHES.with(caller, cache, exchange))
}

/// Removes an entry, and gives its value as `pagemem_cache_get` does. After `PAGEMEM_BUFFER_TOO_SMALL`
/// the entry is still there. The call is atomic against every other writer, and waits for the key's
/// lock as a put does.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_cache_get_and_remove(
    cache: *mut pagemem_cache,
    key: *const c_void,
    key_len: usize,
    buffer: *mut c_void,
    capacity: usize,
    old_len: *mut usize,
) -> pagemem_status {
    let fits = |old: Option<&[u8]>| old.is_some_and(|old| old.len() <= capacity);
    let take = |cache: &Cache| {
        let buffer = Buffer::new(buffer, capacity)?;
        // SAFETY: the header's rule for pointers. The answer comes after the key's last use.
        unsafe {
            let (key, old_len) =
                (pointers::key("key", key, key_len)?, Out::new("old_len", old_len)?);
            Ok(get::answer_with(
                cache.write_if(key, None, TtlRule::OfCache, fits)?.found,
                buffer,
                old_len,
            ))
        }
    };
    boundary::answer(|caller| CACHES.with(caller, cache, take))
}

/// What an update does to its entry: one of the `PAGEMEM_CHANGE_` constants.
pub type pagemem_change = u32;

/// An update leaves its entry as it is.
pub const PAGEMEM_CHANGE_KEEP: pagemem_change = 0;
/// An update stores the bytes that its callback has set `*value` to.
pub const PAGEMEM_CHANGE_PUT: pagemem_change = 1;
/// An update removes its entry, if there is one.
pub const PAGEMEM_CHANGE_REMOVE: pagemem_change = 2;

/// The callback of `pagemem_cache_update`. `old` is the entry's value, or null if there is no entry,
/// and the result says what to do. The bytes of `*value` are copied right after the callback returns,
/// so they cannot be its local variables. They may be part of `old`. The callback may make any call of
/// the library, but must return: no `longjmp`, no exception.
pub type pagemem_decide = Option<
    unsafe extern "C" fn(
        context: *mut c_void,
        old: *const pagemem_bytes,
        value: *mut pagemem_bytes,
    ) -> pagemem_change,
>;

/// Changes an entry by what `decide` makes of its value, atomically against every other writer. The
/// entry keeps its deadline, unless the cache's `ttl_from` renews it.
///
/// `decide` runs on the calling thread, and runs again if the value has changed meanwhile. After a
/// thousand such runs and then the region's `lock_timeout`, the answer is `PAGEMEM_LOCK_TIMEOUT`. An
/// update that had to wait for the key's lock holds it to its end, and then a write to that key by
/// `decide` times out.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_cache_update(
    cache: *mut pagemem_cache,
    key: *const c_void,
    key_len: usize,
    decide: pagemem_decide,
    context: *mut c_void,
) -> pagemem_status {
    // SAFETY: the header's rule for pointers.
    unsafe { update(cache, key, key_len, TtlRule::OfEntry, decide, context) }
}

/// Like `pagemem_cache_update`, but a value that `decide` puts expires after `ttl_ms` milliseconds.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_cache_update_ttl(
    cache: *mut pagemem_cache,
    key: *const c_void,
    key_len: usize,
    ttl_ms: u64,
    decide: pagemem_decide,
    context: *mut c_void,
) -> pagemem_status {
    // SAFETY: the header's rule for pointers.
    unsafe { update(cache, key, key_len, named(ttl_ms), decide, context) }
}

/// The pointers follow the header's rule.
unsafe fn update(
    cache: *mut pagemem_cache,
    key: *const c_void,
    key_len: usize,
    ttl: TtlRule,
    decide: pagemem_decide,
    context: *mut c_void,
) -> pagemem_status {
    boundary::run(|caller| {
        // With a cache and a key of its own, the update survives whatever `decide` does to those.
        let cache = CACHES.with(caller, cache, |cache| Ok(cache.clone()))?;
        // SAFETY: the header's rule for pointers.
        let key = error::copy_of(unsafe { pointers::key("key", key, key_len) }?)?;
        let decide = decide.ok_or_else(|| pointers::null("decide"))?;
        let mut fault = None;
        let outcome = cache.update_by(&key, ttl, |old| {
            let (old, mut value) = (old.map(pagemem_bytes::from), pagemem_bytes::from(&[][..]));
            let old = old.as_ref().map_or(ptr::null(), ptr::from_ref);
            // SAFETY: the caller vouches for the function, and for the bytes that it points at.
            let change = unsafe { read_change(decide(context, old, &mut value), value, &cache) };
            change.map_err(|error| fault = Some(error)).unwrap_or(Change::Keep)
        });
        fault.map_or(outcome, Err)
    })
}

/// Removes the entries that `pagemem_cursor_open` would find with the given bounds and flags, and sets
/// `*removed` to their number. It works in small batches, each of which waits for locks, and so needs
/// little memory. It is not atomic: a failure or a crash leaves a first part of the range removed.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_cache_remove_range(
    cache: *mut pagemem_cache,
    lower: *const pagemem_bytes,
    upper: *const pagemem_bytes,
    flags: pagemem_scan_flags,
    removed: *mut u64,
) -> pagemem_status {
    boundary::run(|caller| {
        CACHES.with(caller, cache, |cache| {
            // SAFETY: the header's rule for pointers.
            let (range, removed) =
                unsafe { (cursor::range(lower, upper, flags)?, Out::new("removed", removed)?) };
            cache.remove_range(range).map(|count| removed.set(count))
        })
    })
}

/// Like `pagemem_cache_remove_range`, for the keys that begin with `prefix`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_cache_remove_prefix(
    cache: *mut pagemem_cache,
    prefix: *const c_void,
    prefix_len: usize,
    removed: *mut u64,
) -> pagemem_status {
    boundary::run(|caller| {
        CACHES.with(caller, cache, |cache| {
            // SAFETY: the header's rule for pointers.
            let (prefix, removed) = unsafe {
                (pointers::key("prefix", prefix, prefix_len)?, Out::new("removed", removed)?)
            };
            cache.remove_range(KeyRange::prefix(prefix)).map(|count| removed.set(count))
        })
    })
}

fn named(ttl_ms: u64) -> TtlRule {
    TtlRule::Named(Ttl::from_ms(ttl_ms))
}

/// `value` is null, or valid along with the bytes that it points at.
unsafe fn optional<'a>(value: *const pagemem_bytes, limit: WriteLimit) -> Result<Option<&'a [u8]>> {
    if value.is_null() {
        return Ok(None);
    }
    // SAFETY: the caller vouches for both pointers.
    unsafe {
        let pagemem_bytes { data, len } = value.read_unaligned();
        pointers::value(data.cast(), len, limit).map(Some)
    }
}

/// For a put, `value` points at valid bytes.
unsafe fn read_change(
    change: pagemem_change,
    value: pagemem_bytes,
    cache: &Cache,
) -> Result<Change> {
    match change {
        PAGEMEM_CHANGE_KEEP => Ok(Change::Keep),
        PAGEMEM_CHANGE_REMOVE => Ok(Change::Remove),
        PAGEMEM_CHANGE_PUT => {
            // SAFETY: the caller vouches for the bytes.
            let value =
                unsafe { pointers::value(value.data.cast(), value.len, cache.write_limit()) };
            error::copy_of(value?).map(Change::Put)
        }
        _ => Err(Error::invalid_argument(format_args!(
            "an update's function answered {change}, which is no PAGEMEM_CHANGE_ constant"
        ))),
    }
}

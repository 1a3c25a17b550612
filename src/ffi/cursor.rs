//! The calls on a cursor.

use std::ffi::c_void;
use std::ops::Bound;

use super::boundary;
use super::cache::{CACHES, pagemem_cache};
use super::handles::{Handle, Kind, Table};
use super::pointers::{self, Out, pagemem_bytes};
use super::status::{PAGEMEM_END, PAGEMEM_OK, pagemem_status};
use crate::api::{Cache, Cursor, KeyRange};
use crate::error::{Error, Result};

/// A walk over a cache's entries. For one thread at a time.
pub struct pagemem_cursor;

impl Handle for pagemem_cursor {
    const KIND: Kind = Kind::Cursor;
    type Object = Cursor;
}

pub static CURSORS: Table<pagemem_cursor> = Table::new();

/// Zero, or `PAGEMEM_SCAN_` constants joined by `|`.
pub type pagemem_scan_flags = u32;

/// A scan includes a key that equals its lower bound.
pub const PAGEMEM_SCAN_LOWER_INCLUSIVE: pagemem_scan_flags = 1;
/// A scan includes a key that equals its upper bound.
pub const PAGEMEM_SCAN_UPPER_INCLUSIVE: pagemem_scan_flags = 2;
/// The cursor goes from the range's highest key to its lowest.
pub const PAGEMEM_SCAN_REVERSE: pagemem_scan_flags = 4;
/// Lets a cache with `order=hash` take an exclusive lower bound. The cursor then gives the entries that
/// a scan of the whole cache gives after that key, which need not exist. Use this flag to resume a scan
/// whose cursor was closed. It is for scans of a cache or a partition alone.
pub const PAGEMEM_SCAN_RESUME: pagemem_scan_flags = 8;

/// Opens a cursor over the keys between two bounds, which it copies. A null bound leaves that end
/// open. Bounds and `PAGEMEM_SCAN_REVERSE` need `order=key`, where keys compare as by `memcmp`, and
/// a key comes before the longer ones that begin with it.
///
/// A cursor holds up no writer, and is not a snapshot. It returns every entry that stays in the cache
/// for the whole scan, perhaps some that come or go meanwhile, and no key twice.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_cursor_open(
    cache: *mut pagemem_cache,
    lower: *const pagemem_bytes,
    upper: *const pagemem_bytes,
    flags: pagemem_scan_flags,
    out: *mut *mut pagemem_cursor,
) -> pagemem_status {
    let open_in = |cache: &Cache| {
        // SAFETY: the header's rule for pointers.
        CURSORS.insert(cache.scan(unsafe { resumable_range(lower, upper, flags) }?)?)
    };
    // SAFETY: the header's rule for pointers.
    unsafe { boundary::open(out, |caller| CACHES.with(caller, cache, open_in)) }
}

/// Opens a cursor over the keys that begin with `prefix`, in a cache with `order=key`. `flags` is
/// zero or `PAGEMEM_SCAN_REVERSE`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_cursor_open_prefix(
    cache: *mut pagemem_cache,
    prefix: *const c_void,
    prefix_len: usize,
    flags: pagemem_scan_flags,
    out: *mut *mut pagemem_cursor,
) -> pagemem_status {
    let open_in = |cache: &Cache| {
        // SAFETY: the header's rule for pointers.
        CURSORS.insert(cache.scan(unsafe { prefixed(prefix, prefix_len, flags) }?)?)
    };
    // SAFETY: the header's rule for pointers.
    unsafe { boundary::open(out, |caller| CACHES.with(caller, cache, open_in)) }
}

/// Gives a cursor's next entry, or answers `PAGEMEM_END`. The bytes belong to the cursor. They last
/// until the next call on the cursor, even if the entry is removed, or its cache or region is closed.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_cursor_next(
    cursor: *mut pagemem_cursor,
    key: *mut pagemem_bytes,
    value: *mut pagemem_bytes,
) -> pagemem_status {
    boundary::answer(|_| {
        CURSORS.with_mut(cursor, |cursor| {
            // SAFETY: the header's rule for pointers.
            let (key, value) = unsafe { (Out::new("key", key)?, Out::new("value", value)?) };
            let Some(entry) = cursor.next_entry()? else { return Ok(PAGEMEM_END) };
            key.set(entry.0.into());
            value.set(entry.1.into());
            Ok(PAGEMEM_OK)
        })
    })
}

/// Frees the cursor, and the bytes that it gave last.
#[unsafe(no_mangle)]
pub extern "C" fn pagemem_cursor_close(cursor: *mut pagemem_cursor) -> pagemem_status {
    boundary::run(|caller| CURSORS.remove(caller, cursor).map(drop))
}

/// Each bound is null, or valid along with the bytes that it points at.
pub unsafe fn range<'a>(
    lower: *const pagemem_bytes,
    upper: *const pagemem_bytes,
    flags: pagemem_scan_flags,
) -> Result<KeyRange<'a>> {
    // SAFETY: the caller vouches for the bounds.
    let (lower, upper, is_reverse) = unsafe { bounds(lower, upper, flags) }?;
    Ok(directed(KeyRange::between(lower, upper), is_reverse))
}

/// As `range`, and takes `PAGEMEM_SCAN_RESUME` too.
pub unsafe fn resumable_range<'a>(
    lower: *const pagemem_bytes,
    upper: *const pagemem_bytes,
    flags: pagemem_scan_flags,
) -> Result<KeyRange<'a>> {
    // SAFETY: the caller vouches for the bounds.
    let (lower, upper, is_reverse) = unsafe { bounds(lower, upper, flags & !PAGEMEM_SCAN_RESUME) }?;
    let range = match (lower, upper) {
        (Bound::Excluded(key), Bound::Unbounded) if flags & PAGEMEM_SCAN_RESUME != 0 => {
            KeyRange::after(key)
        }
        _ => KeyRange::between(lower, upper),
    };
    Ok(directed(range, is_reverse))
}

/// The prefix is valid for its length.
pub unsafe fn prefixed<'a>(
    prefix: *const c_void,
    len: usize,
    flags: pagemem_scan_flags,
) -> Result<KeyRange<'a>> {
    // SAFETY: the caller vouches for the prefix.
    let prefix = unsafe { pointers::key("prefix", prefix, len) }?;
    Ok(directed(KeyRange::prefix(prefix), is_reverse(flags)?))
}

/// The lower bound, the upper one, and whether the scan is in reverse.
type Bounds<'a> = (Bound<&'a [u8]>, Bound<&'a [u8]>, bool);

/// Each bound is null, or valid along with the bytes that it points at.
pub unsafe fn bounds<'a>(
    lower: *const pagemem_bytes,
    upper: *const pagemem_bytes,
    flags: pagemem_scan_flags,
) -> Result<Bounds<'a>> {
    let (with_lower, with_upper) = (PAGEMEM_SCAN_LOWER_INCLUSIVE, PAGEMEM_SCAN_UPPER_INCLUSIVE);
    // SAFETY: the caller vouches for the bound.
    let lower = unsafe { bound("lower->data", lower, flags & with_lower != 0) }?;
    // SAFETY: the caller vouches for the bound.
    let upper = unsafe { bound("upper->data", upper, flags & with_upper != 0) }?;
    Ok((lower, upper, is_reverse(flags & !(with_lower | with_upper))?))
}

fn directed(range: KeyRange<'_>, is_reverse: bool) -> KeyRange<'_> {
    if is_reverse { range.reverse() } else { range }
}

/// `flags` are those that the range has not used.
fn is_reverse(flags: pagemem_scan_flags) -> Result<bool> {
    match flags & !PAGEMEM_SCAN_REVERSE {
        0 => Ok(flags != 0),
        bits => Err(Error::invalid_argument(format_args!(
            "the flags {bits:#x} have no meaning in this call"
        ))),
    }
}

/// `key` is null, or valid along with the bytes that it points at.
unsafe fn bound<'a>(
    name: &str,
    key: *const pagemem_bytes,
    inclusive: bool,
) -> Result<Bound<&'a [u8]>> {
    if key.is_null() {
        return Ok(Bound::Unbounded);
    }
    // SAFETY: the caller vouches for both pointers.
    let key = unsafe {
        let pagemem_bytes { data, len } = key.read_unaligned();
        pointers::key(name, data.cast(), len)?
    };
    Ok(if inclusive { Bound::Included(key) } else { Bound::Excluded(key) })
}

//! The calls on schemas and indexes.

use std::ffi::c_char;

use super::boundary;
use super::cache::{CACHES, pagemem_cache};
use super::cursor::{self, CURSORS, pagemem_cursor, pagemem_scan_flags};
use super::pointers::{self, pagemem_bytes};
use super::status::{PAGEMEM_NOT_FOUND, PAGEMEM_OK, pagemem_status};
use crate::api::{Cache, IndexRange};
use crate::error;

/// Opens a cursor over the columns of a cache's `schema`, in their order. A key is a name, and its
/// value a type such as `int32 null`. A cache without a schema has none.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_cache_list_columns(
    cache: *mut pagemem_cache,
    out: *mut *mut pagemem_cursor,
) -> pagemem_status {
    let open = |caller: &_| CURSORS.insert(CACHES.with(caller, cache, Cache::columns_cursor)?);
    // SAFETY: the header's rule for pointers.
    unsafe { boundary::open(out, open) }
}

/// Adds a nullable column, such as `"age int32 null"`, to the end of a cache's `schema`, and rewrites
/// no row. It does nothing if an identical column exists.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_cache_add_column(
    cache: *mut pagemem_cache,
    column: *const c_char,
) -> pagemem_status {
    boundary::run(|caller| {
        CACHES.with(caller, cache, |cache| {
            // SAFETY: the header's rule for pointers.
            cache.add_column(&unsafe { pointers::text("column", column) }?.parse()?)
        })
    })
}

/// Builds an index on a cache with a `schema`. Every write then maintains the index. A definition reads
/// like `"city, age desc"` or `"unique (email)"`. The call does nothing if an identical index exists.
/// Meanwhile reads go on, and writes to the cache wait. A failure or a crash leaves the index whole or
/// absent.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_cache_create_index(
    cache: *mut pagemem_cache,
    name: *const c_char,
    definition: *const c_char,
) -> pagemem_status {
    boundary::run(|caller| {
        CACHES.with(caller, cache, |cache| {
            // SAFETY: the header's rule for pointers.
            let (name, definition) = unsafe {
                (pointers::text("name", name)?, pointers::text("definition", definition)?)
            };
            cache.create_index(name, &definition.parse()?)
        })
    })
}

/// Removes an index, or answers `PAGEMEM_NOT_FOUND`. Its cursors answer `PAGEMEM_INVALID_HANDLE` from
/// then on, and each still needs its close.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_cache_drop_index(
    cache: *mut pagemem_cache,
    name: *const c_char,
) -> pagemem_status {
    boundary::answer(|caller| {
        CACHES.with(caller, cache, |cache| {
            // SAFETY: the header's rule for pointers.
            let was_there = cache.drop_index(unsafe { pointers::text("name", name) }?)?;
            Ok(if was_there { PAGEMEM_OK } else { PAGEMEM_NOT_FOUND })
        })
    })
}

/// Opens a cursor over a cache's indexes. A key is a name, and its value a definition.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_cache_list_indexes(
    cache: *mut pagemem_cache,
    out: *mut *mut pagemem_cursor,
) -> pagemem_status {
    let open = |caller: &_| CURSORS.insert(CACHES.with(caller, cache, Cache::indexes_cursor)?);
    // SAFETY: the header's rule for pointers.
    unsafe { boundary::open(out, open) }
}

/// Opens a cursor over the entries between two bounds, in an index's order. A bound is null, or a row
/// with fields for the index's first columns; in a descending column the lower bound has the higher
/// value. The cursor's values are rows of the `count` named `columns`, or if that is null, the rows as
/// they were put. If the index has all those columns, the scan need not read the entries.
///
/// An entry that changes meanwhile may come at its old position, its new position, both or neither, but
/// never with fields outside the bounds.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_cursor_open_index(
    cache: *mut pagemem_cache,
    name: *const c_char,
    lower: *const pagemem_bytes,
    upper: *const pagemem_bytes,
    flags: pagemem_scan_flags,
    columns: *const *const c_char,
    count: usize,
    out: *mut *mut pagemem_cursor,
) -> pagemem_status {
    let open_in = |cache: &Cache| {
        // SAFETY: the header's rule for pointers.
        let (name, (lower, upper, is_reverse)) =
            unsafe { (pointers::text("name", name)?, cursor::bounds(lower, upper, flags)?) };
        IndexRange::check_projection_len(count)?;
        let start = pointers::array("columns", columns, count)?;
        // SAFETY: the header's rule for pointers, for one of `count` names.
        let column = |at| unsafe { pointers::text("columns[i]", start.add(at).read_unaligned()) };
        let names = error::collect((0..count).map(column))?;
        let range = IndexRange::between(lower, upper);
        let range = if is_reverse { range.reverse() } else { range };
        let range = if columns.is_null() { range } else { range.project(&names) };
        CURSORS.insert(cache.scan_index(name, range)?)
    };
    // SAFETY: the header's rule for pointers.
    unsafe { boundary::open(out, |caller| CACHES.with(caller, cache, open_in)) }
}

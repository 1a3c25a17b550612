//! The calls that copy values into the caller's buffer.

use std::ffi::c_void;
use std::ptr;

use super::boundary;
use super::cache::{CACHES, pagemem_cache};
use super::pointers::{self, Buffer, Out, pagemem_bytes};
use super::status::{PAGEMEM_BUFFER_TOO_SMALL, PAGEMEM_NOT_FOUND, PAGEMEM_OK, pagemem_status};
use crate::api::{Cache, Lookup};
use crate::error::{self, Result};

/// Looking up this many keys at once allocates nothing.
const KEYS_ON_STACK: usize = 64;

/// Copies a key's value to the front of `buffer`, and sets `*value_len` to its length. If that is
/// above `capacity`, the answer is `PAGEMEM_BUFFER_TOO_SMALL`, so a capacity of zero asks for the
/// length alone. An absent key gives `PAGEMEM_NOT_FOUND`, and leaves `*value_len` as it was.
///
/// Whatever the answer, any of the `capacity` bytes may be overwritten. The key may be among them.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_cache_get(
    cache: *mut pagemem_cache,
    key: *const c_void,
    key_len: usize,
    buffer: *mut c_void,
    capacity: usize,
    value_len: *mut usize,
) -> pagemem_status {
    boundary::answer(|caller| {
        CACHES.with(caller, cache, |cache| {
            let read = |key: &[u8], buffer: &mut [u8]| cache.get_into(key, buffer);
            // SAFETY: the header's rule for pointers.
            unsafe { get_with(key, key_len, buffer, capacity, value_len, read) }
        })
    })
}

/// Answers a get through `read`. The pointers follow the header's rule.
#[inline(always)]
pub unsafe fn get_with(
    key: *const c_void,
    key_len: usize,
    buffer: *mut c_void,
    capacity: usize,
    value_len: *mut usize,
    read: impl FnOnce(&[u8], &mut [u8]) -> Result<Option<usize>>,
) -> Result<pagemem_status> {
    // SAFETY: the caller vouches for the pointers.
    let (key, value_len) =
        unsafe { (pointers::key("key", key, key_len)?, Out::new("value_len", value_len)?) };
    let buffer = Buffer::new(buffer, capacity)?;
    let copy;
    let key = if buffer.overlaps(key) {
        copy = joined(&[key])?;
        &copy
    } else {
        key
    };
    // SAFETY: the caller vouches for the buffer, and the key is elsewhere.
    let Some(len) = read(key, unsafe { buffer.into_slice() })? else {
        return Ok(PAGEMEM_NOT_FOUND);
    };
    value_len.set(len);
    Ok(if len <= capacity { PAGEMEM_OK } else { PAGEMEM_BUFFER_TOO_SMALL })
}

/// Looks up `count` keys, faster than one by one because their cache misses overlap. The result is not
/// a snapshot: each key is read on its own. The values are packed into `buffer` in order, and one that
/// does not fit in what is left is passed over. If the call answers `PAGEMEM_OK`, `statuses[i]` is:
///
/// - `PAGEMEM_OK`: `values[i]` points into the buffer.
/// - `PAGEMEM_NOT_FOUND`: `values[i]` is null and empty.
/// - `PAGEMEM_BUFFER_TOO_SMALL`: `values[i]` is null, with the value's length.
///
/// Any of the `capacity` bytes may be overwritten. The keys may be among them, and `values` may be
/// the same array as `keys`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_cache_get_many(
    cache: *mut pagemem_cache,
    keys: *const pagemem_bytes,
    count: usize,
    buffer: *mut c_void,
    capacity: usize,
    values: *mut pagemem_bytes,
    statuses: *mut pagemem_status,
) -> pagemem_status {
    let get_many = |cache: &Cache| {
        let keys = pointers::array("keys", keys, count)?;
        let values = pointers::array("values", values, count)?;
        let statuses = pointers::array("statuses", statuses, count)?;
        let (start, buffer) = (buffer.cast::<u8>(), Buffer::new(buffer, capacity)?);

        let (mut few_keys, mut many_keys) = ([&[][..]; KEYS_ON_STACK], Vec::new());
        let (mut few_answers, mut many_answers) = ([Lookup::Absent; KEYS_ON_STACK], Vec::new());
        let slices = room_for(count, &mut few_keys, &mut many_keys)?;
        let answers = room_for(count, &mut few_answers, &mut many_answers)?;
        for (index, slice) in slices.iter_mut().enumerate() {
            // SAFETY: the header's rule for pointers, and `index` is below `count`.
            *slice = unsafe {
                let key = keys.add(index).read_unaligned();
                pointers::key("keys[i].data", key.data.cast(), key.len)?
            };
        }

        let copy;
        if slices.iter().any(|key| buffer.overlaps(key)) {
            copy = joined(slices)?;
            let mut rest = copy.as_slice();
            for slice in slices.iter_mut() {
                (*slice, rest) = rest.split_at(slice.len());
            }
        }
        // SAFETY: the header's rule for pointers, and no key is in the buffer now.
        cache.get_many(slices, unsafe { buffer.into_slice() }, answers)?;

        for (index, answer) in answers.iter().enumerate() {
            let (status, data, len) = match *answer {
                Lookup::Found { offset, len } => (PAGEMEM_OK, start.wrapping_add(offset), len),
                Lookup::Absent => (PAGEMEM_NOT_FOUND, ptr::null_mut(), 0),
                Lookup::TooLong { len } => (PAGEMEM_BUFFER_TOO_SMALL, ptr::null_mut(), len),
            };
            // SAFETY: the header's rule for pointers, and `index` is below `count`.
            unsafe {
                values.add(index).write_unaligned(pagemem_bytes { data, len });
                statuses.add(index).write_unaligned(status);
            }
        }
        Ok(())
    };
    boundary::run(|caller| CACHES.with(caller, cache, get_many))
}

/// Hands a value over as `pagemem_cache_get` does. No slice that overlaps `buffer` is used again.
pub unsafe fn answer_with(
    value: Option<Vec<u8>>,
    buffer: Buffer,
    len: Out<usize>,
) -> pagemem_status {
    let Some(value) = value else { return PAGEMEM_NOT_FOUND };
    // SAFETY: the caller has no more use for what may overlap it.
    unsafe { buffer.answer_with(&value, len) }
}

/// `count` items of `few` if it has that many, or else of `many`.
#[inline(always)]
fn room_for<'a, T: Clone + Default>(
    count: usize,
    few: &'a mut [T],
    many: &'a mut Vec<T>,
) -> Result<&'a mut [T]> {
    if count <= few.len() {
        return Ok(&mut few[..count]);
    }
    error::reserve(many, count)?;
    many.resize(count, T::default());
    Ok(many)
}

#[cold]
fn joined(keys: &[&[u8]]) -> Result<Vec<u8>> {
    let mut copy = Vec::new();
    error::reserve(&mut copy, keys.iter().map(|key| key.len()).sum())?;
    keys.iter().for_each(|key| copy.extend_from_slice(key));
    Ok(copy)
}

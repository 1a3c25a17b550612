//! Turning the caller's pointers into slices, text and outputs.
//!
//! Each function refuses a null pointer and an impossible length, by the argument's `name`. What it
//! cannot check is its safety condition: any other pointer is valid, for its length, during the
//! call. No pointer needs to be aligned.

use std::ffi::{CStr, c_char, c_void};
use std::ptr::NonNull;
use std::slice;

use super::status::{PAGEMEM_BUFFER_TOO_SMALL, PAGEMEM_OK, pagemem_status};
use crate::api::Cache;
use crate::api::limits::{self, WriteLimit};
use crate::error::{Error, Result};

/// A run of bytes. `data` may be null if `len` is zero.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct pagemem_bytes {
    pub data: *const u8,
    pub len: usize,
}

impl From<&[u8]> for pagemem_bytes {
    #[inline(always)]
    fn from(bytes: &[u8]) -> Self {
        Self { data: bytes.as_ptr(), len: bytes.len() }
    }
}

/// Where an array of `len` items starts. Null is allowed for an empty one.
#[inline(always)]
pub fn array<T>(name: &str, start: *const T, len: usize) -> Result<NonNull<T>> {
    if len > isize::MAX as usize / size_of::<T>() {
        return Err(impossible_length(name, len));
    }
    match NonNull::new(start.cast_mut()) {
        Some(start) => Ok(start),
        None if len == 0 => Ok(NonNull::dangling()),
        None => Err(null(name)),
    }
}

/// Bytes that are within the limit of a key, and that nobody changes while they are borrowed.
#[inline(always)]
pub unsafe fn key<'a>(name: &str, data: *const c_void, len: usize) -> Result<&'a [u8]> {
    limits::check_key(len)?;
    let start = array::<u8>(name, data.cast(), len)?;
    // SAFETY: the caller vouches for `len` bytes at a pointer that is not null.
    Ok(unsafe { slice::from_raw_parts(start.as_ptr(), len) })
}

/// Bytes that are within the limit of a value, and that nobody changes while they are borrowed.
#[inline(always)]
pub unsafe fn value<'a>(data: *const c_void, len: usize, limit: WriteLimit) -> Result<&'a [u8]> {
    limit.check_value(len)?;
    let start = array::<u8>("value", data.cast(), len)?;
    // SAFETY: the caller vouches for `len` bytes at a pointer that is not null.
    Ok(unsafe { slice::from_raw_parts(start.as_ptr(), len) })
}

/// A [`key`] and a [`value`] for a put into `cache`.
#[inline(always)]
pub unsafe fn entry<'a>(
    key_data: *const c_void,
    key_len: usize,
    value_data: *const c_void,
    value_len: usize,
    cache: &Cache,
) -> Result<(&'a [u8], &'a [u8])> {
    // SAFETY: the caller vouches for both.
    unsafe {
        Ok((key("key", key_data, key_len)?, value(value_data, value_len, cache.write_limit())?))
    }
}

/// UTF-8 text that ends with a NUL.
pub unsafe fn text<'a>(name: &str, start: *const c_char) -> Result<&'a str> {
    if start.is_null() {
        return Err(null(name));
    }
    // SAFETY: the caller vouches for a C string at a pointer that is not null.
    unsafe { CStr::from_ptr(start) }.to_str().map_err(|fault| {
        let offset = fault.valid_up_to();
        Error::invalid_argument(format_args!("the argument `{name}` is not UTF-8 at byte {offset}"))
    })
}

/// The caller's room for values. It may overlap the call's keys, so it is not yet a slice.
pub struct Buffer(NonNull<[u8]>);

impl Buffer {
    #[inline(always)]
    pub fn new(start: *mut c_void, capacity: usize) -> Result<Self> {
        let start = array::<u8>("buffer", start.cast(), capacity)?;
        Ok(Self(NonNull::slice_from_raw_parts(start, capacity)))
    }

    #[inline(always)]
    pub fn overlaps(&self, bytes: &[u8]) -> bool {
        let (start, other) = (self.0.addr().get(), bytes.as_ptr().addr());
        other.wrapping_sub(start) < self.0.len() || start.wrapping_sub(other) < bytes.len()
    }

    /// The memory is writable, and no slice that [`overlaps`](Self::overlaps) it may be used from here
    /// on. It may be uninitialised, so no byte of it may be read before it is written.
    #[inline(always)]
    pub unsafe fn into_slice<'a>(mut self) -> &'a mut [u8] {
        // SAFETY: the caller vouches for the memory, and that nothing else refers to it.
        unsafe { self.0.as_mut() }
    }

    /// Copies `answer` if it fits, and sets `len` either way. The conditions are those of
    /// [`into_slice`](Self::into_slice).
    pub unsafe fn answer_with(self, answer: &[u8], len: Out<usize>) -> pagemem_status {
        // SAFETY: the caller vouches for it.
        let room = unsafe { self.into_slice() }.get_mut(..answer.len());
        let copied = room.map(|room| room.copy_from_slice(answer));
        len.set(answer.len());
        copied.map_or(PAGEMEM_BUFFER_TOO_SMALL, |()| PAGEMEM_OK)
    }
}

/// An output parameter of a call.
pub struct Out<T>(NonNull<T>);

impl<T> Out<T> {
    /// The memory at `out` may be written until this is dropped. It is set only after the last use of
    /// any argument that could overlap it.
    #[inline(always)]
    pub unsafe fn new(name: &str, out: *mut T) -> Result<Self> {
        NonNull::new(out).map(Self).ok_or_else(|| null(name))
    }

    #[inline(always)]
    pub fn set(self, answer: T) {
        // SAFETY: the caller of `Out::new` vouched for the pointer.
        unsafe { self.0.write_unaligned(answer) }
    }
}

#[cold]
pub fn null(name: &str) -> Error {
    Error::invalid_argument(format_args!("the argument `{name}` is a null pointer"))
}

#[cold]
fn impossible_length(name: &str, len: usize) -> Error {
    Error::invalid_argument(format_args!("the argument `{name}` cannot have a length of {len}"))
}

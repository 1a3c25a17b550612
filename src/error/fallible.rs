//! Allocations that answer `OutOfMemory`, where std's would abort the host. The calls on data make
//! no others.

use std::collections::TryReserveError;
use std::fmt::{self, Display, Write};

use super::{Error, ErrorKind, Result};
use crate::allocator::{self, Shared, fallibly};

#[cold]
fn refused<T>(count: usize) -> Error {
    let bytes = count.saturating_mul(size_of::<T>());
    Error::new(ErrorKind::OutOfMemory, format_args!("cannot allocate {bytes} bytes"))
}

/// Runs a collection's `try_reserve`.
#[inline]
pub(crate) fn grow(try_reserve: impl FnOnce() -> Result<(), TryReserveError>) -> Result<()> {
    fallibly(try_reserve).map_err(|_| Error::new(ErrorKind::OutOfMemory, "cannot allocate memory"))
}

/// Makes room for `additional` items.
#[inline]
pub(crate) fn reserve<T>(buffer: &mut Vec<T>, additional: usize) -> Result<()> {
    #[inline(never)]
    fn enlarge<T>(buffer: &mut Vec<T>, additional: usize) -> Result<()> {
        fallibly(|| buffer.try_reserve(additional)).map_err(|_| refused::<T>(additional))
    }
    if additional <= buffer.capacity() - buffer.len() {
        Ok(())
    } else {
        enlarge(buffer, additional)
    }
}

/// An empty vector with room for just `count` items.
#[inline]
pub(crate) fn with_capacity<T>(count: usize) -> Result<Vec<T>> {
    let mut buffer = Vec::new();
    fallibly(|| buffer.try_reserve_exact(count)).map_err(|_| refused::<T>(count))?;
    Ok(buffer)
}

#[inline]
pub(crate) fn push<T>(buffer: &mut Vec<T>, item: T) -> Result<()> {
    reserve(buffer, 1).map(|()| buffer.push(item))
}

#[inline]
pub(crate) fn append(buffer: &mut Vec<u8>, bytes: &[u8]) -> Result<()> {
    reserve(buffer, bytes.len()).map(|()| buffer.extend_from_slice(bytes))
}

/// Collects items up to the first error.
#[inline]
pub(crate) fn collect<T>(items: impl IntoIterator<Item = Result<T>>) -> Result<Vec<T>> {
    let items = items.into_iter();
    let mut all = with_capacity(items.size_hint().0)?;
    for item in items {
        push(&mut all, item?)?;
    }
    Ok(all)
}

#[inline]
pub(crate) fn copy_of(bytes: &[u8]) -> Result<Vec<u8>> {
    let mut copy = with_capacity(bytes.len())?;
    copy.extend_from_slice(bytes);
    Ok(copy)
}

/// `count` items that are all the default.
pub(crate) fn zeroed<T: Clone + Default>(count: usize) -> Result<Vec<T>> {
    let mut buffer = with_capacity(count)?;
    buffer.resize(count, T::default());
    Ok(buffer)
}

#[inline]
pub(crate) fn boxed<T>(value: T) -> Result<Box<T>> {
    allocator::try_box(value).ok_or_else(|| refused::<T>(1))
}

pub(crate) fn shared<T>(value: T) -> Result<Shared<T>> {
    Shared::try_new(value).ok_or_else(|| refused::<T>(1))
}

/// `to_string`, or nothing if there is no memory for it.
pub(crate) fn try_to_string(shown: impl Display) -> Option<String> {
    struct Text(String);

    impl Write for Text {
        fn write_str(&mut self, piece: &str) -> fmt::Result {
            fallibly(|| self.0.try_reserve(piece.len())).map_err(|_| fmt::Error)?;
            self.0.write_str(piece)
        }
    }
    let mut text = Text(String::new());
    write!(text, "{shown}").ok().map(|()| text.0)
}

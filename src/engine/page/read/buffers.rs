//! Copying a value of unknown length.

use crate::error::{Result, copy_of, reserve};

/// A copy of a value up to this long takes one look-up.
const FIRST_GUESS_LEN: usize = 1024;

/// A copy of a value of any length. `read` gives the value's length, and fills the buffer if the value
/// fits.
pub fn copy_value(
    mut read: impl FnMut(&mut [u8]) -> Result<Option<usize>>,
) -> Result<Option<Vec<u8>>> {
    let mut guess = [0; FIRST_GUESS_LEN];
    let Some(len) = read(&mut guess)? else { return Ok(None) };
    if let Some(value) = guess.get(..len) {
        return copy_of(value).map(Some);
    }
    let mut value = Vec::new();
    grow(&mut value, len)?;
    let Some(len) = read_growing(&mut value, read)? else { return Ok(None) };
    value.truncate(len);
    Ok(Some(value))
}

/// Has `read` put a value at the front of `buffer`, which grows until the value fits. Gives the value's
/// length.
pub fn read_growing(
    buffer: &mut Vec<u8>,
    mut read: impl FnMut(&mut [u8]) -> Result<Option<usize>>,
) -> Result<Option<usize>> {
    // A writer may lengthen the value between two look-ups, but only up to the limit.
    loop {
        match read(buffer)? {
            Some(len) if len > buffer.len() => grow(buffer, len)?,
            answer => return Ok(answer),
        }
    }
}

fn grow(buffer: &mut Vec<u8>, len: usize) -> Result<()> {
    let room = len.max(buffer.len() * 2);
    buffer.clear();
    reserve(buffer, room).map(|()| buffer.resize(room, 0))
}

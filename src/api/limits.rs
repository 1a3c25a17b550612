//! Refusing what is past a limit, by its length alone.

use crate::error::{Error, Result};
use crate::storage::{MAX_KEY_LEN, MAX_NAME_LEN};

/// Refuses a key that is too long.
#[inline]
pub fn check_key(len: usize) -> Result<()> {
    check("key", len, MAX_KEY_LEN, "")
}

pub fn check_name(len: usize) -> Result<()> {
    check("cache name", len, MAX_NAME_LEN, "")
}

/// The most bytes in one value or one batch of a region.
#[derive(Clone, Copy, Debug)]
pub struct WriteLimit(pub usize);

impl WriteLimit {
    const REASON: &str = " (1GiB or a quarter of max_size, whichever is less)";

    #[inline]
    pub fn check_value(self, len: usize) -> Result<()> {
        check("value", len, self.0, Self::REASON)
    }

    #[inline]
    pub fn check_batch(self, len: usize) -> Result<()> {
        check("batch", len, self.0, Self::REASON)
    }

    pub fn check_transaction(self, len: usize) -> Result<()> {
        check("transaction", len, self.0, Self::REASON)
    }
}

#[inline]
fn check(what: &str, len: usize, limit: usize, reason: &str) -> Result<()> {
    #[cold]
    fn too_long(what: &str, len: usize, limit: usize, reason: &str) -> Error {
        Error::invalid_argument(format_args!(
            "a {what} of {len} bytes is past the limit of {limit} bytes{reason}"
        ))
    }
    if len <= limit { Ok(()) } else { Err(too_long(what, len, limit, reason)) }
}

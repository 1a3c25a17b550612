//! How updates move a position. These functions are part of the format.
//!
//! A history is a sum with one term for each record, made of the record's writes and the counter before
//! the record. So a history depends on the order of the records, but not on the order within a batch,
//! which differs between copies.

use xxhash_rust::xxh3::xxh3_64;

use crate::rows::{Expiry, Value};
use crate::storage::Position;

/// The kinds of term, which `docs/format-stream.md` lists.
const PUT: u64 = 1;
const TIMED_PUT: u64 = 2;
const REMOVE: u64 = 3;
const SET_TTL: u64 = 4;
const TERM: u64 = 5;
const CLEAR: u64 = 6;
const UNLOGGED: u64 = 7;

/// What one record does to one partition. Deadlines are left out, since copies differ in those.
#[derive(Clone, Copy, Default)]
pub struct Update {
    count: u64,
    hash: u64,
}

impl Update {
    #[inline(always)]
    fn of(kind: u64, ttl_ms: u64, key: &[u8], value_hash: u64) -> Self {
        Self { count: 1, hash: mix([kind | ttl_ms << 8, xxh3_64(key), value_hash]) }
    }

    #[inline]
    pub fn of_write(key: &[u8], value: Option<Value<'_>>) -> Self {
        let Some(Value { bytes, expiry }) = value else { return Self::of(REMOVE, 0, key, 0) };
        Self::of(
            if expiry.is_timed() { TIMED_PUT } else { PUT },
            expiry.ttl_ms,
            key,
            xxh3_64(bytes),
        )
    }

    pub fn of_set_ttl(key: &[u8], expiry: Expiry) -> Self {
        Self::of(SET_TTL, expiry.ttl_ms, key, 0)
    }

    /// The sum of two updates that are in one batch.
    pub fn and(self, other: Self) -> Self {
        Self { count: self.count + other.count, hash: self.hash.wrapping_add(other.hash) }
    }

    pub fn hash(self) -> u64 {
        self.hash
    }
}

impl Position {
    /// The position after one record. [`Self::NONE`] stays as it is.
    #[inline(always)]
    pub(crate) fn after(self, update: Update) -> Self {
        if self == Self::NONE {
            return self;
        }
        let history = self.history.wrapping_add(mix([TERM, self.counter, update.hash]));
        Self { counter: self.counter.wrapping_add(update.count), history }
    }

    /// The position after a clear. A clear is one update, unless the partition has had none, and the
    /// history before it no longer matters.
    pub(crate) fn cleared(self) -> Self {
        let counter = self.counter.wrapping_add(1);
        if self == Self::START { self } else { Self { counter, history: mix([CLEAR, counter, 0]) } }
    }

    /// The position after `count` updates in no known order. Its history is one that no other copy
    /// comes to by itself.
    pub(crate) fn after_unlogged(self, count: u64, nonce: u64) -> Self {
        let counter = self.counter.wrapping_add(count);
        if count == 0 { self } else { Self { counter, history: mix([UNLOGGED, counter, nonce]) } }
    }
}

#[inline(always)]
fn mix(words: [u64; 3]) -> u64 {
    xxh3_64(words.map(u64::to_le_bytes).as_flattened())
}

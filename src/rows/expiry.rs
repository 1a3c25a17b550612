//! When a row expires. Times are milliseconds on the region's clock, in 48 bits each.
//!
//! ```text
//! expiry  | deadline 6 | TTL 6 |
//! timing  | expiry 12 | due 6 |
//! ```

use crate::memory::{Fields, View};

const TIME_LEN: usize = 6;
const TIME_BITS: u64 = (1 << 48) - 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Expiry {
    /// The first moment at which the entry is gone.
    pub deadline_ms: u64,
    /// The time to live that the deadline came from, which a renewal starts again.
    pub ttl_ms: u64,
}

impl Expiry {
    pub const NONE: Self = Self { deadline_ms: u64::MAX, ttl_ms: 0 };
    pub const LEN: usize = 2 * TIME_LEN;

    pub fn starting(now_ms: u64, ttl_ms: u64) -> Self {
        Self { deadline_ms: (now_ms + ttl_ms).min(TIME_BITS), ttl_ms }
    }

    #[inline(always)]
    pub fn is_timed(self) -> bool {
        self.deadline_ms != u64::MAX
    }

    /// When the TTL began, or was last renewed.
    pub fn start_ms(self) -> u64 {
        self.deadline_ms.saturating_sub(self.ttl_ms)
    }

    /// The stored form. Only an expiry with a deadline has one.
    pub fn to_bytes(self) -> [u8; Self::LEN] {
        let [bytes @ .., _, _, _, _] =
            (u128::from(self.ttl_ms) << 48 | u128::from(self.deadline_ms)).to_le_bytes();
        bytes
    }

    pub fn from_bytes(bytes: [u8; Self::LEN]) -> Self {
        let both = bytes.iter().rev().fold(0u128, |both, &byte| both << 8 | u128::from(byte));
        Self { deadline_ms: both as u64 & TIME_BITS, ttl_ms: (both >> 48) as u64 }
    }
}

/// What a row with a TTL stores after its lengths.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timing {
    pub expiry: Expiry,
    /// The time of the row's expiry index entry. It is never after the deadline. It stays when the
    /// deadline moves later, so that extending a TTL changes the row alone.
    pub due_ms: u64,
}

impl Timing {
    pub const LEN: usize = Expiry::LEN + TIME_LEN;

    #[inline(always)]
    pub const fn new(expiry: Expiry) -> Self {
        Self { expiry, due_ms: expiry.deadline_ms }
    }

    pub(super) fn read(view: View<'_>, at: usize) -> Self {
        let time = |number: usize| view.u64(at + number * TIME_LEN) & TIME_BITS;
        Self { expiry: Expiry { deadline_ms: time(0), ttl_ms: time(1) }, due_ms: time(2) }
    }

    pub(super) fn write(self, out: &mut [u8]) {
        out.set(0, &self.expiry.to_bytes());
        out.set(Expiry::LEN, &self.due_ms.to_le_bytes()[..TIME_LEN]);
    }
}

/// A value that is about to be stored.
#[derive(Clone, Copy, Debug)]
pub struct Value<'a> {
    pub bytes: &'a [u8],
    pub expiry: Expiry,
}

impl<'a> Value<'a> {
    #[inline(always)]
    pub fn without_expiry(bytes: &'a [u8]) -> Self {
        Self { bytes, expiry: Expiry::NONE }
    }
}

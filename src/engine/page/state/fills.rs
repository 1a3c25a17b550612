//! Telling whether a read has overlapped with the filling of a partition.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::atomic::{AtomicU64, fence};

const ONE_BEGUN: u64 = 1 << 32;

/// The fills of a partition, or of all the partitions of a cache: `| begun 32 | under way 32 |`.
#[derive(Default)]
pub struct Fills(AtomicU64);

impl Fills {
    /// Is called before a fill's first change.
    pub fn note_begin(&self) {
        self.0.fetch_add(ONE_BEGUN + 1, AcqRel);
    }

    /// Is called after a fill's last change.
    pub fn note_end(&self) {
        debug_assert!(self.is_under_way());
        self.0.fetch_sub(1, AcqRel);
    }

    /// Begins an optimistic read, which [`FillWatch::saw_none`] validates.
    #[inline(always)]
    pub fn watch(&self) -> FillWatch<'_> {
        FillWatch { fills: self, before: self.0.load(Acquire) }
    }

    #[inline]
    pub fn is_under_way(&self) -> bool {
        self.0.load(Acquire) as u32 != 0
    }
}

/// A read under way.
#[derive(Clone, Copy)]
pub struct FillWatch<'a> {
    fills: &'a Fills,
    before: u64,
}

impl FillWatch<'_> {
    /// Whether no fill was under way at any moment since the read began.
    #[inline(always)]
    pub fn saw_none(self) -> bool {
        fence(Acquire);
        self.before as u32 == 0 && self.fills.0.load(Relaxed) == self.before
    }
}

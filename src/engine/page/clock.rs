//! A region's time, which all its deadlines are in.
//!
//! While the region is open it goes by the steady clock, so setting the wall clock changes nothing.
//! While it is closed it goes by the wall clock, from the last [`Mark`], but never backwards.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use crate::disk::codec::Reader;
use crate::error::{Error, Result};
use crate::storage::Clocks;

/// In the year 4199. With any time to live added, it fits a row.
const END_OF_TIME_MS: u64 = 1 << 46;
/// A mark is out of date once the two clocks have moved this far against each other.
pub const MAX_DRIFT_MS: u64 = 100;

/// One moment, by both clocks: `| region's time 8 | wall time 8 |`.
#[derive(Clone, Copy, Debug)]
pub struct Mark {
    now_ms: u64,
    wall_ms: u64,
}

impl Mark {
    /// Its key in the catalog. No cache has that name, which is not UTF-8.
    pub const KEY: &[u8] = b"\xFFclock";

    pub fn encode(self) -> Vec<u8> {
        [self.now_ms, self.wall_ms].map(u64::to_le_bytes).concat()
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let mut reader = Reader::new(bytes);
        let mark = Self { now_ms: reader.u64()?, wall_ms: reader.u64()? };
        reader.finish().map(|()| mark)
    }

    /// Whether the wall clock was set between the two, or the region's was advanced.
    pub fn disagrees_with(self, other: Self) -> bool {
        let lead = |mark: Self| i128::from(mark.now_ms) - i128::from(mark.wall_ms);
        lead(self).abs_diff(lead(other)) > MAX_DRIFT_MS.into()
    }
}

pub struct Clock {
    clocks: Arc<dyn Clocks>,
    /// The region's time less the steady clock's, which may wrap.
    lead_ms: AtomicU64,
}

impl Clock {
    /// A new region's time is the wall clock's.
    pub fn new(clocks: Arc<dyn Clocks>) -> Self {
        let clock = Self { clocks, lead_ms: AtomicU64::new(0) };
        clock.resume(None, 0);
        clock
    }

    /// Goes on from a stored mark, but from `earliest_ms` at least. Nobody has asked the time yet.
    pub fn resume(&self, mark: Option<Mark>, earliest_ms: u64) {
        let wall_ms = self.clocks.wall_ms();
        let from = |mark: Mark| mark.now_ms.saturating_add(wall_ms.saturating_sub(mark.wall_ms));
        let now_ms = mark.map_or(wall_ms, from).max(earliest_ms).min(END_OF_TIME_MS);
        self.lead_ms.store(now_ms.wrapping_sub(self.clocks.steady_ms()), SeqCst);
    }

    #[inline]
    pub fn now_ms(&self) -> u64 {
        self.clocks.steady_ms().wrapping_add(self.lead_ms.load(SeqCst))
    }

    pub fn mark(&self) -> Mark {
        // In this order, the time between the two readings makes no life longer.
        let wall_ms = self.clocks.wall_ms();
        Mark { now_ms: self.now_ms(), wall_ms }
    }

    /// How far the region's time is ahead of the wall clock.
    pub fn lead_over_wall_ms(&self) -> i64 {
        let Mark { now_ms, wall_ms } = self.mark();
        now_ms.wrapping_sub(wall_ms).cast_signed()
    }

    pub fn advance(&self, ms: u64) -> Result<()> {
        let steady_ms = self.clocks.steady_ms();
        let advanced = |lead_ms: u64| {
            let is_in_time = steady_ms.wrapping_add(lead_ms).saturating_add(ms) <= END_OF_TIME_MS;
            is_in_time.then(|| lead_ms.wrapping_add(ms))
        };
        self.lead_ms.fetch_update(SeqCst, SeqCst, advanced).map(drop).map_err(|_| {
            Error::invalid_argument("a region's clock cannot be advanced past the year 4199")
        })
    }
}

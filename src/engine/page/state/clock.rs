//! A region's time, which all its deadlines are in.
//!
//! While the region is open its time goes by the steady clock, so setting the wall clock changes
//! nothing. While it is closed its time goes by the wall clock, from the last [`ClockMark`], but never
//! backwards.
//!
//! A wall clock that was set back may be the wrong one, and be corrected later. So a mark also says
//! how far the wall clock was set back, and if the next open finds that step undone, it counts none of
//! the step as time that has passed.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicI64, AtomicU64};

use crate::disk::codec::Reader;
use crate::error::{Error, Result};
use crate::storage::Clocks;

/// The latest time, in the year 4199. With any TTL added, it still fits a row.
const END_OF_TIME_MS: u64 = 1 << 46;

/// A mark is out of date once the two clocks have moved this far against each other.
pub const MAX_DRIFT_MS: u64 = 100;

/// A step back of the wall clock counts as undone when all but a 16th of it is.
const SETBACK_TOLERANCE: u64 = 16;

pub struct Clock {
    clocks: Arc<dyn Clocks>,
    /// The region's time less the steady clock's, which may wrap.
    lead_ms: AtomicU64,
    /// How far the wall clock was ahead of the steady clock at the open, with the setback of that time.
    expected_wall_lead_ms: AtomicI64,
}

impl Clock {
    /// A new region's time is the wall clock's.
    pub fn new(clocks: Arc<dyn Clocks>) -> Self {
        let clock = Self { clocks, lead_ms: 0.into(), expected_wall_lead_ms: 0.into() };
        clock.resume(None, 0);
        clock
    }

    /// Goes on from a stored mark, but from `earliest_ms` at least. Nobody has asked the time yet.
    pub fn resume(&self, mark: Option<ClockMark>, earliest_ms: u64) {
        let wall_ms = self.clocks.wall_ms();
        let new = ClockMark { now_ms: wall_ms, wall_ms, setback_ms: 0 };
        let ClockMark { now_ms, setback_ms, .. } = mark.map_or(new, |mark| mark.at(wall_ms));
        let now_ms = now_ms.max(earliest_ms).min(END_OF_TIME_MS);
        let steady_ms = self.clocks.steady_ms();
        self.lead_ms.store(now_ms.wrapping_sub(steady_ms), SeqCst);
        let highest_ms = wall_ms.saturating_add(setback_ms).min(END_OF_TIME_MS);
        self.expected_wall_lead_ms.store(highest_ms.wrapping_sub(steady_ms).cast_signed(), SeqCst);
    }

    #[inline]
    pub fn now_ms(&self) -> u64 {
        self.clocks.steady_ms().wrapping_add(self.lead_ms.load(SeqCst))
    }

    pub fn mark(&self) -> ClockMark {
        // In this order, the time between the two readings makes no TTL longer.
        let wall_ms = self.clocks.wall_ms();
        let steady_ms = self.clocks.steady_ms();
        let wall_lead_ms = wall_ms.wrapping_sub(steady_ms).cast_signed();
        let expected_lead_ms = self.expected_wall_lead_ms.load(SeqCst);
        let setback_ms = expected_lead_ms.saturating_sub(wall_lead_ms).max(0).cast_unsigned();
        ClockMark {
            now_ms: steady_ms.wrapping_add(self.lead_ms.load(SeqCst)),
            wall_ms,
            setback_ms: if setback_ms > MAX_DRIFT_MS { setback_ms } else { 0 },
        }
    }

    /// How far the region's time is ahead of the wall clock.
    pub fn lead_over_wall_ms(&self) -> i64 {
        let ClockMark { now_ms, wall_ms, .. } = self.mark();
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

/// A clock mark, which is one moment by both clocks:
/// `| region's time 8 | wall time 8 | setback 8, unless it is zero |`.
#[derive(Clone, Copy, Debug)]
pub struct ClockMark {
    now_ms: u64,
    wall_ms: u64,
    /// How much later the wall clock would read, had it never been set back.
    setback_ms: u64,
}

impl ClockMark {
    /// The mark's key in the catalog. No cache has that name, which is not UTF-8.
    pub const KEY: &[u8] = b"\xFFclock";

    pub fn encode(self) -> Vec<u8> {
        let fields = [self.now_ms, self.wall_ms, self.setback_ms].map(u64::to_le_bytes);
        fields[..if self.setback_ms == 0 { 2 } else { 3 }].concat()
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let mut reader = Reader::new(bytes);
        let (now_ms, wall_ms) = (reader.u64()?, reader.u64()?);
        let setback_ms = if reader.rest().is_empty() { 0 } else { reader.u64()? };
        reader.finish().map(|()| Self { now_ms, wall_ms, setback_ms })
    }

    /// The later moment at which the wall clock reads `wall_ms`.
    fn at(self, wall_ms: u64) -> Self {
        let highest_ms = self.wall_ms.saturating_add(self.setback_ms);
        let is_undone = wall_ms >= highest_ms - self.setback_ms / SETBACK_TOLERANCE;
        let passed_ms = wall_ms.saturating_sub(if is_undone { highest_ms } else { self.wall_ms });
        let setback_ms = highest_ms.saturating_add(passed_ms) - wall_ms;
        Self { now_ms: self.now_ms.saturating_add(passed_ms), wall_ms, setback_ms }
    }

    /// Whether the wall clock was set between two marks, or the region's clock was advanced.
    pub fn disagrees_with(self, other: Self) -> bool {
        let lead = |mark: Self| i128::from(mark.now_ms) - i128::from(mark.wall_ms);
        lead(self).abs_diff(lead(other)) > MAX_DRIFT_MS.into()
    }
}

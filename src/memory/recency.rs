//! When each frame was last used, by a clock that replacement drives.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use crate::error::Result;
use crate::sys::cpu;
use crate::sys::memory::Zeroed;

/// The clock ticks this often while replacement turns the whole memory over once.
const TICKS_PER_TURNOVER: u32 = 16;

pub struct Recency {
    /// Zero until the first replacement, so that a region which fits in memory keeps no stamps.
    clock: AtomicU32,
    stamps: Zeroed<AtomicU32>,
}

impl Recency {
    pub const BYTES_PER_FRAME: usize = size_of::<AtomicU32>();

    pub fn new(frames: u32) -> Result<Self> {
        Ok(Self { clock: AtomicU32::new(0), stamps: Zeroed::new(frames as usize)? })
    }

    /// Whether any page has been replaced.
    pub fn is_running(&self) -> bool {
        self.clock.load(Relaxed) != 0
    }

    /// Notes a use of the frame.
    #[inline(always)]
    pub fn touch(&self, frame: u32) {
        let now = self.clock.load(Relaxed);
        if now != 0
            && let Some(stamp) = self.stamps.get(frame as usize)
            && stamp.load(Relaxed) != now
        {
            stamp.store(now, Relaxed);
        }
    }

    pub fn prefetch(&self, frame: u32) {
        cpu::prefetch(&self.stamps[frame as usize]);
    }

    /// The ticks since the frame was used.
    pub fn age(&self, frame: u32) -> u32 {
        let stamp = self.stamps[frame as usize].load(Relaxed);
        // Two threads that set the clock at once can leave it behind a stamp.
        (self.clock.load(Relaxed).wrapping_sub(stamp) as i32).max(0) as u32
    }

    /// Whether the frame was used in the last quarter of a turnover.
    pub fn is_hot(&self, frame: u32) -> bool {
        self.is_running() && self.age(frame) < TICKS_PER_TURNOVER / 4
    }

    /// Sets the clock by the number of pages replaced so far.
    pub fn advance(&self, replaced: u64) {
        let per_tick = (self.stamps.len() as u64).div_ceil(TICKS_PER_TURNOVER.into());
        let now = ((replaced / per_tick) as u32).wrapping_add(1).max(1);
        if self.clock.load(Relaxed) != now {
            self.clock.store(now, Relaxed);
        }
    }
}

//! When the pages of an evicting region were used, and which page to evict.
//!
//! ```text
//! stamp  | the use before 32 | the last use 31 | rows begin here 1 |
//! ```
//!
//! Times are even numbers from a clock that work drives, so an idle region forgets nothing. All uses
//! within one tick count as one, which keeps one scan over a page's rows from looking like repeated
//! use.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};

use crate::error::Result;
use crate::sync::{self, Padded};
use crate::sys::cpu;
use crate::sys::memory::Zeroed;

const HAS_ROWS: u64 = 1;
const TICK: u32 = 2;

/// The clock ticks about this often while every page is made anew, and while every page is used.
const TICKS_PER_TURNOVER: usize = 256;
const TICKS_PER_PASS: usize = 16;

/// A long scan wears the hot pages down until a sample seldom consists of them alone. With this
/// many pages in one, that leaves them over three quarters of the memory.
const SAMPLE_LEN: usize = 32;

/// What decides which page is evicted first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ranking {
    LastUse,
    /// A page that was not used since it was made comes before all others.
    UseBeforeLast,
}

pub struct Accesses {
    clock: Padded<AtomicU32>,
    stamps: Zeroed<AtomicU64>,
    ranking: Ranking,
}

fn last_use(stamp: u64) -> u32 {
    (stamp & !HAS_ROWS) as u32
}

impl Accesses {
    pub const BYTES_PER_FRAME: usize = size_of::<AtomicU64>();

    pub fn new(frames: u32, ranking: Ranking) -> Result<Self> {
        Ok(Self { clock: Padded::default(), stamps: Zeroed::new(frames as usize)?, ranking })
    }

    #[inline]
    fn now(&self) -> u32 {
        self.clock.load(Relaxed)
    }

    /// Ticks by chance, so that threads share no counter.
    fn tick_at_times(&self, ticks_per_all_frames: usize) {
        if sync::rng().usize(..self.stamps.len()) < ticks_per_all_frames {
            self.clock.fetch_add(TICK, Relaxed);
        }
    }

    /// Notes that the frame has a new page.
    pub fn note_made(&self, frame: u32) {
        self.tick_at_times(TICKS_PER_TURNOVER);
        self.stamps[frame as usize].store(self.now().into(), Relaxed);
    }

    /// A row was put into the frame's page, which is latched. That makes the page young, not hot.
    #[inline]
    pub fn note_row(&self, frame: u32) {
        let stamp = &self.stamps[frame as usize];
        stamp.store(stamp.load(Relaxed) >> 32 << 32 | u64::from(self.now()) | HAS_ROWS, Relaxed);
    }

    pub fn note_freed(&self, frame: u32) {
        self.stamps[frame as usize].store(0, Relaxed);
    }

    /// Notes a use of the frame's page. A frame number that is out of range is ignored.
    #[inline]
    pub fn note_use(&self, frame: u32) {
        let Some(stamp) = self.stamps.get(frame as usize) else { return };
        let (old, now) = (stamp.load(Relaxed), self.now());
        if last_use(old) != now {
            // The odd time tells a use at zero from none.
            let new = u64::from(last_use(old) | 1) << 32 | u64::from(now) | old & HAS_ROWS;
            // A plain store could undo what the frame's next page has noted.
            let _ = stamp.compare_exchange(old, new, Relaxed, Relaxed);
            self.tick_at_times(TICKS_PER_PASS);
        }
    }

    /// Makes a page that could not be evicted count as just used.
    pub fn pass_over(&self, frame: u32) {
        let renewed =
            |old| Some(u64::from(self.now() | 1) << 32 | u64::from(self.now()) | old & HAS_ROWS);
        let _ = self.stamps[frame as usize].fetch_update(Relaxed, Relaxed, renewed);
    }

    /// The greater this is, the sooner the frame's page should be evicted.
    pub fn coldness(&self, frame: u32) -> u64 {
        let stamp = self.stamps[frame as usize].load(Relaxed);
        // Another thread may have stamped it with a later time.
        let age = |time: u32| (self.now().wrapping_sub(time) as i32).max(0) as u64;
        match (self.ranking, (stamp >> 32) as u32) {
            (Ranking::LastUse, _) => age(last_use(stamp)),
            (Ranking::UseBeforeLast, 0) => 1 << 32 | age(last_use(stamp)),
            (Ranking::UseBeforeLast, before) => age(before),
        }
    }

    /// The coldest of a random sample of the pages where rows begin, if there are any. Each draw
    /// scans on to the next such page, so it finds them however few they are.
    pub fn coldest_of_sample(&self) -> Option<u32> {
        let count = self.stamps.len() as u32;
        let draws: [u32; SAMPLE_LEN] = std::array::from_fn(|_| sync::rng().u32(..count));
        draws.iter().for_each(|&frame| cpu::prefetch(&self.stamps[frame as usize]));
        let has_rows = |&frame: &u32| self.stamps[frame as usize].load(Relaxed) & HAS_ROWS != 0;
        let sample =
            draws.into_iter().map_while(|draw| (draw..count).chain(0..draw).find(has_rows));
        sample.max_by_key(|&frame| self.coldness(frame))
    }
}

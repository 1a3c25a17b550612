//! Which frames of a persistent region hold pages that their partition has freed.
//!
//! A mark is only a hint. It lets a clean page be unloaded, which replacement may do to any.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::error::Result;
use crate::sys::memory::Zeroed;

/// One bit for each frame.
pub struct FreePages(Zeroed<AtomicU64>);

impl FreePages {
    pub fn new(frames: u32) -> Result<Self> {
        Zeroed::new(frames.div_ceil(u64::BITS) as usize).map(Self)
    }

    fn word_and_bit(&self, frame: u32) -> (&AtomicU64, u64) {
        (&self.0[(frame / u64::BITS) as usize], 1 << (frame % u64::BITS))
    }

    pub fn mark(&self, frame: u32) {
        let (word, bit) = self.word_and_bit(frame);
        word.fetch_or(bit, Relaxed);
    }

    #[inline]
    pub fn unmark(&self, frame: u32) {
        let (word, bit) = self.word_and_bit(frame);
        if word.load(Relaxed) & bit != 0 {
            word.fetch_and(!bit, Relaxed);
        }
    }

    /// The marked ones among the first `frames`.
    pub fn marked(&self, frames: u32) -> impl Iterator<Item = u32> {
        (0..frames).step_by(u64::BITS as usize).flat_map(|first| {
            let word = self.word_and_bit(first).0.load(Relaxed);
            let places = 0..u64::BITS - word.leading_zeros();
            places.filter(move |place| word >> place & 1 != 0).map(move |place| first + place)
        })
    }
}

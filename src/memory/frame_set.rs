//! A set of frames, with one bit for each.

use std::iter;
use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::error::Result;
use crate::sys::memory::Zeroed;

const WORD_BITS: u32 = u64::BITS;

pub struct FrameSet(Zeroed<AtomicU64>);

impl FrameSet {
    /// An empty set that has room for the numbers below `frames`.
    pub fn new(frames: u32) -> Result<Self> {
        Zeroed::new(frames.div_ceil(WORD_BITS) as usize).map(Self)
    }

    fn word(&self, frame: u32) -> &AtomicU64 {
        &self.0[(frame / WORD_BITS) as usize]
    }

    pub fn insert(&self, frame: u32) {
        self.word(frame).fetch_or(1 << (frame % WORD_BITS), Relaxed);
    }

    /// Writes nothing if the set lacks the frame.
    #[inline]
    pub fn remove(&self, frame: u32) {
        let bit = 1 << (frame % WORD_BITS);
        if self.word(frame).load(Relaxed) & bit != 0 {
            self.word(frame).fetch_and(!bit, Relaxed);
        }
    }

    /// The members within `frames`, in ascending order.
    pub fn within(&self, mut frames: Range<u32>) -> impl Iterator<Item = u32> {
        iter::from_fn(move || {
            while !frames.is_empty() {
                let rest = self.word(frames.start).load(Relaxed) >> (frames.start % WORD_BITS);
                if rest != 0 {
                    frames.start += rest.trailing_zeros();
                    return frames.next();
                }
                frames.start = (frames.start + 1).next_multiple_of(WORD_BITS);
            }
            None
        })
    }

    /// The stretches of neighbouring members within `frames`, in ascending order.
    pub fn stretches(&self, frames: Range<u32>) -> impl Iterator<Item = Range<u32>> {
        let mut members = self.within(frames).peekable();
        iter::from_fn(move || {
            let mut stretch = members.next().map(|first| first..first + 1)?;
            while members.next_if_eq(&stretch.end).is_some() {
                stretch.end += 1;
            }
            Some(stretch)
        })
    }
}

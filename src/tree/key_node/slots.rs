//! A key-order node's slots, with their heads and guides.

use std::ops::Range;

use super::{SLOTS_START, WORD_LEN};
use crate::memory::{Fields, View};
use crate::sys::cpu::{self, CACHE_LINE};
use crate::tree::node::{self, BODY, COUNT};

pub const GUIDES: usize = 16;
const GUIDES_LEN: usize = GUIDES * size_of::<u32>();

pub const SLOT_LEN: usize = 8;
/// How many slots are fetched along with a leaf's header.
pub const FIRST_SLOTS: usize = 32;

#[inline(always)]
pub fn head_of(suffix: &[u8]) -> u32 {
    match suffix.first_chunk() {
        Some(head) => u32::from_be_bytes(*head),
        None => suffix.iter().zip([24, 16, 8]).map(|(&byte, shift)| u32::from(byte) << shift).sum(),
    }
}

/// Where a node's slots are.
#[derive(Clone, Copy)]
pub struct Slots {
    pub start: usize,
    pub is_leaf: bool,
}

impl Slots {
    #[inline]
    pub fn new(prefix_len: usize, is_leaf: bool) -> Self {
        let guides = if is_leaf { 0 } else { GUIDES_LEN };
        Self { start: BODY + prefix_len.next_multiple_of(SLOT_LEN) + guides, is_leaf }
    }

    #[inline(always)]
    pub fn read(node: View<'_>, is_leaf: bool) -> Self {
        Self { start: node.short(SLOTS_START), is_leaf }
    }

    #[inline(always)]
    pub fn of(node: View<'_>) -> Self {
        Self::read(node, node::level(node) == 0)
    }

    #[inline(always)]
    pub fn at(self, index: usize) -> usize {
        self.start + index * if self.is_leaf { SLOT_LEN } else { SLOT_LEN + WORD_LEN }
    }

    #[inline(always)]
    pub fn guides(self) -> usize {
        self.start.wrapping_sub(GUIDES_LEN)
    }

    /// The slots that guide `number` stands for.
    #[inline(always)]
    fn stretch(number: usize, count: usize) -> Range<usize> {
        number * count / GUIDES..((number + 1) * count / GUIDES).min(count)
    }

    /// The slot whose head a guide has. The guides before the first slot are zero.
    pub fn guided(number: usize, count: usize) -> Option<usize> {
        Self::stretch(number, count).end.checked_sub(1)
    }

    #[inline]
    pub fn set_count(self, node: &mut [u8], count: usize) {
        node.set_short(COUNT, count);
        for number in 0..if self.is_leaf { 0 } else { GUIDES } {
            let guide = self.guides() + number * size_of::<u32>();
            match Self::guided(number, count) {
                Some(index) => node.copy_within(self.at(index)..self.at(index) + 4, guide),
                None => node.set_u32(guide, 0),
            }
        }
    }

    /// The slots among which the first head that is not below `head` lies, unless it follows them.
    /// These slots are being prefetched.
    #[inline(always)]
    pub fn narrow(self, node: View<'_>, head: u32) -> Range<usize> {
        let count = node::count(node);
        if self.is_leaf {
            (self.at(FIRST_SLOTS)..self.at(count))
                .step_by(CACHE_LINE)
                .for_each(|at| node.prefetch(at));
            return 0..count;
        }
        let stretch = Self::stretch(cpu::count_below(&node.u32s(self.guides()), head), count);
        (0..3).for_each(|line| node.prefetch(self.at(stretch.start) + line * CACHE_LINE));
        stretch
    }
}

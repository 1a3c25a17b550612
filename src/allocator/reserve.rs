//! Static memory, for when the system has none. It takes address space, and no RAM until it is used.

use std::alloc::Layout;
use std::cell::UnsafeCell;
use std::mem::MaybeUninit;
use std::ptr::NonNull;
use std::sync::{Mutex, PoisonError};

const BYTES: usize = 4 << 20;
const UNITS: usize = BYTES / size_of::<Unit>();

/// Blocks are runs of these.
#[repr(align(128))]
struct Unit(#[expect(dead_code)] [u8; 128]);

/// A first-fit allocator. It is slow, and only used while the system refuses memory.
pub struct Reserve {
    units: UnsafeCell<MaybeUninit<[Unit; UNITS]>>,
    is_taken: Mutex<[bool; UNITS]>,
}

// SAFETY: a unit is only reached through the one block that has taken it.
unsafe impl Sync for Reserve {}

impl Reserve {
    pub const fn new() -> Self {
        Self { units: UnsafeCell::new(MaybeUninit::uninit()), is_taken: Mutex::new([false; UNITS]) }
    }

    /// An uninitialised block for a layout that is not empty.
    #[cold]
    pub fn take(&self, layout: Layout) -> Option<NonNull<u8>> {
        if layout.align() > align_of::<Unit>() {
            return None;
        }
        let count = units_of(layout);
        let mut is_taken = self.is_taken.lock().unwrap_or_else(PoisonError::into_inner);
        let mut free_run = 0;
        let last = is_taken.iter().position(|&is_taken| {
            free_run = if is_taken { 0 } else { free_run + 1 };
            free_run == count
        })?;
        let first = last + 1 - count;
        is_taken[first..=last].fill(true);
        NonNull::new(self.start().wrapping_add(first).cast())
    }

    /// Whether `block` is from [`Self::take`].
    #[inline]
    pub fn has(&self, block: *mut u8) -> bool {
        block.addr().wrapping_sub(self.start().addr()) < BYTES
    }

    /// # Safety
    ///
    /// `block` was taken from this reserve with `layout`, and is not used again.
    #[cold]
    pub unsafe fn give_back(&self, block: *mut u8, layout: Layout) {
        let first = (block.addr() - self.start().addr()) / size_of::<Unit>();
        let mut is_taken = self.is_taken.lock().unwrap_or_else(PoisonError::into_inner);
        is_taken[first..][..units_of(layout)].fill(false);
    }

    #[inline]
    fn start(&self) -> *mut Unit {
        self.units.get().cast()
    }
}

fn units_of(layout: Layout) -> usize {
    layout.size().div_ceil(size_of::<Unit>())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn blocks_never_overlap_and_their_room_comes_back() {
        static RESERVE: Reserve = Reserve::new();
        let quarter = Layout::array::<u8>(BYTES / 4 - 1).unwrap();
        let blocks = [(); 4].map(|()| RESERVE.take(quarter).unwrap().as_ptr());
        assert!(blocks.windows(2).all(|pair| pair[1].addr() - pair[0].addr() == BYTES / 4));
        assert!(RESERVE.take(Layout::new::<u8>()).is_none());
        assert!(blocks.iter().all(|&block| RESERVE.has(block)));
        assert!(!RESERVE.has(blocks[0].wrapping_sub(1)));
        assert!(!RESERVE.has(blocks[0].wrapping_add(BYTES)));

        let half = Layout::array::<u8>(BYTES / 2).unwrap();
        // SAFETY: each block is given back once, with its layout.
        let give_back = |at: usize| unsafe { RESERVE.give_back(blocks[at], quarter) };
        give_back(0);
        give_back(2);
        assert!(RESERVE.take(half).is_none());
        give_back(3);
        assert_eq!(RESERVE.take(half).unwrap().as_ptr(), blocks[2]);
    }
}

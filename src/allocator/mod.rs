//! Memory for a library that must outlive a failed allocation.
//!
//! An allocation is of one of three kinds:
//!
//! 1. Most are *fallible*: they go through [`fallibly`], and a refusal becomes the call's error.
//! 2. Work that can no longer be refused takes [`Scratch`], which has a static reserve behind it.
//! 3. The rest are small, and std aborts if they fail. In the C library, [`backstop`] serves them
//!    from a second reserve.
#![allow(unsafe_code)]

mod backstop;
mod reserve;
mod scratch;
mod shared;

use std::alloc::{self, Layout};
use std::cell::Cell;

pub use backstop::is_reserve_low;
pub use scratch::Scratch;
pub use shared::{Counted, Shared};

thread_local! {
    /// The allocation that this thread is making may be refused.
    static IS_FALLIBLE: Cell<bool> = const { Cell::new(false) };
}

/// Runs `allocate`, whose caller can deal with a refusal.
#[inline]
pub fn fallibly<T>(allocate: impl FnOnce() -> T) -> T {
    let outer = IS_FALLIBLE.replace(true);
    let outcome = allocate();
    IS_FALLIBLE.set(outer);
    outcome
}

/// `Box::new`, but for a refusal, which drops `value`.
#[inline]
pub fn try_box<T>(value: T) -> Option<Box<T>> {
    let layout = Layout::new::<T>();
    if layout.size() == 0 {
        return Some(Box::new(value));
    }
    // SAFETY: the layout is not empty.
    let block = fallibly(|| unsafe { alloc::alloc(layout) }).cast::<T>();
    // SAFETY: `block` is from the global allocator with the layout of `T`, as a box's memory is.
    (!block.is_null()).then(|| unsafe {
        block.write(value);
        Box::from_raw(block)
    })
}

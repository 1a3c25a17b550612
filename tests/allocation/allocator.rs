//! The system's allocator, which counts and refuses for each thread by itself.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use pagemem::{ErrorKind, Result};

/// Which allocations to refuse.
#[derive(Clone, Copy, Debug)]
pub struct Refusal {
    /// How many succeed first.
    pub after: usize,
    /// All later ones fail too, until a call has failed.
    pub lasts: bool,
}

thread_local! {
    static BYTES: Cell<isize> = const { Cell::new(0) };
    static PEAK: Cell<isize> = const { Cell::new(0) };
    static REFUSAL: Cell<Option<Refusal>> = const { Cell::new(None) };
    static IS_IN_CALL: Cell<bool> = const { Cell::new(false) };
    static HAS_REFUSED: Cell<bool> = const { Cell::new(false) };
}

fn refuses() -> bool {
    let Some(refusal) = REFUSAL.get().filter(|_| IS_IN_CALL.get()) else { return false };
    if let Some(after) = refusal.after.checked_sub(1) {
        REFUSAL.set(Some(Refusal { after, ..refusal }));
        return false;
    }
    REFUSAL.set(refusal.lasts.then_some(refusal));
    HAS_REFUSED.set(true);
    true
}

fn count(growth: isize) {
    BYTES.set(BYTES.get() + growth);
    PEAK.set(PEAK.get().max(BYTES.get()));
}

struct Watched;

#[global_allocator]
static WATCHED: Watched = Watched;

// SAFETY: it passes each request on to the system's allocator, or answers null.
unsafe impl GlobalAlloc for Watched {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if refuses() {
            return std::ptr::null_mut();
        }
        count(layout.size().cast_signed());
        // SAFETY: the caller keeps the same rules.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        count(-layout.size().cast_signed());
        // SAFETY: the caller keeps the same rules.
        unsafe { System.dealloc(block, layout) }
    }
}

/// The most bytes that this thread held during `work`, beyond what it held before. A block that
/// grows counts as two while it is copied.
pub fn peak_of(work: impl FnOnce()) -> usize {
    let before = BYTES.get();
    PEAK.set(before);
    work();
    (PEAK.get() - before).cast_unsigned()
}

/// Runs `scenario` with its first allocation refused, then its second, and so on to the last. Each
/// is refused once, and then from there on. Only allocations inside [`attempt`] count.
pub fn with_each_refusal(scenario: impl FnMut()) {
    refuse_in_turn(&[false, true], scenario);
}

/// Like [`with_each_refusal`], but the allocations after the refused one succeed.
pub fn with_each_single_refusal(scenario: impl FnMut()) {
    refuse_in_turn(&[false], scenario);
}

fn refuse_in_turn(ways: &[bool], mut scenario: impl FnMut()) {
    for after in 0.. {
        for &lasts in ways {
            REFUSAL.set(Some(Refusal { after, lasts }));
            HAS_REFUSED.set(false);
            scenario();
        }
        if !HAS_REFUSED.get() {
            REFUSAL.set(None);
            return assert!(after > 0, "the scenario allocates nothing");
        }
    }
}

/// Runs a call whose allocations may be refused. It may fail only with `OutOfMemory`, and then
/// `check_unchanged` must pass, and the call must work when it is repeated.
#[track_caller]
pub fn attempt<T>(mut call: impl FnMut() -> Result<T>, check_unchanged: impl FnOnce()) -> T {
    IS_IN_CALL.set(true);
    let outcome = call();
    IS_IN_CALL.set(false);
    outcome.unwrap_or_else(|error| {
        assert!(HAS_REFUSED.get() && error.kind() == ErrorKind::OutOfMemory, "{error}");
        REFUSAL.set(None);
        check_unchanged();
        call().unwrap()
    })
}

/// Drops something while allocations may be refused.
pub fn attempt_drop<T>(value: T) {
    IS_IN_CALL.set(true);
    drop(value);
    IS_IN_CALL.set(false);
}

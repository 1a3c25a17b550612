//! A frame's latch and version, which share a word. What they guard is reached through a view `V`,
//! which nothing here looks into.
//!
//! 1. At most one [`Latch`] on a frame exists at a time, and it sees all that earlier ones wrote.
//! 2. A read fails its check if it saw anything that was written under a later latch.
//! 3. A thread sleeps only on a word that says so, and the release of such a word wakes it.

use std::hint;
use std::ops::Range;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::time::Duration;

use super::View;
use crate::memory::attempt::{Attempt, Interrupt};
use crate::page_store::PageKey;
use crate::sync::IS_MODEL;
use crate::sync::primitives::{AtomicU64, fence};
use crate::sys::{futex, thread};

// A frame's state word: | version 60 | dirty in odd checkpoint | in even | waiters | latched |
// While it is latched, the holder keeps the version, and its identity stands there instead.
const LATCHED: u64 = 1;
const WAITERS: u64 = 2;
const DIRTY: u64 = 4 | 8;
const VERSION_STEP: u64 = 16;
/// The bits that change while the page does not.
const INCIDENTAL: u64 = WAITERS | DIRTY;

/// How often a waiter looks before it sleeps: about as long as a latch is held without I/O.
const SPINS: usize = if IS_MODEL { 1 } else { 100 };
/// A sleeper looks again after this long, since nothing wakes it when the frame's key changes.
const SLEEPS: Range<Duration> = Duration::from_millis(1)..Duration::from_millis(64);

/// Which of two consecutive checkpoints a frame's changes belong to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Parity(u64);

impl Parity {
    #[inline]
    pub fn of(checkpoint: u64) -> Self {
        Self(4 << (checkpoint & 1))
    }

    /// Stands for the parity in one word, which no clean frame has.
    #[inline(always)]
    pub fn bits(self) -> u64 {
        self.0
    }

    #[inline]
    fn in_state(state: u64) -> Option<Self> {
        (state & DIRTY != 0).then_some(Self(state & DIRTY))
    }

    #[inline]
    pub fn index(self) -> usize {
        usize::from(self.0 == 8)
    }
}

#[inline(always)]
fn own_latch() -> u64 {
    thread::identity().wrapping_mul(VERSION_STEP) | LATCHED
}

fn is_own_latch(state: u64) -> bool {
    state & !INCIDENTAL == own_latch()
}

/// A frame's state word and key. Headers are kept apart from the pages, where they would all compete
/// for the same few cache sets.
#[derive(Default)]
#[repr(C, align(16))]
pub struct Header {
    state: AtomicU64,
    key: AtomicU64,
}

impl Header {
    /// Whoever finds a page gone also sees what was done before it was taken away.
    #[inline(always)]
    pub fn key(&self) -> PageKey {
        PageKey(self.key.load(Acquire))
    }

    #[inline(always)]
    pub fn dirty(&self) -> Option<Parity> {
        Parity::in_state(self.state.load(Relaxed))
    }

    #[inline(always)]
    pub fn is_latched_by_caller(&self) -> bool {
        is_own_latch(self.state.load(Relaxed))
    }

    /// Begins an optimistic read, unless the frame is latched.
    #[inline(always)]
    pub fn try_read<V>(&self, view: impl FnOnce() -> V) -> Option<Page<'_, V>> {
        let state = self.state.load(Acquire);
        (state & LATCHED == 0).then(|| Page { view: view(), header: self, state })
    }

    /// Latches the frame, whatever it holds.
    #[inline(always)]
    pub fn latch<V: Copy>(&self, view: impl Fn() -> V) -> Latch<'_, V> {
        let try_latch = |state| Page { view: view(), header: self, state }.try_latch();
        loop {
            if let Some(latch) = self.wait(None).and_then(try_latch) {
                return latch;
            }
        }
    }

    /// Waits for the latch to be released, and gives the state then. Gives up if the frame comes
    /// to hold another page than `key`, whose holder may be waiting for this thread. Only damage
    /// leads a thread to its own latch, and it gives up then too.
    #[cold]
    pub fn wait(&self, key: Option<PageKey>) -> Option<u64> {
        let mut spins = 0;
        let mut sleep = SLEEPS.start;
        loop {
            let state = self.state.load(Acquire);
            if state & LATCHED == 0 {
                return Some(state);
            }
            if key.is_some_and(|key| self.key.load(Relaxed) != key.0 || is_own_latch(state)) {
                return None;
            }
            if spins < SPINS {
                spins += 1;
                hint::spin_loop();
            } else if self.state.compare_exchange(state, state | WAITERS, Relaxed, Relaxed).is_ok()
            {
                futex::wait(&self.state, state | WAITERS, sleep);
                sleep = SLEEPS.end.min(2 * sleep);
            }
        }
    }
}

/// An optimistic read under way. Nothing that it shows may be believed before [`Page::check`]
/// succeeds.
#[derive(Clone, Copy)]
pub struct Page<'a, V = View<'a>> {
    /// `try_latch` trusts it to be that of `header`'s frame.
    pub(super) view: V,
    pub(super) header: &'a Header,
    state: u64,
}

impl<'a, V: Copy> Page<'a, V> {
    #[inline(always)]
    pub fn view(&self) -> V {
        self.view
    }

    #[inline(always)]
    pub fn key(&self) -> PageKey {
        PageKey(self.header.key.load(Relaxed))
    }

    pub fn dirty(&self) -> Option<Parity> {
        Parity::in_state(self.state)
    }

    /// Succeeds if the page has not changed since the read began.
    #[inline(always)]
    pub fn check(&self) -> Attempt<()> {
        fence(Acquire);
        if self.is_still(self.header.state.load(Relaxed)) {
            Ok(())
        } else {
            Err(Interrupt::RESTART)
        }
    }

    #[inline(always)]
    fn is_still(&self, state: u64) -> bool {
        (state ^ self.state) & !INCIDENTAL == 0
    }

    /// Latches the page if nobody has it, and it has not changed since the read began.
    #[inline(always)]
    pub fn try_latch(&self) -> Option<Latch<'a, V>> {
        let mut state = self.state;
        while state & LATCHED == 0 && self.is_still(state) {
            let latched = own_latch() | state & DIRTY;
            match self.header.state.compare_exchange_weak(state, latched, Acquire, Relaxed) {
                Ok(_) => {
                    // Whoever sees a byte written under the latch must see the latch.
                    fence(Release);
                    let page = Page { state: latched, ..*self };
                    return Some(Latch { page, released: state });
                }
                Err(now) => state = now,
            }
        }
        None
    }

    /// Marks the page clean if it is still as it was when the read began.
    pub fn try_mark_clean(&self) -> bool {
        let clean = self.state & !DIRTY;
        self.state & LATCHED == 0
            && self.header.state.compare_exchange(self.state, clean, AcqRel, Relaxed).is_ok()
    }
}

/// The exclusive hold on a frame. Optimistic reads restart afterwards only if it changed something.
pub struct Latch<'a, V = View<'a>> {
    pub(super) page: Page<'a, V>,
    /// The state to leave behind.
    released: u64,
}

impl<V: Copy> Latch<'_, V> {
    #[inline]
    pub fn key(&self) -> PageKey {
        self.page.key()
    }

    /// Makes every read under way fail its check.
    #[inline(always)]
    pub fn invalidate_readers(&mut self) {
        self.released += VERSION_STEP;
    }

    pub(in crate::memory) fn set_key(&mut self, key: PageKey) {
        self.invalidate_readers();
        self.page.header.key.store(key.0, Relaxed);
    }

    #[inline(always)]
    pub(in crate::memory) fn dirty(&self) -> Option<Parity> {
        Parity::in_state(self.released)
    }

    /// The [`Parity::bits`] of [`Self::dirty`], or zero.
    #[inline(always)]
    pub(in crate::memory) fn dirty_bits(&self) -> u64 {
        self.released & DIRTY
    }

    /// Takes effect when the latch is released.
    pub(in crate::memory) fn set_dirty(&mut self, parity: Option<Parity>) {
        self.released = self.released & !DIRTY | parity.map_or(0, |parity| parity.0);
    }
}

impl<V> Drop for Latch<'_, V> {
    #[inline(always)]
    fn drop(&mut self) {
        if self.page.header.state.swap(self.released, Release) & WAITERS != 0 {
            futex::wake_all(&self.page.header.state);
        }
    }
}

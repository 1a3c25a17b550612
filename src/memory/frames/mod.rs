//! The bytes of pages, the word that latches each, and optimistic reads, which take no latch.
//!
//! This is the only module that touches page memory through pointers. It is sound because:
//!
//! 1. A reference to a frame's bytes exists only while its [`Latch`] is held, which is exclusive.
//! 2. Everyone else reads through a [`View`], which forms no reference, and hands out only copies
//!    of integers and bytes. Any bit pattern is a valid answer, so a torn read is merely wrong.
//! 3. A view cuts every offset and length to the largest page size, and enough slack follows the
//!    last frame. Whatever a page holds, a read stays inside the mapping.
//! 4. The mapping lives as long as the [`Frames`] that every view borrows. A forked child lacks it,
//!    and `api` keeps the child from every region of its parent.
//! 5. A latch that changed anything advances the frame's version, which is never reset. So what
//!    was read between [`Frames::read`] and a successful [`Page::check`] is one state of one page.
//!
//! This is a sequence lock. Rust's memory model has no racing bulk copy, so like every such lock it
//! relies on loads through raw pointers, and fences, compiling to what they say. Integers that
//! decide anything are volatile loads, so each is read once; bulk copies are plain.
#![allow(unsafe_code)]

mod latch;
#[cfg(all(test, loom))]
mod models;
mod view;

use std::marker::PhantomData;
use std::ops::Range;
use std::sync::Arc;
use std::{ptr, slice};

use self::latch::Header;
pub use self::latch::{Latch, Page, Parity};
use self::view::{MAX_PAGE_SIZE, REACH};
pub use self::view::{PageCopy, Upcoming, View};
use crate::error::Result;
use crate::page_store::PageKey;
use crate::sys::cpu;
use crate::sys::memory::{Reservation, Zeroable, Zeroed};

// SAFETY: it is two atomic integers.
unsafe impl Zeroable for Header {}

/// A fixed number of page-sized frames. Clones share them, and each clone has its own copy of the
/// addresses.
#[derive(Clone)]
pub struct Frames {
    first_page: *mut u8,
    headers: *const [Header],
    page_size: usize,
    memory: Arc<(Reservation, Zeroed<Header>)>,
}

// SAFETY: the pointers lead into `memory`, which is shared by the rules above.
unsafe impl Send for Frames {}
// SAFETY: the pointers lead into `memory`, which threads access by the module's rules.
unsafe impl Sync for Frames {}

impl Frames {
    /// The bytes that a frame takes beside its page.
    pub const HEADER_BYTES: usize = size_of::<Header>();

    pub fn new(count: u32, page_size: usize) -> Result<Self> {
        assert!(page_size <= MAX_PAGE_SIZE);
        let arena = Reservation::new(count as usize * page_size + REACH)?;
        let memory = Arc::new((arena, Zeroed::new(count as usize)?));
        Ok(Self { first_page: memory.0.base(), headers: &raw const *memory.1, page_size, memory })
    }

    #[inline(always)]
    fn headers(&self) -> &[Header] {
        // SAFETY: they are the slice in `memory`.
        unsafe { &*self.headers }
    }

    #[inline(always)]
    pub fn count(&self) -> u32 {
        self.headers.len() as u32
    }

    #[inline(always)]
    pub fn page_size(&self) -> usize {
        self.page_size
    }

    /// Takes the page faults of these frames now.
    pub fn commit(&self, frames: Range<u32>) {
        self.memory.0.commit(self.bytes_of(frames));
    }

    /// Gives the memory of these frames back. Their bytes are then as they were, or zeros.
    ///
    /// # Safety
    /// No reference to their bytes may exist until this returns.
    pub unsafe fn release(&self, frames: Range<u32>) {
        // SAFETY: the caller vouches for references, and a view may show anything (point 2).
        unsafe { self.memory.0.discard(self.bytes_of(frames)) };
    }

    /// Says whether memory that is not resident in huge pages should come to be.
    pub fn use_huge_pages(&self, is_wanted: bool) {
        self.memory.0.use_huge_pages(is_wanted);
    }

    fn bytes_of(&self, frames: Range<u32>) -> Range<usize> {
        frames.start as usize * self.page_size..frames.end as usize * self.page_size
    }

    /// What a frame held a moment ago.
    #[inline]
    pub fn key(&self, frame: u32) -> PageKey {
        self.headers()[frame as usize].key()
    }

    /// The checkpoint that the frame was dirty in a moment ago.
    #[inline]
    pub fn dirty(&self, frame: u32) -> Option<Parity> {
        self.headers()[frame as usize].dirty()
    }

    #[inline(always)]
    fn address(&self, frame: u32) -> *mut u8 {
        self.first_page.wrapping_add(frame as usize * self.page_size)
    }

    /// Prefetches a frame's header and its first cache line. Any frame number is harmless.
    #[inline(always)]
    pub fn prefetch(&self, frame: u32) -> Upcoming {
        self.prefetch_header(frame);
        cpu::prefetch(self.address(frame));
        Upcoming(self.address(frame))
    }

    #[inline(always)]
    pub fn prefetch_header(&self, frame: u32) {
        cpu::prefetch(self.headers().as_ptr().wrapping_add(frame as usize));
    }

    #[inline(always)]
    fn view(&self, frame: u32) -> View<'_> {
        View { base: self.address(frame), size: self.page_size, lifetime: PhantomData }
    }

    /// Waits while `frame` has the page `key` latched.
    pub fn wait(&self, frame: u32, key: PageKey) {
        if let Some(header) = self.headers().get(frame as usize) {
            header.wait(Some(key));
        }
    }

    /// Begins an optimistic read of `frame`, if there is such a frame, and it holds `key` unlatched.
    #[inline(always)]
    pub fn read(&self, frame: u32, key: PageKey) -> Option<Page<'_>> {
        self.try_read(frame).filter(|page| page.key() == key)
    }

    /// Begins an optimistic read of whatever `frame` holds, unless it is latched.
    #[inline(always)]
    pub fn try_read(&self, frame: u32) -> Option<Page<'_>> {
        self.headers().get(frame as usize)?.try_read(|| self.view(frame))
    }

    /// Latches `frame`, whatever it holds.
    pub fn latch(&self, frame: u32) -> Latch<'_> {
        self.headers()[frame as usize].latch(|| self.view(frame))
    }

    pub fn is_latched_by_caller(&self, frame: u32) -> bool {
        self.headers()[frame as usize].is_latched_by_caller()
    }

    /// The number of the frame that a latch is on.
    #[inline]
    pub fn number(&self, latch: &Latch<'_>) -> u32 {
        let distance = ptr::from_ref(latch.page.header).addr() - self.headers().as_ptr().addr();
        (distance / size_of::<Header>()) as u32
    }

    /// Empties the first `used` frames for good, and gives their memory back.
    ///
    /// # Safety
    /// No other frame was ever latched, and whoever latches an empty frame from now on leaves its
    /// bytes alone.
    pub unsafe fn discard(&self, used: u32) {
        (0..used).for_each(|frame| self.latch(frame).set_key(PageKey(0)));
        // SAFETY: each frame's last holder has released its latch, and the caller vouches for later
        // ones.
        unsafe { self.memory.0.discard(0..usize::MAX) };
    }
}

impl<'a> Latch<'a> {
    /// A view that may outlive the latch, and then shows anything.
    pub(super) fn lasting_view(&self) -> View<'a> {
        self.page.view
    }

    /// The page as a read that always passes its check.
    #[inline(always)]
    pub fn page(&self) -> Page<'_> {
        self.page
    }

    #[inline(always)]
    pub fn view(&self) -> View<'_> {
        self.page.view
    }

    #[inline(always)]
    pub fn bytes(&self) -> &[u8] {
        // SAFETY: only the holder of the latch writes the frame (point 1).
        unsafe { slice::from_raw_parts(self.page.view.base, self.page.view.size()) }
    }

    #[inline(always)]
    pub(super) fn bytes_mut(&mut self) -> &mut [u8] {
        self.invalidate_readers();
        // SAFETY: only the holder of the latch forms a reference to the frame (points 1 and 2).
        unsafe { slice::from_raw_parts_mut(self.page.view.base.cast_mut(), self.page.view.size()) }
    }
}

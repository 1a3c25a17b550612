//! Address space that costs memory only where it is touched.

use std::marker::PhantomData;
use std::ops::{Deref, Range};
use std::sync::atomic::{AtomicU32, AtomicU64};

use memmap2::{Advice, MmapOptions, MmapRaw, UncheckedAdvice};

use crate::error::{Error, ErrorKind, Result};

pub const HUGE_PAGE: usize = 2 << 20;

/// Zeroed, private memory, on huge pages where the system offers them. A forked child has none of
/// it, so that a fork makes no write of ours copy a page.
pub struct Reservation {
    mapping: MmapRaw,
    /// Where the usable bytes begin in the mapping.
    start: usize,
    base: *mut u8,
    len: usize,
}

// SAFETY: the pointer only names an address in the mapping, which any thread may use.
unsafe impl Send for Reservation {}
// SAFETY: a shared reservation gives out only that address, and never reads or writes through it.
unsafe impl Sync for Reservation {}

impl Reservation {
    pub fn new(len: usize) -> Result<Self> {
        let alignment = if len >= HUGE_PAGE { HUGE_PAGE } else { 1 };
        let mapping: MmapRaw = MmapOptions::new()
            .len(len.saturating_add(alignment))
            .no_reserve_swap()
            .map_anon()
            .map_err(|cause| {
                let message = format_args!("cannot reserve {len} bytes for max_size: {cause}");
                Error::new(ErrorKind::OutOfMemory, message)
            })?
            .into();
        let start = mapping.as_ptr().align_offset(alignment);
        // All advice is optional.
        let _ = mapping.advise(Advice::NoHugePage);
        let _ = mapping.advise(Advice::DontFork);
        let memory = Self { base: mapping.as_mut_ptr().wrapping_add(start), mapping, start, len };
        memory.use_huge_pages(true);
        Ok(memory)
    }

    /// Says whether the system should make huge pages from now on. Those that exist stay.
    pub fn use_huge_pages(&self, is_wanted: bool) {
        let advice = if is_wanted { Advice::HugePage } else { Advice::NoHugePage };
        // A huge page over the last bytes would take more than `len`.
        let _ = self.mapping.advise_range(advice, self.start, self.len / HUGE_PAGE * HUGE_PAGE);
    }

    /// The first byte, which is aligned to 4 KiB at least.
    #[inline(always)]
    pub fn base(&self) -> *mut u8 {
        self.base
    }

    /// Takes the page faults of a range now, if the kernel can. No byte changes.
    pub fn commit(&self, range: Range<usize>) {
        let end = range.end.min(self.len);
        if range.start < end {
            let offset = self.start + range.start;
            let _ = self.mapping.advise_range(Advice::PopulateWrite, offset, end - range.start);
        }
    }

    /// Gives back the system's pages that lie wholly in `range`. They stay mapped, and read as zeros.
    ///
    /// # Safety
    /// No reference to any of the bytes may exist.
    pub unsafe fn discard(&self, range: Range<usize>) {
        let page = system_page_size();
        let mapped = self.mapping.len().next_multiple_of(page);
        let first = (self.start + range.start).next_multiple_of(page);
        let end = self.start.saturating_add(range.end).min(mapped) / page * page;
        if first < end {
            let len = end.min(self.mapping.len()) - first;
            // SAFETY: the caller vouches that nobody relies on the bytes staying as they are.
            let _ = unsafe {
                self.mapping.unchecked_advise_range(UncheckedAdvice::DontNeed, first, len)
            };
        }
    }
}

pub fn system_page_size() -> usize {
    // SAFETY: the call has no precondition, and cannot fail for this name.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
}

/// Has the C library give the free parts of its heap back. By itself, glibc gives back only the end.
pub fn trim_heap() {
    #[cfg(target_env = "gnu")]
    // SAFETY: the call has no precondition.
    unsafe {
        libc::malloc_trim(0);
    }
}

/// A type that zeroed memory is a value of.
///
/// # Safety
/// All-zero bytes must be a valid value, and its alignment at most 4 KiB.
pub unsafe trait Zeroable: Sync {}

// SAFETY: an atomic integer has the layout of its integer.
unsafe impl Zeroable for AtomicU32 {}
// SAFETY: an atomic integer has the layout of its integer.
unsafe impl Zeroable for AtomicU64 {}

/// An array that starts as zeros, and takes no time to make at any size.
pub struct Zeroed<T> {
    memory: Reservation,
    len: usize,
    items: PhantomData<T>,
}

impl<T: Zeroable> Zeroed<T> {
    pub fn new(len: usize) -> Result<Self> {
        let memory = Reservation::new(len.saturating_mul(size_of::<T>()))?;
        Ok(Self { memory, len, items: PhantomData })
    }
}

impl<T: Zeroable> Deref for Zeroed<T> {
    type Target = [T];

    #[inline(always)]
    fn deref(&self) -> &[T] {
        // SAFETY: the reservation holds `len` aligned items, which began as zeros, and which are
        // reached through this slice alone. A forked child lacks the reservation, and `api` keeps it
        // from every object that has one.
        unsafe { std::slice::from_raw_parts(self.memory.base().cast(), self.len) }
    }
}

//! Reading bytes that may be changing. The parent module has the numbered points that make it sound.

use std::cmp::Ordering as Order;
use std::marker::PhantomData;
use std::ptr;

use crate::sys::cpu;

/// Offsets and lengths are cut to this constant, which costs nothing where they are constant too.
pub const MAX_PAGE_SIZE: usize = 16 << 10;
/// The longest single load.
const MAX_LOAD: usize = 64;
/// How far a view reads from the start of its page, at most.
pub const REACH: usize = 2 * MAX_PAGE_SIZE + MAX_LOAD;

/// Reads the bytes of a page that may be changing. Integers are little-endian.
#[derive(Clone, Copy)]
pub struct View<'a> {
    pub(super) base: *const u8,
    pub(super) size: usize,
    pub(super) lifetime: PhantomData<&'a ()>,
}

#[derive(Clone, Copy)]
#[repr(C, packed)]
struct Unaligned<T>(T);

impl View<'_> {
    #[inline(always)]
    pub fn size(self) -> usize {
        self.size
    }

    /// `T` is an integer. `beyond` is at most the largest page size.
    #[inline(always)]
    fn load<T: Copy>(self, at: usize, beyond: usize) -> T {
        const { assert!(size_of::<T>() <= MAX_LOAD) };
        // SAFETY: the load ends within the view's reach (points 3 and 4).
        unsafe {
            self.base.add((at % MAX_PAGE_SIZE) + beyond).cast::<Unaligned<T>>().read_volatile().0
        }
    }

    #[inline(always)]
    pub fn u8(self, at: usize) -> u8 {
        self.load(at, 0)
    }

    #[inline(always)]
    pub fn u16(self, at: usize) -> u16 {
        u16::from_le(self.load(at, 0))
    }

    /// A 16-bit offset, length or count.
    #[inline(always)]
    pub fn short(self, at: usize) -> usize {
        self.u16(at).into()
    }

    #[inline(always)]
    pub fn u32(self, at: usize) -> u32 {
        u32::from_le(self.load(at, 0))
    }

    #[inline(always)]
    pub fn u64(self, at: usize) -> u64 {
        u64::from_le(self.load(at, 0))
    }

    /// 16 numbers of 32 bits, loaded as the compiler sees fit. They must decide no memory access
    /// but through a view.
    #[inline(always)]
    pub fn u32s(self, at: usize) -> [u32; 16] {
        // SAFETY: they end within the view's reach (points 3 and 4).
        unsafe { self.base.add(at % MAX_PAGE_SIZE).cast::<[u32; 16]>().read_unaligned() }
            .map(u32::from_le)
    }

    /// Fills `out`, as far as the largest page.
    #[inline(always)]
    pub fn copy(self, at: usize, out: &mut [u8]) {
        let len = out.len().min(MAX_PAGE_SIZE);
        // SAFETY: the source ends within the view's reach (points 3 and 4). It is
        // `copy` because `out` may be a latched frame, which a wild offset could run into.
        unsafe { ptr::copy(self.base.add(at % MAX_PAGE_SIZE), out.as_mut_ptr(), len) };
    }

    /// [`Self::append`] allocates unless its buffer has this much room beyond the bytes.
    pub const APPEND_SLACK: usize = 16;

    /// Appends `len` bytes to `out`, as far as the largest page.
    #[inline(always)]
    pub fn append(self, at: usize, len: usize, out: &mut Vec<u8>) {
        const SHORT_COPY: usize = View::APPEND_SLACK;
        let len = len.min(MAX_PAGE_SIZE);
        out.reserve(len + SHORT_COPY);
        // SAFETY: the source is as in `copy`, and the room that it fills was just reserved.
        unsafe {
            let (from, to) = (self.base.add(at % MAX_PAGE_SIZE), out.as_mut_ptr().add(out.len()));
            // A constant length needs no call.
            if len <= SHORT_COPY {
                ptr::copy(from, to, SHORT_COPY)
            } else {
                ptr::copy(from, to, len)
            }
            out.set_len(out.len() + len);
        }
    }

    /// Compares the page's bytes from `at` with as many of `other`, as far as the largest page.
    /// `memcmp` won't do: it may read a byte twice, and run on if the two reads differ.
    #[inline(always)]
    pub fn compare(self, at: usize, other: &[u8]) -> Order {
        let other = &other[..other.len().min(MAX_PAGE_SIZE)];
        let ours = |offset: usize| u64::from_be(self.load(at, offset));
        let Some(last) = other.last_chunk::<8>() else {
            let theirs = other.iter().fold(0, |word, &byte| word << 8 | u64::from(byte));
            let ours = ours(0).checked_shr(64 - 8 * other.len() as u32).unwrap_or(0);
            return ours.cmp(&theirs);
        };
        for (index, word) in other[..other.len() - 1].as_chunks::<8>().0.iter().enumerate() {
            let (ours, theirs) = (ours(index * 8), u64::from_be_bytes(*word));
            if ours != theirs {
                return ours.cmp(&theirs);
            }
        }
        ours(other.len() - 8).cmp(&u64::from_be_bytes(*last))
    }

    #[inline(always)]
    pub fn prefetch(self, at: usize) {
        cpu::prefetch(self.base.wrapping_add(at));
    }

    /// Brings the page into the cache, for a reader that will jump about in it. It takes real
    /// loads, because processors drop prefetches when many are under way.
    #[inline]
    pub fn warm(self) {
        (0..self.size).step_by(cpu::CACHE_LINE).for_each(|at| _ = self.u8(at));
    }
}

/// Where a page that is about to be read probably lies.
#[derive(Clone, Copy)]
pub struct Upcoming(pub(super) *const u8);

impl Upcoming {
    /// Leaves the fetching of the page to the caller, a little at a time.
    #[inline]
    pub fn trickle(self, page_size: usize) -> cpu::GradualPrefetch {
        cpu::GradualPrefetch::new(self.0, page_size)
    }

    /// Prefetches `lines` cache lines from `at`. Any arguments are harmless.
    #[inline(always)]
    pub fn prefetch(self, at: usize, lines: usize) {
        let start = self.0.wrapping_add(at);
        (0..lines).for_each(|line| cpu::prefetch(start.wrapping_add(line * cpu::CACHE_LINE)));
    }
}

/// A private copy of a page, with the slack that a view needs.
pub struct PageCopy {
    bytes: Vec<u8>,
    page_size: usize,
}

impl PageCopy {
    pub fn zeroed(page_size: usize) -> Self {
        Self { bytes: vec![0; REACH], page_size }
    }

    pub fn bytes_mut(&mut self) -> &mut [u8] {
        &mut self.bytes[..self.page_size]
    }

    pub fn view(&self) -> View<'_> {
        View { base: self.bytes.as_ptr(), size: self.page_size, lifetime: PhantomData }
    }
}

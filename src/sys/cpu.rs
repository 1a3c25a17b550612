//! Hints to the processor, and its vector instructions.

/// The bytes that a processor fetches at once.
pub const CACHE_LINE: usize = 64;

/// Starts fetching the cache line at `address`, which need not be mapped.
#[inline(always)]
pub fn prefetch<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch never faults, and every x86-64 processor has the instruction.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(address.cast());
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: a prefetch never faults, and changes no register or memory.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, readonly));
    }
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    let _ = address;
}

/// Starts fetching a cache line that is about to be written, taking it from other processors.
#[inline(always)]
pub fn prefetch_to_write<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: it never faults, and the x86-64 processors that lack it take it for no operation.
    unsafe {
        std::arch::asm!("prefetchw [{}]", in(reg) address, options(nostack, readonly, preserves_flags));
    }
    #[cfg(not(target_arch = "x86_64"))]
    prefetch(address);
}

/// Memory that is fetched a few lines at a time, between other work. A processor has room for only
/// some twenty fetches, and waits or drops the rest when it is asked for a page at once.
#[derive(Default)]
pub struct GradualPrefetch {
    next: usize,
    end: usize,
}

impl GradualPrefetch {
    const LINES_AT_ONCE: usize = 3;

    /// The memory need not be mapped, now or later.
    #[inline]
    pub fn new(start: *const u8, len: usize) -> Self {
        Self { next: start.addr(), end: start.addr().saturating_add(len) }
    }

    #[inline(always)]
    pub fn step(&mut self) {
        if self.next < self.end {
            let next = std::ptr::without_provenance::<u8>(self.next);
            (0..Self::LINES_AT_ONCE)
                .for_each(|line| prefetch(next.wrapping_add(line * CACHE_LINE)));
            self.next = self.next.saturating_add(Self::LINES_AT_ONCE * CACHE_LINE);
        }
    }
}

/// How many of `sorted` are below `needle`.
#[inline(always)]
pub fn count_below(sorted: &[u32; 16], needle: u32) -> usize {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has SSE2, and each load is of four of the array's items.
    unsafe {
        use std::arch::x86_64::*;
        // SSE2 compares signed numbers only.
        let sign = _mm_set1_epi32(i32::MIN);
        let needle = _mm_xor_si128(_mm_set1_epi32(needle as i32), sign);
        let below = |at: usize| {
            let four = _mm_loadu_si128(sorted.as_ptr().add(at).cast());
            _mm_cmplt_epi32(_mm_xor_si128(four, sign), needle)
        };
        let eight = |at| _mm_packs_epi32(below(at), below(at + 4));
        _mm_movemask_epi8(_mm_packs_epi16(eight(0), eight(8))).trailing_ones() as usize
    }
    #[cfg(not(target_arch = "x86_64"))]
    count_below_scalar(sorted, needle)
}

#[cfg(any(test, not(target_arch = "x86_64")))]
fn count_below_scalar(sorted: &[u32; 16], needle: u32) -> usize {
    sorted.iter().filter(|&&item| item < needle).count()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn vector_and_scalar_counts_agree() {
        let mut random = fastrand::Rng::with_seed(2);
        let edges = [0, 1, i32::MAX as u32, 1 << 31, u32::MAX - 1, u32::MAX];
        for _ in 0..2000 {
            let mut draw = || if random.bool() { random.u32(..) } else { edges[random.usize(..6)] };
            let mut sorted: [u32; 16] = std::array::from_fn(|_| draw());
            sorted.sort_unstable();
            for needle in sorted.into_iter().chain(edges).chain([draw()]) {
                assert_eq!(count_below(&sorted, needle), count_below_scalar(&sorted, needle));
            }
        }
    }
}

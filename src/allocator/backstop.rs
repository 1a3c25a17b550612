//! The C library's global allocator: the system's, with a reserve behind it for the small allocations
//! whose failure would abort the host. A Rust program chooses its own allocator, and so lacks this.

use std::alloc::{GlobalAlloc, Layout, System};
use std::ptr;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::IS_FALLIBLE;
use super::reserve::Reserve;

/// With this much of the reserve in use, nothing new is opened while the system is short of memory.
const LOW_BYTES: usize = 256 << 10;

static RESERVE: Reserve = Reserve::new();
static USED_BYTES: AtomicUsize = AtomicUsize::new(0);

#[cfg_attr(pagemem_c_library, global_allocator)]
#[cfg_attr(not(pagemem_c_library), expect(dead_code))]
static BACKSTOP: Backstop = Backstop;

struct Backstop;

/// Whether what is left of the reserve must be kept for the objects that are open.
#[inline]
pub fn is_reserve_low() -> bool {
    USED_BYTES.load(Relaxed) > LOW_BYTES
        && super::fallibly(|| {
            std::hint::black_box(Vec::<u8>::new()).try_reserve(LOW_BYTES).is_err()
        })
}

#[cold]
fn take_from_reserve(layout: Layout) -> *mut u8 {
    let block = if IS_FALLIBLE.get() { None } else { RESERVE.take(layout) };
    let Some(block) = block else { return ptr::null_mut() };
    USED_BYTES.fetch_add(layout.size(), Relaxed);
    block.as_ptr()
}

// SAFETY: each block is the system's or the reserve's, and goes back to where it came from.
unsafe impl GlobalAlloc for Backstop {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller keeps the same rules.
        let block = unsafe { System.alloc(layout) };
        if block.is_null() { take_from_reserve(layout) } else { block }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller keeps the same rules.
        let mut block = unsafe { System.alloc_zeroed(layout) };
        if block.is_null() {
            block = take_from_reserve(layout);
            if !block.is_null() {
                // SAFETY: the block has that many bytes.
                unsafe { block.write_bytes(0, layout.size()) };
            }
        }
        block
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        if RESERVE.has(block) {
            USED_BYTES.fetch_sub(layout.size(), Relaxed);
            // SAFETY: it was taken from the reserve with this layout.
            unsafe { RESERVE.give_back(block, layout) }
        } else {
            // SAFETY: it is the system's, with this layout.
            unsafe { System.dealloc(block, layout) }
        }
    }

    #[inline]
    unsafe fn realloc(&self, old: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller vouches for the block, and that `size` makes a layout with its alignment.
        unsafe {
            let new_layout = Layout::from_size_align_unchecked(size, layout.align());
            let new = match RESERVE.has(old) {
                true => self.alloc(new_layout),
                false => match System.realloc(old, layout, size) {
                    new if new.is_null() => take_from_reserve(new_layout),
                    new => return new,
                },
            };
            if !new.is_null() {
                new.copy_from_nonoverlapping(old, layout.size().min(size));
                self.dealloc(old, layout);
            }
            new
        }
    }
}

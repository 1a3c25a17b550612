//! Short-lived buffers for work that must not fail, such as a node split for a write in the WAL.
//!
//! If the system refuses one, it comes from a reserve. One thread at a time uses the reserve, so
//! threads cannot each hold a part of it and wait for the rest.

use std::alloc::{self, Layout};
use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;
use std::sync::{Mutex, PoisonError};
use std::time::Duration;
use std::{ptr, slice, thread};

use super::reserve::Reserve;

/// How long a thread sleeps before it asks the system and the reserve again.
const PAUSE: Duration = Duration::from_micros(200);

static RESERVE: Reserve = Reserve::new();
static USER: Mutex<User> = Mutex::new(User { thread: 0, blocks: 0 });

/// The thread that has blocks of the reserve.
struct User {
    thread: usize,
    blocks: usize,
}

/// A vector whose growth cannot fail. It stays on its thread.
pub struct Scratch<T: Copy> {
    start: NonNull<T>,
    len: usize,
    capacity: usize,
}

impl<T: Copy + Default> Scratch<T> {
    pub const fn new() -> Self {
        Self { start: NonNull::dangling(), len: 0, capacity: 0 }
    }

    /// Makes room for `more` items.
    #[inline]
    pub fn reserve(&mut self, more: usize) {
        if more > self.capacity - self.len {
            self.move_to(self.len.saturating_add(more).max(self.capacity + self.capacity / 2));
        }
    }

    #[inline]
    pub fn push(&mut self, item: T) {
        self.reserve(1);
        // SAFETY: `len` is below the capacity.
        unsafe { self.start.add(self.len).write(item) };
        self.len += 1;
    }

    pub fn truncate(&mut self, len: usize) {
        self.len = self.len.min(len);
    }

    /// Makes it at least `len` long. The new items are the default.
    #[inline]
    pub fn grow_to(&mut self, len: usize) {
        if len > self.len {
            self.fill_to(len);
        }
    }

    #[inline(never)]
    fn fill_to(&mut self, len: usize) {
        self.reserve(len - self.len);
        // SAFETY: the block has room for `len` items.
        (self.len..len).for_each(|at| unsafe { self.start.add(at).write(T::default()) });
        self.len = len;
    }

    #[inline(never)]
    fn move_to(&mut self, capacity: usize) {
        const { assert!(size_of::<T>() > 0) };
        let start = allocate(Self::layout(capacity)).cast::<T>();
        // SAFETY: the new block has room for more items than the old one has.
        unsafe { start.copy_from_nonoverlapping(self.start, self.len) };
        *self = Self { start, len: self.len, capacity };
    }
}

impl<T: Copy> Scratch<T> {
    fn layout(len: usize) -> Layout {
        Layout::array::<T>(len).expect("scratch is for a few pages' worth of items")
    }
}

#[inline]
fn allocate(layout: Layout) -> NonNull<u8> {
    loop {
        // SAFETY: the layout is not empty.
        let block = NonNull::new(super::fallibly(|| unsafe { alloc::alloc(layout) }));
        match block.or_else(|| take_from_reserve(layout)) {
            Some(block) => return block,
            None => thread::sleep(PAUSE),
        }
    }
}

#[cold]
fn take_from_reserve(layout: Layout) -> Option<NonNull<u8>> {
    let thread = super::IS_FALLIBLE.with(|local| ptr::from_ref(local).addr());
    let mut user = USER.lock().unwrap_or_else(PoisonError::into_inner);
    if user.blocks > 0 && user.thread != thread {
        return None;
    }
    let block = RESERVE.take(layout)?;
    *user = User { thread, blocks: user.blocks + 1 };
    Some(block)
}

impl<T: Copy> Drop for Scratch<T> {
    #[inline]
    fn drop(&mut self) {
        let (block, layout) = (self.start.as_ptr().cast(), Self::layout(self.capacity));
        if RESERVE.has(block) {
            // SAFETY: `allocate` took it from the reserve with this layout.
            unsafe { RESERVE.give_back(block, layout) };
            USER.lock().unwrap_or_else(PoisonError::into_inner).blocks -= 1;
        } else if self.capacity > 0 {
            // SAFETY: `allocate` took it from the global allocator with this layout.
            unsafe { alloc::dealloc(block, layout) };
        }
    }
}

impl<T: Copy> Deref for Scratch<T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        // SAFETY: it owns `len` initialised items.
        unsafe { slice::from_raw_parts(self.start.as_ptr(), self.len) }
    }
}

impl<T: Copy> DerefMut for Scratch<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: it owns `len` initialised items, and is borrowed exclusively.
        unsafe { slice::from_raw_parts_mut(self.start.as_ptr(), self.len) }
    }
}

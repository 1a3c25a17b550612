//! A reference-counted pointer whose allocation may fail, which stable Rust's `Arc` does not offer.

use std::fmt;
use std::ops::Deref;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::ptr::NonNull;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, fence};

/// A value with the number of its owners. The count is too wide to overflow.
pub struct Counted<T> {
    owners: AtomicU64,
    value: T,
}

impl<T> Counted<T> {
    /// In a static, the first owner is the static itself, so the value is never dropped.
    pub const fn new(value: T) -> Self {
        Self { owners: AtomicU64::new(1), value }
    }
}

pub struct Shared<T>(NonNull<Counted<T>>);

// SAFETY: as with `Arc`, any owner's thread may read the value, or drop it.
unsafe impl<T: Send + Sync> Send for Shared<T> {}
// SAFETY: a reference can be cloned into an owner, which is `Send` under these bounds.
unsafe impl<T: Send + Sync> Sync for Shared<T> {}
impl<T: RefUnwindSafe> UnwindSafe for Shared<T> {}

impl<T> Shared<T> {
    pub fn try_new(value: T) -> Option<Self> {
        super::try_box(Counted::new(value)).map(|boxed| Self(Box::leak(boxed).into()))
    }

    /// For a caller that has no way to report a refusal.
    pub fn new(value: T) -> Self {
        Self(Box::leak(Box::new(Counted::new(value))).into())
    }

    pub fn owners(this: &Self) -> u64 {
        this.counted().owners.load(Acquire)
    }

    pub fn ptr_eq(left: &Self, right: &Self) -> bool {
        left.0 == right.0
    }

    /// Another owner of a static. It needs no memory.
    pub fn of_static(counted: &'static Counted<T>) -> Self {
        counted.owners.fetch_add(1, Relaxed);
        Self(counted.into())
    }

    #[inline]
    fn counted(&self) -> &Counted<T> {
        // SAFETY: it lives for as long as it has an owner.
        unsafe { self.0.as_ref() }
    }
}

impl<T> Deref for Shared<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.counted().value
    }
}

impl<T> Clone for Shared<T> {
    #[inline]
    fn clone(&self) -> Self {
        self.counted().owners.fetch_add(1, Relaxed);
        Self(self.0)
    }
}

impl<T> Drop for Shared<T> {
    #[inline(never)]
    fn drop(&mut self) {
        if self.counted().owners.fetch_sub(1, Release) == 1 {
            fence(Acquire);
            // SAFETY: this was the last owner. A static's count never comes to zero, so the
            // pointer is the box that `try_new` leaked.
            drop(unsafe { Box::from_raw(self.0.as_ptr()) });
        }
    }
}

impl<T: fmt::Debug> fmt::Debug for Shared<T> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        T::fmt(self, formatter)
    }
}

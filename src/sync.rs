//! Locks, and the stripes that keep threads off each other's cache lines.
//!
//! The locks are the standard library's, which are a futex word and nothing else. A lock library
//! with a process-wide table of waiters would hang the child of a `fork` that caught another thread
//! inside that table. They ignore poisoning: a panic fails the whole region instead.

use std::cell::Cell;
use std::hash::{BuildHasher, RandomState};
use std::ops::Deref;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{self, PoisonError};
use std::time::Duration;

pub use std::sync::{RwLockReadGuard, RwLockWriteGuard};

pub use self::primitives::MutexGuard;

/// What the models replace with a model checker's own. Code that they run takes these from here.
#[cfg(not(all(test, loom)))]
pub mod primitives {
    pub use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU64, compiler_fence, fence};
    pub use std::sync::{Condvar, Mutex, MutexGuard, OnceLock};
    pub use std::thread::sleep;
    pub use std::thread_local;
}
#[cfg(all(test, loom))]
pub use self::model as primitives;
#[cfg(all(test, loom))]
pub mod model;

/// Makes limits small enough for a model to reach them.
pub const IS_MODEL: bool = cfg!(all(test, loom));

#[derive(Debug, Default)]
pub struct Mutex<T>(primitives::Mutex<T>);

impl<T> Mutex<T> {
    pub const fn new(value: T) -> Self {
        Self(primitives::Mutex::new(value))
    }

    #[inline]
    pub fn lock(&self) -> MutexGuard<'_, T> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// For assertions: whether any thread holds the lock.
    pub fn is_locked(&self) -> bool {
        matches!(self.0.try_lock(), Err(sync::TryLockError::WouldBlock))
    }
}

#[derive(Debug, Default)]
pub struct RwLock<T>(sync::RwLock<T>);

impl<T> RwLock<T> {
    pub const fn new(value: T) -> Self {
        Self(sync::RwLock::new(value))
    }

    pub fn read(&self) -> RwLockReadGuard<'_, T> {
        self.0.read().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn write(&self) -> RwLockWriteGuard<'_, T> {
        self.0.write().unwrap_or_else(PoisonError::into_inner)
    }
}

#[derive(Debug, Default)]
pub struct Condvar(primitives::Condvar);

impl Condvar {
    pub fn wait<'a, T>(&self, guard: MutexGuard<'a, T>) -> MutexGuard<'a, T> {
        self.0.wait(guard).unwrap_or_else(PoisonError::into_inner)
    }

    pub fn wait_for<'a, T>(&self, guard: MutexGuard<'a, T>, limit: Duration) -> MutexGuard<'a, T> {
        self.0.wait_timeout(guard, limit).unwrap_or_else(PoisonError::into_inner).0
    }

    pub fn notify_all(&self) {
        self.0.notify_all();
    }
}

/// Lets a thread sleep until another wakes it, as `std::thread::park` does, which may allocate.
#[derive(Debug, Default)]
pub struct Parker {
    is_woken: Mutex<bool>,
    changed: Condvar,
}

impl Parker {
    /// Returns at once if [`Self::unpark`] was called since the last return. It may return early.
    pub fn park_for(&self, limit: Duration) {
        let mut is_woken = self.is_woken.lock();
        if !*is_woken {
            is_woken = self.changed.wait_for(is_woken, limit);
        }
        *is_woken = false;
    }

    pub fn unpark(&self) {
        *self.is_woken.lock() = true;
        self.changed.notify_all();
    }
}

/// A value with a cache line to itself.
#[derive(Debug, Default)]
#[repr(align(64))]
pub struct Padded<T>(pub T);

impl<T> Deref for Padded<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

/// A generator that is seeded anew for each call. The functions of `fastrand` itself would do, but
/// a thread's first one allocates, and aborts the host if that fails.
#[inline]
pub fn rng() -> fastrand::Rng {
    thread_local!(static SEED: Cell<Option<u64>> = const { Cell::new(None) });
    let seed = SEED.get().unwrap_or_else(|| RandomState::new().hash_one(0));
    let mut source = fastrand::Rng::with_seed(seed);
    let rng = source.fork();
    SEED.set(Some(source.get_seed()));
    rng
}

/// How many stripes a striped structure has.
pub const STRIPES: usize = 16;

/// The stripe that a thread prefers. Threads may share one, so it only spreads contention.
#[derive(Clone, Copy, Debug)]
pub struct Stripe(u8);

impl Stripe {
    #[inline]
    pub fn current() -> Self {
        static NEXT: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static MINE: Cell<Option<Stripe>> = const { Cell::new(None) });
        MINE.with(|mine| {
            mine.get().unwrap_or_else(|| {
                let stripe = Self((NEXT.fetch_add(1, Relaxed) % STRIPES) as u8);
                mine.set(Some(stripe));
                stripe
            })
        })
    }

    #[inline]
    pub fn index(self) -> usize {
        usize::from(self.0) % STRIPES
    }
}

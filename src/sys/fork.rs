//! Telling a process from the children that it forks.

use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::ptr;
use std::sync::atomic::{AtomicPtr, AtomicU32, Ordering};

use once_cell::race::OnceBool;

use crate::error::{Error, ErrorKind, Result};

static FORKS: AtomicU32 = AtomicU32::new(0);

/// The process that made an object. Its threads, locks and mappings don't exist in a child.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Process(u32);

impl Process {
    pub fn current() -> Self {
        // Threads that race may each register the handler, which then only counts twice.
        static WATCHING: OnceBool = OnceBool::new();
        extern "C" fn count_fork() {
            FORKS.fetch_add(1, Ordering::Relaxed);
        }
        // SAFETY: the handler only touches an atomic, which is allowed in a forked child.
        let register = || match unsafe { libc::pthread_atfork(None, None, Some(count_fork)) } {
            0 => Ok(true),
            code => Err(code),
        };
        // After a failure the next call tries again.
        let _ = WATCHING.get_or_try_init(register);
        Self(FORKS.load(Ordering::Relaxed))
    }

    /// Makes every [`PerProcess`] start afresh.
    #[cfg(all(test, loom))]
    pub fn pretend_to_fork() {
        FORKS.fetch_add(1, Ordering::Relaxed);
    }

    #[inline]
    pub fn is_current(self) -> bool {
        self.0 == FORKS.load(Ordering::Relaxed)
    }

    /// Refuses an object that this process inherited.
    #[inline]
    pub fn check_current(self) -> Result<()> {
        #[cold]
        fn inherited() -> Error {
            let message = "this was inherited through fork, and only the parent can use it";
            Error::new(ErrorKind::Closed, message)
        }
        if self.is_current() { Ok(()) } else { Err(inherited()) }
    }
}

/// A value that only the process that made it can reach. A child does not even drop it.
pub struct ProcessBound<T> {
    process: Process,
    value: ManuallyDrop<T>,
}

impl<T> ProcessBound<T> {
    pub fn new(value: T) -> Self {
        Self { process: Process::current(), value: ManuallyDrop::new(value) }
    }

    #[inline]
    pub fn get(&self) -> Result<&T> {
        self.process.check_current().map(|()| &*self.value)
    }

    #[inline]
    pub fn get_mut(&mut self) -> Result<&mut T> {
        self.process.check_current().map(|()| &mut *self.value)
    }
}

impl<T: Clone> Clone for ProcessBound<T> {
    fn clone(&self) -> Self {
        Self { process: self.process, value: self.value.clone() }
    }
}

impl<T> Drop for ProcessBound<T> {
    fn drop(&mut self) {
        if self.process.is_current() {
            // SAFETY: this is the only place that drops the value, and nothing uses it afterwards.
            unsafe { ManuallyDrop::drop(&mut self.value) }
        }
    }
}

/// A static that starts afresh in the child of a `fork`. A lock inside it is therefore never
/// found held by a thread that exists only in the parent.
pub struct PerProcess<T> {
    newest: AtomicPtr<Instance<T>>,
    shared: PhantomData<T>,
}

struct Instance<T> {
    process: Process,
    value: T,
    /// Keeps the parent's instance reachable, so that leak checkers don't report it.
    _inherited: *mut Instance<T>,
}

impl<T: Default + Send + Sync> PerProcess<T> {
    pub const fn new() -> Self {
        Self { newest: AtomicPtr::new(ptr::null_mut()), shared: PhantomData }
    }

    #[inline]
    pub fn get(&'static self) -> &'static T {
        loop {
            let newest = self.newest.load(Ordering::Acquire);
            // SAFETY: a published instance is never changed or freed.
            match unsafe { newest.as_ref() } {
                Some(instance) if instance.process.is_current() => return &instance.value,
                _ => self.replace(newest),
            }
        }
    }

    #[cold]
    fn replace(&self, old: *mut Instance<T>) {
        let fresh = Instance { process: Process::current(), value: T::default(), _inherited: old };
        let fresh = Box::into_raw(Box::new(fresh));
        if self.newest.compare_exchange(old, fresh, Ordering::AcqRel, Ordering::Acquire).is_err() {
            // SAFETY: another thread's instance won, so this one was never published.
            drop(unsafe { Box::from_raw(fresh) });
        }
    }
}

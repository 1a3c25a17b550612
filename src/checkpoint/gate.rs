//! The checkpoint lock, and whether the region still takes writes.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use crate::error::{Error, ErrorKind, Result};
use crate::sync::{Mutex, Padded, RwLock, RwLockReadGuard, RwLockWriteGuard, STRIPES, Stripe};

/// Every change to a page happens inside the gate. Whoever shuts it sees no change half made.
/// Nobody inside waits for a checkpoint.
#[derive(Default)]
pub struct Gate {
    stripes: [Padded<RwLock<()>>; STRIPES],
    is_closed: AtomicBool,
    /// Whether `refusals` has any.
    is_refusing: AtomicBool,
    refusals: Mutex<Refusals>,
}

/// Why there are no writes and no checkpoints.
#[derive(Default)]
struct Refusals {
    /// It lasts until the region is reopened.
    failure: Option<Error>,
    /// Each lasts until it is released, by its number.
    holds: Vec<(u32, Error)>,
}

/// A writer's stay inside the gate.
pub struct Inside<'a> {
    _watch: Watch<'a>,
    _stripe: RwLockReadGuard<'a, ()>,
}

/// Keeps all writers out.
pub struct Shut<'a> {
    _watch: Watch<'a>,
    _stripes: [RwLockWriteGuard<'a, ()>; STRIPES],
}

impl Gate {
    #[inline(always)]
    pub fn enter(&self, stripe: Stripe) -> Result<Inside<'_>> {
        let inside =
            Inside { _watch: Watch::new(self), _stripe: self.stripes[stripe.index()].read() };
        self.check_writable().map(|()| inside)
    }

    pub fn shut(&self) -> Shut<'_> {
        Shut {
            _watch: Watch::new(self),
            _stripes: self.stripes.each_ref().map(|stripe| stripe.write()),
        }
    }

    #[inline]
    pub fn check_open(&self) -> Result<()> {
        if self.is_closed.load(Ordering::Acquire) { Err(Error::region_closed()) } else { Ok(()) }
    }

    /// Fails once what is in memory must not be changed, or checkpointed.
    #[inline]
    pub fn check_sound(&self) -> Result<()> {
        if self.is_refusing.load(Ordering::Acquire) { self.refusal() } else { Ok(()) }
    }

    #[cold]
    fn refusal(&self) -> Result<()> {
        let Refusals { failure, holds } = &*self.refusals.lock();
        failure.as_ref().or(holds.first().map(|hold| &hold.1)).cloned().map_or(Ok(()), Err)
    }

    /// Like [`Self::check_writable`], for work that may release a hold.
    pub fn check_not_failed(&self) -> Result<()> {
        self.check_open()?;
        self.refusals.lock().failure.clone().map_or(Ok(()), Err)
    }

    #[inline]
    pub fn check_writable(&self) -> Result<()> {
        self.check_open().and_then(|()| self.check_sound())
    }

    /// Refuses all further writes and checkpoints. The first cause is the one that is reported.
    #[cold]
    pub fn fail(&self, cause: &Error) {
        let refusal = cause.context("the region takes no writes until it is reopened");
        let mut refusals = self.refusals.lock();
        if refusals.failure.is_none() {
            refusals.failure = Some(refusal.clone());
            self.is_refusing.store(true, Ordering::Release);
            drop(refusals);
            log::error!("{refusal}");
        }
    }

    /// Refuses all further writes and checkpoints, though nothing has failed.
    pub fn make_read_only(&self) {
        self.refusals.lock().failure = Some(Error::read_only());
        self.is_refusing.store(true, Ordering::Release);
    }

    /// Refuses writes and checkpoints until `number` is released. No checkpoint is under way.
    pub fn hold(&self, number: u32, refusal: Error) {
        let mut refusals = self.refusals.lock();
        if refusals.holds.iter().all(|hold| hold.0 != number) {
            refusals.holds.push((number, refusal));
            self.is_refusing.store(true, Ordering::Release);
        }
    }

    pub fn release(&self, number: u32) {
        let Refusals { failure, holds } = &mut *self.refusals.lock();
        holds.retain(|hold| hold.0 != number);
        self.is_refusing.store(failure.is_some() || !holds.is_empty(), Ordering::Release);
    }

    pub fn is_held(&self) -> bool {
        self.is_refusing.load(Ordering::Acquire) && !self.refusals.lock().holds.is_empty()
    }

    /// Refuses further writes, and waits for those under way. Tells whether the gate was open.
    pub fn close(&self) -> bool {
        let was_open = !self.is_closed.swap(true, Ordering::AcqRel);
        drop(self.shut());
        was_open
    }
}

/// Fails the region if a panic ends a stay, before any checkpoint can see a change half made.
struct Watch<'a> {
    gate: &'a Gate,
    /// The caller may be a destructor, in a panic that is none of ours.
    was_panicking: bool,
}

impl<'a> Watch<'a> {
    #[inline]
    fn new(gate: &'a Gate) -> Self {
        Self { gate, was_panicking: thread::panicking() }
    }
}

impl Drop for Watch<'_> {
    #[inline]
    fn drop(&mut self) {
        if thread::panicking() && !self.was_panicking {
            self.gate.fail(&Error::new(ErrorKind::Internal, "a bug in pagemem struck a write"));
        }
    }
}

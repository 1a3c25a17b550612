//! Whether a region is open, and whether it still takes writes and checkpoints.

use std::sync::atomic::{AtomicBool, Ordering};

use crate::error::{Error, Result};
use crate::sync::Mutex;

#[derive(Default)]
pub struct Health {
    is_closed: AtomicBool,
    /// Whether `refusals` has any.
    is_refusing: AtomicBool,
    refusals: Mutex<Refusals>,
}

/// Why the region refuses writes and checkpoints.
#[derive(Default)]
struct Refusals {
    /// A failure lasts until the region is reopened.
    failure: Option<Error>,
    /// Temporary refusals, each with the number by which it is released.
    holds: Vec<(u32, Error)>,
}

impl Health {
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
        match failure.as_ref().or(holds.first().map(|hold| &hold.1)) {
            Some(refusal) => Err(refusal.clone()),
            None => Ok(()),
        }
    }

    /// Like [`Self::check_writable`], for work that may release a hold.
    pub fn check_not_failed(&self) -> Result<()> {
        self.check_open()?;
        match &self.refusals.lock().failure {
            Some(failure) => Err(failure.clone()),
            None => Ok(()),
        }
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

    /// Refuses writes and checkpoints until `number` is released. No checkpoint may be running.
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

    /// Refuses all further calls. Tells whether the region was open.
    pub fn close(&self) -> bool {
        !self.is_closed.swap(true, Ordering::AcqRel)
    }
}

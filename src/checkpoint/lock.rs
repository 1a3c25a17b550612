//! The checkpoint lock. Every change to a page happens under it, so whoever holds it exclusively sees
//! no change half made. No holder waits for a checkpoint.

use std::thread;

use super::Health;
use crate::error::{Error, ErrorKind};
use crate::sync::{Padded, RwLock, RwLockReadGuard, RwLockWriteGuard, STRIPES, Stripe};

/// A writer shares one stripe, and an exclusive holder takes all stripes in order.
#[derive(Default)]
pub struct CheckpointLock([Padded<RwLock<()>>; STRIPES]);

/// A writer's hold of the checkpoint lock.
pub struct SharedGuard<'a> {
    _watch: PanicWatch<'a>,
    _stripe: RwLockReadGuard<'a, ()>,
}

/// A hold of the checkpoint lock that keeps all writers out.
pub struct Exclusive<'a> {
    _watch: PanicWatch<'a>,
    _stripes: [RwLockWriteGuard<'a, ()>; STRIPES],
}

impl CheckpointLock {
    /// A panic under the guard fails `health`.
    #[inline(always)]
    pub fn shared<'a>(&'a self, stripe: Stripe, health: &'a Health) -> SharedGuard<'a> {
        SharedGuard { _watch: PanicWatch::new(health), _stripe: self.0[stripe.index()].read() }
    }

    /// A panic under the guard fails `health`.
    pub fn exclusive<'a>(&'a self, health: &'a Health) -> Exclusive<'a> {
        Exclusive {
            _watch: PanicWatch::new(health),
            _stripes: self.0.each_ref().map(|stripe| stripe.write()),
        }
    }
}

/// Fails the region if a panic ends a hold of the lock, before any checkpoint can see a change half made.
struct PanicWatch<'a> {
    health: &'a Health,
    /// The caller may be a destructor, in a panic that is none of ours.
    was_panicking: bool,
}

impl<'a> PanicWatch<'a> {
    #[inline]
    fn new(health: &'a Health) -> Self {
        Self { health, was_panicking: thread::panicking() }
    }
}

impl Drop for PanicWatch<'_> {
    #[inline]
    fn drop(&mut self) {
        if thread::panicking() && !self.was_panicking {
            self.health.fail(&Error::new(ErrorKind::Internal, "a bug in pagemem struck a write"));
        }
    }
}

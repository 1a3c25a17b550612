//! Shortages that pass: the system has no descriptor, memory, thread or disk space to spare for now.
//!
//! A shortage is met before anything has changed, so the work can be tried again. Most work is
//! refused with the error. Work that can no longer be refused, such as applying a write that is in
//! the WAL, holds an [`Obligation`], and then waits in [`retry_on_shortage`].

use std::cell::Cell;
use std::marker::PhantomData;
use std::thread;
use std::time::Duration;

use crate::error::{Error, ErrorKind, Result};

/// How long one obligation waits in all. The thread that would end the shortage may be the one that
/// is waiting, so there must be a limit.
const MAX_WAIT: Duration = Duration::from_secs(30);
const FIRST_PAUSE: Duration = Duration::from_micros(100);
const LONGEST_PAUSE: Duration = Duration::from_millis(20);

thread_local! {
    /// The microseconds that this thread may still wait, or `None` if it has no obligation.
    static WAIT_LEFT_US: Cell<Option<u32>> = const { Cell::new(None) };
}

impl Error {
    /// Whether the system lacked something, so that the same work may succeed later.
    pub(crate) fn is_shortage(&self) -> bool {
        matches!(self.kind(), ErrorKind::DiskFull | ErrorKind::OutOfMemory)
    }
}

/// While this lives, the thread's work must be finished. An inner obligation shares the outer one's
/// time limit.
pub struct Obligation {
    is_outermost: bool,
    _bound_to_thread: PhantomData<*const ()>,
}

impl Obligation {
    #[inline]
    pub fn begin() -> Self {
        Self::waiting_at_most(MAX_WAIT)
    }

    #[inline]
    fn waiting_at_most(limit: Duration) -> Self {
        let is_outermost = WAIT_LEFT_US.with(|left| {
            let outer = left.get();
            left.set(outer.or(Some(limit.as_micros() as u32)));
            outer.is_none()
        });
        Self { is_outermost, _bound_to_thread: PhantomData }
    }
}

impl Drop for Obligation {
    #[inline]
    fn drop(&mut self) {
        if self.is_outermost {
            WAIT_LEFT_US.set(None);
        }
    }
}

/// Runs `work`, which changes nothing if it fails. Under an [`Obligation`] it is run again for as
/// long as the system lacks descriptors or memory. A full disk is not waited for, because the room
/// may have to come from a checkpoint, which waits for this thread.
#[inline]
pub fn retry_on_shortage<T>(mut work: impl FnMut() -> Result<T>) -> Result<T> {
    let mut pause = FIRST_PAUSE;
    loop {
        match work() {
            Err(error) if error.kind() == ErrorKind::OutOfMemory && wait(pause) => {}
            outcome => return outcome,
        }
        pause = LONGEST_PAUSE.min(2 * pause);
    }
}

/// Sleeps if the thread's obligation has that much time left, and tells whether it had.
#[cold]
fn wait(pause: Duration) -> bool {
    let left = WAIT_LEFT_US.get().and_then(|left| left.checked_sub(pause.as_micros() as u32));
    if left.is_some() {
        WAIT_LEFT_US.set(left);
        thread::sleep(pause);
    }
    left.is_some()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How often work is tried that fails `failures` times with `kind`.
    fn tries(kind: ErrorKind, failures: u32) -> u32 {
        let mut tries = 0;
        let outcome = retry_on_shortage(|| {
            tries += 1;
            if tries > failures { Ok(()) } else { Err(Error::new(kind, "refused")) }
        });
        assert_eq!(outcome.is_ok(), tries > failures);
        tries
    }

    #[test]
    fn only_work_under_an_obligation_waits_and_only_for_memory_or_descriptors() {
        assert_eq!(tries(ErrorKind::OutOfMemory, 3), 1);
        let outer = Obligation::begin();
        drop(Obligation::begin());
        assert_eq!(tries(ErrorKind::OutOfMemory, 3), 4);
        assert_eq!(tries(ErrorKind::DiskFull, 3), 1);
        assert_eq!(tries(ErrorKind::Io, 3), 1);
        drop(outer);
        assert_eq!(tries(ErrorKind::OutOfMemory, 3), 1);
    }

    #[test]
    fn all_waits_of_one_obligation_share_its_time_limit() {
        let _outer = Obligation::waiting_at_most(FIRST_PAUSE * (1 + 2 + 4));
        assert_eq!(tries(ErrorKind::OutOfMemory, 100), 4);
        let _inner = Obligation::begin();
        assert_eq!(tries(ErrorKind::OutOfMemory, 100), 1);
    }
}

//! The background thread that collects the log and writes index files.

use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{AcqRel, Relaxed};
use std::time::{Duration, Instant};

use super::collect::Need;
use super::store::Store;
use crate::error::{Error, ErrorKind, Result};
use crate::sync::{Condvar, Mutex};
use crate::sys::thread::{self, JoinHandle};

/// A round can cost syncs, so one should serve many truncations.
const REST: Duration = Duration::from_millis(100);
/// The rest doubles with each round that fails, up to this.
const LONGEST_REST: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Worker {
    handle: Mutex<Option<JoinHandle>>,
    is_wanted: AtomicBool,
    is_stopped: Mutex<bool>,
    changed: Condvar,
}

impl Worker {
    /// Asks for a round.
    #[inline]
    pub fn wake(&self) {
        if !self.is_wanted.swap(true, AcqRel) {
            drop(self.is_stopped.lock());
            self.changed.notify_all();
        }
    }

    /// Waits for the thread's end.
    pub fn stop(&self) {
        *self.is_stopped.lock() = true;
        self.changed.notify_all();
        // A panic has failed the store already.
        if let Some(handle) = self.handle.lock().take() {
            handle.join();
        }
    }

    /// Rests, and waits until a round is wanted. Tells whether to run it.
    fn await_round(&self, rest: Duration) -> bool {
        let began = Instant::now();
        let mut is_stopped = self.is_stopped.lock();
        while !*is_stopped && let Some(left) = rest.checked_sub(began.elapsed()) {
            is_stopped = self.changed.wait_for(is_stopped, left);
        }
        while !*is_stopped && !self.is_wanted.load(Relaxed) {
            is_stopped = self.changed.wait(is_stopped);
        }
        // A caller that found the flag set sent no wake-up, so this round must see that caller's
        // work.
        self.is_wanted.swap(false, AcqRel);
        !*is_stopped
    }
}

impl Store {
    /// Starts the thread, which keeps the store alive until it is closed.
    pub fn start_worker(self: &Arc<Self>) -> Result<()> {
        let store = self.clone();
        *self.worker.handle.lock() = Some(thread::spawn("pagemem-raft", move || {
            if panic::catch_unwind(AssertUnwindSafe(|| store.work())).is_err() {
                let bug = Error::new(ErrorKind::Internal, "a bug in pagemem struck a collection");
                let failure = store.fail(ErrorKind::Internal, &bug);
                log::error!("{failure}");
            }
        })?);
        // The previous incarnation may have left work undone.
        self.worker.wake();
        Ok(())
    }

    fn work(&self) {
        let mut rest = REST;
        while self.worker.await_round(rest) {
            match self.collect_with(Need::Routine) {
                Ok(()) => rest = REST,
                Err(error) if error.kind() == ErrorKind::Closed => return,
                Err(error) => {
                    log::warn!("the Raft log could not be collected: {error}");
                    if self.check_health().and_then(|()| self.wal.check()).is_err() {
                        return;
                    }
                    // The cause may pass, and an idle log would not ask again.
                    rest = LONGEST_REST.min(2 * rest);
                    self.worker.wake();
                }
            }
        }
    }
}

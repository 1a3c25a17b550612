//! The expiry thread, the writers that help it, and the clock's mark on the disk.
//!
//! 1. Reads hide an expired entry by themselves, so only its room is at stake here.
//! 2. Its removal is not logged. An entry that a crash brings back has still expired: the next
//!    opening's time is never before the last mark, and goes on from there by the wall clock.
//! 3. A replay asks no clock, and so finds each entry that a record needs.
//! 4. While expiry is behind, each new deadline is a debt of two removals, which writers pay before
//!    they go on. So the backlog shrinks, however many writers there are.

use std::panic::{self, AssertUnwindSafe};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock};
use std::thread::{self, JoinHandle, Thread};
use std::time::{Duration, Instant};

use super::cache::Cache;
use super::clock::Mark;
use super::expiry_pass::{Pass, STEP_LEN, Urgency};
use super::region::Region;
use crate::error::{Error, ErrorKind, Result};
use crate::rows::Value;
use crate::storage::WalMode;
use crate::sync::{Mutex, MutexGuard};
use crate::sys;

/// How often the thread looks for entries that are due.
const TICK: Duration = Duration::from_millis(250);
/// Expiry is behind when the last finished pass began longer ago than this.
const MAX_LAG_MS: u64 = 500;
const DEBT_PER_DEADLINE: usize = 2;
/// How long the thread stands back for writers that want to remove entries themselves.
const STAND_BACK: Duration = Duration::from_micros(200);

#[derive(Default)]
pub struct Expiry {
    is_started: AtomicBool,
    is_stopping: AtomicBool,
    /// A deadline was set since the last mark.
    has_news: AtomicBool,
    /// What was due at this time has been removed, or waits for a listener.
    caught_up_ms: AtomicU64,
    /// How many removals writers owe.
    debt: AtomicUsize,
    worker: Mutex<Option<JoinHandle<()>>>,
    thread: OnceLock<Thread>,
    pass: Mutex<Pass>,
    /// How many writers are waiting for `pass`.
    waiting_writers: AtomicUsize,
    /// Held while the next is written.
    last_mark: Mutex<Option<Mark>>,
}

impl Expiry {
    /// Whether any entry may have a deadline.
    #[inline]
    pub fn is_started(&self) -> bool {
        self.is_started.load(Acquire)
    }

    /// Comes with each deadline that is set at `now_ms`.
    #[inline]
    pub fn note_deadline(&self, now_ms: u64) {
        if !self.has_news.load(Relaxed) {
            self.has_news.store(true, Relaxed);
        }
        if now_ms.saturating_sub(self.caught_up_ms.load(Relaxed)) > MAX_LAG_MS {
            self.debt.fetch_add(DEBT_PER_DEADLINE, Relaxed);
        }
    }

    pub fn is_stopping(&self) -> bool {
        self.is_stopping.load(Relaxed)
    }

    pub fn thread(&self) -> Option<&Thread> {
        self.thread.get()
    }

    fn lock_pass_as_writer(&self) -> MutexGuard<'_, Pass> {
        self.waiting_writers.fetch_add(1, Relaxed);
        let pass = self.pass.lock();
        self.waiting_writers.fetch_sub(1, Relaxed);
        pass
    }
}

impl Region {
    /// Sets the clock of a recovered region, whose log has shown that it is `earliest_ms` at least.
    pub fn resume_clock(&self, earliest_ms: u64) -> Result<()> {
        let stored = &self.catalog.stored;
        let mark = self.copy_stored(stored, Mark::KEY)?.map(|bytes| Mark::decode(&bytes));
        let mark = mark.transpose().map_err(|error| stored.blame(&error))?;
        self.clock.resume(mark, earliest_ms);
        *self.expiry.last_mark.lock() = mark;
        Ok(())
    }

    /// Starts the thread if the opening has found deadlines.
    pub fn resume_expiry(self: &Arc<Self>) -> Result<()> {
        let has_deadlines = |cache: &Arc<Cache>| {
            cache.partitions().any(|(_, _, partition)| partition.deadlines.root().is_some())
        };
        if self.catalog.all().iter().any(has_deadlines) { self.spawn_expiry() } else { Ok(()) }
    }

    /// Comes before each write of a deadline, outside the gate. A deadline means nothing without a mark.
    #[inline]
    pub fn start_expiry(self: &Arc<Self>) -> Result<()> {
        if !self.expiry.is_started() {
            return self.keep_mark(false).and_then(|()| self.spawn_expiry());
        }
        if self.expiry.debt.load(Relaxed) >= STEP_LEN {
            self.pay_expiry_debt();
        }
        Ok(())
    }

    #[cold]
    fn spawn_expiry(self: &Arc<Self>) -> Result<()> {
        let mut worker = self.expiry.worker.lock();
        if self.expiry.is_stopping() {
            return Err(Error::region_closed());
        }
        if worker.is_none() {
            let region = self.clone();
            self.expiry.caught_up_ms.store(self.clock.now_ms(), Relaxed);
            let spawned = sys::thread::spawn("pagemem-ttl", move || region.run_expiry())?;
            let _ = self.expiry.thread.set(spawned.thread().clone());
            *worker = Some(spawned);
            self.expiry.is_started.store(true, Release);
        }
        Ok(())
    }

    /// Ends the thread, and leaves a last mark. The gate is still open.
    pub fn stop_expiry(&self) {
        let worker = {
            let mut worker = self.expiry.worker.lock();
            self.expiry.is_stopping.store(true, Relaxed);
            worker.take()
        };
        if let Some(worker) = worker {
            worker.thread().unpark();
            let _ = worker.join();
            self.try_to_mark(true);
        }
    }

    fn run_expiry(&self) {
        let work = AssertUnwindSafe(|| {
            let mut next_tick = Instant::now() + TICK;
            while !self.expiry.is_stopping() {
                if self.expiry.waiting_writers.load(Relaxed) > 0 {
                    thread::sleep(STAND_BACK);
                }
                let mut pass = self.expiry.pass.lock();
                if Instant::now() >= next_tick {
                    next_tick = Instant::now() + TICK;
                    self.tick(&mut pass);
                }
                self.step(&mut pass, Urgency::Routine);
                if pass.is_over() {
                    drop(pass);
                    // A listener that has caught up unparks the thread.
                    thread::park_timeout(next_tick.saturating_duration_since(Instant::now()));
                    if Instant::now() < next_tick {
                        self.expiry.pass.lock().retry_waiting();
                    }
                }
            }
        });
        if panic::catch_unwind(work).is_err() {
            self.gate.fail(&Error::new(ErrorKind::Internal, "a bug in pagemem struck expiry"));
        }
    }

    /// Begins a pass, unless one is under way.
    fn tick(&self, pass: &mut Pass) {
        let is_over = pass.is_over();
        if is_over {
            pass.begin(self);
        }
        self.try_to_mark(is_over && !pass.is_over());
    }

    /// Gives the number of entries that it has dealt with.
    fn step(&self, pass: &mut Pass, urgency: Urgency) -> usize {
        let Expiry { debt, caught_up_ms, .. } = &self.expiry;
        let done = pass.step(self, urgency);
        let _ = debt.fetch_update(Relaxed, Relaxed, |debt| Some(debt.saturating_sub(done)));
        if pass.is_over() {
            caught_up_ms.fetch_max(pass.now_ms(), Relaxed);
        }
        done
    }

    /// Takes steps until `is_enough` holds of what one has done, or a new pass has ended. Tells
    /// whether it was enough. The caller is outside the gate.
    fn expire_until(&self, urgency: Urgency, mut is_enough: impl FnMut(usize) -> bool) -> bool {
        let (mut pass, mut has_begun_one) = (self.expiry.lock_pass_as_writer(), false);
        let mut done = 0;
        while !is_enough(done) {
            if pass.is_over() {
                if has_begun_one {
                    self.expiry.debt.store(0, Relaxed);
                    return false;
                }
                self.tick(&mut pass);
                has_begun_one = true;
            }
            done = self.step(&mut pass, urgency);
        }
        true
    }

    #[cold]
    fn pay_expiry_debt(&self) {
        self.expire_until(Urgency::Routine, |_| self.expiry.debt.load(Relaxed) < STEP_LEN);
    }

    /// Removes a few expired entries for a write that lacks room. Tells whether there may be more.
    pub fn expire_for_room(&self) -> bool {
        self.expire_until(Urgency::RoomNeeded, |done| done > 0)
    }

    /// Does at once what the thread would do by its next tick. Tells whether that was anything.
    pub fn reclaim_some(&self) -> bool {
        let mut total = 0;
        self.expire_until(Urgency::Routine, |done| {
            total += done;
            false
        });
        total > 0
    }

    pub fn advance_clock(&self, ms: u64) -> Result<()> {
        self.gate.check_open()?;
        self.clock.advance(ms)?;
        if self.expiry.is_started() {
            self.try_to_mark(true);
        }
        // A fuzz target's region does not live until the thread's next look.
        while cfg!(feature = "fuzzing") && self.reclaim_some() {}
        Ok(())
    }

    /// Without the mark, lives are still right unless the wall clock is wrong at the next opening.
    fn try_to_mark(&self, is_needed: bool) {
        if let Err(cause) = self.keep_mark(is_needed) {
            log::debug!("the time could not be stored: {cause}");
            self.expiry.has_news.store(true, Relaxed);
        }
    }

    /// Stores the time, if that `is_needed` or the last mark would mislead.
    #[cold]
    fn keep_mark(&self, is_needed: bool) -> Result<()> {
        if self.checkpointer.is_none() {
            return Ok(());
        }
        let mut last = self.expiry.last_mark.lock();
        let is_needed = self.expiry.has_news.swap(false, Relaxed) || is_needed;
        let mark = self.clock.mark();
        let misleads = last.is_some_and(|last| last.disagrees_with(mark));
        if !is_needed && !misleads && last.is_some() {
            return Ok(());
        }
        let (stored, bytes) = (&self.catalog.stored, mark.encode());
        self.with_key(stored, Mark::KEY, bytes.len(), |session, probe, _| {
            session.local().write(stored, probe, Some(Value::endless(&bytes)))
        })?;
        *last = Some(mark);
        // In `fsync` mode nothing else would sync it, or the renewals before it.
        if misleads || self.wal_mode == WalMode::Fsync { self.sync() } else { Ok(()) }
    }
}

//! When checkpoints run, and how writers are held back for them.

use std::mem;
use std::panic::{self, AssertUnwindSafe};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use super::{CheckpointConfig, Checkpointer, Subject, dirty_pages};
use crate::error::{Error, ErrorKind, Result};
use crate::memory::Memory;
use crate::sync::{self, Condvar, Mutex};
use crate::wal::Wal;

/// The pause after a round that met a shortage.
const RETRY_AFTER: Duration = Duration::from_millis(100);

/// Where the data is larger than memory, pages are dirty again at once, and most of what a checkpoint
/// writes is wasted. So dirty pages trigger a checkpoint only when this many times the previous
/// checkpoint's duration has passed. Meanwhile they are written ahead into the next checkpoint's
/// delta.
const REST_FACTOR: u32 = 20;

/// The checkpoint that removes a dropped cache's files waits for the pause that [`REST_FACTOR`] sets,
/// but no longer than this.
const MAX_CLEANUP_REST: Duration = Duration::from_secs(4);

/// What the host is told to raise when the volume's room holds writers back.
const FREE_SPACE: &str = "the volume's free space";

/// Writers slow down from this share of a bound, and stop at the bound.
const THROTTLE_FROM: f64 = 0.75;
/// What each byte written costs, halfway from [`THROTTLE_FROM`] to the bound.
const DELAY_PER_BYTE_NS: f64 = 4.0;
/// What a write weighs beside its own bytes.
const WRITE_OVERHEAD_BYTES: usize = 100;
/// The shortest sleep that the system gives. A smaller delay becomes a proportional chance of
/// sleeping this long.
const NAP: Duration = Duration::from_micros(200);
const MAX_DELAY: Duration = Duration::from_millis(20);

pub struct Schedule {
    max_indexed_pages: usize,
    due_at_dirty_pages: usize,
    /// In `physical` mode: the dirty pages at which writers wait for a checkpoint to begin.
    max_dirty_pages: Option<usize>,
    interval: Duration,
    cleanup_delay: Duration,
    /// The thread has been woken, so that writers need not do it again.
    is_awake: AtomicBool,
    state: Mutex<State>,
    work_arrived: Condvar,
    round_ended: Condvar,
}

#[derive(Default)]
struct State {
    is_stopping: bool,
    is_requested: bool,
    /// A writer has found the disk full since the last round began.
    is_short_of_room: bool,
    rounds_begun: u64,
    rounds_ended: u64,
    /// The last round that committed a checkpoint of its own.
    succeeded: u64,
    /// The last round that failed, and why. It stays, because whoever waits for that round may wake
    /// only after another, which need not have taken a checkpoint.
    failed: Option<(u64, Error)>,
    /// Whether the last round to end has failed.
    is_failing: bool,
}

impl State {
    fn failure_after(&self, round: u64) -> Option<&Error> {
        self.failed.as_ref().filter(|failed| failed.0 > round).map(|failed| &failed.1)
    }
}

/// One iteration of the background thread's loop.
struct Round {
    number: u64,
    is_requested: bool,
    is_short_of_room: bool,
}

/// The times that the background thread goes by.
struct Timers {
    last_checkpoint: Instant,
    /// Until then, dirty pages alone start no checkpoint.
    rests_until: Instant,
    /// When a checkpoint must remove the files of the spaces that are dropped by now.
    cleanup_at: Option<Instant>,
}

impl Schedule {
    pub fn new(memory: &Memory, config: &CheckpointConfig) -> Self {
        let &CheckpointConfig { interval, cleanup_delay, is_physical, .. } = config;
        let half = memory.frame_count() / 2;
        Self {
            max_indexed_pages: memory.max_indexed_pages(),
            due_at_dirty_pages: if is_physical { half / 2 } else { half },
            max_dirty_pages: is_physical.then_some(half),
            interval,
            cleanup_delay,
            is_awake: AtomicBool::new(false),
            state: Mutex::default(),
            work_arrived: Condvar::default(),
            round_ended: Condvar::default(),
        }
    }

    /// Wakes the waiting writers, so that they check their condition again.
    pub fn note_progress(&self) {
        let _state = self.state.lock();
        self.round_ended.notify_all();
    }
}

impl Checkpointer {
    /// The bytes of WAL that a checkpoint would release. What a crash has left of a long record lies
    /// after the WAL's end, and does not count until a record follows it.
    #[inline]
    fn wal_bytes_in_use(&self) -> u64 {
        let bytes = self.wal.get().map_or(0, Wal::live_bytes);
        if bytes >= self.limits.wal_bytes() / 2 && !self.has_new_records() { 0 } else { bytes }
    }

    /// Whether the WAL, the dirty pages or the deltas' indexes call for a checkpoint.
    #[inline]
    pub fn is_due(&self, subject: &impl Subject) -> bool {
        self.nears_bounds(subject) || self.is_mostly_dirty(subject)
    }

    #[inline]
    fn nears_bounds(&self, subject: &impl Subject) -> bool {
        // Their sum would start checkpoints sooner, which slows a load of more data than memory.
        let entries = self.store.indexed_pages().max(self.store.fingerprint_entries());
        self.wal_bytes_in_use() >= self.limits.wal_bytes() / 2
            || entries >= self.schedule.max_indexed_pages / 2
            || self.nears_room(subject)
    }

    /// Whether the changed pages take half of their share of the volume.
    #[inline]
    pub(super) fn nears_room(&self, subject: &impl Subject) -> bool {
        let pages = dirty_pages(subject).in_current() + self.store.indexed_pages();
        pages >= self.limits.pending_pages() / 2
    }

    #[inline]
    fn is_mostly_dirty(&self, subject: &impl Subject) -> bool {
        dirty_pages(subject).in_current() >= self.schedule.due_at_dirty_pages
    }

    /// How near the WAL, the deltas' indexes or the dirty pages are to their bound, where 1 means at
    /// the bound. It also names the option or resource that sets the nearest bound.
    fn pressure(&self, subject: &impl Subject) -> (f64, &'static str) {
        let wal = self.wal_bytes_in_use() as f64 / self.limits.wal_bytes() as f64;
        let entries = self.store.indexed_pages() + self.store.fingerprint_entries();
        let indexes = entries as f64 / self.schedule.max_indexed_pages as f64;
        let dirty = self.held_pages(subject).map_or(0.0, |(held, max)| held as f64 / max as f64);
        let memory = indexes.max(dirty);
        let room = if self.nears_room(subject) { self.share_of_room(subject) } else { 0.0 };
        if room > wal.max(memory) {
            (room, FREE_SPACE)
        } else if wal >= memory {
            (wal, if self.limits.is_wal_set_by_room() { FREE_SPACE } else { "wal_size" })
        } else {
            (memory, "max_size")
        }
    }

    /// How much of their limit the changed pages take, with those of the running checkpoint.
    #[cold]
    fn share_of_room(&self, subject: &impl Subject) -> f64 {
        let dirty = subject.memory().usage().dirty as usize / self.store.page_size();
        (dirty + self.store.indexed_pages()) as f64 / self.limits.pending_pages() as f64
    }

    /// The dirty pages that cannot be written before their checkpoint begins, and their bound.
    fn held_pages(&self, subject: &impl Subject) -> Option<(usize, usize)> {
        let max = self.schedule.max_dirty_pages?;
        let dirty = dirty_pages(subject);
        dirty.journal.is_recording().then(|| (dirty.in_current(), max))
    }

    /// Whether the last checkpoint has failed.
    pub fn is_failing(&self) -> bool {
        self.schedule.state.lock().is_failing
    }

    /// Waits for the next checkpoint to begin, if that leaves more room for a write of `pages`.
    pub fn make_way(&self, subject: &impl Subject, pages: usize) -> Result<()> {
        let crowded = dirty_pages(subject).current();
        if self.held_pages(subject).is_none_or(|(held, max)| held == 0 || held + pages <= max) {
            return Ok(());
        }
        self.schedule.state.lock().is_requested = true;
        let is_crowded = || dirty_pages(subject).current() == crowded;
        self.hold_back("max_size", || self.wait_while(subject, is_crowded))
    }

    /// Holds back a writer of `bytes` for as long as the disk needs. The writer must hold no lock
    /// yet.
    #[inline]
    pub fn admit(&self, subject: &impl Subject, bytes: usize) -> Result<()> {
        if self.schedule.max_dirty_pages.is_some() {
            self.check_wal(subject)?;
        }
        self.follow_wal();
        if self.is_due(subject) { self.throttle(subject, bytes) } else { Ok(()) }
    }

    /// A WAL that takes page records alone may have failed without any writer hearing of it.
    #[inline(never)]
    fn check_wal(&self, subject: &impl Subject) -> Result<()> {
        let Some(wal) = self.wal.get() else { return Ok(()) };
        wal.check().inspect_err(|cause| subject.health().fail(cause))
    }

    #[inline(never)]
    fn throttle(&self, subject: &impl Subject, bytes: usize) -> Result<()> {
        let schedule = &self.schedule;
        if self.store.is_read_only() {
            return subject.health().check_writable();
        }
        if !schedule.is_awake.load(Relaxed) {
            let _state = schedule.state.lock();
            schedule.is_awake.store(true, Relaxed);
            schedule.work_arrived.notify_all();
        }
        if bytes > self.store.page_size() {
            self.make_way(subject, bytes / self.store.page_size())?;
        }
        let (pressure, option) = self.pressure(subject);
        let excess = (pressure - THROTTLE_FROM) / (1.0 - THROTTLE_FROM);
        if excess >= 1.0 {
            let is_at_bound = || self.pressure(subject).0 >= 1.0;
            return self.hold_back(option, || self.wait_while(subject, is_at_bound));
        }
        if excess > 0.0 {
            let weight = (bytes + WRITE_OVERHEAD_BYTES) as f64;
            let delay_ns = weight * DELAY_PER_BYTE_NS * excess / (1.0 - excess);
            if sync::rng().f64() * (NAP.as_nanos() as f64) < delay_ns {
                let delay = Duration::from_nanos(delay_ns as u64).clamp(NAP, MAX_DELAY);
                self.hold_back(option, || std::thread::sleep(delay));
            }
        }
        Ok(())
    }

    /// Runs a writer's `wait` for the bound that `option` sets, and keeps account of it.
    fn hold_back<T>(&self, option: &str, wait: impl FnOnce() -> T) -> T {
        self.report_throttling(option);
        let began = Instant::now();
        let outcome = wait();
        self.throttled.add(began.elapsed());
        outcome
    }

    /// Waits for something that checkpoints bring about.
    pub fn wait_while(&self, subject: &impl Subject, must_wait: impl Fn() -> bool) -> Result<()> {
        let mut state = self.schedule.state.lock();
        // An earlier failure may be out of date, so only a later round's counts.
        let begun_before = state.rounds_begun;
        while must_wait() {
            subject.health().check_writable()?;
            if let Some(error) = state.failure_after(begun_before).filter(|_| state.is_failing) {
                return Err(error.context("writes wait for a checkpoint, which failed"));
            }
            // A round that fails uses a request up, and the next may succeed without a checkpoint.
            state.is_requested |= state.is_failing || !self.schedule.is_awake.load(Relaxed);
            self.schedule.work_arrived.notify_all();
            state = self.schedule.round_ended.wait_for(state, RETRY_AFTER);
        }
        Ok(())
    }

    /// Returns once a checkpoint that began after the call has ended.
    pub fn request(&self, subject: &impl Subject) -> Result<()> {
        let mut state = self.schedule.state.lock();
        let begun_before = state.rounds_begun;
        state.is_requested = true;
        self.schedule.work_arrived.notify_all();
        while state.succeeded <= begun_before {
            subject.health().check_writable()?;
            if let Some(error) = state.failure_after(begun_before) {
                return Err(error.context("the checkpoint failed"));
            }
            state = self.schedule.round_ended.wait_for(state, RETRY_AFTER);
        }
        Ok(())
    }

    /// Like [`Self::request`], and waits for the merge too.
    pub fn request_merged(&self, subject: &impl Subject) -> Result<()> {
        self.request(subject)?;
        let mut state = self.schedule.state.lock();
        let round = state.succeeded;
        while state.rounds_ended < round {
            subject.health().check_writable()?;
            state = self.schedule.round_ended.wait_for(state, RETRY_AFTER);
        }
        match state.failure_after(round - 1) {
            Some(error) => Err(error.context("the merge failed")),
            None => Ok(()),
        }
    }

    /// Starts a checkpoint soon, if that would release WAL segments or delete files.
    pub fn note_full_disk(&self) {
        let mut state = self.schedule.state.lock();
        state.is_short_of_room = true;
        // After a failed round the thread retries by itself, and waking it would cut its pause short.
        if !state.is_failing {
            self.schedule.work_arrived.notify_all();
        }
    }

    /// Makes the background thread look for work.
    pub fn wake(&self) {
        let _state = self.schedule.state.lock();
        self.schedule.work_arrived.notify_all();
    }

    /// Makes [`Self::run`] return.
    pub fn stop(&self) {
        self.schedule.state.lock().is_stopping = true;
        self.schedule.work_arrived.notify_all();
        self.schedule.round_ended.notify_all();
    }

    /// The work of the background thread.
    pub fn run(&self, subject: &impl Subject) {
        let rounds = AssertUnwindSafe(|| self.run_rounds(subject));
        let bug = |_| Err(Error::new(ErrorKind::Internal, "a bug in pagemem struck a checkpoint"));
        if let Err(error) = panic::catch_unwind(rounds).unwrap_or_else(bug) {
            subject.health().fail(&error);
            self.schedule.round_ended.notify_all();
        }
    }

    fn run_rounds(&self, subject: &impl Subject) -> Result<()> {
        let now = Instant::now();
        let mut timers = Timers { last_checkpoint: now, rests_until: now, cleanup_at: None };
        while let Some(round) = self.next_round(subject, &mut timers) {
            let is_time = timers.last_checkpoint.elapsed() >= self.schedule.interval;
            if is_time {
                timers.last_checkpoint = Instant::now();
            }
            self.revise_limits();
            let mut outcome = self.finish(subject);
            // A merge needs the file of a dropped space, and room in it, until the drop is committed.
            let is_drop_first =
                self.store.has_dropped() && (self.store.has_unmerged() || round.is_short_of_room);
            if !is_drop_first {
                // Merging what is committed may be all that the deltas' indexes need.
                outcome = outcome.and_then(|()| self.merge());
            }
            // Nothing is written ahead of a checkpoint that may go in place.
            let writes_ahead = self.schedule.max_dirty_pages.is_none();
            let is_wanted = is_drop_first
                || timers.cleanup_at.is_some_and(|at| at <= Instant::now())
                || self.nears_bounds(subject)
                || self.is_mostly_dirty(subject)
                    && !(writes_ahead && Instant::now() < timers.rests_until)
                || is_time && self.is_needed(subject)
                || round.is_short_of_room && self.has_new_records();
            if round.is_requested || is_wanted && outcome.is_ok() {
                (timers.last_checkpoint, timers.cleanup_at) = (Instant::now(), None);
                outcome = self.take(subject, || self.wal_end());
                if outcome.is_ok() {
                    self.schedule.state.lock().succeeded = round.number;
                    self.schedule.round_ended.notify_all();
                    outcome = self.merge();
                }
                timers.rests_until =
                    Instant::now() + REST_FACTOR * timers.last_checkpoint.elapsed();
            } else if outcome.is_ok() && writes_ahead && self.is_mostly_dirty(subject) {
                outcome = self.with_room_of_wal(|| dirty_pages(subject).write_ahead());
            }
            if outcome.is_ok() {
                self.revise_limits();
                self.keep_reserve();
            }
            self.end_round(round.number, outcome)?;
        }
        Ok(())
    }

    /// How long it is until the checkpoint that removes the files of dropped spaces. The delay lets
    /// one checkpoint serve a whole series of drops.
    fn time_to_cleanup(&self, timers: &mut Timers) -> Duration {
        if !self.store.has_dropped() {
            timers.cleanup_at = None;
            return Duration::MAX;
        }
        let now = Instant::now();
        let rested = timers.rests_until.min(now + MAX_CLEANUP_REST);
        let at = timers.cleanup_at.get_or_insert(rested.max(now + self.schedule.cleanup_delay));
        at.saturating_duration_since(now)
    }

    /// Waits for work.
    fn next_round(&self, subject: &impl Subject, timers: &mut Timers) -> Option<Round> {
        let schedule = &self.schedule;
        let mut state = schedule.state.lock();
        if state.is_failing && !state.is_stopping && !state.is_requested {
            state = schedule.work_arrived.wait_for(state, RETRY_AFTER);
        }
        while !state.is_stopping {
            schedule.is_awake.store(false, Relaxed);
            if subject.health().is_held() {
                state = schedule.work_arrived.wait(state);
                continue;
            }
            let time_left = schedule.interval.saturating_sub(timers.last_checkpoint.elapsed());
            let time_left = time_left.min(self.time_to_cleanup(timers));
            let has_work = state.is_requested
                || state.is_short_of_room
                || state.is_failing
                || time_left.is_zero();
            if has_work || self.is_due(subject) || self.store.has_unmerged() {
                schedule.is_awake.store(true, Relaxed);
                state.rounds_begun += 1;
                return Some(Round {
                    number: state.rounds_begun,
                    is_requested: mem::take(&mut state.is_requested),
                    is_short_of_room: mem::take(&mut state.is_short_of_room),
                });
            }
            state = schedule.work_arrived.wait_for(state, time_left);
        }
        None
    }

    /// Publishes a round's outcome. A shortage is retried, and any other error ends the thread.
    fn end_round(&self, round: u64, outcome: Result<()>) -> Result<()> {
        let mut state = self.schedule.state.lock();
        let error = match outcome {
            Err(error) if !error.is_shortage() => return Err(error),
            outcome => outcome.err(),
        };
        state.rounds_ended = round;
        let was_failing = mem::replace(&mut state.is_failing, error.is_some());
        if let Some(error) = &error {
            state.failed = Some((round, error.clone()));
        }
        drop(state);
        self.schedule.round_ended.notify_all();
        let path = || self.store.path();
        match (was_failing, error) {
            (false, Some(error)) => {
                log::warn!("{:?}: checkpoints wait for a shortage to pass: {error}", path())
            }
            (true, None) => log::info!("{:?}: checkpoints succeed again", path()),
            _ => {}
        }
        Ok(())
    }
}

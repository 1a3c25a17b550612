//! Taking expired entries out, in the background, and keeping the clock's mark on the disk.
//!
//! 1. Reads hide an expired entry by themselves, so nothing here is urgent.
//! 2. Its removal is not logged. An entry that a crash brings back has still expired: the next
//!    opening's time is never before the last mark, and goes on from there by the wall clock.
//! 3. A replay asks no clock, and so finds each entry that a record needs.

use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::thread::JoinHandle;
use std::time::Duration;

use super::cache::{Cache, with_layout};
use super::clock::Mark;
use super::region::Region;
use super::write::Session;
use crate::error::{Error, ErrorKind, Result};
use crate::listeners::Cause;
use crate::rows::{Reader, Value};
use crate::storage::WalMode;
use crate::sync::{Condvar, Mutex};
use crate::sys::thread;
use crate::tree::{Filing, Layout};

/// How often the thread looks for entries that are due.
const TICK: Duration = Duration::from_millis(250);
/// How long what could not be done is left alone.
const RETRY_AFTER_MS: u64 = 1000;
/// After this many filings of one partition, the others have their turn.
const FILINGS_PER_ROUND: usize = 4096;

#[derive(Default)]
pub struct Expiry {
    is_started: AtomicBool,
    is_stopping: AtomicBool,
    /// A deadline was set since the last mark.
    has_news: AtomicBool,
    worker: Mutex<Option<JoinHandle<()>>>,
    stopped: Condvar,
    /// Held for a round.
    reclaiming: Mutex<()>,
    /// Held while the next is written.
    last_mark: Mutex<Option<Mark>>,
}

impl Expiry {
    /// Whether any entry may have a deadline.
    #[inline]
    pub fn is_started(&self) -> bool {
        self.is_started.load(Acquire)
    }

    #[inline]
    pub fn note_deadline(&self) {
        if !self.has_news.load(Relaxed) {
            self.has_news.store(true, Relaxed);
        }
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

    /// Comes before each deadline, which means nothing without a mark.
    #[inline]
    pub fn start_expiry(self: &Arc<Self>) -> Result<()> {
        if self.expiry.is_started() {
            return Ok(());
        }
        self.keep_mark(false).and_then(|()| self.spawn_expiry())
    }

    #[cold]
    fn spawn_expiry(self: &Arc<Self>) -> Result<()> {
        let mut worker = self.expiry.worker.lock();
        if self.expiry.is_stopping.load(Relaxed) {
            return Err(Error::region_closed());
        }
        if worker.is_none() {
            let region = self.clone();
            *worker = Some(thread::spawn("pagemem-ttl", move || region.run_expiry())?);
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
            self.expiry.stopped.notify_all();
            let _ = worker.join();
            self.try_to_mark(true);
        }
    }

    fn run_expiry(&self) {
        let is_stopping = || self.expiry.is_stopping.load(Relaxed);
        let ticks = AssertUnwindSafe(|| {
            loop {
                let worker = self.expiry.worker.lock();
                if is_stopping() {
                    return;
                }
                drop(self.expiry.stopped.wait_for(worker, TICK));
                while !is_stopping() && self.reclaim_round() >= FILINGS_PER_ROUND {}
            }
        });
        if panic::catch_unwind(ticks).is_err() {
            self.gate.fail(&Error::new(ErrorKind::Internal, "a bug in pagemem struck expiry"));
        }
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
            self.expiry.note_deadline();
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

    /// Takes one round through the partitions with filings that are due. Tells whether it did
    /// anything, so that another round may do more. The caller is outside the gate.
    pub fn reclaim_some(&self) -> bool {
        self.reclaim_round() > 0
    }

    /// Gives the number of filings that it has dealt with.
    fn reclaim_round(&self) -> usize {
        let _reclaiming = self.expiry.reclaiming.lock();
        let (now_ms, caches) = (self.clock.now_ms(), self.catalog.all());
        let partitions =
            caches.iter().flat_map(|cache| cache.partitions().map(move |it| (cache, it)));
        let mut due = partitions.filter(|(_, (_, _, it))| it.deadlines.is_due(now_ms)).peekable();
        self.try_to_mark(due.peek().is_some());
        let mut done = 0;
        for (cache, (place, _, partition)) in due {
            if self.expiry.is_stopping.load(Relaxed) {
                break;
            }
            partition.deadlines.begin_round();
            let mut round = Round { cache, place, now_ms, last: None, done: 0, key: Vec::new() };
            if let Err(cause) = round.run(self) {
                round.put_off(&cause);
            }
            done += round.done;
        }
        done
    }
}

/// One pass over the filings of a partition that are due.
struct Round<'a> {
    cache: &'a Cache,
    place: usize,
    now_ms: u64,
    last: Option<Filing>,
    done: usize,
    key: Vec<u8>,
}

impl Round<'_> {
    fn run(&mut self, region: &Region) -> Result<()> {
        while region.inside(0, |session| self.take_next_few(session))? {}
        Ok(())
    }

    fn put_off(&self, cause: &Error) {
        log::debug!("expired entries are left for later: {}", self.cache.blame(cause));
        self.cache.partition(self.place).deadlines.expect(self.now_ms + RETRY_AFTER_MS);
    }

    /// Tells whether the round goes on.
    fn take_next_few(&mut self, session: &Session<'_>) -> Result<bool> {
        let (region, cache) = (session.region, self.cache);
        cache.check_usable()?;
        let Some(root) = cache.slots()[self.place].root() else { return Ok(false) };
        let reader = Reader { memory: &region.memory, space: root.space() };
        let deadlines = &cache.partition(self.place).deadlines;
        let filings = deadlines.after(reader, self.last)?;
        for &filing in &filings {
            if filing.due_ms > self.now_ms || self.done == FILINGS_PER_ROUND {
                deadlines.expect(filing.due_ms);
                return Ok(false);
            }
            let mut settle = || {
                Ok(deadlines.read_key(reader, filing, &mut self.key)?
                    && with_layout!(cache, L => self.settle::<L>(session, filing))?)
            };
            match session.evicting_if_full(&mut settle) {
                Ok(is_done) => self.done += usize::from(is_done),
                // The filings behind this one may fare better.
                Err(cause)
                    if matches!(cause.kind(), ErrorKind::RegionFull | ErrorKind::Corrupted) =>
                {
                    self.put_off(&cause);
                }
                Err(cause) => return Err(cause),
            }
            self.last = Some(filing);
        }
        Ok(!filings.is_empty())
    }

    /// Removes the entry of a filing, or files it again if its deadline has moved on. Tells whether
    /// the filing was still the entry's.
    fn settle<L: Layout>(&self, session: &Session<'_>, filing: Filing) -> Result<bool> {
        let (cache, place) = (self.cache, self.place);
        let (probe, _key) = session.region.lock_for_upkeep(cache, &self.key)?;
        let Some(tree) = session.tree::<L>(cache, place, false)? else { return Ok(false) };
        session.make_room_for(0)?;
        let spot = tree.find(probe)?;
        if spot.filing() != Some(filing) {
            return Ok(false);
        }
        match spot.life().deadline_ms <= self.now_ms {
            true => session.let_go(&tree, cache, place, &spot, probe, Cause::Expired)?,
            false => tree.refile(&spot).inspect_err(|_| {
                cache.partition(place).deadlines.expect(spot.life().deadline_ms);
            })?,
        }
        Ok(true)
    }
}

//! Appending to the WAL, and syncing it.

use std::collections::VecDeque;
use std::mem;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use super::commit::GroupCommit;
use super::frame::{Digest, Kind};
use super::health::WalHealth;
use super::history::History;
use super::segment::MAX_SIZE;
use super::supply::{FIRST_SIZE, Supply};
use super::writer::SegmentWriter;
use super::{Lsn, MAX_RECORD_LEN};
use crate::disk::File;
use crate::error::{Error, Result, with_capacity};
use crate::metrics::Timer;
#[cfg(all(test, loom))]
use crate::sync::model::thread::{self, JoinHandle};
use crate::sync::primitives::AtomicU64;
use crate::sync::{Condvar, IS_MODEL, Mutex, Padded};
use crate::sys::fork::Process;
#[cfg(not(all(test, loom)))]
use crate::sys::thread::{self, JoinHandle};

/// Up to this length, joining a record's parts is faster than hashing them one by one.
const SHORT_LEN: usize = 256;
/// A record in pieces is joined up to this length, which keeps that work outside the WAL's lock.
const MAX_JOINED_LEN: usize = 64 << 10;

/// Yields a range of a record's bytes. It calls its second argument, in order, with runs of parts
/// that cover the range, and with each run's offset in the record.
type Pieces<'a> = dyn Fn(Range<usize>, &mut dyn FnMut(usize, &[&[u8]])) + 'a;

/// How many sealed segments may wait for a sync. Each holds a descriptor.
const MAX_UNSYNCED: usize = if IS_MODEL { 1 } else { 32 };

/// The WAL of an open region. It touches no file and has no thread until the first append.
///
/// Clones share one WAL. Dropping the last clone without [`Wal::close`] leaves the files as a killed
/// process does.
#[derive(Clone)]
pub struct Wal {
    shared: Arc<Shared>,
    threads: Arc<Threads>,
}

/// The background threads, which end when this is dropped.
struct Threads {
    shared: Arc<Shared>,
    handles: Mutex<Vec<JoinHandle>>,
    owner: Process,
}

struct Shared {
    tail: Padded<Tail>,
    health: Arc<WalHealth>,
    supply: Supply,
    commit: GroupCommit,
    syncs: Timer,
    sync_interval: Option<Duration>,
    is_running: Mutex<bool>,
    stopped: Condvar,
}

/// What every append writes, kept together so that it moves between processors as one.
#[repr(C)]
struct Tail {
    /// The end of the last record, or the start of a later segment. It changes only under the lock.
    end: AtomicU64,
    state: Mutex<TailState>,
}

#[repr(C)]
struct TailState {
    writer: SegmentWriter,
    /// Sealed segments that no sync has taken on yet, the oldest first.
    unsynced: VecDeque<Arc<dyn File>>,
    is_closed: bool,
}

impl Wal {
    /// Everything before `writer`'s position is durable, and the last record ends at `end`.
    pub(super) fn new(
        writer: SegmentWriter,
        end: Lsn,
        supply: Supply,
        health: Arc<WalHealth>,
        sync_interval: Option<Duration>,
    ) -> Self {
        let state = Mutex::new(TailState { writer, unsynced: VecDeque::new(), is_closed: false });
        let shared = Arc::new(Shared {
            tail: Padded(Tail { end: AtomicU64::new(end.0), state }),
            health,
            supply,
            commit: GroupCommit::new(end),
            syncs: Timer::default(),
            sync_interval,
            is_running: Mutex::new(false),
            stopped: Condvar::default(),
        });
        let handles = Mutex::default();
        let owner = Process::current();
        Self { threads: Arc::new(Threads { shared: shared.clone(), handles, owner }), shared }
    }

    /// Logs the parts as one record, and gives the LSN of its end. After `Io` the record may or may
    /// not be in the WAL. After any other error it is not.
    #[inline]
    pub fn append(&self, parts: &[&[u8]]) -> Result<Lsn> {
        self.append_and(parts, &|| ())
    }

    /// Like [`Self::append`], and runs `on_append` once the record has its LSN, before any other
    /// record can get one.
    #[inline]
    pub fn append_and(&self, parts: &[&[u8]], on_append: &dyn Fn()) -> Result<Lsn> {
        let len = parts.iter().fold(0, |len: usize, part| len.saturating_add(part.len()));
        if len > MAX_SIZE {
            return self.append_in_fragments(
                &mut self.shared.tail.state.lock(),
                &|_, take| take(0, parts),
                len,
                on_append,
            );
        }
        if len > SHORT_LEN || parts.len() == 1 {
            return self.append_digested(parts, Digest::of(parts), on_append);
        }
        let mut joined = [0; SHORT_LEN];
        let mut filled = 0;
        for part in parts {
            joined[filled..filled + part.len()].copy_from_slice(part);
            filled += part.len();
        }
        self.append_digested(&[&joined[..len]], Digest::of(&[&joined[..len]]), on_append)
    }

    /// Like [`Self::append_and`], for a record of `len` bytes in many pieces. A long record is not
    /// copied first.
    pub fn append_pieces(
        &self,
        len: usize,
        pieces: &Pieces<'_>,
        on_append: &dyn Fn(),
    ) -> Result<Lsn> {
        if len > MAX_JOINED_LEN {
            return self.append_in_fragments(
                &mut self.shared.tail.state.lock(),
                pieces,
                len,
                on_append,
            );
        }
        let mut joined = with_capacity(len)?;
        pieces(0..len, &mut |_, parts| {
            parts.iter().for_each(|part| joined.extend_from_slice(part))
        });
        self.append_and(&[&joined], on_append)
    }

    #[inline]
    fn append_digested(
        &self,
        parts: &[&[u8]],
        digest: Digest,
        on_append: &dyn Fn(),
    ) -> Result<Lsn> {
        let shared = &*self.shared;
        let mut tail = shared.tail.state.lock();
        if !tail.writer.fits(digest.payload_len()) || tail.is_closed {
            return self.append_in_fragments(
                &mut tail,
                &|_, take| take(0, parts),
                digest.payload_len(),
                on_append,
            );
        }
        shared.health.check()?;
        shared.health.watch(tail.writer.put(Kind::Whole, digest, parts))?;
        on_append();
        Ok(shared.publish(&tail))
    }

    /// Appends a record that needs further segments. They are all on the disk before any of it is
    /// written, so that a record that is refused takes up no room.
    #[cold]
    fn append_in_fragments(
        &self,
        tail: &mut TailState,
        pieces: &Pieces<'_>,
        len: usize,
        on_append: &dyn Fn(),
    ) -> Result<Lsn> {
        let shared = &*self.shared;
        if tail.is_closed {
            return Err(Error::region_closed());
        }
        if len > MAX_RECORD_LEN {
            return Err(Error::invalid_argument(format_args!(
                "a log record of {len} bytes is over the limit of {MAX_RECORD_LEN}"
            )));
        }
        shared.health.check()?;
        self.threads.start()?;
        shared.supply.reserve(len.saturating_sub(tail.writer.room()))?;
        let mut done = 0;
        loop {
            if tail.writer.room() == 0 {
                // A WAL that has filled no segment since it was opened may never need a second one.
                let wants_more = tail.writer.takes_records();
                shared.roll_over(tail, wants_more)?;
            }
            let stop = len.min(done + tail.writer.room());
            let kind = Kind::of_fragment(done == 0, stop == len);
            shared.health.check()?;
            shared.health.watch(
                tail.writer.put_pieces(kind, &|take| show_within(pieces, done..stop, take)),
            )?;
            if stop == len {
                on_append();
                return Ok(shared.publish(tail));
            }
            done = stop;
        }
    }

    /// Makes the WAL durable through an LSN that it gave out. Callers share syncs.
    pub fn sync(&self, through: Lsn) -> Result<()> {
        self.shared.sync(through)
    }

    /// A reader of the records that have been appended so far.
    pub fn history(&self) -> Result<History> {
        let shared = &*self.shared;
        let mut tail = shared.tail.state.lock();
        shared.health.check()?;
        shared.health.watch(tail.writer.flush())?;
        Ok(shared.supply.history())
    }

    /// Fails once a write or a sync has failed.
    pub fn check(&self) -> Result<()> {
        self.shared.health.check()
    }

    /// The end of the last record.
    #[inline]
    pub fn end(&self) -> Lsn {
        self.shared.end()
    }

    /// How far the WAL is known to be durable.
    pub fn synced(&self) -> Lsn {
        self.shared.commit.synced()
    }

    /// The size of the segments that are full and not yet released.
    #[inline]
    pub fn live_bytes(&self) -> u64 {
        self.shared.supply.sealed_bytes()
    }

    /// The size of a segment that the WAL has left since its replay began, and has not released.
    pub fn sealed_size(&self, index: u64) -> Result<usize> {
        self.shared.supply.sealed_size(index)
    }

    /// [`Self::live_bytes`], with what is written of the segment in use.
    pub fn kept_bytes(&self) -> u64 {
        self.live_bytes() + self.end().offset() as u64
    }

    /// Roughly the size of all the WAL's files: live, prepared, spare and archived segments.
    pub fn disk_bytes(&self) -> u64 {
        self.kept_bytes() + self.shared.supply.idle_bytes()
    }

    /// Changes [`WalConfig::segment_size`](super::WalConfig::segment_size) and `keep_bytes`, and
    /// removes the unused segments that no longer fit them.
    pub fn resize(&self, segment_size: usize, keep_bytes: u64) {
        let shared = &*self.shared;
        if shared.supply.resize(segment_size, keep_bytes) {
            let _no_append = shared.tail.state.lock();
            shared.supply.start_small();
        }
    }

    pub fn syncs(&self) -> &Timer {
        &self.shared.syncs
    }

    /// Releases the segments before the LSN of a durable checkpoint. A file that cannot be removed is
    /// reported, and left to the next open.
    pub fn release(&self, before: Lsn) -> Result<()> {
        self.shared.supply.release(before.min(self.shared.commit.synced()))
    }

    /// Removes some files that the WAL can do without. Tells whether there were any.
    pub fn give_up_room(&self) -> bool {
        self.shared.supply.give_up_room()
    }

    /// Continues in a small segment, as after an open, and prepares none ahead. Tells whether the
    /// WAL's end has moved to that segment, so that releasing up to the end would free the segment
    /// before.
    pub fn shrink(&self) -> Result<bool> {
        let shared = &*self.shared;
        let mut tail = shared.tail.state.lock();
        if tail.is_closed {
            return Err(Error::region_closed());
        }
        shared.health.check()?;
        shared.supply.start_small();
        let header = tail.writer.header();
        if header.size <= FIRST_SIZE && header.index == shared.end().index() {
            return Ok(false);
        }
        self.threads.start()?;
        shared.roll_over(&mut tail, false)?;
        shared.publish(&tail);
        Ok(true)
    }

    /// Removes the segments that are kept for recycling.
    pub fn remove_spares(&self) {
        self.shared.supply.remove_spares();
    }

    /// Lets a record that will free room have a small segment, if the disk has no room for a large
    /// one.
    pub fn allow_small_segment(&self) {
        self.shared.supply.allow_small_segment();
    }

    /// Refuses further appends, stops the threads, syncs, and removes the segments not in use.
    pub fn close(&self) -> Result<()> {
        let shared = &*self.shared;
        shared.tail.state.lock().is_closed = true;
        self.threads.stop();
        let finished = self.finish();
        let mut tail = shared.tail.state.lock();
        tail.writer.close();
        tail.unsynced.clear();
        match finished {
            Ok(()) => shared.supply.clear(),
            Err(error) => {
                shared.supply.close_files();
                Err(error)
            }
        }
    }

    fn finish(&self) -> Result<()> {
        let shared = &*self.shared;
        shared.sync(shared.end())?;
        let mut tail = shared.tail.state.lock();
        if tail.writer.takes_records() {
            shared.health.watch(tail.writer.finish(Kind::Closed))?;
            // This makes the last mark durable. Without it, damage to the last records would pass for
            // a torn tail.
            shared.health.watch(tail.writer.file().sync())?;
        }
        Ok(())
    }
}

impl Threads {
    fn start(&self) -> Result<()> {
        let mut handles = self.handles.lock();
        if !handles.is_empty() {
            return Ok(());
        }
        self.shared.set_running(true);
        let started = self.spawn_all(&mut handles);
        drop(handles);
        started.inspect_err(|_| self.stop())
    }

    /// Each job has a thread of its own, because a long sync must not hold up the next segment.
    fn spawn_all(&self, handles: &mut Vec<JoinHandle>) -> Result<()> {
        handles.push(self.spawn("pagemem-log", |shared| shared.supply.work())?);
        if let Some(interval) = self.shared.sync_interval {
            handles.push(self.spawn("pagemem-sync", move |shared| shared.sync_every(interval))?);
        }
        if self.shared.supply.has_archive() {
            handles.push(self.spawn("pagemem-arch", |shared| shared.supply.work_on_archive())?);
        }
        Ok(())
    }

    fn spawn(
        &self,
        name: &'static str,
        work: impl FnOnce(&Shared) + Send + 'static,
    ) -> Result<JoinHandle> {
        let shared = self.shared.clone();
        thread::spawn(name, move || {
            let ended = shared.health.catch_panic(|| {
                work(&shared);
                Ok(())
            });
            ended.unwrap_or_else(|error| log::error!("{error}"));
        })
    }

    fn stop(&self) {
        let mut handles = self.handles.lock();
        self.shared.set_running(false);
        // A panic has failed the WAL already.
        handles.drain(..).for_each(JoinHandle::join);
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        if self.owner.is_current() {
            self.stop();
        } else {
            // A forked child has neither the threads nor any hope that their locks come free.
            mem::forget(mem::take(&mut self.handles));
        }
    }
}

impl Shared {
    #[inline]
    fn end(&self) -> Lsn {
        Lsn(self.tail.end.load(Ordering::Acquire))
    }

    #[inline]
    fn publish(&self, tail: &TailState) -> Lsn {
        let end = tail.writer.position();
        self.tail.end.store(end.0, Ordering::Release);
        end
    }

    /// Ends the segment in use, and continues in the next. With `wants_more`, further segments are
    /// prepared ahead.
    fn roll_over(&self, tail: &mut TailState, wants_more: bool) -> Result<()> {
        if tail.unsynced.len() >= MAX_UNSYNCED
            && let Some(oldest) = tail.unsynced.pop_front()
        {
            self.health.watch(oldest.sync())?;
        }
        let next = self.supply.take()?;
        self.health.watch(tail.writer.finish(Kind::End))?;
        tail.unsynced.push_back(tail.writer.file().clone());
        self.supply.seal(mem::replace(&mut tail.writer, next), wants_more);
        Ok(())
    }

    fn sync(&self, through: Lsn) -> Result<()> {
        self.health.check()?;
        self.commit.wait(through.min(self.end()), || self.sync_all())
    }

    /// Syncs what has been appended, while appends go on, and gives the LSN that is then durable.
    fn sync_all(&self) -> Result<Lsn> {
        let mut tail = self.tail.state.lock();
        self.health.check()?;
        self.health.watch(tail.writer.flush())?;
        let end = self.end();
        let current = tail.writer.file().clone();
        let sealed = mem::take(&mut tail.unsynced);
        drop(tail);

        let began = Instant::now();
        for file in sealed.into_iter().chain([current]) {
            self.health.watch(file.sync())?;
        }
        self.syncs.add(began.elapsed());

        let mut tail = self.tail.state.lock();
        // The system reports a lost write once, and a sync in `roll_over` may have received that
        // report.
        self.health.check()?;
        self.health.watch(tail.writer.mark(end))?;
        Ok(end)
    }

    fn set_running(&self, is_running: bool) {
        self.supply.set_running(is_running);
        *self.is_running.lock() = is_running;
        self.stopped.notify_all();
    }

    fn sync_every(&self, interval: Duration) {
        let interval = interval.max(Duration::from_millis(1));
        loop {
            let is_running = self.is_running.lock();
            if !*is_running || !*self.stopped.wait_for(is_running, interval) {
                return;
            }
            if let Err(error) = self.sync(self.end()) {
                return log::error!("{error}");
            }
        }
    }
}

/// Calls `take` with just the bytes in `range` of a record.
fn show_within(pieces: &Pieces<'_>, range: Range<usize>, take: &mut dyn FnMut(&[u8])) {
    pieces(range.clone(), &mut |mut start, parts| {
        for part in parts {
            let within = |bound: usize| bound.saturating_sub(start).min(part.len());
            let piece = &part[within(range.start)..within(range.end)];
            if !piece.is_empty() {
                take(piece);
            }
            start += part.len();
        }
    });
}

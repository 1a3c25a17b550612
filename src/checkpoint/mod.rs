//! Turning dirty pages into a durable, consistent state.
//!
//! 1. A checkpoint is the state at one moment under the exclusive checkpoint lock. Its LSN is the
//!    WAL's end at that moment.
//! 2. The WAL is synced through that LSN before the checkpoint is committed, and released up to that
//!    LSN only afterwards.
//! 3. A checkpoint that has begun is never given up. After a shortage of room, descriptors or
//!    memory it is tried again until it succeeds. Any other failure ends all writing.
//! 4. A checkpoint is written in place only if the WAL has all its pages. The WAL is synced through
//!    the checkpoint's record before the start marker is written, and no page is written before the
//!    marker.

mod health;
mod limits;
mod lock;
mod repair;
mod schedule;
mod warnings;

use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

pub use health::Health;
pub use limits::WalLimit;
pub use lock::{CheckpointLock, Exclusive, SharedGuard};
pub use repair::repair;

use self::limits::Limits;
use self::schedule::Schedule;
use self::warnings::Warnings;
use crate::error::{ErrorKind, Result};
use crate::memory::{DirtyPages, Memory};
use crate::metrics::Timer;
use crate::page_store::{PageKey, PageStore, Snapshot};
use crate::shortage::{Obligation, retry_on_shortage};
use crate::sync::Mutex;
use crate::wal::{Lsn, Replay, Wal};

/// What a checkpoint is taken of.
pub trait Subject: Send + Sync {
    fn health(&self) -> &Health;

    /// Takes the checkpoint lock exclusively.
    fn lock_exclusive(&self) -> Exclusive<'_>;

    fn memory(&self) -> &Memory;

    /// The meta pages that have changed since the last call.
    fn take_changed(&self, exclusive: &Exclusive<'_>) -> Vec<Box<dyn MetaPage>>;

    /// The engine's notes, which the checkpoint stores in the manifest.
    fn take_notes(&self, exclusive: &Exclusive<'_>) -> Vec<u8>;

    /// Called once the checkpoint that took the last notes is durable.
    fn note_commit(&self);

    fn has_changed(&self) -> bool;

    /// Whether every change is in the WAL before it is made.
    fn is_logged(&self) -> bool;
}

/// A meta page as it was when a checkpoint began. Meta pages take no frames, so that a region may
/// have more partitions than memory.
pub trait MetaPage: Send {
    fn encode(&self, page: &mut [u8]) -> PageKey;

    /// Notes that the store has the page.
    fn written(&self);
}

/// A checkpoint that has begun.
struct Running {
    began: Instant,
    snapshot: Snapshot,
    lsn: Lsn,
    unwritten: Vec<Box<dyn MetaPage>>,
}

/// When checkpoints run. The fields are those of a region's `Persistence`.
pub struct CheckpointConfig {
    pub wal_size: u64,
    pub wal_size_adapts: bool,
    pub interval: Duration,
    pub cleanup_delay: Duration,
    pub is_physical: bool,
}

pub struct Checkpointer {
    pub store: Arc<PageStore>,
    /// Absent during replay.
    pub wal: OnceLock<Wal>,
    running: Mutex<Option<Running>>,
    limits: Limits,
    schedule: Schedule,
    warnings: Warnings,
    /// The checkpoints that have been committed since the region was opened.
    pub finished: Timer,
    /// The waits of writers.
    pub throttled: Timer,
}

fn dirty_pages(subject: &impl Subject) -> &DirtyPages {
    subject.memory().dirty().expect("only a persistent region has checkpoints")
}

/// Where the WAL begins that a recovery of `store` would read.
pub fn start_of_needed_wal(store: &PageStore) -> Lsn {
    Lsn(store.repair_from().unwrap_or(store.replay_from()))
}

impl Checkpointer {
    pub fn new(store: Arc<PageStore>, memory: &Memory, config: &CheckpointConfig) -> Self {
        Self {
            store,
            wal: OnceLock::new(),
            running: Mutex::new(None),
            limits: Limits::new(config.wal_size, config.wal_size_adapts),
            schedule: Schedule::new(memory, config),
            warnings: Warnings::default(),
            finished: Timer::default(),
            throttled: Timer::default(),
        }
    }

    pub fn keep_reserve(&self) {
        self.store.keep_reserve(self.limits.segment_bytes());
    }

    fn wal_end(&self) -> Lsn {
        self.wal.get().map_or(Lsn(self.store.replay_from()), Wal::end)
    }

    /// Syncs the WAL through `lsn`. During a replay there is no WAL to sync.
    fn sync_wal(&self, lsn: Lsn) -> Result<()> {
        match self.wal.get() {
            Some(wal) => wal.sync(lsn),
            None => Ok(()),
        }
    }

    fn has_new_records(&self) -> bool {
        self.wal_end().0 != self.store.replay_from()
    }

    /// Whether a checkpoint would hold anything new.
    fn is_needed(&self, subject: &impl Subject) -> bool {
        subject.has_changed() || self.has_new_records()
    }

    /// Begins a checkpoint at `lsn`. No other checkpoint may be running.
    fn begin(&self, subject: &impl Subject, lsn: impl FnOnce() -> Lsn) -> Result<()> {
        let mut running = self.running.lock();
        let began = Instant::now();
        debug_assert!(running.is_none(), "a checkpoint is still running");
        let exclusive = subject.lock_exclusive();
        subject.health().check_sound()?;
        let dirty = dirty_pages(subject);
        let unwritten = subject.take_changed(&exclusive);
        let notes = subject.take_notes(&exclusive).into();
        let cut = |unwritten| {
            let lsn = lsn();
            let mut snapshot = self.store.snapshot(lsn.0);
            snapshot.notes = notes;
            dirty.begin_checkpoint();
            Running { began, snapshot, lsn, unwritten }
        };
        if !dirty.journal.is_attached() {
            *running = Some(cut(unwritten));
            return Ok(());
        }
        // The flush lock makes spills wait until it is decided whether the pages go in place or to a
        // delta.
        dirty.between_writes(|| {
            let is_recorded = self.end_journal(&exclusive, dirty, &unwritten);
            let running = running.insert(cut(unwritten));
            drop(exclusive);
            self.schedule.note_progress();
            if is_recorded { self.start_in_place(subject, running) } else { Ok(()) }
        })
    }

    /// Logs the meta pages and the checkpoint's record. Tells whether the checkpoint can be written
    /// in place.
    fn end_journal(
        &self,
        _: &Exclusive<'_>,
        dirty: &DirtyPages,
        metas: &[Box<dyn MetaPage>],
    ) -> bool {
        let journal = &dirty.journal;
        let mut page = vec![0; self.store.page_size()];
        if self.store.has_unmerged() {
            journal.abandon("an earlier delta would hide its pages");
        }
        for meta in metas.iter().take_while(|_| journal.is_recording()) {
            journal.log_image(meta.encode(&mut page), &page);
        }
        journal.log_checkpoint(dirty.current());
        journal.is_recording()
    }

    /// Syncs the WAL and writes the start marker. On a shortage the checkpoint goes to a delta, which
    /// can wait for the shortage to pass.
    fn start_in_place(&self, subject: &impl Subject, running: &Running) -> Result<()> {
        let synced = self.sync_wal(running.lsn);
        let start = || self.with_room_of_wal(|| self.store.start_in_place(&running.snapshot));
        match synced.and_then(|()| start()) {
            Err(error) if error.is_shortage() => Ok(()),
            outcome => outcome.inspect_err(|cause| subject.health().fail(cause)),
        }
    }

    /// Writes and commits the running checkpoint, if there is one.
    fn finish(&self, subject: &impl Subject) -> Result<()> {
        let mut slot = self.running.lock();
        let Some(running) = slot.as_mut() else { return Ok(()) };
        subject.health().check_sound()?;
        match self.with_room_of_wal(|| self.write_and_commit(subject, running)) {
            Err(full) if full.kind() == ErrorKind::DiskFull && self.store.has_dropped() => {
                self.delete_dropped_early(subject, running)?;
                // Pages use the reserve up, so they get the reserve only if the commit deletes files.
                self.store.with_reserve(|| self.write_and_commit(subject, running))?;
            }
            outcome => outcome?,
        }
        let lsn = running.lsn;
        self.finished.add(running.began.elapsed());
        *slot = None;
        subject.note_commit();
        self.release_wal(lsn);
        Ok(())
    }

    /// Releases the WAL before an LSN. No recovery may need that part any more.
    pub fn release_wal(&self, before: Lsn) {
        if let Some(Err(error)) = self.wal.get().map(|wal| wal.release(before)) {
            log::warn!("{error}");
        }
    }

    /// Runs `work` again for as long as the disk is full, and the WAL has room to give.
    pub fn with_room_of_wal(&self, mut work: impl FnMut() -> Result<()>) -> Result<()> {
        loop {
            match work() {
                Err(full)
                    if full.kind() == ErrorKind::DiskFull
                        && self.wal.get().is_some_and(Wal::give_up_room) => {}
                outcome => return outcome,
            }
        }
    }

    fn merge(&self) -> Result<()> {
        self.with_room_of_wal(|| self.store.merge())
    }

    /// Writes the running checkpoint's pages, and commits it. This can be retried after a shortage.
    fn write_and_commit(&self, subject: &impl Subject, running: &mut Running) -> Result<()> {
        let mut page = vec![0; self.store.page_size()];
        while let Some(meta) = running.unwritten.last() {
            dirty_pages(subject).write_unframed(meta.encode(&mut page), &mut page)?;
            meta.written();
            running.unwritten.pop();
        }
        dirty_pages(subject).write_checkpoint()?;
        self.sync_wal(running.lsn)?;
        self.store.with_reserve(|| self.store.commit(&running.snapshot))
    }

    /// Deletes the files of dropped and cleared caches early, to make room for the running
    /// checkpoint. That is safe only if the WAL has the records of those drops and clears: a replay
    /// finds the caches empty or damaged until it reaches those records.
    fn delete_dropped_early(&self, subject: &impl Subject, running: &mut Running) -> Result<()> {
        let Some(wal) = self.wal.get().filter(|_| subject.is_logged()) else { return Ok(()) };
        let dropped = self.store.dropped();
        wal.sync(wal.end())?;
        dirty_pages(subject)
            .between_writes(|| self.store.delete_early(&dropped, &mut running.snapshot));
        Ok(())
    }

    /// Finishes any checkpoint that an earlier attempt left running, and then takes a new one.
    fn take(&self, subject: &impl Subject, lsn: impl FnOnce() -> Lsn) -> Result<()> {
        self.finish(subject)?;
        self.begin(subject, lsn)?;
        self.finish(subject)
    }

    /// Takes the checkpoint that is due in the midst of a replay. A full disk answers false and does
    /// not end the replay, which may yet fit in memory.
    ///
    /// On a volume that is full of WAL, each such checkpoint is small enough to fit, and frees some
    /// WAL for the next one.
    pub fn take_during_replay(&self, subject: &impl Subject, replay: &mut Replay) -> Result<bool> {
        self.revise_limits();
        while self.nears_room(subject) && replay.give_up_room(start_of_needed_wal(&self.store))? {
            self.revise_limits();
        }
        if !self.is_due(subject) {
            return Ok(true);
        }
        replay.sync()?;
        let take = || self.take(subject, || replay.position()).and_then(|()| self.store.merge());
        let outcome = if self.nears_room(subject) && !self.store.has_new_pages() {
            // The merge gives back all the room that the delta takes.
            self.store.keep_reserve(0);
            self.store.with_reserve(take)
        } else {
            take()
        };
        match outcome {
            Err(error) if error.kind() == ErrorKind::DiskFull => Ok(false),
            outcome => outcome.map(|()| true),
        }
    }

    /// Takes the last checkpoint, once the region refuses all calls and the background thread has
    /// ended.
    pub fn take_last(&self, subject: &impl Subject) -> Result<()> {
        subject.health().check_sound()?;
        // Without a WAL, nothing else keeps the last writes.
        let _obligation = (!subject.is_logged()).then(Obligation::begin);
        retry_on_shortage(|| self.finish(subject))?;
        if self.is_needed(subject) {
            self.begin(subject, || self.wal_end())?;
            retry_on_shortage(|| self.finish(subject))?;
        }
        match self.merge() {
            // The checkpoint is whole in its delta, and the next open merges that delta.
            Err(error) if error.is_shortage() => Ok(()),
            outcome => outcome,
        }
    }
}

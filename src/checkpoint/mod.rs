//! Turning dirty pages into a durable, consistent state.
//!
//! 1. A checkpoint is the state at one moment when the gate was shut, with the log's end then.
//! 2. The log is synced through that position before the checkpoint is committed, and released up
//!    to it only afterwards.
//! 3. A checkpoint that has begun is never given up. After a shortage of room, descriptors or
//!    memory it is tried again until it succeeds. Any other failure ends all writing.
//! 4. A checkpoint is written in place only if the log has all its pages. The log is synced through
//!    its record before the start marker, and no page is written before that.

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
use crate::shortage::{Obligation, outlast};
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

    /// What goes into the manifest beside them.
    fn take_notes(&self, exclusive: &Exclusive<'_>) -> Vec<u8>;

    /// The checkpoint that took the last notes is durable.
    fn note_commit(&self);

    fn has_changed(&self) -> bool;

    /// Whether every change is in the log before it is made.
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
    position: Lsn,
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

    fn has_new_records(&self) -> bool {
        self.wal_end().0 != self.store.replay_from()
    }

    /// Whether a checkpoint would hold anything new.
    fn is_needed(&self, subject: &impl Subject) -> bool {
        subject.has_changed() || self.has_new_records()
    }

    /// Begins a checkpoint at `position`. None is running.
    fn begin(&self, subject: &impl Subject, position: impl FnOnce() -> Lsn) -> Result<()> {
        let (mut running, began) = (self.running.lock(), Instant::now());
        let exclusive = subject.lock_exclusive();
        subject.health().check_sound()?;
        let (dirty, unwritten) = (dirty_pages(subject), subject.take_changed(&exclusive));
        let notes = subject.take_notes(&exclusive).into();
        let cut = |unwritten| {
            let position = position();
            let mut snapshot = self.store.snapshot(position.0);
            snapshot.notes = notes;
            dirty.begin_checkpoint();
            Running { began, snapshot, position, unwritten }
        };
        if !dirty.journal.is_attached() {
            *running = Some(cut(unwritten));
            return Ok(());
        }
        // Whoever needs room meanwhile waits until it is settled where the pages go.
        dirty.between_writes(|| {
            let is_recorded = self.end_journal(dirty, &unwritten);
            let running = running.insert(cut(unwritten));
            drop(exclusive);
            self.schedule.note_progress();
            if is_recorded { self.start_in_place(subject, running) } else { Ok(()) }
        })
    }

    /// Logs the meta pages and the checkpoint's record. Tells whether it can be written in place.
    fn end_journal(&self, dirty: &DirtyPages, metas: &[Box<dyn MetaPage>]) -> bool {
        let (journal, mut page) = (&dirty.journal, vec![0; self.store.page_size()]);
        if self.store.has_unmerged() {
            journal.abandon("an earlier delta would hide its pages");
        }
        for meta in metas.iter().take_while(|_| journal.is_recording()) {
            journal.log_image(meta.encode(&mut page), &page);
        }
        journal.log_checkpoint(dirty.current());
        journal.is_recording()
    }

    /// If this meets a shortage, the checkpoint goes to a delta, which can wait for it to pass.
    fn start_in_place(&self, subject: &impl Subject, running: &Running) -> Result<()> {
        let synced = self.wal.get().map_or(Ok(()), |log| log.sync(running.position));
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
                // Pages use the reserve up, so they get it only if files go in return.
                self.store.with_reserve(|| self.write_and_commit(subject, running))?;
            }
            outcome => outcome?,
        }
        let position = running.position;
        self.finished.add(running.began.elapsed());
        *slot = None;
        subject.note_commit();
        self.release_wal(position);
        Ok(())
    }

    /// Gives up the log before a position that no recovery reads any more.
    pub fn release_wal(&self, before: Lsn) {
        if let Some(Err(error)) = self.wal.get().map(|log| log.release(before)) {
            log::warn!("{error}");
        }
    }

    /// Runs `work` again for as long as the disk is full, and the log has room to give.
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

    /// After a shortage it can be called again.
    fn write_and_commit(&self, subject: &impl Subject, running: &mut Running) -> Result<()> {
        let mut page = vec![0; self.store.page_size()];
        while let Some(meta) = running.unwritten.last() {
            dirty_pages(subject).write_unframed(meta.encode(&mut page), &mut page)?;
            meta.written();
            running.unwritten.pop();
        }
        dirty_pages(subject).write_checkpoint()?;
        self.wal.get().map_or(Ok(()), |log| log.sync(running.position))?;
        self.store.with_reserve(|| self.store.commit(&running.snapshot))
    }

    /// Takes the room of dropped and cleared caches for the running checkpoint, if the log has
    /// the records that ended them. A replay then finds them empty or damaged until it gets there.
    fn delete_dropped_early(&self, subject: &impl Subject, running: &mut Running) -> Result<()> {
        let Some(log) = self.wal.get().filter(|_| subject.is_logged()) else { return Ok(()) };
        let dropped = self.store.dropped();
        log.sync(log.end())?;
        dirty_pages(subject)
            .between_writes(|| self.store.delete_early(&dropped, &mut running.snapshot));
        Ok(())
    }

    /// Finishes what an earlier try has left, and then takes a checkpoint of its own.
    fn take(&self, subject: &impl Subject, position: impl FnOnce() -> Lsn) -> Result<()> {
        self.finish(subject)?;
        self.begin(subject, position)?;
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

    /// Takes the last checkpoint, once the gate is closed and the background thread has ended.
    pub fn take_last(&self, subject: &impl Subject) -> Result<()> {
        subject.health().check_sound()?;
        // Without a WAL, nothing else keeps the last writes.
        let _obligation = (!subject.is_logged()).then(Obligation::begin);
        outlast(|| self.finish(subject))?;
        if self.is_needed(subject) {
            self.begin(subject, || self.wal_end())?;
            outlast(|| self.finish(subject))?;
        }
        match self.merge() {
            // The checkpoint is whole in its delta, and the next opening merges that.
            Err(error) if error.is_shortage() => Ok(()),
            outcome => outcome,
        }
    }
}

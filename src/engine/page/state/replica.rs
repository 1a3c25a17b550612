//! A partition's replication state: whether it is owning, its position, and its open whole streams.

use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64, fence};
use std::time::SystemTime;
use std::{process, thread};

use super::before_images::{BeforeImages, CopyEntry};
use super::cache::Cache;
use super::position::Update;
use crate::allocator::Shared;
use crate::checkpoint::Exclusive;
use crate::error::{self, Error, ErrorKind, Result};
use crate::storage::{PartitionState, Position};
use crate::sync::{Padded, RwLock};
use crate::sys::cpu;
use crate::tree::Probe;

pub struct Replica {
    position: Padded<PositionCell>,
    /// Whether any whole stream is open. It becomes true only under the exclusive checkpoint lock.
    has_before_images: AtomicBool,
    slow: RwLock<SlowPathState>,
}

impl Default for Replica {
    fn default() -> Self {
        let slow = RwLock::new(SlowPathState { nonce: nonce(), ..SlowPathState::default() });
        Self { position: Padded::default(), has_before_images: AtomicBool::new(false), slow }
    }
}

impl Replica {
    /// Prefetches the position's cache line to this processor, before the WAL's lock is taken.
    #[inline(always)]
    pub fn prefetch(&self) {
        cpu::prefetch_to_write(&self.position);
    }

    /// Moves the position. The caller holds the WAL's lock, or is the partition's only writer.
    #[inline(always)]
    pub fn advance(&self, update: Update) {
        self.position.write(self.position.peek().after(update));
    }

    /// The state, and the position after the updates that `unlogged` counts.
    pub fn status(&self, unlogged: impl FnOnce() -> u64) -> (PartitionState, Position) {
        let slow = self.slow.read();
        (slow.state, self.position.read().after_unlogged(unlogged(), slow.nonce))
    }

    /// Sets the state. A new position ends the whole streams. Without a new position the partition
    /// keeps its own, after the updates that `take_unlogged` counts and forgets.
    pub fn transition(
        &self,
        _: &Exclusive<'_>,
        state: PartitionState,
        position: Option<Position>,
        take_unlogged: impl FnOnce() -> u64,
    ) -> Epoch {
        self.change_slow(|slow| {
            let own = self.position.read().after_unlogged(take_unlogged(), slow.nonce);
            self.position.write(position.unwrap_or(own));
            if position.is_some() {
                for images in slow.before_images.drain(..) {
                    images.abort("the partition was cleared or filled while it was being read");
                }
            }
            slow.state = state;
            slow.epoch = Epoch(slow.epoch.0 + 1);
            slow.nonce = nonce();
            slow.epoch
        })
    }

    /// Fails if the partition has had a state transition since `epoch`.
    pub fn check_epoch(&self, epoch: Epoch) -> Result<()> {
        match self.slow.read().epoch == epoch {
            true => Ok(()),
            false => Err(Error::new(
                ErrorKind::StartAgain,
                "the partition was cleared meanwhile, or a later stream is filling it",
            )),
        }
    }

    #[inline(always)]
    pub fn has_before_images(&self) -> bool {
        self.has_before_images.load(Relaxed)
    }

    /// Gives each whole stream that has yet to read a key the entry that `copy` reads. The caller holds
    /// the key's lock, and has yet to change the entry.
    #[cold]
    #[inline(never)]
    pub fn keep_before_image(&self, cache: &Cache, probe: Probe<'_>, copy: &CopyEntry<'_>) {
        for images in &self.slow.read().before_images {
            images.keep(cache, probe, copy);
        }
    }

    pub fn add_before_images(&self, _: &Exclusive<'_>, images: Shared<BeforeImages>) -> Result<()> {
        self.change_slow(|slow| error::push(&mut slow.before_images, images))
    }

    pub fn remove_before_images(&self, images: &Shared<BeforeImages>) {
        self.change_slow(|slow| slow.before_images.retain(|other| !Shared::ptr_eq(other, images)));
    }

    fn change_slow<T>(&self, change: impl FnOnce(&mut SlowPathState) -> T) -> T {
        let mut slow = self.slow.write();
        let outcome = change(&mut slow);
        self.has_before_images.store(!slow.before_images.is_empty(), Relaxed);
        outcome
    }
}

/// Counts a partition's state transitions. It is a stream's fencing token: the stream may write to the
/// partition until the next transition.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Epoch(u64);

/// What changes rarely, and what a plain write never reads.
#[derive(Default)]
struct SlowPathState {
    state: PartitionState,
    epoch: Epoch,
    /// Names the history of the unlogged updates since the last transition.
    nonce: u64,
    before_images: Vec<Shared<BeforeImages>>,
}

/// A position behind a seqlock: one thread at a time moves it, and any may read it.
#[derive(Default)]
struct PositionCell {
    /// Odd during a change.
    version: AtomicU64,
    counter: AtomicU64,
    history: AtomicU64,
}

impl PositionCell {
    #[inline(always)]
    fn peek(&self) -> Position {
        Position { counter: self.counter.load(Relaxed), history: self.history.load(Relaxed) }
    }

    fn read(&self) -> Position {
        loop {
            let (version, position) = (self.version.load(Acquire), self.peek());
            fence(Acquire);
            if version.is_multiple_of(2) && self.version.load(Relaxed) == version {
                return position;
            }
            thread::yield_now();
        }
    }

    #[inline(always)]
    fn write(&self, position: Position) {
        let version = self.version.load(Relaxed);
        debug_assert!(version.is_multiple_of(2), "two threads move one position");
        self.version.store(version + 1, Relaxed);
        fence(Release);
        self.counter.store(position.counter, Relaxed);
        self.history.store(position.history, Relaxed);
        self.version.store(version + 2, Release);
    }
}

/// A number that neither another machine nor a forked child repeats.
fn nonce() -> u64 {
    RandomState::new().hash_one((SystemTime::now(), process::id()))
}

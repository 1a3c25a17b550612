//! A user of a region, who keeps track of what a crash may leave of the work.

use std::ops::{Range, RangeInclusive};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use fastrand::Rng;

use super::model::{KeyChange, Model, Name, ScriptStep, get, open_cache};
use super::*;
use crate::error::Error;
use crate::storage::Engine;

/// Orders the steps of all threads.
static CLOCK: AtomicU64 = AtomicU64::new(0);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Crash {
    Kill,
    PowerCut,
}

impl Crash {
    /// Ends `disk`. One disk can be struck by a kill first, and by power cuts afterwards.
    pub fn strike(self, disk: &SimDisk) -> Arc<SimDisk> {
        if self == Self::Kill { disk.restart() } else { disk.power_cut() }
    }
}

pub struct Client {
    wal_mode: WalMode,
    start: Model,
    /// The steps that were not refused, each with when it ran.
    pub steps: Vec<(ScriptStep, Range<u64>)>,
    /// How many of the steps succeeded. The outcome of one more may be unknown.
    acknowledged: usize,
    /// How many of the steps must survive a power cut.
    durable: usize,
    /// The state after the steps that succeeded.
    pub now: Model,
    pub errors: Vec<Error>,
}

impl Client {
    /// `start` is durable.
    pub fn new(wal_mode: WalMode, start: Model) -> Self {
        let steps = Vec::new();
        let errors = Vec::new();
        let now = start.clone();
        Self { wal_mode, start, steps, acknowledged: 0, durable: 0, now, errors }
    }

    /// Goes on after an error, until the machine is down.
    pub fn run(&mut self, engine: &PageEngine, disk: &SimDisk, steps: &[ScriptStep]) {
        for step in steps {
            if disk.is_down() {
                return;
            }
            if self.now.allows(step) {
                self.take(engine, disk, step);
            }
        }
    }

    fn is_in_doubt(&self) -> bool {
        self.steps.len() > self.acknowledged
    }

    fn take(&mut self, engine: &PageEngine, disk: &SimDisk, step: &ScriptStep) {
        let began = CLOCK.fetch_add(1, SeqCst);
        let outcome = step.run(engine);
        let is_unknown = match outcome {
            _ if disk.is_down() => true,
            Ok(()) => false,
            Err(error) => {
                let is_final =
                    error.kind() == ErrorKind::Io && engine.region.health.check_sound().is_err();
                self.errors.push(error);
                if !is_final {
                    return;
                }
                true
            }
        };
        if self.is_in_doubt() {
            return assert!(is_unknown, "a step succeeded after the region had failed");
        }
        let ended = if is_unknown { u64::MAX } else { CLOCK.fetch_add(1, SeqCst) };
        self.steps.push((step.clone(), began..ended));
        if !is_unknown {
            self.now.apply(step);
            self.acknowledged += 1;
            if self.wal_mode == WalMode::Fsync
                || matches!(step, ScriptStep::Sync | ScriptStep::Checkpoint)
            {
                self.durable = self.acknowledged;
            }
        }
    }

    /// Closes the region, which makes everything durable if it succeeds.
    pub fn close(&mut self, engine: &PageEngine, disk: &SimDisk) {
        match engine.close() {
            _ if disk.is_down() => {}
            Ok(()) => self.durable = self.acknowledged,
            Err(error) => self.errors.push(error),
        }
    }

    /// Asserts that `found` is the state after some of the steps, with all that must survive
    /// `crash`. Gives the least and the most steps that lead to it.
    #[track_caller]
    pub fn assert_permits(&self, crash: Crash, found: &Model) -> RangeInclusive<usize> {
        let has_all = crash == Crash::Kill && self.wal_mode != WalMode::None;
        let least = if has_all { self.acknowledged } else { self.durable };
        let mut state = self.start.clone();
        let mut matches = Vec::new();
        for count in 0..=self.steps.len() {
            if count >= least && state == *found {
                matches.push(count);
            }
            if let Some((step, _)) = self.steps.get(count) {
                state.apply(step);
            }
        }
        let most = self.steps.len();
        assert!(!matches.is_empty(), "{crash:?} left no state from step {least} to {most}");
        matches[0]..=matches[matches.len() - 1]
    }

    /// Opens a region after `crash`, and checks it.
    #[track_caller]
    pub fn reopen(&self, setup: Setup, disk: &Arc<SimDisk>, crash: Crash) -> (PageEngine, Model) {
        let engine = setup.open(disk).unwrap();
        engine.verify().unwrap();
        let found = Model::of(&engine).unwrap();
        self.assert_permits(crash, &found);
        (engine, found)
    }

    /// Asserts that a read of `change`'s key gives the last value, unless the disk fails it.
    pub fn assert_reads_right(
        &self,
        engine: &PageEngine,
        KeyChange { cache, key, .. }: &KeyChange,
    ) {
        let Some(entries) = self.now.0.get(*cache).filter(|_| !self.is_in_doubt()) else { return };
        match open_cache(engine, cache).and_then(|cache| get(&*cache, key)) {
            Ok(found) => assert!(found.as_ref() == entries.get(key), "a read gives another value"),
            Err(error) => assert_eq!(error.kind(), ErrorKind::Io, "{error}"),
        }
    }

    /// Asserts that reads go on. The exceptions are the caches of a batch that the disk has failed
    /// halfway, and uncommitted pages that a failed sync has dropped.
    pub fn assert_readable(&self, engine: &PageEngine) {
        match Model::of(engine) {
            Ok(found) => assert!(found == self.now, "the region differs from its model"),
            Err(error) => {
                let excuses = ["the cache holds part of a batch", "the disk has lost a write"];
                assert!(excuses.iter().any(|it| error.to_string().contains(it)), "{error}");
                assert_eq!(error.kind(), ErrorKind::Io);
            }
        }
    }
}

pub const CACHES: [Name; 3] = ["key1", "hash2", "hash1"];

/// Draws steps for the keys that begin with `owner`.
pub struct StepGenerator {
    pub rng: Rng,
    pub owner: u8,
    pub caches: Vec<Name>,
}

impl StepGenerator {
    pub fn new(seed: u64) -> Self {
        Self { rng: Rng::with_seed(seed), owner: 0, caches: CACHES.to_vec() }
    }

    pub fn change(&mut self) -> KeyChange {
        let cache = self.caches[self.rng.usize(..self.caches.len())];
        KeyChange::random(&mut self.rng, cache, self.owner, 80)
    }

    pub fn writes(&mut self, count: usize) -> Vec<ScriptStep> {
        (0..count).map(|_| ScriptStep::Write(self.change())).collect()
    }

    pub fn batch(&mut self, len: usize) -> ScriptStep {
        ScriptStep::Batch((0..len).map(|_| self.change()).collect())
    }

    /// Has a batch of more pages than a tiny region holds, a drop on each side of a checkpoint, a
    /// cache that is made again, and a clear.
    pub fn script(&mut self) -> Vec<ScriptStep> {
        use ScriptStep::*;
        let parts = [
            CACHES.map(Create).to_vec(),
            self.writes(6),
            vec![self.batch(4), Sync, self.batch(250)],
            self.writes(40),
            vec![Checkpoint, Drop("hash1"), Create("hash1")],
            self.writes(30),
            vec![self.batch(6), Sync, Clear("hash2")],
            self.writes(10),
            vec![Drop("key1"), Checkpoint, Create("key1"), self.batch(3)],
            self.writes(3),
        ];
        parts.concat()
    }
}

//! Group commit: callers that want a sync at about the same time share one.
//!
//! One caller leads each round, and the others sleep. If a round began as soon as the previous round
//! ended, writers would split into two groups that alternate. So a round waits for as many callers as
//! the last round saw, and the caller that completes the group leads. The wait is at most half as
//! long as a sync, and a lone writer never waits.

use std::mem;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use super::Lsn;
use crate::error::Result;
use crate::sync::primitives::AtomicU64;
use crate::sync::{Condvar, Mutex};

const MAX_PATIENCE: Duration = Duration::from_millis(1);

#[derive(Default)]
struct Rounds {
    is_running: bool,
    /// Callers that have come since the last round began.
    arrived: usize,
    /// How many callers the next round waits for, and for how long.
    expected: usize,
    patience: Duration,
    /// Whether a caller watches the clock for the next round. The others need no timer.
    is_timed: bool,
}

pub struct GroupCommit {
    synced: AtomicU64,
    rounds: Mutex<Rounds>,
    round_ended: Condvar,
}

impl GroupCommit {
    pub fn new(synced: Lsn) -> Self {
        let synced = AtomicU64::new(synced.0);
        Self { synced, rounds: Mutex::default(), round_ended: Condvar::default() }
    }

    /// Makes the next round wait as if the last round had seen this many callers.
    #[cfg(all(test, loom))]
    pub fn expect(&self, callers: usize) {
        self.rounds.lock().expected = callers;
    }

    pub fn synced(&self) -> Lsn {
        Lsn(self.synced.load(Ordering::Acquire))
    }

    /// Returns once `through` is durable. `sync` makes all that is written durable, and says how
    /// far that is. Only one caller runs it at a time, and if it fails the next one tries.
    pub fn wait(&self, through: Lsn, sync: impl FnOnce() -> Result<Lsn>) -> Result<()> {
        if let Some(_round) = self.join(through) {
            let synced = sync()?;
            debug_assert!(synced >= through, "a sync must cover the record of its leader");
            self.synced.store(synced.0, Ordering::Release);
        }
        Ok(())
    }

    /// Gives a round to lead, or `None` when another caller's round has covered `through`.
    fn join(&self, through: Lsn) -> Option<Round<'_>> {
        if self.synced() >= through {
            return None;
        }
        let mut rounds = self.rounds.lock();
        rounds.arrived += 1;
        let mut has_waited = false;
        while self.synced() < through {
            if !rounds.is_running && (has_waited || rounds.arrived >= rounds.expected) {
                (rounds.is_running, rounds.is_timed) = (true, false);
                let callers = mem::take(&mut rounds.arrived);
                return Some(Round { commit: self, callers, began: Instant::now() });
            }
            if rounds.is_running || rounds.is_timed {
                rounds = self.round_ended.wait(rounds);
            } else {
                let patience = rounds.patience;
                (rounds.is_timed, has_waited) = (true, true);
                rounds = self.round_ended.wait_for(rounds, patience);
            }
        }
        None
    }
}

/// A round that is being led. It ends when it is dropped, so that not even a panic leaves the others
/// asleep.
struct Round<'a> {
    commit: &'a GroupCommit,
    callers: usize,
    began: Instant,
}

impl Drop for Round<'_> {
    fn drop(&mut self) {
        let patience = (self.began.elapsed() / 2).min(MAX_PATIENCE);
        let mut rounds = self.commit.rounds.lock();
        rounds.is_running = false;
        (rounds.expected, rounds.patience) = (self.callers + rounds.arrived, patience);
        drop(rounds);
        self.commit.round_ended.notify_all();
    }
}

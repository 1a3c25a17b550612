//! What the expiry thread shares with writers, and the pass over the entries that are due.

use std::collections::VecDeque;
use std::mem;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

use rustc_hash::FxHashMap;

use super::cache::Cache;
use super::clock::ClockMark;
use super::region::Region;
use crate::error::{self, Result};
use crate::storage::CacheId;
use crate::sync::{Mutex, MutexGuard, Parker};
use crate::sys::thread::JoinHandle;
use crate::tree::ExpiryEntry;

/// Expiry is behind when the last finished pass began longer ago than this.
const MAX_LAG_MS: u64 = 500;

/// While expiry is behind, writers owe this many removals for each deadline that they set.
const DEBT_PER_DEADLINE: usize = 2;

/// The state of a region's expiry. `write/expiry.rs` has the thread that drives it.
#[derive(Default)]
pub struct Expirer {
    pub is_started: AtomicBool,
    pub is_stopping: AtomicBool,
    /// A deadline was set since the last clock mark.
    pub has_new_deadline: AtomicBool,
    /// What was due at this time has been removed, or waits for a listener.
    pub caught_up_ms: AtomicU64,
    /// Expired entries are being kept for a listener that is behind.
    pub waits_for_listener: AtomicBool,
    /// How many removals writers owe.
    pub debt: AtomicUsize,
    pub worker: Mutex<Option<JoinHandle>>,
    pub parker: Arc<Parker>,
    pub pass: Mutex<Pass>,
    /// How many writers are waiting for `pass`.
    pub waiting_writers: AtomicUsize,
    /// The clock mark that was stored last. The lock is held while the next mark is written.
    pub last_mark: Mutex<Option<ClockMark>>,
}

impl Expirer {
    /// Whether any entry may have a deadline.
    #[inline]
    pub fn is_started(&self) -> bool {
        self.is_started.load(Acquire)
    }

    /// Is called for each renewal. That adds no entry, and so no debt.
    #[inline]
    pub fn note_renewal(&self) {
        if !self.has_new_deadline.load(Relaxed) {
            self.has_new_deadline.store(true, Relaxed);
        }
    }

    /// Is called for each other deadline that is set at `now_ms`.
    #[inline]
    pub fn note_deadline(&self, now_ms: u64) {
        self.note_renewal();
        if now_ms.saturating_sub(self.caught_up_ms.load(Relaxed)) > MAX_LAG_MS {
            self.debt.fetch_add(DEBT_PER_DEADLINE, Relaxed);
        }
    }

    pub fn is_stopping(&self) -> bool {
        self.is_stopping.load(Relaxed)
    }

    pub fn lock_pass_as_writer(&self) -> MutexGuard<'_, Pass> {
        self.waiting_writers.fetch_add(1, Relaxed);
        let pass = self.pass.lock();
        self.waiting_writers.fetch_sub(1, Relaxed);
        pass
    }
}

/// One pass over the partitions that had entries due at one moment.
#[derive(Default)]
pub struct Pass {
    now_ms: u64,
    due: VecDeque<Sweep>,
    /// The sweeps that stopped for a listener.
    waiting: Vec<Sweep>,
    /// The caches that have been waiting for a listener, each with its stored pages when that began.
    pages_at_first_wait: FxHashMap<CacheId, u64>,
}

impl Pass {
    pub fn now_ms(&self) -> u64 {
        self.now_ms
    }

    pub fn is_over(&self) -> bool {
        self.due.is_empty()
    }

    pub fn begin(&mut self, region: &Region) {
        debug_assert!(self.is_over());
        // Writers come here too. A partition that there is no memory for stays due.
        _ = self.add_due_partitions(region);
    }

    fn add_due_partitions(&mut self, region: &Region) -> Result<()> {
        let earlier = mem::take(&mut self.pages_at_first_wait);
        for Sweep { cache, .. } in self.waiting.drain(..) {
            error::grow(|| self.pages_at_first_wait.try_reserve(1))?;
            let pages =
                || earlier.get(&cache.id()).copied().unwrap_or_else(|| stored_pages(&cache));
            self.pages_at_first_wait.entry(cache.id()).or_insert_with(pages);
        }
        self.now_ms = region.clock.now_ms();
        for cache in region.catalog.users_caches()? {
            let urgency = self.urgency_on_disk(region, &cache);
            for (partition_index, _, partition) in cache.partitions() {
                if partition.expiry_index.is_due(self.now_ms) {
                    error::grow(|| self.due.try_reserve(1))?;
                    error::reserve(&mut self.waiting, self.due.len() + 1)?;
                    partition.expiry_index.begin_round();
                    self.due.push_back(Sweep {
                        cache: cache.clone(),
                        partition_index,
                        urgency,
                        last: None,
                    });
                }
            }
        }
        Ok(())
    }

    /// A persistent region needs the room when its disk is full, or when a cache has grown by as much
    /// as memory holds while it waited for a listener.
    fn urgency_on_disk(&self, region: &Region, cache: &Cache) -> Urgency {
        let before = self.pages_at_first_wait.get(&cache.id());
        let is_needed = before.zip(region.checkpointer()).is_some_and(|(before, it)| {
            it.is_failing() || stored_pages(cache) > before + region.memory.frame_count() as u64
        });
        if is_needed { Urgency::RoomNeeded } else { Urgency::Routine }
    }

    /// The sweep to go on with. There is none once the region is closing.
    pub fn take_next(&mut self, region: &Region) -> Option<Sweep> {
        if region.expirer.is_stopping() {
            self.due.clear();
        }
        self.due.pop_front()
    }

    pub fn go_on_later(&mut self, sweep: Sweep) {
        self.due.push_back(sweep);
    }

    pub fn wait_for_listener(&mut self, sweep: Sweep) {
        self.waiting.push(sweep);
    }

    pub fn has_waiting(&self) -> bool {
        !self.waiting.is_empty()
    }

    pub fn retry_waiting(&mut self) {
        self.due.extend(self.waiting.drain(..));
    }
}

/// A pass's progress through one partition.
pub struct Sweep {
    pub cache: Arc<Cache>,
    pub partition_index: usize,
    pub urgency: Urgency,
    /// The last entry of the expiry index that the sweep has dealt with.
    pub last: Option<ExpiryEntry>,
}

/// Whether expiry may wait for a listener whose queue is filling up.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Urgency {
    Routine,
    RoomNeeded,
}

fn stored_pages(cache: &Cache) -> u64 {
    let pages = cache.partitions().filter_map(|(_, _, partition)| partition.heap.stored_pages());
    pages.map(|(allocated, free)| u64::from(allocated.saturating_sub(free))).sum()
}

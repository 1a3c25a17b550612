//! A partition's entries as they were at one moment, read while writes go on.
//!
//! The reader walks through the tree. A writer that is about to change a key ahead of it hands over
//! the entry as it is, and notes the key. So an entry that the reader has copied, and whose key is
//! not noted when the reader passes it, is the one of that moment.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::mem;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use rustc_hash::FxHashSet;
use xxhash_rust::xxh3::xxh3_128_with_seed;

use crate::allocator::Shared;
use crate::checkpoint::Shut;
use crate::engine::page::cache::Cache;
use crate::engine::page::cursor::Cursor;
use crate::engine::page::partition::Partition;
use crate::engine::page::region::Region;
use crate::error::{self, Error, ErrorKind, Result};
use crate::rows::{Life, Value};
use crate::sync::Mutex;
use crate::tree::Probe;

/// About what a noted key, or a kept entry, takes beside its bytes.
const OVERHEAD_BYTES: usize = 64;

/// The memory that the snapshots of a region share.
pub struct Budget {
    max_bytes: usize,
    used_bytes: AtomicUsize,
}

impl Budget {
    pub fn new(max_bytes: usize) -> Arc<Self> {
        Arc::new(Self { max_bytes, used_bytes: AtomicUsize::new(0) })
    }
}

/// Bytes that count against a budget for as long as they live.
struct Charged<T> {
    item: T,
    bytes: usize,
    budget: Arc<Budget>,
}

impl<T> Charged<T> {
    fn charge(&mut self, bytes: usize) -> Result<()> {
        self.bytes += bytes;
        let max_bytes = self.budget.max_bytes;
        if self.budget.used_bytes.fetch_add(bytes, Relaxed) + bytes <= max_bytes {
            return Ok(());
        }
        Err(Error::new(
            ErrorKind::StartAgain,
            format_args!("writes have outrun the region's streams by more than {max_bytes} bytes"),
        ))
    }

    fn refund(&mut self, bytes: usize) {
        self.bytes -= bytes;
        self.budget.used_bytes.fetch_sub(bytes, Relaxed);
    }
}

impl<T> Drop for Charged<T> {
    fn drop(&mut self) {
        self.refund(self.bytes);
    }
}

/// A key that sorts as its [`Probe`] does.
#[derive(Default, PartialEq, Eq, PartialOrd, Ord)]
struct Place {
    hash: u32,
    key: Vec<u8>,
}

impl Place {
    fn probe(&self) -> Probe<'_> {
        Probe { hash: self.hash, key: &self.key }
    }
}

struct Entry {
    key: Vec<u8>,
    value: Vec<u8>,
    life: Life,
}

impl Entry {
    fn bytes(&self) -> usize {
        self.key.len() + self.value.len() + OVERHEAD_BYTES
    }
}

#[derive(Default)]
struct Kept {
    /// The last key that the reader has come to.
    passed: Option<Place>,
    has_passed_all: bool,
    /// The keys after `passed` that have changed.
    changed: BinaryHeap<Reverse<Place>>,
    /// Their [`fingerprint`]s.
    fingerprints: FxHashSet<u128>,
    /// What those keys had, until the reader takes it.
    entries: Vec<Entry>,
}

/// Stands for a key in a set.
fn fingerprint(cache: &Cache, key: &[u8]) -> u128 {
    xxh3_128_with_seed(key, cache.settings.seed)
}

impl Charged<Kept> {
    fn keep(&mut self, region: &Region, cache: &Cache, probe: Probe<'_>) -> Result<()> {
        let Kept { passed, has_passed_all, changed, fingerprints, .. } = &mut self.item;
        if *has_passed_all || passed.as_ref().is_some_and(|it| probe <= it.probe()) {
            return Ok(());
        }
        error::grow(|| fingerprints.try_reserve(1).and_then(|()| changed.try_reserve(1)))?;
        if !fingerprints.insert(fingerprint(cache, probe.key)) {
            return Ok(());
        }
        changed.push(Reverse(Place { hash: probe.hash, key: error::copy_of(probe.key)? }));
        self.charge(probe.key.len() + OVERHEAD_BYTES)?;
        let Some((value, life)) = region.copy_with_life(cache, probe.key)? else { return Ok(()) };
        let entry = Entry { key: error::copy_of(probe.key)?, value, life };
        self.charge(entry.bytes())?;
        error::push(&mut self.item.entries, entry)
    }

    /// Tells whether the key is unchanged.
    fn pass(&mut self, cache: &Cache, probe: Probe<'_>) -> Result<bool> {
        let passed = self.item.passed.get_or_insert_default();
        let more = probe.key.len().saturating_sub(passed.key.len());
        error::reserve(&mut passed.key, more)?;
        passed.hash = probe.hash;
        probe.key.clone_into(&mut passed.key);
        let mut is_unchanged = true;
        while self.item.changed.peek().is_some_and(|first| first.0.probe() <= probe)
            && let Some(Reverse(first)) = self.item.changed.pop()
        {
            self.item.fingerprints.remove(&fingerprint(cache, &first.key));
            self.refund(first.key.len() + OVERHEAD_BYTES);
            is_unchanged = first.probe() != probe;
        }
        Ok(is_unchanged)
    }
}

/// The part of a snapshot that writers serve. A failure ends the snapshot, and never the write.
pub struct Keeper(Mutex<Result<Charged<Kept>>>);

impl Keeper {
    /// The caller holds the key's lock, and has yet to change its entry.
    pub fn keep(&self, region: &Region, cache: &Cache, probe: Probe<'_>) {
        let mut kept = self.0.lock();
        if let Ok(Err(cause)) = kept.as_mut().map(|kept| kept.keep(region, cache, probe)) {
            *kept = Err(cause);
        }
    }

    pub fn give_up(&self, cause: &str) {
        *self.0.lock() = Err(Error::new(ErrorKind::StartAgain, cause));
    }

    fn with<T>(&self, work: impl FnOnce(&mut Charged<Kept>) -> T) -> Result<T> {
        self.0.lock().as_mut().map(work).map_err(|cause| cause.clone())
    }
}

pub struct Snapshot {
    partition: Shared<Partition>,
    keeper: Shared<Keeper>,
    cursor: Cursor,
    has_passed_all: bool,
    /// Whether the keeper had entries when it was last asked.
    has_kept: bool,
}

impl Snapshot {
    pub fn take(region: &Region, shut: &Shut<'_>, cache: &Cache, place: usize) -> Result<Self> {
        let kept = Charged { item: Kept::default(), bytes: 0, budget: region.snapshots.clone() };
        let (keeper, partition) =
            (error::shared(Keeper(Mutex::new(Ok(kept))))?, cache.partition(place));
        partition.standing.add_keeper(shut, keeper.clone())?;
        let cursor = Cursor::new(cache).within(place);
        Ok(Self {
            partition: partition.clone(),
            keeper,
            cursor,
            has_passed_all: false,
            has_kept: false,
        })
    }

    /// Shows `take` the next entry, if this step finds one. Tells whether there are more steps.
    pub fn step(
        &mut self,
        region: &Region,
        cache: &Cache,
        take: impl FnOnce(&[u8], Value<'_>) -> Result<()>,
    ) -> Result<bool> {
        // What writers have kept goes first, since that takes memory.
        if mem::take(&mut self.has_kept) || self.has_passed_all {
            let entry = self
                .keeper
                .with(|kept| kept.item.entries.pop().inspect(|entry| kept.refund(entry.bytes())))?;
            let Some(Entry { key, value, life }) = entry else { return Ok(!self.has_passed_all) };
            self.has_kept = true;
            return take(&key, Value { bytes: &value, life }).map(|()| true);
        }
        let Some((key, value)) = self.cursor.next_with_life(region, cache)? else {
            self.has_passed_all = true;
            return self.keeper.with(|kept| kept.item.has_passed_all = true).map(|()| true);
        };
        let probe = cache.probe(key);
        let (is_unchanged, has_kept) =
            self.keeper.with(|kept| (kept.pass(cache, probe), !kept.item.entries.is_empty()))?;
        self.has_kept = has_kept;
        if is_unchanged? { take(key, value).map(|()| true) } else { Ok(true) }
    }
}

impl Drop for Snapshot {
    fn drop(&mut self) {
        self.partition.standing.remove_keeper(&self.keeper);
    }
}

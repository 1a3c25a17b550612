//! The entries that writers keep for a whole stream, as they were when the stream was opened.
//!
//! The stream walks through the tree. A writer that is about to change a key ahead of it hands over
//! the entry as it is, and notes the key. So an entry that the stream has copied, and whose key is
//! not noted when the stream passes it, is the one of that moment.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use rustc_hash::FxHashSet;
use xxhash_rust::xxh3::xxh3_128_with_seed;

use super::cache::Cache;
use crate::error::{self, Error, ErrorKind, Result};
use crate::rows::Expiry;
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

pub struct Entry {
    pub key: Vec<u8>,
    pub value: Vec<u8>,
    pub expiry: Expiry,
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
    fn keep(&mut self, cache: &Cache, probe: Probe<'_>, copy: &CopyEntry<'_>) -> Result<()> {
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
        let Some((value, expiry)) = copy()? else { return Ok(()) };
        let entry = Entry { key: error::copy_of(probe.key)?, value, expiry };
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

/// Reads an entry's value and deadline, whether it has expired or not.
pub type CopyEntry<'a> = dyn Fn() -> Result<Option<(Vec<u8>, Expiry)>> + 'a;

/// The before-images of one whole stream. A failure ends the stream, and never the write.
pub struct BeforeImages(Mutex<Result<Charged<Kept>>>);

impl BeforeImages {
    pub fn new(budget: Arc<Budget>) -> Self {
        Self(Mutex::new(Ok(Charged { item: Kept::default(), bytes: 0, budget })))
    }

    /// The caller holds the key's lock, and has yet to change its entry.
    pub fn keep(&self, cache: &Cache, probe: Probe<'_>, copy: &CopyEntry<'_>) {
        let mut kept = self.0.lock();
        if let Ok(Err(cause)) = kept.as_mut().map(|kept| kept.keep(cache, probe, copy)) {
            *kept = Err(cause);
        }
    }

    pub fn give_up(&self, cause: &str) {
        *self.0.lock() = Err(Error::new(ErrorKind::StartAgain, cause));
    }

    pub fn take_one(&self) -> Result<Option<Entry>> {
        self.with(|kept| kept.item.entries.pop().inspect(|entry| kept.refund(entry.bytes())))
    }

    /// Notes that the stream has come to a key. Tells whether that key is unchanged, and whether there
    /// are before-images to take.
    pub fn pass(&self, cache: &Cache, probe: Probe<'_>) -> Result<(bool, bool)> {
        self.with(|kept| Ok((kept.pass(cache, probe)?, !kept.item.entries.is_empty())))?
    }

    pub fn pass_all(&self) -> Result<()> {
        self.with(|kept| kept.item.has_passed_all = true)
    }

    fn with<T>(&self, work: impl FnOnce(&mut Charged<Kept>) -> T) -> Result<T> {
        self.0.lock().as_mut().map(work).map_err(|cause| cause.clone())
    }
}

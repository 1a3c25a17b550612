//! Before-images: the entries that writers keep for a whole stream, as they were when it was opened.
//!
//! The stream walks through the tree. A writer that is about to change a key ahead of the stream hands
//! over the current entry, and notes the key as changed. So if the stream copies an entry whose key is
//! not noted when the stream passes it, that entry is as it was when the stream was opened.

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

/// The before-images of one whole stream. A failure ends the stream, and never the write.
pub struct BeforeImages(Mutex<Result<Charged<ImageBuffer>>>);

impl BeforeImages {
    pub fn new(budget: Arc<Budget>) -> Self {
        Self(Mutex::new(Ok(Charged { item: ImageBuffer::default(), bytes: 0, budget })))
    }

    /// Keeps an entry's before-image, if the stream still needs it. The caller holds the key's lock,
    /// and has yet to change the entry.
    pub fn keep(&self, cache: &Cache, probe: Probe<'_>, copy: &CopyEntry<'_>) {
        let mut kept = self.0.lock();
        if let Ok(Err(cause)) = kept.as_mut().map(|kept| kept.keep(cache, probe, copy)) {
            *kept = Err(cause);
        }
    }

    /// Ends the stream with `StartAgain`, and frees its before-images.
    pub fn abort(&self, cause: &str) {
        *self.0.lock() = Err(Error::new(ErrorKind::StartAgain, cause));
    }

    pub fn take_one(&self) -> Result<Option<BeforeImage>> {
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

    fn with<T>(&self, work: impl FnOnce(&mut Charged<ImageBuffer>) -> T) -> Result<T> {
        self.0.lock().as_mut().map(work).map_err(|cause| cause.clone())
    }
}

/// Reads an entry's value and deadline, whether it has expired or not.
pub type CopyEntry<'a> = dyn Fn() -> Result<Option<(Vec<u8>, Expiry)>> + 'a;

/// An entry as it was before a writer changed it.
pub struct BeforeImage {
    pub key: Vec<u8>,
    pub value: Vec<u8>,
    pub expiry: Expiry,
}

impl BeforeImage {
    fn bytes(&self) -> usize {
        self.key.len() + self.value.len() + OVERHEAD_BYTES
    }
}

/// The memory that the before-images of all the streams of a region share.
pub struct Budget {
    max_bytes: usize,
    used_bytes: AtomicUsize,
}

impl Budget {
    pub fn new(max_bytes: usize) -> Arc<Self> {
        Arc::new(Self { max_bytes, used_bytes: AtomicUsize::new(0) })
    }
}

/// An item whose bytes count against a budget until it is dropped.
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
struct OwnedProbe {
    hash: u32,
    key: Vec<u8>,
}

impl OwnedProbe {
    fn probe(&self) -> Probe<'_> {
        Probe { hash: self.hash, key: &self.key }
    }
}

#[derive(Default)]
struct ImageBuffer {
    /// The last key that the stream has come to.
    passed: Option<OwnedProbe>,
    has_passed_all: bool,
    /// The keys after `passed` that have changed.
    changed: BinaryHeap<Reverse<OwnedProbe>>,
    /// The [`wide_hash`] of each key in `changed`.
    changed_hashes: FxHashSet<u128>,
    /// The before-images of the changed keys, until the stream takes them.
    entries: Vec<BeforeImage>,
}

/// A hash that is wide enough to stand for a key in a set.
fn wide_hash(cache: &Cache, key: &[u8]) -> u128 {
    xxh3_128_with_seed(key, cache.settings.seed)
}

impl Charged<ImageBuffer> {
    fn keep(&mut self, cache: &Cache, probe: Probe<'_>, copy: &CopyEntry<'_>) -> Result<()> {
        let ImageBuffer { passed, has_passed_all, changed, changed_hashes, .. } = &mut self.item;
        if *has_passed_all || passed.as_ref().is_some_and(|it| probe <= it.probe()) {
            return Ok(());
        }
        error::grow(|| changed_hashes.try_reserve(1).and_then(|()| changed.try_reserve(1)))?;
        if !changed_hashes.insert(wide_hash(cache, probe.key)) {
            return Ok(());
        }
        changed.push(Reverse(OwnedProbe { hash: probe.hash, key: error::copy_of(probe.key)? }));
        self.charge(probe.key.len() + OVERHEAD_BYTES)?;
        let Some((value, expiry)) = copy()? else { return Ok(()) };
        let entry = BeforeImage { key: error::copy_of(probe.key)?, value, expiry };
        self.charge(entry.bytes())?;
        error::push(&mut self.item.entries, entry)
    }

    /// Moves `passed` to a key, and tells whether that key is unchanged.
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
            self.item.changed_hashes.remove(&wide_hash(cache, &first.key));
            self.refund(first.key.len() + OVERHEAD_BYTES);
            is_unchanged = first.probe() != probe;
        }
        Ok(is_unchanged)
    }
}

//! A partition's expiry index: a tree in key order that lists rows by the time that they are due. Its
//! values are empty, and its keys big-endian:
//!
//! ```text
//! entry  | due 6 | page index 4 | item 1 |
//! ```
//!
//! 1. Each row with a TTL has exactly one expiry index entry, which is added and removed under the
//!    lock of the row's key.
//! 2. A row exists for as long as its expiry index entry does, so checking a leaf of this tree
//!    validates an optimistic read of the row.

use std::cell::Cell;
use std::ops::Bound::{Excluded, Unbounded};
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64};

use xxhash_rust::xxh3::xxh3_64;

use super::write::{Plan, Spot};
use super::{Batch, KeyOrder, Layout, Probe, Tree, TreeWriter};
use crate::error::{self, Error, Result};
use crate::memory::retry;
use crate::rows::{Audit, Expiry, Link, NO_PAGE, Reader, Timing, Value};
use crate::sync::Mutex;

const KEY_LEN: usize = 11;
/// How many expiry index entries are listed at a time.
const ENTRIES_AT_ONCE: usize = 64;

/// An entry of the expiry index: when to look at a row, and where the row is. It sorts as its key
/// does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ExpiryEntry {
    pub due_ms: u64,
    index: u32,
    item: u8,
}

impl ExpiryEntry {
    pub(super) fn new(due_ms: u64, row: Link) -> Self {
        Self { due_ms, index: row.index(), item: row.item() }
    }

    fn key(self) -> [u8; KEY_LEN] {
        let number =
            u128::from(self.due_ms) << 40 | u128::from(self.index) << 8 | u128::from(self.item);
        let [_, _, _, _, _, key @ ..] = number.to_be_bytes();
        key
    }

    pub(super) fn from_key(key: &[u8]) -> Option<Self> {
        let key: &[u8; KEY_LEN] = key.try_into().ok()?;
        let number = key.iter().fold(0u128, |number, &byte| number << 8 | u128::from(byte));
        Some(Self {
            due_ms: (number >> 40) as u64,
            index: (number >> 8) as u32,
            item: number as u8,
        })
    }

    /// Two sets of entries count as equal if their fingerprints have the same sum.
    pub(super) fn fingerprint(self) -> u64 {
        xxh3_64(&self.key())
    }
}

/// The handle of an expiry index. The tree is created with the partition's first row that has a TTL.
pub struct ExpiryIndex {
    root: AtomicU32,
    /// No entry is due before this time, except those that an expiry round is going through.
    next_due_ms: AtomicU64,
    creating: Mutex<()>,
}

impl Default for ExpiryIndex {
    fn default() -> Self {
        let root = AtomicU32::new(NO_PAGE);
        let next_due_ms = AtomicU64::new(u64::MAX);
        Self { root, next_due_ms, creating: Mutex::default() }
    }
}

impl ExpiryIndex {
    /// Points the handle at another tree, or at none. No writer may be using the partition.
    pub fn reset(&self, root: Option<u32>) {
        self.root.store(root.unwrap_or(NO_PAGE), Release);
        self.next_due_ms.store(if root.is_some() { 0 } else { u64::MAX }, Relaxed);
    }

    pub fn root(&self) -> Option<u32> {
        Some(self.root.load(Acquire)).filter(|&root| root != NO_PAGE)
    }

    pub fn is_due(&self, now_ms: u64) -> bool {
        self.next_due_ms.load(Relaxed) <= now_ms
    }

    /// Begins an expiry round. The round sees every entry whose [`Self::expect`] came before this
    /// call, and must call `expect` for the entries that it leaves in the index.
    pub fn begin_round(&self) {
        self.next_due_ms.swap(u64::MAX, AcqRel);
    }

    pub fn expect(&self, due_ms: u64) {
        self.next_due_ms.fetch_min(due_ms, AcqRel);
    }

    fn tree<'a>(&self, reader: Reader<'a>) -> Option<Tree<'a, KeyOrder>> {
        self.root().map(|root| Tree::new(reader, root))
    }

    /// The next few entries after `last`, in order. The list is empty only at the end of the index.
    pub fn after(&self, reader: Reader<'_>, last: Option<ExpiryEntry>) -> Result<Vec<ExpiryEntry>> {
        let mut batch = Batch::default();
        let key = last.map(ExpiryEntry::key);
        if let Some(tree) = self.tree(reader) {
            let from = key.as_ref().map_or(Unbounded, |key| Excluded(Probe::by_key(key)));
            tree.scan(from, false, ENTRIES_AT_ONCE * KEY_LEN, &mut batch)?;
        }
        // A round ends only if the keys ascend, which those of a damaged tree may not.
        let read = |index| ExpiryEntry::from_key(batch.get(index).0).filter(|&it| Some(it) > last);
        let wrong = || Error::corrupted("the expiry index has a wrong key");
        error::collect((0..batch.len()).map(|index| read(index).ok_or_else(wrong)))
    }

    /// Reads the key of the entry's row into `key`. Tells whether the index still has the entry.
    pub fn read_key(
        &self,
        reader: Reader<'_>,
        expiry_entry: ExpiryEntry,
        key: &mut Vec<u8>,
    ) -> Result<bool> {
        let Some(tree) = self.tree(reader) else { return Ok(false) };
        let index_key = expiry_entry.key();
        retry(|_| {
            key.clear();
            let leaf = tree.leaf_of(Probe::by_key(&index_key))?;
            let is_scheduled = KeyOrder::search(reader, &leaf, Probe::by_key(&index_key))?.is_found;
            if is_scheduled {
                reader
                    .row(&leaf, Link::bare(expiry_entry.index, expiry_entry.item))?
                    .append(false, key)?;
            }
            leaf.check().map(|()| is_scheduled)
        })
    }

    /// Claims the tree's pages, and gives the sum of its entries' fingerprints.
    pub fn audit(&self, audit: &mut Audit<'_>) -> Result<u64> {
        let sum = Cell::new(0u64);
        let add = |key: &[u8]| {
            sum.set(sum.get().wrapping_add(ExpiryEntry::from_key(key)?.fingerprint()));
            Some(0)
        };
        if let Some(tree) = self.tree(audit.reader) {
            tree.audit(audit, &add)?;
        }
        Ok(sum.get())
    }
}

impl<'a, L: Layout> TreeWriter<'a, L> {
    fn expiry_entries(&self, root: u32) -> TreeWriter<'a, KeyOrder> {
        TreeWriter::new(self.rows, root, self.expiry_index)
    }

    #[cold]
    fn create_expiry_index(&self) -> Result<u32> {
        let _creating = self.expiry_index.creating.lock();
        let root = self.expiry_index.root();
        let root = root.map_or_else(|| TreeWriter::<KeyOrder>::create(self.rows), Ok)?;
        self.expiry_index.root.store(root, Release);
        Ok(root)
    }

    /// Adds an entry to the expiry index. A failure changes nothing.
    #[inline(never)]
    pub(super) fn schedule(&self, expiry_entry: ExpiryEntry) -> Result<()> {
        self.rows.make_room()?;
        let tree = self.expiry_entries(
            self.expiry_index.root().map_or_else(|| self.create_expiry_index(), Ok)?,
        );
        let key = expiry_entry.key();
        tree.apply(
            &tree.find(Probe::by_key(&key))?,
            Probe::by_key(&key),
            Value::without_expiry(&[]),
            Plan::Inline,
        )?;
        self.expiry_index.expect(expiry_entry.due_ms);
        Ok(())
    }

    /// Removes an entry from the expiry index. It allocates no page.
    #[inline(never)]
    pub(super) fn unschedule(&self, expiry_entry: ExpiryEntry) -> Result<()> {
        let Some(tree) = self.expiry_index.root().map(|root| self.expiry_entries(root)) else {
            return Ok(());
        };
        let key = expiry_entry.key();
        tree.remove(&tree.find(Probe::by_key(&key))?, Probe::by_key(&key))
    }

    /// Changes the TTL of an entry that has one, once `log` has succeeded. Up to there a failure
    /// changes nothing. It allocates no page unless the deadline moves earlier.
    pub fn set_ttl(
        &self,
        spot: &Spot<'_>,
        expiry: Expiry,
        log: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let Some(old) = spot.expiry_entry() else { return Ok(()) };
        self.set_timing(old, Timing { expiry, due_ms: old.due_ms.min(expiry.deadline_ms) }, log)
    }

    /// Moves the expiry index entry of a row with a TTL to the row's current deadline.
    pub fn reschedule(&self, spot: &Spot<'_>) -> Result<()> {
        let Some(old) = spot.expiry_entry() else { return Ok(()) };
        self.set_timing(old, Timing::new(spot.expiry()), || Ok(()))
    }

    fn set_timing(
        &self,
        old: ExpiryEntry,
        timing: Timing,
        log: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let row = Link::bare(old.index, old.item);
        let new = ExpiryEntry { due_ms: timing.due_ms, ..old };
        if new != old {
            self.schedule(new)?;
        }
        let outcome = log().and_then(|()| self.rows.set_timing(row, timing));
        if new != old {
            self.rows.or_leak(|| self.unschedule(if outcome.is_ok() { old } else { new }));
        }
        outcome
    }
}

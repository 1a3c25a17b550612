//! A partition's tree of deadlines, in key order. Its values are empty, and its keys big-endian:
//!
//! ```text
//! filing  | due 6 | page index 4 | item 1 |
//! ```
//!
//! 1. Each timed row has exactly one filing, which the holder of its key's lock makes and removes.
//! 2. A row is there for as long as its filing is, so a leaf of this tree vouches for the row.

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
/// How many filings are listed at a time.
const ENTRIES_AT_ONCE: usize = 64;

/// When to look at a row, and where it is. It sorts as its key does.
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

    /// Two sets of filings are the same if these add up alike.
    pub(super) fn fingerprint(self) -> u64 {
        xxh3_64(&self.key())
    }
}

/// Where the tree is. It is made with the first timed row.
pub struct ExpiryIndex {
    root: AtomicU32,
    /// No filing is due before this, but for those that somebody is going through.
    next_due_ms: AtomicU64,
    creating: Mutex<()>,
}

impl Default for ExpiryIndex {
    fn default() -> Self {
        let (root, next_due_ms) = (AtomicU32::new(NO_PAGE), AtomicU64::new(u64::MAX));
        Self { root, next_due_ms, creating: Mutex::default() }
    }
}

impl ExpiryIndex {
    /// Nobody is writing.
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

    /// Begins to go through the filings. Whoever does, calls [`Self::expect`] for those it leaves.
    /// It sees every filing whose call of that came before.
    pub fn begin_round(&self) {
        self.next_due_ms.swap(u64::MAX, AcqRel);
    }

    pub fn expect(&self, due_ms: u64) {
        self.next_due_ms.fetch_min(due_ms, AcqRel);
    }

    fn tree<'a>(&self, reader: Reader<'a>) -> Option<Tree<'a, KeyOrder>> {
        self.root().map(|root| Tree::new(reader, root))
    }

    /// The next few filings, in order. There are none only at the end.
    pub fn after(&self, reader: Reader<'_>, last: Option<ExpiryEntry>) -> Result<Vec<ExpiryEntry>> {
        let (mut batch, key) = (Batch::default(), last.map(ExpiryEntry::key));
        if let Some(tree) = self.tree(reader) {
            let from = key.as_ref().map_or(Unbounded, |key| Excluded(Probe::by_key(key)));
            tree.scan(from, false, ENTRIES_AT_ONCE * KEY_LEN, &mut batch)?;
        }
        // Only filings that go on make a round end.
        let read = |index| ExpiryEntry::from_key(batch.get(index).0).filter(|&it| Some(it) > last);
        let wrong = || Error::corrupted("the tree of deadlines has a wrong key");
        error::collect((0..batch.len()).map(|index| read(index).ok_or_else(wrong)))
    }

    /// Sets `key` to that of a filing's row. Tells whether the filing is still there.
    pub fn read_key(
        &self,
        reader: Reader<'_>,
        expiry_entry: ExpiryEntry,
        key: &mut Vec<u8>,
    ) -> Result<bool> {
        let Some(tree) = self.tree(reader) else { return Ok(false) };
        let filed_as = expiry_entry.key();
        retry(|_| {
            key.clear();
            let leaf = tree.leaf_of(Probe::by_key(&filed_as))?;
            let is_filed = KeyOrder::search(reader, &leaf, Probe::by_key(&filed_as))?.is_found;
            if is_filed {
                reader
                    .row(&leaf, Link::bare(expiry_entry.index, expiry_entry.item))?
                    .append(false, key)?;
            }
            leaf.check().map(|()| is_filed)
        })
    }

    /// Claims the tree's pages, and gives the sum of its filings' fingerprints.
    pub fn audit(&self, audit: &mut Audit<'_>) -> Result<u64> {
        let sum = Cell::new(0u64);
        let add = |key: &[u8]| {
            sum.set(sum.get().wrapping_add(ExpiryEntry::from_key(key)?.fingerprint()));
            Some(0)
        };
        self.tree(audit.reader).map(|tree| tree.audit(audit, &add)).transpose()?;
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

    /// A failure changes nothing.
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

    /// It takes no new page.
    #[inline(never)]
    pub(super) fn unschedule(&self, expiry_entry: ExpiryEntry) -> Result<()> {
        let Some(tree) = self.expiry_index.root().map(|root| self.expiry_entries(root)) else {
            return Ok(());
        };
        let key = expiry_entry.key();
        tree.remove(&tree.find(Probe::by_key(&key))?, Probe::by_key(&key))
    }

    /// Gives a timed entry another timed life, once `log` has succeeded. Up to there a failure
    /// changes nothing. It takes no new page unless the life is shorter.
    pub fn set_ttl(
        &self,
        spot: &Spot<'_>,
        expiry: Expiry,
        log: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let Some(old) = spot.expiry_entry() else { return Ok(()) };
        self.set_timing(old, Timing { expiry, due_ms: old.due_ms.min(expiry.deadline_ms) }, log)
    }

    /// Files a timed entry under its present deadline.
    pub fn reschedule(&self, spot: &Spot<'_>) -> Result<()> {
        spot.expiry_entry()
            .map_or(Ok(()), |old| self.set_timing(old, Timing::new(spot.expiry()), || Ok(())))
    }

    fn set_timing(
        &self,
        old: ExpiryEntry,
        timing: Timing,
        log: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let (row, new) =
            (Link::bare(old.index, old.item), ExpiryEntry { due_ms: timing.due_ms, ..old });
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

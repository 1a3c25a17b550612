//! What a sorted index does, and what it needs of an engine.

use std::ops::Bound;
use std::sync::Arc;

use super::{Scan, ScanRange, Storage};
use crate::error::Result;
use crate::schema::Schema;

pub trait SortedIndex {
    /// What must change along with an entry. A missing side means an insert or a remove. Nothing
    /// changes while the indexed columns stay as they are.
    fn update(
        &self,
        key: &[u8],
        old: Option<Version<'_>>,
        new: Option<Version<'_>>,
    ) -> Result<IndexUpdate>;

    /// Walks over the entries within the bounds, and gives the key and the projection of each.
    fn scan(
        self: Arc<Self>,
        source: IndexSource<'_>,
        query: IndexQuery<'_>,
    ) -> Result<Box<dyn Scan>>;
}

/// An entry before or after a write. Its row fits the schema.
#[derive(Clone, Copy, Debug)]
pub struct Version<'a> {
    pub row: &'a [u8],
    /// Whether the entry has a deadline.
    pub is_timed: bool,
}

/// A change to the ordered bytes that an engine keeps for an index. A key is its bytes, or where a
/// buffer has them.
#[derive(Debug)]
pub struct IndexUpdate<K = Vec<u8>> {
    pub remove: Option<K>,
    pub put: Option<IndexEntry<K>>,
}

#[derive(Debug)]
pub struct IndexEntry<K = Vec<u8>> {
    pub key: K,
    pub value: &'static [u8],
    /// How much of the key no other may begin with.
    pub unique_len: Option<usize>,
}

impl<K> IndexEntry<K> {
    pub fn with_key<L>(&self, key: L) -> IndexEntry<L> {
        IndexEntry { key, value: self.value, unique_len: self.unique_len }
    }
}

impl IndexEntry {
    /// The values that the entry claims in a unique index.
    pub fn claim(&self) -> Option<&[u8]> {
        self.unique_len.map(|len| &self.key[..len])
    }
}

/// Which entries a scan covers, in the index's order, and what it gives of them.
#[derive(Clone, Copy, Debug)]
pub struct IndexQuery<'a> {
    /// A bound is a row with the fields of the index's first columns.
    pub lower: Bound<&'a [u8]>,
    pub upper: Bound<&'a [u8]>,
    pub reverse: bool,
    /// The names of columns. Without them, the row as it was put.
    pub projection: Option<&'a [&'a str]>,
}

/// Where a scan finds its entries.
pub struct IndexSource<'a> {
    pub schema: &'a Schema,
    /// The cache that has the rows.
    pub storage: Arc<dyn Storage>,
    /// Scans the ordered bytes.
    pub open: &'a dyn Fn(ScanRange<'_>) -> Result<Box<dyn IndexScan>>,
}

/// A walk over the ordered bytes of an index.
pub trait IndexScan: Scan {
    /// Makes the entry that was just given come again, because the caller could not take it.
    fn step_back(&mut self);
}

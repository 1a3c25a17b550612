//! A delta's index in memory: the slot of each page.

use std::collections::{BTreeMap, HashMap};

use rustc_hash::FxSeededState;

use super::fingerprints::Fingerprints;
use super::space::{PageKey, SpaceId};

/// The most memory that one entry takes. A bucket has 9 bytes, a table that has just grown is 7/16
/// full, and the old one is still there while it grows. Each space takes up to 200 bytes more.
pub const INDEX_ENTRY_BYTES: usize = 32;

/// Every page that is read is looked for here, so a look-up is one probe of a hash table.
#[derive(Default)]
pub struct Index {
    spaces: BTreeMap<SpaceId, HashMap<u32, u32, FxSeededState>>,
    len: usize,
    pub fingerprints: Fingerprints,
}

impl Index {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn slot(&self, key: PageKey) -> Option<u32> {
        self.spaces.get(&key.space())?.get(&key.index()).copied()
    }

    /// Tells whether the page is new to the index.
    pub fn insert(&mut self, key: PageKey, slot: u32) -> bool {
        let new_table =
            || HashMap::with_hasher(FxSeededState::with_seed(crate::sync::rng().usize(..)));
        let table = self.spaces.entry(key.space()).or_insert_with(new_table);
        let is_new = table.insert(key.index(), slot).is_none();
        self.len += usize::from(is_new);
        is_new
    }

    pub fn has_pages_of(&self, space: SpaceId) -> bool {
        self.spaces.contains_key(&space)
    }

    /// The index after the last of a space's pages.
    pub fn end_of(&self, space: SpaceId) -> u32 {
        let indexes = self.spaces.get(&space).into_iter().flat_map(HashMap::keys);
        indexes.max().map_or(0, |last| last.saturating_add(1))
    }

    /// The index and the slot of each of a space's pages, in order.
    pub fn pages_of(&self, space: SpaceId) -> Vec<(u32, u32)> {
        let table = self.spaces.get(&space).into_iter().flatten();
        let mut pages: Vec<_> = table.map(|(&index, &slot)| (index, slot)).collect();
        pages.sort_unstable();
        pages
    }

    /// Every page with its slot, in order.
    pub fn sorted(&self) -> impl Iterator<Item = (PageKey, u32)> {
        self.spaces.keys().flat_map(|&space| {
            let pages = self.pages_of(space).into_iter();
            pages.map(move |(index, slot)| (PageKey::new(space, index), slot))
        })
    }
}

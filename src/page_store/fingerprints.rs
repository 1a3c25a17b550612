//! Telling the copy of a page that was written last from an earlier one.
//!
//! Until a sync has succeeded, the system may drop a write, and show what the file had before. That
//! can be an intact copy of the same page, which no checksum gives away.

use std::num::NonZeroU32;

use rustc_hash::FxHashMap;
use xxhash_rust::xxh3::xxh3_64;

use super::space::PageKey;

/// How many neighbouring pages of a main file share an entry.
const GROUP: u64 = 8;
/// A group's entry takes at most as much memory as this many entries of a delta's index.
const INDEX_ENTRIES_PER_GROUP: usize = 5;

/// Identifies one version of a page.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct WriteFingerprint(NonZeroU32);

impl WriteFingerprint {
    /// The first bytes of a page differ between its versions, as they have its checksum.
    pub fn of(page: &[u8]) -> Self {
        Self(NonZeroU32::MIN | xxh3_64(&page[..16]) as u32)
    }
}

/// The fingerprints of the pages that a checkpoint has written, until its commit.
#[derive(Default)]
pub struct Fingerprints {
    by_slot: Vec<Option<WriteFingerprint>>,
    in_main_files: FxHashMap<u64, [Option<WriteFingerprint>; GROUP as usize]>,
}

impl Fingerprints {
    pub fn of_slot(&self, slot: u32) -> Option<WriteFingerprint> {
        self.by_slot.get(slot as usize).copied().flatten()
    }

    pub fn in_main_file(&self, key: PageKey) -> Option<WriteFingerprint> {
        self.in_main_files.get(&(key.0 / GROUP))?[(key.0 % GROUP) as usize]
    }

    pub fn note_slot(&mut self, slot: u32, page: &[u8]) {
        let slot = slot as usize;
        self.by_slot.resize(self.by_slot.len().max(slot + 1), None);
        self.by_slot[slot] = Some(WriteFingerprint::of(page));
    }

    pub fn note_in_main_file(&mut self, key: PageKey, page: &[u8]) {
        let group = self.in_main_files.entry(key.0 / GROUP).or_default();
        group[(key.0 % GROUP) as usize] = Some(WriteFingerprint::of(page));
    }

    /// How much the fingerprints of main files count towards the bound of the deltas' indexes.
    pub fn as_index_entries(&self) -> usize {
        self.in_main_files.len() * INDEX_ENTRIES_PER_GROUP
    }
}

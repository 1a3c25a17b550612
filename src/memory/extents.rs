//! Finding the frames that hold the pages of some spaces, in a time that follows their size.

use std::ops::Range;

use rustc_hash::FxHashMap;

use super::Memory;
use crate::page_store::{PageKey, SpaceId};

/// Finding one page by itself takes about as long as passing this many frames in a scan.
const FRAMES_PER_LOOKUP: u32 = 64;

/// A range of page indexes in each of some spaces.
#[derive(Default)]
pub struct Extents(FxHashMap<SpaceId, Range<u32>>);

impl Extents {
    pub fn of(space: SpaceId, indexes: Range<u32>) -> Self {
        Self(FxHashMap::from_iter([(space, indexes)]))
    }

    /// Adds a whole space, with its number of pages if it is persistent.
    pub fn add(&mut self, space: SpaceId, pages: Option<u32>) {
        self.0.insert(space, 0..pages.unwrap_or(u32::MAX));
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn spaces(&self) -> impl Iterator<Item = SpaceId> + Clone {
        self.0.keys().copied()
    }

    fn contains(&self, key: PageKey) -> bool {
        self.0.get(&key.space()).is_some_and(|indexes| indexes.contains(&key.index()))
    }

    fn keys(&self) -> impl Iterator<Item = PageKey> {
        let extents = self.0.iter();
        extents.flat_map(|(&space, range)| range.clone().map(move |at| PageKey::new(space, at)))
    }
}

impl Memory {
    /// The frames of `extents`, unless finding them would take longer than a scan of all frames.
    fn look_up(&self, extents: &Extents) -> Option<Vec<u32>> {
        let limit = (self.pool.touched() / FRAMES_PER_LOOKUP) as usize;
        let Some(paging) = &self.paging else {
            return self.pool.frames_of(extents.spaces(), limit);
        };
        let pages = extents.0.values().map(ExactSizeIterator::len).sum();
        let mut frames = Vec::new();
        if pages > limit || frames.try_reserve_exact(pages).is_err() {
            return None;
        }
        frames.extend(extents.keys().filter_map(|key| paging.table.lock(key).find(&self.frames)));
        Some(frames)
    }

    fn frames_to_search(&self, extents: &Extents) -> impl Iterator<Item = u32> {
        let found = self.look_up(extents);
        let scanned = if found.is_some() { 0..0 } else { 0..self.pool.touched() };
        found.into_iter().flatten().chain(scanned)
    }

    /// Each page of `extents` that was in memory a moment ago, with its frame.
    fn find_all(&self, extents: &Extents) -> impl Iterator<Item = (PageKey, u32)> {
        let pages = self.frames_to_search(extents).map(|frame| (self.frames.key(frame), frame));
        pages.filter(|it| extents.contains(it.0))
    }

    /// The pages of `extents` that were in memory a moment ago, in no particular order.
    pub fn loaded_keys(&self, extents: &Extents) -> impl Iterator<Item = PageKey> {
        self.find_all(extents).map(|(key, _)| key)
    }

    /// The index after the last of a space's pages in `indexes` that is yet to be written, for any
    /// checkpoint, or less than `indexes.start` if there is none. No page may be changing.
    pub fn end_of_dirty(&self, space: SpaceId, indexes: Range<u32>) -> u32 {
        // The loaded-pages table does not list the copies that a running checkpoint has.
        if let Some(dirty) = self.dirty().filter(|dirty| dirty.copies() > 0) {
            return dirty.end_of(space);
        }
        let extents = Extents::of(space, indexes);
        let dirty = self.find_all(&extents).filter(|it| self.frames.dirty(it.1).is_some());
        dirty.map(|(key, _)| key.index() + 1).max().unwrap_or(0)
    }

    /// Forgets the pages of `extents`, each of which reaches the end of its space. Nobody may be
    /// changing them.
    pub fn purge(&self, extents: &Extents) {
        for (_, frame) in self.find_all(extents) {
            let latch = self.frames.latch(frame);
            match &self.paging {
                _ if !extents.contains(latch.key()) => {}
                Some(paging) => paging.purge(latch),
                None => self.release(latch),
            }
        }
        for (&space, indexes) in &extents.0 {
            self.pool.end_runs_from(PageKey::new(space, indexes.start));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::disk::sim::SimDisk;
    use crate::memory::{Backing, Kind, MemoryConfig, Owner, PageId};
    use crate::page_store::PageStore;

    const PAGES: u32 = 3;

    /// Memory with `spaces` spaces, numbered from 1, that have [`PAGES`] pages each.
    fn memory_with(spaces: u32, is_persistent: bool) -> Memory {
        let config = MemoryConfig {
            max_size: 8 << 20,
            initial_size: 0,
            page_size: 1024,
            concurrency_level: 1,
            ranking: None,
        };
        let backing = is_persistent.then(|| Backing {
            store: Arc::new(PageStore::open(SimDisk::new(0), Some(1024), &mut || Ok(0)).unwrap()),
            checkpoint_buffer_size: 1 << 20,
            validate: |_| Ok(()),
        });
        let memory = Memory::new(config, backing).unwrap();
        for index in 0..PAGES {
            for space in (1..=spaces).map(SpaceId) {
                let owner = Owner { space, cache: 1, partition: 0 };
                let page = match is_persistent {
                    true => memory.create(Kind::Data, owner, PageId::new(0, 0, index)),
                    false => memory.allocate(Kind::Data, owner),
                };
                drop(page.unwrap());
            }
        }
        memory
    }

    fn whole(spaces: Range<u32>, is_persistent: bool) -> Extents {
        let mut extents = Extents::default();
        spaces.for_each(|id| extents.add(SpaceId(id), is_persistent.then_some(PAGES)));
        extents
    }

    #[test]
    fn a_small_space_is_found_and_purged_without_a_look_at_other_frames() {
        for (spaces, is_persistent) in [(100, false), (1000, false), (100, true), (1000, true)] {
            let memory = memory_with(spaces, is_persistent);
            let (one, many) = (whole(7..8, is_persistent), whole(1..51, is_persistent));
            assert_eq!(memory.frames_to_search(&one).count(), PAGES as usize);
            memory.purge(&one);
            assert_eq!(memory.frames_in_use(), (spaces - 1) * PAGES);
            assert_eq!(memory.loaded_keys(&many).count(), 49 * PAGES as usize);
            memory.purge(&many);
            assert_eq!(memory.frames_in_use(), (spaces - 50) * PAGES);
        }
    }

    #[test]
    fn a_page_that_only_the_checkpoint_buffer_has_counts_as_dirty() {
        let memory = memory_with(100, true);
        let space = SpaceId(7);
        assert_eq!(memory.end_of_dirty(space, 1..PAGES + 1), PAGES);
        memory.dirty().unwrap().begin_checkpoint();
        memory.purge(&Extents::of(space, 1..PAGES));
        assert_eq!(memory.end_of_dirty(space, 1..PAGES + 1), PAGES);
    }
}

//! Giving partitions their spaces of pages, and taking those away.

use std::sync::Arc;

use rustc_hash::FxHashSet;

use super::cache::Cache;
use super::region::Region;
use crate::checkpoint::Exclusive;
use crate::error::{self, Result};
use crate::memory::Extents;
use crate::page_store::{PageStore, Space, SpaceId};

/// Gives each generation of each partition an id of its own.
pub enum Spaces {
    Stored(Arc<PageStore>),
    InMemory { last: u32, live: FxHashSet<SpaceId> },
}

impl Spaces {
    pub fn create(&mut self, cache: u32, partition: u16) -> Result<(SpaceId, Option<Arc<Space>>)> {
        match self {
            Self::Stored(store) => {
                store.create_space(cache, partition).map(|it| (it.id(), Some(it)))
            }
            // Each space has a page, so there are fewer spaces than ids.
            Self::InMemory { last, live } => loop {
                error::grow(|| live.try_reserve(1))?;
                *last = *last % SpaceId::MAX + 1;
                if live.insert(SpaceId(*last)) {
                    return Ok((SpaceId(*last), None));
                }
            },
        }
    }

    pub fn remove(&mut self, id: SpaceId) {
        match self {
            Self::Stored(store) => store.drop_space(id),
            Self::InMemory { live, .. } => _ = live.remove(&id),
        }
    }
}

/// Frees spaces that no partition leads to any more.
pub fn drop_spaces(region: &Region, _: &Exclusive<'_>, dropped: &Extents) {
    if dropped.is_empty() {
        return;
    }
    let mut spaces = region.spaces.lock();
    for id in dropped.spaces() {
        spaces.remove(id);
    }
    region.memory.purge(dropped);
    // The next checkpoint must happen, even if nothing else changes.
    region.catalog.stored.partition(0).touch();
}

/// Takes its space from a partition, if it has one, and adds the space to `dropped`. The root goes
/// first, so that readers notice.
pub fn detach(_: &Exclusive<'_>, cache: &Cache, partition_index: usize, dropped: &mut Extents) {
    let slot = &cache.slots()[partition_index];
    let Some((root, partition)) = slot.root().zip(slot.partition()) else { return };
    dropped.add(root.space(), partition.heap.space().map(|space| space.pages()));
    slot.set_root(None);
    partition.move_to(SpaceId(0), None);
}

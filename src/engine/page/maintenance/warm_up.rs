//! Loading a cache's pages before they are needed.

use crate::engine::page::read::with_root;
use crate::engine::page::state::{Cache, Partition, Region};
use crate::error::Result;
use crate::page_store::{PageKey, SpaceId};

/// The most that one read takes. Whoever needs one of those pages waits for it.
const READ_BYTES: usize = 256 << 10;

/// Loads a cache's pages until memory is full, and gives the number of pages that it has loaded.
pub fn warm_up(region: &Region, cache: &Cache) -> Result<u64> {
    cache.check_usable()?;
    let mut loaded = 0;
    for (partition_index, _, partition) in cache.partitions() {
        let load = |root: PageKey| preload(region, partition, root.space(), &mut loaded).map(Some);
        if with_root(cache, &cache.slots()[partition_index], load)? == Some(false) {
            break;
        }
    }
    Ok(loaded)
}

/// Loads a partition's pages, and tells whether memory had room for them all.
fn preload(
    region: &Region,
    partition: &Partition,
    space: SpaceId,
    loaded: &mut u64,
) -> Result<bool> {
    let used = partition.heap.used_pages(&region.memory)?;
    let mut keys = used.iter().map(|index| PageKey::new(space, index));
    loop {
        let batch: Vec<_> = keys.by_ref().take(READ_BYTES / region.memory.page_size()).collect();
        let Some(last) = batch.last() else { return Ok(true) };
        let is_cut_off = || partition.heap.stored_pages().is_none_or(|it| it.0 <= last.index());
        let (count, has_room) = match region.memory.preload(&batch) {
            Err(_) if is_cut_off() => return Ok(true),
            outcome => outcome?,
        };
        *loaded += count;
        if !has_room {
            return Ok(false);
        }
    }
}

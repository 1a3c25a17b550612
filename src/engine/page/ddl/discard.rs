//! Taking all pages away from a cache or a partition, without reading any.

use crate::checkpoint::Exclusive;
use crate::engine::page::state::{Cache, Region, detach, drop_spaces};
use crate::engine::page::write::Session;
use crate::error::Result;
use crate::memory::Extents;
use crate::rows::INDEX_PARTITION;
use crate::sync::Stripe;

/// Runs a drop or a clear under the exclusive checkpoint lock. These calls are the way out of damage
/// and of a full disk, and so are let in when other writes are not.
pub fn with_discard_session<T>(
    region: &Region,
    work: impl Fn(&Session<'_>, &Exclusive<'_>) -> Result<T>,
) -> Result<T> {
    let _ = region.admit(0);
    let exclusive = region.lock_exclusive();
    region.health.check_not_failed()?;
    let work = || work(&Session::exclusive(region, &exclusive), &exclusive);
    let Some(checkpointer) = region.checkpointer() else { return work() };
    if let Some(wal) = region.wal() {
        wal.allow_small_segment();
    }
    let mut tries = 0;
    let outcome = checkpointer.store.with_reserve(|| {
        tries += 1;
        work()
    });
    if tries > 1 {
        checkpointer.note_full_disk()
    } else {
        checkpointer.wake()
    }
    outcome
}

/// Takes all pages away from a cache.
pub fn discard_cache(region: &Region, exclusive: &Exclusive<'_>, cache: &Cache) {
    discard_partitions(region, exclusive, cache, 0);
    cache.entries.reset();
    region.health.release(cache.id().0);
}

/// Takes all pages away from one partition. If that is the cache's only partition, the indexes lose
/// their pages too.
pub fn discard_partition(
    region: &Region,
    exclusive: &Exclusive<'_>,
    cache: &Cache,
    partition_index: usize,
) {
    if cache.partition_count() == 1 {
        discard_cache(region, exclusive, cache);
        return cache.fence(None);
    }
    let Some(root) = cache.slots()[partition_index].root() else { return };
    // A replay that found the file gone would fence the cache, and pass over the other partitions.
    if let Some(checkpointer) = region.checkpointer() {
        checkpointer.store.keep_until_commit(root.space());
    }
    let entries = cache.partition(partition_index).entries().cast_signed();
    cache.entries.add(Stripe::current(), entries.wrapping_neg());
    let mut dropped = Extents::default();
    detach(exclusive, cache, partition_index, &mut dropped);
    drop_spaces(region, exclusive, &dropped);
}

/// Takes all pages away from a cache's indexes.
pub fn discard_index_partition(region: &Region, exclusive: &Exclusive<'_>, cache: &Cache) {
    discard_partitions(region, exclusive, cache, cache.slot_of_indexes());
    // Unless the cache itself is quarantined, only its indexes can have held up the region's writes.
    if cache.check_usable().is_ok() {
        region.health.release(cache.id().0);
    }
}

/// Takes the pages from the partitions in the slots from `first` on: from all, or from the
/// index partition alone.
fn discard_partitions(region: &Region, exclusive: &Exclusive<'_>, cache: &Cache, first: usize) {
    let mut dropped = Extents::default();
    for partition_index in first..cache.slots().len() {
        detach(exclusive, cache, partition_index, &mut dropped);
    }
    // Only the store knows a space whose meta page could not be read.
    if let Some(checkpointer) = region.checkpointer().filter(|_| cache.is_damaged()) {
        for space in checkpointer.store.spaces() {
            let is_chosen = first == 0 || space.partition() == INDEX_PARTITION;
            if space.cache() == cache.id().0 && is_chosen {
                dropped.add(space.id(), Some(space.pages()));
            }
        }
    }
    drop_spaces(region, exclusive, &dropped);
    if let Some(indexes) = &cache.indexes {
        indexes.fence(None);
    }
}

//! Opening a region: loading the last checkpoint, repairing it if it was cut short in place, and
//! replaying the WAL from there.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Instant;

use super::redo::Redo;
use crate::checkpoint::{self, CheckpointConfig, Checkpointer, WalLimit, start_of_needed_wal};
use crate::engine::page::read::{Cursor, copy_stored};
use crate::engine::page::state::{Cache, ClockMark, Meta, Persistent, Region, load_notes};
use crate::error::{Error, ErrorKind, Result};
use crate::memory::{Backing, Kind, Memory, MemoryConfig, Ranking, View};
use crate::page_store::{DEFAULT_PAGE_SIZE, PageKey, PageStore, Space, SpaceId};
use crate::rows::{self, INDEX_PARTITION};
use crate::storage::{CacheId, CheckpointMode, Eviction, Persistence, RegionConfig, WalMode};
use crate::sync::Stripe;
use crate::tree::{HashOrder, KeyOrder, Layout};
use crate::wal::{self, Lsn, Replay, WalConfig};

/// A repair that can write its pages keeps this many bytes at most, or a quarter of `max_size`.
const MAX_REPAIR_BYTES: u64 = 256 << 20;

/// Opens a region, and recovers it if it was not closed. The caller starts its threads.
pub fn open_region(config: &RegionConfig) -> Result<Region> {
    let Some(persistence @ Persistence { disk, .. }) = &config.persistence else {
        let page_size = config.page_size.unwrap_or(DEFAULT_PAGE_SIZE);
        let memory = Memory::new(memory_config(config, page_size), None)?;
        return Ok(Region::new(config, memory, None));
    };
    let create_wal = &mut || wal::create(&**disk).map(|start| start.0);
    loop {
        let store = Arc::new(PageStore::open(disk.clone(), config.page_size, create_wal)?);
        match open_stored(config, persistence, &store) {
            Err(full)
                if full.kind() == ErrorKind::DiskFull
                    && wal::give_up_room(&**disk, start_of_needed_wal(&store))? => {}
            outcome => return outcome,
        }
    }
}

fn open_stored(
    config: &RegionConfig,
    persistence: &Persistence,
    store: &Arc<PageStore>,
) -> Result<Region> {
    let &Persistence { ref disk, checkpoint_buffer_size, .. } = persistence;
    let checkpoints = checkpoint_config(persistence);
    let wal_config = wal_config(persistence);
    let replay_from = |lsn| Replay::open(disk.clone(), Lsn(lsn), wal_config);
    let repair_bytes = match store.is_read_only() {
        true => (config.max_size / 2) as usize,
        false => (config.max_size / 4).min(MAX_REPAIR_BYTES) as usize,
    };
    let repair = |from| checkpoint::repair(store, replay_from(from)?, repair_bytes);
    let unrepaired = store.repair_from().map(repair).transpose().map_err(explain_replay)?;
    let backing = Backing { store: store.clone(), checkpoint_buffer_size, validate: validate_page };
    let mut sizes = memory_config(config, store.page_size());
    sizes.max_size -= store.repaired_bytes();
    let memory = Memory::new(sizes, Some(backing))?;
    let checkpointer = Checkpointer::new(store.clone(), &memory, &checkpoints);
    let region = Region::new(config, memory, Some(checkpointer));
    load_caches(&region, store, &unrepaired.unwrap_or_default())?;
    load_notes(&region, &store.notes())?;
    if let Some(persistent @ Persistent { checkpointer, .. }) = &region.persistent {
        let needed = start_of_needed_wal(store);
        let records = replay_wal(&region, persistent, replay_from(store.replay_from())?)?;
        persistent.records_replayed.get_or_init(|| records);
        if store.is_read_only() {
            region.health.make_read_only();
            return Ok(region);
        }
        // The spare segments that a crash has left may hold the room that a checkpoint needs.
        checkpointer.release_wal(needed);
        if checkpoints.is_physical
            && let Some((dirty, wal)) = region.memory.dirty().zip(region.wal())
        {
            // A replay cannot log its changes to pages, so they go through a delta.
            dirty.start_journal(wal.clone(), records == 0);
        }
        checkpointer.revise_limits();
        checkpointer.keep_reserve();
    }
    Ok(region)
}

/// Reads the catalog and the meta pages. A damaged file or meta page fences its cache alone, or
/// only the cache's indexes.
fn load_caches(region: &Region, store: &PageStore, unrepaired: &BTreeSet<SpaceId>) -> Result<()> {
    let stored = &region.catalog.stored;
    let (own, others): (Vec<_>, Vec<_>) =
        store.spaces().into_iter().partition(|space| space.cache() == stored.id().0);
    own.into_iter().try_for_each(|space| attach_partition(stored, store, space))?;
    let mut cursor = Cursor::new(stored);
    while let Some((name, settings)) = cursor.next(region, stored)? {
        if name != ClockMark::KEY {
            region.catalog.register(name, settings)?;
        }
    }
    for space in others {
        let cache = region.known_cache(CacheId(space.cache()))?;
        let indexes = cache.indexes.as_deref().filter(|_| space.partition() == INDEX_PARTITION);
        if let Err(damage) = space.check_file()
            && (store.has_unmerged_of(space.id()) || unrepaired.contains(&space.id()))
        {
            match indexes {
                Some(indexes) => {
                    region.quarantine_indexes(&cache, indexes, cache.add_context(&damage))
                }
                None => region.quarantine(&cache, cache.add_context(&damage)),
            }
        }
        match attach_partition(&cache, store, space) {
            Err(damage) if damage.kind() == ErrorKind::Corrupted => match indexes {
                Some(indexes) => indexes.fence(Some(damage)),
                None => cache.fence(Some(damage)),
            },
            outcome => outcome?,
        }
    }
    Ok(())
}

/// Makes a stored partition a part of its cache.
fn attach_partition(cache: &Cache, store: &PageStore, space: Arc<Space>) -> Result<()> {
    let is_vacant = |&at: &usize| cache.slots()[at].root().is_none();
    let partition_index = cache.slot_of_partition(space.partition()).filter(is_vacant);
    let unexpected = || Error::corrupted(format_args!("the manifest should not list {space}"));
    let load = |partition_index| Ok((partition_index, Meta::load(store, space.id())?));
    let loaded = partition_index.ok_or_else(unexpected).and_then(load);
    let loaded = loaded.and_then(|loaded| space.check_file().map(|()| loaded));
    let (partition_index, meta) = loaded.map_err(|error| cache.add_context(&error))?;
    if partition_index != cache.slot_of_indexes() {
        cache.entries.add(Stripe::current(), meta.entries as i64);
    }
    cache.slots()[partition_index].set_root(Some(PageKey::new(space.id(), meta.root)));
    cache.partition(partition_index).reset(space.id(), Some(space), meta);
    Ok(())
}

/// Replays the WAL, and gives the number of its records.
fn replay_wal(region: &Region, persistent: &Persistent, mut replay: Replay) -> Result<u64> {
    let checkpointer = &persistent.checkpointer;
    let began = Instant::now();
    let mut redo = Redo::new(region);
    let mut records = 0u64;
    let mut can_checkpoint = !region.is_read_only();
    let mut is_over = false;
    checkpointer.revise_limits();
    while !is_over {
        let exclusive = region.lock_exclusive();
        is_over = loop {
            let Some(record) = replay.next()? else { break true };
            if records == 0 {
                log::info!("{region}: it was not closed, so its log is replayed");
            }
            redo.record(&exclusive, record).map_err(explain_replay)?;
            records += 1;
            if can_checkpoint && checkpointer.is_due(region) && !region.health.is_held() {
                break false;
            }
        };
        drop(exclusive);
        region.health.check_not_failed()?;
        if !is_over {
            can_checkpoint = checkpointer.take_during_replay(region, &mut replay)?;
        }
    }
    if let Err(refusal) = region.health.check_sound() {
        log::error!("{region}: {refusal}");
    }
    if records > 0 {
        log::info!("{region}: recovered {records} log records in {:.1?}", began.elapsed());
    }
    resume_clock(region, redo.latest_ms)?;
    if !region.is_read_only() {
        let _ = checkpointer.wal.set(replay.finish()?);
    } else if records > 0 {
        let _ = persistent.replayed.set(replay.leave(Lsn(checkpointer.store.replay_from())));
    }
    Ok(records)
}

fn explain_replay(error: Error) -> Error {
    match error.kind() {
        ErrorKind::DiskFull => error.context("replaying the WAL needs room on the disk"),
        _ => error,
    }
}

/// Sets the clock of a recovered region, whose WAL has shown that the time is `earliest_ms` at least.
pub fn resume_clock(region: &Region, earliest_ms: u64) -> Result<()> {
    let stored = &region.catalog.stored;
    let mark = copy_stored(region, stored, ClockMark::KEY)?.map(|bytes| ClockMark::decode(&bytes));
    let mark = mark.transpose().map_err(|error| stored.add_context(&error))?;
    region.clock.resume(mark, earliest_ms);
    *region.expirer.last_mark.lock() = mark;
    Ok(())
}

/// Checks the structure of a page that was read from the disk.
pub fn validate_page(view: View<'_>) -> Result<(), &'static str> {
    match Kind::of(view) {
        Some(Kind::HashNode) => HashOrder::validate(view),
        Some(Kind::KeyNode) => KeyOrder::validate(view),
        Some(Kind::Meta) | None => Err("a link leads to it, but not to a page of its type"),
        Some(kind) => rows::validate(kind, view),
    }
}

fn wal_config(persistence: &Persistence) -> WalConfig {
    let is_log_only = persistence.wal_mode == WalMode::LogOnly;
    let limit = WalLimit::fixed(persistence.wal_size);
    WalConfig {
        segment_size: limit.segment_bytes as usize,
        mapped: is_log_only,
        sync_interval: is_log_only.then_some(persistence.wal_sync_interval),
        keep_bytes: limit.spare_bytes(),
        archive_bytes: persistence.wal_archive_size,
    }
}

fn memory_config(config: &RegionConfig, page_size: usize) -> MemoryConfig {
    let &RegionConfig { max_size, initial_size, concurrency_level, .. } = config;
    let ranking = match config.eviction {
        Eviction::None => None,
        Eviction::RandomLru => Some(Ranking::LastUse),
        Eviction::Random2Lru => Some(Ranking::UseBeforeLast),
    };
    MemoryConfig { max_size, initial_size, page_size, concurrency_level, ranking }
}

fn checkpoint_config(persistence: &Persistence) -> CheckpointConfig {
    CheckpointConfig {
        wal_size: persistence.wal_size,
        wal_size_adapts: persistence.wal_size_adapts,
        interval: persistence.checkpoint_interval,
        cleanup_delay: persistence.cleanup_delay,
        is_physical: persistence.checkpoint_mode == CheckpointMode::Physical,
    }
}

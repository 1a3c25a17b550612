//! Creating, clearing and dropping caches, each under the exclusive checkpoint lock.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use super::discard::{discard_cache, with_discard_session};
use crate::checkpoint::Exclusive;
use crate::engine::page::state::{Cache, Region, Settings, record};
use crate::engine::page::write::{Mutation, Session, apply_one, with_room_exclusively};
use crate::error::{Error, ErrorKind, Result};
use crate::indexing::Table;
use crate::locks::Owner;
use crate::rows::Value;
use crate::schema::Schema;
use crate::storage::{CacheConfig, CacheId, CacheRequest, Order, PartitionState};

/// Finds or creates a cache, and checks it against `request`.
pub fn open_cache(region: &Region, name: &str, request: &CacheRequest) -> Result<Arc<Cache>> {
    region.health.check_open()?;
    let config = request.or_defaults();
    let hash_bits = if config.order == Order::Hash { 32 } else { 0 };
    let existing = region.catalog.by_name(name);
    if existing.is_none() && region.is_read_only() {
        return Err(Error::read_only().context(format_args!("there is no cache {name:?}")));
    }
    let create = || create_cache(region, name, config, hash_bits, request.schema.clone());
    let cache = existing.map_or_else(create, Ok)?;
    request.check_against(name, cache.settings.config)?;
    let table = cache.indexes.as_ref().map(|indexes| indexes.table());
    Table::check_request(table.as_deref(), name, request.schema.as_ref()).map(|()| cache)
}

/// Creates a cache, or gives the cache of that name if another thread was first.
pub fn create_cache(
    region: &Region,
    name: &str,
    config: CacheConfig,
    hash_bits: u8,
    schema: Option<Schema>,
) -> Result<Arc<Cache>> {
    region.admit(0)?;
    let exclusive = region.lock_exclusive();
    region.health.check_writable()?;
    if let Some(cache) = region.catalog.by_name(name) {
        return Ok(cache);
    }
    // The catalog's update counter never repeats itself, unless it is damaged.
    let stored = &region.catalog.stored;
    let ids = stored.status(0).position.counter.saturating_add(1)..=u32::MAX.into();
    let mut ids = ids.map(|id| CacheId(id as u32));
    let id = ids.find(|&id| region.catalog.by_id(id).is_none()).ok_or_else(|| {
        Error::invalid_argument("a region can create and drop caches 2^32 times at most")
    })?;
    let settings = Settings { id, config, hash_bits, seed: random_seed() };
    let settings = settings.encode(schema.map(Table::new).as_ref());
    with_room_exclusively(region, &exclusive, name.len() + settings.len(), &mut |session| {
        apply_one(
            session,
            stored,
            stored.probe(name.as_bytes()),
            Mutation::Put(Value::without_expiry(&settings)),
        )
    })?;
    region.catalog.register(name.as_bytes(), &settings)
}

/// Drops a cache, and tells whether it existed.
pub fn drop_cache(region: &Region, name: &str) -> Result<bool> {
    with_discard_session(region, |session, exclusive| drop_cache_locked(session, exclusive, name))
}

/// [`drop_cache`], for a caller that holds the exclusive checkpoint lock, as a replay does.
pub fn drop_cache_locked(
    session: &Session<'_>,
    exclusive: &Exclusive<'_>,
    name: &str,
) -> Result<bool> {
    let region = session.region;
    let Some(cache) = region.catalog.by_name(name) else { return Ok(false) };
    let stored = &region.catalog.stored;
    apply_one(session, stored, stored.probe(name.as_bytes()), Mutation::Remove)?;
    cache.fence(Some(Error::new(ErrorKind::Closed, format_args!("cache {name:?} was dropped"))));
    region.catalog.unregister(exclusive, &cache);
    discard_cache(region, exclusive, &cache);
    Ok(true)
}

/// Removes all entries of a cache, without reading any of its pages.
pub fn clear_cache(region: &Region, cache: &Cache, owner: Owner) -> Result<()> {
    with_discard_session(region, |session, exclusive| {
        if region.catalog.by_id(cache.id()).is_none() {
            return cache.check_usable();
        }
        cache.locks.check_all(owner)?;
        session.log(&[&record::clear(cache.id())])?;
        apply_clear(region, exclusive, cache);
        Ok(())
    })
}

/// Applies a clear that the WAL has.
pub fn apply_clear(region: &Region, exclusive: &Exclusive<'_>, cache: &Cache) {
    for partition in cache.used_partitions() {
        partition.transition(
            exclusive,
            PartitionState::Owning,
            Some(partition.status().position.cleared()),
        );
        partition.touch();
    }
    discard_cache(region, exclusive, cache);
    if cache.fills.is_under_way() {
        for partition_index in 0..cache.partition_count() {
            cache.publish_state(exclusive, partition_index);
        }
    }
    cache.fence(None);
}

/// A seed from the system's randomness, so that nobody can choose keys that collide.
fn random_seed() -> u64 {
    RandomState::new().hash_one(0u8)
}

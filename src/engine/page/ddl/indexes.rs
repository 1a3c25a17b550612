//! Adding columns, and building and dropping indexes.
//!
//! 1. An index exists once the catalog has it. That is one logged put, under the exclusive checkpoint
//!    lock.
//! 2. Building is not logged. So a checkpoint takes the finished tree to the disk before that put,
//!    and users' writes to the cache wait from the start until after that put.
//! 3. A tree whose name the catalog lacks is garbage, and is freed.
//! 4. Damage to the indexes costs no entry: dropping all indexes ends the damage, also in a replay.

use std::sync::Arc;

use super::discard::{discard_index_partition, with_discard_session};
use super::index_garbage::{free_index_garbage_of, free_index_tree};
use crate::checkpoint::Exclusive;
use crate::engine::page::read::{Cursor, check_unique, stored_row};
use crate::engine::page::state::{Cache, Region};
use crate::engine::page::write::{
    Mutation, Session, apply_one, index_root_for_write, index_tree, remove_if_expired,
    with_locked_key,
};
use crate::error::Result;
use crate::indexing::{Index, Table};
use crate::rows::Value;
use crate::schema::{Column, IndexDefinition};
use crate::storage::SortedIndex;
use crate::tree::Probe;

pub fn add_column(region: &Region, cache: &Cache, column: &Column) -> Result<()> {
    let indexes = cache.indexes()?;
    let _altering = indexes.altering.lock();
    cache.check_usable()?;
    let Some(table) = indexes.table().with_column(column)? else { return Ok(()) };
    publish_table(region, cache, table)
}

pub fn create_index(
    region: &Region,
    cache: &Cache,
    name: &str,
    definition: &IndexDefinition,
) -> Result<()> {
    let indexes = cache.indexes()?;
    let _altering = indexes.altering.lock();
    cache.check_usable().and_then(|()| indexes.check_usable())?;
    let table = indexes.table();
    let Some(index) = table.plan_index(name, definition)? else { return Ok(()) };
    free_index_tree(region, cache, name.as_bytes())?;

    let build = indexes.build_lock.write();
    indexes.begin_build(index.clone());
    let built = build_index(region, cache, &index).and_then(|()| region.checkpoint());
    let outcome = built.and_then(|()| publish_table(region, cache, table.with_index(index)));
    if outcome.is_err() {
        let exclusive = region.lock_exclusive();
        indexes.end_build(&exclusive);
        drop((exclusive, build));
        free_index_garbage_of(region, cache, indexes);
    }
    outcome
}

/// Drops an index, and tells whether it existed. It works on a damaged cache too, and needs none of the
/// cache's pages.
pub fn drop_index(region: &Region, cache: &Cache, name: &str) -> Result<bool> {
    let indexes = cache.indexes()?;
    let _altering = indexes.altering.lock();
    cache.check_open()?;
    let table = indexes.table();
    if table.find(name).is_none() {
        return Ok(false);
    }
    with_discard_session(region, |session, exclusive| {
        store_table(session, exclusive, cache, table.without_index(name))
    })?;
    free_index_garbage_of(region, cache, indexes);
    Ok(true)
}

fn build_index(region: &Region, cache: &Cache, index: &Arc<Index>) -> Result<()> {
    let mut keys = Cursor::over_stored_keys(cache);
    while let Some((key, _)) = keys.next(region, cache)? {
        with_locked_key(region, cache, key, 0, |session, probe| {
            add_to_index(session, cache, index, probe)
        })
        .map_err(|error| cache.add_context(&error))?;
    }
    Ok(())
}

/// Adds one entry to an index that is being built. The caller holds the key's lock.
fn add_to_index(
    session: &Session<'_>,
    cache: &Cache,
    index: &Arc<Index>,
    probe: Probe<'_>,
) -> Result<()> {
    remove_if_expired(session, cache, probe)?;
    let Some(stored) = stored_row(session.region, cache, probe.key)? else { return Ok(()) };
    let update = [index.update(probe.key, None, Some(stored.version()))?];
    check_unique(session.region, cache, index, &update)?;
    if let Some((root, entry)) =
        index_root_for_write(session, cache, index, true)?.zip(update[0].put.as_ref())
    {
        session.make_room_for(0)?;
        index_tree(session, cache, root)
            .put(Probe::by_key(&entry.key), Value::without_expiry(entry.value))?;
    }
    Ok(())
}

fn publish_table(region: &Region, cache: &Cache, table: Table) -> Result<()> {
    region.admit(0)?;
    let exclusive = region.lock_exclusive();
    region.health.check_writable()?;
    store_table(&Session::exclusive(region, &exclusive), &exclusive, cache, table)
}

/// Writes a cache's table to the catalog, and puts it into effect.
fn store_table(
    session: &Session<'_>,
    exclusive: &Exclusive<'_>,
    cache: &Cache,
    table: Table,
) -> Result<()> {
    debug_assert!(cache.indexes.as_ref().is_some_and(|it| it.altering.is_locked()));
    cache.check_open()?;
    // Only recovery reads the stored table, and a full in-memory region must be able to drop an index.
    if session.region.checkpointer().is_some() {
        let stored = &session.region.catalog.stored;
        let entry = cache.settings.encode(Some(&table));
        apply_one(
            session,
            stored,
            stored.probe(cache.name.as_bytes()),
            Mutation::Put(Value::without_expiry(&entry)),
        )?;
    }
    adopt_table(session.region, exclusive, cache, table)
}

/// Puts a table into effect that the catalog has now.
pub fn adopt_table(
    region: &Region,
    exclusive: &Exclusive<'_>,
    cache: &Cache,
    table: Table,
) -> Result<()> {
    let indexes = cache.indexes()?;
    let old = indexes.table();
    for dropped in old.indexes.iter().filter(|it| table.find(&it.name).is_none()) {
        dropped.mark_dropped();
    }
    if table.indexes.is_empty() && !old.indexes.is_empty() {
        discard_index_partition(region, exclusive, cache);
    }
    indexes.set_table(exclusive, table);
    Ok(())
}

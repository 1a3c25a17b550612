//! Freeing the trees of indexes that were dropped, or whose build did not finish.

use std::ops::Bound::Unbounded;

use super::discard::{discard_index_partition, with_discard_session};
use crate::engine::page::read::tree_names;
use crate::engine::page::state::{Cache, Indexes, Region};
use crate::engine::page::write::{Session, existing_index_root, index_tree, with_session};
use crate::error::{Error, Result};
use crate::tree::{Batch, KeyOrder, Probe};

/// About the bytes of index entries that are removed under one hold of the shared checkpoint lock.
const FREE_BUDGET: usize = 1024;

/// Frees what a crash has left of builds and drops. Nobody else is using the region yet.
pub fn free_index_garbage(region: &Region) {
    for cache in region.catalog.all() {
        if let Some(indexes) = &cache.indexes {
            free_index_garbage_of(region, &cache, indexes);
        }
    }
}

/// Frees a cache's trees that belong to no index. A failure leaves them for later.
pub fn free_index_garbage_of(region: &Region, cache: &Cache, indexes: &Indexes) {
    let table = indexes.table();
    let is_garbage = |name: &&Vec<u8>| table.indexes.iter().all(|it| it.name.as_bytes() != *name);
    let has_partition = cache.index_slot().root().is_some() || indexes.check_usable().is_err();
    let freed = if table.indexes.is_empty() && has_partition {
        with_discard_session(region, |_, exclusive| {
            cache.check_open().map(|()| discard_index_partition(region, exclusive, cache))
        })
    } else {
        tree_names(region, cache).and_then(|names| {
            names
                .iter()
                .filter(is_garbage)
                .try_for_each(|name| free_index_tree(region, cache, name))
        })
    };
    if let Err(cause) = freed {
        log::warn!("{region}: an index's pages are left for later: {cause}");
    }
}

/// Frees an index's tree, a few entries at a time. Nobody else is changing the tree, and none of this
/// is logged: the next open frees what a crash leaves.
pub fn free_index_tree(region: &Region, cache: &Cache, name: &[u8]) -> Result<()> {
    while with_session(region, 0, |session| free_some_entries(session, cache, name))
        .map_err(|it| cache.add_context(&it))?
    {}
    Ok(())
}

/// Removes a few entries of a tree, or frees the tree if it is empty. Tells whether there is more to
/// do.
fn free_some_entries(session: &Session<'_>, cache: &Cache, name: &[u8]) -> Result<bool> {
    cache.check_usable()?;
    let Some(root) = existing_index_root(session, cache, name)? else { return Ok(false) };
    let tree = index_tree(session, cache, root);
    let mut batch = Batch::default();
    tree.reader().scan(Unbounded, false, FREE_BUDGET, &mut batch)?;
    for probe in (0..batch.len()).map(|at| Probe::by_key(batch.get(at).0)) {
        session.make_room_for(0)?;
        let spot = tree.find(probe)?;
        if !spot.is_present() {
            return Err(Error::corrupted("an index's keys are out of order"));
        }
        tree.remove(&spot, probe)?;
    }
    if batch.len() == 0 {
        let _naming = cache.indexes()?.naming.lock();
        let probe = Probe::by_key(name);
        session.make_room_for(0)?;
        if let Some(names) = session.tree::<KeyOrder>(cache, cache.slot_of_indexes(), false)? {
            names.remove(&names.find(probe)?, probe)?;
            session.count_names(cache, -1);
            tree.free_empty();
        }
    }
    Ok(batch.len() > 0)
}

//! Taking apart the trees of indexes that were dropped, or whose build did not finish.

use std::ops::Bound::Unbounded;

use super::discard::{discard_index_partition, discarding};
use crate::engine::page::read::tree_names;
use crate::engine::page::state::{Cache, Indexes, Region};
use crate::engine::page::write::{Session, index_tree, known_root, with_session};
use crate::error::{Error, Result};
use crate::tree::{Batch, KeyOrder, Probe};

/// About the bytes of index entries that are taken away in one stay inside the gate.
const SWEEP_BUDGET: usize = 1024;

/// Takes a tree apart, a few entries at a time. Nobody else is changing it, and none of this is
/// logged: what a crash leaves is swept again.
pub fn sweep_tree(region: &Region, cache: &Cache, name: &[u8]) -> Result<()> {
    while with_session(region, 0, |session| sweep_some(session, cache, name))
        .map_err(|it| cache.add_context(&it))?
    {}
    Ok(())
}

/// Tells whether there is more.
fn sweep_some(session: &Session<'_>, cache: &Cache, name: &[u8]) -> Result<bool> {
    cache.check_usable()?;
    let Some(root) = known_root(session, cache, name)? else { return Ok(false) };
    let (tree, mut batch) = (index_tree(session, cache, root), Batch::default());
    tree.reader().scan(Unbounded, false, SWEEP_BUDGET, &mut batch)?;
    for probe in (0..batch.len()).map(|at| Probe::by_key(batch.get(at).0)) {
        session.make_room_for(0)?;
        let spot = tree.find(probe)?;
        if !spot.is_present() {
            return Err(Error::corrupted("an index's keys are out of order"));
        }
        tree.remove(&spot, probe)?;
    }
    if batch.len() == 0 {
        let (_naming, probe) = (cache.indexes()?.naming.lock(), Probe::by_key(name));
        session.make_room_for(0)?;
        if let Some(names) = session.tree::<KeyOrder>(cache, cache.slot_of_indexes(), false)? {
            names.remove(&names.find(probe)?, probe)?;
            session.count_names(cache, -1);
            tree.free_empty();
        }
    }
    Ok(batch.len() > 0)
}

/// Sweeps what a crash has left of builds and drops. Nobody else is using the region yet.
pub fn sweep_garbage(region: &Region) {
    for cache in region.catalog.all() {
        cache.indexes.iter().for_each(|indexes| sweep_garbage_of(region, &cache, indexes));
    }
}

pub fn sweep_garbage_of(region: &Region, cache: &Cache, indexes: &Indexes) {
    let table = indexes.table();
    let is_garbage = |name: &&Vec<u8>| table.indexes.iter().all(|it| it.name.as_bytes() != *name);
    let has_partition = cache.index_slot().root().is_some() || indexes.check_usable().is_err();
    let swept = if table.indexes.is_empty() && has_partition {
        discarding(region, |_, exclusive| {
            cache.check_open().map(|()| discard_index_partition(region, exclusive, cache))
        })
    } else {
        tree_names(region, cache).and_then(|names| {
            names.iter().filter(is_garbage).try_for_each(|name| sweep_tree(region, cache, name))
        })
    };
    swept.unwrap_or_else(|cause| {
        log::warn!("{region}: an index's pages are left for later: {cause}")
    });
}

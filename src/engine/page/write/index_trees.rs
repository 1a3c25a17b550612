//! Finding an index's tree for a write. Like a partition's own tree, it is created with its first
//! entry.

use super::session::Session;
use crate::engine::page::read::index_root;
use crate::engine::page::state::Cache;
use crate::error::Result;
use crate::indexing::Index;
use crate::page_store::PageKey;
use crate::rows::Value;
use crate::tree::{KeyOrder, Probe, TreeWriter};

/// The root of an index's tree. A put creates the tree, if there is none.
pub fn index_root_for_write(
    session: &Session<'_>,
    cache: &Cache,
    index: &Index,
    is_put: bool,
) -> Result<Option<u32>> {
    if cache.index_slot().root().is_none() {
        cache.indexes()?.check_usable()?;
    }
    let root = match existing_index_root(session, cache, index.name.as_bytes()) {
        Ok(None) if is_put => create_index_tree(session, cache, index.name.as_bytes()),
        root => root,
    };
    root.map_err(|error| cache.add_context(&error))
}

/// The root of the named index's tree, if that tree exists.
pub fn existing_index_root(
    session: &Session<'_>,
    cache: &Cache,
    name: &[u8],
) -> Result<Option<u32>> {
    let Some(names) = cache.index_slot().root() else { return Ok(None) };
    Ok(index_root(session.region, names, name)?.map(PageKey::index))
}

/// A writer for the index tree with this root.
pub fn index_tree<'s>(
    session: &'s Session<'_>,
    cache: &'s Cache,
    root: u32,
) -> TreeWriter<'s, KeyOrder> {
    session.tree_at(cache.partition(cache.slot_of_indexes()), root)
}

#[cold]
fn create_index_tree(session: &Session<'_>, cache: &Cache, name: &[u8]) -> Result<Option<u32>> {
    let _naming = cache.indexes()?.naming.lock();
    let partition_index = cache.slot_of_indexes();
    let known = existing_index_root(session, cache, name)?;
    let names = session.tree::<KeyOrder>(cache, partition_index, true)?.filter(|_| known.is_none());
    let Some(names) = names else { return Ok(known) };
    session.make_room_for(0)?;
    let root = TreeWriter::<KeyOrder>::create(session.rows(cache.partition(partition_index)))?;
    let named = names.put(Probe::by_key(name), Value::without_expiry(&root.to_le_bytes()));
    named.inspect_err(|_| index_tree(session, cache, root).free_empty())?;
    session.count_names(cache, 1);
    Ok(Some(root))
}

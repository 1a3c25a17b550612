//! Checking every page, tree and list of a region, while writers wait.

use std::ops::Bound::Included;
use std::sync::Arc;

use crate::checkpoint::Exclusive;
use crate::engine::page::read::{
    Cursor, IndexWalk, LEAF_BUDGET, index_root, index_walk_opener, key_in_index_entry, read_locked,
    stored_row, tree_names,
};
use crate::engine::page::state::{Cache, META_PAGE, Meta, Partition, Region, with_layout};
use crate::error::{Error, Result, quoted};
use crate::indexing::Index;
use crate::page_store::PageKey;
use crate::rows::Audit;
use crate::storage::{Scan, ScanRange};
use crate::tree::{KeyOrder, TreeTotals};

pub fn verify(region: &Region) -> Result<()> {
    let exclusive = region.lock_exclusive();
    region.health.check_open()?;
    let mut pages = 0;
    for cache in region.catalog.all() {
        cache.check_usable()?;
        if let Some(indexes) = &cache.indexes {
            indexes.check_usable()?;
        }
        pages += verify_cache(region, &exclusive, &cache)
            .map_err(|fault| add_leak(region, cache.add_context(&fault)))?;
    }
    let in_use = u64::from(region.memory.frames_in_use());
    if region.checkpointer().is_none() && pages != in_use {
        let fault = format_args!("{in_use} pages are in use, and {pages} have an owner");
        return Err(Error::corrupted(fault));
    }
    Ok(())
}

/// Adds the damage that has leaked pages to a fault, since a page without an owner says nothing of the
/// damaged file that is the cause.
fn add_leak(region: &Region, fault: Error) -> Error {
    match &*region.leaked_by.lock() {
        Some(cause) => Error::new(
            fault.kind(),
            format_args!("{fault}; damage has kept pages from being freed: {cause}"),
        ),
        None => fault,
    }
}

/// Checks a cache, and gives the number of its pages.
fn verify_cache(region: &Region, _: &Exclusive<'_>, cache: &Cache) -> Result<u64> {
    let (mut pages, mut entries) = (0, 0);
    for (partition_index, root, partition) in cache.partitions() {
        let audit = &mut Audit::new(&region.memory, &partition.heap);
        pages += verify_partition(region, cache, partition_index, root, partition, audit)?;
        entries += if partition_index == cache.slot_of_indexes() { 0 } else { partition.entries() };
    }
    for index in cache.indexes.iter().flat_map(|indexes| indexes.table().indexes.clone()) {
        verify_index(region, cache, &index, entries, &Err)
            .map_err(|fault| fault.context(format_args!("in index {:?}", index.name)))?;
    }
    match cache.entries.sum() {
        counted if counted == entries => Ok(pages),
        counted => Err(Error::corrupted(format_args!("it counts {counted} entries of {entries}"))),
    }
}

/// Checks a partition's trees and lists, and gives the number of its pages. Nobody is writing.
pub fn verify_partition<'a>(
    region: &'a Region,
    cache: &Cache,
    partition_index: usize,
    root: PageKey,
    partition: &Partition,
    audit: &mut Audit<'a>,
) -> Result<u64> {
    if let Some(checkpointer) = region.checkpointer() {
        audit.own(META_PAGE)?;
        if partition.is_stored() {
            Meta::check_stored(&checkpointer.store, root.space())?;
        }
    }
    let placement =
        |key: &[u8]| (cache.partition_of(key) == partition_index).then(|| cache.probe(key).hash);
    let TreeTotals { entries, expiry_entries } = if partition_index == cache.slot_of_indexes() {
        audit_index_trees(region, cache, root, audit)?
    } else {
        with_layout!(cache, L => region.tree::<L>(root).audit(audit, &placement))?
    };
    let counted = partition.entries();
    if counted != entries && !audit.is_partial() {
        let fault = format_args!("its tree has {entries} entries, and {counted} are counted");
        audit.report(audit.fault(root.index(), fault))?;
    }
    if partition.expiry_index.audit(audit)? != expiry_entries && !audit.is_partial() {
        let index = partition.expiry_index.root().unwrap_or(root.index());
        audit.report(audit.fault(index, "the expiry index differs from the rows"))?;
    }
    audit.finish()
}

/// Audits the tree of `names` and each tree that it names. Gives the counts of the tree of names.
fn audit_index_trees<'a>(
    region: &'a Region,
    cache: &Cache,
    names: PageKey,
    audit: &mut Audit<'a>,
) -> Result<TreeTotals> {
    let census = region.tree::<KeyOrder>(names).audit(audit, &|_| Some(0))?;
    for name in tree_names(region, cache)? {
        if let Some(root) = index_root(region, names, &name)? {
            region.tree::<KeyOrder>(root).audit(audit, &|_| Some(0))?;
        }
    }
    Ok(census)
}

/// An index must have what each of the cache's `entries` calls for, and no more. The check goes
/// on past an entry's fault if `report` takes it.
pub fn verify_index(
    region: &Region,
    cache: &Cache,
    index: &Arc<Index>,
    entries: u64,
    report: &dyn Fn(Error) -> Result<()>,
) -> Result<()> {
    let mut keys = Cursor::over_stored_keys(cache);
    while let Some((key, _)) = keys.next(region, cache)? {
        verify_index_entry(region, cache, index, key).or_else(report)?;
    }
    let mut walk = IndexWalk::new(region, cache, index, ScanRange::ALL, LEAF_BUDGET)?;
    let mut found = 0;
    while walk.next()?.is_some() {
        found += 1;
    }
    match found == entries {
        true => Ok(()),
        false => Err(Error::corrupted(format_args!("it has {found} entries for {entries} rows"))),
    }
}

fn verify_index_entry(
    region: &Region,
    cache: &Cache,
    index: &Arc<Index>,
    key: &[u8],
) -> Result<()> {
    let fault = |what: &str| {
        Error::corrupted(format_args!(
            "the row of key {} {what}",
            quoted(&String::from_utf8_lossy(key))
        ))
    };
    let Some(stored) = stored_row(region, cache, key)? else {
        return Err(fault("cannot be found"));
    };
    let fits = cache.indexes()?.table().schema.check(stored.version().row);
    let entry = fits.and_then(|()| index.entry_of(key, stored.version()));
    let entry = entry.map_err(|cause| fault(&format!("is wrong: {cause}")))?;
    let open = index_walk_opener(region, cache, index);
    let bound = Included(&entry.key[..]);
    let mut walk = open(ScanRange { lower: bound, upper: bound, reverse: false })?;
    if walk.next()?.is_none_or(|(_, value)| value != entry.value) {
        return Err(fault("is missing"));
    }
    // A replay can bring back an entry that had expired, and whose values another entry has taken.
    let is_live = |key: &[u8]| read_locked(region, cache, key, &mut []).map(|it| it.is_some());
    let Some(claim) = entry.claim() else { return Ok(()) };
    Index::visit_equals(claim, open, |other| {
        let other = key_in_index_entry(claim, other)?;
        let is_rival = other != key && is_live(other)? && is_live(key)?;
        if is_rival { Err(fault("is not unique")) } else { Ok(()) }
    })
}

//! Listing every fault of a region.
//!
//! First each file, each record of the WAL and each page in use is checked by itself. Then the
//! region is opened, and the trees, lists and indexes are checked where all their pages are intact.

use rustc_hash::FxHashSet;

use super::contents::Contents;
use super::faults::Faults;
use super::offline_region::{OfflineRegion, PartitionPages, PartitionSummary};
use super::report::{Facts, Progress, Verdict, facts};
use crate::checkpoint::Exclusive;
use crate::engine::page::maintenance::{verify_index, verify_partition};
use crate::engine::page::region_api::PageEngine;
use crate::engine::page::state::{Cache, Region, Settings};
use crate::error::{Error, ErrorKind, Result};
use crate::rows::{Audit, INDEX_PARTITION};
use crate::storage::{CacheId, RegionConfig};

/// Caches' ids, each with the number of a partition.
type Partitions = FxHashSet<(u32, u16)>;

/// `config` opens the same region for reading.
pub fn list_faults(
    offline: &OfflineRegion,
    config: RegionConfig,
    progress: &Progress<'_>,
) -> Result<Verdict> {
    let contents = Contents::read(offline)?;
    let faults = &offline.faults;
    let parts = || offline.store.parts().filter(|part| contents.keeps(part));
    let all: u64 = parts().map(|part| u64::from(part.pages)).sum();
    let mut damaged = Partitions::default();
    let (mut passed, mut checked) = (0, 0u64);
    for part in parts() {
        let pages = offline.pages_of(part);
        let summary = pages.summarize();
        let found = pages.in_use(&summary).filter_map(|index| {
            progress(passed + u64::from(index), 2 * all);
            checked += 1;
            check_page(pages, &summary, index).err()
        });
        for fault in summary.faults.iter().cloned().chain(found) {
            faults.note(contents.add_context(CacheId(part.cache), &fault));
            damaged.insert((part.cache, part.partition));
        }
        // The summary has checked the meta page.
        checked += 1;
        passed += u64::from(part.pages);
    }
    let has_catalog = !damaged.contains(&(Settings::CATALOG.id.0, INDEX_PARTITION));
    let engine = match has_catalog.then(|| PageEngine::open(config)).transpose() {
        Err(refusal) if refusal.kind() != ErrorKind::Corrupted && faults.count() == 0 => {
            return Err(refusal);
        }
        opened => opened.inspect_err(|fault| faults.note(fault)).unwrap_or(None),
    };
    if let Some(engine) = &engine {
        let mut advance = |pages| {
            passed += pages;
            progress(passed.min(2 * all), 2 * all);
        };
        let region = &engine.region;
        let exclusive = region.lock_exclusive();
        for cache in region.catalog.all() {
            list_faults_of(region, &exclusive, &cache, &damaged, faults, &mut advance);
        }
    }
    let facts = facts! {
        "pages_checked": checked,
        "region_opens": engine.is_some(),
        "fault_count": faults.count(),
        "faults": faults.list(),
    };
    Ok(Verdict { facts, is_good: faults.count() == 0 })
}

fn check_page(pages: PartitionPages<'_>, summary: &PartitionSummary, index: u32) -> Result<()> {
    let mut page = pages.read(index)?;
    // A page that is freed before its first checkpoint is never written.
    let may_be_free = !summary.knows_free_pages && page.bytes_mut().iter().all(|&byte| byte == 0);
    if may_be_free { Ok(()) } else { pages.check(index, &mut page) }
}

fn list_faults_of(
    region: &Region,
    _exclusive: &Exclusive<'_>,
    cache: &Cache,
    damaged: &Partitions,
    faults: &Faults,
    advance: &mut dyn FnMut(u64),
) {
    let before = faults.count();
    let id = cache.id().0;
    let note = |fault: Error| faults.note(cache.add_context(&fault));
    for (partition_index, root, partition) in cache.partitions() {
        if !damaged.contains(&(id, partition.heap.owner().partition)) {
            let mut audit = Audit::new(&region.memory, &partition.heap);
            audit.faults = Some(Vec::new());
            let outcome =
                verify_partition(region, cache, partition_index, root, partition, &mut audit);
            audit.faults.into_iter().flatten().chain(outcome.err()).for_each(note);
        }
        advance(partition.heap.stored_pages().map_or(0, |(pages, _)| pages.into()));
    }
    if faults.count() > before || damaged.iter().any(|&(cache, _)| cache == id) {
        return;
    }
    let indexes = cache.indexes.as_deref();
    let fenced = cache.check_usable().and_then(|()| match indexes {
        Some(indexes) => indexes.check_usable(),
        None => Ok(()),
    });
    if let Err(damage) = fenced {
        return faults.note(damage);
    }
    for index in indexes.into_iter().flat_map(|indexes| indexes.table().indexes.clone()) {
        let note = |fault: Error| note(fault.context(format_args!("in index {:?}", index.name)));
        let go_on = |fault| {
            note(fault);
            Ok(())
        };
        verify_index(region, cache, &index, cache.entries.sum(), &go_on).unwrap_or_else(note);
    }
}

//! Listing every fault of a region.
//!
//! First each file, each record of the log and each page in use is checked by itself. Then the
//! region is opened, and the trees, lists and indexes are checked where all their pages are intact.

use rustc_hash::FxHashSet;

use super::contents::Contents;
use super::image::{Image, PartPages, Survey};
use crate::engine::page::maintenance::{verify_index, verify_partition};
use crate::engine::page::region_api::PageEngine;
use crate::engine::page::state::{Cache, Region, Settings};
use crate::error::{Error, ErrorKind, Result};
use crate::findings::{Faults, Progress, Verdict, facts};
use crate::rows::{Audit, INDEX_PARTITION};
use crate::storage::{CacheId, RegionConfig};

/// Caches' ids, each with the number of a partition.
type Partitions = FxHashSet<(u32, u16)>;

/// `config` opens the image's region for reading.
pub fn list_faults(
    image: &Image,
    config: RegionConfig,
    progress: &Progress<'_>,
) -> Result<Verdict> {
    let (contents, faults) = (Contents::read(image)?, &image.faults);
    let parts = || image.offline.parts().filter(|part| contents.keeps(part));
    let all: u64 = parts().map(|part| u64::from(part.pages)).sum();
    let (mut damaged, mut passed, mut checked) = (Partitions::default(), 0, 0u64);
    for part in parts() {
        let pages = image.pages_of(part);
        let survey = pages.survey();
        let found = pages.in_use(&survey).filter_map(|index| {
            progress(passed + u64::from(index), 2 * all);
            checked += 1;
            check_page(pages, &survey, index).err()
        });
        for fault in survey.faults.iter().cloned().chain(found) {
            faults.note(contents.add_context(CacheId(part.cache), &fault));
            damaged.insert((part.cache, part.partition));
        }
        // The survey has checked the meta page.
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
        let (region, _exclusive) = (&engine.region, engine.region.lock_exclusive());
        for cache in region.catalog.all() {
            list_faults_of(region, &cache, &damaged, faults, &mut advance);
        }
    }
    let facts = facts! {
        pages_checked: checked,
        region_opens: engine.is_some(),
        fault_count: faults.count(),
        faults: faults.list(),
    };
    Ok(Verdict { facts, is_good: faults.count() == 0 })
}

fn check_page(pages: PartPages<'_>, survey: &Survey, index: u32) -> Result<()> {
    let mut page = pages.read(index)?;
    // A page that is freed before its first checkpoint is never written.
    let may_be_free = !survey.knows_free_pages && page.bytes_mut().iter().all(|&byte| byte == 0);
    if may_be_free { Ok(()) } else { pages.check(index, &mut page) }
}

fn list_faults_of(
    region: &Region,
    cache: &Cache,
    damaged: &Partitions,
    faults: &Faults,
    advance: &mut dyn FnMut(u64),
) {
    let (before, id) = (faults.count(), cache.id().0);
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
    let barred = cache.check_usable().and_then(|()| indexes.map_or(Ok(()), |it| it.check_usable()));
    if let Err(damage) = barred {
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

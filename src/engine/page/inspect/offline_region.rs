//! A region that is read without opening it: the last checkpoint and the WAL, as far as they survive.

use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::faults::Faults;
use crate::disk::Disk;
use crate::engine::page::recovery::validate_page;
use crate::engine::page::state::{META_PAGE, Meta};
use crate::error::{Error, Result};
use crate::memory::{self, Kind, Label, Owner, PageCopy, PageRecord, damaged};
use crate::page_store::{OfflinePartition, OfflineStore, PageKey};
use crate::rows::{self, Pages};
use crate::tree::{Finder, Layout, Rescue};
use crate::wal::{Lsn, Segments, Visitor, WalItem};

/// Where the root of a partition's tree of entries is looked for if the meta page is lost.
pub const ROOT_PAGE: u32 = META_PAGE + 1;

pub struct OfflineRegion {
    pub disk: Arc<dyn Disk>,
    pub store: OfflineStore,
    pub faults: Faults,
    /// The pages of an interrupted physical checkpoint, rebuilt from the WAL.
    repaired: FxHashMap<PageKey, Vec<u8>>,
    /// The LSN of the first record whose change the pages may lack.
    wal_start: Option<Lsn>,
}

impl OfflineRegion {
    /// Whether the directory holds a region, in whatever state.
    pub fn exists(disk: &dyn Disk) -> Result<bool> {
        OfflineStore::exist(disk)
    }

    pub fn open(disk: Arc<dyn Disk>) -> Result<Self> {
        let store = OfflineStore::open(disk.clone(), Label::identify)?;
        let faults = Faults::default();
        for fault in &store.faults {
            faults.note(fault);
        }
        if store.may_be_out_of_date {
            faults.set_out_of_date();
        }
        let manifest = store.manifest();
        let wal_start = match manifest {
            Some(manifest) => Some(Lsn(manifest.replay_from)),
            None => Segments::list(&*disk)?.start(),
        };
        let mut offline = Self { disk, store, faults, repaired: FxHashMap::default(), wal_start };
        if let Some(manifest) = manifest
            && let Some(repair_from) = manifest.repair_from
        {
            offline.repair(manifest.checkpoint, Lsn(repair_from), Lsn(manifest.replay_from))?;
        }
        Ok(offline)
    }

    /// Rebuilds the pages of checkpoint `number` from the WAL. If a record is missing, no page is
    /// rebuilt. The files then hold a mix of two checkpoints, so the replay begins at the older one.
    fn repair(&mut self, number: u64, from: Lsn, until: Lsn) -> Result<()> {
        let size = self.store.page_size();
        let mut pages = FxHashMap::default();
        let mut is_whole = true;
        let mut last_number = None;
        Segments::list(&*self.disk)?.walk(from, &mut |at, item| {
            match item {
                WalItem::Record(record) if at < until => match PageRecord::decode(record) {
                    Ok(Some(PageRecord::Image(key, runs))) => {
                        let page = pages.entry(key).insert_entry(vec![0; size]).into_mut();
                        is_whole &= runs.apply(page).is_ok();
                    }
                    Ok(Some(PageRecord::Diff(key, runs))) => {
                        is_whole &= pages.get_mut(&key).is_some_and(|it| runs.apply(it).is_ok());
                    }
                    Ok(Some(PageRecord::Checkpoint(number))) => last_number = Some(number),
                    other => is_whole &= other.is_ok(),
                },
                WalItem::Damage(_) if at < until => is_whole = false,
                _ => {}
            }
            Ok(())
        })?;
        match self.store.lineage().filter(|_| is_whole && last_number == Some(number)) {
            Some(lineage) => {
                pages.values_mut().for_each(|page| memory::seal(page, &lineage.stamp(number)));
                self.repaired = pages;
            }
            None => {
                self.wal_start = Some(from);
                self.faults.note_out_of_date(format_args!(
                    "the log lacks records of checkpoint {number}, which was being written in place"
                ));
            }
        }
        Ok(())
    }

    /// Calls `visit` for each item of the WAL that a recovery would replay.
    pub fn walk_wal(&self, visit: &mut Visitor<'_>) -> Result<()> {
        let segments = Segments::list(&*self.disk)?;
        let Some(start) = self.wal_start else { return Ok(()) };
        segments.walk(start, visit)
    }

    pub fn pages_of<'a>(&'a self, part: &'a OfflinePartition) -> PartitionPages<'a> {
        PartitionPages { offline: self, part }
    }
}

#[derive(Clone, Copy)]
pub struct PartitionPages<'a> {
    offline: &'a OfflineRegion,
    part: &'a OfflinePartition,
}

/// What a partition's meta page and reuse list say.
pub struct PartitionSummary {
    pub meta: Option<Meta>,
    pub free: FxHashSet<u32>,
    /// The whole reuse list was read. Otherwise pages outside `free` may be free too, and hold
    /// anything.
    pub knows_free_pages: bool,
    pub faults: Vec<Error>,
}

impl PartitionPages<'_> {
    fn owner(self) -> Owner {
        Owner { space: self.part.id, cache: self.part.cache, partition: self.part.partition }
    }

    pub fn is_repaired(self, index: u32) -> bool {
        self.offline.repaired.contains_key(&PageKey::new(self.part.id, index))
    }

    /// Reads a page, and checks nothing.
    pub fn read(self, index: u32) -> Result<PageCopy> {
        let mut page = PageCopy::zeroed(self.offline.store.page_size());
        match self.offline.repaired.get(&PageKey::new(self.part.id, index)) {
            Some(repaired) => page.bytes_mut().copy_from_slice(repaired),
            None => self.offline.store.read(self.part, index, page.bytes_mut())?,
        }
        Ok(page)
    }

    /// Checks a page that was read. A page whose stamp is not of the region's lineage passes, but it is
    /// noted as a fault after which the entries may be out of date.
    pub fn check(self, index: u32, page: &mut PageCopy) -> Result<()> {
        let label = Label::read(page.bytes_mut());
        label.check(self.owner(), index).map_err(|reason| self.fault(index, &reason))?;
        if let Some(Err(reason)) = self.offline.store.lineage().map(|it| it.check(&label.stamp)) {
            self.offline.faults.note_out_of_date(format_args!("in {}: {reason}", self.owner()));
        }
        match Kind::of(page.view()) {
            Some(Kind::Meta) if index == META_PAGE => Ok(()),
            _ => validate_page(page.view()).map_err(|reason| self.fault(index, reason)),
        }
    }

    pub fn decode_meta(self, page: &mut PageCopy) -> Result<Meta> {
        Meta::decode(page.bytes_mut(), self.part.pages)
            .map_err(|reason| self.fault(META_PAGE, &reason.to_string()))
    }

    pub fn summarize(self) -> PartitionSummary {
        if self.part.is_stale {
            self.offline.faults.set_out_of_date();
        }
        let mut free = FxHashSet::default();
        let meta = self.get(META_PAGE).and_then(|mut page| self.decode_meta(&mut page));
        let listed = (meta.as_ref().map_err(Error::clone))
            .and_then(|meta| rows::find_free_pages(&self, meta.heap.reuse.first_trunk, &mut free));
        let knows_free_pages = listed.is_ok();
        let faults = self.part.fault.clone().into_iter().chain(listed.err()).collect();
        PartitionSummary { meta: meta.ok(), free, knows_free_pages, faults }
    }

    /// The pages after the meta page that are not known to be free. Of the pages that no file has,
    /// only the first is given, since they all have the same fault.
    pub fn in_use(self, summary: &PartitionSummary) -> impl Iterator<Item = u32> + Clone {
        let is_used = |index: &u32| *index != META_PAGE && !summary.free.contains(index);
        self.part.present_pages().filter(is_used).chain(self.part.missing_pages().find(is_used))
    }

    /// Gives `finder` every entry that can be read. Tells whether the tree has a hole.
    pub fn rescue<L: Layout>(
        self,
        summary: &PartitionSummary,
        finder: &mut dyn Finder,
    ) -> Result<bool> {
        let mut rescue = Rescue::<L>::new(&self, finder);
        let has_hole = rescue.walk(summary.meta.as_ref().map_or(ROOT_PAGE, |meta| meta.root))?;
        if has_hole {
            let has_expiry_index =
                summary.meta.as_ref().is_none_or(|meta| meta.expiry_index.is_some());
            rescue.search(self.in_use(summary), has_expiry_index)?;
            if !summary.knows_free_pages && self.part.present_pages().next().is_some() {
                self.offline.faults.set_out_of_date();
            }
        }
        Ok(has_hole)
    }
}

impl Pages for PartitionPages<'_> {
    fn get(&self, index: u32) -> Result<PageCopy> {
        let mut page = self.read(index)?;
        self.check(index, &mut page).map(|()| page)
    }

    fn fault(&self, index: u32, reason: &str) -> Error {
        match self.offline.store.location(self.part, index) {
            Ok((path, offset)) if !self.is_repaired(index) => damaged(
                index,
                self.owner(),
                format_args!("{reason} (at byte {offset} of {path:?})"),
            ),
            _ => damaged(index, self.owner(), reason),
        }
    }
}

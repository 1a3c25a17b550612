//! The last checkpoint and the log after it, as far as the files give them.

use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};

use crate::disk::Disk;
use crate::engine::page::recovery::validate_page;
use crate::engine::page::state::{META_PAGE, Meta};
use crate::error::{Error, Result};
use crate::findings::Faults;
use crate::memory::{self, Kind, Label, Owner, PageCopy, PageRecord, damaged};
use crate::page_store::{OfflineStore, PageKey, Part};
use crate::rows::{self, Pages};
use crate::tree::{Finder, Layout, Rescue};
use crate::wal::{Lsn, Segments, Sight, Visitor};

/// A partition's own tree begins there, whatever has become of its meta page.
pub const ROOT_PAGE: u32 = META_PAGE + 1;

pub struct Image {
    pub disk: Arc<dyn Disk>,
    pub offline: OfflineStore,
    pub faults: Faults,
    /// The pages of a checkpoint that was cut short in place, from the log.
    repaired: FxHashMap<PageKey, Vec<u8>>,
    /// Where the records begin that the pages may lack.
    log_start: Option<Lsn>,
}

impl Image {
    pub fn open(disk: Arc<dyn Disk>) -> Result<Self> {
        let faults = Faults::default();
        let offline = OfflineStore::open(disk.clone(), Label::identify, &faults)?;
        let checkpoint = offline.checkpoint();
        let log_start = match checkpoint {
            Some((_, replay_from, _)) => Some(Lsn(replay_from)),
            None => Segments::list(&*disk)?.start(),
        };
        let mut image = Self { disk, offline, faults, repaired: FxHashMap::default(), log_start };
        if let Some((number, replay_from, Some(repair_from))) = checkpoint {
            image.repair(number, Lsn(repair_from), Lsn(replay_from))?;
        }
        Ok(image)
    }

    /// With a record missing, no page can be made again. The files then hold a mix of two
    /// checkpoints, and the log counts from the older.
    fn repair(&mut self, number: u64, from: Lsn, until: Lsn) -> Result<()> {
        let (mut pages, size) = (FxHashMap::default(), self.offline.page_size());
        let (mut is_whole, mut last_number) = (true, None);
        Segments::list(&*self.disk)?.walk(from, &mut |at, sight| {
            match sight {
                Sight::Record(record) if at < until => match PageRecord::decode(record) {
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
                Sight::Damage(_) if at < until => is_whole = false,
                _ => {}
            }
            Ok(())
        })?;
        match self.offline.lineage().filter(|_| is_whole && last_number == Some(number)) {
            Some(lineage) => {
                pages.values_mut().for_each(|page| memory::seal(page, &lineage.stamp(number)));
                self.repaired = pages;
            }
            None => {
                self.log_start = Some(from);
                self.faults.note_doubt(format_args!(
                    "the log lacks records of checkpoint {number}, which was being written in place"
                ));
            }
        }
        Ok(())
    }

    /// Shows `visit` the log that a recovery would replay.
    pub fn walk_wal(&self, visit: &mut Visitor<'_>) -> Result<()> {
        let segments = Segments::list(&*self.disk)?;
        self.log_start.map_or(Ok(()), |start| segments.walk(start, visit))
    }

    pub fn pages_of<'a>(&'a self, part: &'a Part) -> PartPages<'a> {
        PartPages { image: self, part }
    }
}

#[derive(Clone, Copy)]
pub struct PartPages<'a> {
    image: &'a Image,
    part: &'a Part,
}

/// What a partition says of its pages as a whole.
pub struct Survey {
    pub meta: Option<Meta>,
    pub free: FxHashSet<u32>,
    /// If not, more pages may be free, and hold anything.
    pub knows_free_pages: bool,
    pub faults: Vec<Error>,
}

impl PartPages<'_> {
    fn owner(self) -> Owner {
        Owner { space: self.part.id, cache: self.part.cache, partition: self.part.partition }
    }

    pub fn is_repaired(self, index: u32) -> bool {
        self.image.repaired.contains_key(&PageKey::new(self.part.id, index))
    }

    /// A page as it is.
    pub fn read(self, index: u32) -> Result<PageCopy> {
        let mut page = PageCopy::zeroed(self.image.offline.page_size());
        match self.image.repaired.get(&PageKey::new(self.part.id, index)) {
            Some(repaired) => page.bytes_mut().copy_from_slice(repaired),
            None => self.image.offline.read(self.part, index, page.bytes_mut())?,
        }
        Ok(page)
    }

    /// Checks a page that was read. One from a foreign past passes, and casts doubt on all.
    pub fn check(self, index: u32, page: &mut PageCopy) -> Result<()> {
        let label = Label::read(page.bytes_mut());
        label.check(self.owner(), index).map_err(|reason| self.fault(index, &reason))?;
        if let Some(Err(reason)) = self.image.offline.lineage().map(|it| it.check(&label.stamp)) {
            self.image.faults.note_doubt(format_args!("in {}: {reason}", self.owner()));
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

    pub fn survey(self) -> Survey {
        if self.part.is_stale {
            self.image.faults.doubt();
        }
        let mut free = FxHashSet::default();
        let meta = self.get(META_PAGE).and_then(|mut page| self.decode_meta(&mut page));
        let listed = (meta.as_ref().map_err(Error::clone))
            .and_then(|meta| rows::find_free_pages(&self, meta.heap.reuse.first_trunk, &mut free));
        let knows_free_pages = listed.is_ok();
        let faults = self.part.fault.clone().into_iter().chain(listed.err()).collect();
        Survey { meta: meta.ok(), free, knows_free_pages, faults }
    }

    /// The pages after the meta page that are not known to be free. Of those that no file has, the
    /// first stands for all.
    pub fn in_use(self, survey: &Survey) -> impl Iterator<Item = u32> + Clone {
        let is_used = |index: &u32| *index != META_PAGE && !survey.free.contains(index);
        self.part.held().filter(is_used).chain(self.part.lacking().find(is_used))
    }

    /// Gives `finder` every entry that can be read. Tells whether the tree has a hole.
    pub fn rescue<L: Layout>(self, survey: &Survey, finder: &mut dyn Finder) -> Result<bool> {
        let mut rescue = Rescue::<L>::new(&self, finder);
        let has_hole = rescue.walk(survey.meta.as_ref().map_or(ROOT_PAGE, |meta| meta.root))?;
        if has_hole {
            let has_deadlines = survey.meta.as_ref().is_none_or(|meta| meta.expiry_index.is_some());
            rescue.search(self.in_use(survey), has_deadlines)?;
            if !survey.knows_free_pages && self.part.held().next().is_some() {
                self.image.faults.doubt();
            }
        }
        Ok(has_hole)
    }
}

impl Pages for PartPages<'_> {
    fn get(&self, index: u32) -> Result<PageCopy> {
        let mut page = self.read(index)?;
        self.check(index, &mut page).map(|()| page)
    }

    fn fault(&self, index: u32, reason: &str) -> Error {
        match self.image.offline.place(self.part, index) {
            Ok((path, offset)) if !self.is_repaired(index) => damaged(
                index,
                self.owner(),
                format_args!("{reason} (at byte {offset} of {path:?})"),
            ),
            _ => damaged(index, self.owner(), reason),
        }
    }
}

//! The first phase of a recovery: writing again a checkpoint that was being written in place.
//!
//! Each page's records begin with an image, so nothing that the crash left of it is read.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::sync::Arc;

use crate::error::{Error, Result};
use crate::memory::{self, DirtyPages, PageRecord};
use crate::page_store::{PageKey, PageStore, Space, SpaceId};
use crate::wal::Replay;

/// Mends the main files from `replay`, which begins at [`PageStore::repair_from`], with about
/// `max_bytes` of pages in memory. Gives the spaces whose files are too damaged to take their pages.
/// A read-only store keeps the pages, if they fit `max_bytes`.
pub fn repair(
    store: &PageStore,
    mut replay: Replay,
    max_bytes: usize,
) -> Result<BTreeSet<SpaceId>> {
    let mut repair = Repair {
        store,
        spaces: store.spaces().into_iter().map(|space| (space.id(), space)).collect(),
        pages: BTreeMap::new(),
        left_out: BTreeSet::new(),
    };
    let number = store.last_checkpoint();
    let mut last_number = None;
    while replay.position().0 < store.replay_from()
        && let Some(record) = replay.next()?
    {
        last_number = None;
        match PageRecord::decode(record)? {
            Some(PageRecord::Image(key, runs)) => {
                if let Some(page) = repair.page(key, true)? {
                    runs.apply(page)?;
                }
            }
            Some(PageRecord::Diff(key, runs)) => {
                if let Some(page) = repair.page(key, false)? {
                    runs.apply(page)?;
                }
            }
            Some(PageRecord::Checkpoint(number)) => last_number = Some(number),
            None => {}
        }
        if repair.pages.len() * store.page_size() >= max_bytes {
            if store.is_read_only() {
                return Err(store.recovery_too_large());
            }
            repair.write()?;
        }
    }
    if (replay.position().0, last_number) != (store.replay_from(), Some(number)) {
        return Err(Error::corrupted(format_args!(
            "{:?} lacks the record of checkpoint {number}, which was being written in place",
            replay.path()
        )));
    }
    if store.is_read_only() {
        store.keep_repaired(repair.take_sealed());
    } else {
        repair.write()?;
        store.end_repair(repair.left_out.is_empty())?;
    }
    log::info!("{:?}: repaired the pages of checkpoint {number} from the WAL", store.path());
    Ok(repair.left_out)
}

struct Repair<'a> {
    store: &'a PageStore,
    spaces: BTreeMap<SpaceId, Arc<Space>>,
    /// The pages that have changed since they were last written.
    pages: BTreeMap<PageKey, Vec<u8>>,
    left_out: BTreeSet<SpaceId>,
}

impl Repair<'_> {
    /// The bytes that a record applies to, unless its space is dropped or left out.
    fn page(&mut self, key: PageKey, is_image: bool) -> Result<Option<&mut [u8]>> {
        let store = self.store;
        let Some(space) = self.spaces.get(&key.space()) else { return Ok(None) };
        if space.check_file().is_err() {
            self.left_out.insert(space.id());
            return Ok(None);
        }
        if key.index() >= space.pages() {
            let index = key.index();
            return Err(Error::corrupted(format_args!(
                "the WAL has page {index}, which {space} lacks"
            )));
        }
        let is_loaded = self.pages.contains_key(&key);
        let page = self.pages.entry(key).or_insert_with(|| vec![0; store.page_size()]);
        if is_image {
            page.fill(0);
        } else if !is_loaded {
            store.read(key, page, &mut |space, page| {
                memory::check_sealed(store, key, space, page)
            })?;
        }
        Ok(Some(page))
    }

    fn take_sealed(&mut self) -> BTreeMap<PageKey, Vec<u8>> {
        let stamp = self.store.lineage().stamp(self.store.last_checkpoint());
        self.pages.values_mut().for_each(|page| memory::seal(page, &stamp));
        mem::take(&mut self.pages)
    }

    fn write(&mut self) -> Result<()> {
        let number = self.store.last_checkpoint();
        let (keys, pages): (Vec<_>, Vec<_>) = self.take_sealed().into_iter().unzip();
        let batch_len = DirtyPages::STAGING_BYTES / self.store.page_size();
        let mut batches = keys.chunks(batch_len).zip(pages.chunks(batch_len));
        batches.try_for_each(|(keys, pages)| self.store.write(number, keys, &pages.concat()))
    }
}

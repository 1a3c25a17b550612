//! Writing a checkpoint over the pages of the one before.
//!
//! The checkpoint's *start marker* is its manifest, plus the LSN of the previous checkpoint. Under
//! that manifest the main files may be torn, and the WAL from that LSN on has the records that repair
//! them. The *end marker* is the same manifest without that LSN, installed after all the pages are
//! synced.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::commit::Revised;
use super::files::Output;
use super::main_file::write_merge_begun;
use super::manifest::Manifest;
use super::merge::FILES_AT_ONCE;
use super::{PageKey, PageStore, Snapshot, Space, SpaceId, misuse};
use crate::disk::RESERVE;
use crate::error::{Error, ErrorKind, Result};

/// A checkpoint between its two markers.
pub struct InPlace {
    pub checkpoint: u64,
    /// The spaces that it has written to.
    written: BTreeMap<SpaceId, Arc<Space>>,
    /// The written spaces with writes that are not synced. There are few, as each holds a descriptor.
    unsynced: BTreeMap<SpaceId, Output>,
}

impl InPlace {
    pub fn new(checkpoint: u64) -> Self {
        Self { checkpoint, written: BTreeMap::new(), unsynced: BTreeMap::new() }
    }

    pub fn forget(&mut self, is_gone: impl Fn(SpaceId) -> bool) {
        self.written.retain(|id, _| !is_gone(*id));
        self.unsynced.retain(|id, _| !is_gone(*id));
    }
}

impl PageStore {
    /// Installs the start marker of the one outstanding snapshot, whose pages then go straight to the
    /// main files. None of those pages may be written yet, the WAL must have them all durably, and
    /// all deltas must be merged. After `DiskFull` the snapshot can still go to a delta.
    pub fn start_in_place(&self, snapshot: &Snapshot) -> Result<()> {
        let mut manifest = self.manifest.lock();
        self.files.check_writable()?;
        if !manifest.deltas.is_empty() || snapshot.number != manifest.checkpoint + 1 {
            return Err(misuse("a checkpoint starts in place before the last is merged"));
        }
        // A full disk is met now, while the last checkpoint is whole and a reopen needs no room.
        for record in snapshot.spaces.iter() {
            let id = record.identity.id;
            if record.pages > manifest.space(id).map_or(0, |last| last.pages)
                && let Some((space, pages)) = self.extent_in(snapshot.number, id)
            {
                space.main.output(&self.files)?.file.allocate(self.files.offset(pages))?;
            }
        }
        let mut marker = snapshot.manifest_after(&manifest, &self.lineage);
        marker.repair_from = Some(manifest.replay_from);
        marker.install(&self.files)?;
        *manifest = marker;
        *self.in_place.lock() = Some(InPlace::new(snapshot.number));
        Ok(())
    }

    /// If the store was opened at a start marker: where the WAL's records of that checkpoint begin.
    /// Its pages must be written again, and then [`Self::end_repair`] called.
    pub fn repair_from(&self) -> Option<u64> {
        self.manifest.lock().repair_from
    }

    /// Makes a repair durable. Unless it `is_whole`, the next open does it again.
    pub fn end_repair(&self, is_whole: bool) -> Result<()> {
        let mut manifest = self.manifest.lock();
        let mut next = manifest.clone();
        next.repair_from = next.repair_from.filter(|_| !is_whole);
        self.sync_in_place(&mut next)?;
        match next.install(&self.files) {
            Err(full) if full.kind() == ErrorKind::DiskFull => {
                self.files.disk.remove(RESERVE)?;
                next.install(&self.files)?;
            }
            outcome => outcome?,
        }
        *manifest = next;
        *self.in_place.lock() = None;
        Ok(())
    }

    /// Ends the repair of a read-only store, whose reads then find these pages.
    pub fn keep_repaired(&self, pages: BTreeMap<PageKey, Vec<u8>>) {
        self.repaired.get_or_init(|| pages);
    }

    pub(super) fn repaired_page(&self, key: PageKey) -> Option<&[u8]> {
        self.repaired.get()?.get(&key).map(Vec::as_slice)
    }

    /// The memory that [`Self::keep_repaired`] has taken.
    pub fn repaired_bytes(&self) -> u64 {
        (self.repaired.get().map_or(0, BTreeMap::len) * self.page_size()) as u64
    }

    /// The error of a read-only store whose recovery would have to write pages.
    #[cold]
    pub fn recovery_too_large(&self) -> Error {
        let cause = format_args!(
            "{:?} was not closed, and with read_only=true its recovery must fit in memory, which it \
             does not; raise max_size, or open it, or a copy of it, once without read_only",
            self.path()
        );
        Error::new(ErrorKind::RegionFull, cause)
    }

    /// Overwrites pages in their main files.
    pub(super) fn write_in_place(
        &self,
        in_place: &mut InPlace,
        keys: &[PageKey],
        mut pages: &[u8],
    ) -> Result<()> {
        debug_assert!(keys.is_sorted());
        let checkpoint = in_place.checkpoint;
        self.preserve(keys);
        for run in keys.chunk_by(|a, b| a.0 + 1 == b.0) {
            let bytes;
            (bytes, pages) = pages.split_at(run.len() * self.page_size());
            let Some((space, allocated)) = self.extent_in(checkpoint, run[0].space()) else {
                continue;
            };
            super::write::check_allocated(checkpoint, &space, allocated, run)?;
            self.output_of(in_place, space)?.write(self.files.offset(run[0].index()), bytes)?;
        }
        Ok(())
    }

    fn output_of<'a>(
        &self,
        in_place: &'a mut InPlace,
        space: Arc<Space>,
    ) -> Result<&'a mut Output> {
        let id = space.id();
        if !in_place.unsynced.contains_key(&id) && in_place.unsynced.len() == FILES_AT_ONCE {
            self.sync_outputs(in_place, |revised| {
                revised.iter().try_for_each(|it| self.sync_main_file(&*it.file))
            })?;
        }
        match in_place.unsynced.entry(id) {
            Entry::Occupied(open) => Ok(open.into_mut()),
            Entry::Vacant(vacant) => {
                let output = space.main.output(&self.files)?;
                write_merge_begun(&*output.file, in_place.checkpoint)?;
                in_place.written.insert(id, space);
                Ok(vacant.insert(output))
            }
        }
    }

    /// Has `sync` make the unsynced files durable, and closes them.
    fn sync_outputs(
        &self,
        in_place: &mut InPlace,
        sync: impl FnOnce(&[Revised]) -> Result<()>,
    ) -> Result<()> {
        let mut revised = Vec::new();
        for (id, output) in &mut in_place.unsynced {
            output.start_writeback();
            revised
                .push(Revised { space: in_place.written[id].clone(), file: output.file.clone() });
        }
        sync(&revised)?;
        in_place.unsynced.clear();
        Ok(())
    }

    /// Makes what was written in place durable, if anything, and enters the revisions in `next`.
    pub(super) fn sync_in_place(&self, next: &mut Manifest) -> Result<()> {
        let mut in_place = self.in_place.lock();
        let Some(in_place) = in_place.as_mut() else { return Ok(()) };
        let open: BTreeSet<_> = in_place.unsynced.keys().copied().collect();
        self.sync_outputs(in_place, |revised| self.sync_main_files(revised, next))?;
        // The other files have synced their pages. They lack only the revision, which must be written
        // after a file's last page.
        let others: Vec<_> =
            in_place.written.values().filter(|it| !open.contains(&it.id())).collect();
        for spaces in others.chunks(FILES_AT_ONCE) {
            let revise = |&space: &&Arc<Space>| {
                Ok(Revised { space: space.clone(), file: space.main.output(&self.files)?.file })
            };
            self.sync_main_files(&spaces.iter().map(revise).collect::<Result<Vec<_>>>()?, next)?;
        }
        Ok(())
    }
}

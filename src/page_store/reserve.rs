//! Giving room back on a full disk.
//!
//! No file is removed before a manifest without it is written, and a drop must first be logged. So
//! some room is kept in reserve, or a disk without one free block would stay full for ever.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::{PageStore, Snapshot, Space, SpaceId};
use crate::disk::RESERVE;
use crate::error::{ErrorKind, Result};

/// The first WAL segment of an incarnation, and as much to spare.
const WAL_BYTES: u64 = 128 << 10;
/// The catalog's pages, and a few more.
const PAGES: u64 = 32;
/// A region with this many WAL segments' worth of pages keeps room for one of full size too.
const LARGE_IN_SEGMENTS: u64 = 8;

impl PageStore {
    /// The free bytes of the volume, if it tells.
    pub fn available(&self) -> Option<u64> {
        self.files.disk.available()
    }

    /// The pages of all spaces, including dropped spaces that still have their files.
    pub fn allocated_pages(&self) -> u64 {
        let state = self.state.read();
        let dropped = state.dropped.values().map(|(_, space)| space);
        state.spaces.values().chain(dropped).map(|space| u64::from(space.pages())).sum()
    }

    /// Whether any space has grown since the last snapshot.
    pub fn has_new_pages(&self) -> bool {
        let state = self.state.read();
        state.spaces.values().any(|space| space.pages() > state.current.pages_before(space.id()))
    }

    /// Sets the reserve aside, if it is not there, nobody is using its room, and the disk has that.
    /// It shrinks only on a volume that has as much free as it gives back, so that no write on a
    /// full one takes that room.
    pub fn keep_reserve(&self, wal_segment_bytes: u64) {
        let manifest = self.manifest.lock();
        let page_size = self.page_size() as u64;
        let mut wanted =
            WAL_BYTES + PAGES * page_size + manifest.max_len().next_multiple_of(16 << 10);
        let pages: u64 = manifest.spaces.iter().map(|space| u64::from(space.pages)).sum();
        if pages >= LARGE_IN_SEGMENTS * wal_segment_bytes / page_size {
            wanted += wal_segment_bytes;
        }
        let mut reserved = self.reserved_bytes.lock();
        if *reserved != wanted
            && self.reserve_users.load(Relaxed) == 0
            && let Err(error) = self.resize_reserve(&mut reserved, wanted)
        {
            log::debug!("no room is kept for a full disk: {error}");
        }
    }

    fn resize_reserve(&self, reserved: &mut u64, wanted: u64) -> Result<()> {
        self.files.check_writable()?;
        let disk = &self.files.disk;
        let file = disk.open(RESERVE)?.map_or_else(|| disk.create(RESERVE), Ok)?;
        *reserved = file.len()?;
        if *reserved > wanted {
            if disk.available().is_some_and(|free| free < *reserved - wanted) {
                return Ok(());
            }
            file.truncate(wanted)?;
            *reserved = wanted;
        }
        // An allocation that fails may keep the blocks that it got.
        file.allocate(wanted).inspect_err(|_| _ = file.truncate(*reserved))?;
        *reserved = wanted;
        Ok(())
    }

    /// Runs `work`, and if the disk is full gives up the reserve and runs it once more.
    pub fn with_reserve<T>(&self, mut work: impl FnMut() -> Result<T>) -> Result<T> {
        // Another thread may spend the reserve before this one can.
        let was_kept = *self.reserved_bytes.lock() > 0;
        match work() {
            Err(full) if full.kind() == ErrorKind::DiskFull => {
                self.reserve_users.fetch_add(1, Relaxed);
                let outcome = if self.spend_reserve() || was_kept { work() } else { Err(full) };
                self.reserve_users.fetch_sub(1, Relaxed);
                outcome
            }
            outcome => outcome,
        }
    }

    fn spend_reserve(&self) -> bool {
        let mut reserved = self.reserved_bytes.lock();
        std::mem::take(&mut *reserved) > 0 && self.files.disk.remove(RESERVE).is_ok()
    }

    /// Keeps a space that is about to be dropped from being deleted early.
    pub fn keep_until_commit(&self, id: SpaceId) {
        if let Some(space) = self.state.read().spaces.get(&id) {
            space.is_needed_until_commit.store(true, Relaxed);
        }
    }

    /// The spaces whose drop is not committed, and that may be deleted early, by id.
    pub fn dropped(&self) -> Vec<Arc<Space>> {
        let state = self.state.read();
        let spaces = state.dropped.values().map(|(_, space)| space);
        spaces.filter(|space| !space.is_needed_until_commit.load(Relaxed)).cloned().collect()
    }

    /// Removes the files of `dropped` spaces now, and takes them out of `snapshot`, which is the
    /// next to commit. Nobody is writing, and no merge may come before that commit.
    ///
    /// No checkpoint has these spaces whole any more. The caller has made their drop durable in the
    /// WAL, so that every recovery ends without them.
    pub fn delete_early(&self, dropped: &[Arc<Space>], snapshot: &mut Snapshot) {
        debug_assert!(dropped.is_sorted_by_key(|space| space.id()));
        let is_deleted_early = |id| dropped.binary_search_by_key(&id, |space| space.id()).is_ok();
        snapshot.is_whole &= !snapshot.spaces.iter().any(|it| is_deleted_early(it.identity.id));
        snapshot.spaces = snapshot
            .spaces
            .iter()
            .filter(|it| !is_deleted_early(it.identity.id))
            .copied()
            .collect();
        for (id, (lacked_by, _)) in &mut self.state.write().dropped {
            if is_deleted_early(*id) {
                *lacked_by = snapshot.number;
            }
        }
        self.direct_files.lock().retain(|direct| !is_deleted_early(direct.space.id()));
        if let Some(in_place) = self.in_place.lock().as_mut() {
            in_place.forget(is_deleted_early);
        }
        dropped.iter().for_each(|space| self.remove_main_file(space));
    }
}

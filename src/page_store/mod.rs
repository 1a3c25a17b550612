//! Pages on disk: a main file for each partition, a delta file for each checkpoint, and the
//! manifest that says which of them count. It knows nothing of what a page holds.
//!
//! `docs/format-store.md` has the formats, and the argument that rests on these invariants:
//!
//! 1. The manifest is the only commit point. It is replaced by a rename, after every file that it
//!    lists is synced and has a durable name.
//! 2. A page of a main file that the manifest counts is overwritten only while the manifest lists a
//!    delta with a newer copy of it, or is the start marker of a checkpoint that has it in the WAL.
//! 3. A file is removed only after a manifest that does not list it is durable, or by
//!    [`PageStore::delete_early`].
//! 4. A descriptor with writes that a manifest will rely on stays open until their sync. After a
//!    failed sync nothing more is written.
//! 5. A space's id is not given out while a file or a delta's index still knows it.
//! 6. A read of a page that is not committed gives what was written last, or fails.
//!
//! The caller keeps these rules: one thread at a time writes; one commits and merges; a page is not
//! read while it is written; a checkpoint's writes have all succeeded before its commit.

mod backup;
mod commit;
mod delta;
mod files;
mod fingerprints;
mod in_place;
mod index;
mod lineage;
mod main_file;
mod manifest;
mod merge;
mod names;
#[cfg(feature = "cli")]
mod offline;
mod open;
mod reserve;
mod space;
#[cfg(test)]
mod tests;
mod truncate;
mod write;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

pub use commit::Snapshot;
pub use index::INDEX_ENTRY_BYTES;
pub use lineage::{Lineage, Stamp};
#[cfg(feature = "rocksdb")]
pub use names::foreign_file;
pub use names::{FIRST_MANIFEST, MANIFEST};
#[cfg(feature = "cli")]
pub use offline::{OfflinePartition, OfflineStore};
pub use open::DEFAULT_PAGE_SIZE;
pub use space::{PageKey, Space, SpaceId};

use self::delta::Delta;
use self::files::{Files, PageFile};
use self::fingerprints::WriteFingerprint;
use self::in_place::InPlace;
use self::main_file::MainFile;
use self::manifest::{MAX_SPACES, Manifest, SpaceRecord, find_space};
use self::space::Identity;
use self::write::DirectFile;
use crate::disk::Disk;
use crate::error::{Error, ErrorKind, Result};
use crate::sync::{Mutex, RwLock};

/// Judges a page that was read, and gives the reason if it is damaged.
pub type PageCheck<'a> = dyn FnMut(&Space, &[u8]) -> Result<(), String> + 'a;

/// Like [`PageCheck`], as a plain function that judges any page of any store.
pub type SealCheck = fn(&PageStore, PageKey, &Space, &[u8]) -> Result<(), String>;

/// The pages of one region. It keeps at most 48 descriptors, and one for each read under way.
pub struct PageStore {
    files: Files,
    /// Never held during I/O.
    state: RwLock<State>,
    /// The manifest on disk. A commit or a merge holds it throughout.
    manifest: Mutex<Manifest>,
    /// The main files that unfinished checkpoints have written to.
    direct_files: Mutex<Vec<DirectFile>>,
    /// The checkpoint that is being written in place. The lock is held during its writes and syncs.
    in_place: Mutex<Option<InPlace>>,
    /// In a read-only store: the pages that a repair would have written.
    repaired: OnceLock<BTreeMap<PageKey, Vec<u8>>>,
    lineage: Lineage,
    /// The size of the reserve, or 0 if it is spent.
    reserved_bytes: Mutex<u64>,
    /// The calls that have spent the reserve, and still need its room.
    reserve_users: AtomicUsize,
    last_checkpoint: AtomicU64,
    replay_from: AtomicU64,
    indexed_pages: AtomicUsize,
    fingerprint_entries: AtomicUsize,
    pages_written: AtomicU64,
}

struct State {
    spaces: BTreeMap<SpaceId, Arc<Space>>,
    /// The dropped spaces, each with the first checkpoint that lacks it. A space stays here until
    /// that checkpoint is committed.
    dropped: BTreeMap<SpaceId, (u64, Arc<Space>)>,
    next_space: SpaceId,
    /// The deltas that the manifest lists, oldest first.
    committed: Vec<Arc<Delta>>,
    /// The checkpoints whose snapshot is taken and whose commit is not done, oldest first.
    running: Vec<Interval>,
    /// The checkpoint that a change made now belongs to.
    current: Interval,
    backups: Vec<Arc<backup::Job>>,
    /// Dropped spaces whose files stay for a backup.
    kept: BTreeMap<SpaceId, Arc<Space>>,
    shortened: BTreeMap<SpaceId, truncate::Shortened>,
    is_closed: bool,
}

/// The time from one snapshot to the next, and the pages written for it.
#[derive(Clone)]
struct Interval {
    delta: Arc<Delta>,
    /// The spaces as they were when it began, by id.
    spaces_before: Arc<[SpaceRecord]>,
}

impl Interval {
    fn pages_before(&self, id: SpaceId) -> u32 {
        find_space(&self.spaces_before, id).map_or(0, |at| self.spaces_before[at].pages)
    }
}

impl State {
    fn check_open(&self) -> Result<()> {
        if self.is_closed { Err(Error::region_closed()) } else { Ok(()) }
    }

    fn unfinished(&self) -> impl DoubleEndedIterator<Item = &Interval> {
        self.running.iter().chain([&self.current])
    }

    /// Oldest first.
    fn deltas(&self) -> impl DoubleEndedIterator<Item = &Arc<Delta>> {
        self.committed.iter().chain(self.unfinished().map(|interval| &interval.delta))
    }

    /// A space that `checkpoint` has, even if it was dropped since.
    fn space_in(&self, checkpoint: u64, id: SpaceId) -> Option<&Arc<Space>> {
        let dropped = || self.dropped.get(&id).filter(|(lacked_by, _)| checkpoint < *lacked_by);
        self.spaces.get(&id).or_else(|| dropped().map(|(_, space)| space))
    }

    fn knows(&self, id: SpaceId) -> bool {
        self.spaces.contains_key(&id)
            || self.dropped.contains_key(&id)
            || self.kept.contains_key(&id)
            || self.deltas().any(|delta| delta.has_pages_of(id))
    }
}

/// Where the newest copy of a page is.
struct Location {
    space: Arc<Space>,
    /// The delta's file and slot, or `None` for the main file.
    in_delta: Option<(Arc<PageFile>, u32)>,
    /// Absent if that copy is committed.
    fingerprint: Option<WriteFingerprint>,
}

impl Location {
    fn file(&self) -> &Arc<PageFile> {
        self.in_delta.as_ref().map_or(&self.space.main.file, |(file, _)| file)
    }

    fn may_hold(&self, page: &[u8]) -> bool {
        self.fingerprint.is_none_or(|fingerprint| fingerprint == WriteFingerprint::of(page))
    }
}

impl PageStore {
    pub fn page_size(&self) -> usize {
        self.files.page_size
    }

    pub fn is_read_only(&self) -> bool {
        self.files.disk.is_read_only()
    }

    pub fn disk(&self) -> &dyn Disk {
        &*self.files.disk
    }

    pub fn path(&self) -> PathBuf {
        self.files.disk.path("")
    }

    /// The number of the last committed checkpoint, which is 0 in a new region.
    pub fn last_checkpoint(&self) -> u64 {
        self.last_checkpoint.load(Ordering::Acquire)
    }

    /// The LSN that was committed with the last checkpoint.
    pub fn replay_from(&self) -> u64 {
        self.replay_from.load(Ordering::Acquire)
    }

    /// The notes that were committed with the last checkpoint.
    pub fn notes(&self) -> Arc<[u8]> {
        self.manifest.lock().notes.clone()
    }

    pub fn lineage(&self) -> &Lineage {
        &self.lineage
    }

    /// The entries in the indexes of all deltas. Each takes up to [`INDEX_ENTRY_BYTES`] of memory.
    pub fn indexed_pages(&self) -> usize {
        self.indexed_pages.load(Ordering::Relaxed)
    }

    /// The memory that the fingerprints of writes to main files take, counted in index entries.
    pub fn fingerprint_entries(&self) -> usize {
        self.fingerprint_entries.load(Ordering::Relaxed)
    }

    pub fn pages_written(&self) -> u64 {
        self.pages_written.load(Ordering::Relaxed)
    }

    pub fn has_unmerged(&self) -> bool {
        !self.state.read().committed.is_empty()
    }

    /// Whether a space is dropped, and waits for a commit to remove its file.
    pub fn has_dropped(&self) -> bool {
        !self.state.read().dropped.is_empty()
    }

    /// Whether a merge has pages for this space's main file.
    pub fn has_unmerged_of(&self, id: SpaceId) -> bool {
        self.state.read().committed.iter().any(|delta| delta.has_pages_of(id))
    }

    /// The spaces that are not dropped, by id.
    pub fn spaces(&self) -> Vec<Arc<Space>> {
        self.state.read().spaces.values().cloned().collect()
    }

    #[cfg(test)]
    pub fn space(&self, id: SpaceId) -> Option<Arc<Space>> {
        self.state.read().spaces.get(&id).cloned()
    }

    /// Makes an empty space, which becomes durable with the next snapshot's commit.
    pub fn create_space(&self, cache: u32, partition: u16) -> Result<Arc<Space>> {
        let mut state = self.state.write();
        state.check_open()?;
        if state.spaces.len() >= MAX_SPACES {
            let cause = format_args!("a region cannot have more than {MAX_SPACES} partitions");
            return Err(Error::invalid_argument(cause));
        }
        let mut id = state.next_space;
        while state.knows(id) {
            id = id.successor();
        }
        state.next_space = id.successor();
        let identity = Identity { id, cache, partition };
        let space = Arc::new(Space::new(identity, 0, MainFile::absent(identity)));
        state.spaces.insert(id, space.clone());
        Ok(space)
    }

    /// Drops a space, if it exists. The next snapshot's commit makes that durable, and removes the
    /// space's file.
    pub fn drop_space(&self, id: SpaceId) {
        let mut state = self.state.write();
        let Some(space) = state.spaces.remove(&id) else { return };
        let lacked_by = state.current.delta.checkpoint;
        // A space that no snapshot has, and that no write has taken to its main file, has no file to
        // remove. One such space is enough to bring on the checkpoint that frees the WAL and the
        // delta, so that a loop of drops takes no memory.
        let has_no_file = find_space(&state.current.spaces_before, id).is_none()
            && Arc::strong_count(&space) == 1;
        let is_commit_due = state.dropped.values().next_back().is_some_and(|it| it.0 == lacked_by);
        if !(has_no_file && is_commit_due) {
            state.dropped.insert(id, (lacked_by, space));
        }
    }

    /// Reads the copy of a page that was written last, committed or not. A page that is missing, or
    /// that `check` refuses, is `Corrupted`. If it is not committed it is `Io`, and nothing more is
    /// written or committed. A page of a dropped space is `Closed`.
    pub fn read(&self, key: PageKey, page: &mut [u8], check: &mut PageCheck) -> Result<()> {
        let Some((Location { space, fingerprint, .. }, error)) =
            self.read_newest(key, page, check)?
        else {
            return Ok(());
        };
        let is_lost = fingerprint.is_some()
            && error.kind() == ErrorKind::Corrupted
            && key.index() < space.pages();
        let error = if is_lost { self.files.note_lost_write(&error) } else { error };
        Err(error.context(format_args!("cannot read page {} of {space}", key.index())))
    }

    /// An optimistic [`Self::read`], for a page that another thread may be writing. It tells whether
    /// it got a sound copy.
    pub fn try_copy_page(&self, key: PageKey, page: &mut [u8], check: &mut PageCheck) -> bool {
        matches!(self.read_newest(key, page, check), Ok(None))
    }

    /// Gives where and why the read failed, if it did.
    fn read_newest(
        &self,
        key: PageKey,
        page: &mut [u8],
        check: &mut PageCheck,
    ) -> Result<Option<(Location, Error)>> {
        let mut location = self.locate(key)?;
        loop {
            let Err(error) = self.read_from(&location, key, page, check) else { return Ok(None) };
            // A merge or a drop may have removed the file since the page was located.
            let now = self.locate(key)?;
            if Arc::ptr_eq(now.file(), location.file()) && now.fingerprint == location.fingerprint {
                return Ok(Some((location, error)));
            }
            location = now;
        }
    }

    /// Like [`Self::read`], for the pages from `first` on. Neighbours in the main file take one read.
    pub fn read_run(&self, first: PageKey, pages: &mut [u8], check: SealCheck) -> Result<()> {
        let space = self.locate(first)?.space;
        let deltas: Vec<_> = self.state.read().deltas().cloned().collect();
        let is_read = self.read_as_of(&deltas, &space, first.index(), pages).is_ok();
        for (key, page) in (first.0..).map(PageKey).zip(pages.chunks_mut(self.page_size())) {
            // A merge may have removed a delta. Otherwise this names the page and the file.
            if !is_read
                || check(self, key, &space, page).is_err()
                || !self.locate(key)?.may_hold(page)
            {
                self.read(key, page, &mut |space, page| check(self, key, space, page))?;
            }
        }
        Ok(())
    }

    fn locate(&self, key: PageKey) -> Result<Location> {
        let state = self.state.read();
        state.check_open()?;
        let dropped = || Error::new(ErrorKind::Closed, "the cache was dropped or cleared");
        let space = state.spaces.get(&key.space()).ok_or_else(dropped)?.clone();
        let mut fingerprint = None;
        for delta in state.deltas().rev() {
            let index = delta.index.read();
            if let Some(slot) = index.slot(key) {
                let in_delta = Some((delta.file.clone(), slot));
                return Ok(Location {
                    space,
                    in_delta,
                    fingerprint: index.fingerprints.of_slot(slot),
                });
            }
            fingerprint = fingerprint.or_else(|| index.fingerprints.in_main_file(key));
        }
        Ok(Location { space, in_delta: None, fingerprint })
    }

    fn read_from(
        &self,
        location: &Location,
        key: PageKey,
        page: &mut [u8],
        check: &mut PageCheck,
    ) -> Result<()> {
        let Location { space, in_delta, .. } = location;
        let path = || self.files.path(location.file());
        if page.len() != self.page_size() {
            return Err(misuse("the buffer is not one page long"));
        }
        if key.index() >= space.pages() {
            let pages = space.pages();
            return Err(Error::corrupted(format_args!("{:?} has only {pages} pages", path())));
        }
        match (in_delta, self.repaired_page(key)) {
            (Some((file, slot)), _) => self.files.read(file, *slot, page)?,
            (None, Some(repaired)) => page.copy_from_slice(repaired),
            (None, None) => space.main.read(&self.files, key.index(), page)?,
        }
        let stale = || "it has an earlier copy of the page".to_owned();
        check(space, page)
            .and_then(|()| location.may_hold(page).then_some(()).ok_or_else(stale))
            .map_err(|reason| Error::corrupted(format_args!("{:?} is damaged: {reason}", path())))
    }

    /// Fills `pages` from index `first` on, as the main file and `deltas`, oldest first, have them.
    /// Neighbours in the main file take one read. Nothing is checked.
    fn read_as_of(
        &self,
        deltas: &[Arc<Delta>],
        space: &Space,
        first: u32,
        mut pages: &mut [u8],
    ) -> Result<()> {
        let locate = |index| {
            let key = PageKey::new(space.id(), index);
            let in_delta = deltas.iter().rev().find_map(|it| Some((&it.file, it.slot(key)?)));
            (index, in_delta, self.repaired_page(key))
        };
        let locations: Vec<_> =
            (first..).take(pages.len() / self.page_size()).map(locate).collect();
        for run in locations.chunk_by(|a, b| matches!((a, b), ((_, None, None), (_, None, None)))) {
            let bytes;
            (bytes, pages) = pages.split_at_mut(run.len() * self.page_size());
            match run[0] {
                (_, Some((file, slot)), _) => self.files.read(file, slot, bytes)?,
                (_, None, Some(repaired)) => bytes.copy_from_slice(repaired),
                (index, None, None) => space.main.read(&self.files, index, bytes)?,
            }
        }
        Ok(())
    }

    /// Waits for a commit or merge under way, gives up all descriptors, and makes later calls fail.
    /// The directory stays locked.
    pub fn close(&self) {
        let _no_commit = self.manifest.lock();
        let deltas: Vec<_> = {
            let mut state = self.state.write();
            state.is_closed = true;
            state.deltas().cloned().collect()
        };
        self.files.close();
        self.end_backups(|_| true);
        self.direct_files.lock().clear();
        *self.in_place.lock() = None;
        for delta in deltas {
            delta.end_writing();
        }
    }
}

/// The layer above broke a rule of the store.
#[cold]
fn misuse(rule: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::Internal, format_args!("the page store was misused: {rule}"))
}

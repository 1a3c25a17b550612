//! A disk in memory that fails on request, and replays from a seed.
//!
//! A sweep runs a workload once for each N, until a run meets no fault:
//!
//! ```text
//! let disk = SimDisk::new(seed);
//! disk.inject(n, Fault::PowerCut);
//! let acknowledged = workload(disk.clone());
//! if !disk.has_struck() { break }
//! check(disk.restart(), acknowledged);
//! ```
//!
//! Each call of [`Disk`], [`File`] and [`Mapping`](super::Mapping) that can fail or change the disk
//! is one operation. Reads and writes are always short or interrupted now and then, inside the
//! loops that the real disk uses. A mapped write cannot report that the machine is down, so a test
//! counts a write as acknowledged only if [`SimDisk::is_down`] is still false after it.

mod file;
mod machine;
mod media;

use std::io;
use std::panic::Location;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use fastrand::Rng;

use self::file::SimFile;
use self::machine::{Machine, Operation, Settings, State};
use self::media::{Content, Inode, Media};
use super::{Disk, File, failure, sync_failure};
use crate::error::Result;
use crate::sync::{Mutex, MutexGuard};

/// Something that goes wrong once. A write that it strikes may be done in part.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// This and all later operations fail. Each unsynced sector is kept, lost, or garbled in the
    /// bytes that were written, and each unsynced create, rename, resize or removal may be undone.
    PowerCut,
    /// This and all later operations fail. All is kept, and what was unsynced still is.
    Kill,
    /// `EIO`. On a sync it is a `FailedSync`.
    Io,
    /// `ENOSPC`, from a write, allocation, create or rename.
    NoSpace,
    /// `EMFILE`, from so many opens, creates and listings in a row, whatever is closed meanwhile.
    NoDescriptors(u32),
    /// `ENOMEM`, from anything but a sync.
    NoMemory,
    /// A sync fails, and the file's unsynced writes never become durable. Reads may still see them.
    FailedSync,
    /// This one operation waits for [`SimDisk::resume`].
    Stall,
    /// From here on every write and sync waits for [`SimDisk::resume`], but for mapped writes.
    StallWrites,
}

/// The call site of [`File::sync`] or [`Disk::sync`].
pub type SyncSite = &'static Location<'static>;

pub struct SimDisk(Arc<Machine>);

impl SimDisk {
    pub fn new(seed: u64) -> Arc<Self> {
        let settings =
            Settings { capacity: u64::MAX, skipped_sync: None, can_map: true, is_read_only: false };
        Self::holding(Media::default(), Rng::with_seed(seed), settings)
    }

    fn holding(media: Media, rng: Rng, settings: Settings) -> Arc<Self> {
        Arc::new(Self(Arc::new(Machine::new(media, rng, settings))))
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.state.lock()
    }

    /// How many operations have begun, which is the number of the next.
    pub fn operations(&self) -> u64 {
        self.state().operations
    }

    /// How many of the operations were writes to a mapping.
    pub fn mapped_writes(&self) -> u64 {
        self.state().mapped_writes
    }

    pub fn bytes_read(&self) -> u64 {
        self.state().bytes_read
    }

    /// Plans a fault for the first operation, from number `at` on, that can suffer it.
    pub fn inject(&self, at: u64, fault: Fault) {
        self.state().planned.push((at, fault));
    }

    /// Makes the next operation of the thread with this name panic.
    pub fn panic_on_thread(&self, name: &'static str) {
        self.state().panicking_thread = Some(name);
    }

    /// Whether every planned fault has struck.
    pub fn has_struck(&self) -> bool {
        self.state().planned.is_empty()
    }

    /// The number of the operation that a planned fault struck last.
    pub fn last_strike(&self) -> Option<u64> {
        self.state().last_strike
    }

    /// Whether a power cut or a kill has ended this disk.
    pub fn is_down(&self) -> bool {
        self.state().ended_by.is_some()
    }

    /// Ends this disk as a kill does, unless it is down already, and gives a fresh one with what
    /// survived. That has the same settings and no planned faults, and counts operations from 0.
    /// Each call draws another outcome of a power cut.
    pub fn restart(&self) -> Arc<Self> {
        let state = &mut *self.state();
        let media = match state.ended_by.get_or_insert(Fault::Kill) {
            Fault::PowerCut => state.media.after_power_cut(&mut state.rng),
            _ => state.media.duplicate(),
        };
        self.0.changed.notify_all();
        Self::holding(media, state.rng.fork(), state.settings)
    }

    /// Cuts the power now, and restarts.
    pub fn power_cut(&self) -> Arc<Self> {
        self.state().ended_by = Some(Fault::PowerCut);
        self.restart()
    }

    /// Waits until a stall holds up some thread.
    pub fn wait_until_stalled(&self) {
        let mut state = self.state();
        while state.stall.is_none() || state.stalled_threads == 0 {
            state = self.0.changed.wait(state);
        }
    }

    /// Ends a stall.
    pub fn resume(&self) {
        self.state().stall = None;
        self.0.changed.notify_all();
    }

    /// Limits the sum of the files' lengths; `u64::MAX` does not. A full disk creates no file.
    pub fn set_capacity(&self, bytes: u64) {
        self.state().settings.capacity = bytes;
    }

    pub fn used_bytes(&self) -> u64 {
        self.state().media.used_bytes()
    }

    /// Makes [`File::map`] give `None`, as on a file system that copies on write.
    pub fn refuse_mappings(&self) {
        self.state().settings.can_map = false;
    }

    /// Sets what [`Disk::is_read_only`] says. Changes still succeed, so that a test can see them.
    pub fn declare_read_only(&self, is_read_only: bool) {
        self.state().settings.is_read_only = is_read_only;
    }

    /// The call sites that have synced this disk or its files.
    pub fn sync_sites(&self) -> Vec<SyncSite> {
        self.state().sync_sites.iter().copied().collect()
    }

    /// Makes the syncs from one call site succeed without doing anything.
    pub fn skip_sync(&self, site: SyncSite) {
        self.state().settings.skipped_sync = Some(site);
    }

    pub fn open_files(&self) -> usize {
        self.state().open_files
    }

    /// Lets no more files be open at once than are now, as if the host had all other descriptors.
    pub fn exhaust_descriptors(&self) {
        let mut state = self.state();
        state.max_open_files = state.open_files;
    }

    /// Ends every lack of descriptors that has begun.
    pub fn end_shortage(&self) {
        self.state().free_descriptors();
    }

    /// The most files that were ever open at once.
    pub fn most_open_files(&self) -> usize {
        self.state().most_open_files
    }

    /// The most bytes that were written through one open file, and not synced before its close.
    pub fn most_bytes_closed_unsynced(&self) -> usize {
        self.state().most_bytes_closed_unsynced
    }

    /// The files' names. It is no operation, and works when the disk is down.
    pub fn names(&self) -> Vec<String> {
        self.state().media.names()
    }

    /// A file's bytes. It is no operation, and works when the disk is down.
    pub fn contents(&self, name: &str) -> Option<Vec<u8>> {
        self.state().media.find(name).map(|inode| inode.lock().bytes().to_vec())
    }

    /// Plants damage: durably sets a file's bytes, which open handles see too, or removes it.
    pub fn set_contents(&self, name: &str, bytes: Option<Vec<u8>>) {
        let media = &mut self.state().media;
        match (media.find(name), bytes.map(Content::synced)) {
            (Some(inode), Some(content)) => return *inode.lock() = content,
            (None, Some(content)) => {
                media.relink(None, Some((name, Arc::new(Mutex::new(content)))))
            }
            (_, None) => media.relink(Some(name), None),
        }
        media.sync();
    }

    /// Makes every read of one byte of a file fail, as a bad sector does.
    pub fn spoil(&self, name: &str, offset: u64) {
        self.state().media.find(name).expect("the file exists").lock().bad_byte = Some(offset);
    }

    /// Runs an operation on the directory, which a fault prevents altogether.
    fn operate<T>(
        &self,
        (verb, name): (&str, &str),
        operation: Operation,
        work: impl FnOnce(&mut State) -> io::Result<T>,
    ) -> Result<T> {
        let result = self.0.begin_atomic(operation).and_then(|mut state| work(&mut state));
        result.map_err(|cause| failure(verb, &self.path(name), &cause))
    }

    fn file(&self, state: &mut State, name: &str, inode: Inode) -> Arc<dyn File> {
        Arc::new(SimFile::open(&self.0, state, inode, self.path(name)))
    }
}

impl Disk for SimDisk {
    fn path(&self, name: &str) -> PathBuf {
        Path::new("/simulated").join(name).components().collect()
    }

    fn is_read_only(&self) -> bool {
        self.state().settings.is_read_only
    }

    fn available(&self) -> Option<u64> {
        let state = self.state();
        Some(state.settings.capacity.saturating_sub(state.media.used_bytes()))
    }

    fn list(&self) -> Result<Vec<String>> {
        self.operate(("list", ""), Operation::Open, |state| {
            let mut names = state.media.names();
            state.rng.shuffle(&mut names);
            Ok(names)
        })
    }

    fn open(&self, name: &str) -> Result<Option<Arc<dyn File>>> {
        self.operate(("open", name), Operation::Open, |state| {
            Ok(state.media.find(name).map(|inode| self.file(state, name, inode)))
        })
    }

    fn create(&self, name: &str) -> Result<Arc<dyn File>> {
        self.operate(("create", name), Operation::Create, |state| {
            // Two steps, as on the real disk: a power cut can leave neither file.
            state.media.relink(Some(name), None);
            state.check_room(1)?;
            let inode = Inode::default();
            state.media.relink(None, Some((name, inode.clone())));
            Ok(self.file(state, name, inode))
        })
    }

    fn rename(&self, from: &str, to: &str) -> Result<()> {
        self.operate(("rename", from), Operation::Write, |state| {
            let inode = state.media.find(from).ok_or(io::ErrorKind::NotFound)?;
            state.media.relink(Some(from), Some((to, inode)));
            Ok(())
        })
    }

    fn remove(&self, name: &str) -> Result<()> {
        self.operate(("remove", name), Operation::Release, |state| {
            state.media.relink(Some(name), None);
            Ok(())
        })
    }

    fn sync(&self) -> Result<()> {
        let site = Location::caller();
        let state = self.0.begin_atomic(Operation::Sync);
        let mut state = state.map_err(|cause| sync_failure(&self.path(""), &cause))?;
        state.sync_sites.insert(site);
        if state.settings.skipped_sync != Some(site) {
            state.media.sync();
        }
        Ok(())
    }

    fn unlock(&self) {}
}

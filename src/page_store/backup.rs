//! Copying one checkpoint to another directory, while later ones are written.
//!
//! 1. Whoever is about to overwrite a page of that checkpoint, or to remove the delta that has it,
//!    first copies it. A failure there ends the backup alone.
//! 2. The file of a dropped space stays for as long as a backup has that space.
//! 3. The copy's first file is the draft of its manifest, and the rename of that is the last step.
//!    No directory with that draft opens.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::mem;
use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use super::delta::Delta;
use super::files::{Files, Output};
use super::main_file::MainFile;
use super::manifest::Manifest;
use super::merge::{BUFFER_BYTES, FILES_AT_ONCE};
use super::names::{BACKUP_MANIFEST, MANIFEST, PageFileName};
use super::{PageKey, PageStore, SealCheck, Space, SpaceId, misuse};
use crate::disk::{Disk, File, is_incidental, is_wal_file};
use crate::error::{Error, Result};
use crate::sync::{self, Mutex, MutexGuard};

/// A backup under way. Dropping it unfinished removes what it has written, but for the draft.
pub struct Backup<'a> {
    store: &'a PageStore,
    job: Arc<Job>,
    draft: Arc<dyn File>,
}

/// What a backup shares with the threads that write checkpoints.
pub struct Job {
    /// The backup copies the first whole checkpoint from this one on.
    earliest: u64,
    manifest: OnceLock<Manifest>,
    target: Files,
    check: SealCheck,
    pages_left: AtomicU64,
    /// Held while waiting for `progress`, so that the backup's own thread cannot starve other threads
    /// of that lock.
    turnstile: Mutex<()>,
    progress: Mutex<Progress>,
}

#[derive(Default)]
struct Progress {
    /// The checkpoint's deltas, until they are merged.
    deltas: Vec<Arc<Delta>>,
    /// The spaces that are not finished.
    copies: BTreeMap<SpaceId, SpaceCopy>,
    /// The unfinished spaces with writes that are not synced. There are few, as each holds a
    /// descriptor.
    unsynced: BTreeMap<SpaceId, Output>,
    failure: Option<Error>,
}

impl Progress {
    fn check(&self) -> Result<()> {
        match &self.failure {
            Some(failure) => Err(failure.clone()),
            None => Ok(()),
        }
    }
}

/// One space, and its copy.
struct SpaceCopy {
    source: Arc<Space>,
    target: MainFile,
    pages: u32,
    /// A bit for each page.
    copied: Vec<u64>,
}

impl SpaceCopy {
    fn lacks(&self, index: u32) -> bool {
        index < self.pages && self.copied[index as usize / 64] >> (index % 64) & 1 == 0
    }
}

impl PageStore {
    /// Begins a backup into an empty directory, or over one that was interrupted. It copies the next
    /// checkpoint to begin, or in a read-only store the last checkpoint.
    pub fn begin_backup(&self, target: Arc<dyn Disk>, check: SealCheck) -> Result<Backup<'_>> {
        clear(&*target)?;
        let draft =
            target.open(BACKUP_MANIFEST)?.map_or_else(|| target.create(BACKUP_MANIFEST), Ok)?;
        draft.truncate(0)?;
        target.sync()?;

        let mut state = self.state.write();
        let job = Arc::new(Job {
            earliest: state.current.delta.checkpoint - u64::from(self.is_read_only()),
            manifest: OnceLock::new(),
            target: Files::new(target, sync::rng().u64(..), self.page_size()),
            check,
            pages_left: AtomicU64::new(0),
            turnstile: Mutex::default(),
            progress: Mutex::default(),
        });
        state.backups.push(job.clone());
        drop(state);
        if self.is_read_only() {
            self.offer_to_backups(&self.manifest.lock());
        }
        Ok(Backup { store: self, job, draft })
    }

    /// The pages that the backups under way have yet to copy.
    pub fn backup_pages_left(&self) -> u64 {
        self.backups().iter().map(|job| job.pages_left.load(Relaxed)).sum()
    }

    fn backups(&self) -> Vec<Arc<Job>> {
        self.state.read().backups.clone()
    }

    /// Gives the last checkpoint to the backups that wait for it.
    pub(super) fn offer_to_backups(&self, manifest: &MutexGuard<'_, Manifest>) {
        let is_waiting =
            |job: &&Arc<Job>| job.earliest <= manifest.checkpoint && job.manifest.get().is_none();
        for job in self.backups().iter().filter(is_waiting) {
            let mut progress = job.lock();
            let state = self.state.read();
            progress.deltas = state.committed.clone();
            for record in &manifest.spaces {
                let (id, pages) = (record.identity.id, record.pages);
                let Some(source) = state.space_in(manifest.checkpoint, id).cloned() else {
                    progress.failure = Some(misuse("a manifest lists a space that is gone"));
                    break;
                };
                let target = MainFile::absent(record.identity);
                let copied = vec![0; pages.div_ceil(64) as usize];
                progress.copies.insert(id, SpaceCopy { source, target, pages, copied });
                job.pages_left.fetch_add(pages.into(), Relaxed);
            }
            job.manifest.get_or_init(|| Manifest::clone(manifest));
        }
    }

    /// Copies these pages to the backups that lack them, before they are overwritten.
    pub(super) fn preserve(&self, keys: &[PageKey]) {
        debug_assert!(keys.is_sorted());
        for job in self.backups() {
            job.copy(self, &mut job.lock(), keys);
        }
    }

    /// Copies the pages of all committed deltas to the backups that lack them, before a merge.
    pub(super) fn preserve_merged(&self, deltas: &[Arc<Delta>]) {
        debug_assert!(self.manifest.is_locked());
        for job in self.backups() {
            let mut progress = job.lock();
            for delta in deltas {
                let keys: Vec<_> = delta.index.read().sorted().map(|(key, _)| key).collect();
                job.copy(self, &mut progress, &keys);
            }
            progress.deltas.clear();
        }
    }

    /// Removes the file of a dropped space, now or when no backup needs it.
    pub(super) fn remove_main_file(&self, space: &Arc<Space>) {
        let mut state = self.state.write();
        let has_it =
            |job: &Arc<Job>| job.manifest.get().and_then(|it| it.space(space.id())).is_some();
        if state.backups.iter().any(has_it) {
            state.kept.insert(space.id(), space.clone());
        } else {
            drop(state);
            self.files.remove(&space.main.file);
            self.state.write().kept.remove(&space.id());
        }
    }

    /// Ends the backups that `is_ended` picks, and removes the files that only they have needed.
    pub(super) fn end_backups(&self, is_ended: impl Fn(&Arc<Job>) -> bool) {
        let mut state = self.state.write();
        state.backups.retain(|job| !is_ended(job));
        let kept: Vec<_> = state.kept.values().cloned().collect();
        drop(state);
        kept.iter().for_each(|space| self.remove_main_file(space));
    }
}

impl Job {
    fn lock(&self) -> MutexGuard<'_, Progress> {
        let _next = self.turnstile.lock();
        self.progress.lock()
    }

    /// Copies those of `keys` that the backup lacks. A failure is kept for the backup's own thread to
    /// report.
    fn copy(&self, store: &PageStore, progress: &mut Progress, keys: &[PageKey]) {
        let is_lacking = |key: &PageKey| {
            progress.copies.get(&key.space()).is_some_and(|copy| copy.lacks(key.index()))
        };
        let lacking: Vec<_> = keys.iter().copied().filter(is_lacking).collect();
        let runs = lacking.chunk_by(|a, b| a.0 + 1 == b.0);
        let mut buffer = Vec::new();
        for run in runs.flat_map(|run| run.chunks(BUFFER_BYTES / store.page_size())) {
            if progress.failure.is_none() {
                buffer.resize(run.len() * store.page_size(), 0);
                progress.failure = self.copy_run(store, progress, run, &mut buffer).err();
            }
        }
    }

    fn copy_run(
        &self,
        store: &PageStore,
        progress: &mut Progress,
        run: &[PageKey],
        pages: &mut [u8],
    ) -> Result<()> {
        let (id, first) = (run[0].space(), run[0].index());
        let source = progress.copies[&id].source.clone();
        store.read_as_of(&progress.deltas, &source, first, pages)?;
        for (&key, page) in run.iter().zip(pages.chunks(store.page_size())) {
            (self.check)(store, key, &source, page).map_err(|reason| {
                let index = key.index();
                Error::corrupted(format_args!("page {index} of {source} is damaged: {reason}"))
            })?;
        }
        self.output_of(progress, id)?.write(self.target.offset(first), pages)?;
        if let Some(copy) = progress.copies.get_mut(&id) {
            for key in run {
                copy.copied[key.index() as usize / 64] |= 1 << (key.0 % 64);
            }
        }
        self.pages_left.fetch_sub(run.len() as u64, Relaxed);
        Ok(())
    }

    fn output_of<'a>(&self, progress: &'a mut Progress, id: SpaceId) -> Result<&'a mut Output> {
        if !progress.unsynced.contains_key(&id) && progress.unsynced.len() == FILES_AT_ONCE {
            sync_all(mem::take(&mut progress.unsynced).into_values())?;
        }
        Ok(match progress.unsynced.entry(id) {
            Entry::Occupied(open) => open.into_mut(),
            Entry::Vacant(vacant) => {
                vacant.insert(progress.copies[&id].target.output(&self.target)?)
            }
        })
    }
}

fn sync_all(outputs: impl IntoIterator<Item = Output>) -> Result<()> {
    outputs.into_iter().try_for_each(|output| output.file.sync())
}

impl Backup<'_> {
    /// Whether the checkpoint that it copies is committed.
    pub fn has_checkpoint(&self) -> bool {
        self.job.manifest.get().is_some()
    }

    /// Copies the pages, and commits the copy. `write_wal` makes its WAL durable, and gives the LSN
    /// to replay from.
    pub fn finish(self, write_wal: impl FnOnce(&dyn Disk) -> Result<u64>) -> Result<()> {
        let target = &self.job.target;
        let source = self.job.manifest.get().ok_or_else(|| misuse("a backup has no checkpoint"))?;
        let mut manifest = Manifest {
            region: target.region,
            deltas: Vec::new(),
            repair_from: None,
            ..source.clone()
        };
        for records in manifest.spaces.chunks_mut(FILES_AT_ONCE) {
            let mut outputs = Vec::new();
            for record in records {
                record.revision = 1;
                outputs.push(self.copy_space(record.identity.id, 0..record.pages)?);
            }
            sync_all(outputs)?;
        }
        manifest.replay_from = write_wal(&*target.disk)?;
        manifest.install_from(target, BACKUP_MANIFEST, &*self.draft)
    }

    /// Completes a main file, and gives it to be synced.
    fn copy_space(&self, id: SpaceId, pages: Range<u32>) -> Result<Output> {
        let Self { store, job, .. } = self;
        let step = BUFFER_BYTES / store.page_size();
        for first in pages.clone().step_by(step) {
            let keys: Vec<_> =
                (first..pages.end).take(step).map(|at| PageKey::new(id, at)).collect();
            let mut progress = job.lock();
            job.copy(store, &mut progress, &keys);
            progress.check()?;
        }
        let mut progress = job.lock();
        progress.check()?;
        let (copy, open) = (progress.copies.remove(&id), progress.unsynced.remove(&id));
        drop(progress);
        let target = copy.ok_or_else(|| misuse("a backup lacks a space"))?.target;
        let mut output = open.map_or_else(|| target.output(&job.target), Ok)?;
        target.write_revision(&job.target, &*output.file, 1)?;
        output.start_writeback();
        Ok(output)
    }
}

impl Drop for Backup<'_> {
    fn drop(&mut self) {
        self.store.end_backups(|job| Arc::ptr_eq(job, &self.job));
        // A thread that still has the job finds nothing to copy.
        *self.job.lock() =
            Progress { failure: Some(Error::region_closed()), ..Progress::default() };
        self.job.target.close();
        // `clear` refuses a complete backup, and so removes nothing from it.
        let _ = clear(&*self.job.target.disk);
        self.job.target.disk.unlock();
        self.store
            .truncate_files()
            .unwrap_or_else(|error| log::warn!("a file stays too long: {error}"));
    }
}

/// Removes what an interrupted backup has left, but for its draft. Refuses any other files.
fn clear(target: &dyn Disk) -> Result<()> {
    let mut names = target.list()?;
    names.sort_unstable();
    let has = |wanted| names.iter().any(|name| name == wanted);
    let is_interrupted = has(BACKUP_MANIFEST) && !has(MANIFEST);
    let is_own =
        |name: &str| is_interrupted && (is_wal_file(name) || PageFileName::parse(name).is_some());
    let others = names.iter().filter(|name| *name != BACKUP_MANIFEST && !is_incidental(name));
    match others.clone().find(|name| !is_own(name)) {
        Some(name) => Err(Error::invalid_argument(format_args!(
            "{:?} holds other files, such as {name:?}; a backup needs an empty directory",
            target.path("")
        ))),
        None => others.into_iter().try_for_each(|name| target.remove(name)),
    }
}

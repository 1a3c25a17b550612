//! Writing the pages of a checkpoint that is not committed yet.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::files::Output;
use super::{Interval, PageKey, PageStore, Space, SpaceId, misuse};
use crate::error::{Result, reserve};

/// Pages below this index always go to the delta, so that a small partition costs a commit no sync.
const FIRST_DIRECT_INDEX: u32 = 16;

/// The most main files that wait for a commit's sync, each on an open descriptor. New pages of
/// further partitions go to the delta.
const MAX_DIRECT_FILES: usize = 16;

/// A main file that a checkpoint has put new pages in, and that its commit must sync.
pub struct DirectFile {
    pub checkpoint: u64,
    pub space: Arc<Space>,
    pub output: Output,
}

/// Where a page goes.
#[derive(Clone, Copy, PartialEq)]
enum Target {
    /// Its space is dropped.
    Nowhere,
    /// Its offset in the main file.
    Main(PageKey),
    /// The slot that it already has in the delta.
    OldSlot(u32),
    NewSlot(u32),
}

impl Target {
    /// Whether one write can serve this page and the next.
    fn precedes(&self, next: &Self) -> bool {
        match (*self, *next) {
            (Self::Nowhere, Self::Nowhere) => true,
            (Self::Main(key), Self::Main(next)) => key.0 + 1 == next.0,
            (Self::OldSlot(slot), Self::OldSlot(next))
            | (Self::NewSlot(slot), Self::NewSlot(next)) => slot + 1 == next,
            _ => false,
        }
    }
}

impl PageStore {
    /// Writes `pages`, which lie one after the other, for `checkpoint`: the one after the last
    /// committed, or the one after that while a snapshot is outstanding. No key may occur twice,
    /// and keys in ascending order save a copy. Pages of a space that was dropped before the
    /// checkpoint's snapshot are skipped.
    ///
    /// After a failure the stored copies of these pages are unreadable until a write succeeds.
    pub fn write(&self, checkpoint: u64, keys: &[PageKey], pages: &[u8]) -> Result<()> {
        self.files.check_writable()?;
        if pages.len() != keys.len() * self.page_size() {
            return Err(misuse("a write needs one page for each key"));
        }
        self.pages_written.fetch_add(keys.len() as u64, Ordering::Relaxed);
        if keys.is_sorted() {
            return self.write_sorted(checkpoint, keys, pages);
        }
        let mut pairs: Vec<_> = keys.iter().copied().zip(pages.chunks(self.page_size())).collect();
        pairs.sort_unstable_by_key(|(key, _)| *key);
        let mut sorted = Vec::new();
        reserve(&mut sorted, pages.len())?;
        pairs.iter().for_each(|(_, page)| sorted.extend_from_slice(page));
        let keys: Vec<_> = pairs.iter().map(|(key, _)| *key).collect();
        self.write_sorted(checkpoint, &keys, &sorted)
    }

    fn write_sorted(&self, checkpoint: u64, keys: &[PageKey], pages: &[u8]) -> Result<()> {
        if !keys.is_sorted_by(|a, b| a < b) {
            return Err(misuse("a write has the same page twice"));
        }
        if let Some(in_place) =
            self.in_place.lock().as_mut().filter(|it| it.checkpoint == checkpoint)
        {
            self.write_in_place(in_place, keys, pages)?;
            // A repair has no interval. If one of its writes is lost, its sync fails the open.
            if let Ok(interval) = self.interval(checkpoint) {
                self.note_in_main(&interval, keys, pages);
            }
            return Ok(());
        }
        let interval = self.interval(checkpoint)?;
        let targets = self.choose_targets(&interval, keys)?;
        let delta = &interval.delta;
        let mut done = 0;
        for run in targets.chunk_by(Target::precedes) {
            let keys = &keys[done..][..run.len()];
            let pages = &pages[done * self.page_size()..][..run.len() * self.page_size()];
            match run[0] {
                Target::Nowhere => {}
                Target::Main(first) => {
                    self.write_direct(checkpoint, first, pages)?;
                    self.note_in_main(&interval, keys, pages);
                }
                Target::OldSlot(first) => delta.write(&self.files, first, pages)?,
                Target::NewSlot(first) => {
                    delta.write(&self.files, first, pages)?;
                    let mut index = delta.index.write();
                    keys.iter().zip(first..).for_each(|(&key, slot)| _ = index.insert(key, slot));
                    self.indexed_pages.fetch_add(keys.len(), Ordering::Relaxed);
                }
            }
            done += run.len();
        }
        Ok(())
    }

    fn note_in_main(&self, interval: &Interval, keys: &[PageKey], pages: &[u8]) {
        let fingerprints = &mut interval.delta.index.write().fingerprints;
        let before = fingerprints.as_index_entries();
        for (&key, page) in keys.iter().zip(pages.chunks(self.page_size())) {
            fingerprints.note_in_main_file(key, page);
        }
        self.fingerprint_entries
            .fetch_add(fingerprints.as_index_entries() - before, Ordering::Relaxed);
    }

    fn interval(&self, checkpoint: u64) -> Result<Interval> {
        let state = self.state.read();
        let found = state.unfinished().take(2).find(|it| it.delta.checkpoint == checkpoint);
        found.cloned().ok_or_else(|| misuse(format_args!("checkpoint {checkpoint} is not open")))
    }

    fn choose_targets(&self, interval: &Interval, keys: &[PageKey]) -> Result<Vec<Target>> {
        let delta = &interval.delta;
        let mut targets = Vec::with_capacity(keys.len());
        let mut new_slots = delta.pages() as u32..u32::MAX;
        for keys in keys.chunk_by(|a, b| a.space() == b.space()) {
            let id = keys[0].space();
            let Some((space, allocated)) = self.extent_in(delta.checkpoint, id) else {
                targets.extend(keys.iter().map(|_| Target::Nowhere));
                continue;
            };
            check_allocated(delta.checkpoint, &space, allocated, keys)?;
            // No earlier checkpoint has a page from this index on, so none can be harmed there.
            let first_new = interval.pages_before(id).max(self.untruncated_pages(id));
            let is_new = |key: &PageKey| key.index() >= first_new.max(FIRST_DIRECT_INDEX);
            let is_direct =
                keys.iter().any(is_new) && self.open_direct(delta.checkpoint, &space)?;
            for key in keys {
                targets.push(match delta.slot(*key) {
                    Some(slot) => Target::OldSlot(slot),
                    None if is_direct && is_new(key) => Target::Main(*key),
                    None => Target::NewSlot(new_slots.next().ok_or_else(|| misuse("full delta"))?),
                });
            }
        }
        Ok(targets)
    }

    /// A space, and how many of its pages `checkpoint` has. A page allocated after the snapshot may
    /// go straight to the main file, where a copy in this checkpoint's delta would hide it.
    pub(super) fn extent_in(&self, checkpoint: u64, id: SpaceId) -> Option<(Arc<Space>, u32)> {
        let state = self.state.read();
        let space = state.space_in(checkpoint, id)?;
        let next = state.unfinished().find(|it| it.delta.checkpoint == checkpoint + 1);
        Some((space.clone(), next.map_or(space.pages(), |next| next.pages_before(id))))
    }

    /// Readies a main file for the new pages of `checkpoint`, or says that they cannot go there.
    fn open_direct(&self, checkpoint: u64, space: &Arc<Space>) -> Result<bool> {
        let mut direct_files = self.direct_files.lock();
        if find_direct(&mut direct_files, checkpoint, space.id()).is_some() {
            return Ok(true);
        }
        if direct_files.len() == MAX_DIRECT_FILES || space.main.is_damaged() {
            return Ok(false);
        }
        let output = space.main.output(&self.files)?;
        direct_files.push(DirectFile { checkpoint, space: space.clone(), output });
        Ok(true)
    }

    fn write_direct(&self, checkpoint: u64, first: PageKey, pages: &[u8]) -> Result<()> {
        let mut direct_files = self.direct_files.lock();
        let Some(direct) = find_direct(&mut direct_files, checkpoint, first.space()) else {
            self.files.check_writable()?;
            return Err(misuse(format_args!("checkpoint {checkpoint} ended during a write")));
        };
        direct.output.write(self.files.offset(first.index()), pages)
    }
}

pub fn check_allocated(checkpoint: u64, space: &Space, pages: u32, keys: &[PageKey]) -> Result<()> {
    match keys.iter().map(|key| key.index()).find(|&index| index >= pages) {
        Some(index) => Err(misuse(format_args!(
            "checkpoint {checkpoint} does not have page {index} of {space}"
        ))),
        None => Ok(()),
    }
}

fn find_direct(files: &mut [DirectFile], checkpoint: u64, id: SpaceId) -> Option<&mut DirectFile> {
    files.iter_mut().find(|direct| direct.checkpoint == checkpoint && direct.space.id() == id)
}

//! Dirty pages: which checkpoint each belongs to, and writing them to the store.
//!
//! 1. A dirty frame belongs to the current checkpoint or to the running checkpoint, which is the
//!    previous one.
//! 2. A page of the running checkpoint is copied to another frame before it changes. Those copies
//!    are the checkpoint buffer.
//! 3. A frame becomes clean only after its write has succeeded, and only if it has not changed
//!    since. So a page is never read from the store while it is written.
//! 4. Pages are written only under the flush lock, whose holder waits for no latch.
//! 5. While the journal records the current checkpoint, only the running checkpoint's pages are
//!    written.

use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Duration;

use super::frames::{Frames, Latch, Parity};
use super::journal::Journal;
use super::label::seal;
use super::pool::Pool;
use super::recency::Recency;
use crate::error::{Result, reserve};
use crate::page_store::{PageKey, PageStore, SpaceId};
use crate::sync::{Condvar, Mutex, Padded};
use crate::wal::Wal;

/// Set in the key of a copy, so that no reader takes it for the page. No space id has this bit.
const COPY: u64 = 1 << 63;

/// Equals the dirty bits of no frame.
const NO_PARITY: u64 = u64::MAX;

/// A frame to write, with the key that it had when it was chosen.
type Candidate = (PageKey, u32);

pub struct DirtyPages {
    frames: Frames,
    pool: Arc<Pool>,
    recency: Arc<Recency>,
    store: Arc<PageStore>,
    /// The number of the checkpoint that a change made now belongs to.
    current: AtomicU64,
    /// The dirty bits of a frame that can be changed at once. With a journal, no frame can.
    ready_bits: AtomicU64,
    pub journal: Journal,
    counts: Padded<Counts>,
    copies: Mutex<Vec<Candidate>>,
    max_copies: usize,
    /// The flush lock. Its holder takes the buffer out, and leaves `None`.
    staging: Mutex<Option<Staging>>,
    staging_returned: Condvar,
}

#[derive(Default)]
struct Counts {
    by_parity: [AtomicUsize; 2],
    copies: AtomicUsize,
}

#[derive(Default)]
struct Staging {
    bytes: Vec<u8>,
    /// Where the next search for pages to spill begins.
    hand: u32,
}

/// A hold of the flush lock, with the buffer that pages are written from.
struct FlushGuard<'a> {
    owner: &'a DirtyPages,
    staging: Staging,
}

impl Drop for FlushGuard<'_> {
    fn drop(&mut self) {
        *self.owner.staging.lock() = Some(std::mem::take(&mut self.staging));
        self.owner.staging_returned.notify_all();
    }
}

impl DirtyPages {
    /// The bytes for each frame that a checkpoint's lists take.
    pub const BYTES_PER_FRAME: usize = size_of::<Candidate>();
    /// The most bytes in one write.
    pub const STAGING_BYTES: usize = 128 << 10;

    pub fn new(
        frames: Frames,
        pool: Arc<Pool>,
        recency: Arc<Recency>,
        store: Arc<PageStore>,
        buffer_size: u64,
    ) -> Self {
        Self {
            current: AtomicU64::new(store.last_checkpoint() + 1),
            ready_bits: AtomicU64::new(Parity::of(store.last_checkpoint() + 1).bits()),
            journal: Journal::default(),
            counts: Padded::default(),
            copies: Mutex::default(),
            max_copies: (buffer_size / frames.page_size() as u64) as usize,
            staging: Mutex::new(Some(Staging::default())),
            staging_returned: Condvar::default(),
            frames,
            pool,
            recency,
            store,
        }
    }

    /// Logs changes to pages from the next checkpoint on, or with `at_once` from now on. No page
    /// may be changing.
    pub fn start_journal(&self, wal: Wal, at_once: bool) {
        self.journal.attach(wal);
        self.ready_bits.store(NO_PARITY, Release);
        if at_once {
            self.journal.restart();
        }
    }

    #[inline(always)]
    pub(super) fn is_ready(&self, latch: &Latch<'_>) -> bool {
        latch.dirty_bits() == self.ready_bits.load(Acquire)
    }

    /// The number of the checkpoint that a change made now belongs to.
    pub fn current(&self) -> u64 {
        self.current.load(Acquire)
    }

    #[inline(always)]
    pub(super) fn current_parity(&self) -> Parity {
        Parity::of(self.current.load(Acquire))
    }

    fn running_parity(&self) -> Parity {
        Parity::of(self.current.load(Acquire) - 1)
    }

    #[inline]
    fn count_of(&self, parity: Parity) -> &AtomicUsize {
        &self.counts.by_parity[parity.index()]
    }

    /// The dirty frames of the current checkpoint.
    #[inline]
    pub fn in_current(&self) -> usize {
        self.count_of(self.current_parity()).load(Relaxed)
    }

    #[inline]
    pub(super) fn total(&self) -> usize {
        self.counts.by_parity.iter().map(|count| count.load(Relaxed)).sum()
    }

    /// The index after the last page of a space that is dirty, or has a copy. No page may be
    /// changing.
    pub(super) fn end_of(&self, space: SpaceId) -> u32 {
        let dirty = (0..self.pool.touched()).filter(|&frame| self.frames.dirty(frame).is_some());
        let keys = dirty.map(|frame| PageKey(self.frames.key(frame).0 & !COPY));
        keys.filter(|key| key.space() == space).map(|key| key.index() + 1).max().unwrap_or(0)
    }

    /// The frames of the checkpoint buffer, which count as dirty.
    pub(super) fn copies(&self) -> usize {
        self.counts.copies.load(Relaxed)
    }

    pub(super) fn mark(&self, latch: &mut Latch<'_>) {
        let parity = self.current_parity();
        latch.set_dirty(Some(parity));
        self.count_of(parity).fetch_add(1, Relaxed);
    }

    /// Lets `copy` stand in for the page `key` in the running checkpoint.
    pub(super) fn keep_copy(&self, mut copy: Latch<'_>, key: PageKey) {
        debug_assert_eq!(key.0 & COPY, 0);
        let candidate = (PageKey(key.0 | COPY), self.frames.number(&copy));
        copy.set_key(candidate.0);
        copy.set_dirty(Some(self.running_parity()));
        drop(copy);
        self.push_copies(&[candidate]);
    }

    fn push_copies(&self, candidates: &[Candidate]) {
        let mut copies = self.copies.lock();
        copies.extend(candidates);
        self.counts.copies.store(copies.len(), Relaxed);
    }

    /// Frees the frame of a dropped page, or keeps it as a copy if the running checkpoint needs it.
    pub(super) fn retire(&self, latch: Latch<'_>, key: PageKey) {
        match latch.dirty() {
            Some(parity) if parity == self.running_parity() => return self.keep_copy(latch, key),
            Some(parity) => _ = self.count_of(parity).fetch_sub(1, Relaxed),
            None => {}
        }
        self.pool.give(latch);
    }

    /// Whether `pages` more may become dirty. Writers that have passed this test are few enough to
    /// leave clean frames for readers, also when nothing can be written.
    #[inline]
    fn has_room(&self, pages: usize) -> bool {
        let eighth = self.frames.count() as usize / 8;
        self.total() + pages.min(4 * eighth) <= self.max_dirty()
            && self.counts.copies.load(Relaxed) <= self.max_copies
    }

    #[inline]
    fn max_dirty(&self) -> usize {
        self.frames.count() as usize / 8 * 5
    }

    /// Whether so much is dirty that work which cannot be refused must stop after all.
    pub fn is_exhausted(&self) -> bool {
        self.total() > self.frames.count() as usize / 8 * 7
    }

    /// Writes pages out until `pages` more may become dirty. It waits for no checkpoint, and for no
    /// latch.
    #[inline]
    pub fn make_room(&self, pages: usize) -> Result<()> {
        // A mere estimate is no reason to abandon the journal.
        while !(self.has_room(pages) || self.journal.is_recording() && self.has_room(0)) {
            self.spill()?;
        }
        Ok(())
    }

    /// Writes a sixteenth of the frames, so that writers need not.
    pub fn write_ahead(&self) -> Result<()> {
        let batches = (self.frames.count() as usize / 16).div_ceil(self.batch_len());
        (0..batches).try_for_each(|_| self.spill())
    }

    /// Writes one batch, or waits until another thread has.
    #[cold]
    pub(super) fn spill(&self) -> Result<()> {
        if self.store.is_read_only() {
            return Err(self.store.recovery_too_large());
        }
        let mut staging = self.staging.lock();
        let Some(taken) = staging.take() else {
            drop(self.staging_returned.wait(staging));
            return Ok(());
        };
        drop(staging);
        let mut flush = FlushGuard { owner: self, staging: taken };
        if self.counts.copies.load(Relaxed) > self.max_copies / 2 {
            return self.write_copies(&mut flush);
        }
        if self.in_current() > self.max_dirty() {
            self.journal.abandon("the writes under way change more pages than memory holds");
        }
        let (parity, mut batch) = self.next_to_spill(&mut flush.staging.hand);
        if batch.is_empty() {
            std::thread::yield_now();
            return self.write_copies(&mut flush);
        }
        batch.sort_unstable();
        batch.dedup();
        self.write(&mut flush, parity, &batch)
    }

    fn batch_len(&self) -> usize {
        Self::STAGING_BYTES / self.frames.page_size()
    }

    /// The dirty frames after `hand`, of whichever checkpoint fills a batch first. A hot page would
    /// be dirty again at once, so the search begins by skipping hot pages.
    fn next_to_spill(&self, hand: &mut u32) -> (Parity, Vec<Candidate>) {
        let touched = self.pool.touched();
        let mut batches = [(Parity::of(0), Vec::new()), (Parity::of(1), Vec::new())];
        let held_back = self.journal.is_recording().then(|| self.current_parity());
        let choosy_steps = (8 * self.batch_len()).min(touched as usize) as u32;
        for step in 0..touched + choosy_steps {
            *hand = (*hand + 1) % touched;
            if let Some((parity, candidate)) = self.candidate(*hand)
                && Some(parity) != held_back
                && (step >= choosy_steps || !self.recency.is_hot(*hand))
            {
                let batch = &mut batches[parity.index()].1;
                batch.push(candidate);
                if batch.len() == self.batch_len() {
                    break;
                }
            }
        }
        let [even, odd] = batches;
        if even.1.len() > odd.1.len() { even } else { odd }
    }

    fn candidate(&self, frame: u32) -> Option<(Parity, Candidate)> {
        let parity = self.frames.dirty(frame)?;
        let key = self.frames.key(frame);
        (key.0 & COPY == 0).then_some((parity, (key, frame)))
    }

    /// For assertions: whether any thread holds the flush lock.
    fn is_flush_locked(&self) -> bool {
        self.staging.lock().is_none()
    }

    fn lock_flush(&self) -> FlushGuard<'_> {
        let mut staging = self.staging.lock();
        loop {
            match staging.take() {
                Some(staging) => return FlushGuard { owner: self, staging },
                None => staging = self.staging_returned.wait(staging),
            }
        }
    }

    /// Runs `work` under the flush lock, so that no page is being written.
    pub fn between_writes<T>(&self, work: impl FnOnce() -> T) -> T {
        let _flush = self.lock_flush();
        work()
    }

    /// Writes one batch from the checkpoint buffer.
    fn write_copies(&self, flush: &mut FlushGuard<'_>) -> Result<()> {
        let mut batch = {
            let mut copies = self.copies.lock();
            let rest = copies.len().saturating_sub(self.batch_len());
            copies.split_off(rest)
        };
        batch.sort_unstable();
        let written = self.write(flush, self.running_parity(), &batch);
        batch.retain(|&(key, frame)| self.frames.key(frame) == key);
        self.push_copies(&batch);
        written
    }

    /// Writes those of `batch`, which is sorted, that are still dirty in `parity` and not latched.
    fn write(&self, flush: &mut FlushGuard<'_>, parity: Parity, batch: &[Candidate]) -> Result<()> {
        debug_assert!(batch.is_sorted());
        let page_size = self.frames.page_size();
        let bytes = &mut flush.staging.bytes;
        bytes.resize(Self::STAGING_BYTES, 0);
        let (mut keys, mut pages) = (Vec::new(), Vec::new());
        for &(key, frame) in batch {
            let Some(page) = self.frames.try_read(frame) else { continue };
            if page.key() == key && page.dirty() == Some(parity) {
                let staged = &mut bytes[keys.len() * page_size..][..page_size];
                page.view().copy(0, staged);
                if page.check().is_ok() {
                    keys.push(PageKey(key.0 & !COPY));
                    pages.push((page, key.0 & COPY != 0));
                }
            }
        }
        if keys.is_empty() {
            return Ok(());
        }
        // The checkpoint that has these pages cannot end while the flush lock is held.
        let current = self.current.load(Acquire);
        let checkpoint = if Parity::of(current) == parity { current } else { current - 1 };
        self.seal_and_write(checkpoint, &keys, &mut bytes[..keys.len() * page_size])?;
        let cleaned = pages.iter().filter(|(page, is_copy)| match is_copy {
            true => page.try_latch().map(|latch| self.pool.give(latch)).is_some(),
            false => page.try_mark_clean(),
        });
        self.count_of(parity).fetch_sub(cleaned.count(), AcqRel);
        Ok(())
    }

    fn seal_and_write(&self, checkpoint: u64, keys: &[PageKey], pages: &mut [u8]) -> Result<()> {
        debug_assert!(self.is_flush_locked());
        let stamp = self.store.lineage().stamp(checkpoint);
        pages.chunks_mut(self.frames.page_size()).for_each(|page| seal(page, &stamp));
        self.store.write(checkpoint, keys, pages)
    }

    /// Makes the current checkpoint the running one. No page may be changing, and all pages of the
    /// previous checkpoint must be written. With a journal, the caller holds the flush lock.
    pub fn begin_checkpoint(&self) {
        debug_assert_eq!(self.count_of(self.running_parity()).load(Acquire), 0);
        debug_assert!(!self.journal.is_attached() || self.is_flush_locked());
        let current = self.current.fetch_add(1, Release) + 1;
        if self.journal.is_attached() {
            self.journal.restart();
        } else {
            self.ready_bits.store(Parity::of(current).bits(), Release);
        }
    }

    /// Writes a page of the running checkpoint that has no frame.
    pub fn write_unframed(&self, key: PageKey, page: &mut [u8]) -> Result<()> {
        let _flush = self.lock_flush();
        self.seal_and_write(self.current.load(Acquire) - 1, &[key], page)
    }

    /// Writes all pages of the running checkpoint. This can be retried after a failure.
    pub fn write_checkpoint(&self) -> Result<()> {
        let parity = self.running_parity();
        let left = || self.count_of(parity).load(Acquire);
        while left() > 0 {
            let mut pages = Vec::new();
            reserve(&mut pages, left())?;
            let dirty = (0..self.pool.touched()).filter_map(|frame| self.candidate(frame));
            pages.extend(dirty.filter(|found| found.0 == parity).map(|found| found.1));
            pages.sort_unstable();
            for batch in pages.chunks(self.batch_len()) {
                let mut flush = self.lock_flush();
                self.write(&mut flush, parity, batch)?;
                if self.counts.copies.load(Relaxed) > self.max_copies / 2 {
                    self.write_copies(&mut flush)?;
                }
            }
            for _ in 0..self.counts.copies.load(Relaxed).div_ceil(self.batch_len()) {
                self.write_copies(&mut self.lock_flush())?;
            }
            if left() > 0 {
                // The remaining pages were latched, or became copies meanwhile.
                std::thread::sleep(Duration::from_micros(50));
            }
        }
        // A spill may still be writing a page that has been dropped since.
        drop(self.lock_flush());
        Ok(())
    }
}

//! Bringing pages in from the store, and choosing which pages to replace.

use std::cmp::Reverse;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::attempt::damaged;
use super::dirty::DirtyPages;
use super::frame_set::FrameSet;
use super::frames::{Frames, Latch, Page, View};
use super::journal::Change;
use super::label::check_sealed;
use super::page::Owner;
use super::pool::Pool;
use super::recency::Recency;
use super::table::Table;
use crate::error::{Error, Result};
use crate::page_store::{PageKey, PageStore, SpaceId};
use crate::shortage::retry_on_shortage;
use crate::sync::{self, Padded, STRIPES};

/// Replacement takes the least recently used of this many clean frames.
const SAMPLE: usize = 5;
/// Replacement draws up to this many samples at once, so that their cache misses overlap.
const MAX_VICTIMS: usize = 8;
/// A small region draws fewer samples: one for this many frames.
const FRAMES_PER_VICTIM: usize = 512;
/// How many draws may come to nothing before every frame is looked at.
const DRAWS_BEFORE_SCAN: usize = 16;
/// Free pages are unloaded once they take this share of the frames in use. Fewer are soon reused.
const FREE_SHARE: usize = 8;

/// Judges the structure of a page that came from the disk, so that its users need not.
pub type Validate = fn(View<'_>) -> Result<(), &'static str>;

/// What a persistent region has beyond an in-memory one.
pub struct Paging {
    pub store: Arc<PageStore>,
    pub table: Table,
    pub dirty: DirtyPages,
    /// The frames whose pages are on a reuse list. It is only a hint that they may be unloaded once
    /// they are clean, which replacement may do to any page.
    pub free_pages: FrameSet,
    frames: Frames,
    pool: Arc<Pool>,
    validate: Validate,
    pub recency: Arc<Recency>,
    pub counts: Padded<Counts>,
}

#[derive(Default)]
pub struct Counts {
    pub read: AtomicU64,
    pub replaced: AtomicU64,
}

impl Paging {
    /// The bytes that paging takes for each frame.
    pub const BYTES_PER_FRAME: usize =
        Table::BYTES_PER_FRAME + DirtyPages::BYTES_PER_FRAME + Recency::BYTES_PER_FRAME;

    pub fn new(
        frames: Frames,
        pool: Arc<Pool>,
        backing: super::Backing,
        concurrency_level: usize,
    ) -> Result<Self> {
        let super::Backing { store, checkpoint_buffer_size, validate } = backing;
        let recency = Arc::new(Recency::new(frames.count())?);
        Ok(Self {
            table: Table::new(frames.count(), concurrency_level)?,
            dirty: DirtyPages::new(
                frames.clone(),
                pool.clone(),
                recency.clone(),
                store.clone(),
                checkpoint_buffer_size,
            ),
            free_pages: FrameSet::new(frames.count())?,
            recency,
            counts: Padded::default(),
            store,
            frames,
            pool,
            validate,
        })
    }

    /// The frame of a page that is loaded, once nobody has it latched. By then it may be gone.
    pub fn find(&self, key: PageKey) -> Result<Option<u32>> {
        let Some(frame) = self.table.find(&self.frames, key) else { return Ok(None) };
        if self.frames.is_latched_by_caller(frame) && self.frames.key(frame) == key {
            return Err(Error::corrupted(format_args!("page {} has two owners", key.index())));
        }
        self.table.repair_hint(&self.frames, key, frame);
        self.recency.touch(frame);
        self.frames.wait(frame, key);
        Ok(Some(frame))
    }

    /// Like [`Self::find`], and loads the page first if need be.
    pub fn fetch(&self, key: PageKey) -> Result<u32> {
        loop {
            if let Some(frame) = self.find(key)? {
                return Ok(frame);
            }
            let Some(mut latch) = self.claim(key, true)? else { continue };
            return match self.load(&mut latch) {
                Ok(()) => Ok(self.frames.number(&latch)),
                Err(error) => {
                    self.unload(latch);
                    Err(error)
                }
            };
        }
    }

    /// Latches a frame for a page whose old contents don't matter.
    pub fn frame_for_new(&self, key: PageKey, begins_run: bool) -> Result<Latch<'_>> {
        if let Some(latch) =
            self.frames.read(self.table.hint(key), key).and_then(|it| it.try_latch())
        {
            self.recency.touch(self.frames.number(&latch));
            return Ok(latch);
        }
        loop {
            let latch = match self.find(key)? {
                Some(frame) => self.frames.read(frame, key).and_then(|page| page.try_latch()),
                None => self.claim(key, begins_run)?,
            };
            if let Some(latch) = latch {
                return Ok(latch);
            }
        }
    }

    /// Enters a latched frame in the table for `key`, unless the page is there already.
    fn claim(&self, key: PageKey, begins_run: bool) -> Result<Option<Latch<'_>>> {
        if !(1..=SpaceId::MAX).contains(&key.space().0) {
            return Err(Error::corrupted("a link leads to no partition"));
        }
        retry_on_shortage(|| match self.take_in_run(key, begins_run)? {
            Some(latch) => self.enter(key, latch, true),
            None => self.enter(key, self.empty_frame()?, false),
        })
    }

    fn take_in_run(&self, key: PageKey, begins_run: bool) -> Result<Option<Latch<'_>>> {
        // Once pages are replaced, no run has a frame left.
        if self.recency.is_running() { Ok(None) } else { self.pool.take_in_run(key, begins_run) }
    }

    /// Gives an empty frame to the page `key`, or back to the pool if the page has one.
    #[inline]
    fn enter<'a>(
        &'a self,
        key: PageKey,
        mut latch: Latch<'a>,
        is_in_run: bool,
    ) -> Result<Option<Latch<'a>>> {
        debug_assert_eq!(latch.key().space(), SpaceId(0), "the frame holds a page");
        let frame = self.frames.number(&latch);
        match is_in_run {
            true => self.table.hint_run(key, frame),
            false => self.table.check_run(key, frame),
        }
        let mut segment = self.table.lock(key);
        let inserted = match segment.find(&self.frames) {
            Some(_) => Ok(false),
            None => segment.insert(frame).map(|()| true),
        };
        if let Ok(true) = inserted {
            latch.set_key(key);
            self.recency.touch(frame);
            return Ok(Some(latch));
        }
        drop(segment);
        self.pool.give(latch);
        inserted.map(|_| None)
    }

    fn load(&self, latch: &mut Latch<'_>) -> Result<()> {
        let key = latch.key();
        retry_on_shortage(|| self.read_stored(key, latch.bytes_mut()))?;
        (self.validate)(latch.view())
            .map_err(|reason| damaged(key.index(), Owner::of(latch.view()), reason))
    }

    /// Loads those of `keys` that are not in memory, into free frames alone, with one read for each
    /// stretch of neighbours. Gives their number, and whether there was a frame for each.
    pub fn preload(&self, keys: &[PageKey]) -> Result<(u64, bool)> {
        let mut claimed = Vec::new();
        let mut has_room = true;
        let mut claim = || {
            for &key in keys.iter().filter(|&&key| self.table.find(&self.frames, key).is_none()) {
                let in_run = self.take_in_run(key, true)?;
                let is_in_run = in_run.is_some();
                let Some(latch) = in_run.map_or_else(|| self.pool.take(), |it| Ok(Some(it)))?
                else {
                    has_room = false;
                    break;
                };
                claimed.extend(self.enter(key, latch, is_in_run)?);
            }
            Ok(())
        };
        let mut outcome = claim();
        let mut loaded = 0;
        for run in claimed.chunk_by_mut(|a, b| a.key().0 + 1 == b.key().0) {
            outcome = outcome.and_then(|()| self.load_run(run).map(|()| loaded += run.len()));
        }
        let mut count = 0;
        for (at, latch) in claimed.into_iter().enumerate() {
            // A page that was freed meanwhile may hold anything. Damage is left for its user to report.
            if at < loaded && (self.validate)(latch.view()).is_ok() {
                count += 1;
            } else {
                self.unload(latch);
            }
        }
        outcome.map(|()| (count, has_room))
    }

    fn load_run(&self, run: &mut [Latch<'_>]) -> Result<()> {
        let page_size = self.frames.page_size();
        let mut pages = vec![0; run.len() * page_size];
        self.store.read_run(run[0].key(), &mut pages, check_sealed)?;
        self.counts.read.fetch_add(run.len() as u64, Relaxed);
        for (latch, page) in run.iter_mut().zip(pages.chunks(page_size)) {
            latch.bytes_mut().copy_from_slice(page);
        }
        Ok(())
    }

    pub fn read_stored(&self, key: PageKey, page: &mut [u8]) -> Result<()> {
        self.counts.read.fetch_add(1, Relaxed);
        self.store.read(key, page, &mut |space, page| check_sealed(&self.store, key, space, page))
    }

    /// Takes a page out of the table, and leaves its frame latched and empty.
    fn detach(&self, latch: &mut Latch<'_>) {
        let mut segment = self.table.lock(latch.key());
        segment.remove(&self.frames);
        self.free_pages.remove(self.frames.number(latch));
        latch.set_key(PageKey(0));
    }

    fn unload(&self, mut latch: Latch<'_>) {
        self.detach(&mut latch);
        self.pool.give(latch);
    }

    pub fn unload_free_pages(&self) {
        let marked = || self.free_pages.within(0..self.pool.touched());
        if marked().count() > self.pool.in_use() as usize / FREE_SHARE {
            for latch in marked().filter_map(|frame| self.latch_if_replaceable(frame)) {
                self.unload(latch);
            }
        }
    }

    /// Forgets a page of a dropped space, but for what the running checkpoint needs of it.
    pub fn purge(&self, mut latch: Latch<'_>) {
        let key = latch.key();
        self.detach(&mut latch);
        self.dirty.retire(latch, key);
    }

    /// Readies a page for a change, and gives what will log that, if anything must.
    #[cold]
    pub fn begin_change<'a>(&'a self, latch: &mut Latch<'a>) -> Result<Option<Box<Change<'a>>>> {
        let is_first = latch.dirty() != Some(self.dirty.current_parity());
        if is_first {
            self.make_dirty(latch)?;
        }
        Ok(self.dirty.journal.watch(latch, is_first))
    }

    /// Makes a page dirty in the current checkpoint. If the running checkpoint has yet to write the
    /// page, that checkpoint gets a copy.
    fn make_dirty(&self, latch: &mut Latch<'_>) -> Result<()> {
        if latch.dirty().is_some() {
            let mut copy = retry_on_shortage(|| self.empty_frame())?;
            copy.bytes_mut().copy_from_slice(latch.bytes());
            self.dirty.keep_copy(copy, latch.key());
        }
        self.dirty.mark(latch);
        Ok(())
    }

    fn empty_frame(&self) -> Result<Latch<'_>> {
        loop {
            if let Some(latch) = self.pool.take()? {
                return Ok(latch);
            }
            if let Some(latch) = self.replace() {
                return Ok(latch);
            }
            // Every frame is dirty or latched. Latches are soon released, except those of readers
            // that wait here.
            let spilled = self.dirty.spill();
            if self.dirty.total() + 2 * STRIPES >= self.frames.count() as usize {
                spilled?;
            }
            std::thread::sleep(Duration::from_micros(100));
        }
    }

    /// Random-LRU over the clean frames. It empties several frames, gives one, and frees the others.
    fn replace(&self) -> Option<Latch<'_>> {
        let drawn = (0..DRAWS_BEFORE_SCAN).find_map(|_| self.empty_all(self.draw_victims()));
        // If it were always the same frame, a reader would push out the parent of its next page.
        drawn.or_else(|| {
            let all = (0..self.frames.count()).filter(|&frame| self.replaceable(frame).is_some());
            self.empty_all(all.max_by_key(|&frame| self.recency.age(frame)))
        })
    }

    /// The oldest clean frames of some random samples. The frames of one sample are neighbours,
    /// which share their cache lines.
    fn draw_victims(&self) -> impl Iterator<Item = u32> {
        let count = self.frames.count();
        let mut starts = [0; MAX_VICTIMS];
        let starts = &mut starts[..(count as usize / FRAMES_PER_VICTIM).clamp(1, MAX_VICTIMS)];
        for start in &mut *starts {
            *start = sync::rng().u32(..count);
            self.frames.prefetch_header(*start);
            self.frames.prefetch_header(*start + SAMPLE as u32 - 1);
            self.recency.prefetch(*start);
        }
        let (mut sampled, mut len) = ([(Reverse(0), 0); MAX_VICTIMS * SAMPLE], 0);
        for &start in &*starts {
            let frames = (start..count).chain(0..start).take(4 * SAMPLE);
            for frame in frames.filter(|&frame| self.replaceable(frame).is_some()).take(SAMPLE) {
                sampled[len] = (Reverse(self.recency.age(frame)), frame);
                len += 1;
            }
        }
        let victims = len.div_ceil(SAMPLE);
        if victims < len {
            sampled[..len].select_nth_unstable(victims);
        }
        sampled[..victims].iter().for_each(|it| self.table.prefetch(self.frames.key(it.1)));
        sampled.into_iter().take(victims).map(|(_, frame)| frame)
    }

    fn empty_all(&self, frames: impl IntoIterator<Item = u32>) -> Option<Latch<'_>> {
        let mut kept = None;
        let mut count = 0;
        for mut latch in frames.into_iter().filter_map(|frame| self.latch_if_replaceable(frame)) {
            self.detach(&mut latch);
            if let Some(spare) = kept.replace(latch) {
                self.pool.give(spare);
            }
            count += 1;
        }
        if kept.is_some() {
            self.count_replacements(count);
        }
        kept
    }

    /// The frame's page, if it has one that is clean and not latched.
    #[inline]
    fn replaceable(&self, frame: u32) -> Option<Page<'_>> {
        let page = self.frames.try_read(frame)?;
        (page.dirty().is_none() && page.key().space().0 != 0).then_some(page)
    }

    fn latch_if_replaceable(&self, frame: u32) -> Option<Latch<'_>> {
        // A writer may have marked it dirty, and left its bytes alone.
        self.replaceable(frame)?.try_latch().filter(|latch| latch.dirty().is_none())
    }

    fn count_replacements(&self, count: u64) {
        let before = self.counts.replaced.fetch_add(count, Relaxed);
        self.recency.advance(before);
        if before == 0 {
            log::warn!(
                "{:?}: the data no longer fits in memory, so some reads will wait for the disk; \
                 raise max_size to avoid that",
                self.store.path()
            );
        }
    }
}

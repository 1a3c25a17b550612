//! Pages in memory: reading them optimistically, latching them to change them, and in a persistent
//! region moving them to and from the store.

mod accesses;
mod attempt;
mod dirty;
mod extents;
mod frame_set;
mod frames;
mod journal;
mod label;
mod page;
mod page_record;
mod paging;
mod pool;
mod recency;
mod table;
#[cfg(test)]
mod tests;

use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

pub use accesses::{Accesses, Ranking};
pub use attempt::{Attempt, Interrupt, damage, damaged, retry};
pub use dirty::DirtyPages;
pub use extents::Extents;
pub use frames::{Latch, Page, PageCopy, Upcoming, View};
#[cfg(feature = "cli")]
pub use label::Label;
pub use label::{check_sealed, seal};
pub use page::{Fields, HEADER_LEN, Kind, Owner, PageId, format};
pub use page_record::PageRecord;
pub use paging::Validate;

use self::frames::Frames;
use self::journal::Change;
use self::paging::Paging;
use self::pool::{Pool, SpaceLists};
use crate::error::{Error, ErrorKind, Result};
use crate::page_store::{INDEX_ENTRY_BYTES, PageKey, PageStore, SpaceId};
use crate::sync::{Mutex, MutexGuard, STRIPES, Stripe};

/// How many pages the indexes of the delta files may list, for each frame. A larger delta takes
/// more writes of the same page, so the indexes get about a sixteenth of the memory.
fn indexed_per_frame(page_size: usize) -> usize {
    (page_size / 16 / INDEX_ENTRY_BYTES).max(3)
}

/// The sizes of a region's memory.
#[derive(Clone, Copy)]
pub struct MemoryConfig {
    pub max_size: u64,
    pub initial_size: u64,
    pub page_size: usize,
    pub concurrency_level: usize,
    /// Set in an in-memory region that evicts.
    pub ranking: Option<Ranking>,
}

/// Where a persistent region keeps its pages.
pub struct Backing {
    pub store: Arc<PageStore>,
    pub checkpoint_buffer_size: u64,
    pub validate: Validate,
}

/// What `max_size` is used for, in bytes.
pub struct Usage {
    pub max: u64,
    pub pages: u64,
    /// A part of `pages`.
    pub dirty: u64,
    pub copies: u64,
    pub indexes: u64,
    pub overhead: u64,
}

impl Usage {
    pub fn free(&self) -> u64 {
        self.max.saturating_sub(self.pages + self.copies + self.indexes + self.overhead)
    }
}

pub struct Memory {
    frames: Frames,
    pool: Arc<Pool>,
    paging: Option<Paging>,
    accesses: Option<Accesses>,
    max_size: u64,
    latching_readers: [Mutex<()>; STRIPES],
}

impl Memory {
    pub fn new(config: MemoryConfig, backing: Option<Backing>) -> Result<Self> {
        let mut fixed_bytes = config.page_size;
        // One byte holds a frame's bits in all sets, and its share of the hints for runs.
        let mut frame_bytes = config.page_size + Frames::HEADER_BYTES + 1;
        if backing.is_some() {
            fixed_bytes += DirtyPages::STAGING_BYTES;
            frame_bytes +=
                Paging::BYTES_PER_FRAME + indexed_per_frame(config.page_size) * INDEX_ENTRY_BYTES;
        } else {
            frame_bytes += SpaceLists::BYTES_PER_FRAME;
        }
        if config.ranking.is_some() {
            frame_bytes += Accesses::BYTES_PER_FRAME;
        }
        let count = (config.max_size - fixed_bytes as u64) / frame_bytes as u64;
        let count = i32::try_from(count).map_err(|_| {
            let MemoryConfig { max_size, page_size, .. } = config;
            Error::invalid_argument(format_args!(
                "max_size={max_size} is more than 2^31 pages of page_size={page_size}"
            ))
        })?;
        let frames = Frames::new(count as u32, config.page_size)?;
        let lists = backing.is_none().then(|| SpaceLists::new(count as u32)).transpose()?;
        let pool = Arc::new(Pool::new(frames.clone(), config.initial_size, lists)?);
        let paging = backing
            .map(|backing| {
                Paging::new(frames.clone(), pool.clone(), backing, config.concurrency_level)
            })
            .transpose()?;
        Ok(Self {
            frames,
            pool,
            paging,
            accesses: config.ranking.map(|it| Accesses::new(count as u32, it)).transpose()?,
            max_size: config.max_size,
            latching_readers: Default::default(),
        })
    }

    #[inline(always)]
    pub fn page_size(&self) -> usize {
        self.frames.page_size()
    }

    pub fn frame_count(&self) -> usize {
        self.frames.count() as usize
    }

    pub fn frames_in_use(&self) -> u32 {
        self.pool.in_use()
    }

    pub fn usage(&self) -> Usage {
        let bytes = |frames: usize| (frames * self.page_size()) as u64;
        let (dirty, copies) = self.dirty().map_or((0, 0), |it| (it.total(), it.copies()));
        let of_indexes = |entries: usize| (entries * INDEX_ENTRY_BYTES) as u64;
        let (indexes, for_indexes, repaired) = self.paging.as_ref().map_or((0, 0, 0), |it| {
            let used = it.store.indexed_pages() + it.store.fingerprint_entries();
            (of_indexes(used), of_indexes(self.max_indexed_pages()), it.store.repaired_bytes())
        });
        Usage {
            max: self.max_size + repaired,
            pages: bytes((self.frames_in_use() as usize).saturating_sub(copies)) + repaired,
            dirty: bytes(dirty.saturating_sub(copies)),
            copies: bytes(copies),
            indexes,
            overhead: self.max_size - bytes(self.frame_count()) - for_indexes,
        }
    }

    /// A copy of some recent state of a page, if one can be had at once, from memory or from the
    /// store. It takes no frame.
    pub fn try_copy_page(&self, key: PageKey) -> Option<PageCopy> {
        if let Some(page) = self.try_read(key) {
            return self.checked_copy(page);
        }
        let mut copy = PageCopy::zeroed(self.page_size());
        let store = &self.paging.as_ref()?.store;
        let check = &mut |space: &_, page: &_| check_sealed(store, key, space, page);
        store.try_copy_page(key, copy.bytes_mut(), check).then_some(copy)
    }

    fn checked_copy(&self, page: Page<'_>) -> Option<PageCopy> {
        let mut copy = PageCopy::zeroed(self.page_size());
        page.view().copy(0, copy.bytes_mut());
        page.check().is_ok().then_some(copy)
    }

    /// How many pages the indexes of the delta files may list within `max_size`.
    pub fn max_indexed_pages(&self) -> usize {
        indexed_per_frame(self.page_size()) * self.frame_count()
    }

    /// The pages read from the store, and the pages that were replaced by others.
    pub fn pages_read_and_replaced(&self) -> (u64, u64) {
        self.paging.as_ref().map_or((0, 0), |paging| {
            (paging.counts.read.load(Relaxed), paging.counts.replaced.load(Relaxed))
        })
    }

    /// The dirty pages of a persistent region.
    #[inline]
    pub fn dirty(&self) -> Option<&DirtyPages> {
        self.paging.as_ref().map(|paging| &paging.dirty)
    }

    /// When the pages of an evicting region were used.
    #[inline(always)]
    pub fn accesses(&self) -> Option<&Accesses> {
        self.accesses.as_ref()
    }

    /// Begins an optimistic read of whatever page is in `frame`, if that takes no waiting.
    pub fn try_read_frame(&self, frame: u32) -> Option<Page<'_>> {
        self.frames.try_read(frame).filter(|page| page.key().space() != SpaceId(0))
    }

    #[inline(always)]
    fn likely_frame(&self, key: PageKey) -> u32 {
        self.paging.as_ref().map_or(key.index(), |paging| paging.table.hint(key))
    }

    /// Prefetches the beginning of a page, if it is in memory.
    #[inline(always)]
    pub fn prefetch(&self, key: PageKey) -> Upcoming {
        self.frames.prefetch(self.likely_frame(key))
    }

    /// Begins an optimistic read of a page, if that takes neither waiting nor I/O.
    pub fn try_read(&self, key: PageKey) -> Option<Page<'_>> {
        let listed = || self.paging.as_ref()?.table.find(&self.frames, key);
        self.frames.read(self.likely_frame(key), key).or_else(|| self.frames.read(listed()?, key))
    }

    /// `fetch` gives only a frame's number, so that the page itself can stay in registers.
    #[inline(always)]
    fn read_or<E>(&self, key: PageKey, fetch: impl Fn() -> Result<u32, E>) -> Result<Page<'_>, E> {
        let mut frame = key.index();
        if let Some(paging) = &self.paging {
            frame = paging.table.hint(key);
            paging.recency.touch(frame);
        }
        loop {
            match self.frames.read(frame, key) {
                Some(page) => return Ok(page),
                None => frame = fetch()?,
            }
        }
    }

    /// Begins an optimistic read of a page that must exist.
    #[inline(always)]
    pub fn read(&self, key: PageKey) -> Result<Page<'_>> {
        self.read_or(
            key,
            #[inline(always)]
            || self.fetch(key),
        )
    }

    /// Begins an optimistic read of a page whose key was read from `parent`, and may be anything. The
    /// caller checks `parent` afterwards.
    #[inline(always)]
    pub fn read_under(&self, parent: &Page<'_>, key: PageKey) -> Attempt<Page<'_>> {
        self.read_or(
            key,
            #[inline(always)]
            || {
                parent.check()?;
                self.fetch(key).map_err(|error| parent.check().err().unwrap_or(error.into()))
            },
        )
    }

    /// The frame that has a page, or had it a moment ago.
    #[cold]
    #[inline(never)]
    fn fetch(&self, key: PageKey) -> Result<u32> {
        self.pool.check_open()?;
        let frame = key.index();
        if let Some(paging) = &self.paging {
            return paging.fetch(key);
        }
        if frame >= self.frames.count()
            || self.frames.key(frame) != key
            || self.frames.is_latched_by_caller(frame)
        {
            return Err(Error::corrupted(format_args!("page {frame} is not in use")));
        }
        self.frames.wait(frame, key);
        Ok(frame)
    }

    /// A reader holds this while it holds a latch, so that readers never pin every frame.
    pub fn latch_permit(&self) -> MutexGuard<'_, ()> {
        self.latching_readers[Stripe::current().index()].lock()
    }

    /// Latches a page that must exist.
    #[inline(always)]
    pub fn latch(&self, key: PageKey) -> Result<Latch<'_>> {
        loop {
            if let Some(latch) = self.read(key)?.try_latch() {
                return Ok(latch);
            }
        }
    }

    /// Makes a latched page changeable. The caller holds the checkpoint lock.
    #[inline(always)]
    pub fn edit<'a>(&'a self, mut latch: Latch<'a>) -> Result<Edit<'a>> {
        let change = match &self.paging {
            Some(paging) if !paging.dirty.is_ready(&latch) => paging.begin_change(&mut latch)?,
            _ => None,
        };
        Ok(Edit { _change: change, latch })
    }

    /// Makes an empty page with this id, in a persistent region.
    pub fn create(&self, kind: Kind, owner: Owner, id: PageId) -> Result<Edit<'_>> {
        let paging = self.paging.as_ref().expect("only a persistent region chooses page ids");
        // The neighbours of a recycled page have frames already, or are free.
        let begins_run = id.tag() == 0;
        let latch = paging.frame_for_new(PageKey::new(owner.space, id.index()), begins_run)?;
        paging.free_pages.remove(self.frames.number(&latch));
        let mut page = self.edit(latch)?;
        page::format(&mut page, kind, owner, id);
        Ok(page)
    }

    /// Makes an empty page from any free one, in an in-memory region.
    pub fn allocate(&self, kind: Kind, owner: Owner) -> Result<Edit<'_>> {
        debug_assert!(self.paging.is_none());
        let mut latch = self.pool.take_for(owner.space)?.ok_or_else(|| {
            let cause = format_args!("the region is full: max_size is {} bytes", self.max_size);
            Error::new(ErrorKind::RegionFull, cause)
        })?;
        let index = self.frames.number(&latch);
        let id = PageId::new(PageId::of(latch.view()).recycled().tag(), owner.partition, index);
        latch.set_key(PageKey::new(owner.space, index));
        page::format(latch.bytes_mut(), kind, owner, id);
        if let Some(accesses) = self.accesses() {
            accesses.note_made(index);
        }
        Ok(Edit { _change: None, latch })
    }

    /// Frees a page of an in-memory region.
    pub fn release(&self, latch: Latch<'_>) {
        debug_assert!(self.paging.is_none());
        if let Some(accesses) = self.accesses() {
            accesses.note_freed(self.frames.number(&latch));
        }
        self.pool.give(latch);
    }

    /// Notes that a page of a persistent region has joined its partition's reuse list.
    pub fn note_free(&self, key: PageKey) {
        if let Some(paging) = &self.paging
            && let Some(frame) = paging.table.find(&self.frames, key)
        {
            paging.free_pages.insert(frame);
        }
    }

    /// Frees the frames of the free pages that a checkpoint has written, if they are many.
    pub fn unload_free_pages(&self) {
        if let Some(paging) = &self.paging {
            paging.unload_free_pages();
        }
    }

    /// Loads pages of one space, in ascending order, for as long as frames are free. Gives how many
    /// it has read, and whether there was a frame for each.
    pub fn preload(&self, keys: &[PageKey]) -> Result<(u64, bool)> {
        self.paging.as_ref().map_or(Ok((0, true)), |paging| paging.preload(keys))
    }

    /// Checks the stored copy of a page that is loaded and clean, and so would not be read.
    pub fn check_stored(&self, key: PageKey) -> Result<()> {
        match &self.paging {
            Some(paging) if self.try_read(key).is_some_and(|page| page.dirty().is_none()) => {
                paging.read_stored(key, &mut vec![0; self.page_size()])
            }
            _ => Ok(()),
        }
    }

    /// Gives the memory back. Reads under way end with an error.
    pub fn close(&self) {
        self.pool.close();
    }
}

/// A latched page that may be changed, and reads as its bytes.
pub struct Edit<'a> {
    /// This field is dropped first, so that the change is logged before the latch is released.
    _change: Option<Box<Change<'a>>>,
    latch: Latch<'a>,
}

impl<'a> Edit<'a> {
    #[inline(always)]
    pub fn view(&self) -> View<'_> {
        self.latch.view()
    }

    #[inline(always)]
    pub fn page(&self) -> Page<'_> {
        self.latch.page()
    }

    #[inline]
    pub fn id(&self) -> PageId {
        PageId::of(self.view())
    }

    pub fn into_latch(self) -> Latch<'a> {
        self.latch
    }
}

impl Deref for Edit<'_> {
    type Target = [u8];

    #[inline(always)]
    fn deref(&self) -> &[u8] {
        self.latch.bytes()
    }
}

impl DerefMut for Edit<'_> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [u8] {
        self.latch.bytes_mut()
    }
}

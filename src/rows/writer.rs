//! Adding, overwriting and removing rows.

use std::ops::Range;
use std::sync::atomic::Ordering::{Acquire, Release};

use super::free_list::{Buckets, Listing};
use super::row::{LONG_HEADER, Link, NEXT_OVERFLOW, OVERFLOW_BYTES, Reader, Shape};
use super::{Heap, INDEX_PARTITION, NO_PAGE, Timing, Value, data_page};
use crate::error::{Error, ErrorKind, Result};
use crate::memory::{Accesses, Edit, Fields, Kind, Latch, Memory, Owner, PageId, damaged};
use crate::shortage::Obligation;
use crate::sync::Stripe;

/// Changes the pages of one partition. Its user holds the checkpoint lock.
#[derive(Clone, Copy)]
pub struct Writer<'a> {
    pub reader: Reader<'a>,
    pub(super) heap: &'a Heap,
    stripe: Stripe,
    guard: &'a dyn Guard,
}

/// What a [`Writer`] needs from the write that it is a part of.
pub trait Guard {
    /// Lets a few more pages become dirty, or refuses.
    fn make_room(&self) -> Result<()>;

    /// Reports that pages could not be freed.
    fn leaked(&self, cause: Error);
}

/// Fills `out` from `start` of the key and the value laid end to end.
#[inline]
fn copy_joined(key: &[u8], value: &[u8], start: usize, out: &mut [u8]) {
    let key_part = &key[start.min(key.len())..];
    let (for_key, for_value) = out.split_at_mut(key_part.len().min(out.len()));
    for_key.copy_from_slice(&key_part[..for_key.len()]);
    for_value.copy_from_slice(&value[start.saturating_sub(key.len())..][..for_value.len()]);
}

impl<'a> Writer<'a> {
    #[inline]
    pub fn new(memory: &'a Memory, heap: &'a Heap, stripe: Stripe, guard: &'a dyn Guard) -> Self {
        Self { reader: Reader { memory, space: heap.owner().space }, heap, stripe, guard }
    }

    /// When pages were used, if this partition's rows may be evicted.
    #[inline]
    pub fn accesses(&self) -> Option<&'a Accesses> {
        self.reader.memory.accesses().filter(|_| self.heap.partition != INDEX_PARTITION)
    }

    /// Makes an empty page. A failure changes nothing.
    pub fn allocate(&self, kind: Kind) -> Result<Edit<'a>> {
        self.heap.reuse.lock().take(self.reader.memory, self.heap.owner(), kind)
    }

    /// Frees a page that nothing leads to any more. Optimistic reads of the page restart.
    pub fn free(&self, page: Edit<'_>) {
        self.free_latched(page.into_latch());
    }

    pub fn free_latched(&self, mut page: Latch<'_>) {
        let id = PageId::of(page.view());
        page.invalidate_readers();
        drop(page);
        self.or_leak(|| self.give_back(id));
    }

    pub fn owner(&self) -> Owner {
        self.heap.owner()
    }

    pub(super) fn give_back(&self, id: PageId) -> Result<()> {
        self.heap.reuse.lock().give(self.reader.memory, self.heap.owner(), id)
    }

    /// Lets a few more pages become dirty, or refuses.
    pub fn make_room(&self) -> Result<()> {
        self.guard.make_room()
    }

    /// Runs `free`, which gives up rows or pages that nothing leads to, and reports a failure.
    /// Nobody could try again later, so a persistent region waits for a shortage to pass.
    #[inline]
    pub fn or_leak(&self, free: impl FnOnce() -> Result<()>) {
        let _obligation = self.reader.memory.dirty().map(|_| Obligation::begin());
        free().unwrap_or_else(|cause| self.guard.leaked(cause));
    }

    /// Stores a row. A failure changes nothing.
    #[inline]
    pub fn insert(&self, key: &[u8], value: Value<'_>) -> Result<Link> {
        let shape = Shape::short(key.len(), value.bytes.len(), value.expiry.is_timed());
        if shape.stored_len() <= data_page::max_row_len(self.reader.memory.page_size()) {
            self.insert_head(shape, key, value)
        } else {
            self.insert_long(shape, key, value)
        }
    }

    /// Writes from the end to the start, so that each page is touched once and knows the next.
    #[inline(never)]
    fn insert_long(&self, mut shape: Shape, key: &[u8], value: Value<'_>) -> Result<Link> {
        let page_size = self.reader.memory.page_size();
        let len = key.len() + value.bytes.len();
        let capacity = page_size - OVERFLOW_BYTES;
        let remainder = len % capacity;
        let is_shareable =
            LONG_HEADER + shape.timing_len() + remainder <= data_page::max_row_len(page_size);
        shape.head_len = if is_shareable { remainder } else { 0 };
        let mut written = 0;
        let mut write = || {
            for start in (shape.head_len..len).step_by(capacity).rev() {
                self.guard.make_room()?;
                let mut page = self.allocate(Kind::Overflow)?;
                page.set_u32(NEXT_OVERFLOW, shape.next);
                let (bytes, unused) =
                    page[OVERFLOW_BYTES..].split_at_mut(capacity.min(len - start));
                copy_joined(key, value.bytes, start, bytes);
                unused.fill(0);
                (shape.next, written) = (page.id().index(), written + 1);
            }
            self.insert_head(shape, key, value)
        };
        write().inspect_err(|_| self.or_leak(|| self.free_overflow_pages(shape.next, written)))
    }

    #[inline]
    fn insert_head(&self, shape: Shape, key: &[u8], value: Value<'_>) -> Result<Link> {
        self.insert_bytes(
            shape.stored_len(),
            #[inline(always)]
            |row| copy_joined(key, value.bytes, 0, shape.write(row, value.expiry)),
        )
    }

    /// Makes a row of `len` bytes in a data page, which `fill` writes.
    #[inline(always)]
    pub(super) fn insert_bytes(&self, len: usize, fill: impl FnOnce(&mut [u8])) -> Result<Link> {
        let stripe = self.stripe.index() & (self.heap.stripes - 1);
        let mut page = match self.filling(stripe) {
            Ok(Some(page)) if data_page::room(page.view()) >= len => {
                self.reader.memory.edit(page)?
            }
            other => {
                drop(other);
                self.page_with_room(stripe, len)?
            }
        };
        let (item, span) = data_page::insert(&mut page, len);
        let link = Link::new(page.id().index(), item, &span);
        fill(&mut page[span]);
        self.accesses().inspect(|accesses| accesses.note_row(link.index()));
        Ok(link)
    }

    /// Latches the page that `stripe` is filling. Without the buckets' lock, that page may be freed
    /// meanwhile, and a failure means nothing. It may even be a node by then, which cannot deadlock:
    /// a node's holder waits only for the latch of a data page, and the caller holds no such latch.
    #[inline(always)]
    fn filling(&self, stripe: usize) -> Result<Option<Latch<'a>>> {
        let slot = &self.heap.filling[stripe];
        let index = slot.load(Acquire);
        if index == NO_PAGE {
            return Ok(None);
        }
        let page = self.reader.memory.latch(self.reader.key(index))?;
        if slot.load(Acquire) != index || !Kind::Data.matches(page.view()) {
            return Err(self.damaged(index, "rows are put there, but it is no data page"));
        }
        Ok(Some(page))
    }

    /// Gives `stripe` another page to fill, and puts its previous page on the free list.
    #[inline(never)]
    fn page_with_room(&self, stripe: usize, len: usize) -> Result<Edit<'a>> {
        let memory = self.reader.memory;
        let mut buckets = self.heap.buckets.lock();
        if let Some(page) = self.filling(stripe)? {
            let mut page = memory.edit(page)?;
            if data_page::room(page.view()) >= len {
                return Ok(page);
            }
            buckets.add(self.reader, &mut page)?;
            self.heap.filling[stripe].store(NO_PAGE, Release);
        }
        let mut page = match buckets.take(self.reader, len)? {
            Some(page) => page,
            None => match self.allocate(Kind::Data) {
                Ok(mut page) => {
                    data_page::initialise(&mut page);
                    page
                }
                Err(full) if full.kind() == ErrorKind::RegionFull => {
                    return memory.edit(self.any_filling_with_room(len)?.ok_or(full)?);
                }
                Err(error) => return Err(error),
            },
        };
        Listing::Stripe(stripe).set(&mut page);
        self.heap.filling[stripe].store(page.id().index(), Release);
        Ok(page)
    }

    fn any_filling_with_room(&self, len: usize) -> Result<Option<Latch<'a>>> {
        debug_assert!(self.heap.buckets.is_locked());
        for stripe in 0..self.heap.stripes {
            let page = self.filling(stripe)?.filter(|page| data_page::room(page.view()) >= len);
            if page.is_some() {
                return Ok(page);
            }
        }
        Ok(None)
    }

    /// Latches the page of a row that the caller owns, and finds the row's bytes in it.
    #[inline(always)]
    pub(super) fn latch_row(&self, link: Link) -> Result<(Latch<'a>, Shape, Range<usize>)> {
        let page = self.reader.memory.latch(self.reader.key(link.index()))?;
        let at = data_page::row_offset(page.view(), link.item())
            .filter(|_| Kind::Data.matches(page.view()))
            .ok_or_else(|| self.damaged(link.index(), "a link leads to no row in it"))?;
        let shape = Shape::read(page.view(), at);
        Ok((page, shape, at..at + shape.stored_len()))
    }

    /// Replaces the value of a short row with one of the same length, and the row's expiry if it has
    /// a TTL.
    #[inline]
    pub fn overwrite(&self, link: Link, value: Value<'_>) -> Result<()> {
        let (page, shape, span) = self.latch_row(link)?;
        let mut page = self.reader.memory.edit(page)?;
        page.set(span.end - value.bytes.len(), value.bytes);
        if shape.is_timed {
            page.set(span.start + shape.timing_at(), &value.expiry.to_bytes());
        }
        self.accesses().inspect(|accesses| accesses.note_use(link.index()));
        Ok(())
    }

    /// Changes the timing of a row that has one.
    pub fn set_timing(&self, link: Link, timing: Timing) -> Result<()> {
        let (page, shape, span) = self.latch_row(link)?;
        if !shape.is_timed {
            return Err(self.damaged(link.index(), "a row has lost its deadline"));
        }
        timing.write(&mut self.reader.memory.edit(page)?[span.start + shape.timing_at()..]);
        Ok(())
    }

    /// Removes a row that nothing links to any more. It allocates no page.
    pub fn remove(&self, link: Link) {
        self.or_leak(|| {
            let shape = self.remove_head(link)?;
            self.free_overflow_pages(
                shape.next,
                shape.overflow_pages(self.reader.memory.page_size()),
            )
        });
    }

    pub(super) fn remove_head(&self, link: Link) -> Result<Shape> {
        // The buckets' lock comes before the latch. The row keeps its page from being freed
        // meanwhile.
        let mut buckets = None;
        loop {
            let (page, shape, span) = self.latch_row(link)?;
            let room = data_page::room_without(page.view(), span.len());
            let moves = data_page::row_count(page.view()) == 1
                || Listing::of(page.view()).is_outgrown_by(room);
            if moves && buckets.is_none() {
                drop(page);
                buckets = Some(self.heap.buckets.lock());
                continue;
            }
            let mut page = self.reader.memory.edit(page)?;
            data_page::remove(&mut page, link.item(), span.len());
            if let Some(buckets) = buckets.as_mut().filter(|_| moves) {
                self.relist(buckets, page)?;
            }
            return Ok(shape);
        }
    }

    pub(super) fn relist(&self, buckets: &mut Buckets, mut page: Edit<'_>) -> Result<()> {
        buckets.remove(self.reader, &mut page)?;
        if data_page::row_count(page.view()) > 0 {
            return buckets.add(self.reader, &mut page);
        }
        if let Listing::Stripe(stripe) = Listing::of(page.view())
            && let Some(slot) = self.heap.filling.get(stripe)
        {
            slot.store(NO_PAGE, Release);
        }
        self.free(page);
        Ok(())
    }

    pub(super) fn latch_overflow_page(&self, index: u32) -> Result<Latch<'a>> {
        let page = self.reader.memory.latch(self.reader.key(index))?;
        if !Kind::Overflow.matches(page.view()) {
            return Err(self.damaged(index, "a row leads to it, but it is no overflow page"));
        }
        Ok(page)
    }

    fn free_overflow_pages(&self, mut index: u32, count: usize) -> Result<()> {
        for _ in 0..count {
            let page = self.latch_overflow_page(index)?;
            let id = PageId::of(page.view());
            index = page.view().u32(NEXT_OVERFLOW);
            drop(page);
            self.give_back(id)?;
        }
        Ok(())
    }

    fn damaged(&self, index: u32, reason: &str) -> Error {
        damaged(index, self.heap.owner(), reason)
    }
}

//! Moving rows and overflow pages to other pages, for compaction. No other writer runs meanwhile.

use std::sync::atomic::Ordering::Release;

use super::free_list::Listing;
use super::row::{Link, NEXT_OVERFLOW, Shape};
use super::{NO_PAGE, Writer, data_page};
use crate::error::Result;
use crate::memory::{Fields, HEADER_LEN, Kind, PageCopy, PageId, View};

/// What compaction wants to know of a data page with rows.
pub struct Occupancy {
    /// Its rows would take markedly less room elsewhere.
    pub is_sparse: bool,
    pub long_rows: Vec<Link>,
}

impl Occupancy {
    /// Gives `None` unless the page is a valid data page with rows.
    pub fn of(page: View<'_>) -> Option<Self> {
        let rows = data_page::row_count(page);
        if !Kind::Data.matches(page) || rows == 0 || data_page::validate(page).is_err() {
            return None;
        }
        let mean_len = data_page::used(page) / rows;
        let links = rows_of(page).filter(|(_, _, shape)| shape.is_long());
        Some(Self {
            is_sparse: data_page::room(page) >= mean_len.max(page.size() / 8),
            long_rows: links.map(|(link, ..)| link).collect(),
        })
    }
}

/// Each row's link, offset and shape.
fn rows_of(page: View<'_>) -> impl Iterator<Item = (Link, usize, Shape)> {
    data_page::items(page).filter_map(move |item| {
        let at = data_page::row_offset(page, item)?;
        Some((Link::bare(PageId::of(page).index(), item), at, Shape::read(page, at)))
    })
}

impl Writer<'_> {
    /// Whether the next page to be allocated is a free one below `limit`.
    pub fn has_page_below(&self, limit: u32) -> Result<bool> {
        let next = self.heap.reuse.lock().next(self.reader.memory, self.heap.owner())?;
        Ok(next.is_some_and(|index| index < limit))
    }

    /// Sorts the reuse list, so that the free pages below `limit` are allocated first, the lowest
    /// first. Pages below `limit` that are freed later also come before the others. The pages from
    /// `end` on leave the list. A failure changes nothing.
    pub fn sort_free_pages(&self, limit: u32, end: u32) -> Result<()> {
        let memory = self.reader.memory;
        let owner = self.heap.owner();
        let sort =
            || self.heap.reuse.lock().sort(memory, owner, (limit, end), &|| self.make_room());
        for id in sort()? {
            self.or_leak(|| self.give_back(id));
        }
        Ok(())
    }

    /// Moves the rows of a data page to other pages, and frees the emptied page. `relink` is given
    /// each old link and the new one, and changes nothing if it fails. The rows that are left then
    /// stay where they are.
    pub fn vacate(
        &self,
        index: u32,
        mut relink: impl FnMut(Link, Link) -> Result<()>,
    ) -> Result<()> {
        let copy = self.unlist(index)?;
        let page = copy.view();
        let mut moved = Vec::new();
        let outcome = rows_of(page).try_for_each(|(old, at, shape)| {
            self.make_room()?;
            let new = self.insert_bytes(shape.stored_len(), |row| page.copy(at, row))?;
            relink(old, new).inspect_err(|_| self.or_leak(|| self.remove_head(new).map(drop)))?;
            moved.push((old.item(), shape.stored_len()));
            Ok(())
        });
        self.or_leak(|| self.remove_moved(index, &moved));
        outcome
    }

    /// Keeps new rows out of a data page, and gives a copy of it.
    fn unlist(&self, index: u32) -> Result<PageCopy> {
        let memory = self.reader.memory;
        let mut buckets = self.heap.buckets.lock();
        let mut page = memory.edit(memory.latch(self.reader.key(index))?)?;
        buckets.remove(self.reader, &mut page)?;
        if let Listing::Stripe(stripe) = Listing::of(page.view()) {
            if let Some(slot) = self.heap.filling.get(stripe) {
                slot.store(NO_PAGE, Release);
            }
            Listing::None.set(&mut page);
        }
        let mut copy = PageCopy::zeroed(memory.page_size());
        copy.bytes_mut().copy_from_slice(&page);
        Ok(copy)
    }

    fn remove_moved(&self, index: u32, rows: &[(u8, usize)]) -> Result<()> {
        let memory = self.reader.memory;
        let mut buckets = self.heap.buckets.lock();
        let mut page = memory.edit(memory.latch(self.reader.key(index))?)?;
        for &(item, len) in rows {
            data_page::remove(&mut page, item, len);
        }
        self.relist(&mut buckets, page)
    }

    /// Moves a row's overflow pages from `limit` on to free pages below it, while there are any.
    /// `restart_readers` makes the reads of the row that are under way start again.
    pub fn move_overflow_pages(
        &self,
        row: Link,
        limit: u32,
        restart_readers: impl Fn() -> Result<()>,
    ) -> Result<()> {
        let memory = self.reader.memory;
        let (head, shape, span) = self.latch_row(row)?;
        drop(head);
        // The page and the offset of the field that leads to the overflow page.
        let mut holder = (row.index(), span.start + Shape::FIRST_OVERFLOW);
        let mut index = shape.next;
        let mut bytes = vec![0; memory.page_size() - HEADER_LEN];
        for _ in 0..shape.overflow_pages(memory.page_size()) {
            let page = self.latch_overflow_page(index)?;
            let id = PageId::of(page.view());
            let next = page.view().u32(NEXT_OVERFLOW);
            page.view().copy(HEADER_LEN, &mut bytes);
            drop(page);
            if index >= limit && self.has_page_below(limit)? {
                index = self.replace_overflow_page(holder, &bytes)?;
                self.or_leak(|| restart_readers().and_then(|()| self.give_back(id)));
            }
            (holder, index) = ((index, NEXT_OVERFLOW), next);
        }
        Ok(())
    }

    /// Makes a field lead to a new overflow page with these bytes. A failure changes nothing.
    fn replace_overflow_page(&self, (holder, at): (u32, usize), bytes: &[u8]) -> Result<u32> {
        self.make_room()?;
        let memory = self.reader.memory;
        let mut holder = memory.edit(memory.latch(self.reader.key(holder))?)?;
        let mut overflow_page = self.allocate(Kind::Overflow)?;
        overflow_page.set(HEADER_LEN, bytes);
        holder.set_u32(at, overflow_page.id().index());
        Ok(overflow_page.id().index())
    }
}

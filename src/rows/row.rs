//! A row, which is a key with its value, and optimistic reads of rows.
//!
//! A short row lies whole in a data page. A long one has its head there, and the rest in a chain of
//! overflow pages. The top two bits of each 16-bit length but a long row's key length are flags. With
//! `TIMED` in its first field, a row has a [`Timing`] just before its key or its bytes.
//!
//! ```text
//! short     | key length 2 | value length 2 | key | value |
//! long      | LONG + bytes here 2 | key length 2 | value length 4 | first overflow page 4 | bytes |
//! overflow  | page header | next overflow page 4 | bytes |
//! ```

use std::cmp::Ordering;
use std::ops::Range;

use super::{Expiry, NO_PAGE, Timing, data_page};
use crate::error::reserve;
use crate::memory::{Attempt, Fields, HEADER_LEN, Kind, Memory, Page, View, damage};
use crate::page_store::{PageKey, SpaceId};
use crate::sys::cpu::CACHE_LINE;

const LONG: usize = 0x8000;
const TIMED: usize = 0x4000;
const LENGTH_BITS: usize = 0x3FFF;
const SHORT_HEADER: usize = 4;
pub const LONG_HEADER: usize = 12;

pub const NEXT_OVERFLOW: usize = HEADER_LEN;
pub const OVERFLOW_BYTES: usize = HEADER_LEN + 4;

const MAX_VALUE_LEN: usize = 1 << 30;
/// The most cache lines of a row that are fetched ahead. The processor follows by itself.
const MAX_PREFETCH: usize = 15;

/// Where a row is: `| item 8 | spare 4 | cache lines 4 | offset 16 | page index 32 |`.
///
/// The partition is that of the page which holds the link. Lines and offset say where the row was
/// first put. They only guide prefetching, so it does no harm that compaction moves rows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Link(pub u64);

impl Link {
    /// The spare bits, which the holder of a link may use.
    pub const SPARE: u64 = 0xF << 52;

    pub(super) fn new(index: u32, item: u8, span: &Range<usize>) -> Self {
        let lines = (span.end.div_ceil(CACHE_LINE) - span.start / CACHE_LINE).min(MAX_PREFETCH);
        let hint = (lines << 16 | span.start) as u64;
        Self(u64::from(item) << 56 | hint << 32 | u64::from(index))
    }

    /// A link without hints.
    pub fn bare(index: u32, item: u8) -> Self {
        Self::new(index, item, &(0..0))
    }

    pub fn is_to_same_row(self, other: Self) -> bool {
        (self.index(), self.item()) == (other.index(), other.item())
    }

    #[inline(always)]
    pub fn index(self) -> u32 {
        self.0 as u32
    }

    #[inline(always)]
    pub fn item(self) -> u8 {
        (self.0 >> 56) as u8
    }
}

/// What a row's header says.
#[derive(Clone, Copy)]
pub struct Shape {
    pub key_len: usize,
    pub value_len: usize,
    /// How many bytes of key and value lie in the data page.
    pub head_len: usize,
    /// The first overflow page of a long row.
    pub next: u32,
    pub is_timed: bool,
}

impl Shape {
    /// The offset of the first overflow page's index in a long row.
    pub(super) const FIRST_OVERFLOW: usize = 8;

    #[inline(always)]
    pub(super) fn read(view: View<'_>, at: usize) -> Self {
        let (first, second) = (view.short(at), view.short(at + 2));
        let is_timed = first & TIMED != 0;
        if first & LONG == 0 {
            return Self::short(first & LENGTH_BITS, second & LENGTH_BITS, is_timed);
        }
        let (value_len, next) =
            ((view.u32(at + 4) as usize).min(MAX_VALUE_LEN), view.u32(at + Self::FIRST_OVERFLOW));
        Self { key_len: second, value_len, head_len: first & LENGTH_BITS, next, is_timed }
    }

    #[inline(always)]
    pub(super) fn short(key_len: usize, value_len: usize, is_timed: bool) -> Self {
        Self { key_len, value_len, head_len: key_len + value_len, next: NO_PAGE, is_timed }
    }

    /// Refuses flags that no release has given a meaning, and lengths that contradict each other.
    pub(super) fn is_valid(view: View<'_>, at: usize) -> bool {
        let shape = Self::read(view, at);
        let first = view.short(at);
        match first & LONG {
            0 => view.short(at + 2) <= LENGTH_BITS,
            _ => shape.is_long() && shape.head_len < shape.len(),
        }
    }

    /// Writes the header, and gives the room for the bytes after it.
    #[inline]
    pub(super) fn write(self, row: &mut [u8], expiry: Expiry) -> &mut [u8] {
        let timed = if self.is_timed { TIMED } else { 0 };
        if self.is_long() {
            row.set_short(0, LONG | timed | self.head_len);
            row.set_short(2, self.key_len);
            row.set_u32(4, self.value_len as u32);
            row.set_u32(Self::FIRST_OVERFLOW, self.next);
        } else {
            row.set_short(0, timed | self.key_len);
            row.set_short(2, self.value_len);
        }
        if self.is_timed {
            Timing::new(expiry).write(&mut row[self.timing_at()..]);
        }
        &mut row[self.header_len()..]
    }

    #[inline(always)]
    pub fn is_long(self) -> bool {
        self.next != NO_PAGE
    }

    #[inline(always)]
    fn len(self) -> usize {
        self.key_len + self.value_len
    }

    #[inline(always)]
    pub(super) fn timing_at(self) -> usize {
        if self.is_long() { LONG_HEADER } else { SHORT_HEADER }
    }

    #[inline(always)]
    pub(super) fn timing_len(self) -> usize {
        if self.is_timed { Timing::LEN } else { 0 }
    }

    #[inline(always)]
    fn header_len(self) -> usize {
        self.timing_at() + self.timing_len()
    }

    /// The bytes that the row takes in its data page.
    #[inline(always)]
    pub(super) fn stored_len(self) -> usize {
        self.header_len() + self.head_len
    }

    pub(super) fn overflow_pages(self, page_size: usize) -> usize {
        self.len().saturating_sub(self.head_len).div_ceil(page_size - OVERFLOW_BYTES)
    }
}

/// Reads the pages of one partition.
#[derive(Clone, Copy)]
pub struct Reader<'a> {
    pub memory: &'a Memory,
    pub space: SpaceId,
}

impl<'a> Reader<'a> {
    #[inline(always)]
    pub fn key(self, index: u32) -> PageKey {
        PageKey::new(self.space, index)
    }

    /// Prefetches a row, together with the page header that leads to it.
    #[inline(always)]
    pub fn prefetch_row(self, link: Link) {
        let (offset, lines) = (usize::from((link.0 >> 32) as u16), (link.0 >> 48) as usize & 0xF);
        let page = self.memory.prefetch(self.key(link.index()));
        page.prefetch(data_page::item_at(link.item().into()), 1);
        // Most rows take three lines or so, and a loop of varying length would be mispredicted.
        page.prefetch(offset, 2);
        page.prefetch(offset + lines.saturating_sub(1) * CACHE_LINE, 1);
        page.prefetch(offset + 2 * CACHE_LINE, lines.saturating_sub(3));
    }

    /// The common case of a look-up, in one pass: if a short row at `link` has `key` and no
    /// deadline, gives the length of its value, and copies that if it fits. Otherwise gives `None`.
    #[inline(always)]
    pub fn read_short(
        self,
        parent: &Page<'a>,
        link: Link,
        key: &[u8],
        buffer: &mut [u8],
    ) -> Attempt<Option<usize>> {
        let page = self.memory.read_under(parent, self.key(link.index()))?;
        let view = page.view();
        let Some(at) = data_page::row_offset(view, link.item()) else { return Ok(None) };
        let (key_at, value_len) = (at + SHORT_HEADER, view.short(at + 2));
        if view.short(at) != key.len()
            || (key.len() | value_len) > LENGTH_BITS
            || !Kind::Data.matches(view)
            || view.compare(key_at, key).is_ne()
        {
            return Ok(None);
        }
        if let Some(buffer) = buffer.get_mut(..value_len) {
            view.copy(key_at + key.len(), buffer);
        }
        page.check().map(|()| Some(value_len))
    }

    /// Begins reading the row at `link`, which was read from `parent`.
    #[inline(always)]
    pub fn row(self, parent: &Page<'a>, link: Link) -> Attempt<Row<'a>> {
        let page = self.memory.read_under(parent, self.key(link.index()))?;
        match data_page::row_offset(page.view(), link.item()) {
            Some(at) if Kind::Data.matches(page.view()) => {
                let shape = Shape::read(page.view(), at);
                Ok(Row { reader: self, parent: *parent, page, at: at + shape.header_len(), shape })
            }
            _ => Err(damage(*parent, page, "a link leads to no row in it")),
        }
    }
}

/// An optimistic read of a row. An answer is valid once the parent's version check has succeeded
/// after it.
#[derive(Clone, Copy)]
pub struct Row<'a> {
    reader: Reader<'a>,
    parent: Page<'a>,
    page: Page<'a>,
    /// Where the key begins.
    at: usize,
    pub shape: Shape,
}

impl Row<'_> {
    /// Shows `visit` each stretch of the row's bytes in `wanted`, as a view, an offset there, and its
    /// range within `wanted`, until it answers false.
    #[inline(always)]
    fn walk(
        &self,
        wanted: Range<usize>,
        mut visit: impl FnMut(View<'_>, usize, Range<usize>) -> bool,
    ) -> Attempt<()> {
        if wanted.end > self.shape.head_len {
            let Self { reader, parent, page, at, shape } = *self;
            return Self { reader, parent, page, at, shape }
                .walk_overflow_pages(wanted, &mut { visit });
        }
        visit(self.page.view(), self.at + wanted.start, 0..wanted.len());
        self.page.check()
    }

    #[cold]
    #[inline(never)]
    fn walk_overflow_pages(
        self,
        wanted: Range<usize>,
        visit: &mut dyn FnMut(View<'_>, usize, Range<usize>) -> bool,
    ) -> Attempt<()> {
        let Self { reader, parent, mut page, mut at, shape } = self;
        let (mut here, mut next) = (0..shape.head_len, shape.next);
        loop {
            let (start, end) = (here.start.max(wanted.start), here.end.min(wanted.end));
            let part = || start - wanted.start..end - wanted.start;
            let goes_on = start >= end || visit(page.view(), at + start - here.start, part());
            page.check()?;
            if !goes_on || here.end >= wanted.end {
                return Ok(());
            }
            // An overflow page never changes while the parent has its row.
            parent.check()?;
            if next == NO_PAGE {
                return Err(damage(parent, page, "a row ends there too early"));
            }
            page = reader.memory.read_under(&parent, reader.key(next))?;
            if !Kind::Overflow.matches(page.view()) {
                return Err(damage(parent, page, "a row leads to it, but it is no overflow page"));
            }
            (at, next) = (OVERFLOW_BYTES, page.view().u32(NEXT_OVERFLOW));
            here = here.end..here.end + page.view().size() - OVERFLOW_BYTES;
            reader.memory.prefetch(reader.key(next)).prefetch(0, MAX_PREFETCH);
        }
    }

    /// The row's expiry and due time. They are valid once any later call on this read has succeeded.
    #[inline(always)]
    pub fn timing(&self) -> Timing {
        match self.shape.is_timed {
            true => Timing::read(self.page.view(), self.at - Timing::LEN),
            false => Timing::new(Expiry::NONE),
        }
    }

    #[inline(always)]
    pub fn checked_shape(&self) -> Attempt<Shape> {
        self.page.check().map(|()| self.shape)
    }

    /// How the row's key sorts against `key`.
    #[inline(always)]
    pub fn compare_key(&self, key: &[u8]) -> Attempt<Ordering> {
        let mut order = Ordering::Equal;
        self.walk(0..key.len().min(self.shape.key_len), |view, at, part| {
            order = view.compare(at, &key[part]);
            order.is_eq()
        })?;
        Ok(order.then(self.shape.key_len.cmp(&key.len())))
    }

    /// Copies the value to the front of `buffer` if it fits, and gives its length.
    #[inline(always)]
    pub fn copy_value(&self, buffer: &mut [u8]) -> Attempt<usize> {
        let Shape { key_len, value_len, .. } = self.shape;
        match buffer.get_mut(..value_len) {
            Some(buffer) => self.walk(key_len..key_len + value_len, |view, at, part| {
                view.copy(at, &mut buffer[part]);
                true
            })?,
            None => self.page.check()?,
        }
        Ok(value_len)
    }

    /// Fills `out` with the key. `out` has exactly the key's length.
    pub fn copy_key(&self, out: &mut [u8]) -> Attempt<()> {
        self.walk(0..out.len(), |view, at, part| {
            view.copy(at, &mut out[part]);
            true
        })
    }

    /// Appends the key, and the value too if asked.
    pub fn append(&self, with_value: bool, out: &mut Vec<u8>) -> Attempt<()> {
        let len = if with_value { self.shape.len() } else { self.shape.key_len };
        self.page.check()?;
        reserve(out, len + View::APPEND_SLACK)?;
        self.walk(0..len, |view, at, part| {
            view.append(at, part.len(), out);
            true
        })
    }
}

//! The layout of a data page. Items grow from the front, and rows from the back.
//!
//! ```text
//! 40     42       43         44           46     48         52     56
//! | free | direct | indirect | rows start | list | previous | next | items ...      ... rows |
//! ```
//!
//! A direct item is a row's offset. A row keeps its item number until it is removed: when the last
//! direct item moves into a gap, it leaves an indirect item of (number, slot). Those follow the
//! direct items, sorted by number, and their numbers are never below the count of direct items.

use std::ops::Range;

use super::NO_PAGE;
use super::row::Shape;
use crate::memory::{Edit, Fields, HEADER_LEN, PageId, View};

const FREE: usize = HEADER_LEN;
const DIRECT: usize = 42;
const INDIRECT: usize = 43;
const ROWS_START: usize = 44;
/// The free list's fields: which list has the page, and its neighbours there.
pub const LIST: usize = 46;
pub const PREVIOUS: usize = 48;
pub const NEXT: usize = 52;
const ITEMS: usize = 56;

const ITEM_LEN: usize = 2;
const MAX_ROWS: usize = 255;

/// The longest row that an empty page takes.
pub fn max_row_len(page_size: usize) -> usize {
    page_size - ITEMS - ITEM_LEN
}

#[inline(always)]
pub fn item_at(slot: usize) -> usize {
    ITEMS + slot * ITEM_LEN
}

#[inline(always)]
pub fn row_count(view: View<'_>) -> usize {
    view.u8(DIRECT).into()
}

/// The slots of the indirect items.
fn indirect_slots(view: View<'_>) -> Range<usize> {
    row_count(view)..row_count(view) + usize::from(view.u8(INDIRECT))
}

/// The number of the indirect item at `slot`, and the slot that it points to.
fn indirect(view: View<'_>, slot: usize) -> (usize, usize) {
    (view.u8(item_at(slot)).into(), view.u8(item_at(slot) + 1).into())
}

fn find_indirect(view: View<'_>, item: u8) -> Option<usize> {
    indirect_slots(view).find(|&slot| indirect(view, slot).0 == item.into())
}

#[inline(always)]
pub fn row_offset(view: View<'_>, item: u8) -> Option<usize> {
    let mut slot = usize::from(item);
    if slot >= row_count(view) {
        slot = indirect(view, find_indirect(view, item)?).1;
    }
    Some(view.short(item_at(slot)))
}

/// The longest row that the page takes now.
#[inline]
pub fn room(view: View<'_>) -> usize {
    if row_count(view) == MAX_ROWS { 0 } else { view.short(FREE).saturating_sub(ITEM_LEN) }
}

/// The bytes that are not free.
pub fn used(view: View<'_>) -> usize {
    view.size().saturating_sub(view.short(FREE))
}

/// The least room that there will be once a row of `len` bytes is removed.
pub fn room_without(view: View<'_>, len: usize) -> usize {
    (view.short(FREE) + len).saturating_sub(ITEM_LEN)
}

/// The item numbers of the rows.
pub fn items(view: View<'_>) -> impl DoubleEndedIterator<Item = u8> + ExactSizeIterator + use<> {
    let mut items: [u8; MAX_ROWS] = std::array::from_fn(|item| item as u8);
    for (number, target) in indirect_slots(view).map(|slot| indirect(view, slot)) {
        items[target] = number as u8;
    }
    items.into_iter().take(view.u8(DIRECT).into())
}

pub fn initialise(page: &mut Edit<'_>) {
    let size = page.len();
    page.set_short(FREE, size - ITEMS);
    page.set_short(ROWS_START, size);
    page.set_u32(PREVIOUS, NO_PAGE);
    page.set_u32(NEXT, NO_PAGE);
}

/// Makes a row of `len` bytes, for which there is room. Gives its item and where it lies.
#[inline]
pub fn insert(page: &mut Edit<'_>, len: usize) -> (u8, Range<usize>) {
    debug_assert!(room(page.view()) >= len);
    let indirects = indirect_slots(page.view());
    if page.view().short(ROWS_START) < item_at(indirects.end + 1) + len {
        compact(page);
    }
    let (mut free, end) = (page.view().short(FREE) - len, page.view().short(ROWS_START));
    let mut item = indirects.start;
    match indirect(page.view(), item) {
        // The row with the next number goes back to its own slot, and frees the slot that it
        // borrowed.
        (number, borrowed) if !indirects.is_empty() && number == item => {
            page.copy_within(item_at(borrowed)..item_at(borrowed + 1), item_at(item));
            page[INDIRECT] -= 1;
            item = borrowed;
        }
        _ => {
            if !indirects.is_empty() {
                page.copy_within(item_at(item)..item_at(indirects.end), item_at(item + 1));
            }
            free -= ITEM_LEN;
        }
    }
    page[DIRECT] += 1;
    page.set_short(item_at(item), end - len);
    page.set_short(ROWS_START, end - len);
    page.set_short(FREE, free);
    (item as u8, end - len..end)
}

/// Removes the row `item`, which exists and takes `len` bytes.
pub fn remove(page: &mut Edit<'_>, item: u8, len: usize) {
    let mut free = page.view().short(FREE) + len;
    let mut gap = usize::from(item);
    if let Some(slot) = find_indirect(page.view(), item) {
        gap = indirect(page.view(), slot).1;
        close_up(page, slot);
        page[INDIRECT] -= 1;
        free += ITEM_LEN;
    }
    let last = row_count(page.view()) - 1;
    page.copy_within(item_at(last)..item_at(last + 1), item_at(gap));
    let borrower = indirect_slots(page.view()).find(|&at| indirect(page.view(), at).1 == last);
    if gap != last && borrower.is_none() {
        page.set(item_at(last), &[last as u8, gap as u8]);
        page[INDIRECT] += 1;
    } else {
        if let Some(slot) = borrower {
            page[item_at(slot) + 1] = gap as u8;
        }
        close_up(page, last);
        free += ITEM_LEN;
    }
    page[DIRECT] -= 1;
    page.set_short(FREE, free);
}

/// Moves the items after `slot` one slot down.
fn close_up(page: &mut Edit<'_>, slot: usize) {
    let end = indirect_slots(page.view()).end;
    page.copy_within(item_at(slot + 1)..item_at(end), item_at(slot));
}

/// The offset, length and slot of each row, from the back of the page.
fn rows_from_back(view: View<'_>) -> impl Iterator<Item = (usize, usize, usize)> + use<> {
    let mut rows = [(0u16, 0u32, 0u8); MAX_ROWS];
    let count = row_count(view);
    for (slot, row) in rows[..count].iter_mut().enumerate() {
        let at = view.short(item_at(slot));
        let len = Shape::read(view, at).stored_len();
        *row = (at as u16, len.try_into().unwrap_or(u32::MAX), slot as u8);
    }
    rows[..count].sort_unstable_by_key(|row| std::cmp::Reverse(row.0));
    rows.into_iter().take(count).map(|(at, len, slot)| (at.into(), len as usize, slot.into()))
}

#[cold]
fn compact(page: &mut Edit<'_>) {
    let mut start = page.len();
    for (at, len, slot) in rows_from_back(page.view()) {
        start -= len;
        page.copy_within(at..at + len, start);
        page.set_short(item_at(slot), start);
    }
    page.set_short(ROWS_START, start);
}

/// Checks all that the functions above rely on.
pub fn validate(view: View<'_>) -> Result<(), &'static str> {
    let indirects = indirect_slots(view);
    let rows_start = view.short(ROWS_START);
    if item_at(indirects.end) > rows_start || rows_start > view.size() {
        return Err("its items run into its rows");
    }
    let mut is_borrowed = [false; MAX_ROWS];
    let mut least_number = indirects.start;
    for (number, target) in indirects.clone().map(|slot| indirect(view, slot)) {
        let is_wrong = !(least_number..MAX_ROWS).contains(&number) || target >= indirects.start;
        if is_wrong || std::mem::replace(&mut is_borrowed[target], true) {
            return Err("an indirect item is wrong");
        }
        least_number = number + 1;
    }
    let own_index = PageId::of(view).index();
    let (mut used, mut limit) = (item_at(indirects.end), view.size());
    for (at, len, _) in rows_from_back(view) {
        if at < rows_start || at + len > limit {
            return Err("a row overlaps another, or lies outside the rows");
        }
        if !Shape::is_valid(view, at) || Shape::read(view, at).next == own_index {
            return Err("a row's header is wrong");
        }
        (used, limit) = (used + len, at);
    }
    if used + view.short(FREE) != view.size() {
        return Err("its free space is wrong");
    }
    Ok(())
}

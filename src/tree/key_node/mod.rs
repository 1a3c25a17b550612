//! Nodes in key order: slots from the front, cells from the back, and one prefix for all keys.
//!
//! ```text
//!        44            46           48              50            64
//! node   | cells start | dead bytes | prefix length | slots start | prefix | slots ... cells |
//! slot   | head 4 | cell offset 2 | suffix length 2 | child 8, in an inner node |
//! cell   | flags + body length 2 | suffix | body |
//! body   | link 8, or the value | padding, which ends in its length |
//! ```
//!
//! Just before its slots, an inner node has 16 guides: the last head of each sixteenth of them. A
//! search there reads the guides and then one stretch of slots, which is two cache misses.
//!
//! A suffix is a key without the prefix, and its head is its first four bytes as a number that
//! sorts as they do. Of a key longer than an eighth of a page, a node holds only that much.

mod cell;
mod search;
mod slots;

use std::ops::Range;

use self::cell::{
    BODY_LEN_BITS, Cell, LINKED, PLACEHOLDER, TRUNCATED, cell_len, is_sound, write_item,
};
use self::search::Rough;
use self::slots::{FIRST_SLOTS, GUIDES, SLOT_LEN, Slots, head_of};
use super::items::{Attributes, Entry, Items};
use super::node::{self, BODY, FIRST_CHILD, Guess, Layout, LeafValue, Location, Position, Probe};
use crate::error::Result;
use crate::memory::{Attempt, Edit, Fields, Kind, Page, PageId, Upcoming, View};
use crate::rows::{Link, Reader};
use crate::sys::cpu::CACHE_LINE;

const CELLS_START: usize = 44;
const DEAD: usize = 46;
const PREFIX_LEN: usize = 48;
const SLOTS_START: usize = 50;

const WORD_LEN: usize = 8;

#[inline(always)]
fn max_key_len(page_size: usize) -> usize {
    page_size / 8
}

fn common_len(left: &[u8], right: &[u8]) -> usize {
    left.iter().zip(right).take_while(|(left, right)| left == right).count()
}

#[derive(Clone, Copy)]
pub struct KeyOrder;

impl Layout for KeyOrder {
    const KIND: Kind = Kind::KeyNode;
    const PACKS_TIGHT: bool = true;

    /// The limits are such that any four items fit a node.
    #[inline(always)]
    fn inlines(page_size: usize, key_len: usize, value_len: usize) -> bool {
        key_len <= max_key_len(page_size) && key_len + value_len <= page_size / 4 - 32
    }

    #[inline(always)]
    fn stored_key(page_size: usize, key: &[u8]) -> (&[u8], bool) {
        let len = key.len().min(max_key_len(page_size));
        (&key[..len], len < key.len())
    }

    fn separator<'a>(left: &Entry<'_>, right: &Entry<'a>) -> Option<Entry<'a>> {
        let key = right.key.get(..=common_len(left.key, right.key))?;
        Some(Entry { key, ..Entry::default() })
    }

    #[inline(always)]
    fn search<'a>(reader: Reader<'a>, node: &Page<'a>, probe: Probe<'_>) -> Attempt<Position> {
        let rough = Rough::find(node.view(), probe.key, true);
        rough.prefetch_cell(node.view());
        rough.position(reader, node, probe.key)
    }

    #[inline(always)]
    fn inline_value(leaf: View<'_>, index: usize, key: &[u8]) -> Option<(usize, usize)> {
        let (cell, suffix) = (Cell::of_leaf(leaf, index), key.get(leaf.short(PREFIX_LEN)..)?);
        let is_it = cell.header <= BODY_LEN_BITS
            && cell.suffix_len == suffix.len()
            && leaf.compare(cell.suffix(), suffix).is_eq();
        is_it.then_some((cell.body().start, cell.header))
    }

    #[inline(always)]
    fn route<'a>(reader: Reader<'a>, node: &Page<'a>, probe: Probe<'_>) -> Attempt<usize> {
        Rough::find(node.view(), probe.key, false)
            .position(reader, node, probe.key)
            .map(Position::above)
    }

    #[inline(always)]
    fn prefetch_route(node: View<'_>, probe: Probe<'_>) {
        if let Some(suffix) = probe.key.get(node.short(PREFIX_LEN)..) {
            Slots::read(node, false).narrow(node, head_of(suffix));
        }
    }

    #[inline(always)]
    fn prefetch_child(parent: View<'_>, _: usize, _: u32, child: Upcoming) {
        child.prefetch(BODY, 2);
        if node::level(parent) == 1 {
            child.prefetch(BODY + 2 * CACHE_LINE, FIRST_SLOTS * SLOT_LEN / CACHE_LINE - 2);
        }
    }

    #[inline(always)]
    fn guess(_: Reader<'_>, leaf: View<'_>, probe: Probe<'_>) -> Guess {
        let rough = Rough::find(leaf, probe.key, true);
        if !rough.is_tie {
            return Guess::Absent;
        }
        rough.prefetch_cell(leaf);
        Guess::Item(rough.index)
    }

    #[inline(always)]
    fn child(node: View<'_>, index: usize) -> PageId {
        let before = Slots::read(node, false).at(index).wrapping_sub(WORD_LEN);
        PageId(node.u64(if index == 0 { FIRST_CHILD } else { before }))
    }

    fn separator_row(node: View<'_>, index: usize) -> Option<Link> {
        let cell = Cell::read(node, index);
        cell.has(LINKED).then(|| cell.link())
    }

    #[inline]
    fn end(node: View<'_>) -> usize {
        node::count(node)
    }

    fn items_before(_: View<'_>, index: usize) -> usize {
        index
    }

    #[inline(always)]
    fn leaf_value(leaf: View<'_>, index: usize) -> LeafValue {
        let cell = Cell::of_leaf(leaf, index);
        let location = match cell.has(LINKED) {
            true => Location::Row(cell.link()),
            false => Location::Inline { at: cell.body().start, len: cell.content_len() },
        };
        LeafValue { location, room: cell.body().len(), is_placeholder: cell.has(PLACEHOLDER) }
    }

    #[inline(always)]
    fn append_inline(leaf: View<'_>, index: usize, out: &mut Vec<u8>) -> Result<Option<usize>> {
        let cell = Cell::of_leaf(leaf, index);
        if cell.has(LINKED | PLACEHOLDER) {
            Ok(None)
        } else {
            cell.append(cell.content_len(), out).map(Some)
        }
    }

    #[inline]
    fn fill(node: View<'_>) -> (usize, usize) {
        let front = Slots::of(node).at(node::count(node)).saturating_sub(BODY);
        let back = node.size().saturating_sub(node.short(CELLS_START) + node.short(DEAD));
        (front + back, node.size() - BODY)
    }

    #[inline]
    fn try_put(node: &mut Edit<'_>, position: Position, entry: &Entry<'_>) -> bool {
        let (view, index) = (node.view(), position.index);
        let (count, prefix_len) = (node::count(view), view.short(PREFIX_LEN));
        let (slots, start, dead) = (Slots::of(view), view.short(CELLS_START), view.short(DEAD));
        if !entry.key.get(..prefix_len).is_some_and(|prefix| view.compare(BODY, prefix).is_eq()) {
            return false;
        }
        let len = cell_len(entry, prefix_len);
        let old = position.is_found.then(|| Cell::read(view, index)).map(|old| (old.at, old.len()));
        let new_count = count + usize::from(old.is_none());
        let (at, dead) = match old {
            Some((at, old_len)) if len <= old_len => (at, dead + old_len - len),
            _ if slots.at(new_count) + len > start => return false,
            Some((_, old_len)) => (start - len, dead + old_len),
            None => {
                node.copy_within(slots.at(index)..slots.at(count), slots.at(index + 1));
                (start - len, dead)
            }
        };
        write_item(node, prefix_len, slots.at(index), at, entry);
        slots.set_count(node, new_count);
        node.set_short(CELLS_START, start.min(at));
        node.set_short(DEAD, dead);
        true
    }

    fn remove(node: &mut Edit<'_>, index: usize) {
        let view = node.view();
        let count = node::count(view);
        let slots = Slots::of(view);
        let dead = view.short(DEAD) + Cell::read(view, index).len();
        node.copy_within(slots.at(index + 1)..slots.at(count), slots.at(index));
        slots.set_count(node, count - 1);
        node.set_short(DEAD, dead);
    }

    fn decode(node: View<'_>, items: &mut Items) {
        let is_leaf = node::level(node) == 0;
        let prefix_len = node.short(PREFIX_LEN);
        // A node's worth, and one more item, each with the prefix.
        items.reserve_bytes(node.size() + (node::count(node) + 1) * prefix_len);
        for index in 0..node::count(node) {
            let cell = Cell::read(node, index);
            let value_len = if is_leaf && !cell.has(LINKED) { cell.content_len() } else { 0 };
            let key_len = cell.copy(value_len, items);
            let attributes = Attributes {
                hash: 0,
                link: cell.has(LINKED).then(|| cell.link()),
                child: (!is_leaf).then(|| Self::child(node, index + 1)),
                is_truncated: cell.has(TRUNCATED),
                is_placeholder: cell.has(PLACEHOLDER),
                padding: cell.padding() as u16,
            };
            items.adopt(key_len, value_len, attributes);
        }
    }

    #[inline]
    fn weight(entry: &Entry<'_>) -> usize {
        SLOT_LEN + usize::from(entry.attributes.child.is_some()) * WORD_LEN + cell_len(entry, 0)
    }

    fn fits(page_size: usize, items: &Items, range: Range<usize>) -> bool {
        let prefix_len = prefix_of(items, &range).len();
        let slots_end = Slots::new(prefix_len, items.level == 0).at(range.len());
        slots_end + items.entries(range).map(|it| cell_len(&it, prefix_len)).sum::<usize>()
            <= page_size
    }

    fn encode(node: &mut [u8], items: &Items, range: Range<usize>) {
        let prefix = prefix_of(items, &range);
        node.set(BODY, prefix);
        let slots = Slots::new(prefix.len(), items.level == 0);
        let count = range.len();
        let mut start = node.len();
        for (index, entry) in items.entries(range).enumerate() {
            start -= cell_len(&entry, prefix.len());
            write_item(node, prefix.len(), slots.at(index), start, &entry);
        }
        node.set_short(CELLS_START, start);
        node.set_short(DEAD, 0);
        node.set_short(PREFIX_LEN, prefix.len());
        node.set_short(SLOTS_START, slots.start);
        slots.set_count(node, count);
    }

    fn validate(node: View<'_>) -> Result<(), &'static str> {
        let count = node::count(node);
        let prefix_len = node.short(PREFIX_LEN);
        let slots = Slots::of(node);
        let start = node.short(CELLS_START);
        if slots.start != Slots::new(prefix_len, slots.is_leaf).start
            || slots.at(count) > start
            || prefix_len > max_key_len(node.size())
        {
            return Err("its slots run into its cells");
        }
        let mut end = start + node.short(DEAD);
        for index in 0..count {
            let cell = Cell::read(node, index);
            if cell.at < start || cell.body().end > node.size() || !is_sound(cell, prefix_len) {
                return Err("a cell is wrong");
            }
            let unused_bits = 32usize.saturating_sub(8 * cell.suffix_len);
            let head =
                u64::from(node.u32(cell.suffix()).swap_bytes()) >> unused_bits << unused_bits;
            if u64::from(node.u32(slots.at(index))) != head {
                return Err("a slot's head differs from its key");
            }
            end += cell.len();
        }
        let guides = || {
            (0..GUIDES)
                .map(|number| Slots::guided(number, count).map_or(0, |at| node.u32(slots.at(at))))
        };
        if !slots.is_leaf && !guides().eq(node.u32s(slots.guides())) {
            return Err("its guides differ from its slots");
        }
        if end == node.size() { Ok(()) } else { Err("its cells don't add up") }
    }
}

/// What the first and the last key share. Items read from a damaged node may be out of order.
fn prefix_of<'a>(items: &'a Items, range: &Range<usize>) -> &'a [u8] {
    let mut entries = items.entries(range.clone());
    let Some(first) = entries.next() else { return &[] };
    let shortest = entries.map(|entry| entry.key.len()).min().unwrap_or(first.key.len());
    &first.key[..common_len(first.key, items.get(range.end - 1).key).min(shortest)]
}

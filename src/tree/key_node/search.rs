//! Finding a key in a key-order node: by the prefix, the heads, the cells, and at last the rows.

use std::cmp::Ordering;

use super::cell::{Cell, TRUNCATED};
use super::slots::{Slots, head_of};
use super::{CELLS_START, KeyOrder, PREFIX_LEN, max_key_len};
use crate::memory::{Attempt, Page, View};
use crate::rows::Reader;
use crate::sys::cpu::CACHE_LINE;
use crate::tree::node::{self, BODY, Layout, Position};

/// Where a key falls by the node's prefix and heads alone.
#[derive(Clone, Copy)]
pub struct Rough {
    /// The first item that is not below the key, judging by the prefix and the heads.
    pub index: usize,
    /// That item has the key's head, so their other bytes decide.
    pub is_tie: bool,
    slots: Slots,
    head: u32,
}

impl Rough {
    #[inline(always)]
    pub fn find(node: View<'_>, key: &[u8], is_leaf: bool) -> Self {
        let (count, prefix_len) = (node::count(node), node.short(PREFIX_LEN));
        let slots = Slots::read(node, is_leaf);
        let mut suffix = key;
        if prefix_len > 0 {
            let prefix;
            (prefix, suffix) = KeyOrder::stored_key(node.size(), key)
                .0
                .split_at(prefix_len.min(key.len()).min(max_key_len(node.size())));
            let order = node.compare(BODY, prefix).then(prefix_len.cmp(&prefix.len()));
            if order.is_ne() {
                let index = if order.is_lt() { count } else { 0 };
                return Self { index, is_tie: false, slots, head: 0 };
            }
        }
        let (head, head_at) = (head_of(suffix), |index| node.u32(slots.at(index)));
        let index = node::partition_point(slots.narrow(node, head), |index| head_at(index) < head);
        Self { index, is_tie: index < count && head_at(index) == head, slots, head }
    }

    /// Prefetches the cell of a tie, or else where a new cell would go.
    #[inline(always)]
    pub fn prefetch_cell(self, node: View<'_>) {
        let new = node.short(CELLS_START).wrapping_sub(2 * CACHE_LINE);
        let at = if self.is_tie { node.short(self.slots.at(self.index) + 4) } else { new };
        (0..3).for_each(|line| node.prefetch(at.wrapping_add(line * CACHE_LINE)));
    }

    #[inline(always)]
    pub fn position<'a>(
        self,
        reader: Reader<'a>,
        node: &Page<'a>,
        key: &[u8],
    ) -> Attempt<Position> {
        match self.is_tie {
            true => self.break_tie(reader, *node, key),
            false => Ok(Position { index: self.index, is_found: false }),
        }
    }

    /// Finds the key's position among the items that have its head, by comparing whole keys.
    #[inline(never)]
    fn break_tie<'a>(self, reader: Reader<'a>, node: Page<'a>, key: &[u8]) -> Attempt<Position> {
        let view = node.view();
        let has_head = |index| view.u32(self.slots.at(index)) == self.head;
        let (mut start, mut end) = (self.index, self.index + 1);
        if has_head(end) {
            end = node::partition_point(end..node::count(view), has_head);
        }
        let (stored, is_truncated) = KeyOrder::stored_key(view.size(), key);
        let suffix = stored.get(view.short(PREFIX_LEN)..).unwrap_or_default();
        while start < end {
            let index = start.midpoint(end);
            let cell = Cell::read(view, index);
            let order = view.compare(cell.suffix(), &suffix[..suffix.len().min(cell.suffix_len)]);
            let order = match order.then(cell.suffix_len.cmp(&suffix.len())) {
                Ordering::Equal if cell.has(TRUNCATED) && is_truncated => {
                    reader.row(&node, cell.link())?.compare_key(key)?
                }
                order => order.then(cell.has(TRUNCATED).cmp(&is_truncated)),
            };
            match order {
                Ordering::Less => start = index + 1,
                Ordering::Equal => return Ok(Position { index, is_found: true }),
                Ordering::Greater => end = index,
            }
        }
        Ok(Position { index: start, is_found: false })
    }
}

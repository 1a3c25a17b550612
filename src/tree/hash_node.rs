//! Nodes in hash order: parallel arrays of fixed-size slots, sorted by hash.
//!
//! ```text
//!         44      48            52      64
//! leaf    | slots | lowest hash | scale | hashes 4 ... | links 8 ... |
//! inner   | slots | lowest hash | scale | hashes 4 ... | children 8 ... | links 8 ... |
//! ```
//!
//! A hash points to slot (hash - lowest) x scale / 2^32.
//!
//! An inner node fills its slots from the front, and the unused hashes are all ones. A separator
//! has a link only where it must tell equal hashes apart; without one it stands below every key of
//! its hash.
//!
//! A leaf spreads its entries over all its slots. A gap has no link, and any hash that keeps the
//! array sorted. So an entry lies within a few slots of where its hash points, however full the
//! leaf is: the parent can fetch those slots along with the header, and an insert moves few.

use std::cmp::Ordering;
use std::ops::Range;

use super::items::{Attributes, Entry, Items};
use super::node::{
    self, BODY, COUNT, FIRST_CHILD, Guess, Layout, LeafValue, Location, Position, Probe,
};
use crate::error::Result;
use crate::memory::{Attempt, Edit, Fields, Kind, Page, PageId, Upcoming, View};
use crate::rows::{Link, Reader};
use crate::sys::cpu;

const SLOTS: usize = 44;
const LOWEST: usize = 48;
const SCALE: usize = 52;

const HASH_LEN: usize = 4;
const WORD_LEN: usize = 8;
/// Marks a placeholder. It is the lowest of a link's spare bits.
const PLACEHOLDER: u64 = Link::SPARE & Link::SPARE.wrapping_neg();

/// How many hashes around the estimate are compared at once.
const WINDOW: usize = 16;
/// A leaf is spread out anew if this many entries beyond its range crowd one end.
const MAX_CROWD: usize = 32;

/// Makes the hashes from `lowest` to `highest` point evenly to the first `slots`.
fn set_range(node: &mut [u8], lowest: u32, highest: u32, slots: usize) {
    let span = u64::from(highest.wrapping_sub(lowest)) + 1;
    node.set_u32(LOWEST, lowest);
    node.set_u32(SCALE, u32::try_from(((slots as u64) << 32) / span).unwrap_or(u32::MAX));
}

/// The slot that a hash points to, which may lie beyond the last.
#[inline(always)]
fn estimate(node: View<'_>, hash: u32) -> usize {
    ((u64::from(hash.saturating_sub(node.u32(LOWEST))) * u64::from(node.u32(SCALE))) >> 32) as usize
}

/// Where a node's arrays are.
#[derive(Clone, Copy)]
struct Arrays {
    slots: usize,
    is_leaf: bool,
}

impl Arrays {
    #[inline(always)]
    fn new(page_size: usize, is_leaf: bool) -> Self {
        let slot_len = HASH_LEN + if is_leaf { WORD_LEN } else { 2 * WORD_LEN };
        Self { slots: (page_size - BODY) / (4 * slot_len) * 4, is_leaf }
    }

    #[inline(always)]
    fn read(node: View<'_>, is_leaf: bool) -> Self {
        Self { slots: node.short(SLOTS), is_leaf }
    }

    #[inline(always)]
    fn of(node: View<'_>) -> Self {
        Self::read(node, node::level(node) == 0)
    }

    /// The most items. A tenth of a leaf stays gaps.
    #[inline]
    fn capacity(self) -> usize {
        if self.is_leaf { self.slots - self.slots / 10 } else { self.slots }
    }

    /// The slots that may hold an item.
    #[inline(always)]
    fn end(self, node: View<'_>) -> usize {
        if self.is_leaf { self.slots } else { node::count(node) }
    }

    #[inline(always)]
    fn hash(self, index: usize) -> usize {
        BODY + index * HASH_LEN
    }

    #[inline(always)]
    fn child(self, index: usize) -> usize {
        self.hash(self.slots) + index * WORD_LEN
    }

    #[inline(always)]
    fn link(self, index: usize) -> usize {
        self.child(if self.is_leaf { index } else { self.slots + index })
    }

    #[inline(always)]
    fn link_at(self, node: View<'_>, index: usize) -> Option<Link> {
        let word = node.u64(self.link(index));
        (word != 0).then_some(Link(word & !PLACEHOLDER))
    }

    #[inline]
    fn is_gap(self, node: View<'_>, index: usize) -> bool {
        self.is_leaf && node.u64(self.link(index)) == 0
    }

    #[inline]
    fn set(self, node: &mut [u8], index: usize, attributes: &Attributes) {
        let placeholder = if attributes.is_placeholder { PLACEHOLDER } else { 0 };
        node.set_u32(self.hash(index), attributes.hash);
        node.set_u64(self.link(index), attributes.link.map_or(0, |link| link.0 | placeholder));
        if let Some(child) = attributes.child {
            node.set_u64(self.child(index), child.0);
        }
    }

    #[inline]
    fn shift(self, node: &mut [u8], items: Range<usize>, to: usize) {
        if items.is_empty() {
            return;
        }
        node.copy_within(self.hash(items.start)..self.hash(items.end), self.hash(to));
        node.copy_within(self.link(items.start)..self.link(items.end), self.link(to));
        if !self.is_leaf {
            node.copy_within(self.child(items.start)..self.child(items.end), self.child(to));
        }
    }

    /// A leaf keeps the range that its slots were spread over.
    #[inline]
    fn set_count(self, node: &mut [u8], count: usize) {
        node.set_short(COUNT, count);
        if !self.is_leaf {
            let hashes = node[BODY..].as_chunks().0;
            let [lowest, highest] =
                [0, count.saturating_sub(1)].map(|at| u32::from_le_bytes(hashes[at]));
            set_range(node, lowest, highest, count);
        }
    }

    /// The first slot whose hash is not below `hash`.
    #[inline(always)]
    fn lower_bound(self, node: View<'_>, hash: u32) -> usize {
        let start =
            estimate(node, hash).saturating_sub(WINDOW / 2).min(self.slots.saturating_sub(WINDOW));
        node.prefetch(self.child(start + WINDOW / 2));
        let below = cpu::count_below(&node.u32s(self.hash(start)), hash);
        if (1..WINDOW).contains(&below) {
            return start + below;
        }
        let rest = if below == 0 { 0..start } else { start + WINDOW..self.end(node) };
        node::partition_point(rest, |index| node.u32(self.hash(index)) < hash)
    }

    /// Equal hashes are few, so they are tried in turn.
    #[inline(always)]
    fn search<'a>(
        self,
        reader: Reader<'a>,
        node: &Page<'a>,
        probe: Probe<'_>,
    ) -> Attempt<Position> {
        let mut index = self.lower_bound(node.view(), probe.hash);
        while node.view().u32(self.hash(index)) == probe.hash && index < self.end(node.view()) {
            let order = match self.link_at(node.view(), index) {
                Some(link) => {
                    reader.prefetch_row(link);
                    reader.row(node, link)?.compare_key(probe.key)?
                }
                None => Ordering::Less,
            };
            if order != Ordering::Less {
                return Ok(Position { index, is_found: order.is_eq() });
            }
            index += 1;
        }
        Ok(Position { index, is_found: false })
    }

    /// Moves the items between `index` and the nearest gap, and gives the slot that is then free.
    #[inline]
    fn open_slot(self, node: &mut Edit<'_>, index: usize, hash: u32) -> Option<usize> {
        let view = node.view();
        let is_in_range = hash >= view.u32(LOWEST) && estimate(view, hash) < self.slots;
        let gap = match self.is_leaf {
            true => (0..if is_in_range { self.slots } else { MAX_CROWD })
                .flat_map(|distance| [index + distance, index.wrapping_sub(distance + 1)])
                .find(|&slot| slot < self.slots && self.is_gap(view, slot))?,
            false => node::count(view),
        };
        if gap >= index {
            self.shift(node, index..gap, index + 1);
            Some(index)
        } else {
            self.shift(node, gap + 1..index, gap);
            Some(index - 1)
        }
    }

    /// Puts each entry as near as may be to where its hash points, and gives each gap the hash that
    /// points to it.
    fn spread(self, leaf: &mut [u8], items: &Items, range: Range<usize>) {
        let hash_of = |index: usize| items.get(index).attributes.hash;
        let (lowest, highest) = match range.len() {
            ..WINDOW => (0, u32::MAX),
            _ => (hash_of(range.start), hash_of(range.end - 1)),
        };
        set_range(leaf, lowest, highest, self.slots);
        leaf[self.link(0)..self.link(self.slots)].fill(0);
        let step = (u64::from(highest.wrapping_sub(lowest)) << 16) / self.slots as u64;
        let mut next = range.start;
        let mut last_hash = 0;
        for slot in 0..self.slots {
            let own = lowest.wrapping_add((((2 * slot as u64 + 1) * step) >> 17) as u32);
            let slot_end = lowest.saturating_add((((slot as u64 + 1) * step) >> 16) as u32);
            let must_fill = range.end - next == self.slots - slot;
            if next < range.end && (hash_of(next) <= slot_end || must_fill) {
                self.set(leaf, slot, &items.get(next).attributes);
                (last_hash, next) = (hash_of(next), next + 1);
            } else {
                leaf.set_u32(self.hash(slot), own.max(last_hash));
            }
        }
    }
}

#[derive(Clone, Copy)]
pub struct HashOrder;

impl Layout for HashOrder {
    const KIND: Kind = Kind::HashNode;
    const PACKS_TIGHT: bool = false;

    #[inline(always)]
    fn inlines(_: usize, _: usize, _: usize) -> bool {
        false
    }

    #[inline(always)]
    fn stored_key(_: usize, _: &[u8]) -> (&[u8], bool) {
        (&[], true)
    }

    fn separator<'a>(left: &Entry<'_>, right: &Entry<'a>) -> Option<Entry<'a>> {
        let attributes = Attributes { hash: right.attributes.hash, ..Attributes::default() };
        (left.attributes.hash != attributes.hash)
            .then_some(Entry { attributes, ..Entry::default() })
    }

    #[inline(always)]
    fn search<'a>(reader: Reader<'a>, leaf: &Page<'a>, probe: Probe<'_>) -> Attempt<Position> {
        Arrays::read(leaf.view(), true).search(reader, leaf, probe)
    }

    #[inline(always)]
    fn route<'a>(reader: Reader<'a>, node: &Page<'a>, probe: Probe<'_>) -> Attempt<usize> {
        Arrays::read(node.view(), false).search(reader, node, probe).map(Position::above)
    }

    /// Inner nodes are few, and mostly in the processor's caches.
    #[inline(always)]
    fn prefetch_route(_: View<'_>, _: Probe<'_>) {}

    /// A leaf's range of hashes is about the range between its two separators.
    #[inline(always)]
    fn prefetch_child(parent: View<'_>, index: usize, hash: u32, child: Upcoming) {
        if node::level(parent) == 1 {
            let (inner, leaf) = (Arrays::read(parent, false), Arrays::new(parent.size(), true));
            let lowest = if index == 0 { 0 } else { parent.u32(inner.hash(index - 1)) };
            let span = parent.u32(inner.hash(index)).wrapping_sub(lowest) / leaf.slots as u32;
            let slot = (hash.wrapping_sub(lowest) / (span + 1)) as usize;
            child.prefetch(leaf.hash(slot) - WINDOW / 2 * HASH_LEN, 2);
            child.prefetch(leaf.link(slot) - WINDOW / 4 * WORD_LEN, 2);
        }
    }

    #[inline(always)]
    fn guess(reader: Reader<'_>, leaf: View<'_>, probe: Probe<'_>) -> Guess {
        let arrays = Arrays::read(leaf, true);
        let index = arrays.lower_bound(leaf, probe.hash);
        if leaf.u32(arrays.hash(index)) != probe.hash || index >= arrays.slots {
            return Guess::Absent;
        }
        let word = leaf.u64(arrays.link(index));
        if word == 0 || word & PLACEHOLDER != 0 {
            return Guess::Unknown;
        }
        reader.prefetch_row(Link(word));
        Guess::Row(Link(word))
    }

    #[inline(always)]
    fn child(node: View<'_>, index: usize) -> PageId {
        let arrays = Arrays::read(node, false);
        PageId(node.u64(if index == 0 { FIRST_CHILD } else { arrays.child(index - 1) }))
    }

    fn separator_row(node: View<'_>, index: usize) -> Option<Link> {
        Arrays::of(node).link_at(node, index)
    }

    #[inline]
    fn end(node: View<'_>) -> usize {
        Arrays::of(node).end(node)
    }

    fn items_before(node: View<'_>, index: usize) -> usize {
        let arrays = Arrays::of(node);
        (0..index).filter(|&slot| !arrays.is_gap(node, slot)).count()
    }

    #[inline(always)]
    fn leaf_value(leaf: View<'_>, index: usize) -> LeafValue {
        let word = leaf.u64(Arrays::read(leaf, true).link(index));
        let is_placeholder = word & PLACEHOLDER != 0 || word == 0;
        LeafValue {
            location: Location::Row(Link(word & !PLACEHOLDER)),
            room: WORD_LEN,
            is_placeholder,
        }
    }

    #[inline(always)]
    fn inline_value(_: View<'_>, _: usize, _: &[u8]) -> Option<(usize, usize)> {
        None
    }

    #[inline(always)]
    fn append_inline(_: View<'_>, _: usize, _: &mut Vec<u8>) -> Result<Option<usize>> {
        Ok(None)
    }

    #[inline]
    fn fill(node: View<'_>) -> (usize, usize) {
        (node::count(node), Arrays::of(node).capacity())
    }

    #[inline]
    fn try_put(node: &mut Edit<'_>, position: Position, entry: &Entry<'_>) -> bool {
        let (arrays, count) = (Arrays::of(node.view()), node::count(node.view()));
        let slot = match position.is_found {
            true => Some(position.index),
            false if count < arrays.capacity() => {
                arrays.open_slot(node, position.index, entry.attributes.hash)
            }
            false => None,
        };
        let Some(slot) = slot else { return false };
        arrays.set(node, slot, &entry.attributes);
        arrays.set_count(node, count + usize::from(!position.is_found));
        true
    }

    fn remove(node: &mut Edit<'_>, index: usize) {
        let arrays = Arrays::of(node.view());
        let count = node::count(node.view());
        if arrays.is_leaf {
            node.set_u64(arrays.link(index), 0);
        } else {
            arrays.shift(node, index + 1..count, index);
            node.set_u32(arrays.hash(count - 1), u32::MAX);
        }
        arrays.set_count(node, count - 1);
    }

    fn decode(node: View<'_>, items: &mut Items) {
        let arrays = Arrays::of(node);
        for index in (0..arrays.end(node)).filter(|&slot| !arrays.is_gap(node, slot)) {
            let link = arrays.link_at(node, index);
            let attributes = Attributes {
                hash: node.u32(arrays.hash(index)),
                link,
                child: (!arrays.is_leaf).then(|| PageId(node.u64(arrays.child(index)))),
                is_truncated: link.is_some(),
                is_placeholder: node.u64(arrays.link(index)) & PLACEHOLDER != 0,
                padding: 0,
            };
            items.adopt(0, 0, attributes);
        }
    }

    fn weight(_: &Entry<'_>) -> usize {
        1
    }

    fn fits(page_size: usize, items: &Items, range: Range<usize>) -> bool {
        range.len() <= Arrays::new(page_size, items.level == 0).capacity()
    }

    fn encode(node: &mut [u8], items: &Items, range: Range<usize>) {
        let arrays = Arrays::new(node.len(), items.level == 0);
        let count = range.len();
        node.set_short(SLOTS, arrays.slots);
        if arrays.is_leaf {
            return arrays.spread(node, items, range);
        }
        node[arrays.hash(count)..arrays.hash(arrays.slots)].fill(u8::MAX);
        for (index, entry) in items.entries(range).enumerate() {
            arrays.set(node, index, &entry.attributes);
        }
        arrays.set_count(node, count);
    }

    fn validate(node: View<'_>) -> Result<(), &'static str> {
        let arrays = Arrays::of(node);
        let count = node::count(node);
        if arrays.slots != Arrays::new(node.size(), arrays.is_leaf).slots
            || count > arrays.capacity()
            || count != Self::items_before(node, arrays.end(node))
        {
            return Err("its count of items is wrong");
        }
        let hash = |index| node.u32(arrays.hash(index));
        let is_in_order = (0..arrays.slots).map(hash).is_sorted()
            && (arrays.end(node)..arrays.slots).all(|unused| hash(unused) == u32::MAX);
        if !is_in_order {
            return Err("its hashes are out of order");
        }
        let mut links = (0..arrays.end(node)).filter_map(|index| arrays.link_at(node, index));
        let is_wrong = |link: Link| link.0 == 0 || link.index() == PageId::of(node).index();
        if links.any(is_wrong) { Err("a link is wrong") } else { Ok(()) }
    }
}

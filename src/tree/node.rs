//! What the two node layouts share, and what the tree asks of each.
//!
//! ```text
//! 40      42      44               56            64
//! | level | count | the layout's | first child | the layout's ...
//! ```
//!
//! An inner node with `count` separators has `count + 1` children. Separator `i` is at or below
//! every key of child `i + 1`, and above every key before.

use std::ops::Range;

use super::items::{Entry, Items};
use crate::error::Result;
use crate::memory::{Attempt, Edit, Fields, HEADER_LEN, Kind, Page, PageId, Upcoming, View};
use crate::rows::{Link, Reader};

const LEVEL: usize = HEADER_LEN;
pub const COUNT: usize = 42;
pub const FIRST_CHILD: usize = 56;
pub const BODY: usize = 64;

/// Leaves are at level 0.
#[inline(always)]
pub fn level(node: View<'_>) -> u8 {
    node.u8(LEVEL)
}

#[inline(always)]
pub fn count(node: View<'_>) -> usize {
    node.short(COUNT)
}

pub fn set_header(node: &mut [u8], level: u8, count: usize, first_child: PageId) {
    node[LEVEL] = level;
    node.set_short(COUNT, count);
    node.set_u64(FIRST_CHILD, first_child.0);
}

/// A key to look for. A tree is sorted by hash and then by key; in key order every hash is zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Probe<'k> {
    pub hash: u32,
    pub key: &'k [u8],
}

impl<'k> Probe<'k> {
    /// For a tree in key order.
    #[inline(always)]
    pub fn by_key(key: &'k [u8]) -> Self {
        Self { hash: 0, key }
    }
}

/// Where a key is in a node, or would go.
#[derive(Clone, Copy, Debug)]
pub struct Position {
    pub index: usize,
    pub is_found: bool,
}

impl Position {
    /// The index of the first item above the key.
    #[inline(always)]
    pub fn above(self) -> usize {
        self.index + usize::from(self.is_found)
    }
}

/// Where a leaf keeps an entry's value.
#[derive(Clone, Copy, Debug)]
pub enum Location {
    Inline { at: usize, len: usize },
    Row(Link),
}

/// What a leaf holds for a key.
#[derive(Clone, Copy, Debug)]
pub struct LeafValue {
    pub location: Location,
    /// The bytes that the value or its link may take without the entry growing.
    pub room: usize,
    /// The entry only reserves room for a batch that is not applied yet. Readers do not see it.
    pub is_placeholder: bool,
}

/// What a leaf's slots say of a key. It is valid if the leaf's version check succeeds.
#[derive(Clone, Copy, Debug)]
pub enum Guess {
    Absent,
    /// If this row has the key, it is the entry.
    Row(Link),
    /// If this item has the key, it is the entry.
    Item(usize),
    Unknown,
}

/// A way to lay out nodes. Functions that take a `View` or a `Page` may be shown any bytes at all.
pub trait Layout: Copy {
    const KIND: Kind;
    /// Whether keys arrive in runs, and leaves are most of the data. A full leaf then tries its
    /// neighbours before it splits, and a split at either end leaves the old node full.
    const PACKS_TIGHT: bool;

    /// Whether a leaf holds this entry itself.
    fn inlines(page_size: usize, key_len: usize, value_len: usize) -> bool;

    /// The part of a key that a node holds, and whether the node needs the rest from a row.
    fn stored_key(page_size: usize, key: &[u8]) -> (&[u8], bool);

    /// The shortest separator between two neighbours, or `None` if it needs a row.
    fn separator<'a>(left: &Entry<'_>, right: &Entry<'a>) -> Option<Entry<'a>>;

    /// Finds a key in a leaf.
    fn search<'a>(reader: Reader<'a>, leaf: &Page<'a>, probe: Probe<'_>) -> Attempt<Position>;

    /// The value of a leaf's item, as an offset and a length, if it lies there beside `key`. The
    /// key has the leaf's prefix.
    fn inline_value(leaf: View<'_>, index: usize, key: &[u8]) -> Option<(usize, usize)>;

    /// The child of an inner node that a key belongs to.
    fn route<'a>(reader: Reader<'a>, node: &Page<'a>, probe: Probe<'_>) -> Attempt<usize>;

    /// Prefetches what [`Self::route`] reads beyond the node's first cache lines.
    fn prefetch_route(node: View<'_>, probe: Probe<'_>);

    /// Prefetches what a search for `hash` will read first in child `index`.
    fn prefetch_child(parent: View<'_>, index: usize, hash: u32, child: Upcoming);

    /// Looks at a leaf's slots alone, and prefetches the entry that they point to.
    fn guess(reader: Reader<'_>, leaf: View<'_>, probe: Probe<'_>) -> Guess;

    fn child(node: View<'_>, index: usize) -> PageId;

    /// The row of a separator that has one.
    fn separator_row(node: View<'_>, index: usize) -> Option<Link>;

    /// The index after the last item. A leaf may have gaps below it, which read as placeholders.
    fn end(node: View<'_>) -> usize;

    /// How many items lie below an index.
    fn items_before(node: View<'_>, index: usize) -> usize;

    fn leaf_value(leaf: View<'_>, index: usize) -> LeafValue;

    /// Appends the key and the value of an entry that is inline and no placeholder, and gives the
    /// key's length.
    fn append_inline(leaf: View<'_>, index: usize, out: &mut Vec<u8>) -> Result<Option<usize>>;

    /// How much of the node's body is in use, and the body's capacity in the same unit.
    fn fill(node: View<'_>) -> (usize, usize);

    /// Inserts or replaces an item if that needs no rearranging. Replacing an item with one that is
    /// no larger always succeeds.
    fn try_put(node: &mut Edit<'_>, position: Position, entry: &Entry<'_>) -> bool;

    /// Removes an item. In an inner node, the child after the separator goes with it.
    fn remove(node: &mut Edit<'_>, index: usize);

    /// Appends a node's items.
    fn decode(node: View<'_>, items: &mut Items);

    /// An item's approximate size, by which a split finds the middle.
    fn weight(entry: &Entry<'_>) -> usize;

    fn fits(page_size: usize, items: &Items, range: Range<usize>) -> bool;

    /// Writes the body of a node that has `range` of `items`, which fit.
    fn encode(node: &mut [u8], items: &Items, range: Range<usize>);

    /// Checks all that the functions which change a node rely on.
    fn validate(node: View<'_>) -> Result<(), &'static str>;
}

/// The first index of `range` for which `is_below` is false. It takes no branch on the answers.
#[inline(always)]
pub fn partition_point(range: Range<usize>, is_below: impl Fn(usize) -> bool) -> usize {
    let (mut base, mut len) = (range.start, range.len());
    if len == 0 {
        return base;
    }
    while len > 1 {
        let half = len / 2;
        base = std::hint::select_unpredictable(is_below(base + half), base + half, base);
        len -= half;
    }
    base + usize::from(is_below(base))
}

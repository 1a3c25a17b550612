//! Reading and writing one item of a key-order node.

use std::ops::Range;

use super::slots::{SLOT_LEN, Slots, head_of};
use super::{KeyOrder, PREFIX_LEN, WORD_LEN, max_key_len};
use crate::error::{Result, reserve};
use crate::memory::{Fields, PageId, View};
use crate::rows::Link;
use crate::tree::items::{Entry, Items};
use crate::tree::node::{self, BODY, Layout};

const CELL_HEADER: usize = 2;

pub const BODY_LEN_BITS: usize = 0x0FFF;
pub const LINKED: usize = 0x1000;
pub const TRUNCATED: usize = 0x2000;
pub const PLACEHOLDER: usize = 0x4000;
const PADDED: usize = 0x8000;

#[inline]
fn body_len(Entry { value, attributes, .. }: &Entry<'_>) -> usize {
    usize::from(attributes.link.is_some()) * WORD_LEN
        + value.len()
        + usize::from(attributes.padding)
}

#[inline]
pub fn cell_len(entry: &Entry<'_>, prefix_len: usize) -> usize {
    CELL_HEADER + entry.key.len() - prefix_len + body_len(entry)
}

/// Writes an item's slot at `slot`, and its cell at `at`.
#[inline]
pub fn write_item(node: &mut [u8], prefix_len: usize, slot: usize, at: usize, entry: &Entry<'_>) {
    let (suffix, attributes) = (&entry.key[prefix_len..], entry.attributes);
    node.set_u64(
        slot,
        u64::from(head_of(suffix)) | (at as u64) << 32 | (suffix.len() as u64) << 48,
    );
    if let Some(child) = attributes.child {
        node.set_u64(slot + SLOT_LEN, child.0);
    }
    let flag = |is_set: bool, flag: usize| if is_set { flag } else { 0 };
    let flags = flag(attributes.link.is_some(), LINKED)
        | flag(attributes.is_truncated, TRUNCATED)
        | flag(attributes.is_placeholder, PLACEHOLDER)
        | flag(attributes.padding > 0, PADDED);
    node.set_short(at, flags | body_len(entry));
    node.set(at + CELL_HEADER, suffix);
    let mut at = at + CELL_HEADER + suffix.len();
    if let Some(link) = attributes.link {
        node.set_u64(at, link.0);
        at += WORD_LEN;
    }
    node.set(at, entry.value);
    if attributes.padding > 0 {
        debug_assert!(attributes.padding >= 2, "padding ends in its length");
        let padding = usize::from(attributes.padding);
        node.set_short(at + entry.value.len() + padding - 2, padding);
    }
}

/// Reads one item.
#[derive(Clone, Copy)]
pub struct Cell<'a> {
    node: View<'a>,
    pub at: usize,
    pub suffix_len: usize,
    pub header: usize,
}

impl<'a> Cell<'a> {
    #[inline(always)]
    pub fn read(node: View<'a>, index: usize) -> Self {
        Self::at_slot(node, Slots::of(node).at(index))
    }

    #[inline(always)]
    pub fn of_leaf(leaf: View<'a>, index: usize) -> Self {
        Self::at_slot(leaf, Slots::read(leaf, true).at(index))
    }

    #[inline(always)]
    fn at_slot(node: View<'a>, slot: usize) -> Self {
        let at = node.short(slot + 4);
        Self { node, at, suffix_len: node.short(slot + 6), header: node.short(at) }
    }

    #[inline(always)]
    pub fn has(self, flag: usize) -> bool {
        self.header & flag != 0
    }

    #[inline(always)]
    pub fn suffix(self) -> usize {
        self.at + CELL_HEADER
    }

    #[inline(always)]
    pub fn body(self) -> Range<usize> {
        let start = self.suffix() + self.suffix_len;
        start..start + (self.header & BODY_LEN_BITS)
    }

    #[inline(always)]
    pub fn len(self) -> usize {
        self.body().end - self.at
    }

    #[inline(always)]
    pub fn padding(self) -> usize {
        if self.has(PADDED) { self.node.short(self.body().end - 2) } else { 0 }
    }

    /// The length of the body without its padding.
    #[inline(always)]
    pub fn content_len(self) -> usize {
        self.body().len().saturating_sub(self.padding())
    }

    #[inline(always)]
    pub fn link(self) -> Link {
        Link(self.node.u64(self.body().start))
    }

    /// Appends the key, as far as the node holds it, and `more` bytes of the body.
    #[inline(always)]
    pub fn append(self, more: usize, out: &mut Vec<u8>) -> Result<usize> {
        let (start, prefix_len) = (out.len(), self.node.short(PREFIX_LEN));
        reserve(out, prefix_len + self.suffix_len + more + View::APPEND_SLACK)?;
        self.node.append(BODY, prefix_len, out);
        let prefix_len = out.len() - start;
        self.node.append(self.suffix(), self.suffix_len + more, out);
        Ok((prefix_len + self.suffix_len).min(out.len() - start))
    }

    /// Copies the key and `more` bytes after it to `items`, and gives the key's length.
    #[inline(always)]
    pub fn copy(self, more: usize, items: &mut Items) -> usize {
        let prefix_len = self.node.short(PREFIX_LEN);
        items.copy_bytes(self.node, BODY, prefix_len);
        items.copy_bytes(self.node, self.suffix(), self.suffix_len + more);
        prefix_len + self.suffix_len
    }
}

pub fn is_sound(cell: Cell<'_>, prefix_len: usize) -> bool {
    let node = cell.node;
    let key_len = prefix_len + cell.suffix_len;
    let is_leaf = node::level(node) == 0;
    let has_right_body = match cell.has(LINKED) {
        true => cell.content_len() == WORD_LEN,
        false if is_leaf => KeyOrder::inlines(node.size(), key_len, cell.content_len()),
        false => cell.content_len() == 0,
    };
    has_right_body
        && key_len <= max_key_len(node.size())
        && (!cell.has(PADDED) || (2..=cell.body().len()).contains(&cell.padding()))
        && (!cell.has(TRUNCATED) || cell.has(LINKED))
        && (!cell.has(LINKED) || cell.link().index() != PageId::of(node).index())
}

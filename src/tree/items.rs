//! A node's items outside any page, which is how splits and merges see both layouts.

use std::ops::Range;

use super::node::{self, Layout, Position};
use crate::allocator::Scratch;
use crate::memory::{PageId, View};
use crate::rows::Link;

/// A shorter copy is rounded up to this constant length, which needs no call of `memcpy`.
const SHORT_COPY: usize = 16;

/// What an item has beside its bytes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Attributes {
    pub hash: u32,
    pub link: Option<Link>,
    /// In an inner node, the child after the separator.
    pub child: Option<PageId>,
    /// The node has only a part of the key, and the row has all of it.
    pub is_truncated: bool,
    pub is_placeholder: bool,
    /// Unused bytes, reserved for a batch that is not applied yet. Padding ends in its 2-byte length,
    /// so this is never 1.
    pub padding: u16,
}

/// One item of a node: an entry of a leaf, or a separator.
#[derive(Clone, Copy, Debug, Default)]
pub struct Entry<'a> {
    /// As much of the key as the node holds.
    pub key: &'a [u8],
    /// Empty if the item links to a row.
    pub value: &'a [u8],
    pub attributes: Attributes,
}

#[derive(Clone, Copy, Default)]
struct Record {
    at: u32,
    key_len: u16,
    value_len: u16,
    attributes: Attributes,
}

/// The decoded items of one or two nodes. Their memory is [`Scratch`], so a write that is in the WAL
/// can always split and merge nodes.
pub struct Items {
    pub level: u8,
    pub first_child: PageId,
    /// The keys and the values, up to `bytes_len`.
    bytes: Scratch<u8>,
    bytes_len: usize,
    records: Scratch<Record>,
}

impl Items {
    pub fn new(level: u8, first_child: PageId) -> Self {
        let bytes = Scratch::new();
        let records = Scratch::new();
        Self { level, first_child, bytes, bytes_len: 0, records }
    }

    pub fn of<L: Layout>(node: View<'_>) -> Self {
        let mut items = Self::new(node::level(node), L::child(node, 0));
        items.extend::<L>(node);
        items
    }

    pub fn extend<L: Layout>(&mut self, node: View<'_>) {
        node.warm();
        self.records.reserve(node::count(node) + 1);
        L::decode(node, self);
    }

    pub fn len(&self) -> usize {
        self.records.len()
    }

    /// Makes room for `len` more bytes of keys and values.
    #[inline]
    pub fn reserve_bytes(&mut self, len: usize) {
        self.bytes.grow_to(self.bytes_len + len + SHORT_COPY);
    }

    /// Appends bytes of a node to the keys and the values. A layout then calls [`Items::adopt`].
    #[inline(always)]
    pub fn copy_bytes(&mut self, node: View<'_>, at: usize, len: usize) {
        self.reserve_bytes(len);
        let room = &mut self.bytes[self.bytes_len..];
        if len <= SHORT_COPY {
            node.copy(at, &mut room[..SHORT_COPY]);
        } else {
            node.copy(at, &mut room[..len]);
        }
        self.bytes_len += len;
    }

    fn push_bytes(&mut self, bytes: &[u8]) {
        let end = self.bytes_len + bytes.len();
        self.bytes.grow_to(end);
        self.bytes[self.bytes_len..end].copy_from_slice(bytes);
        self.bytes_len = end;
    }

    /// Adds an item whose key and value are the last of the bytes.
    #[inline]
    pub fn adopt(&mut self, key_len: usize, value_len: usize, attributes: Attributes) {
        let at = (self.bytes_len - key_len - value_len) as u32;
        self.records.push(Record {
            at,
            key_len: key_len as u16,
            value_len: value_len as u16,
            attributes,
        });
    }

    pub fn push(&mut self, entry: &Entry<'_>) {
        self.push_bytes(entry.key);
        self.push_bytes(entry.value);
        self.adopt(entry.key.len(), entry.value.len(), entry.attributes);
    }

    /// Inserts or replaces.
    pub fn put(&mut self, position: Position, entry: &Entry<'_>) {
        self.push(entry);
        if position.is_found {
            let last = self.len() - 1;
            self.records[position.index] = self.records[last];
            self.records.truncate(last);
        } else {
            self.records[position.index..].rotate_right(1);
        }
    }

    /// Adds all of `other`'s items after these.
    pub fn append(&mut self, other: &Self) {
        let shift = self.bytes_len as u32;
        self.push_bytes(&other.bytes[..other.bytes_len]);
        self.records.reserve(other.len());
        for &record in other.records.iter() {
            self.records.push(Record { at: record.at + shift, ..record });
        }
    }

    #[inline]
    pub fn get(&self, index: usize) -> Entry<'_> {
        let Record { at, key_len, value_len, attributes } = self.records[index];
        let (key, rest) = self.bytes[at as usize..].split_at(key_len.into());
        Entry { key, value: &rest[..value_len.into()], attributes }
    }

    pub fn entries(&self, range: Range<usize>) -> impl Iterator<Item = Entry<'_>> {
        range.map(|index| self.get(index))
    }

    /// The child before item `index`.
    pub fn child_before(&self, index: usize) -> PageId {
        let before = index.checked_sub(1).and_then(|before| self.records[before].attributes.child);
        before.unwrap_or(self.first_child)
    }

    /// Makes `node` hold `range` of the items, which fit.
    pub fn write<L: Layout>(&self, node: &mut [u8], range: Range<usize>) {
        node::set_header(node, self.level, range.len(), self.child_before(range.start));
        L::encode(node, self, range);
    }
}

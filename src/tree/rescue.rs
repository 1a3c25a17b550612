//! Finding the entries of a partition whose pages may be damaged, and decoding single nodes.
//!
//! The walk from the root gives exactly the tree's entries. Only if it meets a *hole*, a node that
//! cannot be read, are the other pages searched for *orphans*: the leaves below a lost inner node, and
//! the rows of a lost leaf.

use std::marker::PhantomData;

use rustc_hash::FxHashSet;

use super::ExpiryEntry;
use super::items::{Entry, Items};
use super::node::Layout;
use crate::error::{Error, ErrorKind, Result};
use crate::memory::{Kind, PageCopy, View};
use crate::rows::{Link, Pages, StoredRow, Value};

/// What a fault may have cost.
pub enum Loss<'a> {
    /// One entry, with its key if that is known.
    Entry(Option<&'a [u8]>),
    /// The entries of a node. In key order, their keys lie in this span.
    Node(KeySpan<'a>),
}

/// An inclusive lower bound and an exclusive upper bound, where they are known.
pub type KeySpan<'a> = (Option<&'a [u8]>, Option<&'a [u8]>);

/// Receives the entries that a rescue finds, and the losses that it meets.
pub trait Finder {
    /// An orphan's key may have been found before. The entry that was found first is then the one to
    /// keep.
    fn entry(&mut self, key: &[u8], value: Value<'_>, is_orphan: bool) -> Result<()>;

    fn loss(&mut self, loss: Loss<'_>, cause: Error);
}

pub struct Rescue<'a, L> {
    pages: &'a dyn Pages,
    finder: &'a mut dyn Finder,
    /// The nodes that have been read.
    nodes: FxHashSet<u32>,
    /// The rows that belong to separators, or cannot be read.
    skipped_rows: FxHashSet<(u32, u8)>,
    /// Some node that could not be read may have had children.
    lacks_parent: bool,
    has_hole: bool,
    layout: PhantomData<L>,
}

impl<'a, L: Layout> Rescue<'a, L> {
    pub fn new(pages: &'a dyn Pages, finder: &'a mut dyn Finder) -> Self {
        Self {
            pages,
            finder,
            nodes: FxHashSet::default(),
            skipped_rows: FxHashSet::default(),
            lacks_parent: false,
            has_hole: false,
            layout: PhantomData,
        }
    }

    /// Walks the tree, and tells whether it has a hole.
    pub fn walk(&mut self, root: u32) -> Result<bool> {
        self.descend(root, None, (None, None)).map(|()| self.has_hole)
    }

    fn descend(&mut self, index: u32, level: Option<u8>, span: KeySpan<'_>) -> Result<()> {
        let items = self.pages.get_as(index, L::KIND).and_then(|it| {
            let items = Items::of::<L>(it.view());
            match level.is_none_or(|level| level == items.level) && self.nodes.insert(index) {
                true => Ok(items),
                false => Err(self.pages.fault(index, "it is not the node that its parent names")),
            }
        });
        let items = match items {
            Ok(items) => items,
            Err(cause) => {
                self.has_hole = true;
                self.lacks_parent |= level != Some(0);
                self.finder.loss(Loss::Node(span), cause);
                return Ok(());
            }
        };
        self.take(&items, false)?;
        let Some(below) = items.level.checked_sub(1) else { return Ok(()) };
        // A separator that is cut short, or is a hash, bounds no keys.
        let bound = |at: usize| {
            let separator = (at < items.len() && L::KIND == Kind::KeyNode).then(|| items.get(at));
            separator.filter(|it| !it.attributes.is_truncated).map(|it| it.key)
        };
        (0..=items.len()).try_for_each(|at| {
            let span = (at.checked_sub(1).and_then(bound).or(span.0), bound(at).or(span.1));
            self.descend(items.child_before(at).index(), Some(below), span)
        })
    }

    /// Takes the entries of a leaf, or notes the rows of an inner node.
    fn take(&mut self, items: &Items, is_orphan: bool) -> Result<()> {
        for entry in items.entries(0..items.len()).filter(|it| !it.attributes.is_placeholder) {
            match entry.attributes.link {
                Some(link) if items.level > 0 => _ = self.skipped_rows.insert(row_id(link)),
                Some(link) => self.follow(link, &entry, is_orphan)?,
                None if items.level > 0 => {}
                None => {
                    self.finder.entry(entry.key, Value::without_expiry(entry.value), is_orphan)?
                }
            }
        }
        Ok(())
    }

    fn follow(&mut self, link: Link, entry: &Entry<'_>, is_orphan: bool) -> Result<()> {
        let key = (!entry.attributes.is_truncated).then_some(entry.key);
        let row = match self.pages.get_as(link.index(), Kind::Data) {
            Ok(head) => self.read_row(head.view(), link, key)?,
            Err(cause) => {
                self.finder.loss(Loss::Entry(key), cause);
                None
            }
        };
        if let Some(row) = row {
            self.report_row(&row, is_orphan)?;
        }
        Ok(())
    }

    fn read_row(
        &mut self,
        head: View<'_>,
        link: Link,
        key: Option<&[u8]>,
    ) -> Result<Option<StoredRow>> {
        match StoredRow::read(self.pages, head, link) {
            Err(refusal) if refusal.kind() == ErrorKind::OutOfMemory => Err(refusal),
            Err(cause) => {
                let in_head = StoredRow::key_in_head(head, link);
                self.finder.loss(Loss::Entry(key.or(in_head.as_deref())), cause);
                self.skipped_rows.insert(row_id(link));
                Ok(None)
            }
            Ok(row) => Ok(Some(row)),
        }
    }

    fn report_row(&mut self, row: &StoredRow, is_orphan: bool) -> Result<()> {
        self.finder.entry(row.key(), Value { bytes: row.value(), expiry: row.expiry }, is_orphan)
    }

    /// Searches the pages that are `in_use` for orphans. If the partition `has_expiry_index`, some of
    /// those pages may be that index's nodes, which hold no entries.
    pub fn search(
        &mut self,
        in_use: impl Iterator<Item = u32> + Clone,
        has_expiry_index: bool,
    ) -> Result<()> {
        let pages = self.pages;
        let of_kind = |kind| {
            let get = move |index| Some((index, pages.get_as(index, kind).ok()?));
            in_use.clone().filter_map(get)
        };
        let mut has_orphans = false;
        for (index, node) in self.lacks_parent.then(|| of_kind(L::KIND)).into_iter().flatten() {
            let items = Items::of::<L>(node.view());
            if self.nodes.insert(index) && !(has_expiry_index && has_only_expiry_entries(&items)) {
                has_orphans = true;
                self.take(&items, true)?;
            }
        }
        of_kind(Kind::Data)
            .try_for_each(|(index, page)| self.search_rows(index, &page, has_orphans))
    }

    /// If an inner node is lost, a row that looks like a separator's row is skipped.
    fn search_rows(&mut self, index: u32, page: &PageCopy, lacks_inner_node: bool) -> Result<()> {
        let page = page.view();
        for link in StoredRow::links(index, page) {
            if !self.skipped_rows.contains(&row_id(link))
                && let Some(row) = self.read_row(page, link, None)?
                && !(lacks_inner_node
                    && row.value().is_empty()
                    && L::stored_key(page.size(), row.key()).1)
            {
                self.report_row(&row, true)?;
            }
        }
        Ok(())
    }
}

fn row_id(link: Link) -> (u32, u8) {
    (link.index(), link.item())
}

fn has_only_expiry_entries(items: &Items) -> bool {
    let is_expiry_entry = |entry: Entry<'_>| {
        entry.attributes.link.is_none()
            && entry.value.is_empty()
            && ExpiryEntry::from_key(entry.key).is_some()
    };
    items.level == 0 && items.entries(0..items.len()).all(is_expiry_entry)
}

/// The contents of a node of either layout.
pub struct DecodedNode {
    /// A leaf has level 0.
    pub level: u8,
    /// Only an inner node has a first child.
    pub first_child: Option<u32>,
    pub items: Vec<DecodedItem>,
}

/// An entry of a leaf, or a separator of an inner node.
pub struct DecodedItem {
    pub key: DecodedKey,
    /// The value, if it is in the leaf and not in a row.
    pub value: Option<Vec<u8>>,
    pub row: Option<Link>,
    /// The child after a separator.
    pub child: Option<u32>,
}

/// What a node holds of a key.
pub enum DecodedKey {
    Hash(u32),
    Bytes { bytes: Vec<u8>, is_truncated: bool },
}

/// Decodes a node whose structure has been validated.
pub fn decode_node<L: Layout>(node: View<'_>) -> DecodedNode {
    let items = Items::of::<L>(node);
    let is_leaf = items.level == 0;
    let decode_item = |Entry { key, value, attributes }| DecodedItem {
        key: match L::KIND {
            Kind::KeyNode => {
                DecodedKey::Bytes { bytes: key.to_vec(), is_truncated: attributes.is_truncated }
            }
            _ => DecodedKey::Hash(attributes.hash),
        },
        value: (is_leaf && attributes.link.is_none()).then(|| value.to_vec()),
        row: attributes.link,
        child: attributes.child.map(|child| child.index()),
    };
    DecodedNode {
        level: items.level,
        first_child: (!is_leaf).then(|| items.first_child.index()),
        items: items.entries(0..items.len()).map(decode_item).collect(),
    }
}

//! Finding the entries of a partition whose pages may be damaged.
//!
//! The walk from the root gives exactly what the tree has. Only if that meets a hole are the other
//! pages searched, for *strays*: leaves that a lost node led to, and rows that a lost leaf did.

use std::marker::PhantomData;

use rustc_hash::FxHashSet;

use super::ExpiryEntry;
use super::items::{Entry, Items};
use super::node::Layout;
use crate::error::{Error, ErrorKind, Result};
use crate::findings::{Fact, Facts, facts};
use crate::memory::{Kind, PageCopy, View};
use crate::rows::{Link, Pages, StoredRow, Value};

/// What a fault may have cost.
pub enum Loss<'a> {
    /// One entry, with its key if that is known.
    Entry(Option<&'a [u8]>),
    /// The entries of a node. In key order they lie from the one key up to the other.
    Node(Span<'a>),
}

pub type Span<'a> = (Option<&'a [u8]>, Option<&'a [u8]>);

/// Takes what is found.
pub trait Finder {
    /// A stray may have been found before, and the first find is the better one.
    fn entry(&mut self, key: &[u8], value: Value<'_>, is_stray: bool) -> Result<()>;

    fn loss(&mut self, loss: Loss<'_>, cause: Error);
}

pub struct Rescue<'a, L> {
    pages: &'a dyn Pages,
    finder: &'a mut dyn Finder,
    /// The nodes that have been read.
    nodes: FxHashSet<u32>,
    /// The rows that belong to separators, or cannot be read.
    no_entries: FxHashSet<(u32, u8)>,
    /// Some node that could not be read may have had children.
    lacks_parent: bool,
    has_hole: bool,
    layout: PhantomData<L>,
}

impl<'a, L: Layout> Rescue<'a, L> {
    pub fn new(pages: &'a dyn Pages, finder: &'a mut dyn Finder) -> Self {
        let (nodes, no_entries, lacks_parent, has_hole, layout) = Default::default();
        Self { pages, finder, nodes, no_entries, lacks_parent, has_hole, layout }
    }

    /// Walks the tree, and tells whether it has a hole.
    pub fn walk(&mut self, root: u32) -> Result<bool> {
        self.descend(root, None, (None, None)).map(|()| self.has_hole)
    }

    fn descend(&mut self, index: u32, level: Option<u8>, span: Span<'_>) -> Result<()> {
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
                (self.has_hole, self.lacks_parent) = (true, self.lacks_parent || level != Some(0));
                self.finder.loss(Loss::Node(span), cause);
                return Ok(());
            }
        };
        self.take(&items, false)?;
        let Some(below) = items.level.checked_sub(1) else { return Ok(()) };
        // A separator that is cut short, or is a hash, bounds no keys.
        let bound = |at: usize| {
            let separator = (at < items.len() && L::KIND == Kind::KeyNode).then(|| items.get(at));
            separator.filter(|it| !it.traits.is_truncated).map(|it| it.key)
        };
        (0..=items.len()).try_for_each(|at| {
            let span = (at.checked_sub(1).and_then(bound).or(span.0), bound(at).or(span.1));
            self.descend(items.child_before(at).index(), Some(below), span)
        })
    }

    /// Takes the entries of a leaf, or notes the rows of an inner node.
    fn take(&mut self, items: &Items, is_stray: bool) -> Result<()> {
        for entry in items.entries(0..items.len()).filter(|it| !it.traits.is_placeholder) {
            match entry.traits.link {
                Some(link) if items.level > 0 => _ = self.no_entries.insert(place_of(link)),
                Some(link) => self.follow(link, &entry, is_stray)?,
                None if items.level > 0 => {}
                None => {
                    self.finder.entry(entry.key, Value::without_expiry(entry.value), is_stray)?
                }
            }
        }
        Ok(())
    }

    fn follow(&mut self, link: Link, entry: &Entry<'_>, is_stray: bool) -> Result<()> {
        let key = (!entry.traits.is_truncated).then_some(entry.key);
        let row = match self.pages.get_as(link.index(), Kind::Data) {
            Ok(head) => self.read_row(head.view(), link, key)?,
            Err(cause) => {
                self.finder.loss(Loss::Entry(key), cause);
                None
            }
        };
        row.map_or(Ok(()), |row| self.give(&row, is_stray))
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
                self.no_entries.insert(place_of(link));
                Ok(None)
            }
            Ok(row) => Ok(Some(row)),
        }
    }

    fn give(&mut self, row: &StoredRow, is_stray: bool) -> Result<()> {
        self.finder.entry(row.key(), Value { bytes: row.value(), expiry: row.expiry }, is_stray)
    }

    /// Searches the pages that are `in_use`. Some of them may be of a tree of deadlines, if the
    /// partition `has_deadlines`.
    pub fn search(
        &mut self,
        in_use: impl Iterator<Item = u32> + Clone,
        has_deadlines: bool,
    ) -> Result<()> {
        let pages = self.pages;
        let of_kind = |kind| {
            let get = move |index| Some((index, pages.get_as(index, kind).ok()?));
            in_use.clone().filter_map(get)
        };
        let mut has_orphans = false;
        for (index, node) in self.lacks_parent.then(|| of_kind(L::KIND)).into_iter().flatten() {
            let items = Items::of::<L>(node.view());
            if self.nodes.insert(index) && !(has_deadlines && has_only_expiry_entries(&items)) {
                has_orphans = true;
                self.take(&items, true)?;
            }
        }
        of_kind(Kind::Data)
            .try_for_each(|(index, page)| self.search_rows(index, &page, has_orphans))
    }

    /// If an inner node is lost, a row that looks like a separator's is taken for one.
    fn search_rows(&mut self, index: u32, page: &PageCopy, lacks_inner_node: bool) -> Result<()> {
        let page = page.view();
        for link in StoredRow::links(index, page) {
            if !self.no_entries.contains(&place_of(link))
                && let Some(row) = self.read_row(page, link, None)?
                && !(lacks_inner_node
                    && row.value().is_empty()
                    && L::stored_key(page.size(), row.key()).1)
            {
                self.give(&row, true)?;
            }
        }
        Ok(())
    }
}

fn place_of(link: Link) -> (u32, u8) {
    (link.index(), link.item())
}

fn has_only_expiry_entries(items: &Items) -> bool {
    let is_expiry_entry = |entry: Entry<'_>| {
        entry.traits.link.is_none()
            && entry.value.is_empty()
            && ExpiryEntry::from_key(entry.key).is_some()
    };
    items.level == 0 && items.entries(0..items.len()).all(is_expiry_entry)
}

/// The body of a sound node.
pub fn describe<L: Layout>(node: View<'_>) -> Facts {
    let items = Items::of::<L>(node);
    let (has_keys, is_leaf) = (L::KIND == Kind::KeyNode, items.level == 0);
    let item = |Entry { key, value, traits }| {
        facts! {
            hash: (!has_keys).then(|| format!("{:08x}", traits.hash)),
            key: has_keys.then_some(key),
            key_is_cut: (has_keys && traits.is_truncated).then_some(true),
            value: (is_leaf && traits.link.is_none()).then_some(value),
            row_page: traits.link.map(Link::index),
            row_item: traits.link.map(Link::item),
            child: traits.child.map(|child| child.index()),
        }
    };
    facts! {
        level: items.level,
        first_child: (!is_leaf).then(|| items.first_child.index()),
        items: Fact::list(items.entries(0..items.len()).map(item)),
    }
}

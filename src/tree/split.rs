//! Making room in a full node: by rearranging it, by sharing with a neighbour, or by splitting.
//!
//! Each level takes its latches and pages, asks the level above, and writes only once that has
//! succeeded. So a failure anywhere leaves the tree as it was.

use std::ops::Range;

use super::Step;
use super::items::{Attributes, Entry, Items};
use super::node::{self, Layout, Position};
use super::write::TreeWriter;
use crate::allocator::Scratch;
use crate::error::Result;
use crate::memory::{Attempt, Edit, Owner, PageId, damaged, retry};
use crate::rows::{Link, Value};

/// Where a run of items is cut in two.
pub(super) struct Cut {
    pub left: Range<usize>,
    /// In an inner node, one item lies between the two and moves up.
    right: Range<usize>,
}

impl<'a, L: Layout> TreeWriter<'a, L> {
    /// Inserts or replaces an item of `node`, which lies at the end of `path`.
    pub(super) fn put_into(
        &self,
        mut node: Edit<'a>,
        path: &[Step<'a>],
        position: Position,
        entry: &Entry<'_>,
    ) -> Attempt<()> {
        if L::try_put(&mut node, position, entry) {
            return Ok(());
        }
        let mut items = Items::of::<L>(node.view());
        let position = Position { index: L::items_before(node.view(), position.index), ..position };
        items.put(position, entry);
        if L::fits(self.page_size(), &items, 0..items.len()) {
            items.write::<L>(&mut node, 0..items.len());
            return Ok(());
        }
        // Keys that arrive in order leave full nodes behind them.
        let edge = match position.index {
            _ if !L::PACKS_TIGHT || position.is_found => None,
            0 => Some(0),
            index => (index + 1 == items.len()).then_some(index),
        };
        let Some((step, above)) = path.split_last() else {
            return self.split_root(node, &items, edge);
        };
        let parent = self.edit(&step.node)?;
        if L::PACKS_TIGHT
            && items.level == 0
            && let Some((index, neighbour)) = self.roomy_neighbour(&parent, step.index)
            && let Some((both, cut)) = self.join(&items, &neighbour, index > step.index)
        {
            let pair = if index > step.index { [node, neighbour] } else { [neighbour, node] };
            return self.share(parent, above, index.min(step.index), pair, &both, cut);
        }
        let cut = self.cut_or_damage(&node, &items, edge)?;
        let mut right = self.rows.allocate(L::KIND)?;
        let position = Position { index: step.index, is_found: false };
        let promoted = self.with_separator(&node, &items, &cut, right.id(), |separator| {
            self.put_into(parent, above, position, separator)
        });
        if let Err(interrupt) = promoted {
            self.rows.free(right);
            return Err(interrupt);
        }
        items.write::<L>(&mut node, cut.left);
        items.write::<L>(&mut right, cut.right);
        Ok(())
    }

    /// Moves the root's items to two new pages, so that the root stays where it is.
    fn split_root(&self, mut root: Edit<'a>, items: &Items, edge: Option<usize>) -> Attempt<()> {
        let cut = self.cut_or_damage(&root, items, edge)?;
        let mut left = self.rows.allocate(L::KIND)?;
        let mut right = match self.rows.allocate(L::KIND) {
            Ok(right) => right,
            Err(error) => {
                self.rows.free(left);
                return Err(error.into());
            }
        };
        let mut top = Items::new(items.level.saturating_add(1), left.id());
        let promoted = self.with_separator(&root, items, &cut, right.id(), |separator| {
            top.push(separator);
            Ok(())
        });
        if let Err(interrupt) = promoted {
            self.rows.free(right);
            self.rows.free(left);
            return Err(interrupt);
        }
        items.write::<L>(&mut left, cut.left);
        items.write::<L>(&mut right, cut.right);
        top.write::<L>(&mut root, 0..1);
        Ok(())
    }

    /// A leaf next to child `index` that is in memory, and empty enough to be worth the work. Small
    /// pages lose more to their headers, and must be fuller.
    fn roomy_neighbour(&self, parent: &Edit<'_>, index: usize) -> Option<(usize, Edit<'a>)> {
        let reader = self.tree.reader;
        let max_eighths = if self.page_size() < 4096 { 6 } else { 5 };
        let neighbours = [index + 1, index.wrapping_sub(1)].map(|index| {
            let id =
                (index <= node::count(parent.view())).then(|| L::child(parent.view(), index))?;
            reader.memory.prefetch(reader.key(id.index()));
            Some((index, id))
        });
        neighbours.into_iter().flatten().find_map(|(index, id)| {
            let latch = reader.memory.try_read(reader.key(id.index()))?.try_latch()?;
            let view = latch.view();
            let (used, capacity) = L::fill(latch.view());
            let is_leaf = PageId::of(view) == id && L::KIND.matches(view) && node::level(view) == 0;
            (is_leaf && used <= capacity / 8 * max_eighths)
                .then(|| reader.memory.edit(latch).ok())?
                .map(|it| (index, it))
        })
    }

    /// The items of two leaves in order, with an even cut if there is one.
    fn join(&self, items: &Items, neighbour: &Edit<'_>, is_right: bool) -> Option<(Items, Cut)> {
        let mut both = Items::new(0, items.first_child);
        if is_right {
            both.append(items);
        }
        both.extend::<L>(neighbour.view());
        if !is_right {
            both.append(items);
        }
        self.cut(&both, None).map(|cut| (both, cut))
    }

    /// Spreads `items` over the two leaves around separator `index` of `parent`.
    pub(super) fn share(
        &self,
        parent: Edit<'a>,
        above: &[Step<'a>],
        index: usize,
        [mut left, mut right]: [Edit<'a>; 2],
        items: &Items,
        cut: Cut,
    ) -> Attempt<()> {
        let old_row = L::separator_row(parent.view(), index);
        self.with_separator(&left, items, &cut, right.id(), |separator| {
            self.put_into(parent, above, Position { index, is_found: true }, separator)
        })?;
        items.write::<L>(&mut left, cut.left);
        items.write::<L>(&mut right, cut.right);
        if let Some(link) = old_row {
            self.rows.remove(link);
        }
        Ok(())
    }

    fn cut_or_damage(&self, node: &Edit<'_>, items: &Items, edge: Option<usize>) -> Result<Cut> {
        self.cut(items, edge).ok_or_else(|| {
            damaged(node.id().index(), Owner::of(node.view()), "its items don't fit two pages")
        })
    }

    /// The cut nearest to `edge`, or else to the middle, that leaves two nodes which fit.
    pub(super) fn cut(&self, items: &Items, edge: Option<usize>) -> Option<Cut> {
        let len = items.len();
        let is_leaf = items.level == 0;
        let ideal = edge.unwrap_or_else(|| {
            let weights = || items.entries(0..len).map(|entry| L::weight(&entry));
            let mut rest = weights().sum::<usize>() / 2;
            weights()
                .take_while(|&weight| {
                    rest.checked_sub(weight).inspect(|&less| rest = less).is_some()
                })
                .count()
        });
        let within = |distance: usize| {
            let cuts = (0..=distance).flat_map(|by| [ideal + by, ideal.wrapping_sub(by + 1)]);
            cuts.filter(move |at| (usize::from(is_leaf)..len).contains(at))
        };
        let needs_no_row =
            |&at: &usize| !is_leaf || L::separator(&items.get(at - 1), &items.get(at)).is_some();
        let fits = |range: &Range<usize>| L::fits(self.page_size(), items, range.clone());
        (within(len / 8).filter(needs_no_row).chain(within(len)))
            .map(|at| Cut { left: 0..at, right: at + usize::from(!is_leaf)..len })
            .find(|cut| fits(&cut.left) && fits(&cut.right))
    }

    /// Passes the separator of a cut to `keep`. If `keep` fails, any row that was made for the
    /// separator is removed.
    fn with_separator(
        &self,
        latched: &Edit<'_>,
        items: &Items,
        cut: &Cut,
        right: PageId,
        keep: impl FnOnce(&Entry<'_>) -> Attempt<()>,
    ) -> Attempt<()> {
        let at = cut.left.end;
        let mut new_row = None;
        let next = items.get(at);
        let short =
            if items.level > 0 { Some(next) } else { L::separator(&items.get(at - 1), &next) };
        let mut separator = match (short, next.attributes.link) {
            (Some(separator), _) => separator,
            (None, Some(row)) => {
                new_row = Some(self.copy_key(latched, row)?);
                let Attributes { hash, is_truncated, .. } = next.attributes;
                let attributes =
                    Attributes { hash, is_truncated, link: new_row, ..Attributes::default() };
                Entry { key: next.key, value: &[], attributes }
            }
            (None, None) => {
                let (index, owner) = (latched.id().index(), Owner::of(latched.view()));
                return Err(damaged(index, owner, "its keys are out of order").into());
            }
        };
        separator.attributes.child = Some(right);
        keep(&separator).inspect_err(|_| {
            if let Some(row) = new_row {
                self.rows.remove(row);
            }
        })
    }

    /// Copies the key of `row` into a new row. The latched leaf keeps `row` from being freed.
    fn copy_key(&self, latched: &Edit<'_>, row: Link) -> Result<Link> {
        let mut key = Scratch::new();
        let len = retry(|_| {
            let row = self.tree.reader.row(&latched.page(), row)?;
            key.grow_to(row.shape.key_len);
            row.copy_key(&mut key[..row.shape.key_len]).map(|()| row.shape.key_len)
        })?;
        self.rows.insert(&key[..len], Value::without_expiry(&[]))
    }
}

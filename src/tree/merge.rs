//! Merging a node that is less than half full with a neighbour. A merge allocates no page.

use super::Step;
use super::items::Items;
use super::node::{self, Layout, Probe};
use super::write::TreeWriter;
use crate::memory::{Attempt, HEADER_LEN, Page, View, retry};

impl<'a, L: Layout> TreeWriter<'a, L> {
    #[inline]
    pub(super) fn is_underfull(node: View<'_>) -> bool {
        let (used, capacity) = L::fill(node);
        used < capacity / 2
    }

    /// Merges nodes on the path to a key until none can be merged. The tree is consistent without
    /// merges, so an unreadable page is only logged here, and fails the call that needs it.
    #[inline(never)]
    pub(super) fn merge_around(&self, probe: Probe<'_>) {
        let merge_once = || retry(|_| self.merge_once(probe));
        while merge_once()
            .inspect_err(|cause| log::warn!("cannot merge nodes: {cause}"))
            .unwrap_or(false)
        {}
    }

    fn merge_once(&self, probe: Probe<'_>) -> Attempt<bool> {
        let (path, mut node) = self.tree.path_to(probe)?;
        for step in path.iter().rev() {
            if Self::is_underfull(node.view()) && self.merge_with_neighbour(step, &node)? {
                return Ok(true);
            }
            node = step.node;
        }
        let has_one_child = node::level(node.view()) > 0 && node::count(node.view()) == 0;
        if has_one_child {
            self.lower_root(&node)?;
        }
        Ok(has_one_child)
    }

    fn merge_with_neighbour(&self, step: &Step<'a>, node: &Page<'a>) -> Attempt<bool> {
        let reader = self.tree.reader;
        let parent = &step.node;
        let (used, capacity) = L::fill(node.view());
        for index in [step.index.wrapping_sub(1), step.index + 1] {
            if index > node::count(parent.view()) {
                continue;
            }
            let id = L::child(parent.view(), index);
            // Only a node that is nearly empty is worth a read from the disk.
            if used > capacity / 4 && reader.memory.try_read(reader.key(id.index())).is_none() {
                continue;
            }
            let neighbour = self.tree.read_child(parent, id)?;
            // Some room must remain, or the next put would split them again.
            let is_promising = used + L::fill(neighbour.view()).0 <= capacity / 8 * 7
                || node::count(node.view()) == 0
                || node::count(neighbour.view()) == 0;
            let pair = if index < step.index { [&neighbour, node] } else { [node, &neighbour] };
            if is_promising && self.merge(parent, index.min(step.index), pair)? {
                return Ok(true);
            }
        }
        node.check().and(parent.check()).map(|()| false)
    }

    /// Merges the two children around separator `index`, if they fit one page.
    pub(super) fn merge(
        &self,
        parent: &Page<'a>,
        index: usize,
        pair: [&Page<'a>; 2],
    ) -> Attempt<bool> {
        if pair[0].key() == pair[1].key() {
            return Ok(false);
        }
        let mut left = self.edit(pair[0])?;
        let right = self.edit(pair[1])?;
        let mut parent = self.edit(parent)?;
        let mut items = Items::of::<L>(left.view());
        let mut dropped_row = None;
        if items.level > 0 {
            let separators = Items::of::<L>(parent.view());
            let mut separator = separators.get(index);
            separator.attributes.child = Some(L::child(right.view(), 0));
            items.push(&separator);
        } else {
            dropped_row = L::separator_row(parent.view(), index);
        }
        items.extend::<L>(right.view());
        if !L::fits(self.page_size(), &items, 0..items.len()) {
            return Ok(false);
        }
        items.write::<L>(&mut left, 0..items.len());
        L::remove(&mut parent, index);
        drop((left, parent));
        self.rows.free(right);
        if let Some(link) = dropped_row {
            self.rows.remove(link);
        }
        Ok(true)
    }

    /// Moves the root's only child into the root.
    fn lower_root(&self, root: &Page<'a>) -> Attempt<()> {
        let child = self.tree.read_child(root, L::child(root.view(), 0))?;
        let (child, mut root) = (self.edit(&child)?, self.edit(root)?);
        // Encoded anew, a full node may get a longer prefix, and then no longer fit.
        root[HEADER_LEN..].copy_from_slice(&child[HEADER_LEN..]);
        drop(root);
        self.rows.free(child);
        Ok(())
    }
}

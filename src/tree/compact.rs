//! Compaction: packing nodes, and moving nodes and rows to other pages. No other writer runs during a
//! call, and each call leaves the tree consistent.

use super::items::{Attributes, Items};
use super::node::{self, FIRST_CHILD, Layout, Location, Position, Probe};
use super::write::TreeWriter;
use super::{ExpiryEntry, Step};
use crate::error::Result;
use crate::memory::{Attempt, Edit, Fields, HEADER_LEN, Interrupt, Latch, Page, damaged, retry};
use crate::rows::{Link, Timing};

/// A walk over all nodes but the root, level by level from the leaves up. It holds no latch, and goes
/// by child indexes, so it may miss or repeat a node if the tree changes between its steps.
#[derive(Default)]
pub struct NodeWalk {
    level: u8,
    /// The child to take in each node from the root down.
    children: Vec<usize>,
}

impl NodeWalk {
    fn advance(&mut self) {
        match self.children.last_mut() {
            Some(child) => *child += 1,
            None => self.level += 1,
        }
    }
}

impl<'a, L: Layout> TreeWriter<'a, L> {
    /// How many sixteenths of a node are filled. The rest keeps the next puts from splitting it.
    const GOAL: usize = if L::PACKS_TIGHT { 15 } else { 14 };

    /// The path to the walk's next node, or `None` at the end of the walk.
    fn path_of(&self, walk: &mut NodeWalk) -> Attempt<Option<Vec<Step<'a>>>> {
        'again: loop {
            let mut node = self.tree.read_root()?;
            let mut path = Vec::<Step<'a>>::new();
            let depth = usize::from(node::level(node.view()).saturating_sub(walk.level));
            node.check()?;
            walk.children.resize(depth, 0);
            for at in 0..depth {
                if let Some(above) = path.last() {
                    node = self.child_of(&above.node, above.index)?;
                }
                let is_past_end = walk.children[at] > node::count(node.view());
                node.check()?;
                if is_past_end {
                    walk.children.truncate(at);
                    walk.advance();
                    continue 'again;
                }
                path.push(Step { node, index: walk.children[at] });
            }
            return Ok((depth > 0).then_some(path));
        }
    }

    fn child_of(&self, parent: &Page<'a>, index: usize) -> Attempt<Page<'a>> {
        self.tree.read_child(parent, L::child(parent.view(), index))
    }

    /// Fills the walk's next node from its right neighbour. Tells whether the walk goes on.
    pub fn pack_next(&self, walk: &mut NodeWalk) -> Result<bool> {
        let goes_on = retry(|_| {
            let Some(path) = self.path_of(walk)? else { return Ok(false) };
            if !self.pack(&path)? {
                walk.advance();
            }
            Ok(true)
        })?;
        if !goes_on {
            // The root may be left with one child.
            self.merge_around(Probe::by_key(&[]));
        }
        Ok(goes_on)
    }

    /// Fills the node at the end of `path`. Tells whether it has merged with its right neighbour, and
    /// so may merge with the next too.
    fn pack(&self, path: &[Step<'a>]) -> Attempt<bool> {
        let Some((&Step { node: parent, index }, above)) = path.split_last() else {
            return Ok(false);
        };
        if index == node::count(parent.view()) {
            return parent.check().map(|()| false);
        }
        let (left, right) = (self.child_of(&parent, index)?, self.child_of(&parent, index + 1)?);
        let (used, capacity) = L::fill(left.view());
        if used + L::fill(right.view()).0 <= capacity * Self::GOAL / 16
            && self.merge(&parent, index, [&left, &right])?
        {
            return Ok(true);
        }
        if node::level(left.view()) > 0
            || used >= capacity * (Self::GOAL - 1) / 16
            || left.key() == right.key()
        {
            return left.check().map(|()| false);
        }
        let (left, right) = (latch(&left)?, latch(&right)?);
        let mut both = Items::of::<L>(left.view());
        both.extend::<L>(right.view());
        let goal_size = self.page_size() / 16 * Self::GOAL;
        let fitting =
            node::partition_point(0..both.len(), |at| L::fits(goal_size, &both, 0..at + 1));
        let cut = self.cut(&both, Some(fitting));
        if let Some(cut) = cut.filter(|cut| cut.left.end > node::count(left.view())) {
            let memory = self.tree.reader.memory;
            let pair = [memory.edit(left)?, memory.edit(right)?];
            self.share(self.edit(&parent)?, above, index, pair, &both, cut)?;
        }
        Ok(false)
    }

    /// Moves the walk's next node to a page below `limit`, unless it lies there. Tells whether the
    /// walk goes on. The walk ends early if no page below `limit` is free.
    pub fn move_next(&self, walk: &mut NodeWalk, limit: u32) -> Result<bool> {
        retry(|_| {
            let Some(step) = self.path_of(walk)?.and_then(|mut path| path.pop()) else {
                return Ok(false);
            };
            let is_beyond = L::child(step.node.view(), step.index).index() >= limit;
            step.node.check()?;
            if is_beyond && !self.rows.has_page_below(limit)? {
                return Ok(false);
            }
            if is_beyond {
                self.move_child(&step)?;
            }
            walk.advance();
            Ok(true)
        })
    }

    fn move_child(&self, step: &Step<'a>) -> Attempt<()> {
        let old = latch(&self.child_of(&step.node, step.index)?)?;
        let mut parent = self.edit(&step.node)?;
        let new = self.copy_of(&old)?;
        match step.index.checked_sub(1) {
            None => parent.set_u64(FIRST_CHILD, new.id().0),
            Some(index) => Self::update_item(&mut parent, index, |it| it.child = Some(new.id())),
        }
        drop((new, parent));
        self.rows.free_latched(old);
        Ok(())
    }

    fn copy_of(&self, node: &Latch<'_>) -> Result<Edit<'a>> {
        let mut copy = self.rows.allocate(L::KIND)?;
        copy.set(HEADER_LEN, &node.bytes()[HEADER_LEN..]);
        Ok(copy)
    }

    /// Changes an item's link or child. The item keeps its size.
    fn update_item(node: &mut Edit<'_>, index: usize, change: impl FnOnce(&mut Attributes)) {
        let items = Items::of::<L>(node.view());
        let mut entry = items.get(L::items_before(node.view(), index));
        change(&mut entry.attributes);
        let is_put = L::try_put(node, Position { index, is_found: true }, &entry);
        assert!(is_put, "an item that does not grow always fits");
    }

    /// Moves the root to a page below `limit`, if it lies beyond `limit` and such a page is free.
    /// `publish` makes the tree's users find the new root, and not trust what they have read from the
    /// old root.
    pub fn move_root(&self, limit: u32, publish: impl FnOnce(u32) -> Result<()>) -> Result<()> {
        if self.tree.root < limit || !self.rows.has_page_below(limit)? {
            return Ok(());
        }
        let new = retry(|_| Ok(self.copy_of(&latch(&self.tree.read_root()?)?)?.id().index()))?;
        let outcome = publish(new);
        let reader = self.tree.reader;
        let unused = reader.key(if outcome.is_ok() { self.tree.root } else { new });
        self.rows.or_leak(|| reader.memory.latch(unused).map(|page| self.rows.free_latched(page)));
        outcome
    }

    /// The node and the item that link to a row with this key: its entry, or a separator.
    fn holder_of(&self, probe: Probe<'_>, row: Link) -> Attempt<Option<Step<'a>>> {
        let (path, leaf) = self.tree.path_to(probe)?;
        let Position { index, is_found } = L::search(self.tree.reader, &leaf, probe)?;
        let location = is_found.then(|| L::leaf_value(leaf.view(), index).location);
        let is_entry = matches!(location, Some(Location::Row(it)) if it.is_to_same_row(row));
        leaf.check()?;
        if is_entry {
            return Ok(Some(Step { node: leaf, index }));
        }
        for &Step { node, index } in path.iter().filter(|step| step.index > 0) {
            let separator = L::separator_row(node.view(), index - 1);
            node.check()?;
            if separator.is_some_and(|it| it.is_to_same_row(row)) {
                return Ok(Some(Step { node, index: index - 1 }));
            }
        }
        Ok(None)
    }

    /// Points the tree and the expiry index at a row's new location. A failure changes nothing.
    fn relink(&self, probe: Probe<'_>, old: Link, new: Link, timing: Timing) -> Result<()> {
        let expiry_entry =
            |row| timing.expiry.is_timed().then(|| ExpiryEntry::new(timing.due_ms, row));
        if let Some(entry) = expiry_entry(new) {
            self.schedule(entry)?;
        }
        let outcome = self.with_holder(probe, old, |holder| {
            Self::update_item(&mut self.edit(&holder.node)?, holder.index, |it| {
                it.link = Some(new)
            });
            Ok(())
        });
        if let Some(unused) = expiry_entry(if outcome.is_ok() { old } else { new }) {
            self.rows.or_leak(|| self.unschedule(unused));
        }
        outcome
    }

    fn with_holder(
        &self,
        probe: Probe<'_>,
        row: Link,
        work: impl Fn(Step<'a>) -> Attempt<()>,
    ) -> Result<()> {
        let unlinked = || damaged(row.index(), self.rows.owner(), "nothing links to a row in it");
        retry(|_| work(self.holder_of(probe, row)?.ok_or_else(unlinked)?))
    }
}

/// The trees of one partition that can link to rows. There is at least one.
pub struct PartitionTrees<'t, 'a, L> {
    pub trees: &'t [TreeWriter<'a, L>],
    /// Gives the hash that a key has in these trees.
    pub hash: &'t dyn Fn(&[u8]) -> u32,
}

impl<'a, L: Layout> PartitionTrees<'_, 'a, L> {
    /// Reads a row's key into `key`, and gives the tree that links to the row.
    fn tree_of(&self, row: Link, key: &mut Vec<u8>) -> Result<(&TreeWriter<'a, L>, Timing)> {
        let (last, others) = self.trees.split_last().expect("there is at least one tree");
        let reader = last.tree.reader;
        let timing = retry(|_| {
            key.clear();
            let row = reader.row(&reader.memory.read(reader.key(row.index()))?, row)?;
            let timing = row.timing();
            row.append(false, key).map(|()| timing)
        })?;
        for tree in others {
            if retry(|_| tree.holder_of(self.probe(key), row))?.is_some() {
                return Ok((tree, timing));
            }
        }
        Ok((last, timing))
    }

    fn probe<'k>(&self, key: &'k [u8]) -> Probe<'k> {
        Probe { hash: (self.hash)(key), key }
    }

    /// Moves the rows of a data page to other pages, and frees the emptied page.
    pub fn vacate(&self, index: u32) -> Result<()> {
        let mut key = Vec::new();
        self.trees[0].rows.vacate(index, |old, new| {
            let (tree, timing) = self.tree_of(old, &mut key)?;
            tree.relink(self.probe(&key), old, new, timing)
        })
    }

    /// Moves a row's overflow pages to free pages below `limit`, while there are any.
    pub fn move_overflow_pages(&self, row: Link, limit: u32) -> Result<()> {
        let mut key = Vec::new();
        let (tree, _) = self.tree_of(row, &mut key)?;
        tree.rows.move_overflow_pages(row, limit, || {
            tree.with_holder(self.probe(&key), row, |holder| {
                latch(&holder.node).map(|mut node| node.invalidate_readers())
            })
        })
    }
}

/// Latches a node, if it has not changed since it was read. The page is not marked dirty.
fn latch<'a>(node: &Page<'a>) -> Attempt<Latch<'a>> {
    node.try_latch().ok_or(Interrupt::RESTART)
}

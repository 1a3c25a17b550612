//! The B+Tree: one algorithm over two node layouts.
//!
//! 1. The root stays in its page, so a tree is named by that page alone. Only compaction moves a
//!    root.
//! 2. Readers use optimistic lock coupling. A reader checks a parent's version after it has begun to
//!    read the child, and a leaf's version after it has read a row. A page or a row is freed only
//!    after its parent has changed.
//! 3. A writer that holds a node's latch never waits for another node's latch. It tries the latch,
//!    and restarts if that fails.
//! 4. A change takes every latch and page that it needs before it writes to any node.
//! 5. The caller lets one writer at a time work on a key.

mod audit;
mod compact;
mod expiry_index;
mod hash_node;
mod items;
mod key_node;
mod merge;
mod node;
mod path;
mod read;
#[cfg(feature = "cli")]
mod rescue;
mod scan;
mod split;
mod write;

use std::marker::PhantomData;

pub use audit::TreeTotals;
pub use compact::{NodeWalk, PartitionTrees};
pub use expiry_index::{ExpiryEntry, ExpiryIndex};
pub use hash_node::HashOrder;
pub use key_node::KeyOrder;
pub use node::{Layout, Probe};
pub use read::{Descent, Origin};
#[cfg(feature = "cli")]
pub use rescue::{DecodedItem, DecodedKey, DecodedNode, Finder, Loss, Rescue, decode_node};
pub use scan::Batch;
pub use write::{Spot, TreeWriter};

use self::path::Path;
use crate::memory::{Attempt, Page, PageId, damage};
use crate::rows::Reader;

/// Reads a tree.
#[derive(Clone, Copy)]
pub struct Tree<'a, L> {
    reader: Reader<'a>,
    root: u32,
    layout: PhantomData<L>,
}

/// An inner node on the way down, and the child that was taken.
#[derive(Clone, Copy)]
struct Step<'a> {
    node: Page<'a>,
    index: usize,
}

impl<'a, L: Layout> Tree<'a, L> {
    #[inline(always)]
    pub fn new(reader: Reader<'a>, root: u32) -> Self {
        Self { reader, root, layout: PhantomData }
    }

    #[inline(always)]
    fn read_root(&self) -> Attempt<Page<'a>> {
        let root = self.reader.memory.read(self.reader.key(self.root))?;
        if !L::KIND.matches(root.view()) {
            return Err(damage(root, root, "it should be the root of a tree"));
        }
        Ok(root)
    }

    /// The id of a child that will be searched for `hash`. The child is being prefetched.
    #[inline(always)]
    fn approach(&self, parent: &Page<'a>, index: usize, hash: u32) -> PageId {
        let id = L::child(parent.view(), index);
        let child = self.reader.memory.prefetch(self.reader.key(id.index()));
        L::prefetch_child(parent.view(), index, hash, child);
        id
    }

    /// Begins an optimistic read of the node `id`, which was read from `parent`.
    #[inline(always)]
    fn read_child(&self, parent: &Page<'a>, id: PageId) -> Attempt<Page<'a>> {
        let child = self.reader.memory.read_under(parent, self.reader.key(id.index()))?;
        // Each child must be one level lower, so a descent ends even in a damaged tree.
        let is_below = node::level(child.view()).checked_add(1) == Some(node::level(parent.view()));
        if PageId::of(child.view()) != id || !L::KIND.matches(child.view()) || !is_below {
            return Err(damage(*parent, child, "it is not the node that its parent names"));
        }
        parent.check()?;
        Ok(child)
    }

    #[inline(always)]
    fn leaf_of(&self, probe: Probe<'_>) -> Attempt<Page<'a>> {
        let mut node = self.read_root()?;
        while node::level(node.view()) > 0 {
            let index = L::route(self.reader, &node, probe)?;
            node = self.read_child(&node, self.approach(&node, index, probe.hash))?;
        }
        Ok(node)
    }

    /// Goes down from `node` to a leaf by the children that `choose` picks, and records each step in
    /// `path`.
    fn trace(
        &self,
        mut node: Page<'a>,
        path: &mut Path<'a>,
        choose: impl Fn(&Page<'a>) -> Attempt<usize>,
    ) -> Attempt<Page<'a>> {
        while node::level(node.view()) > 0 {
            let index = choose(&node)?;
            path.push(Step { node, index })?;
            node = self.read_child(&node, self.approach(&node, index, 0))?;
        }
        Ok(node)
    }

    fn path_to(&self, probe: Probe<'_>) -> Attempt<(Path<'a>, Page<'a>)> {
        let mut path = Path::default();
        let leaf =
            self.trace(self.read_root()?, &mut path, |node| L::route(self.reader, node, probe))?;
        Ok((path, leaf))
    }
}

//! Looking keys up, one or many at a time.

use super::Tree;
use super::node::{self, Guess, Layout, Location, Probe};
use crate::error::Result;
use crate::memory::{Attempt, Interrupt, Page, PageId, View, retry};
use crate::rows::{Expiry, NO_PAGE, Reader};

/// After this many failed optimistic reads a reader latches the leaf, which keeps its row from going
/// away.
const TRIES_WITHOUT_LATCH: u32 = 4;

/// What a look-up has learnt of an entry beside its value.
#[derive(Clone, Copy)]
pub struct Origin {
    pub expiry: Expiry,
    /// The page where its row begins, and the row's first overflow page. Either may be [`NO_PAGE`].
    pub pages: [u32; 2],
}

impl Default for Origin {
    #[inline(always)]
    fn default() -> Self {
        Self { expiry: Expiry::NONE, pages: [NO_PAGE; 2] }
    }
}

impl<'a, L: Layout> Tree<'a, L> {
    /// Gives the length of the key's value, and copies the value to `buffer` if it fits. An entry is
    /// found whether it has expired or not. The caller passes `origin` with its default value.
    #[inline(always)]
    pub fn get(
        &self,
        probe: Probe<'_>,
        buffer: &mut [u8],
        origin: &mut Origin,
    ) -> Result<Option<usize>> {
        let first_try = match self.leaf_of(probe) {
            Ok(leaf) => {
                self.finish(&leaf, L::guess(self.reader, leaf.view(), probe), probe, buffer, origin)
            }
            Err(interrupt) => Err(interrupt),
        };
        first_try.or_else(|interrupt| {
            Self::new(self.reader, self.root).get_again(interrupt, probe, buffer, origin)
        })
    }

    #[cold]
    #[inline(never)]
    fn get_again(
        self,
        why: Interrupt,
        probe: Probe<'_>,
        buffer: &mut [u8],
        origin: &mut Origin,
    ) -> Result<Option<usize>> {
        why.or_restart()?;
        retry(|failures| {
            let permit =
                (failures >= TRIES_WITHOUT_LATCH).then(|| self.reader.memory.latch_permit());
            let leaf = self.leaf_of(probe)?;
            let latch =
                permit.as_ref().map(|_| leaf.try_latch().ok_or(Interrupt::RESTART)).transpose()?;
            let leaf = latch.as_ref().map_or(leaf, |latch| latch.page());
            get_from::<L>(self.reader, leaf, probe, buffer, origin)
        })
    }

    /// Finishes a look-up from the key's leaf. The guess is nearly always right.
    #[inline(always)]
    fn finish(
        &self,
        leaf: &Page<'a>,
        guess: Guess,
        probe: Probe<'_>,
        buffer: &mut [u8],
        origin: &mut Origin,
    ) -> Attempt<Option<usize>> {
        let len = match guess {
            Guess::Absent => return leaf.check().map(|()| None),
            Guess::Row(link) => {
                origin.pages[0] = link.index();
                self.reader.read_short(leaf, link, probe.key, buffer)?
            }
            Guess::Item(index) => L::inline_value(leaf.view(), index, probe.key).map(
                #[inline(always)]
                |(at, len)| copy_inline(leaf.view(), at, len, buffer),
            ),
            Guess::Unknown => None,
        };
        match len {
            Some(len) => leaf.check().map(|()| Some(len)),
            None => get_from::<L>(self.reader, *leaf, probe, buffer, origin),
        }
    }
}

#[inline(always)]
fn copy_inline(leaf: View<'_>, at: usize, len: usize, buffer: &mut [u8]) -> usize {
    if let Some(buffer) = buffer.get_mut(..len) {
        leaf.copy(at, buffer);
    }
    len
}

/// Finishes a look-up from the key's leaf without a guess. It handles every kind of entry.
#[inline(never)]
fn get_from<'a, L: Layout>(
    reader: Reader<'a>,
    leaf: Page<'a>,
    probe: Probe<'_>,
    buffer: &mut [u8],
    origin: &mut Origin,
) -> Attempt<Option<usize>> {
    let mut learnt = Origin::default();
    let position = L::search(reader, &leaf, probe)?;
    let leaf_value = position.is_found.then(|| L::leaf_value(leaf.view(), position.index));
    let len = match leaf_value
        .filter(|leaf_value| !leaf_value.is_placeholder)
        .map(|leaf_value| leaf_value.location)
    {
        None => None,
        Some(Location::Inline { at, len }) => Some(copy_inline(leaf.view(), at, len, buffer)),
        Some(Location::Row(link)) => {
            reader.prefetch_row(link);
            let row = reader.row(&leaf, link)?;
            learnt = Origin { expiry: row.timing().expiry, pages: [link.index(), row.shape.next] };
            Some(row.copy_value(buffer)?)
        }
    };
    leaf.check()?;
    *origin = learnt;
    Ok(len)
}

/// One of a group of look-ups that go down their trees a level at a time, so that each level's
/// cache misses overlap.
#[derive(Clone, Copy)]
pub struct Descent<'a, 'k, L> {
    tree: Tree<'a, L>,
    probe: Probe<'k>,
    node: Page<'a>,
    next: Next,
}

#[derive(Clone, Copy)]
enum Next {
    Search,
    /// This child is being prefetched.
    Child(PageId),
    /// The node is the leaf, and the entry is being prefetched.
    Entry(Guess),
    Disturbed,
}

impl<'a, 'k, L: Layout> Descent<'a, 'k, L> {
    #[inline(always)]
    pub fn begin(tree: Tree<'a, L>, probe: Probe<'k>) -> Option<Self> {
        Some(Self { tree, probe, node: tree.read_root().ok()?, next: Next::Search })
    }

    #[inline(always)]
    fn look(tree: &Tree<'a, L>, node: &Page<'a>, probe: Probe<'_>) -> Next {
        if node::level(node.view()) == 0 {
            return Next::Entry(L::guess(tree.reader, node.view(), probe));
        }
        match L::route(tree.reader, node, probe) {
            Ok(index) => Next::Child(tree.approach(node, index, probe.hash)),
            Err(_) => Next::Disturbed,
        }
    }

    /// Begins to read the child, and prefetches what the next step needs of it.
    #[inline(always)]
    pub fn arrive(&mut self) {
        if let Next::Child(id) = self.next {
            self.next = match self.tree.read_child(&self.node, id) {
                Ok(node) => {
                    self.node = node;
                    if node::level(node.view()) > 0 {
                        L::prefetch_route(node.view(), self.probe);
                    }
                    Next::Search
                }
                Err(_) => Next::Disturbed,
            };
        }
    }

    /// Searches the node, and tells whether there is another level.
    #[inline(always)]
    pub fn step(&mut self) -> bool {
        if let Next::Search = self.next {
            self.next = Self::look(&self.tree, &self.node, self.probe);
        }
        matches!(self.next, Next::Child(_))
    }

    /// Answers as [`Tree::get`] does, or with `None` if the caller must repeat the look-up with that
    /// call.
    #[inline(always)]
    pub fn finish(&self, buffer: &mut [u8], origin: &mut Origin) -> Option<Option<usize>> {
        let Next::Entry(guess) = self.next else { return None };
        self.tree.finish(&self.node, guess, self.probe, buffer, origin).ok()
    }
}

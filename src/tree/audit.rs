//! Verifying a whole tree. No writer may change the tree meanwhile.

use super::items::{Entry, Items};
use super::node::{self, Layout};
use super::{ExpiryEntry, Tree};
use crate::error::Result;
use crate::memory::{PageId, retry};
use crate::rows::Audit;

/// Gives the hash that a key should have, or `None` if the key belongs in another tree.
pub type Placement<'a> = dyn Fn(&[u8]) -> Option<u32> + 'a;

/// The totals that an audit of a tree has counted.
#[derive(Default)]
pub struct TreeTotals {
    pub entries: u64,
    /// The sum of the fingerprints of the expiry index entries that the tree's rows should have.
    pub expiry_entries: u64,
}

struct Walk<'w, 'a, L> {
    tree: Tree<'a, L>,
    audit: &'w mut Audit<'a>,
    placement: &'w Placement<'w>,
    /// The last item in key order: its hash, its key, and whether it is an entry.
    last: Option<(u32, Vec<u8>, bool)>,
    totals: TreeTotals,
}

impl<'a, L: Layout> Tree<'a, L> {
    /// Claims the tree's pages and rows.
    pub fn audit(self, audit: &mut Audit<'a>, placement: &Placement<'_>) -> Result<TreeTotals> {
        let mut walk =
            Walk { tree: self, audit, placement, last: None, totals: TreeTotals::default() };
        let outcome = walk.node(self.root, None);
        walk.audit.tolerate(outcome)?;
        Ok(walk.totals)
    }
}

impl<L: Layout> Walk<'_, '_, L> {
    /// `named` is the id and the level that the parent expects.
    fn node(&mut self, index: u32, named: Option<(PageId, u8)>) -> Result<()> {
        let page = self.audit.claim(index, L::KIND)?;
        let view = page.view();
        L::validate(view).map_err(|reason| self.audit.fault(index, reason))?;
        if named.is_some_and(|named| named != (PageId::of(view), node::level(view))) {
            return Err(self.audit.fault(index, "it is not the node that its parent names"));
        }
        let items = Items::of::<L>(view);
        for at in 0..=items.len() {
            if let Some(level) = items.level.checked_sub(1) {
                let child = items.child_before(at);
                let outcome = self.node(child.index(), Some((child, level)));
                self.audit.tolerate(outcome)?;
            }
            if at < items.len() {
                let outcome = self.item(index, &items.get(at), items.level == 0);
                self.audit.tolerate(outcome)?;
            }
        }
        Ok(())
    }

    fn item(&mut self, index: u32, entry: &Entry<'_>, is_entry: bool) -> Result<()> {
        let reader = self.tree.reader;
        let attributes = entry.attributes;
        let mut key = entry.key.to_vec();
        if let Some(link) = attributes.link {
            self.audit.claim_row(link)?;
            let timing = retry(|_| {
                key.clear();
                let row = reader.row(&reader.memory.read(reader.key(index))?, link)?;
                let timing = row.timing();
                row.append(false, &mut key).map(|()| timing)
            })?;
            if timing.due_ms > timing.expiry.deadline_ms {
                return Err(self.audit.fault(link.index(), "a row is due after its deadline"));
            }
            if timing.expiry.is_timed() {
                let expiry_entry = ExpiryEntry::new(timing.due_ms, link).fingerprint();
                self.totals.expiry_entries = self.totals.expiry_entries.wrapping_add(expiry_entry);
            }
            if L::stored_key(reader.memory.page_size(), &key)
                != (entry.key, attributes.is_truncated)
            {
                return Err(self.audit.fault(index, "a key differs from that of its row"));
            }
        }
        if is_entry
            && (attributes.is_placeholder || (self.placement)(&key) != Some(attributes.hash))
        {
            return Err(self.audit.fault(index, "an entry does not belong there"));
        }
        // An entry may equal the separator before it.
        let this = Some((attributes.hash, key, is_entry));
        if this <= self.last {
            self.audit.report(self.audit.fault(index, "its keys are out of order"))?;
        }
        self.last = this;
        self.totals.entries += u64::from(is_entry);
        Ok(())
    }
}

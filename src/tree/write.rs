//! Putting and removing entries.
//!
//! A put has three stages, so that the WAL append can come between them: find the key, make a
//! [`Plan`], and apply it. No reader sees anything before the last stage.

use super::expiry_index::{ExpiryEntry, ExpiryIndex};
use super::items::{Attributes, Entry, Items};
use super::node::{self, Layout, LeafValue, Location, Position, Probe};
use super::{Origin, Tree};
use crate::error::{self, Result};
use crate::memory::{Edit, Interrupt, Page, PageId, damage, retry};
use crate::rows::{Expiry, Link, Timing, Value, Writer};

/// Changes a tree.
#[derive(Clone, Copy)]
pub struct TreeWriter<'a, L> {
    pub(super) tree: Tree<'a, L>,
    pub(super) rows: Writer<'a>,
    pub(super) expiry_index: &'a ExpiryIndex,
}

/// The result of finding a key: its leaf, its position there, and its old entry. Once the caller
/// holds the key's lock, and has seen that the spot is current, other writers may move the entry but
/// not change it.
#[derive(Clone, Copy)]
pub struct Spot<'a> {
    leaf: Page<'a>,
    position: Position,
    old: Option<LeafValue>,
    /// The length of the old value, if it lies whole in one data page.
    short_row_value_len: Option<usize>,
    timing: Timing,
}

impl Spot<'_> {
    /// Whether the leaf is unchanged. A TTL changes in the row alone, so the spot of an entry with a
    /// TTL never counts as current.
    #[inline]
    pub fn is_current(&self) -> bool {
        self.leaf.check().is_ok() && !self.expiry().is_timed()
    }

    #[inline]
    pub fn expiry(&self) -> Expiry {
        self.timing.expiry
    }

    #[inline]
    pub fn expiry_entry(&self) -> Option<ExpiryEntry> {
        self.old_link()
            .filter(|_| self.expiry().is_timed())
            .map(|row| ExpiryEntry::new(self.timing.due_ms, row))
    }

    /// Whether readers find the key.
    pub fn is_present(&self) -> bool {
        self.old.is_some_and(|old| !old.is_placeholder)
    }

    pub fn old_link(&self) -> Option<Link> {
        match self.old?.location {
            Location::Row(link) => Some(link),
            Location::Inline { .. } => None,
        }
    }
}

/// How a put will be done.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Plan {
    /// The leaf takes the value.
    Inline,
    /// The leaf takes a link to this row, which is written already, and is in the expiry index if it
    /// has a TTL.
    Row(Link, Option<ExpiryEntry>),
    /// The old row takes the value, and the leaf stays as it is.
    Overwrite(Link),
}

#[inline(always)]
fn expiry_entry_of(value: Value<'_>, row: Link) -> Option<ExpiryEntry> {
    value.expiry.is_timed().then(|| ExpiryEntry::new(value.expiry.deadline_ms, row))
}

impl<'a, L: Layout> TreeWriter<'a, L> {
    #[inline]
    pub fn new(rows: Writer<'a>, root: u32, expiry_index: &'a ExpiryIndex) -> Self {
        Self { tree: Tree::new(rows.reader, root), rows, expiry_index }
    }

    /// Makes an empty tree, and gives its root.
    pub fn create(rows: Writer<'a>) -> Result<u32> {
        let mut root = rows.allocate(L::KIND)?;
        Items::new(0, PageId(0)).write::<L>(&mut root, 0..0);
        Ok(root.id().index())
    }

    /// Frees a tree without entries, which nothing leads to any more.
    pub fn free_empty(&self) {
        self.rows.or_leak(|| {
            retry(|_| {
                let root = self.tree.read_root()?;
                if node::level(root.view()) > 0 {
                    return Err(damage(
                        root,
                        root,
                        "it is the root of an empty tree, and has children",
                    ));
                }
                self.edit(&root).map(|root| self.rows.free(root))
            })
        });
    }

    pub fn reader(&self) -> Tree<'a, L> {
        self.tree
    }

    #[inline]
    pub(super) fn page_size(&self) -> usize {
        self.tree.reader.memory.page_size()
    }

    /// Latches a node for a change, if it has not changed since it was read.
    #[inline(always)]
    pub(super) fn edit(&self, node: &Page<'a>) -> Result<Edit<'a>, Interrupt> {
        Ok(self.tree.reader.memory.edit(node.try_latch().ok_or(Interrupt::RESTART)?)?)
    }

    #[inline]
    pub fn find(&self, probe: Probe<'_>) -> Result<Spot<'a>> {
        let reader = self.tree.reader;
        retry(|_| {
            let leaf = self.tree.leaf_of(probe)?;
            let position = L::search(reader, &leaf, probe)?;
            let old = position.is_found.then(|| L::leaf_value(leaf.view(), position.index));
            let timing = Timing::new(Expiry::NONE);
            let mut spot = Spot { leaf, position, old, short_row_value_len: None, timing };
            if let Some(link) = spot.old_link() {
                let row = reader.row(&leaf, link)?;
                spot.timing = row.timing();
                let shape = row.checked_shape()?;
                spot.short_row_value_len = (!shape.is_long()).then_some(shape.value_len);
            }
            leaf.check().map(|()| spot)
        })
    }

    /// Decides how to put a value, and writes its row. A failure changes nothing.
    #[inline]
    pub fn plan(&self, spot: &Spot<'_>, key: &[u8], value: Value<'_>) -> Result<Plan> {
        if let Some(plan) = self.plan_without_row(spot, key, value) {
            return Ok(plan);
        }
        let link = self.rows.insert(key, value)?;
        let expiry_entry = expiry_entry_of(value, link);
        let scheduled = match expiry_entry {
            Some(entry) => self.schedule(entry),
            None => Ok(()),
        };
        scheduled.inspect_err(|_| self.rows.remove(link)).map(|()| Plan::Row(link, expiry_entry))
    }

    /// The plan of a put that needs no new row, or `None` if the value needs one.
    #[inline(always)]
    fn plan_without_row(&self, spot: &Spot<'_>, key: &[u8], value: Value<'_>) -> Option<Plan> {
        let Value { bytes, expiry } = value;
        let keeps_expiry_entry = expiry.is_timed() == spot.expiry().is_timed()
            && expiry.deadline_ms >= spot.timing.due_ms;
        // Expiry and eviction find an entry by its row.
        let needs_row = || expiry.is_timed() || self.rows.accesses().is_some();
        match spot.old_link() {
            Some(link) if spot.short_row_value_len == Some(bytes.len()) && keeps_expiry_entry => {
                Some(Plan::Overwrite(link))
            }
            _ if L::inlines(self.page_size(), key.len(), bytes.len()) && !needs_row() => {
                Some(Plan::Inline)
            }
            _ => None,
        }
    }

    /// All three stages of a put. A failure changes nothing.
    pub fn put(&self, probe: Probe<'_>, value: Value<'_>) -> Result<()> {
        self.put_at(&self.find(probe)?, probe, value)
    }

    /// Plans and applies a put of a key that was found already. A failure changes nothing.
    pub fn put_at(&self, spot: &Spot<'a>, probe: Probe<'_>, value: Value<'_>) -> Result<()> {
        let plan = self.plan(spot, probe.key, value)?;
        self.apply(spot, probe, value, plan).inspect_err(|_| self.abandon(plan))
    }

    /// Gives up a plan that was neither applied nor given room.
    pub fn abandon(&self, plan: Plan) {
        if let Plan::Row(link, expiry_entry) = plan {
            self.remove_row(link, expiry_entry);
        }
    }

    #[inline]
    fn remove_row(&self, link: Link, expiry_entry: Option<ExpiryEntry>) {
        self.rows.or_leak(|| {
            if let Some(expiry_entry) = expiry_entry {
                self.unschedule(expiry_entry)?;
            }
            self.rows.remove(link);
            Ok(())
        });
    }

    #[inline]
    fn entry<'e>(&self, probe: Probe<'e>, value: &'e [u8], link: Option<Link>) -> Entry<'e> {
        let (key, is_truncated) = L::stored_key(self.page_size(), probe.key);
        let attributes =
            Attributes { hash: probe.hash, link, is_truncated, ..Attributes::default() };
        Entry { key, value: if link.is_some() { &[] } else { value }, attributes }
    }

    /// Makes the put visible. A failure changes nothing, and the plan can still be abandoned.
    #[inline]
    pub fn apply(
        &self,
        spot: &Spot<'a>,
        probe: Probe<'_>,
        value: Value<'_>,
        plan: Plan,
    ) -> Result<()> {
        let link = match plan {
            Plan::Overwrite(link) => return self.rows.overwrite(link, value),
            Plan::Inline => None,
            Plan::Row(link, _) => Some(link),
        };
        self.set(spot, probe, &self.entry(probe, value.bytes, link))?;
        if let Some(old) = spot.old_link().filter(|&old| Some(old) != link) {
            self.remove_row(old, spot.expiry_entry());
        }
        Ok(())
    }

    /// Plans a put and grows the tree now, so that applying the plan will take no page. A failure
    /// changes nothing. If the key is present and gets a new row, this gives that row. The tree does
    /// not link to it yet, so the caller must keep it for [`Self::kept_plan`].
    pub fn keep_room(
        &self,
        spot: &Spot<'a>,
        probe: Probe<'_>,
        value: Value<'_>,
    ) -> Result<Option<Link>> {
        let plan = self.plan(spot, probe.key, value)?;
        self.grow_for(spot, probe, value.bytes, plan).inspect_err(|_| self.abandon(plan))?;
        Ok(match plan {
            Plan::Row(link, _) if spot.is_present() => Some(link),
            _ => None,
        })
    }

    /// The plan of a put that was given room. If [`Self::keep_room`] gave a row for it, that is the
    /// next of `rows`.
    pub fn kept_plan(
        &self,
        spot: &Spot<'_>,
        key: &[u8],
        value: Value<'_>,
        rows: &mut impl Iterator<Item = Link>,
    ) -> Plan {
        let in_row = |link| Plan::Row(link, expiry_entry_of(value, link));
        if !spot.is_present() {
            return spot.old_link().map_or(Plan::Inline, in_row);
        }
        self.plan_without_row(spot, key, value).unwrap_or_else(|| {
            in_row(rows.next().expect("a put is planned the same way each time"))
        })
    }

    /// Reserves room in the leaf: a placeholder for an absent key, and padding for a present key.
    fn grow_for(&self, spot: &Spot<'a>, probe: Probe<'_>, value: &[u8], plan: Plan) -> Result<()> {
        let (link, needed) = match plan {
            Plan::Overwrite(_) => return Ok(()),
            Plan::Inline => (None, value.len()),
            Plan::Row(link, _) => (Some(link), size_of::<Link>()),
        };
        let Some(old) = spot.old else {
            let mut placeholder = self.entry(probe, value, link);
            placeholder.attributes.is_placeholder = true;
            return self.set(spot, probe, &placeholder);
        };
        if needed <= old.room {
            return Ok(());
        }
        let mut old_value = Vec::new();
        let old_len = match old.location {
            Location::Row(_) => size_of::<Link>(),
            Location::Inline { len, .. } => {
                old_value = error::zeroed(len)?;
                self.tree.get(probe, &mut old_value, &mut Origin::default())?;
                len
            }
        };
        let mut padded = self.entry(probe, &old_value, spot.old_link());
        padded.attributes.padding = (needed - old_len).max(2) as u16;
        self.set(spot, probe, &padded)
    }

    /// Gives up a plan that was given room. Padding stays until the entry's next change.
    pub fn release_room(
        &self,
        probe: Probe<'_>,
        value: Value<'_>,
        rows: &mut impl Iterator<Item = Link>,
    ) -> Result<()> {
        let spot = self.find(probe)?;
        if spot.is_present() {
            self.abandon(self.kept_plan(&spot, probe.key, value, rows));
            return Ok(());
        }
        self.remove(&spot, probe)
    }

    #[inline(always)]
    fn set(&self, spot: &Spot<'a>, probe: Probe<'_>, entry: &Entry<'_>) -> Result<()> {
        match self.edit(&spot.leaf) {
            Ok(mut leaf) => {
                if L::try_put(&mut leaf, spot.position, entry) {
                    return Ok(());
                }
            }
            Err(interrupt) => interrupt.or_restart()?,
        }
        self.set_from_root(probe, entry)
    }

    #[inline(never)]
    fn set_from_root(&self, probe: Probe<'_>, entry: &Entry<'_>) -> Result<()> {
        retry(|_| {
            let (path, leaf) = self.tree.path_to(probe)?;
            let position = L::search(self.tree.reader, &leaf, probe)?;
            self.put_into(self.edit(&leaf)?, &path, position, entry)
        })
    }

    /// Removes the key's entry, if it has one. It allocates no page.
    pub fn remove(&self, spot: &Spot<'a>, probe: Probe<'_>) -> Result<()> {
        let is_underfull = retry(|failures| {
            let Spot { leaf, position, .. } = if failures == 0 { *spot } else { self.find(probe)? };
            if !position.is_found {
                return Ok(false);
            }
            let mut leaf = self.edit(&leaf)?;
            L::remove(&mut leaf, position.index);
            Ok(Self::is_underfull(leaf.view()))
        })?;
        if let Some(link) = spot.old_link() {
            self.remove_row(link, spot.expiry_entry());
        }
        if is_underfull {
            self.merge_around(probe);
        }
        Ok(())
    }
}

//! A cache's index partition: a tree of names, and a tree for each index, all in key order.
//!
//! The tree of names leads from an index's name to its root, `| page index 4 |`. Like a partition's
//! own tree, each is made with its first entry.

use std::ops::Bound::{self, Excluded, Unbounded};
use std::ops::Deref;
use std::sync::Arc;

use super::cache::Cache;
use super::cursor::{copy_bound, is_within};
use super::region::Region;
use super::write::Session;
use crate::error::{Error, Result, copy_of};
use crate::indexing::Index;
use crate::rows::Value;
use crate::storage::{IndexScan, Scan, ScanRange};
use crate::store::PageKey;
use crate::tree::{Batch, KeyOrder, Origin, Probe, TreeWriter};

/// The bytes that a walk copies at a time, if it may be long, and if it looks for one value.
pub const LEAF_BUDGET: usize = 16 << 10;
pub const POINT_BUDGET: usize = 64;
/// About the bytes of index entries that are taken away in one stay inside the gate.
const SWEEP_BUDGET: usize = 1024;

impl Region {
    /// The root of the named index's tree, which lies beside the tree of `names`.
    pub fn index_root(&self, names: PageKey, name: &[u8]) -> Result<Option<PageKey>> {
        let mut root = [0; 4];
        let tree = self.tree::<KeyOrder>(names);
        match tree.get(Probe::by_key(name), &mut root, &mut Origin::default())? {
            None => Ok(None),
            Some(4) => Ok(Some(PageKey::new(names.space(), u32::from_le_bytes(root)))),
            Some(_) => Err(Error::corrupted("the tree of names has a malformed entry")),
        }
    }

    /// The names of all trees, also of those that belong to no index any more, or not yet.
    pub fn tree_names(&self, cache: &Cache) -> Result<Vec<Vec<u8>>> {
        let (mut names, mut batch) = (Vec::<Vec<u8>>::new(), Batch::default());
        loop {
            let from = names.last().map_or(Unbounded, |last| Excluded(Probe::by_key(last)));
            batch.clear();
            self.with_root(cache, cache.index_slot(), |root| {
                self.tree::<KeyOrder>(root).scan(from, false, LEAF_BUDGET, &mut batch).map(Some)
            })?;
            batch.check_goes_on(from, false, |key| Probe::by_key(key))?;
            if batch.len() == 0 {
                return Ok(names);
            }
            names.extend((0..batch.len()).map(|at| batch.get(at).0.to_vec()));
        }
    }

    /// Takes a tree apart, a few entries at a time. Nobody else is changing it, and none of this is
    /// logged: what a crash leaves is swept again.
    pub fn sweep_tree(&self, cache: &Cache, name: &[u8]) -> Result<()> {
        while self
            .inside(0, |session| session.sweep_some(cache, name))
            .map_err(|it| cache.blame(&it))?
        {}
        Ok(())
    }
}

impl Session<'_> {
    pub fn index_tree<'s>(&'s self, cache: &'s Cache, root: u32) -> TreeWriter<'s, KeyOrder> {
        self.tree_at(cache.partition(cache.index_place()), root)
    }

    fn known_root(&self, cache: &Cache, name: &[u8]) -> Result<Option<u32>> {
        let Some(names) = cache.index_slot().root() else { return Ok(None) };
        Ok(self.region.index_root(names, name)?.map(PageKey::index))
    }

    /// The root of an index's tree. A put makes it, if there is none.
    pub fn root_of(&self, cache: &Cache, index: &Index, is_put: bool) -> Result<Option<u32>> {
        if cache.index_slot().root().is_none() {
            cache.indexes()?.check_usable()?;
        }
        let root = match self.known_root(cache, index.name.as_bytes()) {
            Ok(None) if is_put => self.create_index_tree(cache, index.name.as_bytes()),
            root => root,
        };
        root.map_err(|error| cache.blame(&error))
    }

    #[cold]
    fn create_index_tree(&self, cache: &Cache, name: &[u8]) -> Result<Option<u32>> {
        let _naming = cache.indexes()?.naming.lock();
        let (place, known) = (cache.index_place(), self.known_root(cache, name)?);
        let names = self.tree::<KeyOrder>(cache, place, true)?.filter(|_| known.is_none());
        let Some(names) = names else { return Ok(known) };
        self.make_room_for(0)?;
        let root = TreeWriter::<KeyOrder>::create(self.rows(cache.partition(place)))?;
        let named = names.put(Probe::by_key(name), Value::endless(&root.to_le_bytes()));
        named.inspect_err(|_| self.index_tree(cache, root).free_empty())?;
        self.count_names(cache, 1);
        Ok(Some(root))
    }

    /// Tells whether there is more.
    fn sweep_some(&self, cache: &Cache, name: &[u8]) -> Result<bool> {
        cache.check_usable()?;
        let Some(root) = self.known_root(cache, name)? else { return Ok(false) };
        let (tree, mut batch) = (self.index_tree(cache, root), Batch::default());
        tree.reader().scan(Unbounded, false, SWEEP_BUDGET, &mut batch)?;
        for probe in (0..batch.len()).map(|at| Probe::by_key(batch.get(at).0)) {
            self.make_room_for(0)?;
            let spot = tree.find(probe)?;
            if !spot.is_present() {
                return Err(Error::corrupted("an index's keys are out of order"));
            }
            tree.remove(&spot, probe)?;
        }
        if batch.len() == 0 {
            let (_naming, probe) = (cache.indexes()?.naming.lock(), Probe::by_key(name));
            self.make_room_for(0)?;
            if let Some(names) = self.tree::<KeyOrder>(cache, cache.index_place(), false)? {
                names.remove(&names.find(probe)?, probe)?;
                self.count_names(cache, -1);
                tree.free_empty();
            }
        }
        Ok(batch.len() > 0)
    }
}

/// A walk over the entries of an index's tree. A step that fails can be tried again.
pub struct IndexWalk<R, C> {
    region: R,
    cache: C,
    index: Arc<Index>,
    /// Where the batch begins.
    from: Bound<Vec<u8>>,
    end: Bound<Vec<u8>>,
    reverse: bool,
    budget: usize,
    batch: Batch,
    /// The entry that is next.
    at: usize,
    /// The entries before this one are within the bounds.
    until: usize,
    /// It refuses to go on while a partition is being filled.
    is_for_user: bool,
}

impl<R: Deref<Target = Region>, C: Deref<Target = Cache>> IndexWalk<R, C> {
    pub fn new(
        region: R,
        cache: C,
        index: &Arc<Index>,
        range: ScanRange<'_>,
        budget: usize,
    ) -> Result<Self> {
        let ScanRange { lower, upper, reverse } = range;
        let (from, end) = if reverse { (upper, lower) } else { (lower, upper) };
        let (from, end) = (copy_bound(from)?, copy_bound(end)?);
        let (index, batch) = (index.clone(), Batch::default());
        Ok(Self {
            region,
            cache,
            index,
            from,
            end,
            reverse,
            budget,
            batch,
            at: 0,
            until: 0,
            is_for_user: false,
        })
    }

    pub fn for_user(self) -> Self {
        Self { is_for_user: true, ..self }
    }

    #[inline(never)]
    fn refill(&mut self) -> Result<()> {
        let Self { region, cache, batch, reverse, .. } = self;
        if let Some(last) = batch.len().checked_sub(1) {
            self.from = Excluded(copy_of(batch.get(last).0)?);
        }
        batch.clear();
        (self.at, self.until) = (0, 0);
        let from = self.from.as_ref().map(|key| Probe::by_key(key));
        let mut copy = || {
            region.with_root(cache, cache.index_slot(), |names| {
                cache.indexes()?.with_steady_roots(|| {
                    batch.clear();
                    let root = region.index_root(names, self.index.name.as_bytes())?;
                    let scan = |root| {
                        region.tree::<KeyOrder>(root).scan(from, *reverse, self.budget, batch)
                    };
                    root.map(scan).transpose()
                })
            })
        };
        let copied = if self.is_for_user { cache.read_all_owning(copy) } else { copy() };
        copied.inspect_err(|_| batch.clear())?;
        batch
            .check_goes_on(from, *reverse, |key| Probe::by_key(key))
            .map_err(|error| cache.blame(&error))?;
        let is_wanted = |at: &usize| is_within(batch.get(*at).0, &self.end, *reverse);
        self.until = match batch.len().checked_sub(1).filter(is_wanted) {
            Some(_) => batch.len(),
            None => (0..batch.len()).take_while(is_wanted).count(),
        };
        Ok(())
    }
}

impl<R: Deref<Target = Region> + Send, C: Deref<Target = Cache> + Send> IndexScan
    for IndexWalk<R, C>
{
    fn step_back(&mut self) {
        self.at -= 1;
    }
}

impl<R: Deref<Target = Region> + Send, C: Deref<Target = Cache> + Send> Scan for IndexWalk<R, C> {
    #[inline]
    fn next(&mut self) -> Result<Option<(&[u8], &[u8])>> {
        if self.at == self.batch.len() {
            self.refill()?;
        }
        if self.at == self.until {
            return Ok(None);
        }
        self.batch.next_leaf.step();
        self.at += 1;
        let (key, value) = self.batch.get(self.at - 1);
        Ok(Some((key, value.unwrap_or_default())))
    }
}

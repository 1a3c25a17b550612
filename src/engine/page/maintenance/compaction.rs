//! Compaction gives disk space back: it fills pages up, moves them to the front of their files, and
//! truncates the files.
//!
//! 1. Moves are ordinary changes to pages, which checkpoints take to the disk. They change no entry,
//!    so they are not logged, and a replay works on any state that they leave.
//! 2. Moves are made under the exclusive checkpoint lock, a millisecond's worth at a time. Readers go
//!    on.
//! 3. A checkpoint and its merge follow every few moves, so deltas need little room.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use crate::checkpoint::Checkpointer;
use crate::engine::page::read::{index_root, tree_names};
use crate::engine::page::state::{Cache, Partition, Persistent, Region, with_layout};
use crate::engine::page::write::{Author, Session};
use crate::error::Result;
use crate::memory::{Extents, Kind};
use crate::page_store::PageKey;
use crate::rows::{Occupancy, UsedPages, Value};
use crate::storage::Order;
use crate::tree::{KeyOrder, Layout, NodeWalk, PartitionTrees, Probe, TreeWriter};
use crate::wal::Wal;

/// How long the exclusive checkpoint lock is held, but for the page that is being moved. Writers then
/// get as long.
const SLICE: Duration = Duration::from_millis(1);

/// How many data pages are chosen at a time, without the checkpoint lock.
const PAGES_AT_ONCE: usize = 64;

/// How often the pages of a partition are moved, if writers keep using its end.
const MAX_ROUNDS: usize = 4;

/// A checkpoint comes after changes to a 64th of all pages, within the bounds that follow.
const CHECKPOINT_SHARE: u64 = 64;

const MIN_CHECKPOINT_PAGES: u64 = 128;

const MAX_CHECKPOINT_BYTES: u64 = 64 << 20;

pub fn compact(region: &Region) -> Result<()> {
    let Some(Persistent { checkpointer, compactions, .. }) = &region.persistent else {
        return region.health.check_open();
    };
    let _only_one = compactions.lock.lock();
    region.health.check_writable()?;
    let began = Instant::now();
    let files = PartitionFile::all_of(region)?;
    let pages = || files.iter().map(|file| u64::from(file.pages().0)).sum::<u64>();
    let before = pages();
    let page_size = region.memory.page_size() as u64;
    let budget =
        (before / CHECKPOINT_SHARE).clamp(MIN_CHECKPOINT_PAGES, MAX_CHECKPOINT_BYTES / page_size);
    compactions.pages_left.store(before, Relaxed);
    let pages_left = &compactions.pages_left;
    let compaction = Compaction { region, checkpointer, pages_left, budget, spent: Cell::new(0) };
    let outcome = compaction.run(&files);
    for file in &files {
        file.partition().heap.stop_sorting();
    }
    compactions.pages_left.store(0, Relaxed);
    outcome?;
    let (after, time) = (pages(), began.elapsed());
    log::info!("{region}: a compaction took {time:.1?}, and left {after} of {before} pages");
    Ok(())
}

#[cfg(test)]
pub fn shorten_at_once(region: &Region) -> Result<()> {
    let checkpointer = region.checkpointer().unwrap();
    let spent = Cell::new(0);
    let compaction =
        Compaction { region, checkpointer, pages_left: &0.into(), budget: u64::MAX, spent };
    PartitionFile::all_of(region)?.iter().try_for_each(|file| compaction.shorten(file))
}

struct Compaction<'a> {
    region: &'a Region,
    checkpointer: &'a Checkpointer,
    pages_left: &'a AtomicU64,
    /// How many pages the compaction changes between two checkpoints.
    budget: u64,
    /// How many pages it has changed since the last checkpoint.
    spent: Cell<u64>,
}

impl Compaction<'_> {
    fn run(&self, files: &[PartitionFile]) -> Result<()> {
        let of_each = |work: &dyn Fn(&PartitionFile) -> Result<()>| {
            files.iter().try_for_each(|file| match work(file) {
                Err(_) if !file.is_there() => Ok(()),
                outcome => outcome.map_err(|error| file.cache.add_context(&error)),
            })
        };
        of_each(&|file| self.pack(file).and_then(|()| self.move_to_front(file)))?;
        // No page can be given up while it is dirty, or in a delta.
        self.checkpoint_and_merge()?;
        of_each(&|file| self.shorten(file))?;
        self.checkpoint_and_merge()?;
        self.checkpointer.store.truncate_files()?;
        let Some(wal) = self.region.wal() else { return Ok(()) };
        self.shrink_wal(wal)
    }

    /// Shrinks the WAL, since a few segments of the full size can outweigh all the entries that are
    /// left.
    fn shrink_wal(&self, wal: &Wal) -> Result<()> {
        if wal.shrink().inspect_err(|cause| self.region.fail_on_io(cause))? {
            self.checkpoint_and_merge()?;
            wal.remove_spares();
        }
        Ok(())
    }

    fn checkpoint_and_merge(&self) -> Result<()> {
        self.spent.set(0);
        self.checkpointer.request_merged(self.region)
    }

    /// Repeats `step` under the exclusive checkpoint lock for as long as it answers true, and lets
    /// writers in between.
    fn repeat(
        &self,
        file: &PartitionFile,
        mut step: impl FnMut(&Session<'_>) -> Result<bool>,
    ) -> Result<()> {
        let Self { region, checkpointer, .. } = self;
        let changed_pages = || {
            let dirty = region.memory.dirty().map_or(0, |dirty| dirty.in_current());
            dirty as u64 + checkpointer.store.pages_written()
        };
        let mut goes_on = true;
        while goes_on {
            region.admit(0)?;
            let exclusive = region.lock_exclusive();
            region.health.check_writable()?;
            let began = Instant::now();
            let (before, spent) = (changed_pages(), self.spent.get());
            let session = Session::exclusive(region, &exclusive).on_behalf_of(Author::Region);
            goes_on = file.is_there();
            while goes_on && began.elapsed() < SLICE && self.spent.get() < self.budget {
                session.make_room_for(0)?;
                goes_on = step(&session)?;
                self.spent.set(spent + changed_pages().saturating_sub(before));
            }
            drop(session);
            drop(exclusive);
            if self.spent.get() < self.budget {
                thread::sleep(began.elapsed());
            } else {
                self.checkpoint_and_merge()?;
            }
        }
        Ok(())
    }

    /// Runs `work` on those of `pages` that are data pages, and that `is_wanted` picks.
    fn visit(
        &self,
        file: &PartitionFile,
        pages: impl Iterator<Item = u32>,
        is_wanted: impl Fn(&Occupancy) -> bool,
        work: impl Fn(&Session<'_>, u32, Occupancy) -> Result<()>,
    ) -> Result<()> {
        let memory = &self.region.memory;
        let may_be_wanted = |&index: &u32| {
            let copy = memory.try_copy_page(file.key(index));
            copy.is_none_or(|copy| Occupancy::of(copy.view()).is_some_and(|it| is_wanted(&it)))
        };
        let is_going = |_: &u32| file.is_there() && self.region.health.check_open().is_ok();
        let mut pages = pages.take_while(is_going).filter(may_be_wanted).peekable();
        while pages.peek().is_some() {
            let mut chosen = pages.by_ref().take(PAGES_AT_ONCE).collect::<Vec<_>>().into_iter();
            self.repeat(file, |session| {
                let Some(index) = chosen.next() else { return Ok(false) };
                // A page that was freed meanwhile may not be fit to be loaded.
                let key = file.key(index);
                if memory.try_read(key).is_none() && !may_be_wanted(&index) {
                    return Ok(true);
                }
                let occupancy = Occupancy::of(memory.latch(key)?.view());
                if let Some(occupancy) = occupancy.filter(&is_wanted) {
                    work(session, index, occupancy)?;
                }
                Ok(true)
            })?;
        }
        Ok(())
    }

    fn walk_trees(&self, file: &PartitionFile, limit: Option<u32>) -> Result<()> {
        for tree_id in file.trees(self.region)? {
            let mut walk = NodeWalk::default();
            self.repeat(file, |session| file.step(session, &tree_id, &mut walk, limit))?;
        }
        Ok(())
    }

    fn used_pages(&self, file: &PartitionFile) -> Result<UsedPages> {
        file.partition().heap.used_pages(&self.region.memory)
    }

    /// Frees as many pages as it can, wherever they lie.
    fn pack(&self, file: &PartitionFile) -> Result<()> {
        let used = self.used_pages(file)?;
        let left = self.pages_left;
        let before = left.load(Relaxed);
        let pages =
            used.iter().inspect(|&at| left.store(before.saturating_sub(at.into()), Relaxed));
        self.visit(file, pages, |it| it.is_sparse, |session, index, _| {
            with_layout!(file, L => file.with_trees::<L>(session, |trees| trees.vacate(index)))
        })?;
        left.store(before.saturating_sub(used.end.into()), Relaxed);
        self.walk_trees(file, None)
    }

    fn move_to_front(&self, file: &PartitionFile) -> Result<()> {
        for _ in 0..MAX_ROUNDS {
            let (allocated, free) = file.pages();
            let in_use = allocated.saturating_sub(free);
            // Moved rows may need a few more pages, and so may writers.
            let limit = in_use.saturating_add(in_use / 32 + 1);
            if self.used_pages(file)?.iter().next_back().is_none_or(|last| last < limit) {
                break;
            }
            self.repeat(file, |session| {
                file.partition().touch();
                session.rows(file.partition()).sort_free_pages(limit, u32::MAX).map(|()| false)
            })?;
            self.move_rows(file, limit)?;
            self.walk_trees(file, Some(limit))?;
        }
        Ok(())
    }

    fn move_rows(&self, file: &PartitionFile, limit: u32) -> Result<()> {
        let used = self.used_pages(file)?;
        let beyond = || used.iter().rev().take_while(|&index| index >= limit);
        self.visit(
            file,
            beyond(),
            |_| true,
            |session, index, _| {
                if !session.rows(file.partition()).has_page_below(limit)? {
                    return Ok(());
                }
                with_layout!(file, L => file.with_trees::<L>(session, |trees| trees.vacate(index)))
            },
        )?;
        let used = self.used_pages(file)?;
        let is_overflow_page = |index| {
            self.region
                .memory
                .try_copy_page(file.key(index))
                .is_none_or(|it| Kind::Overflow.matches(it.view()))
        };
        if !used.iter().rev().take_while(|&index| index >= limit).any(is_overflow_page) {
            return Ok(());
        }
        self.visit(
            file,
            used.iter(),
            |it| !it.long_rows.is_empty(),
            |session, _, occupancy| {
                with_layout!(file, L => file.with_trees::<L>(session, |trees| {
                    occupancy.long_rows.iter().try_for_each(|&row| trees.move_overflow_pages(row, limit))
                }))
            },
        )
    }

    /// Gives up the free pages at the end.
    fn shorten(&self, file: &PartitionFile) -> Result<()> {
        let (memory, store) = (&self.region.memory, &self.checkpointer.store);
        self.repeat(file, |session| {
            let used = self.used_pages(file)?;
            let id = file.root.space();
            let mut end = used.iter().next_back().map_or(used.end, |last| last + 1);
            if end < used.end {
                // In this order, since a dirty page that is written meanwhile goes to a delta.
                end = end.max(memory.end_of_dirty(id, end..used.end));
                end = end.max(store.end_in_deltas(id));
            }
            if let Some(space) = file.partition().heap.space().filter(|_| end < used.end) {
                file.partition().touch();
                session.rows(file.partition()).sort_free_pages(end, end)?;
                store.shorten(&space, end);
                memory.purge(&Extents::of(id, end..used.end));
            }
            Ok(false)
        })
    }
}

/// The file of one partition, until a clear or a drop takes it away.
struct PartitionFile {
    cache: Arc<Cache>,
    partition_index: usize,
    root: PageKey,
}

impl PartitionFile {
    fn all_of(region: &Region) -> Result<Vec<Self>> {
        let mut files = Vec::new();
        // A cache that is dropped meanwhile is passed over, and a cache that is damaged is reported.
        for cache in region.catalog.all().iter().filter(|cache| cache.check_open().is_ok()) {
            if let Err(damage) = cache.check_usable()
                && cache.check_open().is_ok()
            {
                return Err(damage);
            }
            let file =
                |(partition_index, root, _)| Self { cache: cache.clone(), partition_index, root };
            files.extend(cache.partitions().map(file));
        }
        Ok(files)
    }

    fn partition(&self) -> &Partition {
        self.cache.partition(self.partition_index)
    }

    /// Whether the partition was neither cleared nor dropped.
    fn is_there(&self) -> bool {
        self.cache.slots()[self.partition_index].root() == Some(self.root)
    }

    /// How many pages are allocated, and how many of those are free.
    fn pages(&self) -> (u32, u32) {
        self.partition().heap.stored_pages().unwrap_or_default()
    }

    fn key(&self, index: u32) -> PageKey {
        PageKey::new(self.root.space(), index)
    }

    fn is_of_indexes(&self) -> bool {
        self.partition_index == self.cache.slot_of_indexes()
    }

    fn order(&self) -> Order {
        if self.is_of_indexes() { Order::Key } else { self.cache.order() }
    }

    fn main<'s, L: Layout>(&'s self, session: &'s Session<'_>) -> TreeWriter<'s, L> {
        session.tree_at(self.partition(), self.root.index())
    }

    fn trees(&self, region: &Region) -> Result<Vec<TreeId>> {
        let names =
            if self.is_of_indexes() { tree_names(region, &self.cache)? } else { Vec::new() };
        Ok([TreeId::Main, TreeId::ExpiryIndex]
            .into_iter()
            .chain(names.into_iter().map(TreeId::Index))
            .collect())
    }

    fn root_of(&self, region: &Region, tree_id: &TreeId) -> Result<Option<u32>> {
        Ok(match tree_id {
            TreeId::Main => Some(self.root.index()),
            TreeId::ExpiryIndex => self.partition().expiry_index.root(),
            TreeId::Index(name) => index_root(region, self.root, name)?.map(PageKey::index),
        })
    }

    fn with_trees<L: Layout>(
        &self,
        session: &Session<'_>,
        work: impl FnOnce(PartitionTrees<'_, '_, L>) -> Result<()>,
    ) -> Result<()> {
        let mut trees = Vec::new();
        for tree_id in
            self.trees(session.region)?.iter().filter(|it| !matches!(it, TreeId::ExpiryIndex))
        {
            let root = self.root_of(session.region, tree_id)?;
            trees.extend(root.map(|root| session.tree_at(self.partition(), root)));
        }
        let hash = |key: &[u8]| if self.is_of_indexes() { 0 } else { self.cache.probe(key).hash };
        work(PartitionTrees { trees: &trees, hash: &hash })
    }

    /// Takes one step of a walk over a tree, which packs nodes, or with a `limit` moves them below that
    /// page. Tells whether the walk goes on.
    fn step(
        &self,
        session: &Session<'_>,
        tree_id: &TreeId,
        walk: &mut NodeWalk,
        limit: Option<u32>,
    ) -> Result<bool> {
        fn step<L: Layout>(
            tree: TreeWriter<'_, L>,
            walk: &mut NodeWalk,
            limit: Option<u32>,
        ) -> Result<bool> {
            match limit {
                Some(limit) => tree.move_next(walk, limit),
                None => tree.pack_next(walk),
            }
        }
        let Some(root) = self.root_of(session.region, tree_id)? else { return Ok(false) };
        let tree = session.tree_at::<KeyOrder>(self.partition(), root);
        let goes_on = match tree_id {
            TreeId::Main => {
                return with_layout!(self, L => step(self.main::<L>(session), walk, limit));
            }
            _ => step(tree, walk, limit)?,
        };
        if let Some(limit) = limit.filter(|_| !goes_on) {
            tree.move_root(limit, |root| self.set_root(session, tree_id, root))?;
        }
        Ok(goes_on)
    }

    /// Records a tree's new root. The main tree's root is the first page after the meta page, and never
    /// moves.
    fn set_root(&self, session: &Session<'_>, tree_id: &TreeId, root: u32) -> Result<()> {
        if let TreeId::Index(name) = tree_id {
            let (names, indexes) = (self.main::<KeyOrder>(session), self.cache.indexes()?);
            names.put(Probe::by_key(name), Value::without_expiry(&root.to_le_bytes()))?;
            indexes.note_moved_root();
        } else {
            self.partition().expiry_index.reset(Some(root));
        }
        Ok(())
    }
}

/// One of a partition's trees.
enum TreeId {
    Main,
    ExpiryIndex,
    Index(Vec<u8>),
}

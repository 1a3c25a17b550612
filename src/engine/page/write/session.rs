//! A write under way: who makes it, whether it can still be refused, and its way to trees and the WAL.

use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;

use super::steps::{Step, Target};
use crate::checkpoint::Exclusive;
use crate::engine::page::state::{Cache, META_PAGE, Partition, Region};
use crate::error::{Error, ErrorKind, Result};
use crate::listeners::Cause;
use crate::memory::DirtyPages;
use crate::page_store::{PageKey, SpaceId};
use crate::rows::{Guard, Writer};
use crate::shortage::{Obligation, retry_on_shortage};
use crate::storage::WalMode;
use crate::sync::Stripe;
use crate::tree::{Layout, TreeWriter};
use crate::wal::{Lsn, Wal};

/// Runs `work` under the shared checkpoint lock, once the disk has time for its `bytes`.
#[inline(always)]
pub fn with_session<T>(
    region: &Region,
    bytes: usize,
    work: impl FnOnce(&Session<'_>) -> Result<T>,
) -> Result<T> {
    let stripe = Stripe::current();
    region.admit(bytes)?;
    let _shared = region.lock_shared(stripe)?;
    work(&Session::new(region, stripe))
}

/// Who makes a write.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Author {
    User,
    /// Another copy of the partition, which has checked the write. The write waits for no sync.
    Stream,
    /// The region itself, which renews an entry or stores its clock mark. Such an internal write waits
    /// for no sync.
    Region,
    /// Eviction or expiry, whose removes are not logged.
    Reclaimer(Cause),
}

impl Author {
    /// Whether the author's writes move a partition's position, and so reach other copies.
    #[inline(always)]
    pub fn makes_updates(self) -> bool {
        matches!(self, Self::User | Self::Stream)
    }
}

/// A write under way. It exists only under the checkpoint lock, and so is proof of that.
pub struct Session<'a> {
    pub region: &'a Region,
    pub stripe: Stripe,
    pub author: Author,
    /// The write is being replayed: the WAL has it, and the replay moves the position.
    pub is_in_wal: bool,
    /// The checkpoint lock is held exclusively, so no key lock is needed.
    is_exclusive: bool,
    /// The write can no longer be refused, and must be finished if at all possible.
    is_committed: Cell<bool>,
    /// Held from the commit on, in a persistent region that is not replaying.
    obligation: Cell<Option<Obligation>>,
}

impl Guard for Session<'_> {
    #[inline]
    fn make_room(&self) -> Result<()> {
        self.make_room_for(0)
    }

    fn leaked(&self, cause: Error) {
        // The tree is whole, and a replay would only meet the same damage again.
        if cause.kind() == ErrorKind::Corrupted {
            log::error!("{}: damage keeps pages from being freed: {cause}", self.region);
            *self.region.leaked_by.lock() = Some(cause);
        } else {
            self.region.health.fail(&cause);
        }
    }
}

impl<'a> Session<'a> {
    #[inline]
    fn new(region: &'a Region, stripe: Stripe) -> Self {
        Self {
            region,
            stripe,
            author: Author::User,
            is_in_wal: false,
            is_exclusive: false,
            is_committed: Cell::new(false),
            obligation: Cell::new(None),
        }
    }

    pub fn exclusive(region: &'a Region, _: &'a Exclusive<'_>) -> Self {
        Self { is_exclusive: true, ..Self::new(region, Stripe::current()) }
    }

    /// A session for records that are in the WAL already.
    pub fn replaying(region: &'a Region, exclusive: &'a Exclusive<'_>) -> Self {
        Self {
            is_in_wal: true,
            is_committed: Cell::new(true),
            ..Self::exclusive(region, exclusive)
        }
    }

    /// A session for another write under the same hold of the checkpoint lock.
    pub fn on_behalf_of(&self, author: Author) -> Self {
        Self {
            author,
            is_committed: Cell::new(self.is_in_wal),
            obligation: Cell::new(None),
            ..*self
        }
    }

    /// For assertions: false if another writer could be changing the key.
    pub fn has_key(&self, cache: &Cache, key: &[u8]) -> bool {
        let locks = &self.region.key_locks;
        self.is_exclusive || locks.is_held(locks.number_of(cache.hash(key)))
    }

    /// Makes sure that the write has clean frames for `pages` more pages, beside a small write's own.
    #[inline]
    pub fn make_room_for(&self, pages: usize) -> Result<()> {
        let Some(dirty) = self.region.memory.dirty() else { return Ok(()) };
        dirty.make_room(pages).or_else(|cause| self.answer_failed_spill(dirty, pages, cause))
    }

    #[cold]
    fn answer_failed_spill(&self, dirty: &DirtyPages, pages: usize, cause: Error) -> Result<()> {
        let can_go_on = || self.is_committed.get() && !dirty.is_exhausted();
        let outcome = match (cause.kind(), self.region.checkpointer()) {
            (ErrorKind::DiskFull, Some(it)) => it.with_room_of_wal(|| dirty.make_room(pages)),
            (ErrorKind::OutOfMemory, _) if !can_go_on() => {
                retry_on_shortage(|| dirty.make_room(pages))
            }
            (ErrorKind::RegionFull, _) => return Err(cause),
            _ => Err(cause),
        };
        match outcome {
            Err(shortage) if shortage.is_shortage() => {
                if let Some(checkpointer) = self.region.checkpointer()
                    && shortage.kind() == ErrorKind::DiskFull
                {
                    checkpointer.report_full_disk(&shortage);
                }
                if can_go_on() { Ok(()) } else { Err(shortage) }
            }
            outcome => outcome.inspect_err(|cause| self.region.health.fail(cause)),
        }
    }

    /// Whether the write must append a record to the WAL.
    #[inline(always)]
    pub fn needs_record(&self) -> bool {
        self.region.has_wal() && !self.is_in_wal && !matches!(self.author, Author::Reclaimer(_))
    }

    /// Appends a record, if the region has a WAL.
    pub fn log(&self, parts: &[&[u8]]) -> Result<()> {
        self.log_and(parts, &|| ())
    }

    /// Like [`Self::log`]. `on_append` runs under the WAL's lock, as the record gets its LSN.
    #[inline(never)]
    pub fn log_and(&self, parts: &[&[u8]], on_append: &dyn Fn()) -> Result<()> {
        self.log_with(|wal| wal.append_and(parts, on_append))
    }

    /// Has `append` add a record, if the region has a WAL. In `fsync` mode a user's write then waits
    /// until the record is durable.
    #[inline(always)]
    pub fn log_with(&self, append: impl FnOnce(&Wal) -> Result<Lsn>) -> Result<()> {
        if let Some(wal) = self.region.wal().filter(|_| self.region.has_wal()) {
            let logged = append(wal).and_then(|end| match self.region.wal_mode() {
                WalMode::Fsync if self.author == Author::User => wal.sync(end),
                _ => Ok(()),
            });
            logged.inspect_err(|cause| self.region.fail_on_io(cause))?;
            self.commit_to_finishing();
        }
        Ok(())
    }

    /// From here on the write cannot be refused any more, also where there is no WAL.
    #[inline]
    pub fn commit_to_finishing(&self) {
        if !self.is_committed.replace(true) && self.region.persistent.is_some() {
            self.obligation.set(Some(Obligation::begin()));
        }
    }

    /// The error for a write that could not be applied.
    #[cold]
    pub fn unfinished(&self, cause: Error) -> Error {
        // A replay reports the cause itself.
        if !self.is_committed.get() || self.region.is_replaying() {
            return cause;
        }
        let error = Error::new(ErrorKind::Io, cause.context("a write was left unfinished"));
        self.region.health.fail(&error);
        error
    }

    #[inline]
    pub fn rows<'s>(&'s self, partition: &'s Partition) -> Writer<'s> {
        Writer::new(&self.region.memory, &partition.heap, self.stripe, self)
    }

    /// The tree that a write goes to. A put creates the tree, if there is none.
    #[inline]
    pub fn tree<'s, L: Layout>(
        &'s self,
        cache: &'s Cache,
        partition_index: usize,
        is_put: bool,
    ) -> Result<Option<TreeWriter<'s, L>>> {
        let root = match cache.slots()[partition_index].root() {
            Some(root) => root,
            None if is_put => self.create_tree::<L>(cache, partition_index)?,
            None => return Ok(None),
        };
        Ok(Some(self.tree_at(cache.partition(partition_index), root.index())))
    }

    /// The tree that a step goes to. A put creates the tree, if there is none.
    #[inline(always)]
    pub fn tree_of<'s, L: Layout>(&'s self, step: &Step<'s>) -> Result<Option<TreeWriter<'s, L>>> {
        match step.target {
            Target::Entries { partition_index } => {
                self.tree(step.cache, partition_index, step.value().is_some())
            }
            Target::Index { root } => {
                Ok(Some(self.tree_at(step.cache.partition(step.partition_index()), root)))
            }
        }
    }

    #[inline]
    pub fn tree_at<'s, L: Layout>(
        &'s self,
        partition: &'s Partition,
        root: u32,
    ) -> TreeWriter<'s, L> {
        partition.touch();
        TreeWriter::new(self.rows(partition), root, &partition.expiry_index)
    }

    #[cold]
    fn create_tree<L: Layout>(&self, cache: &Cache, partition_index: usize) -> Result<PageKey> {
        let slot = &cache.slots()[partition_index];
        let partition = cache.create_partition(partition_index)?;
        let mut spaces = self.region.spaces.lock();
        if let Some(root) = slot.root() {
            return Ok(root);
        }
        self.make_room()?;
        let owner = partition.heap.owner();
        let (id, stored) = spaces.create(owner.cache, owner.partition)?;
        let meta_page = stored.as_ref().map_or(Ok(META_PAGE), |space| space.allocate());
        partition.move_to(id, stored);
        let root = meta_page.and_then(|_| TreeWriter::<L>::create(self.rows(partition)));
        let root = root.inspect_err(|_| {
            partition.move_to(SpaceId(0), None);
            spaces.remove(id);
        })?;
        partition.set_root(root);
        slot.set_root(Some(PageKey::new(id, root)));
        Ok(PageKey::new(id, root))
    }

    #[inline]
    pub fn count_entries(&self, cache: &Cache, partition_index: usize, growth: i64) {
        cache.partition(partition_index).count_entries(self.stripe, growth);
        cache.entries.add(self.stripe, growth);
        let is_evicting = self.region.memory.accesses().is_some();
        if growth < 0 && is_evicting && cache.partition(partition_index).entries() == 0 {
            self.region.emptied_partitions.fetch_add(1, Relaxed);
        }
    }

    /// Counts a change to the tree of names, whose entries are the index partition's.
    pub fn count_names(&self, cache: &Cache, growth: i64) {
        cache.partition(cache.slot_of_indexes()).count_entries(self.stripe, growth);
    }
}

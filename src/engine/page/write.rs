//! The way of a write: throttle, enter the gate, find and lock the key, prepare, log, apply.
//!
//! 1. A key's lock is held from before its record is logged until the write is applied, so the
//!    log's order for a key is the order of its writes.
//! 2. Whatever can be refused is done before the log. After it the write waits for a lack of
//!    descriptors or memory to pass. Any other failure ends all writing, and the next opening
//!    finishes the write.
//! 3. In `fsync` mode nobody reads an update before it is durable.
//! 4. A write that finds an expired entry lets it go first, and then finds none. It asks the time
//!    for that once, as it takes the key's lock.

use std::cell::{Cell, OnceCell};
use std::sync::atomic::Ordering::Relaxed;

use super::cache::{Cache, with_layout};
use super::keys::Claim;
use super::partition::{META_PAGE, Partition};
use super::record::Write;
use super::region::Region;
use super::replica::Update;
use super::steps::Step;
use crate::error::{Error, ErrorKind, Result, copy_of};
use crate::listeners::{Cause, Notice};
use crate::memory::DirtyPages;
use crate::metrics::Event;
use crate::rows::{Guard, Value, Writer};
use crate::shortage::{Obligation, outlast};
use crate::storage::WalMode;
use crate::store::{PageKey, SpaceId};
use crate::sync::Stripe;
use crate::tree::{Layout, Probe, Spot, TreeWriter};
use crate::wal::{Log, LogPointer};

/// Who makes a write.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Source {
    User,
    /// The region itself. That counts as no update, and waits for no sync.
    Upkeep,
    /// Another copy of the partition, which has checked it. It waits for no sync.
    Stream,
    /// The log, whose records are counted as they are read.
    Replay,
}

/// A write under way, inside the gate or with it shut.
pub struct Session<'a> {
    pub region: &'a Region,
    stripe: Stripe,
    /// The write can no longer be refused, and must be finished if at all possible.
    is_committed: Cell<bool>,
    /// Held from the commit on, in a persistent region that is not replaying.
    obligation: OnceCell<Obligation>,
    pub source: Source,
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
            self.region.gate.fail(&cause);
        }
    }
}

impl<'a> Session<'a> {
    #[inline]
    pub fn new(region: &'a Region, stripe: Stripe) -> Self {
        Self {
            region,
            stripe,
            is_committed: Cell::new(false),
            obligation: OnceCell::new(),
            source: Source::User,
        }
    }

    pub fn on_this_thread(region: &'a Region) -> Self {
        Self::new(region, Stripe::current())
    }

    /// The same, for the region's own upkeep.
    pub fn local(&self) -> Self {
        self.on_behalf_of(Source::Upkeep)
    }

    /// The same, for another source.
    pub fn on_behalf_of(&self, source: Source) -> Self {
        Self {
            is_committed: self.is_committed.clone(),
            obligation: OnceCell::new(),
            source,
            ..*self
        }
    }

    /// A session for records that are in the log already.
    pub fn replaying(region: &'a Region) -> Self {
        Self {
            is_committed: Cell::new(true),
            source: Source::Replay,
            ..Self::on_this_thread(region)
        }
    }

    #[inline]
    pub fn make_room_for(&self, pages: usize) -> Result<()> {
        let Some(dirty) = self.region.memory.dirty() else { return Ok(()) };
        dirty.make_room(pages).or_else(|cause| self.answer_failed_spill(dirty, pages, cause))
    }

    #[cold]
    fn answer_failed_spill(&self, dirty: &DirtyPages, pages: usize, cause: Error) -> Result<()> {
        let can_go_on = || self.is_committed.get() && !dirty.is_exhausted();
        let outcome = match (cause.kind(), &self.region.checkpointer) {
            (ErrorKind::DiskFull, Some(it)) => it.with_room_of_log(|| dirty.make_room(pages)),
            (ErrorKind::OutOfMemory, _) if !can_go_on() => outlast(|| dirty.make_room(pages)),
            (ErrorKind::RegionFull, _) => return Err(cause),
            _ => Err(cause),
        };
        match outcome {
            Err(shortage) if shortage.is_shortage() => {
                if let Some(checkpointer) = &self.region.checkpointer
                    && shortage.kind() == ErrorKind::DiskFull
                {
                    checkpointer.report_full_disk(&shortage);
                }
                if can_go_on() { Ok(()) } else { Err(shortage) }
            }
            outcome => outcome.inspect_err(|cause| self.region.gate.fail(cause)),
        }
    }

    /// Whether records are to be made.
    #[inline]
    pub fn has_log(&self) -> bool {
        self.region.wal_mode != WalMode::None
    }

    /// Appends a record, and in `fsync` mode waits until it is durable.
    pub fn log(&self, parts: &[&[u8]]) -> Result<()> {
        self.log_and(parts, &|| ())
    }

    /// The same, and `in_turn` runs as the record takes its place.
    #[inline]
    pub fn log_and(&self, parts: &[&[u8]], in_turn: &dyn Fn()) -> Result<()> {
        self.log_with(|log| log.append_and(parts, in_turn))
    }

    /// Has `append` add a record to the log, and in `fsync` mode waits until it is durable.
    #[inline(always)]
    pub fn log_with(&self, append: impl FnOnce(&Log) -> Result<LogPointer>) -> Result<()> {
        if let Some(log) = self.region.log().filter(|_| self.has_log()) {
            let logged = append(log).and_then(|end| match self.region.wal_mode {
                WalMode::Fsync if self.source == Source::User => log.sync(end),
                _ => Ok(()),
            });
            logged.inspect_err(|cause| self.region.fail_on_io(cause))?;
            self.commit_to_finishing();
        }
        Ok(())
    }

    /// Appends the record of one write, and moves the position, unless the log has it already.
    #[inline(always)]
    pub fn log_update(
        &self,
        partition: &Partition,
        parts: &[&[u8]],
        update: impl FnOnce() -> Update,
    ) -> Result<()> {
        if !self.has_log() || self.is_committed.get() {
            return Ok(());
        }
        if self.source == Source::Upkeep {
            return self.log(parts);
        }
        partition.standing.prefetch();
        let update = update();
        self.log_and(parts, &|| partition.standing.advance(update))
    }

    /// Moves the position for `count` writes that are applied, in a region without a log.
    #[inline(always)]
    pub fn count_unlogged(
        &self,
        partition: &Partition,
        count: u64,
        update: impl FnOnce() -> Update,
    ) {
        match self.source {
            Source::User if !self.has_log() => partition.count_unlogged_updates(self.stripe, count),
            Source::Stream if !self.has_log() => partition.standing.advance(update()),
            _ => {}
        }
    }

    /// From here on the write cannot be refused any more, also where there is no log.
    #[inline]
    pub fn commit_to_finishing(&self) {
        self.is_committed.set(true);
        if self.region.log().is_some() {
            self.obligation.get_or_init(Obligation::begin);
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
        self.region.gate.fail(&error);
        error
    }

    #[inline]
    pub fn rows<'s>(&'s self, partition: &'s Partition) -> Writer<'s> {
        Writer::new(&self.region.memory, &partition.heap, self.stripe, self)
    }

    /// The tree that a write goes to. A put makes it, if there is none.
    #[inline]
    pub fn tree<'s, L: Layout>(
        &'s self,
        cache: &'s Cache,
        place: usize,
        is_put: bool,
    ) -> Result<Option<TreeWriter<'s, L>>> {
        let root = match cache.slots()[place].root() {
            Some(root) => root,
            None if is_put => self.create_tree::<L>(cache, place)?,
            None => return Ok(None),
        };
        Ok(Some(self.tree_at(cache.partition(place), root.index())))
    }

    #[inline]
    pub fn tree_at<'s, L: Layout>(
        &'s self,
        partition: &'s Partition,
        root: u32,
    ) -> TreeWriter<'s, L> {
        partition.touch();
        TreeWriter::new(self.rows(partition), root, &partition.deadlines)
    }

    #[cold]
    fn create_tree<L: Layout>(&self, cache: &Cache, place: usize) -> Result<PageKey> {
        let (slot, partition) = (&cache.slots()[place], cache.create_partition(place)?);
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

    /// Counts the entries after a write, before which the key was or was not present.
    #[inline]
    pub fn count(&self, cache: &Cache, place: usize, was_present: bool, is_present: bool) {
        if is_present != was_present {
            self.count_entries(cache, place, if is_present { 1 } else { -1 });
        }
    }

    #[inline]
    fn count_entries(&self, cache: &Cache, place: usize, growth: i64) {
        cache.partition(place).count_entries(self.stripe, growth);
        cache.entries.add(self.stripe, growth);
        let is_evicting = self.region.memory.accesses().is_some();
        if growth < 0 && is_evicting && cache.partition(place).entries() == 0 {
            self.region.emptied_partitions.fetch_add(1, Relaxed);
        }
    }

    /// The entries of an index partition are its names.
    pub fn count_names(&self, cache: &Cache, growth: i64) {
        cache.partition(cache.index_place()).count_entries(self.stripe, growth);
    }

    /// Removes an entry that is evicted or has expired. That is not logged, and is no update. The
    /// caller has the key to itself.
    pub fn let_go<'s, L: Layout>(
        &self,
        tree: &TreeWriter<'s, L>,
        cache: &Cache,
        place: usize,
        spot: &Spot<'s>,
        probe: Probe<'_>,
        cause: Cause,
    ) -> Result<()> {
        let notice = cache.listeners.are_there().then(|| self.notice(cache, probe.key, cause));
        if cache.indexes.is_none() {
            tree.remove(spot, probe)?;
            self.count_entries(cache, place, -1);
        } else {
            self.evict_row(cache, probe)?;
        }
        cache.events.add(if cause == Cause::Evicted { Event::Evicted } else { Event::Expired }, 1);
        notice.into_iter().for_each(|notice| cache.listeners.tell(notice));
        Ok(())
    }

    /// There is none if no listener has room for the entry, or it cannot be copied.
    #[inline(never)]
    fn notice(&self, cache: &Cache, key: &[u8], cause: Cause) -> Option<Notice> {
        let found = self.region.read_stored(cache, key, &mut []).ok()??;
        cache.listeners.have_room_for(key.len() + found.len).then_some(())?;
        Some(Notice {
            cause,
            key: copy_of(key).ok()?,
            value: self.region.copy_stored(cache, key).ok()??,
        })
    }

    /// The caller has just taken the key's lock. An entry that stays is live until it lets go of that.
    pub fn let_go_if_expired(&self, cache: &Cache, probe: Probe<'_>) -> Result<()> {
        if !self.region.expiry.is_started() {
            return Ok(());
        }
        let place = cache.place_of(probe.key);
        with_layout!(cache, L => self.tree::<L>(cache, place, false).and_then(|tree| {
            tree.map_or(Ok(()), |tree| self.find_live(&tree, cache, place, probe).map(drop))
        }))
        .map_err(|error| cache.blame(&error))
    }

    /// Finds a key that the caller has to itself, once an entry that has expired is out of the way.
    #[inline(never)]
    fn find_live<'s, L: Layout>(
        &self,
        tree: &TreeWriter<'s, L>,
        cache: &Cache,
        place: usize,
        probe: Probe<'_>,
    ) -> Result<Spot<'s>> {
        let spot = tree.find(probe)?;
        if !self.region.is_over(spot.life()) {
            return Ok(spot);
        }
        self.make_room()?;
        self.let_go(tree, cache, place, &spot, probe, Cause::Expired)?;
        self.make_room()?;
        tree.find(probe)
    }

    /// Puts a value, or without one removes the key, and logs that unless the log has it. The caller
    /// has the key to itself.
    #[inline]
    pub fn write(&self, cache: &Cache, probe: Probe<'_>, value: Option<Value<'_>>) -> Result<()> {
        match cache.indexes {
            None => self.lock_and_write(cache, probe, value, None).map(drop),
            Some(_) => self.commit(&[Step::new(cache, probe, value)]),
        }
    }

    /// The same in a cache without a schema, but it may have yet to take the key's lock. Tells whether
    /// the key was present.
    #[inline(always)]
    pub fn lock_and_write(
        &self,
        cache: &Cache,
        probe: Probe<'_>,
        value: Option<Value<'_>>,
        claim: Option<Claim>,
    ) -> Result<bool> {
        with_layout!(cache, L => self.write_in::<L>(cache, probe, value, claim))
            .map_err(|error| cache.blame(&error))
    }

    #[inline(never)]
    fn write_in<L: Layout>(
        &self,
        cache: &Cache,
        probe: Probe<'_>,
        value: Option<Value<'_>>,
        claim: Option<Claim>,
    ) -> Result<bool> {
        let (key, place) = (probe.key, cache.place_of(probe.key));
        let Some(tree) = self.tree::<L>(cache, place, value.is_some())? else {
            let check = |claim: Claim| {
                cache.check_owning(place).and_then(|()| cache.locks.check(key, claim.owner))
            };
            return claim.map_or(Ok(()), check).map(|()| false);
        };
        let (partition, update) = (cache.partition(place), || Update::of_write(key, value));
        let write = Write { cache: cache.id(), key, value };
        let log = || write.encode(|parts| self.log_update(partition, parts, update));
        // The search takes longest, so the lock travels to this processor meanwhile.
        let mut spot = tree.find(probe)?;
        let _key = claim.map(|claim| self.region.claim_key(cache, key, claim)).transpose()?;
        self.prepare_change(cache, partition, probe)?;
        self.make_room()?;
        if claim.is_some() && !spot.is_current() {
            spot = self.find_live(&tree, cache, place, probe)?;
        }
        let applied = match value {
            Some(value) => {
                let plan = tree.plan(&spot, key, value)?;
                log().inspect_err(|_| tree.abandon(plan))?;
                tree.apply(&spot, probe, value, plan).inspect_err(|_| tree.abandon(plan))
            }
            None if spot.is_present() => log().map(|()| tree.remove(&spot, probe))?,
            None => return Ok(false),
        };
        applied.map_err(|cause| self.unfinished(cause))?;
        self.count_unlogged(partition, 1, update);
        self.count(cache, place, spot.is_present(), value.is_some());
        Ok(spot.is_present())
    }
}

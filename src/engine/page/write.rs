//! The way of a write: throttle, enter the gate, find and lock the key, prepare, log, apply.
//!
//! 1. A key's lock is held from before its record is logged until the write is applied, so the
//!    log's order for a key is the order of its writes.
//! 2. Whatever can be refused is done before the log. A failure after it ends all writing, and the
//!    next opening finishes the write.
//! 3. In `fsync` mode nobody reads a write before it is durable.
//! 4. Users' locks are consulted under the key's lock. A write to a locked key is refused, and its
//!    caller waits outside the gate.

use std::cell::Cell;

use super::cache::{Cache, with_layout};
use super::partition::{META_PAGE, Meta, Partition};
use super::record;
use super::region::Region;
use crate::error::{Error, ErrorKind, Result};
use crate::locks::Owner;
use crate::memory::DirtyPages;
use crate::rows::{Guard, Writer};
use crate::storage::{Condition, Outcome, WalMode, Write};
use crate::store::{PageKey, SpaceId};
use crate::sync::{Mutex, MutexGuard, Stripe};
use crate::sys::cpu;
use crate::tree::{Layout, Probe, TreeWriter};

/// One writer may dirty about a quarter of this many frames before it must ask for room again. So
/// the number of key locks keeps the writers under way from using up the clean frames.
const FRAMES_PER_LOCK: usize = 64;

/// Locks that each stand for all the keys of some hashes.
pub struct KeyLocks(Box<[Mutex<()>]>);

impl KeyLocks {
    pub fn new(frames: usize) -> Self {
        let count = 1 << (frames / FRAMES_PER_LOCK).clamp(4, 1024).ilog2();
        Self((0..count).map(|_| Mutex::default()).collect())
    }

    #[inline]
    pub fn number_of(&self, hash: u64) -> usize {
        (hash >> 32) as usize & (self.0.len() - 1)
    }
}

/// The number of the key lock that a write has yet to take, and whose write it is.
#[derive(Clone, Copy)]
struct Claim {
    lock: usize,
    owner: Owner,
}

/// A write under way, inside the gate or with it shut.
pub struct Session<'a> {
    pub region: &'a Region,
    stripe: Stripe,
    /// The write is in the log, and must be finished if at all possible.
    is_logged: Cell<bool>,
}

impl Guard for Session<'_> {
    #[inline]
    fn make_room(&self) -> Result<()> {
        self.make_room_for(0)
    }

    fn leaked(&self, cause: Error) {
        // The tree is whole, and a replay would only meet the same damage again.
        if cause.kind() == ErrorKind::Corrupted {
            log::error!("damage keeps pages from being freed: {cause}");
            *self.region.leaked_by.lock() = Some(cause);
        } else {
            self.region.gate.fail(&cause);
        }
    }
}

impl<'a> Session<'a> {
    #[inline]
    pub fn new(region: &'a Region, stripe: Stripe) -> Self {
        Self { region, stripe, is_logged: Cell::new(false) }
    }

    /// A session for records that are in the log already.
    pub fn replaying(region: &'a Region) -> Self {
        Self { is_logged: Cell::new(true), ..Self::new(region, Stripe::current()) }
    }

    #[inline]
    pub fn make_room_for(&self, pages: usize) -> Result<()> {
        let Some(dirty) = self.region.memory.dirty() else { return Ok(()) };
        dirty.make_room(pages).or_else(|cause| self.answer_failed_spill(dirty, pages, cause))
    }

    #[cold]
    fn answer_failed_spill(&self, dirty: &DirtyPages, pages: usize, cause: Error) -> Result<()> {
        let outcome = match (cause.kind(), &self.region.checkpointer) {
            (ErrorKind::DiskFull, Some(it)) => it.with_room_of_log(|| dirty.make_room(pages)),
            _ => Err(cause),
        };
        match outcome {
            Err(full) if full.kind() == ErrorKind::DiskFull => {
                if self.is_logged.get() && !dirty.is_exhausted() { Ok(()) } else { Err(full) }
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
    #[inline]
    pub fn log(&self, parts: &[&[u8]]) -> Result<()> {
        if let Some(log) = self.region.log().filter(|_| self.has_log()) {
            let logged = log.append(parts).and_then(|end| match self.region.wal_mode {
                WalMode::Fsync => log.sync(end),
                _ => Ok(()),
            });
            logged.inspect_err(|cause| self.region.fail_on_io(cause))?;
            self.is_logged.set(true);
        }
        Ok(())
    }

    #[inline]
    fn log_write(&self, write: Write<'_>) -> Result<()> {
        self.log(&[&record::write_header(&write), write.key, write.value.unwrap_or_default()])
    }

    /// From here on the write cannot be refused any more, also where there is no log.
    pub fn commit_to_finishing(&self) {
        self.is_logged.set(true);
    }

    /// The error for a write that could not be applied.
    #[cold]
    pub fn unfinished(&self, cause: Error) -> Error {
        // A replay reports the cause itself.
        if !self.is_logged.get() || self.region.is_replaying() {
            return cause;
        }
        let error = Error::new(ErrorKind::Io, cause.context("a write was left unfinished"));
        self.region.gate.fail(&error);
        error
    }

    #[inline]
    fn rows<'s>(&'s self, partition: &'s Partition) -> Writer<'s> {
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
        let partition = cache.partition(place);
        partition.touch();
        Ok(Some(TreeWriter::new(self.rows(partition), root.index())))
    }

    #[cold]
    fn create_tree<L: Layout>(&self, cache: &Cache, place: usize) -> Result<PageKey> {
        let (slot, partition) = (&cache.slots()[place], cache.partition(place));
        let mut spaces = self.region.spaces.lock();
        if let Some(root) = slot.root() {
            return Ok(root);
        }
        self.make_room()?;
        let owner = partition.heap.owner();
        let (id, stored) = spaces.create(owner.cache, owner.partition)?;
        let meta_page = stored.as_ref().map_or(Ok(META_PAGE), |space| space.allocate());
        partition.reset(id, stored, Meta::default());
        let root = meta_page.and_then(|_| TreeWriter::<L>::create(self.rows(partition)));
        let root = root.inspect_err(|_| {
            partition.reset(SpaceId(0), None, Meta::default());
            spaces.remove(id);
        })?;
        partition.set_root(root);
        slot.set_root(Some(PageKey::new(id, root)));
        Ok(PageKey::new(id, root))
    }

    /// Counts an update, after which the key was or was not present.
    #[inline]
    pub fn count(&self, cache: &Cache, place: usize, was_present: bool, is_present: bool) {
        let growth = i64::from(is_present) - i64::from(was_present);
        cache.partition(place).count_update(self.stripe, growth);
        if growth != 0 {
            cache.entries.add(self.stripe, growth);
        }
    }

    /// Puts a value, or without one removes the key, and logs that unless the log has it. Tells
    /// whether the key was present. The caller has the key to itself.
    #[inline]
    pub fn write(&self, cache: &Cache, probe: Probe<'_>, value: Option<&[u8]>) -> Result<bool> {
        self.lock_and_write(cache, probe, value, None)
    }

    #[inline(always)]
    fn lock_and_write(
        &self,
        cache: &Cache,
        probe: Probe<'_>,
        value: Option<&[u8]>,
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
        value: Option<&[u8]>,
        claim: Option<Claim>,
    ) -> Result<bool> {
        let (key, place) = (probe.key, cache.place_of(probe.key));
        let log = || match self.is_logged.get() {
            true => Ok(()),
            false => self.log_write(Write { cache: cache.id(), key, value }),
        };
        let Some(tree) = self.tree::<L>(cache, place, value.is_some())? else {
            return claim
                .map_or(Ok(()), |claim| cache.locks.check(key, claim.owner))
                .map(|()| false);
        };
        // The search takes longest, so the lock travels to this processor meanwhile.
        let mut spot = tree.find(probe)?;
        let _key = claim.map(|claim| self.region.claim_key(cache, key, claim)).transpose()?;
        self.make_room()?;
        if !spot.is_current() {
            spot = tree.find(probe)?;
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
        self.count(cache, place, spot.is_present(), value.is_some());
        Ok(spot.is_present())
    }
}

impl Region {
    /// Runs `work` inside the gate, with the number of the key's lock.
    #[inline(always)]
    fn with_key<T>(
        &self,
        cache: &Cache,
        key: &[u8],
        value_len: usize,
        work: impl FnOnce(&Session<'_>, Probe<'_>, usize) -> Result<T>,
    ) -> Result<T> {
        let (hash, stripe) = (cache.hash(key), Stripe::current());
        let lock = self.key_locks.number_of(hash);
        cpu::prefetch_to_write(&self.key_locks.0[lock]);
        self.admit(key.len() + value_len)?;
        let _inside = self.gate.enter(stripe)?;
        cache.check_usable()?;
        work(&Session::new(self, stripe), cache.probe_with(key, hash), lock)
    }

    /// Several locks are taken in the order of their numbers.
    #[inline]
    pub fn lock_key(&self, number: usize) -> Result<MutexGuard<'_, ()>> {
        let guard = self.key_locks.0[number].lock();
        // The last holder may have failed to finish a write that is in the log.
        self.gate.check_sound().map(|()| guard)
    }

    /// Takes a key's lock, unless a user other than the claim's owner has locked the key.
    #[inline(always)]
    fn claim_key(&self, cache: &Cache, key: &[u8], claim: Claim) -> Result<MutexGuard<'_, ()>> {
        let guard = self.lock_key(claim.lock)?;
        cache.locks.check(key, claim.owner).map(|()| guard)
    }

    /// Waits for whoever may have looked for a user's lock on the key before it was taken: a write
    /// holds the key's lock, and a clear has the gate shut.
    pub fn settle(&self, cache: &Cache, key: &[u8]) -> Result<()> {
        let _inside = self.gate.enter(Stripe::current())?;
        cache.check_usable()?;
        self.lock_key(self.key_locks.number_of(cache.hash(key))).map(drop)
    }

    /// Puts a value, or without one removes the key. Tells whether the key was present.
    #[inline]
    pub fn write(
        &self,
        cache: &Cache,
        key: &[u8],
        value: Option<&[u8]>,
        owner: Owner,
    ) -> Result<bool> {
        let value_len = value.map_or(0, <[u8]>::len);
        self.with_key(cache, key, value_len, |session, probe, lock| {
            session.lock_and_write(cache, probe, value, Some(Claim { lock, owner }))
        })
    }

    pub fn write_if(
        &self,
        cache: &Cache,
        key: &[u8],
        value: Option<&[u8]>,
        owner: Owner,
        condition: &Condition<'_>,
    ) -> Result<Outcome> {
        self.with_key(cache, key, value.map_or(0, <[u8]>::len), |session, probe, lock| {
            let _key = self.claim_key(cache, key, Claim { lock, owner })?;
            let found = self.read_to_vec(cache, key)?;
            let is_written = condition(found.as_deref());
            if is_written {
                session.write(cache, probe, value)?;
            }
            Ok(Outcome { found, is_written })
        })
    }
}

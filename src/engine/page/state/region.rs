//! [`Region`], which holds what all parts of the page engine share, with all its methods.

use std::fmt::{self, Display};
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock};

use super::before_images::Budget;
use super::cache::Cache;
use super::catalog::Catalog;
use super::clock::Clock;
use super::expiry::Expirer;
use super::groups::Groups;
use super::indexes::Indexes;
use super::key_locks::KeyLocks;
use super::notes::encode_notes;
use super::partition::Partition;
use super::segment_index::SegmentIndexes;
use super::spaces::Spaces;
use crate::checkpoint::{
    CheckpointLock, Checkpointer, Exclusive, Health, MetaPage, SharedGuard, Subject,
};
use crate::error::{Error, ErrorKind, Result};
use crate::locks::Owner;
use crate::memory::Memory;
use crate::page_store::PageKey;
use crate::rows::{Expiry, Reader};
use crate::storage::{CacheId, RegionConfig, WalMode};
use crate::sync::{Mutex, MutexGuard, Stripe};
use crate::tree::{Layout, Probe, Tree};
use crate::wal::{Replayed, Wal};

/// The state of an open region. `docs/architecture.md` has the order in which its locks are taken.
pub struct Region {
    pub memory: Memory,
    checkpoint_lock: CheckpointLock,
    pub health: Health,
    pub key_locks: KeyLocks,
    /// The locks for the values of unique indexes.
    pub value_locks: KeyLocks,
    pub catalog: Catalog,
    pub spaces: Mutex<Spaces>,
    /// Absent in an in-memory region.
    pub persistent: Option<Persistent>,
    /// The last damage that kept pages from being freed.
    pub leaked_by: Mutex<Option<Error>>,
    pub clock: Clock,
    pub expirer: Expirer,
    /// How often a partition of an evicting region was left with its roots alone.
    pub emptied_partitions: AtomicUsize,
    pub groups: Groups,
    pub before_image_budget: Arc<Budget>,
    pub segment_indexes: SegmentIndexes,
    pub max_value_len: usize,
}

/// What only a region with a directory has.
pub struct Persistent {
    /// The checkpointer also holds the page store and the WAL.
    pub checkpointer: Checkpointer,
    pub wal_mode: WalMode,
    /// Set when the replay has ended.
    pub records_replayed: OnceLock<u64>,
    /// In a read-only region: the WAL whose changes it holds in memory.
    pub replayed: OnceLock<Replayed>,
    pub compactions: Compactions,
}

/// What a region keeps of its compactions.
#[derive(Default)]
pub struct Compactions {
    /// Held throughout a compaction, so that one runs at a time.
    pub lock: Mutex<()>,
    pub pages_left: AtomicU64,
}

impl Region {
    pub fn new(config: &RegionConfig, memory: Memory, checkpointer: Option<Checkpointer>) -> Self {
        let spaces = match &checkpointer {
            Some(checkpointer) => Spaces::Stored(checkpointer.store.clone()),
            None => Spaces::InMemory { last: 0, live: Default::default() },
        };
        let persistent =
            checkpointer.zip(config.persistence.as_ref()).map(|(checkpointer, it)| Persistent {
                checkpointer,
                wal_mode: it.wal_mode,
                records_replayed: OnceLock::new(),
                replayed: OnceLock::new(),
                compactions: Compactions::default(),
            });
        Self {
            checkpoint_lock: CheckpointLock::default(),
            health: Health::default(),
            leaked_by: Mutex::default(),
            key_locks: KeyLocks::new(memory.frame_count()),
            value_locks: KeyLocks::new(memory.frame_count()),
            catalog: Catalog::new(),
            spaces: Mutex::new(spaces),
            memory,
            persistent,
            clock: Clock::new(config.clocks.clone()),
            expirer: Default::default(),
            emptied_partitions: Default::default(),
            groups: Default::default(),
            before_image_budget: Budget::new(config.max_value_len()),
            segment_indexes: SegmentIndexes::new(config.max_value_len() / 2),
            max_value_len: config.max_value_len(),
        }
    }

    /// The cache that a batch names. It fails with `Closed` if the cache was dropped.
    pub fn cache_by_id(&self, id: CacheId) -> Result<Arc<Cache>> {
        self.health.check_open()?;
        let dropped = || Error::new(ErrorKind::Closed, "a cache of the batch was dropped");
        self.catalog.by_id(id).ok_or_else(dropped)
    }

    /// The cache that a stored record names. It fails with `Corrupted` if the catalog lacks the cache.
    pub fn known_cache(&self, id: CacheId) -> Result<Arc<Cache>> {
        let unknown = || Error::corrupted(format_args!("the catalog lacks cache {}", id.0));
        self.catalog.by_id(id).ok_or_else(unknown)
    }

    /// Takes a key lock. Several are taken in the order of their numbers.
    #[inline]
    pub fn lock_key(&self, number: usize) -> Result<MutexGuard<'_, ()>> {
        let guard = self.key_locks.lock(number);
        // The last holder may have failed to finish a write that is in the WAL.
        self.health.check_sound().map(|()| guard)
    }

    /// Takes a key's lock, unless a user other than `owner` has locked the key.
    #[inline(always)]
    pub fn lock_key_as(
        &self,
        cache: &Cache,
        key: &[u8],
        lock: usize,
        owner: Owner,
    ) -> Result<MutexGuard<'_, ()>> {
        let guard = self.lock_key(lock)?;
        cache.locks.check(key, owner).map(|()| guard)
    }

    /// Takes a key's lock for an internal write, whose caller holds the checkpoint lock.
    pub fn lock_key_of<'k>(
        &self,
        cache: &Cache,
        key: &'k [u8],
    ) -> Result<(Probe<'k>, MutexGuard<'_, ()>)> {
        let hash = cache.hash(key);
        Ok((cache.probe_with(key, hash), self.lock_key(self.key_locks.number_of(hash))?))
    }

    /// Fences a cache whose last writes are in the WAL or in a delta, and cannot get to its file. A
    /// checkpoint would discard those writes, so checkpoints wait until the cache is given up.
    pub fn quarantine(&self, cache: &Cache, damage: Error) {
        let meaning = format_args!(
            "the region takes no writes until cache {:?} is cleared, dropped or restored",
            cache.name
        );
        self.health.hold(cache.id().0, damage.context(meaning));
        cache.fence(Some(damage));
    }

    /// Fences a cache's indexes whose last writes cannot get to their file, and holds up checkpoints
    /// until the indexes are given up. A replay goes on with the cache's entries.
    pub fn quarantine_indexes(&self, cache: &Cache, indexes: &Indexes, damage: Error) {
        let meaning = format_args!(
            "the region takes no writes until all indexes of cache {:?} are dropped or restored",
            cache.name
        );
        self.health.hold(cache.id().0, damage.context(meaning));
        indexes.fence(Some(damage));
    }

    #[inline(always)]
    pub fn tree<L: Layout>(&self, root: PageKey) -> Tree<'_, L> {
        Tree::new(Reader { memory: &self.memory, space: root.space() }, root.index())
    }

    #[inline]
    pub fn has_expired(&self, expiry: Expiry) -> bool {
        expiry.is_timed() && expiry.deadline_ms <= self.clock.now_ms()
    }

    /// Takes the checkpoint lock for a write, unless the region takes none.
    #[inline(always)]
    pub fn lock_shared(&self, stripe: Stripe) -> Result<SharedGuard<'_>> {
        let guard = self.checkpoint_lock.shared(stripe, &self.health);
        self.health.check_writable().map(|()| guard)
    }

    /// Takes the checkpoint lock so that all writers wait.
    pub fn lock_exclusive(&self) -> Exclusive<'_> {
        self.checkpoint_lock.exclusive(&self.health)
    }

    #[inline(always)]
    pub fn checkpointer(&self) -> Option<&Checkpointer> {
        self.persistent.as_ref().map(|persistent| &persistent.checkpointer)
    }

    #[inline(always)]
    pub fn wal_mode(&self) -> WalMode {
        self.persistent.as_ref().map_or(WalMode::None, |persistent| persistent.wal_mode)
    }

    /// The WAL of a persistent region that has been replayed.
    #[inline]
    pub fn wal(&self) -> Option<&Wal> {
        self.checkpointer()?.wal.get()
    }

    /// Whether writes are logged.
    #[inline(always)]
    pub fn has_wal(&self) -> bool {
        self.wal_mode() != WalMode::None
    }

    /// A read-only region has no WAL and no threads. What its replay has changed stays in memory.
    pub fn is_read_only(&self) -> bool {
        self.checkpointer().is_some_and(|it| it.store.is_read_only())
    }

    pub fn is_replaying(&self) -> bool {
        self.persistent.is_some() && self.wal().is_none()
    }

    /// Throttles a writer of `bytes` for as long as the disk needs.
    #[inline(always)]
    pub fn admit(&self, bytes: usize) -> Result<()> {
        match self.checkpointer() {
            Some(checkpointer) => checkpointer.admit(self, bytes),
            None => Ok(()),
        }
    }

    /// After the WAL has failed, nothing more may be acknowledged. If the WAL only lacks room, a
    /// checkpoint may make some.
    #[cold]
    pub fn fail_on_io(&self, cause: &Error) {
        match (cause.kind(), self.checkpointer()) {
            (ErrorKind::Io, _) => self.health.fail(cause),
            (ErrorKind::DiskFull, Some(checkpointer)) => {
                checkpointer.report_full_disk(cause);
                checkpointer.note_full_disk();
            }
            _ => {}
        }
    }

    pub fn sync(&self) -> Result<()> {
        self.health.check_open()?;
        match self.wal() {
            Some(wal) if self.has_wal() => {
                self.health.check_sound()?;
                wal.sync(wal.end()).inspect_err(|cause| self.fail_on_io(cause))
            }
            _ if self.is_read_only() => Ok(()),
            _ => self.checkpoint(),
        }
    }

    pub fn checkpoint(&self) -> Result<()> {
        self.health.check_open()?;
        let Some(checkpointer) = self.checkpointer() else { return Ok(()) };
        checkpointer.request(self)
    }
}

/// How log messages name a region.
impl Display for Region {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.checkpointer() {
            Some(checkpointer) => write!(formatter, "{:?}", checkpointer.store.path()),
            None => formatter.write_str("a region in memory"),
        }
    }
}

impl Subject for Region {
    #[inline]
    fn health(&self) -> &Health {
        &self.health
    }

    fn lock_exclusive(&self) -> Exclusive<'_> {
        Self::lock_exclusive(self)
    }

    #[inline]
    fn memory(&self) -> &Memory {
        &self.memory
    }

    fn take_changed(&self, exclusive: &Exclusive<'_>) -> Vec<Box<dyn MetaPage>> {
        let caches = self.catalog.all();
        let partitions = caches.iter().flat_map(|cache| cache.used_partitions());
        partitions.filter_map(|it| Partition::take_changed(it, exclusive)).collect()
    }

    fn take_notes(&self, exclusive: &Exclusive<'_>) -> Vec<u8> {
        encode_notes(self, exclusive)
    }

    fn note_commit(&self) {
        self.groups.note_commit();
        self.memory.unload_free_pages();
        self.segment_indexes.forget_if_idle();
    }

    fn has_changed(&self) -> bool {
        let caches = self.catalog.all();
        caches.iter().flat_map(|cache| cache.used_partitions()).any(|it| it.is_changed())
            || self.groups.has_changed()
    }

    fn is_logged(&self) -> bool {
        self.has_wal()
    }
}

//! What all parts of the page engine share, and what concerns a region as a whole.

use std::fmt::{self, Display};
use std::sync::atomic::AtomicUsize;
use std::sync::{Arc, OnceLock};

use super::catalog::{Catalog, Spaces};
use super::clock::Clock;
use super::compaction::Compactions;
use super::expiry::Expiry;
use super::keys::KeyLocks;
use super::partition::Partition;
use super::replica::{Budget, Groups, Surveys};
use crate::checkpoint::{Checkpointer, Gate, MetaPage, Shut, Subject};
use crate::error::{Error, ErrorKind, Result};
use crate::memory::Memory;
use crate::storage::WalMode;
use crate::sync::Mutex;
use crate::wal::{Log, Replayed};

/// `docs/architecture.md` has the order in which locks are taken.
pub struct Region {
    pub memory: Memory,
    pub gate: Gate,
    pub key_locks: KeyLocks,
    /// For the values of unique indexes.
    pub value_locks: KeyLocks,
    pub catalog: Catalog,
    pub spaces: Mutex<Spaces>,
    /// Absent in an in-memory region.
    pub checkpointer: Option<Checkpointer>,
    /// In a read-only region: the log whose changes it holds in memory.
    pub replayed: OnceLock<Replayed>,
    pub wal_mode: WalMode,
    /// The last damage that kept pages from being freed.
    pub leaked_by: Mutex<Option<Error>>,
    pub clock: Clock,
    pub expiry: Expiry,
    /// How often a partition of an evicting region was left with its roots alone.
    pub emptied_partitions: AtomicUsize,
    pub records_replayed: u64,
    pub compactions: Compactions,
    pub groups: Groups,
    pub snapshots: Arc<Budget>,
    pub surveys: Surveys,
    pub max_value_len: usize,
}

/// How log messages name it.
impl Display for Region {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.checkpointer {
            Some(checkpointer) => write!(formatter, "{:?}", checkpointer.store.path()),
            None => formatter.write_str("a region in memory"),
        }
    }
}

impl Subject for Region {
    #[inline]
    fn gate(&self) -> &Gate {
        &self.gate
    }

    #[inline]
    fn memory(&self) -> &Memory {
        &self.memory
    }

    fn take_changed(&self, _: &Shut<'_>) -> Vec<Box<dyn MetaPage>> {
        let caches = self.catalog.all();
        let partitions = caches.iter().flat_map(|cache| cache.used_partitions());
        partitions.filter_map(Partition::take_changed).collect()
    }

    fn take_notes(&self, shut: &Shut<'_>) -> Vec<u8> {
        self.encode_notes(shut)
    }

    fn note_commit(&self) {
        self.groups.note_commit();
        self.memory.unload_free_pages();
        self.surveys.forget_if_idle();
    }

    fn has_changed(&self) -> bool {
        let caches = self.catalog.all();
        caches.iter().flat_map(|cache| cache.used_partitions()).any(|it| it.is_changed())
            || self.groups.has_changed()
    }

    fn is_logged(&self) -> bool {
        self.wal_mode != WalMode::None
    }
}

impl Region {
    /// The log of a persistent region that has been replayed.
    #[inline]
    pub fn log(&self) -> Option<&Log> {
        self.checkpointer.as_ref()?.log.get()
    }

    /// Such a region has no log and no threads. What its replay has changed stays in memory.
    pub fn is_read_only(&self) -> bool {
        self.checkpointer.as_ref().is_some_and(|it| it.store.is_read_only())
    }

    pub fn is_replaying(&self) -> bool {
        self.checkpointer.is_some() && self.log().is_none()
    }

    /// Holds back a writer of `bytes` for as long as the disk needs.
    #[inline]
    pub fn admit(&self, bytes: usize) -> Result<()> {
        self.checkpointer.as_ref().map_or(Ok(()), |checkpointer| checkpointer.admit(self, bytes))
    }

    /// After the log has failed, nothing more may be acknowledged. If it only lacks room, a
    /// checkpoint may make some.
    #[cold]
    pub fn fail_on_io(&self, cause: &Error) {
        match (cause.kind(), &self.checkpointer) {
            (ErrorKind::Io, _) => self.gate.fail(cause),
            (ErrorKind::DiskFull, Some(checkpointer)) => {
                checkpointer.report_full_disk(cause);
                checkpointer.note_full_disk();
            }
            _ => {}
        }
    }

    pub fn sync(&self) -> Result<()> {
        self.gate.check_open()?;
        match self.log() {
            Some(log) if self.wal_mode != WalMode::None => {
                self.gate.check_sound()?;
                log.sync(log.end()).inspect_err(|cause| self.fail_on_io(cause))
            }
            _ if self.is_read_only() => Ok(()),
            _ => self.checkpoint(),
        }
    }

    pub fn checkpoint(&self) -> Result<()> {
        self.gate.check_open()?;
        self.checkpointer.as_ref().map_or(Ok(()), |checkpointer| checkpointer.request(self))
    }
}

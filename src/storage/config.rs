//! The checked settings that an engine is opened with.

use std::fmt::{self, Display};
use std::sync::Arc;
use std::time::Duration;

use super::{Clocks, Ttl, TtlFrom};
use crate::disk::Disk;
use crate::error::{Error, Result};
use crate::schema::Schema;

#[derive(Clone)]
pub struct RegionConfig {
    /// At least 4 MiB.
    pub max_size: u64,
    /// At most `max_size`.
    pub initial_size: u64,
    /// A power of two from 1 KiB to 16 KiB. `None` means the stored size, or 4 KiB if new.
    pub page_size: Option<usize>,
    /// From 1 to 1,024.
    pub concurrency_level: usize,
    pub persistence: Option<Persistence>,
    /// None in a persistent region.
    pub eviction: Eviction,
    pub clocks: Arc<dyn Clocks>,
}

impl RegionConfig {
    /// The most bytes in one value, or in all the keys and values of one batch.
    pub fn max_value_len(&self) -> usize {
        (self.max_size / 4).min(1 << 30) as usize
    }
}

#[derive(Clone)]
pub struct Persistence {
    pub disk: Arc<dyn Disk>,
    pub wal_mode: WalMode,
    /// The WAL size at which writers wait for a checkpoint. A checkpoint starts at half of it.
    pub wal_size: u64,
    /// Whether `wal_size` is only a maximum, below which the limit follows the data's size and the
    /// volume's free space.
    pub wal_size_adapts: bool,
    pub wal_sync_interval: Duration,
    /// The most bytes of finished WAL that are kept.
    pub wal_archive_size: u64,
    pub checkpoint_mode: CheckpointMode,
    pub checkpoint_interval: Duration,
    /// How long after a drop or a clear the checkpoint that removes its files starts, at the least.
    pub cleanup_delay: Duration,
    /// The part of `max_size` that copies of pages may take during a checkpoint.
    pub checkpoint_buffer_size: u64,
}

/// What stores a region's entries. `docs/engines.md` compares them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum EngineKind {
    /// Page memory, with or without a directory. It alone has every feature.
    #[default]
    Page,
    /// Plain collections on the ordinary heap, in memory only.
    Heap,
    /// RocksDB, for write-heavy data far larger than memory. It needs the Cargo feature `rocksdb`.
    RocksDb,
}

impl EngineKind {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Page => "page",
            Self::Heap => "heap",
            Self::RocksDb => "rocksdb",
        }
    }
}

impl Display for EngineKind {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.name())
    }
}

/// What a write that has returned survives.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum WalMode {
    /// A killed process.
    #[default]
    LogOnly,
    /// A power cut.
    Fsync,
    /// Nothing until the next checkpoint: there is no WAL.
    None,
}

/// How a checkpoint gets its pages to the disk. It may differ from one open to the next.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum CheckpointMode {
    /// Into a file of their own, which is merged later.
    #[default]
    Delta,
    /// In place. Each change to a page is logged, so that recovery can repair it.
    Physical,
}

/// What an in-memory region does when it is full.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Eviction {
    /// The region refuses the write.
    #[default]
    None,
    /// The region evicts the entries of a page that has not been used for long.
    RandomLru,
    /// The region evicts by a page's second-to-last use, so entries that were used only once go first.
    Random2Lru,
}

/// How a cache arranges its entries.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Order {
    /// By a hash of the key: the fastest look-ups, and scans in no useful order.
    #[default]
    Hash,
    /// By the key's bytes, as `memcmp` sorts them, a prefix first.
    Key,
}

impl Display for Order {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::Hash => "hash",
            Self::Key => "key",
        })
    }
}

/// The settings that are fixed when a cache is created.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CacheConfig {
    pub order: Order,
    pub partitions: u16,
    /// The TTL that a put gives an entry, unless the put names another. Never zero.
    pub ttl: Ttl,
    pub ttl_from: TtlFrom,
}

impl CacheConfig {
    /// Settings under which entries expire only if a call says so.
    pub const fn new(order: Order, partitions: u16) -> Self {
        Self { order, partitions, ttl: Ttl::NEVER, ttl_from: TtlFrom::Update }
    }
}

/// The settings that a caller named when opening a cache.
#[derive(Clone, Debug, Default)]
pub struct CacheRequest {
    pub order: Option<Order>,
    pub partitions: Option<u16>,
    pub ttl: Option<Ttl>,
    pub ttl_from: Option<TtlFrom>,
    pub schema: Option<Schema>,
}

impl CacheRequest {
    /// The settings of a new cache.
    pub fn or_defaults(&self) -> CacheConfig {
        CacheConfig {
            order: self.order.unwrap_or_default(),
            partitions: self.partitions.unwrap_or(1),
            ttl: self.ttl.unwrap_or(Ttl::NEVER),
            ttl_from: self.ttl_from.unwrap_or_default(),
        }
    }

    /// Refuses a request that contradicts what the cache `name` was created with.
    pub fn check_against(&self, name: &str, stored: CacheConfig) -> Result<()> {
        fn agree<T: PartialEq + Display>(
            cache: &str,
            option: &str,
            asked: Option<T>,
            stored: T,
        ) -> Result<()> {
            match asked {
                Some(asked) if asked != stored => Err(Error::invalid_argument(format_args!(
                    "cache {cache:?} was created with {option}={stored}, \
                     and cannot be opened with {option}={asked}"
                ))),
                _ => Ok(()),
            }
        }
        agree(name, "order", self.order, stored.order)?;
        agree(name, "partitions", self.partitions, stored.partitions)?;
        agree(name, "ttl", self.ttl, stored.ttl)?;
        agree(name, "ttl_from", self.ttl_from, stored.ttl_from)
    }
}

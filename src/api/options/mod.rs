//! The settings of a region or a cache, given by name or by type.

#[cfg(test)]
mod manual;
mod raft_log;
mod resolve;
mod syntax;
mod table;
mod units;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

#[cfg(feature = "cli")]
pub use self::syntax::parse_count;
use self::syntax::{Declaration, Value};
use self::table::Choice;
use super::names;
use crate::error::Result;
use crate::schema::Schema;
use crate::storage::{CheckpointMode, EngineKind, Eviction, Order, TtlFrom, WalMode, whole_ms};

/// Settings for [`Region::open`](crate::Region::open), or for
/// [`Region::cache`](crate::Region::cache). Each of the two refuses the other's options.
///
/// [`set`](Self::set) takes text, and checks it at once. The typed methods cannot fail, and the open
/// call checks their values. `docs/options.md` lists every option with its range and default.
///
/// ```
/// use pagemem::{Options, WalMode};
///
/// let mut options = Options::new().path("data").wal_mode(WalMode::Fsync);
/// options.set("max_size", "512 MiB")?;
///
/// let error = options.set("maxsize", "1g").unwrap_err();
/// assert_eq!(error.to_string(), r#"unknown option "maxsize"; did you mean "max_size"?"#);
/// # Ok::<(), pagemem::Error>(())
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Options {
    values: BTreeMap<&'static str, Value>,
}

impl Options {
    /// The defaults: a region in memory, or a cache in hash order.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets an option by its name, in place of any earlier value. A refusal changes nothing.
    pub fn set(&mut self, name: &str, value: &str) -> Result<&mut Self> {
        let known = table::ALL.iter().map(|option| (option.name, option));
        let option = names::find("option", name, known)?;
        self.values.insert(option.name, option.parse(value)?);
        Ok(self)
    }

    /// The region's directory, created if missing. Without one the region is in memory only.
    pub fn path(self, directory: impl Into<PathBuf>) -> Self {
        self.with(table::PATH, Value::Path(directory.into()))
    }

    /// Opens an existing region without changing a byte of it, also beside other readers and on
    /// read-only media. Every write is refused with `InvalidArgument`.
    pub fn read_only(self, is_read_only: bool) -> Self {
        self.with(table::READ_ONLY, Value::Word(is_read_only.word()))
    }

    /// All the memory that the region may use.
    pub fn max_size(self, bytes: u64) -> Self {
        self.with(table::MAX_SIZE, Value::Number(bytes))
    }

    /// The memory that the region commits when it opens.
    pub fn initial_size(self, bytes: u64) -> Self {
        self.with(table::INITIAL_SIZE, Value::Number(bytes))
    }

    /// The region's unit of memory and of disk I/O.
    pub fn page_size(self, bytes: u64) -> Self {
        self.with(table::PAGE_SIZE, Value::Number(bytes))
    }

    /// How many threads should be able to load and replace the region's pages without contention.
    pub fn concurrency_level(self, threads: u32) -> Self {
        self.with(table::CONCURRENCY_LEVEL, Value::Number(threads.into()))
    }

    /// What a write to the region survives once it has returned.
    pub fn wal_mode(self, mode: WalMode) -> Self {
        self.with(table::WAL_MODE, Value::Word(mode.word()))
    }

    /// The size of the region's WAL at which writers wait for a checkpoint.
    pub fn wal_size(self, bytes: u64) -> Self {
        self.with(table::WAL_SIZE, Value::Number(bytes))
    }

    /// How often the region's WAL is synced in [`WalMode::LogOnly`].
    pub fn wal_sync_interval(self, interval: Duration) -> Self {
        self.with(table::WAL_SYNC_INTERVAL, milliseconds(interval))
    }

    /// The most that the region keeps of the WAL that recovery no longer needs.
    pub fn wal_archive_size(self, bytes: u64) -> Self {
        self.with(table::WAL_ARCHIVE_SIZE, Value::Number(bytes))
    }

    /// How the region's checkpoints get their pages to the disk.
    pub fn checkpoint_mode(self, mode: CheckpointMode) -> Self {
        self.with(table::CHECKPOINT_MODE, Value::Word(mode.word()))
    }

    /// The longest time between the region's checkpoints.
    pub fn checkpoint_interval(self, interval: Duration) -> Self {
        self.with(table::CHECKPOINT_INTERVAL, milliseconds(interval))
    }

    /// The part of the region's `max_size` for copies of pages that change during a checkpoint.
    pub fn checkpoint_buffer_size(self, bytes: u64) -> Self {
        self.with(table::CHECKPOINT_BUFFER_SIZE, Value::Number(bytes))
    }

    /// How long a write to the region, or a call of a transaction, waits for locked keys.
    pub fn lock_timeout(self, timeout: Duration) -> Self {
        self.with(table::LOCK_TIMEOUT, milliseconds(timeout))
    }

    /// What the region does when it is full. It is for regions without a path.
    pub fn eviction(self, eviction: Eviction) -> Self {
        self.with(table::EVICTION, Value::Word(eviction.word()))
    }

    /// What stores the region's entries.
    pub fn engine(self, engine: EngineKind) -> Self {
        self.with(table::ENGINE, Value::Word(engine.word()))
    }

    /// How the cache arranges its entries.
    pub fn order(self, order: Order) -> Self {
        self.with(table::ORDER, Value::Word(order.word()))
    }

    /// How many parts the cache's keys are spread over.
    pub fn partitions(self, count: u32) -> Self {
        self.with(table::PARTITIONS, Value::Number(count.into()))
    }

    /// The TTL of the cache's entries, unless a put names another. 100 years or more means no expiry.
    pub fn ttl(self, ttl: Duration) -> Self {
        self.with(table::TTL, milliseconds(ttl))
    }

    /// What the TTL of the cache's entries is counted from.
    pub fn ttl_from(self, from: TtlFrom) -> Self {
        self.with(table::TTL_FROM, Value::Word(from.word()))
    }

    /// Makes the cache's values rows with these columns, which can be indexed.
    pub fn schema(self, schema: Schema) -> Self {
        self.with(table::SCHEMA, Value::Schema(schema))
    }

    /// The size of a [`RaftLog`](crate::RaftLog)'s files.
    pub fn segment_size(self, bytes: u64) -> Self {
        self.with(table::SEGMENT_SIZE, Value::Number(bytes))
    }

    fn with(mut self, option: &Declaration, value: Value) -> Self {
        self.values.insert(option.name, value);
        self
    }
}

fn milliseconds(duration: Duration) -> Value {
    Value::Number(whole_ms(duration))
}

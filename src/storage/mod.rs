//! What an engine must offer. Nothing above this module knows which engine it has.
//!
//! The caller checks keys against [`MAX_KEY_LEN`], and values and batches against
//! [`RegionConfig::max_value_len`]. After [`Engine::close`] every call fails with `Closed`.
//!
//! Key locks and transactions are built above, and ask this of an engine:
//!
//! 1. A write names its [`Owner`]. Once no other write to its keys can begin, it consults the
//!    caches' [`LockTable`]s. If another has locked a key, it fails with the table's error and
//!    changes nothing. It never waits for such a lock.
//! 2. [`Storage::drain_writers`] waits for the writes that have passed that check.
//!
//! A method with a body is optional. The body does the work through other methods, or refuses it
//! with [`page_only`].

mod config;
#[cfg(feature = "cli")]
mod deadlines;
mod external_log;
mod index;
mod partitions;
mod time;
mod writes;

use std::fmt::Display;
use std::ops::Bound;
use std::path::Path;
use std::sync::Arc;

pub use config::{
    CacheConfig, CacheRequest, CheckpointMode, EngineKind, Eviction, Order, Persistence,
    RegionConfig, WalMode,
};
#[cfg(feature = "cli")]
pub use deadlines::{Deadlines, WallExpiry};
pub use external_log::{Applied, ExternalLog, MAX_GROUPS, Progress};
pub use index::{
    IndexEntry, IndexQuery, IndexScan, IndexSource, IndexUpdate, SortedIndex, Version,
};
pub use partitions::{
    Demander, PartitionState, PartitionStatus, Partitions, Position, StreamKind, Supplier,
};
pub use time::{Clocks, SystemClocks, Ttl, TtlFrom, TtlRule, whole_ms};
pub use writes::{Write, Writes};

use crate::error::{Error, Result};
use crate::listeners::Listeners;
use crate::locks::{LockTable, Owner};
use crate::metrics::{Metric, Reading};
use crate::schema::{Column, IndexDefinition, Schema};

/// The longest key, in bytes.
pub const MAX_KEY_LEN: usize = 65_535;
/// The longest cache name, in bytes.
pub const MAX_NAME_LEN: usize = 65_535;
/// The most partitions that a cache can have.
pub const MAX_PARTITIONS: u16 = 65_500;

/// Names a cache within its region. A dropped cache's id is never given out again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CacheId(pub u32);

/// How the other engines refuse what the page engine alone can do.
#[cold]
pub fn page_only(feature: impl Display) -> Error {
    Error::invalid_argument(format_args!("only engine=page offers {feature}"))
}

/// A region: its caches, and what spans them.
pub trait Engine: Send + Sync {
    /// Opens a cache, and creates it if it is missing.
    fn open_cache(&self, name: &str, request: &CacheRequest) -> Result<Arc<dyn Storage>>;

    /// Shows `visit` a cache. It fails if the cache is dropped.
    fn with_cache(
        &self,
        id: CacheId,
        visit: &mut dyn FnMut(&dyn Storage) -> Result<()>,
    ) -> Result<()>;

    /// The caches' names, sorted by their bytes.
    fn cache_names(&self) -> Result<Vec<String>>;

    /// Removes a cache with its entries, and tells whether there was one.
    fn drop_cache(&self, name: &str) -> Result<bool>;

    /// Applies all of `writes` or none. Of several writes to one key, the last counts.
    fn commit(&self, writes: &Writes, owner: Owner) -> Result<()>;

    /// Returns once every write acknowledged before the call would survive a power cut.
    fn sync(&self) -> Result<()>;

    /// Returns once a checkpoint holds every write acknowledged before the call.
    fn checkpoint(&self) -> Result<()>;

    /// Writes a consistent copy to a new directory, with every write acknowledged before the call.
    fn backup(&self, _directory: &Path) -> Result<()> {
        self.check_open().and(Err(page_only("backups")))
    }

    /// Gives the room of removed entries back to the file system.
    fn compact(&self) -> Result<()> {
        self.check_open().and(Err(page_only("compaction")))
    }

    /// Checks every page, tree and list, and names the first fault.
    fn verify(&self) -> Result<()>;

    fn metric(&self, _metric: Metric) -> Result<u64> {
        self.check_open().and(Err(page_only("metrics")))
    }

    /// Every metric of the region, and then those of each cache by name.
    fn metrics(&self) -> Result<Vec<Reading>> {
        self.check_open().and(Err(page_only("metrics")))
    }

    /// Moves the clock by which entries expire forward.
    fn advance_clock(&self, _ms: u64) -> Result<()> {
        self.check_open().and(Err(page_only("expiry, whose clock this would advance")))
    }

    /// Fails if the region is closed.
    fn check_open(&self) -> Result<()>;

    /// Refuses all further writes with `cause`, because the state in memory cannot be trusted.
    fn fail(&self, cause: Error);

    /// Waits for writes under way, takes a last checkpoint, and gives up memory, threads and the
    /// directory, even if it then reports an error. Closing again does nothing.
    fn close(&self) -> Result<()>;

    fn external_log(&self) -> Result<&dyn ExternalLog> {
        self.check_open().and(Err(page_only("applied indexes")))
    }
}

/// The entries of one cache. Once the cache is dropped, every call fails with `Closed`.
pub trait Storage: Send + Sync {
    fn id(&self) -> CacheId;

    fn config(&self) -> CacheConfig;

    /// Fails if the region is closed or the cache is dropped.
    fn check_open(&self) -> Result<()>;

    /// Gives the length of the key's value, and copies the value to the front of `buffer` if it
    /// fits. The rest of `buffer` may be overwritten too.
    fn read(&self, key: &[u8], buffer: &mut [u8]) -> Result<Option<usize>> {
        let Some(value) = self.read_to_vec(key)? else { return Ok(None) };
        if let Some(front) = buffer.get_mut(..value.len()) {
            front.copy_from_slice(&value);
        }
        Ok(Some(value.len()))
    }

    /// A copy of the key's value.
    fn read_to_vec(&self, key: &[u8]) -> Result<Option<Vec<u8>>>;

    /// Reads many keys at once, and sets one answer for each. Values are packed into `buffer` in
    /// order; one that does not fit is passed over.
    fn read_many(&self, keys: &[&[u8]], buffer: &mut [u8], answers: &mut [Lookup]) -> Result<()> {
        self.check_open()?;
        let mut offset = 0;
        for (key, answer) in keys.iter().zip(answers) {
            *answer = match self.read(key, &mut buffer[offset..])? {
                None => Lookup::Absent,
                Some(len) if len > buffer.len() - offset => Lookup::TooLong { len },
                Some(len) => {
                    offset += len;
                    Lookup::Found { offset: offset - len, len }
                }
            };
        }
        Ok(())
    }

    fn write(&self, key: &[u8], value: &[u8], owner: Owner) -> Result<()> {
        self.write_if(key, Some(value), TtlRule::OfCache, owner, &|_| true).map(drop)
    }

    /// A write that does not go by the cache's time to live.
    fn write_with_ttl(&self, key: &[u8], value: &[u8], ttl: Ttl, owner: Owner) -> Result<()> {
        self.write_if(key, Some(value), TtlRule::Named(ttl), owner, &|_| true).map(drop)
    }

    /// The time that the key's entry has left. Asking does not count as a use of the entry.
    fn ttl(&self, key: &[u8]) -> Result<Option<Ttl>> {
        Ok(self.read(key, &mut [])?.map(|_| Ttl::NEVER))
    }

    /// Gives the key's entry a new TTL, counted from now, and tells whether there is one.
    fn set_ttl(&self, key: &[u8], ttl: Ttl, owner: Owner) -> Result<bool> {
        Ok(self.write_if(key, None, TtlRule::Named(ttl), owner, &|_| false)?.found.is_some())
    }

    /// Tells whether there was such a key.
    fn remove(&self, key: &[u8], owner: Owner) -> Result<bool> {
        Ok(self.write_if(key, None, TtlRule::OfCache, owner, &|_| true)?.found.is_some())
    }

    /// Reads a key, and if `condition` holds of what it found, puts a value or without one removes
    /// the key. No other write comes between. Every atomic update is made of this.
    fn write_if(
        &self,
        key: &[u8],
        value: Option<&[u8]>,
        ttl: TtlRule,
        owner: Owner,
        condition: &Condition<'_>,
    ) -> Result<Outcome>;

    /// The number of a key's partition, in an engine that has [`Partitions`].
    fn partition_of(&self, _key: &[u8]) -> u16 {
        0
    }

    /// The cache's key locks. The table never changes its address.
    fn locks(&self) -> &LockTable;

    /// The listeners, which are told of each entry that is evicted or expires.
    fn listeners(&self) -> &Listeners;

    /// Returns once the writes to the key that are under way have ended, and so has any clear.
    fn drain_writers(&self, key: &[u8]) -> Result<()>;

    /// In hash order the only bound is an excluded lower one, which is a position in the cache's own
    /// order.
    fn scan(self: Arc<Self>, range: ScanRange<'_>) -> Result<Box<dyn Scan>>;

    fn count(&self) -> Result<u64>;

    /// Removes every entry, or none. A read may see one partition empty before another.
    fn clear(&self, owner: Owner) -> Result<()>;

    fn metric(&self, _metric: Metric) -> Result<u64> {
        self.check_open().and(Err(page_only("metrics")))
    }

    /// Reads pages into free memory, and gives their number.
    fn warm_up(&self) -> Result<u64> {
        self.check_open().and(Err(page_only("warm-up")))
    }

    /// The cache's schema, if it has one. Every write refuses a value that does not fit it.
    fn schema(&self) -> Result<Option<Schema>>;

    fn add_column(&self, column: &Column) -> Result<()>;

    /// The cache's indexes, sorted by name.
    fn indexes(&self) -> Result<Vec<(String, IndexDefinition)>>;

    /// Builds an index, while reads go on. A failure or a crash leaves the index whole or absent.
    fn create_index(&self, name: &str, definition: &IndexDefinition) -> Result<()>;

    /// Tells whether there was such an index.
    fn drop_index(&self, name: &str) -> Result<bool>;

    fn scan_index(self: Arc<Self>, name: &str, query: IndexQuery<'_>) -> Result<Box<dyn Scan>>;

    fn partitions(&self) -> Result<&dyn Partitions> {
        self.check_open().and(Err(page_only("the calls on partitions")))
    }

    #[cfg(feature = "cli")]
    fn deadlines(&self) -> Result<&dyn Deadlines> {
        self.check_open().and(Err(page_only("expiry")))
    }
}

/// A walk over a cache that blocks no writer.
pub trait Scan: Send {
    /// The next key and value, in memory that the scan owns.
    fn next(&mut self) -> Result<Option<(&[u8], &[u8])>>;
}

/// The keys that a scan covers, and its direction.
#[derive(Clone, Copy, Debug)]
pub struct ScanRange<'a> {
    pub lower: Bound<&'a [u8]>,
    pub upper: Bound<&'a [u8]>,
    pub reverse: bool,
}

impl ScanRange<'_> {
    pub const ALL: Self = Self { lower: Bound::Unbounded, upper: Bound::Unbounded, reverse: false };
}

/// The lowest key above all that begin with `prefix`. There is none above a run of 0xFF.
pub fn end_of_prefix(prefix: impl Into<Vec<u8>>) -> Option<Vec<u8>> {
    let mut end = prefix.into();
    let last = end.iter().rposition(|&byte| byte != u8::MAX)?;
    end.truncate(last + 1);
    end[last] += 1;
    Some(end)
}

/// The answer for one of many keys.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Lookup {
    /// There is no such key.
    #[default]
    Absent,
    /// The value was copied into the buffer.
    Found {
        /// Where in the buffer it starts.
        offset: usize,
        /// Its length.
        len: usize,
    },
    /// What was left of the buffer could not hold the value.
    TooLong {
        /// The value's length.
        len: usize,
    },
}

/// Sees an entry's value, or none. It runs under the engine's locks, so it is short and uses no cache.
pub type Condition<'a> = dyn Fn(Option<&[u8]>) -> bool + 'a;

/// How a conditional write ended.
#[derive(Debug)]
pub struct Outcome {
    /// The value that the condition saw.
    pub found: Option<Vec<u8>>,
    pub is_written: bool,
}

#[cfg(test)]
mod tests {
    use super::end_of_prefix;

    #[test]
    fn a_prefix_ends_at_the_lowest_key_above_it() {
        assert_eq!(end_of_prefix(b"usr/"), Some(b"usr0".to_vec()));
        assert_eq!(end_of_prefix(b"\xffa\xff\xff"), Some(b"\xffb".to_vec()));
        assert_eq!(end_of_prefix(b"\xff\xff"), None);
        assert_eq!(end_of_prefix(b""), None);
    }
}

//! One partition of a cache, as a copy to keep in step with others.

use std::sync::Arc;

use super::cache::Parts;
use super::{Cache, Cursor, Demand, KeyRange, Supply, limits, waiting};
use crate::error::{Error, Result};
use crate::locks::Owner;
use crate::storage::{PartitionStatus, Partitions, Position, ScanRange};

impl Cache {
    /// The number of partitions that the cache was created with.
    pub fn partition_count(&self) -> Result<u32> {
        self.with_parts(|Parts { storage, .. }| {
            storage.check_open().map(|()| storage.config().partitions.into())
        })
    }

    /// The number of a key's partition. It is the same in every cache with as many partitions.
    pub fn partition_of(&self, key: impl AsRef<[u8]>) -> Result<u32> {
        let key = key.as_ref();
        self.with_parts(|Parts { storage, .. }| {
            limits::check_key(key.len())?;
            storage.check_open()?;
            storage.partitions().map(|_| storage.partition_of(key).into())
        })
    }

    /// The partition with this number, counted from zero.
    pub fn partition(&self, number: u32) -> Result<Partition> {
        let count = self.partition_count()?;
        let number = u16::try_from(number).ok().filter(|_| number < count).ok_or_else(|| {
            let fault = format_args!("there is no partition {number} in a cache of {count}");
            Error::invalid_argument(fault)
        })?;
        Ok(Partition { cache: self.clone(), number })
    }
}

/// One partition of a cache. Another region may have a copy of it, and either can bring the other up
/// to date with a stream of bytes.
///
/// ```
/// use pagemem::{Options, Region, StreamKind};
///
/// # let (here, there) = (tempfile::tempdir()?, tempfile::tempdir()?);
/// let owner = Region::open(&Options::new().path(here.path()))?;
/// let backup = Region::open(&Options::new().path(there.path()))?;
/// let users = owner.cache("users", &Options::new())?;
/// let copy = backup.cache("users", &Options::new())?;
/// users.put("ada", "1815")?;
///
/// let (ahead, behind) = (users.partition(0)?, copy.partition(0)?);
/// let mut supply = ahead.supply(behind.status()?.position)?;
/// assert_eq!(supply.kind(), StreamKind::Changes);
/// let mut demand = behind.demand()?;
/// std::io::copy(&mut supply, &mut demand)?;
/// demand.finish()?;
///
/// assert_eq!(copy.get("ada")?, Some(b"1815".to_vec()));
/// assert_eq!(behind.status()?, ahead.status()?);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct Partition {
    cache: Cache,
    number: u16,
}

impl Partition {
    /// The partition's number in its cache.
    pub fn number(&self) -> u32 {
        self.number.into()
    }

    /// The partition's state, position and number of entries. The call waits for no write.
    pub fn status(&self) -> Result<PartitionStatus> {
        self.with(|_, partitions| partitions.status(self.number))
    }

    /// Opens a cursor over the partition's entries alone, as [`Cache::scan`] does over all.
    pub fn scan(&self, range: KeyRange<'_>) -> Result<Cursor> {
        self.with(|parts, partitions| {
            let open = |range: ScanRange<'_>| partitions.scan_partition(self.number, range);
            Ok(Cursor::new(Arc::clone(&parts.engine), range.resolve(self.cache.order(), open)?))
        })
    }

    /// Removes the partition's entries, as one update, and makes it owning. The call waits until none
    /// of its keys is locked. In a cache with indexes and several partitions the entries go one by one,
    /// and the partition is marked as being filled until all are gone.
    pub fn clear(&self) -> Result<()> {
        self.when_unlocked(|partitions, owner| partitions.clear_partition(self.number, owner))
    }

    /// A hash of the partition's keys, values and times to live, which is equal in copies with equal
    /// entries. The call reads all entries, and may see part of the writes made meanwhile.
    pub fn digest(&self) -> Result<u64> {
        self.with(|_, partitions| partitions.digest(self.number))
    }

    /// Opens a stream that takes another copy from the position `from` to this partition's current
    /// position. Writes go on, and the stream has none of the later ones.
    pub fn supply(&self, from: Position) -> Result<Supply> {
        self.with(|_, partitions| {
            Ok(Supply::new(self.clone(), partitions.supply(self.number, from)?))
        })
    }

    /// Gets ready to apply a stream. Nothing changes until its header has been written.
    pub fn demand(&self) -> Result<Demand> {
        self.with(|_, partitions| Ok(Demand::new(self.clone(), partitions.demand(self.number)?)))
    }

    pub(super) fn with<T>(
        &self,
        work: impl FnOnce(&Parts, &dyn Partitions) -> Result<T>,
    ) -> Result<T> {
        self.cache.with_parts(|parts| work(parts, parts.storage.partitions()?))
    }

    /// Runs `work` once no key of the partition is locked.
    pub(super) fn when_unlocked(
        &self,
        mut work: impl FnMut(&dyn Partitions, Owner) -> Result<()>,
    ) -> Result<()> {
        self.with(|Parts { storage, waits, .. }, partitions| {
            waiting::write_among(waits, &**storage, Some(self.number), |owner| {
                work(partitions, owner)
            })
        })
    }
}

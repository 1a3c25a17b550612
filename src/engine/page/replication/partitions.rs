//! The calls on a cache's partitions, as the storage API sees them.

use super::demand::Demand;
use super::supply::Supply;
use crate::engine::page::ddl::empty_partition;
use crate::engine::page::read::{Cursor, PageScan};
use crate::engine::page::state::{CacheHandle, Update};
use crate::error::{Result, boxed};
use crate::locks::Owner;
use crate::storage::{
    Demander, PartitionState, PartitionStatus, Partitions, Position, Scan, ScanRange, Supplier,
};

impl Partitions for CacheHandle {
    fn status(&self, partition: u16) -> Result<PartitionStatus> {
        self.cache.create_partition(partition.into())?;
        let status = self.cache.status(partition.into());
        self.cache.check_usable().map(|()| status)
    }

    fn scan_partition(&self, partition: u16, range: ScanRange<'_>) -> Result<Box<dyn Scan>> {
        self.cache.check_usable()?;
        self.cache.check_owning(partition.into())?;
        let cursor = Cursor::for_user(&self.cache, range)?.within(partition.into());
        Ok(boxed(PageScan { cursor, handle: self.clone() })?)
    }

    fn clear_partition(&self, partition: u16, owner: Owner) -> Result<()> {
        let Self { region, cache } = self;
        let state = PartitionState::Owning;
        empty_partition(region, cache, partition.into(), owner, state, |it| {
            Ok(it.position.cleared())
        })
        .map(drop)
    }

    fn digest(&self, partition: u16) -> Result<u64> {
        let Self { region, cache } = self;
        let partition_index = partition.into();
        cache.check_owning(partition_index)?;
        let mut cursor = Cursor::new(cache).within(partition_index);
        let mut sum = 0u64;
        while let Some((key, value)) = cursor.next_with_expiry(region, cache)? {
            sum = sum.wrapping_add(Update::of_write(key, Some(value)).hash());
        }
        cache.check_owning(partition_index).map(|()| sum)
    }

    fn supply(&self, partition: u16, from: Position) -> Result<Box<dyn Supplier>> {
        self.cache.create_partition(partition.into())?;
        Ok(boxed(Supply::open(self.clone(), partition, from)?)?)
    }

    fn demand(&self, partition: u16) -> Result<Box<dyn Demander>> {
        self.cache.create_partition(partition.into())?;
        self.cache.check_usable()?;
        Ok(boxed(Demand::new(self.clone(), partition))?)
    }
}

//! What a replicated system needs from the engine. `docs/replication.md` has what users see.
//!
//! 1. Where there is a log, a partition's position follows from its records alone. It moves under
//!    the log's lock, and a replay and a supplier work it out again.
//! 2. A partition is marked as being filled before a stream changes it, and as owning after the
//!    stream's last change. Both marks are ordered with the changes, by the log or by a checkpoint.
//! 3. While it is being filled, only the stream that began last writes to it, and no user can lock
//!    its keys.
//! 4. A supplier holds up no writer, no checkpoint and no segment of the log. If it falls too far
//!    behind, it fails.

mod changes;
mod demand;
mod fills;
mod groups;
mod notes;
mod position;
mod snapshot;
mod standing;
mod stream;
mod supply;
mod survey;
mod turns;

pub use fills::Fills;
pub use groups::Groups;
#[cfg(feature = "cli")]
pub use notes::{Note, decode_notes};
pub use position::Update;
pub use snapshot::Budget;
pub use standing::{Standing, Ticket};
pub use survey::Surveys;

use self::demand::Demand;
use self::supply::Supply;
use super::cursor::Cursor;
use super::storage::{PageScan, PageStorage};
use crate::error::Result;
use crate::error::boxed;
use crate::locks::Owner;
use crate::storage::{
    Demander, PartitionState, PartitionStatus, Partitions, Position, Scan, ScanRange, Supplier,
};

impl Partitions for PageStorage {
    fn status(&self, partition: u16) -> Result<PartitionStatus> {
        self.cache.create_partition(partition.into())?;
        let status = self.cache.status(partition.into());
        self.cache.check_usable().map(|()| status)
    }

    fn scan_partition(&self, partition: u16, range: ScanRange<'_>) -> Result<Box<dyn Scan>> {
        self.cache.check_usable()?;
        self.cache.check_owning(partition.into())?;
        let cursor = Cursor::for_user(&self.cache, range)?.within(partition.into());
        Ok(boxed(PageScan { cursor, storage: self.clone() })?)
    }

    fn clear_partition(&self, partition: u16, owner: Owner) -> Result<()> {
        let Self { region, cache } = self;
        let state = PartitionState::Owning;
        region
            .empty_partition(cache, partition.into(), owner, state, |it| Ok(it.position.cleared()))
            .map(drop)
    }

    fn digest(&self, partition: u16) -> Result<u64> {
        let (Self { region, cache }, place) = (self, partition.into());
        cache.check_owning(place)?;
        let (mut cursor, mut sum) = (Cursor::new(cache).within(place), 0u64);
        while let Some((key, value)) = cursor.next_with_life(region, cache)? {
            sum = sum.wrapping_add(Update::of_write(key, Some(value)).hash());
        }
        cache.check_owning(place).map(|()| sum)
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

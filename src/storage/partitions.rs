//! What an engine offers for keeping copies of a partition in step.

use super::{Scan, ScanRange};
use crate::error::Result;
use crate::locks::Owner;

/// How far a copy of a partition has come. Copies at one position have had the same changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Position {
    /// The number of the partition's updates. Expiry, eviction and a get's renewal of a TTL do not
    /// count.
    pub counter: u64,
    /// Tells apart copies that came to one counter by different updates.
    pub history: u64,
}

impl Position {
    /// The position of a partition that has never changed.
    pub const START: Self = Self { counter: 0, history: 0 };
    /// The position of a copy that has only part of a whole stream. A supplier answers it with the
    /// whole partition.
    pub const NONE: Self = Self { counter: 0, history: u64::MAX };
}

/// Whether a copy of a partition is complete.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum PartitionState {
    /// The copy has all the entries of its position.
    #[default]
    Owning,
    /// A stream has begun to fill the copy, and has not finished. Reads and other writes of it fail
    /// with [`BeingFilled`](crate::ErrorKind::BeingFilled), and so do the cache's count, cursors and
    /// index scans.
    Filling,
}

/// A copy of a partition at one moment. Writes that are under way may be included.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct PartitionStatus {
    /// Whether the copy is complete.
    pub state: PartitionState,
    /// The position to ask a supplier with.
    pub position: Position,
    /// The number of the copy's entries.
    pub entries: u64,
}

/// What a stream holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum StreamKind {
    /// The changes since the receiving copy's position.
    Changes,
    /// Every entry, to replace those of the receiving copy.
    Whole,
}

/// The partitions of one cache. The caller checks their numbers.
pub trait Partitions {
    fn status(&self, partition: u16) -> Result<PartitionStatus>;

    fn scan_partition(&self, partition: u16, range: ScanRange<'_>) -> Result<Box<dyn Scan>>;

    /// Fails with `LockTimeout`, and changes nothing, if another has locked one of its keys.
    fn clear_partition(&self, partition: u16, owner: Owner) -> Result<()>;

    fn digest(&self, partition: u16) -> Result<u64>;

    fn supply(&self, partition: u16, from: Position) -> Result<Box<dyn Supplier>>;

    fn demand(&self, partition: u16) -> Result<Box<dyn Demander>>;
}

/// The source of a stream. It is not used after an error.
pub trait Supplier: Send {
    fn kind(&self) -> StreamKind;

    /// Where the stream takes the demander.
    fn position(&self) -> Position;

    /// Gives the number of bytes that it has copied. At the end there are none.
    fn read(&mut self, buffer: &mut [u8]) -> Result<usize>;
}

/// The end of a stream. It is not used after an error, unless that is a `LockTimeout` from `apply`.
pub trait Demander: Send {
    /// Keeps the stream's next bytes.
    fn accept(&mut self, bytes: &[u8]) -> Result<()>;

    /// Applies as much as it has. It begins only once no other has locked a key of the partition.
    fn apply(&mut self, owner: Owner) -> Result<()>;

    /// Fails unless the stream has ended.
    fn finish(&mut self) -> Result<()>;
}

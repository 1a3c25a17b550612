//! What an engine offers a host that keeps the log itself.

use super::Writes;
use crate::error::Result;
use crate::locks::Owner;

/// The most groups whose indexes one region keeps.
pub const MAX_GROUPS: usize = 1 << 20;

/// An entry of a group's log.
#[derive(Clone, Copy, Debug)]
pub struct Applied {
    pub group: u64,
    pub index: u64,
}

/// How much of one group's external log a region has applied. An index of zero means none of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// The number that the host has given the group.
    pub group: u64,
    /// The index that the last batch carried. The host goes on with the entry after it.
    pub applied: u64,
    /// The index that the last checkpoint holds. The host may truncate its log up to and including this
    /// index.
    pub durable: u64,
}

pub trait ExternalLog {
    /// Commits `writes`, and makes the index its group's. No checkpoint has one without the other.
    fn commit_applied(&self, writes: &Writes, owner: Owner, applied: Applied) -> Result<()>;

    fn progress(&self, group: u64) -> Result<Progress>;

    /// The progress of the groups that have an applied or a durable index, sorted by group.
    fn groups(&self) -> Result<Vec<Progress>>;

    /// Sets the applied index back to zero.
    fn forget_group(&self, group: u64) -> Result<()>;
}

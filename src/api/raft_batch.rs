//! Changes to Raft groups that happen together.

use std::fmt;

use crate::error::Result;
use crate::raft_log::{Batch, Kind};

/// Ops on any groups, for [`RaftLog::write`](crate::RaftLog::write). Every op is valid in every
/// state of its group: indexes may start anywhere, and may leave gaps.
///
/// A batch holds up to 256 MiB, where each op counts 25 bytes and its payload. An op past that is
/// refused, and leaves the batch as it was.
#[derive(Clone, Default)]
pub struct RaftBatch(Batch);

impl RaftBatch {
    /// An empty batch.
    pub fn new() -> Self {
        Self::default()
    }

    /// Makes this the group's last entry: any at or above `index` are removed.
    pub fn append(
        &mut self,
        group: u64,
        index: u64,
        payload: impl AsRef<[u8]>,
    ) -> Result<&mut Self> {
        self.push(Kind::Append, group, index, payload.as_ref())
    }

    /// Appends an entry that [`configurations`](crate::RaftLog::configurations) will list.
    pub fn append_configuration(
        &mut self,
        group: u64,
        index: u64,
        payload: impl AsRef<[u8]>,
    ) -> Result<&mut Self> {
        self.push(Kind::AppendConfiguration, group, index, payload.as_ref())
    }

    /// Sets the entry at `index`, and leaves those above it.
    pub fn put(&mut self, group: u64, index: u64, payload: impl AsRef<[u8]>) -> Result<&mut Self> {
        self.push(Kind::Put, group, index, payload.as_ref())
    }

    /// Puts an entry that [`configurations`](crate::RaftLog::configurations) will list.
    pub fn put_configuration(
        &mut self,
        group: u64,
        index: u64,
        payload: impl AsRef<[u8]>,
    ) -> Result<&mut Self> {
        self.push(Kind::PutConfiguration, group, index, payload.as_ref())
    }

    /// Removes the entries at and above `first_removed`.
    pub fn truncate_suffix(&mut self, group: u64, first_removed: u64) -> Result<&mut Self> {
        self.push(Kind::TruncateSuffix, group, first_removed, &[])
    }

    /// Removes the entries below `first_kept`, and raises the group's floor to it. It may lie past
    /// the last entry.
    pub fn truncate_prefix(&mut self, group: u64, first_kept: u64) -> Result<&mut Self> {
        self.push(Kind::TruncatePrefix, group, first_kept, &[])
    }

    /// Removes all entries, and sets the floor, higher or lower. The metadata stays.
    pub fn reset(&mut self, group: u64, floor: u64) -> Result<&mut Self> {
        self.push(Kind::Reset, group, floor, &[])
    }

    /// Removes the entries, the metadata and the floor. The group's number can be used again.
    pub fn drop_group(&mut self, group: u64) -> Result<&mut Self> {
        self.push(Kind::DropGroup, group, 0, &[])
    }

    /// Sets a value of the group's metadata, such as its term and vote. The keys are the caller's.
    pub fn set_metadata(
        &mut self,
        group: u64,
        key: u64,
        value: impl AsRef<[u8]>,
    ) -> Result<&mut Self> {
        self.push(Kind::SetMetadata, group, key, value.as_ref())
    }

    /// Removes a value of the group's metadata, if it is there.
    pub fn remove_metadata(&mut self, group: u64, key: u64) -> Result<&mut Self> {
        self.push(Kind::RemoveMetadata, group, key, &[])
    }

    /// Forgets the ops, and keeps the memory.
    pub fn clear(&mut self) {
        self.0.clear();
    }

    /// The number of ops.
    pub fn len(&self) -> usize {
        self.0.count()
    }

    /// Tells whether there is nothing to write.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub(super) fn ops(&self) -> &Batch {
        &self.0
    }

    /// Makes room for `count` more ops with this many bytes of payload, or refuses them.
    pub(crate) fn reserve(&mut self, count: usize, payload_len: usize) -> Result<()> {
        self.0.reserve(count, payload_len)
    }

    #[inline]
    pub(crate) fn push(
        &mut self,
        kind: Kind,
        group: u64,
        number: u64,
        payload: &[u8],
    ) -> Result<&mut Self> {
        self.0.push(kind, group, number, payload)?;
        Ok(self)
    }
}

impl fmt::Debug for RaftBatch {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("RaftBatch").field("len", &self.len()).finish_non_exhaustive()
    }
}

//! A store for the logs of Raft groups.

use std::cell::Cell;
use std::fmt;
use std::ops::{Bound, Range, RangeBounds, RangeInclusive};
use std::str::FromStr;
use std::sync::Arc;

use super::{Options, RaftBatch, names, panics};
use crate::error::{self, Error, Result};
use crate::raft_log::{Key, RaftBounds, RaftEntry, RaftMetric, Store};
use crate::sys::fork::ProcessBound;

/// The entries and metadata of any number of Raft groups, in one directory.
///
/// A group is a number, and needs no creating. Any number of threads may use the log at once, and
/// their writes share syncs. Dropping it closes it. In a child of `fork` it answers
/// [`Closed`](crate::ErrorKind::Closed). `docs/raft-log.md` is its manual.
///
/// ```
/// use pagemem::{Options, RaftBatch, RaftLog};
///
/// # let directory = tempfile::tempdir()?;
/// let log = RaftLog::open(&Options::new().path(directory.path()))?;
/// let mut batch = RaftBatch::new();
/// batch.append(7, 1, "x = 1")?.append(7, 2, "x = 2")?.append(7, 3, "x = 3")?;
/// log.write(&batch)?;
///
/// // A new leader overwrites what was not committed.
/// log.write(RaftBatch::new().append(7, 2, "y = 2")?)?;
/// assert_eq!(log.bounds(7)?.last, Some(2));
/// assert_eq!(log.get(7, 2)?, Some(b"y = 2".to_vec()));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct RaftLog {
    store: ProcessBound<Arc<Store>>,
}

impl RaftLog {
    /// Opens the log in the directory `path`, which is created if it is missing. The other options
    /// are `wal_mode`, which is `fsync` unless it is set, `wal_sync_interval` and `segment_size`.
    pub fn open(options: &Options) -> Result<Self> {
        panics::catch(|| {
            let (disk, config) = options.raft_log_config()?;
            Self::new(Store::open(Arc::new(disk), config)?).with_worker()
        })
    }

    pub(crate) fn new(store: Store) -> Self {
        Self { store: ProcessBound::new(Arc::new(store)) }
    }

    pub(crate) fn with_worker(self) -> Result<Self> {
        self.store.get()?.start_worker().map(|()| self)
    }

    /// Applies a batch's ops in order: all of them or none, across errors and crashes. Readers see
    /// them all at once, perhaps before they are synced. After an `Io` error the outcome is unknown.
    pub fn write(&self, batch: &RaftBatch) -> Result<()> {
        self.with_store(|store| store.write(batch.ops()))
    }

    /// Returns once every write acknowledged before the call would survive a power cut.
    pub fn sync(&self) -> Result<()> {
        self.with_store(Store::sync)
    }

    /// A group's first and last index, and its floor.
    pub fn bounds(&self, group: u64) -> Result<RaftBounds> {
        self.with_store(|store| store.bounds(group))
    }

    /// The payload of an entry.
    pub fn get(&self, group: u64, index: u64) -> Result<Option<Vec<u8>>> {
        self.copy_of((group, Key::Entry(index)))
    }

    /// Gives the length of an entry's payload, and copies it to the front of `buffer` if it fits.
    pub fn get_into(&self, group: u64, index: u64, buffer: &mut [u8]) -> Result<Option<usize>> {
        self.copy_into((group, Key::Entry(index)), buffer)
    }

    /// The entries that a range of indexes had at one moment, from the lowest, as far as their
    /// payloads stay within `max_bytes`. The first is returned however long it is.
    pub fn read(
        &self,
        group: u64,
        range: impl RangeBounds<u64>,
        max_bytes: usize,
    ) -> Result<RaftEntries> {
        let mut entries = RaftEntries::default();
        let admitted = Cell::new((0, 0));
        let admit = |len| {
            let (count, bytes) = admitted.get();
            let fits = count == 0 || bytes + len <= max_bytes;
            if fits {
                admitted.set((count + 1, bytes + len));
            }
            fits
        };
        self.read_with((group, inclusive(&range)), admit, |entry| {
            if entries.is_empty() {
                entries.reserve(admitted.get())?;
            }
            entries.push(entry);
            Ok(())
        })?;
        Ok(entries)
    }

    /// A value of a group's metadata.
    pub fn metadata(&self, group: u64, key: u64) -> Result<Option<Vec<u8>>> {
        self.copy_of((group, Key::Metadata(key)))
    }

    /// The indexes of a group's configuration entries, in order. It reads nothing from the disk.
    pub fn configurations(&self, group: u64) -> Result<Vec<u64>> {
        self.with_store(|store| store.configurations(group))
    }

    /// The groups that have an entry, metadata or a floor above 0, in order.
    pub fn groups(&self) -> Result<Vec<u64>> {
        self.with_store(Store::groups)
    }

    /// Gives back the disk's room that truncations have freed. A background thread also does so, soon
    /// after each truncation.
    pub fn collect(&self) -> Result<()> {
        self.with_store(Store::collect)
    }

    /// The current value of a metric.
    pub fn metric(&self, metric: RaftMetric) -> Result<u64> {
        self.with_store(|store| store.metric(metric))
    }

    /// Waits for calls under way, syncs, and gives up the memory and the directory. The log is
    /// closed even if this reports an error. Closing again does nothing.
    pub fn close(&self) -> Result<()> {
        self.with_store(Store::close)
    }

    pub(crate) fn copy_into(&self, key: (u64, Key), buffer: &mut [u8]) -> Result<Option<usize>> {
        self.with_store(|store| {
            store.get(key, buffer.len(), |payload| {
                buffer[..payload.len()].copy_from_slice(payload);
                Ok(())
            })
        })
    }

    pub(crate) fn read_with(
        &self,
        range: (u64, RangeInclusive<u64>),
        admit: impl FnMut(usize) -> bool,
        take: impl FnMut(RaftEntry<'_>) -> Result<()>,
    ) -> Result<()> {
        self.with_store(|store| store.read(range, admit, take))
    }

    fn copy_of(&self, key: (u64, Key)) -> Result<Option<Vec<u8>>> {
        let mut copy = Vec::new();
        let found =
            self.with_store(|store| store.get(key, usize::MAX, |it| extend(&mut copy, it)))?;
        Ok(found.map(|_| copy))
    }

    /// A panic stops the writes, because it may have left a change half made.
    #[inline]
    fn with_store<T>(&self, work: impl FnOnce(&Store) -> Result<T>) -> Result<T> {
        let store = self.store.get()?;
        panics::catch(|| Ok(work(store))).unwrap_or_else(|bug| Err(store.fail(bug.kind(), &bug)))
    }
}

impl Drop for RaftLog {
    fn drop(&mut self) {
        if self.store.get().is_ok()
            && let Err(error) = self.close()
        {
            log::error!("closing a dropped Raft log failed: {error}");
        }
    }
}

impl fmt::Debug for RaftLog {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("RaftLog").finish_non_exhaustive()
    }
}

/// Reads a metric's name in the C ABI, such as `live_bytes`.
impl FromStr for RaftMetric {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        names::find("metric", name, Self::NAMES.into_iter())
    }
}

/// Copies of some entries of one group, in the order of their indexes.
#[derive(Clone, Debug, Default)]
pub struct RaftEntries {
    payloads: Vec<u8>,
    /// Each entry without its payload, and where that is.
    heads: Vec<(RaftEntry<'static>, Range<usize>)>,
}

impl RaftEntries {
    /// The entries, from the lowest index.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = RaftEntry<'_>> {
        self.heads
            .iter()
            .map(|(head, at)| RaftEntry { payload: &self.payloads[at.clone()], ..*head })
    }

    /// The number of entries.
    pub fn len(&self) -> usize {
        self.heads.len()
    }

    /// Tells whether the range had no entry.
    pub fn is_empty(&self) -> bool {
        self.heads.is_empty()
    }

    fn reserve(&mut self, (count, bytes): (usize, usize)) -> Result<()> {
        error::reserve(&mut self.heads, count).and(error::reserve(&mut self.payloads, bytes))
    }

    fn push(&mut self, entry: RaftEntry<'_>) {
        let start = self.payloads.len();
        self.payloads.extend_from_slice(entry.payload);
        let RaftEntry { index, is_configuration, .. } = entry;
        let head = RaftEntry { index, is_configuration, payload: &[] };
        self.heads.push((head, start..self.payloads.len()));
    }
}

fn extend(buffer: &mut Vec<u8>, bytes: &[u8]) -> Result<()> {
    error::reserve(buffer, bytes.len()).map(|()| buffer.extend_from_slice(bytes))
}

fn inclusive(range: &impl RangeBounds<u64>) -> RangeInclusive<u64> {
    let end = |bound: Bound<&u64>, open, inward| match bound {
        Bound::Included(&index) => Some(index),
        Bound::Excluded(&index) => index.checked_add_signed(inward),
        Bound::Unbounded => Some(open),
    };
    let ends = end(range.start_bound(), 0, 1).zip(end(range.end_bound(), u64::MAX, -1));
    let (first, last) = ends.unwrap_or((1, 0));
    first..=last
}

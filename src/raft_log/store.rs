//! An open store: writing to it, its failure, and closing it.

use std::hint;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};

use super::Config;
use super::collect::Need;
use super::directory::{Anchor, Reserve};
use super::index::Index;
use super::index_file::IndexFileBuilder;
use super::op::{Batch, Op};
use super::open::{self, Recovered};
use super::worker::Worker;
use crate::disk::Disk;
use crate::error::{self, Error, ErrorKind, Result};
use crate::shortage::Obligation;
use crate::sync::{Mutex, RwLock, RwLockReadGuard};
use crate::wal::{Lookup, Lsn, Wal};

/// About what the index and the builder of index files may take for a batch, and for each of its ops.
const HEADROOM_BYTES: usize = 32 << 10;
const BYTES_PER_OP: usize = 128;

/// A figure that a Raft log reports. All are in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum RaftMetric {
    /// The entries, metadata and floors that it holds, as they are stored.
    LiveBytes,
    /// The log that has not been collected.
    LogBytes,
    /// The memory of the index.
    IndexBytes,
    /// What collections have moved forward since it was opened.
    BytesMoved,
    /// The records that its open read, because no index file covered them.
    BytesScanned,
}

impl RaftMetric {
    /// Every metric, with the name that it has in the C ABI.
    pub(crate) const NAMES: [(&str, Self); 5] = [
        ("live_bytes", Self::LiveBytes),
        ("log_bytes", Self::LogBytes),
        ("index_bytes", Self::IndexBytes),
        ("bytes_moved", Self::BytesMoved),
        ("bytes_scanned", Self::BytesScanned),
    ];
}

pub struct Store {
    closing: Mutex<()>,
    pub(super) worker: Worker,
    /// Held throughout a collection.
    pub(super) anchor: Mutex<Anchor>,
    /// Shared by a reader from its look at the index until it has read the log.
    pub(super) reading: RwLock<()>,
    pub(super) tail: Mutex<Tail>,
    pub(super) index: RwLock<Index>,
    pub(super) wal: Wal,
    pub(super) lookup: Lookup,
    pub(super) disk: Arc<dyn Disk>,
    pub(super) config: Config,
    pub(super) moved_bytes: AtomicU64,
    scanned_bytes: u64,
    /// The records before this are in the files, and not just in the log's buffer.
    readable: AtomicU64,
    failure: OnceLock<Error>,
    is_closed: AtomicBool,
}

/// Whoever has this may append to the log.
pub(super) struct Tail {
    pub file_builder: IndexFileBuilder,
    pub reserve: Reserve,
}

impl Store {
    /// Nothing happens in the background until [`start_worker`](Self::start_worker).
    pub fn open(disk: Arc<dyn Disk>, config: Config) -> Result<Self> {
        let (Recovered { anchor, index, file_builder, scanned_bytes }, wal) =
            open::recover(&disk, &config)?;
        Ok(Self {
            closing: Mutex::default(),
            worker: Worker::default(),
            anchor: Mutex::new(anchor),
            reading: RwLock::default(),
            tail: Mutex::new(Tail { file_builder, reserve: Reserve::new(config.segment_size) }),
            index: RwLock::new(index),
            readable: AtomicU64::new(if config.syncs_writes { wal.end().0 } else { u64::MAX }),
            wal,
            lookup: Lookup::new(disk.clone()),
            disk,
            config,
            moved_bytes: AtomicU64::new(0),
            scanned_bytes,
            failure: OnceLock::new(),
            is_closed: AtomicBool::new(false),
        })
    }

    /// Applies all of a batch or none. Only after `Io` is it unknown which.
    pub fn write(&self, batch: &Batch) -> Result<()> {
        if batch.count() == 0 {
            return self.check_writable();
        }
        let end = match self.log_and_apply(batch) {
            Err(full) if full.kind() == ErrorKind::DiskFull => {
                self.collect_with(Need::FullDisk).unwrap_or_else(|error| log::debug!("{error}"));
                self.log_and_apply(batch)?
            }
            outcome => outcome?,
        };
        if self.config.syncs_writes { self.sync_through(end) } else { Ok(()) }
    }

    fn log_and_apply(&self, batch: &Batch) -> Result<Lsn> {
        let mut tail = self.tail.lock();
        self.append(&mut tail, batch, batch.frees_room(), Index::apply)?;
        if batch.has_removals() || !tail.file_builder.finished.is_empty() {
            self.worker.wake();
        }
        Ok(tail.file_builder.position())
    }

    /// Logs a batch, and hands its ops to `apply`.
    #[inline]
    pub(super) fn append(
        &self,
        tail: &mut Tail,
        batch: &Batch,
        frees_room: bool,
        apply: impl FnOnce(&mut Index, &[Op]) -> Result<()>,
    ) -> Result<()> {
        self.check_writable()?;
        // A batch in the log can only wait for memory. So it is refused here if memory is short.
        hint::black_box(error::with_capacity::<u8>(HEADROOM_BYTES + batch.count() * BYTES_PER_OP)?);
        if !frees_room {
            tail.reserve.hold(&*self.disk, &self.wal)?;
        }
        let end = match self.wal.append(&[batch.record()]) {
            Err(full) if frees_room && full.kind() == ErrorKind::DiskFull => {
                tail.reserve.spend(&*self.disk)?;
                self.wal.allow_small_segment();
                self.wal.append(&[batch.record()])?
            }
            outcome => outcome?,
        };
        let _obligation = Obligation::begin();
        let size_of = |segment| self.wal.sealed_size(segment);
        let applied = tail.file_builder.add(batch.record(), end, size_of).and_then(|ops| {
            let mut index = self.index.write();
            index.usage.advance(end, size_of).and_then(|()| apply(&mut index, ops))
        });
        applied.map_err(|cause| self.fail(ErrorKind::Io, &cause))
    }

    /// Makes every write that has returned durable.
    pub fn sync(&self) -> Result<()> {
        self.check_writable()?;
        self.sync_through(self.wal.end())?;
        self.check_files()
    }

    fn check_files(&self) -> Result<()> {
        self.disk.check_files().map_err(|cause| match cause.kind() {
            ErrorKind::Io => self.fail(ErrorKind::Io, &cause),
            _ => cause,
        })
    }

    fn sync_through(&self, end: Lsn) -> Result<()> {
        self.wal.sync(end)?;
        self.readable.fetch_max(end.0, Release);
        Ok(())
    }

    /// Waits until an op can be read from its file. A reader may find it before its writer's sync.
    #[inline]
    pub(super) fn await_readable(&self, op: &Op) -> Result<()> {
        if op.at.0 < self.readable.load(Acquire) {
            Ok(())
        } else {
            self.sync_through(self.wal.end())
        }
    }

    pub fn metric(&self, metric: RaftMetric) -> Result<u64> {
        let index = self.open_index()?;
        Ok(match metric {
            RaftMetric::LiveBytes => index.usage.live_bytes(),
            RaftMetric::LogBytes => index.usage.log_bytes(),
            RaftMetric::IndexBytes => index.memory() as u64,
            RaftMetric::BytesMoved => self.moved_bytes.load(Relaxed),
            RaftMetric::BytesScanned => self.scanned_bytes,
        })
    }

    /// Stops all writing and collecting until the store is reopened, and gives the error for that.
    #[cold]
    pub fn fail(&self, kind: ErrorKind, cause: &Error) -> Error {
        let message = format_args!("the Raft log takes no writes until it is reopened: {cause}");
        self.failure.get_or_init(|| Error::new(kind, message)).clone()
    }

    /// Waits for calls under way, syncs, and gives up the memory and the directory, even if it fails.
    pub fn close(&self) -> Result<()> {
        let _closing = self.closing.lock();
        if self.is_closed.swap(true, Relaxed) {
            return Ok(());
        }
        self.worker.stop();
        let anchor = self.anchor.lock();
        let _reading = self.reading.write();
        // Taking the tail waits for the last writer.
        let indexed = self.store_index_files(&anchor, Need::Requested);
        let closed = self.wal.close();
        self.lookup.close_before(u64::MAX);
        self.tail.lock().file_builder = IndexFileBuilder::new(anchor.start);
        *self.index.write() = Index::new(anchor.start);
        let intact = self.check_files();
        self.disk.unlock();
        self.check_health().and(intact).and(indexed).and(closed)
    }

    #[inline]
    pub(super) fn open_index(&self) -> Result<RwLockReadGuard<'_, Index>> {
        let index = self.index.read();
        self.check_open().map(|()| index)
    }

    #[inline]
    pub(super) fn check_writable(&self) -> Result<()> {
        self.check_open().and_then(|()| self.check_health())
    }

    #[inline]
    pub(super) fn check_health(&self) -> Result<()> {
        match self.failure.get() {
            Some(failure) => Err(failure.clone()),
            None => Ok(()),
        }
    }

    #[inline]
    fn check_open(&self) -> Result<()> {
        if self.is_closed.load(Relaxed) {
            return Err(Error::new(ErrorKind::Closed, "the Raft log is closed"));
        }
        Ok(())
    }
}

//! The lifecycle of segment files: prepared, in use, sealed, archived, and then recycled or removed.
//!
//! A background thread prepares segments ahead. A writer that finds none prepares one itself, and
//! so meets a full disk first hand, and finds out when there is room again.

use std::collections::VecDeque;
use std::mem;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::archive::Archive;
use super::health::WalHealth;
use super::history::History;
use super::segment::{self, Header, MAX_INDEX, MAX_SIZE, MIN_SIZE, Segment};
use super::writer::{self, SegmentWriter};
use super::{Lsn, WalConfig};
use crate::disk::{Disk, File};
use crate::error::{Error, ErrorKind, Result};
use crate::sync::{Condvar, Mutex, MutexGuard, Padded};

/// How many segments are kept ready.
const AHEAD: usize = 2;

/// Each incarnation begins with a small segment, so that a region that writes little stays small. It
/// is also the size that a nearly full disk is asked for.
pub const FIRST_SIZE: usize = 64 << 10;
const GROWTH: usize = 4;

/// A segment that the WAL has left behind, and that a replay may still need.
#[derive(Clone, Copy)]
pub struct Sealed {
    pub index: u64,
    /// It is 0 for a segment before the start of the replay, whose size was never read.
    pub size: usize,
}

/// A durable, empty segment. Those that a long record needs beyond [`AHEAD`] are not kept open.
struct Ready {
    header: Header,
    writer: Option<SegmentWriter>,
}

#[derive(Default)]
struct Stock {
    /// Files from an earlier incarnation that are no part of the WAL.
    stale: Vec<String>,
    ready: VecDeque<Ready>,
    /// Finished writers, which take too long to drop on the write path.
    retired: Vec<SegmentWriter>,
    sealed: VecDeque<Sealed>,
    /// Released segments that wait for the archiver.
    released: VecDeque<Sealed>,
    /// The archiver has work. What a shortage leaves in `released` waits for the next release.
    has_new_releases: bool,
    /// Released segments of the full size, still under their old names.
    spares: Vec<u64>,
    /// The size that segments grow to.
    full_size: usize,
    /// The most bytes of spares.
    keep_bytes: u64,
    next_index: u64,
    next_size: usize,
    /// A full disk has had its one small segment. More segments would take the room needed by the
    /// checkpoint that frees the WAL.
    has_fallen_back: bool,
    /// Segments are prepared in order, by one thread at a time.
    is_preparing: bool,
    /// Whether the background thread should fill `ready`. A failure ends its attempts.
    is_wanted: bool,
    /// The last segment had long frames, so the next ones need no mapping.
    expects_long_frames: bool,
    is_running: bool,
}

impl Stock {
    fn max_spares(&self) -> usize {
        (self.keep_bytes / self.full_size as u64) as usize
    }
}

fn permitted_size(size: usize) -> usize {
    size.clamp(MIN_SIZE, MAX_SIZE).next_multiple_of(MIN_SIZE)
}

pub struct Supply {
    disk: Arc<dyn Disk>,
    health: Arc<WalHealth>,
    is_mapped: bool,
    has_archive: bool,
    wal_id: u64,
    /// Held during the archive's I/O, and taken before `stock`.
    archive: Mutex<Archive>,
    /// A copy of the archive's size, for callers that cannot wait for its I/O.
    archived_bytes: AtomicU64,
    stock: Mutex<Stock>,
    changed: Condvar,
    sealed_bytes: Padded<AtomicU64>,
}

impl Supply {
    /// `last` is the segment where the WAL ends.
    pub fn new(
        (disk, health): (Arc<dyn Disk>, Arc<WalHealth>),
        config: WalConfig,
        last: &Header,
        sealed: Vec<Sealed>,
        stale: Vec<String>,
        archive: Archive,
    ) -> Self {
        let full_size = permitted_size(config.segment_size);
        let sealed_bytes = sealed.iter().map(|sealed| sealed.size as u64).sum();
        let stock = Stock {
            stale,
            sealed: sealed.into(),
            next_index: last.index + 1,
            full_size,
            keep_bytes: config.keep_bytes,
            next_size: FIRST_SIZE.min(full_size),
            ..Stock::default()
        };
        Self {
            disk,
            health,
            is_mapped: config.mapped,
            has_archive: config.archive_bytes > 0,
            wal_id: last.wal_id,
            archived_bytes: AtomicU64::new(archive.bytes()),
            archive: Mutex::new(archive),
            stock: Mutex::new(stock),
            changed: Condvar::default(),
            sealed_bytes: Padded(AtomicU64::new(sealed_bytes)),
        }
    }

    #[inline]
    pub fn sealed_bytes(&self) -> u64 {
        self.sealed_bytes.load(Ordering::Relaxed)
    }

    /// The size of the segments that are ready, spare, released or archived.
    pub fn idle_bytes(&self) -> u64 {
        let stock = self.stock.lock();
        let ready: usize = stock.ready.iter().map(|ready| ready.header.size).sum();
        let released: usize = stock.released.iter().map(|released| released.size).sum();
        let spare = stock.spares.len() * stock.full_size;
        (ready + released + spare) as u64 + self.archived_bytes.load(Ordering::Relaxed)
    }

    /// Sets the full size and the bound of the spares. Tells whether a ready segment is too large.
    pub fn resize(&self, full_size: usize, keep_bytes: u64) -> bool {
        let full_size = permitted_size(full_size);
        let mut stock = self.stock.lock();
        let spares_fit = stock.full_size == full_size;
        (stock.full_size, stock.keep_bytes) = (full_size, keep_bytes);
        stock.next_size = stock.next_size.min(full_size);
        let kept = if spares_fit { stock.spares.len().min(stock.max_spares()) } else { 0 };
        let unwanted = stock.spares.split_off(kept);
        let is_too_large = stock.ready.iter().any(|ready| ready.header.size > full_size);
        drop(stock);
        unwanted.into_iter().for_each(|index| self.discard(index));
        is_too_large
    }

    pub fn sealed_size(&self, index: u64) -> Result<usize> {
        let stock = self.stock.lock();
        let found = stock.sealed.binary_search_by_key(&index, |sealed| sealed.index).ok();
        let size = found.map(|position| stock.sealed[position].size).filter(|&size| size > 0);
        size.ok_or_else(|| Error::new(ErrorKind::Internal, "the size of a segment is not known"))
    }

    /// Ensures that the ready segments can take `len` bytes of a record, and that at least one
    /// segment is ready. A failure removes the segments that were prepared for this record.
    pub fn reserve(&self, len: usize) -> Result<()> {
        let room = |stock: &Stock| -> usize {
            stock.ready.iter().map(|ready| writer::capacity(&ready.header)).sum()
        };
        let mut stock = self.stock.lock();
        let mut outcome = Ok(());
        let had = stock.ready.len();
        while outcome.is_ok() && room(&stock) < len.max(1) {
            if stock.is_preparing {
                stock = self.changed.wait(stock);
                continue;
            }
            let size = stock.next_size;
            (stock, outcome) = self.prepare_next(stock, size);
            if outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::DiskFull) {
                (stock, outcome) = self.handle_full_disk(stock, outcome);
            }
        }
        outcome.inspect_err(|_| self.discard_ready(&mut stock, had))
    }

    /// Removes the ready segments except the first `kept`.
    fn discard_ready(&self, stock: &mut Stock, kept: usize) {
        debug_assert!(!stock.is_preparing, "a segment that is being prepared would follow a gap");
        while stock.ready.len() > kept
            && let Some(Ready { header, .. }) = stock.ready.pop_back()
        {
            (stock.next_index, stock.next_size) = (header.index, header.size);
            self.discard(header.index);
        }
    }

    /// Removes the ready and the spare segments, and makes the next one small. Like
    /// [`Self::reserve`], it must not run beside [`Self::take`].
    pub fn start_small(&self) {
        let mut stock = self.stock.lock();
        stock.is_wanted = false;
        while stock.is_preparing {
            stock = self.changed.wait(stock);
        }
        self.discard_ready(&mut stock, 0);
        stock.next_size = FIRST_SIZE.min(stock.full_size);
        drop(stock);
        self.remove_spares();
    }

    /// Answers a full disk by giving up room, or else with a small segment. Succeeds if the caller
    /// should look again.
    fn handle_full_disk<'a>(
        &'a self,
        stock: MutexGuard<'a, Stock>,
        full: Result<()>,
    ) -> (MutexGuard<'a, Stock>, Result<()>) {
        drop(stock);
        let has_room = self.give_up_room();
        let stock = self.stock.lock();
        if has_room || stock.is_preparing {
            return (stock, Ok(()));
        }
        let size = stock.next_size;
        if size <= FIRST_SIZE || stock.has_fallen_back {
            return (stock, full);
        }
        let (mut stock, outcome) = self.prepare_next(stock, FIRST_SIZE);
        (stock.next_size, stock.has_fallen_back) = (size, outcome.is_ok());
        (stock, outcome)
    }

    pub fn allow_small_segment(&self) {
        self.stock.lock().has_fallen_back = false;
    }

    /// The next segment. Only one thread at a time may reserve and take.
    pub fn take(&self) -> Result<SegmentWriter> {
        let Ready { header, writer } = loop {
            if let Some(ready) = self.stock.lock().ready.pop_front() {
                break ready;
            }
            self.reserve(0)?;
        };
        let reopen = || {
            let file = segment::open_file(&*self.disk, header.index)?;
            SegmentWriter::new(Segment { header, file }, self.is_mapped)
        };
        let put_back =
            |_: &Error| self.stock.lock().ready.push_front(Ready { header, writer: None });
        writer.map_or_else(reopen, Ok).inspect_err(put_back)
    }

    /// Takes over a segment that has its `End`. With `wants_more`, others are prepared ahead.
    pub fn seal(&self, writer: SegmentWriter, wants_more: bool) {
        let Header { index, size, .. } = *writer.header();
        let mut stock = self.stock.lock();
        stock.sealed.push_back(Sealed { index, size });
        self.sealed_bytes.fetch_add(size as u64, Ordering::Relaxed);
        stock.is_wanted = wants_more;
        stock.expects_long_frames = wants_more && writer.had_long_frames();
        if stock.retired.len() < 2 * AHEAD {
            stock.retired.push(writer);
        }
        drop(stock);
        self.changed.notify_all();
    }

    pub fn history(&self) -> History {
        History::new(self.disk.clone(), self.wal_id)
    }

    pub fn has_archive(&self) -> bool {
        self.has_archive
    }

    /// Archives, recycles or removes the segments that lie wholly before an LSN.
    pub fn release(&self, before: Lsn) -> Result<()> {
        // An archiver that falls behind holds up checkpoints, so that its backlog has a bound.
        let caught_up = self.archive_released();
        let mut stock = self.stock.lock();
        if mem::take(&mut stock.has_fallen_back) {
            stock.next_size = FIRST_SIZE;
        }
        let count = stock.sealed.partition_point(|sealed| sealed.index < before.index());
        let released: Vec<_> = stock.sealed.drain(..count).collect();
        let bytes = released.iter().map(|sealed| sealed.size as u64).sum();
        self.sealed_bytes.fetch_sub(bytes, Ordering::Relaxed);
        if !self.has_archive() {
            drop(stock);
            return self.recycle(released);
        }
        stock.released.extend(released);
        stock.has_new_releases = true;
        let has_archiver = stock.is_running;
        drop(stock);
        self.changed.notify_all();
        caught_up.and(if has_archiver { Ok(()) } else { self.archive_released() })
    }

    /// Returns once every released segment has been offered to the archive, or one must wait for a
    /// shortage to pass.
    fn archive_released(&self) -> Result<()> {
        let mut archive = self.archive.lock();
        let mut outcome = Ok(());
        let next = || self.stock.lock().released.pop_front();
        while let Some(released) = next() {
            let mut unwanted = Vec::new();
            let added = archive.add(released, self.wal_id, &self.health, &mut unwanted);
            self.archived_bytes.store(archive.bytes(), Ordering::Relaxed);
            outcome = outcome.and(self.recycle(unwanted));
            if let Err(shortage) = added {
                self.stock.lock().released.push_front(released);
                log::debug!("a WAL segment is archived later: {shortage}");
                break;
            }
        }
        outcome
    }

    /// The archiver's loop.
    pub fn work_on_archive(&self) {
        let mut stock = self.stock.lock();
        while stock.is_running {
            if !mem::take(&mut stock.has_new_releases) {
                stock = self.changed.wait(stock);
                continue;
            }
            drop(stock);
            self.archive_released().unwrap_or_else(warn_not_removed);
            stock = self.stock.lock();
        }
    }

    /// Removes the spare segments, or if there are none the oldest of the archive. Tells whether
    /// there was anything to remove.
    pub fn give_up_room(&self) -> bool {
        self.archive_released().unwrap_or_else(warn_not_removed);
        if self.remove_spares() {
            return true;
        }
        let mut archive = self.archive.lock();
        let is_removed = archive.remove_oldest();
        self.archived_bytes.store(archive.bytes(), Ordering::Relaxed);
        is_removed
    }

    /// Removes the spare segments, and tells whether there were any.
    pub fn remove_spares(&self) -> bool {
        let spares = mem::take(&mut self.stock.lock().spares);
        spares.iter().for_each(|&index| self.discard(index));
        !spares.is_empty()
    }

    /// Keeps as many of the segments for recycling as the bound allows, and removes the others.
    fn recycle(&self, segments: Vec<Sealed>) -> Result<()> {
        let mut unwanted = Vec::new();
        let mut stock = self.stock.lock();
        for Sealed { index, size } in segments {
            let has_room = stock.spares.len() < stock.max_spares();
            if stock.is_running && size == stock.full_size && has_room {
                stock.spares.push(index);
            } else {
                unwanted.push(segment::name(index));
            }
        }
        drop(stock);
        self.remove_all(&unwanted)
    }

    /// Lets the background threads run, or makes them return.
    pub fn set_running(&self, is_running: bool) {
        self.stock.lock().is_running = is_running;
        self.changed.notify_all();
    }

    /// The loop of the thread that prepares segments.
    pub fn work(&self) {
        let mut stock = self.stock.lock();
        while stock.is_running {
            if let Some(writer) = stock.retired.pop() {
                drop(stock);
                writer.retire();
                stock = self.stock.lock();
            } else if stock.is_wanted && stock.ready.len() < AHEAD && !stock.is_preparing {
                let size = stock.next_size;
                let outcome;
                (stock, outcome) = self.prepare_next(stock, size);
                stock.is_wanted &= outcome.is_ok();
            } else {
                stock = self.changed.wait(stock);
            }
        }
    }

    /// Removes every file that holds nothing of the WAL, once nothing more is prepared.
    pub fn clear(&self) -> Result<()> {
        let archived = self.archive_released();
        let mut guard = self.stock.lock();
        let stock = &mut *guard;
        debug_assert!(!stock.is_running, "the background threads must have stopped");
        let ready = stock.ready.drain(..).map(|ready| ready.header.index);
        let mut names = mem::take(&mut stock.stale);
        names.extend(ready.chain(stock.spares.drain(..)).map(segment::name));
        stock.retired.clear();
        drop(guard);
        archived.and(self.remove_all(&names))
    }

    /// Closes all descriptors, and leaves the files to the next open.
    pub fn close_files(&self) {
        let mut stock = self.stock.lock();
        stock.ready.clear();
        stock.retired.clear();
    }

    /// Removes the files, and continues past a failure. The next open finds what is left.
    fn remove_all(&self, names: &[String]) -> Result<()> {
        let outcomes: Vec<_> = names.iter().map(|name| self.disk.remove(name)).collect();
        outcomes.into_iter().collect()
    }

    /// Removes a file on the way out of a failure, which is the one to report.
    fn discard(&self, index: u64) {
        self.disk.remove(&segment::name(index)).unwrap_or_else(warn_not_removed);
    }

    /// Adds a segment to `ready`: a spare, or a new one of `size`. The lock is not held meanwhile.
    fn prepare_next<'a>(
        &'a self,
        mut stock: MutexGuard<'a, Stock>,
        size: usize,
    ) -> (MutexGuard<'a, Stock>, Result<()>) {
        debug_assert!(!stock.is_preparing, "one thread at a time prepares segments");
        let stale = mem::take(&mut stock.stale);
        let spare = stock.spares.pop();
        let size = if spare.is_some() { stock.full_size } else { size };
        let header = Header::new(self.wal_id, stock.next_index, size);
        let stays_open = stock.ready.len() < AHEAD;
        let skips_mapping = self.is_mapped && stock.expects_long_frames;
        stock.is_preparing = true;
        drop(stock);

        // Other threads wait for `is_preparing` to be cleared, so not even a panic may skip that.
        let prepared = self.health.catch_panic(|| {
            self.remove_all(&stale)?;
            let segment = self.prepare(header, spare)?;
            let open = || match skips_mapping {
                true => SegmentWriter::for_long_frames(segment),
                false => SegmentWriter::new(segment, self.is_mapped),
            };
            stays_open.then(open).transpose()
        });
        if prepared.is_err() {
            spare.into_iter().chain([header.index]).for_each(|index| self.discard(index));
        }

        let mut stock = self.stock.lock();
        stock.is_preparing = false;
        self.changed.notify_all();
        let outcome = prepared.map(|writer| {
            stock.ready.push_back(Ready { header, writer });
            stock.next_index += 1;
            stock.next_size = (size * GROWTH).min(stock.full_size);
        });
        (stock, outcome)
    }

    /// Makes an empty segment durable. No `End` leads to it yet, so a crash may leave any part.
    fn prepare(&self, header: Header, spare: Option<u64>) -> Result<Segment> {
        self.health.check()?;
        if header.index > MAX_INDEX {
            return Err(Error::corrupted("the log has run out of segment numbers"));
        }
        let name = segment::name(header.index);
        let file = match spare.map(segment::name) {
            Some(old_name) => {
                self.disk.rename(&old_name, &name)?;
                segment::open_file(&*self.disk, header.index)?
            }
            None => self.disk.create(&name)?,
        };
        header.format(&*file)?;
        if spare.is_none() && !self.is_mapped {
            write_zeros(&*file, header.size)?;
        }
        self.health.watch(file.sync())?;
        self.health.watch(self.disk.sync())?;
        Ok(Segment { header, file })
    }
}

fn warn_not_removed(error: Error) {
    log::warn!("an unused log segment stays behind: {error}");
}

/// Writes each block after the header's once, so that later syncs have no metadata to commit.
fn write_zeros(file: &dyn File, size: usize) -> Result<()> {
    const STEP: usize = 64 << 10;
    let zeros = vec![0; STEP];
    (0..size).step_by(STEP).try_for_each(|start| {
        let (start, end) = (start.max(MIN_SIZE), size.min(start + STEP));
        file.write_at(start as u64, &zeros[..end - start])
    })
}

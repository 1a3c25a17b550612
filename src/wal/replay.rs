//! Reading the WAL back, and telling a torn tail from damage.

use std::path::PathBuf;
use std::sync::Arc;

use super::archive::{self, Archive};
use super::frame::{self, ALIGNMENT, Kind};
use super::health::{self, COPY_NAME, FLAG_NAME, WalHealth};
use super::reader::{Frame, SegmentReader};
use super::segment::{self, Header, Segment};
use super::supply::{Sealed, Supply};
use super::writer::SegmentWriter;
use super::{Lsn, MAX_RECORD_LEN, Wal, WalConfig};
use crate::disk::Disk;
use crate::error::{Error, ErrorKind, Result, reserve};

/// The records of a WAL from some LSN on.
pub struct Replay {
    disk: Arc<dyn Disk>,
    health: Arc<WalHealth>,
    config: WalConfig,
    /// The names in the directory.
    names: Vec<String>,
    /// The segment where the replay began.
    first_index: u64,
    sealed: Vec<Sealed>,
    reader: SegmentReader,
    /// Where the next frame is, in the reader's segment.
    offset: usize,
    position: Lsn,
    /// How far the WAL is known to be durable.
    synced: Lsn,
    /// The frame of the record just returned, if that is in one piece.
    whole: Option<Frame>,
    /// The fragments of a record so far, while `is_assembling`.
    fragments: Vec<u8>,
    is_assembling: bool,
    follows_close: bool,
    has_ended: bool,
}

/// The part of a WAL that a replay has read, and that nobody is changing.
pub struct Replayed {
    disk: Arc<dyn Disk>,
    from: Lsn,
    last_index: u64,
}

impl Replayed {
    /// Copies the replayed segments, and gives the LSN to replay the copy from. The caller syncs the
    /// directory.
    pub fn copy_to(&self, target: &dyn Disk) -> Result<Lsn> {
        for index in self.from.index()..=self.last_index {
            segment::copy(&*self.disk, index, &*target.create(&segment::name(index))?)?;
        }
        Ok(self.from)
    }
}

impl Replay {
    /// `from` is the WAL's start, or an LSN that it was synced through. Nothing is written, unless
    /// the WAL failed when it was last open and the disk is writable.
    pub fn open(disk: Arc<dyn Disk>, from: Lsn, config: WalConfig) -> Result<Self> {
        let names = disk.list()?;
        let indexes = segment::indexes(&names);
        let (older, needed) = indexes.split_at(indexes.partition_point(|&at| at < from.index()));
        if names.iter().any(|name| name == FLAG_NAME) && !disk.is_read_only() {
            health::rewrite_segments(&*disk, needed)
                .map_err(|cause| cause.context("cannot copy the log after its failure"))?;
        }
        let replay = Self {
            reader: SegmentReader::new(Segment::open(&*disk, from.index())?),
            health: Arc::new(WalHealth::new(disk.clone())),
            disk,
            config,
            names,
            first_index: from.index(),
            sealed: older.iter().map(|&index| Sealed { index, size: 0 }).collect(),
            offset: from.offset(),
            position: from,
            synced: from,
            whole: None,
            fragments: Vec::new(),
            is_assembling: false,
            follows_close: false,
            has_ended: false,
        };
        let offsets = Header::LEN..replay.header().size;
        if !offsets.contains(&replay.offset) || !replay.offset.is_multiple_of(ALIGNMENT) {
            return Err(replay.damage("the replay should begin there, where no record can"));
        }
        Ok(replay)
    }

    /// The next record, or `None` at the end of the WAL.
    pub fn next(&mut self) -> Result<Option<&[u8]>> {
        self.whole = None;
        while !self.has_ended {
            let Some(frame) = self.reader.frame_at(self.offset)? else {
                self.check_end()?;
                self.has_ended = true;
                break;
            };
            if frame.kind == Kind::End {
                self.enter_next_segment()?;
                continue;
            }
            self.absorb(frame)?;
            (self.offset, self.follows_close) = (frame.end(), frame.kind == Kind::Closed);
            if matches!(frame.kind, Kind::Whole | Kind::Last) {
                (self.position, self.is_assembling) = (self.cursor(), false);
                self.whole = Some(frame).filter(|frame| frame.kind == Kind::Whole);
                return Ok(Some(self.last_record()));
            }
        }
        Ok(None)
    }

    /// The record that [`next`](Self::next) has just returned.
    pub fn last_record(&self) -> &[u8] {
        self.whole.map_or(&self.fragments, |frame| self.reader.payload(frame))
    }

    /// The end of the last record returned.
    pub fn position(&self) -> Lsn {
        self.position
    }

    /// The segment that the replay has reached, for messages.
    pub fn path(&self) -> PathBuf {
        self.disk.path(&segment::name(self.header().index))
    }

    /// Makes what was replayed durable, which the WAL of a killed process is not.
    pub fn sync(&mut self) -> Result<()> {
        self.health.check()?;
        if self.synced < self.cursor() {
            for index in self.synced.index()..=self.header().index {
                let file = segment::open_file(&*self.disk, index)?;
                self.health.watch(file.sync())?;
            }
            self.synced = self.cursor();
        }
        Ok(())
    }

    /// Removes the older half of the segments before `needed`, the LSN of a durable checkpoint. Tells
    /// whether there were any.
    pub fn give_up_room(&mut self, needed: Lsn) -> Result<bool> {
        if !archive::give_up_room(&*self.disk, needed)? {
            return Ok(false);
        }
        self.names = self.disk.list()?;
        let left = segment::indexes(&self.names);
        self.sealed.retain(|sealed| left.binary_search(&sealed.index).is_ok());
        Ok(true)
    }

    /// Syncs what was replayed, and gives the WAL that goes on after it. Every record must have been
    /// read.
    pub fn finish(mut self) -> Result<Wal> {
        if self.next()?.is_some() {
            return Err(Error::new(ErrorKind::Internal, "the log was not replayed to its end"));
        }
        self.sync()?;
        let archive_bytes = self.config.archive_bytes;
        let archive =
            Archive::open(self.disk.clone(), &self.names, self.first_index, archive_bytes)?;
        let mut stale: Vec<String> = self.later_indexes().map(segment::name).collect();
        stale.extend(self.names.into_iter().filter(|name| name == COPY_NAME));
        let last = self.reader.segment();
        let storage = (self.disk, self.health.clone());
        let supply = Supply::new(storage, self.config, &last.header, self.sealed, stale, archive);
        let writer = SegmentWriter::resume(last.clone(), self.offset);
        Ok(Wal::new(writer, self.position, supply, self.health, self.config.sync_interval))
    }

    /// Ends a replay that began at `from`, and leaves the WAL as it is.
    pub fn leave(self, from: Lsn) -> Replayed {
        Replayed { last_index: self.header().index, disk: self.disk, from }
    }

    fn header(&self) -> &Header {
        &self.reader.segment().header
    }

    fn cursor(&self) -> Lsn {
        Lsn::new(self.header().index, self.offset)
    }

    fn later_indexes(&self) -> impl Iterator<Item = u64> + use<> {
        let current = self.header().index;
        segment::indexes(&self.names).into_iter().filter(move |&index| index > current)
    }

    /// Takes note of a frame other than an `End`. If a record begins while the previous record is
    /// incomplete, a crash or an error cut the previous record short, and it is dropped.
    #[inline]
    fn absorb(&mut self, frame: Frame) -> Result<()> {
        if frame.end() + frame::size(0) > self.header().size {
            return Err(self.damage("a frame leaves no room to end the segment"));
        }
        match frame.kind {
            Kind::Whole | Kind::Closed | Kind::End => {}
            Kind::Mark => self.synced = self.synced.max(self.reader.marked(frame)),
            Kind::First => {
                self.fragments.clear();
                self.is_assembling = true;
                self.add_fragment(frame)?;
            }
            Kind::Middle | Kind::Last => self.add_fragment(frame)?,
        }
        Ok(())
    }

    fn add_fragment(&mut self, frame: Frame) -> Result<()> {
        let payload = self.reader.payload(frame);
        if !self.is_assembling {
            return Err(self.damage("a fragment continues no record"));
        }
        if self.fragments.len() + payload.len() > MAX_RECORD_LEN {
            return Err(self.damage("a record is longer than any that is written"));
        }
        reserve(&mut self.fragments, payload.len())?;
        self.fragments.extend_from_slice(payload);
        Ok(())
    }

    /// A segment is durable before an `End` leads to it, so any fault in it is damage.
    fn enter_next_segment(&mut self) -> Result<()> {
        let Header { wal_id, index, size, .. } = *self.header();
        let next = Segment::open(&*self.disk, index + 1)?;
        if next.header.wal_id != wal_id || next.header.index > segment::MAX_INDEX {
            let path = self.disk.path(&segment::name(index + 1));
            return Err(Error::corrupted(format_args!("{path:?} is a segment of another log")));
        }
        self.sealed.push(Sealed { index, size });
        self.reader.switch_to(next);
        (self.offset, self.follows_close) = (Header::LEN, false);
        Ok(())
    }

    /// There is no frame at the cursor. That is the end, unless a later mark says otherwise.
    fn check_end(&mut self) -> Result<()> {
        let end = self.cursor();
        let mut is_damage = !self.follows_close && self.reader.has_mark_past(self.offset, end)?;
        let mut later = self.later_indexes();
        while !is_damage && let Some(index) = later.next() {
            is_damage = match Segment::open(&*self.disk, index) {
                Ok(segment) if segment.header.wal_id != self.header().wal_id => false,
                Ok(segment) => SegmentReader::new(segment).has_mark_past(Header::LEN, end)?,
                // A crash caught the segment while it was being prepared.
                Err(error) if error.kind() == ErrorKind::Corrupted => false,
                Err(error) => return Err(error),
            };
        }
        if is_damage {
            return Err(self.damage("no record is there, though the log was synced beyond it"));
        }
        if !self.follows_close && self.reader.has_broken_frame_at(self.offset)? {
            log::warn!(
                "{:?}: the WAL ends at offset {}, in a record that a crash has torn or that is \
                 damaged; that record and any after it are dropped",
                self.path(),
                self.offset
            );
        }
        Ok(())
    }

    #[cold]
    fn damage(&self, what: &str) -> Error {
        let (path, offset) = (self.path(), self.offset);
        Error::corrupted(format_args!("{path:?} is damaged at offset {offset}: {what}"))
    }
}

//! Reading the records that an open WAL and its archive still have.
//!
//! A reader pins no segment. A segment that is released meanwhile goes missing, or gets a new salt
//! and fails its checksums. So here `Corrupted` usually means that the records are gone.

use std::ops::{Range, RangeInclusive};
use std::sync::Arc;

use super::frame::Kind;
use super::reader::{READ_LEN, SegmentReader};
use super::segment::{self, Header, Segment};
use super::{Lsn, MAX_RECORD_LEN, archive};
use crate::disk::Disk;
use crate::error::{Error, Result, reserve};

/// A read of this length holds most records, and costs little more than its system call.
const SHORT_READ_LEN: usize = 512;
/// A system call costs about as much as copying this many bytes.
const CALL_BYTES: usize = 4 << 10;

impl Lsn {
    /// From the first frame of this LSN's segment to the first frame of the next segment.
    pub fn segment(self) -> Range<Self> {
        Self::new(self.index(), Header::LEN)..Self::new(self.index() + 1, Header::LEN)
    }

    pub fn with_offset(self, offset: usize) -> Self {
        Self::new(self.index(), offset)
    }

    /// The LSN of the first frame in the segment that holds the bytes just before this LSN.
    pub fn segment_before(self) -> Self {
        let is_first = self.offset() <= Header::LEN;
        Self::new(self.index().saturating_sub(is_first.into()), Header::LEN)
    }
}

pub struct History {
    disk: Arc<dyn Disk>,
    wal_id: u64,
    reader: Option<SegmentReader>,
    /// Where the next frame is.
    cursor: Lsn,
    /// No record is given that begins here or later.
    until: Lsn,
    read_len: usize,
    fragments: Vec<u8>,
}

impl History {
    pub(super) fn new(disk: Arc<dyn Disk>, wal_id: u64) -> Self {
        let (cursor, until) = Default::default();
        Self {
            disk,
            wal_id,
            reader: None,
            cursor,
            until,
            read_len: READ_LEN,
            fragments: Vec::new(),
        }
    }

    /// Moves to the records that begin in `range`. The range must start at a frame boundary, and end
    /// at or before what was the WAL's end when this reader was made.
    pub fn seek(&mut self, range: Range<Lsn>) {
        (self.cursor, self.until, self.read_len) = (range.start, range.end, READ_LEN);
    }

    /// Sizes the next reads for `count` records of one segment, which will be asked for in their
    /// order.
    pub fn expect(&mut self, count: usize, starts: RangeInclusive<Lsn>) {
        let spread = starts.end().offset() - starts.start().offset();
        let are_close = spread <= count * CALL_BYTES;
        self.read_len = (SHORT_READ_LEN + if are_close { spread } else { 0 }).min(READ_LEN);
    }

    /// A record that [`Self::next`] has found before.
    pub fn record_at(&mut self, start: Lsn) -> Result<&[u8]> {
        (self.cursor, self.until) = (start, Lsn(start.0 + 1));
        let found = self.next()?.map(|(_, record)| record);
        found.ok_or_else(|| no_record(start))
    }

    /// The next record, and where it begins.
    pub fn next(&mut self) -> Result<Option<(Lsn, &[u8])>> {
        let mut first_fragment = None;
        let (start, frame) = loop {
            let at = self.cursor;
            if at >= self.until && first_fragment.is_none() {
                return Ok(None);
            }
            let reader = Self::reader_of(&mut self.reader, &*self.disk, self.wal_id, at.index())?;
            reader.read_len = self.read_len;
            let frame = reader.frame_at(at.offset())?.ok_or_else(|| no_record(at))?;
            self.cursor = match frame.kind {
                Kind::End => at.segment().end,
                _ => at.with_offset(frame.end()),
            };
            match frame.kind {
                // A crash has cut the record before this one short.
                Kind::Whole | Kind::First if at >= self.until => return Ok(None),
                Kind::Whole => break (at, Some(frame)),
                Kind::First => {
                    first_fragment = Some(at);
                    self.fragments.clear();
                }
                Kind::Middle | Kind::Last => {}
                Kind::Mark | Kind::Closed | Kind::End => continue,
            }
            // Without its first fragment, the record began before the range.
            let Some(start) = first_fragment else { continue };
            let payload = reader.payload(frame);
            if self.fragments.len() + payload.len() > MAX_RECORD_LEN {
                return Err(Error::corrupted("a record is longer than any that is written"));
            }
            reserve(&mut self.fragments, payload.len())?;
            self.fragments.extend_from_slice(payload);
            if frame.kind == Kind::Last {
                break (start, None);
            }
        };
        let whole = self.reader.as_ref().zip(frame).map(|(reader, frame)| reader.payload(frame));
        Ok(Some((start, whole.unwrap_or(&self.fragments))))
    }

    #[inline]
    fn reader_of<'r>(
        reader: &'r mut Option<SegmentReader>,
        disk: &dyn Disk,
        wal_id: u64,
        index: u64,
    ) -> Result<&'r mut SegmentReader> {
        match reader {
            Some(reader) => {
                if reader.segment().header.index != index {
                    reader.switch_to(open(disk, wal_id, index)?);
                }
                Ok(reader)
            }
            None => Ok(reader.insert(SegmentReader::new(open(disk, wal_id, index)?))),
        }
    }
}

fn no_record(at: Lsn) -> Error {
    let (name, offset) = (segment::name(at.index()), at.offset());
    Error::corrupted(format_args!("{name:?} has no record at offset {offset}"))
}

/// Tries the live name first and then the archived name, so that a rename meanwhile is not missed.
fn open(disk: &dyn Disk, wal_id: u64, index: u64) -> Result<Segment> {
    for name in [segment::name(index), archive::name(index)] {
        if let Some(file) = disk.open(&name)? {
            let segment = Segment::check(file, &disk.path(&name), index)?;
            if segment.header.wal_id == wal_id {
                return Ok(segment);
            }
        }
    }
    Err(Error::corrupted(format_args!("{:?} is gone", segment::name(index))))
}

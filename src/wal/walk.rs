//! Reads a WAL and its archive, and continues past damage. Nothing is written.
//!
//! The walk ends where a [`Replay`](super::Replay) would: at the first LSN that has no frame, and that
//! no sync mark covers.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};

use super::frame::{ALIGNMENT, Kind};
use super::reader::{Frame, SegmentReader};
use super::segment::{self, Header, MAX_SIZE, Segment};
use super::{Lsn, MAX_RECORD_LEN, archive};
use crate::disk::{ARCHIVE_PREFIX, Disk};
use crate::error::{Error, Result, reserve};

/// Users' bytes can look like the header of a long frame at every offset, and each such header costs a
/// checksum over its length. So the searches in a segment check this many bytes, and after that they
/// check only short frames.
const SEARCH_BYTES: usize = 128 * MAX_SIZE;
const SHORT_FRAME_LEN: usize = 1 << 10;

/// What a walk finds at an LSN. A record that spans segments has the LSN of its last fragment.
pub enum WalItem<'a> {
    Record(&'a [u8]),
    /// A sync mark: the WAL was synced up to this LSN.
    Mark(Lsn),
    Closed,
    /// Records are missing here.
    Damage(Error),
}

pub type Visitor<'a> = dyn FnMut(Lsn, WalItem<'_>) -> Result<()> + 'a;

/// The segments of a directory.
pub struct Segments<'a> {
    disk: &'a dyn Disk,
    /// By index.
    names: BTreeMap<u64, String>,
}

impl<'a> Segments<'a> {
    pub fn list(disk: &'a dyn Disk) -> Result<Self> {
        let all = disk.list()?;
        let archived = segment::indexes_after(ARCHIVE_PREFIX, &all).into_iter();
        let live = segment::indexes(&all).into_iter().map(|at| (at, segment::name(at)));
        let names = archived.map(|at| (at, archive::name(at))).chain(live).collect();
        Ok(Self { disk, names })
    }

    /// The bytes of the WAL, and of its archive.
    pub fn sizes(&self) -> Result<(u64, u64)> {
        let (mut live, mut archived) = (0, 0);
        for name in self.names.values() {
            let sum = if name.starts_with(ARCHIVE_PREFIX) { &mut archived } else { &mut live };
            *sum += self.disk.open(name)?.map_or(Ok(0), |file| file.len())?;
        }
        Ok((live, archived))
    }

    /// The oldest LSN from which no segment is missing.
    pub fn start(&self) -> Option<Lsn> {
        let first =
            self.names.keys().rfind(|index| !self.names.contains_key(&index.wrapping_sub(1)));
        first.map(|&index| Lsn::new(index, Header::LEN))
    }

    /// Calls `visit` for each item from `from` on. Damage does not end the walk, but an error of
    /// `visit` does.
    pub fn walk(&self, from: Lsn, visit: &mut Visitor<'_>) -> Result<()> {
        let mut walk = Walk { segments: self, visit, wal_id: None, synced: None, fragments: None };
        let mut next = Some(from);
        while let Some(at) = next {
            next = walk.segment(at)?;
        }
        Ok(())
    }

    fn after(&self, index: u64) -> impl Iterator<Item = u64> {
        self.names.range((Excluded(index), Unbounded)).map(|(&index, _)| index)
    }

    fn name(&self, index: u64) -> String {
        self.names.get(&index).cloned().unwrap_or_else(|| segment::name(index))
    }

    /// A segment that is truncated opens too, and its fault is returned beside the reader.
    fn open(&self, index: u64, wal_id: Option<u64>) -> Result<(SegmentReader, Option<Error>)> {
        let name = self.name(index);
        let disk = self.disk;
        let path = disk.path(&name);
        let file = disk.open(&name)?.map_or_else(|| segment::open_file(disk, index), Ok)?;
        let mut header = Header::read(&*file, &path)?;
        let len = file.len()?;
        if header.index != index || wal_id.is_some_and(|id| id != header.wal_id) {
            return Err(Error::corrupted(format_args!("{path:?} holds another segment")));
        }
        let size = header.size.min(MAX_SIZE);
        header.size = len.min(size as u64) as usize;
        let cut =
            || Error::corrupted(format_args!("{path:?} is cut off at offset {len} of {size}"));
        Ok((SegmentReader::new(Segment { header, file }), (header.size < size).then(cut)))
    }
}

struct Walk<'w, 'v> {
    segments: &'w Segments<'w>,
    visit: &'w mut Visitor<'v>,
    wal_id: Option<u64>,
    /// How far the sync marks say that the WAL was synced. It is looked up at the first gap.
    synced: Option<Lsn>,
    /// The beginning of a record that spans segments.
    fragments: Option<Vec<u8>>,
}

impl Walk<'_, '_> {
    /// Reads one segment from `at`, and gives the LSN to continue from.
    fn segment(&mut self, mut at: Lsn) -> Result<Option<Lsn>> {
        let segments = self.segments;
        let index = at.index();
        let later = segments.after(index).next().map(|it| Lsn::new(it, Header::LEN));
        let (mut reader, cut) = match segments.open(index, self.wal_id) {
            Ok(opened) => opened,
            Err(fault) => return self.damage(at, fault).map(|()| later),
        };
        self.wal_id = Some(reader.segment().header.wal_id);
        let mut allowance = SEARCH_BYTES;
        loop {
            let frame = match reader.frame_at(at.offset()) {
                Ok(Some(frame)) => frame,
                Ok(None) if cut.is_none() && !self.is_synced_past(at, &mut reader) => {
                    return Ok(None);
                }
                Ok(None) => {
                    self.damage(at, cut.clone().unwrap_or_else(|| self.hole(at)))?;
                    let after = (at.offset() + 1).next_multiple_of(ALIGNMENT);
                    let is_affordable = |_, len| {
                        allowance = allowance.saturating_sub(len);
                        allowance > 0 || len <= SHORT_FRAME_LEN
                    };
                    let Ok(Some(frame)) = reader.search(after, is_affordable) else {
                        return Ok(later);
                    };
                    at = Lsn::new(index, frame.offset);
                    continue;
                }
                Err(fault) => return self.damage(at, fault).map(|()| later),
            };
            if frame.kind == Kind::End {
                return Ok((index < segment::MAX_INDEX).then(|| Lsn::new(index + 1, Header::LEN)));
            }
            self.frame(at, &reader, frame)?;
            at = Lsn::new(index, frame.end());
        }
    }

    /// The rest of a record whose beginning was not seen is passed over.
    fn frame(&mut self, at: Lsn, reader: &SegmentReader, frame: Frame) -> Result<()> {
        let payload = reader.payload(frame);
        match frame.kind {
            Kind::Whole => self.fragments = None,
            Kind::First => self.fragments = Some(Vec::new()),
            Kind::Mark => return (self.visit)(at, WalItem::Mark(reader.marked(frame))),
            Kind::Closed => return (self.visit)(at, WalItem::Closed),
            Kind::Middle | Kind::Last | Kind::End => {}
        }
        self.fragments.take_if(|record| record.len() + payload.len() > MAX_RECORD_LEN);
        if let Some(record) = &mut self.fragments {
            reserve(record, payload.len())?;
            record.extend_from_slice(payload);
        }
        match self.fragments.take_if(|_| frame.kind == Kind::Last) {
            Some(record) => (self.visit)(at, WalItem::Record(&record)),
            None if frame.kind == Kind::Whole => (self.visit)(at, WalItem::Record(payload)),
            None => Ok(()),
        }
    }

    /// `reader` has the segment of `at`. An unreadable segment counts as synced, since it may have had
    /// any sync mark.
    fn is_synced_past(&mut self, at: Lsn, reader: &mut SegmentReader) -> bool {
        let (segments, wal_id) = (self.segments, self.wal_id);
        let find = || {
            let later = segments.after(at.index()).filter_map(|it| segments.open(it, wal_id).ok());
            let marks = later.map(|(mut later, _)| furthest_mark(&mut later, Header::LEN));
            let marks = marks.chain([furthest_mark(reader, at.offset())]);
            marks.map(|mark| mark.unwrap_or(Lsn(u64::MAX))).fold(at, Ord::max)
        };
        *self.synced.get_or_insert_with(find) > at
    }

    fn hole(&self, at: Lsn) -> Error {
        let path = self.segments.disk.path(&self.segments.name(at.index()));
        let offset = at.offset();
        Error::corrupted(format_args!(
            "{path:?} is damaged at offset {offset}: \
             no record is there, though the log was synced beyond it"
        ))
    }

    fn damage(&mut self, at: Lsn, fault: Error) -> Result<()> {
        self.fragments = None;
        (self.visit)(at, WalItem::Damage(fault))
    }
}

fn furthest_mark(reader: &mut SegmentReader, mut offset: usize) -> Result<Lsn> {
    let mut furthest = Lsn::default();
    while let Some(mark) = reader.next_mark(offset)? {
        (furthest, offset) = (furthest.max(reader.marked(mark)), mark.end());
    }
    Ok(furthest)
}

//! Reading a part of a record where it lies, for the Raft log, which keeps its data in the WAL.
//!
//! A fragment that is not a record's last fills its segment, and the next fragment is the first
//! frame of the next segment. So a record's end and length tell where each of its bytes is.

use std::path::PathBuf;
use std::sync::Arc;

use super::Lsn;
use super::frame::{self, HEAD_LEN};
use super::segment::{self, Header, Segment};
use super::writer::TRAILER_LEN;
use crate::disk::Disk;
use crate::error::{Error, Result};
use crate::sync::Mutex;

/// Where the payload of a segment's first frame begins.
const FIRST_BYTE: usize = Header::LEN + HEAD_LEN;

/// How many segments a [`Lookup`] keeps open.
const MAX_OPEN_SEGMENTS: usize = 128;

/// Where the bytes of one record are.
pub struct Placement {
    start: Lsn,
    /// The fragments after the first, from the last: their offsets in the record, and segments.
    later: Vec<(usize, u64)>,
}

impl Placement {
    /// The placement of the record of `len` bytes that ends at `end`. `size_of` gives the size of an
    /// earlier segment, and must fail for a segment that the record cannot reach into.
    #[inline]
    pub fn of(end: Lsn, len: usize, size_of: impl Fn(u64) -> Result<usize>) -> Result<Self> {
        let padding = frame::size(len) - HEAD_LEN - len;
        let (mut index, mut stop) = (end.index(), FIRST_BYTE.max(end.offset() - padding));
        let (mut left, mut later) = (len, Vec::new());
        while stop - FIRST_BYTE < left {
            left -= stop - FIRST_BYTE;
            later.push((left, index));
            index = index.wrapping_sub(1);
            stop = size_of(index)? - TRAILER_LEN;
        }
        Ok(Self { start: Lsn::new(index, stop - left), later })
    }

    /// The LSN of the record's byte at `offset`.
    #[inline]
    pub fn locate(&self, offset: usize) -> Lsn {
        match self.later.get(self.later.partition_point(|&(begin, _)| begin > offset)) {
            Some(&(begin, index)) => Lsn::new(index, FIRST_BYTE + offset - begin),
            None => Lsn(self.start.0 + offset as u64),
        }
    }
}

/// Plain reads of a WAL's segments, for any number of threads. A mapping would be faster, but would
/// answer a failing disk by killing the process.
pub struct Lookup {
    disk: Arc<dyn Disk>,
    /// A segment's slot is its index modulo their number, so neighbours never push each other out.
    slots: Box<[Mutex<Option<Arc<Segment>>>]>,
}

impl Lookup {
    pub fn new(disk: Arc<dyn Disk>) -> Self {
        Self { disk, slots: (0..MAX_OPEN_SEGMENTS).map(|_| Mutex::default()).collect() }
    }

    pub fn header(&self, index: u64) -> Result<Header> {
        self.segment(index).map(|segment| segment.header)
    }

    pub fn path(&self, index: u64) -> PathBuf {
        self.disk.path(&segment::name(index))
    }

    /// Fills `buffer` with a record's bytes from `at` on, unchecked. They must have reached the
    /// file, and may not be released meanwhile.
    pub fn read(&self, mut at: Lsn, mut buffer: &mut [u8]) -> Result<()> {
        while !buffer.is_empty() {
            let segment = self.segment(at.index())?;
            let room = (segment.header.size - TRAILER_LEN).saturating_sub(at.offset());
            let (piece, rest) = buffer.split_at_mut(room.min(buffer.len()));
            if segment.file.read_at(at.offset() as u64, piece)? < piece.len() {
                let path = self.path(at.index());
                return Err(Error::corrupted(format_args!("{path:?} is cut off")));
            }
            (at, buffer) = (Lsn::new(at.index() + 1, FIRST_BYTE), rest);
        }
        Ok(())
    }

    /// Closes the segments below `index`, since an open descriptor would keep a removed segment's
    /// blocks allocated.
    pub fn close_before(&self, index: u64) {
        for slot in &self.slots {
            slot.lock().take_if(|segment| segment.header.index < index);
        }
    }

    fn segment(&self, index: u64) -> Result<Arc<Segment>> {
        let mut slot = self.slots[index as usize % MAX_OPEN_SEGMENTS].lock();
        match slot.take().filter(|segment| segment.header.index == index) {
            Some(segment) => Ok(slot.insert(segment).clone()),
            None => Ok(slot.insert(Arc::new(Segment::open(&*self.disk, index)?)).clone()),
        }
    }
}

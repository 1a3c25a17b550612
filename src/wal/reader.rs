//! Reads the frames of one segment, through a window that moves forward in large steps.

use super::Lsn;
use super::frame::{self, ALIGNMENT, Digest, HEAD_LEN, Head, Kind, MARK_LEN};
use super::segment::Segment;
use crate::error::{Result, reserve};

/// Few system calls, and the bytes are still in the processor's cache when they are checked.
pub const READ_LEN: usize = 256 << 10;

/// A frame whose checksum is right.
#[derive(Clone, Copy, Debug)]
pub struct Frame {
    pub kind: Kind,
    pub offset: usize,
    len: usize,
}

impl Frame {
    /// Where the next frame begins.
    pub fn end(self) -> usize {
        self.offset + frame::size(self.len)
    }
}

pub struct SegmentReader {
    segment: Segment,
    /// The window's first `filled` bytes are those of the file from `start` on.
    window: Vec<u8>,
    start: usize,
    filled: usize,
    /// The least that one step reads.
    pub read_len: usize,
}

impl SegmentReader {
    pub fn new(segment: Segment) -> Self {
        Self { segment, window: Vec::new(), start: 0, filled: 0, read_len: READ_LEN }
    }

    pub fn segment(&self) -> &Segment {
        &self.segment
    }

    /// Moves to another segment, and keeps the window's memory.
    pub fn switch_to(&mut self, segment: Segment) {
        (self.segment, self.filled) = (segment, 0);
    }

    /// The frame at `offset`, or `None` if the bytes there are not one.
    #[inline]
    pub fn frame_at(&mut self, offset: usize) -> Result<Option<Frame>> {
        let Some(head) = self.head_at(offset)? else { return Ok(None) };
        let Some((kind, len)) = head.claim() else { return Ok(None) };
        let salt = self.segment.header.salt;
        let Some(bytes) = self.bytes(offset, HEAD_LEN + len)? else { return Ok(None) };
        let expected = Head::new(kind, Digest::of(&[&bytes[HEAD_LEN..]]), salt, offset);
        Ok((head == expected).then_some(Frame { kind, offset, len }))
    }

    /// The payload of the frame that was found last.
    #[inline]
    pub fn payload(&self, frame: Frame) -> &[u8] {
        &self.window[frame.offset + HEAD_LEN - self.start..][..frame.len]
    }

    /// The synced LSN that `mark` holds. It must be the frame that was found last.
    pub fn marked(&self, mark: Frame) -> Lsn {
        Lsn(self.payload(mark).try_into().map_or(0, u64::from_le_bytes))
    }

    /// Whether any mark from `offset` on says that the WAL was synced past `point`.
    pub fn has_mark_past(&mut self, mut offset: usize, point: Lsn) -> Result<bool> {
        while let Some(mark) = self.next_mark(offset)? {
            if self.marked(mark) > point {
                return Ok(true);
            }
            offset = mark.end();
        }
        Ok(false)
    }

    /// Whether the bytes at `offset`, which are no frame, seem to be a torn or damaged one. A frame
    /// that an earlier use of the file has left is followed by more stale frames, whereas a broken
    /// frame is followed by zeros or by a valid frame.
    pub fn has_broken_frame_at(&mut self, offset: usize) -> Result<bool> {
        let Some((_, len)) = self.head_at(offset)?.and_then(Head::claim) else { return Ok(false) };
        let next = offset + frame::size(len);
        Ok(self.head_at(next)? == Some(Head([0; HEAD_LEN])) || self.frame_at(next)?.is_some())
    }

    pub fn next_mark(&mut self, offset: usize) -> Result<Option<Frame>> {
        self.search(offset, |kind, len| (kind, len) == (Kind::Mark, MARK_LEN))
    }

    /// The first frame from `offset` on whose kind and length are `wanted`. It tries every aligned
    /// offset, since damage hides where frames begin.
    pub fn search(
        &mut self,
        offset: usize,
        mut wanted: impl FnMut(Kind, usize) -> bool,
    ) -> Result<Option<Frame>> {
        for offset in (offset..self.segment.header.size).step_by(ALIGNMENT) {
            let claim = self.head_at(offset)?.and_then(Head::claim);
            if claim.is_some_and(|(kind, len)| wanted(kind, len))
                && let Some(frame) = self.frame_at(offset)?
            {
                return Ok(Some(frame));
            }
        }
        Ok(None)
    }

    #[inline]
    fn head_at(&mut self, offset: usize) -> Result<Option<Head>> {
        Ok(self.bytes(offset, HEAD_LEN)?.and_then(|bytes| bytes.try_into().ok()).map(Head))
    }

    /// Gives `None` for a range that the segment does not hold.
    #[inline]
    fn bytes(&mut self, offset: usize, len: usize) -> Result<Option<&[u8]>> {
        if offset < self.start || offset + len > self.start + self.filled {
            if offset + len > self.segment.header.size {
                return Ok(None);
            }
            self.fill(offset, len)?;
        }
        Ok(self.window[..self.filled].get(offset - self.start..offset - self.start + len))
    }

    #[cold]
    fn fill(&mut self, offset: usize, len: usize) -> Result<()> {
        let len = len.max(self.read_len).min(self.segment.header.size - offset);
        if let Some(growth) = len.checked_sub(self.window.len()) {
            reserve(&mut self.window, growth)?;
            self.window.resize(len, 0);
        }
        (self.start, self.filled) = (offset, 0);
        self.filled = self.segment.file.read_at(offset as u64, &mut self.window[..len])?;
        Ok(())
    }
}

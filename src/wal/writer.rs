//! Writes frames to one segment, through a mapping or a buffer.

use std::sync::Arc;

use super::Lsn;
use super::frame::{self, ALIGNMENT, Digest, HEAD_LEN, Head, Kind, MARK_LEN};
use super::segment::{Header, Segment};
use crate::disk::{ClosedFile, File, Mapping};
use crate::error::{Result, grow};

/// The end of a segment that records leave free. After the last record can come the marks of a sync
/// that is under way and of one more, a `Closed` and an `End`.
pub const TRAILER_LEN: usize = 2 * frame::size(MARK_LEN) + 2 * frame::size(0);

const BUFFER_LEN: usize = 256 << 10;

/// From this length, a system call for each frame costs less than a mapping's zeroed pages do.
const LONG_FRAME_LEN: usize = 16 << 10;

/// The longest payload that an empty segment takes.
pub fn capacity(header: &Header) -> usize {
    header.size - Header::LEN - HEAD_LEN - TRAILER_LEN
}

/// Calls its argument with the pieces of a frame's payload, in order.
type Show<'a> = dyn Fn(&mut dyn FnMut(&[u8])) + 'a;

/// Bytes that have yet to be written to a file, at `offset`.
struct Buffer {
    bytes: Vec<u8>,
    offset: usize,
}

impl Buffer {
    fn push(&mut self, file: &dyn File, bytes: &[u8]) -> Result<()> {
        if self.bytes.len() + bytes.len() > BUFFER_LEN {
            self.flush(file)?;
        }
        if bytes.len() > BUFFER_LEN || self.make_room(bytes.len()).is_err() {
            self.flush(file)?;
            file.write_at(self.offset as u64, bytes)?;
            self.offset += bytes.len();
        } else {
            self.bytes.extend_from_slice(bytes);
        }
        Ok(())
    }

    /// The buffer grows by powers of two, and so never past `BUFFER_LEN`.
    fn make_room(&mut self, len: usize) -> Result<()> {
        let more = (self.bytes.len() + len).next_power_of_two() - self.bytes.len();
        if more <= self.bytes.capacity() - self.bytes.len() {
            return Ok(());
        }
        grow(|| self.bytes.try_reserve_exact(more))
    }

    fn flush(&mut self, file: &dyn File) -> Result<()> {
        if !self.bytes.is_empty() {
            file.write_at(self.offset as u64, &self.bytes)?;
            self.offset += self.bytes.len();
            self.bytes.clear();
        }
        Ok(())
    }
}

/// After a failed write the segment's tail is unknown, and the writer must not be used again.
pub struct SegmentWriter {
    segment: Segment,
    /// Where the next frame goes.
    offset: usize,
    /// The offset that records may not pass.
    limit: usize,
    frames: usize,
    mapping: Option<Box<dyn Mapping>>,
    /// Used where there is no mapping, and for a frame that the mapping refuses.
    buffer: Buffer,
    /// Whether each frame must be in the file when `put` returns.
    writes_through: bool,
}

impl SegmentWriter {
    /// A writer for an empty segment. With `mapped`, this takes the mapping's page faults.
    pub fn new(segment: Segment, mapped: bool) -> Result<Self> {
        let size = segment.header.size;
        let mapping = if mapped { segment.file.map(size)? } else { None };
        let writer = Self::resume(segment, Header::LEN);
        Ok(Self { limit: size - TRAILER_LEN, mapping, writes_through: mapped, ..writer })
    }

    /// A writer for an empty segment that will get long frames. It writes each frame to the file at
    /// once, as a mapped writer does.
    pub fn for_long_frames(segment: Segment) -> Result<Self> {
        Ok(Self { writes_through: true, ..Self::new(segment, false)? })
    }

    /// A writer for the segment where a replay ended. It takes an `End` but no records, because
    /// frames with its salt may have survived further on.
    pub fn resume(segment: Segment, offset: usize) -> Self {
        let buffer = Buffer { bytes: Vec::new(), offset };
        Self { segment, offset, limit: 0, frames: 0, mapping: None, buffer, writes_through: true }
    }

    pub fn header(&self) -> &Header {
        &self.segment.header
    }

    pub fn file(&self) -> &Arc<dyn File> {
        &self.segment.file
    }

    #[inline]
    pub fn position(&self) -> Lsn {
        Lsn::new(self.segment.header.index, self.offset)
    }

    /// Whether the segment still takes a record or fragment of this length.
    #[inline]
    pub fn fits(&self, len: usize) -> bool {
        self.offset + HEAD_LEN + len <= self.limit
    }

    /// The greatest length that fits, or 0.
    pub fn room(&self) -> usize {
        self.limit.saturating_sub(self.offset + HEAD_LEN)
    }

    /// Whether the frames that it has written were long, on average.
    pub fn had_long_frames(&self) -> bool {
        self.offset >= self.frames * LONG_FRAME_LEN
    }

    pub fn takes_records(&self) -> bool {
        self.limit > 0
    }

    /// Writes a frame that fits. `digest` is the digest of `parts`.
    #[inline]
    pub fn put(&mut self, kind: Kind, digest: Digest, parts: &[&[u8]]) -> Result<()> {
        debug_assert_eq!(digest.payload_len(), parts.iter().map(|part| part.len()).sum::<usize>());
        let Head(head) = Head::new(kind, digest, self.segment.header.salt, self.offset);
        let is_written = match (&mut self.mapping, parts) {
            (Some(mapping), [only]) => mapping.write(self.offset, &[&head, only]),
            (Some(mapping), _) => {
                mapping.write(self.offset, &[&head]) && mapping.write(self.offset + HEAD_LEN, parts)
            }
            (None, _) => false,
        };
        if !is_written {
            let show = |take: &mut dyn FnMut(&[u8])| parts.iter().for_each(|part| take(part));
            self.put_in_buffer(&head, show, digest.payload_len())?;
        }
        self.pass_frame(digest);
        Ok(())
    }

    /// Writes a frame that fits, from the pieces that `show` passes to its argument. `show` is called
    /// more than once.
    pub fn put_pieces(&mut self, kind: Kind, show: &Show<'_>) -> Result<()> {
        let digest = Digest::of_pieces(show);
        debug_assert!(self.fits(digest.payload_len()));
        let Head(head) = Head::new(kind, digest, self.segment.header.salt, self.offset);
        let is_written = self.mapping.as_mut().is_some_and(|mapping| {
            let mut is_written = mapping.write(self.offset, &[&head]);
            let mut offset = self.offset + HEAD_LEN;
            show(&mut |piece| {
                is_written = is_written && mapping.write(offset, &[piece]);
                offset += piece.len();
            });
            is_written
        });
        if !is_written {
            self.put_in_buffer(&head, show, digest.payload_len())?;
        }
        self.pass_frame(digest);
        Ok(())
    }

    #[inline]
    fn pass_frame(&mut self, digest: Digest) {
        self.offset += frame::size(digest.payload_len());
        self.frames += 1;
    }

    fn put_in_buffer(
        &mut self,
        head: &[u8],
        show: impl FnOnce(&mut dyn FnMut(&[u8])),
        len: usize,
    ) -> Result<()> {
        let file = &*self.segment.file;
        // The frames before this one may have gone through the mapping.
        self.buffer.offset = self.offset - self.buffer.bytes.len();
        self.buffer.push(file, head)?;
        let mut pushed = Ok(());
        show(&mut |piece| {
            if pushed.is_ok() {
                pushed = self.buffer.push(file, piece);
            }
        });
        pushed?;
        self.buffer.push(file, &[0; ALIGNMENT][..frame::size(len) - HEAD_LEN - len])?;
        if self.writes_through { self.flush() } else { Ok(()) }
    }

    /// Notes that the WAL is durable through `synced`. The mark goes to the file at once, because
    /// without it damage to the synced records would pass for a torn tail.
    pub fn mark(&mut self, synced: Lsn) -> Result<()> {
        let payload = synced.0.to_le_bytes();
        self.put(Kind::Mark, Digest::of(&[&payload]), &[&payload])?;
        self.flush()
    }

    /// Writes a `Closed` or an `End`, and takes no more records.
    pub fn finish(&mut self, kind: Kind) -> Result<()> {
        self.limit = 0;
        self.put(kind, Digest::of(&[&[]]), &[&[]])?;
        self.flush()?;
        self.buffer.bytes = Vec::new();
        Ok(())
    }

    /// Hands all frames to the file, so that a sync covers them.
    pub fn flush(&mut self) -> Result<()> {
        self.buffer.flush(&*self.segment.file)
    }

    /// Unmaps the segment, and closes its descriptor.
    pub fn close(&mut self) {
        (self.limit, self.mapping, self.segment.file) = (0, None, Arc::new(ClosedFile));
    }

    /// Unmaps a finished segment, and starts its writeback.
    pub fn retire(self) {
        drop(self.mapping);
        self.segment.file.start_writeback(0, self.segment.header.size as u64);
    }
}

//! An op, which is one change to one group, and a batch of them, which is one record of the log.
//!
//! ```text
//! 0      1          5       13       21            25
//! | kind | checksum | group | number | payload len | payload |
//! ```
//!
//! The record's own checksum serves a replay. The op's, which covers all that follows it, lets one
//! entry be read alone. It covers the kind that a move would give the op, so a move keeps the
//! checksum.

use std::iter;

use crate::disk::codec::{Reader, Writer};
use crate::error::{Error, Result, reserve};
use crate::wal::Lsn;

pub const HEAD_LEN: usize = 25;
const CHECKED_FROM: usize = 5;

/// The most bytes in a batch, with the heads of its ops.
pub const MAX_BATCH_LEN: usize = 256 << 20;

/// What an op does. Its number is an index, or a key of metadata.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Sets an entry, and removes all later ones.
    Append = 1,
    AppendConfiguration = 2,
    /// Sets an entry, and leaves the others.
    Put = 3,
    PutConfiguration = 4,
    SetMetadata = 5,
    RemoveMetadata = 6,
    /// Removes the entries from the index on.
    TruncateSuffix = 7,
    /// Removes the entries below the index, and raises the floor to it.
    TruncatePrefix = 8,
    /// Removes all entries, and sets the floor.
    Reset = 9,
    DropGroup = 10,
    /// Sets the floor. Only a move writes it.
    Floor = 11,
}

impl Kind {
    #[inline]
    fn decode(byte: u8) -> Option<Self> {
        use Kind::*;
        const ALL: [Kind; 11] = [
            Append,
            AppendConfiguration,
            Put,
            PutConfiguration,
            SetMetadata,
            RemoveMetadata,
            TruncateSuffix,
            TruncatePrefix,
            Reset,
            DropGroup,
            Floor,
        ];
        ALL.get(usize::from(byte).wrapping_sub(1)).copied()
    }

    pub fn has_payload(self) -> bool {
        self as u8 <= Self::SetMetadata as u8
    }

    pub fn is_configuration(self) -> bool {
        matches!(self, Self::AppendConfiguration | Self::PutConfiguration)
    }

    pub fn is_entry(self) -> bool {
        self as u8 <= Self::PutConfiguration as u8
    }

    /// The kind that a move would write it as.
    fn as_moved(self) -> Self {
        match self {
            Self::Append => Self::Put,
            Self::AppendConfiguration => Self::PutConfiguration,
            Self::TruncatePrefix | Self::Reset => Self::Floor,
            _ => self,
        }
    }

    fn is_removal(self) -> bool {
        !self.has_payload() && self != Self::Floor
    }
}

/// An op without its payload, and where it is in the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Op {
    pub kind: Kind,
    pub group: u64,
    pub number: u64,
    pub payload_len: u32,
    pub at: Lsn,
}

impl Op {
    /// The bytes that it takes in a record.
    #[inline]
    pub fn len(&self) -> usize {
        HEAD_LEN + self.payload_len as usize
    }

    /// Writes the fields that follow the checksum.
    #[inline]
    pub fn encode_fields(&self, writer: &mut Writer) {
        writer.u64(self.group).u64(self.number).u32(self.payload_len);
    }

    /// Reads what [`encode_fields`](Self::encode_fields) wrote.
    #[inline]
    pub fn decode_fields(kind: u8, at: Lsn, reader: &mut Reader) -> Result<Self> {
        let (group, number, payload_len) = (reader.u64()?, reader.u64()?, reader.u32()?);
        let longest = |kind: Kind| if kind.has_payload() { MAX_BATCH_LEN - HEAD_LEN } else { 0 };
        match Kind::decode(kind).filter(|&kind| payload_len as usize <= longest(kind)) {
            Some(kind) => Ok(Self { kind, group, number, payload_len, at }),
            None => Err(Error::corrupted(format_args!(
                "no op has the kind {kind} and a payload of {payload_len} bytes"
            ))),
        }
    }

    /// The payload in `stored`, which was read from the op's location, unless that is damaged.
    #[inline]
    pub fn checked_payload<'a>(&self, stored: &'a [u8]) -> Option<&'a [u8]> {
        let mut reader = Reader::new(&stored[1..]);
        let is_intact = reader.u32().ok()? == checksum(self.kind, stored)
            && Self::decode_fields(self.kind as u8, self.at, &mut reader).ok()? == *self;
        is_intact.then_some(reader.rest())
    }
}

/// Every read pays for it, and this CRC picks the processor's widest instructions at run time.
#[inline]
fn checksum(kind: Kind, op: &[u8]) -> u32 {
    crc32fast::hash(&op[CHECKED_FROM..]) ^ kind.as_moved() as u32
}

/// The ops of a record. `locate` gives the LSN of the byte at an offset. The caller must stop at an
/// error.
#[inline]
pub fn decode(record: &[u8], locate: impl Fn(usize) -> Lsn) -> impl Iterator<Item = Result<Op>> {
    let mut reader = Reader::new(record);
    iter::from_fn(move || {
        let offset = record.len() - reader.rest().len();
        (offset < record.len()).then(|| {
            let (kind, _checksum) = (reader.u8()?, reader.u32()?);
            let op = Op::decode_fields(kind, locate(offset), &mut reader)?;
            reader.bytes(op.payload_len as usize).map(|_| op)
        })
    })
}

/// Ops in the form that they have in the log.
#[derive(Clone, Default)]
pub struct Batch {
    bytes: Vec<u8>,
    count: usize,
    has_entries: bool,
    has_removals: bool,
}

impl Batch {
    /// Adds an op. One that is refused leaves the batch as it was.
    #[inline]
    pub fn push(&mut self, kind: Kind, group: u64, number: u64, payload: &[u8]) -> Result<()> {
        self.reserve(1, payload.len())?;
        let (start, payload_len) = (self.bytes.len(), payload.len() as u32);
        self.add(&Op { kind, group, number, payload_len, at: Lsn(0) }, [0; 4], payload);
        let op = &mut self.bytes[start..];
        let checksum = checksum(kind, op);
        op[1..CHECKED_FROM].copy_from_slice(&checksum.to_le_bytes());
        Ok(())
    }

    /// Adds an op that was read from the log, with the checksum that it had there. So damage stays
    /// visible, and does not stop a collection.
    pub(super) fn push_stored(&mut self, op: &Op, stored: &[u8]) -> Result<()> {
        debug_assert_eq!(stored.len(), op.len());
        self.reserve(1, op.payload_len as usize)?;
        self.add(op, Reader::new(&stored[1..]).array()?, &stored[HEAD_LEN..]);
        Ok(())
    }

    /// Makes room for `count` more ops, with this many bytes of payload in all.
    #[inline]
    pub fn reserve(&mut self, count: usize, payload_len: usize) -> Result<()> {
        let more = count.saturating_mul(HEAD_LEN).saturating_add(payload_len);
        let len = self.bytes.len().saturating_add(more);
        if len > MAX_BATCH_LEN {
            return Err(Error::invalid_argument(format_args!(
                "a batch of {len} bytes is past the limit of {MAX_BATCH_LEN} bytes \
                 (each op counts {HEAD_LEN} besides its payload)"
            )));
        }
        reserve(&mut self.bytes, more)
    }

    #[inline]
    fn add(&mut self, op: &Op, checksum: [u8; 4], payload: &[u8]) {
        let mut writer = Writer::new(&mut self.bytes);
        op.encode_fields(writer.u8(op.kind as u8).bytes(&checksum));
        writer.bytes(payload);
        self.count += 1;
        self.has_entries |= op.kind.is_entry();
        self.has_removals |= op.kind.is_removal();
    }

    /// Takes out the ops that `keep` turns down.
    pub(super) fn retain(&mut self, keep: impl Fn(&Op) -> bool) -> Result<()> {
        let ops = || decode(&self.bytes, |offset| Lsn(offset as u64));
        if !ops().all(|op| op.as_ref().is_ok_and(&keep)) {
            let mut kept = Self::default();
            for op in ops().filter(|op| op.as_ref().map_or(true, &keep)) {
                let op = op?;
                kept.push_stored(&op, &self.bytes[op.at.0 as usize..][..op.len()])?;
            }
            *self = kept;
        }
        Ok(())
    }

    pub fn clear(&mut self) {
        self.bytes.clear();
        (self.count, self.has_entries, self.has_removals) = (0, false, false);
    }

    pub fn count(&self) -> usize {
        self.count
    }

    pub(super) fn record(&self) -> &[u8] {
        &self.bytes
    }

    pub(super) fn has_removals(&self) -> bool {
        self.has_removals
    }

    /// Whether it is the kind of batch that helps a full disk.
    pub(super) fn frees_room(&self) -> bool {
        self.has_removals && !self.has_entries
    }
}

//! The WAL's logical records. A change to the catalog is a put or a remove in cache 0.
//!
//! ```text
//! put        | 1 | cache 4 | key length 2 | key | value |
//! remove     | 2 | cache 4 | key length 2 | key |
//! clear      | 3 | cache 4 |
//! batch      | 4 | for each write: length 4, and a put, a timed put or a remove |
//! timed put  | 5 | cache 4 | key length 2 | expiry 12 | key | value |
//! set TTL    | 6 | cache 4 | key length 2 | expiry 12 | key |
//! renewal    | 7 | cache 4 | key length 2 | expiry 12 | key |
//! transition | 8 | cache 4 | partition 2 | flags 1 | counter 8 and history 8, or neither |
//! ```

use std::cell::Cell;
use std::ops::Range;

use crate::disk::codec::{Reader, Writer};
use crate::error::{Error, Result, with_capacity};
use crate::memory::PageRecord;
use crate::rows::{Expiry, Value};
use crate::storage::{CacheId, PartitionState, Position};

const PUT: u8 = 1;
const REMOVE: u8 = 2;
const CLEAR: u8 = 3;
const BATCH: u8 = 4;
const TIMED_PUT: u8 = 5;
const SET_TTL: u8 = 6;
const RENEWAL: u8 = 7;
const TRANSITION: u8 = 8;

/// The flags of a state transition.
const FILLING: u8 = 1;
const EMPTIES: u8 = 2;

const HEADER_LEN: usize = 7;

/// Hands `redo` each action of a record. A physical record has none.
pub fn decode(record: &[u8], mut redo: impl FnMut(Action<'_>) -> Result<()>) -> Result<()> {
    if PageRecord::decode(record)?.is_some() {
        return Ok(());
    }
    let malformed = |error: Error| error.context("a record of the WAL is malformed");
    let Some(mut reader) = record.strip_prefix(&[BATCH]).map(Reader::new) else {
        return redo(decode_action(record).map_err(malformed)?);
    };
    while !reader.rest().is_empty() {
        let part = reader.u32().and_then(|len| reader.bytes(len as usize));
        redo(part.and_then(decode_action).map_err(malformed)?)?;
    }
    Ok(())
}

/// One thing that a record says was done.
#[derive(Debug)]
pub enum Action<'a> {
    Write(Write<'a>),
    SetTtl(SetTtl<'a>),
    Clear(CacheId),
    Transition(Transition),
}

/// A put, or without a value a remove.
#[derive(Clone, Copy, Debug)]
pub struct Write<'a> {
    pub cache: CacheId,
    pub key: &'a [u8],
    pub value: Option<Value<'a>>,
}

impl Write<'_> {
    /// Shows `take` the parts of the record.
    #[inline(always)]
    pub fn encode<T>(&self, take: impl FnOnce(&[&[u8]]) -> T) -> T {
        let Self { cache, key, value } = *self;
        match value {
            Some(Value { bytes, expiry }) if expiry.is_timed() => {
                take(&[&header(TIMED_PUT, cache, key), &expiry.to_bytes(), key, bytes])
            }
            _ => {
                let (tag, bytes) = value.map_or((REMOVE, &[][..]), |value| (PUT, value.bytes));
                take(&[&header(tag, cache, key), key, bytes])
            }
        }
    }

    fn len(&self) -> usize {
        self.encode(|parts| parts.iter().map(|part| part.len()).sum())
    }
}

/// A new deadline and TTL for an entry that has a deadline.
#[derive(Clone, Copy, Debug)]
pub struct SetTtl<'a> {
    pub cache: CacheId,
    pub key: &'a [u8],
    pub expiry: Expiry,
    /// The record is a get's renewal, which counts as no update.
    pub is_local: bool,
}

impl SetTtl<'_> {
    /// Shows `take` the parts of the record.
    pub fn encode<T>(&self, take: impl FnOnce(&[&[u8]]) -> T) -> T {
        let tag = if self.is_local { RENEWAL } else { SET_TTL };
        take(&[&header(tag, self.cache, self.key), &self.expiry.to_bytes(), self.key])
    }
}

/// A state transition: a change to a partition as a whole.
#[derive(Clone, Copy, Debug)]
pub struct Transition {
    pub cache: CacheId,
    pub partition_index: usize,
    pub state: PartitionState,
    /// The new position. With `None` the partition keeps its own.
    pub position: Option<Position>,
    /// The partition loses its entries.
    pub empties: bool,
}

impl Transition {
    pub fn encode(&self) -> Result<Vec<u8>> {
        let is_filling = self.state == PartitionState::Filling;
        let flags = (u8::from(is_filling) * FILLING) | (u8::from(self.empties) * EMPTIES);
        let mut bytes = with_capacity(32)?;
        let mut writer = Writer::new(&mut bytes);
        writer.u8(TRANSITION).u32(self.cache.0).u16(self.partition_index as u16).u8(flags);
        if let Some(Position { counter, history }) = self.position {
            writer.u64(counter).u64(history);
        }
        Ok(bytes)
    }

    #[cold]
    fn decode(cache: CacheId, mut reader: Reader<'_>) -> Result<Self> {
        let (partition_index, flags) = (reader.u16()?.into(), reader.u8()?);
        if flags & !(FILLING | EMPTIES) != 0 {
            return Err(Error::corrupted(format_args!("its flags are {flags}")));
        }
        let state =
            if flags & FILLING == 0 { PartitionState::Owning } else { PartitionState::Filling };
        let position = match reader.rest() {
            [] => None,
            _ => Some(Position { counter: reader.u64()?, history: reader.u64()? }),
        };
        reader.finish().map(|()| Self {
            cache,
            partition_index,
            state,
            position,
            empties: flags & EMPTIES != 0,
        })
    }
}

/// The record that clears a cache.
pub fn clear(cache: CacheId) -> [u8; 5] {
    let [record @ .., _, _] = header(CLEAR, cache, &[]);
    record
}

/// The record of a batch, which is read from its writes piece by piece and so takes no memory.
pub struct BatchRecord<F> {
    count: usize,
    write_at: F,
    /// The first write of the range that was shown last, and where it begins in the record.
    resume_at: Cell<(usize, usize)>,
}

impl<'a, F: Fn(usize) -> Write<'a>> BatchRecord<F> {
    const FIRST_WRITE: (usize, usize) = (0, size_of_val(&BATCH));

    pub fn new(count: usize, write_at: F) -> Self {
        Self { count, write_at, resume_at: Cell::new(Self::FIRST_WRITE) }
    }

    pub fn len(&self) -> usize {
        let lengths = (0..self.count).map(|at| size_of::<u32>() + (self.write_at)(at).len());
        size_of_val(&BATCH) + lengths.sum::<usize>()
    }

    /// Shows `take` the parts that cover a range of the record, each run with its offset. Ranges in
    /// rising order take linear time.
    pub fn show(&self, range: Range<usize>, take: &mut dyn FnMut(usize, &[&[u8]])) {
        take(0, &[&[BATCH]]);
        let resume_at = Some(self.resume_at.get()).filter(|&(_, start)| start <= range.start);
        let (mut at, mut start) = resume_at.unwrap_or(Self::FIRST_WRITE);
        while at < self.count && start < range.end {
            if start <= range.start {
                self.resume_at.set((at, start));
            }
            let write = (self.write_at)(at);
            take(start, &[&(write.len() as u32).to_le_bytes()]);
            write.encode(|parts| take(start + size_of::<u32>(), parts));
            start += size_of::<u32>() + write.len();
            at += 1;
        }
    }
}

#[inline]
fn decode_action(record: &[u8]) -> Result<Action<'_>> {
    let mut reader = Reader::new(record);
    let (tag, cache) = (reader.u8()?, CacheId(reader.u32()?));
    match tag {
        CLEAR => return reader.finish().map(|()| Action::Clear(cache)),
        TRANSITION => return Transition::decode(cache, reader).map(Action::Transition),
        _ => {}
    }
    let key_len = reader.u16()?;
    let expiry = match tag {
        PUT | REMOVE => Expiry::NONE,
        TIMED_PUT | SET_TTL | RENEWAL if cache.0 != 0 => Expiry::from_bytes(reader.array()?),
        _ => return Err(Error::corrupted(format_args!("its type is {tag}"))),
    };
    let key = reader.bytes(key_len.into())?;
    let write = |value| Action::Write(Write { cache, key, value });
    match tag {
        PUT | TIMED_PUT => Ok(write(Some(Value { bytes: reader.rest(), expiry }))),
        REMOVE => reader.finish().map(|()| write(None)),
        _ => reader
            .finish()
            .map(|()| Action::SetTtl(SetTtl { cache, key, expiry, is_local: tag == RENEWAL })),
    }
}

#[inline]
fn header(tag: u8, cache: CacheId, key: &[u8]) -> [u8; HEADER_LEN] {
    let word = u64::from(tag) | u64::from(cache.0) << 8 | (key.len() as u64) << 40;
    let [header @ .., _] = word.to_le_bytes();
    header
}

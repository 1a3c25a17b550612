//! The writes of a batch or a transaction, packed so that each takes few bytes beside its own.
//!
//! They are records in chunks of 64 KiB, so little memory is unused, and growing moves nothing.
//!
//! ```text
//! short  | flags 1 | cache 4 | key length 2 | value length 2 | TTL 6, if named | key | value |
//! long   | flags 1 | cache 4 | index in `long` 4             | TTL 6, if named |
//! ```

use std::iter;

use super::{CacheId, Ttl};
use crate::error::{self, Error, ErrorKind, Result};

const CHUNK_BYTES: usize = 1 << 16;
/// A record up to this length begins another chunk if it must, and leaves that much unused.
const SHORT_BYTES: usize = 1 << 10;
const HEADER_LEN: usize = 9;
const TTL_LEN: usize = 6;

const IS_PUT: u8 = 1;
const HAS_TTL: u8 = 2;
const IS_LONG: u8 = 4;
const IS_IDLE: u8 = 8;

/// One write of a batch: a put, or without a value a remove.
#[derive(Clone, Copy, Debug)]
pub struct Write<'a> {
    pub cache: CacheId,
    pub key: &'a [u8],
    pub value: Option<&'a [u8]>,
    /// Without a TTL here, a put gets the cache's.
    pub ttl: Option<Ttl>,
}

impl Write<'_> {
    /// The length of the key and the value.
    #[inline]
    pub fn bytes(&self) -> usize {
        self.key.len() + self.value.map_or(0, <[u8]>::len)
    }

    /// The length of its record after `start` bytes of a chunk, and whether that is a long one.
    #[inline]
    fn record_len_at(&self, start: usize) -> (usize, bool) {
        let header_len = HEADER_LEN + usize::from(self.ttl.is_some()) * TTL_LEN;
        let len = header_len + self.bytes();
        let is_long = len > SHORT_BYTES && start + len > CHUNK_BYTES;
        (if is_long { header_len } else { len }, is_long)
    }
}

/// Writes in the order in which they were added. Each has an *offset*, which grows with that order.
///
/// An *idle* record is no write: it has been replaced, or it only keeps a key.
#[derive(Default)]
pub struct Writes {
    /// The chunks before `last`.
    full: Vec<Vec<u8>>,
    last: Vec<u8>,
    /// `| key length 2 | key | value |` for each write that did not fit its chunk.
    long: Vec<Box<[u8]>>,
    len: usize,
}

impl Writes {
    /// No record has this offset.
    pub const NO_OFFSET: u32 = u32::MAX;

    /// How many writes there are, without the idle records.
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// About the bytes of all records, idle ones too, but for long keys and values.
    pub fn chunk_bytes(&self) -> usize {
        self.full.len() * CHUNK_BYTES + self.last.len()
    }

    /// Keeps one chunk's memory for the next use.
    pub fn clear(&mut self) {
        self.last.clear();
        (self.full, self.long, self.len) = (Vec::new(), Vec::new(), 0);
    }

    /// Adds a write, and gives its offset. A failure leaves the writes as they were.
    #[inline]
    pub fn push(&mut self, write: Write<'_>) -> Result<u32> {
        let (len, is_long) = write.record_len_at(self.last.len());
        self.make_room(len)?;
        let long_index = is_long.then(|| self.push_long(write)).transpose()?;
        Ok(self.push_record(write, long_index))
    }

    /// Adds an idle record for a key, and gives its offset.
    pub fn push_key(&mut self, cache: CacheId, key: &[u8]) -> Result<u32> {
        let offset = self.push(Write { cache, key, value: None, ttl: None })?;
        self.make_idle(offset);
        Ok(offset)
    }

    /// Adds a write in place of the record at `old`, and gives its offset. A failure leaves the
    /// writes as they were.
    pub fn replace(&mut self, old: u32, write: Write<'_>) -> Result<u32> {
        let (record, start) = (self.record(old), old as usize % CHUNK_BYTES);
        let (long_index, (len, is_long)) = (record.long_index(), write.record_len_at(start));
        let is_newest = old as usize + record.len() == self.chunk_bytes()
            && old as usize / CHUNK_BYTES == self.full.len();
        // A read and then a write of one key is common, and so leaves nothing behind.
        let offset = if is_newest && start + len <= CHUNK_BYTES {
            self.make_room((start + len).saturating_sub(self.last.len()))?;
            let new_long_index = is_long.then(|| self.push_long(write)).transpose()?;
            self.make_idle(old);
            self.last.truncate(start);
            self.push_record(write, new_long_index)
        } else {
            self.push(write).inspect(|_| self.make_idle(old))?
        };
        if let Some(index) = long_index {
            self.long[index] = Box::default();
        }
        Ok(offset)
    }

    /// The write at an offset that has not been replaced. An idle record reads as a remove.
    #[inline(always)]
    pub fn get(&self, offset: u32) -> Write<'_> {
        let record = self.record(offset);
        let (key, value) = match record.long_index() {
            None => {
                let (key_len, value_len) = record.lengths();
                record.0[record.header_len()..][..key_len + value_len].split_at(key_len)
            }
            Some(index) => {
                let long = &self.long[index];
                long[2..].split_at(u16::from_le_bytes([long[0], long[1]]).into())
            }
        };
        let value = record.has(IS_PUT).then_some(value);
        Write { cache: CacheId(record.word(1)), key, value, ttl: record.ttl() }
    }

    pub fn is_idle(&self, offset: u32) -> bool {
        self.record(offset).has(IS_IDLE)
    }

    /// The offsets of the writes, in order.
    pub fn offsets(&self) -> impl Iterator<Item = u32> + Clone {
        let (mut number, mut next) = (0, 0);
        iter::from_fn(move || {
            while number <= self.full.len() {
                let chunk = self.full.get(number).unwrap_or(&self.last);
                if next == chunk.len() {
                    (number, next) = (number + 1, 0);
                    continue;
                }
                let (start, record) = (next, Record(&chunk[next..]));
                next += record.len();
                if !record.has(IS_IDLE) {
                    return Some((number * CHUNK_BYTES + start) as u32);
                }
            }
            None
        })
    }

    pub fn iter(&self) -> impl Iterator<Item = Write<'_>> + Clone {
        self.offsets().map(|offset| self.get(offset))
    }

    #[inline(always)]
    fn record(&self, offset: u32) -> Record<'_> {
        let chunk = self.full.get(offset as usize / CHUNK_BYTES).unwrap_or(&self.last);
        Record(&chunk[offset as usize % CHUNK_BYTES..])
    }

    fn make_idle(&mut self, offset: u32) {
        self.len -= usize::from(!self.is_idle(offset));
        let chunk = self.full.get_mut(offset as usize / CHUNK_BYTES).unwrap_or(&mut self.last);
        chunk[offset as usize % CHUNK_BYTES] |= IS_IDLE;
    }

    /// Lets the last chunk take `len` more bytes. Only the first chunk starts small.
    #[inline]
    fn make_room(&mut self, len: usize) -> Result<()> {
        let end = self.last.len() + len;
        if end <= self.last.capacity().min(CHUNK_BYTES) {
            return Ok(());
        }
        if end <= CHUNK_BYTES {
            let more = end.next_power_of_two().max(256) - self.last.len();
            return error::grow(|| self.last.try_reserve_exact(more));
        }
        if self.full.len() + 1 == u32::MAX as usize / CHUNK_BYTES + 1 {
            return Err(Error::new(ErrorKind::OutOfMemory, "the writes take more than 4GiB"));
        }
        error::reserve(&mut self.full, 1)?;
        self.full.push(std::mem::replace(&mut self.last, error::with_capacity(CHUNK_BYTES)?));
        Ok(())
    }

    /// Adds a record that there is room for, and gives its offset.
    #[inline]
    fn push_record(&mut self, write: Write<'_>, long_index: Option<u32>) -> u32 {
        debug_assert!(write.key.len() <= super::MAX_KEY_LEN);
        let (offset, value) = (self.chunk_bytes() as u32, write.value.unwrap_or_default());
        if let Some(index) = long_index {
            self.push_header(write, IS_LONG, index);
        } else {
            self.push_header(write, 0, (value.len() << 16 | write.key.len()) as u32);
            self.last.extend_from_slice(write.key);
            self.last.extend_from_slice(value);
        }
        self.len += 1;
        offset
    }

    #[inline]
    fn push_header(&mut self, write: Write<'_>, flags: u8, word: u32) {
        let is_put = u8::from(write.value.is_some()) * IS_PUT;
        self.last.push(flags | is_put | (u8::from(write.ttl.is_some()) * HAS_TTL));
        self.last.extend((u64::from(word) << 32 | u64::from(write.cache.0)).to_le_bytes());
        if let Some(ttl) = write.ttl {
            // The low bytes of the greatest number are more than a century too.
            self.last.extend_from_slice(&ttl.ms().unwrap_or(u64::MAX).to_le_bytes()[..TTL_LEN]);
        }
    }

    fn push_long(&mut self, write: Write<'_>) -> Result<u32> {
        let (key, value, index) = (write.key, write.value.unwrap_or_default(), self.long.len());
        if index == self.long.capacity() {
            error::grow(|| self.long.try_reserve_exact(index / 8 + 4))?;
        }
        let mut bytes = error::with_capacity(2 + key.len() + value.len())?;
        for part in [&(key.len() as u16).to_le_bytes(), key, value] {
            bytes.extend_from_slice(part);
        }
        self.long.push(bytes.into_boxed_slice());
        Ok(index as u32)
    }
}

/// The bytes of a chunk from the start of a record on.
#[derive(Clone, Copy)]
struct Record<'a>(&'a [u8]);

impl Record<'_> {
    #[inline(always)]
    fn has(self, flag: u8) -> bool {
        self.0[0] & flag != 0
    }

    #[inline(always)]
    fn word(self, at: usize) -> u32 {
        self.0[at..at + 4].try_into().map_or(0, u32::from_le_bytes)
    }

    #[inline(always)]
    fn long_index(self) -> Option<usize> {
        self.has(IS_LONG).then(|| self.word(5) as usize)
    }

    /// The lengths of the key and the value that follow the header.
    #[inline(always)]
    fn lengths(self) -> (usize, usize) {
        let word = if self.has(IS_LONG) { 0 } else { self.word(5) as usize };
        (word & 0xFFFF, word >> 16)
    }

    #[inline(always)]
    fn ttl(self) -> Option<Ttl> {
        self.has(HAS_TTL).then(|| {
            let mut ms = [0; 8];
            ms[..TTL_LEN].copy_from_slice(&self.0[HEADER_LEN..][..TTL_LEN]);
            Ttl::from_ms(u64::from_le_bytes(ms))
        })
    }

    #[inline(always)]
    fn header_len(self) -> usize {
        HEADER_LEN + usize::from(self.has(HAS_TTL)) * TTL_LEN
    }

    #[inline(always)]
    fn len(self) -> usize {
        let (key_len, value_len) = self.lengths();
        self.header_len() + key_len + value_len
    }
}

#[cfg(test)]
impl<'a> FromIterator<Write<'a>> for Writes {
    fn from_iter<I: IntoIterator<Item = Write<'a>>>(all: I) -> Self {
        let mut writes = Self::default();
        for write in all {
            writes.push(write).unwrap();
        }
        writes
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use fastrand::Rng;

    use super::*;

    type Owned = (CacheId, Vec<u8>, Option<Vec<u8>>, Option<Ttl>);

    fn owned(write: Write<'_>) -> Owned {
        (write.cache, write.key.to_vec(), write.value.map(<[u8]>::to_vec), write.ttl)
    }

    #[test]
    fn writes_of_every_size_come_back_in_order_after_replacements() {
        let mut rng = Rng::with_seed(1);
        let noise = Vec::from_iter((0..3 * CHUNK_BYTES).map(|_| rng.u8(..)));
        let mut writes = Writes::default();
        for _ in 0..4 {
            let mut model = BTreeMap::<u32, (Owned, bool)>::new();
            for _ in 0..1500 {
                let mut bytes = |most: usize| {
                    let most = [0, 20, 20, 20, 2 * SHORT_BYTES, most][rng.usize(..6)];
                    &noise[rng.usize(..CHUNK_BYTES)..][..rng.usize(..=most)]
                };
                let (key, value) = (bytes(u16::MAX.into()), bytes(CHUNK_BYTES + 100));
                let ttls = [None, Some(Ttl::NEVER), Some(Ttl::from_ms(rng.u64(..1 << 41)))];
                let (cache, value) = (CacheId(rng.u32(..)), rng.bool().then_some(value));
                let write = Write { cache, key, value, ttl: ttls[rng.usize(..3)] };
                let old = match rng.u8(..4) {
                    0 => model.keys().next_back().copied(),
                    1 => rng.choice(model.keys()).copied(),
                    _ => None,
                };
                if let Some(old) = old {
                    model.remove(&old);
                    model.insert(writes.replace(old, write).unwrap(), (owned(write), false));
                } else if rng.bool() {
                    model.insert(writes.push(write).unwrap(), (owned(write), false));
                } else {
                    let kept = (cache, key.to_vec(), None, None);
                    model.insert(writes.push_key(cache, key).unwrap(), (kept, true));
                }
            }
            for (&offset, (write, is_idle)) in &model {
                assert!(owned(writes.get(offset)) == *write && writes.is_idle(offset) == *is_idle);
            }
            let active = model.into_values().filter(|it| !it.1).map(|it| it.0);
            assert!(writes.iter().map(owned).eq(active));
            assert_eq!(writes.len(), writes.offsets().count());
            writes.clear();
        }
    }
}

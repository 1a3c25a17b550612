//! The bytes that go from a supplier to a demander. `docs/format-stream.md` has the format.
//!
//! ```text
//! stream  | header | blocks | a block without items |
//! block   | length 4 | check of the length 4 | checksum 8 | items |
//! item    | kind 1 | key length 2 | value length 4 | expiry 12, in some kinds | key | value |
//! ```

use std::path::Path;

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::disk::codec::{Reader, Writer};
use crate::disk::header::Format;
use crate::error::{Error, Result, reserve, with_capacity};
use crate::rows::{Expiry, Value};
use crate::storage::{Position, StreamKind, Ttl};

const FORMAT: Format = Format { name: "partition stream", magic: *b"PGMEMSTR", version: 1 };

/// It leaves room for the header of a later version, which is then refused as such.
const MAX_HEADER_LEN: usize = 512;

const BLOCK_HEAD_LEN: usize = 16;

const ITEM_HEAD_LEN: usize = 7;

const PUT: u8 = 1;
const TIMED_PUT: u8 = 2;
const REMOVE: u8 = 3;
const SET_TTL: u8 = 4;
const RENEWAL: u8 = 5;

/// Added to a put or a remove that is in one batch with the one before it.
const JOINS: u8 = 0x80;

#[derive(Clone, Copy, Debug)]
pub struct Header {
    pub kind: StreamKind,
    pub partitions: u16,
    pub partition: u16,
    pub from: Position,
    pub to: Position,
    /// The supplier's time less its wall clock's.
    pub clock_lead_ms: i64,
}

impl Header {
    fn encode(&self) -> Result<Vec<u8>> {
        Ok(FORMAT.encode_into(with_capacity(MAX_HEADER_LEN)?, |body| {
            body.u8((self.kind == StreamKind::Whole).into());
            body.u16(self.partitions).u16(self.partition);
            for Position { counter, history } in [self.from, self.to] {
                body.u64(counter).u64(history);
            }
            body.u64(self.clock_lead_ms.cast_unsigned());
        }))
    }

    fn decode(body: &mut Reader<'_>) -> Result<Self> {
        let kind = [StreamKind::Changes, StreamKind::Whole].get(usize::from(body.u8()?));
        let (partitions, partition) = (body.u16()?, body.u16()?);
        let mut position =
            || Ok::<_, Error>(Position { counter: body.u64()?, history: body.u64()? });
        let (from, to, clock_lead_ms) = (position()?, position()?, body.u64()?.cast_signed());
        let &kind = kind
            .filter(|_| to != Position::NONE)
            .ok_or_else(|| Error::corrupted("a field is out of range"))?;
        Ok(Self { kind, partitions, partition, from, to, clock_lead_ms })
    }
}

/// A change to one entry.
#[derive(Clone, Copy, Debug)]
pub enum Item<'a> {
    /// A put, or without a value a remove.
    Write {
        key: &'a [u8],
        value: Option<Value<'a>>,
        joins_batch: bool,
    },
    SetTtl {
        key: &'a [u8],
        expiry: Expiry,
        is_renewal: bool,
    },
}

impl<'a> Item<'a> {
    /// Takes the next item from the items of a block.
    pub fn decode(items: &mut Reader<'a>) -> Result<Self> {
        let (tag, key_len, value_len) = (items.u8()?, items.u16()?, items.u32()?);
        let (kind, joins_batch) = (tag & !JOINS, tag & JOINS != 0);
        let expiry = match kind {
            TIMED_PUT | SET_TTL | RENEWAL => Expiry::from_bytes(items.array()?),
            _ => Expiry::NONE,
        };
        if Ttl::from_ms(expiry.ttl_ms) == Ttl::NEVER {
            return Err(Error::corrupted("a time to live is out of range"));
        }
        let (key, bytes) = (items.bytes(key_len.into())?, items.bytes(value_len as usize)?);
        match (kind, joins_batch, value_len) {
            (PUT | TIMED_PUT, ..) => {
                Ok(Self::Write { key, value: Some(Value { bytes, expiry }), joins_batch })
            }
            (REMOVE, _, 0) => Ok(Self::Write { key, value: None, joins_batch }),
            (SET_TTL | RENEWAL, false, 0) => {
                Ok(Self::SetTtl { key, expiry, is_renewal: kind == RENEWAL })
            }
            _ => Err(Error::corrupted(format_args!("an item of kind {tag} is malformed"))),
        }
    }
}

/// Each block's checks begin from the checksum before it, so none can be lost, repeated or moved.
fn check_of_len(len: u32, chain: u64) -> u32 {
    xxh3_64_with_seed(&len.to_le_bytes(), chain) as u32
}

/// Makes the header, and then one block at a time.
pub struct Encoder {
    bytes: Vec<u8>,
    chain: u64,
}

impl Encoder {
    pub fn new(header: &Header) -> Result<Self> {
        let bytes = header.encode()?;
        Ok(Self { chain: xxh3_64(&bytes), bytes })
    }

    /// The header, or the block that was sealed last.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn begin_block(&mut self) {
        self.bytes.clear();
        self.bytes.resize(BLOCK_HEAD_LEN, 0);
    }

    /// The bytes of the block's items.
    pub fn items_len(&self) -> usize {
        self.bytes.len() - BLOCK_HEAD_LEN
    }

    pub fn add(&mut self, item: Item<'_>) -> Result<()> {
        let (tag, key, Value { bytes, expiry }) = match item {
            Item::Write { key, value, joins_batch } => {
                let kind =
                    value.map_or(REMOVE, |it| if it.expiry.is_timed() { TIMED_PUT } else { PUT });
                (
                    kind | if joins_batch { JOINS } else { 0 },
                    key,
                    value.unwrap_or(Value::without_expiry(&[])),
                )
            }
            Item::SetTtl { key, expiry, is_renewal } => {
                (if is_renewal { RENEWAL } else { SET_TTL }, key, Value { bytes: &[], expiry })
            }
        };
        reserve(&mut self.bytes, ITEM_HEAD_LEN + Expiry::LEN + key.len() + bytes.len())?;
        let mut writer = Writer::new(&mut self.bytes);
        writer.u8(tag).u16(key.len() as u16).u32(bytes.len() as u32);
        if expiry.is_timed() {
            writer.bytes(&expiry.to_bytes());
        }
        writer.bytes(key).bytes(bytes);
        Ok(())
    }

    pub fn seal_block(&mut self) {
        let (head, items) = self.bytes.split_at_mut(BLOCK_HEAD_LEN);
        let (len, checksum) = (items.len() as u32, xxh3_64_with_seed(items, self.chain));
        head[..4].copy_from_slice(&len.to_le_bytes());
        head[4..8].copy_from_slice(&check_of_len(len, self.chain).to_le_bytes());
        head[8..].copy_from_slice(&checksum.to_le_bytes());
        self.chain = checksum;
    }
}

/// What a [`Decoder`] has found.
pub enum Block<'a> {
    /// The decoder needs more bytes.
    Incomplete,
    /// A block is coming that is longer than the caller allows.
    TooLong(usize),
    /// The items of a block, which have the right checksum.
    Items(&'a [u8]),
    /// The stream has ended.
    End,
}

/// Takes a stream in pieces of any length. It keeps only what it has been given.
#[derive(Default)]
pub struct Decoder {
    bytes: Vec<u8>,
    /// How many of `bytes` are dealt with.
    used: usize,
    /// The offset in the stream of the first byte that is not dealt with.
    offset: u64,
    header: Option<Header>,
    chain: u64,
    has_ended: bool,
}

impl Decoder {
    pub fn accept(&mut self, bytes: &[u8]) -> Result<()> {
        self.bytes.drain(..std::mem::take(&mut self.used));
        reserve(&mut self.bytes, bytes.len())?;
        self.bytes.extend_from_slice(bytes);
        Ok(())
    }

    fn consume(&mut self, len: usize) -> &[u8] {
        self.used += len;
        self.offset += len as u64;
        &self.bytes[self.used - len..self.used]
    }

    /// The header, once it is there.
    pub fn header(&mut self) -> Result<Option<Header>> {
        let (None, Some(body_len)) = (self.header, self.bytes.get(12..16)) else {
            return Ok(self.header);
        };
        let len = Format::OVERHEAD + Reader::new(body_len).u32()? as usize;
        if self.bytes.len() >= len || len > MAX_HEADER_LEN {
            let bytes = &self.bytes[..self.bytes.len().min(MAX_HEADER_LEN)];
            self.header = Some(FORMAT.decode(Path::new("the stream"), bytes, Header::decode)?);
            self.chain = xxh3_64(self.consume(len));
        }
        Ok(self.header)
    }

    /// The next block after the header.
    pub fn block(&mut self, max_len: usize) -> Result<Block<'_>> {
        let mut rest = Reader::new(&self.bytes[self.used..]);
        match (self.has_ended, rest.rest().len()) {
            (true, 0) => return Ok(Block::End),
            (true, _) => return Err(self.damage("bytes follow its end")),
            (false, ..BLOCK_HEAD_LEN) => return Ok(Block::Incomplete),
            (false, _) => {}
        }
        let (len, check, checksum) = (rest.u32()?, rest.u32()?, rest.u64()?);
        if check != check_of_len(len, self.chain) {
            return Err(self.damage("a block's length fails its check"));
        }
        let len = len as usize;
        if len > max_len {
            return Ok(Block::TooLong(len));
        }
        let Some(items) = rest.rest().get(..len) else { return Ok(Block::Incomplete) };
        if checksum != xxh3_64_with_seed(items, self.chain) {
            return Err(self.damage("a block's checksum is wrong"));
        }
        (self.chain, self.has_ended) = (checksum, len == 0);
        if self.has_ended {
            self.consume(BLOCK_HEAD_LEN);
            return self.block(max_len);
        }
        Ok(Block::Items(&self.consume(BLOCK_HEAD_LEN + len)[BLOCK_HEAD_LEN..]))
    }

    pub fn check_ended(&self) -> Result<()> {
        let len = self.offset + (self.bytes.len() - self.used) as u64;
        match self.has_ended {
            true => Ok(()),
            false => Err(Error::corrupted(format_args!("the stream is cut off after {len} bytes"))),
        }
    }

    fn damage(&self, what: &str) -> Error {
        Error::corrupted(format_args!("the stream is damaged at offset {}: {what}", self.offset))
    }
}

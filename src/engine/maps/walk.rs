//! A scan that copies a map a chunk at a time, and holds nothing of the engine in between.

use std::ops::Bound::{Excluded, Included, Unbounded};
use std::ops::{Deref, Range};

use super::Maps;
use crate::error::{Result, reserve};
use crate::storage::{IndexScan, Scan, ScanRange, Storage};

/// Chunks begin small, since many scans are short, and then double.
const FIRST_CHUNK_ENTRIES: usize = 16;
const MAX_CHUNK_ENTRIES: usize = 1024;
const CHUNK_BYTES: usize = 128 << 10;

/// The keys from `start` up to `end`, which is above it and not among them.
pub struct Span {
    pub start: Vec<u8>,
    pub end: Option<Vec<u8>>,
    pub reverse: bool,
}

/// The lowest key above `key`.
fn successor(key: &[u8]) -> Vec<u8> {
    [key, &[0]].concat()
}

/// Copies of neighbouring entries.
#[derive(Default)]
pub struct Chunk {
    bytes: Vec<u8>,
    /// Where `bytes` has each key and its value.
    entries: Vec<(Range<usize>, Range<usize>)>,
    max_entries: usize,
}

impl Chunk {
    pub fn is_full(&self) -> bool {
        self.entries.len() >= self.max_entries || self.bytes.len() >= CHUNK_BYTES
    }

    pub fn push(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        reserve(&mut self.bytes, key.len() + value.len())?;
        let (start, middle) = (self.bytes.len(), self.bytes.len() + key.len());
        self.bytes.extend_from_slice(key);
        self.bytes.extend_from_slice(value);
        self.entries.push((start..middle, middle..self.bytes.len()));
        Ok(())
    }

    fn entry(&self, position: usize) -> Option<(&[u8], &[u8])> {
        let (key, value) = self.entries.get(position)?.clone();
        Some((&self.bytes[key], &self.bytes[value]))
    }
}

/// A scan of one map. `C` is a reference to the cache, or an `Arc` of it.
pub struct Walk<C> {
    cache: C,
    map: String,
    /// What lies beyond the chunk. There is nothing after a chunk that was not full.
    rest: Option<Span>,
    chunk: Chunk,
    /// The chunk's next entry.
    at: usize,
}

impl<C: Deref<Target: Maps>> Walk<C> {
    pub fn new(cache: C, map: &str, range: ScanRange<'_>) -> Self {
        let start = match range.lower {
            Unbounded => Vec::new(),
            Included(key) => key.to_vec(),
            Excluded(key) => successor(key),
        };
        let end = match range.upper {
            Unbounded => None,
            Included(key) => Some(successor(key)),
            Excluded(key) => Some(key.to_vec()),
        };
        let rest = Some(Span { start, end, reverse: range.reverse });
        Self { cache, map: map.to_owned(), rest, chunk: Chunk::default(), at: 0 }
    }

    /// After a failure the next call tries the same keys again.
    fn refill(&mut self) -> Result<()> {
        let Self { cache, map, rest, chunk, at } = self;
        let is_empty = |span: &&mut Span| span.end.as_ref().is_some_and(|end| *end <= span.start);
        let Some(span) = rest.as_mut().filter(|span| !is_empty(span)) else { return Ok(()) };
        chunk.bytes.clear();
        chunk.entries.clear();
        chunk.max_entries = (2 * chunk.max_entries).clamp(FIRST_CHUNK_ENTRIES, MAX_CHUNK_ENTRIES);
        *at = 0;
        cache.copy(map, span, chunk).inspect_err(|_| chunk.entries.clear())?;
        match chunk.is_full().then(|| chunk.entry(chunk.entries.len() - 1)).flatten() {
            Some((last, _)) if span.reverse => span.end = Some(last.to_vec()),
            Some((last, _)) => span.start = successor(last),
            None => *rest = None,
        }
        Ok(())
    }
}

impl<C: Deref<Target: Maps> + Send> IndexScan for Walk<C> {
    fn step_back(&mut self) {
        self.at -= 1;
    }
}

impl<C: Deref<Target: Maps> + Send> Scan for Walk<C> {
    fn next(&mut self) -> Result<Option<(&[u8], &[u8])>> {
        self.cache.check_open()?;
        if self.at == self.chunk.entries.len() {
            self.refill()?;
        }
        let entry = self.chunk.entry(self.at);
        if entry.is_some() {
            self.at += 1;
        }
        Ok(entry)
    }
}

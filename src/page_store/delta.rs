//! A delta file: the pages of one checkpoint in the order of their arrival, and an index to them.
//!
//! ```text
//! 0        page size
//! | header | slot 0 | slot 1 | ... | index entries, by key |
//!
//! header's body: | region 8 | checkpoint 8 | seal 8 | pages 4 | CRC-32 of the index 4 |
//! index entry:   | page key 8 | slot 4 |
//! ```
//!
//! The index, and then the last three fields of the header, are written at the commit.

use std::sync::Arc;

use super::files::{Files, Output, PageFile};
use super::index::Index;
use super::manifest::{DeltaRecord, Manifest};
use super::names::PageFileName;
use super::space::{PageKey, SpaceId};
use crate::disk::codec::{Reader, Writer};
use crate::disk::header::Format;
use crate::error::{Error, Result};
use crate::sync::{self, Mutex, RwLock};

const FORMAT: Format = Format { name: "delta file", magic: *b"PGMEMDLT", version: 1 };
const HEADER_LEN: usize = Format::OVERHEAD + 32;
const ENTRY_LEN: usize = 12;
/// The index is written and read this many bytes at a time.
const INDEX_CHUNK_LEN: usize = ENTRY_LEN * 4096;

pub struct Delta {
    pub checkpoint: u64,
    pub file: Arc<PageFile>,
    /// The slot of each page. Slots are given out from 0, with no gaps.
    pub index: RwLock<Index>,
    /// The open file, from the first write until the commit.
    output: Mutex<Option<Output>>,
}

impl Delta {
    /// An empty delta, whose first write will make its file.
    pub fn new(checkpoint: u64) -> Self {
        let file = PageFile::new(PageFileName::Delta(checkpoint));
        Self { checkpoint, file, index: RwLock::default(), output: Mutex::new(None) }
    }

    pub fn slot(&self, key: PageKey) -> Option<u32> {
        self.index.read().slot(key)
    }

    pub fn pages(&self) -> usize {
        self.index.read().len()
    }

    pub fn has_pages_of(&self, space: SpaceId) -> bool {
        self.index.read().has_pages_of(space)
    }

    fn header(&self, files: &Files, seal: u64, pages: u32, index_crc: u32) -> Vec<u8> {
        FORMAT.encode(|body| {
            body.u64(files.region).u64(self.checkpoint).u64(seal).u32(pages).u32(index_crc);
        })
    }

    /// Writes to consecutive slots. Readers find a new slot once the caller adds it to the index.
    pub fn write(&self, files: &Files, slot: u32, pages: &[u8]) -> Result<()> {
        debug_assert!(pages.len().is_multiple_of(files.page_size));
        let mut output = self.output.lock();
        let output = match &mut *output {
            Some(output) => output,
            none => {
                none.insert(Output::new(files.create(&self.file, &self.header(files, 0, 0, 0))?))
            }
        };
        output.write(files.offset(slot), pages)?;
        let fingerprints = &mut self.index.write().fingerprints;
        let pages = (slot..).zip(pages.chunks(files.page_size));
        pages.for_each(|(slot, page)| fingerprints.note_slot(slot, page));
        Ok(())
    }

    /// Completes and syncs the file, and gives its entry for the manifest unless it has no pages.
    /// Until a manifest lists it, it may be written and sealed again.
    pub fn seal(&self, files: &Files) -> Result<Option<DeltaRecord>> {
        let mut output = self.output.lock();
        let index = self.index.read();
        let Some(output) = output.as_mut().filter(|_| index.len() > 0) else { return Ok(None) };
        let pages = index.len() as u32;
        let seal = sync::rng().u64(1..);
        let mut offset = files.offset(pages);
        let mut crc = crc32fast::Hasher::new();
        let mut chunk = Vec::new();
        for (position, (key, slot)) in index.sorted().enumerate() {
            Writer::new(&mut chunk).u64(key.0).u32(slot);
            if chunk.len() == INDEX_CHUNK_LEN || position + 1 == index.len() {
                output.write(offset, &chunk)?;
                crc.update(&chunk);
                offset += chunk.len() as u64;
                chunk.clear();
            }
        }
        output.write(0, &self.header(files, seal, pages, crc.finalize()))?;
        files.fatal(output.file.sync())?;
        Ok(Some(DeltaRecord { checkpoint: self.checkpoint, pages, seal }))
    }

    /// Closes the descriptor that the writes went through.
    pub fn end_writing(&self) {
        *self.output.lock() = None;
    }

    /// Whether a checkpoint's file says that its commit was never begun.
    #[cfg(feature = "cli")]
    pub fn is_unsealed(files: &Files, checkpoint: u64) -> bool {
        let delta = Self::new(checkpoint);
        let mut found = [0; HEADER_LEN];
        let read = files.open(&delta.file).and_then(|file| file.read_at(0, &mut found));
        let seal = FORMAT.decode(&files.path(&delta.file), &found, |body| {
            let (_region, _checkpoint, seal) = (body.u64()?, body.u64()?, body.u64()?);
            body.u32().and(body.u32()).map(|_| seal)
        });
        read.and(seal).is_ok_and(|seal| seal == 0)
    }

    /// Reads the index of a delta that `manifest` lists.
    pub fn load(files: &Files, manifest: &Manifest, record: DeltaRecord) -> Result<Self> {
        let delta = Self::new(record.checkpoint);
        let (file, path) = (files.open(&delta.file)?, files.path(&delta.file));
        let damaged = |fault: &str| Error::corrupted(format_args!("{path:?} {fault}"));

        let mut header = [0; HEADER_LEN];
        let read = file.read_at(0, &mut header)?;
        let (region, found, index_crc) = FORMAT.decode(&path, &header[..read], |body| {
            let (region, checkpoint, seal) = (body.u64()?, body.u64()?, body.u64()?);
            Ok((region, DeltaRecord { checkpoint, seal, pages: body.u32()? }, body.u32()?))
        })?;
        if (region, found) != (files.region, record) {
            return Err(damaged("is not the delta that the manifest lists"));
        }

        let start = files.offset(record.pages);
        let end = start + u64::from(record.pages) * ENTRY_LEN as u64;
        let mut index = delta.index.write();
        let mut crc = crc32fast::Hasher::new();
        let mut buffer = vec![0; INDEX_CHUNK_LEN];
        for offset in (start..end).step_by(INDEX_CHUNK_LEN) {
            let chunk = &mut buffer[..(end - offset).min(INDEX_CHUNK_LEN as u64) as usize];
            if file.read_at(offset, chunk)? < chunk.len() {
                return Err(damaged("ends before its index does"));
            }
            crc.update(chunk);
            for mut entry in chunk.chunks(ENTRY_LEN).map(Reader::new) {
                let (key, slot) = (PageKey(entry.u64()?), entry.u32()?);
                if slot >= record.pages || !index.insert(key, slot) {
                    return Err(damaged("has an impossible entry in its index"));
                }
                if manifest.space(key.space()).is_some_and(|space| key.index() >= space.pages) {
                    let page = key.index();
                    return Err(damaged(&format!("has page {page}, which its partition lacks")));
                }
            }
        }
        if crc.finalize() != index_crc {
            return Err(damaged("has an index whose checksum is wrong"));
        }
        drop(index);
        Ok(delta)
    }
}

//! A space's main file: a header page, and then each page at its index.
//!
//! ```text
//! 0        512             528            544           page size
//! | header | even revision | odd revision | merge begun | page 0 | page 1 | ...
//!
//! header's body: | region 8 | page size 4 | space 4 | cache 4 | partition 2 |
//! checked field: | value 8 | its complement 8 |
//! ```
//!
//! The three checked fields tie the file to a manifest, so that an older copy of either is noticed. A
//! revision is written after the pages that it covers, and never over the revision that the manifest
//! names, so a power cut cannot tear the named revision. "Merge begun" is a checkpoint's number,
//! which is written before that checkpoint's pages.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::files::{Files, Output, PageFile};
use super::names::PageFileName;
use super::space::{Identity, SpaceId};
use crate::disk::File;
use crate::disk::codec::Reader;
use crate::disk::header::Format;
use crate::error::{Error, Result};
use crate::sync::Mutex;

const FORMAT: Format = Format { name: "partition file", magic: *b"PGMEMPRT", version: 1 };

const REVISIONS_AT: [usize; 2] = [512, 528];
const MERGE_BEGUN_AT: usize = 544;
const HEADER_LEN: usize = 560;

pub struct MainFile {
    identity: Identity,
    pub file: Arc<PageFile>,
    /// What was wrong with the file when the region was opened. It is then left alone.
    damage: Option<Error>,
    exists: AtomicBool,
    /// A merge and a write may both be the first to need the file.
    creating: Mutex<()>,
}

impl MainFile {
    /// A file that its first write will make.
    pub fn absent(identity: Identity) -> Self {
        Self {
            identity,
            file: PageFile::new(PageFileName::Main(identity)),
            damage: None,
            exists: AtomicBool::new(false),
            creating: Mutex::new(()),
        }
    }

    /// A file that the manifest lists.
    pub fn listed(identity: Identity, damage: Option<Error>) -> Self {
        Self { damage, exists: AtomicBool::new(true), ..Self::absent(identity) }
    }

    pub fn is_damaged(&self) -> bool {
        self.damage.is_some()
    }

    pub fn check_undamaged(&self) -> Result<()> {
        match &self.damage {
            Some(damage) => Err(damage.clone()),
            None => Ok(()),
        }
    }

    pub fn read(&self, files: &Files, index: u32, page: &mut [u8]) -> Result<()> {
        self.check_undamaged()?;
        if !self.exists.load(Ordering::Acquire) {
            let path = files.path(&self.file);
            return Err(Error::corrupted(format_args!("nothing was ever written to {path:?}")));
        }
        files.read(&self.file, index, page)
    }

    /// Removes what lies beyond so many pages.
    pub fn truncate(&self, files: &Files, pages: u32) -> Result<()> {
        files.check_writable()?;
        if !self.exists.load(Ordering::Acquire) || self.is_damaged() {
            return Ok(());
        }
        let file = files.open(&self.file)?;
        let len = files.offset(pages);
        if file.len()? > len { file.truncate(len) } else { Ok(()) }
    }

    /// Opens the file for writing, and makes it if need be.
    pub fn output(&self, files: &Files) -> Result<Output> {
        self.check_undamaged()?;
        let _creating = self.creating.lock();
        if self.exists.load(Ordering::Acquire) {
            return files.open(&self.file).map(Output::new);
        }
        let created = files.create(&self.file, &self.header(files))?;
        self.exists.store(true, Ordering::Release);
        Ok(Output::new(created))
    }

    fn header(&self, files: &Files) -> Vec<u8> {
        let Identity { id, cache, partition } = self.identity;
        FORMAT.encode(|body| {
            body.u64(files.region).u32(files.page_size as u32).u32(id.0).u32(cache).u16(partition);
        })
    }

    /// Ends a series of writes. The next manifest may name `revision` once the file is synced.
    pub fn write_revision(&self, files: &Files, file: &dyn File, revision: u64) -> Result<()> {
        if revision == 1 {
            // A merge that gave up may have made the file, and closed it without a sync.
            file.write_at(0, &self.header(files))?;
        }
        write_checked_field(file, REVISIONS_AT[revision as usize % 2], revision)
    }
}

/// Says that the file may from now on hold pages of `checkpoint` in place of older ones.
pub fn write_merge_begun(file: &dyn File, checkpoint: u64) -> Result<()> {
    write_checked_field(file, MERGE_BEGUN_AT, checkpoint)
}

fn write_checked_field(file: &dyn File, at: usize, value: u64) -> Result<()> {
    file.write_at(at as u64, [value.to_le_bytes(), (!value).to_le_bytes()].as_flattened())
}

/// What a main file says of itself. A checked field that is torn or was never written is `None`.
pub struct Header {
    pub region: u64,
    page_size: usize,
    identity: Identity,
    revisions: [Option<u64>; 2],
    pub merge_begun: Option<u64>,
    pub file_len: u64,
}

impl Header {
    pub fn read(files: &Files, identity: Identity) -> Result<Self> {
        let name = PageFileName::Main(identity).to_string();
        let path = files.disk.path(&name);
        let missing = || Error::corrupted(format_args!("{path:?} is missing"));
        let file = files.disk.open(&name)?.ok_or_else(missing)?;
        let mut bytes = [0; HEADER_LEN];
        let read = file.read_at(0, &mut bytes)?;
        let file_len = file.len()?;
        let checked_field = |at: usize| {
            let mut checked_field = Reader::new(&bytes[at..]);
            checked_field
                .u64()
                .ok()
                .filter(|value| checked_field.u64().is_ok_and(|check| check == !value))
        };
        FORMAT.decode(&path, &bytes[..read], |body| {
            let (region, page_size, id) = (body.u64()?, body.u32()? as usize, SpaceId(body.u32()?));
            let identity = Identity { id, cache: body.u32()?, partition: body.u16()? };
            let (revisions, merge_begun) =
                (REVISIONS_AT.map(checked_field), checked_field(MERGE_BEGUN_AT));
            Ok(Self { region, page_size, identity, revisions, merge_begun, file_len })
        })
    }

    /// Refuses any file but the one that the manifest describes.
    pub fn check(&self, files: &Files, identity: Identity, revision: u64) -> Result<()> {
        let found = self.revisions[revision as usize % 2];
        let fault = if (self.region, self.page_size) != (files.region, files.page_size) {
            "belongs to another region".to_owned()
        } else if self.identity != identity {
            format!("holds the pages of {}", PageFileName::Main(self.identity))
        } else if found != Some(revision) {
            format!("is damaged, or is a copy from another time: it lacks revision {revision}")
        } else {
            return Ok(());
        };
        let path = files.disk.path(&PageFileName::Main(identity).to_string());
        Err(Error::corrupted(format_args!("{path:?} {fault}")))
    }
}

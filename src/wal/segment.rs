//! A segment file: its name, and the header that its frames follow.
//!
//! ```text
//! 0                   16       24      32     40     44    48
//! | start of a header | WAL id | index | salt | size | CRC | frames
//! ```

use std::hash::{BuildHasher, RandomState};
use std::path::Path;
use std::process;
use std::sync::Arc;
use std::time::SystemTime;

use super::Lsn;
use crate::disk::header::Format;
use crate::disk::{Disk, File};
use crate::error::{Error, Result};

const FORMAT: Format = Format { name: "log segment", magic: *b"PGMEMLOG", version: 1 };

pub const MIN_SIZE: usize = 4 << 10;
pub const MAX_SIZE: usize = 8 << 20;
pub const MAX_INDEX: u64 = u64::MAX >> Lsn::OFFSET_BITS;

pub fn name(index: u64) -> String {
    format!("log-{index:016x}")
}

/// The indexes of the segments among `names`, in order.
pub fn indexes(names: &[String]) -> Vec<u64> {
    indexes_after("log-", names)
}

/// The indexes in the names that are `prefix` and an index, in order.
pub fn indexes_after(prefix: &str, names: &[String]) -> Vec<u64> {
    let parse = |name: &String| {
        let digits = name.strip_prefix(prefix)?;
        let index = u64::from_str_radix(digits, 16).ok()?;
        (index <= MAX_INDEX && format!("{index:016x}") == digits).then_some(index)
    };
    let mut indexes: Vec<u64> = names.iter().filter_map(parse).collect();
    indexes.sort_unstable();
    indexes
}

/// Opens the file of a segment that must exist.
pub fn open_file(disk: &dyn Disk, index: u64) -> Result<Arc<dyn File>> {
    let name = name(index);
    let missing =
        || Error::corrupted(format_args!("the log segment {:?} is missing", disk.path(&name)));
    disk.open(&name)?.ok_or_else(missing)
}

/// Makes the empty file `copy` a durable copy of a segment.
pub fn copy(disk: &dyn Disk, index: u64, copy: &dyn File) -> Result<()> {
    let original = open_file(disk, index)?;
    let mut chunk = vec![0; 256 << 10];
    let len = original.len()?.min(MAX_SIZE as u64);
    for offset in (0..len).step_by(chunk.len()) {
        let read = original.read_at(offset, &mut chunk)?;
        copy.write_at(offset, &chunk[..read])?;
    }
    copy.sync()
}

/// A number that the author of a payload cannot guess, and that a forked child does not repeat.
fn random() -> u64 {
    RandomState::new().hash_one((SystemTime::now(), process::id()))
}

#[derive(Clone, Copy, Debug)]
pub struct Header {
    /// Identifies the WAL, and is equal in all segments of one WAL.
    pub wal_id: u64,
    pub index: u64,
    /// New for each use of a file, which voids the frames that it held before.
    pub salt: u64,
    pub size: usize,
}

impl Header {
    pub const LEN: usize = Format::OVERHEAD + 28;

    /// The header of a new WAL's first segment, which only anchors the chain.
    pub fn first() -> Self {
        Self::new(random(), 1, MIN_SIZE)
    }

    pub fn new(wal_id: u64, index: u64, size: usize) -> Self {
        Self { wal_id, index, salt: random(), size }
    }

    pub fn read(file: &dyn File, path: &Path) -> Result<Self> {
        // With room for the header of a later version, which is then refused as such.
        let mut bytes = [0; 512];
        let len = file.read_at(0, &mut bytes)?;
        FORMAT.decode(path, &bytes[..len], |body| {
            let (wal_id, index, salt) = (body.u64()?, body.u64()?, body.u64()?);
            Ok(Self { wal_id, index, salt, size: body.u32()? as usize })
        })
    }

    /// Makes `file` this segment, with its blocks reserved. The caller syncs it.
    pub fn format(&self, file: &dyn File) -> Result<()> {
        file.allocate(self.size as u64)?;
        let bytes = FORMAT.encode(|body| {
            body.u64(self.wal_id).u64(self.index).u64(self.salt).u32(self.size as u32);
        });
        file.write_at(0, &bytes)
    }
}

/// An open segment.
#[derive(Clone)]
pub struct Segment {
    pub header: Header,
    pub file: Arc<dyn File>,
}

impl Segment {
    /// Fails with `Corrupted` unless the segment is there, with a sound header and its full size.
    pub fn open(disk: &dyn Disk, index: u64) -> Result<Self> {
        Self::check(open_file(disk, index)?, &disk.path(&name(index)), index)
    }

    /// Makes the checks of [`Self::open`] on a file that is already open.
    pub fn check(file: Arc<dyn File>, path: &Path, index: u64) -> Result<Self> {
        let header = Header::read(&*file, path)?;
        let (size, file_len) = (header.size, file.len()?);
        let fault = if header.index != index {
            format!("holds the log segment {:?}", name(header.index))
        } else if !(MIN_SIZE..=MAX_SIZE).contains(&size) || !size.is_multiple_of(MIN_SIZE) {
            format!("claims the impossible size of {size} bytes")
        } else if file_len < size as u64 {
            format!("is cut off at offset {file_len} of {size}")
        } else {
            return Ok(Self { header, file });
        };
        Err(Error::corrupted(format_args!("{path:?} {fault}")))
    }
}

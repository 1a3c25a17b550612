//! The files of a store besides its log and its index files, and how a directory becomes a store.

use crate::disk::header::Format;
use crate::disk::{Disk, is_incidental, is_wal_file};
use crate::error::{Error, ErrorKind, Result};
use crate::wal::{self, Lookup, Lsn, Wal};

const FORMAT: Format = Format { name: "Raft log anchor", magic: *b"PGMEMRFT", version: 1 };

pub const INDEX_PREFIX: &str = "raft-index-";
const ANCHOR_PREFIX: &str = "raft-start-";
/// The anchor before its rename. It marks a directory whose creation is unfinished.
const FIRST_ANCHOR: &str = "raft-new";
const RESERVE: &str = "raft-reserve";

pub fn index_name(segment: u64) -> String {
    format!("{INDEX_PREFIX}{segment:016x}")
}

fn anchor_name(start: Lsn) -> String {
    format!("{ANCHOR_PREFIX}{:016x}", start.0)
}

fn start_in(name: &str) -> Option<Lsn> {
    let start = Lsn(u64::from_str_radix(name.strip_prefix(ANCHOR_PREFIX)?, 16).ok()?);
    (anchor_name(start) == name).then_some(start)
}

/// The file that makes a directory a store. Its bytes never change, and its name says where the log
/// starts. So moving the start is one rename, and takes no new file on a full disk.
pub struct Anchor {
    pub start: Lsn,
    pub wal_id: u64,
}

impl Anchor {
    /// Finds the anchor among the directory's `names`, or else makes a new store.
    pub fn open(disk: &dyn Disk, lookup: &Lookup, names: &[String]) -> Result<Self> {
        match names.iter().filter_map(|name| start_in(name)).collect::<Vec<_>>()[..] {
            [] => check_is_new(disk, names).and_then(|()| Self::create(disk, lookup, names)),
            [start] => Self::load(disk, start),
            [one, other, ..] => Err(Error::corrupted(format_args!(
                "{:?} lies beside {:?}; were two copies of the directory mixed?",
                disk.path(&anchor_name(one)),
                anchor_name(other)
            ))),
        }
    }

    fn load(disk: &dyn Disk, start: Lsn) -> Result<Self> {
        let name = anchor_name(start);
        // With room for the header of a later version, which is then refused as such.
        let mut bytes = [0; 512];
        let len = disk.open(&name)?.map_or(Ok(0), |file| file.read_at(0, &mut bytes))?;
        let wal_id = FORMAT.decode(&disk.path(&name), &bytes[..len], |body| body.u64())?;
        Ok(Self { start, wal_id })
    }

    /// The caller syncs the directory.
    fn create(disk: &dyn Disk, lookup: &Lookup, names: &[String]) -> Result<Self> {
        // The draft's name is durable before any log file exists. That tells an interrupted
        // creation from a store that has lost its anchor.
        let draft = disk.open(FIRST_ANCHOR)?.map_or_else(|| disk.create(FIRST_ANCHOR), Ok)?;
        disk.sync()?;
        names.iter().filter(|name| is_wal_file(name)).try_for_each(|name| disk.remove(name))?;
        let start = wal::create(disk)?;
        let wal_id = lookup.header(start.index())?.wal_id;
        draft.write_at(0, &FORMAT.encode(|body| _ = body.u64(wal_id)))?;
        draft.sync()?;
        disk.rename(FIRST_ANCHOR, &anchor_name(start))?;
        Ok(Self { start, wal_id })
    }

    /// Moves the log's start. The caller syncs the directory before it releases anything.
    pub fn move_to(&mut self, disk: &dyn Disk, start: Lsn) -> Result<()> {
        disk.rename(&anchor_name(self.start), &anchor_name(start))?;
        self.start = start;
        Ok(())
    }
}

/// Refuses a directory without an anchor, unless it is empty or its creation was interrupted.
fn check_is_new(disk: &dyn Disk, names: &[String]) -> Result<()> {
    let path = disk.path("");
    let is_later = |name: &str| name.starts_with(INDEX_PREFIX) || name == RESERVE;
    let is_known = |name: &str| {
        is_wal_file(name) || is_later(name) || name == FIRST_ANCHOR || is_incidental(name)
    };
    if let Some(name) = names.iter().filter(|name| !is_known(name)).min() {
        return Err(Error::invalid_argument(format_args!(
            "{path:?} holds other files, such as {name:?}; a new Raft log needs an empty directory"
        )));
    }
    let is_unfinished = names.iter().any(|name| name == FIRST_ANCHOR);
    match names.iter().filter(|name| is_later(name) || is_wal_file(name) && !is_unfinished).min() {
        Some(name) => Err(Error::corrupted(format_args!(
            "{path:?} has no file \"{ANCHOR_PREFIX}*\", though {name:?} is there"
        ))),
        None => Ok(()),
    }
}

/// A file without content, which reserves disk space. Freeing space takes some space first, for the
/// truncation's record and for the items that are moved. So nothing is added to a store that lacks
/// its reserve.
pub struct Reserve {
    len: u64,
    is_held: bool,
}

impl Reserve {
    /// One segment is for truncations. A collection may move the items of two segments before it
    /// frees the first, and their copies reach into a third.
    const SEGMENTS: u64 = 4;

    pub fn new(segment_size: usize) -> Self {
        Self { len: Self::SEGMENTS * segment_size as u64, is_held: false }
    }

    #[inline]
    pub fn hold(&mut self, disk: &dyn Disk, wal: &Wal) -> Result<()> {
        while !self.is_held {
            match self.allocate(disk) {
                Err(error) if error.kind() == ErrorKind::DiskFull && wal.give_up_room() => {}
                outcome => self.is_held = outcome.map(|()| true)?,
            }
        }
        Ok(())
    }

    #[cold]
    fn allocate(&self, disk: &dyn Disk) -> Result<()> {
        let file = disk.open(RESERVE)?.map_or_else(|| disk.create(RESERVE), Ok)?;
        let had = file.len()?;
        if had > self.len {
            return file.truncate(self.len);
        }
        // An allocation that fails may keep the blocks that it got.
        file.allocate(self.len).inspect_err(|_| _ = file.truncate(had))
    }

    pub fn spend(&mut self, disk: &dyn Disk) -> Result<()> {
        self.is_held = false;
        disk.remove(RESERVE)
    }
}

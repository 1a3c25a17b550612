//! The write-ahead log (WAL): records of bytes, in a chain of segment files. `docs/format-log.md` has
//! the format, and the argument for why it is safe.
//!
//! [`create`] starts a WAL, [`Replay`] reads it back, and finishing a replay gives the [`Wal`] to
//! append to. These invariants keep the numbers that they have for the region as a whole:
//!
//! - **2.** No acknowledged record lies behind a hole. A record gets its LSN and is written under one
//!   lock.
//! - **4.** Old bytes never pass as records. A checksum covers the record's offset and a salt that is
//!   drawn for each use of a file, and each incarnation appends to new segments only.
//! - **5.** A torn tail ends the WAL, but damage before a point known to be synced is an error. Every
//!   sync is followed by a mark, and a segment is durable before the WAL leads into it.
//! - **6.** A power cut leaves a prefix of the WAL, which includes all that was synced.
//! - **7.** After a failed sync or write nothing more is acknowledged.
//! - **8.** The WAL is synced through an LSN before a checkpoint stores it. That is the caller's
//!   duty, with [`Wal::sync`] or [`Replay::sync`]; the WAL releases nothing past what is synced.

mod append;
mod archive;
mod commit;
mod frame;
mod health;
mod history;
mod lookup;
#[cfg(all(test, loom))]
mod models;
mod reader;
mod replay;
mod segment;
mod supply;
#[cfg(test)]
mod tests;
#[cfg(feature = "cli")]
mod walk;
mod writer;

use std::time::Duration;

pub use self::append::Wal;
pub use self::archive::{give_up_room, present_archive_bound};
pub use self::history::History;
pub use self::lookup::{Lookup, Placement};
pub use self::replay::{Replay, Replayed};
use self::segment::Header;
pub use self::segment::indexes_after;
#[cfg(feature = "cli")]
pub use self::walk::{Segments, Visitor, WalItem};
use crate::disk::Disk;
use crate::error::Result;

/// The longest record: 1 GiB, and 64 MiB for what describes it.
pub const MAX_RECORD_LEN: usize = (1 << 30) + (64 << 20);

/// A log sequence number, which is a position between two records: a segment's index, above 24 bits
/// of offset. Later LSNs compare greater, but their difference is not a count of bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Lsn(pub u64);

impl Lsn {
    const OFFSET_BITS: u32 = 24;

    #[inline]
    fn new(index: u64, offset: usize) -> Self {
        Self(index << Self::OFFSET_BITS | offset as u64)
    }

    /// The index of the LSN's segment.
    pub fn index(self) -> u64 {
        self.0 >> Self::OFFSET_BITS
    }

    pub fn offset(self) -> usize {
        (self.0 % (1 << Self::OFFSET_BITS)) as usize
    }
}

/// How a WAL is written. Any of it may differ from one open to the next.
#[derive(Clone, Copy, Debug)]
pub struct WalConfig {
    /// The size that segments grow to, which is held between 4 KiB and 8 MiB.
    pub segment_size: usize,
    /// Whether an append reaches the file at once, through a mapping where that is safe. Otherwise
    /// it waits in a buffer for the next sync.
    pub mapped: bool,
    /// How often a background thread syncs.
    pub sync_interval: Option<Duration>,
    /// The most bytes of released segments that are kept for recycling. The segment in use and two
    /// that are prepared ahead come on top.
    pub keep_bytes: u64,
    /// The most bytes in the archive, which released segments pass through first.
    pub archive_bytes: u64,
}

/// Makes an empty WAL durable, and gives its start.
pub fn create(disk: &dyn Disk) -> Result<Lsn> {
    let header = Header::first();
    let file = disk.create(&segment::name(header.index))?;
    header.format(&*file)?;
    file.sync()?;
    disk.sync()?;
    Ok(Lsn::new(header.index, Header::LEN))
}

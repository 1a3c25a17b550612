//! Building the index at an open: from index files where they are sound, and else from the log.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::Config;
use super::directory::{Anchor, INDEX_PREFIX, index_name};
use super::index::Index;
use super::index_file::{IndexFile, IndexFileBuilder};
use crate::disk::Disk;
use crate::error::{Error, Result};
use crate::wal::{self, Lookup, Lsn, Replay, Wal, WalConfig};

/// How many released segments are kept for recycling.
const SPARE_SEGMENTS: u64 = 8;

/// What an open found.
pub struct Recovered {
    pub anchor: Anchor,
    pub index: Index,
    pub file_builder: IndexFileBuilder,
    pub scanned_bytes: u64,
}

/// Opens the store in a directory, or makes one in an empty directory. Only making a store needs free
/// space.
pub fn recover(disk: &Arc<dyn Disk>, config: &Config) -> Result<(Recovered, Wal)> {
    let names = disk.list()?;
    let lookup = Lookup::new(disk.clone());
    let anchor = Anchor::open(&**disk, &lookup, &names)?;
    // A process may have been killed between the anchor's rename and its sync.
    disk.sync()?;
    let start = anchor.start;
    let (index, file_builder) = (Index::new(start), IndexFileBuilder::new(start));
    let mut recovery = Recovery {
        segments: Segments { lookup, wal_id: anchor.wal_id },
        found: Recovered { anchor, index, file_builder, scanned_bytes: 0 },
        disk,
        config: WalConfig {
            segment_size: config.segment_size,
            mapped: !config.syncs_writes,
            sync_interval: config.sync_interval,
            keep_bytes: SPARE_SEGMENTS * config.segment_size as u64,
            archive_bytes: 0,
        },
        useless: BTreeSet::new(),
    };
    recovery.segments.size_of(start.index())?;
    for segment in wal::indexes_after(INDEX_PREFIX, &names) {
        recovery.take_index_file(segment)?;
    }
    let wal = recovery.scan(Lsn(u64::MAX))?.finish()?;

    let mut leftovers = recovery.useless.iter();
    let removed = leftovers.try_for_each(|&segment| disk.remove(&index_name(segment)));
    if let Err(error) = removed.and(wal.release(start)) {
        log::warn!("an unused file stays behind: {error}");
    }
    Ok((recovery.found, wal))
}

struct Segments {
    lookup: Lookup,
    wal_id: u64,
}

impl Segments {
    /// Fails unless the segment is there, and is one of this store's.
    fn size_of(&self, index: u64) -> Result<usize> {
        let header = self.lookup.header(index)?;
        if header.wal_id != self.wal_id {
            let path = self.lookup.path(index);
            return Err(Error::corrupted(format_args!("{path:?} is a segment of another log")));
        }
        Ok(header.size)
    }
}

struct Recovery<'a> {
    disk: &'a Arc<dyn Disk>,
    config: WalConfig,
    segments: Segments,
    found: Recovered,
    /// The segments whose index files were of no use, and have not been written again.
    useless: BTreeSet<u64>,
}

impl Recovery<'_> {
    /// Applies a segment's index file, after the records before it that no file has covered.
    fn take_index_file(&mut self, segment: u64) -> Result<()> {
        // Whatever is wrong with the file, a bad sector too, the log has the same facts.
        let file = IndexFile::load(&**self.disk, &self.segments.lookup, segment)
            .inspect_err(|error| log::info!("an index file is passed over: {error}"))
            .ok();
        if let Some(file) =
            file.as_ref().filter(|file| file.from > self.found.file_builder.position())
        {
            let replay = self.scan(file.from)?;
            if replay.position() < file.from {
                let (path, name) = (replay.path(), index_name(segment));
                return Err(Error::corrupted(format_args!(
                    "the log ends in {path:?}, though {name:?} describes later records"
                )));
            }
        }
        let Some(file) = file.filter(|file| file.from == self.found.file_builder.position()) else {
            self.useless.insert(segment);
            return Ok(());
        };
        self.found.index.usage.advance(file.to, |index| self.segments.size_of(index))?;
        self.found.index.apply(&file.ops)?;
        // The file proves that all before it is synced.
        self.found.file_builder.continue_at(file.to);
        self.store_finished();
        Ok(())
    }

    /// Applies the log's records, up to `until` or the log's end.
    fn scan(&mut self, until: Lsn) -> Result<Replay> {
        let from = self.found.file_builder.position();
        let mut replay = Replay::open(self.disk.clone(), from, self.config)?;
        while replay.position() < until && replay.next()?.is_some() {
            let (record, end) = (replay.last_record(), replay.position());
            let Recovered { index, file_builder, scanned_bytes, .. } = &mut self.found;
            let size_of = |index| self.segments.size_of(index);
            index.usage.advance(end, size_of)?;
            index.apply(file_builder.add(record, end, size_of).map_err(|cause| {
                let (path, offset) = (replay.path(), end.offset());
                cause.context(format_args!("{path:?} has a bad record before offset {offset}"))
            })?)?;
            *scanned_bytes += record.len() as u64;
            if !file_builder.finished.is_empty() {
                replay.sync()?;
                self.store_finished();
            }
        }
        Ok(replay)
    }

    fn store_finished(&mut self) {
        for file in self.found.file_builder.finished.drain(..) {
            self.useless.remove(&file.to.index());
            file.store(&**self.disk, &self.segments.lookup);
        }
    }
}

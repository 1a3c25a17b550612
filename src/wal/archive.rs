//! The archive: the newest of the segments that no replay needs any more.
//!
//! 1. The archive's files never exceed its bound, whenever the power is cut. Room is made, durably,
//!    before a segment is renamed into it.
//! 2. The archive has no gap, and the WAL continues where it ends. Segments before a gap are removed.

use std::collections::VecDeque;
use std::sync::Arc;

use super::Lsn;
use super::health::WalHealth;
use super::segment::{self, Segment};
use super::supply::Sealed;
use crate::disk::{ARCHIVE_PREFIX, Disk};
use crate::error::{Error, ErrorKind, Result};

pub fn name(index: u64) -> String {
    format!("{ARCHIVE_PREFIX}{index:016x}")
}

/// A bound that keeps the archive which `disk` has, and does not grow from one open to the next.
pub fn present_archive_bound(disk: &dyn Disk) -> Result<u64> {
    let mut bytes = 0;
    for index in segment::indexes_after(ARCHIVE_PREFIX, &disk.list()?) {
        if let Some(file) = disk.open(&name(index))? {
            bytes += file.len()?.min(segment::MAX_SIZE as u64);
        }
    }
    Ok(bytes.next_multiple_of(segment::MAX_SIZE as u64))
}

/// Makes room while no WAL is open, by removing the older half of the segments before `needed`,
/// archived or not. Tells whether there were any.
pub fn give_up_room(disk: &dyn Disk, needed: Lsn) -> Result<bool> {
    let names = disk.list()?;
    let archived =
        segment::indexes_after(ARCHIVE_PREFIX, &names).into_iter().map(|at| (at, name(at)));
    let others = segment::indexes(&names).into_iter().map(|at| (at, segment::name(at)));
    let mut unneeded: Vec<_> = archived.chain(others).filter(|it| it.0 < needed.index()).collect();
    unneeded.sort_unstable();
    unneeded[..unneeded.len().div_ceil(2)].iter().try_for_each(|(_, name)| disk.remove(name))?;
    Ok(!unneeded.is_empty())
}

pub struct Archive {
    disk: Arc<dyn Disk>,
    max_bytes: u64,
    /// Oldest first.
    kept: VecDeque<Sealed>,
    bytes: u64,
    /// The segment that continues the archive.
    next_index: u64,
}

impl Archive {
    /// Keeps what fits of the archive that leads up to the segment `live`, and removes the rest.
    pub fn open(disk: Arc<dyn Disk>, names: &[String], live: u64, max_bytes: u64) -> Result<Self> {
        let waiting = segment::indexes(names);
        let mut next_index = live;
        let archived = segment::indexes_after(ARCHIVE_PREFIX, names);
        while next_index > 0 && waiting.binary_search(&(next_index - 1)).is_ok() {
            next_index -= 1;
        }
        let mut archive = Self { disk, max_bytes, kept: VecDeque::new(), bytes: 0, next_index };
        for index in archived.into_iter().rev() {
            let is_adjacent = index + 1 + archive.kept.len() as u64 == next_index;
            let file = if is_adjacent { archive.disk.open(&name(index))? } else { None };
            match file.map(|file| file.len()).transpose()? {
                Some(len) if len <= max_bytes - archive.bytes => {
                    archive.kept.push_front(Sealed { index, size: len as usize });
                    archive.bytes += len;
                }
                _ => archive.disk.remove(&name(index))?,
            }
        }
        Ok(archive)
    }

    /// Archives a released segment of the WAL `wal_id`. Adds to `unwanted` the segments that are of
    /// no more use, under their names in the WAL: those that were pushed out of the archive, or else
    /// `released` itself. It fails only for lack of descriptors or memory, and the segment must then
    /// be offered again.
    pub fn add(
        &mut self,
        released: Sealed,
        wal_id: u64,
        health: &WalHealth,
        unwanted: &mut Vec<Sealed>,
    ) -> Result<()> {
        // A crash can bring back a segment that was pushed out of the archive earlier.
        if released.index < self.next_index {
            unwanted.push(released);
            return Ok(());
        }
        match self.try_add(released.index, wal_id, health, unwanted) {
            Ok(true) => return Ok(()),
            Ok(false) => {}
            Err(error) if error.kind() == ErrorKind::OutOfMemory => return Err(error),
            Err(error) => log::warn!("the log's archive starts over: {error}"),
        }
        while self.remove_oldest() {}
        unwanted.push(released);
        Ok(())
    }

    fn try_add(
        &mut self,
        index: u64,
        wal_id: u64,
        health: &WalHealth,
        unwanted: &mut Vec<Sealed>,
    ) -> Result<bool> {
        let Segment { header, file } = Segment::open(&*self.disk, index)?;
        if header.wal_id != wal_id {
            let path = self.disk.path(&segment::name(index));
            return Err(Error::corrupted(format_args!("{path:?} is a segment of another log")));
        }
        let len = file.len()?;
        let Some(room_for_others) = self.max_bytes.checked_sub(len) else { return Ok(false) };
        while let Some(&oldest) = self.kept.front()
            && (self.bytes > room_for_others || index != self.next_index)
        {
            self.disk.rename(&name(oldest.index), &segment::name(oldest.index))?;
            self.forget_oldest();
            unwanted.push(oldest);
        }
        // This sync also makes the previous segment's rename durable, so that a power cut leaves no
        // gap.
        health.watch(self.disk.sync())?;
        self.disk.rename(&segment::name(index), &name(index))?;
        self.kept.push_back(Sealed { index, size: len as usize });
        self.bytes += len;
        self.next_index = index + 1;
        debug_assert!(self.bytes <= self.max_bytes, "the archive exceeds its bound");
        Ok(true)
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// Tells whether a segment was removed. A segment that cannot be removed still counts towards the
    /// bound.
    pub fn remove_oldest(&mut self) -> bool {
        let Some(oldest) = self.kept.front() else { return false };
        if let Err(error) = self.disk.remove(&name(oldest.index)) {
            log::warn!("an archived log segment stays: {error}");
            return false;
        }
        self.forget_oldest();
        true
    }

    fn forget_oldest(&mut self) {
        if let Some(oldest) = self.kept.pop_front() {
            self.bytes -= oldest.size as u64;
        }
    }
}

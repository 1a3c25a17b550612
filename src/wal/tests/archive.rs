//! The archive: its bound, and that it leads into the WAL.

use std::panic::catch_unwind;

use super::*;
use crate::disk::ARCHIVE_PREFIX;
use crate::disk::sim::{Fault, SyncSite};
use crate::error::ErrorKind;
use crate::wal::archive;

const SEGMENT: u64 = 4096;

fn with_archive(archive_bytes: u64) -> WalConfig {
    WalConfig { archive_bytes, ..config(true) }
}

fn archived(disk: &SimDisk) -> Vec<u64> {
    segment::indexes_after(ARCHIVE_PREFIX, &disk.list().unwrap())
}

fn archived_bytes(disk: &SimDisk) -> u64 {
    let len = |index| disk.contents(&archive::name(index)).map_or(0, |bytes| bytes.len() as u64);
    archived(disk).into_iter().map(len).sum()
}

/// What was logged, each with its end, and the last checkpoint.
#[derive(Default)]
struct History {
    records: Vec<(Vec<u8>, Lsn)>,
    checkpoint: Lsn,
}

impl History {
    /// Takes a checkpoint after every three segments or so.
    fn work(&mut self, wal: &Wal, checkpoints: usize) -> Result<()> {
        for _ in 0..checkpoints {
            for len in [900, 5000, 10, 2000, 3000] {
                let record = record(self.records.len() as u64, len);
                self.records.push((record.clone(), wal.append(&[&record])?));
            }
            wal.sync(wal.end())?;
            self.checkpoint = wal.end();
            wal.release(self.checkpoint)?;
        }
        Ok(())
    }

    /// Asserts that a replay from the oldest archived segment gives every record up to the
    /// checkpoint. It ends `disk`.
    fn assert_is_archived(&self, disk: &SimDisk) {
        let disk = disk.restart();
        let indexes = archived(&disk);
        for &index in &indexes {
            disk.rename(&archive::name(index), &segment::name(index)).unwrap();
        }
        let oldest = indexes.first().copied().unwrap_or(self.checkpoint.index());
        let kept =
            self.records.iter().filter(|it| it.1.index() >= oldest && it.1 <= self.checkpoint);
        let (expected, ends): (Vec<_>, Vec<_>) = kept.cloned().unzip();
        if let Some(&from) = ends.first() {
            assert!(read(disk, from).unwrap().starts_with(&expected[1..]));
        }
    }
}

fn begin(disk: &Arc<SimDisk>, config: WalConfig) -> (Wal, History) {
    let (wal, checkpoint) = start(disk, config);
    (wal, History { checkpoint, ..History::default() })
}

#[test]
fn the_archive_holds_the_newest_released_segments_that_fit() {
    for bound in [1, SEGMENT, 5 * SEGMENT - 1, 5 * SEGMENT, 1000 * SEGMENT] {
        let disk = SimDisk::new(0);
        let (wal, mut history) = begin(&disk, with_archive(bound));
        history.work(&wal, 8).unwrap();
        wal.close().unwrap();
        let live = wal.end().index();
        let expected: Vec<_> = (live.saturating_sub(bound / SEGMENT).max(1)..live).collect();
        assert_eq!((archived(&disk), segments(&disk)), (expected, vec![live]));
        history.assert_is_archived(&disk);
    }
}

#[test]
fn the_archiver_works_unasked_and_the_oldest_segments_are_recycled() {
    let disk = SimDisk::new(0);
    let (wal, mut history) = begin(&disk, with_archive(2 * SEGMENT));
    let mut used_again = 0;
    for _ in 0..20 {
        history.work(&wal, 1).unwrap();
        eventually(|| archived(&disk).last() == Some(&(wal.end().index() - 1)));
        let bytes = disk.contents(&segment::name(wal.end().index())).unwrap();
        used_again += usize::from(bytes.iter().skip(wal.end().offset() + 64).any(|it| *it != 0));
    }
    assert!(used_again > 0);
}

#[test]
fn opening_with_a_lower_bound_removes_the_oldest() {
    let disk = SimDisk::new(0);
    let (wal, mut history) = begin(&disk, with_archive(10 * SEGMENT));
    history.work(&wal, 8).unwrap();
    wal.close().unwrap();
    let live = wal.end().index();
    for (bound, count) in [(20, 10), (3, 3), (0, 0)] {
        open(disk.clone(), wal.end(), with_archive(bound * SEGMENT)).unwrap();
        assert_eq!(archived(&disk), Vec::from_iter(live - count..live));
    }
}

#[test]
fn what_lies_before_a_missing_or_damaged_segment_is_given_up() {
    let disk = SimDisk::new(0);
    let config = with_archive(100 * SEGMENT);
    let (wal, mut history) = begin(&disk, config);
    history.work(&wal, 4).unwrap();
    wal.close().unwrap();
    disk.set_contents(&archive::name(4), None);
    let (_, wal) = open(disk.clone(), wal.end(), config).unwrap();
    let damaged = wal.end().index();
    assert_eq!(archived(&disk), Vec::from_iter(5..damaged));

    wal.append(&[b"into the next segment"]).unwrap();
    damage::flip(&disk, damaged, 20, 0);
    history.work(&wal, 2).unwrap();
    wal.close().unwrap();
    assert_eq!(archived(&disk), Vec::from_iter(damaged + 1..wal.end().index()));
}

#[test]
fn the_archive_makes_way_for_the_wal_on_a_full_disk() {
    let disk = SimDisk::new(0);
    disk.set_capacity(12 * SEGMENT);
    let (wal, mut history) = begin(&disk, with_archive(1000 * SEGMENT));
    history.work(&wal, 20).unwrap();
    wal.close().unwrap();
    assert!(archived(&disk).len() >= 3);
    history.assert_is_archived(&disk);
}

/// Strikes each operation, cuts the power, and goes on. Gives the call sites that synced.
fn sweep(fault: Fault, skipped: Option<SyncSite>) -> Vec<SyncSite> {
    const BOUND: u64 = 4 * SEGMENT;
    for at in 0.. {
        let first = SimDisk::new(at);
        skipped.inspect(|site| first.skip_sync(site));
        let (wal, mut history) = begin(&first, with_archive(BOUND));
        first.inject(first.operations() + at, fault);
        let worked = history.work(&wal, 5).and_then(|()| wal.close());
        worked.unwrap_or_else(|error| assert_ne!(error.kind(), ErrorKind::Corrupted, "{error}"));
        history.records.retain(|(_, end)| *end <= history.checkpoint);

        for goes_on in [false, false, true] {
            let disk = first.power_cut();
            assert!(archived_bytes(&disk) <= BOUND, "{fault:?} at {at}");
            let (found, wal) = open(disk.clone(), history.checkpoint, with_archive(BOUND)).unwrap();
            if goes_on {
                history.records.extend(found.into_iter().map(|record| (record, wal.end())));
                history.work(&wal, 2).unwrap();
            }
            wal.sync(wal.end()).and_then(|()| wal.release(history.checkpoint)).unwrap();
            wal.close().unwrap();
            // Only an error costs the archive a segment.
            let (live, count) = (history.checkpoint.index(), archived(&disk).len() as u64);
            assert!(fault != Fault::PowerCut || count == (live - 1).min(4), "{count} at {at}");
            assert_eq!(archived(&disk), Vec::from_iter(live - count..live), "{fault:?} at {at}");
            history.assert_is_archived(&disk);
        }
        if !first.has_struck() {
            return first.sync_sites();
        }
    }
    unreachable!()
}

#[test]
fn a_fault_at_any_operation_leaves_the_archive_within_its_bound_and_without_a_gap() {
    for fault in [Fault::PowerCut, Fault::Io, Fault::NoSpace] {
        sweep(fault, None);
    }
}

#[test]
fn removing_the_sync_of_the_archive_is_noticed() {
    let sites = sweep(Fault::PowerCut, None);
    let site = sites.into_iter().find(|site| site.file().ends_with("wal/archive.rs")).unwrap();
    assert!(catch_unwind(|| sweep(Fault::PowerCut, Some(site))).is_err());
}

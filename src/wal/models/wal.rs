//! The WAL with its background thread. Each promise is tested as it is made, by replaying what a
//! crash at that moment would leave.

use std::sync::Arc;

use super::disk::{Crash, StrictDisk};
use crate::disk::Disk;
use crate::error::Result;
use crate::sync::model::{check, check_within, spawn};
use crate::wal::health::FLAG_NAME;
use crate::wal::segment::MIN_SIZE;
use crate::wal::{Lsn, Replay, Wal, WalConfig, create};

const SHORT: usize = 8;
/// Goes on in the next segment, wherever it begins.
const LONG: usize = MIN_SIZE - 128;

#[derive(Clone)]
struct Subject {
    wal: Wal,
    disk: Arc<StrictDisk>,
    start: Lsn,
    config: WalConfig,
}

impl Subject {
    /// A WAL that has begun its first segment, and is synced.
    fn new(mapped: bool) -> Self {
        let config = WalConfig {
            segment_size: MIN_SIZE,
            mapped,
            sync_interval: None,
            keep_bytes: 0,
            archive_bytes: 0,
        };
        let disk = Arc::new(StrictDisk::default());
        let start = create(&*disk).unwrap();
        let wal = Replay::open(disk.clone(), start, config).unwrap().finish().unwrap();
        wal.sync(wal.append(&[&[0; SHORT]]).unwrap()).unwrap();
        Self { wal, disk, start, config }
    }

    /// The record that ends at `end`, if a replay after `crash` comes to it.
    fn survivor(&self, crash: Crash, end: Lsn) -> Option<Vec<u8>> {
        let disk = self.disk.after(crash);
        disk.remove(FLAG_NAME).unwrap();
        let mut replay = Replay::open(Arc::new(disk), self.start, self.config).unwrap();
        loop {
            let record = replay.next().unwrap()?.to_vec();
            if replay.position() == end {
                return Some(record);
            }
        }
    }

    fn append(&self, record: &[u8]) -> Result<Lsn> {
        let end = self.wal.append(&[record])?;
        if self.config.mapped {
            assert!(self.survivor(Crash::Kill, end).is_some_and(|it| it == record), "not written");
        }
        Ok(end)
    }

    fn sync(&self, end: Lsn) -> Result<()> {
        self.wal.sync(end)?;
        assert!(self.survivor(Crash::PowerCut, end).is_some(), "acknowledged, but not durable");
        Ok(())
    }

    fn commit(&self, record: &[u8]) -> Result<()> {
        self.sync(self.append(record)?)
    }
}

#[test]
fn neither_an_appended_record_nor_the_end_lies_behind_a_hole() {
    check(|| {
        let subject = Subject::new(true);
        let writer = spawn(&subject, |subject| subject.append(&[1; SHORT]).unwrap());
        let end = subject.wal.end();
        assert!(subject.survivor(Crash::Kill, end).is_some(), "the end is past what is written");
        assert_ne!(subject.append(&[2; SHORT]).unwrap(), writer.join().unwrap());
    });
}

#[test]
fn a_sync_never_vouches_for_what_is_appended_while_it_runs() {
    check(|| {
        let subject = Subject::new(false);
        let writer = spawn(&subject, |subject| subject.commit(&[1; SHORT]).unwrap());
        subject.commit(&[2; SHORT]).unwrap();
        writer.join().unwrap();
    });
}

#[test]
fn a_sync_covers_the_segments_that_the_wal_has_left() {
    check_within(2, || {
        let subject = Subject::new(true);
        let writer = spawn(&subject, |subject| subject.commit(&[1; SHORT]).unwrap());
        subject.commit(&[2; LONG]).unwrap();
        writer.join().unwrap();
    });
}

#[test]
fn after_a_failed_sync_nobody_is_acknowledged() {
    check(|| {
        let subject = Subject::new(false);
        subject.disk.fail_next_sync();
        let writer = spawn(&subject, |subject| subject.commit(&[1; SHORT]).unwrap_err());
        subject.commit(&[2; SHORT]).unwrap_err();
        writer.join().unwrap();
    });
}

#[test]
fn a_loss_that_only_a_change_of_segment_hears_of_fails_the_sync_too() {
    check_within(2, || {
        let subject = Subject::new(true);
        subject.wal.append(&[&[1; SHORT]]).unwrap();
        subject.disk.fail_next_sync();
        let syncer = spawn(&subject, |subject| subject.wal.sync(subject.wal.end()).unwrap_err());
        // The second change of segment syncs the one that the first left.
        _ = subject.wal.append(&[&[2; 2 * MIN_SIZE]]);
        syncer.join().unwrap();
    });
}

#[test]
fn a_record_that_races_with_a_close_is_refused_or_durable() {
    check(|| {
        let subject = Subject::new(false);
        let writer = spawn(&subject, |subject| {
            let end = subject.append(&[1; SHORT]).ok()?;
            subject.sync(end).unwrap();
            Some(end)
        });
        subject.wal.close().unwrap();
        let at_close = subject.wal.end();
        assert!(subject.survivor(Crash::PowerCut, at_close).is_some(), "closed, but not durable");
        assert!(writer.join().unwrap().is_none_or(|end| end == at_close));
    });
}

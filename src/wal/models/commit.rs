//! Group commit alone, over a WAL that is only a count of records.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;

use crate::error::{Error, ErrorKind, Result};
use crate::sync::model::{AtomicU64, check, spawn};
use crate::wal::Lsn;
use crate::wal::commit::GroupCommit;

struct Counted {
    commit: GroupCommit,
    written: AtomicU64,
    /// Relaxed, so a caller sees a sync's effect only if the commit orders the two.
    durable: AtomicU64,
    is_syncing: Cell<bool>,
    syncs_fail: Cell<bool>,
}

impl Counted {
    fn new() -> Rc<Self> {
        Rc::new(Self {
            commit: GroupCommit::new(Lsn(0)),
            written: AtomicU64::new(0),
            durable: AtomicU64::new(0),
            is_syncing: Cell::new(false),
            syncs_fail: Cell::new(false),
        })
    }

    fn sync(&self) -> Result<Lsn> {
        assert!(!self.is_syncing.replace(true), "two callers lead at once");
        let end = self.written.fetch_add(0, Relaxed);
        if !self.syncs_fail.get() {
            self.durable.store(end, Relaxed);
        }
        self.is_syncing.set(false);
        let failure = || Error::new(ErrorKind::Io, "the sync failed");
        if self.syncs_fail.get() { Err(failure()) } else { Ok(Lsn(end)) }
    }

    /// Tells whether the record was acknowledged.
    fn write(self: Rc<Self>) -> bool {
        let end = self.written.fetch_add(1, Relaxed) + 1;
        let is_acknowledged = self.commit.wait(Lsn(end), || self.sync()).is_ok();
        assert!(!is_acknowledged || self.durable.load(Relaxed) >= end, "{end} is not durable");
        is_acknowledged
    }

    /// Three callers write at once, so that one can lead, one watch the clock, and one sleep.
    fn write_together(self: Rc<Self>) -> [bool; 3] {
        let others = [(); 2].map(|()| spawn(&self, Self::write));
        let own = self.write();
        let [first, second] = others.map(|other| other.join().unwrap());
        [own, first, second]
    }
}

#[test]
fn every_caller_returns_after_a_sync_that_covers_it() {
    check(|| assert_eq!(Counted::new().write_together(), [true; 3]));
}

#[test]
fn a_round_starts_even_if_its_group_stays_incomplete() {
    check(|| {
        let wal = Counted::new();
        wal.commit.expect(4);
        assert_eq!(wal.write_together(), [true; 3]);
    });
}

#[test]
fn failing_syncs_fail_every_caller() {
    check(|| {
        let wal = Counted::new();
        wal.syncs_fail.set(true);
        assert_eq!(wal.write_together(), [false; 3]);
    });
}

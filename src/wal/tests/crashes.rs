//! A fault at every operation, and then a power cut in the next open.

use std::collections::BTreeSet;
use std::panic::catch_unwind;

use super::*;
use crate::disk::sim::{Fault, SyncSite};
use crate::error::ErrorKind;

/// What a user of the WAL knows, across incarnations.
#[derive(Default)]
struct Model {
    /// The last checkpoint, and the records that were acknowledged since.
    from: Lsn,
    records: Vec<Vec<u8>>,
    /// The last record, if it failed with an unknown outcome.
    in_doubt: Option<Vec<u8>>,
    /// How many of the records must survive.
    required: usize,
    /// Makes every record different.
    serial: u64,
}

impl Model {
    /// Opens the WAL, and checks that it holds a permitted prefix. Only a fault may prevent that.
    fn recover(&mut self, disk: &Arc<SimDisk>, mapped: bool) -> Option<Wal> {
        let (found, wal) = open(disk.clone(), self.from, config(mapped))
            .inspect_err(|error| assert_ne!(error.kind(), ErrorKind::Corrupted, "{error}"))
            .ok()?;
        self.records.extend(self.in_doubt.take());
        assert!(self.records.starts_with(&found), "the log is no prefix of what was appended");
        assert!(found.len() >= self.required, "{} of {} records", found.len(), self.required);
        (self.required, self.records) = (found.len(), found);
        Some(wal)
    }

    fn append(&mut self, disk: &SimDisk, wal: &Wal, len: usize) -> bool {
        self.serial += 1;
        let record = record(self.serial, len);
        let (front, back) = record.split_at(len / 3);
        match wal.append(&[front, back]) {
            Ok(_) if !disk.is_down() => {
                self.records.push(record);
                self.in_doubt = None;
                return true;
            }
            Err(error) if error.kind() == ErrorKind::DiskFull => {}
            _ => drop(self.in_doubt.get_or_insert(record)),
        }
        false
    }

    /// Appends, syncs, checkpoints and closes, for as long as the WAL lets it. The lengths are the
    /// same in every incarnation, so that new frames fall where old ones lie.
    fn work(&mut self, disk: &SimDisk, wal: &Wal) {
        let mut has_failed = false;
        for step in 1..=32 {
            let len = [700, 0, 90, 700, 1500, 700, 9000, 13][step % 8];
            let is_acknowledged = self.append(disk, wal, len);
            assert!(!(has_failed && is_acknowledged), "an append followed a failed sync");
            if disk.is_down() {
                return;
            }
            if step % 5 == 0 {
                let is_synced = wal.sync(wal.end()).is_ok();
                assert!(!(has_failed && is_synced), "a sync followed a failed sync");
                has_failed |= !is_synced;
                if is_synced {
                    self.required = self.records.len();
                }
            }
            if step % 10 == 0 && step < 30 && !has_failed {
                *self = Self { from: wal.end(), serial: self.serial, ..Self::default() };
                let _may_meet_the_fault = wal.release(self.from);
            }
        }
        if wal.close().is_ok() {
            self.required = self.records.len();
        }
    }
}

#[derive(Clone, Copy)]
struct Setup {
    mapped: bool,
    can_map: bool,
    skipped: Option<SyncSite>,
}

const MAPPED: Setup = Setup { mapped: true, can_map: true, skipped: None };
const BUFFERED: Setup = Setup { mapped: false, ..MAPPED };
const WRITTEN_THROUGH: Setup = Setup { can_map: false, ..MAPPED };

impl Setup {
    /// A disk with a new WAL, which has been through a power cut.
    fn begin(self, seed: u64, sites: &mut BTreeSet<SyncSite>) -> (Arc<SimDisk>, Model) {
        let disk = SimDisk::new(seed);
        self.skipped.inspect(|site| disk.skip_sync(site));
        if !self.can_map {
            disk.refuse_mappings();
        }
        let from = create(&*disk).unwrap();
        sites.extend(disk.sync_sites());
        (disk.power_cut(), Model { from, ..Model::default() })
    }

    /// One incarnation. It ends as a killed process does.
    fn live(self, disk: &Arc<SimDisk>, model: &mut Model) {
        if let Some(wal) = model.recover(disk, self.mapped) {
            model.work(disk, &wal);
        }
    }

    /// Strikes each operation of one incarnation in turn, and gives the call sites that synced.
    fn sweep(self, fault: Fault, seed: u64) -> BTreeSet<SyncSite> {
        let mut sites = BTreeSet::new();
        let mut rng = Rng::with_seed(seed);
        let (disk, mut model) = self.begin(seed, &mut sites);
        self.live(&disk, &mut model);
        assert!(disk.operations() > 100, "the workload stopped early");
        for at in 0..disk.operations() + 10 {
            let (first, mut model) = self.begin(rng.u64(..), &mut sites);
            first.inject(at, fault);
            self.live(&first, &mut model);
            let required_after_cut = model.required;
            if fault == Fault::Kill && self.mapped {
                model.required = model.records.len();
            }

            let second = first.restart();
            let cut_at = if rng.bool() { rng.u64(..40) } else { rng.u64(..200) };
            second.inject(cut_at, Fault::PowerCut);
            match model.recover(&second, self.mapped) {
                Some(wal) if rng.u8(..4) > 0 => model.work(&second, &wal),
                Some(_) => {}
                None => {
                    assert!(second.is_down(), "the log does not open after {fault:?} at {at}");
                    model.required = required_after_cut;
                }
            }

            assert!(model.recover(&second.power_cut(), self.mapped).is_some());
            sites.extend(first.sync_sites().into_iter().chain(second.sync_sites()));
        }
        sites
    }

    /// A record of more segments than may wait for a sync.
    fn sync_long_record(self) -> BTreeSet<SyncSite> {
        let mut sites = BTreeSet::new();
        let (disk, mut model) = self.begin(1, &mut sites);
        let wal = model.recover(&disk, self.mapped).unwrap();
        assert!(model.append(&disk, &wal, 60 * 4096));
        wal.sync(wal.end()).unwrap();
        model.required = 1;
        for _ in 0..8 {
            assert!(model.recover(&disk.power_cut(), self.mapped).is_some());
        }
        sites.extend(disk.sync_sites());
        sites
    }

    /// Damage to the very last record, after a close and a power cut.
    fn damage_closed_log(self) {
        let (disk, mut model) = self.begin(1, &mut BTreeSet::new());
        let wal = model.recover(&disk, self.mapped).unwrap();
        assert!(model.append(&disk, &wal, 8));
        wal.close().unwrap();
        for _ in 0..16 {
            let disk = disk.power_cut();
            damage::flip(&disk, wal.end().index(), wal.end().offset() - 1, 0);
            assert_eq!(read(disk, model.from).unwrap_err().kind(), ErrorKind::Corrupted);
        }
    }
}

fn sweep_all(fault: Fault, seeds: u64) {
    for setup in [MAPPED, BUFFERED, WRITTEN_THROUGH] {
        (0..seeds).for_each(|seed| drop(setup.sweep(fault, seed)));
    }
}

#[test]
fn a_power_cut_leaves_a_prefix_with_all_that_was_synced() {
    sweep_all(Fault::PowerCut, 2);
}

#[test]
fn a_kill_loses_no_mapped_append() {
    sweep_all(Fault::Kill, 1);
}

#[test]
fn an_io_error_loses_nothing_that_was_synced() {
    sweep_all(Fault::Io, 1);
}

#[test]
fn a_record_refused_for_lack_of_room_is_never_replayed() {
    sweep_all(Fault::NoSpace, 1);
}

#[test]
fn nothing_is_acknowledged_after_a_failed_sync_or_built_on_what_it_lost() {
    sweep_all(Fault::FailedSync, 1);
}

#[test]
fn removing_any_one_sync_is_noticed() {
    let scenarios = |setup: Setup, seeds| {
        let mut sites = setup.sync_long_record();
        setup.damage_closed_log();
        for seed in 0..seeds {
            sites.extend(setup.sweep(Fault::FailedSync, seed));
            sites.extend(setup.sweep(Fault::Kill, seed));
        }
        sites
    };
    let sites = scenarios(MAPPED, 1);
    assert_eq!(sites.len(), 10, "the scenarios must reach every sync of the log: {sites:#?}");
    for site in sites {
        let outcome = catch_unwind(|| scenarios(Setup { skipped: Some(site), ..MAPPED }, 20));
        assert!(outcome.is_err(), "nothing fails without the sync at {site}");
    }
}

#[test]
fn a_new_wal_survives_a_power_cut_once_it_is_reported() {
    for at in 0.. {
        let disk = SimDisk::new(at);
        disk.inject(at, Fault::PowerCut);
        let outcome = create(&*disk);
        let disk = disk.power_cut();
        let from = outcome.clone().or_else(|_| create(&*disk)).unwrap();
        assert!(read(disk, from).unwrap().is_empty());
        if outcome.is_ok() {
            break;
        }
    }
}

#[test]
fn closing_makes_every_segment_durable_and_not_only_the_last() {
    let records: Vec<_> = (0..20).map(|seed| record(seed, 700)).collect();
    for mapped in MODES {
        let disk = SimDisk::new(0);
        let (wal, from) = start(&disk, config(mapped));
        append_all(&wal, &records);
        wal.close().unwrap();
        (0..16).for_each(|_| assert!(read(disk.power_cut(), from).unwrap() == records));
    }
}

#[test]
fn a_sync_during_replay_makes_the_replayed_records_durable() {
    let records: Vec<_> = (0..20).map(|seed| record(seed, 700)).collect();
    let disk = SimDisk::new(0);
    let (wal, from) = start(&disk, config(true));
    let ends = append_all(&wal, &records);
    let disk = disk.restart();
    let mut replay = Replay::open(disk.clone(), from, config(true)).unwrap();
    for end in &ends[..12] {
        replay.next().unwrap();
        assert_eq!(replay.position(), *end);
    }
    replay.sync().unwrap();
    for _ in 0..16 {
        assert!(read(disk.power_cut(), from).unwrap().starts_with(&records[..12]));
        assert!(records[12..].starts_with(&read(disk.power_cut(), ends[11]).unwrap()));
    }
}

#[test]
fn records_beyond_a_hole_stay_dead_when_an_equal_record_is_appended() {
    let records: Vec<_> = (0..3).map(|seed| record(seed, 64)).collect();
    let disk = SimDisk::new(0);
    let (wal, from) = start(&disk, config(true));
    let ends = append_all(&wal, &records);
    let disk = disk.restart();
    damage::flip(&disk, ends[1].index(), ends[1].offset() - 1, 0);
    let (found, wal) = open(disk.clone(), from, config(true)).unwrap();
    assert_eq!(found, records[..1]);
    wal.append(&[&records[1]]).unwrap();
    assert_eq!(read(disk.restart(), from).unwrap(), records[..2]);
}

//! A fault at operation N, for every N. Transfers are short or interrupted throughout.

use std::panic::{self, AssertUnwindSafe};
use std::path::Path;
use std::sync::Arc;
use std::{env, fs, thread};

use fastrand::Rng;

use super::workload::Step::{self, *};
use super::workload::{Model, Workload};
use super::{image, open};
use crate::disk::sim::{Fault, SimDisk, SyncSite};
use crate::error::{Error, ErrorKind};

/// Has two deltas open at once, merges beside both, and drops spaces on each side of a snapshot.
#[rustfmt::skip]
const SCRIPT: &[Step] = &[
    Create(20), Create(3), Replace, Change, Replace, Read, Snapshot,
    Grow, Change, Replace, Flush, Read, Commit,
    Create(18), Replace, Snapshot, Commit, Read,
    Change, Grow, Snapshot, DropOldest, Create(17), Replace, Flush, Merge, Read, Commit, Merge,
    Change, DropOldest, Snapshot, Grow, Replace, Commit, Read, Merge,
    Snapshot, Commit, Snapshot, Commit,
];

#[rustfmt::skip]
const SHORT_SCRIPT: &[Step] = &[
    Create(18), Snapshot, Commit,
    Grow, Change, Snapshot, Grow, Replace, Commit, Merge,
    DropOldest, Snapshot, Commit,
];

/// How many outcomes of each power cut are drawn.
const OUTCOMES: usize = 4;

/// Gives the states that the disk may be found in afterwards.
fn run(disk: &Arc<SimDisk>, permitted: &[Model], seed: u64, steps: &[Step]) -> Vec<Model> {
    match Workload::open(disk, permitted, seed) {
        Ok(mut workload) => {
            workload.run(steps);
            assert!(workload.errors.is_empty(), "{:?}", workload.errors);
            workload.permitted
        }
        Err(error) => {
            assert!(disk.is_down(), "{error}");
            permitted.to_vec()
        }
    }
}

/// Asserts that the store reopens in a permitted state, and that what it does next is durable.
fn assert_recovers(disk: &Arc<SimDisk>, permitted: &[Model]) {
    let mut workload = Workload::open(disk, permitted, 1).unwrap();
    workload.run(&[Grow, Change]);
    workload.commit_and_merge().unwrap();
    workload.assert_tidy();
    Workload::open(&disk.power_cut(), &workload.permitted, 2).unwrap();
}

/// Names the case in the output of a test that fails in it.
struct Case(String);

impl Drop for Case {
    fn drop(&mut self) {
        if thread::panicking() {
            eprintln!("the failing case: {}", self.0);
        }
    }
}

/// Tries `fault` at each operation of a disk from `prepare`, until `case` says that it never came.
fn sweep(
    fault: Fault,
    prepare: impl Fn(u64) -> Arc<SimDisk>,
    mut case: impl FnMut(&Arc<SimDisk>) -> bool,
) {
    for at in 0.. {
        let _case = Case(format!("{fault:?} at operation {at}"));
        let disk = prepare(at);
        disk.inject(at, fault);
        if !case(&disk) {
            return assert!(at >= 5, "the sweep ended before it began");
        }
    }
}

fn new_disk(seed: u64, skipped: Option<SyncSite>) -> Arc<SimDisk> {
    let disk = SimDisk::new(seed);
    skipped.inspect(|site| disk.skip_sync(site));
    disk
}

fn sweep_crashes(fault: Fault, outcomes: usize, skipped: Option<SyncSite>) {
    let case = |disk: &Arc<SimDisk>| {
        let permitted = run(disk, &[Model::default()], 0, SCRIPT);
        assert_recovers(&disk.restart(), &permitted);
        for _ in 1..outcomes {
            Workload::open(&disk.restart(), &permitted, 0).unwrap();
        }
        disk.has_struck()
    };
    sweep(fault, |at| new_disk(at, skipped), case);
}

/// After `first` at each operation, cuts the power at each operation of the reopen and just after.
fn sweep_reopens(first: Fault, skipped: Option<SyncSite>) {
    let case = |crashed: &Arc<SimDisk>| {
        let permitted = run(crashed, &[Model::default()], 0, SHORT_SCRIPT);
        let reopen = |disk: &Arc<SimDisk>| {
            let mut permitted = permitted.clone();
            match open(disk) {
                // Whatever an open has shown must stay.
                Ok(store) => permitted.retain(|it| it.checkpoint == store.last_checkpoint()),
                Err(error) => assert!(disk.is_down(), "{error}"),
            }
            Workload::open(&disk.power_cut(), &permitted, 0).unwrap();
            disk.has_struck()
        };
        sweep(Fault::PowerCut, |_| crashed.restart(), reopen);
        crashed.has_struck()
    };
    sweep(first, |at| new_disk(at, skipped), case);
}

/// Runs the script past an error at each operation. `judge` gets the errors, and the workload.
fn sweep_errors(fault: Fault, mut judge: impl FnMut(&[Error], &mut Workload, &SimDisk)) {
    sweep(fault, SimDisk::new, |disk| {
        let (new, mut errors) = ([Model::default()], Vec::new());
        let opened = Workload::open(disk, &new, 0).inspect_err(|error| errors.push(error.clone()));
        let mut workload = opened.or_else(|_| Workload::open(disk, &new, 0)).unwrap();
        workload.run(SCRIPT);
        if !disk.has_struck() {
            return false;
        }
        errors.extend(workload.errors.iter().cloned());
        assert!(errors.iter().all(|it| it.to_string().contains("\"/simulated")), "{errors:?}");
        workload.check_reads(usize::MAX).unwrap();
        judge(&errors, &mut workload, disk);
        assert_recovers(&disk.restart(), &workload.permitted);
        Workload::open(&disk.power_cut(), &workload.permitted, 0).unwrap();
        true
    });
}

#[test]
fn a_power_cut_at_any_operation_leaves_a_whole_checkpoint() {
    sweep_crashes(Fault::PowerCut, OUTCOMES, None);
}

#[test]
fn a_kill_at_any_operation_leaves_a_whole_checkpoint() {
    sweep_crashes(Fault::Kill, 1, None);
}

#[test]
fn a_second_power_cut_during_the_reopen_loses_nothing() {
    sweep_reopens(Fault::PowerCut, None);
}

#[test]
fn a_power_cut_during_the_reopen_after_a_kill_loses_nothing() {
    sweep_reopens(Fault::Kill, None);
}

#[test]
fn no_space_at_any_operation_fails_one_call_and_the_work_goes_on() {
    sweep_errors(Fault::NoSpace, |errors, workload, _| {
        assert!(matches!(errors, [only] if only.kind() == ErrorKind::DiskFull), "{errors:?}");
        workload.commit_and_merge().unwrap();
        workload.assert_tidy();
    });
}

#[test]
fn an_io_error_at_any_operation_stops_writing_only_if_it_hit_a_sync_or_a_rename() {
    sweep_errors(Fault::Io, |errors, workload, _| {
        assert!(errors.iter().all(|error| error.kind() == ErrorKind::Io), "{errors:?}");
        let is_final = workload.errors.first().map(Error::to_string).is_some_and(|message| {
            message.starts_with("cannot sync") || message.starts_with("cannot rename")
        });
        assert_eq!(workload.commit_and_merge().is_err(), is_final, "{errors:?}");
    });
}

#[test]
fn after_a_failed_sync_nothing_is_written_and_reads_go_on() {
    let mut stopped = 0;
    sweep_errors(Fault::FailedSync, |errors, workload, disk| {
        assert_eq!(errors[0].kind(), ErrorKind::Io);
        // Otherwise it was the open that failed, and the second open made a sound store.
        if !workload.errors.is_empty() {
            let before = (image(disk), disk.operations());
            workload.run(&[Create(20), Replace, Commit, Snapshot, Flush, Merge]);
            let refusal = workload.commit_and_merge().unwrap_err().to_string();
            assert!(refusal.contains("until the region is reopened"), "{refusal}");
            assert_eq!(disk.operations(), before.1);
            assert!(image(disk) == before.0);
            stopped += 1;
        }
    });
    assert!(stopped > 100);
}

#[test]
fn a_disk_of_any_size_fails_cleanly_reopens_when_full_and_resumes_with_room() {
    for capacity in (500..).step_by(700) {
        let _case = Case(format!("a disk of {capacity} bytes"));
        let disk = SimDisk::new(capacity);
        disk.set_capacity(capacity);
        let mut workload = Workload::open(&disk, &[Model::default()], 0).unwrap();
        workload.run(SCRIPT);
        if workload.errors.is_empty() {
            return assert!(capacity > 50_000);
        }
        assert!(workload.errors.iter().all(|error| error.kind() == ErrorKind::DiskFull));
        workload.check_reads(usize::MAX).unwrap();

        let copy = super::disk_with(&image(&disk));
        copy.set_capacity(0);
        Workload::open(&copy, &workload.permitted, 0).unwrap();

        disk.set_capacity(u64::MAX);
        workload.commit_and_merge().unwrap();
        workload.assert_tidy();
        Workload::open(&disk.power_cut(), &workload.permitted, 0).unwrap();
    }
}

/// `PAGEMEM_STORE_SEEDS` sets how many disks are tried. Each crashes ten times.
#[test]
fn random_work_survives_crash_after_crash() {
    let seeds = env::var("PAGEMEM_STORE_SEEDS").map_or(100, |seeds| seeds.parse().unwrap());
    for seed in 0..seeds {
        let _case = Case(format!("seed {seed}"));
        let mut rng = Rng::with_seed(seed);
        let (mut disk, mut permitted) = (SimDisk::new(seed), vec![Model::default()]);
        for _ in 0..10 {
            let step = |_| {
                let create = Create(rng.u32(1..24));
                let steps = [
                    create, Grow, Change, DropOldest, Replace, Snapshot, Flush, Commit, Merge, Read,
                ];
                steps[rng.usize(..steps.len())]
            };
            let steps: Vec<_> = (0..60).map(step).collect();
            let pages_to_read = permitted[0].versions.len() as u64;
            let fault = if rng.u8(..4) == 0 { Fault::Kill } else { Fault::PowerCut };
            disk.inject(pages_to_read + rng.u64(..250), fault);
            permitted = run(&disk, &permitted, rng.u64(..), &steps);
            disk = if disk.is_down() { disk.restart() } else { disk.power_cut() };
        }
        assert_recovers(&disk, &permitted);
    }
}

#[test]
fn without_any_one_of_its_syncs_the_store_fails_a_sweep() {
    let (disk, new) = (SimDisk::new(0), [Model::default()]);
    run(&disk, &new, 0, SCRIPT);
    open(&disk).unwrap();
    let sites = disk.sync_sites();

    let sources =
        fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("src/page_store")).unwrap();
    // A backup syncs another disk, and its own tests do the same for those calls.
    let sources =
        sources.map(|entry| entry.unwrap().path()).filter(|it| !it.ends_with("backup.rs"));
    let sources = sources.filter_map(|path| fs::read_to_string(path).ok());
    let calls: usize = sources.map(|source| source.matches(".sync()").count()).sum();
    assert_eq!(sites.len(), calls, "the script reaches only {sites:?}");

    for site in sites {
        let sweeps = || {
            sweep_reopens(Fault::Kill, Some(site));
            sweep_crashes(Fault::PowerCut, OUTCOMES, Some(site));
        };
        assert!(panic::catch_unwind(AssertUnwindSafe(sweeps)).is_err(), "nothing needs {site}");
    }
}

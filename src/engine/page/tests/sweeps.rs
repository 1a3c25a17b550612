//! A fault at operation N, for every N.
//!
//! Background threads take part, so operation N is not the same one in every run.

use super::client::{Client, Crash, StepGenerator};
use super::model::{Model, ScriptStep};
use super::*;
use crate::disk::sim::Fault;
use crate::metrics::Metric;
use crate::storage::Engine;

/// Runs the script on a new region and closes it. `before_closing` may look at it.
fn work(
    setup: Setup,
    disk: &Arc<SimDisk>,
    script: &[ScriptStep],
    before_closing: impl FnOnce(&Client, &PageEngine),
) -> Client {
    let mut client = Client::new(setup.wal_mode, Model::default());
    match setup.open(disk) {
        Ok(engine) => {
            client.run(&engine, disk, script);
            before_closing(&client, &engine);
            client.close(&engine, disk);
        }
        Err(_) if disk.is_down() => {}
        Err(error) => client.errors.push(error),
    }
    client
}

/// Asserts that a region which has recovered keeps what it showed, and what it does next.
fn assert_goes_on(setup: Setup, disk: &Arc<SimDisk>, (engine, found): (PageEngine, Model)) {
    let mut client = Client::new(setup.wal_mode, found);
    client.run(&engine, disk, &StepGenerator::new(disk.operations()).writes(2));
    assert!(client.errors.is_empty(), "{:?}", client.errors);
    check_and_discard(&client, setup, &disk.power_cut(), Crash::PowerCut);
}

fn check_and_discard(client: &Client, setup: Setup, disk: &Arc<SimDisk>, crash: Crash) {
    let _region = client.reopen(setup, disk, crash);
    // That spares it the last checkpoint.
    disk.restart();
}

/// A kill and then a power cut leave what a power cut alone does, so one run serves for both.
fn sweep_crashes(setup: Setup) {
    let script = StepGenerator::new(1).script();
    sweep(Fault::Kill, SimDisk::new, |disk| {
        let client = work(setup, disk, &script, |_, _| {});
        assert!(client.errors.is_empty(), "{:?}", client.errors);
        let killed = disk.restart();
        assert_goes_on(setup, &killed, client.reopen(setup, &killed, Crash::Kill));
        check_and_discard(&client, setup, &disk.power_cut(), Crash::PowerCut);
    });
}

/// `Fault::Io` on a sync is a failed sync, which drops the file's unsynced bytes.
fn sweep_errors(setup: Setup, fault: Fault) {
    let script = StepGenerator::new(2).script();
    sweep(fault, SimDisk::new, |disk| {
        let client = work(setup, disk, &script, |client, engine| {
            // Otherwise the fault would strike these reads.
            if disk.has_struck() {
                client.assert_readable(engine);
            }
        });
        for error in &client.errors {
            let is_full = fault == Fault::NoSpace && error.kind() == ErrorKind::DiskFull;
            assert!(is_full || error.kind() == ErrorKind::Io, "{error}");
            assert!(error.to_string().contains("\"/simulated"), "{error}");
        }
        let same = disk.restart();
        assert_goes_on(setup, &same, client.reopen(setup, &same, Crash::PowerCut));
    });
}

/// The other threads get as far as they can while one operation waits.
fn sweep_stalls(setup: Setup) {
    let script = StepGenerator::new(4).script();
    sweep(Fault::Stall, SimDisk::new, |disk| {
        let client = thread::scope(|scope| {
            let worker = scope.spawn(|| work(setup, disk, &script, |_, _| {}));
            let mut seen = None;
            let stall = Stall(disk);
            eventually(|| {
                let now = disk.has_struck().then(|| disk.operations());
                worker.is_finished() || now.is_some() && std::mem::replace(&mut seen, now) == now
            });
            drop(stall);
            worker.join().unwrap()
        });
        assert!(client.errors.is_empty(), "{:?}", client.errors);
        check_and_discard(&client, setup, &disk.power_cut(), Crash::PowerCut);
    });
}

/// The region that crashes has room, so the tiny one that replays it needs checkpoints for that.
fn sweep_recoveries(setup: Setup, first: Crash, second: Fault) {
    let Setup { wal_mode, checkpoint_mode, .. } = setup;
    let script = StepGenerator::new(3).script();
    let mut checkpoints = 0;
    let lengths = [80, 9, 12, 40, script.len()];
    for steps in lengths.into_iter().take(if second == Fault::Kill { lengths.len() } else { 1 }) {
        let crashed = SimDisk::new(0);
        let mut client = Client::new(wal_mode, Model::default());
        let engine = Setup { checkpoint_mode, ..Setup::roomy(wal_mode) }.open(&crashed).unwrap();
        client.run(&engine, &crashed, &script[..steps]);
        first.strike(&crashed);
        sweep(
            second,
            |_| crashed.restart(),
            |disk| {
                let shown = setup.open(disk).inspect_err(|error| {
                    let is_expected = [ErrorKind::Io, ErrorKind::DiskFull].contains(&error.kind());
                    assert!(is_expected && disk.has_struck(), "{error}");
                });
                checkpoints +=
                    shown.as_ref().map_or(0, |it| it.metric(Metric::Checkpoints).unwrap());
                // Recovery has made durable all that the kill left.
                let crash = if shown.is_ok() { first } else { Crash::PowerCut };
                check_and_discard(&client, setup, &disk.power_cut(), crash);
            },
        );
    }
    let has_whole_wal = first == Crash::Kill && wal_mode != WalMode::None;
    assert!(checkpoints > 0 || !has_whole_wal);
}

#[test]
fn the_script_replaces_pages_and_takes_checkpoints_unasked() {
    work(
        Setup::tiny(WalMode::LogOnly),
        &SimDisk::new(0),
        &StepGenerator::new(1).script(),
        |_, engine| {
            assert!(engine.metric(Metric::PagesReplaced).unwrap() > 20);
            assert!(engine.metric(Metric::PagesRead).unwrap() > 0);
            assert!(engine.metric(Metric::Checkpoints).unwrap() > 2);
        },
    );
}

/// Page records make the WAL longer, and segments of 16 KiB keep the operations few.
fn physical(wal_mode: WalMode) -> Setup {
    Setup { wal_size: 256 << 10, ..Setup::tiny(wal_mode).physical() }
}

#[test]
fn a_stall_at_any_operation_fails_no_call_and_loses_nothing() {
    sweep_stalls(Setup::tiny(WalMode::LogOnly));
    sweep_stalls(physical(WalMode::LogOnly));
}

#[test]
fn an_error_at_any_operation_of_a_recovery_loses_nothing() {
    for setup in [Setup::tiny(WalMode::LogOnly), physical(WalMode::LogOnly)] {
        sweep_recoveries(setup, Crash::Kill, Fault::Io);
        sweep_recoveries(setup, Crash::Kill, Fault::NoSpace);
    }
}

macro_rules! sweeps_in {
    ($module:ident, $setup:expr) => {
        mod $module {
            use super::*;

            #[test]
            fn a_kill_or_a_power_cut_at_any_operation_leaves_a_permitted_state() {
                sweep_crashes($setup);
            }

            #[test]
            fn an_io_error_or_a_failed_sync_at_any_operation_leaves_a_permitted_state() {
                sweep_errors($setup, Fault::Io);
            }

            #[test]
            fn no_space_at_any_operation_leaves_no_trace_of_what_it_refuses() {
                sweep_errors($setup, Fault::NoSpace);
            }

            #[test]
            fn a_power_cut_at_any_operation_of_a_recovery_loses_nothing() {
                sweep_recoveries($setup, Crash::Kill, Fault::Kill);
                sweep_recoveries($setup, Crash::PowerCut, Fault::Kill);
            }
        }
    };
}

sweeps_in!(with_fsync, Setup::tiny(WalMode::Fsync));
sweeps_in!(with_log_only, Setup::tiny(WalMode::LogOnly));
sweeps_in!(without_a_wal, Setup::tiny(WalMode::None));
sweeps_in!(physical_with_fsync, physical(WalMode::Fsync));
sweeps_in!(physical_with_log_only, physical(WalMode::LogOnly));
sweeps_in!(physical_without_a_wal, physical(WalMode::None));

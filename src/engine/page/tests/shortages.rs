//! The system has no descriptor or memory to spare, for a while.

use super::client::{Client, Crash, StepGenerator};
use super::model::{KeyChange, Model, ScriptStep, noise, put};
use super::*;
use crate::engine::page::maintenance::backup;
use crate::error::ErrorKind::{OutOfMemory, UniqueViolation};
use crate::storage::Engine;

/// Two shortages. The shorter one outlasts the retry for which a cached descriptor is closed. The
/// longer one also outlasts several calls.
const BURSTS: [Fault; 2] = [Fault::NoDescriptors(2), Fault::NoDescriptors(11)];

fn every_mode(base: impl Fn(WalMode) -> Setup) -> impl Iterator<Item = Setup> {
    let delta = [WalMode::Fsync, WalMode::LogOnly, WalMode::None].map(base);
    delta.into_iter().chain(delta.map(|it| Setup { wal_size: 256 << 10, ..it.physical() }))
}

/// Runs `case` with `fault` at each operation that can suffer it, and gives the number of runs.
fn sweep_strikes(
    fault: Fault,
    prepare: impl Fn(u64) -> Arc<SimDisk>,
    mut case: impl FnMut(&Arc<SimDisk>),
) -> usize {
    let (mut at, mut runs) = (0, 0);
    loop {
        let _case = Case(format!("{fault:?} from operation {at}"));
        let disk = prepare(at);
        disk.inject(at, fault);
        case(&disk);
        let Some(struck) = disk.last_strike() else { return runs };
        (at, runs) = (struck + 1, runs + 1);
    }
}

#[track_caller]
fn assert_is_refusal(error: &crate::error::Error) {
    let names_cause = error.to_string().contains("Too many open files");
    assert!(error.kind() == OutOfMemory && names_cause, "{:?}: {error}", error.kind());
}

/// Asserts that the refused steps have left no trace, and that all works without a reopen.
fn assert_recovers(setup: Setup, disk: &Arc<SimDisk>, engine: &PageEngine, mut model: Model) {
    disk.end_shortage();
    model.assert_is_in(engine);
    for step in
        [ScriptStep::Create("key1"), put("key1", 0, 3000), ScriptStep::Sync, ScriptStep::Checkpoint]
    {
        model.run(engine, &step);
    }
    model.assert_is_in(&setup.open(&disk.power_cut()).unwrap());
}

/// Gives the number of steps that were refused.
fn sweep_script(
    setup: Setup,
    fault: Fault,
    (files, start): &(Image, Model),
    script: &[ScriptStep],
) -> usize {
    let mut refusals = 0;
    let _case = Case(format!("{setup:?}"));
    let prepare = |seed| disk_with_seed(files, seed);
    sweep_strikes(fault, prepare, |disk| {
        let engine = setup.open(disk).unwrap_or_else(|error| {
            assert_is_refusal(&error);
            disk.end_shortage();
            setup.open(disk).unwrap()
        });
        let mut client = Client::new(setup.wal_mode, start.clone());
        client.run(&engine, disk, script);
        client.errors.retain(|error| error.kind() != UniqueViolation);
        client.errors.iter().for_each(assert_is_refusal);
        refusals += client.errors.len();
        if disk.has_struck() {
            assert_recovers(setup, disk, &engine, client.now);
        }
    });
    refusals
}

#[test]
fn a_lack_of_descriptors_at_any_operation_refuses_cleanly_and_passes() {
    let script = StepGenerator::new(2).script();
    for setup in every_mode(Setup::tiny) {
        for fault in BURSTS {
            assert!(sweep_script(setup, fault, &Default::default(), &script) > 0);
        }
    }
}

#[test]
fn a_lack_of_descriptors_at_any_operation_leaves_indexes_whole() {
    let script = super::indexes::script();
    for setup in [Setup::tiny(WalMode::LogOnly), Setup::tiny(WalMode::None)] {
        assert!(sweep_script(setup, BURSTS[1], &Default::default(), &script) > 0);
    }
}

/// A closed region with more files than the store keeps open, and more pages than a tiny one holds.
fn with_many_files() -> (Image, Model) {
    let disk = SimDisk::new(0);
    let mut model = Model::default();
    let engine = Setup::roomy(WalMode::None).open(&disk).unwrap();
    model.run(&engine, &ScriptStep::Create("hash30"));
    (0..90).for_each(|number| model.run(&engine, &put("hash30", number, 2500)));
    engine.close().unwrap();
    (image(&disk), model)
}

/// Replacing a long value frees pages that are not in memory, after the write is logged.
fn overwrites_and_removes() -> Vec<ScriptStep> {
    let change = |number: u32| {
        let value = (!number.is_multiple_of(3)).then(|| noise(number.into(), 1500));
        KeyChange { cache: "hash30", key: number.to_be_bytes().into(), value }
    };
    let mut steps = Vec::from_iter((0..15).map(|number| ScriptStep::Write(change(number))));
    steps.push(ScriptStep::Batch((15..60).map(change).collect()));
    steps
}

#[test]
fn a_write_that_cannot_be_refused_any_more_waits_for_descriptors() {
    let region = with_many_files();
    let script = overwrites_and_removes();
    for setup in [Setup::tiny(WalMode::LogOnly), Setup::tiny(WalMode::None)] {
        assert!(sweep_script(setup, BURSTS[0], &region, &script) > 0);
    }
}

#[test]
fn a_lack_of_descriptors_at_any_operation_of_a_compaction_passes() {
    let (files, mut model) = with_many_files();
    let disk = disk_with(&files);
    let engine = Setup::roomy(WalMode::None).open(&disk).unwrap();
    overwrites_and_removes().iter().for_each(|step| model.run(&engine, step));
    engine.close().unwrap();
    let setup = Setup { wal_size: 1 << 20, ..Setup::tiny(WalMode::LogOnly) };
    assert!(sweep_script(setup, BURSTS[0], &(image(&disk), model), &[ScriptStep::Compact]) > 0);
}

#[test]
fn while_the_host_holds_every_free_descriptor_the_region_gets_by_on_its_own() {
    let (files, mut model) = with_many_files();
    let setup = Setup::tiny(WalMode::None);
    let disk = disk_with(&files);
    let engine = setup.open(&disk).unwrap();
    disk.exhaust_descriptors();
    model.assert_is_in(&engine);
    overwrites_and_removes().iter().for_each(|step| model.run(&engine, step));
    engine.close().unwrap();
    model.assert_is_in(&setup.open(&disk.power_cut()).unwrap());
}

#[test]
fn closing_without_a_wal_waits_for_descriptors_and_loses_nothing() {
    let setup = Setup::roomy(WalMode::None);
    let disk = SimDisk::new(0);
    let engine = setup.open(&disk).unwrap();
    let mut model = Model::default();
    [ScriptStep::Create("key1"), put("key1", 0, 9)]
        .iter()
        .for_each(|step| model.run(&engine, step));
    disk.inject(0, BURSTS[1]);
    engine.close().unwrap();
    assert!(disk.has_struck());
    model.assert_is_in(&setup.open(&disk.power_cut()).unwrap());
}

#[test]
fn a_lack_of_descriptors_at_any_operation_of_a_recovery_is_no_damage() {
    for setup in every_mode(Setup::tiny) {
        let crashed = SimDisk::new(0);
        let mut client = Client::new(setup.wal_mode, Model::default());
        let roomy =
            Setup { checkpoint_mode: setup.checkpoint_mode, ..Setup::roomy(setup.wal_mode) };
        let engine = roomy.open(&crashed).unwrap();
        client.run(&engine, &crashed, &StepGenerator::new(3).script()[..80]);
        let runs = sweep_strikes(
            BURSTS[0],
            |_| crashed.restart(),
            |disk| {
                if let Err(error) = setup.open(disk) {
                    assert_is_refusal(&error);
                }
                client.reopen(setup, &disk.restart(), Crash::Kill);
            },
        );
        assert!(runs > 5);
    }
}

#[test]
fn a_backup_that_lacks_descriptors_fails_alone_and_can_be_taken_again() {
    let (files, model) = with_many_files();
    let setup = Setup::tiny(WalMode::LogOnly);
    let mut refusals = 0;
    sweep_strikes(
        BURSTS[0],
        |seed| disk_with_seed(&files, seed),
        |disk| {
            let Ok(engine) = setup.open(disk) else { return };
            let target = SimDisk::new(0);
            let back_up = || backup(&engine.region, || Ok(target.clone()));
            if let Err(error) = back_up() {
                assert_is_refusal(&error);
                refusals += 1;
                disk.end_shortage();
                back_up().unwrap();
            }
            super::backup::assert_holds(&target, &model);
        },
    );
    assert!(refusals > 5);
}

#[test]
fn a_lack_of_descriptors_costs_the_archive_nothing() {
    let setup = Setup { archive_size: 1 << 30, ..Setup::tiny(WalMode::LogOnly) };
    let script =
        [vec![ScriptStep::Create("key1")], Vec::from_iter((0..80).map(|_| put("key1", 0, 900)))];
    sweep_strikes(BURSTS[0], SimDisk::new, |disk| {
        let Ok(engine) = setup.open(disk) else { return };
        Client::new(setup.wal_mode, Model::default()).run(&engine, disk, &script.concat());
        if disk.has_struck() {
            disk.end_shortage();
            engine.checkpoint().unwrap();
            engine.close().unwrap();
            // Without its cache the script logs nothing, and the first segment stays in use.
            let has_first = |name: &String| name.ends_with("-0000000000000001");
            assert!(disk.names().iter().any(has_first), "{:?}", disk.names());
        }
    });
}

/// A write to the WAL may have taken effect in part, whatever its error.
#[test]
fn a_system_call_that_lacks_memory_ends_writing_only_if_it_was_a_write_to_the_wal() {
    let script = StepGenerator::new(2).script();
    for setup in [Setup::tiny(WalMode::Fsync), Setup::tiny(WalMode::None).physical()] {
        sweep_strikes(Fault::NoMemory, SimDisk::new, |disk| {
            let Ok(engine) = setup.open(disk) else { return };
            let mut client = Client::new(setup.wal_mode, Model::default());
            client.run(&engine, disk, &script);
            if !disk.has_struck() {
                return;
            }
            if engine.region.wal().unwrap().check().is_ok() {
                assert!(
                    client.errors.iter().all(|it| it.kind() == OutOfMemory),
                    "{:?}",
                    client.errors
                );
                assert_recovers(setup, disk, &engine, client.now);
            } else {
                client.reopen(setup, &disk.restart(), Crash::PowerCut);
            }
        });
    }
}

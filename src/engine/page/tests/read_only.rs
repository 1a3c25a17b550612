//! Opening without changing anything, also after a crash.

use std::cell::Cell;

use super::client::{Client, Crash, StepGenerator};
use super::model::{Model, ScriptStep, open_cache, put};
use super::*;
use crate::storage::Engine;

/// Runs `look` on a region that is opened read-only, and asserts that the disk has seen nothing but
/// reads.
pub fn look_at<T>(
    setup: Setup,
    disk: &Arc<SimDisk>,
    look: impl FnOnce(Result<PageEngine>) -> T,
) -> T {
    let disk = disk.restart();
    let before = image(&disk);
    disk.declare_read_only(true);
    disk.inject(0, Fault::NoSpace);
    let seen = look(setup.open(&disk));
    assert!(!disk.has_struck() && disk.sync_sites().is_empty() && image(&disk) == before);
    seen
}

#[test]
fn after_a_power_cut_at_any_operation_a_reader_sees_what_a_recovery_does() {
    let physical = Setup { wal_size: 256 << 10, ..Setup::tiny(WalMode::Fsync).physical() };
    let script = StepGenerator::new(5).script();
    let repairs = Cell::new(0);
    for setup in [Setup::tiny(WalMode::LogOnly), physical] {
        sweep(Fault::PowerCut, SimDisk::new, |disk| {
            let mut client = Client::new(setup.wal_mode, Model::default());
            let Ok(engine) = setup.open(disk) else { return };
            client.run(&engine, disk, &script);
            let crashed = disk.power_cut();
            let seen = look_at(Setup::roomy(setup.wal_mode), &crashed, |engine| {
                let engine = engine.unwrap();
                let store = &engine.region.checkpointer().unwrap().store;
                repairs.set(repairs.get() + u32::from(store.repaired_bytes() > 0));
                engine.verify().unwrap();
                Model::of(&engine).unwrap()
            });
            let writable = crashed.restart();
            let recovered = client.reopen(Setup::roomy(setup.wal_mode), &writable, Crash::PowerCut);
            assert!(seen == recovered.1);
            writable.restart();
        });
    }
    assert!(repairs.get() > 0, "no cut came between two markers");
}

/// A killed region whose WAL has about 200 pages' worth of entries.
fn killed(setup: Setup) -> (Arc<SimDisk>, PageEngine, Model) {
    let disk = SimDisk::new(0);
    let mut model = Model::default();
    let engine = setup.open(&disk).unwrap();
    model.run(&engine, &ScriptStep::Create("hash1"));
    (0..200).for_each(|number| model.run(&engine, &put("hash1", number, 900)));
    (disk, engine, model)
}

fn assert_needs_more_memory(disk: &Arc<SimDisk>, model: &Model) {
    look_at(Setup::tiny(WalMode::LogOnly), disk, |engine| {
        let advice = "raise max_size, or open it, or a copy of it, once without read_only";
        assert_fails(engine, ErrorKind::RegionFull, advice);
    });
    look_at(Setup::roomy(WalMode::LogOnly), disk, |engine| model.assert_is_in(&engine.unwrap()));
    let disk = disk.restart();
    Setup::tiny(WalMode::LogOnly).open(&disk).unwrap().close().unwrap();
    look_at(Setup::tiny(WalMode::LogOnly), &disk, |engine| model.assert_is_in(&engine.unwrap()));
}

#[test]
fn a_replay_that_does_not_fit_is_refused_with_advice_that_works() {
    let (disk, _engine, model) = killed(Setup::roomy(WalMode::LogOnly));
    assert_needs_more_memory(&disk, &model);
}

#[test]
fn a_repair_that_does_not_fit_is_refused_with_advice_that_works() {
    let mut between_markers = 0;
    for at in 0.. {
        let (disk, engine, model) = killed(Setup::roomy(WalMode::LogOnly).physical());
        disk.inject(disk.operations() + at, Fault::Kill);
        if engine.checkpoint().is_ok() {
            break;
        }
        let is_marked = look_at(Setup::roomy(WalMode::LogOnly), &disk, |engine| {
            engine.unwrap().region.checkpointer().unwrap().store.repair_from().is_some()
        });
        if is_marked {
            assert_needs_more_memory(&disk, &model);
            between_markers += 1;
        }
    }
    assert!(between_markers > 0);
}

#[test]
fn a_reader_leaves_the_wal_of_a_failed_region_as_it_is() {
    let (disk, engine, model) = killed(Setup::roomy(WalMode::LogOnly));
    engine.sync().unwrap();
    disk.set_contents("log-failed", Some(Vec::new()));
    look_at(Setup::roomy(WalMode::LogOnly), &disk, |engine| model.assert_is_in(&engine.unwrap()));
}

#[test]
fn every_kind_of_write_is_refused_by_name() {
    let (disk, engine, mut model) = killed(Setup::roomy(WalMode::LogOnly));
    model.run(&engine, &ScriptStep::Create("key-rows1"));
    model.run(&engine, &ScriptStep::CreateIndex("key-rows1", ("by_id", "id")));
    look_at(Setup::roomy(WalMode::LogOnly), &disk, |engine| {
        let engine = engine.unwrap();
        let writes = [
            put("hash1", 7, 10),
            ScriptStep::Batch(put("hash1", 7, 10).changes().to_vec()),
            ScriptStep::Create("key1"),
            ScriptStep::Clear("hash1"),
            ScriptStep::Drop("hash1"),
            ScriptStep::CreateIndex("key-rows1", ("by_text", "text")),
            ScriptStep::DropIndex("key-rows1", "by_id"),
            ScriptStep::Checkpoint,
        ];
        for step in writes {
            assert_fails(step.run(&engine), ErrorKind::InvalidArgument, "read_only=true");
        }
        open_cache(&engine, "hash1").unwrap().drain_writers(b"key").unwrap();
        engine.sync().unwrap();
        model.assert_is_in(&engine);
        engine.close().unwrap();
    });
}

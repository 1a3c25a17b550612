//! Backups beside writers, and faults on either disk.

use std::panic::{self, AssertUnwindSafe};

use super::client::StepGenerator;
use super::model::{Model, ScriptStep, put};
use super::read_only::look_at;
use super::*;
use crate::disk::sim::SyncSite;
use crate::engine::page::maintenance::backup;
use crate::memory::check_sealed;
use crate::page_store::PageStore;
use crate::storage::Engine;

const LOG_ONLY: WalMode = WalMode::LogOnly;

fn back_up(engine: &PageEngine, target: &Arc<SimDisk>) -> Result<()> {
    backup(&engine.region, || Ok(target.clone()))
}

fn run_all(engine: &PageEngine, model: &mut Model, steps: &[ScriptStep]) {
    for step in steps {
        if model.allows(step) {
            model.run(engine, step);
        }
    }
}

/// A region with more files than a backup keeps open.
fn filled(setup: Setup, disk: &Arc<SimDisk>) -> (PageEngine, Model) {
    let engine = setup.open(disk).unwrap();
    let mut model = Model::default();
    let mut generator = StepGenerator::new(6);
    generator.caches.push("hash9");
    run_all(
        &engine,
        &mut model,
        &generator.caches.iter().map(|&it| ScriptStep::Create(it)).collect::<Vec<_>>(),
    );
    run_all(&engine, &mut model, &generator.writes(150));
    (engine, model)
}

#[track_caller]
pub fn assert_holds(target: &Arc<SimDisk>, model: &Model) {
    look_at(Setup::tiny(LOG_ONLY), &target.power_cut(), |it| model.assert_is_in(&it.unwrap()));
}

/// Changes, clears and drops caches, and has all of that merged.
fn disturb(engine: &PageEngine, model: &mut Model) {
    let mut generator = StepGenerator::new(7);
    generator.caches.push("hash9");
    let parts = [
        generator.writes(60),
        vec![ScriptStep::Checkpoint, ScriptStep::Drop("hash1"), ScriptStep::Clear("hash2")],
        generator.writes(30),
        vec![ScriptStep::Checkpoint, ScriptStep::Checkpoint],
    ];
    run_all(engine, model, &parts.concat());
}

#[test]
fn a_backup_keeps_its_moment_while_later_checkpoints_overwrite_and_remove_files() {
    for setup in
        [Setup::roomy(LOG_ONLY), Setup::roomy(LOG_ONLY).physical(), Setup::tiny(WalMode::None)]
    {
        let (disk, target) = (SimDisk::new(0), SimDisk::new(1));
        let (engine, mut model) = filled(setup, &disk);
        let store = &engine.region.checkpointer().unwrap().store;
        // Most pages are then in the main files, and a few in the delta of the backup's checkpoint.
        run_all(
            &engine,
            &mut model,
            &[ScriptStep::Checkpoint, put("hash1", 1, 9), put("key1", 1, 9)],
        );
        let backup = store.begin_backup(target.clone(), check_sealed).unwrap();
        assert!(!backup.has_checkpoint());
        engine.checkpoint().unwrap();
        let then = model.clone();
        disturb(&engine, &mut model);
        let dropped = |name: &String| name.starts_with("part-3-");
        assert!(image(&disk).keys().any(dropped));
        assert!(store.backup_pages_left() > 0);
        backup.finish(|disk| crate::wal::create(disk).map(|start| start.0)).unwrap();
        assert!(!image(&disk).keys().any(dropped) && store.backup_pages_left() == 0);
        assert_holds(&target, &then);
        model.assert_is_in(&engine);
    }
}

#[test]
fn backups_beside_a_writer_hold_whole_batches_and_all_that_came_before() {
    for setup in [Setup::tiny(LOG_ONLY), Setup::roomy(LOG_ONLY).physical()] {
        let (engine, mut model) = filled(setup, &SimDisk::new(0));
        let mut generator = StepGenerator::new(8);
        let done = std::sync::atomic::AtomicUsize::new(0);
        let steps: Vec<_> = (0..400).map(|_| generator.batch(5)).collect();
        let count = || done.load(std::sync::atomic::Ordering::SeqCst);
        let back_up_often = || {
            let mut backups = Vec::new();
            while backups.is_empty() || count() < steps.len() && backups.len() < 10 {
                let before = count();
                let target = SimDisk::new(0);
                back_up(&engine, &target).unwrap();
                backups.push((before..=count() + 1, target));
            }
            backups
        };
        let mut states = vec![model.clone()];
        let backups = thread::scope(|scope| {
            let takers = [scope.spawn(back_up_often), scope.spawn(back_up_often)];
            for step in &steps {
                model.run(&engine, step);
                states.push(model.clone());
                done.fetch_add(1, std::sync::atomic::Ordering::SeqCst);
            }
            takers.map(|taker| taker.join().unwrap()).concat()
        });
        for (mut moments, target) in backups {
            let copy = setup.open(&target.power_cut()).unwrap();
            copy.verify().unwrap();
            let found = Model::of(&copy).unwrap();
            assert!(moments.any(|at| states.get(at) == Some(&found)));
        }
    }
}

fn sweep_target(engine: &PageEngine, model: &Model, fault: Fault, skipped: Option<SyncSite>) {
    let mut refusals = 0;
    sweep(fault, SimDisk::new, |target| {
        if let Some(site) = skipped {
            target.skip_sync(site);
        }
        let outcome = back_up(engine, target);
        let left = target.power_cut();
        if outcome.is_ok() || left.contents("manifest").is_some() {
            return assert_holds(&left, model);
        }
        if !image(&left).is_empty() {
            let opened = Setup::tiny(LOG_ONLY).open(&left);
            assert_fails(opened, ErrorKind::Corrupted, "a backup that was interrupted");
            refusals += 1;
        }
        back_up(engine, &left).unwrap();
        assert_holds(&left, model);
    });
    assert!(refusals > 20);
}

#[test]
fn after_a_fault_at_any_operation_a_backup_is_whole_or_refused_and_can_be_taken_again() {
    let (engine, model) = filled(Setup::roomy(LOG_ONLY), &SimDisk::new(0));
    for fault in [Fault::PowerCut, Fault::Io, Fault::NoSpace] {
        sweep_target(&engine, &model, fault, None);
    }
    model.assert_is_in(&engine);
}

#[test]
fn without_either_of_its_own_syncs_a_backup_fails_the_sweep() {
    let (engine, model) = filled(Setup::roomy(LOG_ONLY), &SimDisk::new(0));
    let target = SimDisk::new(0);
    back_up(&engine, &target).unwrap();
    let mut sites = target.sync_sites();
    sites.retain(|site| site.file().ends_with("backup.rs"));
    assert_eq!(
        sites.len(),
        include_str!("../../../page_store/backup.rs").matches(".sync()").count()
    );
    for site in sites {
        let sweep = || sweep_target(&engine, &model, Fault::PowerCut, Some(site));
        assert!(panic::catch_unwind(AssertUnwindSafe(sweep)).is_err(), "nothing needs {site}");
    }
}

#[test]
fn a_target_that_fails_a_merge_ends_the_backup_alone_and_gets_its_room_back() {
    let (engine, mut model) = filled(Setup::roomy(LOG_ONLY), &SimDisk::new(0));
    let store = &engine.region.checkpointer().unwrap().store;
    let target = SimDisk::new(0);
    let backup = store.begin_backup(target.clone(), check_sealed).unwrap();
    target.set_capacity(8 << 10);
    engine.checkpoint().unwrap();
    disturb(&engine, &mut model);
    target.set_capacity(u64::MAX);
    assert_fails(backup.finish(|_| Ok(0)), ErrorKind::DiskFull, "part-");
    assert!(image(&target).keys().eq(["manifest.backup"]));
    model.assert_is_in(&engine);
}

#[test]
fn a_damaged_page_fails_the_backup() {
    let disk = SimDisk::new(0);
    filled(Setup::roomy(LOG_ONLY), &disk).0.close().unwrap();
    let mut files = image(&disk);
    files.get_mut(&main_file(&files, 1)).unwrap()[5 * PAGE_SIZE + 100] ^= 1;
    let engine = Setup::roomy(LOG_ONLY).open(&disk_with(&files)).unwrap();
    let words = "page 4 of partition 0 of cache 1 is damaged";
    assert_fails(back_up(&engine, &SimDisk::new(0)), ErrorKind::Corrupted, words);
}

#[test]
fn a_read_only_region_is_backed_up_with_what_it_has_recovered() {
    for setup in [Setup::roomy(WalMode::Fsync), Setup::roomy(WalMode::Fsync).physical()] {
        for at in (0..).step_by(3) {
            let (disk, target) = (SimDisk::new(at), SimDisk::new(0));
            let (engine, mut model) = filled(setup, &disk);
            run_all(&engine, &mut model, &[ScriptStep::Checkpoint, put("key1", 1, 5000)]);
            disk.inject(disk.operations() + at, Fault::PowerCut);
            let is_last = engine.close().is_ok();
            look_at(setup, &disk, |reader| back_up(&reader.unwrap(), &target).unwrap());
            model.assert_is_in(&setup.open(&target.power_cut()).unwrap());
            if is_last {
                break;
            }
        }
    }
}

#[test]
fn a_backup_passes_over_a_checkpoint_that_a_full_disk_has_taken_spaces_from() {
    let store = PageStore::open(SimDisk::new(0), Some(PAGE_SIZE), &mut || Ok(0)).unwrap();
    let space = store.create_space(1, 0).unwrap();
    let backup = store.begin_backup(SimDisk::new(0), check_sealed).unwrap();
    let mut snapshot = store.snapshot(0);
    store.drop_space(space.id());
    store.delete_early(&store.dropped(), &mut snapshot);
    store.commit(&snapshot).unwrap();
    assert!(!backup.has_checkpoint());
    store.commit(&store.snapshot(0)).unwrap();
    assert!(backup.has_checkpoint());
}

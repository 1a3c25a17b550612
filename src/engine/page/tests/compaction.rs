//! Compaction under faults, and of every kind of page. `tests/store/compaction.rs` has the sizes.

use super::backup::assert_holds;
use super::client::{Client, Crash, StepGenerator};
use super::indexes::row;
use super::model::{KeyChange, Model, Name, ScriptStep, noise, open_cache, put};
use super::*;
use crate::engine::page::ddl::create_cache;
use crate::engine::page::maintenance::shorten_at_once;
use crate::engine::page::read::index_root;
use crate::metrics::Metric;
use crate::storage::{CacheConfig, Engine, Order, Ttl};

const LOG_ONLY: WalMode = WalMode::LogOnly;

fn remove(cache: Name, number: u32) -> ScriptStep {
    ScriptStep::Write(KeyChange { cache, key: number.to_be_bytes().into(), value: None })
}

fn bytes_of(disk: &SimDisk, prefix: &str) -> usize {
    let files = image(disk).into_iter().filter(|(name, _)| name.starts_with(prefix));
    files.map(|(_, bytes)| bytes.len()).sum()
}

fn bytes_of_parts(disk: &SimDisk) -> usize {
    bytes_of(disk, "part-")
}

/// A closed region that has lost five in six of `count` entries in each cache. It has overflow pages,
/// separators with rows, and near the ends of its files the roots of an expiry index and of an index.
fn sparse(count: u32) -> (Image, Model) {
    let disk = SimDisk::new(0);
    let mut model = Model::default();
    let engine = Setup { max_size: 16 << 20, ..Setup::roomy(WalMode::None) }.open(&disk).unwrap();
    create_cache(&engine.region, "hash1", CacheConfig::new(Order::Hash, 1), 2, None).unwrap();
    let names = ["hash1", "key1", "hash-rows1"];
    names.into_iter().for_each(|name| model.run(&engine, &ScriptStep::Create(name)));
    model.run(&engine, &ScriptStep::CreateIndex("hash-rows1", ("by_text", "text")));
    let change = |cache: Name, number: u32, is_put: bool| {
        let padding = [0, 200, 1200][usize::from(number % 5 == 1) + usize::from(number % 45 == 6)];
        let key = [&vec![b'-'; padding][..], &number.to_be_bytes()].concat().into();
        let value = match cache {
            "hash-rows1" => row(number.into(), number.into()),
            _ => noise(number.into(), if number.is_multiple_of(17) { 2500 } else { 60 }),
        };
        ScriptStep::Write(KeyChange { cache, key, value: is_put.then_some(value) })
    };
    let of_all = |number, is_put| names.map(|name| change(name, number, is_put));
    (0..count).flat_map(|number| of_all(number, true)).for_each(|step| model.run(&engine, &step));
    model.run(&engine, &ScriptStep::CreateIndex("hash-rows1", ("by_id", "id")));
    for name in ["hash1", "key1"] {
        let cache = open_cache(&engine, name).unwrap();
        for key in model.0[name].keys().step_by(5) {
            assert!(cache.set_ttl(key, Ttl::from_ms(1 << 30), Owner::NOBODY).unwrap());
        }
    }
    let doomed = (0..count).filter(|number| number % 6 > 0);
    doomed.flat_map(|number| of_all(number, false)).for_each(|step| model.run(&engine, &step));
    engine.close().unwrap();
    (image(&disk), model)
}

#[test]
fn every_kind_of_page_moves_and_deadlines_still_hold() {
    let (files, model) = sparse(1500);
    for setup in [Setup::tiny(LOG_ONLY), Setup::roomy(LOG_ONLY).physical()] {
        let disk = disk_with(&files);
        let engine = setup.open(&disk).unwrap();
        engine.compact().unwrap();
        model.assert_is_in(&engine);
        let [used, free, fill, left] = [
            Metric::PagesUsed,
            Metric::PagesFree,
            Metric::FillPercent,
            Metric::CompactionPagesLeft,
        ]
        .map(|metric| engine.metric(metric).unwrap());
        assert!(free <= used / 20 && fill > 80 && left == 0, "{used} {free} {fill} {left}");
        assert_eq!(bytes_of_parts(&disk) as u64, engine.metric(Metric::StoredBytes).unwrap());

        let after = disk.power_cut();
        let engine = setup.open(&after).unwrap();
        assert!(bytes_of_parts(&after) < bytes_of_parts(&disk_with(&files)) / 2);
        model.assert_is_in(&engine);
        let cache = open_cache(&engine, "key1").unwrap();
        let is_timed = |key: &&model::Bytes| cache.ttl(key).unwrap() != Some(Ttl::NEVER);
        let timed = model.0["key1"].keys().filter(is_timed).count() as u64;
        engine.advance_clock(1 << 31).unwrap();
        eventually(|| cache.metric(Metric::EntriesExpired).unwrap() == timed);
        assert!(timed > 20 && engine.verify().is_ok());
    }
}

/// The files grow again right after they are cut.
fn sweep_compaction(setup: Setup, fault: Fault) {
    let (files, model) = sparse(60);
    let half = bytes_of_parts(&disk_with(&files)) / 2;
    let mut finished = 0;
    let regrowth = [put("hash1", 2, 20_000), ScriptStep::Checkpoint, put("key1", 3, 9)];
    sweep(
        fault,
        |seed| disk_with_seed(&files, seed),
        |disk| {
            let mut client = Client::new(setup.wal_mode, model.clone());
            let engine = setup.open(disk);
            if let Ok(engine) = &engine {
                client.run(engine, disk, &[put("key1", 1, 50), ScriptStep::Compact]);
                if client.errors.is_empty() && !disk.is_down() {
                    assert!(bytes_of_parts(disk) < half, "{} of {half}", bytes_of_parts(disk));
                    finished += 1;
                }
                client.run(engine, disk, &regrowth);
            }
            let expected = [ErrorKind::Io, ErrorKind::DiskFull];
            assert!(
                client.errors.iter().all(|it| expected.contains(&it.kind())),
                "{:?}",
                client.errors
            );
            let after = disk.power_cut();
            let _region = client.reopen(Setup::roomy(setup.wal_mode), &after, Crash::PowerCut);
            after.restart();
        },
    );
    assert!(finished > 1, "no fault struck while the files grew again");
}

/// About 100 frames.
fn small(wal_mode: WalMode) -> Setup {
    let tiny = Setup::tiny(wal_mode);
    Setup { max_size: tiny.max_size + (60 << 10), wal_size: 1 << 20, ..tiny }
}

#[test]
fn a_power_cut_at_any_operation_of_a_compaction_loses_nothing() {
    sweep_compaction(small(WalMode::Fsync), Fault::PowerCut);
}

#[test]
fn a_power_cut_at_any_operation_of_a_compaction_in_place_loses_nothing() {
    sweep_compaction(Setup::roomy(WalMode::Fsync).physical(), Fault::PowerCut);
}

#[test]
fn an_error_or_a_full_disk_at_any_operation_of_a_compaction_loses_nothing() {
    sweep_compaction(small(LOG_ONLY), Fault::Io);
    sweep_compaction(small(WalMode::None), Fault::NoSpace);
}

#[test]
fn a_power_cut_during_compactions_beside_a_writer_loses_nothing() {
    let (files, model) = sparse(300);
    let script =
        StepGenerator { caches: vec!["hash1", "key1"], ..StepGenerator::new(3) }.writes(2000);
    for setup in [small(WalMode::Fsync), Setup::roomy(WalMode::Fsync).physical()] {
        for seed in 0..8 {
            let disk = disk_with_seed(&files, seed);
            let _case = Case(format!("seed {seed}"));
            let engine = setup.open(&disk).unwrap();
            let mut client = Client::new(setup.wal_mode, model.clone());
            let compact = || while engine.compact().is_ok() && !disk.is_down() {};
            let checkpoints = || engine.metric(Metric::Checkpoints).unwrap();
            thread::scope(|scope| {
                scope.spawn(compact);
                let mut steps = script.chunks(3).cycle();
                while checkpoints() < seed && engine.region.health.check_sound().is_ok() {
                    client.run(&engine, &disk, steps.next().unwrap());
                    thread::sleep(Duration::from_millis(1));
                }
                disk.inject(disk.operations() + 11 * seed, Fault::PowerCut);
                eventually(|| {
                    client.run(&engine, &disk, steps.next().unwrap());
                    disk.is_down()
                });
            });
            assert!(client.errors.is_empty(), "{:?}", client.errors);
            client.reopen(Setup::roomy(setup.wal_mode), &disk.power_cut(), Crash::PowerCut);
        }
    }
}

/// Its second segment has 256 KiB.
fn grow_wal() -> [ScriptStep; 3] {
    [ScriptStep::Create("hash1"), put("hash1", 0, 70_000), remove("hash1", 0)]
}

#[test]
fn the_wal_is_left_with_one_small_segment_also_if_an_earlier_open_grew_it() {
    for (setup, is_reopened) in [
        (Setup::roomy(LOG_ONLY), false),
        (Setup::roomy(LOG_ONLY), true),
        (Setup::roomy(WalMode::Fsync).physical(), false),
    ] {
        let mut disk = SimDisk::new(0);
        let mut model = Model::default();
        let mut engine = setup.open(&disk).unwrap();
        grow_wal().iter().for_each(|step| model.run(&engine, step));
        if is_reopened {
            engine.close().unwrap();
            disk = disk.restart();
            engine = setup.open(&disk).unwrap();
        }
        assert!(bytes_of(&disk, "log-") >= 256 << 10);
        engine.compact().unwrap();
        assert_eq!(bytes_of(&disk, "log-"), 64 << 10);
        model.run(&engine, &put("hash1", 1, 400_000));
        model.assert_is_in(&setup.open(&disk.restart()).unwrap());
    }
}

#[test]
fn a_fault_at_any_operation_while_the_wal_shrinks_loses_nothing() {
    let script =
        [&grow_wal()[..], &[put("hash1", 1, 9), ScriptStep::Compact, put("hash1", 2, 9)]].concat();
    for (wal_mode, fault) in
        [(WalMode::Fsync, Fault::PowerCut), (LOG_ONLY, Fault::Io), (LOG_ONLY, Fault::NoSpace)]
    {
        sweep(fault, SimDisk::new, |disk| {
            let setup = Setup::roomy(wal_mode);
            let mut client = Client::new(wal_mode, Model::default());
            let engine = setup.open(disk);
            if let Ok(engine) = &engine {
                client.run(engine, disk, &script);
            }
            let after = disk.power_cut();
            let _region = client.reopen(setup, &after, Crash::PowerCut);
            after.restart();
        });
    }
}

#[test]
fn a_compaction_needs_little_spare_disk() {
    let disk = SimDisk::new(0);
    let mut model = Model::default();
    let setup = Setup { max_size: 16 << 20, ..Setup::roomy(LOG_ONLY) };
    let engine = setup.open(&disk).unwrap();
    model.run(&engine, &ScriptStep::Create("hash1"));
    (0..20_000).for_each(|number| model.run(&engine, &put("hash1", number, 200)));
    (0..20_000)
        .filter(|number| number % 4 > 0)
        .for_each(|it| model.run(&engine, &remove("hash1", it)));
    engine.close().unwrap();

    let before = bytes_of_parts(&disk);
    let files = image(&disk);
    for setup in [setup, setup.physical()] {
        let disk = disk_with(&files);
        let engine = setup.open(&disk).unwrap();
        disk.set_capacity(disk.used_bytes() + before as u64 / 20);
        engine.compact().unwrap();
        assert!(bytes_of_parts(&disk) < before / 3);
        model.assert_is_in(&engine);
    }
}

#[test]
fn a_file_that_is_cut_and_grows_again_keeps_its_old_pages_for_a_backup() {
    let (files, mut model) = sparse(300);
    for setup in [Setup::roomy(LOG_ONLY), Setup::roomy(LOG_ONLY).physical()] {
        let disk = disk_with(&files);
        let target = SimDisk::new(0);
        let then = model.clone();
        let before = bytes_of_parts(&disk);
        let engine = setup.open(&disk).unwrap();
        let store = &engine.region.checkpointer().unwrap().store;
        let backup = store.begin_backup(target.clone(), crate::memory::check_sealed).unwrap();
        for step in [
            ScriptStep::Checkpoint,
            ScriptStep::Compact,
            put("key1", 1, 60_000),
            ScriptStep::Checkpoint,
        ] {
            model.run(&engine, &step);
        }
        backup.finish(|disk| crate::wal::create(disk).map(|start| start.0)).unwrap();
        assert_holds(&target, &then);
        assert!(bytes_of_parts(&disk) < before / 2);
        model.assert_is_in(&setup.open(&disk.power_cut()).unwrap());
        model = then;
    }
}

#[test]
fn verify_passes_between_a_cut_and_the_checkpoint_that_stores_it() {
    let engine = Setup::roomy(LOG_ONLY).open(&SimDisk::new(0)).unwrap();
    let mut model = Model::default();
    model.run(&engine, &ScriptStep::Create("hash1"));
    (0..40).for_each(|number| model.run(&engine, &put("hash1", number, 900)));
    (2..40).for_each(|number| model.run(&engine, &remove("hash1", number)));
    engine.region.checkpointer().unwrap().request_merged(&*engine.region).unwrap();
    shorten_at_once(&engine.region).unwrap();
    assert!(engine.metric(Metric::PagesFree).unwrap() < 5);
    engine.verify().unwrap();
}

/// Writers can bring this about between a compaction's last moves and its cut.
#[test]
fn free_pages_that_are_dirty_or_in_a_delta_are_not_given_up() {
    for (setup, is_written) in [(Setup::roomy(LOG_ONLY).physical(), false), (small(LOG_ONLY), true)]
    {
        for at in 0.. {
            let disk = SimDisk::new(at);
            let mut model = Model::default();
            let engine = setup.open(&disk).unwrap();
            model.run(&engine, &ScriptStep::Create("hash1"));
            (0..12).for_each(|number| model.run(&engine, &put("hash1", number, 900)));
            (2..12).for_each(|number| model.run(&engine, &remove("hash1", number)));
            let dirty = engine.region.memory.dirty().unwrap();
            while is_written && dirty.in_current() > 0 {
                dirty.write_ahead().unwrap();
            }
            shorten_at_once(&engine.region).and_then(|()| engine.sync()).unwrap();
            disk.inject(disk.operations() + at, Fault::PowerCut);
            let is_last = engine.close().is_ok();
            model.assert_is_in(&setup.open(&disk.power_cut()).unwrap());
            if is_last {
                break;
            }
        }
    }
}

#[test]
fn a_read_under_way_starts_again_when_only_its_overflow_pages_move() {
    let engine = Setup::roomy(LOG_ONLY).open(&SimDisk::new(0)).unwrap();
    let mut model = Model::default();
    // The long rows' heads fill up the page of the first, which so stays where it is.
    let lens = [800, 30 * 980, 5 * 980];
    model.run(&engine, &ScriptStep::Create("hash1"));
    (0..).zip(lens).for_each(|(number, len)| model.run(&engine, &put("hash1", number, len)));
    model.run(&engine, &remove("hash1", 1));
    let root = engine.region.catalog.by_name("hash1").unwrap().slots()[0].root().unwrap();
    let read = engine.region.memory.read(root).unwrap();
    engine.compact().unwrap();
    assert!(read.check().is_err());
    assert!(engine.metric(Metric::PagesFree).unwrap() < 2);
    model.assert_is_in(&engine);
}

#[test]
fn a_read_of_an_index_starts_again_when_its_root_has_moved() {
    let engine = Setup::roomy(LOG_ONLY).open(&disk_with(&sparse(300).0)).unwrap();
    let cache = engine.region.catalog.by_name("hash-rows1").unwrap();
    let names = cache.index_slot().root().unwrap();
    let root = || index_root(&engine.region, names, b"by_id").unwrap();
    let before = root();
    let read = cache.indexes().unwrap().with_steady_roots(|| {
        let read = root();
        engine.compact().unwrap();
        read
    });
    assert!(read == root() && read != before);
}

#[test]
fn a_compaction_names_damage_and_the_region_still_takes_writes() {
    let (mut files, _) = sparse(300);
    let name = main_file(&files, 2);
    let pages = files.get_mut(&name).unwrap().chunks_mut(PAGE_SIZE);
    pages.skip(40).step_by(2).for_each(|page| page[100] ^= 1);
    let engine = Setup::roomy(LOG_ONLY).open(&disk_with(&files)).unwrap();
    assert_fails(engine.compact(), ErrorKind::Corrupted, "in cache \"key1\"");
    put("hash1", 1, 9).run(&engine).unwrap();
    engine.drop_cache("key1").unwrap();
    engine.compact().unwrap();
    engine.verify().unwrap();
}

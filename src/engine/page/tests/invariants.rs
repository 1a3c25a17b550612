//! The invariants that a sweep would break only by luck.

use std::sync::Barrier;

use super::client::{CACHES, Client, Crash, StepGenerator};
use super::model::{KeyChange, Model, ScriptStep, get, noise, open_cache};
use super::*;
use crate::error::ErrorKind::{Closed, Io};
use crate::metrics::Metric;
use crate::page_store::PageStore;
use crate::storage::Engine;
use crate::wal::{Lsn, Replay, WalConfig};

/// A new region with some entries in each cache.
fn begin(setup: Setup, disk: &Arc<SimDisk>) -> (PageEngine, Model) {
    let engine = setup.open(disk).unwrap();
    let mut model = Model::default();
    let steps =
        [CACHES.map(ScriptStep::Create).to_vec(), StepGenerator::new(0).writes(40)].concat();
    steps.iter().for_each(|step| model.run(&engine, step));
    (engine, model)
}

fn put(cache: &'static str, key: &[u8], value: &[u8]) -> KeyChange {
    KeyChange { cache, key: key.into(), value: Some(value.into()) }
}

#[test]
fn racing_writes_to_one_key_are_replayed_in_the_order_that_they_were_applied() {
    for wal_mode in [WalMode::LogOnly, WalMode::Fsync] {
        let setup = Setup::roomy(wal_mode);
        let disk = SimDisk::new(0);
        let engine = begin(setup, &disk).0;
        let start = Barrier::new(4);
        let write = |thread: u8| {
            for round in 0..300u32 {
                let changes = CACHES.map(|it| put(it, &round.to_be_bytes(), &[thread; 9]));
                start.wait();
                match thread {
                    0 => ScriptStep::Batch(changes.into()).run(&engine).unwrap(),
                    _ => changes
                        .into_iter()
                        .for_each(|it| ScriptStep::Write(it).run(&engine).unwrap()),
                }
            }
        };
        thread::scope(|scope| (0..4).for_each(|thread| _ = scope.spawn(move || write(thread))));
        assert_eq!(engine.metric(Metric::Checkpoints).unwrap(), 0);
        Model::of(&engine).unwrap().assert_is_in(&setup.open(&disk.restart()).unwrap());
    }
}

#[test]
fn after_a_failed_sync_in_the_background_nothing_is_acknowledged_and_reads_go_on() {
    let setup = Setup { sync_interval: Duration::from_millis(1), ..Setup::roomy(WalMode::LogOnly) };
    let disk = SimDisk::new(0);
    let (engine, mut model) = begin(setup, &disk);
    engine.sync().unwrap();
    let mut client = Client::new(setup.wal_mode, model.clone());
    disk.inject(0, Fault::FailedSync);
    let last = ScriptStep::Write(put("key1", b"last", b""));
    client.run(&engine, &disk, std::slice::from_ref(&last));
    model.apply(&last);
    eventually(|| disk.contents("log-failed").is_some());

    let batch = StepGenerator::new(1).batch(3);
    for step in [
        last,
        batch,
        ScriptStep::Clear("key1"),
        ScriptStep::Drop("key1"),
        ScriptStep::Create("new"),
    ] {
        assert_fails(step.run(&engine), Io, "cannot sync");
    }
    assert_fails(engine.sync(), Io, "until it is reopened");
    assert_fails(engine.checkpoint(), Io, "until it is reopened");
    model.assert_is_in(&engine);
    assert_fails(engine.close(), Io, "cannot sync");
    client.reopen(setup, &disk.power_cut(), Crash::PowerCut);
}

fn stored_position(disk: &Arc<SimDisk>) -> Lsn {
    Lsn(PageStore::open(disk.clone(), None, &mut || unreachable!()).unwrap().replay_from())
}

/// Cuts the power, and asserts that the WAL leads from `from` to the manifest's position.
fn assert_wal_reaches_checkpoint(disk: &SimDisk, from: Lsn) {
    for _ in 0..4 {
        let disk = disk.power_cut();
        let config = WalConfig {
            segment_size: 0,
            mapped: false,
            sync_interval: None,
            keep_bytes: 0,
            archive_bytes: 0,
        };
        let goal = stored_position(&disk);
        let mut replay = Replay::open(disk, from, config).unwrap();
        while replay.position() < goal {
            assert!(replay.next().unwrap().is_some(), "the WAL ends before the checkpoint");
        }
    }
}

#[test]
fn the_wal_is_durable_through_a_checkpoint_before_that_is_committed() {
    let prepare = |seed, writes| {
        let disk = SimDisk::new(seed);
        let (engine, mut model) = begin(Setup::roomy(WalMode::LogOnly), &disk);
        engine.checkpoint().unwrap();
        let from = Lsn(engine.region.checkpointer().unwrap().store.replay_from());
        StepGenerator::new(1).writes(writes).iter().for_each(|step| model.run(&engine, step));
        (disk, engine, from)
    };
    let (unsynced, _killed, from) = prepare(0, 60);
    sweep(
        Fault::Kill,
        |_| unsynced.restart(),
        |disk| {
            let _replayed = Setup::tiny(WalMode::LogOnly).open(disk);
            assert_wal_reaches_checkpoint(disk, from);
        },
    );
    let is_done_before = |at| {
        let (disk, engine, from) = prepare(at, 5);
        disk.inject(disk.operations() + at, Fault::Kill);
        let is_done = engine.checkpoint().is_ok();
        assert_wal_reaches_checkpoint(&disk, from);
        is_done
    };
    assert!((0..).position(is_done_before) > Some(5));
}

#[test]
fn a_checkpoint_covers_a_change_that_dirties_no_page() {
    let setup = Setup::roomy(WalMode::None);
    let disk = SimDisk::new(0);
    let (engine, mut model) = begin(setup, &disk);
    engine.checkpoint().unwrap();
    model.run(&engine, &ScriptStep::Clear("hash2"));
    assert_eq!(engine.region.memory.dirty().unwrap().in_current(), 0);
    engine.close().unwrap();
    model.assert_is_in(&setup.open(&disk.power_cut()).unwrap());
}

#[test]
fn a_checkpoint_waits_for_a_page_that_replacement_is_writing_to_its_delta() {
    let setup = Setup::roomy(WalMode::None);
    let disk = SimDisk::new(0);
    let (engine, mut model) = begin(setup, &disk);
    let frames = engine.region.memory.frame_count();
    model.run(&engine, &ScriptStep::Write(put("key1", b"long", &noise(0, frames / 4 * PAGE_SIZE))));
    thread::scope(|scope| {
        let stall = Stall::begin(&disk, Fault::Stall);
        // As a reader does that finds no clean frame, without the checkpoint lock.
        scope.spawn(|| engine.region.memory.dirty().unwrap().make_room(frames).unwrap());
        disk.wait_until_stalled();
        let checkpoint = scope.spawn(|| engine.checkpoint().unwrap());
        eventually(|| engine.region.memory.dirty().unwrap().in_current() == 0);
        // A checkpoint that waits gives no sign. This pause lets one that wrongly goes on do so.
        (0..2000).take_while(|_| !checkpoint.is_finished()).for_each(|_| thread::yield_now());
        assert_eq!(engine.metric(Metric::Checkpoints).unwrap(), 0);
        drop(stall);
    });
    model.assert_is_in(&setup.open(&disk.power_cut()).unwrap());
}

#[test]
fn a_cache_that_is_dropped_or_cleared_during_a_checkpoint_is_whole_in_it_and_gone_after_it() {
    for is_closed in [false, true] {
        let setup = Setup::roomy(WalMode::None);
        let disk = SimDisk::new(0);
        let (engine, mut model) = begin(setup, &disk);
        let before = model.clone();
        let old = open_cache(&engine, "key1").unwrap();
        thread::scope(|scope| {
            let _stall = Stall::begin(&disk, Fault::StallWrites);
            scope.spawn(|| engine.checkpoint().unwrap());
            disk.wait_until_stalled();
            let steps =
                [ScriptStep::Drop("key1"), ScriptStep::Create("key1"), ScriptStep::Clear("hash2")];
            steps
                .iter()
                .chain(&StepGenerator::new(1).writes(20))
                .for_each(|step| model.run(&engine, step));
        });
        assert_fails(get(&*old, b"any"), Closed, "dropped");
        assert_fails(old.write(b"any", b"", Owner::NOBODY), Closed, "dropped");
        model.assert_is_in(&engine);
        if !is_closed {
            before.assert_is_in(&setup.open(&disk.power_cut()).unwrap());
            continue;
        }
        engine.close().unwrap();
        assert!(!image(&disk).keys().any(|name| name.starts_with("part-1-")));
        model.assert_is_in(&setup.open(&disk.power_cut()).unwrap());
    }
}

/// Some of these lengths leave the end of an overflow page unused.
#[test]
fn no_byte_of_a_dropped_cache_reaches_the_file_of_one_that_gets_its_frames() {
    const MARK: u8 = 0xAA;
    let disk = SimDisk::new(0);
    let engine = Setup::roomy(WalMode::None).open(&disk).unwrap();
    open_cache(&engine, "key1")
        .unwrap()
        .write(b"", &vec![MARK; 400 * PAGE_SIZE], Owner::NOBODY)
        .unwrap();
    engine.drop_cache("key1").unwrap();
    let cache = open_cache(&engine, "hash1").unwrap();
    for len in PAGE_SIZE - 100..PAGE_SIZE {
        cache.write(&(len as u16).to_be_bytes(), &vec![0; len], Owner::NOBODY).unwrap();
    }
    engine.close().unwrap();
    for (name, bytes) in image(&disk) {
        assert!(!bytes.windows(6).any(|bytes| bytes == [MARK; 6]), "{name}");
    }
}

#[test]
fn closing_under_writers_and_checkpoints_keeps_what_was_acknowledged_and_leaves_nothing_running() {
    for seed in 0..60 {
        let wal_mode = [WalMode::Fsync, WalMode::LogOnly, WalMode::None][seed as usize % 3];
        let tiny = Setup::tiny(wal_mode);
        let disk = SimDisk::new(seed);
        let setup = if seed % 2 == 0 { tiny } else { tiny.physical() };
        let (engine, mut model) = begin(setup, &disk);
        let until = disk.operations() + 5 * seed;
        thread::scope(|scope| {
            scope.spawn(|| {
                let mut generator = StepGenerator::new(seed);
                let refusal = loop {
                    let step = generator.batch(3);
                    match step.run(&engine) {
                        Ok(()) => model.apply(&step),
                        refusal => break refusal,
                    }
                };
                assert_fails(refusal, Closed, "closed");
            });
            scope.spawn(|| while engine.checkpoint().is_ok() {});
            eventually(|| disk.operations() >= until);
            engine.close().unwrap();
        });
        // The background thread has given up its share.
        assert_eq!(Arc::strong_count(&engine.region), 1);
        let operations = disk.operations();
        drop(engine);
        assert_eq!((disk.operations(), disk.open_files()), (operations, 0));
        model.assert_is_in(&setup.open(&disk.power_cut()).unwrap());
    }
}

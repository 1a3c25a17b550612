//! A disk that is full or stalled, and a region that is too small for its partitions.

use super::client::{CACHES, Client, Crash, StepGenerator};
use super::model::{KeyChange, Model, ScriptStep, noise, open_cache, put, scan};
use super::*;
use crate::error::ErrorKind::DiskFull;
use crate::metrics::Metric;
use crate::page_store::INDEX_ENTRY_BYTES;
use crate::storage::Engine;

const WAL_MODES: [WalMode; 3] = [WalMode::Fsync, WalMode::LogOnly, WalMode::None];

fn both_ways(setup: Setup) -> [Setup; 2] {
    [setup, setup.physical()]
}

/// Tries a step until the disk has room for it.
fn insist(engine: &PageEngine, model: &mut Model, step: &ScriptStep) -> usize {
    let mut refusals = 0;
    eventually(|| {
        let refusal = step.run(engine).err();
        if let Some(error) = &refusal {
            assert_eq!(error.kind(), DiskFull, "{error}");
        }
        refusals += usize::from(refusal.is_some());
        refusal.is_none()
    });
    model.apply(step);
    refusals
}

#[test]
fn a_disk_of_any_size_refuses_writes_cleanly_and_takes_them_again_once_there_is_room() {
    let mut generator = StepGenerator::new(4);
    let mut steps = CACHES.map(ScriptStep::Create).to_vec();
    for _ in 0..20 {
        steps.extend([generator.writes(8), vec![generator.batch(3)]].concat());
    }
    let (mut opened, mut refused) = (0, 0);
    let rooms = WAL_MODES.into_iter().cycle().zip((0..90_000).step_by(1000));
    let cases = rooms.flat_map(|(mode, room)| both_ways(Setup::tiny(mode)).map(|it| (it, room)));
    for (setup, room) in cases {
        let _case = Case(format!("{setup:?} with {room} bytes"));
        let wal_mode = setup.wal_mode;
        let disk = SimDisk::new(room);
        let engine = setup.open(&disk).unwrap();
        let mut client = Client::new(wal_mode, Model::default());
        disk.set_capacity(disk.used_bytes() + room);
        client.run(&engine, &disk, &steps);
        assert!(client.errors.iter().all(|it| it.kind() == DiskFull), "{:?}", client.errors);
        refused += usize::from(!client.errors.is_empty());
        client.now.assert_is_in(&engine);

        if room % 2000 == 0 {
            let full = disk.restart();
            full.set_capacity(0);
            match setup.open(&full) {
                Ok(engine) => {
                    client.assert_permits(Crash::Kill, &Model::of(&engine).unwrap());
                    opened += 1;
                }
                refusal => assert_fails(refusal, DiskFull, "replaying the WAL needs room"),
            }
            full.set_capacity(u64::MAX);
            client.reopen(setup, &full, Crash::Kill);
        } else {
            disk.set_capacity(u64::MAX);
            let mut model = client.now;
            steps.iter().for_each(|step| model.run(&engine, step));
            engine.sync().unwrap();
            model.assert_is_in(&setup.open(&disk.power_cut()).unwrap());
        }
    }
    assert!(opened > 20 && refused > 90, "{opened} opened, and {refused} refused a write");
}

#[test]
fn a_replay_that_does_not_fit_in_memory_says_that_it_needs_room() {
    let disk = SimDisk::new(0);
    let engine = Setup::roomy(WalMode::LogOnly).open(&disk).unwrap();
    let mut model = Model::default();
    model.run(&engine, &ScriptStep::Create("key1"));
    (0..300).for_each(|number| model.run(&engine, &put("key1", number, 900)));
    let disk = disk.restart();
    let tiny = Setup::tiny(WalMode::LogOnly);
    disk.set_capacity(0);
    assert_fails(tiny.open(&disk), DiskFull, "replaying the WAL needs room on the disk");
    model.assert_is_in(&Setup::roomy(WalMode::LogOnly).open(&disk).unwrap());
    disk.set_capacity(u64::MAX);
    model.assert_is_in(&tiny.open(&disk).unwrap());
}

#[test]
fn a_drop_or_a_clear_gives_room_back_on_a_disk_without_one_free_byte() {
    for setup in WAL_MODES.map(Setup::roomy).into_iter().flat_map(both_ways) {
        for way_out in [ScriptStep::Drop("hash1"), ScriptStep::Clear("hash1")] {
            let wal_mode = setup.wal_mode;
            let disk = SimDisk::new(0);
            let engine = setup.open(&disk).unwrap();
            let mut model = Model::default();
            CACHES.into_iter().for_each(|name| model.run(&engine, &ScriptStep::Create(name)));
            (0..1000).for_each(|number| model.run(&engine, &put("hash1", number, 900)));
            engine.close().unwrap();

            let capacity = disk.used_bytes();
            disk.set_capacity(capacity);
            let engine = setup.open(&disk).unwrap();
            if wal_mode != WalMode::None {
                assert_fails(put("key1", 0, 900).run(&engine), DiskFull, "No space");
            }
            model.run(&engine, &way_out);
            if wal_mode == WalMode::None {
                engine.checkpoint().unwrap();
            }
            eventually(|| disk.used_bytes() < capacity / 2);
            model.run(&engine, &put("key1", 0, 900));
            engine.close().unwrap();
            assert!(disk.contents("manifest.reserve").is_some());
            model.assert_is_in(&setup.open(&disk).unwrap());
        }
    }
}

/// The checkpointer may give the reserve up, or set it aside again, in the midst of a drop.
#[test]
fn a_second_try_has_the_room_of_the_reserve_whatever_others_do_with_it() {
    let disk = SimDisk::new(0);
    let store =
        crate::page_store::PageStore::open(disk.clone(), Some(PAGE_SIZE), &mut || Ok(0)).unwrap();
    let need_room = || match disk.contents("manifest.reserve") {
        Some(_) => Err(crate::error::Error::new(DiskFull, "the reserve has the room")),
        None => Ok(()),
    };
    store.keep_reserve(0);
    let beside_keeping = || {
        store.keep_reserve(0);
        need_room()
    };
    store.with_reserve(beside_keeping).unwrap();

    store.keep_reserve(0);
    assert!(need_room().is_err());
    let beside_spending = || need_room().inspect_err(|_| store.with_reserve(need_room).unwrap());
    store.with_reserve(beside_spending).unwrap();
}

#[test]
fn a_drop_is_logged_in_a_small_segment_when_the_reserve_holds_no_large_one() {
    let setup = Setup { wal_size: 128 << 20, ..Setup::roomy(WalMode::LogOnly) };
    let disk = SimDisk::new(0);
    let engine = setup.open(&disk).unwrap();
    let mut model = Model::default();
    model.run(&engine, &ScriptStep::Create("key1"));
    disk.set_capacity(disk.used_bytes() + (340 << 10));
    // The smallest record, until not even that fits.
    while ScriptStep::Write(KeyChange { cache: "key1", key: [].into(), value: Some([].into()) })
        .run(&engine)
        .is_ok()
    {}
    model.run(&engine, &ScriptStep::Drop("key1"));
    model.assert_is_in(&setup.open(&disk.restart()).unwrap());
}

/// Fills the disk through one large cache, until a checkpoint is stuck with pages of all.
fn stuck(setup: Setup, disk: &Arc<SimDisk>) -> (PageEngine, Client) {
    let engine = setup.open(disk).unwrap();
    let mut model = Model::default();
    CACHES.into_iter().for_each(|name| model.run(&engine, &ScriptStep::Create(name)));
    (0..400).for_each(|number| model.run(&engine, &put("hash1", number, 900)));
    engine.checkpoint().unwrap();
    // More than the reserve has room for.
    for name in ["hash1", "key1"] {
        (0..200).for_each(|number| model.run(&engine, &put(name, number, 800)));
    }
    engine.sync().unwrap();
    disk.set_capacity(disk.used_bytes() + (20 << 10));
    assert_fails(engine.checkpoint(), DiskFull, "the checkpoint failed");
    (engine, Client::new(setup.wal_mode, model))
}

#[test]
fn a_checkpoint_that_lacks_room_takes_that_of_a_cache_which_is_dropped_since() {
    let setup = Setup::roomy(WalMode::LogOnly);
    for way_out in [ScriptStep::Drop("hash1"), ScriptStep::Clear("hash1")] {
        let steps = [put("hash1", 7, 9), way_out, ScriptStep::Create("hash1"), put("hash1", 8, 9)];
        let is_done_before = |at| {
            let disk = SimDisk::new(at);
            let _case = Case(format!("operation {at}"));
            let (engine, mut client) = stuck(setup, &disk);
            disk.inject(disk.operations() + at, Fault::Kill);
            client.run(&engine, &disk, &steps);
            // A try that was under way at the drop may still fail.
            eventually(|| disk.is_down() || engine.checkpoint().is_ok());
            assert!(client.errors.is_empty(), "{:?}", client.errors);
            let is_done = !disk.is_down();

            let disk = disk.power_cut();
            disk.set_capacity(u64::MAX);
            let (engine, found) = client.reopen(setup, &disk, Crash::PowerCut);
            engine.close().unwrap();
            found.assert_is_in(&setup.open(&disk).unwrap());
            is_done
        };
        assert!((0..).position(is_done_before) > Some(10));
    }
}

#[test]
fn a_wal_that_fills_the_disk_before_a_checkpoint_is_due_brings_one_on() {
    let setup = Setup::roomy(WalMode::LogOnly);
    let disk = SimDisk::new(0);
    let engine = setup.open(&disk).unwrap();
    let mut model = Model::default();
    disk.set_capacity(disk.used_bytes() + setup.wal_size / 4);
    model.run(&engine, &ScriptStep::Create("key1"));
    let refusals =
        (0..4000).map(|number| insist(&engine, &mut model, &put("key1", number % 9, 900)));
    assert!(refusals.sum::<usize>() > 0);
    model.assert_is_in(&setup.open(&disk.restart()).unwrap());
}

/// A disk without a free byte, most of which is WAL that no replay needs. Some writes have come
/// since the last checkpoint.
fn full_of_old_wal(archive_size: u64) -> (Setup, Arc<SimDisk>, PageEngine, Model) {
    let setup = Setup { archive_size, ..Setup::roomy(WalMode::LogOnly) };
    let disk = SimDisk::new(0);
    let engine = setup.open(&disk).unwrap();
    let mut model = Model::default();
    model.run(&engine, &ScriptStep::Create("key1"));
    (0..2000).for_each(|number| model.run(&engine, &put("key1", number % 9, 900)));
    engine.checkpoint().unwrap();
    (0..250).for_each(|number| model.run(&engine, &put("key1", number, 900)));
    disk.set_capacity(disk.used_bytes());
    (setup, disk, engine, model)
}

#[test]
fn a_checkpoint_that_lacks_room_takes_that_of_spare_and_archived_wal_segments() {
    for (archive_size, is_killed) in [(0, false), (0, true), (4 << 20, false), (4 << 20, true)] {
        let (setup, mut disk, mut engine, model) = full_of_old_wal(archive_size);
        if is_killed {
            disk = disk.restart();
            engine = setup.open(&disk).unwrap();
        }
        engine.checkpoint().unwrap();
        model.assert_is_in(&setup.open(&disk.power_cut()).unwrap());
    }
}

#[test]
fn a_replay_that_lacks_room_takes_that_of_spare_segments_and_the_oldest_archived_ones() {
    for archive_size in [0, 4 << 20] {
        let (_, killed, _engine, model) = full_of_old_wal(archive_size);
        let tiny = Setup { archive_size, ..Setup::tiny(WalMode::LogOnly) };
        let disk = killed.restart();
        model.assert_is_in(&tiny.open(&disk).unwrap());
        let has_archive = image(&disk).keys().any(|name| name.starts_with("log-archive-"));
        assert_eq!(has_archive, archive_size > 0);
    }
}

#[test]
fn a_batch_of_more_pages_than_memory_holds_takes_the_room_of_the_archive() {
    for setup in both_ways(Setup { archive_size: 1 << 30, ..Setup::tiny(WalMode::LogOnly) }) {
        let disk = SimDisk::new(0);
        let engine = setup.open(&disk).unwrap();
        let mut model = Model::default();
        model.run(&engine, &ScriptStep::Create("key1"));
        (0..1000).for_each(|number| model.run(&engine, &put("key1", number % 9, 900)));
        engine.checkpoint().unwrap();
        disk.set_capacity(disk.used_bytes());
        let changes = (0..150).flat_map(|number| put("key1", number, 900).changes().to_vec());
        model.run(&engine, &ScriptStep::Batch(changes.collect()));
        model.assert_is_in(&setup.open(&disk.restart()).unwrap());
    }
}

#[test]
fn what_a_crash_leaves_of_a_record_longer_than_the_wal_holds_up_no_writer() {
    let setup = Setup::tiny(WalMode::LogOnly);
    let disk = SimDisk::new(0);
    let engine = setup.open(&disk).unwrap();
    let mut model = Model::default();
    model.run(&engine, &ScriptStep::Create("key1"));
    engine.region.checkpointer().unwrap().stop();
    let wal = engine.region.wal().unwrap();
    wal.append(&[&noise(0, 2 * setup.wal_size as usize)]).unwrap();
    let mut image = image(&disk.restart());
    // The last fragment is torn.
    let has_records = |bytes: &Vec<u8>| bytes[512..].iter().any(|byte| *byte != 0);
    let mut segments = image.iter_mut().rev().filter(|(name, _)| name.starts_with("log-"));
    segments.find(|(_, bytes)| has_records(bytes)).unwrap().1[512..].fill(0);

    let engine = setup.open(&disk_with(&image)).unwrap();
    thread::scope(|scope| {
        let writer = scope.spawn(|| model.run(&engine, &put("key1", 0, 9)));
        let _release = Closing(&engine);
        eventually(|| writer.is_finished());
        engine.checkpoint().unwrap();
        assert!(engine.region.wal().unwrap().live_bytes() < setup.wal_size / 2);
    });
}

/// Closes a region, so that a failed assertion leaves no writer waiting.
struct Closing<'a>(&'a PageEngine);

impl Drop for Closing<'_> {
    fn drop(&mut self) {
        let _ = self.0.close();
    }
}

#[test]
fn on_a_stalled_disk_with_a_tiny_buffer_writers_wait_and_resume_while_reads_go_on() {
    const KEYS: u32 = 600;
    for roomy in WAL_MODES.map(Setup::roomy).into_iter().flat_map(both_ways) {
        let setup = Setup { max_size: 400 << 10, buffer_size: 1 << 10, ..roomy };
        let disk = SimDisk::new(0);
        let engine = setup.open(&disk).unwrap();
        let mut model = Model::default();
        CACHES.into_iter().for_each(|name| model.run(&engine, &ScriptStep::Create(name)));
        (0..KEYS).for_each(|number| model.run(&engine, &put("hash1", number, 900)));
        engine.checkpoint().unwrap();
        let written = ["key1", "hash2"];
        for name in written {
            (0..30).for_each(|number| model.run(&engine, &put(name, number, 800)));
        }
        let overwrites = |name| (0..KEYS).map(move |number| put(name, number, 900));
        thread::scope(|scope| {
            let engine = &engine;
            let _stall = Stall::begin(&disk, Fault::StallWrites);
            scope.spawn(|| engine.checkpoint().unwrap());
            disk.wait_until_stalled();
            let writers = written.map(|name| {
                scope.spawn(move || overwrites(name).for_each(|step| step.run(engine).unwrap()))
            });
            for _ in 0..5 {
                assert!(scan(&open_cache(engine, "hash1").unwrap()).unwrap() == model.0["hash1"]);
            }
            assert!(!writers.iter().any(|writer| writer.is_finished()));
        });
        written.into_iter().flat_map(overwrites).for_each(|step| model.apply(&step));
        engine.sync().unwrap();
        model.assert_is_in(&setup.open(&disk.power_cut()).unwrap());
    }
}

#[test]
fn four_mebibytes_with_1024_partitions_keep_going_on_few_descriptors() {
    let setup = Setup { page_size: 4096, buffer_size: 512 << 10, ..Setup::roomy(WalMode::LogOnly) };
    both_ways(setup).into_iter().for_each(keep_going_with_1024_partitions);
}

fn keep_going_with_1024_partitions(setup: Setup) {
    let disk = SimDisk::new(0);
    let engine = setup.open(&disk).unwrap();
    let mut model = Model::default();
    model.run(&engine, &ScriptStep::Create("hash1024"));
    let steps =
        |thread: u32| (0..5000u32).map(move |number| put("hash1024", 2 * number + thread, 100));
    thread::scope(|scope| {
        for thread in 0..2 {
            let engine = &engine;
            scope.spawn(move || steps(thread).for_each(|step| step.run(engine).unwrap()));
        }
    });
    (0..2).flat_map(steps).for_each(|step| model.apply(&step));
    eventually(|| engine.metric(Metric::Checkpoints).unwrap() > 0);
    assert!(disk.most_open_files() < 100, "{}", disk.most_open_files());
    // The system may forget a failed write-back once the descriptor is closed.
    assert!(disk.most_bytes_closed_unsynced() < setup.page_size);
    model.assert_is_in(&setup.open(&disk.restart()).unwrap());
}

#[test]
fn a_writer_whose_request_for_a_checkpoint_was_used_up_asks_again() {
    let engine = Setup::roomy(WalMode::LogOnly).physical().open(&SimDisk::new(0)).unwrap();
    let region = &*engine.region;
    let began = Instant::now();
    let checkpointer = region.checkpointer().unwrap();
    let has_none = || {
        assert!(began.elapsed() < Duration::from_secs(120), "it never happened");
        checkpointer.finished.count() == 0
    };
    checkpointer.wait_while(region, has_none).unwrap();
}

#[test]
fn new_pages_that_bypass_the_delta_bring_on_a_checkpoint_before_their_fingerprints_outgrow_memory()
{
    let engine = Setup::roomy(WalMode::None).open(&SimDisk::new(0)).unwrap();
    let region = &*engine.region;
    let (checkpointer, dirty) = (region.checkpointer().unwrap(), region.memory.dirty());
    checkpointer.stop();
    let half = region.memory.max_indexed_pages() / 2;
    for number in 0..1000 {
        put("hash1", number, 100_000).run(&engine).unwrap();
        dirty.unwrap().write_ahead().unwrap();
        let fingerprints = checkpointer.store.fingerprint_entries();
        assert_eq!(checkpointer.is_due(region), fingerprints >= half);
        if fingerprints >= half {
            break;
        }
    }
    let counted = engine.metric(Metric::MemoryDeltaIndexBytes).unwrap() as usize;
    assert!(checkpointer.store.indexed_pages() < 100 && counted >= half * INDEX_ENTRY_BYTES);
}

//! Checkpoints in place: their records, their markers, and the repair after a crash.

use super::client::{CACHES, Client, StepGenerator};
use super::model::{Model, ScriptStep, get, open_cache, put, scan};
use super::*;
use crate::error::ErrorKind::{Corrupted, DiskFull, Io};
use crate::memory::{self, PageRecord};
use crate::metrics::Metric;
use crate::page_store::{PageKey, PageStore};
use crate::storage::Engine;
use crate::wal::{Lsn, Replay, WalConfig};

fn roomy() -> Setup {
    Setup::roomy(WalMode::LogOnly).physical()
}

fn store_of(image: &Image) -> PageStore {
    PageStore::open(disk_with(image), None, &mut || unreachable!()).unwrap()
}

fn is_started(image: &Image) -> bool {
    store_of(image).repair_from().is_some()
}

/// Every page of the main files.
fn pages_of(image: &Image) -> BTreeMap<PageKey, Vec<u8>> {
    let store = store_of(image);
    let mut pages = BTreeMap::new();
    assert!(!store.has_unmerged());
    for space in store.spaces() {
        for key in (0..space.pages()).map(|index| PageKey::new(space.id(), index)) {
            let page = pages.entry(key).or_insert(vec![0; PAGE_SIZE]);
            store.read(key, page, &mut |_, _| Ok(())).unwrap();
        }
    }
    pages
}

/// The records of the WAL and its archive, from `from` on.
fn records_of(image: &Image, from: u64) -> Vec<Vec<u8>> {
    let unarchived =
        image.iter().map(|(name, bytes)| (name.replace("archive-", ""), bytes.clone()));
    let config = WalConfig {
        segment_size: 0,
        mapped: false,
        sync_interval: None,
        keep_bytes: 0,
        archive_bytes: 0,
    };
    let mut replay = Replay::open(disk_with(&unarchived.collect()), Lsn(from), config).unwrap();
    std::iter::from_fn(|| replay.next().unwrap().map(<[u8]>::to_vec)).collect()
}

/// Checkpoints come unasked, while three threads change pages and replacement writes them.
#[test]
fn the_physical_records_applied_to_one_checkpoint_give_the_next_byte_for_byte() {
    let setup =
        Setup { max_size: 450 << 10, buffer_size: 8 << 10, archive_size: 1 << 30, ..roomy() };
    let disk = SimDisk::new(0);
    let mut checkpoints = 0;
    let engine = setup.open(&disk).unwrap();
    CACHES.into_iter().for_each(|name| ScriptStep::Create(name).run(&engine).unwrap());
    engine.close().unwrap();

    for round in 0..30 {
        let before = image(&disk);
        let engine = setup.open(&disk).unwrap();
        if round % 7 == 6 {
            ScriptStep::Clear(CACHES[round as usize % 3]).run(&engine).unwrap();
        }
        let work = |owner: u8| {
            let mut generator =
                StepGenerator { owner, ..StepGenerator::new(3 * round + u64::from(owner)) };
            let steps =
                [generator.writes(if round % 2 == 0 { 5 } else { 150 }), vec![generator.batch(3)]];
            steps.concat().iter().for_each(|step| step.run(&engine).unwrap());
        };
        thread::scope(|scope| (0..3).for_each(|owner| _ = scope.spawn(move || work(owner))));
        engine.close().unwrap();

        let after = image(&disk);
        let (last, next) = (store_of(&before), store_of(&after));
        let mut pages = pages_of(&before);
        let mut changed = BTreeMap::new();
        for record in records_of(&after, last.replay_from()) {
            match PageRecord::decode(&record).unwrap() {
                Some(PageRecord::Image(key, runs)) => {
                    assert!(changed.insert(key, vec![0; PAGE_SIZE]).is_none(), "a second image");
                    runs.apply(changed.get_mut(&key).unwrap()).unwrap();
                }
                Some(PageRecord::Diff(key, runs)) => {
                    runs.apply(changed.get_mut(&key).expect("a diff before the image")).unwrap();
                }
                Some(PageRecord::Checkpoint(number)) => {
                    let stamp = next.lineage().stamp(number);
                    changed.values_mut().for_each(|page| memory::seal(page, &stamp));
                    pages.append(&mut changed);
                    checkpoints += 1;
                }
                None => {}
            }
        }
        pages.retain(|key, _| next.space(key.space()).is_some());
        assert!(pages == pages_of(&after), "the pages differ in round {round}");
        assert_eq!(checkpoints, next.last_checkpoint() - 1, "a checkpoint was not in place");
    }
    assert!(checkpoints > 45, "{checkpoints}");
}

/// A region with more partitions than the store keeps open, and changes for its second checkpoint.
fn changed(setup: Setup, seed: u64) -> (Arc<SimDisk>, PageEngine, Model) {
    let disk = SimDisk::new(seed);
    let mut generator = StepGenerator::new(0);
    generator.caches = vec!["key1", "hash11"];
    let engine = setup.open(&disk).unwrap();
    let mut model = Model::default();
    let steps = [
        vec![ScriptStep::Create("key1"), ScriptStep::Create("hash11")],
        generator.writes(80),
        vec![ScriptStep::Checkpoint, ScriptStep::Create("hash1"), put("hash1", 0, 3000)],
        generator.writes(150),
    ];
    steps.concat().iter().for_each(|step| model.run(&engine, step));
    (disk, engine, model)
}

/// Killed between the two markers, the given number of operations after the first.
fn killed_in_place(operations: usize) -> (Arc<SimDisk>, Model) {
    let attempt = |at| {
        let (disk, engine, model) = changed(roomy(), at);
        disk.inject(disk.operations() + at, Fault::Kill);
        assert!(engine.checkpoint().is_err(), "no checkpoint was written in place");
        is_started(&image(&disk.restart())).then_some((disk, model))
    };
    (0..).step_by(5).filter_map(attempt).nth(operations / 5).unwrap()
}

#[test]
fn a_power_cut_anywhere_in_a_checkpoint_of_many_files_is_repaired() {
    let mut repairs = 0;
    let is_done_before = |at| {
        let _case = Case(format!("operation {at}"));
        let (disk, engine, model) = changed(roomy(), at);
        disk.inject(disk.operations() + at, Fault::PowerCut);
        let is_done = engine.checkpoint().is_ok();
        for _ in 0..3 {
            let disk = disk.power_cut();
            let found = image(&disk);
            let engine = roomy().open(&disk).unwrap();
            engine.verify().unwrap();
            if store_of(&found).last_checkpoint() == 2 {
                model.assert_is_in(&engine);
            }
            repairs += usize::from(is_started(&found));
            disk.restart();
        }
        is_done
    };
    assert!((0..).position(is_done_before) > Some(50));
    assert!(repairs > 100, "{repairs}");
}

/// The tiny region has no room for all the pages, so it reads some back.
#[test]
fn a_fault_at_any_operation_of_a_repair_does_no_harm() {
    let (killed, model) = killed_in_place(40);
    let setup = Setup::tiny(WalMode::LogOnly);
    let spaces = store_of(&image(&killed.restart())).spaces();
    let pages: u32 = spaces.iter().map(|space| space.pages()).sum();
    assert!(pages as usize * PAGE_SIZE > setup.max_size as usize / 2);
    for fault in [Fault::PowerCut, Fault::Io, Fault::NoSpace] {
        sweep(
            fault,
            |_| killed.power_cut(),
            |disk| {
                let _may_fail = setup.open(disk);
                let disk = disk.restart();
                model.assert_is_in(&roomy().open(&disk).unwrap());
                model.assert_is_in(&roomy().open(&disk.power_cut()).unwrap());
            },
        );
    }
}

#[test]
fn a_repair_needs_no_room_but_the_reserve() {
    let (killed, model) = killed_in_place(0);
    let disk = killed.restart();
    disk.set_capacity(disk.used_bytes());
    model.assert_is_in(&roomy().open(&disk).unwrap());
    let disk = killed.restart();
    disk.set_capacity(0);
    assert_fails(roomy().open(&disk), DiskFull, "needs room on the disk");
}

#[test]
fn a_repair_that_lacks_its_wal_fails_and_one_that_lacks_a_file_waits_for_it() {
    let (killed, mut model) = killed_in_place(30);
    let whole = image(&killed.restart());
    let mut cut = whole.clone();
    let first = format!("log-{:016x}", store_of(&whole).repair_from().unwrap() >> 24);
    cut.retain(|name, _| *name != first);
    assert_fails(roomy().open(&disk_with(&cut)), Corrupted, first);

    let mut cut = whole.clone();
    let end = store_of(&whole).replay_from();
    let last = cut.get_mut(&format!("log-{:016x}", end >> 24)).unwrap();
    last[end as usize % (1 << 24) - 16..].fill(0);
    assert_fails(roomy().open(&disk_with(&cut)), Corrupted, "lacks the record of checkpoint 2");

    let disk = disk_with(&whole);
    let file = main_file(&whole, 1);
    disk.set_contents(&file, None);
    let engine = roomy().open(&disk).unwrap();
    assert_fails(put("hash1", 0, 0).run(&engine), Corrupted, "cleared, dropped or restored");
    assert_fails(engine.close(), Corrupted, &file);
    let mut restored = image(&disk);
    restored.insert(file.clone(), whole[&file].clone());
    model.assert_is_in(&roomy().open(&disk_with(&restored)).unwrap());

    let engine = roomy().open(&disk).unwrap();
    [ScriptStep::Drop("key1"), put("hash1", 1, 9)].iter().for_each(|step| model.run(&engine, step));
    engine.close().unwrap();
    model.assert_is_in(&roomy().open(&disk).unwrap());
}

#[test]
fn a_full_disk_is_met_before_the_start_marker() {
    let (disk, engine, model) = changed(roomy(), 0);
    engine.sync().unwrap();
    disk.set_capacity(disk.used_bytes() + (8 << 10));
    assert_fails(engine.checkpoint(), DiskFull, "the checkpoint failed");
    let full = disk.restart();
    full.set_capacity(0);
    model.assert_is_in(&roomy().open(&full).unwrap());
}

#[test]
fn a_region_goes_on_in_the_other_mode_after_a_close_or_a_crash() {
    let mut disk = SimDisk::new(0);
    let mut state = Model::default();
    for round in 0..8 {
        let delta = Setup::tiny(WalMode::LogOnly);
        let setup = if round % 2 == 0 { delta.physical() } else { delta };
        let engine = setup.open(&disk).unwrap();
        let mut client = Client::new(delta.wal_mode, state);
        client.now.assert_is_in(&engine);
        client.run(&engine, &disk, &StepGenerator::new(round).script());
        if round < 4 {
            client.close(&engine, &disk);
        }
        assert!(client.errors.is_empty(), "{:?}", client.errors);
        disk = disk.restart();
        state = client.now;
    }
}

#[test]
fn only_a_write_of_more_pages_than_memory_holds_takes_its_checkpoint_through_a_delta() {
    let setup =
        Setup { max_size: 400 << 10, buffer_size: 16 << 10, archive_size: 1 << 30, ..roomy() };
    let disk = SimDisk::new(0);
    let engine = setup.open(&disk).unwrap();
    let mut model = Model::default();
    let start = store_of(&image(&disk)).replay_from();
    let frames = engine.region.memory.frame_count();
    let batch = |len| {
        ScriptStep::Batch(
            (0..len).flat_map(|at| put("hash1", at, 900).changes().to_vec()).collect(),
        )
    };
    model.run(&engine, &ScriptStep::Create("hash1"));
    for round in 0..20 {
        (0..10 * round).for_each(|number| model.run(&engine, &put("hash1", number, 900)));
        model.run(&engine, &batch(if round == 10 { 2 * frames } else { frames / 2 } as u32));
        model.run(&engine, &put("hash1", 1000 + round, frames / 4 * PAGE_SIZE));
    }
    assert!(engine.metric(Metric::PagesReplaced).unwrap() > 0);
    engine.close().unwrap();

    let closed = image(&disk);
    let is_checkpoint = |record: &&Vec<u8>| {
        matches!(PageRecord::decode(record), Ok(Some(PageRecord::Checkpoint(_))))
    };
    let in_place = records_of(&closed, start).iter().filter(is_checkpoint).count() as u64;
    assert_eq!(in_place + 1, store_of(&closed).last_checkpoint());
    model.assert_is_in(&setup.open(&disk).unwrap());
}

#[test]
fn a_failed_sync_of_page_records_ends_writing_also_where_no_write_is_logged() {
    let setup = Setup::roomy(WalMode::None).physical();
    let disk = SimDisk::new(0);
    let engine = setup.open(&disk).unwrap();
    let mut model = Model::default();
    disk.inject(0, Fault::FailedSync);
    model.run(&engine, &ScriptStep::Create("key1"));
    assert!(disk.has_struck());
    for step in [ScriptStep::Clear("key1"), put("key1", 0, 9)] {
        assert_fails(step.run(&engine), Io, "cannot sync");
    }
    model.assert_is_in(&engine);
}

#[test]
fn a_file_or_a_manifest_from_before_a_checkpoint_in_place_is_reported() {
    let (disk, engine, _) = changed(roomy(), 0);
    let before = image(&disk);
    engine.close().unwrap();
    let after = image(&disk);
    let with_old = |name: &String| {
        let disk = disk_with(&after);
        disk.set_contents(name, Some(before[name].clone()));
        roomy().open(&disk).and_then(|engine| engine.verify())
    };
    let files = before.keys().filter(|name| name.starts_with("part-"));
    let changed: Vec<_> = files.filter(|name| before[*name] != after[*name]).collect();
    assert!(changed.len() > 10);
    changed.into_iter().for_each(|name| assert_fails(with_old(name), Corrupted, "another time"));
    assert_fails(with_old(&"manifest".into()), Corrupted, "does not fit the files beside it");
}

/// The drop must be committed before the merge, which cannot write to the missing file.
#[test]
fn a_checkpoint_after_an_unmerged_delta_goes_through_a_delta_too() {
    let attempt = |at| {
        let (disk, engine, model) = changed(Setup::roomy(WalMode::LogOnly), at);
        disk.inject(disk.operations() + at, Fault::Kill);
        let _may_fail = engine.checkpoint();
        let killed = image(&disk.restart());
        let store = store_of(&killed);
        (store.last_checkpoint() == 2 && store.has_unmerged()).then_some((killed, model))
    };
    let (killed, mut model) = (0..).step_by(20).find_map(attempt).unwrap();
    let disk = disk_with(&killed);
    disk.set_contents(&main_file(&killed, 1), None);
    let engine = roomy().open(&disk).unwrap();
    let steps = [ScriptStep::Drop("key1"), put("hash1", 0, 9), ScriptStep::Checkpoint];
    steps.iter().for_each(|step| model.run(&engine, step));
    model.assert_is_in(&roomy().open(&disk.power_cut()).unwrap());
}

#[test]
fn a_checkpoint_with_no_room_for_a_page_record_is_whole_or_absent_after_a_power_cut() {
    let setup = Setup::roomy(WalMode::None).physical();
    let first = SimDisk::new(0);
    let engine = setup.open(&first).unwrap();
    let mut before = Model::default();
    [ScriptStep::Create("key1"), put("key1", 0, 900)]
        .iter()
        .for_each(|step| before.run(&engine, step));
    engine.close().unwrap();
    let is_done_before = |at| {
        let disk = first.restart();
        let mut after = before.clone();
        let _case = Case(format!("{at}"));
        let engine = setup.open(&disk).unwrap();
        for (number, capacity) in [(1, 0), (2, u64::MAX)] {
            disk.set_capacity(capacity);
            after.run(&engine, &put("key1", number, 900));
        }
        disk.inject(disk.operations() + at, Fault::Kill);
        let is_done = engine.checkpoint().is_ok();
        let engine = setup.open(&disk.power_cut()).unwrap();
        engine.verify().unwrap();
        let found = Model::of(&engine).unwrap();
        assert!(found == after || found == before && !is_done);
        is_done
    };
    assert!((0..).position(is_done_before) > Some(5));
}

#[test]
fn after_a_failed_sync_in_place_no_read_shows_the_older_pages() {
    let setup = Setup { max_size: 300 << 10, ..roomy() };
    let first = SimDisk::new(0);
    let engine = setup.open(&first).unwrap();
    let mut before = Model::default();
    for name in ["hash1", "key1"] {
        before.run(&engine, &ScriptStep::Create(name));
        (0..300).for_each(|number| before.run(&engine, &put(name, number, 900)));
    }
    engine.close().unwrap();
    let closed = image(&first);
    let mut refusals = 0;
    // The disk draws whether reads still see what a failed sync has dropped.
    for seed in 0.. {
        if seed >= 40 && refusals > 0 {
            break;
        }
        assert!(seed < 2000, "no read meets a page that was lost");
        let disk = disk_with_seed(&closed, seed);
        let at = seed % 40;
        let engine = setup.open(&disk).unwrap();
        let cache = open_cache(&engine, "hash1").unwrap();
        let keys = before.0["hash1"].keys();
        keys.clone().take(8).for_each(|key| cache.write(key, &[7; 900], Owner::NOBODY).unwrap());
        disk.inject(disk.operations() + at, Fault::FailedSync);
        let _may_fail = engine.checkpoint();
        // This pushes the written pages out of memory.
        scan(&open_cache(&engine, "key1").unwrap()).unwrap();
        for key in keys.take(8) {
            match get(&*cache, key) {
                Ok(found) => assert_eq!(found.as_deref(), Some(&[7; 900][..]), "operation {at}"),
                refusal => {
                    assert_fails(refusal, Io, "cannot sync");
                    refusals += 1;
                }
            }
        }
    }
}

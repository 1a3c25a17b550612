//! How much of its volume a region takes, and when it gives the space back.

use super::client::{Client, Crash};
use super::model::{KeyChange, Model, ScriptStep, noise, open_cache, put};
use super::*;
use crate::error::ErrorKind::DiskFull;
use crate::metrics::Metric;
use crate::storage::Engine;

const MIB: u64 = 1 << 20;
/// Such an entry takes one page.
const VALUE_LEN: usize = 900;

/// Memory and the WAL's maximum are far larger than the data and the volume, as with the defaults.
fn by_default(wal_mode: WalMode) -> Setup {
    Setup { max_size: 64 * MIB, wal_size: 1 << 30, wal_size_adapts: true, ..Setup::roomy(wal_mode) }
}

fn volume(bytes: u64) -> Arc<SimDisk> {
    let disk = SimDisk::new(0);
    disk.set_capacity(bytes);
    disk
}

fn wal_bytes(disk: &SimDisk) -> u64 {
    let segments = disk.names().into_iter().filter(|name| name.starts_with("log-"));
    segments.filter_map(|name| disk.contents(&name)).map(|bytes| bytes.len() as u64).sum()
}

/// The puts that give each of `keys` keys a new value, in each of the `rounds`.
fn overwrites(keys: u32, rounds: std::ops::Range<u32>) -> impl Iterator<Item = ScriptStep> {
    (rounds.start * keys..rounds.end * keys).map(move |number| {
        let key = (number % keys).to_be_bytes().into();
        let value = noise(number.into(), VALUE_LEN);
        ScriptStep::Write(KeyChange { cache: "hash2", key, value: Some(value) })
    })
}

fn opened(setup: Setup, disk: &Arc<SimDisk>) -> (PageEngine, Model) {
    let engine = setup.open(disk).unwrap();
    let mut model = Model::default();
    model.run(&engine, &ScriptStep::Create("hash2"));
    (engine, model)
}

#[test]
fn data_that_takes_up_to_two_thirds_of_its_volume_is_overwritten_without_a_refusal() {
    let [log_only, fsync, no_wal] =
        [WalMode::LogOnly, WalMode::Fsync, WalMode::None].map(by_default);
    for setup in [log_only, log_only.physical(), fsync, no_wal, no_wal.physical()] {
        for (keys, rounds) in [(1000, 15), (8000, 3)] {
            let disk = volume(12 * MIB);
            let _case = Case(format!("{keys} keys with {setup:?}"));
            let (engine, mut model) = opened(setup, &disk);
            overwrites(keys, 0..rounds).for_each(|step| model.run(&engine, &step));
            engine.close().unwrap();
            model.assert_is_in(&setup.open(&disk).unwrap());
        }
    }
}

#[test]
fn a_small_data_set_keeps_a_small_wal_unless_wal_size_is_given() {
    let default = by_default(WalMode::LogOnly);
    for setup in [default, Setup { wal_size_adapts: false, ..default }] {
        let disk = SimDisk::new(0);
        let (engine, _) = opened(setup, &disk);
        let step = put("hash2", 0, 60_000);
        let mut peak = 0;
        for _ in 0..1200 {
            step.run(&engine).unwrap();
            peak = peak.max(disk.used_bytes());
        }
        assert!(if setup.wal_size_adapts { peak < 42 * MIB } else { peak > 68 * MIB }, "{peak}");
    }
}

#[test]
fn a_load_of_new_data_takes_no_checkpoint_for_the_size_of_its_wal() {
    let setup = Setup { max_size: 256 * MIB, page_size: 16 << 10, ..by_default(WalMode::LogOnly) };
    let (engine, _) = opened(setup, &SimDisk::new(0));
    let cache = open_cache(&engine, "hash2").unwrap();
    let value = noise(0, 60_000);
    (0..700u32).for_each(|key| cache.write(&key.to_be_bytes(), &value, Owner::NOBODY).unwrap());
    assert!(engine.region.wal().unwrap().live_bytes() > 32 * MIB);
    assert_eq!(engine.metric(Metric::Checkpoints).unwrap(), 0);
}

#[test]
fn writes_go_on_after_another_program_has_taken_the_free_space_for_a_while() {
    for setup in [by_default(WalMode::LogOnly), by_default(WalMode::LogOnly).physical()] {
        for left in [0, 100 << 10, MIB] {
            let disk = volume(12 * MIB);
            let (engine, mut model) = opened(setup, &disk);
            overwrites(3000, 0..1).for_each(|step| model.run(&engine, &step));
            disk.set_capacity(disk.used_bytes() + left);
            for step in overwrites(3000, 1..3) {
                match step.run(&engine) {
                    Ok(()) => model.apply(&step),
                    Err(error) => {
                        assert_eq!(error.kind(), DiskFull, "{error}");
                        break;
                    }
                }
            }
            disk.set_capacity(12 * MIB);
            overwrites(3000, 3..7).for_each(|step| model.run(&engine, &step));
            model.assert_is_in(&setup.open(&disk.restart()).unwrap());
        }
    }
}

#[test]
fn the_wal_makes_way_for_another_program_that_slowly_fills_the_volume() {
    let setup = by_default(WalMode::LogOnly);
    let disk = volume(40 * MIB);
    let (engine, mut model) = opened(setup, &disk);
    for (round, capacity) in (0..).zip([40, 40, 40, 28, 20, 15, 12, 10, 10, 10]) {
        disk.set_capacity(capacity * MIB);
        overwrites(2000, round..round + 1).for_each(|step| model.run(&engine, &step));
        assert!(wal_bytes(&disk) < capacity * MIB / 2, "with {capacity} MiB");
    }
    model.assert_is_in(&engine);
}

/// A volume with `free` bytes beside a WAL that no checkpoint of all its changes has room to free.
fn full_of_wal(setup: Setup, keys: u32, free: u64) -> (Arc<SimDisk>, Client) {
    let disk = SimDisk::new(0);
    let (engine, mut model) =
        opened(Setup { wal_size: 16 * MIB, wal_size_adapts: false, ..setup }, &disk);
    overwrites(keys, 0..1).for_each(|step| model.run(&engine, &step));
    engine.region.checkpointer().unwrap().request_merged(&*engine.region).unwrap();
    overwrites(keys, 1..3).for_each(|step| model.run(&engine, &step));
    engine.sync().unwrap();
    let disk = disk.restart();
    // A full volume has no spare segments.
    let needed =
        crate::checkpoint::start_of_needed_wal(&engine.region.checkpointer().unwrap().store);
    while crate::wal::give_up_room(&*disk, needed).unwrap() {}
    disk.set_capacity(disk.used_bytes() + free);
    (disk, Client::new(setup.wal_mode, model))
}

#[test]
fn a_region_whose_wal_has_filled_the_volume_frees_it_when_it_opens() {
    let default = by_default(WalMode::LogOnly);
    let explicit = Setup { wal_size: 2 * MIB, wal_size_adapts: false, ..default };
    for (setup, free) in
        [(default, 0), (default, 200 << 10), (default.physical(), 0), (explicit, 0)]
    {
        let _case = Case(format!("{free} bytes with {setup:?}"));
        let (disk, client) = full_of_wal(setup, 1500, free);
        let (engine, mut model) = client.reopen(setup, &disk, Crash::Kill);
        engine.checkpoint().unwrap();
        overwrites(1500, 3..4).take(300).for_each(|step| model.run(&engine, &step));
        engine.close().unwrap();
    }
}

#[test]
fn a_replay_whose_new_pages_have_no_room_leaves_the_reserve_for_a_drop() {
    let setup = by_default(WalMode::LogOnly);
    let disk = SimDisk::new(0);
    let (engine, mut model) = opened(setup, &disk);
    overwrites(2000, 0..1).for_each(|step| model.run(&engine, &step));
    let (reserve, disk) = (disk.contents("manifest.reserve").unwrap(), disk.restart());
    disk.set_capacity(disk.used_bytes());
    let engine = setup.open(&disk).unwrap();
    model.assert_is_in(&engine);
    assert!(disk.contents("manifest.reserve").unwrap().len() >= reserve.len().min(160 << 10));
    model.run(&engine, &ScriptStep::Drop("hash2"));
    eventually(|| engine.checkpoint().is_ok());
    [ScriptStep::Create("key1"), put("key1", 0, 9)]
        .iter()
        .for_each(|step| model.run(&engine, step));
}

#[test]
fn an_open_on_a_full_volume_leaves_the_reserve_whole() {
    let setup = by_default(WalMode::LogOnly);
    let disk = SimDisk::new(0);
    setup.open(&disk).unwrap().close().unwrap();
    disk.set_contents("manifest.reserve", Some(vec![0; MIB as usize]));
    disk.set_capacity(disk.used_bytes());
    assert_fails(ScriptStep::Create("key1").run(&setup.open(&disk).unwrap()), DiskFull, "No space");
}

#[test]
fn a_power_cut_while_an_open_frees_the_wal_loses_nothing() {
    let setup = by_default(WalMode::LogOnly);
    let (full, client) = full_of_wal(setup, 900, 0);
    let mut has_freed = false;
    for at in (0..).step_by(97) {
        let disk = full.restart();
        let _case = Case(format!("operation {at}"));
        disk.inject(at, Fault::PowerCut);
        if setup.open(&disk).is_ok() {
            break;
        }
        let disk = disk.restart();
        has_freed |= wal_bytes(&disk) < wal_bytes(&full);
        client.reopen(setup, &disk, Crash::PowerCut).0.checkpoint().unwrap();
    }
    assert!(has_freed);
}

#[test]
fn the_files_of_a_drop_or_a_clear_go_without_any_further_call() {
    let rows = "hash-rows2";
    let clear_partition = |engine: &PageEngine| {
        open_cache(engine, rows)?.partitions()?.clear_partition(1, Owner::NOBODY)
    };
    type Discard<'a> = &'a dyn Fn(&PageEngine) -> Result<()>;
    let cases: [(Discard, usize); 4] = [
        (&|engine| ScriptStep::Drop(rows).run(engine), 0),
        (&|engine| ScriptStep::Clear(rows).run(engine), 0),
        (&|engine| ScriptStep::DropIndex(rows, "by_id").run(engine), 2),
        (&clear_partition, 2),
    ];
    for wal_mode in [WalMode::Fsync, WalMode::LogOnly, WalMode::None] {
        let delta = Setup { cleanup_delay: Duration::from_millis(1), ..Setup::roomy(wal_mode) };
        for (setup, (discard, files_left)) in
            cases.iter().flat_map(|it| [(delta, it), (delta.physical(), it)])
        {
            let disk = SimDisk::new(0);
            let engine = setup.open(&disk).unwrap();
            let cache = open_cache(&engine, rows).unwrap();
            for id in 0..20u64 {
                cache
                    .write(&id.to_be_bytes(), &super::indexes::row(id, id), Owner::NOBODY)
                    .unwrap();
            }
            ScriptStep::CreateIndex(rows, ("by_id", "id")).run(&engine).unwrap();
            engine.region.checkpointer().unwrap().request_merged(&*engine.region).unwrap();
            let files = || disk.names().iter().filter(|name| name.starts_with("part-1-")).count();
            assert_eq!(files(), 3);
            discard(&engine).unwrap();
            eventually(|| files() == *files_left);
        }
    }
}

#[test]
fn a_series_of_drops_within_the_cleanup_delay_takes_no_checkpoint() {
    let (engine, mut model) = opened(Setup::roomy(WalMode::LogOnly), &SimDisk::new(0));
    for _ in 0..200 {
        let steps = [
            ScriptStep::Create("key1"),
            put("key1", 0, 9),
            ScriptStep::Clear("key1"),
            ScriptStep::Drop("key1"),
        ];
        steps.iter().for_each(|step| model.run(&engine, step));
    }
    assert_eq!(engine.metric(Metric::Checkpoints).unwrap(), 0);
}

#[test]
fn the_wal_shrinks_when_its_data_is_dropped() {
    let default =
        Setup { max_size: 256 * MIB, page_size: 16 << 10, ..by_default(WalMode::LogOnly) };
    let disk = SimDisk::new(0);
    let (engine, _) = opened(Setup { cleanup_delay: Duration::from_millis(1), ..default }, &disk);
    let cache = open_cache(&engine, "hash2").unwrap();
    let value = noise(0, 60_000);
    (0..1000u32).for_each(|key| cache.write(&key.to_be_bytes(), &value, Owner::NOBODY).unwrap());
    assert!(disk.used_bytes() > 60 * MIB);
    ScriptStep::Drop("hash2").run(&engine).unwrap();
    eventually(|| disk.used_bytes() < 9 * MIB);
}

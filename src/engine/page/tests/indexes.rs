//! Indexes through crashes, damage and restarts, and what they cost in pages.

use fastrand::Rng;

use super::client::{Client, Crash};
use super::model::{Bytes, KeyChange, Model, ScriptStep, open_cache};
use super::ttl::SetClocks;
use super::*;
use crate::checkpoint::Subject;
use crate::engine::page::read::tree_names;
use crate::engine::page::write::{Session, expire_all_due, index_root_for_write, index_tree};
use crate::metrics::Metric;
use crate::rows::Value;
use crate::schema::RowBuilder;
use crate::storage::{Engine, IndexQuery, Storage, Ttl};
use crate::tree::Probe;

const NAMES: [&str; 2] = ["key-rows1", "hash-rows2"];

fn key(number: u64) -> Bytes {
    number.to_be_bytes().into()
}

/// A row of [`super::model::SCHEMA`]. Some texts are too long for a node, and some rows for a page.
pub fn row(id: u64, group: u64) -> Bytes {
    let text = "x".repeat([0, 5, 300, 20][group as usize % 4]) + &group.to_string();
    let filler = vec![7; if id.is_multiple_of(9) { 1500 } else { 60 }];
    let text = (!group.is_multiple_of(5)).then_some(&*text);
    RowBuilder::new().field(id as i64).field(text).field(&*filler).build().into()
}

fn create(cache: &dyn Storage, name: &str, definition: &str) -> Result<()> {
    cache.create_index(name, &definition.parse().unwrap())
}

fn filled(engine: &PageEngine, rows: u64) -> Arc<dyn Storage> {
    let cache = open_cache(engine, NAMES[1]).unwrap();
    (0..rows).for_each(|id| cache.write(&key(id), &row(id, id % 50), Owner::NOBODY).unwrap());
    cache
}

/// How many entries have `id` in index `by_id`, or any id from that one on.
fn count_from(
    cache: &Arc<dyn Storage>,
    id: i64,
    is_alone: bool,
    projection: &[&str],
) -> Result<usize> {
    use std::ops::Bound::{Included, Unbounded};
    let bound = RowBuilder::new().field(id).build();
    let upper = if is_alone { Included(&*bound) } else { Unbounded };
    let query =
        IndexQuery { lower: Included(&bound), upper, reverse: false, projection: Some(projection) };
    let mut cursor = cache.clone().scan_index("by_id", query)?;
    let mut count = 0;
    while cursor.next()?.is_some() {
        count += 1;
    }
    Ok(count)
}

/// Few ids, so that the unique index refuses many writes.
pub fn script() -> Vec<ScriptStep> {
    let rng = &mut Rng::with_seed(5);
    let mut change = || {
        let value = (rng.u8(..5) > 0).then(|| row(rng.u64(..150), rng.u64(..20)));
        KeyChange { cache: NAMES[rng.usize(..2)], key: key(rng.u64(..50)), value }
    };
    let mut writes = |count| {
        let step = |at: usize| match at % 5 {
            0 => ScriptStep::Batch(vec![change(), change(), change()]),
            _ => ScriptStep::Write(change()),
        };
        Vec::from_iter((0..count).map(step))
    };
    let [keyed, hashed] = NAMES;
    let by_text = ("by_text", "text desc, id");
    let parts = [
        NAMES.map(ScriptStep::Create).to_vec(),
        NAMES.map(|name| ScriptStep::CreateIndex(name, ("by_id", "unique (id)"))).to_vec(),
        writes(60),
        vec![ScriptStep::CreateIndex(hashed, by_text)],
        writes(20),
        vec![
            ScriptStep::Sync,
            ScriptStep::DropIndex(hashed, "by_text"),
            ScriptStep::CreateIndex(hashed, ("by_text", "text")),
        ],
        writes(10),
        vec![ScriptStep::Clear(hashed), ScriptStep::DropIndex(keyed, "by_id")],
        writes(10),
    ];
    parts.concat()
}

/// Each reopening verifies the indexes against the rows, and compares their list with the model's.
fn sweep_script(setup: Setup, fault: Fault) {
    let script = script();
    let mut violations = 0;
    sweep(fault, SimDisk::new, |disk| {
        let mut client = Client::new(setup.wal_mode, Model::default());
        if let Ok(engine) = setup.open(disk) {
            client.run(&engine, disk, &script);
            client.close(&engine, disk);
        }
        violations +=
            client.errors.iter().filter(|it| it.kind() == ErrorKind::UniqueViolation).count();
        if fault == Fault::Kill {
            client.reopen(setup, &disk.restart(), Crash::Kill);
        }
        let disk = if fault == Fault::Kill { disk.power_cut() } else { disk.restart() };
        let (engine, _) = client.reopen(setup, &disk, Crash::PowerCut);
        for cache in engine.region.catalog.all().iter().filter(|cache| cache.indexes.is_some()) {
            let table = cache.indexes().unwrap().table();
            let names = tree_names(&engine.region, cache).unwrap();
            assert!(names.iter().all(|name| table.find(str::from_utf8(name).unwrap()).is_some()));
        }
    });
    assert!(violations > 0);
}

#[test]
fn a_crash_at_any_operation_leaves_each_index_whole_or_absent() {
    for wal_mode in [WalMode::Fsync, WalMode::LogOnly, WalMode::None] {
        sweep_script(Setup::tiny(wal_mode), Fault::Kill);
    }
    sweep_script(
        Setup { wal_size: 256 << 10, ..Setup::tiny(WalMode::LogOnly).physical() },
        Fault::Kill,
    );
}

#[test]
fn a_full_or_failing_disk_leaves_each_index_whole_or_absent() {
    for fault in [Fault::NoSpace, Fault::Io] {
        sweep_script(Setup::tiny(WalMode::LogOnly), fault);
    }
}

#[test]
fn an_index_far_larger_than_memory_is_built_and_dropped_with_all_its_pages() {
    let engine = Setup::tiny(WalMode::LogOnly).open(&SimDisk::new(0)).unwrap();
    let cache = filled(&engine, 3000);
    let pages = || engine.metric(Metric::PagesUsed).unwrap();
    let bare = pages();
    create(&*cache, "by_id", "id").unwrap();
    let with_one = pages();
    create(&*cache, "by_text", "text, id").unwrap();
    assert!(pages() > with_one + 4 * engine.region.memory.frame_count() as u64);
    engine.verify().unwrap();

    assert_fails(
        create(&*cache, "refused", "unique (text)"),
        ErrorKind::UniqueViolation,
        "\"refused\"",
    );
    assert!(cache.drop_index("by_text").unwrap());
    // Each stripe of writers may keep a data page that it is filling.
    assert!(pages() <= with_one + 2, "{} pages are left of {with_one}", pages());
    assert_eq!(count_from(&cache, 0, false, &[]).unwrap(), 3000);
    assert!(cache.drop_index("by_id").unwrap());
    assert!(pages() <= bare + 1);
    engine.verify().unwrap();
}

#[test]
fn after_a_restart_a_scan_reads_only_the_pages_that_it_needs() {
    let disk = SimDisk::new(0);
    let setup = Setup::roomy(WalMode::LogOnly);
    create(&*filled(&setup.open(&disk).unwrap(), 3000), "by_id", "id").unwrap();
    let pages_read = |is_alone, projection: &[&str]| {
        let engine = setup.open(&disk).unwrap();
        let found = count_from(&open_cache(&engine, NAMES[1]).unwrap(), 1000, is_alone, projection);
        assert_eq!(found.unwrap(), if is_alone { 1 } else { 2000 });
        engine.metric(Metric::PagesRead).unwrap()
    };
    let one_row = pages_read(true, &["text"]);
    let covered = pages_read(false, &["id"]);
    let rows = pages_read(false, &["text"]);
    assert!(one_row <= 9 && covered < 70 && rows > 500, "{one_row}, {covered} and {rows}");
}

#[test]
fn a_write_that_leaves_the_indexed_columns_alone_changes_no_page_of_the_index() {
    let engine = Setup::roomy(WalMode::LogOnly).open(&SimDisk::new(0)).unwrap();
    let cache = filled(&engine, 100);
    create(&*cache, "by_id", "unique (id)").unwrap();
    let inner = engine.region.catalog.by_id(cache.id()).unwrap();
    let is_changed_by = |id, group| {
        engine.checkpoint().unwrap();
        cache.write(&key(1), &row(id, group), Owner::NOBODY).unwrap();
        inner.partition(inner.slot_of_indexes()).is_changed()
    };
    assert_eq!([is_changed_by(1, 2), is_changed_by(1000, 2)], [false, true]);
}

#[test]
fn an_expired_entry_leaves_scans_and_frees_its_unique_values_at_once() {
    for disk in [None, Some(SimDisk::new(0))] {
        let clocks = SetClocks::new();
        let setup = Setup::roomy(WalMode::LogOnly);
        let engine = clocks.open(setup, disk.as_ref()).unwrap();
        let cache = filled(&engine, 3);
        create(&*cache, "by_id", "unique (id)").unwrap();
        cache.set_ttl(&key(1), Ttl::from_ms(10), Owner::NOBODY).unwrap();
        cache.write_with_ttl(&key(2), &row(2, 0), Ttl::from_ms(10), Owner::NOBODY).unwrap();
        let take_over = || cache.write(&key(9), &row(1, 0), Owner::NOBODY);
        assert_fails(take_over(), ErrorKind::UniqueViolation, "\"by_id\"");
        clocks.pass(10);
        assert_eq!(count_from(&cache, 0, false, &["id"]).unwrap(), 1);
        take_over().unwrap();

        let restarted = disk.map(|disk| clocks.open(setup, Some(&disk.restart())).unwrap());
        let engine = restarted.unwrap_or(engine);
        engine.verify().unwrap();
        while expire_all_due(&engine.region) {}
        engine.verify().unwrap();
        assert_eq!(count_from(&open_cache(&engine, NAMES[1]).unwrap(), 0, false, &[]).unwrap(), 2);
    }
}

#[test]
fn verify_names_an_index_that_differs_from_the_rows() {
    let id_key = |id: u64, number: u64| [&(id | 1 << 63).to_be_bytes()[..], &key(number)].concat();
    let plants = [
        (id_key(1, 1), None, "is missing"),
        (id_key(1, 1), Some(&[1][..]), "is missing"),
        (id_key(77, 1), Some(&[][..]), "has 4 entries for 3 rows"),
        (id_key(1, 2), Some(&[][..]), "is not unique"),
    ];
    for (planted, value, words) in plants {
        let engine = Setup::roomy(WalMode::None).in_memory().unwrap();
        let cache = filled(&engine, 3);
        create(&*cache, "by_id", "unique (id)").unwrap();
        let cache = engine.region.catalog.by_id(cache.id()).unwrap();
        let exclusive = engine.region.lock_exclusive();
        let session = Session::exclusive(&engine.region, &exclusive);
        let root = index_root_for_write(
            &session,
            &cache,
            &cache.indexes().unwrap().table().indexes[0],
            false,
        );
        let tree = index_tree(&session, &cache, root.unwrap().unwrap());
        let probe = Probe::by_key(&planted);
        match value {
            Some(value) => tree.put(probe, Value::without_expiry(value)).unwrap(),
            None => tree.remove(&tree.find(probe).unwrap(), probe).unwrap(),
        }
        drop(session);
        drop(exclusive);
        assert_fails(engine.verify(), ErrorKind::Corrupted, words);
        assert_fails(engine.verify(), ErrorKind::Corrupted, "in index \"by_id\"");
    }
}

fn index_file(disk: &SimDisk) -> Option<String> {
    image(disk).into_keys().find(|name| name.starts_with("part-1-65535-"))
}

fn put_row(id: u64, group: u64) -> ScriptStep {
    ScriptStep::Write(KeyChange { cache: NAMES[1], key: key(id), value: Some(row(id, group)) })
}

/// A region with two indexes, and with nothing in its WAL.
fn indexed(disk: &Arc<SimDisk>, rows: u64) -> (PageEngine, Model) {
    let engine = Setup::roomy(WalMode::LogOnly).open(disk).unwrap();
    filled(&engine, rows);
    for index in [("by_id", "id"), ("by_text", "text, filler")] {
        ScriptStep::CreateIndex(NAMES[1], index).run(&engine).unwrap();
    }
    engine.checkpoint().unwrap();
    let model = Model::of(&engine).unwrap();
    engine.close().unwrap();
    (Setup::roomy(WalMode::LogOnly).open(disk).unwrap(), model)
}

const DROPS: [ScriptStep; 2] =
    [ScriptStep::DropIndex(NAMES[1], "by_id"), ScriptStep::DropIndex(NAMES[1], "by_text")];

#[test]
fn dropping_its_indexes_brings_back_a_cache_whose_index_file_is_lost() {
    let disk = SimDisk::new(0);
    let setup = Setup::roomy(WalMode::LogOnly);
    let (_, mut model) = indexed(&disk, 300);
    let file = index_file(&disk).unwrap();
    let disk = disk.restart();
    disk.set_contents(&file, None);
    let engine = setup.open(&disk).unwrap();
    let cache = open_cache(&engine, NAMES[1]).unwrap();
    assert_fails(count_from(&cache, 0, false, &[]), ErrorKind::Corrupted, &file);
    assert_fails(put_row(0, 1).run(&engine), ErrorKind::Corrupted, &file);
    assert_fails(create(&*cache, "by_id", "id"), ErrorKind::Corrupted, &file);
    assert_fails(engine.verify(), ErrorKind::Corrupted, &file);
    assert!(Model::of(&engine).unwrap() == model);

    DROPS.iter().chain([&put_row(300, 1)]).for_each(|step| model.run(&engine, step));
    model.assert_is_in(&engine);
    let engine = setup.open(&disk.restart()).unwrap();
    model.run(&engine, &ScriptStep::CreateIndex(NAMES[1], ("by_id", "id")));
    model.assert_is_in(&engine);
}

#[test]
fn writes_that_cannot_reach_damaged_indexes_are_kept_until_those_are_dropped_or_restored() {
    let setup = Setup::roomy(WalMode::LogOnly);
    for (is_file_lost, is_restored) in [(true, true), (true, false), (false, false)] {
        let disk = SimDisk::new(0);
        let (engine, mut model) = indexed(&disk, 100);
        (90..110).for_each(|id| model.run(&engine, &put_row(id, 3)));
        let file = index_file(&disk).unwrap();
        let disk = disk.restart();
        let whole = disk.contents(&file).unwrap();
        let mut damaged = whole.clone();
        damaged[3 * PAGE_SIZE..].fill(1);
        disk.set_contents(&file, (!is_file_lost).then_some(damaged));

        let engine = setup.open(&disk).unwrap();
        let words = "no writes until all indexes of cache \"hash-rows2\" are dropped or restored";
        assert_fails(engine.checkpoint(), ErrorKind::Corrupted, words);
        assert!(Model::of(&engine).unwrap() == model);
        if !is_restored {
            model.run(&engine, &DROPS[0]);
            assert_fails(put_row(0, 1).run(&engine), ErrorKind::Corrupted, words);
            model.run(&engine, &DROPS[1]);
            model.run(&engine, &put_row(0, 1));
        }
        let disk = disk.restart();
        if is_restored {
            disk.set_contents(&file, Some(whole));
        }
        let engine = setup.open(&disk).unwrap();
        model.run(&engine, &ScriptStep::Checkpoint);
        model.assert_is_in(&engine);
    }
}

#[test]
fn dropping_indexes_leaves_a_cache_quarantined_whose_entries_are_damaged() {
    let disk = SimDisk::new(0);
    let (engine, _) = indexed(&disk, 100);
    (0..20).for_each(|id| put_row(id, 3).run(&engine).unwrap());
    let disk = disk.restart();
    disk.set_contents(&main_file(&image(&disk), 1), None);
    let engine = Setup::roomy(WalMode::LogOnly).open(&disk).unwrap();
    DROPS.iter().for_each(|step| step.run(&engine).unwrap());
    assert_fails(engine.checkpoint(), ErrorKind::Corrupted, "is cleared, dropped or restored");
}

/// The checkpoint removes the file of the indexes before its commit, and a replay misses it.
#[test]
fn a_crash_does_no_harm_while_a_checkpoint_takes_the_room_of_dropped_indexes() {
    let mut times_missed = 0;
    let is_done_before = |at| {
        let disk = SimDisk::new(at);
        let _case = Case(format!("operation {at}"));
        let (engine, mut model) = indexed(&disk, 250);
        (0..250).for_each(|id| model.run(&engine, &put_row(id, id % 50 + 1)));
        engine.sync().unwrap();
        disk.set_capacity(disk.used_bytes() + (2 << 10));
        assert_fails(engine.checkpoint(), ErrorKind::DiskFull, "the checkpoint failed");
        let mut client = Client::new(WalMode::LogOnly, model);
        disk.inject(disk.operations() + at, Fault::Kill);
        client.run(&engine, &disk, &DROPS);
        eventually(|| disk.is_down() || engine.checkpoint().is_ok());
        let is_done = !disk.is_down();

        let disk = disk.restart();
        disk.set_capacity(u64::MAX);
        let is_missed = index_file(&disk).is_none();
        let (engine, _) = client.reopen(Setup::roomy(WalMode::LogOnly), &disk, Crash::Kill);
        times_missed += usize::from(is_missed && engine.region.has_changed());
        engine.close().unwrap();
        is_done
    };
    assert!((0..).step_by(3).any(is_done_before));
    assert!(times_missed > 0);
}

#[test]
fn a_first_index_that_is_refused_or_cut_short_leaves_no_file_that_the_cache_needs() {
    let disk = SimDisk::new(0);
    let setup = Setup::roomy(WalMode::LogOnly);
    let engine = setup.open(&disk).unwrap();
    let cache = filled(&engine, 100);
    assert_fails(create(&*cache, "refused", "unique (text)"), ErrorKind::UniqueViolation, "");
    engine.close().unwrap();
    assert_eq!(index_file(&disk), None);

    // A power cut takes the put in the catalog, and leaves the tree.
    let engine = setup.open(&disk).unwrap();
    let mut model = Model::of(&engine).unwrap();
    ScriptStep::CreateIndex(NAMES[1], ("by_id", "id")).run(&engine).unwrap();
    let cuts = std::iter::repeat_with(|| image(&disk.power_cut()));
    let is_absent = |it: &Image| Model::of(&setup.open(&disk_with(it)).unwrap()).unwrap() == model;
    let disk = disk_with(&cuts.take(100).find(is_absent).unwrap());
    disk.set_contents(&index_file(&disk).unwrap(), None);
    let engine = setup.open(&disk).unwrap();
    model.run(&engine, &ScriptStep::CreateIndex(NAMES[1], ("by_id", "id")));
    model.assert_is_in(&engine);
}

#[test]
fn writers_scans_eviction_and_expiry_go_on_beside_builds_drops_and_clears() {
    let small = Setup { max_size: 80 << 10, ..Setup::tiny(WalMode::None) }.config(None);
    let evicting = RegionConfig { eviction: Eviction::RandomLru, ..small.clone() };
    let setup = Setup::tiny(WalMode::LogOnly);
    let disk = SimDisk::new(0);
    for config in [small, evicting, setup.config(Some(&disk))] {
        let clocks = SetClocks::new();
        let engine = PageEngine::open(RegionConfig { clocks: clocks.clone(), ..config }).unwrap();
        let cache = filled(&engine, 0);
        let work = |seed| {
            let rng = &mut Rng::with_seed(seed);
            for _ in 0..1500 {
                let key = key(rng.u64(..400));
                let row = row(rng.u64(..400), rng.u64(..20));
                let outcome = match rng.u16(..400) {
                    0 => cache.clear(Owner::NOBODY),
                    1..4 => cache.drop_index(["by_id", "by_text"][rng.usize(..2)]).map(drop),
                    4..10 => create(&*cache, "by_text", "text"),
                    10..30 => create(&*cache, "by_id", "unique (id)"),
                    30..36 => engine.verify(),
                    36..60 => count_from(&cache, 0, false, &["text"]).map(drop),
                    60..100 => cache.remove(&key, Owner::NOBODY).map(drop),
                    100..250 => cache.write(&key, &row, Owner::NOBODY),
                    _ => cache.write_with_ttl(&key, &row, Ttl::from_ms(100), Owner::NOBODY),
                };
                clocks.pass(1);
                let excuses = ["would be equal", "is full", "was dropped", "there is no index"];
                if let Err(error) = outcome {
                    assert!(excuses.iter().any(|it| error.to_string().contains(it)), "{error}");
                }
            }
        };
        thread::scope(|scope| (0..3).for_each(|seed| drop(scope.spawn(move || work(seed)))));
        engine.verify().unwrap();
    }
}

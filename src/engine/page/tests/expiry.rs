//! What expiry promises of memory, clocks, the WAL and crashes.

use std::collections::BTreeSet;
use std::ops::Bound::Unbounded;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use super::model::{get, noise, open_cache};
use super::ttl::{HOUR_MS, SetClocks, visible};
use super::*;
use crate::engine::page::write::expire_all_due;
use crate::listeners::Queue;
use crate::metrics::Metric;
use crate::storage::{CacheRequest, Engine, ScanRange, Storage, Ttl, TtlFrom, TtlRule};

const HOUR: i64 = HOUR_MS as i64;

fn key(number: u64) -> [u8; 8] {
    number.to_be_bytes()
}

fn put(cache: &dyn Storage, number: u64, ttl_ms: u64) -> Result<()> {
    cache.write_with_ttl(&key(number), &noise(number, 90), Ttl::from_ms(ttl_ms), Owner::NOBODY)
}

fn left_ms(engine: &PageEngine, number: u64) -> Option<u64> {
    let ttl = open_cache(engine, "hash").unwrap().ttl(&key(number)).unwrap();
    ttl.map(|ttl| ttl.ms().unwrap_or(u64::MAX))
}

fn roomy() -> Setup {
    Setup::roomy(WalMode::LogOnly)
}

fn renewing(engine: &PageEngine) -> Arc<dyn Storage> {
    let request = CacheRequest { ttl_from: Some(TtlFrom::Access), ..Default::default() };
    engine.open_cache("hash", &request).unwrap()
}

#[test]
fn memory_comes_back_without_reads_and_also_after_a_restart() {
    for name in ["hash", "key3"] {
        let disk = SimDisk::new(0);
        let clocks = SetClocks::new();
        let fill = |engine: PageEngine| {
            let cache = open_cache(&engine, name).unwrap();
            (0..5000).for_each(|number| put(&*cache, number, 1000 + number % 7).unwrap());
            engine
        };
        fill(clocks.open(roomy(), Some(&disk)).unwrap()).close().unwrap();
        let in_memory = fill(clocks.open(roomy(), None).unwrap());
        let engines = [in_memory, clocks.open(roomy(), Some(&disk)).unwrap()];
        assert!(engines.iter().all(|engine| engine.metric(Metric::PagesUsed).unwrap() > 600));
        clocks.pass(1006);
        for engine in engines {
            eventually(|| engine.metric(Metric::EntriesExpired).unwrap() == 5000);
            assert!(engine.metric(Metric::PagesUsed).unwrap() < 20);
            engine.verify().unwrap();
        }
    }
}

#[test]
fn a_full_region_gives_a_put_the_room_of_entries_that_have_just_expired() {
    let clocks = SetClocks::new();
    let engine = clocks.open(Setup::tiny(WalMode::None), None).unwrap();
    let cache = open_cache(&engine, "hash").unwrap();
    let fitted = (0..).take_while(|&number| put(&*cache, number, 10).is_ok()).count() as u64;
    assert_fails(put(&*cache, fitted, 10), ErrorKind::RegionFull, "max_size");
    clocks.pass(10);
    (fitted..fitted + fitted / 2).for_each(|number| put(&*cache, number, 10).unwrap());
    engine.verify().unwrap();
}

#[test]
fn a_full_region_also_finds_entries_that_it_had_no_room_to_reschedule() {
    let clocks = SetClocks::new();
    let engine = clocks.open(Setup::tiny(WalMode::None), None).unwrap();
    let cache = open_cache(&engine, "hash").unwrap();
    let fitted = (0..).take_while(|&number| put(&*cache, number, 10).is_ok()).count() as u64;
    (0..fitted).for_each(|number| put(&*cache, number, 20).unwrap());
    clocks.pass(10);
    expire_all_due(&engine.region);
    clocks.pass(10);
    while expire_all_due(&engine.region) {}
    assert_eq!(cache.count().unwrap(), 0);
}

#[test]
fn an_entry_that_a_write_has_seen_alive_does_not_expire_under_it() {
    let clocks = SetClocks::new();
    let engine = clocks.open(roomy(), None).unwrap();
    let cache = open_cache(&engine, "hash").unwrap();
    put(&*cache, 0, 10).unwrap();
    let slowly = |found: Option<&[u8]>| {
        clocks.pass(10);
        found.is_some()
    };
    assert!(
        cache.write_if(&key(0), None, TtlRule::OfCache, Owner::NOBODY, &slowly).unwrap().is_written
    );
    assert_eq!(engine.metric(Metric::EntriesExpired).unwrap(), 0);
}

#[test]
fn a_cursor_passes_over_entries_that_expire_after_it_has_copied_them() {
    let clocks = SetClocks::new();
    let engine = clocks.open(roomy(), None).unwrap();
    let cache = open_cache(&engine, "key").unwrap();
    for (number, ttl_ms) in (0..).zip([5, 5, 6, 5, u64::MAX, 5]) {
        put(&*cache, number, ttl_ms).unwrap();
    }
    let range = ScanRange { lower: Unbounded, upper: Unbounded, reverse: false };
    let mut cursor = cache.scan(range).unwrap();
    let mut next = || cursor.next().unwrap().map(|(key, _)| key[7]);
    assert_eq!(next(), Some(0));
    clocks.pass(5);
    assert_eq!([next(), next(), next()], [Some(2), Some(4), None]);
}

#[test]
fn a_step_of_the_wall_clock_changes_no_ttl_while_running_or_after_a_restart() {
    for (step_ms, is_closed) in [(HOUR, true), (-HOUR, true), (HOUR, false), (-HOUR, false)] {
        let disk = SimDisk::new(0);
        let clocks = SetClocks::new();
        let engine = clocks.open(roomy(), Some(&disk)).unwrap();
        put(&*open_cache(&engine, "hash").unwrap(), 0, 5000).unwrap();
        expire_all_due(&engine.region);
        clocks.step_wall(step_ms);
        clocks.pass(1000);
        assert_eq!(left_ms(&engine, 0), Some(4000));

        if is_closed {
            engine.close().unwrap()
        } else {
            _ = expire_all_due(&engine.region)
        }
        let disk = disk.power_cut();
        let clocks = clocks.rebooted();
        clocks.pass(1500);
        assert_eq!(left_ms(&clocks.open(roomy(), Some(&disk)).unwrap(), 0), Some(2500));
    }
}

#[test]
fn a_wall_clock_that_is_set_back_between_runs_revives_nothing() {
    for is_closed in [true, false] {
        let disk = SimDisk::new(0);
        let clocks = SetClocks::new();
        let engine = clocks.open(roomy(), Some(&disk)).unwrap();
        let cache = open_cache(&engine, "hash").unwrap();
        [(0, 1000), (1, 5000)].into_iter().for_each(|(key, ms)| put(&*cache, key, ms).unwrap());
        engine.checkpoint().unwrap();
        clocks.pass(1000);
        if is_closed {
            engine.close().unwrap()
        } else {
            _ = expire_all_due(&engine.region)
        }

        let disk = disk.restart();
        let clocks = clocks.rebooted();
        clocks.step_wall(-HOUR);
        let engine = clocks.open(roomy(), Some(&disk)).unwrap();
        assert_eq!([0, 1].map(|number| left_ms(&engine, number)), [None, Some(4000)]);
    }
}

#[test]
fn a_wall_clock_that_is_slow_for_a_while_and_then_corrected_shortens_no_ttl() {
    for (slow_openings, is_slow_at_first_close) in [(1, false), (3, false), (0, true)] {
        let mut disk = SimDisk::new(0);
        let clocks = SetClocks::new();
        let engine = clocks.open(roomy(), Some(&disk)).unwrap();
        put(&*open_cache(&engine, "hash").unwrap(), 0, HOUR_MS).unwrap();
        if !is_slow_at_first_close {
            engine.close().unwrap();
        }
        clocks.step_wall(-24 * HOUR);
        engine.close().unwrap();
        for _ in 0..slow_openings {
            disk = disk.restart();
            clocks.pass(1000);
            clocks.rebooted().open(roomy(), Some(&disk)).unwrap().close().unwrap();
        }
        clocks.step_wall(24 * HOUR);
        clocks.pass(500);
        let engine = clocks.rebooted().open(roomy(), Some(&disk.restart())).unwrap();
        assert_eq!(left_ms(&engine, 0), Some(HOUR_MS - slow_openings * 1000 - 500));
    }
}

#[test]
fn writers_keep_the_backlog_of_expired_entries_bounded_without_the_thread() {
    for (name, disk) in [("hash", None), ("key3", Some(SimDisk::new(0)))] {
        let clocks = SetClocks::new();
        let engine = clocks.open(roomy(), disk.as_ref()).unwrap();
        let cache = open_cache(&engine, name).unwrap();
        // The clock runs far faster than the thread ticks.
        for number in 0..20_000 {
            put(&*cache, number, 1000).unwrap();
            clocks.pass(1);
            let stored = cache.count().unwrap();
            assert!(stored < 2000, "{stored} entries are stored for 1,000 that are live");
        }
    }
}

/// A listener that hears nothing, unless the test takes the events.
fn idle_listener(cache: &dyn Storage) -> Arc<Queue> {
    let queue = Arc::new(cache.listeners().new_queue(20 * (128 + 8 + 90)));
    cache.listeners().add(queue.clone());
    queue
}

#[test]
fn expiry_waits_for_a_listener_and_goes_on_in_other_caches() {
    let clocks = SetClocks::new();
    let engine = clocks.open(roomy(), None).unwrap();
    let [heard, other] = ["key3", "hash"].map(|name| open_cache(&engine, name).unwrap());
    let queue = idle_listener(&*heard);
    for number in 0..1000 {
        [&heard, &other].iter().for_each(|cache| put(&***cache, number, 10).unwrap());
    }
    clocks.pass(10);
    expire_all_due(&engine.region);
    assert_eq!([&heard, &other].map(|cache| cache.count().unwrap()), [990, 0]);
    // A write that meets an expired entry cannot wait, and has the other half of the queue.
    (990..1000).for_each(|number| put(&*heard, number, u64::MAX).unwrap());
    assert_eq!(queue.lost(), 0);
    let keys = BTreeSet::from_iter((0..1000).map(|_| queue.pop().unwrap().key.clone()));
    assert_eq!((keys.len(), queue.lost()), (1000, 0));
}

#[test]
fn expiry_stops_waiting_for_a_listener_when_the_room_is_needed() {
    for disk in [None, Some(SimDisk::new(0))] {
        let clocks = SetClocks::new();
        let engine = clocks.open(Setup::tiny(WalMode::None), disk.as_ref()).unwrap();
        let cache = open_cache(&engine, "hash").unwrap();
        let queue = idle_listener(&*cache);
        for number in 0..10_000 {
            put(&*cache, number, 10).unwrap();
            clocks.pass(10);
            assert!(cache.count().unwrap() < 2000);
        }
        assert!(queue.lost() > 8000);
    }
}

#[test]
fn the_last_logged_put_tells_the_time_if_no_clock_mark_does() {
    let disk = SimDisk::new(0);
    let clocks = SetClocks::new();
    let engine = clocks.open(roomy(), Some(&disk)).unwrap();
    let cache = open_cache(&engine, "hash").unwrap();
    put(&*cache, 0, 1000).unwrap();
    clocks.pass(700);
    put(&*cache, 1, 1000).unwrap();

    let disk = disk.restart();
    let clocks = clocks.rebooted();
    clocks.step_wall(-HOUR);
    let engine = clocks.open(roomy(), Some(&disk)).unwrap();
    assert_eq!([0, 1].map(|number| left_ms(&engine, number)), [Some(300), Some(1000)]);
}

#[test]
fn gets_keep_an_entry_alive_and_few_of_them_are_logged() {
    let disk = SimDisk::new(0);
    let clocks = SetClocks::new();
    let engine = clocks.open(roomy(), Some(&disk)).unwrap();
    let cache = renewing(&engine);
    put(&*cache, 0, 10_000).unwrap();
    let logged = || engine.region.wal().unwrap().end().0;
    let before = logged();
    let gets = 30_000;
    for _ in 0..gets {
        clocks.pass(1);
        assert!(get(&*cache, &key(0)).unwrap().is_some());
    }
    let bytes = logged() - before;
    assert!((1..gets).contains(&bytes), "{gets} gets logged {bytes} bytes");
    let left = left_ms(&engine, 0);
    assert_eq!(left_ms(&clocks.rebooted().open(roomy(), Some(&disk.restart())).unwrap(), 0), left);
}

#[test]
fn what_one_reader_has_seen_expire_no_other_renews() {
    let clocks = SetClocks::new();
    let engine = clocks.open(roomy(), None).unwrap();
    let cache = renewing(&engine);
    let is_gone = Vec::from_iter((0..2000).map(|_| AtomicBool::new(false)));
    (0..2000).for_each(|number| put(&*cache, number, 64 + number).unwrap());
    let read = |number: usize| {
        let was_gone = is_gone[number].load(SeqCst);
        let is_there = cache.read(&key(number as u64), &mut []).unwrap().is_some();
        assert!(!(was_gone && is_there), "entry {number} has come back");
        is_gone[number].fetch_or(!is_there, SeqCst);
    };
    thread::scope(|scope| {
        let readers = [(); 3].map(|()| scope.spawn(|| (0..40_000).for_each(|at| read(at % 2000))));
        while !readers.iter().all(|reader| reader.is_finished()) {
            clocks.pass(8);
            expire_all_due(&engine.region);
        }
    });
    engine.verify().unwrap();
}

/// Of every four entries two expire, one expires later, and one never does.
const TTLS_MS: [u64; 4] = [100, HOUR_MS, 200, u64::MAX];
const ENTRIES: u64 = 400;

fn before_mass_expiry(setup: Setup, clocks: &Arc<SetClocks>) -> Image {
    let disk = SimDisk::new(0);
    let engine = clocks.open(setup, Some(&disk)).unwrap();
    let cache = open_cache(&engine, "hash").unwrap();
    (0..ENTRIES).for_each(|number| put(&*cache, number, TTLS_MS[number as usize % 4]).unwrap());
    engine.close().unwrap();
    image(&disk)
}

#[track_caller]
fn assert_has_survivors_alone(engine: &PageEngine) {
    engine.verify().unwrap();
    let cache = open_cache(engine, "hash").unwrap();
    let survivors = (1..ENTRIES).step_by(2).map(|it| (key(it).into(), noise(it, 90)));
    assert!(visible(&cache) == survivors.collect(), "other entries have survived");
    assert_eq!(left_ms(engine, 1), Some(HOUR_MS - 200));
    while expire_all_due(&engine.region) {}
    assert_eq!(cache.count().unwrap(), ENTRIES / 2);
    engine.verify().unwrap();
}

#[test]
fn a_power_cut_at_any_operation_of_a_mass_expiry_revives_and_loses_nothing() {
    let [fsync, log_only, no_wal] =
        [WalMode::Fsync, WalMode::LogOnly, WalMode::None].map(Setup::tiny);
    for setup in [fsync, log_only, no_wal, Setup { wal_size: 256 << 10, ..log_only.physical() }] {
        let at_first = SetClocks::new();
        let image = before_mass_expiry(setup, &at_first);
        let prepare = |seed| {
            let disk = SimDisk::new(seed);
            image.iter().for_each(|(name, bytes)| disk.set_contents(name, Some(bytes.clone())));
            disk
        };
        sweep(Fault::Kill, prepare, |disk| {
            let clocks = at_first.rebooted();
            let opened = clocks.open(setup, Some(disk));
            for _ in 0..2 {
                clocks.pass(100);
                if let Ok(engine) = &opened {
                    expire_all_due(&engine.region);
                }
            }
            let closed = opened.and_then(|engine| engine.close());
            assert!(closed.is_ok() || disk.is_down(), "{closed:?}");
            assert_has_survivors_alone(&clocks.open(setup, Some(&disk.power_cut())).unwrap());
        });
    }
}

#[test]
fn a_checkpoint_and_a_close_in_the_middle_of_a_mass_expiry_leave_the_rest_for_later() {
    let setup = Setup::tiny(WalMode::LogOnly);
    let at_first = SetClocks::new();
    let image = before_mass_expiry(setup, &at_first);
    for (expired, is_closed) in (1..ENTRIES / 2).step_by(15).zip([true, false].into_iter().cycle())
    {
        let disk = disk_with(&image);
        let clocks = at_first.rebooted();
        let engine = clocks.open(setup, Some(&disk)).unwrap();
        clocks.pass(200);
        let disk = thread::scope(|scope| {
            scope.spawn(|| while expire_all_due(&engine.region) {});
            while engine.metric(Metric::EntriesExpired).unwrap() < expired {
                thread::yield_now();
            }
            if is_closed { engine.close() } else { engine.checkpoint() }.unwrap();
            disk.power_cut()
        });
        // With the wall clock set back, only what the disk has can tell that they have expired.
        clocks.step_wall(-HOUR);
        assert_has_survivors_alone(&clocks.open(setup, Some(&disk)).unwrap());
    }
}

#[test]
fn a_step_forward_that_is_corrected_while_open_lengthens_no_ttl() {
    let (disk, clocks) = (SimDisk::new(0), SetClocks::new());
    let engine = clocks.open(roomy(), Some(&disk)).unwrap();
    put(&*open_cache(&engine, "hash").unwrap(), 0, 12 * HOUR_MS).unwrap();
    for step_ms in [24 * HOUR, -24 * HOUR] {
        clocks.step_wall(step_ms);
        expire_all_due(&engine.region);
    }
    engine.close().unwrap();
    clocks.pass(25 * HOUR_MS);
    assert_eq!(left_ms(&clocks.rebooted().open(roomy(), Some(&disk.restart())).unwrap(), 0), None);
}

#[test]
fn an_evicting_region_takes_the_room_of_entries_that_wait_for_a_listener_first() {
    let (clocks, config) = (SetClocks::new(), Setup::tiny(WalMode::None).config(None));
    let config = RegionConfig { eviction: Eviction::RandomLru, clocks: clocks.clone(), ..config };
    let engine = PageEngine::open(config).unwrap();
    let [lasting, brief] = ["key1", "hash"].map(|name| open_cache(&engine, name).unwrap());
    (0..100).for_each(|number| put(&*lasting, number, u64::MAX).unwrap());
    let _queue = idle_listener(&*brief);
    for number in 0..5000 {
        put(&*brief, number, 10).unwrap();
        clocks.pass(10);
        expire_all_due(&engine.region);
    }
    assert_eq!(lasting.count().unwrap(), 100);
}

#[test]
fn a_renewal_leaves_writers_no_debt_while_expiry_is_behind() {
    let clocks = SetClocks::new();
    let engine = clocks.open(roomy(), None).unwrap();
    let (cache, expirer) = (renewing(&engine), &engine.region.expirer);
    put(&*cache, 0, 32_000).unwrap();
    let _no_pass = expirer.pass.lock();
    clocks.pass(2000);
    assert!(get(&*cache, &key(0)).unwrap().is_some());
    assert_eq!((left_ms(&engine, 0), expirer.debt.load(SeqCst)), (Some(32_000), 0));
    put(&*cache, 1, 32_000).unwrap();
    assert_eq!(expirer.debt.load(SeqCst), 2);
}

//! Memory is bounded, and comes back. The tests measure the whole process, so they run one at a time.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};
use std::{fs, thread};

use pagemem::{Cache, Metric, Options, Region};
use tempfile::TempDir;

const MIB: usize = 1 << 20;

static LIVE_BYTES: AtomicUsize = AtomicUsize::new(0);
static ALLOCATED_BYTES: AtomicUsize = AtomicUsize::new(0);

struct Counting;

// SAFETY: it passes each call on to the system's allocator.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        LIVE_BYTES.fetch_add(layout.size(), Relaxed);
        ALLOCATED_BYTES.fetch_add(layout.size(), Relaxed);
        // SAFETY: the caller keeps the same rules for both allocators.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        LIVE_BYTES.fetch_sub(layout.size(), Relaxed);
        // SAFETY: the pointer came from `System`, with this layout.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

fn alone() -> MutexGuard<'static, ()> {
    static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());
    ONE_AT_A_TIME.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The process's anonymous memory that is resident.
fn resident_bytes() -> usize {
    let status = fs::read_to_string("/proc/self/status").unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("RssAnon:")).unwrap();
    line.trim_end_matches("kB").trim().parse::<usize>().unwrap() << 10
}

/// The limit only turns a hang into a failure.
fn wait_until_resident_is_below(bytes: usize, case: &str) {
    let began = Instant::now();
    while resident_bytes() >= bytes {
        let excess = resident_bytes().saturating_sub(bytes);
        assert!(began.elapsed() < Duration::from_secs(60), "{case}: {excess} bytes too many stay");
        thread::sleep(Duration::from_millis(20));
    }
}

fn open(options: &str, is_on_disk: bool) -> (Region, TempDir) {
    let directory = tempfile::tempdir().unwrap();
    let mut all = Options::new().max_size(256 << 20);
    for (name, value) in options.split_whitespace().filter_map(|it| it.split_once('=')) {
        all.set(name, value).unwrap();
    }
    let all = if is_on_disk { all.path(directory.path()) } else { all };
    (Region::open(&all).unwrap(), directory)
}

fn cache(region: &Region, name: impl ToString) -> Cache {
    region.cache(&name.to_string(), &Options::new()).unwrap()
}

const ENTRIES: u32 = 16_000;
const VALUE: [u8; 3000] = [7; 3000];

fn keys() -> impl Iterator<Item = [u8; 4]> {
    (0..ENTRIES).map(u32::to_be_bytes)
}

/// Fills a cache, empties it in some way, and sees that most of its memory goes back.
fn memory_comes_back(options: &str, is_on_disk: bool, case: &str, empty: fn(&Region, &Cache)) {
    let (region, _directory) = open(options, is_on_disk);
    let (large, kept, before) = (cache(&region, "large"), cache(&region, "kept"), resident_bytes());
    for key in keys() {
        large.put(key, VALUE).unwrap();
        if key[3] == 0 {
            kept.put(key, VALUE).unwrap();
        }
    }
    assert!(resident_bytes() > before + 40 * MIB, "{case}");
    empty(&region, &large);
    wait_until_resident_is_below(before + 16 * MIB, case);

    let large = cache(&region, "large");
    keys().for_each(|key| large.put(key, key).unwrap());
    for key in keys().filter(|key| key[3] == 0) {
        assert_eq!(kept.get(key).unwrap().unwrap(), VALUE, "{case}");
    }
    region.verify().unwrap();
}

fn remove_each(region: &Region, cache: &Cache) {
    keys().for_each(|key| assert!(cache.remove(key).unwrap()));
    region.checkpoint().unwrap();
}

#[test]
fn memory_goes_back_to_the_system_after_a_drop_a_clear_or_removals() {
    let _alone = alone();
    memory_comes_back("", false, "a drop in memory", |it, _| {
        assert!(it.drop_cache("large").unwrap())
    });
    memory_comes_back("", false, "removals in memory", remove_each);
    memory_comes_back("", true, "a clear on disk", |_, cache| cache.clear().unwrap());
    memory_comes_back("wal_mode=none", true, "removals on disk", remove_each);
}

#[test]
#[cfg_attr(not(target_env = "gnu"), ignore = "another C library decides by itself")]
fn the_heap_engine_gives_memory_back_after_a_clear_or_removals() {
    let _alone = alone();
    memory_comes_back("engine=heap", false, "a clear", |_, cache| cache.clear().unwrap());
    memory_comes_back("engine=heap", false, "removals", remove_each);
}

#[test]
fn a_loop_that_makes_and_ends_things_does_not_grow() {
    const ROUNDS: usize = 1000;
    type Round = fn(&Region, usize);
    let loops: [(&str, Round); 3] = [
        ("drops", |region, round| {
            cache(region, round).put("key", "value").unwrap();
            region.drop_cache(&round.to_string()).unwrap();
        }),
        ("clears", |region, _| {
            cache(region, "cleared").put("key", "value").unwrap();
            cache(region, "cleared").clear().unwrap();
        }),
        ("listeners", |region, _| {
            cache(region, "heard").listen(0, |_| ()).unwrap().close().unwrap()
        }),
    ];
    let _alone = alone();
    for is_on_disk in [false, true] {
        for (name, round) in loops {
            let (region, _directory) = open("wal_mode=none", is_on_disk);
            let grows = |&number: &usize| {
                let before = LIVE_BYTES.load(Relaxed);
                round(&region, number);
                LIVE_BYTES.load(Relaxed) > before
            };
            // The first round grows, and so may those beside a checkpoint.
            let grown = (0..ROUNDS).filter(grows).count();
            assert!(grown < ROUNDS / 4, "{grown} rounds of {name} grew; on disk: {is_on_disk}");
        }
    }
}

/// A call that lists all caches or all spaces shows by what it allocates.
#[test]
fn a_call_on_one_cache_allocates_no_more_among_ten_times_the_caches() {
    let bytes_per_cache = |caches: usize, is_on_disk| {
        let (region, _directory) = open("wal_mode=none", is_on_disk);
        (0..caches).for_each(|number| cache(&region, number).put("key", "value").unwrap());
        let measure = |number: usize| {
            let before = ALLOCATED_BYTES.load(Relaxed);
            region.metric(Metric::MemoryFreeBytes).unwrap();
            cache(&region, number).metric(Metric::FillPercent).unwrap();
            cache(&region, number).clear().unwrap();
            region.drop_cache(&number.to_string()).unwrap();
            ALLOCATED_BYTES.load(Relaxed) - before
        };
        // The least leaves out what a background thread has allocated meanwhile.
        (0..20).map(measure).min().unwrap()
    };
    let _alone = alone();
    for is_on_disk in [false, true] {
        let (few, many) = (bytes_per_cache(200, is_on_disk), bytes_per_cache(2000, is_on_disk));
        assert!(many < few + 1000, "{few} bytes, and then {many}; on disk: {is_on_disk}");
    }
}

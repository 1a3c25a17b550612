//! Far more data than memory.

use std::path::Path;
use std::time::Duration;
use std::{fs, thread};

use pagemem::{KeyRange, Metric, Options, Order, Region, WalMode};

use crate::child::{self, Child};
use crate::support::*;

const MAX_SIZE: usize = 4 * MIB;
const WAL_SIZE: usize = 8 * MIB;

fn options(wal_mode: WalMode) -> Options {
    sized(MAX_SIZE, 4 * KIB).wal_size(WAL_SIZE as u64).wal_mode(wal_mode)
}

/// The bytes of the files whose names begin with `prefix`, less those that go away meanwhile.
fn file_bytes(directory: &Path, prefix: &str) -> usize {
    let files = fs::read_dir(directory).unwrap().map(Result::unwrap);
    let files = files.filter(|file| file.file_name().to_string_lossy().starts_with(prefix));
    files.filter_map(|file| file.metadata().ok()).map(|file| file.len() as usize).sum()
}

fn peak_resident_bytes() -> usize {
    let status = fs::read_to_string("/proc/self/status").unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    line.trim_end_matches("kB").trim().parse::<usize>().unwrap() * KIB
}

/// Stores `times` as much as memory holds, half in each order, and reads it all back.
fn store_and_read(directory: &Path, wal_mode: WalMode, times: usize) {
    const VALUE_LEN: usize = 10_000;
    const BATCH_LEN: usize = 16;
    let count = (times * MAX_SIZE / 2 / VALUE_LEN + 1).next_multiple_of(BATCH_LEN);
    let options = options(wal_mode).path(directory);
    let cache_in = |region: &Region, order: Order| {
        region.cache(&order.to_string(), &Options::new().order(order).partitions(2)).unwrap()
    };

    let region = Region::open(&options).unwrap();
    on_threads(2, |writer| {
        let (cache, mut batch) = (cache_in(&region, ORDERS[writer]), region.batch().unwrap());
        for numbers in shuffled(count, &mut rng(0)).chunks(BATCH_LEN) {
            for key in numbers.iter().map(|&number| key(12, number)) {
                batch.put(&cache, &key, value(&key, 0, VALUE_LEN)).unwrap();
            }
            batch.commit().unwrap();
            // Beside the WAL proper there are segments made ahead and kept for reuse.
            let wal_bytes = file_bytes(directory, "log-");
            assert!(wal_bytes <= 2 * WAL_SIZE, "the WAL has {wal_bytes} bytes");
        }
    });
    region.close().unwrap();
    let (stored, on_disk) = (2 * count * VALUE_LEN, file_bytes(directory, ""));
    assert!((stored..stored * 5 / 4 + 2 * WAL_SIZE).contains(&on_disk), "{on_disk} bytes of files");

    let region = Region::open(&options).unwrap();
    assert!(region.metric(Metric::PagesRead).unwrap() < 10, "opening read the data");
    on_threads(2, |reader| {
        let (cache, mut is_seen) = (cache_in(&region, ORDERS[reader]), vec![false; count]);
        let mut cursor = cache.scan(KeyRange::all()).unwrap();
        while let Some((key, found)) = cursor.next_entry().unwrap() {
            assert!(!std::mem::replace(&mut is_seen[number_of(key)], true));
            assert!(found == value(key, 0, VALUE_LEN), "{} has a wrong value", show(key));
            assert_eq!(cache.get_into(key, &mut []).unwrap(), Some(VALUE_LEN));
        }
        assert!(is_seen.into_iter().all(|is_seen| is_seen));
    });
    region.verify().unwrap();
}

#[test]
fn a_hundred_times_max_size_is_stored_with_bounded_memory_and_a_bounded_wal() {
    // Resident memory belongs to a process, so other tests must not be in it.
    if let Some(directory) = child::orders() {
        let (directory, before) = (Path::new(&directory), peak_resident_bytes());
        store_and_read(&directory.join("region"), WalMode::LogOnly, 100);
        let growth = peak_resident_bytes() - before;
        return fs::write(directory.join("growth"), growth.to_string()).unwrap();
    }
    let directory = tempfile::tempdir().unwrap();
    let mut child = Child::of_this_test(directory.path().to_str().unwrap());
    while child.status().is_none() {
        thread::sleep(Duration::from_millis(20));
    }
    assert!(child.status().unwrap().success());
    let growth: usize =
        fs::read_to_string(directory.path().join("growth")).unwrap().parse().unwrap();
    println!("resident memory grew by {growth} bytes");
    // The rest is for code, stacks, mapped segments of the WAL, and the test's own buffers.
    assert!(growth < MAX_SIZE + 8 * MIB);
}

#[test]
fn many_times_max_size_is_stored_in_the_other_wal_modes() {
    for wal_mode in [WalMode::Fsync, WalMode::None] {
        store_and_read(tempfile::tempdir().unwrap().path(), wal_mode, 8);
    }
}

#[test]
fn a_new_region_has_little_wal_and_a_checkpointed_one_at_most_128_mib() {
    let site = Site::on_disk(sized(1024 * MIB, 4 * KIB).wal_size(1 << 30));
    let wal_bytes = || file_bytes(site.directory.as_ref().unwrap().path(), "log-");
    let cache = site.cache_in(Order::Hash);
    cache.put("key", "value").unwrap();
    assert!(wal_bytes() <= MIB, "a new WAL has {} bytes", wal_bytes());

    let value = vec![7; MIB];
    (0..160).for_each(|_| cache.put("key", &value).unwrap());
    assert!(wal_bytes() > 160 * MIB);
    site.checkpoint().unwrap();
    assert!(wal_bytes() <= 128 * MIB, "the WAL has {} bytes", wal_bytes());
    site.verify().unwrap();
}

#[test]
fn a_batch_may_touch_more_pages_than_memory_holds() {
    const COUNT: usize = 2 * MAX_SIZE / (4 * KIB);
    for wal_mode in [WalMode::LogOnly, WalMode::Fsync, WalMode::None] {
        let mut site = Site::on_disk(options(wal_mode));
        let (caches, mut model) = (ORDERS.map(|order| site.cache_in(order)), Model::new());
        let mut batch = site.batch().unwrap();
        // Each of these values has a page to itself.
        for number in 0..COUNT {
            caches.iter().for_each(|cache| batch.put(cache, key(0, number), [7; 3000]).unwrap());
            if number % 128 == 127 {
                batch.commit().unwrap();
            }
        }
        for key in (0..COUNT).map(|number| key(0, number)) {
            if number_of(&key).is_multiple_of(3) {
                caches.iter().for_each(|cache| batch.remove(cache, &key).unwrap());
            } else {
                let value = value(&key, 1, 100);
                caches.iter().for_each(|cache| batch.put(cache, &key, &value).unwrap());
                model.insert(key, value);
            }
        }
        let replaced = site.metric(Metric::PagesReplaced).unwrap();
        batch.commit().unwrap();
        assert!(site.metric(Metric::PagesReplaced).unwrap() - replaced > COUNT as u64 / 2);
        site.reopen();
        ORDERS.into_iter().for_each(|order| assert_holds(&site.cache_in(order), &model));
        site.verify().unwrap();
    }
}

#[test]
fn a_value_may_be_longer_than_the_wal_is_allowed_to_be() {
    let mut site = Site::on_disk(sized(16 * MIB, 4 * KIB).wal_size(MIB as u64));
    let model = Model::from_iter((0..5).map(|it| (key(0, it), value(&key(0, it), 0, 4 * MIB))));
    model.iter().for_each(|(key, value)| site.cache_in(Order::Hash).put(key, value).unwrap());
    site.reopen();
    assert_holds(&site.cache_in(Order::Hash), &model);
    site.verify().unwrap();
}

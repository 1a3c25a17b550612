//! What compaction does to the size of real files, alone and beside readers and writers.

use std::fs;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use fastrand::Rng;
use pagemem::{IndexRange, KeyRange, Metric, Options, Order, RowBuilder};

use crate::support::*;

fn bytes_of_files(site: &Site, prefix: &str) -> u64 {
    let files = fs::read_dir(site.directory.as_ref().unwrap()).unwrap().map(Result::unwrap);
    let chosen = files.filter(|file| file.file_name().to_str().unwrap().starts_with(prefix));
    chosen.filter_map(|file| Some(file.metadata().ok()?.len())).sum()
}

#[test]
fn after_nine_in_ten_are_removed_the_files_come_close_to_a_fresh_load() {
    let hour = Duration::from_secs(3600);
    let shapes = [
        (Options::new(), 4 * KIB, 0, 100..101, 30_000),
        (Options::new().order(Order::Key), 4 * KIB, 0, 100..101, 30_000),
        (Options::new().order(Order::Key).partitions(3), KIB, 150, 0..40, 10_000),
        (Options::new().partitions(2).ttl(hour), KIB, 0, 0..1000, 8_000),
        (Options::new().order(Order::Key), 4 * KIB, 0, 0..20_000, 600),
    ];
    for (shape, (options, page_size, prefix, lens, count)) in shapes.into_iter().enumerate() {
        let rng = &mut rng(shape as u64);
        let [mut site, mut fresh] = [(); 2].map(|()| Site::on_disk(sized(16 * MIB, page_size)));
        let [cache, rest] = [&site, &fresh].map(|site| site.cache("c", &options).unwrap());
        let mut model = Model::new();
        for key in shuffled(scaled(count), rng).into_iter().map(|number| key(prefix, number)) {
            let value = value(&key, 0, rng.usize(lens.clone()));
            cache.put(&key, &value).unwrap();
            model.insert(key, value);
        }
        model.retain(|key, _| rng.u8(..10) == 0 || !cache.remove(key).unwrap());
        model.iter().for_each(|(key, value)| rest.put(key, value).unwrap());
        site.compact().unwrap();
        assert_holds(&cache, &model);
        fresh.reopen();
        let [compacted, loaded] = [&site, &fresh].map(|site| bytes_of_files(site, "part-"));
        assert!(4 * compacted <= 5 * loaded, "shape {shape}: {compacted} bytes beside {loaded}");
        assert_eq!(bytes_of_files(&site, "delta-"), 0);
        let [compacted, loaded] = [&site, &fresh].map(|site| bytes_of_files(site, ""));
        assert!(4 * compacted <= 5 * loaded, "shape {shape}: {compacted} in all beside {loaded}");
        site.reopen();
        site.verify().unwrap();
    }
}

/// Every tenth number stays as it is, and the next one is overwritten all the time.
#[test]
fn readers_and_writers_go_on_while_their_rows_nodes_and_overflow_pages_move() {
    const COUNT: usize = 3000;
    let len_of = |number: usize| if number.is_multiple_of(7) { 6000 } else { 8 + number % 300 };
    for order in ORDERS {
        let site = Site::on_disk(sized(4 * MIB, KIB));
        let (cache, writes) = (site.cache_in(order), AtomicU64::new(0));
        let put = |number, version| {
            cache.put(key(0, number), value(&key(0, number), version, len_of(number))).unwrap();
        };
        (0..COUNT).for_each(|number| put(number, 0));
        let get = |rng: &mut Rng| {
            let key = key(0, rng.usize(..COUNT / 10) * 10 + rng.usize(..2));
            version_of(&key, &cache.get(&key).unwrap().expect("an entry is missing"));
        };
        let walk = |_: &mut Rng| {
            let entries = scan(&cache, KeyRange::all()).unwrap();
            entries.iter().for_each(|(key, value)| _ = version_of(key, value));
            assert_eq!(entries.iter().filter(|it| number_of(&it.0) % 10 < 2).count(), COUNT / 5);
        };
        let write =
            |rng: &mut Rng| put(rng.usize(..COUNT / 10) * 10 + 1, writes.fetch_add(1, Relaxed));
        beside(&[&get, &walk, &write], || {
            for _ in 0..scaled(2) {
                let others = || (0..COUNT).filter(|number| number % 10 >= 2);
                others().for_each(|number| put(number, 0));
                others().for_each(|number| assert!(cache.remove(key(0, number)).unwrap()));
                let before = site.metric(Metric::StoredBytes).unwrap();
                site.compact().unwrap();
                let after = bytes_of_files(&site, "part-");
                assert!(after < before / 2, "{after} of {before} bytes are left");
                site.verify().unwrap();
            }
        });
    }
}

#[test]
fn an_index_is_scanned_whole_while_its_root_moves() {
    let site = Site::on_disk(sized(4 * MIB, KIB));
    let cache = site.cache("c", &Options::new().schema("id int64".parse().unwrap())).unwrap();
    let id = "id".parse().unwrap();
    let put =
        |at: usize| cache.put(key(0, at), RowBuilder::new().field(at as i64).build()).unwrap();
    (0..300).for_each(put);
    cache.create_index("first", &id).unwrap();
    for _ in 0..scaled(5) {
        let ballast = ["a", "b", "c"];
        ballast.iter().for_each(|name| cache.create_index(name, &id).unwrap());
        cache.create_index("last", &id).unwrap();
        ballast.iter().for_each(|name| assert!(cache.drop_index(name).unwrap()));
        let count = |_: &mut Rng| {
            let (mut cursor, mut count) = (cache.scan_index("last", IndexRange::all()).unwrap(), 0);
            while cursor.next_entry().unwrap().is_some() {
                count += 1;
            }
            assert_eq!(count, 300);
        };
        beside(&[&count, &count], || site.compact().unwrap());
        assert!(cache.metric(Metric::PagesFree).unwrap() < 4);
        site.verify().unwrap();
        cache.drop_index("last").unwrap();
    }
}

#[test]
fn caches_that_are_cleared_or_dropped_meanwhile_are_passed_over() {
    let site = Site::on_disk(sized(4 * MIB, KIB));
    let churn = |rng: &mut Rng| {
        let cache = site.cache_in(Order::Hash);
        (0..2000).for_each(|number| cache.put(key(0, number), [0; 100]).unwrap());
        (0..2000).filter(|at| at % 8 > 0).for_each(|at| _ = cache.remove(key(0, at)).unwrap());
        if rng.bool() { cache.clear().unwrap() } else { _ = site.drop_cache("hash").unwrap() }
    };
    let warm = |_: &mut Rng| {
        let warmed = site.cache("hash", &Options::new()).unwrap().warm_up();
        assert!(warmed.err().is_none_or(|error| error.kind() == pagemem::ErrorKind::Closed));
        site.metrics().unwrap();
    };
    beside(&[&churn, &warm], || (0..scaled(15)).for_each(|_| site.compact().unwrap()));
    site.verify().unwrap();
}

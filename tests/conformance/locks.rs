//! Locks on single keys.

use std::time::Duration;

use pagemem::ErrorKind::LockTimeout;
use pagemem::{Change, KeyRange};

use crate::setup::{PATIENCE, Setup, number, plain, text};
use crate::support::{beside, on_threads, scaled};

on_every_engine!(
    a_locked_key_takes_only_its_holders_writes,
    a_holder_and_plain_writers_lose_no_update,
    nothing_changes_under_a_lock_once_it_is_held,
);

fn a_locked_key_takes_only_its_holders_writes(setup: Setup) {
    let site = setup.open_impatient();
    let (cache, mut batch) = (plain(&site, "pages"), site.batch().unwrap());
    let lock = cache.lock("key", PATIENCE).unwrap();
    lock.put("held").unwrap();
    batch.remove(&cache, "key").unwrap();
    let outcomes = [
        cache.put("key", "other"),
        cache.remove("key").map(drop),
        cache.put_if_absent("key", "other").map(drop),
        cache.update("key", |_| Change::Remove),
        cache.remove_ttl("key").map(drop),
        cache.remove_range(KeyRange::all()).map(drop),
        cache.clear(),
        cache.lock("key", Duration::ZERO).map(drop),
        batch.commit(),
    ];
    assert_eq!(outcomes.map(|it| it.map_err(|error| error.kind())), [Err(LockTimeout); 9]);
    assert_eq!(text(&cache, "key").unwrap(), "held");
    cache.put("other key", "").and_then(|()| plain(&site, "others").put("key", "")).unwrap();
    assert!(lock.remove().unwrap());
    drop(lock);
    cache.put("key", "free").unwrap();
}

fn a_holder_and_plain_writers_lose_no_update(setup: Setup) {
    let site = setup.open();
    let (cache, rounds) = (plain(&site, "counters"), scaled(700));
    let next = |old: Option<&[u8]>| (number(old) + 1).to_le_bytes().to_vec();
    on_threads(4, |thread| {
        for _ in 0..rounds {
            if thread % 2 == 0 {
                let lock = cache.lock("sum", PATIENCE).unwrap();
                lock.put(next(cache.get("sum").unwrap().as_deref())).unwrap();
            } else {
                cache.update("sum", |old| Change::Put(next(old))).unwrap();
            }
        }
    });
    assert_eq!(number(cache.get("sum").unwrap().as_deref()), 4 * rounds as i64);
}

/// The writes are slow, so that the lock is often taken while one has passed its check.
fn nothing_changes_under_a_lock_once_it_is_held(setup: Setup) {
    let site = setup.open();
    let cache = plain(&site, "watched");
    let write = |rng: &mut fastrand::Rng| {
        let mut batch = site.batch().unwrap();
        batch.put(&cache, [], rng.u64(..).to_le_bytes()).unwrap();
        (0..50).for_each(|number| batch.put(&cache, [number], "").unwrap());
        batch.commit().unwrap();
        if rng.u8(..8) == 0 {
            cache.clear().unwrap();
        }
    };
    beside(&[&write], || {
        for _ in 0..scaled(40) {
            let lock = cache.lock([], PATIENCE).unwrap();
            let first = cache.get([]).unwrap();
            std::thread::sleep(Duration::from_millis(2));
            assert_eq!(cache.get([]).unwrap(), first);
            drop(lock);
            std::thread::sleep(Duration::from_millis(1));
        }
    });
}

//! The lock on one key, and what it means to every other kind of call.

use super::*;
use crate::api::{Change, KeyRange};
use crate::disk::sim::Fault;
use crate::error::ErrorKind::{Closed, LockTimeout};
use crate::locks::Owner;
use crate::sync::Mutex;

type Writing = fn(&Region, &Cache) -> Result<()>;

/// Each way to write "key", with what it makes of the value "held".
const WRITES: [(Writing, Option<&str>); 11] = [
    (|_, cache| cache.put("key", "new"), Some("new")),
    (|_, cache| cache.remove("key").map(drop), None),
    (|_, cache| cache.put_if_absent("key", "new").map(drop), Some("held")),
    (|_, cache| cache.compare_and_swap("key", Some(b"held"), None).map(drop), None),
    (|_, cache| cache.get_and_put("key", "new").map(drop), Some("new")),
    (|_, cache| cache.get_and_remove("key").map(drop), None),
    (|_, cache| cache.update("key", |old| Change::Put(old.unwrap().repeat(2))), Some("heldheld")),
    (|_, cache| cache.update("key", |_| Change::Keep), Some("held")),
    (|_, cache| cache.clear(), None),
    (batch, Some("new")),
    (transaction, Some("new")),
];

fn batch(region: &Region, cache: &Cache) -> Result<()> {
    let mut batch = region.batch()?;
    ["before", "key", "later"].iter().try_for_each(|key| batch.put(cache, key, "new"))?;
    batch.commit()
}

fn transaction(region: &Region, cache: &Cache) -> Result<()> {
    let mut transaction = region.transaction()?;
    transaction.put(cache, "key", "new")?;
    transaction.commit()
}

#[test]
fn every_write_to_a_locked_key_times_out_and_changes_nothing() {
    for (order, timeout) in ORDERS.into_iter().zip([NO_WAIT, Duration::from_millis(2)]) {
        let region = in_memory(timeout);
        let cache = cache_in(&region, order);
        let lock = cache.lock("key", NO_WAIT).unwrap();
        for value in [None, Some("held")] {
            value.inspect(|value| lock.put(value).unwrap());
            for (write, _) in WRITES {
                let began = Instant::now();
                assert_fails(write(&region, &cache), LockTimeout, "lock_timeout");
                assert!(began.elapsed() >= timeout);
                assert_eq!(text(cache.get("key")).as_deref(), value);
                assert_eq!(cache.count().unwrap(), u64::from(value.is_some()));
            }
        }
        assert_fails(cache.lock("key", timeout), LockTimeout, "still locked");
        region.verify().unwrap();
    }
}

#[test]
fn every_write_to_a_locked_key_waits_and_holds_up_nobody_else() {
    for (write, expected) in WRITES {
        let region = on_disk(&SimDisk::new(0), WalMode::LogOnly, CheckpointMode::Delta);
        let [cache, other] = ORDERS.map(|order| cache_in(&region, order));
        let lock = cache.lock("key", NO_WAIT).unwrap();
        thread::scope(|scope| {
            let writer = scope.spawn(|| write(&region, &cache));
            until_waiting(&region, 1);
            lock.put("held").unwrap();
            (0..100u8).for_each(|key| cache.put([key], "").unwrap());
            other.put("key", "").and_then(|()| other.clear()).unwrap();
            region.checkpoint().and_then(|()| region.verify()).unwrap();
            assert_eq!(text(cache.get("key")).unwrap(), "held");
            assert!(cache.scan(KeyRange::all()).unwrap().next_entry().unwrap().is_some());
            drop(lock);
            writer.join().unwrap().unwrap();
        });
        assert_eq!(text(cache.get("key")).as_deref(), expected);
        assert!(cache.with_parts(|parts| parts.storage.locks().check_all(Owner::NOBODY)).is_ok());
    }
}

#[test]
fn a_lock_belongs_to_its_handle_and_outlasts_its_entry() {
    let region = in_memory(NO_WAIT);
    let cache = cache_in(&region, Order::Hash);
    let lock = on_threads(1, |_| cache.lock("key", NO_WAIT).unwrap()).remove(0);
    lock.put("value").unwrap();
    assert_eq!([lock.remove().unwrap(), lock.remove().unwrap()], [true, false]);
    assert_fails(cache_in(&region, Order::Hash).put("key", ""), LockTimeout, "");
    thread::spawn(move || drop(lock)).join().unwrap();
    cache.put("key", "").unwrap();
}

#[test]
fn waiters_are_served_in_order_and_one_that_gave_up_is_not() {
    let (region, served) = (&in_memory(PATIENT), &Mutex::new(Vec::new()));
    let cache = &cache_in(region, Order::Hash);
    let lock = cache.lock("key", NO_WAIT).unwrap();
    thread::scope(|scope| {
        for number in 0..5 {
            scope.spawn(move || {
                let _lock = cache.lock("key", PATIENT).unwrap();
                served.lock().push(number);
            });
            until_waiting(region, number + 1);
            assert_fails(cache.lock("key", Duration::from_millis(1)), LockTimeout, "1ms");
        }
        drop(lock);
    });
    assert_eq!(*served.lock(), [0, 1, 2, 3, 4]);
    drop(cache.lock("key", NO_WAIT).unwrap());
}

#[test]
fn closing_the_region_or_dropping_the_cache_ends_every_wait() {
    let endings: [(Writing, &str); 2] = [
        (|region, _| region.close(), "closed"),
        (|region, _| region.drop_cache("hash").map(drop), "dropped"),
    ];
    for (end, words) in endings {
        let region = &in_memory(PATIENT * 10);
        let cache = &cache_in(region, Order::Hash);
        let lock = cache.lock("key", NO_WAIT).unwrap();
        thread::scope(|scope| {
            for (write, _) in WRITES {
                scope.spawn(move || assert_fails(write(region, cache), Closed, words));
            }
            scope.spawn(|| assert_fails(cache.lock("key", Duration::MAX), Closed, words));
            until_waiting(region, WRITES.len() + 1);
            end(region, cache).unwrap();
            until_waiting(region, 0);
            assert_fails(lock.put(""), Closed, words);
            drop(lock);
        });
    }
}

/// The disk holds up a write between its check for locks and its landing.
#[test]
fn a_new_holder_reads_the_write_that_was_under_way() {
    let read_in_transaction =
        |region: &Region, cache: &Cache| region.transaction()?.get(cache, "key");
    let read_under_lock = |_: &Region, cache: &Cache| {
        let _lock = cache.lock("key", PATIENT)?;
        cache.get("key")
    };
    for (write, expected) in [0, 3, 8, 9].map(|index| WRITES[index]) {
        for read in [read_in_transaction, read_under_lock] {
            let disk = SimDisk::new(0);
            let region = on_disk(&disk, WalMode::Fsync, CheckpointMode::Delta);
            let cache = cache_in(&region, Order::Hash);
            cache.put("key", "held").unwrap();
            let storage = cache.with_parts(|parts| Ok(parts.storage.clone())).unwrap();
            disk.inject(0, Fault::StallWrites);
            thread::scope(|scope| {
                scope.spawn(|| write(&region, &cache).unwrap());
                disk.wait_until_stalled();
                let reader = scope.spawn(|| read(&region, &cache));
                eventually(|| {
                    storage.locks().is_locked(b"key", Owner::NOBODY) || reader.is_finished()
                });
                disk.resume();
                assert_eq!(text(reader.join().unwrap()).as_deref(), expected);
            });
        }
    }
}

#[test]
fn increments_under_locks_and_without_them_lose_nothing() {
    let region = in_memory(PATIENT);
    let cache = cache_in(&region, Order::Key);
    let next = |old: Option<&[u8]>| {
        thread::yield_now();
        (number(old) + 1).to_le_bytes()
    };
    on_threads(4, |thread| {
        for _ in 0..300 {
            if thread % 2 == 0 {
                let lock = cache.lock("count", PATIENT).unwrap();
                lock.put(next(cache.get("count").unwrap().as_deref())).unwrap();
            } else {
                cache.update("count", |old| Change::Put(next(old).into())).unwrap();
            }
        }
    });
    assert_eq!(number(cache.get("count").unwrap()), 1200);
}

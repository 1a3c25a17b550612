//! Conditional writes, updates by closure, and removing a range.

use std::ops::Bound::{Excluded, Included};
use std::panic::{self, AssertUnwindSafe};

use super::*;
use crate::api::{Change, KeyRange};
use crate::error::ErrorKind::{Closed, InvalidArgument, LockTimeout};

#[test]
fn a_swap_happens_exactly_when_the_entry_is_as_expected() {
    let (region, long) = (in_memory(NO_WAIT), vec![7; 9000]);
    let states: [Option<&[u8]>; 5] = [None, Some(b""), Some(b"a"), Some(&long), Some(&long[1..])];
    for cache in ORDERS.map(|order| cache_in(&region, order)) {
        for (before, expected) in states.iter().flat_map(|&it| states.map(|other| (it, other))) {
            for value in states {
                cache.remove("key").unwrap();
                before.inspect(|before| cache.put("key", before).unwrap());
                let is_swapped = cache.compare_and_swap("key", expected, value).unwrap();
                assert_eq!(is_swapped, before == expected);
                let after = if is_swapped { value } else { before };
                assert!(cache.get("key").unwrap().as_deref() == after);
                assert_eq!(cache.count().unwrap(), u64::from(after.is_some()));
            }
        }
    }
    region.verify().unwrap();
}

#[test]
fn conditional_writes_answer_with_what_they_found_and_are_logged() {
    let disk = SimDisk::new(0);
    let region = on_disk(&disk, WalMode::Fsync, CheckpointMode::Delta);
    let cache = cache_in(&region, Order::Hash);
    assert!(cache.put_if_absent("a", "1").unwrap());
    assert!(!cache.put_if_absent("a", "2").unwrap());
    assert_eq!(text(cache.get_and_put("b", "3")), None);
    assert_eq!(text(cache.get_and_put("b", "4")).unwrap(), "3");
    cache.update("c", |_| Change::Put(b"5".into())).unwrap();
    assert_eq!(text(cache.get_and_remove("c")).unwrap(), "5");
    assert_eq!(text(cache.get_and_remove("c")), None);

    let region = on_disk(&disk.power_cut(), WalMode::Fsync, CheckpointMode::Delta);
    let cache = cache_in(&region, Order::Hash);
    let found = ["a", "b", "c"].map(|key| text(cache.get(key)));
    assert_eq!(found, [Some("1".into()), Some("4".into()), None]);
}

#[test]
fn what_is_past_a_limit_is_refused_and_changes_nothing() {
    let region = in_memory(NO_WAIT);
    let (cache, huge) = (cache_in(&region, Order::Hash), vec![0; WRITE_LIMIT + 1]);
    assert_fails(cache.put_if_absent("key", &huge), InvalidArgument, "a value of");
    assert_fails(cache.update("key", |_| Change::Put(huge.clone())), InvalidArgument, "a value of");
    assert_fails(cache.get_and_put(&huge, ""), InvalidArgument, "a key of");
    assert_fails(cache.update(&huge, |_| Change::Keep), InvalidArgument, "a key of");
    assert_fails(cache.lock(&huge, NO_WAIT), InvalidArgument, "a key of");
    assert_fails(cache.lock("key", NO_WAIT).unwrap().put(&huge), InvalidArgument, "a value of");
    assert_eq!(cache.count().unwrap(), 0);
}

#[test]
fn a_closure_that_panics_changes_nothing_and_keeps_no_lock() {
    let region = in_memory(PATIENT);
    let cache = cache_in(&region, Order::Hash);
    let lock = cache.lock("key", NO_WAIT).unwrap();
    lock.put("before").unwrap();
    thread::scope(|scope| {
        let update = || cache.update("key", |_| panic::resume_unwind(Box::new(7)));
        let updater = scope.spawn(move || panic::catch_unwind(AssertUnwindSafe(update)));
        until_waiting(&region, 1);
        drop(lock);
        assert_eq!(updater.join().unwrap().unwrap_err().downcast_ref(), Some(&7));
    });
    drop(cache.lock("key", NO_WAIT).unwrap());
    assert_eq!(text(cache.get_and_put("key", "after")).unwrap(), "before");
}

#[test]
fn a_closure_may_use_the_region_and_runs_again_if_its_entry_changed() {
    let region = on_disk(&SimDisk::new(0), WalMode::LogOnly, CheckpointMode::Delta);
    let (cache, mut seen) = (cache_in(&region, Order::Key), Vec::new());
    let decide = |old: Option<&[u8]>| {
        seen.push(old.map(<[u8]>::to_vec));
        cache.put("key", "inner").unwrap();
        region.checkpoint().and_then(|()| region.verify()).unwrap();
        Change::Put([old.unwrap_or_default(), b", outer"].concat())
    };
    cache.update("key", decide).unwrap();
    assert_eq!(seen, [None, Some(b"inner".to_vec())]);
    assert_eq!(text(cache.get("key")).unwrap(), "inner, outer");

    let close = |_: Option<&[u8]>| region.close().map(|()| Change::Remove).unwrap();
    assert_fails(cache.update("key", close), Closed, "closed");
}

#[test]
fn a_closure_that_always_changes_its_own_entry_does_not_run_for_ever() {
    let region = in_memory(NO_WAIT);
    let (cache, mut runs) = (cache_in(&region, Order::Hash), 0u64);
    let outcome = cache.update("key", |_| {
        runs += 1;
        assert!(runs < 2000);
        cache.put("key", runs.to_le_bytes()).map(|()| Change::Remove).unwrap()
    });
    assert_fails(outcome, LockTimeout, "lock_timeout");
    assert!(runs >= 1000);
    assert_eq!(number(cache.get("key").unwrap()), runs);
}

#[test]
fn removing_a_range_takes_its_keys_and_no_others() {
    let region = in_memory(NO_WAIT);
    let cache = region.cache("c", &Options::new().order(Order::Key).partitions(3)).unwrap();
    let key = |number: u16| number.to_be_bytes();
    (0..2000).for_each(|number| cache.put(key(number), "").unwrap());
    let (low, high) = (key(100), key(1000));
    let range = KeyRange::between(Excluded(&low[..]), Included(&high[..]));
    assert_eq!(cache.remove_range(range).unwrap(), 900);
    assert_eq!(cache.remove_range(range).unwrap(), 0);
    assert_eq!(cache.remove_range(KeyRange::prefix(&[5]).reverse()).unwrap(), 256);
    for number in 0..2000 {
        let is_removed = (101..=1000).contains(&number) || number >> 8 == 5;
        assert_eq!(cache.get(key(number)).unwrap().is_none(), is_removed, "{number}");
    }

    let hashed = cache_in(&region, Order::Hash);
    (0..1000).for_each(|number| hashed.put(key(number), "").unwrap());
    assert_fails(hashed.remove_range(range), InvalidArgument, "order=key");
    assert_eq!(hashed.remove_range(KeyRange::all()).unwrap(), 1000);
    assert_eq!(hashed.count().unwrap(), 0);
    region.verify().unwrap();
}

/// What is gone by then shows how many keys it holds at a time.
#[test]
fn removing_a_range_goes_in_small_batches_and_stops_at_a_locked_key() {
    for (keys, key_len, most_left) in [(1000, 2, 256), (40, 30_000, 3)] {
        let region = in_memory(NO_WAIT);
        let cache = cache_in(&region, Order::Key);
        let key = |number: u16| [&number.to_be_bytes()[..], &vec![0; key_len - 2]].concat();
        (0..keys).for_each(|number| cache.put(key(number), "").unwrap());
        let _lock = cache.lock(key(keys - 1), NO_WAIT).unwrap();
        assert_fails(cache.remove_range(KeyRange::all()), LockTimeout, "lock_timeout");
        let left = cache.count().unwrap() as u16;
        assert!((1..=most_left).contains(&left), "{left}");
        assert!((keys - left..keys).all(|number| cache.get(key(number)).unwrap().is_some()));
    }
}

//! What a transaction sees and leaves behind, and who gives way in a deadlock.

use super::*;
use crate::api::Transaction;
use crate::error::ErrorKind::{Closed, Deadlock, InvalidArgument, LockTimeout, RegionFull};

#[test]
fn only_a_transaction_sees_its_writes_until_it_commits() {
    let region = in_memory(NO_WAIT);
    let [left, right] = ORDERS.map(|order| cache_in(&region, order));
    left.put("key", "old").unwrap();
    let mut transaction = region.transaction().unwrap();
    assert_eq!(text(transaction.get(&left, "key")).unwrap(), "old");
    transaction.remove(&left, "key").unwrap();
    transaction.put(&right, "key", "first").unwrap();
    transaction.put(&right, "key", "last").unwrap();
    let moved = [None, Some("last".to_owned())];
    assert_eq!([&left, &right].map(|cache| text(transaction.get(cache, "key"))), moved);
    assert_eq!([&left, &right].map(|cache| text(cache.get("key"))), [Some("old".into()), None]);
    transaction.commit().unwrap();
    assert_eq!([&left, &right].map(|cache| text(cache.get("key"))), moved);

    right.put("key", "plain").unwrap();
    assert_eq!(text(transaction.get(&right, "key")).unwrap(), "plain");
    transaction.commit().unwrap();
    assert_eq!(text(right.get_and_remove("key")).unwrap(), "plain");
}

#[test]
fn every_key_that_a_transaction_touches_is_locked_until_it_rolls_back_or_is_abandoned() {
    let region = in_memory(NO_WAIT);
    let cache = cache_in(&region, Order::Hash);
    let endings: [fn(Transaction) -> Option<Transaction>; 2] =
        [|mut transaction| transaction.rollback().map(|()| transaction).ok(), |_| None];
    for end in endings {
        cache.put("removed", "").unwrap();
        let mut transaction = region.transaction().unwrap();
        assert_eq!(transaction.get(&cache, "absent").unwrap(), None);
        transaction.put(&cache, "put", "").unwrap();
        transaction.remove(&cache, "removed").unwrap();
        transaction.lock(&cache, "locked", NO_WAIT).unwrap();
        let keys = ["absent", "put", "removed", "locked"];
        keys.iter().for_each(|key| assert_fails(cache.put(key, ""), LockTimeout, ""));
        let mut left = end(transaction);
        left.iter_mut().for_each(|transaction| transaction.commit().unwrap());
        assert_eq!(keys.map(|key| cache.remove(key).unwrap()), [false, false, true, false]);
    }
}

#[test]
fn a_refused_call_leaves_the_transaction_as_it_was() {
    let (region, elsewhere) = (in_memory(NO_WAIT), in_memory(NO_WAIT));
    let [cache, foreign] = [&region, &elsewhere].map(|region| cache_in(region, Order::Hash));
    let (mut transaction, half) = (region.transaction().unwrap(), vec![0; WRITE_LIMIT / 2]);
    (0..3).for_each(|_| transaction.put(&cache, "mine", &half).unwrap());
    let lock = cache.lock("theirs", NO_WAIT).unwrap();

    assert_fails(transaction.put(&cache, "theirs", ""), LockTimeout, "lock_timeout");
    assert_fails(transaction.lock(&cache, "theirs", Duration::from_millis(1)), LockTimeout, "1ms");
    assert_fails(transaction.put(&cache, "more", &half), InvalidArgument, "a transaction of");
    assert_fails(transaction.get(&cache, &half), InvalidArgument, "a key of");
    assert_fails(transaction.get(&foreign, ""), InvalidArgument, "another region");
    let mut reads = (0..9).map(|byte| transaction.get(&cache, vec![byte; 65_535]));
    assert_fails(reads.find(Result::is_err).unwrap(), InvalidArgument, "a transaction of");

    drop(lock);
    assert_fails(cache.remove("mine"), LockTimeout, "");
    transaction.commit().unwrap();
    assert_eq!((cache.count().unwrap(), cache.get("mine").unwrap()), (1, Some(half)));
}

#[test]
fn a_commit_that_fails_writes_nothing_and_can_be_tried_again() {
    let region = in_memory(NO_WAIT);
    let [cache, ballast] = ORDERS.map(|order| cache_in(&region, order));
    let mut transaction = region.transaction().unwrap();
    transaction.put(&cache, "small", "").unwrap();
    transaction.put(&cache, "large", vec![0; 500_000]).unwrap();
    (0u8..).find(|&key| ballast.put([key], vec![0; 100_000]).is_err());
    assert_fails(transaction.commit(), RegionFull, "");
    assert_eq!(cache.count().unwrap(), 0);
    assert_fails(cache.remove("small"), LockTimeout, "");
    ballast.clear().unwrap();
    transaction.commit().unwrap();
    assert_eq!(cache.count().unwrap(), 2);

    transaction.remove(&cache, "small").unwrap();
    transaction.put(&ballast, "key", "").unwrap();
    region.drop_cache("key").unwrap();
    assert_fails(transaction.commit(), Closed, "dropped");
    assert_eq!(cache.count().unwrap(), 2);
}

/// Each transaction holds its own key, and asks for the next one's.
#[test]
fn in_a_ring_of_waits_the_youngest_gives_way_whoever_closes_it() {
    for (len, closer) in (2..5).flat_map(|len| (0..len).map(move |closer| (len, closer))) {
        let region = &in_memory(PATIENT);
        let caches = &ORDERS.map(|order| cache_in(region, order));
        let place = |number: u8| (&caches[usize::from(number % len % 2)], [number % len]);
        let mut ring = Vec::from_iter((0..len).map(|number| {
            let mut transaction = region.transaction().unwrap();
            transaction.put(place(number).0, place(number).1, "written").unwrap();
            (number, transaction)
        }));
        ring.rotate_left(usize::from(closer) + 1);
        thread::scope(|scope| {
            for (waiting, (number, transaction)) in ring.iter_mut().enumerate() {
                let (number, (cache, key)) = (*number, place(*number + 1));
                until_waiting(region, waiting);
                scope.spawn(move || {
                    let outcome = transaction.get(cache, key);
                    if number + 1 < len {
                        assert_eq!(outcome.unwrap().is_some(), number + 2 < len);
                        return transaction.commit().unwrap();
                    }
                    assert_fails(outcome, Deadlock, "give way");
                    assert_fails(transaction.put(cache, "other", ""), Deadlock, "give way");
                    assert_fails(transaction.commit(), Deadlock, "give way");
                    transaction.rollback().and_then(|()| transaction.commit()).unwrap();
                });
            }
        });
        assert_eq!(caches.iter().map(|it| it.count().unwrap()).sum::<u64>(), u64::from(len) - 1);
    }
}

/// Makes each hold one key and ask for the other's, and tells which of them gave way.
fn clash(region: &Region, pair: [&mut Transaction; 2]) -> [bool; 2] {
    let (cache, [first, second]) = (&cache_in(region, Order::Hash), pair);
    first.get(cache, "a").and(second.get(cache, "b")).unwrap();
    let ask = |transaction: &mut Transaction, key| {
        let refusal = transaction.get(cache, key).err();
        transaction.rollback().unwrap();
        refusal.is_some_and(|error| error.kind() == Deadlock)
    };
    thread::scope(|scope| {
        let first = scope.spawn(|| ask(first, "b"));
        let second = ask(second, "a");
        [first.join().unwrap(), second]
    })
}

#[test]
fn a_transaction_that_gave_way_keeps_its_age() {
    let region = in_memory(PATIENT);
    let [mut first, mut second] = [(); 2].map(|()| region.transaction().unwrap());
    assert_eq!(clash(&region, [&mut first, &mut second]), [false, true]);
    assert_eq!(clash(&region, [&mut first, &mut second]), [true, false]);
}

#[test]
fn a_deadlock_is_found_through_a_lock_that_has_changed_hands() {
    let region = in_memory(PATIENT);
    let cache = cache_in(&region, Order::Hash);
    let lock = cache.lock("a", NO_WAIT).unwrap();
    let [mut older, mut younger] = [(); 2].map(|()| region.transaction().unwrap());
    older.get(&cache, "c").and(younger.get(&cache, "b")).unwrap();
    thread::scope(|scope| {
        scope.spawn(|| older.get(&cache, "a").and_then(|_| older.get(&cache, "b")).unwrap());
        until_waiting(&region, 1);
        scope.spawn(|| assert_fails(younger.get(&cache, "a"), Deadlock, ""));
        until_waiting(&region, 2);
        drop(lock);
    });
}

#[test]
fn a_lock_request_without_a_wait_makes_no_deadlock_victim() {
    let region = in_memory(PATIENT);
    let cache = cache_in(&region, Order::Hash);
    let [mut older, mut younger] = [(); 2].map(|()| region.transaction().unwrap());
    older.get(&cache, "a").and(younger.get(&cache, "b")).unwrap();
    thread::scope(|scope| {
        scope.spawn(|| younger.get(&cache, "a").unwrap());
        until_waiting(&region, 1);
        assert_fails(older.lock(&cache, "b", NO_WAIT), LockTimeout, "");
        drop(older);
    });
}

#[test]
fn a_batch_in_a_deadlock_steps_back_and_nobody_fails() {
    let region = in_memory(PATIENT);
    let cache = cache_in(&region, Order::Hash);
    let [a, b] = ["a", "b"].map(|key| cache.lock(key, NO_WAIT).unwrap());
    let mut batch = region.batch().unwrap();
    ["a", "b", "c"].iter().for_each(|key| batch.put(&cache, key, "batch").unwrap());
    thread::scope(|scope| {
        scope.spawn(|| batch.commit().unwrap());
        until_waiting(&region, 1);
        let mut transaction = region.transaction().unwrap();
        transaction.put(&cache, "c", "transaction").unwrap();
        // The batch now gets "a", which it keeps while it waits for "b" and then for "c".
        drop((a, b));
        transaction.put(&cache, "a", "transaction").unwrap();
        transaction.commit().unwrap();
    });
    assert_eq!(["a", "b", "c"].map(|key| text(cache.get(key)).unwrap()), ["batch"; 3]);
}

/// Each may go off duty only while another is on duty, and writes none of the keys that it reads.
#[test]
fn a_decision_holds_for_the_keys_that_were_only_read() {
    let region = in_memory(PATIENT);
    let on_duty = cache_in(&region, Order::Key);
    for _ in 0..30 {
        (0..3).for_each(|key| on_duty.put([key], "").unwrap());
        on_threads(3, |me| {
            let (me, mut transaction) = (me as u8, region.transaction().unwrap());
            let leave = |transaction: &mut Transaction| {
                let next = transaction.get(&on_duty, [(me + 1) % 3])?;
                if next.or(transaction.get(&on_duty, [(me + 2) % 3])?).is_some() {
                    thread::yield_now();
                    transaction.remove(&on_duty, [me])?;
                }
                transaction.commit()
            };
            while let Err(error) = leave(&mut transaction) {
                assert_eq!(error.kind(), Deadlock);
                transaction.rollback().unwrap();
            }
        });
        assert_eq!(on_duty.count().unwrap(), 1);
    }
}

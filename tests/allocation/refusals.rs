//! Each allocation of the calls on data is refused in turn.

use std::thread;
use std::time::Duration;

use pagemem::{Change, ErrorKind, IndexRange, KeyRange, Lookup, Options, Position, Region};

use crate::allocator::{attempt, attempt_drop, with_each_refusal};
use crate::fixture::{Entries, Fixture, HOUR, Kind, PRESENT, entries_of, in_each_region, key, row};

/// Removes, new keys, and values that grow, that stay as long, and that swap their unique fields.
fn changes() -> Vec<(usize, Vec<u8>, Option<Vec<u8>>)> {
    let numbers = (0..6).map(|number| (number, None));
    let puts = [(6, 7, 10), (7, 6, 200), (8, 8, 10), (9, 9, 1500)].into_iter();
    let puts = puts.chain((PRESENT..PRESENT + 8).map(|number| (number, number, 100)));
    let all = numbers.chain(puts.map(|(number, id, len)| (number, Some(row(id, len)))));
    all.flat_map(|(number, value)| (0..3).map(move |cache| (cache, key(number), value.clone())))
        .collect()
}

fn note(fixture: &mut Fixture, cache: usize, key: &[u8], value: Option<&[u8]>) {
    match value {
        Some(value) => fixture.models[cache].insert(key.to_vec(), value.to_vec()),
        None => fixture.models[cache].remove(key),
    };
}

#[test]
fn gets_puts_and_removes_change_nothing_when_they_lack_memory() {
    in_each_region(|fixture| {
        for at in 0..3 {
            let cache = fixture.caches[at].clone();
            for (number, len) in [(0, 3000), (1, 150), (42, 150), (49, 150), (56, 150)] {
                let (key, value) = (key(number), row(number, len));
                fixture.attempt(|| match number {
                    1 => cache.put_with_ttl(&key, &value, HOUR),
                    _ => cache.put(&key, &value),
                });
                note(fixture, at, &key, Some(&value));
                assert_eq!(fixture.attempt(|| cache.get(&key)), Some(value));
            }
            for key in [0, 1, 7, 42].map(key) {
                assert!(fixture.attempt(|| cache.remove(&key)));
                note(fixture, at, &key, None);
            }
            let (key, mut buffer, mut answers) = (key(2), [0; 64], [Lookup::Absent]);
            fixture.attempt(|| cache.get_many(&[&key[..]], &mut buffer, &mut answers));
            assert_eq!(answers, [Lookup::Found { offset: 0, len: row(2, 10).len() }]);
        }
    });
}

#[test]
fn atomic_updates_change_nothing_when_they_lack_memory() {
    in_each_region(|fixture| {
        for at in [1, 2] {
            let (cache, key) = (fixture.caches[at].clone(), key(3));
            let values = [10, 200, 20, 300].map(|len| row(3, len));
            let old = fixture.attempt(|| cache.get_and_put(&key, &values[1]));
            assert_eq!(old.as_ref(), Some(&values[0]));
            note(fixture, at, &key, Some(&values[1]));
            let swap = || cache.compare_and_swap(&key, Some(&values[1]), Some(&values[2]));
            assert!(fixture.attempt(swap));
            note(fixture, at, &key, Some(&values[2]));
            let mut made = vec![values[3].clone(); 2];
            fixture.attempt(|| cache.update(&key, |_| Change::Put(made.pop().unwrap())));
            note(fixture, at, &key, Some(&values[3]));
            assert!(fixture.attempt(|| cache.set_ttl(&key, HOUR)));
        }
    });
}

#[test]
fn a_batch_that_lacks_memory_is_kept_and_commits_later() {
    let changes = changes();
    in_each_region(|fixture| {
        let mut batch = fixture.attempt(|| fixture.region.batch());
        for (at, key, value) in &changes {
            let cache = &fixture.caches[*at];
            fixture.attempt(|| match value {
                Some(value) if key.len() > 4 => batch.put_with_ttl(cache, key, value, HOUR),
                Some(value) => batch.put(cache, key, value),
                None => batch.remove(cache, key),
            });
        }
        assert_eq!(batch.len(), changes.len());
        fixture.attempt(|| batch.commit());
        changes.iter().for_each(|(at, key, value)| note(fixture, *at, key, value.as_deref()));
    });
}

#[test]
fn a_transaction_that_lacks_memory_keeps_its_writes_and_takes_no_new_lock() {
    let changes = changes();
    in_each_region(|fixture| {
        let mut transaction = fixture.attempt(|| fixture.region.transaction());
        for (at, key, value) in changes.iter().step_by(4).filter(|(at, ..)| *at < 2) {
            let (cache, is_free) = (&fixture.caches[*at], || fixture.check_unlocked(*at, key));
            match value {
                Some(value) => attempt(|| transaction.put(cache, key, value), is_free),
                None => attempt(|| transaction.remove(cache, key), is_free),
            }
            assert_eq!(fixture.attempt(|| transaction.get(cache, key)), *value);
        }
        let read = key(20);
        let is_free = || fixture.check_unlocked(2, &read);
        attempt(|| transaction.lock(&fixture.caches[2], &read, HOUR), is_free);
        fixture.attempt(|| transaction.commit());
        for (at, key, value) in changes.iter().step_by(4).filter(|(at, ..)| *at < 2) {
            note(fixture, *at, key, value.as_deref());
            fixture.check_unlocked(*at, key);
        }
        fixture.attempt(|| transaction.remove(&fixture.caches[2], &read));
        attempt_drop(transaction);
        fixture.check_unlocked(2, &read);
    });
}

#[test]
fn a_lock_that_lacks_memory_is_neither_held_nor_awaited() {
    in_each_region(|fixture| {
        let (cache, key, value) = (fixture.caches[0].clone(), key(1), row(1, 30));
        let lock = attempt(|| cache.lock(&key, HOUR), || fixture.check_unlocked(0, &key));
        fixture.attempt(|| lock.put(&value));
        note(fixture, 0, &key, Some(&value));
        let mut batch = fixture.region.batch().unwrap();
        batch.remove(&cache, &key).unwrap();
        let times_out = |outcome: pagemem::Result<()>| match outcome {
            Err(error) if error.kind() == ErrorKind::LockTimeout => Ok(true),
            outcome => outcome.map(|()| false),
        };
        let wait = || times_out(cache.lock(&key, Duration::from_millis(2)).map(drop));
        assert!(fixture.attempt(wait));
        assert!(fixture.attempt(|| times_out(cache.put(&key, &value))));
        assert!(fixture.attempt(|| times_out(batch.commit())));
        attempt_drop(lock);
        fixture.check_unlocked(0, &key);
    });
}

#[test]
fn a_cursor_that_lacks_memory_skips_nothing() {
    in_each_region(|fixture| {
        let (long_key, long_value) = (key(3), row(3, 20_000));
        fixture.caches[1].put(&long_key, &long_value).unwrap();
        note(fixture, 1, &long_key, Some(&long_value));
        for (at, range) in [(0, KeyRange::all()), (1, KeyRange::prefix(&[]).reverse())] {
            let mut cursor = fixture.attempt(|| fixture.caches[at].scan(range));
            let mut left = fixture.models[at].clone();
            let mut next = || {
                let entry = cursor.next_entry()?;
                Ok(entry.map(|(key, value)| left.remove(key).is_some_and(|it| it == value)))
            };
            while let Some(is_right) = fixture.attempt(&mut next) {
                assert!(is_right);
            }
            assert!(left.is_empty());
            attempt_drop(cursor);
        }
    });
}

#[test]
fn an_index_scan_that_lacks_memory_skips_nothing() {
    in_each_region(|fixture| {
        let (long_key, long_value) = (key(3), row(3, 9000));
        fixture.caches[2].put_with_ttl(&long_key, &long_value, HOUR).unwrap();
        note(fixture, 2, &long_key, Some(&long_value));
        for (index, columns) in [("id", &["id", "text"][..]), ("text", &["text"])] {
            let range = IndexRange::all().project(columns);
            let mut cursor = fixture.attempt(|| fixture.caches[2].scan_index(index, range));
            let mut left = fixture.models[2].clone();
            let mut next = || {
                let entry = cursor.next_entry()?;
                Ok(entry.map(|(key, row)| left.remove(key).is_some_and(|it| it.ends_with(row))))
            };
            while let Some(is_right) = fixture.attempt(&mut next) {
                assert!(is_right);
            }
            assert!(left.is_empty());
        }
    });
}

#[test]
fn a_range_removal_that_lacks_memory_can_be_repeated() {
    in_each_region(|fixture| {
        let removed = fixture.attempt(|| fixture.caches[1].remove_range(KeyRange::prefix(&[0])));
        let before = fixture.models[1].len();
        fixture.models[1].retain(|key, _| key[0] != 0);
        assert_eq!(removed as usize, before - fixture.models[1].len());
    });
}

#[test]
fn an_error_keeps_its_kind_without_memory_for_its_message() {
    in_each_region(|fixture| {
        let (rows, key, taken, long) = (&fixture.caches[2], key(1), row(2, 1), vec![0; 70_000]);
        let kind_of = |outcome: pagemem::Result<()>| match outcome {
            Err(error) if error.kind() == ErrorKind::OutOfMemory => Err(error),
            outcome => Ok(outcome.err().map(|error| error.kind())),
        };
        let violation = fixture.attempt(|| kind_of(rows.put(&key, &taken)));
        assert_eq!(violation, Some(ErrorKind::UniqueViolation));
        for (key, value) in [(&long, &taken), (&key, &key)] {
            let refusal = attempt(|| Ok(rows.put(key, value).unwrap_err().kind()), || ());
            assert_eq!(refusal, ErrorKind::InvalidArgument);
        }
    });
}

#[test]
fn the_first_calls_of_a_thread_on_a_new_cache_may_lack_memory() {
    let region = Region::open(&Options::new().max_size(4 << 20)).unwrap();
    let scenario = || {
        let cache = region.cache("new", &Options::new().partitions(4)).unwrap();
        assert_eq!(attempt(|| cache.get("key"), || ()), None);
        attempt(|| cache.put("key", "value"), || assert_eq!(cache.count().unwrap(), 0));
        let mut batch = region.batch().unwrap();
        ["a", "b", "c"].iter().for_each(|key| batch.put(&cache, key, "").unwrap());
        attempt(|| batch.commit(), || assert_eq!(cache.count().unwrap(), 1));
        assert_eq!(cache.count().unwrap(), 4);
        region.verify().and_then(|()| region.drop_cache("new")).unwrap();
    };
    thread::scope(|scope| scope.spawn(|| with_each_refusal(scenario)).join().unwrap());
}

#[test]
fn a_put_that_lacks_memory_to_evict_can_be_repeated() {
    let fixture = Fixture::new(Kind::Evicting);
    let (rows, mut number) = (&fixture.caches[2], PRESENT);
    let mut next = || {
        number += 1;
        (key(number), row(number, 900))
    };
    while rows.metric(pagemem::Metric::EntriesEvicted).unwrap() == 0 {
        let (key, value) = next();
        rows.put(key, value).unwrap();
    }
    // Each round is at another place, so this goes on until refusals have passed whole evictions.
    with_each_refusal(|| {
        for (key, value) in [(); 8].map(|()| next()) {
            attempt(|| rows.put(&key, &value), || assert!(!rows.contains(&key).unwrap()));
        }
    });
    fixture.region.verify().unwrap();
}

#[test]
fn a_stream_that_lacks_memory_ends_and_another_fills_the_copy() {
    let (source, mut buffer) = (Fixture::new(Kind::InMemory), [0; 4096]);
    let (from, changed) = (source.caches[2].partition(0).unwrap(), [key(1), key(2), key(3)]);
    let values = [1, 2, 3].map(|id| row(id, 10));
    with_each_refusal(|| {
        let target = Fixture::new(Kind::InMemory);
        target.caches[2].clear().unwrap();
        let to = target.caches[2].partition(0).unwrap();
        let stream = || {
            let (mut supply, mut demand) = (from.supply(Position::NONE)?, to.demand()?);
            for (key, value) in changed.iter().zip(&values) {
                source.caches[2].put(key, value)?;
            }
            while let len @ 1.. = supply.read(&mut buffer)? {
                demand.write(&buffer[..len])?;
            }
            demand.finish()
        };
        attempt(stream, || source.check());
        let mut expected: Entries = source.models[2].clone();
        expected.retain(|key, _| source.caches[2].partition_of(key).unwrap() == 0);
        assert!(entries_of(&target.caches[2]) == expected);
        target.region.verify().unwrap();
    });
}

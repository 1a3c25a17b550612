//! A listener hears of entries that are evicted or expire, and holds up no writer.

use std::collections::BTreeSet;
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use pagemem::{Cache, Cause, Eviction, KeyRange, Listener, Metric, Order};

use crate::support::*;

const MINUTE: Duration = Duration::from_secs(60);

fn evicting() -> Site {
    Site::in_memory(sized(4 * MIB, 4 * KIB).eviction(Eviction::RandomLru))
}

fn put_all(cache: &Cache, count: usize) {
    for key in (0..count).map(|number| key(0, number)) {
        cache.put(&key, value(&key, 0, 1000)).unwrap();
    }
}

fn record(cache: &Cache) -> (Listener, Receiver<(Cause, Entry)>) {
    let (sender, events) = mpsc::channel();
    let listener = cache.listen(64 * MIB, move |event| {
        sender.send((event.cause, (event.key.to_vec(), event.value.to_vec()))).unwrap();
    });
    (listener.unwrap(), events)
}

#[test]
fn each_entry_is_still_there_or_was_heard_of_once() {
    for order in ORDERS {
        let site = evicting();
        let cache = site.cache_in(order);
        let (listener, events) = record(&cache);
        put_all(&cache, 10_000);
        listener.close().unwrap();

        let mut keys = BTreeSet::new();
        let evicted = events.iter().inspect(|(cause, _)| assert_eq!(*cause, Cause::Evicted));
        for (key, found) in evicted.map(|it| it.1).chain(scan(&cache, KeyRange::all()).unwrap()) {
            assert!(found == value(&key, 0, 1000) && keys.insert(key));
        }
        assert_eq!((keys.len(), listener.lost().unwrap()), (10_000, 0));
    }
}

#[test]
fn expiry_is_heard_of_and_a_users_own_removals_are_not() {
    for site in Site::both(4 * MIB, 4 * KIB) {
        let cache = site.cache_in(Order::Hash);
        let (listener, events) = record(&cache);
        for key in ["left", "overwritten in time", "overwritten too late", "removed"] {
            cache.put_with_ttl(key, "old", MINUTE).unwrap();
        }
        cache.put("overwritten in time", "new").unwrap();
        cache.remove("removed").unwrap();
        site.advance_clock(MINUTE).unwrap();
        cache.put("overwritten too late", "new").unwrap();

        let mut heard = [(); 2].map(|()| events.recv_timeout(2 * MINUTE).unwrap());
        heard.sort_by(|left, right| left.1.cmp(&right.1));
        let expired = |key: &str| (Cause::Expired, (key.into(), "old".into()));
        assert_eq!(heard, ["left", "overwritten too late"].map(expired));
        listener.close().unwrap();
        assert_eq!(events.iter().count(), 0);
    }
}

#[test]
fn a_stuck_listener_holds_up_no_writer_and_what_it_misses_is_counted() {
    let site = evicting();
    let cache = site.cache_in(Order::Hash);
    let ((release, released), (sender, calls)) = (mpsc::channel::<()>(), mpsc::channel());
    let stuck = move |_: pagemem::Event<'_>| {
        let _ = released.recv();
        sender.send(()).unwrap();
    };
    let listener = cache.listen(10 * (128 + 4 + 1000), stuck).unwrap();
    put_all(&cache, 10_000);
    drop(release);
    listener.close().unwrap();

    let heard = calls.iter().count() as u64;
    assert!((10..=11).contains(&heard), "{heard}");
    assert_eq!(heard + listener.lost().unwrap(), site.metric(Metric::EntriesEvicted).unwrap());
}

#[test]
fn a_listener_may_write_to_the_region_and_panic() {
    let site = evicting();
    let (cache, notes) = (site.cache_in(Order::Hash), site.cache_in(Order::Key));
    let (sender, calls) = mpsc::channel();
    let unruly = move |event: pagemem::Event<'_>| {
        sender.send(notes.put(event.key, "gone")).unwrap();
        assert!(!number_of(event.key).is_multiple_of(100), "a listener's own fault");
    };
    let listener = cache.listen(64 * MIB, unruly).unwrap();
    put_all(&cache, 6000);
    let gone_at_least = 6000 - cache.count().unwrap();
    listener.close().unwrap();
    assert!(calls.iter().map(Result::unwrap).count() as u64 >= gone_at_least - 100);
    site.verify().unwrap();
}

//! Counters, histories and digests, and one partition by itself.

use super::*;
use crate::TtlFrom;

fn nodes(options: &Options) -> [Node; 4] {
    let [fsync, none] =
        [WalMode::Fsync, WalMode::None].map(|it| Node::new(Setup::roomy(it), options));
    [Node::logged(options), fsync, none, Node::in_memory(options)]
}

#[test]
fn every_change_counts_and_nothing_else_does() {
    for options in [plain(1), with_rows(1)] {
        for node in nodes(&options.ttl_from(TtlFrom::Access)) {
            let cache = &node.cache;
            let value = row(1, 9);
            let mut counter = 0;
            let mut grows_by = |growth: u64, what: &str| {
                counter += growth;
                assert_eq!(node.position(0).counter, counter, "after {what}");
            };
            cache.clear().unwrap();
            grows_by(0, "a clear of what never had entries");
            let mut batch = node.region.batch().unwrap();
            batch.remove(cache, "absent").and_then(|()| batch.commit()).unwrap();
            grows_by(1, "a batch on a partition without pages");
            cache.put("a", &value).and_then(|()| cache.put("a", &value)).unwrap();
            grows_by(2, "puts");
            assert!(cache.remove("a").unwrap() && !cache.remove("a").unwrap());
            grows_by(1, "a remove, and one in vain");
            ["a", "b", "a"].iter().for_each(|key| batch.put(cache, key, &value).unwrap());
            batch.commit().unwrap();
            grows_by(2, "a batch of two keys");
            assert!(cache.set_ttl("a", 9 * SECOND).unwrap() && cache.set_ttl("a", SECOND).unwrap());
            grows_by(2, "new TTLs");
            node.clocks.pass(500);
            assert!(cache.get("a").unwrap().is_some() && cache.ttl("a").unwrap() == Some(SECOND));
            node.clocks.pass(1000);
            node.reclaim();
            assert_eq!(node.status(0).entries, 1);
            grows_by(0, "a renewal and an expiry");
            node.partition(0).clear().and_then(|()| cache.clear()).unwrap();
            grows_by(2, "clears");
            if node.disk.is_some() {
                let status = node.status(0);
                assert_eq!(node.reopened().status(0), status);
            }
        }
    }
}

#[test]
fn eviction_and_a_refused_put_do_not_count() {
    for eviction in [Eviction::RandomLru, Eviction::None] {
        let config = RegionConfig { eviction, ..Setup::tiny(WalMode::None).config(None) };
        let region =
            Region::new(Arc::new(PageEngine::open(config).unwrap()), WriteLimit(999), SECOND);
        let cache = region.cache("full", &plain(1)).unwrap();
        let stored = (0..900).filter(|&it| cache.put(key(it), [0; 500]).is_ok()).count();
        let status = cache.partition(0).unwrap().status().unwrap();
        assert!(status.entries < 900 && status.position.counter == stored as u64, "{status:?}");
    }
}

#[test]
fn closing_stores_a_position_that_has_moved_without_any_page() {
    let node = Node::new(Setup::roomy(WalMode::None), &plain(4)).reopened();
    let mut batch = node.region.batch().unwrap();
    batch.remove(&node.cache, key(node.number_in(2))).and_then(|()| batch.commit()).unwrap();
    let node = node.reopened();
    node.partition(2).clear().unwrap();
    assert_eq!(node.reopened().position(2).counter, 2);
}

#[test]
fn a_replay_ends_at_the_position_that_racing_writers_came_to() {
    for setup in [Setup::tiny(WalMode::LogOnly), Setup::roomy(WalMode::Fsync)] {
        let node = Node::new(archiving(setup), &plain(2));
        let behind = Node::logged(&plain(2));
        thread::scope(|scope| {
            for seed in 0..4 {
                let node = &node;
                scope.spawn(move || node.churn(&mut Rng::with_seed(seed), 500));
            }
        });
        let before = [0, 1].map(|number| node.status(number));
        let node = node.killed();
        assert_eq!([0, 1].map(|number| node.status(number)), before);
        assert_eq!(behind.catch_up(&node, 1), StreamKind::Changes);
    }
}

#[test]
fn copies_that_get_the_same_writes_have_the_same_position_and_digest() {
    let (first, second) = (Node::logged(&plain(2)), Node::logged(&plain(2).order(Order::Key)));
    // Its cache gets another id, and its entries other deadlines.
    assert!(second.region.drop_cache("copy").unwrap());
    let second = second.reopened();
    second.clocks.pass(5000);
    [&first, &second].iter().for_each(|node| node.churn(&mut Rng::with_seed(1), 300));
    for number in 0..2 {
        assert_eq!(first.status(number), second.status(number));
        let [left, right] = [&first, &second].map(|it| it.partition(number).digest().unwrap());
        assert_eq!(left, right);
    }
}

/// The expected numbers come from the definitions in the format's page, in another language.
#[test]
fn a_history_and_a_digest_stay_the_same_for_ever() {
    let node = Node::logged(&plain(1));
    node.cache.put("a", "1").and_then(|()| node.cache.put_with_ttl("b", "2", SECOND)).unwrap();
    assert_eq!(node.position(0), Position { counter: 2, history: 0xd070_14b3_845d_d46c });
    assert_eq!(node.partition(0).digest().unwrap(), 0x9c17_714e_5867_f06a);
}

#[test]
fn a_digest_tells_any_difference_and_ignores_what_has_expired() {
    let digest = |entries: &[(&str, &str, u32)]| {
        let node = Node::in_memory(&plain(1));
        for &(key, value, seconds) in entries {
            let ttl = if seconds == 0 { Duration::MAX } else { seconds * SECOND };
            node.cache.put_with_ttl(key, value, ttl).unwrap();
        }
        node.clocks.pass(1000);
        node.partition(0).digest().unwrap()
    };
    let others: [&[_]; 7] = [
        &[("a", "1", 0), ("b", "2", 0)],
        &[("a", "2", 0), ("b", "1", 0)],
        &[("a1", "", 0), ("b", "2", 0)],
        &[("a", "1", 0), ("b", "2", 5)],
        &[("a", "1", 0), ("b", "2", 6)],
        &[("a", "1", 0)],
        &[],
    ];
    assert_eq!(std::collections::BTreeSet::from(others.map(digest)).len(), others.len());
    assert_eq!(digest(&[("b", "2", 0), ("c", "3", 1), ("a", "1", 0)]), digest(others[0]));
}

#[test]
fn a_partition_is_scanned_and_cleared_by_itself() {
    let with_indexes = nodes(&with_rows(3).order(Order::Key)).map(Node::indexed);
    for node in nodes(&plain(3)).into_iter().chain(with_indexes) {
        node.fill(0..900, 50);
        let before = [0, 1, 2].map(|number| (node.status(number), node.contents(number)));
        for (number, (status, contents)) in (0..).zip(&before) {
            let is_ours = |it: &[u8; 8]| node.cache.partition_of(it).unwrap() == number;
            assert!((0..900).map(key).filter(is_ours).map(Vec::from).eq(contents.keys().cloned()));
            assert_eq!([status.entries, status.position.counter], [contents.len() as u64; 2]);
        }
        node.partition(1).clear().unwrap();
        let check = |node: &Node| {
            let PartitionStatus { state, position, entries } = node.status(1);
            let counter = before[1].0.position.counter + 1;
            assert_eq!((state, position.counter, entries), (PartitionState::Owning, counter, 0));
            assert!(node.contents(1).is_empty());
            assert!(
                [0, 2]
                    .iter()
                    .all(|&it| (node.status(it), node.contents(it)) == before[it as usize])
            );
            assert_eq!(node.cache.count().unwrap(), 900 - before[1].0.entries);
            node.region.verify().unwrap();
        };
        check(&node);
        if node.disk.is_some() {
            node.region.sync().unwrap();
            check(&node.killed());
        }
    }
}

#[test]
fn a_partition_in_key_order_is_scanned_within_bounds() {
    let node = Node::in_memory(&plain(3).order(Order::Key));
    node.fill(0..900, 5);
    let prefix = &key(256)[..7];
    let mut cursor = node.partition(2).scan(KeyRange::prefix(prefix).reverse()).unwrap();
    for key in node.contents(2).keys().rev().filter(|key| key.starts_with(prefix)) {
        assert_eq!(cursor.next_entry().unwrap().unwrap().0, key);
    }
    assert_eq!(cursor.next_entry().unwrap(), None);
}

#[test]
fn a_replayed_clear_takes_entries_out_of_the_indexes_that_had_expired_before_it() {
    let node = Node::logged(&with_rows(2)).indexed();
    (0..40).for_each(|it| node.cache.put_with_ttl(key(it), row(it, 9), SECOND).unwrap());
    node.clocks.pass(1000);
    node.reclaim();
    node.partition(0).clear().unwrap();
    node.killed().region.verify().unwrap();
}

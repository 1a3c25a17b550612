//! Streams that are damaged or meant for another, and what a partition refuses while it is filled.

use super::*;
use crate::PartitionState::{Filling, Owning};
use crate::error::ErrorKind::{BeingFilled, Closed, Corrupted, InvalidArgument, StartAgain};

const HEADER_LEN: usize = 65;

fn stream_of(owner: &Node, number: u32, from: Position) -> Vec<u8> {
    drain(&mut owner.partition(number).supply(from).unwrap()).unwrap()
}

/// Where each block begins, and the stream ends.
fn block_starts(stream: &[u8]) -> Vec<usize> {
    let next =
        |&at: &usize| Some(at + 16 + u32::from_le_bytes(*stream[at..].first_chunk()?) as usize);
    std::iter::successors(Some(HEADER_LEN), next).collect()
}

#[test]
fn a_stream_that_is_cut_or_damaged_at_any_byte_is_refused_and_applies_nothing_wrong() {
    let owner = Node::logged(&plain(1));
    owner.fill(0..2, 9);
    owner.cache.put_with_ttl("timed", "1", SECOND).unwrap();
    let expected = owner.contents(0);
    for from in [Position::START, Position::NONE] {
        let stream = stream_of(&owner, 0, from);
        for at in 0..stream.len() {
            let mut damaged = stream.clone();
            damaged[at] ^= 1 << (at % 8);
            for bad in [&damaged[..], &stream[..at]] {
                let copy = Node::in_memory(&plain(1));
                let _case = Case(format!("byte {at}"));
                assert_fails(copy.apply(0, bad), Corrupted, "the stream");
                assert_eq!(copy.status(0).state, if at < HEADER_LEN { Owning } else { Filling });
                assert!(copy.contents(0).iter().all(|(key, entry)| expected[key] == *entry));
                copy.catch_up(&owner, 0);
            }
        }
    }
}

#[test]
fn blocks_that_are_lost_repeated_or_moved_and_bytes_after_the_end_are_refused() {
    let owner = Node::logged(&plain(1));
    let copy = Node::in_memory(&plain(1));
    owner.fill(0..150, 1000);
    let stream = stream_of(&owner, 0, Position::NONE);
    let starts = block_starts(&stream);
    assert_eq!(starts.len(), 5);
    for order in [&[0, 2, 3][..], &[0, 1, 3], &[0, 1, 1, 2, 3], &[1, 0, 2, 3], &[0, 1, 2, 3, 3]] {
        let blocks = order.iter().flat_map(|&it| &stream[starts[it]..starts[it + 1]]);
        let bad = Vec::from_iter(stream[..HEADER_LEN].iter().chain(blocks).copied());
        assert_fails(copy.apply(0, &bad), Corrupted, "the stream is damaged at offset");
        assert_eq!(copy.status(0).state, Filling);
    }
    let mut demand = copy.partition(0).demand().unwrap();
    stream.chunks(1).for_each(|byte| demand.write(byte).unwrap());
    demand.finish().unwrap();
    copy.assert_is_copy_of(&owner, 0);
}

/// Changes a stream of one block with items, and sets its checksums right.
fn forged(stream: &[u8], edit: impl FnOnce(&mut [u8], &mut Vec<u8>)) -> Vec<u8> {
    use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};
    let mut out = stream[..HEADER_LEN - 4].to_vec();
    let mut items = stream[HEADER_LEN + 16..stream.len() - 16].to_vec();
    edit(&mut out, &mut items);
    out.extend(crc32fast::hash(&out).to_le_bytes());
    let mut chain = xxh3_64(&out);
    for items in [&items[..], &[]] {
        let len = (items.len() as u32).to_le_bytes();
        let check = (xxh3_64_with_seed(&len, chain) as u32).to_le_bytes();
        chain = xxh3_64_with_seed(items, chain);
        out.extend([&len[..], &check, &chain.to_le_bytes(), items].concat());
    }
    out
}

#[test]
fn a_stream_with_good_checksums_and_wrong_contents_is_refused() {
    type Edit<'a> = &'a dyn Fn(&mut [u8], &mut Vec<u8>);
    let owner = Node::logged(&plain(2));
    owner.cache.put_with_ttl(key(owner.number_in(0)), "1", SECOND).unwrap();
    let stream = stream_of(&owner, 0, Position::START);
    let foreign = key(owner.number_in(1));
    let cases: [(Edit<'_>, _, _); 7] = [
        (&|header, _| header[8] = 2, InvalidArgument, "newer format version 2"),
        (&|header, _| header[16] = 2, Corrupted, "out of range"),
        (&|_, items| items[0] = 9, Corrupted, "kind 9"),
        (&|_, items| items[18] = 0xFF, Corrupted, "time to live"),
        (&|_, items| items[19..27].copy_from_slice(&foreign), Corrupted, "another partition"),
        (&|_, items| _ = items.pop(), Corrupted, "cut off"),
        (&|_, items| items[27] ^= 1, Corrupted, "do not lead to its position"),
    ];
    for (edit, kind, words) in cases {
        assert_fails(Node::in_memory(&plain(2)).apply(0, &forged(&stream, edit)), kind, words);
    }
    Node::in_memory(&plain(2)).apply(0, &forged(&stream, |_, _| ())).unwrap();
}

#[test]
fn a_stream_for_another_partition_or_position_changes_nothing() {
    let owner = Node::logged(&plain(2));
    owner.fill(0..20, 9);
    let changes = stream_of(&owner, 0, Position::START);
    let whole = stream_of(&owner, 0, Position::NONE);
    let cases = [
        (2, 1, &whole, InvalidArgument, "partition 0 of 2, and this is partition 1 of 2"),
        (3, 0, &whole, InvalidArgument, "partition 0 of 2, and this is partition 0 of 3"),
        (2, 0, &changes, StartAgain, "not at the position"),
    ];
    for (partitions, number, stream, kind, words) in cases {
        let copy = Node::logged(&plain(partitions));
        copy.fill(30..40, 9);
        let before = copy.status(number);
        assert_fails(copy.apply(number, stream), kind, words);
        assert_eq!(copy.status(number), before);
    }
    assert_fails(owner.cache.partition(2), InvalidArgument, "no partition 2 in a cache of 2");
}

#[test]
fn what_the_demander_cannot_hold_is_refused_by_name() {
    let small = || Node::new(Setup::tiny(WalMode::LogOnly), &plain(1));
    let owner =
        Node::new(Setup { max_size: 16 << 20, ..Setup::roomy(WalMode::LogOnly) }, &plain(1));
    owner.cache.put("key", "no row").unwrap();
    let copy = Node::logged(&with_rows(1));
    assert_fails(copy.apply(0, &stream_of(&owner, 0, Position::NONE)), InvalidArgument, "row");
    for len in [100 << 10, 1200 << 10] {
        let copy = small();
        copy.apply(0, &stream_of(&owner, 0, Position::NONE)).unwrap();
        owner.cache.put("key", vec![0; len]).unwrap();
        assert_fails(
            small().apply(0, &stream_of(&owner, 0, Position::NONE)),
            InvalidArgument,
            "limit",
        );
        owner.cache.put("key", "short again").unwrap();
        assert_fails(copy.apply(0, &stream_of(&owner, 0, copy.position(0))), StartAgain, "limit");
        assert_eq!(copy.catch_up(&owner, 0), StreamKind::Whole);
    }
}

#[test]
fn a_partition_that_is_being_filled_takes_no_write_gives_no_lock_and_supplies_nobody() {
    for options in [plain(2), with_rows(2)] {
        let (owner, copy) = (Node::logged(&options), Node::logged(&options));
        let [filled, other] = [0, 1].map(|partition| key(owner.number_in(partition)));
        owner.cache.put_with_ttl(filled, row(1, 9), SECOND).unwrap();
        let stream = stream_of(&owner, 0, Position::START);
        copy.partition(0).demand().unwrap().write(&stream).unwrap();
        let copy = copy.killed().reopened();
        let cache = &copy.cache;
        let mut batch = copy.region.batch().unwrap();
        let value = row(2, 9);
        [other, filled].iter().for_each(|key| batch.put(cache, key, &value).unwrap());
        let refusals = [
            cache.put(filled, &value),
            cache.remove(filled).map(drop),
            cache.set_ttl(filled, 9 * SECOND).map(drop),
            cache.lock(filled, SECOND).map(drop),
            batch.commit(),
            copy.partition(0).digest().map(drop),
            copy.partition(0).supply(Position::START).map(drop),
        ];
        for refusal in refusals {
            assert_fails(refusal, BeingFilled, "partition 0 of cache \"copy\" is being filled");
        }
        assert!(cache.get(other).unwrap().is_none() && copy.contents(0) == owner.contents(0));
        cache.put(other, &value).unwrap();
        copy.partition(0).clear().and_then(|()| cache.put(filled, &value)).unwrap();
    }
}

#[test]
fn a_write_is_refused_also_if_its_key_has_yet_to_arrive() {
    for options in [plain(1), with_rows(1)] {
        let (owner, copy) = (Node::logged(&options), Node::logged(&options));
        owner.fill(0..1, 9);
        let stream = stream_of(&owner, 0, Position::NONE);
        let cache = &copy.cache;
        let mut demand = copy.partition(0).demand().unwrap();
        // Without any page, and then with another key.
        for piece in [&stream[..HEADER_LEN], &stream[HEADER_LEN..]] {
            demand.write(piece).unwrap();
            let refusals = [
                cache.remove(key(1)).map(drop),
                cache.set_ttl(key(1), SECOND).map(drop),
                cache.get_and_remove(key(1)).map(drop),
                cache.put_if_absent(key(0), row(0, 9)).map(drop),
            ];
            refusals.into_iter().for_each(|it| assert_fails(it, BeingFilled, "partition 0"));
        }
    }
}

#[test]
fn no_read_calls_a_key_absent_that_has_yet_to_arrive() {
    for options in [with_rows(2), with_rows(2).order(Order::Key)] {
        let (owner, copy) = (Node::logged(&options), Node::logged(&options).indexed());
        owner.fill(0..40, 9);
        (0..2).for_each(|number| _ = copy.catch_up(&owner, number));
        let [filled, other] = [0, 1].map(|partition| key(owner.number_in(partition)));
        let cache = &copy.cache;
        let stream = stream_of(&owner, 0, Position::NONE);
        let open_index = || cache.scan_index("by_id", crate::IndexRange::all());
        let mut early = [cache.scan(KeyRange::all()).unwrap(), open_index().unwrap()];
        let mut demand = copy.partition(0).demand().unwrap();
        demand.write(&stream[..HEADER_LEN]).unwrap();
        let refusals = [
            cache.get(filled).map(drop),
            cache.contains(filled).map(drop),
            cache.get_many(&[&other, &filled], &mut [0; 999], &mut [Default::default(); 2]),
            cache.ttl(filled).map(drop),
            cache.count().map(drop),
            cache.scan(KeyRange::all()).map(drop),
            copy.partition(0).scan(KeyRange::all()).map(drop),
            open_index().map(drop),
            cache.remove_range(KeyRange::all()).map(drop),
            early[0].next_entry().map(drop),
            early[1].next_entry().map(drop),
        ];
        refusals.into_iter().for_each(|it| assert_fails(it, BeingFilled, "partition 0"));
        assert!(cache.contains(other).unwrap() && copy.contents(1) == owner.contents(1));

        demand.write(&stream[HEADER_LEN..]).unwrap();
        let arrived = cache.get_many(&[&filled], &mut [0; 999], &mut [Default::default()]);
        assert_fails(arrived, BeingFilled, "partition 0");
        demand.finish().unwrap();
        for cursor in &mut early {
            assert_eq!(std::iter::from_fn(|| cursor.next_entry().unwrap().map(drop)).count(), 40);
        }
    }
}

#[test]
fn a_get_beside_repeated_fills_finds_its_key_or_is_refused() {
    for options in [plain(2), with_rows(2)] {
        let owner = Node::logged(&options);
        let mut copy = Node::in_memory(&options);
        if copy.cache.schema().unwrap().is_some() {
            copy = copy.indexed();
        }
        owner.fill(0..4, 9);
        let key = key(owner.number_in(0));
        let stream = stream_of(&owner, 0, Position::NONE);
        copy.apply(0, &stream).unwrap();
        thread::scope(|scope| {
            let fills = scope.spawn(|| (0..2000).for_each(|_| copy.apply(0, &stream).unwrap()));
            while !fills.is_finished() {
                let answer = copy.cache.contains(key).map_err(|error| error.kind());
                assert!(matches!(answer, Ok(true) | Err(BeingFilled)), "{answer:?}");
            }
        });
    }
}

#[test]
fn a_supplier_that_is_behind_replaces_no_entries_until_they_are_cleared() {
    for (options, supplied) in [(plain(1), 0), (plain(1), 3), (with_rows(2), 0)] {
        let restarted = Node::in_memory(&options);
        let mut copy = Node::logged(&options);
        if copy.cache.schema().unwrap().is_some() {
            copy = copy.indexed();
        }
        restarted.fill(0..supplied, 9);
        copy.fill(10..40, 9);
        let before = (copy.status(0), copy.contents(0));
        let stream = stream_of(&restarted, 0, copy.position(0));
        assert_fails(copy.apply(0, &stream), InvalidArgument, "clear the partition first");
        assert!((copy.status(0), copy.contents(0)) == before);
        copy.partition(0).clear().unwrap();
        copy.catch_up(&restarted, 0);
    }
}

#[test]
fn a_supplier_that_dies_in_a_stream_of_changes_and_restarts_empty_wipes_nothing() {
    let (owner, copy) = (Node::logged(&plain(1)), Node::logged(&plain(1)));
    owner.fill(0..20, 9);
    copy.catch_up(&owner, 0);
    owner.fill(20..21, 9);
    let changes = stream_of(&owner, 0, copy.position(0));
    copy.partition(0).demand().unwrap().write(&changes[..HEADER_LEN]).unwrap();
    let empty = stream_of(&Node::logged(&plain(1)), 0, copy.position(0));
    assert_fails(copy.apply(0, &empty), InvalidArgument, "clear the partition first");
    assert_eq!(copy.catch_up(&owner, 0), StreamKind::Changes);
}

#[test]
fn a_clear_or_a_later_stream_ends_the_stream_that_is_filling_a_partition() {
    let owner = Node::logged(&plain(1));
    owner.fill(0..9, 9);
    let stream = stream_of(&owner, 0, Position::NONE);
    let ends: [&dyn Fn(&Node); 3] = [
        &|copy| copy.cache.clear().unwrap(),
        &|copy| copy.partition(0).clear().unwrap(),
        &|copy| copy.partition(0).demand().unwrap().write(&stream[..HEADER_LEN]).unwrap(),
    ];
    for (end, at) in ends.iter().flat_map(|end| [(end, HEADER_LEN), (end, stream.len())]) {
        let copy = Node::logged(&plain(1));
        let mut demand = copy.partition(0).demand().unwrap();
        demand.write(&stream[..at]).unwrap();
        end(&copy);
        let before = copy.status(0);
        let outcome = demand.write(&stream[at..]).and_then(|()| demand.finish());
        assert_fails(outcome, StartAgain, "cleared meanwhile, or a later stream");
        assert_eq!(copy.status(0), before);
    }
}

#[test]
fn a_stream_and_a_clear_wait_for_the_locks_of_their_partition_alone() {
    let (owner, copy) = (Node::logged(&plain(2)), Node::logged(&plain(2)));
    owner.fill(0..20, 9);
    let lock = copy.cache.lock(key(owner.number_in(0)), SECOND).unwrap();
    copy.partition(1).clear().unwrap();
    copy.catch_up(&owner, 1);
    let stream = stream_of(&owner, 0, Position::START);
    assert_fails(copy.apply(0, &stream), ErrorKind::LockTimeout, "lock_timeout");
    assert_fails(copy.partition(0).clear(), ErrorKind::LockTimeout, "lock_timeout");
    assert_eq!(copy.status(0).state, Owning);
    drop(lock);
    copy.apply(0, &stream).unwrap();
}

#[test]
fn both_ends_answer_closed_once_their_cache_is_dropped_or_their_region_closed() {
    let ends: [fn(&Node); 2] = [
        |node| assert!(node.region.drop_cache("copy").unwrap()),
        |node| node.region.close().unwrap(),
    ];
    for (end, from) in ends.iter().flat_map(|end| [(end, Position::START), (end, Position::NONE)]) {
        let nodes = [(); 2].map(|()| Node::logged(&plain(1)));
        nodes[0].fill(0..9, 9);
        let partition = nodes[0].partition(0);
        let mut supply = partition.supply(from).unwrap();
        let mut demand = nodes[1].partition(0).demand().unwrap();
        assert!(pump(&mut supply, &mut demand, 99).unwrap());
        nodes.iter().for_each(end);
        for outcome in
            [drain(&mut supply).map(drop), demand.write(&[0]), partition.status().map(drop)]
        {
            assert_eq!(outcome.unwrap_err().kind(), Closed);
        }
    }
}

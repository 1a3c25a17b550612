//! Which stream a copy gets, and that it ends as its supplier was.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use super::*;
use crate::StreamKind::{Changes, Whole};

fn archived_bytes(node: &Node) -> u64 {
    let archive = image(node.disk()).into_iter().filter(|(name, _)| name.contains("archive"));
    archive.map(|(_, bytes)| bytes.len() as u64).sum()
}

/// Any copy may write, crash or clear, and any may supply another while it goes on writing.
fn wander(mut nodes: [Node; 3], seed: u64) -> [usize; 2] {
    let (rng, mut kinds, mut leader) = (&mut Rng::with_seed(seed), [0; 2], 0);
    let partitions = nodes[0].cache.partition_count().unwrap();
    for round in 0..60 {
        let _case = Case(format!("seed {seed}, round {round}"));
        let other = (leader + rng.usize(1..3)) % 3;
        let number = rng.u32(..partitions);
        let writes = rng.usize(..25);
        nodes[leader].churn(rng, writes);
        match rng.u8(..20) {
            0 => nodes[other].churn(rng, 2),
            1 => nodes[leader].partition(number).clear().unwrap(),
            2 => nodes[leader].region.checkpoint().unwrap(),
            3..6 => {
                let node = &mut nodes[rng.usize(..3)];
                if let Some(disk) = &node.disk {
                    node.region.sync().unwrap();
                    node.churn(rng, writes % 3);
                    *node = node.on(disk.power_cut());
                }
            }
            _ => {}
        }
        let (supplier, demander) = (&nodes[leader], &nodes[other]);
        let expected = (supplier.status(number), supplier.contents(number));
        demander.clear_if_ahead_of(supplier, number);
        let mut supply = supplier.supply_for(demander, number);
        let mut demand = demander.partition(number).demand().unwrap();
        while pump(&mut supply, &mut demand, rng.usize(1..9000)).unwrap() {
            supplier.churn(rng, 2);
        }
        demand.finish().unwrap();
        assert_eq!((demander.status(number), supply.position()), (expected.0, expected.0.position));
        assert!(demander.contents(number) == expected.1, "the copies differ");
        demander.region.verify().unwrap();
        kinds[usize::from(supply.kind() == Whole)] += 1;
        leader = if rng.u8(..8) == 0 { other } else { leader };
    }
    kinds
}

#[test]
fn copies_that_write_crash_and_supply_each_other_at_random_end_each_stream_as_its_supplier_was() {
    let logged = [
        Setup { max_size: 1 << 20, ..Setup::tiny(WalMode::LogOnly) },
        Setup::roomy(WalMode::Fsync),
        Setup::roomy(WalMode::LogOnly).physical(),
    ];
    for (seed, partitions) in [(1, 1), (2, 3)] {
        let [changes, whole] =
            wander(logged.map(|it| Node::new(archiving(it), &plain(partitions))), seed);
        assert!(changes > 15 && whole > 3, "{changes} and {whole}");
        let options = with_rows(partitions);
        let mixed = [
            Node::new(archiving(logged[0]), &options),
            Node::new(Setup::roomy(WalMode::None), &options.clone().order(Order::Key)),
            Node::in_memory(&options),
        ];
        let [changes, whole] = wander(mixed.map(Node::indexed), seed + 2);
        assert!(changes > 0 && whole > 3, "{changes} and {whole}");
    }
}

#[test]
fn a_copy_that_is_only_behind_gets_the_changes_and_can_pass_them_on() {
    let [owner, backup, third] = [(); 3].map(|()| Node::logged(&plain(1)));
    [&owner, &backup, &third].iter().for_each(|node| node.churn(&mut Rng::with_seed(1), 100));
    owner.churn(&mut Rng::with_seed(2), 100);
    assert_eq!([backup.catch_up(&owner, 0), backup.catch_up(&owner, 0)], [Changes; 2]);
    assert_eq!(third.catch_up(&backup.killed(), 0), Changes);
}

#[test]
fn a_copy_that_has_diverged_gets_the_whole_partition_and_the_changes_from_there() {
    let diverged: [&[(&str, &str)]; 5] = [
        &[("a", "1"), ("a", "x")],
        &[("a", "2"), ("a", "1")],
        &[("b", "1")],
        &[("a", "1"), ("a", "2"), ("c", "x")],
        &[("a", "1"), ("a", "2"), ("c", "3"), ("d", "4")],
    ];
    for writes in diverged {
        for copy in [Node::logged(&plain(1)), Node::in_memory(&plain(1))] {
            let owner = Node::logged(&plain(1));
            let _case = Case(format!("{writes:?}"));
            for (node, writes) in
                [(&owner, &[("a", "1"), ("a", "2"), ("c", "3")][..]), (&copy, writes)]
            {
                writes.iter().for_each(|(key, value)| node.cache.put(key, value).unwrap());
            }
            copy.clear_if_ahead_of(&owner, 0);
            assert_eq!(copy.catch_up(&owner, 0), Whole);
            owner.fill(0..5, 9);
            assert_eq!(copy.catch_up(&owner, 0), Changes);
        }
    }
}

#[test]
fn copies_without_a_wal_never_pass_for_equal_by_their_counters() {
    let [owner, copy] = [(); 2].map(|()| Node::in_memory(&plain(1)));
    for round in 0..2 {
        owner.cache.put("a", "1").and_then(|()| copy.cache.put("a", "2")).unwrap();
        assert_eq!(owner.position(0).counter, copy.position(0).counter);
        assert_eq!(
            [copy.catch_up(&owner, 0), copy.catch_up(&owner, 0)],
            [Whole, Changes],
            "{round}"
        );
    }
}

#[test]
fn a_copy_with_writes_that_its_supplier_has_lost_in_a_power_cut_has_diverged() {
    let (owner, copy) = (Node::logged(&plain(1)), Node::logged(&plain(1)));
    owner.fill(0..5, 9);
    owner.region.sync().unwrap();
    let synced = image(owner.disk());
    owner.fill(5..8, 9);
    copy.catch_up(&owner, 0);
    let owner = owner.on(disk_with(&synced));
    owner.fill(10..20, 9);
    assert_eq!(copy.catch_up(&owner, 0), Whole);
}

#[test]
fn the_changes_come_from_the_wal_and_the_archive_for_as_long_as_those_have_them() {
    for (archive_size, kind) in [(0, Whole), (32 << 10, Whole), (1 << 20, Changes)] {
        let owner = Node::new(Setup { archive_size, ..Setup::tiny(WalMode::Fsync) }, &plain(1));
        let copy = Node::logged(&plain(1));
        owner.fill(0..9, 9);
        assert_eq!(copy.catch_up(&owner, 0), Changes);
        owner.fill(0..20, 6000);
        let owner = owner.killed().reopened();
        owner.fill(5..30, 100);
        assert_eq!(copy.catch_up(&owner, 0), kind, "{archive_size}");
    }
}

#[test]
fn the_changes_reach_back_past_neither_a_clear_nor_a_time_without_a_wal() {
    let breaks: [fn(Node) -> Node; 3] = [
        |node| node.cache.clear().map(|()| node).unwrap(),
        |node| node.partition(0).clear().map(|()| node).unwrap(),
        |node| {
            let (setup, wal_mode) = (node.setup, WalMode::None);
            let node = Node { setup: Setup { wal_mode, ..setup }, ..node }.reopened();
            node.fill(20..23, 9);
            Node { setup, ..node }.reopened()
        },
    ];
    for make_break in breaks {
        let owner = Node::new(archiving(Setup::roomy(WalMode::LogOnly)), &plain(1));
        let [before, after] = [(); 2].map(|()| Node::logged(&plain(1)));
        owner.fill(0..9, 9);
        before.catch_up(&owner, 0);
        owner.fill(9..19, 9);
        let owner = make_break(owner);
        assert_eq!(after.catch_up(&owner, 0), Whole);
        owner.fill(5..15, 20);
        assert_eq!([before.catch_up(&owner, 0), after.catch_up(&owner, 0)], [Whole, Changes]);
    }
}

#[test]
fn a_record_that_a_kill_has_cut_short_is_no_change() {
    let setup = archiving(Setup { max_size: 4 << 20, ..Setup::tiny(WalMode::LogOnly) });
    for at in 0.. {
        let owner = Node::new(setup, &plain(1));
        let copy = Node::logged(&plain(1));
        owner.fill(0..3, 9);
        owner.disk().inject(owner.disk().operations() + at, Fault::Kill);
        let _ = owner.cache.put("long", [7; 10_000]);
        let is_over = !owner.disk().is_down();
        let owner = owner.killed();
        owner.fill(2..5, 5000);
        assert_eq!(copy.catch_up(&owner, 0), Changes);
        if is_over {
            return assert!(at > 5);
        }
    }
}

#[test]
fn a_slow_stream_of_changes_leaves_the_archive_within_its_bound_and_says_to_start_again() {
    let setup = Setup { archive_size: 256 << 10, ..Setup::tiny(WalMode::LogOnly) };
    let owner = Node::new(setup, &plain(1));
    let copy = Node::logged(&plain(1));
    owner.fill(0..200, 900);
    let mut supply = owner.supply_for(&copy, 0);
    let mut demand = copy.partition(0).demand().unwrap();
    assert_eq!(supply.kind(), Changes);
    (0..2).for_each(|_| assert!(pump(&mut supply, &mut demand, 1 << 20).unwrap()));
    for round in 0..10 {
        owner.fill(0..100, 800 + round);
        assert!(archived_bytes(&owner) <= setup.archive_size);
    }
    assert_fails(drain(&mut supply), ErrorKind::StartAgain, "no longer has");
    assert_fails(supply.read(&mut [0; 9]), ErrorKind::StartAgain, "no longer has");
    assert_eq!(copy.status(0).state, PartitionState::Filling);
    assert_eq!(copy.catch_up(&owner, 0), Whole);
}

#[test]
fn a_whole_stream_that_writes_outrun_says_to_start_again_and_gives_its_memory_back() {
    let owner = Node::new(Setup::roomy(WalMode::None), &plain(1));
    let copy = Node::logged(&plain(1));
    owner.fill(0..2000, 900);
    for _ in 0..2 {
        let mut supply = owner.supply_for(&copy, 0);
        owner.fill(0..2000, 901);
        assert_fails(drain(&mut supply), ErrorKind::StartAgain, "outrun");
        // A stream that is dropped unread, and a stream that keeps up.
        let supply = owner.supply_for(&copy, 0);
        owner.fill(0..900, 902);
        drop(supply);
        let (expected, mut supply) = (owner.contents(0), owner.supply_for(&copy, 0));
        let mut demand = copy.partition(0).demand().unwrap();
        let mut next = 0;
        while pump(&mut supply, &mut demand, 1 << 20).unwrap() {
            owner.fill((next..next + 90).map(|it| it % 2000), 903);
            next += 90;
        }
        demand.finish().unwrap();
        assert!(next > 2000 && copy.contents(0) == expected);
    }
}

#[test]
fn a_whole_stream_ends_if_its_partition_is_cleared_or_filled() {
    let owner = Node::logged(&plain(2));
    let other = Node::in_memory(&plain(2));
    other.fill(0..900, 9);
    let ends: [&dyn Fn(); 3] =
        [&|| owner.cache.clear().unwrap(), &|| owner.partition(0).clear().unwrap(), &|| {
            assert_eq!(owner.catch_up(&other, 0), Whole)
        }];
    for end in ends {
        owner.fill(0..50, 9);
        let mut supply = owner.partition(0).supply(Position::NONE).unwrap();
        end();
        assert_fails(drain(&mut supply), ErrorKind::StartAgain, "cleared or filled");
    }
}

#[test]
fn a_whole_stream_under_racing_writers_has_the_entries_of_its_position() {
    const THREADS: u64 = 3;
    const KEYS: u64 = 1500;
    for order in [Order::Hash, Order::Key] {
        let owner = Node::new(Setup::roomy(WalMode::None), &plain(1).order(order));
        let is_over = AtomicBool::new(false);
        // Each put adds one to its entry, so the entries add up to the counter.
        let add_ones = |thread| {
            let mut rng = Rng::with_seed(thread);
            while !is_over.load(SeqCst) {
                let key = key(rng.u64(..KEYS) * THREADS + thread);
                let old = owner.cache.get(key).unwrap().map_or(0, |it| count_in(&it));
                owner.cache.put(key, (old + 1).to_le_bytes().repeat(1 + old as usize % 9)).unwrap();
            }
        };
        let streams = thread::scope(|scope| {
            (0..THREADS).for_each(|thread| _ = scope.spawn(move || add_ones(thread)));
            let take = |_| {
                let mut supply = owner.partition(0).supply(Position::NONE)?;
                eventually(|| owner.position(0).counter > supply.position().counter + 500);
                drain(&mut supply)
            };
            let streams = (0..15).map(take).collect::<Result<Vec<_>>>();
            is_over.store(true, SeqCst);
            streams.unwrap()
        });
        let copy = Node::in_memory(&plain(1));
        for stream in streams {
            copy.apply(0, &stream).unwrap();
            let sum: u64 = copy.contents(0).values().map(|(value, _)| count_in(value)).sum();
            assert_eq!(sum, copy.position(0).counter);
        }
    }
}

fn count_in(value: &[u8]) -> u64 {
    u64::from_le_bytes(*value.first_chunk().unwrap())
}

#[test]
fn a_unique_value_that_has_moved_between_partitions_does_not_hold_either_up() {
    let [owner, copy] = [(); 2].map(|()| Node::logged(&with_rows(2)));
    let numbers = [0, 1].map(|partition| owner.number_in(partition));
    for node in [&owner, &copy] {
        node.cache.create_index("by_id", &"unique (id)".parse().unwrap()).unwrap();
        node.fill(numbers, 9);
    }
    let mut swap = owner.region.batch().unwrap();
    (0..2)
        .for_each(|it| swap.put(&owner.cache, key(numbers[it]), row(numbers[1 - it], 9)).unwrap());
    swap.commit().unwrap();
    copy.apply(0, &drain(&mut owner.supply_for(&copy, 0)).unwrap()).unwrap();
    assert_eq!(copy.catch_up(&owner, 1), Changes);
}

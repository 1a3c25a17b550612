//! How many bytes a stream has, and how much of the WAL its supplier reads.

use super::*;
use crate::StreamKind::{Changes, Whole};

const PARTITIONS: u32 = 128;

/// The length of a stream that must be of `kind`, and the bytes that were read from the disk for it.
#[track_caller]
fn cost(owner: &Node, number: u32, from: Position, kind: StreamKind) -> (u64, u64) {
    let before = owner.disk().bytes_read();
    let mut supply = owner.partition(number).supply(from).unwrap();
    assert_eq!(supply.kind(), kind);
    (drain(&mut supply).unwrap().len() as u64, owner.disk().bytes_read() - before)
}

/// The bytes that were read to find that the WAL does not have the changes.
#[track_caller]
fn read_in_vain(owner: &Node, number: u32, from: Position) -> u64 {
    let before = owner.disk().bytes_read();
    assert_eq!(owner.partition(number).supply(from).unwrap().kind(), Whole);
    owner.disk().bytes_read() - before
}

/// It has about 1.5 MB of WAL, and all its pages in memory.
fn with_many_partitions(archive_size: u64) -> Node {
    let setup = Setup { max_size: 16 << 20, archive_size, ..Setup::roomy(WalMode::LogOnly) };
    let owner = Node::new(setup, &plain(PARTITIONS));
    owner.fill(0..10_000, 100);
    owner
}

#[test]
fn catching_up_on_a_hundredth_takes_that_share_of_the_bytes_and_of_the_wal() {
    let setup = Setup { wal_size: 256 << 10, ..Setup::roomy(WalMode::LogOnly) };
    let owner = Node::new(archiving(setup), &plain(1));
    owner.fill(0..20_000, 100);
    let behind = owner.position(0);
    owner.fill((0..20_000).step_by(100), 100);
    let owner = owner.reopened();
    let (part, all) = (cost(&owner, 0, behind, Changes), cost(&owner, 0, Position::START, Changes));
    let (whole, _) = cost(&owner, 0, Position::NONE, Whole);
    assert!(part.0 * 95 < whole && part.1 * 25 < all.1, "{part:?}, {all:?} and {whole}");
}

#[test]
fn the_suppliers_of_all_partitions_together_read_the_wal_a_few_times_and_not_once_each() {
    let owner = with_many_partitions(16 << 20);
    let costs = (0..PARTITIONS).map(|number| cost(&owner, number, Position::START, Changes));
    let (sent, read) = costs.fold((0, 0), |sum, cost| (sum.0 + cost.0, sum.1 + cost.1));
    assert!(read < 16 * sent, "{read} for {sent}");
}

#[test]
fn the_suppliers_of_many_caches_together_read_the_wal_a_few_times_and_not_once_each() {
    let setup = Setup { max_size: 16 << 20, ..Setup::roomy(WalMode::LogOnly) };
    let owner = Node::new(archiving(setup), &plain(1));
    let open = |number: u32| owner.region.cache(&number.to_string(), &plain(1)).unwrap();
    let caches = Vec::from_iter((0..128).map(open));
    for (number, cache) in (0..10_000).zip(caches.iter().cycle()) {
        cache.put(key(number), [7; 100]).unwrap();
    }
    let before = owner.disk().bytes_read();
    let mut sent = 0;
    for cache in &caches {
        let mut supply = cache.partition(0).unwrap().supply(Position::START).unwrap();
        assert_eq!(supply.kind(), Changes);
        sent += drain(&mut supply).unwrap().len() as u64;
    }
    let read = owner.disk().bytes_read() - before;
    assert!(read < 16 * sent, "{read} for {sent}");
}

#[test]
fn that_the_wal_does_not_reach_back_is_found_out_once_for_all_partitions() {
    let owner = with_many_partitions(1 << 20).reopened();
    let read = |number| read_in_vain(&owner, number, Position::START);
    let first = read(0);
    let others = (1..PARTITIONS).map(read).sum::<u64>();
    assert!(others < first / 10, "{first} and {others}");
}

#[test]
fn segment_indexes_are_freed_once_a_checkpoint_follows_another_without_a_supply() {
    let owner = with_many_partitions(16 << 20).reopened();
    let (_, first) = cost(&owner, 0, Position::START, Changes);
    for checkpoints in [1, 1, 2] {
        (0..checkpoints).for_each(|_| owner.region.checkpoint().unwrap());
        let (_, read) = cost(&owner, 0, Position::START, Changes);
        assert_eq!(read > first / 2, checkpoints == 2, "{read} after {first}");
    }
}

#[test]
fn a_wal_that_is_too_long_to_be_indexed_is_read_again() {
    let owner = Node::new(archiving(Setup::tiny(WalMode::LogOnly)), &plain(1));
    (0..8000).for_each(|it| owner.cache.put([it as u8], []).unwrap());
    let owner = owner.reopened();
    let diverged = Position { counter: 0, history: 1 };
    let [first, second] = [(); 2].map(|()| read_in_vain(&owner, 0, diverged));
    assert!(second * 10 > first * 7, "{first} and {second}");
    assert_eq!(Node::in_memory(&plain(1)).catch_up(&owner, 0), Changes);
}

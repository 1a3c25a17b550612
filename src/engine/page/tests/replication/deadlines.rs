//! Entries that expire, on their way to a copy.

use super::*;
use crate::StreamKind::{Changes, Whole};
use crate::TtlFrom;

/// A supplier and a copy that go by the same clocks.
fn pair(options: &Options) -> (Node, Node) {
    let owner = Node::logged(options);
    let copy = owner.on(SimDisk::new(1));
    (owner, copy)
}

fn try_to_catch_up(copy: &Node, owner: &Node) -> Result<()> {
    copy.apply(0, &drain(&mut owner.supply_for(copy, 0))?)
}

#[test]
fn a_deadline_stays_the_same_however_long_the_stream_takes_and_whatever_the_regions_times() {
    for from in [Position::START, Position::NONE] {
        for (ahead_here, ahead_there) in [(0, 0), (7200, 0), (0, 7200)] {
            let (owner, copy) = pair(&plain(1));
            owner.region.advance_clock(ahead_there * SECOND).unwrap();
            copy.region.advance_clock(ahead_here * SECOND).unwrap();
            owner.cache.put_with_ttl("a", "1", 60 * SECOND).unwrap();
            owner.clocks.pass(10_000);
            let stream = drain(&mut owner.partition(0).supply(from).unwrap()).unwrap();
            owner.clocks.pass(10_000);
            copy.apply(0, &stream).unwrap();
            let copy = copy.killed();
            assert_eq!(copy.cache.ttl("a").unwrap(), Some(40 * SECOND));
            copy.assert_is_copy_of(&owner, 0);
            owner.clocks.pass(40_000);
            eventually(|| copy.status(0).entries == 0);
        }
    }
}

#[test]
fn a_supplier_whose_wall_clock_is_ahead_does_not_take_the_demanders_time_with_it() {
    let (owner, copy) = (Node::logged(&plain(2)), Node::logged(&plain(2)));
    let [supplied, own] = [0, 1].map(|partition| key(owner.number_in(partition)));
    owner.clocks.pass(3_600_000);
    owner.cache.put_with_ttl(supplied, "1", 60 * SECOND).unwrap();
    copy.cache.put_with_ttl(own, "2", 60 * SECOND).unwrap();
    try_to_catch_up(&copy, &owner).unwrap();
    let copy = copy.killed();
    assert_eq!([supplied, own].map(|key| copy.cache.ttl(key).unwrap()), [Some(60 * SECOND); 2]);
}

#[test]
fn a_later_deadline_for_an_entry_that_has_expired_in_the_copy_brings_the_whole_partition() {
    for (seconds, kind) in [(60, Whole), (2, Changes)] {
        let (owner, logged) = pair(&plain(1));
        let in_memory = Node::try_open(owner.setup, None, &plain(1), &owner.clocks).unwrap();
        owner.cache.put_with_ttl("a", "1", SECOND).unwrap();
        [&logged, &in_memory].iter().for_each(|copy| _ = copy.catch_up(&owner, 0));
        owner.cache.set_ttl("a", seconds * SECOND).unwrap();
        owner.clocks.pass(5000);
        for copy in [&logged, &in_memory] {
            copy.reclaim();
            if kind == Whole {
                assert_fails(try_to_catch_up(copy, &owner), ErrorKind::StartAgain, "expired here");
            }
            assert_eq!(copy.catch_up(&owner, 0), kind);
        }
        logged.killed().assert_is_copy_of(&owner, 0);
    }
}

#[test]
fn the_renewals_of_gets_come_along_and_shorten_no_ttl() {
    let (owner, copy) = pair(&plain(1).ttl(60 * SECOND).ttl_from(TtlFrom::Access));
    let renew = |node: &Node, key| {
        node.clocks.pass(10_000);
        assert!(node.cache.get(key).unwrap().is_some());
    };
    owner.cache.put("a", "1").and_then(|()| owner.cache.put("b", "2")).unwrap();
    copy.catch_up(&owner, 0);
    renew(&owner, "a");
    assert_eq!(copy.catch_up(&owner, 0), Changes);
    renew(&owner, "b");
    owner.cache.put("c", "3").unwrap();
    assert_eq!(copy.catch_up(&owner, 0), Changes);
    renew(&owner, "a");
    renew(&copy, "a");
    try_to_catch_up(&copy, &owner).unwrap();
    assert_eq!(copy.cache.ttl("a").unwrap(), Some(60 * SECOND));
}

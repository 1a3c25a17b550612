//! A fault at every operation of a writer, a demander and a supplier.

use super::*;
use crate::PartitionState::{Filling, Owning};

fn setups() -> [Setup; 4] {
    let physical = Setup { wal_size: 256 << 10, ..Setup::tiny(WalMode::LogOnly).physical() };
    let [fsync, log_only, none] =
        [WalMode::Fsync, WalMode::LogOnly, WalMode::None].map(Setup::tiny);
    [fsync, log_only, none, physical]
}

fn state_of(node: &Node, number: u32) -> (u64, Contents) {
    (node.position(number).counter, node.contents(number))
}

/// Runs `work` on copies of a closed `node`, with a fault at each operation in turn. `check` gets
/// what a power cut then leaves, and whether the work had succeeded.
fn sweep_node(
    node: Node,
    fault: Fault,
    work: impl Fn(&Node) -> Result<()>,
    mut check: impl FnMut(Node, bool),
) {
    node.region.close().unwrap();
    let start = image(node.disk());
    let prepare = |seed| {
        let disk = SimDisk::new(seed);
        start.iter().for_each(|(name, bytes)| disk.set_contents(name, Some(bytes.clone())));
        disk
    };
    sweep(fault, prepare, |disk| {
        let opened = Node::try_open(node.setup, Some(disk.clone()), &node.options, &node.clocks);
        let outcome = opened.as_ref().map_err(Clone::clone).and_then(&work);
        assert!(outcome.is_ok() || disk.has_struck(), "{outcome:?}");
        let is_done = outcome.is_ok() && !disk.is_down();
        let after = node.on(disk.power_cut());
        after.region.verify().unwrap();
        check(after, is_done);
    });
}

#[test]
fn after_a_power_cut_at_any_operation_a_position_is_that_of_the_entries() {
    const STEPS: usize = 70;
    let take_step = |node: &Node, rng: &mut Rng, step| match step {
        25 => node.partition(0).clear(),
        30 | 60 => node.region.checkpoint(),
        45 => node.cache.clear(),
        _ => node.change(rng),
    };
    let model = Node::logged(&plain(2));
    let rng = &mut Rng::with_seed(1);
    let state = |node: &Node| [0, 1].map(|it| (state_of(node, it), node.position(it)));
    let mut states = vec![state(&model)];
    states.extend(
        (0..STEPS).map(|step| take_step(&model, rng, step).map(|()| state(&model)).unwrap()),
    );
    for setup in setups() {
        let work = |node: &Node| {
            let rng = &mut Rng::with_seed(1);
            (0..STEPS)
                .try_for_each(|step| take_step(node, rng, step))
                .and_then(|()| node.region.sync())
        };
        sweep_node(Node::new(setup, &plain(2)), Fault::PowerCut, work, |node, is_done| {
            let found = state(&node);
            let has_histories = setup.wal_mode != WalMode::None;
            let is_same = |state: &[((u64, Contents), Position); 2]| {
                (0..2).all(|it| {
                    state[it] == found[it] || !has_histories && state[it].0 == found[it].0
                })
            };
            assert!(states[if is_done { STEPS } else { 0 }..].iter().any(is_same));
        });
    }
}

fn sweep_demander(setup: Setup, fault: Fault, kind: StreamKind) {
    let owner = Node::logged(&with_rows(2));
    let rng = &mut Rng::with_seed(1);
    let copy = Node::new(setup, &with_rows(2)).indexed();
    owner.churn(rng, 40);
    (0..2).for_each(|number| _ = copy.catch_up(&owner, number));
    let before = [0, 1].map(|number| (copy.status(number), copy.contents(number)));
    owner.churn(rng, 50);
    let from = if kind == StreamKind::Whole { Position::NONE } else { copy.position(0) };
    let stream = drain(&mut owner.partition(0).supply(from).unwrap()).unwrap();
    let work = |copy: &Node| {
        let mut demand = copy.partition(0).demand()?;
        let (most, end) = stream.split_at(99);
        demand.write(most).and_then(|()| copy.region.checkpoint())?;
        demand.write(end).and_then(|()| demand.finish())?;
        if setup.wal_mode == WalMode::Fsync { Ok(()) } else { copy.region.sync() }
    };
    let mut marked = 0;
    sweep_node(copy, fault, work, |copy, is_done| {
        let now = [0, 1].map(|number| (copy.status(number), copy.contents(number)));
        assert!(now[1] == before[1], "the other partition has changed");
        match now[0].0.state {
            Owning if is_done || now[0] != before[0] => return copy.assert_is_copy_of(&owner, 0),
            Owning => {}
            Filling => marked += 1,
        }
        assert!(!is_done, "a stream that had finished is undone");
        let again = copy.catch_up(&owner, 0);
        assert_eq!(again, if now[0].0.state == Filling { kind } else { StreamKind::Changes });
    });
    assert!(marked > 3, "{marked}");
}

#[test]
fn a_power_cut_at_any_operation_of_a_whole_stream_leaves_the_old_copy_the_new_one_or_the_mark() {
    setups()
        .into_iter()
        .for_each(|setup| sweep_demander(setup, Fault::PowerCut, StreamKind::Whole));
}

#[test]
fn a_power_cut_in_a_stream_of_changes_leaves_a_sound_copy_and_the_next_stream_has_only_the_rest() {
    setups()
        .into_iter()
        .for_each(|setup| sweep_demander(setup, Fault::PowerCut, StreamKind::Changes));
}

#[test]
fn an_error_at_any_operation_of_a_stream_of_changes_leaves_a_sound_copy() {
    sweep_demander(Setup::tiny(WalMode::LogOnly), Fault::Io, StreamKind::Changes);
}

#[test]
fn a_disk_that_fills_up_under_a_stream_leaves_the_mark_and_the_next_stream_succeeds() {
    let (owner, copy) = (Node::logged(&plain(1)), Node::logged(&plain(1)));
    owner.fill(0..1500, 900);
    copy.disk().set_capacity(copy.disk().used_bytes() + (300 << 10));
    let stream = drain(&mut owner.partition(0).supply(Position::NONE).unwrap()).unwrap();
    assert_fails(copy.apply(0, &stream), ErrorKind::DiskFull, "simulated");
    assert_eq!((copy.status(0).state, copy.position(0)), (Filling, Position::NONE));
    copy.disk().set_capacity(u64::MAX);
    assert_eq!(copy.killed().catch_up(&owner, 0), StreamKind::Whole);
}

#[test]
fn an_error_at_any_operation_of_a_supplier_fails_the_stream_and_never_shortens_it() {
    for from in [Position::START, Position::NONE] {
        let owner = Node::new(archiving(Setup::tiny(WalMode::Fsync)), &plain(1));
        owner.churn(&mut Rng::with_seed(1), 60);
        let expected = state_of(&owner, 0);
        let work = |owner: &Node| {
            let stream = owner.partition(0).supply(from).and_then(|mut it| drain(&mut it));
            let copy = Node::in_memory(&plain(1));
            copy.apply(0, &stream.inspect_err(|it| assert_eq!(it.kind(), ErrorKind::Io))?).unwrap();
            assert!(state_of(&copy, 0) == expected);
            Ok(())
        };
        sweep_node(owner, Fault::Io, work, |_, _| {});
    }
}

#[test]
fn damage_to_the_archive_brings_the_whole_partition() {
    let owner = Node::new(archiving(Setup::tiny(WalMode::Fsync)), &plain(1));
    owner.fill(0..60, 500);
    let owner = owner.reopened();
    let (name, mut bytes) =
        image(owner.disk()).into_iter().filter(|it| it.0.contains("archive")).nth(3).unwrap();
    bytes[300] ^= 1;
    owner.disk().set_contents(&name, Some(bytes));
    assert_eq!(Node::logged(&plain(1)).catch_up(&owner, 0), StreamKind::Whole);
}

/// The file of a cache that is cleared may go before the checkpoint, and that of a partition not.
#[test]
fn a_partition_that_is_cleared_on_a_full_disk_costs_the_others_nothing_in_a_crash() {
    let node = Node::logged(&plain(2));
    node.fill(0..400, 900);
    node.region.checkpoint().unwrap();
    node.fill(0..400, 800);
    node.disk().set_capacity(node.disk().used_bytes() + (20 << 10));
    assert_fails(node.region.checkpoint(), ErrorKind::DiskFull, "the checkpoint failed");
    node.disk().set_capacity(0);
    node.partition(0).clear().and_then(|()| node.region.sync()).unwrap();
    (0..2).for_each(|_| assert!(node.region.checkpoint().is_err()));
    // A power cut might undo the removal of a file, and a kill does not.
    let expected = [0, 1].map(|it| state_of(&node, it));
    let disk = node.disk().restart();
    disk.set_capacity(u64::MAX);
    let node = node.on(disk);
    assert!([0, 1].map(|it| state_of(&node, it)) == expected);
}

//! What the ops do, and what the store takes of memory and descriptors.

use std::ops::Bound::{self, Excluded, Included, Unbounded};

use super::*;
use crate::api::{RaftBatch, RaftLog};
use crate::raft_log::RaftBounds;
use crate::raft_log::op::{HEAD_LEN, MAX_BATCH_LEN};

fn bounds(store: &Store, group: u64) -> (Option<u64>, Option<u64>, u64) {
    let RaftBounds { first, last, floor } = store.bounds(group).unwrap();
    (first, last, floor)
}

#[test]
fn a_prefix_truncated_past_the_end_is_remembered() {
    let disk = SimDisk::new(0);
    let store = open(&disk);
    assert_eq!(bounds(&store, 1), (None, None, 0));
    append(&store, 1, 0..5);
    change(&store, Kind::TruncatePrefix, 1, 50);
    change(&store, Kind::TruncatePrefix, 1, 20);
    append(&store, 2, 0..100);
    change(&store, Kind::DropGroup, 2, 0);
    store.collect().unwrap();
    assert_eq!(metric(&store, RaftMetric::BytesMoved), HEAD_LEN as u64);

    let store = open(&disk.power_cut());
    assert_eq!((bounds(&store, 1), store.groups().unwrap()), ((None, None, 50), vec![1]));
    change(&store, Kind::Reset, 1, 7);
    append(&store, 1, [7]);
    assert_eq!(bounds(&store, 1), (Some(7), Some(7), 7));
}

#[test]
fn long_runs_of_entries_can_be_cut_and_filled_anywhere() {
    let store = open(&SimDisk::new(0));
    let write_all = |kind, indexes: &mut dyn Iterator<Item = u64>| {
        let mut batch = Batch::default();
        indexes.for_each(|index| batch.push(kind, 1, index, &usual(1, index)).unwrap());
        store.write(&batch).unwrap();
    };
    write_all(Kind::Append, &mut (0..1500).chain(1510..3000));
    write_all(Kind::Put, &mut (1503..1512).rev().chain(1020..1030));
    assert_holds(&store, 1, (0..1500).chain(1503..3000));
    change(&store, Kind::TruncatePrefix, 1, 1025);
    change(&store, Kind::TruncateSuffix, 1, 2534);
    append(&store, 1, [2533, 2534]);
    assert_holds(&store, 1, (1025..1500).chain(1503..2535));
}

#[test]
fn an_entry_is_found_wherever_segments_cut_it() {
    for syncs in MODES {
        let disk = SimDisk::new(0);
        let store = Store::open(disk.clone(), config(syncs)).unwrap();
        let lens = || (SEGMENT - 170..SEGMENT - 90).chain([0, 1, 5 * SEGMENT]).zip(0..);
        for (len, index) in lens() {
            let mut batch = Batch::default();
            batch.push(Kind::Append, 1, index, &payload(index, len)).unwrap();
            batch.push(Kind::Append, 2, index, &usual(2, index)).unwrap();
            store.write(&batch).unwrap();
        }
        let check = |store: &Store| {
            for (len, index) in lens() {
                assert!(get(store, 1, Key::Entry(index)).unwrap() == Some(payload(index, len)));
            }
            assert_holds(store, 2, lens().map(|(_, index)| index));
        };
        check(&store);
        check(&open(&disk.restart()));
    }
}

#[test]
fn neighbouring_entries_share_a_read() {
    let disk = SimDisk::new(0);
    let store = open(&disk);
    append(&store, 1, 0..10);
    assert_holds(&store, 1, 0..10);
    let before = disk.operations();
    assert_holds(&store, 1, 0..10);
    assert_eq!(disk.operations() - before, 1);
}

#[test]
fn a_read_keeps_to_its_range_and_its_bytes_but_gives_one_entry_at_least() {
    let log = RaftLog::new(open(&SimDisk::new(0)));
    let mut batch = RaftBatch::new();
    for (index, payload) in [(0, "four"), (1, "ab"), (2, "cde"), (3, ""), (u64::MAX, "z")] {
        batch.append(1, index, payload).unwrap();
    }
    log.write(&batch).unwrap();
    let read = |range, max_bytes| -> Vec<u64> {
        log.read(1, range, max_bytes).unwrap().iter().map(|entry| entry.index).collect()
    };
    let all: (Bound<u64>, Bound<u64>) = (Unbounded, Unbounded);
    assert_eq!([0, 6, 8, 9].map(|max_bytes| read(all, max_bytes).len()), [1, 2, 2, 4]);
    assert_eq!(read((Excluded(0), Excluded(3)), 99), [1, 2]);
    assert_eq!(read((Included(3), Unbounded), 99), [3, u64::MAX]);
    for empty in [(Unbounded, Excluded(0)), (Excluded(u64::MAX), Unbounded)] {
        assert_eq!(read(empty, 99), []);
    }
    let entries = log.read(1, 1..=2, 99).unwrap();
    assert!(entries.iter().map(|entry| entry.payload).eq([&b"ab"[..], b"cde"]));
}

#[test]
fn a_batch_past_the_limit_is_refused_by_its_length() {
    let mut batch = Batch::default();
    batch.push(Kind::Append, 1, 1, b"kept").unwrap();
    let too_long = MAX_BATCH_LEN - 2 * HEAD_LEN - 3;
    assert_fails(batch.reserve(1, too_long), ErrorKind::InvalidArgument, "limit of 268435456");
    assert_fails(batch.reserve(usize::MAX, usize::MAX), ErrorKind::InvalidArgument, "limit");
    batch.reserve(1, too_long - 1).unwrap();
    assert_eq!((batch.count(), batch.record().len()), (1, HEAD_LEN + 4));
}

#[test]
fn an_entry_takes_a_few_bytes_of_memory_and_gives_them_back() {
    let config = Config { segment_size: 1 << 20, ..config(false) };
    let store = Store::open(SimDisk::new(0), config).unwrap();
    let mut batch = Batch::default();
    (0..100_000).for_each(|serial| batch.push(Kind::Append, serial % 4, serial / 4, &[]).unwrap());
    store.write(&batch).unwrap();
    let bytes = metric(&store, RaftMetric::IndexBytes);
    assert!((1_200_000..1_300_000).contains(&bytes), "{bytes}");
    (0..4).for_each(|group| change(&store, Kind::TruncatePrefix, group, 24_998));
    let bytes = metric(&store, RaftMetric::IndexBytes);
    assert!(bytes < 2000, "{bytes}");
}

#[test]
fn dropped_groups_give_their_memory_back() {
    let store = open(&SimDisk::new(0));
    for (kind, groups) in [(Kind::Append, 0..5000), (Kind::DropGroup, 1..5000)] {
        let mut batch = Batch::default();
        groups.for_each(|group| batch.push(kind, group, 0, &[]).unwrap());
        store.write(&batch).unwrap();
    }
    let bytes = metric(&store, RaftMetric::IndexBytes);
    assert!(bytes < 2000, "{bytes}");
    assert_eq!(store.groups().unwrap(), [0]);
}

#[test]
fn descriptors_are_bounded_and_closing_gives_up_all() {
    let disk = SimDisk::new(0);
    let store = Store::open(disk.clone(), config(true)).unwrap();
    (0..300).for_each(|index| try_write(&store, Kind::Append, 1, index, &[7; SEGMENT]).unwrap());
    assert!(model::Model::of(&store).is_ok());
    store.close().unwrap();
    assert_eq!(disk.open_files(), 0);
    assert!(model::Model::of(&open(&disk)).is_ok());
    assert!(disk.most_open_files() <= 128 + 8, "{}", disk.most_open_files());
}

#[test]
fn a_closed_store_refuses_every_call() {
    let store = open(&closed_store(0));
    store.close().unwrap();
    let outcomes = [
        try_write(&store, Kind::Append, 1, 1, b"late"),
        store.write(&Batch::default()),
        store.sync(),
        store.collect(),
        store.groups().map(drop),
        store.bounds(1).map(drop),
        store.configurations(1).map(drop),
        store.metric(RaftMetric::LiveBytes).map(drop),
        get(&store, 1, Key::Entry(1)).map(drop),
        store.read((1, 0..=9), |_| true, |_| Ok(())),
    ];
    outcomes.into_iter().for_each(|it| assert_fails(it, ErrorKind::Closed, "Raft log is closed"));
    store.close().unwrap();
}

#[test]
fn after_a_failed_sync_nothing_is_acknowledged_and_reads_go_on() {
    let disk = closed_store(0);
    let store = Store::open(disk.clone(), config(true)).unwrap();
    append(&store, 2, 0..2);
    disk.inject(0, Fault::FailedSync);
    for outcome in [try_write(&store, Kind::Append, 3, 0, b"in doubt"), store.sync()] {
        assert_fails(outcome, ErrorKind::Io, "cannot sync");
    }
    assert_fails(try_write(&store, Kind::DropGroup, 1, 0, &[]), ErrorKind::Io, "reopened");
    assert_holds(&store, 1, 0..100);
    assert_holds(&store, 2, 0..2);
    assert_fails(store.close(), ErrorKind::Io, "reopened");

    let store = open(&disk);
    append(&store, 2, [2]);
    store.sync().unwrap();
    assert_holds(&open(&disk.power_cut()), 2, 0..3);
}

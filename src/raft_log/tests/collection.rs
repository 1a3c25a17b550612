//! Giving room back, also on a full disk.

use super::*;

/// The segment in use, two ahead, eight spare ones, the reserve, and a few that await collection.
const OVERHEAD: u64 = 23 * SEGMENT as u64;

/// Has group 9 fill many segments, and truncate all but its last entry.
fn churn(store: &Store, round: u64) {
    append(store, 9, 100 * round..100 * (round + 1));
    change(store, Kind::TruncatePrefix, 9, 100 * round + 99);
    store.collect().unwrap();
}

#[test]
fn an_idle_group_pins_no_room() {
    let disk = SimDisk::new(0);
    let store = open(&disk);
    append(&store, 1, 5..8);
    try_write(&store, Kind::SetMetadata, 1, 0, b"term 3").unwrap();
    for round in 0..20 {
        churn(&store, round);
        assert_holds(&store, 1, 5..8);
        assert!(disk.used_bytes() <= OVERHEAD, "{} bytes", disk.used_bytes());
        assert!(files(&disk, INDEX_PREFIX).len() <= 6 && disk.open_files() <= 12);
    }
    let store = open(&disk.power_cut());
    assert_holds(&store, 1, 5..8);
    assert_eq!(get(&store, 1, Key::Metadata(0)).unwrap().unwrap(), b"term 3");
}

#[test]
fn the_log_stays_within_three_times_what_is_live() {
    let store = open(&SimDisk::new(0));
    append(&store, 1, 0..200);
    for round in 0..30 {
        churn(&store, round);
        let (log, live) =
            (metric(&store, RaftMetric::LogBytes), metric(&store, RaftMetric::LiveBytes));
        assert!(log <= 3 * live + 5 * SEGMENT as u64, "{log} bytes for {live}");
    }
    let (moved, written) = (metric(&store, RaftMetric::BytesMoved), 3200 * 325);
    assert!(moved > 0 && moved <= written / 2, "{moved} bytes were moved");
    assert_holds(&store, 1, 0..200);
}

#[test]
fn what_is_still_wanted_is_not_moved() {
    let store = open(&SimDisk::new(0));
    append(&store, 1, 0..300);
    change(&store, Kind::TruncatePrefix, 1, 150);
    let before = metric(&store, RaftMetric::LogBytes);
    store.collect().unwrap();
    assert_eq!(metric(&store, RaftMetric::BytesMoved), 0);
    assert!(before - metric(&store, RaftMetric::LogBytes) >= 10 * SEGMENT as u64);
}

#[test]
fn a_truncated_suffix_stays_away_whatever_is_collected_around_it() {
    for kept_neighbours in [0, 3, 40] {
        let mut disk = SimDisk::new(0);
        let store = open(&disk);
        append(&store, 1, 0..30);
        append(&store, 2, 0..kept_neighbours);
        append(&store, 9, 0..60);
        change(&store, Kind::TruncateSuffix, 1, 4);
        store.close().unwrap();
        let first = files(&disk, "log-")[1].clone();
        for round in 0..4 {
            let store = open(&disk);
            assert_holds(&store, 1, 0..4);
            churn(&store, round);
            assert_holds(&store, 1, 0..4);
            disk = disk.power_cut();
        }
        assert!(disk.contents(&first).is_none());
        assert_holds(&open(&disk), 1, 0..4);
    }
}

#[test]
fn index_files_wait_for_a_sync_unless_they_are_many() {
    let disk = SimDisk::new(0);
    let store = open(&disk);
    let count_after_round = || {
        store.collect_with(Need::Routine).unwrap();
        files(&disk, INDEX_PREFIX).len()
    };
    append(&store, 1, 0..30);
    assert_eq!(count_after_round(), 0);
    store.sync().unwrap();
    append(&store, 1, 30..100);
    assert_eq!(count_after_round(), 2);
    append(&store, 1, 100..500);
    assert!(count_after_round() > 40);
}

#[test]
fn the_reserve_serves_a_directory_that_has_no_room_for_the_new_start() {
    let disk = closed_store(0);
    let store = open(&disk);
    change(&store, Kind::DropGroup, 1, 0);
    store.sync().unwrap();
    disk.inject(disk.operations(), Fault::NoSpace);
    store.collect().unwrap();
    assert!(disk.has_struck() && files(&disk, "raft-reserve").is_empty());
    assert!(metric(&store, RaftMetric::LogBytes) < SEGMENT as u64);
}

/// Appends to group 9 until the disk is full, and gives the index that was refused.
fn fill(store: &Store, from: u64) -> u64 {
    let outcomes =
        (from..).map(|index| (index, try_write(store, Kind::Append, 9, index, &usual(9, index))));
    let (index, refusal) = outcomes.take(10_000).find(|(_, it)| it.is_err()).expect("a full disk");
    assert_fails(refusal, ErrorKind::DiskFull, "/simulated/");
    index
}

#[test]
fn a_full_disk_refuses_appends_until_a_truncation_makes_room() {
    for syncs in MODES {
        let disk = SimDisk::new(0);
        disk.set_capacity(60 * SEGMENT as u64);
        let mut store = Store::open(disk.clone(), config(syncs)).unwrap();
        append(&store, 1, 0..40);
        let mut first = 0;
        for round in 0..4 {
            let end = fill(&store, first);
            assert!(end > first + 300, "only {} entries had room", end - first);
            // Not one byte is left, and an open needs none.
            disk.set_capacity(disk.used_bytes());
            if round % 2 == 1 {
                store.close().unwrap();
                disk.set_capacity(disk.used_bytes());
                store = Store::open(disk.clone(), config(syncs)).unwrap();
            }
            assert_holds(&store, 9, first..end);
            // As many truncations as a segment holds, which free nothing.
            (0..100).for_each(|_| change(&store, Kind::TruncateSuffix, 9, end));
            change(&store, Kind::TruncatePrefix, 9, end);
            append(&store, 9, [end]);
            assert_holds(&store, 1, 0..40);
            first = end;
        }
    }
}

#[test]
fn an_unreadable_entry_stops_collections_only_until_the_disk_is_full() {
    let disk = SimDisk::new(0);
    let store = open(&disk);
    append(&store, 1, 3..8);
    let at = store.index.read().entry(1, 6).unwrap().at;
    disk.spoil(&format!("log-{:016x}", at.index()), at.offset() as u64 + 100);
    append(&store, 9, 0..200);
    change(&store, Kind::TruncatePrefix, 9, 199);
    assert_fails(store.collect(), ErrorKind::Io, "cannot read");
    assert_fails(get(&store, 1, Key::Entry(6)), ErrorKind::Io, "cannot read");

    disk.set_capacity(disk.used_bytes());
    append(&store, 9, 200..300);
    assert_fails(get(&store, 1, Key::Entry(6)), ErrorKind::Corrupted, "entry 6 of group 1");
    for index in [5, 7] {
        assert_eq!(get(&store, 1, Key::Entry(index)).unwrap(), Some(usual(1, index)));
    }
}

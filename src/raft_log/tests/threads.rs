//! Writers, readers and the collection at once, and bugs in any of them.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use super::*;
use crate::api::{RaftBatch, RaftEntry, RaftLog};

/// Waits for background work. The limit only turns a hang into a failure.
#[track_caller]
fn eventually(mut is_done: impl FnMut() -> bool) {
    let look = || {
        thread::sleep(Duration::from_millis(1));
        is_done()
    };
    assert!(std::iter::repeat_with(look).take(60_000).any(|is_done| is_done), "it never happened");
}

#[test]
fn groups_that_write_during_a_sync_share_the_next() {
    let disk = SimDisk::new(0);
    let config = Config { segment_size: 64 << 10, ..config(true) };
    let store = &Store::open(disk.clone(), config).unwrap();
    append(store, 0, [0]);
    disk.inject(disk.operations() + 1, Fault::Stall);
    let before = thread::scope(|scope| {
        scope.spawn(|| append(store, 0, [1]));
        disk.wait_until_stalled();
        (1..=16).for_each(|group| drop(scope.spawn(move || append(store, group, [0]))));
        eventually(|| store.groups().unwrap().len() == 17);
        let before = disk.operations();
        disk.resume();
        before
    });
    // Each sync is followed by a write of its mark. The stalled sync's mark takes the 16 buffered
    // batches to the file with it. Then come the one shared sync, and its mark.
    assert_eq!(disk.operations() - before, 3, "one write, one sync, and that sync's mark");
    let store = open(&disk.power_cut());
    (1..=16).for_each(|group| assert_holds(&store, group, [0]));
}

#[test]
fn a_reader_that_is_ahead_of_a_sync_waits_for_it() {
    let store = Store::open(SimDisk::new(0), config(true)).unwrap();
    let mut batch = Batch::default();
    batch.push(Kind::Append, 1, 0, &usual(1, 0)).unwrap();
    store.append(&mut store.tail.lock(), &batch, false, |index, ops| index.apply(ops)).unwrap();
    assert_holds(&store, 1, [0]);
}

#[test]
fn what_changes_while_it_is_moved_keeps_the_change() {
    let original = closed_store(0);
    let store = open(&original);
    change(&store, Kind::TruncateSuffix, 1, 4);
    try_write(&store, Kind::SetMetadata, 1, 0, b"old").unwrap();
    store.close().unwrap();
    for at in 0.. {
        let disk = original.restart();
        let store = &open(&disk);
        disk.inject(disk.operations() + at, Fault::Stall);
        let was_late = thread::scope(|scope| {
            let collection = scope.spawn(|| store.collect().unwrap());
            eventually(|| disk.has_struck() || collection.is_finished());
            let was_late = !disk.has_struck();
            let writer = scope.spawn(|| {
                change(store, Kind::TruncateSuffix, 1, 2);
                try_write(store, Kind::SetMetadata, 1, 0, b"new").unwrap();
            });
            // The stalled operation may be one that the writer has to wait for.
            (0..20).take_while(|_| !writer.is_finished()).for_each(|_| eventually(|| true));
            eventually(|| {
                disk.resume();
                writer.is_finished() && collection.is_finished()
            });
            was_late
        });
        if was_late {
            return assert!(at > 10);
        }
        let check = |store: &Store| {
            assert_holds(store, 1, 0..2);
            assert_eq!(get(store, 1, Key::Metadata(0)).unwrap().unwrap(), b"new");
        };
        check(store);
        check(&open(&disk.restart()));
    }
}

#[test]
fn a_segment_is_not_released_under_its_reader() {
    let store = &open(&closed_store(0));
    thread::scope(|scope| {
        let (mut collection, mut count) = (None, 0);
        let take = |entry: RaftEntry| {
            collection.get_or_insert_with(|| {
                change(store, Kind::DropGroup, 1, 0);
                let collection = scope.spawn(|| store.collect().unwrap());
                eventually(|| metric(store, RaftMetric::LogBytes) < SEGMENT as u64);
                // Time to remove the files, for a collection that does not wait.
                (0..100)
                    .take_while(|_| !collection.is_finished())
                    .for_each(|_| eventually(|| true));
                collection
            });
            assert!(entry.payload == usual(1, count));
            count += 1;
            Ok(())
        };
        store.read((1, 0..=u64::MAX), |_| true, take).unwrap();
        assert_eq!(count, 100);
    });
}

#[test]
fn readers_see_whole_ranges_while_writers_truncate_and_the_log_is_collected() {
    for syncs in MODES {
        let disk = SimDisk::new(0);
        let (store, is_over) =
            (&Store::open(disk.clone(), config(syncs)).unwrap(), &AtomicBool::new(false));
        append(store, 9, 0..5);
        let repeat = |work: &dyn Fn()| {
            while !is_over.load(Relaxed) {
                work();
                thread::yield_now();
            }
        };
        let write = |group| {
            for index in 0..400 {
                append(store, group, [index]);
                change(store, Kind::TruncatePrefix, group, index.saturating_sub(2));
                thread::yield_now();
            }
        };
        thread::scope(|scope| {
            scope.spawn(|| repeat(&|| store.collect().unwrap()));
            scope.spawn(|| repeat(&|| assert_holds(store, 9, 0..5)));
            let outcomes =
                [1, 2].map(|group| scope.spawn(move || write(group))).map(|it| it.join());
            is_over.store(true, Relaxed);
            assert!(outcomes.iter().all(|outcome| outcome.is_ok()));
        });
        let store = open(&disk.restart());
        for (group, indexes) in [(1, 397..400), (2, 397..400), (9, 0..5)] {
            assert_holds(&store, group, indexes);
        }
    }
}

#[test]
fn the_background_writes_index_files_and_gives_room_back() {
    let disk = SimDisk::new(0);
    let log = RaftLog::new(open(&disk)).with_worker().unwrap();
    for index in 0..100 {
        log.write(RaftBatch::new().append(1, index, usual(1, index)).unwrap()).unwrap();
    }
    // A round finds the records unsynced, and only its own request brings on the next round.
    thread::sleep(Duration::from_millis(250));
    log.sync().unwrap();
    eventually(|| files(&disk, INDEX_PREFIX).len() == 8);
    log.write(RaftBatch::new().drop_group(1).unwrap()).unwrap();
    eventually(|| files(&disk, INDEX_PREFIX).is_empty());
    assert!(log.metric(RaftMetric::LogBytes).unwrap() < SEGMENT as u64);
}

#[test]
fn the_background_tries_again_after_an_error() {
    let disk = closed_store(0);
    let store = open(&disk);
    change(&store, Kind::TruncateSuffix, 1, 2);
    store.sync().unwrap();
    disk.inject(disk.operations(), Fault::Io);
    let log = RaftLog::new(store).with_worker().unwrap();
    eventually(|| log.metric(RaftMetric::LogBytes).unwrap() < 2 * SEGMENT as u64);
    assert!(disk.has_struck());
    assert_eq!(log.get(1, 1).unwrap(), Some(usual(1, 1)));
}

#[test]
fn a_panic_in_a_call_or_in_the_background_stops_the_writes_and_nothing_else() {
    for name in ["caller", "pagemem-raft"] {
        let disk = closed_store(0);
        let log = RaftLog::new(open(&disk)).with_worker().unwrap();
        disk.panic_on_thread(name);
        thread::scope(|scope| {
            let caller = thread::Builder::new().name("caller".to_owned());
            let call =
                || log.get(1, 0).and_then(|_| log.write(RaftBatch::new().truncate_prefix(1, 90)?));
            let outcome = caller.spawn_scoped(scope, call).unwrap().join().unwrap();
            assert_eq!(outcome.is_ok(), name != "caller");
        });
        eventually(|| log.write(&RaftBatch::new()).is_err());
        assert_fails(
            log.write(RaftBatch::new().drop_group(1).unwrap()),
            ErrorKind::Internal,
            "bug",
        );
        assert_eq!(log.get(1, 99).unwrap(), Some(usual(1, 99)));
        assert_fails(log.close(), ErrorKind::Internal, "bug");
        assert_eq!(get(&open(&disk), 1, Key::Entry(99)).unwrap(), Some(usual(1, 99)));
    }
}

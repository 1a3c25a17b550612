//! Many writers, and the WAL's own threads.

use super::*;
use crate::disk::sim::Fault;

const WRITERS: usize = 8;

/// Segments that the tests with a stall do not fill, so that no other thread meets it.
fn roomy(mapped: bool) -> WalConfig {
    WalConfig { segment_size: 64 << 10, ..config(mapped) }
}

/// Appends until the disk is down, and gives the ends, and how many of them are known synced.
fn write(wal: &Wal, disk: &SimDisk, writer: usize) -> (Vec<Lsn>, usize) {
    let (mut ends, mut synced) = (Vec::new(), 0);
    for serial in 0..100 {
        let body = record(serial as u64, serial * 37 % 700);
        let Ok(end) = wal.append(&[&[writer as u8, serial as u8], &body]) else { break };
        ends.push(end);
        if disk.is_down() {
            break;
        }
        if serial % (writer + 1) == 0 && wal.sync(end).is_ok() {
            synced = ends.len();
        }
    }
    (ends, synced)
}

#[test]
fn concurrent_writers_keep_their_order_and_what_they_synced() {
    for seed in 0..60 {
        let disk = SimDisk::new(seed);
        let sync_interval = Some(Duration::from_millis(1));
        let (wal, from) = start(&disk, WalConfig { sync_interval, ..config(seed % 2 == 0) });
        disk.inject(20 + seed * 35, Fault::PowerCut);
        let written = thread::scope(|scope| {
            let (wal, disk) = (&wal, &*disk);
            let spawn = |writer| scope.spawn(move || write(wal, disk, writer));
            let writers: [_; WRITERS] = std::array::from_fn(spawn);
            writers.map(|writer| writer.join().unwrap())
        });

        let mut replay = Replay::open(disk.power_cut(), from, config(true)).unwrap();
        let mut found = [0; WRITERS];
        while let Some(bytes) = replay.next().unwrap() {
            let (writer, serial) = (usize::from(bytes[0]), usize::from(bytes[1]));
            assert_eq!(serial, found[writer]);
            assert_eq!(bytes[2..], record(serial as u64, serial * 37 % 700));
            assert!(written[writer].0.get(serial).is_none_or(|end| *end == replay.position()));
            found[writer] += 1;
        }
        assert!(written.iter().zip(found).all(|((_, synced), found)| found >= *synced));
    }
}

/// Stalls one sync, lets more writers append meanwhile, and gives the outcomes of all their syncs.
fn sync_behind_a_stall(disk: &SimDisk, wal: &Wal, then: impl FnOnce()) -> Vec<Result<()>> {
    let first = wal.append(&[b"first"]).unwrap();
    disk.inject(disk.operations(), Fault::StallWrites);
    thread::scope(|scope| {
        let mut syncs = vec![scope.spawn(move || wal.sync(first))];
        disk.wait_until_stalled();
        for _ in 0..WRITERS {
            let end = wal.append(&[b"meanwhile"]).unwrap();
            syncs.push(scope.spawn(move || wal.sync(end)));
        }
        then();
        disk.resume();
        syncs.into_iter().map(|sync| sync.join().unwrap()).collect()
    })
}

#[test]
fn writers_that_come_during_a_sync_share_the_next() {
    let disk = SimDisk::new(0);
    let (wal, from) = start(&disk, roomy(true));
    let mut before = 0;
    let outcomes = sync_behind_a_stall(&disk, &wal, || before = disk.operations());
    assert!(outcomes.iter().all(Result::is_ok));
    // The stalled round has a second file to sync and a mark to write; then one sync and its mark.
    assert_eq!(disk.operations() - before, 4);
    for _ in 0..8 {
        assert_eq!(read(disk.power_cut(), from).unwrap().len(), 1 + WRITERS);
    }
}

#[test]
fn a_failed_sync_fails_all_who_wait_and_all_who_come_later() {
    let disk = SimDisk::new(0);
    let (wal, _) = start(&disk, roomy(true));
    let outcomes = sync_behind_a_stall(&disk, &wal, || disk.inject(0, Fault::FailedSync));
    assert!(outcomes.iter().all(Result::is_err));
    let error = wal.append(&[b"later"]).unwrap_err();
    assert!(error.to_string().contains("until it is reopened"), "{error}");
    assert!(wal.close().is_err());
}

#[test]
fn the_background_sync_makes_appends_durable_unasked() {
    let disk = SimDisk::new(0);
    let sync_interval = Some(Duration::from_millis(1));
    let (wal, from) = start(&disk, WalConfig { sync_interval, ..roomy(true) });
    let end = wal.append(&[b"unasked"]).unwrap();
    eventually(|| disk.contents(&segment::name(end.index())).unwrap()[end.offset()] != 0);
    for _ in 0..8 {
        assert_eq!(read(disk.power_cut(), from).unwrap(), [b"unasked"]);
    }
}

#[test]
fn closing_under_writers_keeps_exactly_what_was_acknowledged() {
    for seed in 0..20 {
        let disk = SimDisk::new(seed);
        let (wal, from) = start(&disk, config(seed % 2 == 0));
        let acknowledged: usize = thread::scope(|scope| {
            let write = || (0..2000).take_while(|_| wal.append(&[&[7; 100]]).is_ok()).count();
            let writers = [(); 3].map(|()| scope.spawn(write));
            while wal.end().index() < seed {
                thread::yield_now();
            }
            wal.close().unwrap();
            writers.map(|writer| writer.join().unwrap()).iter().sum()
        });
        assert_eq!(read(disk.power_cut(), from).unwrap().len(), acknowledged);
    }
}

#[test]
fn a_panic_on_any_of_its_threads_fails_the_wal_and_holds_up_nobody() {
    for name in ["pagemem-log", "pagemem-sync", "pagemem-arch"] {
        let (disk, sync_interval) = (SimDisk::new(0), Some(Duration::from_millis(1)));
        let config = WalConfig { sync_interval, archive_bytes: 1 << 20, ..config(true) };
        let (wal, _) = start(&disk, config);
        disk.panic_on_thread(name);
        let work = || wal.append(&[&[7; 3000]]).and_then(|end| wal.release(end));
        eventually(|| work().is_err());
        for error in [work(), wal.sync(wal.end()), wal.close()].map(Result::unwrap_err) {
            assert!(error.to_string().contains("a bug in pagemem struck the log"), "{error}");
        }
    }
}

#[test]
fn dropping_a_wal_ends_its_threads_and_closes_its_files() {
    let disk = SimDisk::new(0);
    let sync_interval = Some(Duration::from_secs(3600));
    let (wal, _) = start(&disk, WalConfig { sync_interval, ..config(true) });
    wal.append(&[&record(0, 20_000)]).unwrap();
    drop(wal);
    assert_eq!((disk.open_files(), Arc::strong_count(&disk)), (0, 1));
}

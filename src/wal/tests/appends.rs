//! One writer: records of every shape, and the room that the WAL takes.

use super::*;
use crate::disk::RealDisk;
use crate::disk::sim::Fault;
use crate::error::ErrorKind;
use crate::wal::MAX_RECORD_LEN;

#[test]
fn records_of_every_length_come_back_however_they_were_split() {
    for mapped in MODES {
        let (disk, mut rng) = (SimDisk::new(0), Rng::with_seed(0));
        let (wal, from) = start(&disk, config(mapped));
        let lens = (0..300).chain(3950..4100).chain(7950..8050);
        let records: Vec<_> = lens.map(|len| record(len as u64, len)).collect();
        let mut ends = vec![wal.end()];
        for record in &records {
            let (front, rest) = record.split_at(rng.usize(..=record.len()));
            let (middle, back) = rest.split_at(rng.usize(..=rest.len()));
            ends.push(wal.append(&[front, &[], middle, back]).unwrap());
            wal.sync(wal.end()).unwrap();
        }
        ends.push(wal.append(&[]).unwrap());
        wal.close().unwrap();
        assert!(ends.is_sorted_by(|earlier, later| earlier < later));

        let mut replay = Replay::open(disk.power_cut(), from, config(mapped)).unwrap();
        for (record, end) in records.iter().chain([&Vec::new()]).zip(&ends[1..]) {
            assert_eq!(replay.next().unwrap(), Some(&record[..]));
            assert_eq!(replay.position(), *end);
        }
        assert_eq!(replay.finish().unwrap().end(), wal.end());
    }
}

#[test]
fn a_real_directory_keeps_long_records_while_the_configuration_changes() {
    let directory = tempfile::tempdir().unwrap();
    let disk = Arc::new(RealDisk::open(directory.path()).unwrap());
    let from = create(&*disk).unwrap();
    let mut expected = Vec::new();
    for (mapped, segment_size) in [(true, 8 << 20), (false, 1 << 20), (true, 1_234_567)] {
        let (found, wal) =
            open(disk.clone(), from, WalConfig { segment_size, ..config(mapped) }).unwrap();
        assert!(found == expected);
        let records = [130, 9 << 20, 300 << 10, 130].map(|len| record(segment_size as u64, len));
        append_all(&wal, &records);
        expected.extend(records);
        wal.close().unwrap();
    }
    assert!(open(disk, from, config(true)).unwrap().0 == expected);
}

#[test]
fn segments_are_mapped_only_while_records_are_short_and_a_kill_loses_none() {
    let disk = SimDisk::new(0);
    let config = WalConfig { segment_size: 256 << 10, ..config(true) };
    let (wal, from) = start(&disk, config);
    let mut records = Vec::new();
    // Whether a short record goes to a mapping, after two megabytes of these.
    let mut is_mapped_after = |len: usize| {
        let mut append = |len| {
            records.push(record(records.len() as u64, len));
            let before = disk.mapped_writes();
            wal.append(&[records.last().unwrap()]).unwrap();
            disk.mapped_writes() > before
        };
        (0..(2 << 20) / len).for_each(|_| _ = append(len));
        append(10)
    };
    let answers = [1000, 50_000, 1000, 50_000].map(&mut is_mapped_after);
    assert_eq!(answers, [true, false, true, false]);
    assert!(read(disk.restart(), from).unwrap() == records);
}

#[test]
fn a_record_over_the_limit_is_refused_at_once() {
    let disk = SimDisk::new(0);
    let (wal, _) = start(&disk, config(true));
    let (part, operations) = (vec![0; 1 << 20], disk.operations());
    let error = wal.append(&vec![&part[..]; (MAX_RECORD_LEN >> 20) + 1]).unwrap_err();
    assert_eq!((error.kind(), disk.operations()), (ErrorKind::InvalidArgument, operations));
}

#[test]
fn a_closed_wal_refuses_appends_and_closes_again() {
    let disk = SimDisk::new(0);
    let (wal, from) = start(&disk, config(false));
    let end = wal.append(&[b"kept"]).unwrap();
    wal.close().unwrap();
    assert_eq!(wal.append(&[b"late"]).unwrap_err().kind(), ErrorKind::Closed);
    wal.sync(end).unwrap();
    wal.close().unwrap();
    assert_eq!(read(disk.power_cut(), from).unwrap(), [b"kept"]);
}

#[test]
fn a_replay_that_has_records_left_does_not_finish() {
    let disk = SimDisk::new(0);
    let (wal, from) = start(&disk, config(true));
    wal.append(&[b"unread"]).unwrap();
    let replay = Replay::open(disk.restart(), from, config(true)).unwrap();
    assert_eq!(replay.finish().map(drop).unwrap_err().kind(), ErrorKind::Internal);
}

#[test]
fn a_wal_that_is_not_appended_to_writes_nothing() {
    let disk = SimDisk::new(0);
    let (wal, from) = start(&disk, config(true));
    append_all(&wal, &[record(0, 10_000)]);
    let disk = disk.restart();
    disk.inject(0, Fault::NoSpace);
    let (_, reopened) = open(disk.clone(), from, config(true)).unwrap();
    assert_eq!(reopened.end(), wal.end());
    reopened.sync(reopened.end()).unwrap();
    reopened.release(reopened.end()).unwrap();
    reopened.close().unwrap();
    assert!(!disk.has_struck());
    assert_eq!(segments(&disk), [wal.end().index()]);
}

#[test]
fn opening_after_a_close_takes_the_same_operations_at_any_size() {
    let operations = [1, 2000].map(|count| {
        let disk = SimDisk::new(0);
        let (wal, _) = start(&disk, WalConfig { segment_size: 4 << 20, ..config(true) });
        append_all(&wal, &vec![record(0, 1000); count]);
        wal.close().unwrap();
        let disk = disk.restart();
        assert!(read(disk.clone(), wal.end()).unwrap().is_empty());
        disk.operations()
    });
    assert_eq!(operations[0], operations[1]);
}

#[test]
fn a_wal_that_holds_little_takes_little_room() {
    let disk = SimDisk::new(0);
    let (wal, _) = start(&disk, WalConfig { segment_size: 8 << 20, ..config(true) });
    wal.append(&[b"little"]).unwrap();
    assert_eq!(disk.used_bytes(), 68 << 10);
}

#[test]
fn a_full_disk_refuses_appends_cleanly_until_there_is_room() {
    for mapped in MODES {
        let disk = SimDisk::new(0);
        let (wal, from) = start(&disk, config(mapped));
        let mut logged = Vec::new();
        for capacity in [1, 3, 4, 9] {
            disk.set_capacity(capacity * 4096);
            let error = loop {
                let (record, end) = (record(logged.len() as u64, 900), wal.end());
                match wal.append(&[&record]) {
                    Ok(_) => logged.push(record),
                    Err(error) => {
                        assert_eq!(wal.end(), end);
                        break error;
                    }
                }
            };
            assert_eq!(error.kind(), ErrorKind::DiskFull, "{error}");
            assert_eq!(wal.end().index(), capacity);
            wal.sync(wal.end()).unwrap();
        }
        assert_eq!(read(disk.power_cut(), from).unwrap(), logged);
    }
}

#[test]
fn a_nearly_full_disk_gets_one_small_segment_and_keeps_the_rest_for_a_checkpoint() {
    let disk = SimDisk::new(0);
    let (wal, from) = start(&disk, WalConfig { segment_size: 8 << 20, ..config(true) });
    disk.set_capacity(1 << 20);
    let fill = || (0..).take_while(|&seed| wal.append(&[&record(seed, 900)]).is_ok()).count();
    let mut logged = fill();
    assert_eq!(disk.used_bytes() >> 10, 4 + 64 + 256 + 64);
    wal.allow_small_segment();
    logged += fill();
    assert_eq!(disk.used_bytes() >> 10, 4 + 64 + 256 + 64 + 64);
    wal.sync(wal.end()).unwrap();
    assert_eq!(read(disk.power_cut(), from).unwrap().len(), logged);
}

#[test]
fn after_a_small_segment_and_a_checkpoint_segments_grow_again() {
    let disk = SimDisk::new(0);
    let (wal, _) = start(&disk, WalConfig { segment_size: 8 << 20, ..config(true) });
    disk.set_capacity(1 << 20);
    for _ in 0..3 {
        assert!((0..).take_while(|_| wal.append(&[&[7; 1000]]).is_ok()).count() > 300);
        wal.sync(wal.end()).and_then(|()| wal.release(wal.end())).unwrap();
    }
}

#[test]
fn a_long_record_that_is_refused_gives_its_room_back() {
    let disk = SimDisk::new(0);
    let (wal, from) = start(&disk, config(true));
    disk.set_capacity(20 * 4096);
    assert_eq!(wal.append(&[&record(0, 100_000)]).unwrap_err().kind(), ErrorKind::DiskFull);
    assert_eq!(disk.used_bytes(), 4096);
    let records = [record(1, 70_000)];
    append_all(&wal, &records);
    assert_eq!(read(disk.restart(), from).unwrap(), records);
}

#[test]
fn descriptors_stay_few_under_a_record_of_many_segments() {
    let disk = SimDisk::new(0);
    let (wal, _) = start(&disk, config(true));
    wal.append(&[&record(0, 300 * 4096)]).unwrap();
    assert!(disk.most_open_files() < 48, "{} files were open", disk.most_open_files());
}

#[test]
fn released_segments_are_recycled_within_the_bound_and_their_records_stay_dead() {
    for mapped in MODES {
        let disk = SimDisk::new(0);
        let (wal, _) = start(&disk, config(mapped));
        // Equal records that fill a segment exactly, so that each lies where an equal one lay.
        let record = record(0, 992);
        for _ in 0..5 {
            append_all(&wal, &vec![record.clone(); 40]);
            assert_eq!(wal.live_bytes(), 10 * 4096);
            wal.sync(wal.end()).unwrap();
            wal.release(wal.end()).unwrap();
            assert_eq!(wal.live_bytes(), 0);
            assert!(disk.used_bytes() <= config(mapped).keep_bytes + 3 * 4096);
        }
        let from = wal.end();
        let end = *append_all(&wal, &vec![record.clone(); 9]).last().unwrap();
        wal.sync(end).unwrap();
        let bytes = disk.contents(&segment::name(end.index())).unwrap();
        assert!(bytes[end.offset()..].windows(992).any(|old| old == record), "it is not recycled");
        assert_eq!(read(disk.restart(), from).unwrap().len(), 9);
    }
}

#[test]
fn what_is_not_synced_is_not_released() {
    let disk = SimDisk::new(0);
    let (wal, from) = start(&disk, config(true));
    let records = [record(0, 20_000)];
    append_all(&wal, &records);
    wal.release(wal.end()).unwrap();
    assert_eq!(read(disk.restart(), from).unwrap(), records);
}

#[test]
fn closing_leaves_one_segment_and_the_files_of_others() {
    let disk = SimDisk::new(0);
    let others = ["log-1", "log-+000000000000009", "manifest"];
    others.iter().for_each(|name| disk.set_contents(name, Some(vec![1])));
    let (wal, from) = start(&disk, config(true));
    append_all(&wal, &[record(0, 20_000)]);
    let disk = disk.restart();
    let (_, wal) = open(disk.clone(), from, config(true)).unwrap();
    assert_eq!(wal.live_bytes(), 6 * 4096, "the anchor, and five full segments");
    append_all(&wal, &[record(1, 40_000)]);
    wal.sync(wal.end()).unwrap();
    wal.release(wal.end()).unwrap();
    wal.close().unwrap();
    assert_eq!(segments(&disk), [wal.end().index()]);
    assert_eq!(disk.list().unwrap().len(), 1 + others.len());
}

//! Files that are damaged, missing, foreign or newer.

use super::*;
use crate::disk::header::Format;
use crate::raft_log::index_file::IndexFile;
use crate::wal::{Lookup, Lsn};

fn flip(disk: &SimDisk, name: &str, offset: usize) {
    let mut bytes = disk.contents(name).unwrap();
    bytes[offset] ^= 0x10;
    disk.set_contents(name, Some(bytes));
}

fn snapshot(disk: &SimDisk, prefix: &str) -> Vec<(String, Option<Vec<u8>>)> {
    files(disk, prefix).into_iter().map(|name| (name.clone(), disk.contents(&name))).collect()
}

fn anchor(disk: &SimDisk) -> String {
    files(disk, "raft-start-").remove(0)
}

#[test]
fn an_open_scans_only_what_no_index_file_covers() {
    for missing in 0..3 {
        let disk = closed_store(0);
        let names = files(&disk, INDEX_PREFIX);
        names.iter().step_by(2).take(missing).for_each(|name| disk.set_contents(name, None));
        let store = open(&disk);
        let scanned = metric(&store, RaftMetric::BytesScanned) as usize;
        assert!(scanned < (missing + 1) * (SEGMENT + 400), "{scanned} bytes");
        assert_holds(&store, 1, 0..100);
    }
}

#[test]
fn an_index_file_that_is_missing_or_damaged_is_rebuilt() {
    let (original, other) = (closed_store(0), closed_store(1));
    let sound = snapshot(&original, INDEX_PREFIX);
    let check = |harm: &dyn Fn(&SimDisk)| {
        let disk = original.restart();
        harm(&disk);
        let store = open(&disk);
        assert_holds(&store, 1, 0..100);
        assert!(snapshot(&disk, INDEX_PREFIX) == sound);
    };
    for (position, (name, bytes)) in sound.iter().enumerate() {
        let bytes = bytes.as_ref().unwrap();
        check(&|disk| disk.set_contents(name, None));
        check(&|disk| disk.set_contents(name, Some(bytes[..bytes.len() / 2].to_vec())));
        check(&|disk| disk.set_contents(name, other.contents(name)));
        check(&|disk| disk.set_contents(name, sound[(position + 1) % sound.len()].1.clone()));
        for offset in (position..bytes.len()).step_by(2 * sound.len() + 1) {
            check(&|disk| flip(disk, name, offset));
        }
    }
    check(&|disk| sound.iter().for_each(|(name, _)| disk.set_contents(name, None)));
    check(&|disk| sound.iter().step_by(2).for_each(|(name, _)| disk.set_contents(name, None)));
    check(&|disk| disk.set_contents("raft-index-00000000000000ff", sound[0].1.clone()));
}

#[test]
fn an_index_file_that_cannot_be_read_does_not_stop_the_open() {
    let (original, mut rebuilt) = (closed_store(0), 0);
    for at in 0.. {
        let disk = original.restart();
        disk.inject(at, Fault::Io);
        let opened = try_open(&disk);
        if !disk.has_struck() {
            break;
        }
        match opened {
            Ok(store) => {
                assert_holds(&store, 1, 0..100);
                rebuilt += usize::from(metric(&store, RaftMetric::BytesScanned) > SEGMENT as u64);
            }
            Err(error) => assert!(!error.to_string().contains(INDEX_PREFIX), "{error}"),
        }
    }
    assert!(rebuilt >= 7, "only {rebuilt} files were rebuilt");
}

#[test]
fn an_index_file_that_lies_under_a_right_checksum_never_gives_wrong_bytes() {
    let original = closed_store(0);
    let lies: [fn(&mut IndexFile); 7] = [
        |file| file.from.0 += 8,
        |file| file.to.0 -= 8,
        |file| file.to.0 |= 0xff_ffff,
        |file| file.ops[1].at.0 += 1,
        |file| file.ops[1].at = Lsn(0),
        |file| file.ops[1].payload_len = 1 << 20,
        |file| file.ops[1].group = 2,
    ];
    for lie in lies {
        let disk = original.restart();
        let lookup = Lookup::new(disk.clone());
        let mut file = IndexFile::load(&*disk, &lookup, 4).unwrap();
        lie(&mut file);
        file.store(&*disk, &lookup);
        match try_open(&disk).and_then(|store| model::Model::of(&store).map(|_| store)) {
            Ok(store) => assert_holds(&store, 1, 0..100),
            failure => assert_fails(failure, ErrorKind::Corrupted, "/simulated/log-"),
        }
    }
}

#[test]
fn an_index_file_cannot_pass_another_op_off_as_an_entry() {
    for kind in [Kind::TruncateSuffix, Kind::SetMetadata, Kind::AppendConfiguration] {
        let disk = SimDisk::new(0);
        let store = open(&disk);
        change(&store, kind, 2, 7);
        append(&store, 1, 0..30);
        store.close().unwrap();
        let lookup = Lookup::new(disk.clone());
        let mut file = IndexFile::load(&*disk, &lookup, 2).unwrap();
        file.ops[0].kind = Kind::Put;
        file.store(&*disk, &lookup);
        let found = get(&open(&disk), 2, Key::Entry(7));
        assert_fails(found, ErrorKind::Corrupted, "entry 7 of group 2");
    }
}

#[test]
fn a_damaged_entry_is_named_and_spares_the_others_and_the_collection() {
    let disk = closed_store(0);
    let name = &files(&disk, "log-")[1];
    flip(&disk, name, 200);
    let store = open(&disk);
    assert_fails(get(&store, 1, Key::Entry(0)), ErrorKind::Corrupted, name);
    assert_fails(store.read((1, 0..=5), |_| true, |_| Ok(())), ErrorKind::Corrupted, name);
    assert_eq!(get(&store, 1, Key::Entry(1)).unwrap(), Some(usual(1, 1)));

    change(&store, Kind::TruncateSuffix, 1, 2);
    store.collect().unwrap();
    assert!(disk.contents(name).is_none());
    assert_fails(get(&store, 1, Key::Entry(0)), ErrorKind::Corrupted, "entry 0 of group 1");
    change(&store, Kind::TruncatePrefix, 1, 1);
    assert_holds(&store, 1, [1]);
}

#[test]
fn a_segment_that_is_missing_foreign_or_cut_off_is_named() {
    let (original, other) = (closed_store(0), closed_store(1));
    for name in files(&original, "log-") {
        let cut_off = original.contents(&name).unwrap()[..2000].to_vec();
        for contents in [None, other.contents(&name), Some(cut_off)] {
            let disk = original.restart();
            disk.set_contents(&name, contents);
            assert_fails(try_open(&disk), ErrorKind::Corrupted, &name);
        }
    }
}

#[test]
fn damage_in_what_an_open_scans_is_never_taken_for_the_end() {
    let original = closed_store(0);
    let segments = files(&original, "log-");
    for name in [&segments[3], segments.last().unwrap()] {
        let disk = original.restart();
        disk.set_contents(&name.replace("log-", INDEX_PREFIX), None);
        flip(&disk, name, 100);
        assert_fails(try_open(&disk), ErrorKind::Corrupted, name);
    }
}

#[test]
fn a_record_that_holds_no_ops_is_damage() {
    let mut unknown = vec![0; 25];
    unknown[0] = 99;
    let mut cut_off = vec![0; 25];
    (cut_off[0], cut_off[21]) = (Kind::Append as u8, 1);
    for record in [unknown, cut_off, vec![1; 3]] {
        let disk = closed_store(0);
        open(&disk).wal.append(&[&record]).unwrap();
        assert_fails(try_open(&disk), ErrorKind::Corrupted, "has a bad record");
    }
}

#[test]
fn an_anchor_that_is_lost_damaged_doubled_or_newer_is_refused_and_nothing_is_touched() {
    let (original, other) = (closed_store(0), closed_store(1));
    let name = anchor(&original);
    let bytes = original.contents(&name);
    let newer = Format { name: "", magic: *b"PGMEMRFT", version: 2 }.encode(|_| {});
    let cases = [
        (&*name, None, ErrorKind::Corrupted, "has no file \"raft-start-*\""),
        (&*name, Some(vec![0; 28]), ErrorKind::Corrupted, &*name),
        (&*name, other.contents(&name), ErrorKind::Corrupted, "another log"),
        (&*name, Some(newer), ErrorKind::InvalidArgument, "newer format version 2"),
        ("raft-start-0000000003000030", bytes, ErrorKind::Corrupted, "two copies"),
    ];
    for (name, contents, kind, mention) in cases {
        let disk = original.restart();
        disk.set_contents(name, contents);
        let before = snapshot(&disk, "");
        assert_fails(try_open(&disk), kind, mention);
        assert!(snapshot(&disk, "") == before);
    }
}

#[test]
fn a_directory_with_other_files_is_refused() {
    let disk = SimDisk::new(0);
    disk.set_contents("notes.txt", Some(b"mine".to_vec()));
    assert_fails(try_open(&disk), ErrorKind::InvalidArgument, "notes.txt");
    assert_eq!(files(&disk, ""), ["notes.txt"]);
}

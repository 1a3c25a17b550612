//! The simulated disk does all the harm that it claims to, and no more.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::thread;

use super::{bytes_of, fails_with};
use crate::disk::sim::{Fault, SimDisk};
use crate::disk::{Disk, File};
use crate::error::ErrorKind::{DiskFull, Io};

/// A disk whose durable file `a` holds `bytes`.
fn disk_with_file(seed: u64, bytes: &[u8]) -> (Arc<SimDisk>, Arc<dyn File>) {
    let disk = SimDisk::new(seed);
    disk.set_contents("a", Some(bytes.to_vec()));
    let file = disk.open("a").unwrap().unwrap();
    (disk, file)
}

/// All that `observe` sees, over many outcomes of a power cut.
fn outcomes<T: Ord>(disk: &SimDisk, observe: impl Fn(&SimDisk) -> T) -> BTreeSet<T> {
    (0..2000).map(|_| observe(&disk.power_cut())).collect()
}

fn contents(disk: &SimDisk) -> Vec<u8> {
    disk.contents("a").unwrap()
}

#[test]
fn each_unsynced_sector_is_kept_lost_or_garbled_in_the_written_bytes_alone() {
    for is_mapped in [false, true] {
        let (disk, file) = disk_with_file(0, &[1; 1024]);
        match is_mapped {
            true => assert!(file.map(1024).unwrap().unwrap().write(500, &[&[2; 24]])),
            false => file.write_at(500, &[2; 24]).unwrap(),
        }
        let fates = outcomes(&disk, |disk| {
            let bytes = contents(disk);
            assert!(bytes[..500] == [1; 500] && bytes[524..] == [1; 500]);
            let fate = |part: &[u8]| [1, 2].into_iter().find(|value| part == [*value; 12]);
            (fate(&bytes[500..512]), fate(&bytes[512..524]))
        });
        assert_eq!(fates.len(), 3 * 3);
    }
}

#[test]
fn what_is_synced_survives() {
    let disk = SimDisk::new(0);
    let file = disk.create("draft").unwrap();
    file.write_at(0, b"abcd").unwrap();
    assert!(file.map(4).unwrap().unwrap().write(1, &[b"X"]));
    file.truncate(3).unwrap();
    file.sync().unwrap();
    disk.rename("draft", "a").unwrap();
    disk.sync().unwrap();
    assert_eq!(outcomes(&disk, contents), [b"aXc".to_vec()].into());
}

#[test]
fn an_unsynced_resize_may_be_undone() {
    let (disk, file) = disk_with_file(0, &[1; 10]);
    file.truncate(5).unwrap();
    file.allocate(20).unwrap();
    disk.sync().unwrap();
    assert_eq!(outcomes(&disk, |disk| contents(disk).len()), [5, 10, 20].into());
}

#[test]
fn each_unsynced_create_rename_and_removal_may_be_undone_by_itself() {
    let (disk, _) = disk_with_file(0, b"a");
    disk.set_contents("b", Some(b"b".to_vec()));
    disk.create("new").unwrap().sync().unwrap();
    disk.rename("a", "moved").unwrap();
    disk.remove("b").unwrap();
    let seen = outcomes(&disk, |disk| {
        let has = |name| disk.contents(name).is_some();
        assert_ne!(has("a"), has("moved"));
        ["new", "moved", "b"].map(has)
    });
    assert_eq!(seen.len(), 2 * 2 * 2);
}

#[test]
fn a_kill_keeps_unsynced_writes_and_keeps_them_unsynced() {
    let (disk, file) = disk_with_file(0, b"old");
    file.write_at(0, b"new").unwrap();
    let restarted = disk.restart();
    assert!(file.sync().is_err() && file.write_at(0, b"bad").is_err() && disk.list().is_err());
    assert_eq!(contents(&restarted), b"new");
    assert!(outcomes(&restarted, contents).contains(b"old".as_slice()));
}

#[test]
fn a_failed_sync_drops_its_bytes_for_good_though_reads_may_still_see_them() {
    let seen = (0..20).map(|seed| {
        let (disk, file) = disk_with_file(seed, b"old");
        disk.inject(0, Fault::FailedSync);
        file.write_at(0, b"new").unwrap();
        assert!(fails_with(file.sync(), Io, "cannot sync \"/simulated/a\""));
        file.sync().unwrap();
        let seen = bytes_of(&*file);
        assert_eq!(contents(&disk.power_cut()), b"old");
        seen
    });
    assert_eq!(seen.collect::<BTreeSet<_>>(), [b"new".to_vec(), b"old".to_vec()].into());
}

#[test]
fn an_error_strikes_once_at_its_operation_and_may_leave_part_of_a_write() {
    for (fault, kind) in [(Fault::Io, Io), (Fault::NoSpace, DiskFull)] {
        let lens = (0..100).map(|seed| {
            let (disk, file) = disk_with_file(seed, b"");
            disk.inject(disk.operations() + 1, fault);
            file.write_at(0, b"a").unwrap();
            assert!(!disk.has_struck());
            assert!(fails_with(file.write_at(1, b"bc"), kind, "/simulated/a"));
            assert!(disk.has_struck() && !disk.is_down());
            file.len().unwrap()
        });
        assert_eq!(lens.collect::<BTreeSet<_>>(), [1, 2, 3].into());
    }
}

#[test]
fn a_full_disk_refuses_growth_but_allows_overwriting_and_removing() {
    let (disk, file) = disk_with_file(0, b"abcd");
    disk.set_capacity(4);
    assert!(fails_with(file.write_at(4, b"e"), DiskFull, "cannot write"));
    assert!(fails_with(file.allocate(5), DiskFull, "cannot allocate"));
    assert!(fails_with(disk.restart().create("b"), DiskFull, "cannot create"));
    let disk = disk.restart();
    disk.open("a").unwrap().unwrap().write_at(0, b"ABCD").unwrap();
    disk.remove("a").unwrap();
    disk.create("b").unwrap().allocate(4).unwrap();
}

/// A transfer that is cut short can fill the disk, where a whole one would be refused at once.
#[test]
fn writes_are_cut_short_now_and_then() {
    let is_cut_short = |seed: &u64| {
        let (disk, file) = disk_with_file(*seed, b"");
        disk.set_capacity(99);
        assert!(fails_with(file.write_at(0, &[1; 100]), DiskFull, "cannot write"));
        disk.used_bytes() > 0
    };
    assert!((5..100).contains(&(0..500).filter(is_cut_short).count()));
}

#[test]
fn the_same_seed_gives_the_same_outcome() {
    let outcome = |seed| {
        let (disk, file) = disk_with_file(seed, &[1; 4096]);
        file.write_at(0, &[2; 4096]).unwrap();
        [(); 20].map(|()| contents(&disk.power_cut()))
    };
    assert!(outcome(1) == outcome(1) && outcome(1) != outcome(2));
}

#[test]
fn a_skipped_sync_site_makes_nothing_durable_while_others_do() {
    let (disk, file) = disk_with_file(0, b"1");
    let skipped = |file: &dyn File| file.sync().unwrap();
    skipped(&*file);
    let [site] = disk.sync_sites()[..] else { panic!("one site has synced") };
    assert_eq!(site.file(), file!());
    disk.skip_sync(site);
    file.write_at(0, b"2").unwrap();
    file.sync().unwrap();
    file.write_at(1, b"3").unwrap();
    skipped(&*file);
    let seen = outcomes(&disk, contents);
    assert!(seen.contains(b"2".as_slice()) && seen.iter().all(|bytes| bytes[0] == b'2'));
}

#[test]
fn a_stalled_write_waits_for_the_resume_while_reads_go_on() {
    for fault in [Fault::Stall, Fault::StallWrites] {
        let (disk, file) = disk_with_file(0, b"old");
        disk.inject(0, fault);
        let meanwhile = thread::scope(|scope| {
            scope.spawn(|| file.write_at(0, b"new").unwrap());
            disk.wait_until_stalled();
            let meanwhile = bytes_of(&*file);
            disk.resume();
            meanwhile
        });
        assert_eq!([meanwhile, bytes_of(&*file)], [b"old", b"new"]);
    }
}

#[test]
fn open_files_are_counted_and_mappings_can_be_refused() {
    let (disk, file) = disk_with_file(0, b"a");
    drop([disk.create("b"), disk.create("c")]);
    assert_eq!((disk.open_files(), disk.most_open_files()), (1, 3));
    disk.refuse_mappings();
    assert!(file.map(1).unwrap().is_none());
}

//! Files that somebody else removes or replaces.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;
use std::{fs, thread};

use tempfile::tempdir;

use super::fails_with;
use crate::disk::{Disk, RealDisk};
use crate::error::ErrorKind::Io;

/// Longer than a tick of the file system's clock.
const TICK: Duration = Duration::from_millis(30);

#[test]
fn the_sync_of_a_removed_file_fails_and_then_no_name_changes() {
    let directory = tempdir().unwrap();
    let disk = RealDisk::open(directory.path()).unwrap();
    let [removed, other] = ["a", "b"].map(|name| disk.create(name).unwrap());
    fs::remove_file(disk.path("a")).unwrap();
    other.sync().unwrap();
    let outcomes = [
        removed.sync(),
        other.sync(),
        disk.remove("b"),
        disk.rename("b", "c"),
        disk.create("d").map(drop),
    ];
    assert!(outcomes.into_iter().all(|outcome| fails_with(outcome, Io, "/a\" was removed")));
}

#[test]
fn a_closed_file_that_is_replaced_after_a_quiet_time_is_noticed() {
    let directory = tempdir().unwrap();
    let disk = RealDisk::open(directory.path()).unwrap();
    disk.create("a").unwrap();
    for _ in 0..2 {
        disk.check_files().unwrap();
        thread::sleep(TICK);
    }
    // On ext4 the new file gets the inode number of the old one.
    fs::remove_file(disk.path("a")).unwrap();
    fs::write(disk.path("a"), "").unwrap();
    assert!(fails_with(disk.check_files(), Io, "/a\" was replaced"));
}

#[test]
fn a_rename_does_not_cover_up_a_loss() {
    for lost in ["draft", "manifest"] {
        let directory = tempdir().unwrap();
        let disk = RealDisk::open(directory.path()).unwrap();
        let _open = ["draft", "manifest"].map(|name| disk.create(name).unwrap());
        fs::write(disk.path("foreign"), "").unwrap();
        fs::rename(disk.path("foreign"), disk.path(lost)).unwrap();
        assert!(fails_with(disk.rename("draft", "manifest"), Io, "was replaced"));
    }
}

#[test]
fn its_own_changes_and_those_to_other_files_are_no_loss() {
    let directory = tempdir().unwrap();
    let (disk, is_done) = (RealDisk::open(directory.path()).unwrap(), AtomicBool::new(false));
    thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Relaxed) {
                let _open = ["a", "b"].map(|name| disk.open(name).unwrap());
                disk.check_files().unwrap();
            }
        });
        let changed = (0..3000).try_for_each(|_| {
            fs::write(disk.path("notes"), "").unwrap();
            for _ in 0..2 {
                disk.create("a")?;
                disk.rename("a", "b")?;
            }
            fs::remove_file(disk.path("notes")).unwrap();
            disk.remove("b")
        });
        is_done.store(true, Relaxed);
        changed.unwrap();
    });
    disk.check_files().unwrap();
}

#[test]
fn the_archive_and_the_reserve_may_be_removed() {
    let directory = tempdir().unwrap();
    let disk = RealDisk::open(directory.path()).unwrap();
    for name in ["log-archive-0000000000000001", "manifest.reserve"] {
        disk.create(name).unwrap();
        fs::remove_file(disk.path(name)).unwrap();
        disk.check_files().unwrap();
    }
}

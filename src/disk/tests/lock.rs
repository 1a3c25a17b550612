//! Through NFS or FUSE, another machine sees the locks on files and not the one on the directory.
//! Two directories whose files are hard links of each other behave the same way.

use std::fs;
use std::path::{Path, PathBuf};

use tempfile::{TempDir, tempdir};

use super::fails_with;
use crate::disk::names::LOCK_FILE;
use crate::disk::{Disk, RealDisk};
use crate::error::ErrorKind::DirectoryInUse;
use crate::error::Result;

const ROOT_FILES: [&str; 5] = [
    "manifest",
    "manifest.new",
    "manifest.backup",
    "raft-start-0000000001000030",
    "engine-rocksdb",
];

/// A directory as pagemem 0.1 leaves it.
fn without_lock_file(root_file: &str) -> TempDir {
    let directory = tempdir().unwrap();
    fs::write(directory.path().join(root_file), "").unwrap();
    directory
}

fn seen_from_another_machine(directory: &Path) -> TempDir {
    let view = tempdir().unwrap();
    for name in names_in(directory) {
        fs::hard_link(directory.join(&name), view.path().join(&name)).unwrap();
    }
    view
}

fn names_in(directory: &Path) -> Vec<PathBuf> {
    fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().file_name().into()).collect()
}

fn is_refused<T>(outcome: Result<T>) -> bool {
    fails_with(outcome, DirectoryInUse, "in use")
}

/// Whether a writer, and whether a reader, gets in from another machine.
fn admits(directory: &Path) -> (bool, bool) {
    let view = seen_from_another_machine(directory);
    let admits_writer = !is_refused(RealDisk::open(view.path()));
    (admits_writer, !is_refused(RealDisk::open_read_only(view.path())))
}

#[test]
fn a_writer_excludes_other_machines_before_and_after_it_replaces_the_root_file() {
    for root_file in ROOT_FILES {
        let directory = without_lock_file(root_file);
        let disk = RealDisk::open(directory.path()).unwrap();
        assert_eq!(admits(directory.path()), (false, false));
        assert_eq!(names_in(directory.path()), [Path::new(root_file)]);
        disk.create("draft").unwrap();
        disk.rename("draft", root_file).unwrap();
        assert_eq!(admits(directory.path()), (false, false));
        disk.unlock();
        assert_eq!(admits(directory.path()), (true, true));

        let _reopened = RealDisk::open(directory.path()).unwrap();
        assert_eq!(admits(directory.path()), (false, false));
    }
}

#[test]
fn a_reader_creates_nothing_and_excludes_only_the_writers_of_other_machines() {
    let directory = without_lock_file("manifest");
    for names in [1, 2] {
        let reader = RealDisk::open_read_only(directory.path()).unwrap();
        assert_eq!(admits(directory.path()), (false, true));
        assert_eq!(names_in(directory.path()).len(), names);
        drop(reader);
        fs::write(directory.path().join(LOCK_FILE), "").unwrap();
    }
}

#[test]
fn a_lock_file_that_its_creator_has_yet_to_lock_admits_nobody() {
    let directory = without_lock_file("manifest");
    let disk = RealDisk::open(directory.path()).unwrap();
    fs::write(directory.path().join(LOCK_FILE), "").unwrap();
    assert_eq!(admits(directory.path()), (false, false));
    disk.create("draft").unwrap();
    assert_eq!(admits(directory.path()), (false, false));
}

#[test]
fn of_two_machines_that_found_a_directory_empty_the_second_to_write_is_refused() {
    for made_by_the_first in [LOCK_FILE, "manifest"] {
        let directory = tempdir().unwrap();
        let second = RealDisk::open(directory.path()).unwrap();
        fs::write(directory.path().join(made_by_the_first), "").unwrap();
        assert!((0..2).all(|_| is_refused(second.create("manifest.new"))));
    }
}

#[test]
fn the_first_release_excludes_and_is_excluded_by_its_lock_on_the_directory() {
    let directory = without_lock_file("manifest");
    let first_release = fs::File::open(directory.path()).unwrap();
    let disk = RealDisk::open(directory.path()).unwrap();
    disk.create("draft").unwrap();
    assert!(first_release.try_lock_shared().is_err());
    drop(disk);
    first_release.try_lock_shared().unwrap();
    assert!(is_refused(RealDisk::open(directory.path())));
    RealDisk::open_read_only(directory.path()).unwrap();
}

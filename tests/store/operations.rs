//! What it takes to run a region in production, on real directories.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::time::{Duration, SystemTime};

use pagemem::{ErrorKind, Options, Region, Result, TtlFrom};

use crate::support::{KIB, MIB, sized};

/// Each file's bytes, and when it was changed.
fn files(directory: &Path) -> BTreeMap<String, (Vec<u8>, SystemTime)> {
    let entries = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap());
    let describe = |entry: fs::DirEntry| {
        let changed = entry.metadata().unwrap().modified().unwrap();
        (entry.file_name().into_string().unwrap(), (fs::read(entry.path()).unwrap(), changed))
    };
    entries.map(describe).collect()
}

#[track_caller]
fn assert_refused<T>(result: Result<T>, kind: ErrorKind, words: &str) {
    let Err(error) = result else { panic!("no {kind:?} with {words:?}") };
    assert!(error.kind() == kind && error.to_string().contains(words), "{error:?}");
}

#[test]
fn readers_share_a_directory_with_each_other_and_not_with_a_writer() {
    let directory = tempfile::tempdir().unwrap();
    let writing = sized(4 * MIB, 4 * KIB).path(directory.path());
    let reading = writing.clone().read_only(true);
    let writer = Region::open(&writing).unwrap();
    let with_ttl = Options::new().ttl(Duration::from_secs(3600)).ttl_from(TtlFrom::Access);
    writer.cache("sessions", &with_ttl).unwrap().put("ada", "1815").unwrap();
    assert_refused(Region::open(&reading), ErrorKind::DirectoryInUse, "in use");
    writer.close().unwrap();

    let before = files(directory.path());
    let readers = [Region::open(&reading).unwrap(), Region::open(&reading).unwrap()];
    for reader in &readers {
        assert_refused(Region::open(&writing), ErrorKind::DirectoryInUse, "in use");
        let sessions = reader.cache("sessions", &Options::new()).unwrap();
        for (passed, expected) in [(3000, Some(b"1815".to_vec())), (700, None)] {
            reader.advance_clock(Duration::from_secs(passed)).unwrap();
            assert_eq!(sessions.get("ada").unwrap(), expected);
        }
        assert_refused(sessions.put("a", "b"), ErrorKind::InvalidArgument, "read_only=true");
        assert_refused(reader.cache("x", &Options::new()), ErrorKind::InvalidArgument, "no cache");
        reader.verify().unwrap();
        reader.close().unwrap();
    }
    assert!(files(directory.path()) == before);
    Region::open(&writing).unwrap().verify().unwrap();
}

#[test]
fn a_read_only_open_creates_nothing() {
    let directory = tempfile::tempdir().unwrap();
    let reading = Options::new().read_only(true);
    let open = |path: &Path| Region::open(&reading.clone().path(path));
    assert_refused(Region::open(&reading), ErrorKind::InvalidArgument, "needs a path");
    assert_refused(open(directory.path()), ErrorKind::InvalidArgument, "holds no region");
    assert_refused(open(&directory.path().join("x")), ErrorKind::InvalidArgument, "not exist");
    assert!(files(directory.path()).is_empty());
}

#[test]
fn a_backup_opens_as_a_region_and_overwrites_nothing() {
    let root = tempfile::tempdir().unwrap();
    let at = |name: &str| root.path().join(name);
    let open = |name| Region::open(&sized(4 * MIB, 4 * KIB).path(at(name))).unwrap();
    let region = open("live");
    let people = region.cache("people", &Options::new()).unwrap();
    people.put("ada", "1815").unwrap();
    region.backup(at("nightly/monday")).unwrap();
    people.put("ada", "1852").unwrap();

    let before = files(&at("nightly/monday"));
    assert_refused(region.backup(at("nightly/monday")), ErrorKind::InvalidArgument, "empty");
    assert_refused(region.backup(at("nightly")), ErrorKind::InvalidArgument, "\"monday\"");
    assert_refused(region.backup(at("live")), ErrorKind::DirectoryInUse, "in use");
    assert_refused(region.backup(""), ErrorKind::InvalidArgument, "path is empty");
    assert!(files(&at("nightly/monday")) == before);

    let copy = open("nightly/monday");
    let people = copy.cache("people", &Options::new()).unwrap();
    assert_eq!(people.get("ada").unwrap(), Some(b"1815".to_vec()));
    people.put("alan", "1912").unwrap();
    copy.close().unwrap();
    open("nightly/monday").verify().unwrap();

    let in_memory = Region::open(&sized(4 * MIB, 4 * KIB)).unwrap();
    assert_refused(in_memory.backup(at("none")), ErrorKind::InvalidArgument, "without a path");
    assert_refused(copy.backup(at("none")), ErrorKind::Closed, "closed");
    assert!(!at("none").exists());
}

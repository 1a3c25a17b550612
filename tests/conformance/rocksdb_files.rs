//! What the RocksDB engine leaves in its directory and its process, and what it makes of damage.

use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;
use std::time::{Duration, Instant};
use std::{env, fs};

use pagemem::ErrorKind::{Corrupted, DiskFull, Io, UniqueViolation};
use pagemem::{EngineKind, Options, Region, WalMode};
use rocksdb::{DB, IteratorMode};
use tempfile::TempDir;

use crate::child::{self, Child};
use crate::setup::{
    PATIENCE, Setup, assert_fails, people, people_without_indexes, person, plain, snapshot,
};
use crate::support::key;

const SMALL_DISK: &str = "PAGEMEM_TEST_SMALL_DISK";

/// A key in RocksDB, and its new value if it is not to be removed.
type Edit<'a> = (&'a [u8], Option<&'a [u8]>);

fn options(directory: &TempDir) -> Options {
    Setup { engine: EngineKind::RocksDb, has_path: true }.options().path(directory.path())
}

/// A closed region, whose cache 1 has the people `a` and `b`.
fn with_two_people() -> TempDir {
    let directory = tempfile::tempdir().unwrap();
    let region = Region::open(&options(&directory)).unwrap();
    let people = people(&region);
    people.put("a", person("Ada", 36)).and_then(|()| people.put("b", person("Bob", 36))).unwrap();
    directory
}

fn raw(directory: &TempDir) -> DB {
    let mut options = rocksdb::Options::default();
    options.set_compression_type(rocksdb::DBCompressionType::None);
    DB::open(&options, directory.path()).unwrap()
}

fn raw_keys(directory: &TempDir) -> Vec<Box<[u8]>> {
    raw(directory).iterator(IteratorMode::Start).map(|entry| entry.unwrap().0).collect()
}

fn files(directory: &Path, extension: &str) -> impl Iterator<Item = PathBuf> {
    let paths = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
    paths.filter(move |path| path.extension().is_some_and(|it| it == extension))
}

#[test]
fn what_is_dropped_or_was_never_finished_leaves_no_key() {
    let directory = with_two_people();
    let before = raw_keys(&directory);
    // As a crash during a build leaves it.
    let db = raw(&directory);
    db.put(b"\0\0\0\0\x07garbage\0\0\0\x01\x04half", []).unwrap();
    db.put(b"\0\0\0\x01\x04half entry", []).unwrap();
    drop(db);

    let region = Region::open(&options(&directory)).unwrap();
    let people = people_without_indexes(&region);
    people.create_index("passing", &"name desc".parse().unwrap()).unwrap();
    people.drop_index("passing").unwrap();
    let outcome = people.create_index("failing", &"unique (age)".parse().unwrap());
    assert_fails(outcome, UniqueViolation, "failing");
    plain(&region, "passing").put("key", "").unwrap();
    region.drop_cache("passing").and_then(|_| region.close()).unwrap();
    assert_eq!(raw_keys(&directory), before);
}

#[test]
fn verify_names_what_differs_from_the_entries() {
    let (ada, other) = (person("Ada", 36), person("Ada", 37));
    let forgeries: [(&[Edit<'_>], &str); 6] = [
        (&[(b"\0\0\0\x01\0a", None)], "it counts 2 entries of 1"),
        (&[(b"\0\0\0\x01\0a", Some(b"no row"))], "no row"),
        (&[(b"\0\0\0\x01\0a", Some(&other))], "\"by_age\": the row of key \"a\" lacks its index"),
        (&[(b"\0\0\0\x01\x06by_age\x80\0\0\0z", Some(b""))], "\"by_age\": it has 3 entries for 2"),
        (&[(b"\0\0\0\x01\x07by_nameAda\0\0a", Some(b"?"))], "\"a\" lacks its index entry"),
        (
            &[
                (b"\0\0\0\x01\0b", Some(&ada)),
                (b"\0\0\0\x01\x07by_nameBob\0\0b", None),
                (b"\0\0\0\x01\x07by_nameAda\0\0b", Some(b"")),
            ],
            "\"by_name\": the row of key \"a\" is not unique",
        ),
    ];
    for (edits, fault) in forgeries {
        let directory = with_two_people();
        let db = raw(&directory);
        for (key, value) in edits {
            value.map_or_else(|| db.delete(key), |value| db.put(key, value)).unwrap();
        }
        drop(db);
        assert_fails(Region::open(&options(&directory)).unwrap().verify(), Corrupted, fault);
    }
}

#[test]
fn a_forged_catalog_is_refused() {
    let forgeries: [(&[u8], &[u8]); 6] = [
        (b"\0\0\0\0\x06cachespeople", b"\x01\0\0"),
        (b"\0\0\0\0\x06cachespeople", b"\x01\0\0\0\x09\x01\0\0"),
        (b"\0\0\0\0\x06cachestwin", b"\x01\0\0\0\0\x01\0\0"),
        (b"\0\0\0\0\x07last id", b"\0\0\0\0"),
        (b"\0\0\0\0\x06counts\0\0\0\x01\xFF", &[0; 8]),
        (b"\0\0\0\0\x07garbage\0\0\0\x01\0", b""),
    ];
    for (key, value) in forgeries {
        let directory = with_two_people();
        raw(&directory).put(key, value).unwrap();
        assert_fails(Region::open(&options(&directory)), Corrupted, "in the catalog");
    }
}

#[test]
fn a_damaged_table_file_is_named() {
    let directory = tempfile::tempdir().unwrap();
    let region = Region::open(&options(&directory)).unwrap();
    let cache = plain(&region, "damaged");
    (0..200).for_each(|number| cache.put(key(0, number), [number as u8; 500]).unwrap());
    region.close().unwrap();
    let table = files(directory.path(), "sst").next().unwrap();
    let mut bytes = fs::read(&table).unwrap();
    let at = bytes.windows(500).position(|run| run == [100; 500]).unwrap();
    bytes[at] ^= 1;
    fs::write(&table, bytes).unwrap();

    let region = Region::open(&options(&directory)).unwrap();
    let (cache, name) = (plain(&region, "damaged"), table.file_name().unwrap().to_str().unwrap());
    assert_fails(cache.get(key(0, 100)), Corrupted, name);
    assert_fails(region.verify(), Corrupted, name);
    assert_eq!(cache.get(key(0, 1)).unwrap().unwrap(), [1; 500]);
}

#[test]
fn a_directory_that_has_lost_its_root_or_its_mark_is_not_made_anew() {
    for name in ["CURRENT", "engine-rocksdb"] {
        let directory = with_two_people();
        let path = directory.path().join(name);
        if name == "CURRENT" { fs::remove_file(path) } else { fs::write(path, "torn") }.unwrap();
        let before = snapshot(directory.path());
        assert_fails(Region::open(&options(&directory)), Corrupted, name);
        assert!(snapshot(directory.path()) == before);
    }
}

#[test]
fn sync_checkpoint_and_close_report_a_file_that_was_removed() {
    for part_of_name in ["engine-rocksdb", "CURRENT", "MANIFEST-", ".log", ".sst"] {
        for call in [Region::sync, Region::checkpoint, Region::close] {
            let directory = with_two_people();
            let region = Region::open(&options(&directory)).unwrap();
            for file in fs::read_dir(&directory).unwrap().map(Result::unwrap) {
                if file.file_name().to_str().unwrap().contains(part_of_name) {
                    fs::remove_file(file.path()).unwrap();
                }
            }
            assert_fails(call(&region), Io, "was removed");
        }
    }
}

#[test]
fn the_files_in_a_directory_for_a_group_are_left_to_that_group() {
    let directory = tempfile::tempdir().unwrap();
    fs::set_permissions(&directory, fs::Permissions::from_mode(0o770)).unwrap();
    fs::write(directory.path().join(".gitkeep"), "").unwrap();
    plain(&Region::open(&options(&directory)).unwrap(), "cache").put("key", "").unwrap();
    fs::remove_file(directory.path().join(".gitkeep")).unwrap();
    for file in fs::read_dir(&directory).unwrap().map(Result::unwrap) {
        assert_eq!(file.metadata().unwrap().permissions().mode() & 0o060, 0o060, "{file:?}");
    }
}

#[test]
fn in_fsync_mode_damage_in_the_wal_is_reported_and_a_torn_end_is_not() {
    for is_torn in [false, true] {
        let directory = with_two_people();
        let db = raw(&directory);
        db.put(b"\0\0\0\x01\0c", person("Cy", 1)).unwrap();
        db.put(b"\0\0\0\x01\0d", person("Di", 1)).unwrap();
        drop(db);
        let wal = files(directory.path(), "log").max().unwrap();
        let mut bytes = fs::read(&wal).unwrap();
        if is_torn {
            bytes.pop();
        } else {
            bytes[20] ^= 1;
        }
        fs::write(wal, bytes).unwrap();
        let opened = Region::open(&options(&directory).wal_mode(WalMode::Fsync));
        if is_torn {
            assert!(people_without_indexes(&opened.unwrap()).get("c").unwrap().is_some());
        } else {
            assert_fails(opened, Corrupted, "checksum");
        }
    }
}

#[test]
fn a_creation_that_was_cut_short_is_finished() {
    for has_database in [false, true] {
        let directory = tempfile::tempdir().unwrap();
        if has_database {
            drop(DB::open_default(directory.path()).unwrap());
        }
        fs::write(directory.path().join("engine-rocksdb.new"), "").unwrap();
        for count in 0..2 {
            let region = Region::open(&options(&directory)).unwrap();
            assert_eq!(plain(&region, "cache").count().unwrap(), count);
            plain(&region, "cache").put("key", "").unwrap();
        }
    }
}

#[test]
fn the_buffers_are_flushed_at_the_checkpoint_interval() {
    let directory = tempfile::tempdir().unwrap();
    let options = options(&directory).wal_mode(WalMode::None);
    let region = Region::open(&options.checkpoint_interval(Duration::from_millis(20))).unwrap();
    plain(&region, "cache").put("key", "").unwrap();
    let start = Instant::now();
    while files(directory.path(), "sst").next().is_none() {
        assert!(start.elapsed() < PATIENCE);
        std::thread::sleep(Duration::from_millis(5));
    }
}

#[test]
fn writes_behind_a_hole_in_the_wal_are_not_replayed() {
    let directory = with_two_people();
    let settings = "track_and_verify_wals=true;write_buffer_size=65536;max_write_buffer_number=99;\
                    min_write_buffer_number_to_merge=98;compression=kNoCompression";
    let unflushed = rocksdb::Options::default().get_options_from_string(settings).unwrap();
    let db = DB::open(&unflushed, directory.path()).unwrap();
    for number in 0..100 {
        db.put([0, 0, 0, 1, 0, number], person(&"long".repeat(250), 1)).unwrap();
    }
    drop(db);
    let mut logs = Vec::from_iter(files(directory.path(), "log"));
    logs.sort();
    assert!(logs.len() > 1);
    fs::write(&logs[0], "").unwrap();

    let region = Region::open(&options(&directory)).unwrap();
    assert_eq!(people_without_indexes(&region).get([99]).unwrap(), None);
    region.verify().unwrap();
}

fn pass_in_a_child(orders: &str) {
    let (mut child, start) = (Child::of_this_test(orders), Instant::now());
    while child.status().is_none() && start.elapsed() < PATIENCE {
        std::thread::sleep(Duration::from_millis(5));
    }
    assert!(child.status().is_some_and(|status| status.success()));
}

#[test]
fn a_region_can_be_closed_by_an_exit_handler_that_is_older_than_it() {
    static REGION: OnceLock<Region> = OnceLock::new();
    extern "C" fn close() {
        REGION.get().unwrap().close().unwrap();
    }
    let Some(path) = child::orders() else {
        let directory = tempfile::tempdir().unwrap();
        pass_in_a_child(directory.path().to_str().unwrap());
        let region = Region::open(&options(&directory)).unwrap();
        return assert!(plain(&region, "cache").get("key").unwrap().is_some());
    };
    #[expect(unsafe_code)]
    // SAFETY: the handler is a safe function.
    let status = unsafe { libc::atexit(close) };
    assert_eq!(status, 0);
    let options = Options::new().engine(EngineKind::RocksDb).path(path).wal_mode(WalMode::None);
    plain(REGION.get_or_init(|| Region::open(&options).unwrap()), "cache").put("key", "").unwrap();
}

/// It runs in a process of its own, where no other test has started RocksDB's threads.
#[test]
fn rocksdbs_threads_take_no_signals_and_a_forked_child_is_refused() {
    if child::orders().is_none() {
        return pass_in_a_child("run");
    }
    let directory = with_two_people();
    let tasks = fs::read_dir("/proc/self/task").unwrap().map(|task| task.unwrap().path());
    let statuses = tasks.filter_map(|task| fs::read_to_string(task.join("status")).ok());
    let theirs = Vec::from_iter(statuses.filter(|status| status.starts_with("Name:\trocksdb:")));
    assert!(!theirs.is_empty() && theirs.iter().all(|status| status.contains("SigBlk:\tffff")));

    #[expect(unsafe_code)]
    // SAFETY: no other thread is at work, and the child leaves without returning to the harness.
    unsafe {
        let child = libc::fork();
        if child == 0 {
            let refusal = Region::open(&options(&directory)).map(std::mem::forget).err();
            libc::_exit(refusal.is_none_or(|it| !it.to_string().contains("after a fork")).into());
        }
        let mut status = -1;
        assert_eq!((libc::waitpid(child, &mut status, 0), status), (child, 0));
    }
}

/// Runs this thread's test again, in a mount namespace of its own with a small disk at `SMALL_DISK`.
fn run_on_a_small_disk() {
    let directory = tempfile::tempdir().unwrap();
    let on_disk = |program: &Path, arguments: &[&str]| {
        let script = format!("mount -t tmpfs -o size=32m none \"${SMALL_DISK}\" && exec \"$@\"");
        let mut command = Command::new("unshare");
        command.args(["--map-root-user", "--mount", "sh", "-c", &script, "sh"]);
        command.arg(program).args(arguments).env(SMALL_DISK, directory.path()).output()
    };
    if !on_disk(Path::new("true"), &[]).is_ok_and(|probe| probe.status.success()) {
        panic!("this test needs user namespaces, to mount a small disk");
    }
    let test = std::thread::current();
    let output = on_disk(&env::current_exe().unwrap(), &[test.name().unwrap(), "--exact"]).unwrap();
    let report = String::from_utf8_lossy(&output.stdout);
    assert!(report.contains("ok. 1 passed"), "{report}");
}

#[test]
fn a_full_disk_is_named_and_loses_nothing() {
    let Some(disk) = env::var_os(SMALL_DISK) else { return run_on_a_small_disk() };
    for mode in [WalMode::LogOnly, WalMode::Fsync] {
        let (directory, ballast) =
            (tempfile::tempdir_in(&disk).unwrap(), Path::new(&disk).join("ballast"));
        fs::write(&ballast, vec![1; 20 << 20]).unwrap();
        let region =
            Region::open(&options(&directory).wal_mode(mode).wal_sync_interval(PATIENCE)).unwrap();
        let (cache, value) = (plain(&region, "cache"), [7; 50_000]);
        let count = (0..).take_while(|&number| cache.put(key(0, number), value).is_ok()).count();
        assert_eq!(
            (cache.get(key(0, 0)).unwrap().unwrap(), cache.get(key(0, count)).unwrap()),
            (value.to_vec(), None)
        );
        for outcome in [cache.put("more", ""), region.sync()] {
            assert_fails(outcome, DiskFull, "No space left");
        }
        // RocksDB may have found room for its last flush by now.
        assert!(region.close().err().is_none_or(|error| error.kind() == DiskFull));
        fs::remove_file(ballast).unwrap();
        let region = Region::open(&options(&directory)).unwrap();
        assert_eq!(plain(&region, "cache").count().unwrap(), count as u64);
        region.verify().unwrap();
    }
}

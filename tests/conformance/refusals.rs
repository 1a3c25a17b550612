//! What an engine cannot do is refused by name, and changes nothing.

use std::fs;
use std::time::Duration;

use pagemem::{CheckpointMode, EngineKind, ErrorKind, Eviction, Metric, Options, Region};

use crate::setup::{Setup, assert_fails, assert_refused, plain, snapshot, text};

on_setups!(
    [heap rocksdb]
    expiry_and_metrics_are_the_page_engines,
    so_is_replication,
    backups_compaction_and_warm_up_are_the_page_engines,
    options_of_the_page_engine_are_refused_before_anything_is_created,
);
on_setups!(
    [page_on_disk rocksdb]
    a_directory_has_one_region_at_a_time,
    a_directory_with_other_files_is_left_alone,
);

fn expiry_and_metrics_are_the_page_engines(setup: Setup) {
    let (site, hour) = (setup.open(), Duration::from_secs(3600));
    let (cache, mut batch) = (plain(&site, "lasting"), site.batch().unwrap());
    let mut transaction = site.transaction().unwrap();
    cache.put("key", "old").unwrap();
    batch
        .put(&cache, "other", "")
        .and_then(|()| batch.put_with_ttl(&cache, "key", "", hour))
        .unwrap();
    for outcome in [
        site.cache("brief", &Options::new().ttl(hour)).map(drop),
        cache.put_with_ttl("key", "new", hour),
        cache.set_ttl("key", hour).map(drop),
        cache.put_if_absent_with_ttl("other", "new", hour).map(drop),
        cache.get_and_put_with_ttl("key", "new", hour).map(drop),
        cache.update_with_ttl("key", hour, |_| pagemem::Change::Put(Vec::new())),
        batch.commit(),
        transaction.put_with_ttl(&cache, "key", "", hour).and_then(|()| transaction.commit()),
        site.advance_clock(hour),
    ] {
        assert_refused(outcome, "only engine=page offers expiry");
    }
    assert_refused(site.metric(Metric::PagesUsed), "only engine=page offers");
    assert_eq!((text(&cache, "key").unwrap(), cache.count().unwrap()), ("old".into(), 1));
    assert_eq!(site.cache_names().unwrap(), ["lasting"]);
}

fn so_is_replication(setup: Setup) {
    let site = setup.open();
    let (cache, mut batch) = (plain(&site, "single"), site.batch().unwrap());
    batch.put(&cache, "key", "").and_then(|()| batch.set_applied(1, 1)).unwrap();
    assert_refused(batch.commit(), "only engine=page offers applied indexes");
    assert_refused(cache.partition(0).unwrap().status(), "only engine=page offers the calls on");
    assert_eq!(cache.count().unwrap(), 0);
}

fn backups_compaction_and_warm_up_are_the_page_engines(setup: Setup) {
    let (site, parent) = (setup.open(), tempfile::tempdir().unwrap());
    assert_refused(site.backup(parent.path().join("copy")), "only engine=page offers backups");
    assert_refused(site.compact(), "only engine=page offers compaction");
    assert_refused(site.metrics(), "only engine=page offers metrics");
    assert_refused(plain(&site, "c").metric(Metric::Hits), "only engine=page offers metrics");
    assert_refused(plain(&site, "c").warm_up(), "only engine=page offers warm-up");
    assert!(!parent.path().join("copy").exists());
}

fn options_of_the_page_engine_are_refused_before_anything_is_created(setup: Setup) {
    let parent = tempfile::tempdir().unwrap();
    let path = parent.path().join("data");
    let options = |has_path| if has_path { setup.options().path(&path) } else { setup.options() };
    let usual = || options(setup.has_path);
    for (options, mention) in [
        (usual().eviction(Eviction::RandomLru), "only engine=page offers the option eviction"),
        (usual().checkpoint_mode(CheckpointMode::Physical), "the option checkpoint_mode"),
        (usual().wal_archive_size(1), "the option wal_archive_size"),
        (usual().read_only(true), "the option read_only"),
        (options(!setup.has_path), if setup.has_path { "needs a path" } else { "takes no path" }),
    ] {
        assert_refused(Region::open(&options), mention);
        assert!(!path.exists());
    }
    let defaults = usual().eviction(Eviction::None).checkpoint_mode(CheckpointMode::Delta);
    Region::open(&defaults.wal_archive_size(0).page_size(1024)).unwrap();
}

#[test]
fn an_engine_is_chosen_by_its_name() {
    let mut options = Options::new();
    options.set("engine", "heap").unwrap();
    assert_refused(Region::open(&options.path("unused")), "engine=heap is in memory only");
    assert_refused(Options::new().set("engine", "steam"), "it takes page or heap or rocksdb");
}

#[test]
#[cfg(not(feature = "rocksdb"))]
fn a_build_without_rocksdb_says_how_to_get_it() {
    let parent = tempfile::tempdir().unwrap();
    let options = Options::new().engine(EngineKind::RocksDb).path(parent.path().join("data"));
    assert_refused(Region::open(&options), "the Cargo feature \"rocksdb\"");
    assert_refused(Region::open(&options), "-DPAGEMEM_ROCKSDB=ON");
    assert!(!parent.path().join("data").exists());
}

/// A build without the feature must know such a directory too.
#[test]
fn the_page_engine_refuses_a_directory_with_the_mark_of_rocksdb() {
    for mark in ["engine-rocksdb", "engine-rocksdb.new"] {
        let directory = tempfile::tempdir().unwrap();
        fs::write(directory.path().join(mark), "").unwrap();
        let options = Options::new().engine(EngineKind::Page).path(directory.path());
        assert_refused(Region::open(&options), "was created with engine=rocksdb");
    }
}

#[test]
#[cfg(feature = "rocksdb")]
fn page_and_rocksdb_leave_each_others_directories_untouched() {
    use EngineKind::{Page, RocksDb};

    for (maker, other) in [(Page, RocksDb), (RocksDb, Page)] {
        let mut site = Setup { engine: maker, has_path: true }.open();
        let path = site.directory.as_ref().unwrap().path().to_owned();
        plain(&site, "kept").put("key", "value").and_then(|()| site.close()).unwrap();
        let before = snapshot(&path);
        let mention =
            format!("created with engine={maker}, and cannot be opened with engine={other}");
        assert_refused(Region::open(&Options::new().engine(other).path(&path)), &mention);
        assert!(snapshot(&path) == before);
        site.reopen();
        assert_eq!(text(&plain(&site, "kept"), "key").unwrap(), "value");
    }
}

fn a_directory_has_one_region_at_a_time(setup: Setup) {
    let site = setup.open();
    let options = setup.options().path(site.directory.as_ref().unwrap().path());
    let _outlives_the_region = plain(&site, "cache");
    assert_fails(Region::open(&options), ErrorKind::DirectoryInUse, "in use");
    site.close().unwrap();
    Region::open(&options).unwrap();
}

fn a_directory_with_other_files_is_left_alone(setup: Setup) {
    let directory = tempfile::tempdir().unwrap();
    fs::write(directory.path().join("CURRENT"), "of another program's RocksDB").unwrap();
    let before = snapshot(directory.path());
    assert_refused(Region::open(&setup.options().path(directory.path())), "such as \"CURRENT\"");
    assert!(snapshot(directory.path()) == before);
}

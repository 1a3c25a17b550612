//! What users of a released version rely on: its files open whole, and its calls stay as they are.
//!
//! `stored/VERSION` has small directories that the version wrote, and they never change. A release
//! with a new format adds its own: `cargo test --test released -- --ignored`.

// The models are built without syn.
#![cfg(not(loom))]

#[path = "../store/child.rs"]
#[allow(dead_code, reason = "tests/store uses the rest")]
mod child;
#[path = "../store/support.rs"]
#[allow(dead_code, reason = "tests/store uses the rest")]
mod support;

mod contents;
mod raft_contents;
mod surface;
mod writing;

use std::fs;
use std::path::{Path, PathBuf};

use pagemem::{CheckpointMode, Options, RaftLog, Region};
use tempfile::TempDir;

const MODES: [CheckpointMode; 2] = [CheckpointMode::Delta, CheckpointMode::Physical];

fn in_project(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

fn name_of(mode: CheckpointMode, ending: &str) -> String {
    format!("{mode:?}-{ending}").to_lowercase()
}

/// A copy of each version's directory of that name.
fn stored(name: &str) -> Vec<TempDir> {
    let versions = fs::read_dir(in_project("tests/released/stored")).unwrap();
    let copies =
        Vec::from_iter(versions.map(|it| support::copy_of(&it.unwrap().path().join(name))));
    assert!(!copies.is_empty());
    copies
}

fn open_in_each_way(ending: &str) {
    for (written_in, opened_in) in MODES.into_iter().flat_map(|it| MODES.map(|other| (it, other))) {
        for copy in stored(&name_of(written_in, ending)) {
            let options = Options::new().path(copy.path()).max_size(16 << 20);
            let options = options.checkpoint_mode(opened_in);
            contents::check(&Region::open(&options.clone().read_only(true)).unwrap());

            let region = Region::open(&options).unwrap();
            contents::check(&region);
            region.cache("later", &Options::new()).unwrap().put("key", "value").unwrap();
            region.compact().unwrap();
            assert!(region.drop_cache("later").unwrap());
            region.close().unwrap();
            contents::check(&Region::open(&options).unwrap());
        }
    }
}

#[test]
fn a_closed_region_opens_whole() {
    open_in_each_way("closed");
}

#[test]
fn a_killed_region_opens_whole() {
    open_in_each_way("killed");
}

#[test]
fn a_region_that_was_killed_in_a_checkpoint_opens_whole() {
    open_in_each_way("killed-in-checkpoint");
}

#[test]
fn applied_indexes_are_kept() {
    for copy in stored("external-log") {
        contents::check_applied(&Region::open(&Options::new().path(copy.path())).unwrap());
    }
}

#[test]
fn streams_are_understood_and_digests_agree() {
    for copy in stored("streams") {
        let region = Region::open(&Options::new().max_size(16 << 20)).unwrap();
        let cache = contents::hashed(&region);
        for number in 0..contents::PARTITIONS {
            let read = |name| fs::read(copy.path().join(format!("{number}.{name}"))).unwrap();
            let partition = cache.partition(number).unwrap();
            for name in ["whole", "changes"] {
                let mut demand = partition.demand().unwrap();
                demand.write(&read(name)).and_then(|()| demand.finish()).unwrap();
            }
            region.advance_clock(contents::BRIEF).unwrap();
            assert_eq!(partition.digest().unwrap().to_string().as_bytes(), read("digest"));
        }
        contents::check_entries(&cache, contents::plain_value);
    }
}

#[test]
fn a_raft_log_opens_whole() {
    for copy in ["raft-closed", "raft-killed"].into_iter().flat_map(stored) {
        for _ in 0..2 {
            let log = RaftLog::open(&raft_contents::options(copy.path())).unwrap();
            raft_contents::check(&log);
            log.collect().and_then(|()| log.close()).unwrap();
        }
    }
}

//! Writing this version's directories.

use std::fs::{self, File};
use std::path::Path;
use std::{io, thread};

use pagemem::{CheckpointMode, Options, Position, RaftLog, Region, StreamKind, WalMode};

use crate::child::{self, Child, Notes};
use crate::support::copy_files;
use crate::{MODES, contents, in_project, name_of, raft_contents};

/// The note through which child and parent wait for each other.
const HANDSHAKE: usize = 0;

fn open(directory: &Path, mode: CheckpointMode) -> Region {
    let options = Options::new().path(directory).max_size(16 << 20).page_size(1 << 10);
    Region::open(&options.wal_size(1 << 20).checkpoint_mode(mode)).unwrap()
}

fn write_both_rounds(directory: &Path, mode: CheckpointMode) -> Region {
    let region = open(directory, mode);
    contents::write_round(&region, 0);
    region.checkpoint().unwrap();
    contents::write_round(&region, 1);
    region.sync().unwrap();
    region
}

fn play_the_child(orders: &str) {
    let (mode, directory) = orders.split_once(' ').unwrap();
    let (mode, directory) = (MODES[mode.parse::<usize>().unwrap()], Path::new(directory));
    let (region, notes) =
        (write_both_rounds(&directory.join("region"), mode), Notes::open(directory));
    notes.set(HANDSHAKE, 1);
    while notes.get(HANDSHAKE) == 1 {
        thread::yield_now();
    }
    region.checkpoint().unwrap();
    loop {
        thread::park();
    }
}

/// Tells whether the kill left an unmerged delta, or a start marker.
fn kill_in_a_checkpoint(mode: usize, target: &Path) -> bool {
    let scratch = tempfile::tempdir().unwrap();
    let (region, notes) = (scratch.path().join("region"), Notes::open(scratch.path()));
    let manifest = || fs::read(region.join("manifest")).unwrap();
    let mut child = Child::of_this_test(&format!("{mode} {}", scratch.path().display()));
    child.wait_until(|| notes.get(HANDSHAKE) == 1);
    let before = manifest();
    notes.set(HANDSHAKE, 2);
    child.wait_until(|| manifest() != before);
    child.kill().unwrap();

    let is_in_time = match MODES[mode] {
        CheckpointMode::Physical => is_start_marker(&manifest()),
        _ => (fs::read_dir(&region).unwrap())
            .any(|file| file.unwrap().file_name().to_string_lossy().starts_with("delta-")),
    };
    if is_in_time {
        copy_files(&region, target);
    }
    is_in_time
}

/// Only a start marker has more than its checksum after the notes. See `docs/format-store.md`.
fn is_start_marker(manifest: &[u8]) -> bool {
    let skip_list = |at: usize, item_len: usize| {
        at + 4 + item_len * u32::from_le_bytes(*manifest[at..].first_chunk().unwrap()) as usize
    };
    [20, 22, 12, 1].into_iter().fold(48, skip_list) + 8 + 4 == manifest.len()
}

fn write_streams(target: &Path) {
    fs::create_dir(target).unwrap();
    let scratch = tempfile::tempdir().unwrap();
    let region = open(scratch.path(), CheckpointMode::Delta);
    let partitions = Vec::from_iter(
        (0..contents::PARTITIONS).map(|it| contents::hashed(&region).partition(it).unwrap()),
    );
    let path = |number: u32, name| target.join(format!("{number}.{name}"));
    let diverged = Position { counter: u64::MAX, history: 0 };
    let mut positions = vec![diverged; partitions.len()];
    let streams = [("whole", StreamKind::Whole), ("changes", StreamKind::Changes)];
    for (round, (name, kind)) in streams.into_iter().enumerate() {
        contents::write_round(&region, round);
        for (partition, position) in partitions.iter().zip(&mut positions) {
            let mut supply = partition.supply(*position).unwrap();
            assert_eq!(supply.kind(), kind);
            io::copy(&mut supply, &mut File::create(path(partition.number(), name)).unwrap())
                .unwrap();
            *position = supply.position();
        }
    }
    region.advance_clock(contents::BRIEF).unwrap();
    for partition in &partitions {
        let digest = partition.digest().unwrap().to_string();
        fs::write(path(partition.number(), "digest"), digest).unwrap();
    }
}

#[test]
#[ignore = "it adds files to the source tree"]
fn store_this_versions_directories() {
    if let Some(orders) = child::orders() {
        return play_the_child(&orders);
    }
    let root = in_project("tests/released/stored").join(env!("CARGO_PKG_VERSION"));
    assert!(!root.exists(), "{} must stay as it is", root.display());
    for (number, mode) in MODES.into_iter().enumerate() {
        let path = |ending| root.join(name_of(mode, ending));
        let region = write_both_rounds(&path("closed"), mode);
        copy_files(&path("closed"), &path("killed"));
        region.close().unwrap();
        assert!((0..200).any(|_| kill_in_a_checkpoint(number, &path("killed-in-checkpoint"))));
    }

    let options = Options::new().path(root.join("external-log")).page_size(1 << 10);
    let region = Region::open(&options.wal_mode(WalMode::None)).unwrap();
    contents::write_applied(&region);
    region.close().unwrap();

    let log = RaftLog::open(&raft_contents::options(&root.join("raft-closed"))).unwrap();
    raft_contents::write(&log).and_then(|()| log.collect()).unwrap();
    copy_files(&root.join("raft-closed"), &root.join("raft-killed"));
    log.close().unwrap();

    write_streams(&root.join("streams"));
}

//! The whole engine on a simulated disk. `docs/durability.md` says which test proves what.

mod backup;
mod client;
mod collisions;
mod compaction;
mod damage;
mod disk_space;
#[cfg(feature = "cli")]
mod examine;
mod expiry;
mod indexes;
mod invariants;
mod messages;
mod metrics;
mod model;
mod physical;
mod pressure;
mod read_only;
mod replacement;
mod replication;
mod schedules;
mod shortages;
mod sweeps;
mod ttl;
mod verify;
mod warm_up;

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use super::region_api::PageEngine;
use crate::disk::sim::{Fault, SimDisk};
use crate::error::{ErrorKind, Result};
use crate::locks::Owner;
use crate::memory::DirtyPages;
use crate::storage::{CheckpointMode, Eviction, Persistence, RegionConfig, SystemClocks, WalMode};

const PAGE_SIZE: usize = 1024;
const NEVER: Duration = Duration::from_secs(1 << 20);

/// The settings of a region. They go below what users may ask for, so that a little data brings on
/// replacement, checkpoints and new WAL segments.
#[derive(Clone, Copy, Debug)]
struct Setup {
    wal_mode: WalMode,
    checkpoint_mode: CheckpointMode,
    max_size: u64,
    page_size: usize,
    wal_size: u64,
    wal_size_adapts: bool,
    cleanup_delay: Duration,
    archive_size: u64,
    sync_interval: Duration,
    buffer_size: u64,
}

impl Setup {
    /// About 50 frames, and WAL segments of 4 KiB.
    fn tiny(wal_mode: WalMode) -> Self {
        Self {
            wal_mode,
            checkpoint_mode: CheckpointMode::Delta,
            max_size: DirtyPages::STAGING_BYTES as u64 + (60 << 10),
            page_size: PAGE_SIZE,
            wal_size: 64 << 10,
            wal_size_adapts: false,
            cleanup_delay: NEVER,
            archive_size: 0,
            sync_interval: NEVER,
            buffer_size: 4 << 10,
        }
    }

    /// Takes no checkpoint unasked, for as long as it holds less than a megabyte.
    fn roomy(wal_mode: WalMode) -> Self {
        Self { max_size: 4 << 20, wal_size: 4 << 20, buffer_size: 1 << 20, ..Self::tiny(wal_mode) }
    }

    fn physical(self) -> Self {
        Self { checkpoint_mode: CheckpointMode::Physical, ..self }
    }

    fn open(self, disk: &Arc<SimDisk>) -> Result<PageEngine> {
        PageEngine::open(self.config(Some(disk)))
    }

    /// Without a disk, the region is in memory.
    fn config(self, disk: Option<&Arc<SimDisk>>) -> RegionConfig {
        let persistence = disk.map(|disk| Persistence {
            disk: disk.clone(),
            wal_mode: self.wal_mode,
            wal_size: self.wal_size,
            wal_size_adapts: self.wal_size_adapts,
            cleanup_delay: self.cleanup_delay,
            wal_sync_interval: self.sync_interval,
            wal_archive_size: self.archive_size,
            checkpoint_mode: self.checkpoint_mode,
            checkpoint_interval: NEVER,
            checkpoint_buffer_size: self.buffer_size,
        });
        RegionConfig {
            max_size: self.max_size,
            initial_size: 0,
            page_size: Some(self.page_size),
            concurrency_level: 2,
            persistence,
            eviction: Eviction::None,
            clocks: Arc::new(SystemClocks),
        }
    }

    fn in_memory(self) -> Result<PageEngine> {
        PageEngine::open(self.config(None))
    }
}

/// The files of a directory.
type Image = BTreeMap<String, Vec<u8>>;

fn image(disk: &SimDisk) -> Image {
    let names = disk.names().into_iter();
    names.filter_map(|name| Some((name.clone(), disk.contents(&name)?))).collect()
}

fn disk_with(image: &Image) -> Arc<SimDisk> {
    disk_with_seed(image, 0)
}

fn disk_with_seed(image: &Image, seed: u64) -> Arc<SimDisk> {
    let disk = SimDisk::new(seed);
    image.iter().for_each(|(name, bytes)| disk.set_contents(name, Some(bytes.clone())));
    disk
}

/// The main file of a cache's first partition. Caches are numbered from 1, as they are created.
fn main_file(image: &Image, cache: u32) -> String {
    image.keys().find(|name| name.starts_with(&format!("part-{cache}-0-"))).unwrap().clone()
}

/// Names the case in the output of a test that fails in it.
struct Case(String);

impl Drop for Case {
    fn drop(&mut self) {
        if thread::panicking() {
            eprintln!("the failing case: {}", self.0);
        }
    }
}

/// Tries `fault` at each operation of a disk from `prepare`, until it no longer strikes.
fn sweep(fault: Fault, prepare: impl Fn(u64) -> Arc<SimDisk>, mut case: impl FnMut(&Arc<SimDisk>)) {
    for at in 0.. {
        let _case = Case(format!("{fault:?} at operation {at}"));
        let disk = prepare(at);
        disk.inject(at, fault);
        case(&disk);
        if !disk.has_struck() {
            return assert!(at >= 5, "the sweep ended before it began");
        }
    }
}

/// Waits for background work. The limit only turns a hang into a failure.
#[track_caller]
fn eventually(mut is_done: impl FnMut() -> bool) {
    let began = Instant::now();
    while !is_done() {
        assert!(began.elapsed() < Duration::from_secs(120), "it never happened");
        thread::sleep(Duration::from_millis(1));
    }
}

/// Holds up the disk until it is dropped, so that a failed assertion leaves no thread waiting.
struct Stall<'a>(&'a SimDisk);

impl<'a> Stall<'a> {
    fn begin(disk: &'a SimDisk, fault: Fault) -> Self {
        disk.inject(0, fault);
        Self(disk)
    }
}

impl Drop for Stall<'_> {
    fn drop(&mut self) {
        self.0.resume();
    }
}

#[track_caller]
fn assert_fails<T>(result: Result<T>, kind: ErrorKind, words: impl AsRef<str> + Debug) {
    let Err(error) = result else { panic!("no {kind:?} with {words:?}") };
    assert_eq!(error.kind(), kind, "{error}");
    assert!(error.to_string().contains(words.as_ref()), "{words:?} is not in: {error}");
}

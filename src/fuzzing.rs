//! What the targets in `fuzz/` need beyond the API: a region or a Raft log on a simulated disk.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use crate::api::limits::WriteLimit;
use crate::api::{RaftLog, Region};
use crate::disk::Disk;
pub use crate::disk::sim::{Fault, SimDisk};
use crate::engine;
use crate::error::Result;
use crate::raft_log::{Config, Store};
use crate::storage::{CheckpointMode, Clocks, Eviction, Persistence, RegionConfig, WalMode};

/// The settings of a region. They may go below what users can ask for, so that a little data brings
/// on replacement, checkpoints and new WAL segments.
#[derive(Clone, Copy, Debug)]
pub struct Setup {
    pub max_size: u64,
    pub page_size: Option<usize>,
    pub wal_size: u64,
    pub wal_mode: WalMode,
    pub checkpoint_mode: CheckpointMode,
}

impl Setup {
    /// Opens a region that does nothing by the clock.
    pub fn open(self, disk: &Arc<SimDisk>) -> Result<Region> {
        const NEVER: Duration = Duration::from_secs(1 << 20);
        let Self { max_size, page_size, wal_size, wal_mode, checkpoint_mode } = self;
        let persistence = Some(Persistence {
            disk: disk.clone(),
            wal_mode,
            wal_size,
            wal_size_adapts: false,
            wal_sync_interval: NEVER,
            wal_archive_size: wal_size / 8,
            checkpoint_mode,
            checkpoint_interval: NEVER,
            cleanup_delay: NEVER,
            checkpoint_buffer_size: max_size / 32,
        });
        let config = RegionConfig {
            max_size,
            initial_size: 0,
            page_size,
            concurrency_level: 1,
            persistence,
            eviction: Eviction::None,
            clocks: Arc::new(Stopped),
        };
        let write_limit = WriteLimit(config.max_value_len());
        Ok(Region::new(engine::page::open(config)?, write_limit, NEVER))
    }
}

/// Opens a Raft log that has the smallest segments, and collects only on request.
pub fn open_raft_log(disk: &Arc<SimDisk>, syncs_writes: bool) -> Result<RaftLog> {
    let config = Config { segment_size: 4096, syncs_writes, sync_interval: None };
    Store::open(disk.clone(), config).map(RaftLog::new)
}

/// The time at which every region is created.
pub const NOW_MS: u64 = 1 << 40;

/// Time passes only by [`Region::advance_clock`].
struct Stopped;

impl Clocks for Stopped {
    fn wall_ms(&self) -> u64 {
        NOW_MS
    }

    fn steady_ms(&self) -> u64 {
        0
    }
}

/// The files of a disk, by name.
pub fn files(disk: &SimDisk) -> Result<BTreeMap<String, Vec<u8>>> {
    let names = disk.list()?.into_iter();
    Ok(names.filter_map(|name| disk.contents(&name).map(|bytes| (name, bytes))).collect())
}

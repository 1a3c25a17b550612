//! Making or finding the database in a region's directory, with the settings that its options ask for.

use std::num::NonZero;
use std::sync::{Arc, mpsc};

use once_cell::race::OnceBox;
use rocksdb::{
    BlockBasedIndexType, BlockBasedOptions, DB, DBCompressionType, DBRecoveryMode, LogLevel,
    Options,
};

use super::database::translate;
use crate::disk::header::Format;
use crate::disk::{Disk, is_incidental};
use crate::engine::{ROCKSDB_DRAFT, ROCKSDB_MARK};
use crate::error::{Error, ErrorKind, Result};
use crate::page_store::foreign_file;
use crate::storage::{Persistence, WalMode};
use crate::sys::fork::Process;
use crate::sys::thread;

/// The version is that of [`super::layout`].
const MARK: Format = Format { name: "mark of engine=rocksdb", magic: *b"PGMEMRDB", version: 1 };

const MAX_WRITE_BUFFER_BYTES: u64 = 256 << 20;
const MAX_OPEN_FILES: i32 = 512;

/// RocksDB starts its threads once in a process, and would wait for them in a child of `fork`.
static HAS_THE_THREADS: OnceBox<Process> = OnceBox::new();

pub fn open_database(max_size: u64, persistence: &Persistence) -> Result<DB> {
    if !HAS_THE_THREADS.get_or_init(|| Box::new(Process::current())).is_current() {
        let reason = "engine=rocksdb cannot be used after a fork from a process that has used it";
        return Err(Error::invalid_argument(reason));
    }
    let disk = &persistence.disk;
    let is_new = check_mark(&**disk)?;
    if is_new {
        let draft = disk.open(ROCKSDB_DRAFT)?.map_or_else(|| disk.create(ROCKSDB_DRAFT), Ok)?;
        draft.write_at(0, &MARK.encode(|_| {}))?;
        draft.sync().and_then(|()| disk.sync())?;
    }
    let mut options = options(max_size, persistence.wal_size)?;
    options.create_if_missing(is_new);
    if persistence.wal_mode == WalMode::Fsync {
        // Only the last write can be torn, so any other fault in the WAL is damage. In the other
        // modes a power cut leaves such faults, and the replay must stop at the first.
        options.set_wal_recovery_mode(DBRecoveryMode::TolerateCorruptedTailRecords);
    }
    let db = open_without_signals(options, disk.clone())?;
    if is_new {
        disk.rename(ROCKSDB_DRAFT, ROCKSDB_MARK)?;
    }
    disk.sync().map(|()| db)
}

/// Tells whether the directory is empty, or its creation was interrupted.
fn check_mark(disk: &dyn Disk) -> Result<bool> {
    let names = disk.list()?;
    if let Some(mark) = disk.open(ROCKSDB_MARK)? {
        let mut bytes = [0; 256];
        let len = mark.read_at(0, &mut bytes)?;
        MARK.decode(&disk.path(ROCKSDB_MARK), &bytes[..len], |_| Ok(()))?;
        // Opening this file would make the disk watch it, and RocksDB replaces it.
        return match names.iter().any(|name| name == "CURRENT") {
            true => Ok(false),
            false => Err(Error::corrupted(format_args!("{:?} is missing", disk.path("CURRENT")))),
        };
    }
    match names.iter().filter(|name| !is_incidental(name)).min() {
        Some(name) if !names.iter().any(|it| it == ROCKSDB_DRAFT) => Err(foreign_file(disk, name)),
        _ => Ok(true),
    }
}

/// Two write buffers take up to half of `max_size`, and the cache of blocks the rest.
fn options(max_size: u64, wal_size: u64) -> Result<Options> {
    let write_buffer_bytes = (max_size / 4).min(wal_size / 2).min(MAX_WRITE_BUFFER_BYTES);
    let cache = rocksdb::Cache::new_lru_cache((max_size - 2 * write_buffer_bytes) as usize);

    // Filters and indexes grow with the data, so they are cut into blocks that the cache bounds.
    let mut table = BlockBasedOptions::default();
    table.set_block_cache(&cache);
    table.set_bloom_filter(10.0, false);
    table.set_index_type(BlockBasedIndexType::TwoLevelIndexSearch);
    table.set_partition_filters(true);
    table.set_cache_index_and_filter_blocks(true);

    // Each clear or drop adds a range deletion, and many of those in a buffer slow every read. A power
    // cut may take the end of one WAL file and spare the next, whose writes must then go too.
    let mut options = (Options::default())
        .get_options_from_string("memtable_max_range_deletions=256;track_and_verify_wals=true")
        .map_err(|cause| translate("configure RocksDB", &cause))?;
    options.set_block_based_table_factory(&table);
    options.set_write_buffer_size(write_buffer_bytes as usize);
    options.set_max_write_buffer_number(2);
    options.set_max_bytes_for_level_base(4 * write_buffer_bytes);
    options.set_target_file_size_base(write_buffer_bytes.clamp(8 << 20, 64 << 20));
    options.set_memtable_whole_key_filtering(true);
    options.set_memtable_prefix_bloom_ratio(0.02);
    options.set_compression_type(DBCompressionType::None);
    let cpus = std::thread::available_parallelism().map_or(1, NonZero::get);
    options.set_max_background_jobs(cpus.clamp(2, 8) as i32);
    options.set_max_open_files(MAX_OPEN_FILES);
    options.set_log_level(LogLevel::Warn);
    options.set_max_log_file_size(1 << 20);
    options.set_keep_log_file_num(2);
    Ok(options)
}

/// RocksDB's threads inherit the blocked signals of the thread that opens it.
fn open_without_signals(options: Options, disk: Arc<dyn Disk>) -> Result<DB> {
    let (sender, receiver) = mpsc::channel();
    let opener = thread::spawn("pagemem-open", move || {
        let path = disk.path("");
        let explain = |cause| translate(format_args!("open the database in {path:?}"), &cause);
        let _ = sender.send(DB::open(&options, &path).map_err(explain));
    })?;
    opener.join();
    receiver.recv().map_err(|_| Error::new(ErrorKind::Internal, "opening RocksDB panicked"))?
}

//! Every option, declared once. Parsing, error messages and `docs/options.md` all follow from here.

use super::syntax::{Declaration, Scope, Syntax};
use super::units::Unit::{Bytes, Count, Milliseconds};
use super::units::{DAY_MS, KIB, MIB, TIB};
use crate::storage::{
    CheckpointMode, EngineKind, Eviction, MAX_PARTITIONS, Order, TtlFrom, WalMode,
};

pub const MIN_REGION_SIZE: u64 = 4 * MIB;
pub const MAX_CONCURRENCY_LEVEL: u64 = 1024;
/// Half of the address space that a process has on x86-64.
pub const LARGEST_SIZE: u64 = 64 * TIB;
/// A century, which can be added to any clock without overflow.
const INTERVAL: Syntax = Syntax::Range(Milliseconds, 1, 36_500 * DAY_MS);

/// A type whose values are spelled as words.
pub trait Choice: Copy + 'static {
    const ALL: &[Self];

    fn word(self) -> &'static str;
}

impl Choice for WalMode {
    const ALL: &[Self] = &[Self::LogOnly, Self::Fsync, Self::None];

    fn word(self) -> &'static str {
        match self {
            Self::LogOnly => "log-only",
            Self::Fsync => "fsync",
            Self::None => "none",
        }
    }
}

impl Choice for CheckpointMode {
    const ALL: &[Self] = &[Self::Delta, Self::Physical];

    fn word(self) -> &'static str {
        match self {
            Self::Delta => "delta",
            Self::Physical => "physical",
        }
    }
}

impl Choice for Order {
    const ALL: &[Self] = &[Self::Hash, Self::Key];

    fn word(self) -> &'static str {
        match self {
            Self::Hash => "hash",
            Self::Key => "key",
        }
    }
}

impl Choice for Eviction {
    const ALL: &[Self] = &[Self::None, Self::RandomLru, Self::Random2Lru];

    fn word(self) -> &'static str {
        match self {
            Self::None => "none",
            Self::RandomLru => "random-lru",
            Self::Random2Lru => "random-2-lru",
        }
    }
}

impl Choice for EngineKind {
    const ALL: &[Self] = &[Self::Page, Self::Heap, Self::RocksDb];

    fn word(self) -> &'static str {
        self.name()
    }
}

impl Choice for TtlFrom {
    const ALL: &[Self] = &[Self::Create, Self::Update, Self::Access];

    fn word(self) -> &'static str {
        self.name()
    }
}

impl Choice for bool {
    const ALL: &[Self] = &[false, true];

    fn word(self) -> &'static str {
        if self { "true" } else { "false" }
    }
}

/// Makes a constant of each row, and lists them in `ALL`.
macro_rules! declare {
    ($($constant:ident = $name:literal, $scope:ident, $syntax:expr, $default:literal, $meaning:literal;)*) => {
        $(pub const $constant: &Declaration = &Declaration {
            name: $name,
            scope: Scope::$scope,
            syntax: $syntax,
            manual: ($default, $meaning),
        };)*
        pub const ALL: &[&Declaration] = &[$($constant),*];
    };
}

declare! {
    PATH = "path", Region, Syntax::Path,
        "none",
        "Where the region keeps its files; created if missing. Without it the region is in memory \
         only, and the WAL and checkpoint options have no effect.";
    MAX_SIZE = "max_size", Region, Syntax::Range(Bytes, MIN_REGION_SIZE, LARGEST_SIZE),
        "20% of the RAM that the process may have",
        "All the memory that the region may use. The default respects the limits of the process's \
         control groups (v1 and v2) and `RLIMIT_AS`.";
    INITIAL_SIZE = "initial_size", Region, Syntax::Range(Bytes, 0, LARGEST_SIZE),
        "4MiB",
        "The memory committed at open, and kept when free memory goes back to the system. At most \
         `max_size`.";
    PAGE_SIZE = "page_size", Region, Syntax::PowerOfTwo(Bytes, KIB, 16 * KIB),
        "the stored size, or 4KiB",
        "The unit of memory and of disk I/O. A directory keeps the size that it was created with.";
    CONCURRENCY_LEVEL = "concurrency_level", Region, Syntax::Range(Count, 1, MAX_CONCURRENCY_LEVEL),
        "the number of CPUs",
        "How many threads should be able to load and replace pages without meeting.";
    READ_ONLY = "read_only", Region, Syntax::Word(&["false", "true"]),
        "false",
        "Opens an existing region [without changing a byte](operations.md#read-only-regions), \
         beside other readers. It needs `path`.";
    WAL_MODE = "wal_mode", Region,
        Syntax::Word(&["log-only", "fsync", "none"]),
        "log-only",
        "What a write that has returned survives. `log-only`: a killed process. `fsync`: a power \
         cut. `none`: there is no WAL, and a crash goes back to the last checkpoint.";
    WAL_SIZE = "wal_size", Region, Syntax::Range(Bytes, MIB, LARGEST_SIZE),
        "follows the data's size and the free space",
        "The size of the WAL at which writers wait for a checkpoint. A checkpoint starts at half \
         of it. The default is four times the data's size, from 32MiB up to `max_size` (taken as \
         64MiB to 1GiB), and at most [a quarter of the room](durability.md#the-size-of-the-wal) on \
         the volume. A value that is given is fixed.";
    WAL_SYNC_INTERVAL = "wal_sync_interval", Region, INTERVAL,
        "1s",
        "How often the WAL is synced in `log-only` mode, which bounds what a power cut loses.";
    WAL_ARCHIVE_SIZE = "wal_archive_size", Region, Syntax::Range(Bytes, 0, LARGEST_SIZE),
        "0, or the size of the archive that is there, rounded up to 8MiB",
        "The most that is kept of the WAL that recovery no longer needs, in whole segments of about \
         a sixteenth of `wal_size`, up to 8MiB. Opening with a lower value removes the excess.";
    CHECKPOINT_MODE = "checkpoint_mode", Region,
        Syntax::Word(&["delta", "physical"]),
        "delta",
        "How a checkpoint writes: `delta` puts its pages in a file of their own, merged later. \
         `physical` writes them in place, and logs each change to a page, also with \
         `wal_mode=none`. A directory can be opened in either mode.";
    CHECKPOINT_INTERVAL = "checkpoint_interval", Region, INTERVAL,
        "3m",
        "The longest time between checkpoints. Dirty pages or a large WAL start one sooner.";
    CHECKPOINT_BUFFER_SIZE = "checkpoint_buffer_size", Region, Syntax::Range(Bytes, 0, LARGEST_SIZE),
        "an eighth of `max_size`, up to 256MiB",
        "The part of `max_size`, at most a quarter, for copies of pages that change during a \
         checkpoint. When it is full, writers write such pages themselves.";
    LOCK_TIMEOUT = "lock_timeout", Region, Syntax::Range(Milliseconds, 0, 36_500 * DAY_MS),
        "10s",
        "How long a write, or a call of a transaction, waits for locked keys.";
    EVICTION = "eviction", Region,
        Syntax::Word(&["none", "random-lru", "random-2-lru"]),
        "none",
        "What a full in-memory region does. `none` refuses the put. `random-lru` removes entries \
         that were not used for long, and `random-2-lru` first those that were used only once. Not \
         with `path`.";
    ENGINE = "engine", Region, Syntax::Word(&["page", "heap", "rocksdb"]),
        "page",
        "What stores the entries. [Engines](engines.md) says what each offers, and which of these \
         options it goes by.";

    ORDER = "order", Cache, Syntax::Word(&["hash", "key"]),
        "hash",
        "`hash` has the fastest look-ups. `key` sorts as `memcmp` does, a prefix first, and allows \
         cursors with bounds, by prefix and in reverse.";
    PARTITIONS = "partitions", Cache, Syntax::Range(Count, 1, MAX_PARTITIONS as u64),
        "1",
        "How many parts the keys are spread over, each with its own tree and file.";
    TTL = "ttl", Cache, Syntax::Ttl,
        "none",
        "An entry's time to live (TTL), unless its put names another. 100 years or more is `none`.";
    TTL_FROM = "ttl_from", Cache,
        Syntax::Word(&["create", "update", "access"]),
        "update",
        "What an entry's TTL is counted from: its first put, its last put, or its last put or get.";
    SCHEMA = "schema", Cache, Syntax::Schema,
        "none",
        "Makes the values [rows](indexes.md), which can be indexed. Opening may name fewer columns \
         than the cache has.";

    SEGMENT_SIZE = "segment_size", RaftLog, Syntax::PowerOfTwo(Bytes, 64 * KIB, 8 * MIB),
        "8MiB",
        "The size of a Raft log's files, and so the unit in which room is given back. A \
         [Raft log](raft-log.md#options) also takes `path`, `wal_mode` and `wal_sync_interval`.";
}

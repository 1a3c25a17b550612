//! The Raft log store: the entries and metadata of many groups, in one shared log.
//! `docs/raft-log.md` has the formats.
//!
//! A batch is one record of a [WAL](crate::wal), which brings segments, group commit and the rules
//! for torn tails. The data stays in the log, and an index in memory points at it.
//!
//! 1. The index is what applying the log's ops in order gives. They are logged and applied under
//!    one lock.
//! 2. What an op removes depends on the op alone. So any suffix of the log gives exactly the live
//!    items that lie in that suffix.
//! 3. Only a prefix of the log is ever released. An op that removes an item comes after it, and so
//!    outlasts it: nothing that was truncated can come back.
//! 4. Before a prefix is released, its live items are durable further on, and so are the ops that
//!    removed the others, and then the log's new start.
//! 5. An index file describes only synced records, and can always be made again from them.
//!
//! Locks are taken in the order of the fields of [`Store`].

mod collect;
mod directory;
mod entries;
mod index;
mod index_file;
mod op;
mod open;
mod read;
mod store;
#[cfg(test)]
mod tests;
mod usage;
mod worker;

use std::time::Duration;

pub use self::index::RaftBounds;
pub use self::op::{Batch, Kind};
pub use self::read::{Key, RaftEntry};
pub use self::store::{RaftMetric, Store};

/// How a store is written. Any of it may differ from one open to the next.
#[derive(Clone, Copy, Debug)]
pub struct Config {
    pub segment_size: usize,
    /// Whether a write returns only when it is synced.
    pub syncs_writes: bool,
    /// How often a background thread syncs.
    pub sync_interval: Option<Duration>,
}

//! The safe Rust API. It checks every limit, keeps forked children out, and contains panics.

mod atomic;
mod batch;
mod cache;
mod cursor;
mod expiry;
mod external_log;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod for_command;
mod index;
pub(crate) mod limits;
mod listener;
mod lock;
mod metrics;
mod names;
mod options;
pub(crate) mod panics;
mod partition;
mod raft_batch;
mod raft_log;
mod region;
mod stream;
mod transaction;
mod waiting;
mod write_set;

pub use atomic::Change;
pub use batch::Batch;
pub use cache::Cache;
pub use cursor::{Cursor, KeyRange};
pub use index::IndexRange;
pub use listener::{Event, Listener};
pub use lock::KeyLock;
pub use options::Options;
pub use partition::Partition;
pub use raft_batch::RaftBatch;
pub use raft_log::{RaftEntries, RaftLog};
pub use region::Region;
pub use stream::{Demand, Supply};
pub use transaction::Transaction;

pub use crate::error::{Error, ErrorKind, Result};
pub use crate::listeners::Cause;
pub use crate::metrics::{Metric, Reading, prometheus_text};
pub use crate::raft_log::{RaftBounds, RaftEntry, RaftMetric};
pub use crate::schema::{
    Column, ColumnType, Field, IndexColumn, IndexDefinition, Row, RowBuilder, Schema,
};
pub use crate::storage::{
    CheckpointMode, EngineKind, Eviction, Lookup, Order, PartitionState, PartitionStatus, Position,
    Progress, StreamKind, TtlFrom, WalMode,
};

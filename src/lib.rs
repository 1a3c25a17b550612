//! A bounded off-heap cache without a directory, and a crash-safe store with one.

// From the top layer down: a module uses only those in later groups, as tests/layers.rs checks.
mod ffi;
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub mod fuzzing;

mod api;

mod engine;
mod raft_log;

mod indexing;

mod storage;

mod listeners;
mod locks;
mod schema;
mod tree;

mod rows;

mod checkpoint;

mod memory;

mod page_store;
mod wal;

mod disk;
mod metrics;

mod shortage;
mod sys;

mod error;
mod sync;

mod allocator;

pub use api::*;

//! What every engine must do, through the public API. A test runs once for each setup, as
//! `batches::NAME::heap` does. Those for RocksDB need its feature: see `.ci/rocksdb.sh`.
//!
//! `PAGEMEM_TEST_SCALE` and `PAGEMEM_TEST_SEED` work as they do for `tests/store`.

#[path = "../store/child.rs"]
#[allow(dead_code, reason = "tests/store uses the rest")]
mod child;
#[path = "../store/support.rs"]
#[allow(dead_code, reason = "tests/store uses the rest")]
mod support;
#[macro_use]
mod setup;

mod batches;
mod caches;
mod closures;
mod crashes;
mod cursors;
mod entries;
mod indexes;
// The models are built without SQLite.
#[cfg(not(loom))]
mod indexes_beside_sqlite;
mod locks;
mod refusals;
#[cfg(feature = "rocksdb")]
mod rocksdb_files;
mod transactions;

//! The `pagemem` command, run as a user runs it. The library makes and reads the regions.
//!
//! The tests in `peers` need LMDB's and RocksDB's tools, and so run with `--ignored`.

mod files;
mod shell;
#[path = "../store/support.rs"]
#[allow(dead_code, reason = "tests/store uses the rest")]
mod support;

mod admin;
mod conventions;
mod dump;
mod entries;
mod inspect;
mod load;
mod peers;
mod salvage;
mod terminal;
mod verify;

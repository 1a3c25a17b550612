//! The implementations of [`crate::storage`], and the choice among them.

mod heap;
mod maps;
pub mod page;
#[cfg(feature = "rocksdb")]
mod rocksdb;

use std::sync::Arc;

use crate::disk::Disk;
use crate::error::{Error, Result};
use crate::page_store::{FIRST_MANIFEST, MANIFEST};
use crate::storage::{Engine, EngineKind, RegionConfig};

/// The file that marks a directory of `engine=rocksdb`, and its name until the database is made.
const ROCKSDB_MARK: &str = "engine-rocksdb";
const ROCKSDB_DRAFT: &str = "engine-rocksdb.new";

pub type Opener = fn(RegionConfig) -> Result<Arc<dyn Engine>>;

/// Refuses an engine that this build lacks, or that cannot be used with or without a directory.
pub fn choose(kind: EngineKind, has_path: bool) -> Result<Opener> {
    let refuse = |reason| Err(Error::invalid_argument(format_args!("engine={kind} {reason}")));
    match kind {
        EngineKind::Page => Ok(page::open),
        EngineKind::Heap if has_path => refuse("is in memory only, and takes no path"),
        EngineKind::Heap => Ok(heap::open),
        #[cfg(feature = "rocksdb")]
        EngineKind::RocksDb if has_path => Ok(rocksdb::open),
        #[cfg(feature = "rocksdb")]
        EngineKind::RocksDb => refuse("keeps its entries on disk, and needs a path"),
        #[cfg(not(feature = "rocksdb"))]
        EngineKind::RocksDb => refuse(
            "is not in this build of pagemem; build it with the Cargo feature \"rocksdb\", or with \
             the CMake option -DPAGEMEM_ROCKSDB=ON",
        ),
    }
}

/// Refuses a directory that another engine has made. It only reads the names there.
pub fn check_directory(kind: EngineKind, disk: &dyn Disk) -> Result<()> {
    let maker_of = |name: &String| match name.as_str() {
        MANIFEST | FIRST_MANIFEST => Some(EngineKind::Page),
        ROCKSDB_MARK | ROCKSDB_DRAFT => Some(EngineKind::RocksDb),
        _ => None,
    };
    match disk.list()?.iter().filter_map(maker_of).find(|&maker| maker != kind) {
        None => Ok(()),
        Some(maker) => Err(Error::invalid_argument(format_args!(
            "{:?} was created with engine={maker}, and cannot be opened with engine={kind}",
            disk.path("")
        ))),
    }
}

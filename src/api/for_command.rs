//! What the command in `src/cli` needs beyond the API.
//!
//! The command is a crate of its own, so that its dependencies stay out of the library. This module
//! only translates the API's types and contains panics. The work is done in `engine::page::inspect`.

use std::path::Path;
use std::sync::Arc;

use super::cache::Parts;
pub use super::limits::check_key;
pub use super::options::parse_count;
use super::{Cache, Options, panics, waiting};
use crate::disk::Disk;
use crate::engine;
use crate::engine::page::inspect::{self, OfflineRegion};
pub use crate::engine::page::inspect::{Fact, Facts, Progress, Verdict, facts};
pub use crate::error::quoted;
use crate::error::{Error, Result};
use crate::storage::EngineKind;
pub use crate::storage::{MAX_KEY_LEN, MAX_NAME_LEN, WallExpiry};

/// The files of a region, which may be too damaged to open. It keeps writers out, as a read-only region
/// does.
pub struct Directory(Arc<dyn Disk>);

impl Directory {
    /// Gives `None` if `path` holds no region, not even a damaged one.
    pub fn open(path: &Path) -> Result<Option<Self>> {
        let Some(disk) = inspect::open_directory(path)? else { return Ok(None) };
        engine::check_directory(EngineKind::Page, &*disk)?;
        Ok(OfflineRegion::exists(&*disk)?.then_some(Self(disk)))
    }

    /// The format, the last checkpoint, and the sizes of the files.
    pub fn describe(&self) -> Result<Facts> {
        self.with_region(inspect::describe_region)
    }

    /// Lists every fault. `options` must open this directory for reading.
    pub fn verify(&self, options: &Options, progress: &Progress<'_>) -> Result<Verdict> {
        self.with_region(|region| inspect::list_faults(region, options.region_config()?, progress))
    }

    /// Copies what can be read into a region at `to`, which must be missing or empty.
    pub fn salvage(&self, to: &Path, options: Options, progress: &Progress<'_>) -> Result<Verdict> {
        let config_at = |path: &Path| options.path(path).region_config();
        panics::catch(|| inspect::salvage_into(self.0.clone(), to, config_at, progress))
    }

    /// What the manifest lists.
    pub fn describe_files(&self) -> Result<Verdict> {
        self.with_region(inspect::describe_files)
    }

    /// `id` is a cache's id, a partition and a page's index.
    pub fn describe_page(&self, id: (u32, u16, u32), with_bytes: bool) -> Result<Option<Verdict>> {
        self.with_region(|region| inspect::describe_page(region, id, with_bytes))
    }

    /// Calls `visit` with each line of the WAL's listing, until `visit` fails. Returns whether the WAL
    /// was free of damage.
    pub fn describe_wal<E: From<Error>>(
        &self,
        from_oldest: bool,
        with_bytes: bool,
        visit: impl FnMut(Facts) -> Result<(), E>,
    ) -> Result<bool, E> {
        self.with_region(|region| {
            Ok(inspect::describe_wal(region, from_oldest, with_bytes, visit))
        })?
    }

    fn with_region<T>(&self, work: impl FnOnce(&OfflineRegion) -> Result<T>) -> Result<T> {
        panics::catch(|| work(&OfflineRegion::open(self.0.clone())?))
    }
}

/// The settings that a cache was created with.
pub fn describe_settings(cache: &Cache) -> Result<Facts> {
    cache.with_parts(|parts| Ok(inspect::describe_settings(parts.storage.config())))
}

/// The options, by name and as text, in which a cache differs from a plain one in key order.
pub fn settings_as_options(cache: &Cache) -> Result<Vec<(&'static str, String)>> {
    cache.with_parts(|parts| Ok(inspect::settings_as_options(parts.storage.config())))
}

/// False means that no entry of the cache has a deadline.
pub fn may_have_deadlines(cache: &Cache) -> Result<bool> {
    cache.with_parts(|parts| Ok(parts.storage.deadlines()?.may_exist()))
}

/// When the key's entry expires, if it has a deadline. The deadline may have passed.
pub fn expiry_of(cache: &Cache, key: &[u8]) -> Result<Option<WallExpiry>> {
    cache.with_parts(|parts| parts.storage.deadlines()?.expiry_of(key))
}

/// A put that names the entry's deadline and its TTL. If the deadline has passed, it removes the key
/// instead, and answers false.
pub fn put_with_expiry(
    cache: &Cache,
    key: &[u8],
    value: &[u8],
    expiry: WallExpiry,
) -> Result<bool> {
    cache.with_parts(|Parts { storage, waits, .. }| {
        check_key(key.len())?;
        cache.write_limit().check_value(value.len())?;
        let write = |owner| storage.deadlines()?.write_with_expiry(key, value, expiry, owner);
        waiting::write_key(waits, &**storage, key, write)
    })
}

/// Refuses options that no cache takes.
pub fn check_cache_options(options: &Options) -> Result<()> {
    options.cache_request().map(drop)
}

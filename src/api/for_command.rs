//! What the command in `src/cli` needs beyond the API.
//!
//! It is a crate of its own, so that its dependencies stay out of the library.

use std::path::Path;
use std::sync::Arc;

use super::cache::Parts;
pub use super::limits::check_key;
pub use super::options::parse_count;
use super::{Cache, Options, panics, waiting};
use crate::disk::{Disk, RealDisk, is_incidental};
use crate::engine;
use crate::engine::page::inspect::{self, Image};
pub use crate::error::quoted;
use crate::error::{Error, Result};
use crate::findings::{Fact, Facts, Progress, Verdict, facts};
use crate::page_store::{MANIFEST, OfflineStore};
use crate::storage::{CacheConfig, EngineKind, Order};
pub use crate::storage::{MAX_KEY_LEN, MAX_NAME_LEN, WallExpiry};

/// The folder in a salvage's target that the new region grows in, so that a part never passes for all.
const UNFINISHED_SALVAGE: &str = "unfinished-salvage";

/// A region as files, which need not open. It keeps writers out, as a read-only region does.
pub struct Directory(Arc<dyn Disk>);

impl Directory {
    /// There is none if `path` holds no region, not even a damaged one.
    pub fn open(path: &Path) -> Result<Option<Self>> {
        if path.metadata().map_or(matches!(path.try_exists(), Ok(false)), |it| !it.is_dir()) {
            return Ok(None);
        }
        let disk = RealDisk::open_read_only(path)?;
        engine::check_directory(EngineKind::Page, &disk)?;
        Ok(OfflineStore::exist(&disk)?.then(|| Self(Arc::new(disk))))
    }

    /// The format, the last checkpoint, and the sizes of the files.
    pub fn describe(&self) -> Result<Facts> {
        self.examine(Image::describe)
    }

    /// `options` open this directory for reading.
    pub fn verify(&self, options: &Options, progress: &Progress<'_>) -> Result<Verdict> {
        self.examine(|image| inspect::list_faults(image, options.region_config()?, progress))
    }

    /// Copies what can be read into a region at `to`, which must be missing or empty.
    pub fn salvage(&self, to: &Path, options: Options, progress: &Progress<'_>) -> Result<Verdict> {
        let mut files = to.read_dir().into_iter().flatten().flatten();
        if to.is_file() || files.any(|it| !is_incidental(&it.file_name().to_string_lossy())) {
            return Err(Error::invalid_argument(format_args!(
                "a salvage needs a directory that is missing or empty, and {to:?} is neither"
            )));
        }
        let draft = to.join(UNFINISHED_SALVAGE);
        self.examine(|image| {
            let disk = RealDisk::open_for_copy(to, &*self.0)?;
            let target = options.path(&draft).region_config()?;
            // The manifest goes last, as nothing opens without it.
            let outcome = inspect::salvage(image, target, progress)
                .and_then(|verdict| disk.move_up(UNFINISHED_SALVAGE, MANIFEST).map(|()| verdict));
            outcome.map_err(|cause| cause.context("the salvage did not finish"))
        })
    }

    pub fn describe_files(&self) -> Result<Verdict> {
        self.examine(Image::describe_files)
    }

    /// `id` is a cache's id, a partition and a page's index.
    pub fn describe_page(&self, id: (u32, u16, u32), with_bytes: bool) -> Result<Option<Verdict>> {
        self.examine(|image| image.describe_page(id, with_bytes))
    }

    /// Shows `visit` each thing in the log, until it fails. Tells whether there was no damage.
    pub fn describe_wal<E: From<Error>>(
        &self,
        from_oldest: bool,
        with_bytes: bool,
        mut visit: impl FnMut(Facts) -> Result<(), E>,
    ) -> Result<bool, E> {
        let mut visited = Ok(());
        let is_good = self.examine(|image| {
            image.describe_wal(from_oldest, with_bytes, &mut |facts| {
                visited = visit(facts);
                // This error only ends the walk. The visitor's own is the one that counts.
                if visited.is_ok() { Ok(()) } else { Err(Error::region_closed()) }
            })
        });
        visited.and(is_good.map_err(E::from))
    }

    fn examine<T>(&self, work: impl FnOnce(&Image) -> Result<T>) -> Result<T> {
        panics::catch(|| work(&Image::open(self.0.clone())?))
    }
}

/// What a cache was created with.
pub fn describe_settings(cache: &Cache) -> Result<Facts> {
    let config = cache.with_parts(|parts| Ok(parts.storage.config()))?;
    Ok(facts! {
        order: Fact::text(config.order),
        partitions: config.partitions,
        ttl_ms: config.ttl.ms(),
        ttl_from: config.ttl.ms().map(|_| Fact::text(config.ttl_from)),
    })
}

/// The options, by name and as text, in which a cache differs from a plain one in key order.
pub fn settings_as_options(cache: &Cache) -> Result<Vec<(&'static str, String)>> {
    let config = cache.with_parts(|parts| Ok(parts.storage.config()))?;
    let as_options = |config: CacheConfig| {
        [
            ("order", config.order.to_string()),
            ("partitions", config.partitions.to_string()),
            ("ttl", config.ttl.ms().map_or("none".to_owned(), |ms| format!("{ms}ms"))),
            ("ttl_from", config.ttl_from.to_string()),
        ]
    };
    let plain = as_options(CacheConfig::new(Order::Key, 1));
    Ok(as_options(config).into_iter().filter(|option| !plain.contains(option)).collect())
}

/// False means that no entry of the cache has a deadline.
pub fn may_have_deadlines(cache: &Cache) -> Result<bool> {
    cache.with_parts(|parts| Ok(parts.storage.deadlines()?.may_exist()))
}

/// When the key's entry expires, if it has a deadline. That may have passed.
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

//! From options to an engine's settings: the defaults, and the checks that span two options.

use std::num::NonZero;
use std::path::Path;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use super::Options;
use super::syntax::{Declaration, Scope, Value};
use super::table::{self, Choice};
use super::units::{GIB, MIB, MINUTE_MS, SECOND_MS, Unit};
use crate::disk::RealDisk;
use crate::engine::{self, Opener};
use crate::error::{Error, Result};
use crate::storage::{
    CacheRequest, CheckpointMode, EngineKind, Eviction, Persistence, RegionConfig, SystemClocks,
    Ttl, WalMode, page_only,
};
use crate::sys;
use crate::wal::present_archive_bound;

impl Options {
    /// Refuses an engine that cannot do what the other options ask for.
    pub(crate) fn engine_opener(&self) -> Result<Opener> {
        let kind = self.engine_kind();
        let open = engine::choose(kind, self.values.contains_key(table::PATH.name))?;
        let needs_pages = [
            (
                table::EVICTION,
                self.choice(table::EVICTION).is_some_and(|it: Eviction| it != Eviction::None),
            ),
            (
                table::CHECKPOINT_MODE,
                self.choice(table::CHECKPOINT_MODE) == Some(CheckpointMode::Physical),
            ),
            (table::WAL_ARCHIVE_SIZE, self.number(table::WAL_ARCHIVE_SIZE) > Some(0)),
            (table::READ_ONLY, self.is_read_only()),
        ];
        match needs_pages.iter().find(|(_, is_asked)| *is_asked && kind != EngineKind::Page) {
            Some((option, _)) => Err(page_only(format_args!("the option {}", option.name))),
            None => Ok(open),
        }
    }

    /// Checks everything, and only then creates and locks the directory.
    pub(crate) fn region_config(&self) -> Result<RegionConfig> {
        self.check(Scope::Region)?;
        let max_size = self.number(table::MAX_SIZE).unwrap_or_else(default_max_size);
        let initial_size = self.size_up_to(table::INITIAL_SIZE, max_size, "max_size")?;
        let buffer_size =
            self.size_up_to(table::CHECKPOINT_BUFFER_SIZE, max_size / 4, "a quarter of max_size")?;
        let concurrency_level = self.number(table::CONCURRENCY_LEVEL).unwrap_or_else(cpu_count);
        let eviction = self.choice(table::EVICTION).unwrap_or_default();

        let persistence = match self.values.get(table::PATH.name) {
            Some(_) if eviction != Eviction::None => return Err(eviction_with_path(eviction)),
            Some(Value::Path(path)) => Some(self.persistence(path, max_size, buffer_size)?),
            _ if self.is_read_only() => {
                return Err(Error::invalid_argument("read_only needs a path"));
            }
            _ => {
                self.warn_if_wal_is_ignored();
                None
            }
        };
        Ok(RegionConfig {
            max_size,
            initial_size: initial_size.unwrap_or(table::MIN_REGION_SIZE),
            page_size: self.number(table::PAGE_SIZE).map(|bytes| bytes as usize),
            concurrency_level: concurrency_level as usize,
            persistence,
            eviction,
            clocks: Arc::new(SystemClocks),
        })
    }

    fn persistence(
        &self,
        path: &Path,
        max_size: u64,
        buffer_size: Option<u64>,
    ) -> Result<Persistence> {
        let interval = |option, ms| Duration::from_millis(self.number(option).unwrap_or(ms));
        let disk = self.open_directory(path)?;
        let wal_archive_size = match self.number(table::WAL_ARCHIVE_SIZE) {
            Some(size) => size,
            None => present_archive_bound(&disk)?,
        };
        Ok(Persistence {
            disk: Arc::new(disk),
            wal_mode: self.choice(table::WAL_MODE).unwrap_or_default(),
            wal_size: self.number(table::WAL_SIZE).unwrap_or(max_size.clamp(64 * MIB, GIB)),
            wal_size_adapts: self.number(table::WAL_SIZE).is_none(),
            wal_sync_interval: interval(table::WAL_SYNC_INTERVAL, SECOND_MS),
            wal_archive_size,
            checkpoint_mode: self.choice(table::CHECKPOINT_MODE).unwrap_or_default(),
            checkpoint_interval: interval(table::CHECKPOINT_INTERVAL, 3 * MINUTE_MS),
            cleanup_delay: Duration::from_secs(1),
            checkpoint_buffer_size: buffer_size.unwrap_or((max_size / 8).min(256 * MIB)),
        })
    }

    /// A caller who asks for a WAL has most likely forgotten the path.
    fn warn_if_wal_is_ignored(&self) {
        if let Some(mode) =
            self.choice(table::WAL_MODE).filter(|mode: &WalMode| *mode != WalMode::None)
        {
            let mode = mode.word();
            log::warn!("wal_mode={mode} has no effect without path: the region is in memory only");
        }
    }

    pub(crate) fn lock_timeout_or_default(&self) -> Duration {
        Duration::from_millis(self.number(table::LOCK_TIMEOUT).unwrap_or(10 * SECOND_MS))
    }

    pub(crate) fn cache_request(&self) -> Result<CacheRequest> {
        self.check(Scope::Cache)?;
        Ok(CacheRequest {
            order: self.choice(table::ORDER),
            partitions: self.number(table::PARTITIONS).map(|count| count as u16),
            ttl: self.number(table::TTL).map(Ttl::from_ms),
            ttl_from: self.choice(table::TTL_FROM),
            schema: match self.values.get(table::SCHEMA.name) {
                Some(Value::Schema(schema)) => Some(schema.clone()),
                _ => None,
            },
        })
    }

    fn engine_kind(&self) -> EngineKind {
        self.choice(table::ENGINE).unwrap_or_default()
    }

    fn is_read_only(&self) -> bool {
        self.choice(table::READ_ONLY).unwrap_or_default()
    }

    fn open_directory(&self, path: &Path) -> Result<RealDisk> {
        let disk = if self.is_read_only() {
            RealDisk::open_read_only(path)
        } else {
            RealDisk::open(path)
        }?;
        engine::check_directory(self.engine_kind(), &disk).map(|()| disk)
    }

    /// Refuses an option of the other scope, and a value out of its range.
    pub(super) fn check(&self, scope: Scope) -> Result<()> {
        for option in table::ALL {
            let Some(value) = self.values.get(option.name) else { continue };
            if option.scope != scope {
                return Err(Error::invalid_argument(format_args!(
                    "{:?} is a {1} option, and was given to a {scope}; set it when opening the {1}",
                    option.name, option.scope
                )));
            }
            option.check(value)?;
        }
        Ok(())
    }

    pub(super) fn number(&self, option: &Declaration) -> Option<u64> {
        match self.values.get(option.name)? {
            Value::Number(number) => Some(*number),
            _ => None,
        }
    }

    pub(super) fn choice<T: Choice>(&self, option: &Declaration) -> Option<T> {
        match self.values.get(option.name)? {
            Value::Word(word) => T::ALL.iter().copied().find(|choice| choice.word() == *word),
            _ => None,
        }
    }

    fn size_up_to(&self, option: &Declaration, limit: u64, source: &str) -> Result<Option<u64>> {
        match self.number(option) {
            Some(size) if size > limit => Err(Error::invalid_argument(format_args!(
                "{} cannot be {}; it is at most {source}, which is {}",
                option.name,
                Unit::Bytes.show(size),
                Unit::Bytes.show(limit)
            ))),
            size => Ok(size),
        }
    }
}

fn eviction_with_path(eviction: Eviction) -> Error {
    Error::invalid_argument(format_args!(
        "eviction={} cannot be combined with path. Eviction removes entries for good, to keep an \
         in-memory region within max_size. A region with a path keeps every entry on disk, and stays \
         within max_size by page replacement, which loses nothing. To bound its disk, give caches a ttl",
        eviction.word()
    ))
}

fn default_max_size() -> u64 {
    let fifth = sys::limits::memory_limit() / 5;
    (fifth - fifth % MIB).clamp(table::MIN_REGION_SIZE, table::LARGEST_SIZE)
}

fn cpu_count() -> u64 {
    let cpus = thread::available_parallelism().map_or(1, NonZero::get);
    (cpus as u64).min(table::MAX_CONCURRENCY_LEVEL)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn persistence(options: Options) -> Persistence {
        let directory = tempfile::tempdir().unwrap();
        options.path(directory.path()).region_config().unwrap().persistence.unwrap()
    }

    #[test]
    fn the_wal_and_the_checkpoint_buffer_follow_max_size_within_bounds() {
        let sizes = [(4, 64, MIB / 2), (512, 512, 64 * MIB), (8192, 1024, 256 * MIB)];
        for (max_size_mib, wal_size_mib, buffer_size) in sizes {
            let config = persistence(Options::new().max_size(max_size_mib * MIB));
            assert_eq!((config.wal_size, config.wal_size_adapts), (wal_size_mib * MIB, true));
            assert_eq!(config.checkpoint_buffer_size, buffer_size);
        }
    }

    #[test]
    fn an_archive_is_kept_unless_wal_archive_size_is_given() {
        let directory = tempfile::tempdir().unwrap();
        let options = || Options::new().path(directory.path()).wal_size(MIB);
        let archived_after = |options: Options, puts: u32| {
            let region = crate::Region::open(&options).unwrap();
            let cache = region.cache("cache", &Options::new()).unwrap();
            let value = vec![0; 50_000];
            (0..puts).for_each(|_| cache.put(b"key", &value).unwrap());
            region.close().unwrap();
            let files = directory.path().read_dir().unwrap().map(Result::unwrap);
            let archived = files.filter(|it| it.file_name().to_string_lossy().contains("archive"));
            archived.map(|file| file.metadata().unwrap().len()).sum::<u64>()
        };
        assert_eq!(archived_after(options(), 10), 0);
        let archived = archived_after(options().wal_archive_size(MIB), 30);
        assert!(archived > 0 && archived_after(options(), 0) >= archived);
        assert_eq!([200, 50].map(|puts| archived_after(options(), puts)), [8 * MIB; 2]);
        assert_eq!(archived_after(options().wal_archive_size(0), 0), 0);
    }

    #[test]
    fn the_other_defaults_are_the_documented_ones() {
        let config = Options::new().region_config().unwrap();
        assert!(config.max_size.abs_diff(sys::limits::memory_limit() / 5) < MIB);
        assert_eq!((config.initial_size, config.page_size), (4 * MIB, None));
        assert!(config.persistence.is_none());
        assert_eq!(Options::new().engine_kind(), EngineKind::Page);
        assert_eq!(Options::new().lock_timeout_or_default(), Duration::from_secs(10));

        let config = persistence(Options::new());
        assert_eq!((config.wal_mode, config.wal_archive_size), (WalMode::LogOnly, 0));
        assert_eq!(config.wal_sync_interval, Duration::from_secs(1));
        assert_eq!(config.checkpoint_interval, Duration::from_secs(180));
        assert_eq!(config.cleanup_delay, Duration::from_secs(1));
        assert_eq!(config.checkpoint_mode, CheckpointMode::Delta);
    }

    #[test]
    fn each_option_reaches_its_setting_by_text_and_by_type() {
        let by_type = (Options::new().max_size(64 * MIB).initial_size(8 * MIB).page_size(2048))
            .concurrency_level(7)
            .wal_mode(WalMode::Fsync)
            .wal_size(3 * MIB)
            .checkpoint_mode(CheckpointMode::Physical)
            .wal_archive_size(5 * MIB)
            .wal_sync_interval(Duration::from_millis(250))
            .checkpoint_interval(Duration::from_secs(30))
            .checkpoint_buffer_size(0);
        let mut by_text = Options::new();
        let text = "max_size=64m initial_size=8m page_size=2k concurrency_level=7 wal_mode=fsync \
            wal_size=3m wal_sync_interval=250ms checkpoint_interval=30s checkpoint_buffer_size=0 \
            wal_archive_size=5m checkpoint_mode=physical";
        for (name, value) in text.split(' ').map(|pair| pair.split_once('=').unwrap()) {
            by_text.set(name, value).unwrap();
        }
        for options in [by_type, by_text] {
            let config = options.region_config().unwrap();
            assert_eq!((config.max_size, config.initial_size), (64 * MIB, 8 * MIB));
            assert_eq!((config.page_size, config.concurrency_level), (Some(2048), 7));
            let config = persistence(options);
            assert_eq!((config.wal_mode, config.wal_archive_size), (WalMode::Fsync, 5 * MIB));
            assert_eq!((config.wal_size, config.checkpoint_buffer_size), (3 * MIB, 0));
            assert!(!config.wal_size_adapts);
            assert_eq!(config.wal_sync_interval, Duration::from_millis(250));
            assert_eq!(config.checkpoint_interval, Duration::from_secs(30));
            assert_eq!(config.checkpoint_mode, CheckpointMode::Physical);
        }
    }
}

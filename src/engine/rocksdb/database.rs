//! An open RocksDB, behind pagemem's errors. No call keeps anything of it, so it can be closed while
//! caches and cursors live on.

use std::fmt::Display;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};

use rocksdb::{DB, ReadOptions, WriteBatch, WriteOptions};

use super::files;
use crate::disk::Disk;
use crate::engine::maps::Span;
use crate::error::{Error, ErrorKind, Result, copy_of};
use crate::storage::{Persistence, WalMode, end_of_prefix};
use crate::sync::RwLock;
use crate::sys::files::occupy_standard_descriptors;

pub struct Database {
    /// `None` once the database is closed. Nobody takes this lock twice.
    db: RwLock<Option<DB>>,
    is_closed: AtomicBool,
    failure: OnceLock<Error>,
    wal_mode: WalMode,
    disk: Arc<dyn Disk>,
}

/// RocksDB's C API reports a failure as text alone.
#[cold]
pub fn translate(action: impl Display, cause: &rocksdb::Error) -> Error {
    let says = |words| cause.as_ref().contains(words);
    let kind = match cause.kind() {
        rocksdb::ErrorKind::Corruption => ErrorKind::Corrupted,
        // After a failed sync, the outcome of a write is unknown.
        _ if says("While fsync") || says("While fdatasync") => ErrorKind::Io,
        _ if says("No space left on device") => ErrorKind::DiskFull,
        _ => ErrorKind::Io,
    };
    Error::new(kind, format_args!("cannot {action}: {}", cause.as_ref().escape_debug()))
}

/// Adds the removal of all keys that begin with `prefix`.
pub fn delete_prefix(batch: &mut WriteBatch, prefix: &[u8]) {
    batch.delete_range(prefix, &end_of(prefix));
}

/// The last cache's prefix is a run of 0xFF. The name of a map is UTF-8, which has no such byte.
fn end_of(prefix: &[u8]) -> Vec<u8> {
    end_of_prefix(prefix).unwrap_or_else(|| [prefix, &[u8::MAX; 2]].concat())
}

impl Database {
    pub fn new(db: DB, persistence: &Persistence) -> Self {
        Self {
            db: RwLock::new(Some(db)),
            is_closed: AtomicBool::new(false),
            failure: OnceLock::new(),
            wal_mode: persistence.wal_mode,
            disk: persistence.disk.clone(),
        }
    }

    pub fn check_open(&self) -> Result<()> {
        if self.is_closed.load(SeqCst) { Err(Error::region_closed()) } else { Ok(()) }
    }

    pub fn check_writable(&self) -> Result<()> {
        self.check_open()?;
        match self.failure.get() {
            Some(failure) => Err(failure.clone()),
            None => Ok(()),
        }
    }

    pub fn fail(&self, cause: &Error) {
        self.failure
            .get_or_init(|| cause.context("the region takes no writes until it is reopened"));
    }

    fn with_db<T>(&self, work: impl FnOnce(&DB) -> Result<T>) -> Result<T> {
        work(self.db.read().as_ref().ok_or_else(Error::region_closed)?)
    }

    fn explain(&self, verb: &str, cause: &rocksdb::Error) -> Error {
        translate(format_args!("{verb} the database in {:?}", self.disk.path("")), cause)
    }

    pub fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.with_db(|db| {
            let value = db.get_pinned(key).map_err(|cause| self.explain("read", &cause))?;
            value.as_deref().map(copy_of).transpose()
        })
    }

    /// Shows `visit` the entries under a prefix, without that, for as long as it answers true. It must
    /// not use the database.
    pub fn scan(
        &self,
        prefix: &[u8],
        span: &Span,
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<bool>,
    ) -> Result<()> {
        let mut options = ReadOptions::default();
        let end = span.end.as_ref().map_or_else(|| end_of(prefix), |end| [prefix, end].concat());
        options.set_iterate_lower_bound([prefix, &span.start].concat());
        options.set_iterate_upper_bound(end);
        self.with_db(|db| {
            let mut entries = db.raw_iterator_opt(options);
            if span.reverse {
                entries.seek_to_last()
            } else {
                entries.seek_to_first()
            }
            while let Some((key, value)) = entries.item()
                && visit(&key[prefix.len()..], value)?
            {
                if span.reverse { entries.prev() } else { entries.next() }
            }
            entries.status().map_err(|cause| self.explain("read", &cause))
        })
    }

    /// A copy of all entries under a prefix, without that.
    pub fn list(&self, prefix: &[u8]) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        let all = Span { start: Vec::new(), end: None, reverse: false };
        let mut entries = Vec::new();
        self.scan(prefix, &all, |key, value| {
            entries.push((key.to_vec(), value.to_vec()));
            Ok(true)
        })?;
        Ok(entries)
    }

    /// Applies a batch, as durably as the region's `wal_mode` says.
    pub fn write(&self, batch: WriteBatch) -> Result<()> {
        let mut options = WriteOptions::default();
        options.set_sync(self.wal_mode == WalMode::Fsync);
        options.disable_wal(self.wal_mode == WalMode::None);
        self.change("write to", |db| db.write_opt(batch, &options))
    }

    pub fn sync(&self) -> Result<()> {
        match self.wal_mode {
            WalMode::None => self.flush(),
            _ => self.make_durable("sync", |db| db.flush_wal(true)),
        }
    }

    /// Writes the buffers to table files, after which the WAL is not needed.
    pub fn flush(&self) -> Result<()> {
        self.make_durable("flush", DB::flush)
    }

    fn make_durable(&self, verb: &str, work: fn(&DB) -> Result<(), rocksdb::Error>) -> Result<()> {
        self.check_writable()?;
        self.with_db(|db| self.check_surroundings(db))?;
        self.change(verb, work)
    }

    /// RocksDB neither minds the descriptors that the host has closed, nor misses a removed file.
    fn check_surroundings(&self, db: &DB) -> Result<()> {
        // If this fails, RocksDB gets no descriptor either.
        let _ = occupy_standard_descriptors();
        match files::check(&*self.disk, db) {
            // A sync needs no descriptor, and does not wait for the one that a listing needs.
            Err(cause) if cause.kind() != ErrorKind::Io => Ok(()),
            checked => checked.inspect_err(|cause| self.fail(cause)),
        }
    }

    fn change(
        &self,
        verb: &str,
        work: impl FnOnce(&DB) -> Result<(), rocksdb::Error>,
    ) -> Result<()> {
        self.check_writable()?;
        let outcome = self.with_db(|db| work(db).map_err(|cause| self.explain(verb, &cause)));
        outcome.inspect_err(|cause| match cause.kind() {
            ErrorKind::Io => self.fail(cause),
            // RocksDB may have given up its WAL, and its later errors do not say why.
            ErrorKind::DiskFull if self.wal_mode != WalMode::None => self.fail(cause),
            _ => {}
        })
    }

    /// Waits for the calls under way, another close among them.
    pub fn close(&self) -> Result<()> {
        self.is_closed.store(true, SeqCst);
        let mut held = self.db.write();
        let Some(db) = held.take() else { return Ok(()) };
        let checked = self.check_surroundings(&db);
        // The sync comes first, since it needs no room on the disk.
        let flushed = db.flush_wal(true).and_then(|()| db.flush()).map_err(|cause| {
            self.failure.get().cloned().unwrap_or_else(|| self.explain("flush", &cause))
        });
        drop(db);
        if let Err(error) = files::adopt_all(&*self.disk) {
            log::warn!("a file keeps the owner and the group that RocksDB gave it: {error}");
        }
        checked.and(flushed)
    }
}

//! Noticing that somebody else has removed or replaced a file.
//!
//! Writes and syncs succeed on a file that has lost its name, and the next open finds none of them.
//! So the inventory knows each file that this incarnation has created or opened, and looks whether
//! its name still leads to it. The first loss is final.

use std::collections::HashMap;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use super::names::is_expendable;
use crate::error::{Error, ErrorKind, Result};
use crate::sync::{Mutex, RwLock};
use crate::sys::files::{Directory, FileId};

pub struct Inventory {
    path: PathBuf,
    has_stable_ids: bool,
    /// Shared by each change of ours from its system call until `files` shows it. Whoever has this
    /// lock exclusively finds `files` in step with the directory.
    changes: RwLock<()>,
    files: Mutex<HashMap<String, FileId>>,
    last_change: Mutex<Option<LastChange>>,
    loss: OnceLock<Error>,
}

/// The directory's change time, which spares looking at every file while it stays the same.
#[derive(Clone, Copy)]
struct LastChange {
    time: (i64, i64),
    first_seen: Instant,
    /// Whether all files were found once no further change could get the same time.
    is_checked: bool,
}

impl LastChange {
    /// Whether the file system's clock has moved on since. It counts in timer ticks or in seconds.
    fn is_past(&self) -> bool {
        let tick = Duration::from_millis(if self.time.1 == 0 { 2000 } else { 20 });
        self.first_seen.elapsed() > tick
    }
}

impl Inventory {
    pub fn new(directory: &Directory, path: PathBuf) -> Self {
        Self {
            path,
            has_stable_ids: directory.has_stable_file_ids(),
            changes: RwLock::default(),
            files: Mutex::default(),
            last_change: Mutex::default(),
            loss: OnceLock::new(),
        }
    }

    /// Notes a file that has been opened.
    pub fn add(&self, directory: &Directory, name: &str) {
        if !self.files.lock().contains_key(name) {
            let _no_changes = self.changes.write();
            self.record(directory, name);
        }
    }

    /// Runs `work`, which may create, rename or remove files with these names.
    pub fn change<T>(&self, directory: &Directory, names: &[&str], work: impl FnOnce() -> T) -> T {
        let _changing = self.changes.read();
        let outcome = work();
        for name in names {
            self.record(directory, name);
        }
        outcome
    }

    fn record(&self, directory: &Directory, name: &str) {
        if is_expendable(name) {
            return;
        }
        match directory.file_id(name) {
            Ok(id) => self.files.lock().insert(name.to_owned(), id),
            Err(_) => self.files.lock().remove(name),
        };
    }

    /// Fails once any check has failed.
    pub fn check_no_loss(&self) -> Result<()> {
        match self.loss.get() {
            Some(loss) => Err(loss.clone()),
            None => Ok(()),
        }
    }

    pub fn check_file(&self, directory: &Directory, name: &str) -> Result<()> {
        if self.fate(directory, name).is_some() {
            let _no_changes = self.changes.write();
            if let Some(fate) = self.fate(directory, name) {
                let path = self.path.join(name);
                let message = format_args!("{path:?} was {fate} while it was in use");
                self.loss.get_or_init(|| Error::new(ErrorKind::Io, message));
            }
        }
        self.check_no_loss()
    }

    /// What has become of a known file, if its name no longer leads to it.
    fn fate(&self, directory: &Directory, name: &str) -> Option<&'static str> {
        let known = *self.files.lock().get(name)?;
        match directory.file_id(name).map_err(|cause| cause.kind()) {
            Ok(found) if self.has_stable_ids && found.differs_from(known) => Some("replaced"),
            Err(io::ErrorKind::NotFound | io::ErrorKind::StaleNetworkFileHandle) => Some("removed"),
            _ => None,
        }
    }

    pub fn check_all(&self, directory: &Directory) -> Result<()> {
        let mut last_change = self.last_change.lock();
        let time = directory.metadata().ok().map(|facts| (facts.ctime(), facts.ctime_nsec()));
        if last_change.map(|change| change.time) != time {
            let first_seen = Instant::now();
            *last_change = time.map(|time| LastChange { time, first_seen, is_checked: false });
        }
        if last_change.is_some_and(|change| change.is_checked) {
            return self.check_no_loss();
        }
        let is_past = last_change.is_some_and(|change| change.is_past());
        let names: Vec<_> = self.files.lock().keys().cloned().collect();
        names.iter().try_for_each(|name| self.check_file(directory, name))?;
        if let Some(change) = &mut *last_change {
            change.is_checked = is_past;
        }
        self.check_no_loss()
    }
}

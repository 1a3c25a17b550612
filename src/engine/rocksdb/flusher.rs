//! The threads that sync the WAL and flush the buffers at their intervals, as RocksDB does not.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::database::Database;
use crate::error::Result;
use crate::storage::{Persistence, WalMode};
use crate::sync::{Condvar, Mutex};
use crate::sys::thread::{self, JoinHandle};

/// The background flusher. Dropping it ends its threads.
pub struct Flusher {
    stop: Arc<Stop>,
    threads: Vec<JoinHandle>,
}

#[derive(Default)]
struct Stop {
    is_asked: Mutex<bool>,
    asked: Condvar,
}

impl Stop {
    fn comes_before(&self, time: Instant) -> bool {
        let mut is_asked = self.is_asked.lock();
        while !*is_asked && let Some(left) = time.checked_duration_since(Instant::now()) {
            is_asked = self.asked.wait_for(is_asked, left);
        }
        *is_asked
    }
}

impl Flusher {
    /// Each job has a thread, since a sync must not wait for a flush.
    pub fn start(database: &Arc<Database>, persistence: &Persistence) -> Result<Self> {
        let mut flusher = Self { stop: Arc::default(), threads: Vec::new() };
        flusher.repeat(
            "pagemem-flush",
            persistence.checkpoint_interval,
            database,
            Database::flush,
        )?;
        if persistence.wal_mode == WalMode::LogOnly {
            flusher.repeat(
                "pagemem-sync",
                persistence.wal_sync_interval,
                database,
                Database::sync,
            )?;
        }
        Ok(flusher)
    }

    fn repeat(
        &mut self,
        name: &'static str,
        interval: Duration,
        database: &Arc<Database>,
        job: fn(&Database) -> Result<()>,
    ) -> Result<()> {
        let (stop, database) = (self.stop.clone(), database.clone());
        self.threads.push(thread::spawn(name, move || {
            while !stop.comes_before(Instant::now() + interval) {
                // The next write reports a failure, since the database refuses those from then on.
                let _ = job(&database);
            }
        })?);
        Ok(())
    }
}

impl Drop for Flusher {
    fn drop(&mut self) {
        *self.stop.is_asked.lock() = true;
        self.stop.asked.notify_all();
        for thread in self.threads.drain(..) {
            thread.join();
        }
    }
}

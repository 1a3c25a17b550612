//! The thread that syncs the log and flushes the buffers at their intervals, as RocksDB does not.

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Instant;

use super::database::Database;
use crate::error::Result;
use crate::storage::{Persistence, WalMode};
use crate::sync::{Condvar, Mutex};
use crate::sys::thread;

/// Dropping it ends the thread.
pub struct Keeper {
    stop: Arc<Stop>,
    thread: Option<JoinHandle<()>>,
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

impl Keeper {
    pub fn start(database: Arc<Database>, persistence: &Persistence) -> Result<Self> {
        let &Persistence { wal_mode, wal_sync_interval, checkpoint_interval, .. } = persistence;
        let sync_interval = (wal_mode == WalMode::LogOnly).then_some(wal_sync_interval);
        let stop = Arc::new(Stop::default());
        let asked = stop.clone();
        let thread = thread::spawn("pagemem-rocksdb", move || {
            let mut flush_at = Instant::now() + checkpoint_interval;
            loop {
                let sync_at = sync_interval.map_or(flush_at, |it| Instant::now() + it);
                if asked.comes_before(sync_at.min(flush_at)) {
                    return;
                }
                // The next write reports a failure, since RocksDB refuses those from then on.
                if sync_interval.is_some() {
                    let _ = database.sync();
                }
                if Instant::now() >= flush_at {
                    let _ = database.flush();
                    flush_at = Instant::now() + checkpoint_interval;
                }
            }
        })?;
        Ok(Self { stop, thread: Some(thread) })
    }
}

impl Drop for Keeper {
    fn drop(&mut self) {
        *self.stop.is_asked.lock() = true;
        self.stop.asked.notify_all();
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

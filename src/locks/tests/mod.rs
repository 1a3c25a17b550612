//! Atomic updates, locks and transactions, through the API.

mod atomic;
mod histories;
mod locks;
mod transactions;
mod transfers;

use std::fmt::Debug;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use crate::api::limits::WriteLimit;
use crate::api::{Cache, Options, Order, Region, WalMode};
use crate::disk::sim::SimDisk;
use crate::engine;
use crate::error::{ErrorKind, Result};
use crate::storage::CheckpointMode;

const NO_WAIT: Duration = Duration::ZERO;
/// This timeout only turns a hang into a failure.
const PATIENT: Duration = Duration::from_secs(120);
const ORDERS: [Order; 2] = [Order::Hash, Order::Key];
const MAX_SIZE: u64 = 4 << 20;
const WRITE_LIMIT: usize = MAX_SIZE as usize / 4;

fn in_memory(lock_timeout: Duration) -> Region {
    Region::open(&Options::new().max_size(MAX_SIZE).lock_timeout(lock_timeout)).unwrap()
}

/// The region's WAL is so small that a few dozen commits bring on a checkpoint.
fn on_disk(disk: &Arc<SimDisk>, wal_mode: WalMode, mode: CheckpointMode) -> Region {
    let directory = tempfile::tempdir().unwrap();
    let options = Options::new().path(directory.path()).max_size(MAX_SIZE).page_size(1024);
    let options = options.initial_size(0).wal_mode(wal_mode).checkpoint_mode(mode);
    let mut config = options.wal_sync_interval(PATIENT).region_config().unwrap();
    let persistence = config.persistence.as_mut().unwrap();
    (persistence.disk, persistence.wal_size) = (disk.clone(), 64 << 10);
    Region::new(engine::page::open(config).unwrap(), WriteLimit(WRITE_LIMIT), PATIENT)
}

fn cache_in(region: &Region, order: Order) -> Cache {
    region.cache(&order.to_string(), &Options::new().order(order)).unwrap()
}

fn text(found: Result<Option<Vec<u8>>>) -> Option<String> {
    found.unwrap().map(|bytes| String::from_utf8(bytes).unwrap())
}

/// An absent entry counts as zero.
fn number(value: Option<impl AsRef<[u8]>>) -> u64 {
    value.map_or(0, |bytes| u64::from_le_bytes(*bytes.as_ref().first_chunk().unwrap()))
}

#[track_caller]
fn eventually(is_done: impl Fn() -> bool) {
    let began = Instant::now();
    while !is_done() {
        assert!(began.elapsed() < PATIENT, "it never happened");
        thread::sleep(Duration::from_micros(200));
    }
}

#[track_caller]
fn until_waiting(region: &Region, owners: usize) {
    eventually(|| region.waits().count() == owners);
}

fn on_threads<T: Send>(count: u64, work: impl Fn(u64) -> T + Sync) -> Vec<T> {
    let work = &work;
    thread::scope(|scope| {
        let threads = Vec::from_iter((0..count).map(|number| scope.spawn(move || work(number))));
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}

#[track_caller]
fn assert_fails(result: Result<impl Debug>, kind: ErrorKind, words: &str) {
    let error = result.unwrap_err();
    assert_eq!(error.kind(), kind, "{error}");
    assert!(error.to_string().contains(words), "{words:?} is not in: {error}");
}

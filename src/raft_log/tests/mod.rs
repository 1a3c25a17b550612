//! Tests of the store on a simulated disk, and what they share.

mod behaviour;
mod collection;
mod crashes;
mod damage;
mod model;
mod threads;

use std::sync::Arc;

use fastrand::Rng;

use super::collect::Need;
use super::directory::INDEX_PREFIX;
use super::{Batch, Config, Key, Kind, RaftMetric, Store};
use crate::disk::Disk;
use crate::disk::sim::{Fault, SimDisk};
use crate::error::{ErrorKind, Result};

const SEGMENT: usize = 4096;

/// Whether writes are synced.
const MODES: [bool; 2] = [true, false];

const NEEDS: [Need; 3] = [Need::Routine, Need::Requested, Need::FullDisk];

/// The smallest segments, so that a few entries cross many.
fn config(syncs_writes: bool) -> Config {
    Config { segment_size: SEGMENT, syncs_writes, sync_interval: None }
}

fn try_open(disk: &Arc<SimDisk>) -> Result<Store> {
    Store::open(disk.clone(), config(false))
}

fn open(disk: &Arc<SimDisk>) -> Store {
    try_open(disk).unwrap()
}

fn payload(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

fn try_write(store: &Store, kind: Kind, group: u64, number: u64, payload: &[u8]) -> Result<()> {
    let mut batch = Batch::default();
    batch.push(kind, group, number, payload)?;
    store.write(&batch)
}

/// Writes an op without a payload.
fn change(store: &Store, kind: Kind, group: u64, number: u64) {
    try_write(store, kind, group, number, &[]).unwrap();
}

/// The payload that [`append`] gives an entry.
fn usual(group: u64, index: u64) -> Vec<u8> {
    payload(group << 32 ^ index, 300)
}

fn append(store: &Store, group: u64, indexes: impl IntoIterator<Item = u64>) {
    for index in indexes {
        try_write(store, Kind::Append, group, index, &usual(group, index)).unwrap();
    }
}

fn get(store: &Store, group: u64, key: Key) -> Result<Option<Vec<u8>>> {
    let mut copy = None;
    store.get((group, key), usize::MAX, |payload| {
        copy = Some(payload.to_vec());
        Ok(())
    })?;
    Ok(copy)
}

/// Checks that a group has exactly these entries, as [`append`] wrote them.
#[track_caller]
fn assert_holds(store: &Store, group: u64, indexes: impl IntoIterator<Item = u64>) {
    let mut found = Vec::new();
    let read = store.read(
        (group, 0..=u64::MAX),
        |_| true,
        |entry| {
            assert!(entry.payload == usual(group, entry.index), "entry {}", entry.index);
            found.push(entry.index);
            Ok(())
        },
    );
    read.unwrap();
    assert_eq!(found, Vec::from_iter(indexes));
}

#[track_caller]
fn assert_fails<T>(outcome: Result<T>, kind: ErrorKind, mention: &str) {
    let error = outcome.err().expect("it succeeded");
    assert!(error.kind() == kind && error.to_string().contains(mention), "{error:?}");
}

fn metric(store: &Store, metric: RaftMetric) -> u64 {
    store.metric(metric).unwrap()
}

/// The names that begin with `prefix`, in order.
fn files(disk: &SimDisk, prefix: &str) -> Vec<String> {
    let mut names = disk.list().unwrap();
    names.retain(|name| name.starts_with(prefix));
    names.sort();
    names
}

/// A closed store in which group 1 has the entries below 100, over several segments.
fn closed_store(seed: u64) -> Arc<SimDisk> {
    let disk = SimDisk::new(seed);
    let store = open(&disk);
    append(&store, 1, 0..100);
    store.close().unwrap();
    assert!(files(&disk, INDEX_PREFIX).len() >= 7);
    disk
}

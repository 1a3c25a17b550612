//! Tests of the WAL as a whole, and what they share.

mod appends;
mod archive;
mod crashes;
mod damage;
mod threads;

use std::sync::Arc;
use std::thread;
use std::time::Duration;

use fastrand::Rng;

use super::{Lsn, Replay, Wal, WalConfig, create, segment};
use crate::disk::Disk;
use crate::disk::sim::SimDisk;
use crate::error::Result;

const MODES: [bool; 2] = [true, false];

/// The smallest segments, so that a few records cross many.
fn config(mapped: bool) -> WalConfig {
    WalConfig {
        segment_size: 4096,
        mapped,
        sync_interval: None,
        keep_bytes: 3 * 4096,
        archive_bytes: 0,
    }
}

fn record(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

fn open(disk: Arc<dyn Disk>, from: Lsn, config: WalConfig) -> Result<(Vec<Vec<u8>>, Wal)> {
    let mut replay = Replay::open(disk, from, config)?;
    let mut records = Vec::new();
    while let Some(record) = replay.next()? {
        records.push(record.to_vec());
    }
    Ok((records, replay.finish()?))
}

fn read(disk: Arc<SimDisk>, from: Lsn) -> Result<Vec<Vec<u8>>> {
    open(disk, from, config(true)).map(|(records, _)| records)
}

/// An empty WAL on `disk`, and its start.
fn start(disk: &Arc<SimDisk>, config: WalConfig) -> (Wal, Lsn) {
    let from = create(&**disk).unwrap();
    (open(disk.clone(), from, config).unwrap().1, from)
}

fn append_all(wal: &Wal, records: &[Vec<u8>]) -> Vec<Lsn> {
    records.iter().map(|record| wal.append(&[record]).unwrap()).collect()
}

/// Waits for background work. The limit only turns a hang into a failure.
#[track_caller]
fn eventually(mut is_done: impl FnMut() -> bool) {
    let look = || {
        thread::sleep(Duration::from_millis(1));
        is_done()
    };
    assert!(std::iter::repeat_with(look).take(60_000).any(|is_done| is_done), "it never happened");
}

fn segments(disk: &SimDisk) -> Vec<u64> {
    segment::indexes(&disk.list().unwrap())
}

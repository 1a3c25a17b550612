//! What the benchmark asks of a log, and the two that are written in Rust.

use std::fs::{self, File};
use std::ops::Range;
use std::path::Path;

use pagemem::{Options, RaftBatch, RaftLog, WalMode};
use protobuf::well_known_types::BytesValue;
use raft_engine::{Config, Engine, LogBatch, MessageExt, ReadableSize};

use crate::Result;

/// An entry's payload begins with its index. raft-engine takes only messages, and this is the
/// cheapest one.
pub type Entry = BytesValue;

pub fn index_of(payload: &[u8]) -> u64 {
    payload.first_chunk().map_or(0, |bytes| u64::from_le_bytes(*bytes))
}

pub trait Log: Sized + Sync {
    /// What a writer keeps from one append to the next.
    type Batch: Default;

    fn open(directory: &Path, syncs: bool) -> Result<Self>;

    fn append(&self, batch: &mut Self::Batch, group: u64, entries: &[Entry]) -> Result<()>;

    /// Hands `visit` the payload, if there is one.
    fn get(&self, group: u64, index: u64, visit: impl FnMut(&[u8])) -> Result<()>;

    fn read(&self, group: u64, range: Range<u64>, visit: impl FnMut(&[u8])) -> Result<()>;

    /// Finishes the work that the appends have put off.
    fn settle(&self) -> Result<()>;
}

pub struct Pagemem(RaftLog);

impl Log for Pagemem {
    type Batch = RaftBatch;

    fn open(directory: &Path, syncs: bool) -> Result<Self> {
        let mode = if syncs { WalMode::Fsync } else { WalMode::LogOnly };
        Ok(Self(RaftLog::open(&Options::new().path(directory).wal_mode(mode))?))
    }

    fn append(&self, batch: &mut RaftBatch, group: u64, entries: &[Entry]) -> Result<()> {
        batch.clear();
        for entry in entries {
            batch.append(group, index_of(&entry.value), &entry.value)?;
        }
        Ok(self.0.write(batch)?)
    }

    fn get(&self, group: u64, index: u64, visit: impl FnMut(&[u8])) -> Result<()> {
        self.0.get(group, index)?.as_deref().map(visit);
        Ok(())
    }

    fn read(&self, group: u64, range: Range<u64>, visit: impl FnMut(&[u8])) -> Result<()> {
        self.0.read(group, range, usize::MAX)?.iter().map(|entry| entry.payload).for_each(visit);
        Ok(())
    }

    fn settle(&self) -> Result<()> {
        Ok(self.0.sync().and(self.0.collect())?)
    }
}

pub struct RaftEngine {
    engine: Engine,
    syncs: bool,
}

impl MessageExt for RaftEngine {
    type Entry = Entry;

    fn index(entry: &Entry) -> u64 {
        index_of(&entry.value)
    }
}

impl Log for RaftEngine {
    type Batch = LogBatch;

    fn open(directory: &Path, syncs: bool) -> Result<Self> {
        let mut config = Config {
            dir: directory.to_str().ok_or("the directory's name is not UTF-8")?.to_owned(),
            // The payloads are random, so compressing them would only cost it time.
            batch_compression_threshold: ReadableSize(0),
            ..Config::default()
        };
        if syncs {
            // As in a long run, where it recycles files, and a sync has no metadata to commit.
            config.target_file_size = ReadableSize::mb(8);
            config.prefill_for_recycle = true;
            config.prefill_limit = Some(ReadableSize::mb(384));
        }
        let engine = Engine::open(config)?;
        if syncs {
            fs::read_dir(directory)?.try_for_each(|file| File::open(file?.path())?.sync_all())?;
        }
        Ok(Self { engine, syncs })
    }

    fn append(&self, batch: &mut LogBatch, group: u64, entries: &[Entry]) -> Result<()> {
        batch.add_entries::<Self>(group, entries)?;
        self.engine.write(batch, self.syncs)?;
        Ok(())
    }

    fn get(&self, group: u64, index: u64, mut visit: impl FnMut(&[u8])) -> Result<()> {
        self.engine.get_entry::<Self>(group, index)?.inspect(|entry| visit(&entry.value));
        Ok(())
    }

    fn read(&self, group: u64, range: Range<u64>, mut visit: impl FnMut(&[u8])) -> Result<()> {
        let mut entries = Vec::with_capacity((range.end - range.start) as usize);
        self.engine.fetch_entries_to::<Self>(group, range.start, range.end, None, &mut entries)?;
        entries.iter().for_each(|entry| visit(&entry.value));
        Ok(())
    }

    fn settle(&self) -> Result<()> {
        Ok(self.engine.sync()?)
    }
}

//! The measurements. Each run has an empty directory of its own, and checks all that it reads.

use std::ops::Range;
use std::path::PathBuf;
use std::time::{Duration, Instant};
use std::{slice, thread};

use fastrand::Rng;

use crate::Result;
use crate::logs::{Entry, Log};

const RANGE_LEN: u64 = 32;
const OPENINGS: usize = 3;
const FIRST_MEGABYTES: u64 = 16;
/// A payload begins with its index and its group.
const STAMP_LEN: usize = 16;

pub struct Settings {
    pub scratch: PathBuf,
    pub period: Duration,
    /// The payloads that a log is loaded with.
    pub bytes: u64,
    pub batch_len: u64,
    pub writers: u64,
}

#[derive(Clone, Copy)]
pub enum Workload {
    Append {
        syncs: bool,
    },
    /// Gets, and then ranges.
    Read,
    /// Of a log with this many times the usual bytes.
    Reopen {
        times: u64,
    },
}

#[derive(Clone, Copy)]
pub struct Cell<'a> {
    pub settings: &'a Settings,
    pub workload: Workload,
    pub groups: u64,
    pub entry_len: usize,
}

impl Cell<'_> {
    /// Gives the workload's figures: entries a second, or the seconds of an opening.
    pub fn run<L: Log>(&self) -> Result<Vec<f64>> {
        let directory = tempfile::tempdir_in(&self.settings.scratch)?;
        let open = |syncs| L::open(directory.path(), syncs);
        let load = |times| -> Result<(L, u64)> {
            let (log, len) = (open(false)?, self.group_len(times * self.settings.bytes));
            self.append(&log, 1, len, Duration::MAX)?;
            log.settle().map(|()| (log, len))
        };
        match self.workload {
            Workload::Append { syncs } => {
                let (log, writers) = (open(syncs)?, self.settings.writers.min(self.groups));
                if syncs {
                    self.pass_first_files(&log)?;
                }
                let began = Instant::now();
                let count = self.append(&log, writers, u32::MAX.into(), self.settings.period)?;
                let rate = count as f64 / began.elapsed().as_secs_f64();
                self.check(&log, 0, 1..1 + self.settings.batch_len).map(|()| vec![rate])
            }
            Workload::Read => {
                let (log, len) = load(1)?;
                self.warm_up(&log, len)?;
                Ok(vec![self.read(&log, len, 1)?, self.read(&log, len, RANGE_LEN)?])
            }
            Workload::Reopen { times } => {
                let len = load(times).map(|(_closed, len)| len)?;
                let reopen = |_| {
                    let began = Instant::now();
                    let log = open(false)?;
                    self.check(&log, self.groups - 1, len..len + 1)?;
                    Ok(began.elapsed().as_secs_f64())
                };
                Ok(vec![median((0..OPENINGS).map(reopen).collect::<Result<_>>()?)])
            }
        }
    }

    /// How many entries each group gets: whole batches, and enough for a range.
    fn group_len(&self, bytes: u64) -> u64 {
        let len = bytes / self.entry_len as u64 / self.groups;
        len.max(RANGE_LEN).next_multiple_of(self.settings.batch_len)
    }

    /// Writes to a group of its own, until the log is in files that were prepared ahead.
    fn pass_first_files<L: Log>(&self, log: &L) -> Result<()> {
        let mut entry = Entry { value: vec![0; 1 << 20], ..Entry::default() };
        (1..=FIRST_MEGABYTES).try_for_each(|index| {
            entry.value[..STAMP_LEN].copy_from_slice(&stamp(self.groups, index));
            log.append(&mut L::Batch::default(), self.groups, slice::from_ref(&entry))
        })
    }

    /// Each writer serves its groups in turn, until they have `len` entries or the period is over.
    fn append<L: Log>(&self, log: &L, writers: u64, len: u64, period: Duration) -> Result<u64> {
        let batch_len = self.settings.batch_len;
        let began = Instant::now();
        let write = |writer: u64| -> Result<u64> {
            let (mut batch, mut count) = (L::Batch::default(), 0);
            let mut entries = self.expected();
            for first in (1..=len).step_by(batch_len as usize) {
                for group in (writer..self.groups).step_by(writers as usize) {
                    for (entry, index) in entries.iter_mut().zip(first..) {
                        entry.value[..STAMP_LEN].copy_from_slice(&stamp(group, index));
                    }
                    log.append(&mut batch, group, &entries)?;
                    count += batch_len;
                    if count % (16 * batch_len) == 0 && began.elapsed() > period {
                        return Ok(count);
                    }
                }
            }
            Ok(count)
        };
        thread::scope(|scope| {
            let threads: Vec<_> = (0..writers).map(|it| scope.spawn(move || write(it))).collect();
            threads.into_iter().map(|it| it.join().map_err(|_| "a writer panicked")?).sum()
        })
    }

    /// Reads every entry once, which fills any cache that the log has.
    fn warm_up(&self, log: &impl Log, len: u64) -> Result<()> {
        let expected = self.expected();
        for group in 0..self.groups {
            for first in (1..=len).step_by(RANGE_LEN as usize) {
                compare(log, &expected, group, first..(first + RANGE_LEN).min(len + 1))?;
            }
        }
        Ok(())
    }

    /// Reads random runs of `run_len` entries for one period.
    fn read(&self, log: &impl Log, len: u64, run_len: u64) -> Result<f64> {
        let (mut rng, expected) = (Rng::with_seed(1), self.expected());
        let (began, mut count) = (Instant::now(), 0);
        while began.elapsed() < self.settings.period {
            for _ in 0..16 {
                let (group, first) = (rng.u64(..self.groups), rng.u64(1..=len + 1 - run_len));
                compare(log, &expected, group, first..first + run_len)?;
                count += run_len;
            }
        }
        Ok(count as f64 / began.elapsed().as_secs_f64())
    }

    fn check(&self, log: &impl Log, group: u64, range: Range<u64>) -> Result<()> {
        compare(log, &self.expected(), group, range)
    }

    /// Apart from its stamp, an entry depends on its slot in its batch alone.
    fn expected(&self) -> Vec<Entry> {
        (0..self.settings.batch_len).map(|slot| self.entry(slot)).collect()
    }

    fn entry(&self, slot: u64) -> Entry {
        let mut value = vec![0; self.entry_len];
        Rng::with_seed(slot).fill(&mut value);
        Entry { value, ..Entry::default() }
    }
}

pub fn median(mut figures: Vec<f64>) -> f64 {
    figures.sort_by(f64::total_cmp);
    figures[figures.len() / 2]
}

fn stamp(group: u64, index: u64) -> [u8; STAMP_LEN] {
    (u128::from(group) << 64 | u128::from(index)).to_le_bytes()
}

fn compare(log: &impl Log, expected: &[Entry], group: u64, range: Range<u64>) -> Result<()> {
    let (mut next, mut is_right) = (range.start, true);
    let visit = |payload: &[u8]| {
        let rest = &expected[(next - 1) as usize % expected.len()].value[STAMP_LEN..];
        is_right &= payload.strip_prefix(&stamp(group, next)) == Some(rest);
        next += 1;
    };
    match range.end - range.start {
        1 => log.get(group, range.start, visit)?,
        _ => log.read(group, range.clone(), visit)?,
    }
    if !is_right || next != range.end {
        return Err(format!("wrong or missing entries in {range:?} of group {group}").into());
    }
    Ok(())
}

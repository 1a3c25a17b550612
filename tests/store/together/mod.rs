//! All features at once, in a region much smaller than its data, whose process is killed again and
//! again: transactions, expiry, indexes, backups, compaction and streams to a second region.
//!
//! The parent compares each backup, and both regions after each kill, with a model. It also watches
//! the child's memory, descriptors and files. `PAGEMEM_TEST_SECONDS=n` goes on for n seconds.

mod gauges;
mod script;
mod worker;

use std::fs;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::time::{Duration, Instant};

use fastrand::Rng;
use pagemem::{CheckpointMode, Region};

use self::gauges::Peaks;
use self::script::{Caches, Model, WRITERS};
use self::worker::Note;
use crate::child::{self, Child, Notes};
use crate::support::*;

const POLL_INTERVAL: Duration = Duration::from_millis(50);
const LONGEST_SHORT_RUN_MS: u64 = 10_000;
/// In a shorter run the data is still growing.
const STEADY_STATE_AFTER: Duration = Duration::from_secs(600);

struct Parent<'a> {
    directory: &'a Path,
    notes: Notes,
    model: Model,
    rng: Rng,
    kills: u64,
}

impl Parent<'_> {
    /// Lets a child work for `time`, and then until it has done some more of each of `wanted`.
    fn run(&mut self, time: Duration, wanted: &[Note]) -> Vec<Peaks> {
        let is_physical = self.kills % 2 == 1;
        let mut child = Child::of_this_test(&format!("{is_physical} {}", self.directory.display()));
        let before = Vec::from_iter(wanted.iter().map(|&note| self.notes.get(note)));
        let (start, mut samples) = (Instant::now(), Vec::new());
        while start.elapsed() < time
            || wanted.iter().zip(&before).any(|(&note, &then)| self.notes.get(note) <= then)
        {
            std::thread::sleep(POLL_INTERVAL);
            assert_eq!(child.status(), None, "the child ended by itself");
            samples.push(Peaks::now(child.id(), self.directory));
            self.check_any_backup();
        }
        assert_eq!(child.kill().unwrap().signal(), Some(libc::SIGKILL));
        self.kills += 1;
        self.check_any_backup();
        self.check_both_regions();
        samples
    }

    fn run_short_children(&mut self, time: Duration) -> Peaks {
        let (start, mut samples) = (Instant::now(), Vec::new());
        while samples.is_empty() || start.elapsed() < time {
            let run_time = Duration::from_millis(self.rng.u64(..LONGEST_SHORT_RUN_MS)).min(time);
            samples.extend(self.run(run_time, &[Note::Done(0)]));
        }
        Peaks::of(&samples)
    }

    fn check_any_backup(&mut self) {
        let backup = self.directory.join(worker::BACKUP);
        if backup.exists() {
            let region = open(&backup);
            self.model.check(&region);
            region.close().unwrap();
            // The child takes the next one as soon as the name is free.
            let checked = self.directory.join("checked");
            fs::rename(backup, &checked).and_then(|()| fs::remove_dir_all(checked)).unwrap();
        }
    }

    /// It takes copies, so that the next child has a crash to recover from.
    fn check_both_regions(&mut self) {
        let copies = [worker::MAIN, worker::REPLICA].map(|it| copy_of(&self.directory.join(it)));
        let [main, replica] = copies.each_ref().map(|copy| open(copy.path()));
        let (items, copy) = (Caches::of(&main).items, script::items_of(&replica));
        (0..script::PARTITIONS).for_each(|number| worker::catch_up(&items, &copy, number).unwrap());

        self.model.check(&main);
        self.model.check_items(&replica);
        for writer in 0..WRITERS {
            let (found, done) = (self.model.steps[writer], self.notes.get(Note::Done(writer)));
            assert!((done..=done + 1).contains(&found), "{found} steps of {done} have survived");
            self.notes.set(Note::Done(writer), found);
        }
    }
}

fn open(directory: &Path) -> Region {
    Region::open(&worker::options(directory).max_size(64 * MIB as u64)).unwrap()
}

#[test]
fn all_features_together_agree_with_a_model_across_kills_and_use_no_more_with_time() {
    if let Some(orders) = child::orders() {
        let (is_physical, directory) = orders.split_once(' ').unwrap();
        let mode = match is_physical.parse().unwrap() {
            true => CheckpointMode::Physical,
            false => CheckpointMode::Delta,
        };
        return worker::work_until_killed(Path::new(directory), mode);
    }
    let time = Duration::from_secs(setting("PAGEMEM_TEST_SECONDS").unwrap_or(0));
    let temporary = tempfile::tempdir().unwrap();
    let (directory, notes) = (temporary.path(), Notes::open(temporary.path()));
    let mut parent = Parent { directory, notes, model: Model::default(), rng: rng(0), kills: 0 };

    // A leak in memory would show only in a long-running child, and a leak on disk across children too.
    let early = parent.run_short_children(time / 3);
    let chores = [Note::Backups, Note::Compactions, Note::Streams, Note::Expired, Note::Replaced];
    let long_run = parent.run(time / 3, &chores);
    let late = parent.run_short_children(time / 3);
    let (first_half, second_half) = long_run.split_at(long_run.len() / 2);
    let (first_half, second_half) = (Peaks::of(first_half), Peaks::of(second_half));

    println!("{} kills, and {:?} transactions", parent.kills, parent.model.steps);
    chores.iter().for_each(|&note| println!("{note:?}: {}", parent.notes.get(note)));
    for peaks in [early, first_half, second_half, late] {
        println!("{peaks:?}");
        peaks.assert_within(Peaks::ALLOWED);
    }
    if time >= STEADY_STATE_AFTER {
        second_half.assert_within(first_half.and_a_quarter());
        late.assert_within(Peaks::of(&[early, first_half]).and_a_quarter());
    }
}

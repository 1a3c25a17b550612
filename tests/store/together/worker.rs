//! The child: writers, readers and maintenance, each on a thread of its own.

use std::path::Path;
use std::time::Duration;
use std::{fs, thread};

use fastrand::Rng;
use pagemem::{
    Cache, CheckpointMode, ErrorKind, Field, IndexRange, Metric, Options, Region, Result, Row,
    RowBuilder, Transaction,
};

use super::script::{self, ACCOUNTS, Caches, GRADES, PARTITIONS, Step, WRITERS, amount};
use crate::child::Notes;
use crate::support::*;

pub const MAIN: &str = "main";
pub const REPLICA: &str = "replica";
/// A finished backup. The parent removes it.
pub const BACKUP: &str = "backup";

/// Counts that go on from one child to the next.
#[derive(Clone, Copy, Debug)]
pub enum Note {
    Backups,
    Compactions,
    Streams,
    Expired,
    Replaced,
    /// A writer's acknowledged steps.
    Done(usize),
}

impl From<Note> for usize {
    fn from(note: Note) -> Self {
        match note {
            Note::Backups => 0,
            Note::Compactions => 1,
            Note::Streams => 2,
            Note::Expired => 3,
            Note::Replaced => 4,
            Note::Done(writer) => 5 + writer,
        }
    }
}

pub fn options(directory: &Path) -> Options {
    (sized(4 * MIB, 4 * KIB).path(directory).lock_timeout(Duration::from_secs(120)))
        .wal_size(16 * MIB as u64)
        .wal_archive_size(16 * MIB as u64)
}

pub fn catch_up(ahead: &Cache, behind: &Cache, partition: u32) -> Result<()> {
    let (ahead, behind) = (ahead.partition(partition)?, behind.partition(partition)?);
    let (mut supply, mut demand) = (ahead.supply(behind.status()?.position)?, behind.demand()?);
    let mut buffer = vec![0; 64 * KIB];
    loop {
        match supply.read(&mut buffer)? {
            0 => return demand.finish(),
            len => demand.write(&buffer[..len])?,
        }
    }
}

fn until_no_deadlock<T>(region: &Region, work: impl Fn(&mut Transaction) -> Result<T>) -> T {
    loop {
        match work(&mut region.transaction().unwrap()) {
            Err(error) if error.kind() == ErrorKind::Deadlock => {}
            outcome => return outcome.unwrap(),
        }
    }
}

struct Worker<'a> {
    directory: &'a Path,
    notes: Notes,
    main: Region,
    caches: Caches,
    replica: Region,
}

impl Worker<'_> {
    fn write(&self, writer: usize) {
        let first = amount(self.caches.accounts.get(script::steps_key(writer)).unwrap());
        for number in first as u64.. {
            let step = Step::of(writer, number);
            until_no_deadlock(&self.main, |transaction| step.run(&self.caches, transaction));
            self.notes.set(Note::Done(writer), number + 1);
        }
    }

    fn read(&self, rng: &mut Rng) {
        let total = until_no_deadlock(&self.main, |transaction| {
            let balance = |it| transaction.get(&self.caches.accounts, key(0, it)).map(amount);
            (0..ACCOUNTS).map(balance).sum::<Result<i64>>()
        });
        assert_eq!(total, 0, "a transaction saw half a transfer");

        let grade = rng.i32(0..GRADES);
        let bound = RowBuilder::new().field(grade).build();
        let mut cursor =
            self.caches.items.scan_index("by_grade", IndexRange::equal(&bound)).unwrap();
        while let Some((key, row)) = cursor.next_entry().unwrap() {
            let fields = [0, 1, 2].map(|position| Row::new(row).field(position).unwrap());
            let [Field::Int32(found), Field::Int64(serial), Field::Bytes(body)] = fields else {
                panic!("{} has the fields {fields:?}", show(key));
            };
            assert_eq!(found, grade);
            assert!(body == value(key, serial as u64, body.len()), "{} is torn", show(key));
        }
        rest(rng, 20);
    }

    fn back_up(&self, rng: &mut Rng) {
        let (unfinished, finished) =
            (self.directory.join("unfinished"), self.directory.join(BACKUP));
        rest(rng, 3000);
        if !finished.exists() {
            // A kill may have come between the backup and its new name.
            if unfinished.exists() {
                fs::remove_dir_all(&unfinished).unwrap();
            }
            self.main.backup(&unfinished).unwrap();
            fs::rename(unfinished, finished).unwrap();
            self.count(Note::Backups, 1);
        }
    }

    fn compact(&self, rng: &mut Rng) {
        rest(rng, 2000);
        [&self.main, &self.replica].into_iter().for_each(|region| region.compact().unwrap());
        self.count(Note::Compactions, 1);
    }

    fn rebalance(&self, copy: &Cache, rng: &mut Rng) {
        match catch_up(&self.caches.items, copy, rng.u32(..PARTITIONS)) {
            Ok(()) => self.count(Note::Streams, 1),
            Err(error) => assert_eq!(error.kind(), ErrorKind::StartAgain, "{error}"),
        }
        rest(rng, 200);
    }

    fn report(&self, note: Note, metric: Metric, rng: &mut Rng) {
        let before = self.main.metric(metric).unwrap();
        rest(rng, 500);
        self.count(note, self.main.metric(metric).unwrap() - before);
    }

    fn count(&self, note: Note, more: u64) {
        self.notes.set(note, self.notes.get(note) + more);
    }
}

fn rest(rng: &mut Rng, longest_ms: u64) {
    thread::sleep(Duration::from_millis(rng.u64(..longest_ms)));
}

pub fn work_until_killed(directory: &Path, mode: CheckpointMode) {
    let open = |name| Region::open(&options(&directory.join(name)).checkpoint_mode(mode)).unwrap();
    let (main, replica) = (open(MAIN), open(REPLICA));
    let (caches, copy) = (Caches::of(&main), script::items_of(&replica));
    let worker = Worker { directory, notes: Notes::open(directory), main, caches, replica };
    let chores: [Chore<'_>; _] = [
        &|rng| worker.read(rng),
        &|rng| worker.back_up(rng),
        &|rng| worker.compact(rng),
        &|rng| worker.rebalance(&copy, rng),
        &|rng| worker.report(Note::Expired, Metric::EntriesExpired, rng),
        &|rng| worker.report(Note::Replaced, Metric::PagesReplaced, rng),
    ];
    beside(&chores, || on_threads(WRITERS, |writer| worker.write(writer)));
}

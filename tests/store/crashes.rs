//! A writing process is killed again and again, and its directory is never closed.
//!
//! Each of its threads follows a script of steps on keys of its own, and notes in a file how far it
//! has come. After a kill, a copy of the directory must hold exactly what some number of each
//! thread's steps leave. The next process recovers the original, and goes on from there.

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fs, thread};

use fastrand::Rng;
use pagemem::{Cache, CheckpointMode, KeyRange, Options, Order, Region, WalMode};

use crate::child::{self, Child, Notes};
use crate::support::*;

const WRITERS: usize = 2;
const KEYS_PER_WRITER: usize = 3000;
/// Caches below this number are shared. The writer clears and drops the one of this number.
const OWN: usize = 2;

/// A cache, and the number of a key in it.
type Place = (usize, usize);
/// For each of a writer's entries, the step that put it and the length of its value.
type State = BTreeMap<Place, (u64, usize)>;

enum Step {
    /// Puts of some length and removes, in a batch if there are several.
    Write(Vec<(Place, Option<usize>)>),
    Clear,
    DropAndCreate,
    Sync,
}

impl Step {
    fn of(writer: usize, step: u64) -> Self {
        let mut rng = rng(step * WRITERS as u64 + writer as u64);
        let count = match rng.u32(..2000) {
            0..2 => return Self::Clear,
            2..4 => return Self::DropAndCreate,
            4..8 => return Self::Sync,
            8..12 => 400,
            12..400 => rng.usize(2..20),
            _ => 1,
        };
        let write = |_| {
            let place = (rng.usize(..=OWN), rng.usize(..KEYS_PER_WRITER) * WRITERS + writer);
            let len = match rng.u8(..10) {
                0..2 => None,
                2..4 => Some(300),
                4..8 => Some(rng.usize(8..220)),
                _ => Some(rng.usize(8..5000)),
            };
            (place, len)
        };
        Self::Write((0..count).map(write).collect())
    }

    fn apply(self, step: u64, state: &mut State) {
        match self {
            Self::Write(writes) => writes.into_iter().for_each(|(place, len)| match len {
                Some(len) => _ = state.insert(place, (step, len)),
                None => _ = state.remove(&place),
            }),
            Self::Clear | Self::DropAndCreate => state.retain(|&(cache, _), _| cache != OWN),
            Self::Sync => {}
        }
    }
}

fn key_of(number: usize) -> Vec<u8> {
    key(if number.is_multiple_of(5) { 200 } else { 0 }, number)
}

fn own_name(writer: usize) -> String {
    format!("own {writer}")
}

fn caches_of(region: &Region, writer: usize) -> [Cache; OWN + 1] {
    let own = (&*own_name(writer), ORDERS[writer % 2], 2);
    [("hashed", Order::Hash, 3), ("sorted", Order::Key, 1), own].map(|(name, order, parts)| {
        region.cache(name, &Options::new().order(order).partitions(parts)).unwrap()
    })
}

#[derive(Clone, Copy)]
enum Note {
    /// 1 once the child is opening the region, and 2 once it has.
    Stage,
    /// How many steps a writer has finished.
    Done(usize),
    /// How many of them it has synced.
    Synced(usize),
}

impl From<Note> for usize {
    fn from(note: Note) -> Self {
        match note {
            Note::Stage => 0,
            Note::Done(writer) => 2 * writer + 1,
            Note::Synced(writer) => 2 * writer + 2,
        }
    }
}

fn steps_done(notes: &Notes) -> u64 {
    (0..WRITERS).map(|writer| notes.get(Note::Done(writer))).sum()
}

fn write_until_killed(region: &Region, notes: &Notes, writer: usize) {
    let mut caches = caches_of(region, writer);
    for step in notes.get(Note::Done(writer)).. {
        let value_of = |number, len| value(&key_of(number), step, len);
        match Step::of(writer, step) {
            Step::Write(writes) => match writes[..] {
                [((cache, number), Some(len))] => {
                    caches[cache].put(key_of(number), value_of(number, len)).unwrap();
                }
                [((cache, number), None)] => _ = caches[cache].remove(key_of(number)).unwrap(),
                _ => {
                    let mut batch = region.batch().unwrap();
                    for ((cache, number), len) in writes {
                        let (cache, key) = (&caches[cache], key_of(number));
                        match len {
                            Some(len) => batch.put(cache, key, value_of(number, len)).unwrap(),
                            None => batch.remove(cache, key).unwrap(),
                        }
                    }
                    batch.commit().unwrap();
                }
            },
            Step::Clear => caches[OWN].clear().unwrap(),
            Step::DropAndCreate => {
                assert!(region.drop_cache(&own_name(writer)).unwrap());
                caches = caches_of(region, writer);
            }
            Step::Sync => {
                region.sync().unwrap();
                notes.set(Note::Synced(writer), step + 1);
            }
        }
        notes.set(Note::Done(writer), step + 1);
    }
}

/// When a child is killed.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Moment {
    Anywhere,
    /// Once a checkpoint has written its pages.
    Committing,
    /// Just after a checkpoint's commit.
    Merging,
    /// Far from the last checkpoint, in a large region. Recovery in a small one then takes
    /// checkpoints of its own.
    AfterLongLog,
    Recovering,
}

fn options(wal_mode: WalMode, is_large: bool, directory: &Path) -> Options {
    let options = match is_large {
        true => sized(64 * MIB, KIB).wal_size(32 * MIB as u64),
        false => (sized(4 * MIB, KIB).wal_size(MIB as u64))
            .checkpoint_interval(Duration::from_millis(5))
            .checkpoint_buffer_size(64 * KIB as u64),
    };
    options.wal_mode(wal_mode).path(directory)
}

fn play_the_child(wal_mode: WalMode, orders: &str) {
    let (is_physical, orders) = orders.split_once(' ').unwrap();
    let mode = if is_physical == "true" { CheckpointMode::Physical } else { CheckpointMode::Delta };
    let (is_large, directory) = orders.split_once(' ').unwrap();
    let (is_large, directory) = (is_large.parse().unwrap(), Path::new(directory));
    let notes = Notes::open(directory);
    notes.set(Note::Stage, 1);
    let options = options(wal_mode, is_large, &directory.join("region")).checkpoint_mode(mode);
    let region = Region::open(&options).unwrap();
    notes.set(Note::Stage, 2);
    on_threads(WRITERS, |writer| write_until_killed(&region, &notes, writer));
}

struct Parent {
    wal_mode: WalMode,
    directory: PathBuf,
    notes: Notes,
    rng: Rng,
    /// For each writer, how many steps were last found in the directory, and what they leave.
    writers: [(u64, State); WRITERS],
}

impl Parent {
    fn run_and_kill(&mut self, moment: Moment) {
        self.notes.set(Note::Stage, 0);
        for (writer, &(steps, _)) in self.writers.iter().enumerate() {
            self.notes.set(Note::Done(writer), steps);
            self.notes.set(Note::Synced(writer), steps);
        }
        let (notes, region) = (&self.notes, self.directory.join("region"));
        let manifest = || fs::metadata(region.join("manifest")).map(|it| it.ino()).ok();
        let steps = if moment == Moment::AfterLongLog { 3000 } else { self.rng.u64(1..1500) };
        let enough = steps_done(notes) + steps;

        let is_large = moment == Moment::AfterLongLog;
        let orders = format!("{} {is_large} {}", self.rng.bool(), self.directory.display());
        let mut child = Child::of_this_test(&orders);
        match moment {
            Moment::Recovering => child.wait_until(|| notes.get(Note::Stage) > 0),
            _ => child.wait_until(|| steps_done(notes) >= enough),
        }
        let (old_manifest, next_manifest) = (manifest(), region.join("manifest.tmp"));
        let has_committed = || manifest() != old_manifest;
        match moment {
            Moment::Anywhere | Moment::AfterLongLog => {}
            Moment::Committing => child.wait_until(|| next_manifest.exists() || has_committed()),
            Moment::Merging => child.wait_until(has_committed),
            Moment::Recovering if self.rng.bool() => {
                child.wait_until(|| has_committed() || notes.get(Note::Stage) > 1);
            }
            Moment::Recovering => thread::sleep(Duration::from_micros(self.rng.u64(..20_000))),
        }
        assert_eq!(child.kill().unwrap().signal(), Some(libc::SIGKILL));
    }

    fn check_a_copy(&mut self, moment: Moment) {
        let copy = copy_of(&self.directory.join("region"));
        let region = Region::open(&options(self.wal_mode, true, copy.path())).unwrap();
        region.verify().unwrap();
        for (writer, (steps, state)) in self.writers.iter_mut().enumerate() {
            let found = state_in(&region, writer);
            let done = self.notes.get(Note::Done(writer));
            let promised = match self.wal_mode {
                WalMode::None => self.notes.get(Note::Synced(writer)),
                _ => done,
            };
            let least = found.values().map(|(step, _)| step + 1).fold(promised, u64::max);
            while *steps < least || *state != found {
                // One more step than those done may have been under way.
                assert!(
                    *steps <= done,
                    "killed {moment:?}, writer {writer} has what none of steps {promised} to {} leave",
                    done + 1
                );
                Step::of(writer, *steps).apply(*steps, state);
                *steps += 1;
            }
        }
    }
}

fn state_in(region: &Region, writer: usize) -> State {
    let mut state = State::new();
    for (cache, handle) in caches_of(region, writer).iter().enumerate() {
        for (key, value) in scan(handle, KeyRange::all()).unwrap() {
            if number_of(&key) % WRITERS == writer {
                state.insert((cache, number_of(&key)), (version_of(&key, &value), value.len()));
            }
        }
    }
    state
}

fn kill_again_and_again(wal_mode: WalMode, cycles: usize) {
    use Moment::*;
    if let Some(orders) = child::orders() {
        return play_the_child(wal_mode, &orders);
    }
    let temporary = tempfile::tempdir().unwrap();
    let directory = temporary.path().to_owned();
    let (notes, rng) = (Notes::open(&directory), rng(wal_mode as u64));
    let mut parent = Parent { wal_mode, directory, notes, rng, writers: Default::default() };
    let cycle = [Anywhere, Committing, Merging, Recovering, AfterLongLog, Recovering, Recovering];
    for moment in cycle.repeat(scaled(cycles)) {
        parent.run_and_kill(moment);
        parent.check_a_copy(moment);
    }
    assert!(parent.writers.iter().all(|(_, state)| !state.is_empty()), "nothing ever survived");
}

#[test]
fn with_a_wal_a_kill_loses_nothing_acknowledged_and_splits_no_batch() {
    kill_again_and_again(WalMode::LogOnly, 4);
}

#[test]
fn with_a_synced_wal_a_kill_loses_nothing_acknowledged_and_splits_no_batch() {
    kill_again_and_again(WalMode::Fsync, 1);
}

#[test]
fn without_a_wal_a_kill_goes_back_to_a_whole_state_no_older_than_the_last_sync() {
    kill_again_and_again(WalMode::None, 3);
}

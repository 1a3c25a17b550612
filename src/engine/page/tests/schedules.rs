//! Threads at random work, on a disk that crashes again and again.

use std::env;

use fastrand::Rng;

use super::client::{Client, Crash, StepGenerator};
use super::model::{Model, Name, ScriptStep};
use super::*;
use crate::storage::Engine;

const SHARED: [Name; 2] = ["key2", "hash1"];
/// Each thread creates, clears and drops one of these.
const PRIVATE: [Name; 3] = ["hash-a1", "key-b1", "hash-c3"];
const CRASHES_PER_DISK: u64 = 20;

/// What the thread `owner` has written of a region.
fn share_of(region: &Model, owner: usize) -> Model {
    let mut share = region.clone();
    share.0.retain(|name, _| SHARED.contains(&&**name) || name == PRIVATE[owner]);
    share.0.values_mut().for_each(|entries| entries.retain(|key, _| key[0] == owner as u8));
    share
}

/// What else goes wrong before a crash.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Trouble {
    None,
    FullDisk,
    Error(Fault),
}

impl Trouble {
    fn plan(rng: &mut Rng, disk: &SimDisk) -> Self {
        let errors = [Fault::Io, Fault::NoSpace, Fault::FailedSync].map(Self::Error);
        let trouble =
            [&[Self::None; 5][..], &[Self::FullDisk; 2], &errors].concat()[rng.usize(..10)];
        match trouble {
            Self::None => {}
            Self::FullDisk => disk.set_capacity(disk.used_bytes() + rng.u64(..60_000)),
            Self::Error(fault) => disk.inject(disk.operations() + rng.u64(..200), fault),
        }
        trouble
    }
}

fn work(
    client: &mut Client,
    engine: &PageEngine,
    disk: &SimDisk,
    mut generator: StepGenerator,
    trouble: Trouble,
) {
    let own = PRIVATE[usize::from(generator.owner)];
    for _ in 0..40 {
        let step = match generator.rng.u8(..100) {
            0..2 => ScriptStep::Checkpoint,
            2..5 => ScriptStep::Sync,
            5 => ScriptStep::Drop(own),
            6 => ScriptStep::Clear(own),
            7..14 => ScriptStep::Create(own),
            14 => generator.batch(40),
            15..25 => generator.batch(4),
            25 => ScriptStep::Compact,
            _ => ScriptStep::Write(generator.change()),
        };
        client.run(engine, disk, &[step]);
        // A failed sync may bring back an earlier copy of an uncommitted page.
        if !matches!(trouble, Trouble::Error(Fault::Io | Fault::FailedSync)) {
            client.assert_reads_right(engine, &generator.change());
        }
    }
    for error in &client.errors {
        let is_expected = [ErrorKind::Io, ErrorKind::DiskFull].contains(&error.kind());
        assert!(is_expected && trouble != Trouble::None, "{error}");
    }
}

fn random_setup(rng: &mut Rng) -> Setup {
    let tiny = Setup::tiny([WalMode::Fsync, WalMode::LogOnly, WalMode::None][rng.usize(..3)]);
    Setup {
        checkpoint_mode: [CheckpointMode::Delta, CheckpointMode::Physical][rng.usize(..2)],
        max_size: tiny.max_size + rng.u64(16..200) * 1024,
        wal_size: rng.u64(32..256) << 10,
        archive_size: rng.u64(..3) * (20 << 10),
        sync_interval: if rng.bool() { NEVER } else { Duration::from_millis(1) },
        buffer_size: rng.u64(..16) << 10,
        ..tiny
    }
}

/// Asserts that each thread's work has survived up to some step, and that no step has survived
/// which began after a lost one had ended.
fn assert_is_a_prefix(clients: &[Client], crash: Crash, found: &Model) {
    let (mut last_kept, mut first_lost) = (0, u64::MAX);
    for (owner, client) in clients.iter().enumerate() {
        let counts = client.assert_permits(crash, &share_of(found, owner));
        let kept = client.steps[..*counts.start()].last();
        last_kept = last_kept.max(kept.map_or(0, |(_, time)| time.start));
        let lost = client.steps.get(*counts.end());
        first_lost = first_lost.min(lost.map_or(u64::MAX, |(_, time)| time.end));
    }
    assert!(last_kept < first_lost, "a write has survived one that came before it");
}

fn crash_again_and_again(seed: u64) {
    let mut rng = Rng::with_seed(seed);
    let mut disk = SimDisk::new(seed);
    if seed.is_multiple_of(5) {
        disk.refuse_mappings();
    }
    let mut setup = random_setup(&mut rng);
    let mut engine = setup.open(&disk).unwrap();
    let mut state = Model::default();
    SHARED.into_iter().for_each(|name| state.run(&engine, &ScriptStep::Create(name)));
    engine.sync().unwrap();

    for number in 0..CRASHES_PER_DISK {
        let trouble = Trouble::plan(&mut rng, &disk);
        let _case = Case(format!("seed {seed}, crash {number}, {trouble:?}, {setup:?}"));
        disk.inject(disk.operations() + rng.u64(..400), Fault::Kill);
        let clients = thread::scope(|scope| {
            let threads = [0, 1, 2].map(|owner| {
                let mut client = Client::new(setup.wal_mode, share_of(&state, owner));
                let engine = &engine;
                let disk = &disk;
                let caches = [&SHARED[..], &[PRIVATE[owner]]].concat();
                let generator = StepGenerator { rng: rng.fork(), owner: owner as u8, caches };
                scope.spawn(move || {
                    work(&mut client, engine, disk, generator, trouble);
                    client
                })
            });
            threads.map(|thread| thread.join().unwrap())
        });

        // Now and then the power is cut in the recovery instead, or there too.
        let is_cut_in_recovery = rng.u8(..4) == 0;
        let first = if is_cut_in_recovery && rng.bool() { Crash::Kill } else { Crash::PowerCut };
        disk = first.strike(&disk);
        disk.set_capacity(u64::MAX);
        setup = random_setup(&mut rng);
        if is_cut_in_recovery {
            disk.inject(rng.u64(..120), Fault::Kill);
            let opened = setup.open(&disk).inspect_err(|error| assert!(disk.is_down(), "{error}"));
            disk = disk.power_cut();
            drop(opened);
        }
        engine = setup.open(&disk).unwrap();
        engine.verify().unwrap();
        state = Model::of(&engine).unwrap();
        assert_is_a_prefix(&clients, Crash::PowerCut, &state);
    }
}

/// `PAGEMEM_CUTS` sets the number of power cuts, and `PAGEMEM_SEED` the first disk's seed.
#[test]
fn threads_at_random_work_survive_power_cut_after_power_cut() {
    let number = |name, default| env::var(name).map_or(default, |it| it.parse::<u64>().unwrap());
    let (first, cuts) = (number("PAGEMEM_SEED", 0), number("PAGEMEM_CUTS", 2000));
    (first..first + cuts.div_ceil(CRASHES_PER_DISK)).for_each(crash_again_and_again);
}

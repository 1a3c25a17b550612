//! A host that keeps the log itself, and replays it from the applied indexes.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use fastrand::Rng;

use super::super::model::{Bytes, Entries, Name, get, noise, open_cache, scan};
use super::*;
use crate::storage::{Applied, Engine, ExternalLog, Progress, Write, Writes};

/// Each group has a cache of its own.
const GROUPS: [(u64, Name); 2] = [(0, "hash2"), (u64::MAX, "key1")];

/// The writes of a log's entry. They follow from what the entries before have left, so one that is
/// skipped or applied twice changes all that comes after. Some entries have none.
fn command(index: u64, read: impl Fn(&[u8]) -> Result<Option<Bytes>>) -> Result<Entries> {
    let mut rng = Rng::with_seed(index);
    let rewrite = |_| {
        let key = [rng.u8(..40)];
        let seed = xxhash_rust::xxh3::xxh3_64_with_seed(&read(&key)?.unwrap_or_default(), index);
        Ok((key.into(), noise(seed, rng.usize(8..1500))))
    };
    (0..index % 5).map(rewrite).collect()
}

fn model_after(index: u64) -> Entries {
    (1..=index).fold(Entries::new(), |mut entries, index| {
        entries.extend(command(index, |key| Ok(entries.get(key).cloned())).unwrap());
        entries
    })
}

fn apply_next(engine: &PageEngine, (group, name): (u64, Name)) -> Result<()> {
    let cache = open_cache(engine, name)?;
    let index = engine.progress(group)?.applied + 1;
    let entries = command(index, |key| get(&*cache, key))?;
    let writes = entries.iter().map(|(key, value)| Write {
        cache: cache.id(),
        key,
        value: Some(value),
        ttl: None,
    });
    engine.commit_applied(&writes.collect(), Owner::NOBODY, Applied { group, index })
}

/// Asserts that a group's cache is as its applied index says, and gives that.
#[track_caller]
fn checked_index(engine: &PageEngine, (group, name): (u64, Name)) -> u64 {
    let applied = engine.progress(group).unwrap().applied;
    assert!(scan(&open_cache(engine, name).unwrap()).unwrap() == model_after(applied), "{applied}");
    applied
}

fn mark(engine: &PageEngine, group: u64, index: u64) -> Result<()> {
    engine.commit_applied(&Writes::default(), Owner::NOBODY, Applied { group, index })
}

fn sweep_power_cuts(setup: Setup) {
    const LAST: u64 = 45;
    sweep(Fault::PowerCut, SimDisk::new, |disk| {
        let mut truncated = [0; GROUPS.len()];
        let outcome = setup.open(disk).and_then(|engine| {
            (1..=LAST).try_for_each(|index| {
                for (group, truncated) in GROUPS.into_iter().zip(&mut truncated) {
                    apply_next(&engine, group)?;
                    *truncated = engine.progress(group.0)?.durable;
                }
                if index % 20 == 0 { engine.checkpoint() } else { Ok(()) }
            })
        });
        assert!(outcome.is_ok() && truncated[0] >= 40 || disk.is_down(), "{outcome:?}");
        let engine = setup.open(&disk.power_cut()).unwrap();
        for (group, truncated) in GROUPS.into_iter().zip(truncated) {
            let applied = checked_index(&engine, group);
            assert!(applied >= truncated, "{applied} lies in the log that was truncated");
            assert_eq!(engine.progress(group.0).unwrap().durable, applied);
            (applied..LAST).for_each(|_| apply_next(&engine, group).unwrap());
            assert_eq!(checked_index(&engine, group), LAST);
        }
        engine.verify().unwrap();
    });
}

#[test]
fn after_a_power_cut_at_any_operation_a_replay_from_the_durable_index_ends_as_the_model() {
    sweep_power_cuts(Setup::tiny(WalMode::None));
}

#[test]
fn a_replay_from_the_durable_index_ends_as_the_model_with_checkpoints_in_place_too() {
    sweep_power_cuts(Setup { wal_size: 256 << 10, ..Setup::tiny(WalMode::None).physical() });
}

#[test]
fn checkpoints_that_race_with_groups_have_each_batch_with_its_index() {
    let setup = Setup::roomy(WalMode::None);
    let mut disk = SimDisk::new(0);
    for _ in 0..30 {
        let engine = setup.open(&disk).unwrap();
        let is_over = AtomicBool::new(false);
        let before = GROUPS.map(|group| checked_index(&engine, group));
        disk = thread::scope(|scope| {
            for (group, before) in GROUPS.into_iter().zip(before) {
                let (engine, is_over) = (&engine, &is_over);
                scope.spawn(move || {
                    while !is_over.load(SeqCst) && engine.progress(group.0)?.applied < before + 100
                    {
                        apply_next(engine, group)?;
                    }
                    Ok::<(), crate::Error>(())
                });
            }
            eventually(|| {
                engine.checkpoint().unwrap();
                engine.progress(GROUPS[1].0).unwrap().durable > before[1]
            });
            is_over.store(true, SeqCst);
            disk.power_cut()
        });
    }
}

#[test]
fn an_index_is_durable_only_once_its_checkpoint_is_committed() {
    let disk = SimDisk::new(0);
    let engine = Setup::roomy(WalMode::None).open(&disk).unwrap();
    mark(&engine, 3, 10).unwrap();
    thread::scope(|scope| {
        let stall = Stall::begin(&disk, Fault::StallWrites);
        let checkpoint = scope.spawn(|| engine.checkpoint());
        disk.wait_until_stalled();
        mark(&engine, 3, 11).unwrap();
        assert_eq!(engine.progress(3).unwrap(), Progress { group: 3, applied: 11, durable: 0 });
        drop(stall);
        checkpoint.join().unwrap().unwrap();
    });
    assert_eq!(engine.groups().unwrap(), [Progress { group: 3, applied: 11, durable: 10 }]);
}

#[test]
fn closing_stores_an_index_alone_and_a_region_with_a_wal_keeps_but_refuses_indexes() {
    let disk = SimDisk::new(0);
    mark(&Setup::roomy(WalMode::None).open(&disk).unwrap(), 3, 10).unwrap();
    for wal_mode in [WalMode::LogOnly, WalMode::Fsync] {
        let engine = Setup::roomy(wal_mode).open(&disk).unwrap();
        assert_eq!(engine.groups().unwrap(), [Progress { group: 3, applied: 10, durable: 10 }]);
        assert_fails(mark(&engine, 3, 11), ErrorKind::InvalidArgument, "wal_mode=none");
        assert_fails(engine.forget_group(3), ErrorKind::InvalidArgument, "wal_mode=none");
        engine.checkpoint().unwrap();
    }
}

#[test]
fn a_batch_is_refused_whole_with_an_old_index_and_a_refused_batch_sets_none() {
    let engine = Setup::tiny(WalMode::None).in_memory().unwrap();
    let cache = open_cache(&engine, "hash1").unwrap();
    let commit = |index, value: &[u8]| {
        let write = Write { cache: cache.id(), key: b"key", value: Some(value), ttl: None };
        engine.commit_applied(
            &Writes::from_iter([write]),
            Owner::NOBODY,
            Applied { group: 1, index },
        )
    };
    assert_fails(commit(0, b"none"), ErrorKind::InvalidArgument, "0 is not above");
    commit(5, b"first").unwrap();
    assert_fails(commit(5, b"again"), ErrorKind::InvalidArgument, "group 1 is 5");
    assert_fails(commit(6, &[0; 1 << 20]), ErrorKind::RegionFull, "max_size");
    assert_eq!(get(&*cache, b"key").unwrap().as_deref(), Some(&b"first"[..]));
    assert_eq!(engine.groups().unwrap(), [Progress { group: 1, applied: 5, durable: 0 }]);
    engine.forget_group(1).unwrap();
    assert_eq!(engine.groups().unwrap(), []);
    commit(1, b"anew").unwrap();
}

#[test]
fn a_group_that_is_forgotten_is_gone_with_the_next_checkpoint() {
    let setup = Setup::roomy(WalMode::None);
    let disk = SimDisk::new(0);
    let engine = setup.open(&disk).unwrap();
    mark(&engine, 3, 10).and_then(|()| engine.checkpoint()).unwrap();
    engine.forget_group(3).unwrap();
    assert_eq!(engine.groups().unwrap(), [Progress { group: 3, applied: 0, durable: 10 }]);
    engine.checkpoint().unwrap();
    assert_eq!(engine.groups().unwrap(), []);
    assert_eq!(setup.open(&disk.power_cut()).unwrap().groups().unwrap(), []);
}

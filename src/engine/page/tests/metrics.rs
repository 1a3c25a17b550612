//! Each metric moves with what it measures.

use super::model::{KeyChange, Model, ScriptStep, open_cache, put};
use super::*;
use crate::metrics::Metric::{self, *};
use crate::storage::{Engine, Lookup, Ttl};

fn remove(cache: &'static str, number: u32) -> ScriptStep {
    ScriptStep::Write(KeyChange { cache, key: number.to_be_bytes().into(), value: None })
}

fn read(engine: &PageEngine) -> impl Fn(Metric) -> u64 {
    |metric| engine.metric(metric).unwrap()
}

#[test]
fn gets_are_counted_once_for_their_cache_and_stay_counted_after_a_drop() {
    let engine = Setup::roomy(WalMode::None).in_memory().unwrap();
    let [first, second] = ["hash1", "key1"].map(|name| open_cache(&engine, name).unwrap());
    first.write(b"long", &[7; 5000], Owner::NOBODY).unwrap();
    first.read_to_vec(b"long").unwrap();
    first.read(b"none", &mut []).unwrap();
    first.read_many(&[b"a", b"long", b"b"], &mut [], &mut [Lookup::Absent; 3]).unwrap();
    first.read(b"long", &mut [0; 9]).unwrap();
    first.read_many(&[b"long"], &mut [0; 9], &mut [Lookup::Absent]).unwrap();
    second.read(b"long", &mut []).unwrap();
    second.write_with_ttl(b"brief", b"", Ttl::from_ms(1000), Owner::NOBODY).unwrap();
    engine.advance_clock(2000).unwrap();
    eventually(|| second.metric(EntriesExpired).unwrap() == 1);

    let metrics = [Hits, Misses, Entries, EntriesExpired];
    assert_eq!(metrics.map(|it| first.metric(it).unwrap()), [2, 3, 1, 0]);
    assert_eq!(metrics.map(|it| second.metric(it).unwrap()), [0, 1, 0, 1]);
    assert_eq!(metrics.map(read(&engine)), [2, 4, 1, 1]);
    engine.drop_cache("hash1").unwrap();
    assert_eq!(metrics.map(read(&engine)), [2, 4, 0, 1]);
    assert_fails(first.metric(Hits), ErrorKind::Closed, "dropped");
}

#[test]
fn the_list_has_what_single_calls_give_and_no_more() {
    let setup = Setup::roomy(WalMode::None);
    for engine in [setup.in_memory().unwrap(), setup.open(&SimDisk::new(0)).unwrap()] {
        (0..900)
            .for_each(|at| put(["hash2", "key1"][at as usize % 2], at, 300).run(&engine).unwrap());
        let mut expected = Vec::new();
        expected.extend(Metric::ALL.iter().map(|&it| (None, it, engine.metric(it).unwrap())));
        for name in ["hash2", "key1"] {
            for &metric in Metric::ALL {
                let value = open_cache(&engine, name).unwrap().metric(metric);
                match metric.is_of_caches() {
                    true => expected.push((Some(name.to_owned()), metric, value.unwrap())),
                    false => assert_fails(value, ErrorKind::InvalidArgument, metric.name()),
                }
            }
        }
        let listed =
            engine.metrics().unwrap().into_iter().map(|it| (it.cache, it.metric, it.value));
        assert_eq!(listed.collect::<Vec<_>>(), expected);
    }
}

#[test]
fn the_fill_falls_with_removals_and_leaves_free_pages_out() {
    let tiny = Setup::tiny(WalMode::None).open(&SimDisk::new(0)).unwrap();
    for engine in [Setup::roomy(WalMode::None).in_memory().unwrap(), tiny] {
        let run = |step: ScriptStep| step.run(&engine).unwrap();
        let [sparse, dense] = ["hash2", "key1"].map(|name| open_cache(&engine, name).unwrap());
        (0..6000).for_each(|at| run(put("hash2", at, 70)));
        (0..3000).for_each(|at| run(put("key1", at, 70)));
        assert!(sparse.metric(FillPercent).unwrap() > 85);
        (0..6000).filter(|at| at % 4 > 0).for_each(|at| run(remove("hash2", at)));
        (0..2000).for_each(|at| run(remove("key1", at)));
        let fills = [&sparse, &dense].map(|it| it.metric(FillPercent).unwrap());
        assert!((25..40).contains(&fills[0]) && fills[1] > 88, "{fills:?}");
        assert!((fills[0] + 1..fills[0] + 20).contains(&read(&engine)(FillPercent)));
        let is_stored = engine.region.checkpointer().is_some();
        assert_eq!(dense.metric(PagesFree).unwrap() > 150, is_stored);
        let of_caches = sparse.metric(PagesUsed).unwrap() + dense.metric(PagesUsed).unwrap();
        assert_eq!(read(&engine)(PagesUsed) - of_caches, 1 + u64::from(is_stored));
    }
}

#[test]
fn memory_and_the_disk_are_accounted_for_through_a_checkpoint_and_a_crash() {
    let setup = Setup::roomy(WalMode::Fsync);
    let disk = SimDisk::new(0);
    let engine = setup.open(&disk).unwrap();
    let mut model = Model::default();
    let metric = read(&engine);
    model.run(&engine, &ScriptStep::Create("hash1"));
    (0..200).for_each(|at| model.run(&engine, &put("hash1", at, 900)));
    let pages = metric(MemoryPagesBytes);
    assert_eq!(pages, (metric(PagesUsed) - 2) * metric(PageSizeBytes));
    let of_cache = open_cache(&engine, "hash1").unwrap().metric(MemoryPagesBytes).unwrap();
    assert_eq!([of_cache + PAGE_SIZE as u64, metric(MemoryDirtyBytes)], [pages; 2]);
    assert_eq!(metric(LogSyncs), 201);
    assert!((180_000..200_000).contains(&metric(LogBytes)));

    thread::scope(|scope| {
        let stall = Stall::begin(&disk, Fault::StallWrites);
        scope.spawn(|| engine.checkpoint().unwrap());
        eventually(|| engine.region.memory.dirty().unwrap().current() == 2);
        thread::sleep(Duration::from_millis(5));
        drop(stall);
    });
    eventually(|| metric(MemoryDeltaIndexBytes) == 0);
    assert_eq!([Checkpoints, LastCheckpoint, MemoryDirtyBytes].map(&metric), [1, 1, 0]);
    assert!(metric(CheckpointTimeUs) >= 5000);
    assert_eq!(metric(LastCheckpointTimeUs), metric(CheckpointTimeUs));
    assert_eq!(metric(PagesWritten), metric(PagesUsed));
    let files = image(&disk).into_iter().filter(|(name, _)| name.starts_with("part-"));
    assert_eq!(metric(StoredBytes), files.map(|(_, bytes)| bytes.len() as u64).sum());
    assert!(metric(LogBytes) < 150_000 && metric(MemoryOverheadBytes) > 128 << 10);
    let all: u64 =
        [MemoryPagesBytes, MemoryOverheadBytes, MemoryFreeBytes].map(&metric).iter().sum();
    assert_eq!([all, metric(MemoryMaxBytes)], [setup.max_size; 2]);

    (0..3).for_each(|at| model.run(&engine, &put("hash1", at, 9)));
    let engine = setup.open(&disk.restart()).unwrap();
    assert_eq!([RecordsReplayed, LastCheckpoint, Checkpoints].map(read(&engine)), [3, 1, 0]);
}

#[test]
fn a_stalled_checkpoint_shows_as_copies_and_as_time_throttled() {
    let disk = SimDisk::new(0);
    let engine = Setup::roomy(WalMode::None).open(&disk).unwrap();
    (0..50).for_each(|at| put("hash1", at, 900).run(&engine).unwrap());
    thread::scope(|scope| {
        let _stall = Stall::begin(&disk, Fault::StallWrites);
        scope.spawn(|| engine.checkpoint().unwrap());
        disk.wait_until_stalled();
        (0..50).for_each(|at| put("hash1", at, 900).run(&engine).unwrap());
        assert_eq!(read(&engine)(MemoryCheckpointBufferBytes), 50 * PAGE_SIZE as u64);
    });
    assert_eq!(read(&engine)(ThrottledTimeUs), 0);

    // Each value is longer than the WAL may be.
    let setup = Setup { wal_size: 64 << 10, ..Setup::roomy(WalMode::LogOnly) };
    let engine = setup.open(&SimDisk::new(0)).unwrap();
    eventually(|| {
        put("hash1", 0, 100_000).run(&engine).unwrap();
        read(&engine)(ThrottledTimeUs) > 0
    });
}

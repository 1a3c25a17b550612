//! What the store does on a sound disk, and what it costs.

use std::sync::Arc;
use std::thread;

use super::workload::Model;
use super::*;
use crate::disk::RealDisk;
use crate::disk::sim::Fault;
use crate::error::ErrorKind::{Closed, Corrupted, Internal, InvalidArgument, RegionFull};

fn new_store() -> (Arc<SimDisk>, PageStore) {
    let disk = SimDisk::new(0);
    let store = open(&disk).unwrap();
    (disk, store)
}

fn operations_of(disk: &SimDisk, work: impl FnOnce()) -> u64 {
    let before = disk.operations();
    work();
    disk.operations() - before
}

#[test]
fn every_page_size_is_stored_and_reopens_on_a_real_disk() {
    for size in [1024, 2048, 4096, 8192, 16384] {
        let directory = tempfile::tempdir().unwrap();
        let disk = Arc::new(RealDisk::open(directory.path()).unwrap());
        let store = PageStore::open(disk.clone(), Some(size), &mut || Ok(5)).unwrap();
        assert_eq!((store.last_checkpoint(), store.replay_from()), (0, 5));
        let keys = allocate(&store, store.create_space(1, 2).unwrap().id(), 40);
        let pages: Vec<u8> = (0..40).flat_map(|index| vec![index; size]).collect();
        store.write(1, &keys, &pages).unwrap();
        store.commit(&store.snapshot(9)).unwrap();
        store.close();

        let store = PageStore::open(disk, None, &mut || panic!("the region is not new")).unwrap();
        assert_eq!((store.page_size(), store.replay_from()), (size, 9));
        store.merge().unwrap();
        let mut found = vec![0; pages.len()];
        for (key, page) in keys.iter().zip(found.chunks_mut(size)) {
            store.read(*key, page, &mut |_, _| Ok(())).unwrap();
        }
        assert!(found == pages);
    }
}

#[test]
fn an_impossible_or_changed_page_size_is_refused() {
    let (disk, _) = new_store();
    let open = |size| PageStore::open(disk.clone(), Some(size), &mut || Ok(0)).map(drop);
    for size in [0, 512, 3000, 32768] {
        assert_fails(open(size), InvalidArgument, "not a power of two from 1024 to 16384");
    }
    assert_fails(open(4096), InvalidArgument, "was created with page_size=1024");
}

#[test]
fn open_neither_merges_nor_reads_pages() {
    let (disk, store) = new_store();
    let space = fill_space(&store, 5000, 1);
    checkpoint(&store);
    write(&store, 2, &keys(space, 0..5000), 2).unwrap();
    checkpoint(&store);
    let (before, disk) = (image(&disk), disk.restart());
    let store = open(&disk).unwrap();
    assert!(disk.operations() < 20);
    assert!(image(&disk) == before);
    assert_eq!((store.has_unmerged(), store.indexed_pages()), (true, 16 + 5000));
    assert!(Model::of(&store).unwrap().versions.into_values().eq([2; 5000]));
}

#[test]
fn open_gives_back_the_room_of_an_unfinished_checkpoint() {
    let (disk, store) = new_store();
    let space = fill_space(&store, 20, 1);
    checkpoint(&store);
    let committed = image(&disk);
    allocate(&store, space, 30);
    write(&store, 2, &keys(space, 0..50), 2).unwrap();
    fill_space(&store, 20, 2);
    let disk = disk.restart();
    open(&disk).unwrap();
    assert!(image(&disk) == committed);
}

#[test]
fn new_pages_past_the_first_sixteen_bypass_the_delta() {
    let (disk, store) = new_store();
    let space = fill_space(&store, 16, 1);
    assert_eq!(names(&disk), ["delta-1", WAL_FILE, "manifest"]);
    write(&store, 1, &allocate(&store, space, 100), 1).unwrap();
    // The others have write fingerprints until the commit, in 13 groups.
    assert_eq!((store.indexed_pages(), store.fingerprint_entries()), (16, 13 * 5));
    checkpoint(&store);
    assert_eq!(store.fingerprint_entries(), 0);
    write(&store, 2, &keys(space, 115..116), 2).unwrap();
    assert_eq!(store.indexed_pages(), 17);
}

#[test]
fn the_reserve_lets_a_merge_end_on_a_full_disk_and_follows_the_size_of_the_region() {
    const SEGMENT: u64 = 4096;
    let (disk, store) = new_store();
    let reserve = || {
        store.keep_reserve(SEGMENT);
        disk.contents("manifest.reserve").unwrap().len() as u64
    };
    let small = reserve();
    let space = fill_space(&store, 40, 1);
    checkpoint(&store);
    assert_eq!(reserve(), small + SEGMENT);
    disk.set_capacity(disk.used_bytes());
    store.merge().unwrap();
    assert_eq!(names(&disk), [WAL_FILE, "manifest", "part-7-0-1"]);

    assert_eq!(reserve(), small + SEGMENT);
    store.drop_space(space);
    checkpoint(&store);
    assert_eq!(reserve(), small);
}

#[test]
fn a_page_written_twice_for_one_checkpoint_keeps_its_slot() {
    let (disk, store) = new_store();
    let space = fill_space(&store, 10, 1);
    let used = disk.used_bytes();
    write(&store, 1, &keys(space, 2..9), 2).unwrap();
    assert_eq!((disk.used_bytes(), store.indexed_pages()), (used, 10));
    assert_eq!(read(&store, PageKey::new(space, 2)).unwrap(), 2);
}

#[test]
fn pages_in_any_order_are_written_in_runs() {
    let (disk, store) = new_store();
    let space = fill_space(&store, 20, 1);
    allocate(&store, space, 200);
    let mut keys = keys(space, 0..220);
    fastrand::Rng::with_seed(0).shuffle(&mut keys);
    // One write to the delta, and one to the main file.
    assert_eq!(operations_of(&disk, || write(&store, 1, &keys, 2).unwrap()), 2);
    assert!(Model::of(&store).unwrap().versions.into_values().eq([2; 220]));
}

#[test]
fn a_merge_writes_only_the_newest_copies_and_writes_them_in_runs() {
    let merge_cost = |deltas| {
        let (disk, store) = new_store();
        let space = fill_space(&store, 1000, 0);
        checkpoint(&store);
        for version in 1..=deltas {
            write(&store, version + 1, &keys(space, 0..1000), version).unwrap();
            checkpoint(&store);
        }
        let operations = operations_of(&disk, || store.merge().unwrap());
        assert!(Model::of(&store).unwrap().versions.into_values().eq([deltas; 1000]));
        operations
    };
    assert!(merge_cost(1) < 25);
    // Each further delta costs its removal.
    assert_eq!(merge_cost(4), merge_cost(1) + 3);
}

#[test]
fn a_merge_interleaves_deltas_that_are_longer_than_its_buffer() {
    let (_disk, store) = new_store();
    let space = fill_space(&store, 3000, 0);
    checkpoint(&store);
    for stride in [2, 7, 3] {
        let keys: Vec<_> = keys(space, 0..3000).into_iter().step_by(stride).collect();
        write(&store, store.last_checkpoint() + 1, &keys, stride as u64).unwrap();
        checkpoint(&store);
    }
    let before = Model::of(&store).unwrap();
    store.merge().unwrap();
    assert!(Model::of(&store).unwrap() == before);
}

#[test]
fn hundreds_of_partitions_take_at_most_48_descriptors() {
    let (disk, store) = new_store();
    let spaces: Vec<_> = (0..200).map(|_| fill_space(&store, 17, 1)).collect();
    checkpoint(&store);
    let grow = |checkpoint| {
        for space in &spaces {
            write(&store, checkpoint, &allocate(&store, *space, 1), 1).unwrap();
        }
    };
    grow(2);
    let snapshot = store.snapshot(0);
    grow(3);
    store.merge().unwrap();
    store.commit(&snapshot).unwrap();
    assert!(Model::of(&store).unwrap().versions.into_values().eq([1; 200 * 19]));
    store.close();
    assert_eq!(disk.open_files(), 0);
    assert_eq!(Model::of(&open(&disk).unwrap()).unwrap().versions.len(), 200 * 18);
    assert!(disk.most_open_files() <= 48, "{}", disk.most_open_files());
}

#[test]
fn a_space_dropped_after_a_snapshot_is_closed_but_stays_in_that_checkpoint() {
    let (disk, store) = new_store();
    let space = store.create_space(7, 0).unwrap().id();
    let keys = allocate(&store, space, 20);
    let snapshot = store.snapshot(0);
    store.drop_space(space);
    write(&store, 1, &keys, 1).unwrap();
    assert_eq!(operations_of(&disk, || write(&store, 2, &keys, 2).unwrap()), 0);
    assert_fails(read(&store, keys[0]), Closed, "dropped");
    assert!(store.space(space).is_none() && store.spaces().is_empty());
    store.commit(&snapshot).unwrap();
    store.merge().unwrap();

    let reopened = open(&disk_with(&image(&disk))).unwrap();
    assert!(Model::of(&reopened).unwrap().versions.into_values().eq([1; 20]));
    checkpoint(&store);
    assert_eq!(names(&disk), [WAL_FILE, "manifest"]);
}

#[test]
fn of_a_series_of_dropped_spaces_only_the_first_and_those_with_files_are_kept() {
    let (disk, store) = new_store();
    let committed = fill_space(&store, 1, 1);
    checkpoint(&store);
    store.merge().unwrap();
    let [first, in_delta, in_main_file] = [1, 1, 20].map(|pages| fill_space(&store, pages, 2));
    [first, in_delta, in_main_file, committed].into_iter().for_each(|id| store.drop_space(id));
    assert!(store.dropped().iter().map(|it| it.id()).eq([committed, first, in_main_file]));
    checkpoint(&store);
    store.merge().unwrap();
    assert_eq!(names(&disk), [WAL_FILE, "manifest"]);
}

#[test]
fn space_ids_wrap_around_and_skip_those_that_a_file_still_knows() {
    let (disk, store) = new_store();
    let [live, in_delta] = [(); 2].map(|()| fill_space(&store, 1, 1));
    store.drop_space(in_delta);
    checkpoint(&store);
    edit_manifest(&disk, |manifest| manifest.next_space = SpaceId(SpaceId::MAX));
    let store = open(&disk).unwrap();
    store.drop_space(live);
    let ids = [(); 2].map(|()| store.create_space(7, 0).unwrap().id().0);
    assert_eq!(ids, [SpaceId::MAX, 3]);
}

#[test]
fn a_partition_refuses_more_pages_than_an_index_can_count() {
    let (disk, store) = new_store();
    let space = fill_space(&store, 1, 1);
    checkpoint(&store);
    edit_manifest(&disk, |manifest| manifest.spaces[0].pages = u32::MAX - 1);
    let space = open(&disk).unwrap().space(space).unwrap();
    assert_eq!(space.allocate().unwrap(), u32::MAX - 1);
    assert_fails(space.allocate(), RegionFull, "partition 0 of cache 7");
}

#[test]
fn a_call_that_breaks_a_rule_is_refused_and_touches_nothing() {
    let (disk, store) = new_store();
    let space = fill_space(&store, 2, 1);
    let key = PageKey::new(space, 0);
    let before = disk.operations();
    assert_fails(write(&store, 0, &[key], 2), Internal, "checkpoint 0 is not open");
    assert_fails(write(&store, 2, &[key], 2), Internal, "checkpoint 2 is not open");
    assert_fails(write(&store, 1, &[key, PageKey::new(space, 1), key], 2), Internal, "twice");
    assert_fails(write(&store, 1, &keys(space, 0..3), 2), Internal, "does not have page 2");
    assert_fails(store.write(1, &[key], &[0; 10]), Internal, "one page for each key");
    assert_fails(store.read(key, &mut [0; 10], &mut |_, _| Ok(())), Internal, "one page long");
    assert_fails(read(&store, PageKey::new(space, 2)), Corrupted, "has only 2 pages");

    let (first, second) = (store.snapshot(0), store.snapshot(0));
    let late = allocate(&store, space, 1);
    assert_fails(write(&store, 1, &late, 2), Internal, "checkpoint 1 does not have page 2");
    assert_fails(write(&store, 3, &late, 2), Internal, "checkpoint 3 is not open");
    assert_fails(store.commit(&second), Internal, "out of order");
    assert_eq!(disk.operations(), before);
    store.commit(&first).unwrap();
    assert_fails(store.commit(&first), Internal, "out of order");
}

#[test]
fn a_closed_store_refuses_every_call() {
    let (_disk, store) = new_store();
    let key = PageKey::new(fill_space(&store, 1, 1), 0);
    let snapshot = store.snapshot(0);
    store.close();
    store.close();
    assert_fails(read(&store, key), Closed, "closed");
    assert_fails(write(&store, 1, &[key], 2), Closed, "closed");
    assert_fails(store.commit(&snapshot), Closed, "closed");
    assert_fails(store.merge(), Closed, "closed");
    assert_fails(store.create_space(1, 1), Closed, "closed");
}

/// Holds `work` up at its operation number `at`, and runs `meanwhile`.
fn stall<T: Send>(
    disk: &SimDisk,
    at: u64,
    work: impl FnOnce() -> T + Send,
    meanwhile: impl FnOnce(),
) -> T {
    /// Lets a failed assertion end the test, which would otherwise wait for the stalled thread.
    struct Resume<'a>(&'a SimDisk);
    impl Drop for Resume<'_> {
        fn drop(&mut self) {
            self.0.resume();
        }
    }
    disk.inject(disk.operations() + at, Fault::Stall);
    thread::scope(|scope| {
        let (worker, resume) = (scope.spawn(work), Resume(disk));
        disk.wait_until_stalled();
        meanwhile();
        drop(resume);
        worker.join().unwrap()
    })
}

#[test]
fn reads_and_writes_go_on_at_every_step_of_a_commit_and_a_merge() {
    let prepare = || {
        let (disk, store) = new_store();
        let space = fill_space(&store, 20, 1);
        let snapshot = store.snapshot(0);
        (disk, store, space, snapshot)
    };
    let finish = |store: &PageStore, snapshot| store.commit(&snapshot).and_then(|()| store.merge());
    let (disk, store, _, snapshot) = prepare();
    for at in 0..operations_of(&disk, || finish(&store, snapshot).unwrap()) {
        let (disk, store, space, snapshot) = prepare();
        let versions = |store: &PageStore| Model::of(store).unwrap().versions.into_values();
        let expected = [[2; 10], [1; 10], [2; 10]].concat();
        let meanwhile = || {
            write(&store, 2, &keys(space, 0..10), 2).unwrap();
            write(&store, 2, &allocate(&store, space, 10), 2).unwrap();
            assert!(versions(&store).eq(expected.clone()));
        };
        stall(&disk, at, || finish(&store, snapshot), meanwhile).unwrap();
        assert!(versions(&store).eq(expected));
        assert!(versions(&open(&disk.power_cut()).unwrap()).eq([1; 20]));
    }
}

#[test]
fn a_read_whose_file_is_removed_under_it_looks_again() {
    for is_dropped in [false, true] {
        let (disk, store) = new_store();
        let others: Vec<_> = (0..30).map(|_| fill_space(&store, 1, 1)).collect();
        checkpoint(&store);
        store.merge().unwrap();
        let key = PageKey::new(fill_space(&store, 1, 2), 0);
        checkpoint(&store);
        // These push the delta's descriptor out, so that the read has to open it.
        others.iter().for_each(|space| _ = read(&store, PageKey::new(*space, 0)).unwrap());
        let meanwhile = || {
            if is_dropped {
                store.drop_space(key.space());
            }
            store.merge().unwrap();
        };
        let found = stall(&disk, 0, || read(&store, key), meanwhile).map_err(|it| it.kind());
        assert_eq!(found, if is_dropped { Err(Closed) } else { Ok(2) });
    }
}

#[test]
fn a_close_takes_no_pages_from_a_commit_under_way() {
    let (disk, store) = new_store();
    fill_space(&store, 20, 1);
    let snapshot = store.snapshot(0);
    thread::scope(|scope| {
        let close = || {
            let closer = scope.spawn(|| store.close());
            // A close that waits, as it should, gives no sign. One that doesn't gets its chance.
            (0..200).take_while(|_| !closer.is_finished()).for_each(|_| thread::yield_now());
        };
        stall(&disk, 0, || store.commit(&snapshot), close).unwrap();
    });
    let store = open(&disk.power_cut()).unwrap();
    assert!(Model::of(&store).unwrap().versions.into_values().eq([1; 20]));
}

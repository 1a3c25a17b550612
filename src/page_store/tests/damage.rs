//! Damaged, stale and foreign files give the right page or an error that names the file.

use super::workload::{Model, Step, Workload};
use super::*;
use crate::error::ErrorKind::{Corrupted, InvalidArgument};

const MAIN: &str = "part-7-0-1";
const OTHER_MAIN: &str = "part-7-0-2";
const DELTA: &str = "delta-2";
const FILES: [&str; 3] = ["manifest", DELTA, MAIN];

/// Two merged spaces of three pages, a committed delta with page 0 of each, and an unfinished one.
fn sample() -> (Image, Model) {
    let disk = SimDisk::new(0);
    let store = open(&disk).unwrap();
    let firsts = [(); 2].map(|()| PageKey::new(fill_space(&store, 3, 1), 0));
    checkpoint(&store);
    store.merge().unwrap();
    write(&store, 2, &firsts, 2).unwrap();
    checkpoint(&store);
    let model = Model::of(&store).unwrap();
    write(&store, 3, &firsts, 3).unwrap();
    (image(&disk), model)
}

fn with_file(image: &Image, name: &str, bytes: Option<Vec<u8>>) -> Arc<SimDisk> {
    let disk = disk_with(image);
    disk.set_contents(name, bytes);
    disk
}

#[track_caller]
fn assert_refused_untouched(disk: &Arc<SimDisk>, kind: ErrorKind, words: &str) {
    let before = image(disk);
    assert_fails(open(disk).map(drop), kind, words);
    assert!(image(disk) == before, "the refusal changed the directory");
}

/// Asserts that each page is right or is reported in `name`, and says whether any was reported.
fn notices_damage(disk: &Arc<SimDisk>, model: &Model, name: &str) -> bool {
    let Ok(store) = open(disk) else {
        assert_ne!(name, MAIN, "one partition's file kept the region from opening");
        assert_refused_untouched(disk, Corrupted, name);
        return true;
    };
    let mut is_noticed = false;
    for (key, version) in &model.versions {
        match read(&store, *key) {
            Ok(found) => assert_eq!(found, *version),
            Err(error) => {
                assert!(name != MAIN || key.space() == SpaceId(1), "{error}");
                assert!(error.to_string().contains(&format!("page {} of", key.index())), "{error}");
                assert_fails(Err::<(), _>(error), Corrupted, name);
                is_noticed = true;
            }
        }
    }
    is_noticed
}

#[test]
fn a_flipped_bit_in_any_byte_is_reported_unless_nothing_needs_that_byte() {
    let (image, model) = sample();
    for name in FILES {
        for at in 0..image[name].len() {
            let mut bytes = image[name].clone();
            bytes[at] ^= 1 << (at % 8);
            let is_needed = match name {
                DELTA => !(52..PAGE_SIZE).contains(&at),
                // The header, the field of revision 1, and the pages that the delta does not have.
                MAIN => at < 42 || (528..544).contains(&at) || at >= 2 * PAGE_SIZE,
                _ => true,
            };
            let disk = with_file(&image, name, Some(bytes));
            assert_eq!(notices_damage(&disk, &model, name), is_needed, "byte {at} of {name}");
        }
    }
}

#[test]
fn a_truncated_or_missing_file_is_reported() {
    let (image, model) = sample();
    for name in FILES {
        assert!(notices_damage(&with_file(&image, name, None), &model, name));
        for len in (0..image[name].len()).rev().step_by(7).chain([0]) {
            let disk = with_file(&image, name, Some(image[name][..len].to_vec()));
            assert!(notices_damage(&disk, &model, name), "{len} bytes of {name}");
        }
    }
}

#[test]
fn a_file_of_another_region_or_partition_is_reported() {
    let ((image, model), (twin, _)) = (sample(), sample());
    for name in [DELTA, MAIN] {
        for stranger in [&twin[name], &image[OTHER_MAIN]] {
            assert!(notices_damage(&with_file(&image, name, Some(stranger.clone())), &model, name));
        }
    }
    let first_manifest = {
        let disk = SimDisk::new(0);
        open(&disk).unwrap();
        disk.contents("manifest")
    };
    for manifest in [Some(twin["manifest"].clone()), first_manifest] {
        assert_refused_untouched(&with_file(&image, "manifest", manifest), Corrupted, "manifest");
    }
}

#[test]
fn a_delta_of_an_abandoned_attempt_at_the_same_checkpoint_is_reported() {
    let (before, _) = sample();
    let [abandoned, committed] = [4, 5].map(|version| {
        let disk = disk_with(&before);
        let store = open(&disk).unwrap();
        write(&store, 3, &keys(SpaceId(1), 0..1), version).unwrap();
        checkpoint(&store);
        image(&disk)
    });
    let disk = with_file(&committed, "delta-3", Some(abandoned["delta-3"].clone()));
    assert_refused_untouched(&disk, Corrupted, "delta-3");
}

/// As a copy of a live directory has them, when no file changes while it is being copied.
#[test]
fn files_from_two_moments_give_the_manifests_checkpoint_or_an_error() {
    use Step::*;
    let disk = SimDisk::new(0);
    let mut workload = Workload::open(&disk, &[Model::default()], 0).unwrap();
    workload.run(&[Create(18), Create(2)]);
    let mut moments = Vec::new();
    for round in 0..8 {
        let last: &[Step] = [&[Merge][..], &[Grow, Replace], &[DropOldest, Create(17)]][round % 3];
        for steps in [&[Change, Grow, Replace][..], &[Snapshot, Commit], last] {
            workload.run(steps);
            moments.push((image(&disk), workload.permitted[0].clone()));
        }
    }
    let mut reports = 0;
    for (base, model) in &moments {
        for (other, _) in &moments {
            let mut all_but_manifest = other.clone();
            all_but_manifest.insert("manifest".into(), base["manifest"].clone());
            let changed = other.iter().filter(|(name, _)| *name != "manifest");
            let disks = changed.map(|(name, bytes)| with_file(base, name, Some(bytes.clone())));
            for disk in disks.chain([disk_with(&all_but_manifest)]) {
                match open(&disk).and_then(|store| Model::of(&store)) {
                    Ok(found) => assert!(found == *model),
                    failed => {
                        assert_fails(failed, Corrupted, "\"/simulated/");
                        reports += 1;
                    }
                }
            }
        }
    }
    assert!(reports > 100);
}

#[test]
fn a_damaged_main_file_is_left_alone_and_holds_up_merges_until_its_space_is_dropped() {
    let disk = with_file(&sample().0, MAIN, Some(b"rubble".to_vec()));
    let store = open(&disk).unwrap();
    write(&store, 3, &allocate(&store, SpaceId(1), 20), 3).unwrap();
    checkpoint(&store);
    assert_fails(store.merge(), Corrupted, MAIN);
    assert_eq!(disk.contents(MAIN).unwrap(), b"rubble");

    store.drop_space(SpaceId(1));
    checkpoint(&store);
    store.merge().unwrap();
    assert_eq!(names(&disk), [WAL_FILE, "manifest", OTHER_MAIN]);
    assert!(Model::of(&store).unwrap().versions.into_values().eq([2, 1, 1]));
}

#[test]
fn a_manifest_with_a_good_checksum_and_impossible_fields_is_refused() {
    let edits: [fn(&mut Manifest); 11] = [
        |manifest| manifest.incarnations.push(manifest.incarnations[0]),
        |manifest| manifest.incarnations[0].first_checkpoint = 3,
        |manifest| manifest.page_size = 0,
        |manifest| manifest.checkpoint = u64::MAX,
        |manifest| manifest.checkpoint = 1,
        |manifest| manifest.next_space = SpaceId(0),
        |manifest| manifest.deltas.push(manifest.deltas[0]),
        |manifest| manifest.spaces.reverse(),
        |manifest| manifest.spaces[1].identity.id = SpaceId(u32::MAX),
        |manifest| manifest.spaces[0].revision = u64::MAX,
        |manifest| manifest.deltas[0].pages = u32::MAX,
    ];
    for edit in edits {
        let disk = disk_with(&sample().0);
        edit_manifest(&disk, edit);
        assert_refused_untouched(&disk, Corrupted, "manifest");
    }
}

#[test]
fn a_delta_with_a_page_that_its_space_lacks_is_refused() {
    let disk = SimDisk::new(0);
    let store = open(&disk).unwrap();
    fill_space(&store, 3, 1);
    checkpoint(&store);
    edit_manifest(&disk, |manifest| manifest.spaces[0].pages = 2);
    assert_refused_untouched(&disk, Corrupted, "delta-1\" has page 2");
}

#[test]
fn a_file_of_a_newer_format_is_refused_by_name() {
    let (image, _) = sample();
    for name in FILES {
        let mut bytes = image[name].clone();
        bytes[8] = 2;
        let end = 16 + u32::from_le_bytes(bytes[12..16].try_into().unwrap()) as usize;
        let crc = crc32fast::hash(&bytes[..end]);
        bytes[end..end + 4].copy_from_slice(&crc.to_le_bytes());
        let disk = with_file(&image, name, Some(bytes));
        assert_refused_untouched(&disk, InvalidArgument, name);
        assert_refused_untouched(&disk, InvalidArgument, "newer format version 2");
    }
}

#[test]
fn a_new_region_is_not_made_among_other_files() {
    let holding = |name: &str| with_file(&Image::new(), name, Some(b"precious".to_vec()));
    for name in ["notes.txt", "delta-01", "part-1", "MANIFEST-000005"] {
        assert_refused_untouched(&holding(name), InvalidArgument, name);
    }
    assert_refused_untouched(&holding("manifest"), Corrupted, "is not a pagemem manifest");
    for name in [WAL_FILE, DELTA, MAIN, "manifest.tmp"] {
        assert_refused_untouched(&holding(name), Corrupted, "manifest\" is missing");
    }
    for name in ["lost+found", ".snapshot"] {
        open(&holding(name)).unwrap();
    }
}

#[test]
fn other_files_beside_a_region_are_left_alone() {
    for name in ["notes.txt", "delta-3.bak", "delta-+3", "part-7-0-01"] {
        let disk = with_file(&sample().0, name, Some(b"precious".to_vec()));
        open(&disk).unwrap().merge().unwrap();
        assert_eq!(disk.contents(name).unwrap(), b"precious");
    }
}

#[test]
fn an_unfinished_creation_starts_again_from_nothing() {
    let leftovers = ["manifest.new", "log-9"].map(|name| (name.to_owned(), vec![7; 999]));
    let disk = disk_with(&leftovers.into());
    open(&disk).unwrap();
    assert_eq!(names(&disk), [WAL_FILE, "manifest"]);
    assert!(disk.used_bytes() < 100);
}

/// Once a file is closed without a sync, nobody may hear that its write-back failed.
#[test]
fn a_merge_that_is_tried_again_relies_on_nothing_that_the_first_try_wrote() {
    let disk = SimDisk::new(0);
    let store = open(&disk).unwrap();
    fill_space(&store, 3, 1);
    checkpoint(&store);
    disk.set_capacity(disk.used_bytes() + 2 * PAGE_SIZE as u64);
    assert_fails(store.merge(), ErrorKind::DiskFull, MAIN);
    disk.set_contents(MAIN, Some(Vec::new()));
    disk.set_capacity(u64::MAX);
    store.merge().unwrap();
    let store = open(&disk.power_cut()).unwrap();
    assert!(Model::of(&store).unwrap().versions.into_values().eq([1; 3]));
}

/// A failed write-back does this, and the system reports it only at the next sync.
#[test]
fn an_uncommitted_page_that_goes_back_to_an_intact_version_is_refused() {
    for (index, is_in_place, file) in [(0, false, DELTA), (30, false, MAIN), (0, true, MAIN)] {
        let disk = SimDisk::new(0);
        let store = open(&disk).unwrap();
        let space = fill_space(&store, 20, 1);
        checkpoint(&store);
        store.merge().unwrap();
        allocate(&store, space, 20);
        let snapshot = store.snapshot(0);
        if is_in_place {
            store.start_in_place(&snapshot).unwrap();
        }
        let key = PageKey::new(space, index);
        write(&store, 2, &[key], 2).unwrap();
        let earlier = disk.contents(file);
        write(&store, 2, &[key], 3).unwrap();
        assert_eq!(read(&store, key).unwrap(), 3);

        disk.set_contents(file, earlier);
        assert!(!store.try_copy_page(key, &mut [0; PAGE_SIZE], &mut |_, _| Ok(())));
        // An optimistic read may meet a write under way, and so is no reason to stop.
        write(&store, 2, &[PageKey::new(space, 2)], 2).unwrap();
        assert_fails(read(&store, key), ErrorKind::Io, file);
        let in_run = store.read_run(key, &mut [0; PAGE_SIZE], |_, _, _, _| Ok(()));
        assert_fails(in_run, ErrorKind::Io, "the disk has lost a write");
        assert_eq!(read(&store, PageKey::new(space, 1)).unwrap(), 1);
        assert_fails(store.commit(&snapshot), ErrorKind::Io, "the disk has lost a write");
    }
}

//! Damaged files give the right answer or `Corrupted`, and the other caches stay usable.

use fastrand::Rng;

use super::client::{CACHES, StepGenerator};
use super::model::{Model, ScriptStep, get, open_cache, scan};
use super::*;
use crate::error::Error;
use crate::error::ErrorKind::{Corrupted, Io};
use crate::storage::Engine;

fn setup() -> Setup {
    Setup { max_size: 512 << 10, buffer_size: 16 << 10, ..Setup::roomy(WalMode::LogOnly) }
}

fn filled(disk: &Arc<SimDisk>) -> (PageEngine, Model) {
    let engine = setup().open(disk).unwrap();
    let mut model = Model::default();
    let steps =
        [CACHES.map(ScriptStep::Create).to_vec(), StepGenerator::new(5).writes(120)].concat();
    steps.iter().for_each(|step| model.run(&engine, step));
    (engine, model)
}

fn closed_sample() -> (Image, Model) {
    let disk = SimDisk::new(0);
    let (engine, model) = filled(&disk);
    engine.close().unwrap();
    (image(&disk), model)
}

/// Killed with records in the WAL, or else between a checkpoint and its merge.
fn killed_sample(has_delta: bool) -> (Image, Model) {
    let (closed, model) = closed_sample();
    let attempt = |at| {
        let disk = disk_with(&closed);
        let mut model = model.clone();
        let engine = setup().open(&disk).unwrap();
        StepGenerator::new(6).writes(30).iter().for_each(|step| model.run(&engine, step));
        disk.inject(disk.operations() + at, Fault::Kill);
        let is_committed = has_delta && engine.checkpoint().is_ok();
        (is_committed == has_delta).then(|| (image(&disk.restart()), model))
    };
    let (image, model) = (0..).find_map(attempt).unwrap();
    assert_eq!(image.keys().any(|name| name.starts_with("delta-")), has_delta);
    (image, model)
}

fn samples() -> [(Image, Model); 3] {
    [closed_sample(), killed_sample(false), killed_sample(true)]
}

/// The files with pages, and the cache that each belongs to. The catalog is cache 0.
fn page_files(image: &Image) -> impl Iterator<Item = (&String, Option<usize>)> {
    let names = image.keys().filter(|name| name.starts_with("part-") || name.starts_with("delta-"));
    names.map(|name| (name, name.strip_prefix("part-").map(|it| it[..1].parse().unwrap())))
}

/// Asserts that each answer is right or `Corrupted`, and gives the errors of each cache.
fn read_all(engine: &PageEngine, model: &Model) -> Vec<(usize, Error)> {
    let mut errors = Vec::new();
    for (number, name) in (1..).zip(CACHES) {
        let cache = open_cache(engine, name).unwrap();
        let entries = &model.0[name];
        let scanned = scan(&cache).map(|found| assert!(found == *entries));
        let read =
            |(key, value)| get(&*cache, key).map(|found| assert!(found.as_ref() == Some(value)));
        let outcomes = entries.iter().map(|(key, value)| read((&**key, value))).chain([scanned]);
        errors.extend(outcomes.filter_map(Result::err).map(|error| (number, error)));
    }
    errors.iter().for_each(|(_, error)| assert_eq!(error.kind(), Corrupted, "{error}"));
    errors
}

/// Gives `file` other contents, which can harm `victim` alone, or else the whole region. Tells
/// whether that was reported, which must be with the file's name and with `location`.
fn is_noticed(
    sample: &(Image, Model),
    (file, location): (&str, &str),
    bytes: Option<Vec<u8>>,
    victim: usize,
) -> bool {
    let disk = disk_with(&sample.0);
    let mut model = sample.1.clone();
    disk.set_contents(file, bytes);
    let engine = match setup().open(&disk) {
        Ok(engine) => engine,
        refusal => {
            assert_eq!(victim, 0, "{:?}", refusal.err());
            assert_fails(refusal, Corrupted, file);
            return true;
        }
    };
    assert_eq!(engine.cache_names().unwrap().len(), CACHES.len());
    let errors = read_all(&engine, &model);
    for (cache, error) in &errors {
        assert_eq!(*cache, victim, "{error}");
        // A merge may have moved a delta's page by now.
        let file = if file.starts_with("delta-") { "\"/simulated/" } else { file };
        assert_fails(Err::<(), _>(error.clone()), Corrupted, file);
        assert!(error.to_string().contains(location), "{location:?} is not in: {error}");
    }
    assert!(errors.is_empty() || engine.verify().is_err());
    let Some(victim) = victim.checked_sub(1).map(|number| CACHES[number]) else { return false };

    // Writes that meet the damage, and their replay, must not close the way out.
    for step in (StepGenerator { caches: vec![victim], ..StepGenerator::new(7) }).writes(40) {
        if let Err(error) = step.run(&engine) {
            assert!([Corrupted, Io].contains(&error.kind()), "{error}");
        }
    }
    let disk = disk.restart();
    let engine = setup().open(&disk).unwrap();
    let way_out = if errors.len().is_multiple_of(2) {
        ScriptStep::Drop(victim)
    } else {
        ScriptStep::Clear(victim)
    };
    let steps =
        [vec![way_out, ScriptStep::Create(victim)], StepGenerator::new(8).writes(5)].concat();
    steps.iter().for_each(|step| model.run(&engine, step));
    engine.close().unwrap();
    model.assert_is_in(&setup().open(&disk).unwrap());
    !errors.is_empty()
}

/// Harms each page of each file in turn.
fn assert_pages_are_checked(harm: impl Fn(&mut Rng, &mut [u8], usize)) {
    let mut rng = Rng::with_seed(0);
    let mut noticed = 0;
    let mut tried = 0;
    for sample in samples() {
        for (file, owner) in page_files(&sample.0) {
            let bytes = &sample.0[file];
            for at in (1..bytes.len() / PAGE_SIZE).map(|slot| slot * PAGE_SIZE) {
                let _case = Case(format!("byte {at} of {file}"));
                let mut harmed = bytes.clone();
                harm(&mut rng, &mut harmed, at);
                let victim = owner.unwrap_or(bytes[at + 16].into());
                let index = u32::from_le_bytes(*bytes[at + 8..].first_chunk().unwrap());
                let location = format!("page {index} of partition");
                noticed +=
                    usize::from(is_noticed(&sample, (file, &location), Some(harmed), victim));
                tried += 1;
            }
        }
    }
    // The others are free pages, or have a newer copy in the delta.
    assert!(noticed > tried / 2, "{noticed} of {tried}");
}

#[test]
fn a_flipped_bit_in_any_page_harms_its_own_cache_alone() {
    assert_pages_are_checked(|rng, file, at| file[at + rng.usize(..PAGE_SIZE)] ^= 1 << rng.u8(..8));
}

#[test]
fn a_page_in_the_place_of_another_harms_its_own_cache_alone() {
    assert_pages_are_checked(|_, file, at| file.copy_within(at - PAGE_SIZE..at, at));
}

#[test]
fn a_file_that_is_missing_cut_short_or_without_its_header_is_reported() {
    for sample in samples() {
        for (file, owner) in page_files(&sample.0).chain([(&"manifest".to_owned(), None)]) {
            let bytes = &sample.0[file];
            let headless = [&[0; 16], &bytes[16..]].concat();
            let short = [0, 30, bytes.len() / 2].map(|len| Some(bytes[..len].to_vec()));
            for harmed in [None, Some(headless)].into_iter().chain(short) {
                let _case = Case(format!("{:?} bytes of {file}", harmed.as_ref().map(Vec::len)));
                let has_header = harmed.as_ref().is_some_and(|it| it.len() == bytes.len() / 2);
                let victim = owner.unwrap_or(0);
                assert!(is_noticed(&sample, (file, "partition"), harmed, victim) || has_header);
            }
        }
    }
}

#[test]
fn writes_that_cannot_reach_a_missing_file_are_kept_until_it_is_restored() {
    for (image, model) in [killed_sample(false), killed_sample(true)] {
        let disk = disk_with(&image);
        let file = main_file(&image, 1);
        disk.set_contents(&file, None);
        let engine = setup().open(&disk).unwrap();
        let words = "takes no writes until cache \"key1\" is cleared, dropped or restored";
        assert_fails(
            open_cache(&engine, "hash1").unwrap().write(b"", b"", Owner::NOBODY),
            Corrupted,
            words,
        );
        assert_fails(engine.checkpoint(), Corrupted, &file);
        assert_fails(engine.close(), Corrupted, words);
        disk.set_contents(&file, Some(image[&file].clone()));
        model.assert_is_in(&setup().open(&disk).unwrap());
    }
}

#[test]
fn a_damaged_cache_with_no_writes_outstanding_leaves_the_others_writable() {
    let (image, mut model) = closed_sample();
    let disk = disk_with(&image);
    disk.set_contents(&main_file(&image, 1), None);
    let engine = setup().open(&disk).unwrap();
    let steps = StepGenerator { caches: CACHES[1..].to_vec(), ..StepGenerator::new(0) }.writes(30);
    steps.iter().chain([&ScriptStep::Checkpoint]).for_each(|step| model.run(&engine, step));
    assert!(read_all(&engine, &model).iter().all(|(cache, _)| *cache == 1));
    engine.close().unwrap();
}

#[test]
fn a_page_that_is_newer_than_the_manifest_is_reported_however_many_checkpoints_follow() {
    let (mut copy, mut model) = closed_sample();
    let original = disk_with(&copy);
    let file = main_file(&copy, 1);
    let engine = setup().open(&original).unwrap();
    let steps = StepGenerator { caches: vec![CACHES[0]], ..StepGenerator::new(0) }.writes(30);
    steps.iter().for_each(|step| step.run(&engine).unwrap());
    engine.close().unwrap();
    // The copier had read the header when the merge came.
    let torn = [&copy[&file][..PAGE_SIZE], &image(&original)[&file][PAGE_SIZE..]].concat();
    copy.insert(file.clone(), torn);

    let disk = disk_with(&copy);
    for seed in 0..3 {
        let engine = setup().open(&disk).unwrap();
        assert_fails(engine.verify(), Corrupted, "was it copied while it was in use?");
        assert_fails(engine.verify(), Corrupted, &file);
        read_all(&engine, &model);
        let steps =
            StepGenerator { caches: CACHES[1..].to_vec(), ..StepGenerator::new(seed) }.writes(5);
        steps.iter().for_each(|step| model.run(&engine, step));
    }
}

#[test]
fn a_directory_that_is_copied_while_live_gives_a_state_that_it_had_or_an_error() {
    copy_while_live(Setup::tiny(WalMode::LogOnly));
    copy_while_live(Setup::tiny(WalMode::LogOnly).physical());
}

fn copy_while_live(original: Setup) {
    let disk = SimDisk::new(0);
    let engine = original.open(&disk).unwrap();
    let mut model = Model::default();
    let mut states = vec![model.clone()];
    let mut moments = Vec::new();
    let mut generator = StepGenerator::new(9);
    for step in [generator.script(), generator.writes(100), generator.script()].concat() {
        if model.allows(&step) {
            model.run(&engine, &step);
            states.push(model.clone());
            moments.push(image(&disk));
        }
    }
    let mut rng = Rng::with_seed(0);
    let mut whole = 0;
    let mut refused = 0;
    for number in 0..600 {
        let _case = Case(format!("copy {number}"));
        // The copier lists the directory, and reads each file in two parts as time goes on.
        let mut now = rng.usize(..moments.len());
        let mut names: Vec<_> = moments[now].keys().collect();
        rng.shuffle(&mut names);
        let mut copy = Image::new();
        let pace = rng.usize(1..8);
        for name in names {
            let Some(first) = moments[now].get(name) else { continue };
            now = (now + rng.usize(..=pace) * usize::from(rng.u8(..4) == 0)).min(moments.len() - 1);
            // The manifest is replaced and never changed, so an open one stays as it is.
            let second = moments[now].get(name).filter(|_| name != "manifest").unwrap_or(first);
            let split = rng.usize(..=first.len().min(second.len()) / PAGE_SIZE) * PAGE_SIZE;
            copy.insert(name.clone(), [&first[..split], &second[split..]].concat());
        }
        let read = |engine: PageEngine| Ok((Model::of(&engine)?, engine.verify()?));
        match setup().open(&disk_with(&copy)).and_then(read) {
            Ok((found, ())) => {
                assert!(states.contains(&found), "the copy holds a state that never was");
                whole += 1;
            }
            refusal => {
                assert_fails(refusal, Corrupted, "\"/simulated");
                refused += 1;
            }
        }
    }
    assert!(whole > 30 && refused > 30, "{whole} were whole, and {refused} refused");
}

#[test]
fn damage_that_keeps_a_row_from_being_freed_stops_no_write_and_verify_names_its_file() {
    let disk = SimDisk::new(0);
    let engine = setup().open(&disk).unwrap();
    open_cache(&engine, CACHES[0])
        .unwrap()
        .write(b"long", &[7; 5 * PAGE_SIZE], Owner::NOBODY)
        .unwrap();
    engine.close().unwrap();
    let mut damaged = image(&disk);
    let (file, bytes) = damaged.iter_mut().find(|(name, _)| name.starts_with("part-1-")).unwrap();
    let mut pages = bytes.chunks_exact_mut(PAGE_SIZE);
    pages.find(|page| page[0] == crate::memory::Kind::Overflow as u8).unwrap()[100] ^= 1;
    let file = file.clone();
    let mut disk = disk_with(&damaged);

    // The second open replays the put that followed the first open.
    for value in [b"first", b"again"] {
        let engine = setup().open(&disk).unwrap();
        let cache = open_cache(&engine, CACHES[0]).unwrap();
        cache.write(b"long", value, Owner::NOBODY).unwrap();
        assert_eq!(get(&*cache, b"long").unwrap().as_deref(), Some(&value[..]));
        assert_fails(engine.verify(), Corrupted, &file);
        disk = disk.restart();
    }
}

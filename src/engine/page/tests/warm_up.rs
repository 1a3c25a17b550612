//! Loading pages ahead.

use super::client::StepGenerator;
use super::model::{KeyChange, Model, ScriptStep, open_cache, put};
use super::*;
use crate::metrics::Metric;
use crate::storage::Engine;

const LOG_ONLY: WalMode = WalMode::LogOnly;

/// A closed region with about 600 pages in use, and 200 free ones at the end.
fn stored() -> (Image, Model) {
    let disk = SimDisk::new(0);
    let mut model = Model::default();
    let engine = Setup::roomy(LOG_ONLY).open(&disk).unwrap();
    model.run(&engine, &ScriptStep::Create("hash2"));
    (0..800).for_each(|number| model.run(&engine, &put("hash2", number, 900)));
    for key in (600..800u32).map(|number| number.to_be_bytes().into()) {
        model.run(&engine, &ScriptStep::Write(KeyChange { cache: "hash2", key, value: None }));
    }
    engine.close().unwrap();
    (image(&disk), model)
}

#[test]
fn a_warm_cache_needs_no_read_and_its_pages_came_in_few() {
    let (files, model) = stored();
    let disk = disk_with(&files);
    let engine = Setup::roomy(LOG_ONLY).open(&disk).unwrap();
    let cache = open_cache(&engine, "hash2").unwrap();
    let before = disk.operations();
    let loaded = cache.warm_up().unwrap();
    let warm = disk.operations();
    assert!((600..630).contains(&loaded) && warm - before < 30, "{loaded} in {}", warm - before);
    assert!(Model::of(&engine).unwrap() == model);
    assert_eq!((cache.warm_up().unwrap(), disk.operations()), (0, warm));
}

#[test]
fn warming_ends_when_memory_is_full_and_replaces_nothing() {
    let (files, model) = stored();
    let engine = Setup::tiny(LOG_ONLY).open(&disk_with(&files)).unwrap();
    let loaded = open_cache(&engine, "hash2").unwrap().warm_up().unwrap();
    assert!(loaded + 5 >= engine.region.memory.frame_count() as u64);
    assert_eq!(engine.metric(Metric::PagesReplaced).unwrap(), 0);
    model.assert_is_in(&engine);
}

#[test]
fn warming_takes_a_page_from_the_delta_that_hides_it() {
    let (files, mut model) = stored();
    let disk = disk_with(&files);
    let engine = Setup::roomy(LOG_ONLY).open(&disk).unwrap();
    (0..600).step_by(7).for_each(|number| model.run(&engine, &put("hash2", number, 899)));
    engine.sync().unwrap();
    let mut unmerged = 0;
    for at in (0..).step_by(9) {
        let disk = disk.restart();
        let engine = Setup::roomy(LOG_ONLY).open(&disk).unwrap();
        disk.inject(disk.operations() + at, Fault::Kill);
        if engine.close().is_ok() {
            break;
        }
        super::read_only::look_at(Setup::roomy(LOG_ONLY), &disk, |reader| {
            let reader = reader.unwrap();
            unmerged += u32::from(reader.region.checkpointer().unwrap().store.has_unmerged());
            open_cache(&reader, "hash2").unwrap().warm_up().unwrap();
            model.assert_is_in(&reader);
        });
    }
    assert!(unmerged > 0);
}

#[test]
fn warming_names_a_damaged_page_and_keeps_no_frame_for_it() {
    let (mut files, _) = stored();
    let name = main_file(&files, 1);
    files.get_mut(&name).unwrap()[21 * PAGE_SIZE + 100] ^= 1;
    let engine = Setup::roomy(LOG_ONLY).open(&disk_with(&files)).unwrap();
    let cache = open_cache(&engine, "hash2").unwrap();
    assert_fails(cache.warm_up(), ErrorKind::Corrupted, "cannot read page 20 of");
    assert_fails(Model::of(&engine), ErrorKind::Corrupted, name);
}

#[test]
fn warming_beside_writes_and_clears_brings_back_nothing_old() {
    let (files, mut model) = stored();
    let engine = Setup::tiny(LOG_ONLY).open(&disk_with(&files)).unwrap();
    let mut generator = StepGenerator { caches: vec!["hash2"], ..StepGenerator::new(9) };
    let cache = open_cache(&engine, "hash2").unwrap();
    thread::scope(|scope| {
        let writer = scope.spawn(|| {
            for _ in 0..5 {
                generator.writes(300).iter().for_each(|step| model.run(&engine, step));
                model.assert_is_in(&engine);
                model.run(&engine, &ScriptStep::Clear("hash2"));
            }
        });
        while !writer.is_finished() {
            cache.warm_up().unwrap();
            thread::yield_now();
        }
    });
}

//! Which pages make way for others, and what happens when none can.

use super::model::{Model, ScriptStep, get, noise, open_cache, put};
use super::*;
use crate::metrics::Metric;
use crate::page_store::PageKey;
use crate::storage::Engine;

#[test]
fn pages_in_steady_use_outlast_a_stream_of_others() {
    // Enough frames for several to be replaced at once.
    let setup = Setup { max_size: 3 << 20, ..Setup::roomy(WalMode::None) };
    let engine = setup.open(&SimDisk::new(0)).unwrap();
    let cache = open_cache(&engine, "hash").unwrap();
    let key = |number: u32| number.to_be_bytes();
    // Each row has a page to itself, and the hot ones have neighbouring frames at first.
    let (hot, all) = (300, 8000);
    (0..all).for_each(|number| {
        cache.write(&key(number), &noise(number.into(), 900), Owner::NOBODY).unwrap()
    });
    engine.checkpoint().unwrap();

    let loads = |numbers: std::ops::Range<u32>| {
        let before = engine.metric(Metric::PagesRead).unwrap();
        numbers
            .for_each(|number| assert_eq!(cache.read(&key(number), &mut []).unwrap(), Some(900)));
        engine.metric(Metric::PagesRead).unwrap() - before
    };
    loads(0..hot);
    let (mut cold_loads, mut hot_loads) = (0, 0);
    for start in (hot..all - hot).step_by(hot as usize) {
        cold_loads += loads(start..start + hot);
        hot_loads += loads(0..hot);
    }
    // Replacement by chance would load a tenth as many hot pages as cold ones.
    assert!(cold_loads > 6000 && hot_loads < cold_loads / 50, "{hot_loads} and {cold_loads}");
}

#[test]
fn a_read_waits_while_every_frame_is_pinned_and_goes_on_with_a_few() {
    let setup = Setup::tiny(WalMode::None);
    let disk = SimDisk::new(0);
    let engine = setup.open(&disk).unwrap();
    let mut model = Model::default();
    for name in ["key1", "hash1"] {
        model.run(&engine, &ScriptStep::Create(name));
        (0..100).for_each(|number| model.run(&engine, &put(name, number, 900)));
    }
    engine.checkpoint().unwrap();
    let memory = &engine.region.memory;
    let cache = open_cache(&engine, "hash1").unwrap();
    let space = engine.region.catalog.by_name("key1").unwrap().partition(0).heap.owner().space;
    thread::scope(|scope| {
        let pin = |index| memory.latch(PageKey::new(space, index)).unwrap();
        let mut pinned: Vec<_> = (1..=memory.frame_count() as u32).map(pin).collect();
        let reader = scope.spawn(|| {
            for (key, value) in &model.0["hash1"] {
                assert!(get(&*cache, key).unwrap().as_ref() == Some(value));
            }
        });
        // A read that waits gives no sign. This pause lets a read that wrongly gives up do so.
        (0..2000).take_while(|_| !reader.is_finished()).for_each(|_| thread::yield_now());
        assert!(!reader.is_finished());
        pinned.truncate(pinned.len() - 4);
        eventually(|| reader.is_finished());
    });
    model.assert_is_in(&engine);
}

//! Which pages make way for others.

use super::model::{noise, open_cache};
use super::*;
use crate::metrics::Metric;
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
    (0..all).for_each(|number| cache.write(&key(number), &noise(number.into(), 900)).unwrap());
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

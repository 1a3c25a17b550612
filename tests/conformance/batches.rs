//! Writes that happen together.

use pagemem::ErrorKind::{Closed, InvalidArgument, LockTimeout, RegionFull, UniqueViolation};

use crate::setup::{PATIENCE, Setup, assert_fails, people, person, plain, text};
use crate::support::{KIB, Model, ORDERS, assert_holds, fits, key, on_threads, rng, scaled, value};

on_every_engine!(
    the_last_write_to_each_key_counts_across_caches,
    a_batch_that_is_refused_changes_nothing,
    batches_over_the_same_keys_do_not_mix,
);
on_setups!([page_in_memory heap] a_batch_that_does_not_fit_changes_nothing);

fn the_last_write_to_each_key_counts_across_caches(setup: Setup) {
    let (mut site, mut rng) = (setup.open(), rng(4));
    let (caches, mut models) = (ORDERS.map(|it| site.cache_in(it)), [Model::new(), Model::new()]);
    let mut batch = site.batch().unwrap();
    for round in 0..scaled(40) {
        for version in 0..round % 40 * 3 {
            let (which, key) = (rng.usize(..2), key(0, rng.usize(..40)));
            if rng.u8(..3) == 0 {
                batch.remove(&caches[which], &key).unwrap();
                models[which].remove(&key);
            } else {
                let value = value(&key, version as u64, rng.usize(8..200));
                batch.put(&caches[which], &key, &value).unwrap();
                models[which].insert(key, value);
            }
        }
        batch.commit().unwrap();
        caches.iter().zip(&models).for_each(|(cache, model)| assert_holds(cache, model));
    }
    site.reopen();
    ORDERS.iter().zip(&models).for_each(|(&it, model)| assert_holds(&site.cache_in(it), model));
    site.verify().unwrap();
}

fn a_batch_that_is_refused_changes_nothing(setup: Setup) {
    let site = setup.open_impatient();
    let (first, people, doomed) = (plain(&site, "first"), people(&site), plain(&site, "doomed"));
    first.put("kept", "old").unwrap();
    people.put("1", person("Ada", 36)).unwrap();
    let _lock = people.lock("locked", PATIENCE).unwrap();
    let faults = [
        (&people, "2", b"no row".to_vec(), InvalidArgument, "row"),
        (&people, "2", person(&"n".repeat(65_535), 1), InvalidArgument, "in index \"by_name\""),
        (&people, "2", person("Ada", 1), UniqueViolation, "by_name"),
        (&people, "locked", person("Alan", 41), LockTimeout, "locked"),
        (&doomed, "", Vec::new(), Closed, "dropped"),
    ];
    for (cache, key, value, kind, mention) in faults {
        let mut batch = site.batch().unwrap();
        batch.remove(&first, "kept").unwrap();
        batch.put(&first, "new", "").unwrap();
        batch.put(&people, "0", person("Grace", 85)).unwrap();
        batch.put(cache, key, value).unwrap();
        if kind == Closed {
            site.drop_cache("doomed").unwrap();
        }
        assert_fails(batch.commit(), kind, mention);
        assert_eq!([text(&first, "kept"), text(&first, "new")], [Some("old".into()), None]);
        assert_eq!((first.count().unwrap(), people.count().unwrap()), (1, 1));
        site.verify().unwrap();
    }
}

fn batches_over_the_same_keys_do_not_mix(setup: Setup) {
    let site = setup.open();
    let caches = ORDERS.map(|order| site.cache_in(order));
    let rounds = scaled(150);
    on_threads(3, |thread| {
        let (mut batch, mut rng) = (site.batch().unwrap(), rng(thread as u64));
        let mut places = Vec::from_iter((0..8).map(|place| (&caches[place % 2], place)));
        for round in 0..rounds {
            rng.shuffle(&mut places);
            for &(cache, place) in &places {
                batch.put(cache, key(place, round), [thread as u8]).unwrap();
            }
            batch.commit().unwrap();
        }
    });
    for round in 0..rounds {
        let winner = |place: usize| caches[place % 2].get(key(place, round)).unwrap().unwrap();
        assert!((1..8).all(|place| winner(place) == winner(0)), "round {round}");
    }
    site.verify().unwrap();
}

fn a_batch_that_does_not_fit_changes_nothing(setup: Setup) {
    let site = setup.open();
    let (cache, large) = (plain(&site, "large"), vec![7; 64 * KIB]);
    cache.put("kept", "old").unwrap();
    let count = (0..300).take_while(|&it| fits(cache.put(key(0, it), &large))).count();
    (0..5).for_each(|number| assert!(cache.remove(key(0, number)).unwrap()));
    let mut batch = site.batch().unwrap();
    batch.put(&cache, "kept", "new").unwrap();
    (0..20).for_each(|number| batch.put(&cache, key(1, number), &large).unwrap());
    assert_fails(batch.commit(), RegionFull, "max_size");
    assert_eq!(text(&cache, "kept").unwrap(), "old");
    assert_eq!(cache.count().unwrap(), count as u64 - 4);
    site.verify().unwrap();
}

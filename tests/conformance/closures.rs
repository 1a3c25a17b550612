//! Writes that depend on what they find.

use pagemem::{Change, KeyRange, Order};

use crate::setup::{Setup, number, plain, text};
use crate::support::{key, on_threads, scaled};

on_every_engine!(
    a_conditional_write_goes_by_what_it_finds,
    an_update_puts_removes_or_keeps,
    an_update_runs_again_if_it_is_overtaken,
    no_update_is_lost_among_threads,
    a_range_is_removed_and_nothing_else,
);

fn a_conditional_write_goes_by_what_it_finds(setup: Setup) {
    let site = setup.open();
    let cache = plain(&site, "jobs");
    assert!(cache.compare_and_swap("job", None, None).unwrap());
    assert!(!cache.compare_and_swap("job", Some(b""), Some(b"wrong")).unwrap());
    assert!(cache.put_if_absent("job", "").unwrap());
    assert!(!cache.put_if_absent("job", "wrong").unwrap());
    assert!(!cache.compare_and_swap("job", Some(b"other"), None).unwrap());
    assert!(cache.compare_and_swap("job", Some(b""), Some(b"running")).unwrap());
    assert_eq!(cache.get_and_put("job", "done").unwrap().unwrap(), b"running");
    assert_eq!(cache.get_and_remove("job").unwrap().unwrap(), b"done");
    assert_eq!((cache.get_and_remove("job").unwrap(), cache.count().unwrap()), (None, 0));
}

fn an_update_puts_removes_or_keeps(setup: Setup) {
    let site = setup.open();
    let (cache, mut before) = (plain(&site, "notes"), None);
    let put = Change::Put(b"new".to_vec());
    let steps = [(Change::Keep, None), (put, Some("new")), (Change::Keep, Some("new"))];
    for (change, after) in steps.into_iter().chain([(Change::Remove, None)]) {
        let decide = |old: Option<&[u8]>| {
            assert_eq!(old, before.map(str::as_bytes));
            change.clone()
        };
        cache.update("note", decide).unwrap();
        assert_eq!(text(&cache, "note").as_deref(), after);
        before = after;
    }
}

fn an_update_runs_again_if_it_is_overtaken(setup: Setup) {
    let site = setup.open();
    let cache = plain(&site, "notes");
    let decide = |old: Option<&[u8]>| {
        if old.is_none() {
            cache.put("note", "theirs").unwrap();
        }
        Change::Put([old.unwrap_or_default(), b" and mine"].concat())
    };
    cache.update("note", decide).unwrap();
    assert_eq!(text(&cache, "note").unwrap(), "theirs and mine");
}

fn no_update_is_lost_among_threads(setup: Setup) {
    let site = setup.open();
    let (cache, rounds) = (plain(&site, "counters"), scaled(1500));
    let add_one = |old: Option<&[u8]>| Change::Put((number(old) + 1).to_le_bytes().to_vec());
    on_threads(4, |_| (0..rounds).for_each(|_| cache.update("sum", add_one).unwrap()));
    assert_eq!(number(cache.get("sum").unwrap().as_deref()), 4 * rounds as i64);
}

fn a_range_is_removed_and_nothing_else(setup: Setup) {
    let site = setup.open();
    let cache = site.cache_in(Order::Key);
    (0..900).for_each(|number| cache.put(key(number % 3, number), "").unwrap());
    assert_eq!(cache.remove_range(KeyRange::prefix("/")).unwrap(), 600);
    assert!((0..900).all(|it| cache.get(key(it % 3, it)).unwrap().is_some() == (it % 3 == 0)));
    site.verify().unwrap();
}

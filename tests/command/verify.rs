//! `verify`.

use pagemem::Options;

use crate::files::*;
use crate::shell::*;
use crate::support::{rng, scaled};

#[track_caller]
fn faults(files: &Files) -> Vec<String> {
    let report = files.shell().run("verify data --json").ends(DAMAGE, "is damaged").json();
    let faults: Vec<String> = serde_json::from_value(report["faults"].clone()).unwrap();
    assert_eq!(report["fault_count"], faults.len());
    faults
}

#[track_caller]
fn assert_has(faults: &[String], words: &[&str]) {
    let has = faults.iter().any(|fault| words.iter().all(|it| fault.contains(it)));
    assert!(has, "no fault has {words:?}: {faults:#?}");
}

#[test]
fn damage_to_a_free_page_is_no_fault() {
    let (files, _) = sample();
    let free = files.free_pages(1)[0];
    files.damaged(1, free).shell().run("verify data").done().shows("fault count: 0\n");
}

#[test]
fn every_damaged_page_is_listed_once_with_its_cache_and_its_file() {
    let (mut files, _) = sample();
    let kinds = [(1, HASH_NODE), (1, DATA), (1, OVERFLOW), (2, KEY_NODE), (2, DATA), (2, TRUNK)];
    let pages = kinds.map(|(cache, kind)| (cache, files.find(cache, kind)[0]));
    for (cache, index) in pages {
        files = files.damaged(cache, index);
    }
    let faults = faults(&files);
    for (cache, index) in pages {
        let name = ["", "\"hash\"", "\"key\""][cache as usize];
        assert_has(&faults, &[name, &format!("page {index} "), &files.name_of(cache), "checksum"]);
    }
    assert_eq!(faults.len(), pages.len(), "{faults:#?}");
}

#[test]
fn every_structural_fault_is_listed() {
    /// In a meta page, and in a node in key order.
    const ENTRIES: usize = 56;
    const SLOTS: usize = 50;
    let (mut files, _) = sample();
    let leaves = &files.find(2, KEY_NODE)[1..3];
    for &leaf in leaves {
        files = files.forged(2, leaf, |page| {
            let slots = usize::from(u16::from_le_bytes([page[SLOTS], page[SLOTS + 1]]));
            page[slots..slots + 16].rotate_left(8);
        });
    }
    let faults = faults(&files.forged(1, 0, |meta| meta[ENTRIES] += 1));
    assert_has(&faults, &["\"hash\"", "are counted"]);
    for leaf in leaves {
        assert_has(&faults, &["\"key\"", &format!("page {leaf} "), "order"]);
    }
}

#[test]
fn each_entry_that_an_index_lacks_is_listed() {
    let shell = Shell::new();
    let region = shell.region("data");
    add_people(&region, 5);
    let files = closed(&shell, region);
    let page = files.find(1, DATA)[0];
    let faults = faults(&files.forged(1, page, |page| {
        for name in [b"person 1", b"person 3"] {
            page[page.windows(8).position(|it| it == name).unwrap()] = b'P';
        }
    }));
    assert_eq!(faults.iter().filter(|it| it.contains("by_name")).count(), 2, "{faults:#?}");
}

#[test]
fn pages_are_checked_also_in_a_region_that_does_not_open() {
    let files = sample().0.damaged(2, 1);
    let faults_of = |files: Files| {
        let faults = faults(&files);
        assert_has(&faults, &["page 1 ", &files.name_of(2)]);
        faults
    };
    assert_has(&faults_of(files.clone().without("manifest")), &["manifest"]);
    assert_has(&faults_of(files.clone().damaged(0, 1)), &["in the catalog"]);
    assert_has(&faults_of(files.clone().without(&files.name_of(1))), &[&files.name_of(1)]);
}

#[test]
fn each_damaged_wal_record_is_listed() {
    let files = killed(
        |it| it,
        |region| {
            let cache = region.cache("c", &Options::new()).unwrap();
            for key in ["first", "second", "third", "last"] {
                cache.put(key, "").unwrap();
            }
        },
    );
    let faults = faults(&files.with_damaged_record(b"first").with_damaged_record(b"third"));
    assert_eq!(faults.iter().filter(|it| it.contains("log-")).count(), 2, "{faults:#?}");
}

#[test]
fn a_forged_page_is_at_worst_reported_as_damage() {
    let ((files, _), mut rng) = (sample(), rng(0));
    for _ in 0..scaled(25) {
        let cache = rng.u32(0..3);
        let index = rng.usize(..files.pages(cache).count());
        let edit = |page: &mut [u8]| {
            for _ in 0..rng.usize(1..4) {
                let end = [64, 128, PAGE_SIZE][rng.usize(..3)];
                page[rng.usize(40..end)] = [0, 1, 255, rng.u8(..)][rng.usize(..4)];
            }
        };
        let shell = files.clone().forged(cache, index, edit).shell();
        let partition = if cache == 0 { u16::MAX } else { 0 };
        let inspect = format!("inspect data --page {cache}:{partition}:{index}");
        for words in ["verify data", "salvage data to", &inspect] {
            let ran = shell.run(&format!("{words} --json"));
            assert!([DONE, DAMAGE].contains(&ran.status) && ran.json().is_object(), "{ran}");
        }
        shell.open_verified("to");
    }
}

//! `salvage`.

use std::time::Duration;

use pagemem::{ErrorKind, IndexRange, Options, Order, Region, WalMode};
use serde_json::{Value, json};

use crate::files::*;
use crate::shell::*;

/// The new region, with the report.
#[track_caller]
fn salvage(files: &Files) -> (Region, Value, Shell) {
    let shell = files.shell();
    let ran = shell.run("salvage data to --json");
    let report = ran.json();
    ran.ends(if report["complete"] == true { DONE } else { DAMAGE }, "");
    assert!(Files::read(&shell.path("data")) == *files);
    (shell.open_verified("to"), report, shell)
}

/// Whether a report's list of losses names `key`, or a range with it.
fn covers(losses: &Value, key: &[u8]) -> bool {
    let key = hex::encode(key);
    losses.as_array().unwrap().iter().any(|loss| match loss["key"].as_str() {
        Some(lost) => lost == key,
        None => {
            loss["from_key"].as_str().is_none_or(|from| from <= &*key)
                && loss["before_key"].as_str().is_none_or(|before| &*key < before)
        }
    })
}

/// Damages each page of a cache in turn, and the same page of the other cache.
#[test]
fn a_damaged_page_costs_only_the_entries_in_it_and_those_are_counted() {
    let (files, entries) = sample();
    let counts = [1, 2].map(|cache| files.pages(cache).count());
    for index in 0..counts[0].max(counts[1]) {
        let caches = (1..).zip(counts).filter(|&(_, count)| index < count);
        let damaged = caches.fold(files.clone(), |files, (cache, _)| files.damaged(cache, index));
        let (region, report, _shell) = salvage(&damaged);
        for (cache, name) in [(1, "hash"), (2, "key")] {
            let (found, told) = (entries_of(&region, name), &report["caches"][cache as usize - 1]);
            let case = format!("page {index} of {name}: {report}");
            assert!(found.iter().all(|(key, value)| entries.get(key) == Some(value)), "{case}");
            let lost = Vec::from_iter(entries.keys().filter(|key| !found.contains_key(*key)));
            assert_eq!(told["entries_lost"], lost.len(), "{case}");
            assert!(lost.is_empty() || report["complete"] == false, "{case}");

            let page = files.pages(cache).nth(index).unwrap_or(&[0]);
            let most = match page[0] {
                _ if files.free_pages(cache).contains(&index) => 0,
                DATA => page[42],
                KEY_NODE if page[LEVEL] == 0 => page[42],
                OVERFLOW => 1,
                _ => 0,
            };
            assert!(lost.len() <= most.into(), "{case}");
            if name == "key" {
                let mut short = lost.iter().filter(|key| key.len() <= PAGE_SIZE / 8);
                assert!(short.all(|key| covers(&told["losses"], key)), "{case}");
            }
        }
    }
}

#[test]
fn without_a_manifest_the_entries_are_found_and_reported_as_possibly_out_of_date() {
    let (files, entries) = sample();
    let mut pages_alone = files.clone();
    pages_alone.0.retain(|name, _| name.starts_with("part-"));
    for files in [files.without("manifest"), pages_alone] {
        let (region, report, _shell) = salvage(&files);
        assert!(report["may_be_out_of_date"] == true && report["complete"] == false, "{report}");
        assert!(entries_of(&region, "hash") == entries && entries_of(&region, "key") == entries);
    }
}

#[test]
fn without_the_catalog_the_caches_get_new_names_and_keep_their_order() {
    let (files, entries) = sample();
    let (region, report, _shell) = salvage(&files.damaged(0, 1));
    assert_eq!(report["caches"][0]["name_and_settings_lost"], true);
    for (name, order) in [("lost-1", Order::Hash), ("lost-2", Order::Key)] {
        assert_eq!(region.cache(name, &Options::new()).unwrap().order(), order);
        assert_eq!(entries_of(&region, name), entries);
    }
}

#[test]
fn a_missing_or_short_file_costs_no_other_cache_anything() {
    let (files, entries) = sample();
    let (region, report, _shell) = salvage(&files.clone().without(&files.name_of(1)));
    assert_eq!(report["caches"][0]["entries_lost"], "unknown");
    assert!(entries_of(&region, "hash").is_empty() && entries_of(&region, "key") == entries);

    let mut short = files.clone();
    let file = short.0.get_mut(&files.name_of(1)).unwrap();
    file.truncate(file.len() / 2 + 100);
    let (region, report, _shell) = salvage(&short);
    let found = entries_of(&region, "hash").len();
    assert!(found > entries.len() / 4, "{report}");
    assert_eq!(report["caches"][0]["entries_lost"], entries.len() - found);
}

#[test]
fn the_wal_records_after_a_damaged_one_are_applied() {
    let files = killed(
        |it| it,
        |region| {
            let cache = region.cache("c", &Options::new()).unwrap();
            ["kept", "removed", "changed"].iter().for_each(|it| cache.put(it, "old").unwrap());
            region.checkpoint().unwrap();
            cache.put("before", "new").unwrap();
            cache.put("kept", "unreadable").unwrap();
            cache.put("changed", "new").unwrap();
            cache.remove("removed").unwrap();
        },
    );
    let (region, report, _shell) = salvage(&files.with_damaged_record(b"unreadable"));
    let expected = model(&[("before", "new"), ("changed", "new"), ("kept", "old")]);
    assert_eq!(entries_of(&region, "c"), expected);
    assert!(report["may_be_out_of_date"] == true && report["complete"] == false, "{report}");
}

#[test]
fn damaged_indexes_are_built_again() {
    let shell = Shell::new();
    let region = shell.region("data");
    add_people(&region, 200);
    let files = closed(&shell, region);
    let indexes = files.0.keys().find(|name| name.starts_with("part-1-65535-")).unwrap().clone();
    let (region, report, _shell) = salvage(&files.without(&indexes));
    assert_eq!(report["complete"], true, "{report}");
    let people = region.cache("people", &Options::new()).unwrap();
    for index in ["by_age", "by_name"] {
        let (mut cursor, mut count) = (people.scan_index(index, IndexRange::all()).unwrap(), 0);
        while cursor.next_entry().unwrap().is_some() {
            count += 1;
        }
        assert_eq!(count, 200);
    }
}

#[test]
fn a_unique_index_whose_rows_now_clash_is_reported_and_the_rows_are_kept() {
    let files = killed(
        |it| it,
        |region| {
            add_people(region, 1);
            let people = region.cache("people", &Options::new()).unwrap();
            people.put("0", person("unreadable", 1)).unwrap();
            people.put("1", person("person 0", 1)).unwrap();
        },
    );
    let (region, report, _shell) = salvage(&files.with_damaged_record(b"unreadable"));
    assert_eq!(report["caches"][0]["indexes_rebuilt"], json!(["by_age"]));
    assert_eq!(report["caches"][0]["indexes_not_rebuilt"][0]["name"], "by_name");
    assert_eq!(entries_of(&region, "people").len(), 2);
}

#[test]
fn caches_keep_their_settings_and_entries_their_deadlines() {
    const HOUR: Duration = Duration::from_secs(3600);
    let options = Options::new().order(Order::Key).partitions(3).ttl(9 * HOUR);
    let files = killed(
        |it| it,
        |region| {
            let cache = region.cache("c", &options).unwrap();
            for (key, hours) in [("expired", 1), ("stored", 5), ("prolonged", 3)] {
                cache.put_with_ttl(key, "", hours * HOUR).unwrap();
            }
            region.checkpoint().unwrap();
            cache.set_ttl("prolonged", 7 * HOUR).unwrap();
            region.advance_clock(4 * HOUR).unwrap();
            cache.put("logged", "").unwrap();
        },
    );
    let (region, report, _shell) = salvage(&files);
    assert_eq!(report["complete"], true, "{report}");
    let cache = region.cache("c", &options).unwrap();
    let hours_left = |key| Some(cache.ttl(key).unwrap()?.as_secs().div_ceil(3600));
    let left = ["expired", "stored", "prolonged", "logged"].map(hours_left);
    assert_eq!(left, [None, Some(1), Some(3), Some(9)]);
}

#[test]
fn a_salvage_that_runs_out_of_room_leaves_nothing_that_opens() {
    let shell = Shell::with(Options::new(), (0..100u8).map(|key| ([key], [key; 4000])));
    let mut limited = shell.command("sh", "-c");
    limited.args(["ulimit -f 200 && exec \"$0\" salvage data to", PAGEMEM]);
    Finished::of(&mut limited, b"").ends(FAILED, "the salvage did not finish");
    shell.run("info to").ends(NOT_FOUND, "there is no region");
    let refusal = Region::open(&shell.options("to")).unwrap_err();
    assert!(refusal.to_string().contains("unfinished-salvage"), "{refusal}");
}

#[test]
fn a_partition_that_was_being_filled_is_still_marked_so_in_the_copy() {
    let files = killed(
        |it| it,
        |region| {
            let [source, target] = ["a", "b"].map(|it| region.cache(it, &Options::new()).unwrap());
            source.put("k", [0; 1000]).unwrap();
            let [source, target] = [source, target].map(|it| it.partition(0).unwrap());
            let from = target.status().unwrap().position;
            let (mut supply, mut bytes) = (source.supply(from).unwrap(), [0; 500]);
            let len = supply.read(&mut bytes).unwrap();
            target.demand().unwrap().write(&bytes[..len]).unwrap();
        },
    );
    let (region, report, shell) = salvage(&files);
    assert_eq!(report["caches"][1]["partitions_being_filled"], json!([0]), "{report}");
    assert_eq!(report["complete"], false);
    let read = region.cache("b", &Options::new()).unwrap().get("k");
    assert_eq!(read.unwrap_err().kind(), ErrorKind::BeingFilled);
    for words in ["dump data b", "scan data b", "get data b k"] {
        let finished = shell.run(words).ends(FAILED, "partition 0 of cache \"b\" is being filled");
        assert!(finished.output.is_empty());
    }
    let info = &shell.run("info data --json").done().json()["caches"][1];
    assert_eq!([&info["partitions_being_filled"], &info["entries"]], [&json!([0]), &json!(0)]);
}

#[test]
fn only_a_complete_copy_has_the_applied_indexes_and_the_positions() {
    let position = |region: &Region| {
        let cache = region.cache("c", &Options::new()).unwrap();
        cache.partition(0).unwrap().status().unwrap().position
    };
    let shell = Shell::new();
    let region = Region::open(&shell.options("data").wal_mode(WalMode::None)).unwrap();
    let (cache, mut batch) = (region.cache("c", &Options::new()).unwrap(), region.batch().unwrap());
    for index in 1..=5 {
        batch.put(&cache, "k", index.to_string()).unwrap();
        batch.set_applied(7, index).and_then(|()| batch.commit()).unwrap();
    }
    let (old_position, files) = (position(&region), closed(&shell, region));

    let (copy, _, _shell) = salvage(&files);
    assert_eq!((copy.progress(7).unwrap().applied, position(&copy)), (5, old_position));
    let (copy, _, _shell) = salvage(&files.clone().damaged(1, files.find(1, DATA)[0]));
    assert_eq!((copy.progress(7).unwrap().applied, position(&copy).counter), (0, 0));
}

#[test]
fn a_copy_that_is_ahead_of_the_last_checkpoint_does_not_claim_its_position() {
    let mut checkpointed = None;
    let files = killed(
        |it| it,
        |region| {
            let cache = region.cache("c", &Options::new()).unwrap();
            cache.put("k", "old").and_then(|()| region.checkpoint()).unwrap();
            checkpointed = Some(cache.partition(0).unwrap().status().unwrap().position);
            cache.put("k", "new").unwrap();
        },
    );
    let (copy, report, _shell) = salvage(&files);
    let partition = copy.cache("c", &Options::new()).unwrap().partition(0).unwrap();
    assert_eq!(report["complete"], true);
    assert_ne!(Some(partition.status().unwrap().position), checkpointed);
}

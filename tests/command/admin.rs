//! `info`, `backup` and `compact`.

use std::fs;
use std::time::{Duration, UNIX_EPOCH};

use pagemem::{Metric, Options, Order};
use serde_json::json;

use crate::files::{DATA, Files, add_people, closed, sample};
use crate::shell::*;
use crate::support::{key, value};

fn partition_bytes(files: &Files) -> usize {
    files.0.iter().filter(|(name, _)| name.starts_with("part-")).map(|(_, it)| it.len()).sum()
}

#[test]
fn info_has_the_format_the_caches_their_indexes_the_sizes_and_the_last_checkpoint() {
    let shell = Shell::new();
    let region = shell.region("data");
    add_people(&region, 300);
    let options = Options::new().order(Order::Key).partitions(4).ttl(Duration::from_secs(60));
    region.cache("sessions", &options).unwrap();
    let files = closed(&shell, region);
    let (info, region) = (shell.run("info data --json").done().json(), shell.open_verified("data"));
    assert_eq!((&info["format_version"], &info["page_size"]), (&json!(1), &json!(PAGE_SIZE)));
    assert_eq!(info["partition_files"], partition_bytes(&files));
    assert_eq!(info["last_checkpoint"], region.metric(Metric::LastCheckpoint).unwrap());
    let time: jiff::Timestamp = info["last_checkpoint_at"].as_str().unwrap().parse().unwrap();
    assert!(UNIX_EPOCH.elapsed().unwrap().as_secs().abs_diff(time.as_second() as u64) < 3600);
    assert_eq!(info["last_checkpoint_at"].as_str().unwrap().len(), "2000-01-01T00:00:00Z".len());

    let [people, sessions] = &info["caches"].as_array().unwrap()[..] else { panic!("{info}") };
    assert_eq!(people["entries"], 300);
    assert_eq!(people["schema"], "name string, age int32");
    assert_eq!(people["indexes"].as_array().unwrap().len(), 2);
    assert!((30..=100).contains(&people["fill_percent"].as_u64().unwrap()), "{people}");
    let settings = ["name", "order", "partitions", "ttl_ms"].map(|it| sessions[it].clone());
    assert_eq!(json!(settings), json!(["sessions", "key", 4, 60_000]));
    let text = shell.run("info data").done().shows("page size: 1.00 KiB\n");
    text.shows("  - name: people\n    order: hash\n").shows("name=by_name definition=\"unique");
}

#[test]
fn info_describes_the_other_caches_beside_a_damaged_one() {
    let (files, entries) = sample();
    let data_page = files.find(1, DATA)[0];
    let info = files.clone().damaged(1, 0).shell().run("info data --json").ends(DAMAGE, "").json();
    assert!(info["caches"][0]["fault"].as_str().unwrap().contains("page 0"), "{info}");
    assert_eq!(info["caches"][1]["entries"], entries.len());
    let info = files.damaged(1, data_page).shell().run("info data --json").json();
    assert_eq!(info["caches"][1]["entries"], entries.len());
}

#[test]
fn a_backup_opens_as_a_region_and_overwrites_nothing() {
    let (files, entries) = sample();
    let shell = files.shell();
    assert_eq!(shell.run("backup data a/b --json").done().json()["entries"], 2 * entries.len());
    assert_eq!(shell.entries("a/b", "hash"), entries);
    fs::write(shell.path("file"), "mine").unwrap();
    for command in ["backup", "salvage"] {
        for target in ["a/b", "a", "./data", "file"] {
            shell.run(&format!("{command} data {target}")).ends(MISUSE, target);
        }
    }
    assert!(Files::read(&shell.path("data")) == files);
    assert_eq!(shell.entries("a/b", "key"), entries);
}

#[test]
fn compact_shrinks_the_files_and_keeps_the_entries() {
    let entry = |number| (key(4, number), value(&key(4, number), 0, 100));
    let shell = Shell::with(Options::new(), (0..3000).map(entry));
    let region = shell.region("data");
    let cache = region.cache("c", &Options::new()).unwrap();
    (0..3000).filter(|it| it % 10 > 0).for_each(|it| _ = cache.remove(key(4, it)).unwrap());
    let before = partition_bytes(&closed(&shell, region));
    let report = shell.run("compact data --json").done().json();
    let after = partition_bytes(&Files::read(&shell.path("data")));
    assert_eq!(report, json!({"size_before": before, "size_after": after}));
    assert!(after < before / 5, "{report}");
    assert_eq!(shell.entries("data", "c"), (0..3000).step_by(10).map(entry).collect());
}

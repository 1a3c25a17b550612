//! `inspect`.

use pagemem::{CheckpointMode, Options, Order, Region};
use serde_json::{Value, json};

use crate::files::*;
use crate::shell::*;

fn records(ran: &Finished) -> Vec<Value> {
    ran.text().lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

fn writes(region: &Region) {
    let cache = region.cache("c", &Options::new()).unwrap();
    cache.put("early", "1").unwrap();
    region.checkpoint().unwrap();
    cache.put("late", [b'x'; 100]).unwrap();
    cache.remove("early").unwrap();
    cache.clear().unwrap();
}

#[test]
fn the_list_of_files_gives_the_ids_of_caches() {
    let (files, _) = sample();
    let report = files.shell().run("inspect data --json").done().json();
    let told = ["cache_id", "cache", "pages", "file"].map(|it| report["partitions"][2][it].clone());
    assert_eq!(json!(told), json!([2, "key", files.pages(2).count(), files.name_of(2)]));
}

#[test]
fn a_page_of_each_type_is_decoded() {
    let (files, entries) = sample();
    let shell = files.shell();
    let page = |cache, kind, name| {
        let index = files.find(cache, kind)[0];
        let page =
            shell.run(&format!("inspect data --page {cache}:0:{index} --json")).done().json();
        assert_eq!((&page["kind"], &page["index"]), (&json!(name), &json!(index)));
        assert_eq!(page["offset"], (index + 1) * PAGE_SIZE);
        page
    };
    assert_eq!(page(1, META, "meta")["entries"], entries.len());
    assert_eq!(page(1, TRUNK, "trunk")["free_pages"], json!(files.free_pages(1)));
    assert!(page(1, OVERFLOW, "fragment").get("next_fragment").is_some());
    assert_eq!(page(1, HASH_NODE, "hash node")["level"], 1);
    assert!(page(2, KEY_NODE, "key node")["items"][0]["child"].is_u64());
    let row = &page(1, DATA, "data")["rows"][0];
    assert!(row.get("first_fragment").is_some(), "{row}");
    let [key, value] = ["key", "value"].map(|it| hex::decode(row[it].as_str().unwrap()).unwrap());
    assert!(entries[&key].starts_with(&value), "{row}");
    shell.run("inspect data --page 1:0:9999").ends(NOT_FOUND, "no page 9999");
}

#[test]
fn a_damaged_page_is_shown_with_its_fault_and_as_far_as_it_can_be_decoded() {
    let shell = Shell::with(Options::new().order(Order::Key), [("ada", "18\n15")]);
    let mut files = Files::read(&shell.path("data")).damaged(1, 1).without("manifest");
    let ran = files.shell().run("inspect data --page 1:0:1").ends(DAMAGE, "the page is damaged");
    ran.shows("checksum matches: no\n").shows(r#"key="ada" value="18\n15""#);
    files.page(1, 1).fill(b'Z');
    let ran = files.shell().run("inspect data --page 1:0:1").ends(DAMAGE, "");
    ran.shows("kind: unknown\n").shows(" 1008  5a5a5a5a 5a5a5a5a 5a5a5a5a 5a5a5a5a  ZZZZ");
}

#[test]
fn the_wal_is_decoded_from_the_last_checkpoint_or_from_its_start() {
    let shell = killed(|it| it.wal_archive_size(1 << 20), writes).shell();
    let changes = |words: &str| {
        let mut records = records(&shell.run(&format!("inspect data --log --json {words}")).done());
        records.retain(|it| it["cache_id"] == 1);
        let brief = |it: &Value| json!([it["kind"], it["key"], it["value"].as_str().map(str::len)]);
        json!(Vec::from_iter(records.iter().map(brief)))
    };
    let [early, late] = ["early", "late"].map(hex::encode);
    let (remove, clear) = (json!(["remove", early, null]), json!(["clear", null, null]));
    assert_eq!(changes(""), json!([["put", late, 128], remove, clear]));
    let all = json!([["put", early, 2], ["put", late, 200], remove, clear]);
    assert_eq!(changes("--all --bytes"), all);
    shell.run("inspect data --log").done().shows("kind=remove cache_id=1 key=\"early\"\n");
}

#[test]
fn physical_records_are_decoded() {
    let physical = |it: Options| it.checkpoint_mode(CheckpointMode::Physical);
    let shell = killed(|it| physical(it).wal_archive_size(1 << 20), writes).shell();
    let records = records(&shell.run("inspect data --log --all --json --bytes").done());
    assert!(records.iter().any(|it| it["kind"] == "checkpoint" && it["number"] == 1));
    for kind in ["page image", "page diff"] {
        assert!(records.iter().any(|it| it["kind"] == kind && it["cache_id"] == 1), "{kind}");
    }
    assert!(records.iter().any(|it| it["runs"].to_string().contains(&hex::encode("late"))));
}

#[test]
fn decoding_the_wal_continues_past_damage() {
    let shell = killed(|it| it, writes).with_damaged_record(b"late").shell();
    let mut records = records(&shell.run("inspect data --log --json").ends(DAMAGE, "the log is"));
    records.retain(|it| it["kind"] != "mark");
    let kinds = Vec::from_iter(records.iter().map(|it| &it["kind"]));
    assert_eq!(json!(kinds), json!(["damage", "remove", "clear"]));
}

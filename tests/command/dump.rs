//! What `dump` writes, and that `load` makes the same cache of it.

use std::time::{Duration, UNIX_EPOCH};

use pagemem::{Cache, ErrorKind, Options, Order, TtlFrom};
use serde_json::{Value, json};

use crate::files::{add_people, person};
use crate::shell::*;

const HOUR: Duration = Duration::from_secs(3600);

/// Rounded to whole hours. An entry without a deadline has `u64::MAX`.
fn hours_left(cache: &Cache, key: &str) -> Option<u64> {
    let left = cache.ttl(key).unwrap()?;
    Some(if left == Duration::MAX { u64::MAX } else { (left.as_secs() + 1800) / 3600 })
}

/// What `info` says of the first cache, apart from its contents.
fn definition(shell: &Shell, dir: &str) -> [Value; 6] {
    let cache = &shell.run(&format!("info {dir} --json")).done().json()["caches"][0];
    ["order", "partitions", "ttl_ms", "ttl_from", "schema", "indexes"].map(|it| cache[it].clone())
}

/// The cache `c` of `data` has `count` entries. Entry `n` has a TTL of `n % 3` hours, or no expiry
/// if that is 0.
fn with_deadlines(count: u32) -> Shell {
    let shell = Shell::new();
    let region = shell.region("data");
    let cache = region.cache("c", &Options::new().partitions(2)).unwrap();
    for number in 0..count {
        let ttl = if number % 3 == 0 { Duration::MAX } else { number % 3 * HOUR };
        cache.put_with_ttl(number.to_string(), "v", ttl).unwrap();
    }
    shell
}

#[test]
fn a_dump_has_the_format_of_mdb_dump_and_names_a_database_only_on_request() {
    let shell = Shell::with(Options::new().order(Order::Key), [("a\\", "\n~"), ("b", "")]);
    let rest = "type=btree\nmapsize=16777216\nHEADER=END\n";
    assert_eq!(
        shell.run("dump data c").done().text(),
        format!("VERSION=3\nformat=bytevalue\n{rest} 615c\n 0a7e\n 62\n \nDATA=END\n")
    );
    assert_eq!(
        shell.run("dump data c -p --database d").done().text(),
        format!("VERSION=3\nformat=print\ndatabase=d\n{rest} a\\5c\n \\0a~\n b\n \nDATA=END\n")
    );
}

#[test]
fn a_dump_loads_as_it_was_also_with_keys_that_lmdb_refuses() {
    let mut entries = awkward_entries();
    entries.extend([(vec![], vec![1]), (vec![0; 65_535], vec![]), (vec![1], vec![2; 600_000])]);
    for options in [Options::new(), Options::new().ttl(HOUR)] {
        let shell = Shell::with(options, &entries);
        for (format, dir) in [("", "hex"), ("--print", "print")] {
            let dump = shell.run(&format!("dump data c {format}")).ends(DONE, "has 2 entries like");
            let report = shell.feed(&format!("load {dir} c --json"), dump.output).done().json();
            assert_eq!(report["loaded"], entries.len());
            assert_eq!(shell.entries(dir, "c"), entries);
        }
    }
}

#[test]
fn each_entry_keeps_its_deadline_across_sections() {
    // One count fills its last section, and the other does not.
    for count in [256, 300] {
        let shell = with_deadlines(count);
        shell.feed("load copy c", shell.run("dump data c").done().output).done();
        let region = shell.open_verified("copy");
        let cache = region.cache("c", &Options::new()).unwrap();
        for number in 0..u64::from(count) {
            let hours = if number % 3 == 0 { u64::MAX } else { number % 3 };
            assert_eq!(hours_left(&cache, &number.to_string()), Some(hours), "{number}");
        }
    }
}

#[test]
fn a_dump_of_a_loaded_dump_has_the_same_deadlines_to_the_millisecond() {
    let entries = (0..1000u16).map(|number| (number.to_be_bytes(), ""));
    let shell = Shell::with(Options::new().order(Order::Key).ttl(HOUR), entries);
    let deadlines = |dump: &Finished| {
        Vec::from_iter(dump.text().lines().filter(|it| it.contains("expiry")).map(str::to_owned))
    };
    let first = shell.run("dump data c").done();
    shell.feed("load copy c", &first.output).done();
    assert_eq!(deadlines(&first).len(), 8);
    assert!(deadlines(&first) == deadlines(&shell.run("dump copy c").done()));
}

#[test]
fn an_entry_keeps_its_time_left_and_the_ttl_that_a_get_renews_it_by() {
    let options = Options::new().ttl(9 * HOUR).ttl_from(TtlFrom::Access);
    let shell = Shell::with(options.clone(), [("default", "")]);
    let region = shell.region("data");
    let cache = region.cache("c", &options).unwrap();
    for (key, ttl) in [("own", 5 * HOUR), ("exempt", Duration::MAX), ("gone", HOUR)] {
        cache.put_with_ttl(key, "", ttl).unwrap();
    }
    region.advance_clock(3 * HOUR).unwrap();
    region.close().unwrap();
    // The target's clock is ahead of the wall clock by another amount.
    let target = shell.region("copy");
    target.cache("other", &Options::new()).unwrap().put_with_ttl("k", "", HOUR).unwrap();
    target.advance_clock(100 * HOUR).and_then(|()| target.close()).unwrap();

    shell.feed("load copy c", shell.run("dump data c").done().output).done();
    let region = shell.region("copy");
    let cache = region.cache("c", &options).unwrap();
    let keys = ["default", "own", "exempt", "gone"];
    assert_eq!(keys.map(|key| hours_left(&cache, key)), [Some(6), Some(2), Some(u64::MAX), None]);
    keys.iter().for_each(|key| _ = cache.get(key).unwrap());
    assert_eq!(keys.map(|key| hours_left(&cache, key)), [Some(9), Some(5), Some(u64::MAX), None]);
}

#[test]
fn a_deadline_is_by_the_wall_clock_and_gives_no_more_than_the_ttl() {
    let (now, hour) = (UNIX_EPOCH.elapsed().unwrap().as_millis(), HOUR.as_millis());
    let expiries =
        [now - hour, now + 2 * hour, u64::MAX.into()].map(|it| format!("{it}/{}", 4 * hour));
    let dump = format!(
        "VERSION=3\nformat=print\npagemem_expiry={}\nHEADER=END\n past\n \n soon\n \n far\n \n\
         DATA=END\nVERSION=3\nHEADER=END\nDATA=END\n",
        expiries.join(" ")
    );
    let shell = Shell::with(Options::new(), [("past", "old")]);
    let report = shell.feed("load data c --json", dump).done().json();
    assert_eq!([&report["loaded"], &report["expired"]], [2, 1]);
    let region = shell.open_verified("data");
    let cache = region.cache("c", &Options::new()).unwrap();
    assert_eq!(["past", "soon", "far"].map(|it| hours_left(&cache, it)), [None, Some(2), Some(4)]);
}

#[test]
fn a_new_cache_gets_the_settings_the_schema_and_the_indexes() {
    let shell = Shell::new();
    let region = shell.region("data");
    let options = Options::new().partitions(3).ttl(HOUR).ttl_from(TtlFrom::Create);
    let schema = "name string, age int32".parse().unwrap();
    let people = region.cache("people", &options.schema(schema)).unwrap();
    add_people(&region, 20);
    people.add_column(&"größe double null".parse().unwrap()).unwrap();
    people.create_index(" odd:\\é\n ", &"größe desc, age".parse().unwrap()).unwrap();
    region.close().unwrap();

    let dump = shell.run("dump data people").done().output;
    // Loading again, as after a failure, finds nothing in conflict.
    for _ in 0..2 {
        shell.feed("load copy people -o page_size=1Ki", &dump).done();
    }
    assert_eq!(definition(&shell, "copy"), definition(&shell, "data"));
    assert_eq!(shell.entries("copy", "people"), shell.entries("data", "people"));
    let region = shell.region("copy");
    let clash = region.cache("people", &Options::new()).unwrap().put("x", person("person 3", 1));
    assert_eq!(clash.unwrap_err().kind(), ErrorKind::UniqueViolation);

    shell.feed("load other people -c order=key", &dump).done();
    assert_eq!(definition(&shell, "other")[..2], [json!("key"), json!(3)]);
    shell.run("put old people k v").done();
    shell.feed("load old people", &dump).ends(DONE, "the cache keeps its own settings");
    shell.feed("load old people -c order=key", &dump).ends(MISUSE, "order=hash");
    assert_eq!(shell.entries("old", "people").len(), 21);
}

#[test]
fn a_plain_dump_has_one_section_and_says_what_it_leaves_out() {
    let shell = with_deadlines(300);
    add_people(&shell.region("data"), 1);
    let dump = shell.run("dump data c --plain").ends(DONE, "left out the deadlines of 200 entries");
    assert!(!dump.text().contains("pagemem") && dump.text().matches("DATA=END").count() == 1);
    shell.feed("load copy c", dump.output).done();
    assert_eq!(shell.entries("copy", "c"), shell.entries("data", "c"));
    shell.run("dump data people --plain").ends(DONE, "left out the cache's schema and indexes");
}

#[test]
fn a_dump_that_is_cut_between_sections_or_lacks_an_entry_is_refused() {
    let shell = with_deadlines(200);
    let dump = shell.run("dump data c").done();
    let dump = dump.text();
    let ends = Vec::from_iter(dump.match_indices("DATA=END\n").map(|(at, end)| at + end.len()));
    let [first, second, _last] = ends[..] else { panic!("{dump}") };
    for len in [first - 1, first, first + 10, second, dump.len() - 2] {
        shell.feed("load copy c", &dump[..len]).ends(MISUSE, "the input is cut off");
    }
    shell.feed("load copy c", format!("{}{dump}", &dump[..first])).ends(MISUSE, "is cut off");
    for edited in [dump.replacen(" 30\n 76\n", "", 1), dump.replacen("DATA", " ff\n 76\nDATA", 1)] {
        shell.feed("load copy c", edited).ends(MISUSE, "but not as many entries follow");
    }
}

#[test]
fn dumps_that_are_joined_load_into_caches_of_their_names() {
    let shell = with_deadlines(200);
    add_people(&shell.region("data"), 5);
    let dump = |name| shell.run(&format!("dump data {name} --database {name}")).done().output;
    let both = ["c", "people"].map(dump).concat();
    let caches = json!([{"name": "c", "loaded": 200}, {"name": "people", "loaded": 5}]);
    assert_eq!(shell.feed("load copy --json", &both).done().json()["caches"], caches);
    let chosen = shell.feed("load one --database people --json", &both).done().json();
    assert_eq!(chosen["caches"], json!([caches[1]]));
}

//! `dump` and `load` beside `mdb_dump`, `mdb_load` and `ldb`.

use std::fs;
use std::time::Duration;

use pagemem::{Options, Order};

use crate::files::add_people;
use crate::shell::*;
use crate::support::{Model, key};

#[track_caller]
fn tool(shell: &Shell, line: &str, input: impl AsRef<[u8]>) -> Vec<u8> {
    let (program, words) = line.split_once(' ').unwrap();
    Finished::of(&mut shell.command(program, words), input.as_ref()).ends(0, "").output
}

/// What `mdb_dump` writes after its header, without the help of `dump`.
fn body(entries: &Model) -> String {
    let line = |(key, value)| format!(" {}\n {}\n", hex::encode(key), hex::encode(value));
    entries.iter().map(line).collect::<String>() + "DATA=END\n"
}

fn fill_lmdb(shell: &Shell, fields: &str, entries: &Model) {
    let text = format!("VERSION=3\nformat=bytevalue\n{fields}HEADER=END\n{}", body(entries));
    tool(shell, "mdb_load -n lmdb", text);
}

#[track_caller]
fn assert_lmdb_has(shell: &Shell, words: &str, entries: &Model) {
    let text = String::from_utf8(tool(shell, &format!("mdb_dump -n {words}"), "")).unwrap();
    assert!(text.split_once("HEADER=END\n").unwrap().1 == body(entries), "{words}");
}

#[test]
#[ignore = "needs lmdb-utils"]
fn mdb_load_takes_a_dump_in_either_format_with_or_without_a_name() {
    let entries = awkward_entries();
    let shell = Shell::with(Options::new(), &entries);
    for (options, file, selection) in [
        ("", "hex", ""),
        ("--print", "print", ""),
        ("--database first", "named", "-s first"),
        ("--database second --print", "named", "-s second"),
    ] {
        let dump = shell.run(&format!("dump data c {options}")).done().output;
        tool(&shell, &format!("mdb_load -n {file}"), dump);
        assert_lmdb_has(&shell, &format!("{selection} {file}"), &entries);
    }
}

#[test]
#[ignore = "needs lmdb-utils"]
fn mdb_load_takes_a_dump_with_deadlines_and_indexes_and_names_what_it_ignores() {
    let shell = Shell::new();
    let region = shell.region("data");
    add_people(&region, 300);
    let people = region.cache("people", &Options::new()).unwrap();
    let entries = entries_of(&region, "people");
    // The longest TTL makes the longest header.
    let ttl = Duration::from_secs(36_499 * 24 * 3600);
    entries.keys().for_each(|key| assert!(people.set_ttl(key, ttl).unwrap()));
    region.close().unwrap();
    for (dumping, loading, selection) in [
        ("", "unnamed", "unnamed"),
        ("--database d -p", "named", "-s d named"),
        ("", "-s d chosen", "-s d chosen"),
    ] {
        let dump = shell.run(&format!("dump data people {dumping}")).done().output;
        let mut load = shell.command("mdb_load", &format!("-n {loading}"));
        Finished::of(&mut load, &dump).ends(0, "ignored: pagemem_expiry").ends(0, "pagemem_index");
        assert_lmdb_has(&shell, selection, &entries);
    }
    let plain = shell.run("dump data people --plain").output;
    Finished::of(&mut shell.command("mdb_load", "-n plain"), &plain).done();
    assert_lmdb_has(&shell, "plain", &entries);
}

#[test]
#[ignore = "needs lmdb-utils"]
fn load_takes_the_unnamed_database_without_the_records_of_named_ones() {
    let (shell, few) = (Shell::new(), model(&[("k", "v")]));
    let deep = Model::from_iter((0..3000).map(|number| (key(100, number), vec![])));
    fill_lmdb(&shell, "database=deep\nmapsize=8388608\n", &deep);
    fill_lmdb(&shell, "database=empty\n", &Model::new());
    fill_lmdb(&shell, "database=flags\ndupsort=1\ndupfixed=1\nreversekey=1\n", &few);
    fill_lmdb(&shell, "database=long\n", &awkward_entries());
    fill_lmdb(&shell, "", &few);
    let dump = tool(&shell, "mdb_dump -n lmdb", "");
    shell.feed("load data c", dump).ends(DONE, r#"("deep", "empty", "flags", "long")"#);
    assert_eq!(shell.entries("data", "c"), few);
}

#[test]
#[ignore = "needs lmdb-utils"]
fn the_map_has_room_for_keys_that_take_far_less_in_a_cache() {
    let shell = Shell::new();
    let entries = Model::from_iter((0..40_000).map(|number| (key(500, number), vec![])));
    let region = pagemem::Region::open(&Options::new().path(shell.path("data"))).unwrap();
    let cache = region.cache("c", &Options::new().order(Order::Key)).unwrap();
    entries.iter().for_each(|(key, value)| cache.put(key, value).unwrap());
    region.close().unwrap();
    tool(&shell, "mdb_load -n lmdb", shell.run("dump data c -p").done().output);
    let statistics = String::from_utf8(tool(&shell, "mdb_stat -n lmdb", "")).unwrap();
    assert!(statistics.contains("Entries: 40000"), "{statistics}");
}

#[test]
#[ignore = "needs lmdb-utils"]
fn load_takes_mdb_dump_in_either_format() {
    let (shell, entries) = (Shell::new(), awkward_entries());
    fill_lmdb(&shell, "", &entries);
    shell.feed("load data hex", tool(&shell, "mdb_dump -n lmdb", "")).done();
    assert_eq!(shell.entries("data", "hex"), entries);

    let print = tool(&shell, "mdb_dump -n -p lmdb", "");
    let has_bare_backslashes = print.windows(4).any(|it| it == b"\n \\\n");
    if has_bare_backslashes {
        shell.feed("load data refused", &print).ends(MISUSE, "--bare-backslashes");
        shell.feed("load data print --bare-backslashes", &print).done();
    } else {
        shell.feed("load data print", &print).ends(DONE, "");
    }
    assert_eq!(shell.entries("data", "print"), entries);
}

#[test]
#[ignore = "needs lmdb-utils"]
fn load_takes_named_databases_and_refuses_one_with_duplicate_keys() {
    let (shell, few) = (Shell::new(), model(&[("k", "v")]));
    fill_lmdb(&shell, "database=all kinds\n", &awkward_entries());
    fill_lmdb(&shell, "database=few\n", &few);
    fill_lmdb(&shell, "database=several\ndupsort=1\n", &few);
    let all = tool(&shell, "mdb_dump -n -a lmdb", "");
    let ran = shell.feed("load data", &all).ends(MISUSE, "the database has duplicate keys");
    ran.ends(MISUSE, "loaded before that: 9 entries");
    assert_eq!(shell.entries("data", "all kinds"), awkward_entries());
    shell
        .feed("load names c", tool(&shell, "mdb_dump -n lmdb", ""))
        .ends(MISUSE, "\"few\", \"several\"");
    assert!(!shell.path("names").exists());
    shell.feed("load chosen --database few", &all).done();
    shell.feed("load data one", tool(&shell, "mdb_dump -n -s few lmdb", "")).done();
    assert_eq!([shell.entries("chosen", "few"), shell.entries("data", "one")], [few.clone(), few]);
}

#[test]
#[ignore = "needs rocksdb-tools"]
fn load_takes_ldb_dump() {
    let shell = Shell::new();
    for (name, entries) in [("empty", Model::new()), ("full", awkward_entries())] {
        let line = |(key, value)| format!("0x{} ==> 0x{}\n", hex::encode(key), hex::encode(value));
        let text: String = entries.iter().map(line).collect();
        tool(&shell, &format!("ldb --db={name} --create_if_missing load --hex"), text);
        let dump = tool(&shell, &format!("ldb --db={name} dump --hex"), "");
        shell.feed(&format!("load data {name}"), dump).ends(DONE, "scan --no_value");
        assert_eq!(shell.entries("data", name), entries);
    }
}

#[test]
#[ignore = "needs rocksdb-tools"]
fn the_check_that_load_names_finds_damage_that_ldb_dump_hides() {
    let shell = Shell::new();
    let text: String =
        (0..3000).map(|number| format!("0x{number:08x} ==> 0x{:0100}\n", 0)).collect();
    tool(
        &shell,
        "ldb --db=db --create_if_missing load --hex --compact --compression_type=no",
        text,
    );
    let check = || shell.command("ldb", "--db=db scan --no_value").output().unwrap().status;
    assert!(check().success());

    let mut files = shell.path("db").read_dir().unwrap().map(|file| file.unwrap().path());
    let table = files.find(|path| path.extension().is_some_and(|it| it == "sst")).unwrap();
    let mut bytes = fs::read(&table).unwrap();
    bytes[100_000] ^= 1;
    fs::write(&table, bytes).unwrap();
    assert!(!check().success());
}

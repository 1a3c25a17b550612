//! What `load` reads. `dump.rs` has round trips, and `peers.rs` has the real tools of LMDB and RocksDB.

use std::io::Write;
use std::time::{Duration, Instant};
use std::{fs, thread};

use pagemem::{Options, Order};
use serde_json::json;

use crate::shell::*;

const HEX: &str = "VERSION=3\nformat=bytevalue\ntype=btree\nHEADER=END\n";
const PRINT: &str = "VERSION=3\nformat=print\ntype=btree\nHEADER=END\n";

fn order_of(shell: &Shell, cache: &str) -> Order {
    shell.open_verified("data").cache(cache, &Options::new()).unwrap().order()
}

#[test]
fn a_new_cache_is_in_key_order_unless_told_otherwise_and_an_old_one_keeps_its_entries() {
    let shell = Shell::with(Options::new(), [("a", "old"), ("b", "old")]);
    for words in ["c", "new", "told -c order=hash"] {
        shell.feed(&format!("load data {words}"), format!("{PRINT} a\n new\nDATA=END\n")).done();
    }
    let orders = ["c", "new", "told"].map(|name| order_of(&shell, name));
    assert_eq!(orders, [Order::Hash, Order::Key, Order::Hash]);
    assert_eq!(shell.entries("data", "c"), model(&[("a", "new"), ("b", "old")]));
}

#[test]
fn a_dump_is_read_however_it_was_saved() {
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| -> Vec<u8> {
        text.encode_utf16().flat_map(unit).collect()
    };
    let (shell, mut names) = (Shell::new(), Vec::new());
    for text in [
        format!("{HEX} 6a\n c3A9f09f9880\n 6B\n \nDATA=END\n"),
        format!("{PRINT} \\6A\n é😀\n \\6b\n \nDATA=END\n"),
        "0x6a ==> 0xC3A9F09F9880\n0x6B ==> 0x\nKeys in range: 2\n".to_owned(),
    ] {
        let windows = text.replace('\n', "\r\n");
        let marked = format!("\u{feff}{windows}\r\n");
        for saved in [
            text.trim_end().into(),
            format!("{text}\n \n\n").into(),
            windows.clone().into(),
            marked.clone().into(),
            utf16(&marked, u16::to_le_bytes),
            utf16(&marked, u16::to_be_bytes),
        ] {
            names.push(names.len().to_string());
            shell.feed(&format!("load data {}", names.len() - 1), saved).ends(DONE, "");
        }
    }
    let region = shell.open_verified("data");
    for name in names {
        assert_eq!(entries_of(&region, &name), model(&[("j", "é😀"), ("k", "")]), "{name}");
    }
}

#[test]
fn bad_input_is_refused_with_its_line_its_cause_and_how_much_was_loaded() {
    let (hex, print) = (format!("{HEX} 61\n 31\n"), format!("{PRINT} a\n 1\n"));
    let ldb = "0x61 ==> 0x31\n";
    let long_key = format!(" {}\n 32\n", "62".repeat(65_536));
    for (start, rest, message) in [
        (&*hex, " 62\n 3x\n", "line 8: 'x' is no hex digit"),
        (&hex, " 626\n 32\n", "line 7: there is an odd number of hex digits"),
        (&hex, "62\n32\n", "line 7: expected a space and a key, or DATA=END, but found \"62\""),
        (
            &hex,
            "\n 62\n 32\n",
            "line 7: expected a space and a key, or DATA=END, but found a blank",
        ),
        (&hex, " 62\nDATA=END\n", "line 8: expected a space and the value of the key above"),
        (&hex, " 61\n 32\nDATA=END\n", "line 7: a duplicate key"),
        (&hex, &long_key, "line 7: a key of 65536 bytes"),
        (&hex, "", "line 6: the input is cut off"),
        (&hex, " 62\n 32", "line 8: the input is cut off"),
        (&hex, "DATA=END\nmore\n", "line 8: expected the end of the input"),
        (&print, " b\n C:\\users\n", "line 8: a backslash is followed by neither"),
        (ldb, "0x62 : 0x32\n", "line 2: expected 0xKEY ==> 0xVALUE"),
        (ldb, "0x62 ==> 0x32", "line 2: the input is cut off"),
        (ldb, "0x62 ==> 0x32\rKeys in range: 2\r", "line 2: its lines end in CR alone"),
        (ldb, "", "line 1: the input is cut off"),
        (ldb, "Keys in range: 2\n", "line 2: expected \"Keys in range: 1\""),
    ] {
        let shell = Shell::new();
        let ran = shell.feed("load data c", format!("{start}{rest}")).ends(MISUSE, message);
        ran.ends(MISUSE, "; loaded before that: 1 entry\n");
        assert_eq!(shell.entries("data", "c"), model(&[("a", "1")]), "{message}");
    }
}

#[test]
fn input_that_is_refused_from_its_start_creates_nothing() {
    let shell = Shell::new();
    for (input, message) in [
        ("\n", "the input is empty"),
        ("key,value\n", "line 1: expected the first line of mdb_dump"),
        ("a ==> 1\n", "or of ldb dump --hex"),
        ("VERSION=4\nHEADER=END\n", "line 1: expected VERSION=3"),
        ("VERSION=3\nformat=base64\n", "line 2: expected format=bytevalue or format=print"),
        ("VERSION=3\ntype=btree\n", "line 2: the input is cut off"),
        ("VERSION=3\n 61\n 31\n", "line 2: expected NAME=VALUE or HEADER=END"),
        ("VERSION=3\rHEADER=END\r", "CR alone"),
        ("VERSION=3 \nformat=print \nHEADER=END \n", "line 3: spaces were added"),
        ("V\0E\0R\0", "line 1: it has NUL bytes, and a dump is text"),
        ("VERSION=3\npagemem_chunks=1\n", "line 2: the field \"pagemem_chunks\" needs a later"),
        ("VERSION=3\npagemem_ttl=30\n", "line 2: ttl cannot be \"30\""),
        ("VERSION=3\npagemem_expiry=- 5\n", "line 2: expected DEADLINE/TTL or -"),
        ("VERSION=3\npagemem_index=age\n", "line 2: an index is written as NAME:DEFINITION"),
        ("VERSION=3\npagemem_column=a bool\npagemem_column=a bool\nHEADER=END", "two columns"),
        ("VERSION=3\ndupsort=1\nHEADER=END\n", "line 2: the database has duplicate keys"),
        (&"x".repeat(100_000), "line 1: it is longer than"),
    ] {
        shell.feed("load data c", input).ends(MISUSE, message).ends(MISUSE, "nothing was loaded");
        assert!(!shell.path("data").exists(), "{message}");
    }
}

#[test]
fn databases_go_into_caches_of_their_names_or_one_is_chosen() {
    let named = |name| format!("VERSION=3\ndatabase={name}\nHEADER=END\n 6b\n 3{name}\nDATA=END\n");
    let (shell, both) = (Shell::new(), named(1) + &named(2));
    let caches = json!([{"name": "1", "loaded": 1}, {"name": "2", "loaded": 1}]);
    assert_eq!(shell.feed("load data --json", &both).done().json()["caches"], caches);
    shell.feed("load data second --database 2", &both).done();
    shell.feed("load data first", &both).ends(MISUSE, "line 7: a second database begins");
    shell.feed("load data --database 3", &both).ends(NOT_FOUND, "no database \"3\"");
    shell.feed("load data", format!("{HEX}DATA=END\n")).ends(MISUSE, "the database has no name");
    for (cache, value) in [("1", "1"), ("2", "2"), ("first", "1"), ("second", "2")] {
        assert_eq!(shell.entries("data", cache), model(&[("k", value)]));
    }
}

#[test]
fn backslashes_are_read_as_each_version_of_lmdb_writes_them() {
    let shell = Shell::new();
    let dump = "VERSION=3\nformat=print\ndb_pagesize=4096\nHEADER=END\n k\n \\\\41\\0a\nDATA=END\n";
    shell.feed("load data new", dump).ends(DONE, "from line 6 on, backslashes were read as");
    shell.feed("load data old --bare-backslashes", dump).done();
    assert_eq!(shell.entries("data", "new"), model(&[("k", "\\41\n")]));
    assert_eq!(shell.entries("data", "old"), model(&[("k", "\\\\41\n")]));

    // No version writes a printable byte in digits, so this backslash is part of the data.
    let dump = "VERSION=3\nformat=print\ndb_pagesize=4096\nHEADER=END\n k\n C:\\2024\nDATA=END\n";
    shell.feed("load data bare", dump).ends(MISUSE, "--bare-backslashes");
}

#[test]
fn lmdb_s_records_of_named_databases_are_not_entries() {
    // As `mdb_dump` wrote them for a database with one entry, and for an empty one.
    let word = |number: u64| hex::encode(number.to_le_bytes());
    let (full, empty) = ([1 << 48, 0, 1, 0, 1, 3].map(word), [0, 0, 0, 0, 0, u64::MAX].map(word));
    let header = "VERSION=3\ndb_pagesize=4096\nHEADER=END\n";
    let records = format!(" 61\n {}\n 62\n {}\n", full.concat(), empty.concat());
    let shell = Shell::new();
    let only_records = format!("{header}{records}DATA=END\n");
    shell.feed("load data c", &only_records).ends(MISUSE, "left out (\"a\", \"b\")");
    assert!(!shell.path("data").exists());

    let (zeros, counters) = ([0; 6].map(word).concat(), [1, 2, 3, 4, 5, 6].map(word).concat());
    let mixed = format!("{header}{records} 63\n {zeros}\n 64\n {counters}\nDATA=END\n");
    shell.feed("load data mixed", &mixed).ends(DONE, "`mdb_dump -a` has them");
    shell.feed("load data kept --keep-lmdb-records", &mixed).done();
    shell.feed("load data named", mixed.replace("HEADER", "database=d\nHEADER")).done();
    shell.feed("load data own", mixed.replace("db_pagesize=4096\n", "")).done();
    let keys = |cache| shell.entries("data", cache).into_keys().flatten().collect::<Vec<u8>>();
    assert_eq!(keys("mixed"), b"cd");
    assert_eq!(["kept", "named", "own"].map(keys), [b"abcd"; 3]);
}

#[test]
fn entries_are_stored_while_the_input_is_still_open() {
    let shell = Shell::new();
    let mut load = shell.command(PAGEMEM, "load data c").spawn().unwrap();
    write!(load.stdin.as_ref().unwrap(), "{PRINT} first\n streamed\n second\n").unwrap();
    let is_logged = || {
        let files = shell.path("data").read_dir().into_iter().flatten().flatten();
        let mut files = files.filter_map(|file| fs::read(file.path()).ok());
        files.any(|bytes| bytes.windows(8).any(|it| it == b"streamed"))
    };
    // The limit only turns a hang into a failure.
    let limit = Instant::now() + Duration::from_secs(60);
    while !is_logged() && Instant::now() < limit {
        thread::sleep(Duration::from_millis(5));
    }
    load.kill().and_then(|()| load.wait()).unwrap();
    assert_eq!(shell.entries("data", "c"), model(&[("first", "streamed")]));
}

//! `get`, `put`, `remove` and `scan`.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use pagemem::{IndexRange, Options, Order};

use crate::files::{add_people, killed, person};
use crate::shell::*;
use crate::support::Model;

#[test]
fn get_returns_what_put_stored_until_it_is_removed() {
    let shell = Shell::new();
    assert_eq!(shell.run("put data users ada 1815").done().text(), "");
    shell.run("put data users -1 -2").done();
    assert_eq!(shell.entries("data", "users"), model(&[("ada", "1815"), ("-1", "-2")]));
    assert_eq!(shell.run("get data users ada").done().text(), "1815");
    shell.run("remove data users ada").done();
    for command in ["get", "remove"] {
        let ran = shell.run(&format!("{command} data users ada"));
        assert_eq!(ran.ends(NOT_FOUND, "no key \"ada\" in cache \"users\"").text(), "");
    }
    assert_eq!(shell.entries("data", "users"), model(&[("-1", "-2")]));
}

#[test]
fn any_bytes_pass_through_arguments_and_pipes() {
    let (shell, key, value) = (Shell::new(), b"\xff\n\\", Vec::from_iter(0..=255));
    let run = |words, input| {
        Finished::of(shell.command(PAGEMEM, words).arg(OsStr::from_bytes(key)), input).done()
    };
    run("put data c", &value);
    assert_eq!(shell.entries("data", "c"), Model::from([(key.into(), value.clone())]));
    assert_eq!(run("get data c", &[]).output, value);
}

#[test]
fn hex_is_read_in_either_case_and_refused_with_the_cause() {
    let shell = Shell::new();
    shell.run("put -x data c 6g 00").ends(MISUSE, "the key is not hex: 'g' is no hex digit");
    shell.run("put -x data c 61 000").ends(MISUSE, "the value is not hex: there is an odd number");
    assert!(!shell.path("data").exists());
    shell.run("put --hex data c 0x6A 00fF").done();
    shell.feed("put --hex data c 0X6b", "0a\n").done();
    assert_eq!(shell.run("get data c j").done().output, [0, 255]);
    assert_eq!(shell.run("get -x data c 6B").done().text(), "0a\n");
    shell.run("remove -x data c 6b").done();
    assert_eq!(shell.run("scan -x data c").done().text(), "6a\t00ff\n");
}

#[test]
fn a_scan_takes_bounds_a_direction_and_a_limit() {
    let entries = [("a", "1"), ("ba", "2"), ("bb", ""), ("c", "4")];
    let shell = Shell::with(Options::new().order(Order::Key), entries);
    for (words, expected) in [
        ("", "a\t1\nba\t2\nbb\t\nc\t4\n"),
        ("--keys --prefix b", "ba\nbb\n"),
        ("--keys --from ba --before c --reverse", "bb\nba\n"),
        ("--keys --hex --from 6262", "6262\n63\n"),
        ("--limit 1", "a\t1\n"),
        ("--prefix d", ""),
    ] {
        assert_eq!(shell.run(&format!("scan data c {words}")).done().text(), expected, "{words}");
    }
    Shell::with(Options::new(), entries).run("scan data c --prefix b").ends(MISUSE, "order");
}

#[test]
fn a_scan_into_a_pipe_keeps_each_entry_on_one_line() {
    let shell = Shell::with(Options::new(), [(b"a\tb\\", b"\r\n\x1b\xff")]);
    assert_eq!(shell.run("scan data c").done().output, b"a\\tb\\\\\t\\r\\n\x1b\xff\n");
}

#[test]
fn options_shape_a_new_region_and_a_new_cache() {
    let shell = Shell::new();
    shell.run("put data c k v -o page_size=2KiB -c order=key -c partitions=3").done();
    let info = shell.run("info data --json").done().json();
    assert_eq!((&info["page_size"], &info["caches"][0]["partitions"]), (&2048.into(), &3.into()));
    shell.run("put data c k w").done();
    shell.run("put data c k x -c order=hash").ends(MISUSE, "order");
    assert_eq!(shell.entries("data", "c"), model(&[("k", "w")]));
}

#[test]
fn writes_are_checked_against_the_schema_and_update_the_indexes() {
    let shell = killed(|it| it, |region| add_people(region, 3)).shell();
    shell.run("put data people 9 text").ends(MISUSE, "row");
    shell.feed("put data people 9", person("person 1", 1)).ends(MISUSE, "by_name");
    shell.feed("put data people 9", person("Ada", 36)).done();
    shell.run("remove data people 0").done();
    let region = shell.open_verified("data");
    let people = region.cache("people", &Options::new()).unwrap();
    let mut by_name = people.scan_index("by_name", IndexRange::all()).unwrap();
    assert_eq!(by_name.next_entry().unwrap().unwrap().0, b"9");
    assert_eq!(people.count().unwrap(), 3);
}

#[test]
fn a_limit_is_spelled_as_the_numbers_in_options_are() {
    let shell = Shell::with(Options::new(), (0..20).map(|number| (number.to_string(), "")));
    assert_eq!(shell.run("scan data c --limit '1_2'").done().text().lines().count(), 12);
}

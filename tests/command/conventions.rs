//! What all commands have in common: help, exit codes, pipes, and leaving directories alone.

use std::fs::{self, File};
use std::io;

use pagemem::{Options, Region};

use crate::files::{Files, killed, sample};
use crate::shell::*;

const READERS: [&str; 8] = [
    "info data",
    "get data c k",
    "scan data c",
    "verify data",
    "dump data c",
    "inspect data",
    "backup data copy",
    "salvage data rescued",
];
const WRITERS: [&str; 4] = ["put data c k v", "load data c", "remove data c k", "compact data"];
const DUMP: &str = "VERSION=3\nHEADER=END\n 6b\n 76\nDATA=END\n";

#[test]
fn each_command_has_help_with_an_example() {
    let shell = Shell::new();
    let help = shell.run("--help").done().shows("Exit codes:");
    for line in READERS.iter().chain(&WRITERS) {
        let name = line.split(' ').next().unwrap();
        assert!(help.text().contains(&format!("\n  {name} ")), "{name}");
        shell.run(&format!("{name} --help")).done().shows(&format!("pagemem {name} data"));
    }
    shell.run("--version").done().shows(env!("CARGO_PKG_VERSION"));
}

#[test]
fn misuse_is_reported_and_creates_nothing() {
    let shell = Shell::new();
    for (words, message) in [
        ("", "Usage:"),
        ("verfy data", "'verify'"),
        ("get data c", "<KEY>"),
        ("put data c k v -o max_sise=1GiB", "max_size"),
        ("put data c k v -o max_size", "it needs an ="),
        ("put data c k v -o path=other", "the command sets path itself"),
        ("put data c k v -o order=key", "order"),
        ("put data c k v -c max_size=1GiB", "max_size"),
        ("load data c -c max_size=1GiB", "max_size"),
        ("scan data c --limit 1,000", "write 1000, 1_000"),
        ("inspect data --page 7", "three numbers"),
        (&format!("put data c {} v", "k".repeat(65_536)), "65535"),
    ] {
        shell.feed(words, DUMP).ends(MISUSE, message);
        assert!(!shell.path("data").exists(), "{words}");
    }
    fs::write(shell.path("file"), "mine").unwrap();
    shell.run("put file c k v").ends(MISUSE, "\"file\" is a file");
    shell.run("put . c k v").ends(MISUSE, "holds other files");
}

#[test]
fn only_put_and_load_create_a_region_or_a_cache() {
    let shell = Shell::new();
    for is_there in [false, true] {
        for words in READERS.iter().chain(&WRITERS[2..]) {
            shell.run(words).ends(NOT_FOUND, "there is no region in \"data\"");
        }
        assert_eq!(shell.path("").read_dir().unwrap().count(), usize::from(is_there));
        fs::create_dir_all(shell.path("data")).unwrap();
        assert!(Files::read(&shell.path("data")).0.is_empty());
    }
    shell.run("put data a k v").done();
    for words in ["get data c k", "remove data c k", "scan data c", "dump data c"] {
        shell.run(words).ends(NOT_FOUND, "there is no cache \"c\"");
    }
    assert_eq!(shell.open_verified("data").cache_names().unwrap(), ["a"]);
}

#[test]
fn readers_change_no_byte_even_after_a_kill() {
    let put = |region: &Region| region.cache("c", &Options::new()).unwrap().put("k", "v").unwrap();
    let files = killed(|it| it, put);
    let shell = files.shell();
    for words in READERS {
        shell.run(words).done();
        assert!(Files::read(&shell.path("data")) == files, "{words}");
    }
    for dir in ["data", "copy", "rescued"] {
        assert_eq!(shell.entries(dir, "c"), model(&[("k", "v")]));
    }
}

#[test]
fn a_directory_in_use_is_refused_with_its_own_exit_code() {
    let shell = Shell::with(Options::new(), [("k", "v")]);
    let writer = shell.region("data");
    for words in READERS.iter().chain(&WRITERS) {
        shell.feed(words, DUMP).ends(IN_USE, "data\" is in use");
    }
    shell.run("backup data copy").ends(IN_USE, "or call backup there");
    writer.close().unwrap();
    let _reader = shell.open_verified("data");
    READERS.iter().for_each(|words| _ = shell.run(words).done());
    WRITERS.iter().for_each(|words| _ = shell.feed(words, DUMP).ends(IN_USE, "is in use"));
}

#[test]
fn a_write_keeps_the_wal_archive() {
    let shell = Shell::new();
    for _ in 0..3 {
        let region = Region::open(&shell.options("data").wal_archive_size(1 << 20)).unwrap();
        region.cache("c", &Options::new()).unwrap().put("k", "v").unwrap();
        region.close().unwrap();
    }
    let mut archive = Files::read(&shell.path("data")).0;
    archive.retain(|name, _| name.starts_with("log-archive-"));
    assert!(!archive.is_empty());
    shell.run("put data c k w").done();
    assert!(archive.keys().all(|name| shell.path("data").join(name).exists()));
}

fn closed_pipe() -> io::PipeWriter {
    io::pipe().unwrap().1
}

#[test]
fn a_closed_pipe_ends_a_command_quietly_and_a_full_disk_does_not() {
    let shell = Shell::with(Options::new(), [("k", "v")]);
    for words in READERS[..6].iter().chain(&["inspect data --log"]) {
        Finished::of(shell.command(PAGEMEM, words).stdout(closed_pipe()), b"").done();
        let full = File::options().write(true).open("/dev/full").unwrap();
        Finished::of(shell.command(PAGEMEM, words).stdout(full), b"").ends(FAILED, "No space left");
    }
}

#[test]
fn the_exit_code_reports_damage_even_if_the_output_pipe_is_closed() {
    let shell = sample().0.damaged(1, 1).shell();
    let mut verify = shell.command(PAGEMEM, "verify data");
    Finished::of(verify.stdout(closed_pipe()).stderr(closed_pipe()), b"").ends(DAMAGE, "");
}

#[test]
fn damage_is_never_taken_for_an_absent_key() {
    let (files, _) = sample();
    for shell in [files.clone().damaged(1, 1).shell(), files.without("manifest").shell()] {
        for words in ["get data hash k", "scan data hash", "remove data hash k", "backup data to"] {
            shell.run(words).ends(DAMAGE, "pagemem salvage");
        }
        assert!(!shell.run("dump data hash").ends(DAMAGE, "").text().contains("DATA=END"));
    }
}

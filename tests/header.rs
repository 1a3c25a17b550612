//! `include/pagemem.h` and the shared library agree with the source, and with each other.

// The models are built without cbindgen.
#![cfg(not(loom))]

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

fn in_project(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

fn generated_header() -> String {
    let config = cbindgen::Config::from_file(in_project("cbindgen.toml")).unwrap();
    let builder = cbindgen::Builder::new().with_config(config);
    let mut header = Vec::new();
    builder.with_src(in_project("src/ffi/mod.rs")).generate().unwrap().write(&mut header);
    String::from_utf8(header).unwrap()
}

/// What a program of binutils says about the shared library, which cargo builds beside this test.
fn inspect_library(program: &str, options: &[&str]) -> String {
    let library = env::current_exe().unwrap().with_file_name("libpagemem.so");
    let output = Command::new(program).args(options).arg(library).output();
    let output = output.unwrap_or_else(|error| panic!("{program}, of binutils, failed: {error}"));
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn the_committed_header_is_the_generated_one() {
    let (path, header) = (in_project("include/pagemem.h"), generated_header());
    if env::var_os("PAGEMEM_UPDATE").is_some() {
        fs::write(&path, &header).unwrap();
    }
    assert!(
        fs::read_to_string(&path).unwrap() == header,
        "include/pagemem.h is out of date; run: PAGEMEM_UPDATE=1 cargo test --test header"
    );
}

#[test]
fn the_library_exports_the_calls_of_the_header_and_nothing_else() {
    let header = generated_header();
    let code =
        header.lines().filter(|line| !line.starts_with([' ', '/']) && !line.starts_with("typedef"));
    let declared: BTreeSet<&str> =
        code.filter_map(|line| line.split_once('(')?.0.rsplit([' ', '*']).next()).collect();
    let symbols = inspect_library("nm", &["--dynamic", "--defined-only"]);
    let exported: BTreeSet<&str> = symbols.lines().filter_map(|l| l.rsplit(' ').next()).collect();

    assert_eq!(exported, declared);
    assert!(exported.contains("pagemem_cache_get"));
    assert!(exported.iter().all(|name| name.starts_with("pagemem_")), "{exported:?}");
}

#[test]
fn the_library_stays_loaded_after_dlclose() {
    assert!(inspect_library("readelf", &["--dynamic"]).contains("NODELETE"));
}

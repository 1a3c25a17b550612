//! The declarations that programs are written against, a line for each, as kept in `surface/`.
//!
//! A new one is added with `PAGEMEM_UPDATE=1`, which never takes a line away. For Java,
//! `java-jni/tests/surface.sh` does the same.

#[cfg(feature = "cli")]
mod command;
mod cpp;
mod rust;

use std::collections::BTreeSet;
use std::{env, fs};

use pagemem::Metric;

use crate::in_project;

type Lines = BTreeSet<String>;

fn assert_kept(name: &str, current: &Lines) {
    let path = in_project("tests/released/surface").join(name);
    let kept = Lines::from_iter(fs::read_to_string(&path).unwrap().lines().map(String::from));
    let lost = Vec::from_iter(kept.difference(current));
    assert!(lost.is_empty(), "programs rely on these, which are gone or changed: {lost:#?}");
    if env::var_os("PAGEMEM_UPDATE").is_some() {
        return fs::write(path, String::from_iter(current.iter().map(|it| it.clone() + "\n")))
            .unwrap();
    }
    let new = Vec::from_iter(current.difference(&kept));
    let update = "PAGEMEM_UPDATE=1 cargo test --features cli --test released";
    assert!(new.is_empty(), "run `{update}` to add {new:#?}");
}

fn one_line(text: &str) -> String {
    Vec::from_iter(text.split_whitespace()).join(" ")
}

/// `tests/header.rs` ties the header to the source and to the exported symbols.
#[test]
fn the_c_calls_structs_and_constants_are_kept() {
    let header = fs::read_to_string(in_project("include/pagemem.h")).unwrap();
    let code =
        String::from_iter(header.split("/*").map(|it| it.split_once("*/").map_or(it, |it| it.1)));
    let (mut lines, mut pending) = (Lines::new(), String::new());
    for line in code.lines().filter(|line| !line.contains("extern \"C\"")) {
        if line.starts_with("#define") {
            lines.insert(one_line(line));
        } else if !line.starts_with('#') {
            pending.extend([line, " "]);
            if line.ends_with(';') && pending.contains('{') == pending.contains('}') {
                lines.insert(one_line(&std::mem::take(&mut pending)));
            }
        }
    }
    assert_kept("c.txt", &lines);
}

/// A test of the crate ties the reference page to the table of options.
#[test]
fn the_options_and_metrics_are_kept() {
    let page = fs::read_to_string(in_project("docs/options.md")).unwrap();
    let mut lines = Lines::from_iter(Metric::ALL.iter().map(|it| format!("metric {}", it.name())));
    for row in page.lines().filter_map(|line| line.strip_prefix("| `")) {
        let (name, rest) = row.split_once("` | ").unwrap();
        let values = rest.split(" | ").next().unwrap().split(" or ");
        lines.extend(values.map(|value| format!("option {name}: {value}")));
    }
    assert_kept("names.txt", &lines);
}

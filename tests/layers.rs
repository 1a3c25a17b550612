//! A module of `src/` uses only modules of the groups that follow its own in `src/lib.rs`, and the same
//! holds within the page engine. Only `sys` knows the system and the processor.
//!
//! The source is read as text, so this relies on rustfmt's layout.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

/// How the attributes of items that only tests have begin.
const FOR_TESTS: [&str; 3] = ["#[cfg(test)]", "#[cfg(all(test,", "#[cfg(any(test, feature"];

/// The lines of a file with their numbers, without comment lines and items for tests.
fn product_lines(source: &str) -> Vec<(usize, &str)> {
    let indent = |line: &str| line.len() - line.trim_start().len();
    let mut lines = (1..).zip(source.lines()).filter(|(_, line)| !line.trim().starts_with("//"));
    let mut kept = Vec::new();
    while let Some((number, line)) = lines.next() {
        if FOR_TESTS.iter().any(|start| line.trim().starts_with(start)) {
            lines.find(|(_, last)| indent(last) == indent(line) && last.ends_with([';', '}', ',']));
        } else {
            kept.push((number, line));
        }
    }
    kept
}

/// The name in a line such as `pub mod name;`.
fn declared_module(line: &str) -> Option<&str> {
    let mut words = line.strip_suffix(';')?.rsplit(' ');
    words.next().filter(|_| words.next() == Some("mod"))
}

/// Each module's group, counted from the top. An empty line begins the next group.
fn groups(root: &str) -> BTreeMap<&str, usize> {
    let lines = product_lines(root);
    let groups = lines.split(|(_, line)| line.is_empty()).enumerate();
    groups
        .flat_map(|(group, lines)| {
            lines.iter().filter_map(move |(_, line)| Some((declared_module(line)?, group)))
        })
        .collect()
}

/// What follows each path to a parent module, in a line of a module that lies `depth` below that.
fn names_in_parent<'a>(line: &'a str, parent: &str, depth: usize) -> Vec<&'a str> {
    let upward = "super::".repeat(depth);
    let paths = line.split(parent).skip(1).chain(line.split(&upward).skip(1));
    paths
        .filter_map(|path| path.split(|it: char| !it.is_alphanumeric() && it != '_').next())
        .collect()
}

/// A module's file and those of the modules within it, each with its depth below the root.
fn files_of(parent: &Path, module: &str, depth: usize) -> Vec<(PathBuf, usize)> {
    let folder = parent.join(module);
    let flat = folder.with_extension("rs");
    let file = if flat.exists() { flat } else { folder.join("mod.rs") };
    let source = read(&file);
    let children = product_lines(&source).into_iter().filter_map(|(_, line)| declared_module(line));
    children.flat_map(|child| files_of(&folder, child, depth + 1)).chain([(file, depth)]).collect()
}

fn read(file: &Path) -> String {
    fs::read_to_string(file).unwrap_or_else(|error| panic!("{}: {error}", file.display()))
}

fn in_src(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("src").join(path)
}

/// `root` is the file that declares the modules, and `path` is how they name it.
fn assert_is_layered(root: &Path, path: &str) {
    let (src, root) = (root.parent().unwrap(), read(root));
    let groups = groups(&root);
    let (mut downward, mut faults) = (0, Vec::new());
    for (&module, group) in &groups {
        for (file, depth) in files_of(src, module, 1) {
            for (number, line) in product_lines(&read(&file)) {
                for used in names_in_parent(line, path, depth) {
                    // A re-export or a list in braces hides its module, and so is a fault too.
                    if groups.get(used).is_some_and(|other| other > group) {
                        downward += 1;
                    } else if used != module {
                        faults.push(format!("{}:{number}: {}", file.display(), line.trim()));
                    }
                }
            }
        }
    }
    assert!(faults.is_empty(), "these name no module of a lower group:\n{}", faults.join("\n"));
    assert!(downward > 0, "no module was seen to use another");
}

#[test]
fn a_module_uses_only_those_of_lower_groups() {
    assert_is_layered(&in_src("lib.rs"), "crate::");
}

#[test]
fn a_folder_of_the_page_engine_uses_only_those_below_it() {
    assert_is_layered(&in_src("engine/page/mod.rs"), "crate::engine::page::");
}

/// The files of the page engine that have a line for which `is_wanted` holds.
fn engine_files_with(is_wanted: impl Fn(&str) -> bool) -> Vec<String> {
    let files = files_of(&in_src("engine"), "page", 0).into_iter().map(|(file, _)| file);
    let files = files.filter(|file| product_lines(&read(file)).iter().any(|it| is_wanted(it.1)));
    let root = in_src("engine/page");
    files.map(|file| file.strip_prefix(&root).unwrap().display().to_string()).collect()
}

#[test]
fn the_methods_of_a_region_and_of_a_session_stand_with_their_definitions() {
    assert_eq!(engine_files_with(|line| line == "impl Region {"), ["state/region.rs"]);
    let is_of_session = |line: &str| {
        line.starts_with("impl") && line.contains(" Session<") && !line.contains(" for ")
    };
    assert_eq!(engine_files_with(is_of_session), ["write/session.rs"]);
}

#[test]
fn only_apply_counts_an_entry_or_keeps_its_before_image() {
    for call in ["session.count_entries(", ".keep_before_image(", ".listeners.tell("] {
        assert_eq!(engine_files_with(|line| line.contains(call)), ["write/apply.rs"], "{call}");
    }
}

#[test]
fn only_sys_knows_the_system_and_the_processor() {
    let signs = [
        "libc::",
        "rustix",
        "memmap2",
        "target_arch",
        "target_os",
        "arch::",
        "os::linux",
        "\"/proc",
    ];
    let (src, root) = (in_src(""), read(&in_src("lib.rs")));
    let (mut in_sys, mut faults) = (0, Vec::new());
    for module in groups(&root).into_keys() {
        for (file, _) in files_of(&src, module, 1) {
            for (number, line) in product_lines(&read(&file)) {
                // A sign counts only at the start of a word.
                let is_at_start = |(at, _)| !line[..at].ends_with(char::is_alphanumeric);
                match signs.iter().any(|sign| line.match_indices(sign).any(is_at_start)) {
                    true if module == "sys" => in_sys += 1,
                    true => faults.push(format!("{}:{number}: {}", file.display(), line.trim())),
                    false => {}
                }
            }
        }
    }
    assert!(faults.is_empty(), "these belong in src/sys:\n{}", faults.join("\n"));
    assert!(in_sys > 0, "not even src/sys was seen to use the system");
}

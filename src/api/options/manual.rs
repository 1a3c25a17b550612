//! Keeps the tables of `docs/options.md` equal to the declarations.

use std::fmt::Write;
use std::{env, fs};

use super::syntax::{Declaration, Scope};
use super::table;

const START: &str = "cargo test --lib options -->\n";
const END: &str = "<!-- End of the generated part. -->";

fn tables() -> String {
    let mut text = String::new();
    let scopes = [(Scope::Region, "Region"), (Scope::Cache, "Cache"), (Scope::RaftLog, "Raft log")];
    for (scope, title) in scopes {
        writeln!(text, "\n## {title} options\n").unwrap();
        text += "| name | values | default | meaning |\n| --- | --- | --- | --- |\n";
        for option in table::ALL.iter().filter(|option| option.scope == scope) {
            let Declaration { name, syntax, manual: (default, meaning), .. } = option;
            writeln!(text, "| `{name}` | {syntax} | {default} | {meaning} |").unwrap();
        }
    }
    text + "\n"
}

#[test]
fn the_reference_page_is_current() {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/options.md");
    let page = fs::read_to_string(path).unwrap();
    let (before, after) = (page.split_once(START).unwrap().0, page.split_once(END).unwrap().1);
    let current = format!("{before}{START}{}{END}{after}", tables());
    if env::var_os("PAGEMEM_UPDATE").is_some() {
        fs::write(path, &current).unwrap();
    }
    assert!(
        fs::read_to_string(path).unwrap() == current,
        "docs/options.md is out of date; run: PAGEMEM_UPDATE=1 cargo test --lib options"
    );
}

//! The declarations that programs are written against, a line for each, as kept in `surface/`.
//!
//! A new one is added with `PAGEMEM_UPDATE=1`, which never takes a line away. For Java,
//! `java-jni/tests/surface.sh` does the same.

use std::collections::BTreeSet;
use std::path::Path;
use std::{env, fs};

use pagemem::Metric;
use quote::ToTokens;
use syn::{FnArg, ImplItem, Item, ItemUse, Signature, Type, UseTree, Visibility};

use crate::in_project;

const PRIVATE_TRAITS: [&str; 2] = ["Choice", "Drop"];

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
    assert!(new.is_empty(), "run `PAGEMEM_UPDATE=1 cargo test --test released` to add {new:#?}");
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

#[test]
fn the_rust_types_and_methods_are_kept() {
    let mut lines = Lines::new();
    let api = parse(&in_project("src/api"));
    for export in parse(&in_project("src/api/mod.rs")) {
        let Item::Use(ItemUse { vis: Visibility::Public(_), tree, .. }) = export else { continue };
        let mut names = Lines::new();
        add_names(&tree, &mut names);
        // Other modules have private types of the same names.
        let home = show(&tree).strip_prefix("crate::").map(|path| {
            let folder = in_project("src").join(path.split("::").next().unwrap());
            parse(&if folder.exists() { folder } else { folder.with_extension("rs") })
        });
        for (owner, members) in api.iter().chain(home.iter().flatten()).filter_map(members) {
            if names.contains(&owner) {
                lines.extend(members.iter().map(|member| format!("{owner}: {member}")));
            }
        }
        lines.extend(names);
    }
    assert_kept("rust.txt", &lines);
}

fn parse(path: &Path) -> Vec<Item> {
    match fs::read_dir(path) {
        Ok(_) if path.ends_with("tests") => Vec::new(),
        Ok(entries) => entries.flat_map(|entry| parse(&entry.unwrap().path())).collect(),
        Err(_) => syn::parse_file(&fs::read_to_string(path).unwrap()).unwrap().items,
    }
}

fn add_names(tree: &UseTree, names: &mut Lines) {
    match tree {
        UseTree::Path(path) => add_names(&path.tree, names),
        UseTree::Group(group) => group.items.iter().for_each(|tree| add_names(tree, names)),
        name => _ = names.insert(show(name)),
    }
}

/// The name of the type that the item declares or adds to, and what users see of that.
fn members(item: &Item) -> Option<(String, Vec<String>)> {
    let field = |field: &syn::Field| format!("{} {}", show(&field.ident), show(&field.ty));
    Some(match item {
        Item::Fn(it) if is_public(&it.vis) => (show(&it.sig.ident), vec![signature(&it.sig)]),
        Item::Struct(it) if is_public(&it.vis) => {
            (show(&it.ident), it.fields.iter().filter(|it| is_public(&it.vis)).map(field).collect())
        }
        Item::Enum(it) if is_public(&it.vis) => {
            let variant = |it: &syn::Variant| {
                it.fields.iter().fold(show(&it.ident), |line, it| line + " " + field(it).trim())
            };
            (show(&it.ident), it.variants.iter().map(variant).collect())
        }
        Item::Impl(it) => {
            let Type::Path(owner) = &*it.self_ty else { return None };
            let method = |item: &ImplItem| match item {
                ImplItem::Fn(it) if is_public(&it.vis) => Some(signature(&it.sig)),
                _ => None,
            };
            let implemented = it.trait_.iter().map(|(_, path, _)| format!("impl {}", show(path)));
            let implemented =
                implemented.filter(|it| !PRIVATE_TRAITS.iter().any(|t| it.ends_with(t)));
            let members = implemented.chain(it.items.iter().filter_map(method));
            (show(&owner.path.segments.last()?.ident), members.collect())
        }
        _ => return None,
    })
}

/// Without the parameters' names, which no caller spells.
fn signature(signature: &Signature) -> String {
    let inputs = signature.inputs.iter().map(|input| match input {
        FnArg::Receiver(receiver) => show(&receiver.ty),
        FnArg::Typed(parameter) => show(&parameter.ty),
    });
    let (name, inputs) = (&signature.ident, Vec::from_iter(inputs).join(", "));
    one_line(&format!(
        "fn {name}{}({inputs}) {}",
        show(&signature.generics),
        show(&signature.output)
    ))
}

fn is_public(visibility: &Visibility) -> bool {
    matches!(visibility, Visibility::Public(_))
}

fn show(tokens: &impl ToTokens) -> String {
    let tight = [(" <", "<"), ("< ", "<"), (" >", ">"), ("& ", "&"), (" ,", ","), (" :: ", "::")];
    let text = tokens.to_token_stream().to_string();
    tight.into_iter().fold(text, |text, (loose, tight)| text.replace(loose, tight))
}

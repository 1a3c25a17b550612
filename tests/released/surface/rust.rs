//! The Rust API, from its source.

use std::fs;
use std::path::Path;

use quote::ToTokens;
use syn::{FnArg, ImplItem, Item, ItemUse, Signature, Type, UseTree, Visibility};

use super::{Lines, assert_kept, one_line};
use crate::in_project;

const PRIVATE_TRAITS: [&str; 2] = ["Choice", "Drop"];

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

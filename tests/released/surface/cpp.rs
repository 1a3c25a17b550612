//! The C++ wrapper, from the text of its headers.

use std::fs;

use super::{Lines, assert_kept, one_line};
use crate::in_project;

/// The one class in `detail` whose members users call, as they inherit them.
const INHERITED: &str = "::pagemem::detail::Options";

#[test]
fn the_cpp_classes_and_functions_are_kept() {
    let parts = fs::read_dir(in_project("bindings/pagemem")).unwrap().map(|it| it.unwrap().path());
    let mut lines = Lines::new();
    for path in parts.chain([in_project("bindings/pagemem.hpp")]) {
        let text = fs::read_to_string(path).unwrap();
        let code = text.lines().filter(|line| !line.starts_with('#'));
        let code = code.flat_map(|line| [line.split("//").next().unwrap(), " "]);
        add_scope("", &one_line(&String::from_iter(code)), true, &mut lines);
    }
    assert_kept("cpp.txt", &lines);
}

fn add_scope(scope: &str, mut code: &str, mut is_public: bool, lines: &mut Lines) {
    while let Some((mut head, body)) = take_declaration(&mut code) {
        if let Some((access @ ("public" | "protected" | "private"), rest)) = head.split_once(": ") {
            (is_public, head) = (access == "public", rest);
        }
        if !is_public || head.is_empty() {
            continue;
        }
        let mut add = |line: &str| {
            if !scope.contains("::detail") || scope == INHERITED {
                lines.insert(format!("{} | {line}", &scope[2..]));
            }
        };
        // What follows the colon is a base class, or a constructor's initialisers.
        let proper = head.split(" : ").next().unwrap();
        let inner = |name: &str| format!("{scope}::{name}");
        match (&Vec::from_iter(proper.split(' '))[..], body) {
            (["namespace", name], Some(body)) => add_scope(&inner(name), body, true, lines),
            (["enum", .., name], Some(body)) => {
                let values = body.split(',').map(str::trim).filter(|value| !value.is_empty());
                values.for_each(|value| add(&format!("{name}::{value}")));
            }
            ([.., kind @ ("class" | "struct"), name], Some(body)) => {
                add(head);
                add_scope(&inner(name), body, *kind == "struct", lines);
            }
            ([.., "class" | "struct", _], None) => {}
            _ => add(&proper.replace("[[nodiscard]] ", "")),
        }
    }
}

/// Takes the text up to a semicolon or a body in braces, and that body.
fn take_declaration<'a>(code: &mut &'a str) -> Option<(&'a str, Option<&'a str>)> {
    let (text, mut depth, mut brace) = (*code, 0, None);
    for (at, symbol) in text.char_indices() {
        let is_in_value = || text[..at].contains(" = ") && !text[..at].contains('(');
        match symbol {
            '{' if depth == 0 && !is_in_value() => (depth, brace) = (1, Some(at)),
            '{' | '(' => depth += 1,
            '}' | ')' => depth -= 1,
            _ => {}
        }
        if depth == 0 && (symbol == ';' || brace.is_some()) {
            *code = &text[at + 1..];
            let body = brace.map(|brace| &text[brace + 1..at]);
            return Some((text[..brace.unwrap_or(at)].trim(), body));
        }
    }
    None
}

//! A Raft log's index files and anchor, and the header, the name and the bytes of every file.

#![no_main]

use std::sync::LazyLock;

use arbitrary::Arbitrary;
use libfuzzer_sys::fuzz_target;
use pagemem_fuzz::format::{self, Files};
use pagemem_fuzz::raft::{Forged, INDEX_PREFIX, SAMPLE, Visit};
use pagemem_fuzz::{Edit, Few, pick};

const ANCHOR_PREFIX: &str = "raft-start-";
/// An index file's salt and two LSNs, which its rows follow.
const FIELDS_LEN: usize = 24;
const ROW_LEN: usize = 29;

#[derive(Arbitrary, Debug)]
struct Input {
    /// Each with the number of its file.
    changes: Few<(u8, Change)>,
    visit: Visit,
}

#[derive(Arbitrary, Clone, Copy, Debug)]
enum Change {
    // These get the right checksums.
    Index(IndexChange),
    Header(Edit),
    /// Changes the LSN in the anchor's name.
    Start(Edit),
    // These do not.
    Scratch(Edit),
    Truncate(u16),
    Remove,
    Copy(Name),
}

#[derive(Arbitrary, Clone, Copy, Debug)]
enum IndexChange {
    Fields(Edit),
    Kind(u8, u8),
    /// Of a row's LSN, group, number or length.
    Field(u8, u8, Edit),
    RemoveRow(u8),
    RepeatRow(u8),
}

#[derive(Arbitrary, Clone, Copy, Debug)]
enum Name {
    Existing(u8),
    Fixed(u8),
    Segment(i8),
    Index(i8),
}

impl Name {
    fn spell(self, existing: &[String]) -> String {
        // A negative number stands for one of the highest.
        let index = |number: i8| number as u64 % (1 << 40);
        match self {
            Self::Existing(number) => pick(existing, number).clone(),
            Self::Fixed(number) => {
                pick(&["raft-new", "raft-reserve", "log-failed", "log-copy"], number).to_string()
            }
            Self::Segment(number) => format!("log-{:016x}", index(number)),
            Self::Index(number) => format!("{INDEX_PREFIX}{:016x}", index(number)),
        }
    }
}

fn change_index(body: &mut Vec<u8>, change: IndexChange) {
    let rows = body.len().saturating_sub(FIELDS_LEN) / ROW_LEN;
    if rows == 0 {
        return;
    }
    let row = |number: u8| FIELDS_LEN + usize::from(number) % rows * ROW_LEN;
    match change {
        IndexChange::Fields(edit) => edit.apply(&mut body[..FIELDS_LEN]),
        IndexChange::Kind(number, kind) => body[row(number)] = kind % 13,
        IndexChange::Field(number, field, edit) => {
            let field = pick(&[1..9, 9..17, 17..25, 25..ROW_LEN], field).clone();
            edit.apply(&mut body[row(number)..][field]);
        }
        IndexChange::RemoveRow(number) => _ = body.drain(row(number)..row(number) + ROW_LEN),
        IndexChange::RepeatRow(number) => {
            body.extend_from_within(row(number)..row(number) + ROW_LEN)
        }
    }
}

fn move_start(files: &mut Files, edit: Edit) {
    let Some(name) = format::names_with(files, ANCHOR_PREFIX).pop() else { return };
    let mut start = u64::from_str_radix(&name[ANCHOR_PREFIX.len()..], 16).unwrap().to_le_bytes();
    edit.apply(&mut start);
    let anchor = files.remove(&name).unwrap();
    files.insert(format!("{ANCHOR_PREFIX}{:016x}", u64::from_le_bytes(start)), anchor);
}

fn apply(files: &mut Files, number: u8, change: Change) {
    let names = format::names_with(&SAMPLE.files, "");
    let name = pick(&names, number);
    match change {
        Change::Index(change) => {
            let name = pick(&format::names_with(&SAMPLE.files, INDEX_PREFIX), number).clone();
            format::change_body(format::file(files, &name), |body| change_index(body, change));
        }
        Change::Header(edit) => format::change_header(format::file(files, name), edit),
        Change::Start(edit) => move_start(files, edit),
        Change::Scratch(edit) => edit.apply(format::file(files, name)),
        Change::Truncate(len) => format::file(files, name).truncate(usize::from(len) % 4096),
        Change::Remove => _ = files.remove(name),
        Change::Copy(to) => _ = files.insert(to.spell(&names), SAMPLE.files[name].clone()),
    }
}

fuzz_target!(init: { LazyLock::force(&SAMPLE); }, |input: Input| {
    let mut files = SAMPLE.files.clone();
    input.changes.0.iter().for_each(|&(number, change)| apply(&mut files, number, change));
    let forges = |(_, change): &(u8, Change)| {
        matches!(change, Change::Index(_) | Change::Header(_) | Change::Start(_))
    };
    let is_forged = input.changes.0.iter().any(forges);
    input.visit.run(&files, if is_forged { Forged::IndexFiles } else { Forged::Nothing });
});

//! A delta that is committed and not merged: its header, its index, and its slots.

#![no_main]

use std::sync::LazyLock;

use arbitrary::Arbitrary;
use libfuzzer_sys::fuzz_target;
use pagemem_fuzz::format::{self, BODY, MANIFEST, PAGE_SIZE};
use pagemem_fuzz::sample::UNMERGED;
use pagemem_fuzz::{Edit, Few, Visit};

const HEADER_LEN: usize = 52;
const PAGES: usize = BODY + 24;
const INDEX_CRC: usize = BODY + 28;
/// The manifest's count of the pages in its first delta.
const LISTED_PAGES: usize = BODY + 44;

type Entry = [u8; 12];

#[derive(Arbitrary, Debug)]
struct Input {
    /// Without it the checksums stay as they were, and every answer must be true.
    is_forged: bool,
    changes: Few<Change>,
    header: Option<Edit>,
    cut_off: Option<u16>,
    visit: Visit,
}

#[derive(Arbitrary, Clone, Copy, Debug)]
enum Change {
    Entry(u8, Edit),
    Index(Edit),
    Slot(u8, Edit),
    /// Removes the last slot and its entry.
    Shorten,
    /// Adds a copy of a page, under this page index and space.
    Extend {
        copy_of: u8,
        index: u32,
        space: u8,
    },
    /// Makes a page and its entry claim another page index.
    Move(u8, u8),
}

struct Delta {
    slots: Vec<[u8; PAGE_SIZE]>,
    index: Vec<Entry>,
}

impl Delta {
    fn of(file: &[u8]) -> Self {
        let (slots, index) =
            file[PAGE_SIZE..].split_at(format::get::<4>(file, PAGES) as usize * PAGE_SIZE);
        Self { slots: slots.as_chunks().0.to_vec(), index: index.as_chunks().0.to_vec() }
    }

    fn apply(&mut self, change: Change) {
        let (slots, index) = (&mut self.slots, &mut self.index);
        let (count, entries) = (slots.len(), index.len());
        match change {
            Change::Entry(number, edit) => edit.apply(&mut index[usize::from(number) % entries]),
            Change::Index(edit) => edit.apply(index.as_flattened_mut()),
            Change::Slot(number, edit) => edit.apply(&mut slots[usize::from(number) % count]),
            Change::Shorten => {
                slots.pop();
                index.retain(|entry| format::get::<4>(entry, 8) != slots.len() as u64);
            }
            Change::Extend { copy_of, index: page, space } => {
                slots.push(slots[usize::from(copy_of) % count]);
                let fields = [page, (space % 16).into(), count as u32].map(u32::to_le_bytes);
                index.push(fields.as_flattened().try_into().unwrap());
            }
            Change::Move(number, page) => {
                let entry = &mut index[usize::from(number) % entries];
                format::set::<4>(entry, 0, page.into());
                let slot = format::get::<4>(entry, 8) as usize % count;
                format::set::<4>(&mut slots[slot], 8, page.into());
            }
        }
    }
}

fuzz_target!(init: LazyLock::force(&UNMERGED), |input: Input| {
    let mut files = UNMERGED.files.clone();
    let name = format::names_with(&files, "delta-").remove(0);
    let mut delta = Delta::of(&files[&name]);
    input.changes.0.iter().for_each(|&change| delta.apply(change));
    let mut header = files[&name][..PAGE_SIZE].to_vec();
    if input.is_forged {
        delta.slots.iter_mut().for_each(|page| format::seal_page(page));
        format::set::<4>(&mut header, PAGES, delta.slots.len() as u64);
        format::set::<4>(&mut header, INDEX_CRC, crc32fast::hash(delta.index.as_flattened()).into());
    }
    input.header.inspect(|edit| edit.apply(&mut header[..HEADER_LEN]));
    if input.is_forged {
        format::seal_header(&mut header);
        let manifest = format::file(&mut files, MANIFEST);
        format::set::<4>(manifest, LISTED_PAGES, format::get::<4>(&header, PAGES));
        format::seal_header(manifest);
    }
    let mut file = [&header, delta.slots.as_flattened(), delta.index.as_flattened()].concat();
    file.truncate(file.len().saturating_sub(input.cut_off.unwrap_or(0).into()));
    files.insert(name, file);
    input.visit.run(&files, None, (!input.is_forged).then_some(&UNMERGED.states));
});

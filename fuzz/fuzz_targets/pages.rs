//! The pages of a closed region: meta pages, nodes of both orders, rows, overflow pages, free lists,
//! an expiry index and a sorted index.

#![no_main]

use std::collections::BTreeMap;
use std::sync::LazyLock;

use arbitrary::Arbitrary;
use libfuzzer_sys::fuzz_target;
use pagemem_fuzz::format::{self, Files, PAGE_HEADER_LEN, PAGE_SIZE};
use pagemem_fuzz::sample::{CACHES, CLOSED};
use pagemem_fuzz::{Edit, Few, Visit, pick};

#[derive(Arbitrary, Debug)]
struct Input {
    /// Whose pages are changed. The catalog is cache 0.
    cache: u8,
    first: (Page, Change),
    more: Few<(Option<Page>, Change)>,
    visit: Visit,
}

/// Choosing the kind first gives the few trunks and roots as much attention as the many leaves.
#[derive(Arbitrary, Clone, Copy, Debug)]
struct Page {
    kind: u8,
    number: u8,
}

#[derive(Arbitrary, Clone, Copy, Debug)]
enum Change {
    Anywhere(Edit),
    AfterHeader(Edit),
    /// Where a row of a data page or a cell of a key-order node begins.
    InItem(u8, Edit),
    /// Takes the type and the contents of another page, and keeps its own ids.
    Become(Page),
}

/// A page's file, and its offset there.
type Location = (&'static str, usize);

/// The pages of each cache, by their type and a node's level.
static PAGES: LazyLock<Vec<Vec<Vec<Location>>>> = LazyLock::new(|| {
    let mut caches = vec![BTreeMap::<_, Vec<_>>::new(); CACHES.len() + 1];
    for (name, file) in CLOSED.files.iter().filter(|(name, _)| name.starts_with("part-")) {
        for (slot, page) in file.chunks(PAGE_SIZE).enumerate().skip(1) {
            let kind = (page[0], if page[0] >= 5 { page[PAGE_HEADER_LEN] } else { 0 });
            let cache = format::get::<4>(page, 16) as usize;
            caches[cache].entry(kind).or_default().push((&name[..], slot * PAGE_SIZE));
        }
    }
    for kind in [(1, 0), (2, 0), (3, 0), (4, 0), (5, 0), (5, 1), (6, 0), (6, 1), (6, 2)] {
        assert!(caches.iter().any(|it| it.contains_key(&kind)), "no page is of kind {kind:?}");
    }
    caches.into_iter().map(|kinds| kinds.into_values().collect()).collect()
});

fn bytes_of(files: &mut Files, cache: usize, page: Page) -> &mut [u8] {
    let (name, at) = *pick(pick::<Vec<_>>(&PAGES[cache], page.kind), page.number);
    &mut format::file(files, name)[at..][..PAGE_SIZE]
}

fn item_offset(page: &[u8], number: usize) -> usize {
    let short = |at: usize| format::get::<2>(page, at.min(PAGE_SIZE - 2)) as usize;
    let number = number % usize::from(page[42]).max(1);
    let slot_len = if page[PAGE_HEADER_LEN] == 0 { 8 } else { 16 };
    let pointer = if page[0] == 2 { 56 + 2 * number } else { short(50) + slot_len * number + 4 };
    short(pointer) % PAGE_SIZE
}

fn apply(files: &mut Files, cache: usize, page: Page, change: Change) {
    let mut bytes = bytes_of(files, cache, page).to_vec();
    match change {
        Change::Anywhere(edit) => edit.apply(&mut bytes),
        Change::AfterHeader(edit) => edit.apply(&mut bytes[PAGE_HEADER_LEN..]),
        Change::InItem(number, edit) => {
            let at = item_offset(&bytes, number.into());
            edit.apply(&mut bytes[at..PAGE_SIZE.min(at + 16)]);
        }
        Change::Become(other) => {
            let other = bytes_of(files, cache, other);
            bytes[0] = other[0];
            bytes[PAGE_HEADER_LEN..].copy_from_slice(&other[PAGE_HEADER_LEN..]);
        }
    }
    format::seal_page(&mut bytes);
    bytes_of(files, cache, page).copy_from_slice(&bytes);
}

fuzz_target!(init: LazyLock::force(&PAGES), |input: Input| {
    let (mut files, cache) = (CLOSED.files.clone(), usize::from(input.cache) % PAGES.len());
    let (mut page, change) = input.first;
    apply(&mut files, cache, page, change);
    for &(other, change) in &input.more.0 {
        page = other.unwrap_or(page);
        apply(&mut files, cache, page, change);
    }
    input.visit.run(&files, cache.checked_sub(1).map(|at| CACHES[at].0), None);
});

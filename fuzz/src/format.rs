//! As much of the formats as it takes to set checksums, written from `docs/format-*.md`.

use std::collections::BTreeMap;
use std::ops::Range;

/// A directory's files, by name.
pub type Files = BTreeMap<String, Vec<u8>>;

pub const PAGE_SIZE: usize = 1024;
pub const PAGE_HEADER_LEN: usize = 40;

pub const MANIFEST: &str = "manifest";
/// Where a header's body begins.
pub const BODY: usize = 16;
/// A field of the manifest.
pub const REPLAY_FROM: usize = BODY + 20;

/// The little-endian number of `LEN` bytes at `at`.
pub fn get<const LEN: usize>(bytes: &[u8], at: usize) -> u64 {
    bytes[at..at + LEN].iter().rfold(0, |value, &byte| value << 8 | u64::from(byte))
}

pub fn set<const LEN: usize>(bytes: &mut [u8], at: usize, value: u64) {
    bytes[at..at + LEN].copy_from_slice(&value.to_le_bytes()[..LEN]);
}

pub fn names_with(files: &Files, prefix: &str) -> Vec<String> {
    files.keys().filter(|name| name.starts_with(prefix)).cloned().collect()
}

pub fn file<'a>(files: &'a mut Files, name: &str) -> &'a mut Vec<u8> {
    files.entry(name.to_owned()).or_default()
}

pub fn seal_page(page: &mut [u8]) {
    let crc = crc32fast::hash(&[&page[..4], &page[8..]].concat());
    set::<4>(page, 4, crc.into());
}

/// The body of the header that a file begins with, if it and its checksum lie within the file.
pub fn header_body(file: &[u8]) -> Option<Range<usize>> {
    let end = BODY + get::<4>(file.get(..BODY)?, 12) as usize;
    (end + 4 <= file.len()).then_some(BODY..end)
}

pub fn seal_header(file: &mut [u8]) {
    if let Some(body) = header_body(file) {
        set::<4>(file, body.end, crc32fast::hash(&file[..body.end]).into());
    }
}

/// Where a sound start marker has the position that the repair begins at. Other manifests have none.
pub fn repair_from(manifest: &[u8]) -> Option<usize> {
    let skip_list = |at, item_len| at + 4 + item_len * get::<4>(manifest, at) as usize;
    let end = [20, 22, 12, 1].into_iter().fold(BODY + 32, skip_list);
    header_body(manifest)?.contains(&end).then_some(end)
}

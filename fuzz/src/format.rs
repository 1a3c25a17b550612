//! As much of the formats as it takes to set checksums, written from `docs/format-*.md`.

use std::collections::BTreeMap;
use std::ops::Range;

use xxhash_rust::xxh3::xxh3_64;

use crate::Edit;

/// A directory's files, by name.
pub type Files = BTreeMap<String, Vec<u8>>;

pub const PAGE_SIZE: usize = 1024;
pub const PAGE_HEADER_LEN: usize = 40;

pub const MANIFEST: &str = "manifest";
/// Where a header's body begins.
pub const BODY: usize = 16;
/// A field of the manifest.
pub const REPLAY_FROM: usize = BODY + 20;

pub const SEGMENT_HEADER_LEN: usize = 48;
const SEGMENT_SALT: usize = 32;
pub const SEGMENT_SIZE: usize = 40;
// The first and the last kind of frame.
pub const WHOLE: u8 = 1;
const END: u8 = 7;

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

pub fn change_body(file: &mut Vec<u8>, change: impl FnOnce(&mut Vec<u8>)) {
    let Some(range) = header_body(file) else { return };
    let mut body = file[range.clone()].to_vec();
    change(&mut body);
    set::<4>(file, BODY - 4, body.len() as u64);
    file.splice(range, body);
    seal_header(file);
}

pub fn change_header(file: &mut [u8], edit: Edit) {
    let end = header_body(file).map_or(file.len(), |body| body.end);
    edit.apply(&mut file[..end]);
    seal_header(file);
}

/// Where a sound start marker has the LSN that the repair begins at. Other manifests have none.
pub fn repair_from(manifest: &[u8]) -> Option<usize> {
    let skip_list = |at, item_len| at + 4 + item_len * get::<4>(manifest, at) as usize;
    let end = [20, 22, 12, 1].into_iter().fold(BODY + 32, skip_list);
    header_body(manifest)?.contains(&end).then_some(end)
}

/// The kind and the payload of the frame at `at` in a sound segment. Moves `at` past it.
pub fn next_frame(segment: &[u8], at: &mut usize) -> Option<(u8, Vec<u8>)> {
    let kind = *segment.get(*at).filter(|kind| (WHOLE..=END).contains(kind))?;
    let payload = segment[*at + 8..][..get::<3>(segment, *at + 1) as usize].to_vec();
    *at += 8 + payload.len().next_multiple_of(8);
    Some((kind, payload))
}

pub fn append_frame(segment: &mut Vec<u8>, kind: u8, payload: &[u8]) {
    const K: u64 = 0x9e37_79b9_7f4a_7c15;
    let tag = (payload.len() as u64) << 8 | u64::from(kind);
    let position = ((segment.len() as u64) << 32 | tag).wrapping_mul(K);
    let sum = (xxh3_64(payload) ^ get::<8>(segment, SEGMENT_SALT)).wrapping_add(position);
    let checksum = (sum ^ sum >> 32).wrapping_mul(K) >> 32;
    segment.extend((checksum << 32 | tag).to_le_bytes());
    segment.extend(payload);
    segment.resize(segment.len().next_multiple_of(8), 0);
}

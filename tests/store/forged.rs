//! Files whose fields are wrong and whose checksums are right, of the kinds that `fuzz/` makes.

use std::fs;

use pagemem::{ErrorKind, Options, Order};

use crate::support::*;

const PAGE_SIZE: usize = KIB;

/// A closed region with one cache of a few entries, in hash order.
fn closed() -> Site {
    let site = Site::on_disk(sized(4 * MIB, PAGE_SIZE));
    let cache = site.cache_in(Order::Hash);
    (0..3).for_each(|number| cache.put(key(0, number), [number as u8; 20]).unwrap());
    site.close().unwrap();
    site
}

fn set(bytes: &mut [u8], at: usize, field: &[u8]) {
    bytes[at..at + field.len()].copy_from_slice(field);
}

fn forge_manifest(site: &Site, edit: impl FnOnce(&mut [u8])) {
    let path = site.directory.as_ref().unwrap().path().join("manifest");
    let mut file = fs::read(&path).unwrap();
    let (checked, crc) = file.split_last_chunk_mut().unwrap();
    edit(checked);
    *crc = crc32fast::hash(checked).to_le_bytes();
    fs::write(path, file).unwrap();
}

#[test]
fn a_new_cache_never_takes_the_id_of_another_whatever_the_catalog_has_counted() {
    /// In the notes, after two spaces and one incarnation.
    const COUNTER: usize = 56 + 2 * 22 + 16 + 8 + 9;
    let mut site = closed();
    forge_manifest(&site, |manifest| {
        assert_eq!(manifest[COUNTER..][..8], 1u64.to_le_bytes());
        set(manifest, COUNTER, &0u64.to_le_bytes());
    });
    site.reopen();
    site.cache("new", &Options::new()).unwrap().put("key", "value").unwrap();
    site.reopen();
    assert_eq!(site.cache_in(Order::Hash).count().unwrap(), 3);
    assert_eq!(site.cache("new", &Options::new()).unwrap().count().unwrap(), 1);
    site.verify().unwrap();
}

#[test]
fn a_partition_with_the_most_pages_refuses_another_and_goes_on() {
    /// In the manifest's record of the second space.
    const PAGES: usize = 56 + 22 + 10;
    let mut site = closed();
    forge_manifest(&site, |manifest| set(manifest, PAGES, &u32::MAX.to_le_bytes()));
    site.reopen();
    let cache = site.cache_in(Order::Hash);
    let refusal = cache.put("long", [0; 3 * PAGE_SIZE]).unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::RegionFull, "{refusal}");
    cache.put("short", "value").unwrap();
    site.reopen();
    assert_eq!(site.cache_in(Order::Hash).count().unwrap(), 4);
}

/// Edits the first page of that type in the cache's file.
fn forge_page(site: &Site, kind: u16, edit: impl FnOnce(&mut [u8])) {
    let files = fs::read_dir(site.directory.as_ref().unwrap()).unwrap().map(Result::unwrap);
    let mut files = files.filter(|file| file.file_name().to_string_lossy().starts_with("part-1-"));
    let path = files.next().unwrap().path();
    let mut file = fs::read(&path).unwrap();
    let page = file.chunks_mut(PAGE_SIZE).find(|page| page[..2] == kind.to_le_bytes()).unwrap();
    edit(page);
    set(page, 4, &crc32fast::hash(&[&page[..4], &page[8..]].concat()).to_le_bytes());
    fs::write(path, file).unwrap();
}

#[test]
fn flags_that_are_kept_for_later_formats_are_refused_and_never_passed_over() {
    const META: u16 = 1;
    const DATA: u16 = 2;
    // The last byte of a meta page's flags, and of the value length of the last row.
    let row = PAGE_SIZE - 4 - key(0, 0).len() - 20;
    for (kind, at, cause) in [(META, 43, "this release"), (DATA, row + 3, "a row's header")] {
        for flag in [0x40, 0x80] {
            let mut site = closed();
            forge_page(&site, kind, |page| page[at] |= flag);
            site.reopen();
            let found = site.cache("hash", &Options::new()).and_then(|it| it.get(key(0, 0)));
            let error = found.unwrap_err();
            assert_eq!(error.kind(), ErrorKind::Corrupted, "{error}");
            assert!(error.to_string().contains(cause), "{error}");
        }
    }
}

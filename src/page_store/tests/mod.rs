//! The store's tests, and the pages and shortcuts that they share.

mod behaviour;
mod damage;
mod sweeps;
mod workload;

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::ops::Range;
use std::sync::Arc;

use super::manifest::Manifest;
use super::{PageKey, PageStore, SpaceId};
use crate::disk::Disk;
use crate::disk::sim::SimDisk;
use crate::error::{ErrorKind, Result};

const PAGE_SIZE: usize = 1024;
const WAL_FILE: &str = "log-0";

/// `| key 8 | version 8 | noise that depends on both |`
fn page(key: PageKey, version: u64) -> Vec<u8> {
    let mut page = vec![0; PAGE_SIZE];
    fastrand::Rng::with_seed(key.0.rotate_left(24) ^ version).fill(&mut page);
    page[..8].copy_from_slice(&key.0.to_le_bytes());
    page[8..16].copy_from_slice(&version.to_le_bytes());
    page
}

/// Gives the version of a page. Any intact version passes the check, as it would pass a checksum.
fn read(store: &PageStore, key: PageKey) -> Result<u64> {
    let version = |bytes: &[u8]| u64::from_le_bytes(bytes[8..16].try_into().unwrap());
    let mut buffer = [0; PAGE_SIZE];
    store.read(key, &mut buffer, &mut |_, bytes| {
        if bytes == page(key, version(bytes)) { Ok(()) } else { Err("it is garbled".into()) }
    })?;
    Ok(version(&buffer))
}

fn write(store: &PageStore, checkpoint: u64, keys: &[PageKey], version: u64) -> Result<()> {
    let pages: Vec<_> = keys.iter().map(|key| page(*key, version)).collect();
    store.write(checkpoint, keys, &pages.concat())
}

fn keys(space: SpaceId, indexes: Range<u32>) -> Vec<PageKey> {
    indexes.map(|index| PageKey::new(space, index)).collect()
}

fn open(disk: &Arc<SimDisk>) -> Result<PageStore> {
    PageStore::open(disk.clone(), Some(PAGE_SIZE), &mut || disk.create(WAL_FILE).map(|_| 0))
}

fn allocate(store: &PageStore, space: SpaceId, count: u32) -> Vec<PageKey> {
    let space = store.space(space).unwrap();
    (0..count).map(|_| PageKey::new(space.id(), space.allocate().unwrap())).collect()
}

/// Makes partition 0 of cache 7 anew, and writes its pages for the next checkpoint.
fn fill_space(store: &PageStore, pages: u32, version: u64) -> SpaceId {
    let space = store.create_space(7, 0).unwrap().id();
    write(store, store.last_checkpoint() + 1, &allocate(store, space, pages), version).unwrap();
    space
}

fn checkpoint(store: &PageStore) {
    store.commit(&store.snapshot(0)).unwrap();
}

fn names(disk: &SimDisk) -> Vec<String> {
    let mut names = disk.list().unwrap();
    names.sort();
    names
}

type Image = BTreeMap<String, Vec<u8>>;

fn image(disk: &SimDisk) -> Image {
    names(disk).into_iter().map(|name| (name.clone(), disk.contents(&name).unwrap())).collect()
}

fn disk_with(image: &Image) -> Arc<SimDisk> {
    let disk = SimDisk::new(0);
    image.iter().for_each(|(name, bytes)| disk.set_contents(name, Some(bytes.clone())));
    disk
}

/// Changes the manifest, and gives it a checksum that fits.
fn edit_manifest(disk: &SimDisk, edit: impl FnOnce(&mut Manifest)) {
    let mut manifest = Manifest::load(disk).unwrap().unwrap();
    edit(&mut manifest);
    disk.set_contents("manifest", Some(manifest.encode()));
}

#[track_caller]
fn assert_fails<T: Debug>(result: Result<T>, kind: ErrorKind, words: &str) {
    let error = result.unwrap_err();
    assert_eq!(error.kind(), kind, "{error}");
    assert!(error.to_string().contains(words), "{words:?} is not in: {error}");
}

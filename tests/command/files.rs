//! A region's files as bytes, to compare and to damage.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::{Duration, Instant};
use std::{fs, thread};

use pagemem::{Options, Region, RowBuilder};

use crate::shell::{PAGE_SIZE, Shell};
use crate::support::{MIB, Model, ORDERS, key, value};

// The types of page.
pub const META: u8 = 1;
pub const DATA: u8 = 2;
pub const OVERFLOW: u8 = 3;
pub const TRUNK: u8 = 4;
pub const HASH_NODE: u8 = 5;
pub const KEY_NODE: u8 = 6;
/// Where a node has its level.
pub const LEVEL: usize = 40;

#[derive(Clone, PartialEq)]
pub struct Files(pub BTreeMap<String, Vec<u8>>);

impl Files {
    /// Reads the files. If the region is open and idle, they are what a kill would leave.
    pub fn read(dir: &Path) -> Self {
        let read = |file: fs::DirEntry| {
            Some((file.file_name().into_string().unwrap(), fs::read(file.path()).ok()?))
        };
        Self(dir.read_dir().unwrap().flatten().filter_map(read).collect())
    }

    /// Writes the files to the region `data` of a new shell.
    pub fn shell(&self) -> Shell {
        let shell = Shell::new();
        let dir = shell.path("data");
        fs::create_dir(&dir).unwrap();
        self.0.iter().for_each(|(name, bytes)| fs::write(dir.join(name), bytes).unwrap());
        shell
    }

    /// The main file of a cache that has one. The catalog is cache 0, and the others follow.
    pub fn name_of(&self, cache: u32) -> String {
        self.0.keys().find(|name| name.starts_with(&format!("part-{cache}-"))).unwrap().clone()
    }

    pub fn pages(&self, cache: u32) -> impl Iterator<Item = &[u8]> {
        self.0[&self.name_of(cache)].chunks(PAGE_SIZE).skip(1)
    }

    /// The pages of a type, except those that a trunk lists as free.
    pub fn find(&self, cache: u32, kind: u8) -> Vec<usize> {
        let free = self.free_pages(cache);
        let found = self.pages(cache).enumerate().filter(|(_, page)| page[0] == kind);
        found.map(|(index, _)| index).filter(|index| !free.contains(index)).collect()
    }

    pub fn free_pages(&self, cache: u32) -> Vec<usize> {
        let pages = Vec::from_iter(self.pages(cache));
        let word = |page: &[u8], at| u32::from_le_bytes(*page[at..].first_chunk().unwrap());
        let (mut trunk, mut free) = (word(pages[0], 48), Vec::new());
        while let Some(page) = pages.get(trunk as usize) {
            free.extend((0..word(page, 44) as usize).map(|at| word(page, 48 + 8 * at) as usize));
            trunk = word(page, 40);
        }
        free
    }

    pub fn page(&mut self, cache: u32, index: usize) -> &mut [u8] {
        let name = self.name_of(cache);
        &mut self.0.get_mut(&name).unwrap()[(index + 1) * PAGE_SIZE..][..PAGE_SIZE]
    }

    pub fn damaged(mut self, cache: u32, index: usize) -> Self {
        self.page(cache, index)[PAGE_SIZE / 2] ^= 1;
        self
    }

    /// Changes a page, and sets its checksum right.
    pub fn forged(mut self, cache: u32, index: usize, edit: impl FnOnce(&mut [u8])) -> Self {
        let page = self.page(cache, index);
        edit(page);
        let crc = crc32fast::hash(&[&page[..4], &page[8..]].concat());
        page[4..8].copy_from_slice(&crc.to_le_bytes());
        self
    }

    /// Flips a bit where the WAL has `bytes`.
    pub fn with_damaged_record(mut self, bytes: &[u8]) -> Self {
        let find = |file: &[u8]| file.windows(bytes.len()).position(|it| it == bytes);
        let mut segments = self.0.iter_mut().filter(|(name, _)| name.starts_with("log-"));
        let (at, file) = segments.find_map(|(_, file)| Some((find(file)?, file))).unwrap();
        file[at] ^= 1;
        self
    }

    pub fn without(mut self, name: &str) -> Self {
        self.0.remove(name).unwrap();
        self
    }
}

/// A closed region whose caches 1 and 2, `hash` and `key`, have these entries, and every type of page.
pub fn sample() -> (Files, Model) {
    let (shell, mut entries) = (Shell::new(), Model::new());
    let region = shell.region("data");
    let key = |number| key(if number % 40 == 7 { 200 } else { 4 }, number);
    for order in ORDERS {
        let cache = region.cache(&order.to_string(), &Options::new().order(order)).unwrap();
        for number in 0..190 {
            let len = if number % 50 == 0 { 2500 } else { [0, 20, 30, 280][number % 4] };
            let value = value(&key(number), 0, len);
            cache.put(key(number), &value).unwrap();
            entries.insert(key(number), value);
        }
        // The pages that become free keep what they had.
        region.checkpoint().unwrap();
        for number in (0..130).step_by(10).filter(|&number| number != 50).chain(130..190) {
            cache.remove(key(number)).unwrap();
            entries.remove(&key(number));
        }
    }
    (closed(&shell, region), entries)
}

/// Closes the region `data`, with all its pages in the main files.
pub fn closed(shell: &Shell, region: Region) -> Files {
    region.close().unwrap();
    let files = Files::read(&shell.path("data"));
    assert!(!files.0.keys().any(|name| name.starts_with("delta-")));
    files
}

/// What a kill leaves after `work`.
pub fn killed(options: impl FnOnce(Options) -> Options, work: impl FnOnce(&Region)) -> Files {
    let shell = Shell::new();
    let region = Region::open(&options(shell.options("data").wal_size(4 * MIB as u64))).unwrap();
    work(&region);
    region.sync().unwrap();
    // A checkpoint returns before its merge, whose last step removes the delta.
    let (dir, began) = (shell.path("data"), Instant::now());
    let is_delta = |file: fs::DirEntry| file.file_name().to_string_lossy().starts_with("delta-");
    while dir.read_dir().unwrap().flatten().any(is_delta) {
        assert!(began.elapsed() < Duration::from_secs(120), "a delta is never merged");
        thread::sleep(Duration::from_millis(1));
    }
    Files::read(&dir)
}

/// Adds the cache `people`, with the indexes `by_age` and `by_name`.
pub fn add_people(region: &Region, count: i32) {
    let schema = "name string, age int32".parse().unwrap();
    let people = region.cache("people", &Options::new().schema(schema)).unwrap();
    people.create_index("by_name", &"unique (name)".parse().unwrap()).unwrap();
    people.create_index("by_age", &"age".parse().unwrap()).unwrap();
    for number in 0..count {
        people.put(number.to_string(), person(&format!("person {number}"), number % 7)).unwrap();
    }
}

pub fn person(name: &str, age: i32) -> Vec<u8> {
    RowBuilder::new().field(name).field(age).build()
}

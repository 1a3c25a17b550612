//! Regions to test in, values that prove themselves whole, and threads that stop together.

use std::collections::BTreeMap;
use std::ops::Deref;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{env, fs, thread};

use fastrand::Rng;
use pagemem::{Cache, ErrorKind, KeyRange, Lookup, Metric, Options, Order, Region, Result};
use tempfile::TempDir;
use xxhash_rust::xxh3::xxh3_64_with_seed;

pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;
pub const ORDERS: [Order; 2] = [Order::Hash, Order::Key];
pub const PAGE_SIZES: [usize; 5] = [KIB, 2 * KIB, 4 * KIB, 8 * KIB, 16 * KIB];

pub type Entry = (Vec<u8>, Vec<u8>);
/// What a cache should hold.
pub type Model = BTreeMap<Vec<u8>, Vec<u8>>;

pub fn setting(name: &str) -> Option<u64> {
    let text = env::var(name).ok()?;
    Some(text.parse().unwrap_or_else(|_| panic!("{name} must be a number, not {text:?}")))
}

pub fn scaled(rounds: usize) -> usize {
    rounds * setting("PAGEMEM_TEST_SCALE").unwrap_or(1) as usize
}

/// A seed for each `stream` of random numbers.
pub fn seed(stream: u64) -> u64 {
    xxh3_64_with_seed(&stream.to_le_bytes(), setting("PAGEMEM_TEST_SEED").unwrap_or(0))
}

pub fn rng(stream: u64) -> Rng {
    Rng::with_seed(seed(stream))
}

pub fn sized(max_size: usize, page_size: usize) -> Options {
    Options::new().max_size(max_size as u64).page_size(page_size as u64)
}

pub fn copy_files(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for file in fs::read_dir(from).unwrap().map(|file| file.unwrap()) {
        fs::copy(file.path(), to.join(file.file_name())).unwrap();
    }
}

pub fn copy_of(directory: &Path) -> TempDir {
    let copy = tempfile::tempdir().unwrap();
    copy_files(directory, copy.path());
    copy
}

/// A region, with what it takes to open it again.
pub struct Site {
    region: Region,
    options: Options,
    pub directory: Option<TempDir>,
}

impl Site {
    pub fn in_memory(options: Options) -> Self {
        Self { region: Region::open(&options).unwrap(), options, directory: None }
    }

    pub fn on_disk(options: Options) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let options = options.path(directory.path());
        Self { region: Region::open(&options).unwrap(), options, directory: Some(directory) }
    }

    /// A region with room for `bytes`, and then the smallest one on disk.
    pub fn both(bytes: usize, page_size: usize) -> [Self; 2] {
        [Self::in_memory(sized(bytes, page_size)), Self::on_disk(sized(4 * MIB, page_size))]
    }

    /// Closes and opens a region on disk, and leaves one in memory as it is.
    pub fn reopen(&mut self) {
        if self.directory.is_some() {
            self.region.close().unwrap();
            self.region = Region::open(&self.options).unwrap();
        }
    }

    /// The cache that is named after its order.
    pub fn cache_in(&self, order: Order) -> Cache {
        self.cache(&order.to_string(), &Options::new().order(order)).unwrap()
    }

    pub fn pages_used(&self) -> u64 {
        self.metric(Metric::PagesUsed).unwrap()
    }
}

impl Deref for Site {
    type Target = Region;

    fn deref(&self) -> &Region {
        &self.region
    }
}

/// Bytes in which each one depends on the key, the version and the length. The first eight, if
/// there are as many, are the version.
pub fn value(key: &[u8], version: u64, len: usize) -> Vec<u8> {
    let mut value = vec![0; len];
    Rng::with_seed(xxh3_64_with_seed(key, version.rotate_left(32) ^ len as u64)).fill(&mut value);
    if let Some(front) = value.first_chunk_mut() {
        *front = version.to_le_bytes();
    }
    value
}

/// The version of a [`value`] of at least eight bytes, which must be whole and the key's own.
#[track_caller]
pub fn version_of(key: &[u8], found: &[u8]) -> u64 {
    let version = u64::from_le_bytes(*found.first_chunk().expect("a value was cut short"));
    assert!(found == value(key, version, found.len()), "{} has a torn value", show(key));
    version
}

/// Bytes in few enough letters for a message.
pub fn show(bytes: &[u8]) -> String {
    match bytes.len() {
        0..=40 => format!("\"{}\"", bytes.escape_ascii()),
        len => format!("{}..{} ({len} bytes)", show(&bytes[..16]), show(&bytes[len - 16..])),
    }
}

/// A key that sorts by its number, after a prefix that all such keys share.
pub fn key(prefix_len: usize, number: usize) -> Vec<u8> {
    let mut key = vec![b'/'; prefix_len];
    key.extend((number as u32).to_be_bytes());
    key
}

pub fn number_of(key: &[u8]) -> usize {
    u32::from_be_bytes(*key.last_chunk().unwrap()) as usize
}

pub fn shuffled(count: usize, rng: &mut Rng) -> Vec<usize> {
    let mut numbers = Vec::from_iter(0..count);
    rng.shuffle(&mut numbers);
    numbers
}

/// Whether a write happened. The only other outcome may be that the region is full.
#[track_caller]
pub fn fits(outcome: Result<()>) -> bool {
    outcome.inspect_err(|error| assert_eq!(error.kind(), ErrorKind::RegionFull, "{error}")).is_ok()
}

pub fn scan(cache: &Cache, range: KeyRange<'_>) -> Result<Vec<Entry>> {
    let (mut cursor, mut entries) = (cache.scan(range)?, Vec::new());
    while let Some((key, value)) = cursor.next_entry()? {
        entries.push((key.to_vec(), value.to_vec()));
    }
    Ok(entries)
}

/// Each key's value, from one call with `room` for all of them.
pub fn get_many(cache: &Cache, keys: &[Vec<u8>], room: usize) -> Result<Vec<Option<Vec<u8>>>> {
    let keys = Vec::from_iter(keys.iter().map(Vec::as_slice));
    let (mut buffer, mut answers) = (vec![0; room], vec![Lookup::Absent; keys.len()]);
    cache.get_many(&keys, &mut buffer, &mut answers)?;
    let value = |answer| match answer {
        Lookup::Absent => None,
        Lookup::Found { offset, len } => Some(buffer[offset..][..len].to_vec()),
        Lookup::TooLong { len } => panic!("a value of {len} bytes is longer than any that was put"),
    };
    Ok(answers.into_iter().map(value).collect())
}

#[track_caller]
pub fn assert_get(cache: &Cache, key: &[u8], expected: Option<&Vec<u8>>) {
    let found = cache.get(key).unwrap();
    let shown = |value: Option<&Vec<u8>>| value.map_or("nothing".into(), |value| show(value));
    let found = found.as_ref();
    assert!(found == expected, "{} has {}, not {}", show(key), shown(found), shown(expected));
}

#[track_caller]
pub fn assert_entries<'a>(
    found: &[Entry],
    expected: impl IntoIterator<Item = (&'a Vec<u8>, &'a Vec<u8>)>,
) {
    let expected = Vec::from_iter(expected);
    for ((key, value), &(expected_key, expected_value)) in found.iter().zip(&expected) {
        assert!(key == expected_key, "a cursor gave {}, not {}", show(key), show(expected_key));
        assert!(value == expected_value, "a cursor gave a wrong value for {}", show(key));
    }
    assert_eq!(found.len(), expected.len(), "a cursor gave too few or too many entries");
}

/// Compares the count, each get, and a cursor in each direction that the cache has.
#[track_caller]
pub fn assert_holds(cache: &Cache, model: &Model) {
    assert_eq!(cache.count().unwrap(), model.len() as u64);
    for (key, value) in model {
        assert_get(cache, key, Some(value));
    }
    let mut entries = scan(cache, KeyRange::all()).unwrap();
    if cache.order() == Order::Key {
        assert_entries(&scan(cache, KeyRange::all().reverse()).unwrap(), model.iter().rev());
    } else {
        entries.sort_unstable();
    }
    assert_entries(&entries, model);
}

/// Work that one thread does over and over.
pub type Chore<'a> = &'a (dyn Fn(&mut Rng) + Sync);

/// Repeats each chore on a thread of its own for as long as `work` runs, and at least once.
pub fn beside<T>(chores: &[Chore<'_>], work: impl FnOnce() -> T) -> T {
    struct RaiseOnDrop<'a>(&'a AtomicBool);

    impl Drop for RaiseOnDrop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Relaxed);
        }
    }

    let is_over = &AtomicBool::new(false);
    thread::scope(|scope| {
        let _at_the_end = RaiseOnDrop(is_over);
        for (stream, chore) in (1000..).zip(chores) {
            scope.spawn(move || {
                let mut rng = rng(stream);
                chore(&mut rng);
                while !is_over.load(Relaxed) {
                    chore(&mut rng);
                }
            });
        }
        work()
    })
}

/// Runs `work` on `count` threads, each with its number, and gives their results.
pub fn on_threads<T: Send>(count: usize, work: impl Fn(usize) -> T + Sync) -> Vec<T> {
    let work = &work;
    thread::scope(|scope| {
        let threads = Vec::from_iter((0..count).map(|number| scope.spawn(move || work(number))));
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}

//! The engines to test, and what the tests share.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use pagemem::{Cache, Cursor, EngineKind, ErrorKind, Options, Region, Result, RowBuilder};

use crate::support::{Entry, MIB, Site};

/// Longer than any wait that a test expects to end.
pub const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug)]
pub struct Setup {
    pub engine: EngineKind,
    pub has_path: bool,
}

impl Setup {
    pub fn options(self) -> Options {
        Options::new().engine(self.engine).max_size(16 * MIB as u64).lock_timeout(PATIENCE)
    }

    pub fn open(self) -> Site {
        self.open_with(self.options())
    }

    /// A region whose writes fail at once on a locked key.
    pub fn open_impatient(self) -> Site {
        self.open_with(self.options().lock_timeout(Duration::ZERO))
    }

    pub fn open_with(self, options: Options) -> Site {
        if self.has_path { Site::on_disk(options) } else { Site::in_memory(options) }
    }
}

/// Makes a test of each function for each setup in a list.
macro_rules! on_setups {
    ($setups:tt $($test:ident),* $(,)?) => {$(
        mod $test {
            on_setups!(@tests $test $setups);
        }
    )*};
    (@tests $test:ident [$($setup:ident)*]) => {$(on_setups!(@test $test $setup);)*};
    (@test $test:ident page_in_memory) => { on_setups!(@make $test page_in_memory Page false); };
    (@test $test:ident page_on_disk) => { on_setups!(@make $test page_on_disk Page true); };
    (@test $test:ident heap) => { on_setups!(@make $test heap Heap false); };
    (@test $test:ident rocksdb) => {
        #[cfg(feature = "rocksdb")]
        on_setups!(@make $test rocksdb RocksDb true);
    };
    (@make $test:ident $name:ident $engine:ident $has_path:literal) => {
        #[test]
        fn $name() {
            let engine = pagemem::EngineKind::$engine;
            super::$test(crate::setup::Setup { engine, has_path: $has_path });
        }
    };
}

macro_rules! on_every_engine {
    ($($test:ident),* $(,)?) => {
        on_setups!([page_in_memory page_on_disk heap rocksdb] $($test),*);
    };
}

#[track_caller]
pub fn assert_fails<T: Debug>(outcome: Result<T>, kind: ErrorKind, mention: &str) {
    let error = outcome.unwrap_err();
    assert_eq!(error.kind(), kind, "{error}");
    assert!(error.to_string().contains(mention), "{error}");
}

#[track_caller]
pub fn assert_refused<T: Debug>(outcome: Result<T>, mention: &str) {
    assert_fails(outcome, ErrorKind::InvalidArgument, mention);
}

pub fn plain(region: &Region, name: &str) -> Cache {
    region.cache(name, &Options::new()).unwrap()
}

pub fn text(cache: &Cache, key: &str) -> Option<String> {
    cache.get(key).unwrap().map(|value| String::from_utf8(value).unwrap())
}

/// A value that is a number. An absent one is zero.
pub fn number(value: Option<&[u8]>) -> i64 {
    value.map_or(0, |bytes| i64::from_le_bytes(bytes.try_into().unwrap()))
}

/// A cache of [`person`]s, with the indexes `by_age` and the unique `by_name`.
pub fn people(region: &Region) -> Cache {
    let people = people_without_indexes(region);
    people.create_index("by_name", &"unique (name)".parse().unwrap()).unwrap();
    people.create_index("by_age", &"age".parse().unwrap()).unwrap();
    people
}

pub fn people_without_indexes(region: &Region) -> Cache {
    let schema = "name string, age int32".parse().unwrap();
    region.cache("people", &Options::new().schema(schema)).unwrap()
}

pub fn person(name: &str, age: i32) -> Vec<u8> {
    RowBuilder::new().field(name).field(age).build()
}

pub fn drain(mut cursor: Cursor) -> Vec<Entry> {
    let mut entries = Vec::new();
    while let Some((key, value)) = cursor.next_entry().unwrap() {
        entries.push((key.to_vec(), value.to_vec()));
    }
    entries
}

/// The bytes of a directory's files, and when each of those and the directory last changed.
pub fn snapshot(directory: &Path) -> BTreeMap<PathBuf, (SystemTime, Vec<u8>)> {
    let files = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
    let facts = |path: PathBuf| {
        let bytes = if path == directory { Vec::new() } else { fs::read(&path).unwrap() };
        (path.clone(), (path.metadata().unwrap().modified().unwrap(), bytes))
    };
    files.chain([directory.to_owned()]).map(facts).collect()
}

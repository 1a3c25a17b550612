//! A batch or a transaction takes at most 100 bytes for each write, beside its key and value.

use std::time::Duration;

use pagemem::{Cache, IndexRange, Options, Region, RowBuilder};
use tempfile::TempDir;

use crate::allocator::peak_of;
use crate::fixture::HOUR;

const BYTES_PER_WRITE: usize = 100;
/// A WAL that is not mapped has a buffer of 256 KiB, which grows from half of that.
const WAL_BUFFER_BYTES: usize = 384 << 10;
const WRITES: usize = 29_500;

#[derive(Clone, Copy, Debug)]
struct Load {
    writes: usize,
    key_len: usize,
    text_len: usize,
    is_indexed: bool,
    ttl: Option<Duration>,
}

const PLAIN: Load = Load { writes: WRITES, key_len: 8, text_len: 0, is_indexed: false, ttl: None };

impl Load {
    /// Each round changes every field, and the value's length.
    fn entries(self, round: usize) -> Vec<(Vec<u8>, Vec<u8>)> {
        let entry = |number: usize| {
            let (id, text) = ((number + round) as i64, "x".repeat(self.text_len + round));
            let key = format!("{number:0width$}", width = self.key_len);
            (key.into_bytes(), RowBuilder::new().field(id).field(text.as_str()).build())
        };
        (0..self.writes).map(entry).collect()
    }

    fn open(self, region: &Region) -> Cache {
        if !self.is_indexed {
            return region.cache("plain", &Options::new()).unwrap();
        }
        let schema = Options::new().schema("id int64, text string".parse().unwrap());
        let cache = region.cache("rows", &schema).unwrap();
        for (name, definition) in [("a", "unique (id)"), ("b", "id desc"), ("c", "text, id")] {
            cache.create_index(name, &definition.parse().unwrap()).unwrap();
        }
        cache
    }

    /// A batch inserts the entries, and a transaction then replaces them.
    fn check_in(self, options: &Options, fixed_bytes: usize) {
        let region = Region::open(options).unwrap();
        let cache = self.open(&region);
        let by_batch = |entries: &[(Vec<u8>, Vec<u8>)]| {
            let mut batch = region.batch().unwrap();
            for (key, row) in entries {
                match self.ttl {
                    Some(ttl) => batch.put_with_ttl(&cache, key, row, ttl).unwrap(),
                    None => batch.put(&cache, key, row).unwrap(),
                }
            }
            batch.commit().unwrap();
        };
        let by_transaction = |entries: &[(Vec<u8>, Vec<u8>)]| {
            let mut transaction = region.transaction().unwrap();
            for (key, row) in entries {
                transaction.get(&cache, key).unwrap();
                match self.ttl {
                    Some(ttl) => transaction.put_with_ttl(&cache, key, row, ttl).unwrap(),
                    None => transaction.put(&cache, key, row).unwrap(),
                }
            }
            transaction.commit().unwrap();
        };
        for round in 0..2 {
            let entries = self.entries(round);
            let bytes: usize = entries.iter().map(|(key, row)| key.len() + row.len()).sum();
            let peak =
                peak_of(|| if round == 0 { by_batch(&entries) } else { by_transaction(&entries) });
            let beside = (peak - bytes).saturating_sub(fixed_bytes).div_ceil(self.writes);
            println!("{self:?}, round {round}: {beside} bytes for each write");
            assert!(beside <= BYTES_PER_WRITE, "{self:?}, round {round}: {beside} bytes");
            for (key, row) in entries.iter().step_by(97) {
                assert_eq!(cache.get(key).unwrap().as_deref(), Some(&row[..]));
            }
        }
        region.verify().unwrap();
    }

    fn check(self) {
        let (options, folder) = (Options::new().max_size(256 << 20), TempDir::new().unwrap());
        self.check_in(&options, 0);
        self.check_in(&options.path(folder.path()), WAL_BUFFER_BYTES);
    }
}

#[test]
fn small_writes_take_little_beside_their_bytes() {
    PLAIN.check();
}

#[test]
fn long_keys_and_values_are_kept_only_once() {
    Load { key_len: 200, text_len: 100, ..PLAIN }.check();
    Load { writes: 5000, text_len: 3000, ..PLAIN }.check();
}

#[test]
fn indexes_and_deadlines_keep_to_the_bound() {
    Load { is_indexed: true, ttl: Some(HOUR), ..PLAIN }.check();
}

/// A commit works out its index changes for a part of its writes at a time.
#[test]
fn a_large_batch_that_is_refused_leaves_its_indexes_as_they_were() {
    let region = Region::open(&Options::new().max_size(4 << 20)).unwrap();
    let load = Load { writes: 3000, is_indexed: true, ..PLAIN };
    let cache = load.open(&region);
    let commit = |entries: Vec<(Vec<u8>, Vec<u8>)>| {
        let mut batch = region.batch().unwrap();
        entries.iter().for_each(|(key, row)| batch.put(&cache, key, row).unwrap());
        batch.commit().map_err(|error| error.kind())
    };
    commit(load.entries(0)).unwrap();
    let mut twice = load.entries(1);
    twice[2999].1 = twice[0].1.clone();
    assert_eq!(commit(twice), Err(pagemem::ErrorKind::UniqueViolation));
    let all_but_one = load.entries(1).into_iter().take(2999).collect();
    assert_eq!(commit(all_but_one), Err(pagemem::ErrorKind::UniqueViolation));
    let filler = region.cache("filler", &Options::new()).unwrap();
    let is_stored = |key: &u8| filler.put([*key], vec![0; 100_000]).is_ok();
    assert!((0..u8::MAX).take_while(is_stored).count() > 5);
    (0..5).for_each(|key| assert!(filler.remove([key]).unwrap()));
    let too_much = Load { text_len: 300, ..load }.entries(1);
    assert_eq!(commit(too_much), Err(pagemem::ErrorKind::RegionFull));

    region.verify().unwrap();
    let mut by_id = cache.scan_index("a", IndexRange::all()).unwrap();
    for (key, row) in load.entries(0) {
        assert_eq!(by_id.next_entry().unwrap(), Some((&key[..], &row[..])));
    }
}

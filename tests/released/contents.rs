//! What the stored regions hold. It must stay as it is, so nothing here is random.
//!
//! They were written in two rounds with a checkpoint between them. The second round changes, removes
//! and adds entries, a column, an index and caches.

use std::time::Duration;

use pagemem::{
    Cache, IndexRange, KeyRange, Options, Order, PartitionState, Region, RowBuilder, TtlFrom,
};

use crate::support::{Model, assert_entries, assert_get, scan};

pub const PARTITIONS: u32 = 3;
pub const BRIEF: Duration = Duration::from_secs(600);
const YEAR: Duration = Duration::from_secs(365 * 86_400);
const LASTING: Duration = YEAR.saturating_mul(90);
const KEYS: usize = 120;
const SORTED: &str = "sorted / ключи";

type Value = fn(usize, usize) -> Vec<u8>;

fn key(number: usize) -> Vec<u8> {
    let prefix = if number.is_multiple_of(40) { "long/".repeat(300) } else { String::new() };
    format!("{prefix}key {number:03}").into_bytes()
}

pub fn plain_value(number: usize, round: usize) -> Vec<u8> {
    let len = if number % 60 == 1 { 5000 } else { (number * 7 + round) % 150 };
    (0..len).map(|at| (at + number + round) as u8).collect()
}

fn row(number: usize, round: usize) -> Vec<u8> {
    let row = (RowBuilder::new().field(&*format!("name {number}")).field(age(number, round)))
        .field(number.is_multiple_of(2))
        .field(number as f64 / -4.0)
        .field(&plain_value(number, round)[..]);
    if round == 0 { row.build() } else { row.field(number as i64 * (1 << 40)).build() }
}

fn age(number: usize, round: usize) -> i32 {
    (number * 37 + round) as i32 % 50 - 10
}

/// What a round does to an entry: `None` is nothing, and `Some(false)` a remove.
fn is_put(number: usize, round: usize) -> Option<bool> {
    match (round, number % 4) {
        (0, 0..3) | (1, 1 | 3) => Some(true),
        (1, 2) => Some(false),
        _ => None,
    }
}

fn ttl(number: usize) -> Option<Duration> {
    [None, None, None, Some(LASTING), Some(BRIEF)][number % 5]
}

/// The entries that are left, each with the round that put it.
fn survivors() -> impl Iterator<Item = (usize, usize)> {
    let last_round = |number| usize::from(is_put(number, 1).is_some());
    let all = (0..KEYS).map(move |number| (number, last_round(number)));
    all.filter(|&(number, round)| is_put(number, round) == Some(true) && ttl(number) != Some(BRIEF))
}

pub fn hashed(region: &Region) -> Cache {
    region.cache("hashed", &Options::new().partitions(PARTITIONS)).unwrap()
}

fn sorted(region: &Region) -> Cache {
    region.cache(SORTED, &Options::new().order(Order::Key).partitions(2)).unwrap()
}

fn people(region: &Region) -> Cache {
    let schema = "name string, age int32, is_even bool, score double, photo bytes null";
    region.cache("people", &Options::new().schema(schema.parse().unwrap())).unwrap()
}

fn sessions(region: &Region) -> Cache {
    region.cache("sessions", &Options::new().ttl(LASTING).ttl_from(TtlFrom::Create)).unwrap()
}

pub fn write_round(region: &Region, round: usize) {
    let (hashed, sorted, people) = (hashed(region), sorted(region), people(region));
    let sessions = sessions(region);
    if round == 0 {
        people.create_index("by_age", &"age desc, score".parse().unwrap()).unwrap();
        people.create_index("by_name", &"unique (name)".parse().unwrap()).unwrap();
        people.create_index("dropped", &"is_even".parse().unwrap()).unwrap();
        region.cache("dropped", &Options::new()).unwrap().put("key", "value").unwrap();
    } else {
        people.add_column(&"visits int64 null".parse().unwrap()).unwrap();
        assert!(people.drop_index("dropped").unwrap() && region.drop_cache("dropped").unwrap());
        region.cache("empty", &Options::new()).unwrap();
        sessions.clear().unwrap();
    }
    sessions.put([round as u8], "").unwrap();

    let mut batch = region.batch().unwrap();
    for number in 0..KEYS {
        let (key, value, row) = (key(number), plain_value(number, round), row(number, round));
        match (is_put(number, round), ttl(number)) {
            (None, _) => {}
            (Some(false), _) => {
                assert!(hashed.remove(&key).unwrap());
                batch.remove(&sorted, &key).and_then(|()| batch.remove(&people, &key)).unwrap();
            }
            (Some(true), None) => {
                hashed.put(&key, &value).unwrap();
                batch
                    .put(&sorted, &key, value)
                    .and_then(|()| batch.put(&people, &key, row))
                    .unwrap();
            }
            (Some(true), Some(ttl)) => {
                hashed.put(&key, &value).and_then(|()| hashed.set_ttl(&key, ttl)).unwrap();
                sorted.put_with_ttl(&key, value, ttl).unwrap();
                batch.put_with_ttl(&people, &key, row, ttl).unwrap();
            }
        }
    }
    batch.commit().unwrap();
}

pub fn check(region: &Region) {
    region.advance_clock(BRIEF).unwrap();
    region.verify().unwrap();
    assert_eq!(region.cache_names().unwrap(), ["empty", "hashed", "people", "sessions", SORTED]);
    check_entries(&hashed(region), plain_value);
    check_entries(&sorted(region), plain_value);
    check_entries(&people(region), row);
    check_indexes(&people(region));
    check_counters(&hashed(region));
    let sessions = sessions(region);
    assert_eq!(scan(&sessions, KeyRange::all()).unwrap(), [(vec![1], vec![])]);
    assert!(sessions.ttl([1]).unwrap().unwrap() <= LASTING);
}

pub fn check_entries(cache: &Cache, value: Value) {
    let model = Model::from_iter(survivors().map(|(it, round)| (key(it), value(it, round))));
    let mut entries = scan(cache, KeyRange::all()).unwrap();
    if cache.order() == Order::Hash {
        entries.sort_unstable();
    }
    assert_entries(&entries, &model);
    (0..KEYS).for_each(|number| assert_get(cache, &key(number), model.get(&key(number))));
    for (number, _) in survivors() {
        let left = cache.ttl(key(number)).unwrap().unwrap();
        assert_eq!((YEAR..=LASTING).contains(&left), ttl(number).is_some(), "{number}: {left:?}");
    }
}

fn check_indexes(people: &Cache) {
    let indexes = people.indexes().unwrap();
    let indexes = Vec::from_iter(indexes.iter().map(|(name, it)| format!("{name}: {it}")));
    assert_eq!(indexes, ["by_age: age desc, score", "by_name: unique (name)"]);
    assert_eq!(people.schema().unwrap().unwrap().position("visits").unwrap(), 5);

    let check = |name, expected: &[(usize, usize)]| {
        let mut cursor = people.scan_index(name, IndexRange::all().project(&["age"])).unwrap();
        for &(number, round) in expected {
            let fields = RowBuilder::new().field(age(number, round)).build();
            assert_eq!(cursor.next_entry().unwrap(), Some((&key(number)[..], &fields[..])));
        }
        assert_eq!(cursor.next_entry().unwrap(), None);
    };
    let mut expected = Vec::from_iter(survivors());
    expected.sort_by_key(|&(number, round)| (-age(number, round), KEYS - number));
    check("by_age", &expected);
    expected.sort_by_key(|(number, _)| number.to_string());
    check("by_name", &expected);
}

fn check_counters(hashed: &Cache) {
    let mut counters = [0; PARTITIONS as usize];
    for (number, round) in (0..KEYS).flat_map(|number| [(number, 0), (number, 1)]) {
        let updates =
            is_put(number, round).map_or(0, |it| 1 + u64::from(it && ttl(number).is_some()));
        counters[hashed.partition_of(key(number)).unwrap() as usize] += updates;
    }
    for (number, counter) in (0..).zip(counters) {
        let status = hashed.partition(number).unwrap().status().unwrap();
        assert_eq!((status.state, status.position.counter), (PartitionState::Owning, counter));
    }
}

const APPLIED: [(u64, u64); 2] = [(7, 42), (u64::MAX, 1 << 40)];

pub fn write_applied(region: &Region) {
    let (cache, mut batch) =
        (region.cache("state", &Options::new()).unwrap(), region.batch().unwrap());
    for (group, index) in APPLIED {
        batch.put(&cache, group.to_string(), index.to_string()).unwrap();
        batch.set_applied(group, index).and_then(|()| batch.commit()).unwrap();
    }
}

pub fn check_applied(region: &Region) {
    let groups = Vec::from_iter(region.groups().unwrap().iter().map(|it| (it.group, it.durable)));
    assert_eq!(groups, APPLIED);
    let cache = region.cache("state", &Options::new()).unwrap();
    for (group, index) in APPLIED {
        assert_eq!(cache.get(group.to_string()).unwrap(), Some(index.to_string().into_bytes()));
    }
}

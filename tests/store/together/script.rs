//! The transactions that the writers run, and the model of what those leave.
//!
//! A step follows from its writer and its number, and stores that number. Writers share only
//! accounts, to which they add. So the stored numbers tell all that a region must hold.

use std::collections::BTreeMap;
use std::time::Duration;

use pagemem::{
    Cache, Cursor, IndexRange, KeyRange, Options, Order, Region, Result, RowBuilder, Transaction,
};

use crate::support::*;

pub const WRITERS: usize = 2;
pub const PARTITIONS: u32 = 4;
pub const ACCOUNTS: usize = 8;
pub const GRADES: i32 = 500;
const KEYS_PER_WRITER: usize = 20_000;
const WRITES_PER_STEP: u64 = 16;
/// The data grows for this many steps, and then shrinks for as many.
const TIDE: u64 = 4000;
const BRIEF: Duration = Duration::from_millis(200);
const LASTING: Duration = Duration::from_secs(1000 * 86_400);

pub struct Caches {
    /// The balances, and each writer's number of steps.
    pub accounts: Cache,
    pub items: Cache,
    /// Each step adds a key, and only expiry removes any.
    pub visits: Cache,
}

impl Caches {
    pub fn of(region: &Region) -> Self {
        Self {
            accounts: region.cache("accounts", &Options::new()).unwrap(),
            items: items_of(region),
            visits: region.cache("visits", &Options::new().order(Order::Key).ttl(BRIEF)).unwrap(),
        }
    }
}

pub fn items_of(region: &Region) -> Cache {
    let schema = "grade int32, serial int64, body bytes".parse().unwrap();
    let options = Options::new().schema(schema).partitions(PARTITIONS);
    let items = region.cache("items", &options).unwrap();
    items.create_index("by_grade", &"grade".parse().unwrap()).unwrap();
    items.create_index("by_serial", &"unique (serial desc)".parse().unwrap()).unwrap();
    items
}

pub fn steps_key(writer: usize) -> Vec<u8> {
    key(0, ACCOUNTS + writer)
}

/// An absent one is zero.
pub fn amount(value: Option<Vec<u8>>) -> i64 {
    value.map_or(0, |bytes| i64::from_le_bytes(bytes.try_into().unwrap()))
}

#[derive(Clone, Copy)]
struct Item {
    grade: i32,
    serial: u64,
    len: usize,
    ttl: Option<Duration>,
}

impl Item {
    fn row(self, key: &[u8]) -> Vec<u8> {
        let body = value(key, self.serial, self.len);
        RowBuilder::new().field(self.grade).field(self.serial as i64).field(&body[..]).build()
    }
}

pub struct Step {
    writer: usize,
    serial: u64,
    transfer: [(usize, i64); 2],
    writes: Vec<(Vec<u8>, Option<Item>)>,
}

impl Step {
    pub fn of(writer: usize, number: u64) -> Self {
        let serial = number * WRITERS as u64 + writer as u64;
        let mut rng = rng(serial);
        let sum = rng.i64(1..100);
        let transfer = [(rng.usize(..ACCOUNTS), -sum), (rng.usize(..ACCOUNTS), sum)];
        let percent_of_puts = if (number / TIDE).is_multiple_of(2) { 90 } else { 10 };
        let write = |place| {
            let item = Item {
                grade: rng.i32(0..GRADES),
                serial: serial * WRITES_PER_STEP + place,
                len: if rng.u8(..20) == 0 { rng.usize(4000..20_000) } else { rng.usize(..1200) },
                ttl: [None, None, None, Some(LASTING), Some(BRIEF)][rng.usize(..5)],
            };
            let key = key(0, rng.usize(..KEYS_PER_WRITER) * WRITERS + writer);
            (key, (rng.u8(..100) < percent_of_puts).then_some(item))
        };
        Self { writer, serial, transfer, writes: (0..WRITES_PER_STEP).map(write).collect() }
    }

    pub fn run(&self, caches: &Caches, transaction: &mut Transaction) -> Result<()> {
        let Caches { accounts, items, visits } = caches;
        let transfer = self.transfer.map(|(account, sum)| (key(0, account), sum));
        for (key, sum) in transfer.into_iter().chain([(steps_key(self.writer), 1)]) {
            let new = amount(transaction.get(accounts, &key)?) + sum;
            transaction.put(accounts, key, new.to_le_bytes())?;
        }
        for (key, item) in &self.writes {
            match item.map(|item| (item.row(key), item.ttl)) {
                Some((row, Some(ttl))) => transaction.put_with_ttl(items, key, row, ttl)?,
                Some((row, None)) => transaction.put(items, key, row)?,
                None => transaction.remove(items, key)?,
            }
        }
        transaction.put(visits, self.serial.to_be_bytes(), [0; 500])?;
        transaction.commit()
    }
}

/// What some number of each writer's steps leave, once the short TTLs have run out.
#[derive(Default)]
pub struct Model {
    pub steps: [u64; WRITERS],
    balances: [i64; ACCOUNTS],
    items: BTreeMap<Vec<u8>, Item>,
}

impl Model {
    /// Moves on to the region's steps, which are no fewer than those of the last one checked.
    pub fn check(&mut self, region: &Region) {
        let Caches { accounts, visits, .. } = Caches::of(region);
        for writer in 0..WRITERS {
            let steps = amount(accounts.get(steps_key(writer)).unwrap()) as u64;
            assert!(steps >= self.steps[writer], "writer {writer} has gone back to step {steps}");
            (self.steps[writer]..steps).for_each(|number| self.apply(Step::of(writer, number)));
        }
        let balances = std::array::from_fn(|it| amount(accounts.get(key(0, it)).unwrap()));
        assert_eq!(balances, self.balances);
        self.check_items(region);
        assert_eq!(scan(&visits, KeyRange::all()).unwrap().len(), 0);
    }

    pub fn check_items(&self, region: &Region) {
        let items = items_of(region);
        region.advance_clock(100 * BRIEF).unwrap();
        region.verify().unwrap();
        let (mut cursor, mut count) = (items.scan(KeyRange::all()).unwrap(), 0);
        while let Some((key, row)) = cursor.next_entry().unwrap() {
            let item = self.items.get(key).unwrap_or_else(|| panic!("{} is back", show(key)));
            assert!(row == item.row(key), "{} has a wrong row", show(key));
            let ttl = items.ttl(key).unwrap().unwrap();
            assert_eq!(ttl <= LASTING, item.ttl.is_some(), "{} has {ttl:?} left", show(key));
            count += 1;
        }
        assert_eq!(count, self.items.len());
        self.check_index(&items, "by_grade", |item| item.grade.into());
        self.check_index(&items, "by_serial", |item| -(item.serial as i64));
    }

    fn check_index(&self, items: &Cache, name: &str, rank: fn(&Item) -> i64) {
        let mut expected = Vec::from_iter(self.items.keys().cloned());
        expected.sort_by_cached_key(|key| rank(&self.items[key]));
        let cursor = items.scan_index(name, IndexRange::all().project(&["grade"])).unwrap();
        assert!(keys_of(cursor) == expected, "{name} has other keys, or another order");
    }

    fn apply(&mut self, step: Step) {
        self.steps[step.writer] += 1;
        step.transfer.into_iter().for_each(|(account, sum)| self.balances[account] += sum);
        for (key, item) in step.writes {
            match item.filter(|item| item.ttl != Some(BRIEF)) {
                Some(item) => self.items.insert(key, item),
                None => self.items.remove(&key),
            };
        }
    }
}

fn keys_of(mut cursor: Cursor) -> Vec<Vec<u8>> {
    std::iter::from_fn(|| cursor.next_entry().unwrap().map(|(key, _)| key.to_vec())).collect()
}

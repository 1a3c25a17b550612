//! `verify` names each kind of damage that is planted for it.

use std::ops::Bound::Unbounded;
use std::sync::LazyLock;

use super::model::{noise, open_cache};
use super::*;
use crate::allocator::Shared;
use crate::engine::page::state::Partition;
use crate::engine::page::write::with_session;
use crate::error::ErrorKind::Corrupted;
use crate::memory::{Fields, Kind};
use crate::page_store::PageKey;
use crate::rows::{NO_PAGE, Value, Writer};
use crate::storage::{Engine, ScanRange};
use crate::sync::Stripe;

/// The caches of the sample, by their numbers.
const HASH: u32 = 1;
const KEY: u32 = 2;
const NAMES: [&str; 3] = ["", "hash1", "key1"];

// Fields of a page's header, a node, a data page, an overflow page or trunk, and a meta page.
const ID: usize = 8;
const LEVEL: usize = 40;
const COUNT: usize = 42;
const FIRST_CHILD: usize = 56;
const BODY: usize = 64;
const LEAF_LINKS: usize = BODY + 80 * 4;
const INNER_CHILDREN: usize = BODY + 48 * 4;
const FREE: usize = 40;
const ROWS_START: usize = 44;
const LIST: usize = 46;
const PREVIOUS: usize = 48;
const NEXT_IN_LIST: usize = 52;
const ITEMS: usize = 56;
const NEXT: usize = 40;
const LISTED: usize = 44;
const ROOT: usize = 44;
const FREE_PAGES: usize = 52;
const ENTRIES: usize = 56;

fn short(page: &[u8], at: usize) -> usize {
    u16::from_le_bytes([page[at], page[at + 1]]).into()
}

fn word(page: &[u8], at: usize) -> u32 {
    u32::from_le_bytes(page[at..at + 4].try_into().unwrap())
}

fn add(page: &mut [u8], at: usize, amount: isize) {
    page.set_short(at, short(page, at).wrapping_add_signed(amount));
}

fn fill(engine: &PageEngine) {
    for name in &NAMES[1..] {
        let cache = open_cache(engine, name).unwrap();
        let key = |number: u64| format!("{number:04}").into_bytes();
        for number in 0..400 {
            let len = if number % 50 == 0 { 3000 } else { 78 };
            cache.write(&key(number), &noise(number, len), Owner::NOBODY).unwrap();
        }
        let removed = (0..400).filter(|number| number % 100 == 0 || number % 23 == 1);
        removed.for_each(|number| assert!(cache.remove(&key(number), Owner::NOBODY).unwrap()));
    }
    engine.verify().unwrap();
}

fn setup() -> Setup {
    Setup::roomy(WalMode::None)
}

/// A closed region with pages of every kind.
static SAMPLE: LazyLock<Image> = LazyLock::new(|| {
    let disk = SimDisk::new(0);
    fill(&setup().open(&disk).unwrap());
    image(&disk)
});

/// A cache, and what tells the page of it to damage.
type Target = (u32, fn(&[u8]) -> bool);

fn is(page: &[u8], kind: Kind) -> bool {
    short(page, 0) == kind as usize
}

/// Gives a page that is in use, with its index.
fn find((cache, is_wanted): Target) -> (u32, Vec<u8>) {
    let pages = SAMPLE[&main_file(&SAMPLE, cache)].chunks(PAGE_SIZE).skip(1);
    let trunk = pages.clone().find(|page| is(page, Kind::ReuseTrunk)).unwrap();
    let is_free = |index| (0..short(trunk, LISTED)).any(|at| word(trunk, 48 + 8 * at) == index);
    let found = (0..).zip(pages).find(|(index, page)| !is_free(*index) && is_wanted(page));
    found.map(|(index, page)| (index, page.to_vec())).unwrap()
}

const META: Target = (HASH, |page| is(page, Kind::Meta));
const HASH_ROOT: Target = (HASH, |page| is(page, Kind::HashNode) && page[LEVEL] == 1);
const HASH_LEAF: Target = (HASH, |page| is(page, Kind::HashNode) && page[LEVEL] == 0);
const KEY_ROOT: Target = (KEY, |page| is(page, Kind::KeyNode) && page[LEVEL] == 1);
const KEY_LEAF: Target = (KEY, |page| is(page, Kind::KeyNode) && page[LEVEL] == 0);
const FULL_DATA: Target =
    (HASH, |page| is(page, Kind::Data) && short(page, LIST) == 0 && page[42] > 1);
const LISTED_DATA: Target =
    (HASH, |page| is(page, Kind::Data) && page[LIST + 1] == 0 && page[LIST] > 0);
const INDIRECT_DATA: Target = (HASH, |page| is(page, Kind::Data) && page[43] > 0);
const KEY_DATA: Target = (KEY, |page| is(page, Kind::Data));
const OVERFLOW: Target = (HASH, |page| is(page, Kind::Overflow) && word(page, NEXT) != NO_PAGE);
const TRUNK: Target = (HASH, |page| is(page, Kind::ReuseTrunk));

/// What `verify` must say, of which page, after which edit.
type Damage = (&'static str, Target, fn(&mut [u8]));

fn first_slot(node: &[u8]) -> usize {
    short(node, 50)
}

/// Where a leaf in hash order has its first link.
fn first_link(leaf: &[u8]) -> usize {
    (LEAF_LINKS..).step_by(8).find(|&at| word(leaf, at) != 0).unwrap()
}

/// Takes an item off a leaf in hash order, and leaves the leaf itself sound.
fn forget_item(leaf: &mut [u8]) {
    add(leaf, COUNT, -1);
    leaf.set_u64(first_link(leaf), 0);
}

/// Packs the rows, and lengthens the first short one until no room is left.
fn use_up_room(page: &mut [u8]) {
    let count = usize::from(page[42]);
    let mut rows: Vec<_> = (0..count).map(|item| (short(page, ITEMS + 2 * item), item)).collect();
    rows.sort_unstable();
    let old = page.to_vec();
    let mut at = ITEMS + 2 * (count + usize::from(page[43]));
    let mut growth = short(page, FREE);
    page.set_short(ROWS_START, at);
    page.set_short(FREE, 0);
    for (from, item) in rows {
        let is_long = short(&old, from) & 0x8000 != 0;
        let first = short(&old, from) & 0x3FFF;
        let len = if is_long { 12 + first } else { 4 + first + short(&old, from + 2) };
        page.set(at, &old[from..from + len]);
        page.set_short(ITEMS + 2 * item, at);
        let extra = if is_long { 0 } else { std::mem::take(&mut growth) };
        add(page, at + 2, extra as isize);
        at += len + extra;
    }
}

const DAMAGE: &[Damage] = &[
    ("another page lies in its place", HASH_LEAF, |page| page[ID] ^= 0x40),
    ("another page lies in its place", FULL_DATA, |page| page[16] ^= 1),
    ("it should be of type Data", FULL_DATA, |page| page[0] = Kind::Overflow as u8),
    ("its count of items is wrong", HASH_LEAF, |page| add(page, COUNT, -1)),
    ("its hashes are out of order", HASH_LEAF, |page| page.set_u32(BODY + 4, u32::MAX)),
    ("a link is wrong", HASH_LEAF, |page| page.copy_within(ID..ID + 4, first_link(page))),
    ("its slots run into its cells", KEY_LEAF, |page| page.set_short(COUNT, 200)),
    ("a cell is wrong", KEY_LEAF, |page| page.set_short(first_slot(page) + 4, BODY)),
    ("a slot's head differs from its key", KEY_LEAF, |page| page[first_slot(page) + 3] ^= 1),
    ("its guides differ from its slots", KEY_ROOT, |page| page[first_slot(page) - 1] ^= 1),
    ("its cells don't add up", KEY_LEAF, |page| add(page, 46, 1)),
    ("it is not the node that its parent names", KEY_ROOT, |page| page[FIRST_CHILD + 7] ^= 1),
    ("it is not the node that its parent names", HASH_ROOT, |page| page[LEVEL] = 2),
    ("it has two owners", HASH_ROOT, |page| page.copy_within(FIRST_CHILD..BODY, INNER_CHILDREN)),
    ("its keys are out of order", HASH_ROOT, |page| {
        page.copy_within(INNER_CHILDREN..INNER_CHILDREN + 8, FIRST_CHILD)
    }),
    ("its keys are out of order", KEY_LEAF, |page| {
        let at = first_slot(page);
        page[at..at + 16].rotate_left(8)
    }),
    ("a key differs from that of its row", KEY_DATA, |page| page[short(page, ITEMS) + 12] ^= 1),
    ("an entry does not belong there", HASH_LEAF, |page| page[first_link(page) + 6] |= 0x10),
    ("an entry does not belong there", HASH_LEAF, |page| {
        let through_first_hash = BODY..=BODY + (first_link(page) - LEAF_LINKS) / 2;
        let lower = word(page, *through_first_hash.end()) - 1;
        through_first_hash.step_by(4).for_each(|at| page.set_u32(at, lower))
    }),
    ("entries, and", HASH_LEAF, forget_item),
    ("its items run into its rows", FULL_DATA, |page| page.set_short(ROWS_START, ITEMS)),
    ("an indirect item is wrong", INDIRECT_DATA, |page| {
        page[ITEMS + 2 * usize::from(page[42]) + 1] = 250
    }),
    ("a row overlaps another", FULL_DATA, |page| page.copy_within(ITEMS..ITEMS + 2, ITEMS + 2)),
    ("a row's header is wrong", FULL_DATA, |page| page[short(page, ITEMS) + 3] |= 0x40),
    ("its free space is wrong", FULL_DATA, |page| add(page, FREE, 1)),
    ("it is empty, but not free", FULL_DATA, |page| {
        page.set_short(42, 0);
        page.set_short(FREE, PAGE_SIZE - ITEMS)
    }),
    ("a link leads to no row in it", HASH_LEAF, |page| page[first_link(page) + 7] = 200),
    ("it leads to itself", OVERFLOW, |page| page.copy_within(ID..ID + 4, NEXT)),
    ("overflow pages don't add up", OVERFLOW, |page| page.set_u32(NEXT, NO_PAGE)),
    ("a free list has it, but it says otherwise", LISTED_DATA, |page| add(page, LIST, 1)),
    ("the free list that it names lacks it", FULL_DATA, |page| page.set_short(LIST, 5)),
    ("its link back in the free list is wrong", LISTED_DATA, |page| page.set_u32(PREVIOUS, 1)),
    ("it has two owners", LISTED_DATA, |page| page.copy_within(ID..ID + 4, NEXT_IN_LIST)),
    ("it lacks the room of its list", LISTED_DATA, use_up_room),
    ("it lists more pages than it can hold", TRUNK, |page| page.set_u32(LISTED, 500)),
    ("it lists a page that cannot be free", TRUNK, |page| page.copy_within(ID..ID + 8, 48)),
    ("it has two owners", TRUNK, |page| page.set_u32(48, 1)),
    ("it has no owner", TRUNK, |page| page.set_u32(48, 1 << 20)),
    ("free pages of", TRUNK, |page| add(page, LISTED, -1)),
];

/// Meta pages take no frames, so these are for the disk alone.
const META_DAMAGE: &[Damage] = &[
    ("no meta page that this release knows", META, |page| page[0] = Kind::Data as u8),
    ("it names a page that the partition lacks", META, |page| page.set_u32(ROOT, 1 << 20)),
    ("free pages of", META, |page| add(page, FREE_PAGES, 1)),
    ("entries, and", META, |page| add(page, ENTRIES, 1)),
];

#[track_caller]
fn assert_names(engine: &PageEngine, cache: u32, words: &str) {
    assert_fails(engine.verify(), Corrupted, words);
    assert_fails(engine.verify(), Corrupted, format!("in cache {:?}", NAMES[cache as usize]));
}

fn correct_checksum(page: &mut [u8]) {
    page.set_u32(4, crc32fast::hash(&[&page[..4], &page[ID..]].concat()));
}

fn plant(disk: &SimDisk, cache: u32, index: u32, page: &[u8]) {
    let name = main_file(&SAMPLE, cache);
    let mut file = SAMPLE[&name].clone();
    file.set((index as usize + 1) * PAGE_SIZE, page);
    disk.set_contents(&name, Some(file));
}

fn partition(engine: &PageEngine, cache: u32) -> Shared<Partition> {
    engine.region.catalog.by_name(NAMES[cache as usize]).unwrap().partition(0).clone()
}

#[test]
fn verify_names_damage_in_memory() {
    for (words, target, edit) in DAMAGE {
        let _case = Case(words.to_string());
        let engine = setup().open(&disk_with(&SAMPLE)).unwrap();
        engine.verify().unwrap();
        let key = PageKey::new(partition(&engine, target.0).heap.owner().space, find(*target).0);
        let memory = &engine.region.memory;
        edit(&mut memory.edit(memory.latch(key).unwrap()).unwrap());
        assert_names(&engine, target.0, words);
    }
}

#[test]
fn verify_names_damage_on_disk_behind_a_corrected_checksum() {
    for (words, target, edit) in DAMAGE.iter().chain(META_DAMAGE) {
        let _case = Case(words.to_string());
        let disk = disk_with(&SAMPLE);
        let (index, mut page) = find(*target);
        edit(&mut page);
        correct_checksum(&mut page);
        plant(&disk, target.0, index, &page);
        assert_names(&setup().open(&disk).unwrap(), target.0, words);
    }
}

#[test]
fn verify_names_the_file_and_the_page_of_a_wrong_checksum_even_if_memory_has_a_good_copy() {
    for (words, target, edit) in DAMAGE.iter().chain(META_DAMAGE) {
        let _case = Case(words.to_string());
        let disk = disk_with(&SAMPLE);
        let (index, mut page) = find(*target);
        let loaded = setup().open(&disk).unwrap();
        loaded.verify().unwrap();
        edit(&mut page);
        plant(&disk, target.0, index, &page);
        for engine in [loaded, setup().open(&disk_with(&image(&disk))).unwrap()] {
            assert_names(&engine, target.0, &format!("page {index} of partition 0"));
            let file = main_file(&SAMPLE, target.0);
            assert_names(&engine, target.0, &format!("{file}\" is damaged: the page's checksum"));
        }
    }
}

#[test]
fn verify_names_wrong_counts_and_what_nothing_leads_to() {
    let open = |is_persistent| {
        if is_persistent {
            return setup().open(&disk_with(&SAMPLE)).unwrap();
        }
        let engine = setup().in_memory().unwrap();
        fill(&engine);
        engine
    };
    for is_persistent in [false, true] {
        let engine = open(is_persistent);
        partition(&engine, KEY).count_entries(Stripe::current(), 1);
        assert_names(&engine, KEY, "its tree has 379 entries, and 380 are counted");

        let engine = open(is_persistent);
        engine.region.catalog.by_name("key1").unwrap().entries.add(Stripe::current(), 1);
        assert_names(&engine, KEY, "it counts 380 entries of 379");

        let leak = |leak: fn(Writer<'_>)| {
            let engine = open(is_persistent);
            let region = &*engine.region;
            let partition = partition(&engine, HASH);
            with_session(region, 0, |session| {
                leak(Writer::new(&region.memory, &partition.heap, session.stripe, session));
                Ok(())
            })
            .unwrap();
            engine.verify()
        };
        let row = leak(|rows| _ = rows.insert(b"key", Value::without_expiry(b"value")).unwrap());
        assert_fails(row, Corrupted, "nothing links to a row in it");
        let page = leak(|rows| _ = rows.allocate(Kind::Overflow).unwrap());
        assert_fails(page, Corrupted, if is_persistent { "has no owner" } else { "have an owner" });
    }
}

#[test]
fn verify_names_an_owner_of_a_page_beyond_the_end() {
    let disk = disk_with(&SAMPLE);
    let (meta_index, mut meta) = find(META);
    add(&mut meta, FREE_PAGES, 1);
    correct_checksum(&mut meta);
    plant(&disk, HASH, meta_index, &meta);
    let engine = setup().open(&disk).unwrap();
    let key = PageKey::new(partition(&engine, HASH).heap.owner().space, find(TRUNK).0);
    let memory = &engine.region.memory;
    let mut trunk = memory.edit(memory.latch(key).unwrap()).unwrap();
    let end = 48 + 8 * short(&trunk, LISTED);
    trunk.set_u64(end, 1 << 20);
    add(&mut trunk, LISTED, 1);
    drop(trunk);
    assert_names(&engine, HASH, "a page beyond the partition's end has an owner");
}

/// Loading a leaf checks each key, but not their order.
#[test]
fn a_cursor_that_a_damaged_leaf_leads_back_fails_and_does_not_go_round_in_circles() {
    let disk = disk_with(&SAMPLE);
    let (index, mut leaf) = find(KEY_LEAF);
    let (first, last) = (first_slot(&leaf), first_slot(&leaf) + 8 * (short(&leaf, COUNT) - 1));
    (0..8).for_each(|byte| leaf.swap(first + byte, last + byte));
    correct_checksum(&mut leaf);
    plant(&disk, KEY, index, &leaf);
    let engine = setup().open(&disk).unwrap();
    for reverse in [false, true] {
        let range = ScanRange { lower: Unbounded, upper: Unbounded, reverse };
        let mut cursor = open_cache(&engine, "key1").unwrap().scan(range).unwrap();
        let outcome = (0..400).try_for_each(|_| cursor.next().map(drop));
        assert_fails(outcome, Corrupted, "in cache \"key1\": a leaf's keys are out of order");
        assert_fails(cursor.next(), Corrupted, "out of order");
    }
}

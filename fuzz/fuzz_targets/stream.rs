//! A stream of a partition on its way into a copy: its header, its blocks and their items.
//!
//! Whatever the bytes are, the copy stays sound, also after a kill, and a true stream mends it.

#![no_main]

use std::sync::LazyLock;

use arbitrary::Arbitrary;
use libfuzzer_sys::fuzz_target;
use pagemem::ErrorKind::{Corrupted, InvalidArgument, StartAgain};
use pagemem::{Cache, Options, PartitionState, Position, Region, Result};
use pagemem_fuzz::format;
use pagemem_fuzz::sample::{self, CLOSED, ROOMY, key, ttl, value};
use pagemem_fuzz::{Edit, Few, pick};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

const HEADER_LEN: usize = 65;
const BLOCK_HEAD_LEN: usize = 16;

#[derive(Arbitrary, Debug)]
struct Input {
    stream: u8,
    /// These have their checksums set right.
    changes: Few<Change>,
    /// These come afterwards.
    damage: Option<Edit>,
    cut_off: Option<u16>,
    piece_len: u16,
}

#[derive(Arbitrary, Clone, Copy, Debug)]
enum Change {
    Header(Edit),
    Item(u8, Edit),
    Shorten(u8, u8),
    Remove(u8),
    CopyTo(u8, u8),
    EndBlockAfter(u8),
}

/// A true stream of partition 0 of a cache in the sample, and the digest that it leads to.
struct Stream {
    cache: &'static str,
    header: Vec<u8>,
    /// Each with whether a block ends after it.
    items: Vec<(Vec<u8>, bool)>,
    digest: u64,
}

/// For each cache the changes, and then the whole partition.
static STREAMS: LazyLock<Vec<Stream>> = LazyLock::new(|| {
    let region = ROOMY.open(&sample::disk_with(&CLOSED.files)).unwrap();
    let streams = ["hash", "parted"].map(|name| {
        let cache = region.cache(name, &Options::new()).unwrap();
        let behind = cache.partition(0).unwrap().status().unwrap().position;
        work(&region, &cache).unwrap();
        [behind, Position::NONE].map(|from| Stream::of(name, &cache, from))
    });
    streams.into_iter().flatten().collect()
});

fn work(region: &Region, cache: &Cache) -> Result<()> {
    let mut batch = region.batch()?;
    for number in 1..5 {
        cache.put(key(number + 10), value(number))?;
        cache.put_with_ttl(key(number + 34), value(number + 34), ttl(number))?;
        cache.set_ttl(key(number), ttl(99))?;
        cache.remove(key(number + 15))?;
        batch.put(cache, key(number + 200), value(number))?;
        batch.remove(cache, key(number + 5))?;
    }
    batch.commit()
}

impl Stream {
    fn of(name: &'static str, cache: &Cache, from: Position) -> Self {
        let (partition, mut bytes) = (cache.partition(0).unwrap(), Vec::new());
        std::io::copy(&mut partition.supply(from).unwrap(), &mut bytes).unwrap();
        let mut rest = &bytes[HEADER_LEN + BLOCK_HEAD_LEN..bytes.len() - BLOCK_HEAD_LEN];
        let mut items = Vec::new();
        while let Some(tag) = rest.first() {
            let life_len = if matches!(tag & 0x7F, 2 | 4 | 5) { 12 } else { 0 };
            let len = 7 + life_len + format::get::<2>(rest, 1) + format::get::<4>(rest, 3);
            items.push((rest.split_off(..len as usize).unwrap().to_vec(), false));
        }
        let (header, digest) = (bytes[..HEADER_LEN].to_vec(), partition.digest().unwrap());
        let stream = Self { cache: name, header, items, digest };
        assert!(stream.changed(&[]) == bytes, "the format has changed");
        stream
    }

    fn changed(&self, changes: &[Change]) -> Vec<u8> {
        let (mut bytes, mut items) = (self.header.clone(), self.items.clone());
        for &change in changes {
            let count = items.len();
            let at = |number: u8| usize::from(number) % count;
            match change {
                Change::Header(edit) => edit.apply(&mut bytes),
                _ if count == 0 => {}
                Change::Item(number, edit) => edit.apply(&mut items[at(number)].0),
                Change::Shorten(number, len) => items[at(number)].0.truncate(len.into()),
                Change::Remove(number) => _ = items.remove(at(number)),
                Change::CopyTo(from, to) => items.insert(at(to), items[at(from)].clone()),
                Change::EndBlockAfter(number) => items[at(number)].1 = true,
            }
        }
        format::seal_header(&mut bytes);
        let mut chain = xxh3_64(&bytes);
        for block in items.split_inclusive(|item| item.1).chain([&[][..]]) {
            let items = Vec::from_iter(block.iter().flat_map(|item| &item.0).copied());
            let len = (items.len() as u32).to_le_bytes();
            let check = (xxh3_64_with_seed(&len, chain) as u32).to_le_bytes();
            chain = xxh3_64_with_seed(&items, chain);
            bytes.extend([&len[..], &check, &chain.to_le_bytes(), &items].concat());
        }
        bytes
    }

    fn partition_in(&self, region: &Region) -> pagemem::Partition {
        region.cache(self.cache, &Options::new()).unwrap().partition(0).unwrap()
    }
}

fn apply(partition: &pagemem::Partition, bytes: &[u8], piece_len: usize) -> Result<()> {
    let mut demand = partition.demand()?;
    bytes.chunks(piece_len).try_for_each(|piece| demand.write(piece))?;
    demand.finish()
}

fuzz_target!(init: LazyLock::force(&STREAMS), |input: Input| {
    let stream = pick(&STREAMS, input.stream);
    let mut bytes = stream.changed(&input.changes.0);
    input.damage.inspect(|edit| edit.apply(&mut bytes));
    bytes.truncate(bytes.len().saturating_sub(input.cut_off.unwrap_or(0).into()));
    let is_true = bytes == stream.changed(&[]);

    let disk = sample::disk_with(&CLOSED.files);
    let region = ROOMY.open(&disk).unwrap();
    let partition = stream.partition_in(&region);
    let before = partition.status().unwrap();
    let outcome = apply(&partition, &bytes, usize::from(input.piece_len) + 1);
    let after = partition.status().unwrap();
    match outcome {
        Ok(()) if is_true => assert_eq!(partition.digest().unwrap(), stream.digest),
        Ok(()) => assert!(!input.changes.0.is_empty(), "damage has passed"),
        Err(error) => {
            assert!(!is_true && [Corrupted, InvalidArgument, StartAgain].contains(&error.kind()), "{error}");
            assert!(after == before || after.state == PartitionState::Filling, "{error}");
        }
    }
    region.verify().unwrap();

    let region = ROOMY.open(&disk.restart()).unwrap();
    let partition = stream.partition_in(&region);
    let replayed = partition.status().unwrap();
    assert_eq!((replayed.state, replayed.position), (after.state, after.position));
    let whole = pick(&STREAMS, input.stream | 1);
    // A forged position may be ahead of the supplier's.
    if replayed.state == PartitionState::Owning {
        partition.clear().unwrap();
    }
    apply(&partition, &whole.changed(&[]), usize::MAX).unwrap();
    assert_eq!(partition.digest().unwrap(), whole.digest);
    region.verify().unwrap();
});

//! What a store should hold, in plain maps, and random batches for both.

use std::collections::BTreeMap;
use std::rc::Rc;

use super::*;
use crate::raft_log::op::HEAD_LEN;
use crate::raft_log::{RaftBounds, RaftEntry};

const GROUPS: [u64; 4] = [0, 1, 2, u64::MAX];
const KEYS: u64 = 3;

#[derive(Clone, Default, PartialEq)]
struct Group {
    /// Whether each is a configuration, and its payload.
    entries: BTreeMap<u64, (bool, Rc<[u8]>)>,
    metadata: BTreeMap<u64, Rc<[u8]>>,
    floor: u64,
}

#[derive(Clone, Default, PartialEq)]
pub struct Model(BTreeMap<u64, Group>);

impl Model {
    /// Reads all that a store holds, and checks that its other answers agree with that.
    pub fn of(store: &Store) -> Result<Self> {
        let mut model = Self::default();
        for id in store.groups()? {
            let RaftBounds { first, last, floor } = store.bounds(id)?;
            let mut group = Group { floor, ..Group::default() };
            store.read(
                (id, 0..=u64::MAX),
                |_| true,
                |entry| {
                    assert!(group.entries.keys().next_back() < Some(&entry.index));
                    group
                        .entries
                        .insert(entry.index, (entry.is_configuration, entry.payload.into()));
                    Ok(())
                },
            )?;
            for key in 0..KEYS {
                group
                    .metadata
                    .extend(get(store, id, Key::Metadata(key))?.map(|it| (key, it.into())));
            }
            let mut indexes = group.entries.keys().copied();
            assert_eq!((first, last), (indexes.clone().next(), indexes.next_back()));
            let configurations =
                group.entries.iter().filter(|(_, it)| it.0).map(|(&index, _)| index);
            assert_eq!(store.configurations(id)?, Vec::from_iter(configurations));
            model.0.insert(id, group);
        }
        assert_eq!(store.metric(RaftMetric::LiveBytes)?, model.live_bytes());
        Ok(model)
    }

    fn live_bytes(&self) -> u64 {
        let lens = self.0.values().flat_map(|group| {
            let payloads = group.entries.values().map(|it| &it.1).chain(group.metadata.values());
            payloads.map(|payload| payload.len()).chain((group.floor > 0).then_some(0))
        });
        lens.map(|len| (HEAD_LEN + len) as u64).sum()
    }

    fn apply(&mut self, kind: Kind, id: u64, number: u64, payload: &[u8]) {
        let group = self.0.entry(id).or_default();
        match kind {
            Kind::Append | Kind::AppendConfiguration | Kind::TruncateSuffix => {
                group.entries.retain(|&index, _| index < number);
            }
            Kind::Put | Kind::PutConfiguration | Kind::Floor => {}
            Kind::SetMetadata => drop(group.metadata.insert(number, payload.into())),
            Kind::RemoveMetadata => drop(group.metadata.remove(&number)),
            Kind::TruncatePrefix => {
                group.entries.retain(|&index, _| index >= number);
                group.floor = group.floor.max(number);
            }
            Kind::Reset => (group.entries, group.floor) = (BTreeMap::new(), number),
            Kind::DropGroup => *group = Group::default(),
        }
        if kind.is_entry() {
            group.entries.insert(number, (kind.is_configuration(), payload.into()));
        }
        self.0.retain(|_, group| *group != Group::default());
    }

    /// A batch, and the model after it. The last group is idle for long stretches.
    pub fn random_batch(&self, rng: &mut Rng) -> (Batch, Self) {
        let (mut batch, mut after) = (Batch::default(), self.clone());
        for _ in 0..rng.usize(1..5) {
            let id = if rng.u8(..20) == 0 { GROUPS[3] } else { GROUPS[rng.usize(..3)] };
            let (kind, number) = after.random_op(id, rng);
            let len =
                if rng.u8(..40) == 0 { rng.usize(..3 * SEGMENT) } else { rng.usize(..9).pow(3) };
            let payload = payload(rng.u64(..), if kind.has_payload() { len } else { 0 });
            batch.push(kind, id, number, &payload).unwrap();
            after.apply(kind, id, number, &payload);
        }
        (batch, after)
    }

    fn random_op(&self, id: u64, rng: &mut Rng) -> (Kind, u64) {
        let last = self.0.get(&id).and_then(|group| group.entries.keys().next_back());
        let next = last.map_or(0, |last| last.wrapping_add(1));
        let near = next.saturating_add_signed(rng.i64(-6..3));
        match rng.u8(..100) {
            0..48 => (Kind::Append, next),
            48..53 => (Kind::AppendConfiguration, next),
            53..59 => (Kind::Append, near),
            59..63 => (Kind::Put, near),
            63..65 => (Kind::PutConfiguration, near),
            65 => (Kind::Append, u64::MAX - rng.u64(..2)),
            66..72 => (Kind::SetMetadata, rng.u64(..KEYS)),
            72..75 => (Kind::RemoveMetadata, rng.u64(..KEYS)),
            75..81 => (Kind::TruncateSuffix, near),
            81..96 => (Kind::TruncatePrefix, near),
            96..98 => (Kind::Reset, near),
            _ => (Kind::DropGroup, 0),
        }
    }

    /// Compares a few single entries, and a short range.
    fn probe(&self, store: &Store, rng: &mut Rng) {
        let id = GROUPS[rng.usize(..GROUPS.len())];
        let entries = self.0.get(&id).map(|group| group.entries.clone()).unwrap_or_default();
        let first = entries.keys().next().map_or(0, |it| it.saturating_add_signed(rng.i64(-2..6)));
        let range = first..=first.saturating_add(rng.u64(..4));
        for index in range.clone() {
            let expected = entries.get(&index).map(|entry| entry.1.to_vec());
            assert!(get(store, id, Key::Entry(index)).unwrap() == expected, "entry {index}");
        }
        let mut found = Vec::new();
        let take = |entry: RaftEntry| {
            found.push(entry.index);
            Ok(())
        };
        store.read((id, range.clone()), |_| true, take).unwrap();
        assert_eq!(found, Vec::from_iter(entries.range(range).map(|(&index, _)| index)));
    }
}

#[test]
fn random_work_agrees_with_the_model_across_collections_and_reopens() {
    let mut moved = 0;
    for seed in 0..8 {
        let (disk, mut rng) = (SimDisk::new(seed), Rng::with_seed(seed));
        let mut model = Model::default();
        for _ in 0..4 {
            let store = Store::open(disk.clone(), config(rng.bool())).unwrap();
            assert!(Model::of(&store).unwrap() == model, "seed {seed}, after an open");
            for _ in 0..rng.usize(..250) {
                let batch;
                (batch, model) = model.random_batch(&mut rng);
                store.write(&batch).unwrap();
                if rng.u8(..12) == 0 {
                    store.collect_with(NEEDS[rng.usize(..3)]).unwrap();
                    assert!(Model::of(&store).unwrap() == model, "seed {seed}");
                }
                model.probe(&store, &mut rng);
            }
            moved += metric(&store, RaftMetric::BytesMoved);
            store.close().unwrap();
        }
    }
    assert!(moved > 100_000, "only {moved} bytes were moved");
}

//! A small Raft log that the library has written, and using one that may be damaged.
//!
//! 1. Every call ends, and an error is of a kind that damage can cause.
//! 2. If no checksum was forged, every answer is true.
//! 3. Whatever an index file says, a payload is one that was written under its group and number.
//! 4. If no index file lies and all can be read, the log behaves as the model from then on.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use arbitrary::Arbitrary;
use pagemem::fuzzing::{self, SimDisk};
use pagemem::{RaftBatch, RaftLog, Result};

use crate::Few;
use crate::format::Files;
use crate::sample::disk_with;
use crate::visit::tolerate;

pub const INDEX_PREFIX: &str = "raft-index-";
const GROUPS: u8 = 4;
const KEYS: u64 = 3;

/// Entries are in the order of their indexes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Item {
    Entry(u64),
    Metadata(u64),
}

#[derive(Clone, Debug, Default, PartialEq)]
struct Group {
    /// Whether each is a configuration, and its payload.
    items: BTreeMap<Item, (bool, Vec<u8>)>,
    floor: u64,
}

/// The groups that are not empty.
type Model = BTreeMap<u64, Group>;

/// An op, with the numbers of its group, of its index or key, and of its payload.
#[derive(Arbitrary, Clone, Copy, Debug)]
pub struct Op(Kind, u8, i8, u8);

#[derive(Arbitrary, Clone, Copy, Debug)]
enum Kind {
    Append,
    AppendConfiguration,
    Put,
    SetMetadata,
    RemoveMetadata,
    TruncateSuffix,
    TruncatePrefix,
    Reset,
    DropGroup,
}

/// Mostly short, and now and then longer than a segment.
pub fn payload(number: u8) -> Vec<u8> {
    let len = if number % 32 == 31 { 4000 + 20 * usize::from(number) } else { number.into() };
    (0..len).map(|at| number.wrapping_add(at as u8)).collect()
}

impl Op {
    /// A negative index stands for one of the highest.
    fn apply(self, batch: &mut RaftBatch, model: &mut Model) {
        let (id, index, bytes) = (u64::from(self.1 % GROUPS), self.2 as u64, payload(self.3));
        let (key, group) = (index % KEYS, model.entry(id).or_default());
        let items = &mut group.items;
        let mut keep_entries = |keep: &dyn Fn(u64) -> bool| {
            items.retain(|item, _| !matches!(*item, Item::Entry(it) if !keep(it)));
        };
        let added = match self.0 {
            Kind::Append => {
                keep_entries(&|it| it < index);
                items.insert(Item::Entry(index), (false, bytes.clone()));
                batch.append(id, index, bytes)
            }
            Kind::AppendConfiguration => {
                keep_entries(&|it| it < index);
                items.insert(Item::Entry(index), (true, bytes.clone()));
                batch.append_configuration(id, index, bytes)
            }
            Kind::Put => {
                items.insert(Item::Entry(index), (false, bytes.clone()));
                batch.put(id, index, bytes)
            }
            Kind::SetMetadata => {
                items.insert(Item::Metadata(key), (false, bytes.clone()));
                batch.set_metadata(id, key, bytes)
            }
            Kind::RemoveMetadata => {
                items.remove(&Item::Metadata(key));
                batch.remove_metadata(id, key)
            }
            Kind::TruncateSuffix => {
                keep_entries(&|it| it < index);
                batch.truncate_suffix(id, index)
            }
            Kind::TruncatePrefix => {
                keep_entries(&|it| it >= index);
                group.floor = group.floor.max(index);
                batch.truncate_prefix(id, index)
            }
            Kind::Reset => {
                keep_entries(&|_| false);
                group.floor = index;
                batch.reset(id, index)
            }
            Kind::DropGroup => {
                *group = Group::default();
                batch.drop_group(id)
            }
        };
        added.unwrap();
        model.retain(|_, group| *group != Group::default());
    }
}

fn write(log: &RaftLog, model: &mut Model, ops: &[Op]) -> Result<()> {
    let mut batch = RaftBatch::new();
    ops.iter().for_each(|op| op.apply(&mut batch, model));
    log.write(&batch)
}

pub struct Sample {
    pub files: Files,
    /// What it held after each batch.
    states: Vec<Model>,
}

/// Closed, with every kind of op, records that span segments, and items that were moved.
pub static SAMPLE: LazyLock<Sample> = LazyLock::new(|| {
    use Kind::*;
    let (disk, mut states) = (SimDisk::new(0), vec![Model::new()]);
    let log = fuzzing::open_raft_log(&disk, false).unwrap();
    let mut take = |ops: &[Op]| {
        let mut model = states.last().unwrap().clone();
        write(&log, &mut model, ops).unwrap();
        states.push(model);
    };
    take(&[Op(Reset, 0, 5, 0), Op(AppendConfiguration, 0, 5, 9), Op(SetMetadata, 0, 0, 8)]);
    (0..4).for_each(|index| take(&[Op(Append, 1, index, 31)]));
    take(&[Op(DropGroup, 1, 0, 0)]);
    log.collect().unwrap();
    for index in 0..40 {
        take(&[Op(Append, 1, index, 60 + index as u8), Op(Append, 2, index, 200 + index as u8)]);
        match index % 10 {
            2 => take(&[Op(SetMetadata, 2, index, 5), Op(RemoveMetadata, 2, 0, 0)]),
            4 => take(&[Op(TruncateSuffix, 1, index - 1, 0), Op(Put, 1, 1, 7)]),
            6 => take(&[Op(TruncatePrefix, 2, index / 2, 0), Op(Reset, 3, index, 0)]),
            8 => take(&[Op(DropGroup, 3, 0, 0), Op(AppendConfiguration, 3, -1, 3)]),
            _ => {}
        }
    }
    log.close().unwrap();
    let mut files = fuzzing::files(&disk).unwrap();
    files.remove("raft-reserve");
    Sample { files, states }
});

/// What has been given a right checksum that it should not have.
#[derive(Clone, Copy, PartialEq)]
pub enum Forged {
    Nothing,
    /// Records are forged, and no index file describes them.
    Records,
    /// Index files are forged, or any file's header.
    IndexFiles,
    Everything,
}

#[derive(Arbitrary, Debug, Default)]
pub struct Visit {
    syncs_writes: bool,
    steps: Few<Step>,
}

#[derive(Arbitrary, Debug)]
enum Step {
    Write(Few<Op>),
    /// Fills segments with what is then dropped, so that a collection moves all the rest.
    Churn,
    Collect,
    Reopen {
        is_killed: bool,
    },
}

impl Visit {
    pub fn run(&self, files: &Files, forged: Forged) {
        let mut disk = disk_with(files);
        let open = |disk: &_| fuzzing::open_raft_log(disk, self.syncs_writes);
        let Some(mut log) = tolerate(open(&disk)) else { return };
        let found = tolerate(contents(&log, forged));
        if let Some(found) = found.as_ref().filter(|_| forged == Forged::Nothing) {
            assert!(SAMPLE.states.contains(found), "the log is in a state that it never had");
        }
        // Damage in a record that an index file covers shows if a later open has to scan it.
        let is_sound = found.is_some()
            && (forged == Forged::Records || forged == Forged::Nothing && is_intact(files));
        let judge = |outcome: Result<()>| match is_sound {
            true => outcome.unwrap(),
            false => _ = tolerate(outcome),
        };
        let mut model = found.unwrap_or_default();
        for step in &self.steps.0 {
            match *step {
                Step::Write(ref ops) => judge(write(&log, &mut model, &ops.0)),
                Step::Churn => {
                    let mut batch = RaftBatch::new();
                    batch.append(99, 0, vec![0; 100 << 10]).unwrap().drop_group(99).unwrap();
                    model.remove(&99);
                    judge(log.write(&batch).and_then(|()| log.collect()));
                }
                Step::Collect => judge(log.collect()),
                Step::Reopen { is_killed } => {
                    if !is_killed {
                        judge(log.close());
                    }
                    disk = disk.restart();
                    match open(&disk) {
                        Ok(reopened) => log = reopened,
                        Err(error) => return judge(Err(error)),
                    }
                }
            }
            let compare =
                |found: Model| assert!(!is_sound || found == model, "{step:?} went wrong");
            judge(contents(&log, Forged::Everything).map(compare));
        }
        judge(log.close());
    }
}

/// Whether the segments are as the library wrote them.
fn is_intact(files: &Files) -> bool {
    let is_segment = |(name, _): &(&String, _)| name.starts_with("log-");
    files.iter().filter(is_segment).eq(SAMPLE.files.iter().filter(is_segment))
}

/// Reads all that a log holds, and checks that all ways of asking agree.
fn contents(log: &RaftLog, forged: Forged) -> Result<Model> {
    let mut model = Model::new();
    for id in log.groups()? {
        let (bounds, entries) = (log.bounds(id)?, log.read(id, .., usize::MAX)?);
        let indexes = Vec::from_iter(entries.iter().map(|entry| entry.index));
        assert!(indexes.is_sorted_by(|one, next| one < next));
        assert_eq!(
            (bounds.first.as_ref(), bounds.last.as_ref()),
            (indexes.first(), indexes.last())
        );
        let marked = entries.iter().filter(|entry| entry.is_configuration);
        assert!(marked.map(|entry| entry.index).eq(log.configurations(id)?));

        let mut items = BTreeMap::new();
        for entry in entries.iter() {
            assert_eq!(log.get(id, entry.index)?.as_deref(), Some(entry.payload));
            items.insert(Item::Entry(entry.index), (entry.is_configuration, entry.payload.into()));
        }
        for key in 0..KEYS {
            items.extend(log.metadata(id, key)?.map(|it| (Item::Metadata(key), (false, it))));
        }
        if matches!(forged, Forged::Nothing | Forged::IndexFiles) {
            items.iter().for_each(|(&item, found)| assert_was_written(id, item, found));
        }
        model.insert(id, Group { items, floor: bounds.floor });
    }
    model.retain(|_, group| *group != Group::default());
    Ok(model)
}

fn assert_was_written(id: u64, item: Item, found: &(bool, Vec<u8>)) {
    let mut truths = SAMPLE.states.iter().filter_map(|state| state.get(&id)?.items.get(&item));
    assert!(truths.any(|truth| truth == found), "{item:?} of {id} is false");
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format;

    #[test]
    fn the_sample_is_sound_and_holds_what_was_written() {
        let log = fuzzing::open_raft_log(&disk_with(&SAMPLE.files), true).unwrap();
        assert_eq!(contents(&log, Forged::Nothing).ok().as_ref(), SAMPLE.states.last());
        assert!(format::names_with(&SAMPLE.files, INDEX_PREFIX).len() >= 4);
        assert!(!SAMPLE.files.contains_key("log-0000000000000002"), "nothing was collected");
        let steps = Few(vec![Step::Churn, Step::Reopen { is_killed: true }]);
        Visit { steps, syncs_writes: true }.run(&SAMPLE.files, Forged::Nothing);
    }
}

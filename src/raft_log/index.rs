//! The state of every group, and what each op does to it.
//!
//! An *item* is something live that the log must keep: an entry, a value of metadata, or a floor.
//! It is described by the op that would write it again.

use std::ops::ControlFlow;

use rustc_hash::FxHashMap;

use super::entries::{Entries, Location};
use super::op::{Kind, Op};
use super::usage::Usage;
use crate::error::{self, Result};
use crate::shortage::retry_on_shortage;
use crate::wal::Lsn;

/// How far a Raft group's entries reach.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct RaftBounds {
    /// The lowest index that has an entry.
    pub first: Option<u64>,
    /// The highest index that has an entry.
    pub last: Option<u64>,
    /// The index of the last reset or of the highest prefix truncation since, and otherwise 0.
    pub floor: u64,
}

#[derive(Default)]
struct Group {
    entries: Entries,
    metadata: FxHashMap<u64, Location>,
    /// A floor above 0, and the op that set it.
    floor: Option<(u64, Location)>,
}

impl Group {
    fn floor(&self) -> u64 {
        self.floor.map_or(0, |(floor, _)| floor)
    }

    fn set_floor(&mut self, op: &Op, usage: &mut Usage) {
        let floor = (op.number > 0).then(|| (op.number, usage.add(op)));
        if let Some((_, old)) = std::mem::replace(&mut self.floor, floor) {
            usage.remove(old);
        }
    }

    fn is_empty(&self) -> bool {
        self.entries.last().is_none() && self.metadata.is_empty() && self.floor.is_none()
    }

    #[inline]
    fn apply(&mut self, op: &Op, usage: &mut Usage) -> Result<()> {
        let mut replaced = None;
        match op.kind {
            Kind::Append | Kind::AppendConfiguration => {
                self.entries.remove_from(op.number, |location| usage.remove(location));
                self.entries.put(op.number, usage.add(op))?;
            }
            Kind::Put | Kind::PutConfiguration => {
                replaced = self.entries.put(op.number, usage.add(op))?;
            }
            Kind::SetMetadata => {
                retry_on_shortage(|| error::grow(|| self.metadata.try_reserve(1)))?;
                replaced = self.metadata.insert(op.number, usage.add(op));
            }
            Kind::RemoveMetadata => replaced = self.metadata.remove(&op.number),
            Kind::TruncateSuffix => {
                self.entries.remove_from(op.number, |location| usage.remove(location));
            }
            Kind::TruncatePrefix => {
                self.entries.remove_below(op.number, |location| usage.remove(location));
                if op.number > self.floor() {
                    self.set_floor(op, usage);
                }
            }
            Kind::Reset => {
                self.entries.remove_from(0, |location| usage.remove(location));
                self.set_floor(op, usage);
            }
            Kind::DropGroup => {
                self.entries.remove_from(0, |location| usage.remove(location));
                std::mem::take(&mut self.metadata).into_values().for_each(|it| usage.remove(it));
                replaced = self.floor.take().map(|(_, location)| location);
            }
            Kind::Floor => self.set_floor(op, usage),
        }
        if let Some(location) = replaced {
            usage.remove(location);
        }
        Ok(())
    }
}

pub struct Index {
    /// Only the groups that have an item.
    groups: FxHashMap<u64, Group>,
    pub usage: Usage,
}

impl Index {
    /// The index of a log that has nothing after `start`.
    pub fn new(start: Lsn) -> Self {
        Self { groups: FxHashMap::default(), usage: Usage::new(start) }
    }

    /// `usage` must have advanced past the ops.
    #[inline]
    pub fn apply(&mut self, ops: &[Op]) -> Result<()> {
        for of_one_group in ops.chunk_by(|one, next| one.group == next.group) {
            let id = of_one_group[0].group;
            retry_on_shortage(|| error::grow(|| self.groups.try_reserve(1)))?;
            let group = self.groups.entry(id).or_default();
            of_one_group.iter().try_for_each(|op| group.apply(op, &mut self.usage))?;
            if group.is_empty() {
                self.remove_group(id);
            }
        }
        Ok(())
    }

    fn remove_group(&mut self, id: u64) {
        self.groups.remove(&id);
        if self.groups.capacity() > 8 * self.groups.len().max(1) {
            let mut smaller = FxHashMap::default();
            if error::grow(|| smaller.try_reserve(2 * self.groups.len())).is_ok() {
                smaller.extend(self.groups.drain());
                self.groups = smaller;
            }
        }
    }

    pub fn groups(&self) -> impl ExactSizeIterator<Item = u64> {
        self.groups.keys().copied()
    }

    pub fn bounds(&self, group: u64) -> RaftBounds {
        self.groups.get(&group).map_or_else(RaftBounds::default, |group| RaftBounds {
            first: group.entries.first(),
            last: group.entries.last(),
            floor: group.floor(),
        })
    }

    #[inline]
    pub fn entry(&self, group: u64, index: u64) -> Option<Op> {
        Some(entry(group, index, self.groups.get(&group)?.entries.get(index)?))
    }

    pub fn entries_from(&self, group: u64, index: u64) -> impl Iterator<Item = Op> {
        let locations = self.groups.get(&group).map(|it| it.entries.iter_from(index));
        locations.into_iter().flatten().map(move |(index, location)| entry(group, index, location))
    }

    pub fn metadata(&self, group: u64, key: u64) -> Option<Op> {
        Some(item(Kind::SetMetadata, group, key, *self.groups.get(&group)?.metadata.get(&key)?))
    }

    /// Whether the item that `op` would write again is there, and lies before `cut`.
    pub fn has_before(&self, op: &Op, cut: Lsn) -> bool {
        let Some(group) = self.groups.get(&op.group) else { return false };
        let location = match op.kind {
            Kind::Floor => group.floor.map(|(_, location)| location),
            Kind::SetMetadata => group.metadata.get(&op.number).copied(),
            _ => group.entries.get(op.number),
        };
        location.is_some_and(|location| location.at() < cut)
    }

    /// Visits a group's items that lie before `cut`.
    pub fn visit_before(
        &mut self,
        (id, cut): (u64, Lsn),
        mut visit: impl FnMut(Op) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        let Some(group) = self.groups.get_mut(&id) else { return ControlFlow::Continue(()) };
        let floor = group.floor.map(|(floor, location)| item(Kind::Floor, id, floor, location));
        let values = group.metadata.iter().map(|(&key, &it)| item(Kind::SetMetadata, id, key, it));
        floor.into_iter().chain(values).filter(|op| op.at < cut).try_for_each(&mut visit)?;
        group.entries.visit_before(cut, |index, location| visit(entry(id, index, location)))
    }

    /// The bytes that it has allocated, with an estimate for metadata.
    pub fn memory(&self) -> usize {
        let of_group = |group: &Group| {
            group.entries.memory() + 2 * group.metadata.len() * size_of::<(u64, Location)>()
        };
        let table = self.groups.capacity() * size_of::<(u64, Group)>();
        table + self.groups.values().map(of_group).sum::<usize>()
    }
}

#[inline]
fn item(kind: Kind, group: u64, number: u64, location: Location) -> Op {
    Op { kind, group, number, payload_len: location.payload_len(), at: location.at() }
}

#[inline]
fn entry(group: u64, index: u64, location: Location) -> Op {
    let kind = if location.is_configuration() { Kind::PutConfiguration } else { Kind::Put };
    item(kind, group, index, location)
}

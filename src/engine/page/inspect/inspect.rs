//! Decoding files, pages and records as they are.

use rustc_hash::FxHashMap;

use super::contents::Contents;
use super::image::{Image, PartPages};
use crate::engine::page::recovery::validate_page;
use crate::engine::page::state::record::{self, Action, SetTtl, Transition, Write};
use crate::error::Result;
use crate::findings::{Fact, Facts, Verdict, facts};
use crate::memory::{Kind, Label, PageCopy, PageRecord};
use crate::page_store::{Part, SpaceId};
use crate::rows::{self, Expiry, describe_index};
use crate::storage::{CacheId, PartitionState};
use crate::tree::{self, HashOrder, KeyOrder};
use crate::wal::{Lsn, Segments, Sight};

/// How much of a logged value is shown, unless all bytes are asked for.
const SHOWN_BYTES: usize = 64;

impl Image {
    /// The format, the last checkpoint, and the sizes of the files.
    pub fn describe(&self) -> Result<Facts> {
        let (partitions, deltas) = self.offline.sizes();
        let (log, archive) = Segments::list(&*self.disk)?.sizes()?;
        Ok(self.offline.describe().and(facts! {
            partition_files: Fact::Size(partitions),
            delta_files: Fact::Size(deltas),
            log_files: Fact::Size(log),
            archive_files: Fact::Size(archive),
        }))
    }

    /// What the manifest lists, with the caches' names.
    pub fn describe_files(&self) -> Result<Verdict> {
        let (contents, checkpoint) = (Contents::read(self)?, self.offline.checkpoint());
        let part = |part: &Part| {
            part.fault
                .iter()
                .for_each(|it| self.faults.note(contents.add_context(CacheId(part.cache), it)));
            facts! {
                cache_id: part.cache,
                cache: contents.name_of(CacheId(part.cache)),
                partition: part.partition,
                space: part.id.0,
                pages: part.pages,
                file: part.file_name(),
            }
        };
        let facts = self.describe()?.and(facts! {
            replay_from: checkpoint.map(|(_, from, _)| Lsn(from).describe()),
            repair_from: checkpoint.and_then(|(_, _, from)| Some(Lsn(from?).describe())),
            deltas: self.offline.describe_deltas(),
            partitions: Fact::list(self.offline.parts().map(part)),
            faults: self.faults.list(),
        });
        Ok(Verdict { facts, is_good: self.faults.count() == 0 })
    }

    /// A page that cannot be decoded is given as bytes. There is no answer if there is no such page.
    pub fn describe_page(
        &self,
        (cache, partition, index): (u32, u16, u32),
        with_bytes: bool,
    ) -> Result<Option<Verdict>> {
        let part = self.offline.part(cache, partition).filter(|part| index < part.pages);
        let Some(part) = part else { return Ok(None) };
        let pages = self.pages_of(part);
        let (mut page, is_free) = (pages.read(index)?, pages.survey().free.contains(&index));
        let checked = pages.check(index, &mut page);
        let body = describe_body(pages, &mut page);
        let fault =
            checked.and(body.as_ref().map(drop).map_err(Clone::clone)).err().filter(|_| !is_free);
        let body = body.unwrap_or(None);
        let partition_index =
            self.offline.place(part, index).ok().filter(|_| !pages.is_repaired(index));
        let facts = facts! {
            file: partition_index.as_ref().map(|(path, _)| Fact::text(path.display())),
            offset: partition_index.map(|(_, offset)| offset),
            is_from_the_log: pages.is_repaired(index),
            is_free: is_free,
            fault: fault.as_ref().map(Fact::text),
            kind: Kind::of(page.view()).map_or("unknown", name_of_kind),
        };
        let facts = facts.and(Label::read(page.bytes_mut()).describe());
        let bytes = (with_bytes || body.is_none()).then(|| Fact::Dump(page.bytes_mut().to_vec()));
        let facts = facts.and(body.unwrap_or_default()).and(facts! { bytes: bytes });
        Ok(Some(Verdict { facts, is_good: fault.is_none() }))
    }

    /// Shows `visit` each thing in the log: from the last checkpoint, or `from_oldest` segment. Tells
    /// whether there was no damage.
    pub fn describe_wal(
        &self,
        from_oldest: bool,
        with_bytes: bool,
        visit: &mut dyn FnMut(Facts) -> Result<()>,
    ) -> Result<bool> {
        let segments = Segments::list(&*self.disk)?;
        let needed = self.offline.checkpoint().map(|(_, replay, repair)| repair.unwrap_or(replay));
        let needed = needed.map(Lsn);
        let oldest = segments.start().filter(|_| from_oldest || needed.is_none());
        let Some(start) = oldest.into_iter().chain(needed).min() else { return Ok(true) };
        let spaces = Spaces::from_iter(self.offline.parts().map(|part| (part.id, part)));
        let mut is_good = true;
        segments.walk(start, &mut |at, sight| {
            let lines = match sight {
                Sight::Record(record) => describe_record(record, &spaces, with_bytes),
                Sight::Mark(synced) => Ok(vec![facts! { kind: "mark", synced: synced.describe() }]),
                Sight::Closed => Ok(vec![facts! { kind: "closed" }]),
                Sight::Damage(fault) => Err(fault),
            };
            is_good &= lines.is_ok();
            let lines =
                lines.unwrap_or_else(|it| vec![facts! { kind: "damage", fault: Fact::text(it) }]);
            lines.into_iter().try_for_each(|line| visit(facts! { at: at.describe() }.and(line)))
        })?;
        Ok(is_good)
    }
}

type Spaces<'a> = FxHashMap<SpaceId, &'a Part>;

/// A batch gives one line for each of its writes.
fn describe_record(record: &[u8], spaces: &Spaces<'_>, with_bytes: bool) -> Result<Vec<Facts>> {
    let (kind, key, runs) = match PageRecord::decode(record)? {
        Some(PageRecord::Image(key, runs)) => ("page image", key, runs),
        Some(PageRecord::Diff(key, runs)) => ("page diff", key, runs),
        Some(PageRecord::Checkpoint(number)) => {
            return Ok(vec![facts! { kind: "checkpoint", number: number }]);
        }
        None => {
            let (mut lines, shown) =
                (Vec::new(), if with_bytes { usize::MAX } else { SHOWN_BYTES });
            record::decode(record, |action| {
                lines.push(describe_action(action, shown));
                Ok(())
            })?;
            return Ok(lines);
        }
    };
    let part = spaces.get(&key.space());
    let run = |(offset, bytes): (usize, &[u8])| match with_bytes {
        true => format!("{offset}:{}", hex::encode(bytes)),
        false => format!("{offset}+{}", bytes.len()),
    };
    Ok(vec![facts! {
        kind: kind,
        cache_id: part.map(|part| part.cache),
        partition: part.map(|part| part.partition),
        space: key.space().0,
        index: key.index(),
        runs: Fact::list(runs.list()?.into_iter().map(run)),
    }])
}

fn describe_action(action: Action<'_>, shown_bytes: usize) -> Facts {
    let deadline = |expiry: Expiry| expiry.is_timed().then_some(expiry.deadline_ms);
    match action {
        Action::Write(Write { cache, key, value: Some(value) }) => facts! {
            kind: "put",
            cache_id: cache.0,
            key: key,
            value_len: value.bytes.len(),
            value: &value.bytes[..value.bytes.len().min(shown_bytes)],
            deadline_ms: deadline(value.expiry),
        },
        Action::Write(Write { cache, key, value: None }) => {
            facts! { kind: "remove", cache_id: cache.0, key: key }
        }
        Action::SetTtl(SetTtl { cache, key, expiry, is_local }) => facts! {
            kind: if is_local { "renewal" } else { "new life" },
            cache_id: cache.0,
            key: key,
            deadline_ms: deadline(expiry),
        },
        Action::Clear(cache) => facts! { kind: "clear", cache_id: cache.0 },
        Action::Transition(Transition { cache, partition_index, state, position, empties }) => {
            facts! {
                kind: "turn",
                cache_id: cache.0,
                partition: partition_index,
                is_being_filled: state == PartitionState::Filling,
                empties: empties,
                counter: position.map(|position| position.counter),
            }
        }
    }
}

/// There is none if the page has no sound structure.
fn describe_body(pages: PartPages<'_>, page: &mut PageCopy) -> Result<Option<Facts>> {
    Ok(Some(match Kind::of(page.view()) {
        Some(Kind::Meta) => {
            let meta = pages.decode_meta(page)?;
            let list = |indexes: &[u32]| {
                Fact::list(indexes.iter().copied().filter(|&it| it != rows::NO_PAGE))
            };
            facts! {
                root: meta.root,
                entries: meta.entries,
                root_of_deadlines: meta.expiry_index,
                free_pages: meta.heap.reuse.free_pages,
                first_trunk: describe_index(meta.heap.reuse.first_trunk),
                being_filled: list(&meta.heap.filling),
                first_in_buckets: list(&meta.heap.buckets.0),
            }
        }
        Some(kind) if validate_page(page.view()).is_ok() => match kind {
            Kind::HashNode => tree::describe::<HashOrder>(page.view()),
            Kind::KeyNode => tree::describe::<KeyOrder>(page.view()),
            _ => rows::describe(kind, page.view()),
        },
        _ => return Ok(None),
    }))
}

fn name_of_kind(kind: Kind) -> &'static str {
    match kind {
        Kind::Meta => "meta",
        Kind::Data => "data",
        Kind::Overflow => "fragment",
        Kind::ReuseTrunk => "trunk",
        Kind::HashNode => "hash node",
        Kind::KeyNode => "key node",
    }
}

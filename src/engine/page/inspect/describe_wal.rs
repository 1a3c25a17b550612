//! The listing of the WAL, with one line for each write.

use rustc_hash::FxHashMap;

use super::offline_region::OfflineRegion;
use super::report::{Fact, Facts, facts};
use crate::engine::page::state::record::{self, Action, SetTtl, Transition, Write};
use crate::error::{Error, Result};
use crate::memory::PageRecord;
use crate::page_store::{OfflinePartition, SpaceId};
use crate::rows::Expiry;
use crate::storage::PartitionState;
use crate::wal::{Lsn, Segments, WalItem};

/// How much of a logged value is shown, unless all bytes are asked for.
const SHOWN_BYTES: usize = 64;

type Spaces<'a> = FxHashMap<SpaceId, &'a OfflinePartition>;

/// An LSN as the command shows it: the digits of its segment's name, and its offset there.
pub fn lsn_text(lsn: Lsn) -> String {
    format!("{:x}:{}", lsn.index(), lsn.offset())
}

/// Calls `visit` with each line of the listing, until `visit` fails. The listing begins at the last
/// checkpoint, or `from_oldest` segment. Returns whether the WAL was free of damage.
pub fn describe_wal<E: From<Error>>(
    offline: &OfflineRegion,
    from_oldest: bool,
    with_bytes: bool,
    mut visit: impl FnMut(Facts) -> Result<(), E>,
) -> Result<bool, E> {
    let segments = Segments::list(&*offline.disk)?;
    let needed = offline.store.manifest().map(|it| Lsn(it.repair_from.unwrap_or(it.replay_from)));
    let oldest = segments.start().filter(|_| from_oldest || needed.is_none());
    let Some(start) = oldest.into_iter().chain(needed).min() else { return Ok(true) };
    let spaces = Spaces::from_iter(offline.store.parts().map(|part| (part.id, part)));
    let mut is_good = true;
    let mut visited = Ok(());
    let walked = segments.walk(start, &mut |at, item| {
        let lines = match item {
            WalItem::Record(record) => describe_record(record, &spaces, with_bytes),
            WalItem::Mark(synced) => {
                Ok(vec![facts! { "kind": "mark", "synced": lsn_text(synced) }])
            }
            WalItem::Closed => Ok(vec![facts! { "kind": "closed" }]),
            WalItem::Damage(fault) => Err(fault),
        };
        is_good &= lines.is_ok();
        let lines =
            lines.unwrap_or_else(|it| vec![facts! { "kind": "damage", "fault": Fact::text(it) }]);
        visited =
            lines.into_iter().try_for_each(|line| visit(facts! { "at": lsn_text(at) }.and(line)));
        // This error only ends the walk. The caller gets the error of `visit`.
        if visited.is_ok() { Ok(()) } else { Err(Error::region_closed()) }
    });
    visited?;
    walked?;
    Ok(is_good)
}

/// A batch gives one line for each of its writes.
fn describe_record(record: &[u8], spaces: &Spaces<'_>, with_bytes: bool) -> Result<Vec<Facts>> {
    let (kind, key, runs) = match PageRecord::decode(record)? {
        Some(PageRecord::Image(key, runs)) => ("page image", key, runs),
        Some(PageRecord::Diff(key, runs)) => ("page diff", key, runs),
        Some(PageRecord::Checkpoint(number)) => {
            return Ok(vec![facts! { "kind": "checkpoint", "number": number }]);
        }
        None => {
            let shown = if with_bytes { usize::MAX } else { SHOWN_BYTES };
            let mut lines = Vec::new();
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
        "kind": kind,
        "cache_id": part.map(|part| part.cache),
        "partition": part.map(|part| part.partition),
        "space": key.space().0,
        "index": key.index(),
        "runs": Fact::list(runs.list()?.into_iter().map(run)),
    }])
}

fn describe_action(action: Action<'_>, shown_bytes: usize) -> Facts {
    let deadline = |expiry: Expiry| expiry.is_timed().then_some(expiry.deadline_ms);
    match action {
        Action::Write(Write { cache, key, value: Some(value) }) => facts! {
            "kind": "put",
            "cache_id": cache.0,
            "key": key,
            "value_len": value.bytes.len(),
            "value": &value.bytes[..value.bytes.len().min(shown_bytes)],
            "deadline_ms": deadline(value.expiry),
        },
        Action::Write(Write { cache, key, value: None }) => {
            facts! { "kind": "remove", "cache_id": cache.0, "key": key }
        }
        Action::SetTtl(SetTtl { cache, key, expiry, is_local }) => facts! {
            "kind": if is_local { "renewal" } else { "new life" },
            "cache_id": cache.0,
            "key": key,
            "deadline_ms": deadline(expiry),
        },
        Action::Clear(cache) => facts! { "kind": "clear", "cache_id": cache.0 },
        Action::Transition(Transition { cache, partition_index, state, position, empties }) => {
            facts! {
                "kind": "turn",
                "cache_id": cache.0,
                "partition": partition_index,
                "is_being_filled": state == PartitionState::Filling,
                "empties": empties,
                "counter": position.map(|position| position.counter),
            }
        }
    }
}

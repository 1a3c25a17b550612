//! The supplier's end of a stream.

use super::changes::{Changes, has_renewals};
use super::snapshot::Snapshot;
use super::stream::{Encoder, Header, Item};
use crate::checkpoint::Exclusive;
use crate::engine::page::state::CacheHandle;
use crate::error::Result;
use crate::storage::{Position, StreamKind, Supplier};

/// A block ends with the item, or the batch, that takes it to this length.
const BLOCK_LEN: usize = 64 << 10;

/// Where the next items come from.
enum Feed {
    Changes(Changes),
    Whole(Snapshot),
    /// Only the last block is left.
    Drained,
    Ended,
}

pub struct Supply {
    storage: CacheHandle,
    header: Header,
    feed: Feed,
    encoder: Encoder,
    /// How many of the encoder's bytes have been read.
    sent: usize,
}

/// Gives a partition's position, and keeps it there for as long as the gate stays shut.
fn hold_still(storage: &CacheHandle, partition_index: usize) -> Result<(Exclusive<'_>, Position)> {
    let CacheHandle { region, cache } = storage;
    let exclusive = region.lock_exclusive();
    // A write that has failed halfway may be in the position, and not in the entries.
    if region.is_read_only() {
        region.health.check_open()
    } else {
        region.health.check_not_failed()
    }?;
    cache.check_usable().and_then(|()| cache.check_owning(partition_index))?;
    Ok((exclusive, cache.status(partition_index).position))
}

fn changes_since(
    storage: &CacheHandle,
    partition_index: usize,
    from: Position,
) -> Result<Option<(Feed, Position)>> {
    let CacheHandle { region, cache } = storage;
    let (exclusive, to) = hold_still(storage, partition_index)?;
    if from == to && !has_renewals(cache, from) {
        return Ok(Some((Feed::Drained, to)));
    }
    let is_logged = region.has_wal() && from != Position::NONE;
    let Some(log) = region.wal().filter(|_| is_logged) else { return Ok(None) };
    let end = log.end();
    drop(exclusive);
    let history = log.history().inspect_err(|cause| region.fail_on_io(cause))?;
    let changes = Changes::find(storage, partition_index, history, from..to, end)?;
    Ok(changes.map(|changes| (Feed::Changes(changes), to)))
}

impl Supply {
    pub fn open(storage: CacheHandle, partition: u16, from: Position) -> Result<Self> {
        let (CacheHandle { region, cache }, partition_index) = (&storage, partition.into());
        let (kind, (feed, to)) = match changes_since(&storage, partition_index, from)? {
            Some(changes) => (StreamKind::Changes, changes),
            None => {
                let (exclusive, to) = hold_still(&storage, partition_index)?;
                (
                    StreamKind::Whole,
                    (Feed::Whole(Snapshot::take(region, &exclusive, cache, partition_index)?), to),
                )
            }
        };
        let (partitions, clock_lead_ms) =
            (cache.settings.config.partitions, region.clock.lead_over_wall_ms());
        let header = Header { kind, partitions, partition, from, to, clock_lead_ms };
        Ok(Self { storage, header, feed, encoder: Encoder::new(&header)?, sent: 0 })
    }

    fn make_block(&mut self) -> Result<()> {
        let Self { storage: CacheHandle { region, cache }, feed, encoder, .. } = self;
        encoder.begin_block();
        while encoder.items_len() < BLOCK_LEN {
            let goes_on = match feed {
                Feed::Changes(changes) => changes.step(|item| encoder.add(item))?,
                Feed::Whole(snapshot) => snapshot.step(region, cache, |key, value| {
                    let joins_batch = encoder.items_len() > 0;
                    encoder.add(Item::Write { key, value: Some(value), joins_batch })
                })?,
                Feed::Drained | Feed::Ended => false,
            };
            if !goes_on {
                *feed = if encoder.items_len() == 0 { Feed::Ended } else { Feed::Drained };
                break;
            }
        }
        encoder.seal_block();
        self.sent = 0;
        Ok(())
    }
}

impl Supplier for Supply {
    fn kind(&self) -> StreamKind {
        self.header.kind
    }

    fn position(&self) -> Position {
        self.header.to
    }

    fn read(&mut self, buffer: &mut [u8]) -> Result<usize> {
        self.storage.cache.check_usable()?;
        if self.sent == self.encoder.bytes().len() && !matches!(self.feed, Feed::Ended) {
            // A close under way fails the log's files, and that is the cause to report.
            self.make_block().or_else(|cause| self.storage.cache.check_open().and(Err(cause)))?;
        }
        let unsent = &self.encoder.bytes()[self.sent..];
        let len = unsent.len().min(buffer.len());
        buffer[..len].copy_from_slice(&unsent[..len]);
        self.sent += len;
        Ok(len)
    }
}

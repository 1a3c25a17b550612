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

pub struct Supply {
    handle: CacheHandle,
    header: Header,
    feed: Feed,
    encoder: Encoder,
    /// How many of the encoder's bytes have been read.
    sent: usize,
}

impl Supply {
    pub fn open(handle: CacheHandle, partition: u16, from: Position) -> Result<Self> {
        let CacheHandle { region, cache } = &handle;
        let partition_index = partition.into();
        let (kind, (feed, to)) = match changes_since(&handle, partition_index, from)? {
            Some(changes) => (StreamKind::Changes, changes),
            None => {
                let (exclusive, to) = freeze_position(&handle, partition_index)?;
                let snapshot = Snapshot::take(region, &exclusive, cache, partition_index)?;
                (StreamKind::Whole, (Feed::Whole(snapshot), to))
            }
        };
        let partitions = cache.settings.config.partitions;
        let clock_lead_ms = region.clock.lead_over_wall_ms();
        let header = Header { kind, partitions, partition, from, to, clock_lead_ms };
        Ok(Self { handle, header, feed, encoder: Encoder::new(&header)?, sent: 0 })
    }

    fn make_block(&mut self) -> Result<()> {
        let Self { handle: CacheHandle { region, cache }, feed, encoder, .. } = self;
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
        self.handle.cache.check_usable()?;
        if self.sent == self.encoder.bytes().len() && !matches!(self.feed, Feed::Ended) {
            // A close under way fails the WAL's files, and that is the cause to report.
            self.make_block().or_else(|cause| self.handle.cache.check_open().and(Err(cause)))?;
        }
        let unsent = &self.encoder.bytes()[self.sent..];
        let len = unsent.len().min(buffer.len());
        buffer[..len].copy_from_slice(&unsent[..len]);
        self.sent += len;
        Ok(len)
    }
}

/// Where the next items come from.
enum Feed {
    Changes(Changes),
    Whole(Snapshot),
    /// Only the last block is left.
    Drained,
    Ended,
}

/// The changes since `from` with the position that they lead to, unless the partition must be sent
/// whole.
fn changes_since(
    handle: &CacheHandle,
    partition_index: usize,
    from: Position,
) -> Result<Option<(Feed, Position)>> {
    let CacheHandle { region, cache } = handle;
    let (exclusive, to) = freeze_position(handle, partition_index)?;
    if from == to && !has_renewals(cache, from) {
        return Ok(Some((Feed::Drained, to)));
    }
    let is_logged = region.has_wal() && from != Position::NONE;
    let Some(wal) = region.wal().filter(|_| is_logged) else { return Ok(None) };
    let end = wal.end();
    drop(exclusive);
    let history = wal.history().inspect_err(|cause| region.fail_on_io(cause))?;
    let changes = Changes::find(handle, partition_index, history, from..to, end)?;
    Ok(changes.map(|changes| (Feed::Changes(changes), to)))
}

/// Gives a partition's position, with the exclusive checkpoint lock that keeps the position from
/// moving.
fn freeze_position(
    handle: &CacheHandle,
    partition_index: usize,
) -> Result<(Exclusive<'_>, Position)> {
    let CacheHandle { region, cache } = handle;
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

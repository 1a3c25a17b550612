//! The demander's end of a stream. Its writes take the same path as any batch.

use std::fmt::Display;

use super::stream::{Block, Decoder, Header, Item};
use crate::disk::codec::Reader;
use crate::engine::page::ddl::{Authority, change_state, empty_partition};
use crate::engine::page::read::current_expiry;
use crate::engine::page::state::{CacheHandle, Epoch, MAX_DRIFT_MS};
use crate::engine::page::write::{
    Author, Mutation, apply_one, commit_supplied, start_expiry_if_timed, with_locked_key,
};
use crate::error::{Error, ErrorKind, Quoted, Result, reserve};
use crate::locks::Owner;
use crate::rows::{Expiry, Value};
use crate::storage::PartitionState::{Filling, Owning};
use crate::storage::{Demander, PartitionStatus, Position, StreamKind, Ttl};

/// What a block may have beside the bytes of the longest value: the rest of a block, and a key.
const BLOCK_SLACK_BYTES: usize = 1 << 20;

pub struct Demand {
    handle: CacheHandle,
    partition_index: usize,
    decoder: Decoder,
    /// Present once the header has been accepted.
    fill: Option<Fill>,
}

impl Demand {
    pub fn new(handle: CacheHandle, partition: u16) -> Self {
        Self { handle, partition_index: partition.into(), decoder: Decoder::default(), fill: None }
    }

    fn begin(&self, header: Header, owner: Owner) -> Result<Fill> {
        let CacheHandle { region, cache } = &self.handle;
        let partition_index = self.partition_index;
        let Header { partition, partitions, .. } = header;
        if (usize::from(partition), usize::from(partitions))
            != (partition_index, cache.partition_count())
        {
            return Err(Error::invalid_argument(format_args!(
                "the stream is of partition {partition} of {partitions}, \
                 and this is partition {partition_index} of {} in cache {}",
                cache.partition_count(),
                Quoted(&cache.name)
            )));
        }
        let epoch = match header.kind {
            StreamKind::Whole => {
                empty_partition(region, cache, partition_index, owner, Filling, |status| {
                    self.check_is_not_ahead(status, header.to).map(|()| Position::NONE)
                })?
            }
            StreamKind::Changes => {
                change_state(region, cache, partition_index, Authority::Of(owner), Filling, |at| {
                    if at.position == header.from && at.position != Position::NONE {
                        return Ok(None);
                    }
                    let cause =
                        "the partition is not at the position that the stream was opened for";
                    Err(Error::new(ErrorKind::StartAgain, cause))
                })?
            }
        };
        let shift_ms = region.clock.lead_over_wall_ms().saturating_sub(header.clock_lead_ms);
        let clock_shift_ms = if shift_ms.unsigned_abs() > MAX_DRIFT_MS { shift_ms } else { 0 };
        Ok(Fill { handle: self.handle.clone(), partition_index, header, epoch, clock_shift_ms })
    }

    /// A supplier that has lost its data, or that is merely behind, must not wipe out this copy.
    fn check_is_not_ahead(&self, own: PartitionStatus, supplied: Position) -> Result<()> {
        if own.entries == 0 || own.position.counter <= supplied.counter {
            return Ok(());
        }
        Err(Error::invalid_argument(format_args!(
            "the stream would take partition {} of cache {}, which has {} entries, from update {} \
             back to update {}; to replace this copy all the same, clear the partition first",
            self.partition_index,
            Quoted(&self.handle.cache.name),
            own.entries,
            own.position.counter,
            supplied.counter
        )))
    }
}

impl Demander for Demand {
    fn accept(&mut self, bytes: &[u8]) -> Result<()> {
        self.handle.cache.check_usable()?;
        self.decoder.accept(bytes)
    }

    fn apply(&mut self, owner: Owner) -> Result<()> {
        let Some(header) = self.decoder.header()? else { return Ok(()) };
        let fill = match &self.fill {
            Some(fill) => fill,
            None => self.fill.insert(self.begin(header, owner)?),
        };
        loop {
            match self.decoder.block(fill.max_value_len() + BLOCK_SLACK_BYTES)? {
                Block::Items(items) => fill.apply_block(Reader::new(items))?,
                Block::TooLong(len) => return Err(fill.too_long(len)),
                Block::Incomplete | Block::End => return Ok(()),
            }
        }
    }

    fn finish(&mut self) -> Result<()> {
        self.handle.cache.check_usable()?;
        self.decoder.check_ended()?;
        let Some(fill) = &self.fill else { return Ok(()) };
        fill.finish()
    }
}

/// A partition that is being filled.
struct Fill {
    handle: CacheHandle,
    partition_index: usize,
    header: Header,
    epoch: Epoch,
    /// What must be added to the supplier's time to give this region's.
    clock_shift_ms: i64,
}

impl Fill {
    fn max_value_len(&self) -> usize {
        self.handle.region.max_value_len
    }

    fn apply_block(&self, mut items: Reader<'_>) -> Result<()> {
        let CacheHandle { region, cache } = &self.handle;
        let mut batch = Vec::new();
        while !items.rest().is_empty() {
            let item = Item::decode(&mut items).map_err(malformed)?;
            let (Item::Write { key, .. } | Item::SetTtl { key, .. }) = item;
            if cache.partition_of(key) != self.partition_index {
                return Err(malformed("a key belongs to another partition"));
            }
            if !matches!(item, Item::Write { joins_batch: true, .. }) {
                commit_supplied(region, cache, self.epoch, &batch)?;
                batch.clear();
            }
            match item {
                Item::Write { value: Some(value), .. }
                    if value.bytes.len() > self.max_value_len() =>
                {
                    return Err(self.too_long(value.bytes.len()));
                }
                Item::Write { value, .. } => {
                    reserve(&mut batch, 1)?;
                    batch.push((
                        key,
                        value.map(|it| Value { expiry: self.expiry_here(it.expiry), ..it }),
                    ));
                }
                Item::SetTtl { expiry, is_renewal, .. } => {
                    self.set_ttl(key, self.expiry_here(expiry), is_renewal)?;
                }
            }
        }
        commit_supplied(region, cache, self.epoch, &batch)
    }

    /// A supplied expiry in this region's time. No TTL may start in the future, since a replay would
    /// move the region's clock there.
    fn expiry_here(&self, expiry: Expiry) -> Expiry {
        if !expiry.is_timed() {
            return expiry;
        }
        let region = &self.handle.region;
        let now_ms = region.clock.now_ms();
        region.expirer.note_deadline(now_ms);
        let latest_ms = Expiry::starting(now_ms, expiry.ttl_ms).deadline_ms;
        let deadline_ms = expiry.deadline_ms.saturating_add_signed(self.clock_shift_ms);
        Expiry { deadline_ms: deadline_ms.min(latest_ms), ..expiry }
    }

    /// Applies a new TTL or a renewal. The item has no value, so an entry that has expired here cannot
    /// be brought back.
    fn set_ttl(&self, key: &[u8], expiry: Expiry, is_renewal: bool) -> Result<()> {
        let CacheHandle { region, cache } = &self.handle;
        start_expiry_if_timed(region, cache, Some(Ttl::from_ms(expiry.ttl_ms)))?;
        let is_lost = with_locked_key(region, cache, key, 0, |session, probe| {
            cache.partition(self.partition_index).replica.check_epoch(self.epoch)?;
            let session =
                session.on_behalf_of(if is_renewal { Author::Region } else { Author::Stream });
            let may_be_absent = region.has_expired(expiry) || region.memory.accesses().is_some();
            match current_expiry(region, cache, key)?.filter(|own| own.is_timed()) {
                Some(own) if is_renewal && own.deadline_ms >= expiry.deadline_ms => {}
                None if !may_be_absent => return Ok(true),
                None if is_renewal => {}
                _ => apply_one(&session, cache, probe, Mutation::SetTtl(expiry))?,
            }
            Ok(false)
        })?;
        match is_lost {
            true => {
                Err(self.ask_for_all("an entry got a later deadline after it had expired here"))
            }
            false => Ok(()),
        }
    }

    fn too_long(&self, len: usize) -> Error {
        let cause = format!(
            "the stream has a write of {len} bytes, and this region's limit is {} \
             (1GiB or a quarter of max_size, whichever is less)",
            self.max_value_len()
        );
        match self.header.kind {
            StreamKind::Changes => self.ask_for_all(&cause),
            StreamKind::Whole => Error::invalid_argument(cause),
        }
    }

    /// Gives up the position, because the changes since then cannot complete this copy.
    fn ask_for_all(&self, cause: &str) -> Error {
        let CacheHandle { region, cache } = &self.handle;
        let authority = Authority::By(self.epoch);
        let changed = change_state(region, cache, self.partition_index, authority, Filling, |_| {
            Ok(Some(Position::NONE))
        });
        let message = format_args!("the partition must be supplied whole: {cause}");
        changed.err().unwrap_or_else(|| Error::new(ErrorKind::StartAgain, message))
    }

    fn finish(&self) -> Result<()> {
        let CacheHandle { region, cache } = &self.handle;
        let Header { kind, to, .. } = self.header;
        let position = |at: PartitionStatus| match kind {
            StreamKind::Whole => Ok(Some(to)),
            StreamKind::Changes if at.position == to => Ok(None),
            StreamKind::Changes => Err(malformed("its changes do not lead to its position")),
        };
        change_state(
            region,
            cache,
            self.partition_index,
            Authority::By(self.epoch),
            Owning,
            position,
        )
        .map(drop)
    }
}

fn malformed(cause: impl Display) -> Error {
    Error::corrupted(format_args!("the stream is malformed: {cause}"))
}

//! Copying what can be read of a region into a new one: the pages, then the WAL, then the indexes.
//!
//! Entries keep their deadlines, and the new region takes over the old one's clock. Nothing expires
//! until the whole WAL is applied, since a later record may extend an entry's deadline.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::sync::Arc;

use super::contents::{CatalogEntry, Contents};
use super::offline_region::{OfflineRegion, ROOT_PAGE};
use super::report::{Fact, Facts, Progress, Verdict, facts};
use crate::engine::page::ddl::{apply_transition, create_index, open_cache};
use crate::engine::page::read::{current_expiry, read_stored};
use crate::engine::page::recovery::resume_clock;
use crate::engine::page::region_api::PageEngine;
use crate::engine::page::state::record::{self, Action, SetTtl, Transition, Write};
use crate::engine::page::state::{Cache, ClockMark, Note, Region, decode_notes, with_layout};
use crate::engine::page::write::{Author, Mutation, apply_one, resume_expiry, with_locked_key};
use crate::error::ErrorKind::{InvalidArgument, UniqueViolation};
use crate::error::{Error, Result};
use crate::locks::Owner;
use crate::memory::Kind;
use crate::page_store::OfflinePartition;
use crate::rows::{INDEX_PARTITION, Pages, Value};
use crate::schema::Schema;
use crate::storage::{
    CacheId, CacheRequest, Engine, ExternalLog, Order, PartitionState, Position, RegionConfig,
    WalMode, Writes,
};
use crate::tree::{Finder, Loss};
use crate::wal::WalItem;

/// `target` describes a new persistent region.
pub fn salvage(
    offline: &OfflineRegion,
    mut target: RegionConfig,
    progress: &Progress<'_>,
) -> Result<Verdict> {
    let contents = Contents::read(offline)?;
    target.page_size.get_or_insert(offline.store.page_size());
    if let Some(persistence) = &mut target.persistence {
        persistence.wal_mode = WalMode::None;
    }
    let engine = PageEngine::open(target)?;
    let parts = contents.caches.keys().flat_map(|&id| entry_parts(offline, id));
    let counted = parts.filter_map(|part| offline.pages_of(part).summarize().meta);
    let work = counted.fold(contents.writes, |sum, meta| sum.saturating_add(meta.entries));
    let job = Job {
        offline,
        contents: &contents,
        region: &engine.region,
        progress,
        work,
        done: Cell::new(0),
    };

    let mut transfers = BTreeMap::new();
    for (&id, described) in &contents.caches {
        let mut transfer = Transfer::begin(&job, id, described.as_ref())?;
        let mut kept = entry_parts(offline, id).filter(|part| contents.keeps(part));
        kept.try_for_each(|part| transfer.take_part(part))?;
        transfers.insert(id, transfer);
    }
    job.apply_wal(&mut transfers)?;
    job.start_clock()?;
    transfers.values_mut().try_for_each(Transfer::build_indexes)?;

    let is_complete = contents.is_whole
        && !offline.faults.may_be_out_of_date()
        && transfers.values().all(Transfer::is_complete);
    if is_complete {
        job.copy_replication_state(&engine, &transfers)?;
    }
    for transfer in transfers.values() {
        transfer.mark_being_filled();
    }
    let facts = facts! {
        "faults": offline.faults.list(),
        "caches": Fact::list(transfers.into_values().map(Transfer::into_report)),
        "may_be_out_of_date": offline.faults.may_be_out_of_date(),
        "complete": is_complete,
    };
    engine.close().map(|()| Verdict { facts, is_good: is_complete })
}

/// A cache's partitions, without that of its indexes.
fn entry_parts(offline: &OfflineRegion, cache: CacheId) -> impl Iterator<Item = &OfflinePartition> {
    offline.store.parts_of(cache.0).filter(|part| part.partition != INDEX_PARTITION)
}

struct Job<'a> {
    offline: &'a OfflineRegion,
    contents: &'a Contents,
    region: &'a Arc<Region>,
    progress: &'a Progress<'a>,
    /// How many entries and writes are expected, and how many have been handled.
    work: u64,
    done: Cell<u64>,
}

impl Job<'_> {
    fn advance(&self) {
        self.done.set(self.done.get() + 1);
        (self.progress)(self.done.get().min(self.work), self.work);
    }

    fn apply_wal(&self, transfers: &mut BTreeMap<CacheId, Transfer<'_>>) -> Result<()> {
        self.offline.walk_wal(&mut |at, item| {
            let WalItem::Record(record) = item else { return Ok(()) };
            // Reading the contents has noted a record that is malformed.
            let mut outcome = Ok(());
            let _ = record::decode(record, |action| {
                if let Action::Write(Write { cache, key, .. })
                | Action::SetTtl(SetTtl { cache, key, .. }) = action
                    && let Some(transfer) = transfers.get_mut(&cache)
                    && !self.contents.is_emptied_after(at, cache, transfer.partition_of(key))
                {
                    outcome = transfer.apply(action);
                }
                self.advance();
                outcome.clone()
            });
            outcome
        })
    }

    fn start_clock(&self) -> Result<()> {
        let region = self.region;
        let stored = &region.catalog.stored;
        if let Some(mark) = &self.contents.mark {
            with_locked_key(region, stored, ClockMark::KEY, 0, |session, probe| {
                apply_one(
                    &session.on_behalf_of(Author::Region),
                    stored,
                    probe,
                    Mutation::Put(Value::without_expiry(mark)),
                )
            })?;
        }
        resume_clock(region, self.contents.latest_ms)?;
        resume_expiry(region)
    }

    /// Only a complete copy may claim the old region's applied indexes and positions. The manifest
    /// has those of the last checkpoint, so a cache that the WAL changes keeps a position of its own.
    fn copy_replication_state(
        &self,
        engine: &PageEngine,
        transfers: &BTreeMap<CacheId, Transfer<'_>>,
    ) -> Result<()> {
        decode_notes(self.offline.store.notes(), |note| match note {
            Note::Group(applied) => {
                engine.commit_applied(&Writes::default(), Owner::NOBODY, applied)
            }
            Note::Partition { cache, partition_index, state, position } => {
                if let Some(transfer) = transfers.get(&cache)
                    && !self.contents.changed.contains(&cache)
                {
                    transfer.set_state(partition_index, state, position);
                }
                Ok(())
            }
        })
    }

    /// For a cache that the catalog has lost: the order that its nodes are in.
    fn guess_order(&self, id: CacheId) -> Order {
        let kinds = entry_parts(self.offline, id).flat_map(|part| {
            let pages = self.offline.pages_of(part);
            part.present_pages()
                .filter_map(move |at| Some((at, Kind::of(pages.get(at).ok()?.view())?)))
        });
        // A node in key order that is not the root may belong to the expiry index.
        let mut telling =
            kinds.filter(|&it| it.1 == Kind::HashNode || it == (ROOT_PAGE, Kind::KeyNode));
        if telling.next().is_some_and(|it| it.1 == Kind::HashNode) {
            Order::Hash
        } else {
            Order::Key
        }
    }

    fn spare_name(&self, id: CacheId) -> String {
        let mut name = format!("lost-{}", id.0);
        while self.contents.caches.values().flatten().any(|cache| cache.name == name) {
            name.push('+');
        }
        name
    }
}

/// The copying of one cache into the new region.
struct Transfer<'a> {
    job: &'a Job<'a>,
    id: CacheId,
    described: Option<&'a CatalogEntry>,
    cache: Arc<Cache>,
    /// How many entries of the last checkpoint were not found, if that is known.
    lost: Option<u64>,
    /// The keys and ranges of the current partition that may have lost entries.
    suspects: Vec<Facts>,
    losses: Vec<Facts>,
    rebuilt: Vec<String>,
    not_rebuilt: Vec<Facts>,
}

impl<'a> Transfer<'a> {
    fn begin(job: &'a Job<'a>, id: CacheId, described: Option<&'a CatalogEntry>) -> Result<Self> {
        let cache = match described {
            Some(CatalogEntry { name, config, table }) => {
                let request = CacheRequest {
                    order: Some(config.order),
                    partitions: Some(config.partitions),
                    ttl: Some(config.ttl),
                    ttl_from: Some(config.ttl_from),
                    schema: table.as_ref().map(|table| table.schema.clone()),
                };
                open_cache(job.region, name, &request)
            }
            None => {
                let request =
                    CacheRequest { order: Some(job.guess_order(id)), ..Default::default() };
                open_cache(job.region, &job.spare_name(id), &request)
            }
        }?;
        Ok(Self {
            job,
            id,
            described,
            cache,
            lost: Some(0),
            suspects: Vec::new(),
            losses: Vec::new(),
            rebuilt: Vec::new(),
            not_rebuilt: Vec::new(),
        })
    }

    fn take_part(&mut self, part: &OfflinePartition) -> Result<()> {
        let pages = self.job.offline.pages_of(part);
        let before = self.cache.entries.sum();
        let summary = pages.summarize();
        for fault in &summary.faults {
            self.note(fault);
        }
        let has_hole = with_layout!(self.cache, L => pages.rescue::<L>(&summary, self))?;
        let found = self.cache.entries.sum() - before;
        let lost = match &summary.meta {
            Some(meta) if found > meta.entries => {
                let (counted, partition) = (meta.entries, part.partition);
                self.note(&Error::corrupted(format_args!(
                    "partition {partition} counts {counted} entries, and {found} were found"
                )));
                self.job.offline.faults.set_out_of_date();
                None
            }
            Some(meta) => Some(meta.entries - found),
            None => (!has_hole).then_some(self.suspects.len() as u64),
        };
        self.lost = self.lost.zip(lost).map(|(sum, lost)| sum.saturating_add(lost));
        self.losses
            .extend(self.suspects.drain(..).filter(|it| lost != Some(0) && it.has_any_value()));
        Ok(())
    }

    fn note(&self, fault: &Error) {
        self.job.offline.faults.note(self.job.contents.add_context(self.id, fault));
    }

    /// The key's partition in the old region, if the cache's number of partitions is known.
    fn partition_of(&self, key: &[u8]) -> Option<usize> {
        self.described.map(|_| self.cache.partition_of(key))
    }

    fn being_filled(&self) -> impl Iterator<Item = usize> {
        let all = &self.job.contents.being_filled;
        all.range((self.id, 0)..=(self.id, usize::MAX)).map(|&(_, partition_index)| partition_index)
    }

    /// A partition that a stream left unfinished must not answer reads in the new region either.
    fn mark_being_filled(&self) {
        for partition_index in self.being_filled() {
            self.set_state(partition_index, PartitionState::Filling, Position::NONE);
        }
    }

    /// A cache whose settings are lost has other partitions than it had, and is left as it is.
    fn set_state(&self, partition_index: usize, state: PartitionState, position: Position) {
        let (region, cache) = (self.job.region, &self.cache);
        if self.described.is_some() && partition_index < cache.partition_count() {
            let position = Some(position);
            let transition =
                Transition { cache: cache.id(), partition_index, state, position, empties: false };
            apply_transition(region, &region.lock_exclusive(), cache, transition);
        }
    }

    fn schema(&self) -> Option<&'a Schema> {
        Some(&self.described?.table.as_ref()?.schema)
    }

    fn write(&mut self, key: &[u8], value: Option<Value<'_>>) -> Result<()> {
        let bytes = value.map_or(&[][..], |value| value.bytes);
        if bytes.len() > self.job.region.max_value_len {
            let len = bytes.len();
            let cause = format_args!("a value of {len} bytes needs a max_size of four times that");
            return Err(Error::invalid_argument(cause));
        }
        if let Some(Err(misfit)) =
            self.schema().filter(|_| value.is_some()).map(|it| it.check(bytes))
        {
            self.note(&misfit);
            self.losses.push(facts! { "key": key });
            return Ok(());
        }
        let cache = &self.cache;
        with_locked_key(self.job.region, cache, key, bytes.len(), |session, probe| {
            apply_one(session, cache, probe, value.into())
        })
    }

    fn apply(&mut self, action: Action<'_>) -> Result<()> {
        match action {
            Action::Write(Write { key, value, .. }) => self.write(key, value),
            Action::SetTtl(SetTtl { key, expiry, .. }) => {
                let cache = &self.cache;
                with_locked_key(self.job.region, cache, key, 0, |session, probe| {
                    match current_expiry(session.region, cache, key)? {
                        Some(old) if old.is_timed() => {
                            apply_one(session, cache, probe, Mutation::SetTtl(expiry))
                        }
                        _ => Ok(()),
                    }
                })
            }
            Action::Clear(_) | Action::Transition(_) => Ok(()),
        }
    }

    /// Entries that are out of date may clash in a unique index.
    fn build_indexes(&mut self) -> Result<()> {
        let table = self.described.and_then(|described| described.table.as_ref());
        for (name, definition) in table.into_iter().flat_map(|table| table.definitions()) {
            match create_index(self.job.region, &self.cache, &name, &definition) {
                Ok(()) => self.rebuilt.push(name),
                Err(clash) if matches!(clash.kind(), UniqueViolation | InvalidArgument) => {
                    let (definition, cause) = (Fact::text(definition), Fact::text(clash));
                    self.not_rebuilt
                        .push(facts! { "name": name, "definition": definition, "cause": cause });
                }
                Err(failure) => return Err(failure),
            }
        }
        Ok(())
    }

    fn is_complete(&self) -> bool {
        self.described.is_some()
            && self.lost == Some(0)
            && self.losses.is_empty()
            && self.not_rebuilt.is_empty()
            && self.being_filled().next().is_none()
    }

    fn into_report(self) -> Facts {
        facts! {
            "name": self.cache.name.as_str(),
            "name_and_settings_lost": self.described.is_none(),
            "entries": self.cache.entries.sum(),
            "entries_lost": self.lost.map_or("unknown".into(), Fact::Number),
            "partitions_being_filled": Fact::list(self.being_filled()),
            "losses": Fact::list(self.losses),
            "indexes_rebuilt": Fact::list(self.rebuilt),
            "indexes_not_rebuilt": Fact::list(self.not_rebuilt),
        }
    }
}

impl Finder for Transfer<'_> {
    fn entry(&mut self, key: &[u8], value: Value<'_>, is_orphan: bool) -> Result<()> {
        if is_orphan && read_stored(self.job.region, &self.cache, key, &mut [])?.is_some() {
            return Ok(());
        }
        self.job.advance();
        self.write(key, Some(value))
    }

    fn loss(&mut self, loss: Loss<'_>, cause: Error) {
        self.note(&cause);
        self.suspects.push(match loss {
            Loss::Entry(key) => facts! { "key": key },
            Loss::Node((from, before)) => facts! { "from_key": from, "before_key": before },
        });
    }
}

//! Which caches an offline region has, once its WAL is applied to its catalog.

use std::collections::{BTreeMap, BTreeSet};

use super::describe_wal::lsn_text;
use super::faults::Faults;
use super::offline_region::OfflineRegion;
use crate::engine::page::state::record::{self, Action, SetTtl, Transition, Write};
use crate::engine::page::state::{ClockMark, Note, Settings, decode_notes};
use crate::error::{Error, Result};
use crate::indexing::Table;
use crate::page_store::OfflinePartition;
use crate::rows::{Expiry, INDEX_PARTITION, Value};
use crate::storage::{CacheConfig, CacheId, PartitionState};
use crate::tree::{Finder, KeyOrder, Loss};
use crate::wal::{Lsn, WalItem};

const CATALOG: CacheId = Settings::CATALOG.id;

/// What the catalog says of a cache.
pub struct CatalogEntry {
    pub name: String,
    pub config: CacheConfig,
    pub table: Option<Table>,
}

#[derive(Default)]
pub struct Contents {
    /// A cache whose entry in the catalog is lost has `None`.
    pub caches: BTreeMap<CacheId, Option<CatalogEntry>>,
    /// Where the WAL empties a cache, or one partition of it, for the last time.
    emptied_at: BTreeMap<(CacheId, Option<usize>), Lsn>,
    /// The partitions that a stream was filling.
    pub being_filled: BTreeSet<(CacheId, usize)>,
    /// The caches that the WAL changes.
    pub changed: BTreeSet<CacheId>,
    /// The catalog's entry for the region's clock, still encoded.
    pub mark: Option<Vec<u8>>,
    /// The latest time at which a TTL in the WAL began.
    pub latest_ms: u64,
    /// How many writes the WAL has.
    pub writes: u64,
    /// No entry of the catalog, and no record of the WAL, is missing.
    pub is_whole: bool,
}

impl Contents {
    /// Notes the faults of the catalog and of the WAL.
    pub fn read(offline: &OfflineRegion) -> Result<Self> {
        let mut builder = ContentsBuilder {
            contents: Self { is_whole: true, ..Self::default() },
            entries: BTreeMap::new(),
            written: BTreeSet::new(),
            dropped: BTreeSet::new(),
            faults: &offline.faults,
        };
        if let Some(part) = offline.store.part(CATALOG.0, INDEX_PARTITION) {
            let pages = offline.pages_of(part);
            let summary = pages.summarize();
            for fault in &summary.faults {
                offline.faults.note(in_catalog(fault));
            }
            pages.rescue::<KeyOrder>(&summary, &mut builder)?;
        }
        let noted = decode_notes(offline.store.notes(), |note| {
            if let Note::Partition { cache, partition_index, state, .. } = note {
                builder.note_state(cache, partition_index, state);
            }
            Ok(())
        });
        if let Err(fault) = noted {
            offline.faults.note(fault);
        }
        offline.walk_wal(&mut |at, item| {
            let outcome = match item {
                WalItem::Record(record) => record::decode(record, |action| {
                    builder.apply(at, action);
                    Ok(())
                })
                .map_err(|fault| fault.context(format_args!("at {}", lsn_text(at)))),
                WalItem::Damage(fault) => Err(fault),
                WalItem::Mark(_) | WalItem::Closed => Ok(()),
            };
            if let Err(fault) = outcome {
                offline.faults.note_out_of_date(fault);
                builder.contents.is_whole = false;
            }
            Ok(())
        })?;
        Ok(builder.finish(offline.store.parts().map(|part| CacheId(part.cache))))
    }

    /// Whether the WAL empties a partition after `at`. Without a partition index, only a clear of
    /// the whole cache counts.
    pub fn is_emptied_after(&self, at: Lsn, id: CacheId, partition_index: Option<usize>) -> bool {
        [None, partition_index]
            .iter()
            .any(|&partition_index| self.emptied_at.get(&(id, partition_index)) > Some(&at))
    }

    /// Whether a recovery would keep the pages of `part`.
    pub fn keeps(&self, part: &OfflinePartition) -> bool {
        let id = CacheId(part.cache);
        (id == CATALOG || self.caches.contains_key(&id))
            && !self.is_emptied_after(Lsn::default(), id, Some(part.partition.into()))
    }

    pub fn name_of(&self, id: CacheId) -> Option<&str> {
        Some(&self.caches.get(&id)?.as_ref()?.name)
    }

    /// Adds a cache's name to a fault, which knows only its id.
    pub fn add_context(&self, id: CacheId, fault: &Error) -> Error {
        match self.name_of(id) {
            Some(name) => fault.context(format_args!("in cache {name:?}")),
            None if id == CATALOG => in_catalog(fault),
            None => fault.clone(),
        }
    }
}

fn in_catalog(fault: &Error) -> Error {
    fault.context("in the catalog")
}

struct ContentsBuilder<'a> {
    contents: Contents,
    /// The catalog so far.
    entries: BTreeMap<Vec<u8>, Vec<u8>>,
    written: BTreeSet<CacheId>,
    dropped: BTreeSet<CacheId>,
    faults: &'a Faults,
}

impl ContentsBuilder<'_> {
    fn apply(&mut self, at: Lsn, action: Action<'_>) {
        match action {
            Action::Write(Write { cache: CATALOG, key, value: Some(value) }) => {
                self.entries.insert(key.to_vec(), value.bytes.to_vec());
            }
            Action::Write(Write { cache: CATALOG, key, value: None }) => {
                let gone = self.entries.remove(key).and_then(|it| Settings::decode(&it).ok());
                self.dropped.extend(gone.map(|(settings, _)| settings.id));
            }
            Action::Write(Write { cache, value, .. }) => {
                self.note_write(cache, value.map_or(Expiry::NONE, |value| value.expiry));
            }
            Action::SetTtl(SetTtl { cache, expiry, .. }) => self.note_write(cache, expiry),
            Action::Clear(cache) => {
                self.contents.changed.insert(cache);
                self.contents.emptied_at.insert((cache, None), at);
                self.contents.being_filled.retain(|&(other, _)| other != cache);
            }
            Action::Transition(Transition { cache, partition_index, state, empties, .. }) => {
                self.contents.changed.insert(cache);
                if empties {
                    self.contents.emptied_at.insert((cache, Some(partition_index)), at);
                }
                self.note_state(cache, partition_index, state);
            }
        }
    }

    fn note_state(&mut self, cache: CacheId, partition_index: usize, state: PartitionState) {
        match state {
            PartitionState::Filling => self.contents.being_filled.insert((cache, partition_index)),
            PartitionState::Owning => self.contents.being_filled.remove(&(cache, partition_index)),
        };
    }

    fn note_write(&mut self, cache: CacheId, expiry: Expiry) {
        self.written.insert(cache);
        self.contents.changed.insert(cache);
        self.contents.writes += 1;
        if expiry.is_timed() {
            self.contents.latest_ms = self.contents.latest_ms.max(expiry.start_ms());
        }
    }

    /// `stored` are the caches that have pages.
    fn finish(self, stored: impl Iterator<Item = CacheId>) -> Contents {
        let Self { mut contents, mut entries, written, dropped, faults } = self;
        contents.mark =
            entries.remove(ClockMark::KEY).filter(|mark| ClockMark::decode(mark).is_ok());
        for (name, entry) in entries {
            let name = String::from_utf8(name).map_err(|_| Error::corrupted("a name is wrong"));
            match name.and_then(|name| Ok((name, Settings::decode(&entry)?))) {
                Ok((name, (Settings { id, config, .. }, table))) => {
                    contents.caches.insert(id, Some(CatalogEntry { name, config, table }));
                }
                Err(fault) => {
                    faults.note(in_catalog(&fault));
                    contents.is_whole = false;
                }
            }
        }
        // If nothing is missing, an unknown cache that the WAL writes to was dropped later.
        let written = written.into_iter().filter(|_| !contents.is_whole);
        for id in stored.chain(written).filter(|id| *id != CATALOG && !dropped.contains(id)) {
            contents.caches.entry(id).or_insert(None);
        }
        contents
    }
}

impl Finder for ContentsBuilder<'_> {
    fn entry(&mut self, key: &[u8], value: Value<'_>, _: bool) -> Result<()> {
        self.entries.entry(key.to_vec()).or_insert_with(|| value.bytes.to_vec());
        Ok(())
    }

    fn loss(&mut self, _: Loss<'_>, cause: Error) {
        self.faults.note(in_catalog(&cause));
        self.contents.is_whole = false;
    }
}

//! Working out metrics when they are asked for. None of it holds up a reader or a writer for long.

use std::cell::OnceCell;
use std::collections::BinaryHeap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use fastrand::Rng;
use rustc_hash::FxHashMap;
use xxhash_rust::xxh3::xxh3_64;

use crate::checkpoint::Checkpointer;
use crate::engine::page::state::{Cache, Region};
use crate::error::{Error, Result};
use crate::memory::{Extents, Kind, View};
use crate::metrics::{Event, Metric, Reading};
use crate::page_store::{PageKey, SpaceId};
use crate::rows::used_of_data_page;
use crate::tree::{HashOrder, KeyOrder, Layout};

/// How many pages of a cache its fill is worked out from.
const SAMPLE: usize = 128;

pub fn region_metric(region: &Region, metric: Metric) -> Result<u64> {
    region.health.check_open()?;
    Ok(Collector::new(region, OnceCell::new()).of_region(metric))
}

pub fn cache_metric(region: &Region, cache: &Arc<Cache>, metric: Metric) -> Result<u64> {
    cache.check_open()?;
    Collector::new(region, vec![cache.clone()].into()).of_cache(0, metric).ok_or_else(|| {
        Error::invalid_argument(format_args!("{} is a metric of the region", metric.name()))
    })
}

pub fn all_metrics(region: &Region) -> Result<Vec<Reading>> {
    region.health.check_open()?;
    let collector = Collector::new(region, OnceCell::new());
    let of_region = |&metric| Reading { cache: None, metric, value: collector.of_region(metric) };
    let mut readings: Vec<_> = Metric::ALL.iter().map(of_region).collect();
    // The catalog's own cache comes first.
    for (at, cache) in collector.caches().iter().enumerate().skip(1) {
        readings.extend(Metric::ALL.iter().filter_map(|&metric| {
            let value = collector.of_cache(at, metric)?;
            Some(Reading { cache: Some(cache.name.clone()), metric, value })
        }));
    }
    Ok(readings)
}

/// Works out the metrics of some caches, and does each costly part at most once.
struct Collector<'a> {
    region: &'a Region,
    /// The caches to report on. If none are given, all the region's caches are filled in when needed.
    caches: OnceCell<Vec<Arc<Cache>>>,
    loaded: OnceCell<Vec<Loaded>>,
    fill_factors: OnceCell<Vec<f64>>,
}

impl<'a> Collector<'a> {
    fn new(region: &'a Region, caches: OnceCell<Vec<Arc<Cache>>>) -> Self {
        Self { region, caches, loaded: OnceCell::new(), fill_factors: OnceCell::new() }
    }

    fn caches(&self) -> &[Arc<Cache>] {
        self.caches.get_or_init(|| self.region.catalog.all())
    }

    fn page_size(&self) -> u64 {
        self.region.memory.page_size() as u64
    }

    fn of_region(&self, metric: Metric) -> u64 {
        let Region { memory, catalog, persistent, .. } = self.region;
        let persistent = persistent.as_ref();
        let checkpointer = self.region.checkpointer();
        let sum_from =
            |first| (first..self.caches().len()).filter_map(|at| self.of_cache(at, metric)).sum();
        let stored = |get: fn(&Checkpointer) -> u64| checkpointer.map_or(0, get);
        let wal = self.region.wal();
        match metric {
            Metric::Entries => sum_from(1),
            Metric::Hits => catalog.count_of(Event::Hit),
            Metric::Misses => catalog.count_of(Event::Miss),
            Metric::EntriesEvicted => catalog.count_of(Event::Evicted),
            Metric::EntriesExpired => catalog.count_of(Event::Expired),
            Metric::PageSizeBytes => self.page_size(),
            Metric::PagesUsed if checkpointer.is_none() => memory.frames_in_use().into(),
            Metric::PagesUsed | Metric::PagesFree | Metric::StoredBytes => sum_from(0),
            Metric::FillPercent => {
                let pages = (0..self.caches().len()).map(|at| self.pages_used(at) as f64);
                let filled: f64 =
                    pages.clone().zip(self.fill_factors()).map(|(all, fill)| all * fill).sum();
                percent(filled / pages.sum::<f64>().max(1.0))
            }
            Metric::PagesRead => memory.pages_read_and_replaced().0,
            Metric::PagesWritten => stored(|it| it.store.pages_written()),
            Metric::PagesReplaced => memory.pages_read_and_replaced().1,
            Metric::MemoryMaxBytes => memory.usage().max,
            Metric::MemoryPagesBytes => memory.usage().pages,
            Metric::MemoryDirtyBytes => memory.usage().dirty,
            Metric::MemoryCheckpointBufferBytes => memory.usage().copies,
            Metric::MemoryDeltaIndexBytes => memory.usage().indexes,
            Metric::MemoryOverheadBytes => memory.usage().overhead,
            Metric::MemoryFreeBytes => memory.usage().free(),
            Metric::LogBytes => wal.map_or(0, |wal| wal.kept_bytes()),
            Metric::LogSyncs => wal.map_or(0, |wal| wal.syncs().count()),
            Metric::LogSyncTimeUs => wal.map_or(0, |wal| wal.syncs().total_us()),
            Metric::RecordsReplayed => {
                persistent.and_then(|it| it.records_replayed.get().copied()).unwrap_or(0)
            }
            Metric::Checkpoints => stored(|it| it.finished.count()),
            Metric::CheckpointTimeUs => stored(|it| it.finished.total_us()),
            Metric::LastCheckpoint => stored(|it| it.store.last_checkpoint()),
            Metric::LastCheckpointTimeUs => stored(|it| it.finished.last_us()),
            Metric::ThrottledTimeUs => stored(|it| it.throttled.total_us()),
            Metric::BackupPagesLeft => stored(|it| it.store.backup_pages_left()),
            Metric::CompactionPagesLeft => {
                persistent.map_or(0, |it| it.compactions.pages_left.load(Relaxed))
            }
        }
    }

    /// Gives `None` for a metric that only the region has.
    fn of_cache(&self, at: usize, metric: Metric) -> Option<u64> {
        let cache = &*self.caches()[at];
        Some(match metric {
            Metric::Entries => cache.entries.sum(),
            Metric::Hits => cache.events.sum(Event::Hit),
            Metric::Misses => cache.events.sum(Event::Miss),
            Metric::EntriesEvicted => cache.events.sum(Event::Evicted),
            Metric::EntriesExpired => cache.events.sum(Event::Expired),
            Metric::PagesUsed => self.pages_used(at),
            Metric::PagesFree => Stored::of(cache).free,
            Metric::FillPercent => percent(self.fill_factors()[at]),
            Metric::MemoryPagesBytes => self.loaded()[at].count * self.page_size(),
            Metric::StoredBytes => {
                let Stored { files, used, free } = Stored::of(cache);
                (files + used + free) * self.page_size()
            }
            _ => return None,
        })
    }

    fn pages_used(&self, at: usize) -> u64 {
        match self.region.checkpointer() {
            Some(_) => Stored::of(&self.caches()[at]).used,
            None => self.loaded()[at].count,
        }
    }

    /// The pages that each cache has in memory. One search of the frames serves all caches.
    fn loaded(&self) -> &[Loaded] {
        self.loaded.get_or_init(|| {
            let mut owners: FxHashMap<SpaceId, usize> = FxHashMap::default();
            let mut extents = Extents::default();
            for (at, cache) in self.caches().iter().enumerate() {
                for (_, root, partition) in cache.partitions() {
                    owners.insert(root.space(), at);
                    extents.add(root.space(), partition.heap.space().map(|space| space.pages()));
                }
            }
            let mut all = vec![Loaded::default(); self.caches().len()];
            for key in self.region.memory.loaded_keys(&extents) {
                all[owners[&key.space()]].add(key);
            }
            all
        })
    }

    /// The fill factor of each cache, from a sample. Pages that cannot be read are left out.
    fn fill_factors(&self) -> &[f64] {
        let fill = |at: usize| {
            let sample = match self.region.checkpointer() {
                Some(_) => self.sample_of_files(&self.caches()[at]),
                None => self.loaded()[at].sorted_sample(),
            };
            let copies = sample.into_iter().filter_map(|key| self.region.memory.try_copy_page(key));
            let fill_factors: Vec<_> = copies.filter_map(|page| fill_of(page.view())).collect();
            fill_factors.iter().sum::<f64>() / fill_factors.len().max(1) as f64
        };
        self.fill_factors.get_or_init(|| (0..self.caches().len()).map(fill).collect())
    }

    /// A stratified sample: one page in use from each of some equal stretches of the cache's files.
    fn sample_of_files(&self, cache: &Cache) -> Vec<PageKey> {
        let used = Stored::of(cache).used;
        let mut rng = Rng::with_seed(0);
        let stretch = used.div_ceil(SAMPLE as u64).max(1);
        let mut ranks = (0..).map(|at| at * stretch + rng.u64(..stretch)).peekable();
        let (mut sample, mut passed) = (Vec::new(), 0);
        for (_, root, partition) in cache.partitions() {
            let Some((allocated, free)) = partition.heap.stored_pages() else { continue };
            let end = passed + u64::from(allocated.saturating_sub(free));
            let pages = OnceCell::new();
            while let Some(rank) = ranks.next_if(|&rank| rank < end) {
                let used = || partition.heap.used_pages(&self.region.memory).unwrap_or_default();
                let index = pages.get_or_init(used).nth((rank - passed) as u32);
                sample.extend(index.map(|index| PageKey::new(root.space(), index)));
            }
            passed = end;
        }
        sample
    }
}

/// The pages of a cache that are in memory.
#[derive(Clone, Default)]
struct Loaded {
    count: u64,
    /// The pages with the lowest hashes: the same ones, in whatever order they are found.
    sample: BinaryHeap<(u64, PageKey)>,
}

impl Loaded {
    fn add(&mut self, key: PageKey) {
        self.count += 1;
        let drawn = (xxh3_64(&key.0.to_le_bytes()), key);
        if self.sample.len() < SAMPLE {
            self.sample.push(drawn);
        } else if let Some(mut highest) = self.sample.peek_mut().filter(|it| drawn < **it) {
            *highest = drawn;
        }
    }

    fn sorted_sample(&self) -> Vec<PageKey> {
        self.sample.clone().into_sorted_vec().into_iter().map(|(_, key)| key).collect()
    }
}

/// The pages of a cache's files.
#[derive(Default)]
struct Stored {
    files: u64,
    used: u64,
    free: u64,
}

impl Stored {
    fn of(cache: &Cache) -> Self {
        let pages = cache.partitions().filter_map(|(_, _, it)| it.heap.stored_pages());
        pages.fold(Self::default(), |sum, (allocated, free)| Self {
            files: sum.files + 1,
            used: sum.used + u64::from(allocated.saturating_sub(free)),
            free: sum.free + u64::from(free),
        })
    }
}

fn percent(share: f64) -> u64 {
    (100.0 * share).round() as u64
}

/// The share of a page's room that is taken.
fn fill_of(page: View<'_>) -> Option<f64> {
    let (used, room) = match Kind::of(page)? {
        Kind::Data => (used_of_data_page(page), page.size()),
        Kind::Overflow => (1, 1),
        Kind::HashNode => HashOrder::fill(page),
        Kind::KeyNode => KeyOrder::fill(page),
        Kind::Meta | Kind::ReuseTrunk => return None,
    };
    Some((used as f64 / room.max(1) as f64).min(1.0))
}

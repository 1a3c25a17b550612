//! Every metric, declared once. The C ABI, Prometheus, JMX and `docs/operations.md` follow from here.

#[derive(PartialEq)]
enum Kind {
    Counter,
    Gauge,
}

/// What has the metric. The region has every one.
#[derive(PartialEq)]
enum Scope {
    Region,
    Both,
}

macro_rules! declare {
    ($($variant:ident = $name:literal, $kind:ident, $scope:ident, $help:literal;)*) => {
        /// A figure that a region reports, and in some cases each of its caches.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum Metric {
            $(#[doc = $help] $variant),*
        }

        impl Metric {
            /// Every metric.
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            /// The metric's name in every language, such as `pages_used`. It can be parsed back.
            pub fn name(self) -> &'static str {
                [$($name),*][self as usize]
            }

            /// What the metric means, in a sentence.
            pub fn help(self) -> &'static str {
                [$($help),*][self as usize]
            }

            /// Whether the metric starts at zero when the region opens, and only grows.
            pub fn is_counter(self) -> bool {
                [$(Kind::$kind),*][self as usize] == Kind::Counter
            }

            /// Whether each cache has the metric too.
            pub fn is_of_caches(self) -> bool {
                [$(Scope::$scope),*][self as usize] == Scope::Both
            }

            /// The name and the help, for C.
            pub(crate) fn texts_with_nul(self) -> [&'static str; 2] {
                [$([concat!($name, "\0"), concat!($help, "\0")]),*][self as usize]
            }
        }
    };
}

declare! {
    Entries = "entries", Gauge, Both, "Entries, with those that have just expired.";
    Hits = "hits", Counter, Both, "Look-ups that found their key.";
    Misses = "misses", Counter, Both, "Look-ups that did not.";
    EntriesEvicted = "entries_evicted", Counter, Both, "Entries removed to make room.";
    EntriesExpired = "entries_expired", Counter, Both, "Entries removed because their time was up.";

    PageSizeBytes = "page_size_bytes", Gauge, Region, "The size of a page.";
    PagesUsed = "pages_used", Gauge, Both,
        "Pages that hold data or structure, in memory or on disk; not free ones.";
    PagesFree = "pages_free", Gauge, Both, "Pages in the files that wait to be used again.";
    FillPercent = "fill_percent", Gauge, Both, "How full the pages in use are, from a sample.";
    PagesRead = "pages_read", Counter, Region, "Pages read from disk.";
    PagesWritten = "pages_written", Counter, Region, "Pages written to disk, not counting merges.";
    PagesReplaced = "pages_replaced", Counter, Region,
        "Pages that left memory to make room for others.";

    MemoryMaxBytes = "memory_max_bytes", Gauge, Region, "All the memory that the region may use.";
    MemoryPagesBytes = "memory_pages_bytes", Gauge, Both, "Memory that holds pages.";
    MemoryDirtyBytes = "memory_dirty_bytes", Gauge, Region,
        "The part of the pages' memory that has yet to be written.";
    MemoryCheckpointBufferBytes = "memory_checkpoint_buffer_bytes", Gauge, Region,
        "Memory for copies of pages that have changed during a checkpoint.";
    MemoryDeltaIndexBytes = "memory_delta_index_bytes", Gauge, Region,
        "Memory for the indexes of unmerged deltas, and write fingerprints of uncommitted pages.";
    MemoryOverheadBytes = "memory_overhead_bytes", Gauge, Region,
        "Memory set aside for latches, tables and buffers.";
    MemoryFreeBytes = "memory_free_bytes", Gauge, Region, "Memory that is not in use.";

    StoredBytes = "stored_bytes", Gauge, Both,
        "The size of the partitions' files once all is written and merged.";
    LogBytes = "log_bytes", Gauge, Region, "The WAL that is kept for recovery.";
    LogSyncs = "log_syncs", Counter, Region, "Syncs of the WAL.";
    LogSyncTimeUs = "log_sync_time_us", Counter, Region, "Time spent in syncs of the WAL.";
    RecordsReplayed = "records_replayed", Gauge, Region, "WAL records that were replayed at open.";
    Checkpoints = "checkpoints", Counter, Region, "Checkpoints finished.";
    CheckpointTimeUs = "checkpoint_time_us", Counter, Region,
        "Time from the start to the commit of checkpoints.";
    LastCheckpoint = "last_checkpoint", Gauge, Region,
        "The number of the last checkpoint, counted from the region's creation.";
    LastCheckpointTimeUs = "last_checkpoint_time_us", Gauge, Region,
        "How long the last checkpoint since the open took.";
    ThrottledTimeUs = "throttled_time_us", Counter, Region,
        "Time that writers were held back for checkpoints, summed over threads.";
    BackupPagesLeft = "backup_pages_left", Gauge, Region,
        "Pages that the backups under way have yet to copy.";
    CompactionPagesLeft = "compaction_pages_left", Gauge, Region,
        "Pages that the compaction under way has yet to look at.";
}

#[cfg(test)]
mod tests {
    use std::{env, fs};

    use super::*;

    #[test]
    fn the_manual_lists_every_metric() {
        const START: &str = "cargo test --lib metrics -->\n";
        const END: &str = "<!-- End of the generated part. -->";
        let path = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/operations.md");
        let page = fs::read_to_string(path).unwrap();
        let mut table =
            "\n| name | kind | per cache | meaning |\n| --- | --- | --- | --- |\n".to_owned();
        for metric in Metric::ALL {
            let kind = if metric.is_counter() { "counter" } else { "gauge" };
            let per_cache = if metric.is_of_caches() { "yes" } else { "" };
            table +=
                &format!("| `{}` | {kind} | {per_cache} | {} |\n", metric.name(), metric.help());
        }
        let (before, after) = (page.split_once(START).unwrap().0, page.split_once(END).unwrap().1);
        let current = format!("{before}{START}{table}\n{END}{after}");
        if env::var_os("PAGEMEM_UPDATE").is_some() {
            fs::write(path, &current).unwrap();
        }
        assert!(
            fs::read_to_string(path).unwrap() == current,
            "docs/operations.md is out of date; run: PAGEMEM_UPDATE=1 cargo test --lib metrics"
        );
    }
}

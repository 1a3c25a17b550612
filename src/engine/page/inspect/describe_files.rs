//! Reports on a region's manifest and on the files that it lists.

use super::contents::Contents;
use super::describe_wal::lsn_text;
use super::offline_region::OfflineRegion;
use super::report::{Fact, Facts, Verdict, facts};
use crate::error::Result;
use crate::page_store::OfflinePartition;
use crate::storage::CacheId;
use crate::wal::{Lsn, Segments};

/// The format, the last checkpoint, and the sizes of the files.
pub fn describe_region(offline: &OfflineRegion) -> Result<Facts> {
    let store = &offline.store;
    let manifest = store.manifest();
    let (main_bytes, delta_bytes) = store.sizes();
    let (wal_bytes, archive_bytes) = Segments::list(&*offline.disk)?.sizes()?;
    Ok(facts! {
        "format_version": manifest.map(|it| it.format_version),
        "region_id": manifest.map(|it| format!("{:016x}", it.region_id)),
        "page_size": Fact::Size(store.page_size() as u64),
        "last_checkpoint": manifest.map(|it| it.checkpoint),
        "last_checkpoint_at": store.manifest_written_at().map(Fact::Time),
        "partition_files": Fact::Size(main_bytes),
        "delta_files": Fact::Size(delta_bytes),
        "log_files": Fact::Size(wal_bytes),
        "archive_files": Fact::Size(archive_bytes),
    })
}

/// What the manifest lists, with the caches' names.
pub fn describe_files(offline: &OfflineRegion) -> Result<Verdict> {
    let OfflineRegion { store, faults, .. } = offline;
    let contents = Contents::read(offline)?;
    for part in store.parts() {
        if let Some(fault) = &part.fault {
            faults.note(contents.add_context(CacheId(part.cache), fault));
        }
    }
    let describe_delta = |(file, pages): (String, usize)| facts! { "file": file, "pages": pages };
    let describe_partition = |part: &OfflinePartition| {
        facts! {
            "cache_id": part.cache,
            "cache": contents.name_of(CacheId(part.cache)),
            "partition": part.partition,
            "space": part.id.0,
            "pages": part.pages,
            "file": part.file_name(),
        }
    };
    let manifest = store.manifest();
    let facts = describe_region(offline)?.and(facts! {
        "replay_from": manifest.map(|it| lsn_text(Lsn(it.replay_from))),
        "repair_from": manifest.and_then(|it| it.repair_from).map(|from| lsn_text(Lsn(from))),
        "deltas": Fact::list(store.deltas().map(describe_delta)),
        "partitions": Fact::list(store.parts().map(describe_partition)),
        "faults": faults.list(),
    });
    Ok(Verdict { facts, is_good: faults.count() == 0 })
}

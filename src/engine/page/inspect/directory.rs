//! The real directories that the command reads, and that a salvage fills.

use std::path::Path;
use std::sync::Arc;

use super::offline_region::OfflineRegion;
use super::report::{Progress, Verdict};
use super::salvage::salvage;
use crate::disk::{Disk, RealDisk, is_incidental};
use crate::error::{Error, Result};
use crate::page_store::MANIFEST;
use crate::storage::RegionConfig;

/// The folder in a salvage's target in which the new region is built, so that an interrupted salvage
/// leaves nothing that opens.
const UNFINISHED_SALVAGE: &str = "unfinished-salvage";

/// Opens a directory for reading, and keeps writers out. Gives `None` if `path` is not a directory.
pub fn open_directory(path: &Path) -> Result<Option<Arc<dyn Disk>>> {
    if path.metadata().map_or(matches!(path.try_exists(), Ok(false)), |it| !it.is_dir()) {
        return Ok(None);
    }
    Ok(Some(Arc::new(RealDisk::open_read_only(path)?)))
}

/// Copies what can be read in `source` into a region at `to`, which must be missing or empty.
/// `config_at` gives the configuration of a new region at a path.
pub fn salvage_into(
    source: Arc<dyn Disk>,
    to: &Path,
    config_at: impl FnOnce(&Path) -> Result<RegionConfig>,
    progress: &Progress<'_>,
) -> Result<Verdict> {
    let mut files = to.read_dir().into_iter().flatten().flatten();
    if to.is_file() || files.any(|it| !is_incidental(&it.file_name().to_string_lossy())) {
        return Err(Error::invalid_argument(format_args!(
            "a salvage needs a directory that is missing or empty, and {to:?} is neither"
        )));
    }
    let offline = OfflineRegion::open(source)?;
    let disk = RealDisk::open_for_copy(to, &*offline.disk)?;
    let target = config_at(&to.join(UNFINISHED_SALVAGE))?;
    // The manifest is moved last, as nothing opens without it.
    let outcome = salvage(&offline, target, progress)
        .and_then(|verdict| disk.move_up(UNFINISHED_SALVAGE, MANIFEST).map(|()| verdict));
    outcome.map_err(|cause| cause.context("the salvage did not finish"))
}

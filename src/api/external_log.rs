//! A region whose host keeps the log.

use super::Region;
use crate::error::Result;
use crate::storage::Progress;

/// With `wal_mode=none` a crash takes a region back to its last checkpoint. A host with a log of its
/// own, such as Raft's, gives each batch [the index of its entry](super::Batch::set_applied), and
/// learns here where to go on.
///
/// ```
/// use pagemem::{Options, Region, WalMode};
///
/// # let directory = tempfile::tempdir()?;
/// let region = Region::open(&Options::new().path(directory.path()).wal_mode(WalMode::None))?;
/// let stock = region.cache("stock", &Options::new())?;
/// let mut batch = region.batch()?;
/// batch.put(&stock, "bolts", "40")?;
/// batch.set_applied(7, 1)?;
/// batch.commit()?;
/// assert_eq!((region.progress(7)?.applied, region.progress(7)?.durable), (1, 0));
///
/// region.checkpoint()?;
/// assert_eq!(region.progress(7)?.durable, 1);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
impl Region {
    /// The applied and the durable index of a group. Both are zero for an unknown group.
    pub fn progress(&self, group: u64) -> Result<Progress> {
        self.with_engine(|engine| engine.external_log()?.progress(group))
    }

    /// The progress of every group that has an applied or a durable index, sorted by group.
    pub fn groups(&self) -> Result<Vec<Progress>> {
        self.with_engine(|engine| engine.external_log()?.groups())
    }

    /// Sets a group's applied index back to zero, and leaves all entries as they are. A checkpoint that
    /// holds any later write holds this change too.
    pub fn forget_group(&self, group: u64) -> Result<()> {
        self.with_engine(|engine| engine.external_log()?.forget_group(group))
    }
}

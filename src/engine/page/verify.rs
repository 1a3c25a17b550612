//! Checking every page, tree and list of a region, while writers wait.

use super::cache::{Cache, with_layout};
use super::partition::{META_PAGE, Meta, Partition};
use super::region::Region;
use crate::error::{Error, Result};
use crate::rows::Audit;
use crate::store::PageKey;
use crate::tree::Census;

impl Region {
    pub fn verify(&self) -> Result<()> {
        let _shut = self.gate.shut();
        self.gate.check_open()?;
        let mut pages = 0;
        for cache in self.catalog.all() {
            cache.check_usable()?;
            pages +=
                self.verify_cache(&cache).map_err(|fault| self.add_leak(cache.blame(&fault)))?;
        }
        let in_use = u64::from(self.memory.frames_in_use());
        if self.checkpointer.is_none() && pages != in_use {
            let fault = format_args!("{in_use} pages are in use, and {pages} have an owner");
            return Err(Error::corrupted(fault));
        }
        Ok(())
    }

    /// A page without an owner says nothing of the damaged file that is the cause.
    fn add_leak(&self, fault: Error) -> Error {
        match &*self.leaked_by.lock() {
            Some(cause) => Error::new(
                fault.kind(),
                format_args!("{fault}; damage has kept pages from being freed: {cause}"),
            ),
            None => fault,
        }
    }

    /// Gives the number of the cache's pages.
    fn verify_cache(&self, cache: &Cache) -> Result<u64> {
        let (mut pages, mut entries) = (0, 0);
        for (place, root, partition) in cache.partitions() {
            pages += self.verify_partition(cache, place, root, partition)?;
            entries += partition.entries();
        }
        match cache.entries.sum() {
            counted if counted == entries => Ok(pages),
            counted => {
                Err(Error::corrupted(format_args!("it counts {counted} entries of {entries}")))
            }
        }
    }

    fn verify_partition(
        &self,
        cache: &Cache,
        place: usize,
        root: PageKey,
        partition: &Partition,
    ) -> Result<u64> {
        let mut audit = Audit::new(&self.memory, &partition.heap);
        if let Some(checkpointer) = &self.checkpointer {
            audit.own(META_PAGE)?;
            if partition.is_stored() {
                Meta::load(&checkpointer.store, root.space())?;
            }
        }
        let placement = |key: &[u8]| (cache.place_of(key) == place).then(|| cache.probe(key).hash);
        let Census { entries, filings } =
            with_layout!(cache, L => self.tree::<L>(root).audit(&mut audit, &placement))?;
        let counted = partition.entries();
        if counted != entries {
            let fault = format_args!("its tree has {entries} entries, and {counted} are counted");
            return Err(audit.fault(root.index(), fault));
        }
        if partition.deadlines.audit(&mut audit)? != filings {
            let index = partition.deadlines.root().unwrap_or(root.index());
            return Err(audit.fault(index, "the tree of deadlines differs from the rows"));
        }
        audit.finish()
    }
}

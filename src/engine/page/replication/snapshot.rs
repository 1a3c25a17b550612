//! A partition's entries as they were at one moment, read while writes go on.

use std::mem;

use crate::allocator::Shared;
use crate::checkpoint::Exclusive;
use crate::engine::page::read::Cursor;
use crate::engine::page::state::{BeforeImage, BeforeImages, Cache, Partition, Region};
use crate::error::{self, Result};
use crate::rows::Value;

pub struct Snapshot {
    partition: Shared<Partition>,
    before_images: Shared<BeforeImages>,
    cursor: Cursor,
    has_passed_all: bool,
    /// Whether there were before-images when the stream last asked.
    has_kept: bool,
}

impl Snapshot {
    pub fn take(
        region: &Region,
        exclusive: &Exclusive<'_>,
        cache: &Cache,
        partition_index: usize,
    ) -> Result<Self> {
        let before_images = error::shared(BeforeImages::new(region.before_image_budget.clone()))?;
        let partition = cache.partition(partition_index);
        partition.replica.add_before_images(exclusive, before_images.clone())?;
        let cursor = Cursor::new(cache).within(partition_index);
        Ok(Self {
            partition: partition.clone(),
            before_images,
            cursor,
            has_passed_all: false,
            has_kept: false,
        })
    }

    /// Shows `take` the next entry, if this step finds one. Tells whether there are more steps.
    pub fn step(
        &mut self,
        region: &Region,
        cache: &Cache,
        take: impl FnOnce(&[u8], Value<'_>) -> Result<()>,
    ) -> Result<bool> {
        // Before-images go first, since they take memory.
        if mem::take(&mut self.has_kept) || self.has_passed_all {
            let entry = self.before_images.take_one()?;
            let Some(BeforeImage { key, value, expiry }) = entry else {
                return Ok(!self.has_passed_all);
            };
            self.has_kept = true;
            return take(&key, Value { bytes: &value, expiry }).map(|()| true);
        }
        let Some((key, value)) = self.cursor.next_with_expiry(region, cache)? else {
            self.has_passed_all = true;
            return self.before_images.pass_all().map(|()| true);
        };
        let probe = cache.probe(key);
        let (is_unchanged, has_kept) = self.before_images.pass(cache, probe)?;
        self.has_kept = has_kept;
        if is_unchanged { take(key, value).map(|()| true) } else { Ok(true) }
    }
}

impl Drop for Snapshot {
    fn drop(&mut self) {
        self.partition.replica.remove_before_images(&self.before_images);
    }
}

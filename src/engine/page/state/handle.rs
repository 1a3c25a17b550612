//! One cache of one region.

use std::sync::Arc;

use super::cache::Cache;
use super::region::Region;

#[derive(Clone)]
pub struct CacheHandle {
    pub region: Arc<Region>,
    pub cache: Arc<Cache>,
}

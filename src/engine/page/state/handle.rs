//! A cache together with its region, which is what the storage API's traits are implemented on.

use std::sync::Arc;

use super::cache::Cache;
use super::region::Region;

#[derive(Clone)]
pub struct CacheHandle {
    pub region: Arc<Region>,
    pub cache: Arc<Cache>,
}

//! Reading the metrics of regions and caches.

use super::{Cache, Region};
use crate::error::Result;
use crate::metrics::{Metric, Reading};

impl Region {
    /// The current value of a metric.
    pub fn metric(&self, metric: Metric) -> Result<u64> {
        self.with_engine(|engine| engine.metric(metric))
    }

    /// Every metric of the region, and then those of each cache by name.
    ///
    /// ```
    /// use pagemem::{Options, Region, prometheus_text};
    ///
    /// let region = Region::open(&Options::new().max_size(4 << 20))?;
    /// region.cache("users", &Options::new())?.get("ada")?;
    ///
    /// let text = prometheus_text(&[(None, &region.metrics()?)]);
    /// assert!(text.contains("\npagemem_cache_misses_total{cache=\"users\"} 1\n"));
    /// # Ok::<(), pagemem::Error>(())
    /// ```
    pub fn metrics(&self) -> Result<Vec<Reading>> {
        self.with_engine(|engine| engine.metrics())
    }
}

impl Cache {
    /// The current value of a metric that [caches have](Metric::is_of_caches).
    pub fn metric(&self, metric: Metric) -> Result<u64> {
        self.with_parts(|parts| parts.storage.metric(metric))
    }
}

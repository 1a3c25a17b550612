//! The figures that regions and caches report, and the counters behind them.

mod counter;
mod prometheus;
mod table;

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

pub use counter::{Counter, Event, Events};
pub use prometheus::prometheus_text;
pub use table::Metric;

/// The value that a metric had.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Reading {
    /// The name of the cache, or `None` for the region as a whole.
    pub cache: Option<String>,
    /// What was measured.
    pub metric: Metric,
    /// In the unit that the metric's name ends with.
    pub value: u64,
}

/// How often something slow was done, and for how long.
#[derive(Default)]
pub struct Timer {
    count: AtomicU64,
    total_us: AtomicU64,
    last_us: AtomicU64,
}

impl Timer {
    pub fn add(&self, time: Duration) {
        let us = time.as_micros() as u64;
        self.total_us.fetch_add(us, Relaxed);
        self.last_us.store(us, Relaxed);
        self.count.fetch_add(1, Relaxed);
    }

    pub fn count(&self) -> u64 {
        self.count.load(Relaxed)
    }

    pub fn total_us(&self) -> u64 {
        self.total_us.load(Relaxed)
    }

    pub fn last_us(&self) -> u64 {
        self.last_us.load(Relaxed)
    }
}

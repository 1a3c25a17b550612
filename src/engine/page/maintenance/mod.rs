//! Work on a region as a whole that changes no entry.

mod backup;
mod compaction;
mod metrics;
mod verify;
mod warm_up;

pub use backup::backup;
pub use compaction::compact;
#[cfg(test)]
pub use compaction::shorten_at_once;
pub use metrics::{all_metrics, cache_metric, region_metric};
pub use verify::verify;
#[cfg(feature = "cli")]
pub use verify::{verify_index, verify_partition};
pub use warm_up::warm_up;

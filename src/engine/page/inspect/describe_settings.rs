//! A cache's settings, for `pagemem info` and for the header of a dump.

use super::report::{Fact, Facts, facts};
use crate::storage::{CacheConfig, Order};

pub fn describe_settings(config: CacheConfig) -> Facts {
    facts! {
        "order": Fact::text(config.order),
        "partitions": config.partitions,
        "ttl_ms": config.ttl.ms(),
        "ttl_from": config.ttl.ms().map(|_| Fact::text(config.ttl_from)),
    }
}

/// The options, by name and as text, in which `config` differs from a plain cache in key order.
pub fn settings_as_options(config: CacheConfig) -> Vec<(&'static str, String)> {
    let as_options = |config: CacheConfig| {
        [
            ("order", config.order.to_string()),
            ("partitions", config.partitions.to_string()),
            ("ttl", config.ttl.ms().map_or("none".to_owned(), |ms| format!("{ms}ms"))),
            ("ttl_from", config.ttl_from.to_string()),
        ]
    };
    let plain = as_options(CacheConfig::new(Order::Key, 1));
    as_options(config).into_iter().filter(|option| !plain.contains(option)).collect()
}

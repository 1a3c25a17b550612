//! The page engine: caches as B+Trees and rows in page memory, with a WAL and checkpoints.

// From the top layer down: a module uses only those in later groups, as tests/layers.rs checks.
#[cfg(test)]
mod tests;

#[cfg(feature = "cli")]
pub mod inspect;

mod region_api;

mod cache_api;

mod replication;

mod maintenance;

mod recovery;

mod ddl;

mod write;

mod read;

mod state;

pub use region_api::open;

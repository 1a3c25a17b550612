//! The store as a whole, through the public API. Each test ends with `verify`.
//!
//! For a long run, `PAGEMEM_TEST_SCALE=n` does n times the random work, and `PAGEMEM_TEST_SEED=n`
//! does other random work.

mod child;
mod support;

mod compaction;
mod crashes;
mod endings;
mod eviction;
mod forged;
mod full;
mod growth;
mod large;
mod listener;
mod model;
mod operations;
mod sizes;
mod threads;
mod together;

//! Creating, clearing and dropping caches, indexes and partitions.

mod caches;
mod discard;
mod index_garbage;
mod indexes;
mod partitions;

#[cfg(test)]
pub use caches::create_cache;
pub use caches::{apply_clear, clear_cache, drop_cache, drop_cache_locked, open_cache};
pub use index_garbage::free_index_garbage;
pub use indexes::{add_column, adopt_table, create_index, drop_index};
pub use partitions::{Authority, apply_transition, change_state, empty_partition};

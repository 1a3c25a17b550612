//! Changing entries. Every change goes through [`apply`](apply::apply).
//!
//! | before `apply` | |
//! | --- | --- |
//! | `single`, `batch`, `ttl` | users' writes, and those of streams |
//! | `admission`, `indexed` | throttling, the checkpoint lock, key locks and build locks |
//! | `full`, `eviction` | making room in a full region |
//! | `expiry`, `expiry_sweep`, `reclaim` | removing entries that have expired or are evicted |
//! | `clock_mark` | storing the region's time |
//!
//! | within `apply` | |
//! | --- | --- |
//! | `session`, `steps` | the write under way, and the keys that it changes |
//! | `index_steps`, `index_trees` | what a write changes in indexes |
//! | `reserve` | taking the room for a batch |
//! | `logging` | the WAL record and the position |

mod admission;
mod apply;
mod batch;
mod clock_mark;
mod eviction;
mod expiry;
mod expiry_sweep;
mod full;
mod index_steps;
mod index_trees;
mod indexed;
mod logging;
mod reclaim;
mod reserve;
mod session;
mod single;
mod steps;
mod ttl;

pub use admission::{drain_writers, with_locked_key};
pub use batch::{commit_batch, commit_supplied};
pub use eviction::with_room_exclusively;
#[cfg(test)]
pub use expiry::expire_all_due;
pub use expiry::{advance_clock, resume_expiry, stop_expiry};
pub use index_trees::{existing_index_root, index_root_for_write, index_tree};
pub use reclaim::remove_if_expired;
pub use session::{Author, Session, with_session};
#[cfg(feature = "cli")]
pub use single::write_key;
pub use single::{apply_one, put_or_remove, put_with_ttl_or_indexes, write_if};
pub use steps::Mutation;
pub use ttl::{renew, set_ttl, start_expiry_if_timed};

//! The engine's data, with methods on that data alone. No entry is read or changed here.

mod before_images;
mod cache;
mod catalog;
mod clock;
mod expiry;
mod fills;
mod groups;
mod handle;
mod indexes;
mod key_locks;
mod meta;
mod notes;
mod partition;
mod position;
pub mod record;
mod region;
mod replica;
mod segment_index;
mod settings;
mod spaces;

pub use before_images::{BeforeImage, BeforeImages};
pub(super) use cache::with_layout;
pub use cache::{Cache, PartitionSlot};
pub use clock::{ClockMark, MAX_DRIFT_MS};
pub use expiry::{Expirer, Pass, Sweep, Urgency};
pub use handle::CacheHandle;
pub use indexes::Indexes;
pub use key_locks::{KeyLocks, LockSet};
pub use meta::{META_PAGE, Meta};
pub use notes::load_notes;
#[cfg(feature = "cli")]
pub use notes::{Note, decode_notes};
pub use partition::Partition;
pub use position::Update;
pub use region::{Persistent, Region};
pub use replica::Epoch;
pub use segment_index::IndexedRecord;
pub use settings::Settings;
pub use spaces::{detach, drop_spaces};

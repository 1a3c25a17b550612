//! What a replicated system needs from the engine. `docs/replication.md` has what users see.
//!
//! 1. Where there is a WAL, a partition's position follows from its records alone. The position moves
//!    under the WAL's lock, and a replay and a supplier work it out again.
//! 2. A partition is marked as being filled before a stream changes it, and as owning after the
//!    stream's last change. Both marks are ordered with the changes, by the WAL or by a checkpoint.
//! 3. While a partition is being filled, only the stream that began last writes to it, and no user can
//!    lock its keys.
//! 4. A supplier holds up no writer, no checkpoint and no segment of the WAL. If the supplier falls too
//!    far behind, it fails.

mod changes;
mod demand;
mod external_log;
mod partitions;
mod snapshot;
mod stream;
mod supply;

pub use external_log::{commit_applied, forget_group};

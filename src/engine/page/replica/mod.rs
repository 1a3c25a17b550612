//! What a replicated system needs from the engine. `docs/replication.md` has what users see.

mod groups;
mod notes;

pub use groups::Groups;

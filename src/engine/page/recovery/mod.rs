//! Opening a region, and replaying its WAL.

mod open;
mod redo;

pub use open::open_region;
#[cfg(feature = "cli")]
pub use open::{resume_clock, validate_page};

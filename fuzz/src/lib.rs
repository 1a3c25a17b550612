//! What the fuzz targets share.
//!
//! An input is not a file, but a few [`Edit`]s to a [`sample`] directory, and a [`Visit`] to the
//! region in it. The target sets the checksums right after the edits, so that they reach the parsers.
//! libFuzzer's panic hook aborts, so a panic is a finding even where the library would catch it.

mod allocator;
mod edit;
pub mod format;
pub mod raft;
pub mod sample;
mod visit;

pub use edit::{Edit, Few, pick};
pub use visit::Visit;

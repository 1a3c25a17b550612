//! Sorted indexes, for any engine that can keep bytes in order.
//!
//! An index has one *index entry* for each entry of its cache. An engine stores them, applies an
//! [`IndexUpdate`](crate::storage::IndexUpdate) together with its write, and scans their keys.

mod cursor;
mod index;
mod key;
mod table;
mod unique;

pub use index::Index;
pub use table::Table;
pub use unique::check_unique;

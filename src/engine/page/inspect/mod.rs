//! What only the command needs: reports, deadlines for dumps, and reading the files of a region that
//! may be too damaged to open. Nothing here changes those files.
//!
//! Lower layers return typed values. This module alone gives them the names that the command prints.

mod contents;
mod deadlines;
mod describe_files;
mod describe_page;
mod describe_settings;
mod describe_wal;
mod directory;
mod faults;
mod offline_region;
mod report;
mod salvage;
mod verify;

pub use describe_files::{describe_files, describe_region};
pub use describe_page::describe_page;
pub use describe_settings::{describe_settings, settings_as_options};
pub use describe_wal::describe_wal;
pub use directory::{open_directory, salvage_into};
pub use offline_region::OfflineRegion;
pub use report::{Fact, Facts, Progress, Verdict, facts};
#[cfg(test)]
pub use salvage::salvage;
pub use verify::list_faults;

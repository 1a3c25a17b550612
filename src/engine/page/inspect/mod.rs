//! What only the command needs: deadlines for dumps, and work on the files of a region that may be
//! too damaged to open. That work never changes those files.

mod contents;
mod deadlines;
mod faults;
mod image;
mod inspect;
mod salvage;

pub use faults::list_faults;
pub use image::Image;
pub use salvage::salvage;

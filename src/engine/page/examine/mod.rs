//! Work on the files of a region that may be too damaged to open. None of it changes them.

mod contents;
mod faults;
mod image;
mod inspect;
mod salvage;

pub use faults::list_faults;
pub use image::Image;
pub use salvage::salvage;

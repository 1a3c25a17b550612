//! Everything that is specific to Linux or to a processor, behind safe functions.
#![allow(unsafe_code)]

pub mod cpu;

pub mod files;

pub mod fork;

#[cfg(not(all(test, loom)))]
pub mod futex;
#[cfg(all(test, loom))]
pub use crate::sync::model::futex;

pub mod limits;

pub mod memory;

pub mod barrier;

pub mod thread;

pub mod time;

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

/// Registers the fork handlers as the library is loaded, and so before the host's. Ours then run last
/// before a fork and first after it, so that the host's may call the library. A failure here is met
/// again by the first call that needs them. The section's number puts this before the constructors of
/// a program that has the static library.
#[used]
#[unsafe(link_section = ".init_array.00099")]
static AT_LOAD: extern "C" fn() = {
    extern "C" fn watch_forks() {
        fork::Process::current();
        let _ = files::close_locks_in_children();
    }
    watch_forks
};

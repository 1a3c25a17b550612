//! Everything that is specific to Linux or to a processor, behind safe functions.
#![allow(unsafe_code)]

pub mod cpu;

pub mod files;

pub mod fork;

pub mod futex;

pub mod limits;

pub mod memory;

pub mod barrier;

pub mod thread;

pub mod time;

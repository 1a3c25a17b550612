//! The C ABI: handles, pointers and status codes around [`crate::api`].
//!
//! cbindgen turns this module into `include/pagemem.h`, in the order of the declarations below, so
//! the comments on public items are written for C programmers.
//!
//! Every call that takes a pointer is `unsafe` for one reason: the header's rule that a pointer is
//! null or valid for its stated length, and that nobody else changes that memory during the call.
//! A handle is never trusted: any value is safe.
#![allow(unsafe_code, non_camel_case_types)]

mod status;

mod error_ids;

mod options;

mod region;

mod cache;

mod get;

mod expiry;

mod cursor;

mod batch;

mod atomic;

mod lock;

mod transaction;

mod listener;

mod row;

mod index;

mod partition;

mod stream;

mod external_log;

mod operations;

mod metrics;

mod messages;

mod raft_log;

mod raft_read;

mod boundary;
mod caller;
mod handles;
mod pointers;

#[cfg(test)]
mod tests;

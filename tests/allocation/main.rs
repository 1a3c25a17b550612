//! What calls take from the heap, and what they do when it refuses.

mod allocator;
mod fixture;
mod peaks;
mod raft_log;
mod refusals;

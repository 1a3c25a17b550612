//! Models of group commit, and of the log as a whole.

mod commit;
mod disk;
mod log;

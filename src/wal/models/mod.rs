//! Models of group commit, and of the WAL as a whole.

mod commit;
mod disk;
mod wal;

//! From options to a Raft log's settings.

use std::time::Duration;

use super::Options;
use super::syntax::{Scope, Value};
use super::table;
use super::units::{MIB, SECOND_MS};
use crate::disk::RealDisk;
use crate::error::{Error, Result};
use crate::raft_log::Config;
use crate::storage::WalMode;

impl Options {
    /// Checks everything, and only then creates and locks the directory.
    pub(crate) fn raft_log_config(&self) -> Result<(RealDisk, Config)> {
        let mut own = self.clone();
        for shared in [table::PATH, table::WAL_MODE, table::WAL_SYNC_INTERVAL] {
            if let Some(value) = own.values.remove(shared.name) {
                shared.check(&value)?;
            }
        }
        own.check(Scope::RaftLog)?;
        let syncs_writes = match self.choice(table::WAL_MODE) {
            None | Some(WalMode::Fsync) => true,
            Some(WalMode::LogOnly) => false,
            Some(WalMode::None) => {
                return Err(Error::invalid_argument("a Raft log's wal_mode is fsync or log-only"));
            }
        };
        let Some(Value::Path(path)) = self.values.get(table::PATH.name) else {
            return Err(Error::invalid_argument("a Raft log needs the option path"));
        };
        let interval_ms = self.number(table::WAL_SYNC_INTERVAL).unwrap_or(SECOND_MS);
        let config = Config {
            segment_size: self.number(table::SEGMENT_SIZE).unwrap_or(8 * MIB) as usize,
            syncs_writes,
            sync_interval: (!syncs_writes).then(|| Duration::from_millis(interval_ms)),
        };
        Ok((RealDisk::open(path)?, config))
    }
}

//! Closing the open databases when the process exits.
//!
//! RocksDB ends its threads in an exit handler. A region that a later handler or a static's destructor
//! closes would wait for those threads forever.

use std::sync::{Arc, Weak};

use super::database::Database;
use crate::sync::Mutex;
use crate::sys::fork::PerProcess;
use crate::sys::thread;

#[derive(Default)]
struct Watched {
    has_handler: bool,
    databases: Vec<Weak<Database>>,
}

static WATCHED: PerProcess<Mutex<Watched>> = PerProcess::new();

/// Handlers run last to first, and RocksDB has registered its own by the time a database is open.
pub fn close_at_exit(database: &Arc<Database>) {
    let mut watched = WATCHED.get().lock();
    watched.has_handler = watched.has_handler || thread::at_exit(close_all);
    watched.databases.retain(|it| it.strong_count() > 0);
    watched.databases.push(Arc::downgrade(database));
}

extern "C" fn close_all() {
    let databases = std::mem::take(&mut WATCHED.get().lock().databases);
    for database in databases.iter().filter_map(Weak::upgrade) {
        // Nobody is left to hear of a failure, and the next open recovers from it.
        let _ = database.close();
    }
}

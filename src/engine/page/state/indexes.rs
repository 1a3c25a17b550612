//! The schema and the indexes of a cache, and the locks that guard them.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use crate::checkpoint::Exclusive;
use crate::error::{Error, Result};
use crate::indexing::{Index, Table};
use crate::sync::{Mutex, RwLock};

/// What a cache with a schema has beside its entries.
pub struct Indexes {
    /// The schema and the list of indexes. It changes only under the exclusive checkpoint lock.
    table: RwLock<Arc<Table>>,
    /// The index that is being built. Eviction and expiry go on meanwhile, and maintain that index.
    building: Mutex<Option<Arc<Index>>>,
    /// Held throughout each change of the table, and while a partition is emptied.
    pub altering: Mutex<()>,
    /// Users' writes hold this lock shared, and the build of an index holds it exclusively.
    pub build_lock: RwLock<()>,
    /// Held to change the tree of names.
    pub naming: Mutex<()>,
    /// The damage that recovery has found in the index partition, until that partition is discarded.
    fenced_by: Mutex<Option<Error>>,
    moved_roots: AtomicU64,
}

impl Indexes {
    pub fn new(table: Table) -> Self {
        Self {
            table: RwLock::new(Arc::new(table)),
            building: Mutex::default(),
            altering: Mutex::default(),
            build_lock: RwLock::default(),
            naming: Mutex::default(),
            fenced_by: Mutex::default(),
            moved_roots: AtomicU64::new(0),
        }
    }

    pub fn table(&self) -> Arc<Table> {
        self.table.read().clone()
    }

    /// Is called after a tree's name leads to its new root, and before the old root is freed.
    pub fn note_moved_root(&self) {
        self.moved_roots.fetch_add(1, SeqCst);
    }

    /// Runs `read`, which looks up a root and reads its tree, until no root has moved meanwhile.
    pub fn with_steady_roots<T>(&self, mut read: impl FnMut() -> T) -> T {
        loop {
            let before = self.moved_roots.load(SeqCst);
            let answer = read();
            if self.moved_roots.load(SeqCst) == before {
                return answer;
            }
        }
    }

    pub fn building(&self) -> Option<Arc<Index>> {
        self.building.lock().clone()
    }

    pub fn begin_build(&self, index: Arc<Index>) {
        *self.building.lock() = Some(index);
    }

    /// Ends a build. Taking the exclusive lock has waited for whoever was maintaining the new index.
    pub fn end_build(&self, _: &Exclusive<'_>) {
        *self.building.lock() = None;
    }

    pub fn set_table(&self, exclusive: &Exclusive<'_>, table: Table) {
        *self.table.write() = Arc::new(table);
        self.end_build(exclusive);
    }

    /// Makes every use of the indexes' trees fail with `damage`. `None` lifts the fence.
    pub fn fence(&self, damage: Option<Error>) {
        *self.fenced_by.lock() = damage;
    }

    pub fn check_usable(&self) -> Result<()> {
        match &*self.fenced_by.lock() {
            Some(damage) => Err(damage.clone()),
            None => Ok(()),
        }
    }
}

//! What a cache with a schema has beside its entries.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use crate::checkpoint::Exclusive;
use crate::error::{Error, Result};
use crate::indexing::{Index, Table};
use crate::sync::{Mutex, RwLock};

/// What a cache with a schema has beside its entries.
pub struct Indexes {
    /// It changes only with the gate shut.
    table: RwLock<Arc<Table>>,
    /// The index that is being built. Eviction and expiry go on meanwhile, and keep it up.
    building: Mutex<Option<Arc<Index>>>,
    /// Held throughout each change of the table, and while a partition is emptied.
    pub altering: Mutex<()>,
    /// Users' writes share it, and a build has it to itself.
    pub build_lock: RwLock<()>,
    /// Held to change the tree of names.
    pub naming: Mutex<()>,
    /// The damage that the opening has found in their partition, until that is discarded.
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

    /// Comes after a tree's name leads to its new root, and before the old one is freed.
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

    /// The exclusive lock has waited for whoever was keeping the index up.
    pub fn end_build(&self, _: &Exclusive<'_>) {
        *self.building.lock() = None;
    }

    pub fn set_table(&self, exclusive: &Exclusive<'_>, table: Table) {
        *self.table.write() = Arc::new(table);
        self.end_build(exclusive);
    }

    /// Makes every use of the trees fail with `damage`, or with none lifts that.
    pub fn fence(&self, damage: Option<Error>) {
        *self.fenced_by.lock() = damage;
    }

    pub fn check_usable(&self) -> Result<()> {
        self.fenced_by.lock().clone().map_or(Ok(()), Err)
    }
}

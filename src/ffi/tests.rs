//! What becomes of a panic in an engine.

use std::ffi::CStr;
use std::process::Command;
use std::sync::Arc;
use std::time::Duration;
use std::{env, ptr};

use super::batch::{pagemem_batch_commit, pagemem_batch_free, pagemem_batch_new};
use super::region::{REGIONS, pagemem_region_close, pagemem_region_open, pagemem_region_verify};
use super::status::{PAGEMEM_INTERNAL_ERROR, PAGEMEM_OK, pagemem_last_error};
use crate::api::Region;
use crate::api::limits::WriteLimit;
use crate::error::{Error, Result};
use crate::locks::Owner;
use crate::metrics::Metric;
use crate::storage::{CacheId, CacheRequest, Engine, Storage, Writes};
use crate::sync::Mutex;
use crate::sys;

/// Panics whenever it is given work, and notes why it was told to fail.
#[derive(Default)]
struct BuggyEngine(Mutex<Vec<String>>);

impl Engine for BuggyEngine {
    fn open_cache(&self, name: &str, _: &CacheRequest) -> Result<Arc<dyn Storage>> {
        panic!("in opening {name}")
    }

    fn with_cache(&self, id: CacheId, _: &mut dyn FnMut(&dyn Storage) -> Result<()>) -> Result<()> {
        panic!("in finding {id:?}")
    }

    fn cache_names(&self) -> Result<Vec<String>> {
        panic!("in listing")
    }

    fn drop_cache(&self, name: &str) -> Result<bool> {
        panic!("in dropping {name}")
    }

    fn commit(&self, writes: &Writes, _: Owner) -> Result<()> {
        panic!("in {} writes", writes.len())
    }

    fn sync(&self) -> Result<()> {
        panic!("in syncing")
    }

    fn checkpoint(&self) -> Result<()> {
        panic!("in a checkpoint")
    }

    fn verify(&self) -> Result<()> {
        panic!("in verifying")
    }

    fn metric(&self, _: Metric) -> Result<u64> {
        panic!("in a metric")
    }

    fn advance_clock(&self, ms: u64) -> Result<()> {
        panic!("in {ms} ms")
    }

    fn check_open(&self) -> Result<()> {
        Ok(())
    }

    fn fail(&self, cause: Error) {
        self.0.lock().push(cause.to_string());
    }

    fn close(&self) -> Result<()> {
        Ok(())
    }
}

#[test]
fn a_panic_becomes_a_status_fails_the_engine_and_releases_its_handles() {
    let engine = Arc::new(BuggyEngine::default());
    let region =
        REGIONS.insert(Region::new(engine.clone(), WriteLimit(0), Duration::ZERO)).unwrap();
    let mut batch = ptr::null_mut();
    // SAFETY: `batch` is valid for writing.
    assert_eq!(unsafe { pagemem_batch_new(region, &mut batch) }, PAGEMEM_OK);

    assert_eq!(pagemem_region_verify(region), PAGEMEM_INTERNAL_ERROR);
    // SAFETY: the message is a C string until the next call.
    assert_eq!(unsafe { CStr::from_ptr(pagemem_last_error()) }, c"a bug in pagemem: in verifying");
    assert_eq!(pagemem_batch_commit(batch), PAGEMEM_INTERNAL_ERROR);
    let causes = ["a bug in pagemem: in verifying", "a bug in pagemem: in 0 writes"];
    assert_eq!(*engine.0.lock(), causes);

    assert_eq!(pagemem_batch_free(batch), PAGEMEM_OK);
    assert_eq!(pagemem_region_close(region), PAGEMEM_OK);
}

/// It runs itself in a new process, to see that process's standard error.
#[test]
fn only_the_panics_of_the_host_are_printed() {
    if env::var_os("PAGEMEM_TEST_CHILD").is_some() {
        // SAFETY: the pointer for the handle is valid. An open sets the hook, whether it succeeds or
        // not.
        unsafe { pagemem_region_open(ptr::null(), &mut ptr::null_mut()) };
        let region = Region::new(Arc::new(BuggyEngine::default()), WriteLimit(0), Duration::ZERO);
        pagemem_region_verify(REGIONS.insert(region).unwrap());
        let worker = sys::thread::spawn("pagemem-test", || panic!("in the background")).unwrap();
        worker.join();
        panic!("in the host");
    }
    let mut child = Command::new(env::current_exe().unwrap());
    child.args(["only_the_panics_of_the_host_are_printed", "--nocapture"]);
    let output = child.env("PAGEMEM_TEST_CHILD", "1").output().unwrap();
    let printed = String::from_utf8_lossy(&output.stderr);
    assert!(printed.contains("in the host"), "{printed}");
    assert_eq!(printed.matches("panicked at").count(), 1, "{printed}");
}

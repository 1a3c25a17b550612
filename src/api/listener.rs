//! Hearing of entries that are evicted or expire.

use std::cell::Cell;
use std::fmt;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;

use super::Cache;
use crate::error::Result;
use crate::listeners::{Cause, Notice, Queue};
use crate::storage::Storage;
use crate::sync::Mutex;
use crate::sys::fork::ProcessBound;
use crate::sys::thread::{JoinHandle, spawn};

thread_local! {
    /// The thread's name would not do: asking for it panics in the destructors of a thread that ends.
    static IS_LISTENER: Cell<bool> = const { Cell::new(false) };
}

/// An entry that was evicted from a cache, or has expired.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Event<'a> {
    /// Why the entry was removed.
    pub cause: Cause,
    /// The entry's key.
    pub key: &'a [u8],
    /// The entry's last value.
    pub value: &'a [u8],
}

/// A thread that calls a function for each entry of a cache that is evicted or expires. Dropping it
/// closes it.
///
/// ```
/// use std::{sync::mpsc, time::Duration};
/// use pagemem::{Cause, Options, Region};
///
/// let region = Region::open(&Options::new().max_size(4 << 20))?;
/// let sessions = region.cache("sessions", &Options::new().ttl(Duration::from_secs(60)))?;
/// let (sender, ended) = mpsc::channel();
/// let _listener = sessions.listen(0, move |event| _ = sender.send((event.cause, event.key.to_vec())))?;
///
/// sessions.put("7f3a", "guest")?;
/// region.advance_clock(Duration::from_secs(60))?;
/// assert_eq!(ended.recv(), Ok((Cause::Expired, b"7f3a".to_vec())));
/// # Ok::<(), pagemem::Error>(())
/// ```
#[must_use = "the listener is closed when this is dropped"]
pub struct Listener(ProcessBound<Parts>);

struct Parts {
    storage: Arc<dyn Storage>,
    queue: Arc<Queue>,
    /// `close` holds this lock throughout, so that no call to close returns before the end.
    thread: Mutex<Option<JoinHandle>>,
}

impl Cache {
    /// Has `hear` called for each entry that is evicted or expires from now on, one at a time, on a
    /// thread of its own and under no lock. It may use the region. If it panics, it is called again
    /// for the next entry.
    ///
    /// The events wait in a queue of `queue_size` bytes, where each takes its key, its value and 128
    /// more. Zero means 1 MiB, or one event of any size. Expiry waits for room in the queue, unless
    /// the region needs the room of the expired entries. Writers never wait, and an event that does not
    /// fit is [counted](Listener::lost) and logged.
    pub fn listen(
        &self,
        queue_size: usize,
        mut hear: impl FnMut(Event<'_>) + Send + 'static,
    ) -> Result<Listener> {
        self.with_parts(|parts| {
            parts.storage.check_open()?;
            let queue = Arc::new(parts.storage.listeners().new_queue(queue_size));
            let events = ProcessBound::new(queue.clone());
            let thread = spawn("pagemem-listen", move || {
                IS_LISTENER.set(true);
                // The function may have forked, and returned in the child.
                while let Some(notice) = events.get().ok().and_then(|events| events.pop()) {
                    let Notice { cause, key, value } = &*notice;
                    let call = AssertUnwindSafe(|| hear(Event { cause: *cause, key, value }));
                    if panic::catch_unwind(call).is_err() {
                        log::error!("a listener's function panicked");
                    }
                }
            })?;
            parts.storage.listeners().add(queue.clone());
            let (storage, thread) = (parts.storage.clone(), Mutex::new(Some(thread)));
            Ok(Listener(ProcessBound::new(Parts { storage, queue, thread })))
        })
    }
}

impl Listener {
    /// How many events did not fit the queue.
    pub fn lost(&self) -> Result<u64> {
        Ok(self.0.get()?.queue.lost())
    }

    /// Waits until the function has heard what is in the queue, after which it is not called again.
    /// Called by the function of any listener, it forgets the queue and does not wait, so that two
    /// may close each other. Closing again does nothing, and closing the region does not wait for
    /// listeners.
    pub fn close(&self) -> Result<()> {
        let Parts { storage, queue, thread } = self.0.get()?;
        storage.listeners().remove(queue);
        queue.close();
        if IS_LISTENER.get() {
            queue.clear();
            return Ok(());
        }
        let mut thread = thread.lock();
        if let Some(thread) = thread.take() {
            thread.join();
        }
        Ok(())
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        let _ = self.close();
    }
}

impl fmt::Debug for Listener {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Listener").finish_non_exhaustive()
    }
}

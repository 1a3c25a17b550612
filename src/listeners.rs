//! The queues through which listeners hear of entries that a cache has let go, for any engine.
//!
//! An engine only copies an event into the queues. It never waits for a listener, or runs one.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::sync::{Condvar, Mutex, RwLock};

/// What an event takes of a queue beside its key and value.
const EVENT_OVERHEAD_BYTES: usize = 128;

/// Why an entry has left its cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Cause {
    /// It made room for others.
    Evicted,
    /// Its time was up.
    Expired,
}

pub struct Notice {
    pub cause: Cause,
    pub key: Vec<u8>,
    pub value: Vec<u8>,
}

impl Notice {
    fn weight(&self) -> usize {
        EVENT_OVERHEAD_BYTES + self.key.len() + self.value.len()
    }
}

/// The queues of one cache. Without any, asking costs one load.
#[derive(Default)]
pub struct Listeners {
    is_heard: AtomicBool,
    queues: RwLock<Vec<Arc<Queue>>>,
}

impl Listeners {
    pub fn add(&self, queue: Arc<Queue>) {
        let mut queues = self.queues.write();
        queues.push(queue);
        self.is_heard.store(true, Relaxed);
    }

    pub fn remove(&self, queue: &Arc<Queue>) {
        let mut queues = self.queues.write();
        queues.retain(|other| !Arc::ptr_eq(other, queue));
        self.is_heard.store(!queues.is_empty(), Relaxed);
    }

    #[inline]
    pub fn are_there(&self) -> bool {
        self.is_heard.load(Relaxed)
    }

    /// Whether an entry of `len` bytes is worth copying.
    pub fn have_room_for(&self, len: usize) -> bool {
        self.queues.read().iter().any(|queue| queue.state.lock().room >= EVENT_OVERHEAD_BYTES + len)
    }

    /// Tells every listener of an entry. If it was not copied, they count it as lost.
    pub fn tell(&self, notice: Option<Notice>) {
        let notice = notice.map(Arc::new);
        self.queues.read().iter().for_each(|queue| queue.push(notice.as_ref()));
    }
}

/// The events that one listener has yet to hear.
pub struct Queue {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    notices: VecDeque<Arc<Notice>>,
    /// In bytes.
    room: usize,
    lost: u64,
    is_awaited: bool,
    is_closed: bool,
}

impl Queue {
    pub fn new(bytes: usize) -> Self {
        Self {
            state: Mutex::new(State { room: bytes, ..State::default() }),
            changed: Condvar::default(),
        }
    }

    fn push(&self, notice: Option<&Arc<Notice>>) {
        let mut state = self.state.lock();
        match notice.filter(|notice| notice.weight() <= state.room) {
            Some(notice) if state.notices.try_reserve(1).is_ok() => {
                state.room -= notice.weight();
                state.notices.push_back(notice.clone());
            }
            _ => state.lost += 1,
        }
        if std::mem::take(&mut state.is_awaited) {
            self.changed.notify_all();
        }
    }

    /// Waits for an event. There is none once the queue is closed and empty.
    pub fn pop(&self) -> Option<Arc<Notice>> {
        let mut state = self.state.lock();
        while state.notices.is_empty() && !state.is_closed {
            state.is_awaited = true;
            state = self.changed.wait(state);
        }
        state.notices.pop_front().inspect(|notice| state.room += notice.weight())
    }

    /// How many events did not fit.
    pub fn lost(&self) -> u64 {
        self.state.lock().lost
    }

    /// Nobody adds events any more.
    pub fn close(&self) {
        self.state.lock().is_closed = true;
        self.changed.notify_all();
    }

    /// Forgets the events that are left.
    pub fn clear(&self) {
        self.state.lock().notices.clear();
    }
}

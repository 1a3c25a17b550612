//! The queues through which listeners hear of entries that are evicted or expire, for any engine.
//!
//! An engine only copies an event into the queues. It never runs a listener, and no writer waits for
//! one. Expiry, which can wait, fills only half of a queue, and leaves the rest to those who cannot.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crate::allocator::{Shared, fallibly};
use crate::error::quoted;
use crate::sync::{Condvar, Mutex, MutexGuard, Parker, RwLock};

/// What an event takes of a queue beside its key and value.
const EVENT_OVERHEAD_BYTES: usize = 128;
const DEFAULT_QUEUE_BYTES: usize = 1 << 20;
/// The shortest time between two warnings about one listener's lost events.
const WARNING_INTERVAL: Duration = Duration::from_secs(5);

/// Why an entry has left its cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Cause {
    /// The entry was evicted to make room for others.
    Evicted,
    /// The entry's TTL ran out.
    Expired,
}

/// An event in a queue, with its own copy of the entry.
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
    /// The cache's name, as messages have it.
    cache: String,
    has_queues: AtomicBool,
    queues: RwLock<Vec<Arc<Queue>>>,
}

impl Listeners {
    pub fn of_cache(name: &str) -> Self {
        Self { cache: quoted(name), ..Self::default() }
    }

    /// A queue that is yet to be added. A size of zero is the default, which also takes one event of
    /// any size.
    pub fn new_queue(&self, bytes: usize) -> Queue {
        Queue {
            cache: self.cache.clone(),
            bytes: if bytes == 0 { DEFAULT_QUEUE_BYTES } else { bytes },
            takes_any_first_event: bytes == 0,
            state: Mutex::default(),
            changed: Condvar::default(),
        }
    }

    pub fn add(&self, queue: Arc<Queue>) {
        let mut queues = self.queues.write();
        queues.push(queue);
        self.has_queues.store(true, Relaxed);
    }

    pub fn remove(&self, queue: &Arc<Queue>) {
        let mut queues = self.queues.write();
        queues.retain(|other| !Arc::ptr_eq(other, queue));
        self.has_queues.store(!queues.is_empty(), Relaxed);
    }

    #[inline]
    pub fn are_there(&self) -> bool {
        self.has_queues.load(Relaxed)
    }

    /// Whether an entry of `len` bytes is worth copying.
    pub fn have_room_for(&self, len: usize) -> bool {
        let has_room =
            |queue: &Arc<Queue>| queue.fits(&queue.state.lock(), EVENT_OVERHEAD_BYTES + len);
        self.queues.read().iter().any(has_room)
    }

    /// Whether the expiry of an entry of `len` bytes should wait for a listener. If so, `waiter` is
    /// unparked when that listener's queue is empty.
    pub fn are_behind(&self, len: usize, waiter: &Arc<Parker>) -> bool {
        self.queues.read().iter().any(|queue| {
            let mut state = queue.state.lock();
            let is_behind =
                state.used > 0 && state.used + EVENT_OVERHEAD_BYTES + len > queue.bytes / 2;
            if is_behind {
                state.waiter = Some(waiter.clone());
            }
            is_behind
        })
    }

    /// Tells every listener of an entry. If it was not copied, they count it as lost.
    pub fn tell(&self, notice: Option<Notice>) {
        let notice = notice.and_then(Shared::try_new);
        self.queues.read().iter().for_each(|queue| queue.push(notice.as_ref()));
    }
}

/// The events that one listener has yet to hear.
pub struct Queue {
    cache: String,
    bytes: usize,
    takes_any_first_event: bool,
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    notices: VecDeque<Shared<Notice>>,
    /// The bytes that `notices` take of the queue.
    used: usize,
    lost: u64,
    /// How many of the lost events have been logged, and when.
    logged: u64,
    logged_at: Option<Instant>,
    /// The thread whose expiry waits for room.
    waiter: Option<Arc<Parker>>,
    is_awaited: bool,
    is_closed: bool,
}

impl State {
    fn is_warning_due(&self) -> bool {
        let is_time = |last: Instant| self.is_closed || last.elapsed() >= WARNING_INTERVAL;
        self.lost > self.logged && self.logged_at.is_none_or(is_time)
    }
}

impl Queue {
    fn fits(&self, state: &State, weight: usize) -> bool {
        state.used + weight <= self.bytes || (self.takes_any_first_event && state.used == 0)
    }

    fn push(&self, notice: Option<&Shared<Notice>>) {
        let mut state = self.state.lock();
        match notice.filter(|notice| self.fits(&state, notice.weight())) {
            Some(notice) if fallibly(|| state.notices.try_reserve(1)).is_ok() => {
                state.used += notice.weight();
                state.notices.push_back(notice.clone());
            }
            _ => state.lost += 1,
        }
        if std::mem::take(&mut state.is_awaited) {
            self.changed.notify_all();
        }
        if state.is_warning_due() {
            self.warn(state);
        }
    }

    #[cold]
    fn warn(&self, mut state: MutexGuard<'_, State>) {
        let (lost, before) = (state.lost, state.logged);
        (state.logged, state.logged_at) = (lost, Some(Instant::now()));
        drop(state);
        log::warn!(
            "a listener of cache {} has lost {} events, and {lost} in all: \
             they did not fit its queue of {} bytes",
            self.cache,
            lost - before,
            self.bytes
        );
    }

    /// Waits for an event. There is none once the queue is closed and empty.
    pub fn pop(&self) -> Option<Shared<Notice>> {
        let mut state = self.state.lock();
        loop {
            if state.is_warning_due() {
                self.warn(state);
                state = self.state.lock();
            }
            if !state.notices.is_empty() || state.is_closed {
                break;
            }
            state.is_awaited = true;
            state = match state.lost > state.logged {
                true => self.changed.wait_for(state, WARNING_INTERVAL),
                false => self.changed.wait(state),
            };
        }
        let notice = state.notices.pop_front()?;
        state.used -= notice.weight();
        if state.used == 0
            && let Some(waiter) = state.waiter.take()
        {
            waiter.unpark();
        }
        Some(notice)
    }

    /// How many events did not fit.
    pub fn lost(&self) -> u64 {
        self.state.lock().lost
    }

    /// Ends the queue. The caller has removed it from its [`Listeners`], so no more events come.
    pub fn close(&self) {
        self.state.lock().is_closed = true;
        self.changed.notify_all();
    }

    /// Forgets the events that are left.
    pub fn clear(&self) {
        let mut state = self.state.lock();
        state.notices.clear();
        state.used = 0;
    }
}

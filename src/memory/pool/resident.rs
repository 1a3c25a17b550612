//! Keeping the pool's resident memory close to what it needs. A thread of its own commits memory
//! ahead of writers, and releases the memory of frames that stay free.
//!
//! 1. While a 2 MiB chunk's worth of frames is on the free stack, the thread watches the stack for
//!    one period after the other. Otherwise it sleeps.
//! 2. As many frames as were free throughout a period become *cold*. The pool hands cold frames out
//!    once the stack is empty, the lowest first.
//! 3. Only the memory of cold frames is released, and only under the pool's lock.
//! 4. The kernel fills holes to make huge pages. So while frames are cold, huge pages are asked for
//!    only as long as the pool is growing again.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::{Shared, State};
use crate::error::Result;
use crate::memory::frame_set::FrameSet;
use crate::memory::frames::Frames;
use crate::sync::MutexGuard;
use crate::sys::memory::HUGE_PAGE;
use crate::sys::thread::{self, JoinHandle};

/// How long frames stay free before they become cold.
const PERIOD: Duration = Duration::from_secs(1);
/// How long the thread leaves the pool's lock to writers after each chunk's worth of work.
const PAUSE: Duration = Duration::from_micros(50);
/// A release splits its chunk's huge page, which slows the reads of the other frames there. So it
/// waits until one in this many of the chunk's frames is cold.
const COLD_SHARE: usize = 8;

pub struct Resident {
    /// The frames in a chunk: one huge page, which is the unit of committing and releasing.
    chunk: u32,
    /// The frames of `initial_size`, whose memory is never released.
    initial: u32,
    /// The frames that are committed, or are about to be.
    wanted: u32,
    cold: FrameSet,
    cold_count: u32,
    /// No frame below this one is cold.
    lowest_cold: u32,
    /// The chunks with cold frames that the thread has yet to look at.
    cooled_chunks: FrameSet,
    period_end: Option<Instant>,
    /// The fewest frames that the stack has had in this period.
    idle: u32,
    /// How many cold and fresh frames were handed out since the last period ended.
    grown: u32,
    has_huge_pages: bool,
    pub thread: Option<JoinHandle>,
}

impl Resident {
    /// Commits `initial_size`.
    pub fn new(frames: &Frames, initial_size: u64) -> Result<Self> {
        let initial = (initial_size / frames.page_size() as u64).min(frames.count().into()) as u32;
        let chunk = (HUGE_PAGE / frames.page_size()) as u32;
        frames.commit(0..initial);
        Ok(Self {
            chunk,
            initial,
            wanted: initial,
            cold: FrameSet::new(frames.count())?,
            cold_count: 0,
            lowest_cold: 0,
            cooled_chunks: FrameSet::new(frames.count().div_ceil(chunk))?,
            period_end: None,
            idle: 0,
            grown: 0,
            has_huge_pages: true,
            thread: None,
        })
    }

    pub fn cold_count(&self) -> u32 {
        self.cold_count
    }

    /// Notes how many frames the stack has after it has lost one.
    pub fn note_pop(&mut self, stacked: u32) {
        self.idle = self.idle.min(stacked);
    }

    #[cfg(test)]
    pub fn is_watching_and_has_huge_pages(&self) -> (bool, bool) {
        (self.period_end.is_some(), self.has_huge_pages)
    }

    fn add_cold(&mut self, frame: u32) {
        self.cold.insert(frame);
        self.cold_count += 1;
        self.lowest_cold = self.lowest_cold.min(frame);
        self.cooled_chunks.insert(frame / self.chunk);
    }

    fn wants_huge_pages(&self) -> bool {
        self.cold_count == 0 || self.grown >= self.chunk
    }

    fn advise_huge_pages(&mut self, frames: &Frames) {
        if self.has_huge_pages != self.wants_huge_pages() {
            self.has_huge_pages = !self.has_huge_pages;
            frames.use_huge_pages(self.has_huge_pages);
        }
    }
}

impl Shared {
    /// Begins a period, if none is under way and there is something to watch.
    pub(super) fn watch(&self, state: &mut State) {
        let State { resident, stacked, .. } = state;
        let has_holes_to_guard = resident.has_huge_pages && resident.cold_count > 0;
        if resident.period_end.is_none() && (*stacked >= resident.chunk || has_holes_to_guard) {
            resident.period_end = Some(Instant::now() + PERIOD);
            resident.idle = *stacked;
            self.has_work.notify_all();
        }
    }

    pub(super) fn take_cold(&self, state: &mut State) -> Option<u32> {
        let resident = &mut state.resident;
        if resident.cold_count == 0 {
            return None;
        }
        let frame = resident.cold.within(resident.lowest_cold..state.touched).next()?;
        resident.cold.remove(frame);
        resident.cold_count -= 1;
        resident.lowest_cold = frame;
        self.note_growth(state, 1);
        Some(frame)
    }

    fn note_growth(&self, state: &mut State, frames: u32) {
        let resident = &mut state.resident;
        resident.grown = resident.grown.saturating_add(frames);
        if !resident.has_huge_pages {
            resident.advise_huge_pages(&self.frames);
            self.watch(state);
        }
    }

    /// Notes that `frames` fresh frames were handed out, and has more committed if few are left.
    pub(super) fn commit_ahead(self: &Arc<Self>, state: &mut State, frames: u32) {
        self.note_growth(state, frames);
        let State { resident, touched, .. } = state;
        let committed = resident.wanted;
        let is_low = committed.saturating_sub(*touched) < resident.chunk.min(*touched);
        if !is_low || committed == self.frames.count() {
            return;
        }
        resident.wanted = committed.saturating_add(resident.chunk).min(self.frames.count());
        if resident.thread.is_none() {
            // Without the thread, writers take the page faults themselves.
            let shared = self.clone();
            resident.thread = thread::spawn("pagemem-memory", move || shared.run(committed)).ok();
        }
        self.has_work.notify_all();
    }

    fn run(&self, mut committed: u32) {
        let mut state = self.state.lock();
        while !self.is_closed.load(Relaxed) {
            if committed < state.resident.wanted {
                let frames = committed.max(state.touched)..state.resident.wanted;
                committed = frames.end;
                drop(state);
                self.frames.commit(frames);
                state = self.state.lock();
                continue;
            }
            let end = state.resident.period_end;
            state = match end.map(|end| end.saturating_duration_since(Instant::now())) {
                None => self.has_work.wait(state),
                Some(Duration::ZERO) => self.end_period(state),
                Some(time_left) => self.has_work.wait_for(state, time_left),
            };
        }
    }

    pub(super) fn end_period<'a>(&self, mut state: MutexGuard<'a, State>) -> MutexGuard<'a, State> {
        let chunk = state.resident.chunk;
        if state.resident.idle >= chunk {
            while state.resident.idle > 0 && !self.is_closed.load(Relaxed) {
                self.cool_some(&mut state);
                state = self.has_work.wait_for(state, PAUSE);
            }
        }
        state.resident.advise_huge_pages(&self.frames);
        let mut unseen = 0..state.touched.div_ceil(chunk);
        while !self.is_closed.load(Relaxed) {
            let Some(number) = state.resident.cooled_chunks.within(unseen.clone()).next() else {
                break;
            };
            unseen.start = number + 1;
            self.release_chunk(&state, number);
            state = self.has_work.wait_for(state, PAUSE);
        }
        state.resident.grown = 0;
        state.resident.period_end = None;
        self.watch(&mut state);
        state
    }

    /// Makes up to a chunk's worth of the idle frames cold.
    fn cool_some(&self, state: &mut State) {
        let count = state.resident.idle.min(state.resident.chunk);
        state.resident.idle -= count;
        for _ in 0..count {
            if let Some(frame) = state.pop_stack(&self.frames) {
                state.resident.add_cold(frame);
            }
        }
    }

    fn release_chunk(&self, state: &State, number: u32) {
        let Resident { chunk, initial, cold, cooled_chunks, .. } = &state.resident;
        cooled_chunks.remove(number);
        let frames = (number * chunk).max(*initial)..((number + 1) * chunk).min(state.touched);
        if cold.within(frames.clone()).count() * COLD_SHARE < *chunk as usize {
            return;
        }
        for stretch in cold.stretches(frames) {
            #[allow(unsafe_code)]
            // SAFETY: a cold frame was given to the pool with its latch, which ended all references
            // to its bytes. The next reference needs the frame from the pool, whose lock is held.
            unsafe {
                self.frames.release(stretch);
            }
        }
    }
}

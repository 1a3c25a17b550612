//! The frames that hold no page. In an in-memory region this is the reuse list of every cache.

mod resident;
mod space_lists;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

pub use space_lists::SpaceLists;

use self::resident::Resident;
use super::frames::{Frames, Latch};
use crate::error::{Error, Result};
use crate::page_store::{PageKey, SpaceId};
use crate::sync::{Condvar, Mutex};

/// While memory is ample, this many neighbouring pages get neighbouring frames, and share a hint.
pub const RUN: u32 = u64::BITS;

/// The first page of the run that `key` is in.
#[inline(always)]
pub fn run_of(key: PageKey) -> PageKey {
    PageKey(key.0 & !u64::from(RUN - 1))
}

pub struct Pool(Arc<Shared>);

struct Shared {
    frames: Frames,
    state: Mutex<State>,
    has_work: Condvar,
    is_closed: AtomicBool,
}

struct State {
    /// The top of a stack of frames, each of which has the next in its key.
    top: u32,
    stacked: u32,
    /// The frames from here on have never been used.
    touched: u32,
    /// The runs with vacant frames, by first page: the first frame, and a bit for each vacancy.
    runs: BTreeMap<PageKey, (u32, u64)>,
    /// In an in-memory region: the frames that each space has taken.
    lists: Option<SpaceLists>,
    resident: Resident,
}

impl State {
    /// The frames that were used before, and are free.
    fn reusable(&self) -> u32 {
        self.stacked + self.resident.cold_count()
    }

    fn pop_stack(&mut self, frames: &Frames) -> Option<u32> {
        self.stacked = self.stacked.checked_sub(1)?;
        self.resident.note_pop(self.stacked);
        let next = frames.key(self.top).index();
        Some(std::mem::replace(&mut self.top, next))
    }

    fn fill_vacancy(&mut self, key: PageKey) -> Option<u32> {
        let offset = key.index() % RUN;
        let run =
            self.runs.get_mut(&run_of(key)).filter(|(_, vacant)| vacant >> offset & 1 != 0)?;
        run.1 ^= 1 << offset;
        let (first, vacant) = *run;
        if vacant == 0 {
            self.runs.remove(&run_of(key));
        }
        Some(first + offset)
    }
}

impl Pool {
    pub fn new(frames: Frames, initial_size: u64, lists: Option<SpaceLists>) -> Result<Self> {
        let resident = Resident::new(&frames, initial_size)?;
        let state =
            State { top: 0, stacked: 0, touched: 0, runs: BTreeMap::new(), lists, resident };
        Ok(Self(Arc::new(Shared {
            frames,
            state: Mutex::new(state),
            has_work: Condvar::default(),
            is_closed: AtomicBool::new(false),
        })))
    }

    /// How many frames have ever been used or set aside. They are the lowest frames.
    pub fn touched(&self) -> u32 {
        self.0.state.lock().touched
    }

    pub fn in_use(&self) -> u32 {
        let state = self.0.state.lock();
        let vacant: u32 = state.runs.values().map(|(_, vacant)| vacant.count_ones()).sum();
        state.touched - state.reusable() - vacant
    }

    #[inline]
    pub fn check_open(&self) -> Result<()> {
        if self.0.is_closed.load(Relaxed) { Err(Error::region_closed()) } else { Ok(()) }
    }

    pub fn take(&self) -> Result<Option<Latch<'_>>> {
        let frame = self.pop(&mut self.0.state.lock());
        self.latch(frame)
    }

    /// Takes a frame for a page of `space`, in an in-memory region.
    pub fn take_for(&self, space: SpaceId) -> Result<Option<Latch<'_>>> {
        let mut state = self.0.state.lock();
        if let Some(lists) = &mut state.lists {
            lists.reserve()?;
        }
        let frame = self.pop(&mut state);
        if let Some((lists, frame)) = state.lists.as_mut().zip(frame) {
            lists.insert(space, frame);
        }
        drop(state);
        self.latch(frame)
    }

    /// The frames that were taken for `spaces`, unless they are more than `limit`.
    pub fn frames_of(
        &self,
        spaces: impl Iterator<Item = SpaceId> + Clone,
        limit: usize,
    ) -> Option<Vec<u32>> {
        let state = self.0.state.lock();
        let lists = state.lists.as_ref()?;
        let count = spaces.clone().map(|space| lists.len_of(space) as usize).sum();
        let mut frames = Vec::new();
        if count > limit || frames.try_reserve_exact(count).is_err() {
            return None;
        }
        frames.extend(spaces.flat_map(|space| lists.frames_of(space)));
        Some(frames)
    }

    /// Frees the vacant frames of the runs of a space that now ends at `end`.
    pub fn end_runs_from(&self, end: PageKey) {
        let runs = run_of(end)..=PageKey::new(end.space(), u32::MAX);
        let take_run = || {
            let mut state = self.0.state.lock();
            let run = *state.runs.range(runs.clone()).next()?.0;
            state.runs.remove(&run)
        };
        while let Some((first, vacant)) = take_run() {
            for offset in (0..RUN).filter(|offset| vacant >> offset & 1 != 0) {
                self.give(self.0.frames.latch(first + offset));
            }
        }
    }

    /// Takes the frame that a page has in its run, if it has one. With `begins_run`, a run that has
    /// no frames may get them.
    pub fn take_in_run(&self, key: PageKey, begins_run: bool) -> Result<Option<Latch<'_>>> {
        // A small partition would leave most of a run vacant.
        if key.index() < RUN {
            return Ok(None);
        }
        let mut state = self.0.state.lock();
        // Frames that were used before come first, or memory would grow while they lie idle.
        if begins_run
            && !state.runs.contains_key(&run_of(key))
            && state.reusable() <= state.touched / 4
            && let Some(first) = self.fresh(&mut state, RUN)
        {
            state.runs.insert(run_of(key), (first, u64::MAX));
        }
        let frame = state.fill_vacancy(key);
        drop(state);
        self.latch(frame)
    }

    fn latch(&self, frame: Option<u32>) -> Result<Option<Latch<'_>>> {
        let latch = frame.map(|frame| self.0.frames.latch(frame));
        // If closing has passed this frame, the latch makes the flag visible.
        self.check_open().map(|()| latch)
    }

    fn pop(&self, state: &mut State) -> Option<u32> {
        // Closing empties the frames, and so breaks the stack.
        self.check_open().ok()?;
        if let Some(frame) = state.pop_stack(&self.0.frames).or_else(|| self.0.take_cold(state)) {
            return Some(frame);
        }
        self.fresh(state, 1).or_else(|| {
            let (run, &(_, vacant)) = state.runs.first_key_value()?;
            state.fill_vacancy(PageKey(run.0 + u64::from(vacant.ilog2())))
        })
    }

    /// The first of `count` frames that have never been used.
    fn fresh(&self, state: &mut State, count: u32) -> Option<u32> {
        let frames = &self.0.frames;
        if frames.count() - state.touched < count || self.check_open().is_err() {
            return None;
        }
        state.touched += count;
        self.0.commit_ahead(state, count);
        Some(state.touched - count)
    }

    pub fn give(&self, mut latch: Latch<'_>) {
        let mut state = self.0.state.lock();
        let frame = self.0.frames.number(&latch);
        if let Some(lists) = &mut state.lists {
            lists.remove(latch.key().space(), frame);
        }
        latch.set_dirty(None);
        latch.set_key(PageKey::new(SpaceId(0), state.top));
        state.top = frame;
        state.stacked += 1;
        self.0.watch(&mut state);
    }

    /// Hands out no more frames, and gives the memory back.
    pub fn close(&self) {
        let (thread, touched) = {
            let mut state = self.0.state.lock();
            if self.0.is_closed.swap(true, Relaxed) {
                return;
            }
            (state.resident.thread.take(), state.touched)
        };
        self.0.has_work.notify_all();
        if let Some(thread) = thread {
            thread.join();
        }
        #[allow(unsafe_code)]
        // SAFETY: only `latch` hands out the pool's frames, and it refuses once it sees the flag.
        // Replacement takes no frame that is empty, a purge looks at such a frame's key alone, and no
        // page has that key.
        unsafe {
            self.0.frames.discard(touched);
        }
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        self.close();
    }
}

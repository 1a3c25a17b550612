//! Which frames the pool hands out, and whose memory it gives back.

use super::*;
use crate::sys::memory::{HUGE_PAGE, system_page_size};

#[test]
fn neighbouring_pages_get_neighbouring_frames_and_vacancies_are_not_lost() {
    let frames = Frames::new(2 * RUN + 3, 1024).unwrap();
    let pool = Pool::new(frames.clone(), 0, None).unwrap();
    let in_run = |index| {
        let latch = pool.take_in_run(PageKey::new(SpaceId(1), index), true).unwrap();
        latch.map(|latch| frames.number(&latch))
    };
    let asked = [3, 5 * RUN + 9, RUN + 1, 5 * RUN + 2, 5 * RUN + 2, 9 * RUN];
    assert_eq!(asked.map(in_run), [None, Some(9), Some(RUN + 1), Some(2), None, None]);
    let rest = std::iter::from_fn(|| pool.take().unwrap().map(|latch| frames.number(&latch)));
    let mut all: Vec<u32> = rest.chain([9, RUN + 1, 2]).collect();
    all.sort_unstable();
    assert!(all.into_iter().eq(0..frames.count()));
}

const PAGE_SIZE: usize = 1024;
const CHUNK: u32 = (HUGE_PAGE / PAGE_SIZE) as u32;
const SPACE: SpaceId = SpaceId(1);

/// A pool of four chunks, all of whose frames are taken and filled with ones. It has no thread, so a
/// period ends only when the test says so.
fn full_pool(initial_size: u64) -> (Frames, Pool) {
    let frames = Frames::new(4 * CHUNK, PAGE_SIZE).unwrap();
    let pool = Pool::new(frames.clone(), initial_size, None).unwrap();
    pool.0.state.lock().touched = frames.count();
    (0..frames.count()).for_each(|frame| frames.latch(frame).bytes_mut().fill(1));
    (frames, pool)
}

fn give_all(pool: &Pool, frames: impl IntoIterator<Item = u32>) {
    frames.into_iter().for_each(|frame| pool.give(pool.0.frames.latch(frame)));
}

fn take(pool: &Pool) -> Option<u32> {
    pool.take().unwrap().map(|latch| pool.0.frames.number(&latch))
}

fn end_periods(pool: &Pool, count: usize) {
    (0..count).for_each(|_| drop(pool.0.end_period(pool.0.state.lock())));
}

/// The frames that read as zeros.
fn released(frames: &Frames) -> Vec<u32> {
    (0..frames.count()).filter(|&frame| frames.latch(frame).bytes() != [1; PAGE_SIZE]).collect()
}

#[test]
fn only_whole_system_pages_of_free_frames_above_the_initial_size_are_released() {
    let (frames, pool) = full_pool(HUGE_PAGE as u64 / 2);
    let mut random = fastrand::Rng::with_seed(5);
    // No system page is larger than 64 KiB. The last chunk has too few free frames for a release.
    let mut free = Vec::from_iter((0..3 * CHUNK).filter(|_| random.u32(..200) > 0));
    free.extend(3 * CHUNK + 64..3 * CHUNK + 128);
    give_all(&pool, free.iter().copied());
    end_periods(&pool, 2);

    let per_page = (system_page_size() / PAGE_SIZE) as u32;
    let is_in_free_page = |frame: &u32| {
        let first = frame / per_page * per_page;
        (first..first + per_page).all(|other| free.binary_search(&other).is_ok())
    };
    let expected = Vec::from_iter((CHUNK / 2..3 * CHUNK).filter(is_in_free_page));
    assert_eq!(released(&frames), expected);
    assert_eq!(pool.in_use(), frames.count() - free.len() as u32);
    assert!(std::iter::from_fn(|| take(&pool)).eq(free), "each comes back, the lowest first");
}

#[test]
fn frames_that_are_needed_again_in_every_period_keep_their_memory() {
    let (frames, pool) = full_pool(0);
    give_all(&pool, 0..3 * CHUNK);
    for _ in 0..4 {
        let needed = Vec::from_iter((0..CHUNK).map(|_| take(&pool).unwrap()));
        give_all(&pool, needed);
        end_periods(&pool, 1);
    }
    assert_eq!(released(&frames).len(), 2 * CHUNK as usize);
}

#[test]
fn the_thread_has_nothing_to_wake_for_once_memory_is_released_and_holes_stay_holes() {
    let (_, pool) = full_pool(0);
    let observe = || pool.0.state.lock().resident.is_watching_and_has_huge_pages();
    give_all(&pool, 0..CHUNK - 1);
    assert_eq!(observe(), (false, true));
    give_all(&pool, CHUNK - 1..3 * CHUNK);
    assert_eq!(observe(), (true, true));
    end_periods(&pool, 2);
    assert_eq!(observe(), (false, false));

    (0..CHUNK).for_each(|_| _ = take(&pool));
    assert_eq!(observe(), (true, true));
    end_periods(&pool, 2);
    assert_eq!(observe(), (false, false));
}

#[test]
fn the_vacant_frames_of_a_dropped_space_are_used_again() {
    let pool = Pool::new(Frames::new(16 * RUN, PAGE_SIZE).unwrap(), 0, None).unwrap();
    let take_in_run = |space| pool.take_in_run(PageKey::new(space, RUN), true).unwrap().unwrap();
    let (dropped, _kept) = (take_in_run(SPACE), take_in_run(SpaceId(2)));
    pool.give(dropped);
    pool.end_runs_from(PageKey::new(SPACE, 0));
    (0..RUN).for_each(|_| assert!(take(&pool).unwrap() < RUN));
    assert_eq!(take(&pool), Some(2 * RUN));
}

#[test]
fn each_space_lists_exactly_the_frames_that_it_has_taken() {
    let frames = Frames::new(40, PAGE_SIZE).unwrap();
    let pool = Pool::new(frames.clone(), 0, Some(SpaceLists::new(40).unwrap())).unwrap();
    let mut random = fastrand::Rng::with_seed(6);
    let mut taken = [const { Vec::new() }; 5];
    for _ in 0..5000 {
        let number = random.usize(..taken.len());
        let space = SpaceId(number as u32 + 1);
        let own = &mut taken[number];
        if random.bool() && !own.is_empty() {
            pool.give(frames.latch(own.remove(random.usize(..own.len()))));
        } else if let Some(mut latch) = pool.take_for(space).unwrap() {
            latch.set_key(PageKey::new(space, frames.number(&latch)));
            own.push(frames.number(&latch));
        }
        let mut listed = pool.frames_of([space].into_iter(), usize::MAX).unwrap();
        listed.sort_unstable();
        own.sort_unstable();
        assert_eq!(&listed, own);
    }
}

//! The expiry thread, and the writers that help it to remove expired entries.
//!
//! 1. Reads hide an expired entry by themselves, so only its room is at stake here.
//! 2. An expired entry's removal is not logged. An entry that a crash brings back has still expired:
//!    the time after the next open is never before the last clock mark, and goes on from there by the
//!    wall clock.
//! 3. A replay asks no clock, and so finds each entry that a record needs.
//! 4. While expiry is behind, each new deadline is a debt of two removals, which writers pay before
//!    they go on. So the backlog shrinks, however many writers there are.

use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::thread;
use std::time::{Duration, Instant};

use super::clock_mark::{store_clock_mark, try_to_store_clock_mark};
use super::expiry_sweep::{CHUNK_LEN, sweep_next_chunk};
use crate::engine::page::state::{Cache, Expirer, Pass, Region, Urgency};
use crate::error::{Error, ErrorKind, Result};
use crate::sys;

/// How often the thread looks for entries that are due.
const TICK: Duration = Duration::from_millis(250);

/// How long the thread backs off for writers that want to remove entries themselves.
const BACK_OFF: Duration = Duration::from_micros(200);

/// Is called before each write of a deadline, without the checkpoint lock. It first stores a clock
/// mark, without which a deadline means nothing.
#[inline]
pub fn start_expiry(region: &Arc<Region>) -> Result<()> {
    if !region.expirer.is_started() {
        return store_clock_mark(region, false).and_then(|()| spawn_expiry(region));
    }
    if region.expirer.debt.load(Relaxed) >= CHUNK_LEN {
        pay_expiry_debt(region);
    }
    Ok(())
}

/// Starts the thread if a region that was just opened has deadlines.
pub fn resume_expiry(region: &Arc<Region>) -> Result<()> {
    let has_deadlines = |cache: &Arc<Cache>| {
        cache.partitions().any(|(_, _, partition)| partition.expiry_index.root().is_some())
    };
    if region.catalog.all().iter().any(has_deadlines) { spawn_expiry(region) } else { Ok(()) }
}

/// Ends the thread, and stores a last clock mark. The region must still take writes.
pub fn stop_expiry(region: &Region) {
    let worker = {
        let mut worker = region.expirer.worker.lock();
        region.expirer.is_stopping.store(true, Relaxed);
        worker.take()
    };
    if let Some(worker) = worker {
        region.expirer.parker.unpark();
        worker.join();
        try_to_store_clock_mark(region, true);
    }
}

pub fn advance_clock(region: &Region, ms: u64) -> Result<()> {
    region.health.check_open()?;
    region.clock.advance(ms)?;
    if region.expirer.is_started() {
        try_to_store_clock_mark(region, true);
    }
    // A fuzz target's region does not live until the thread's next look.
    while cfg!(feature = "fuzzing") && expire_all_due(region) {}
    Ok(())
}

/// Removes a few expired entries for a write that lacks room. Tells whether there may be more.
pub fn expire_for_room(region: &Region) -> bool {
    expire_until(region, Urgency::RoomNeeded, |done| done > 0)
}

/// Does at once what the thread would do by its next tick. Tells whether that was anything.
pub fn expire_all_due(region: &Region) -> bool {
    let mut total = 0;
    expire_until(region, Urgency::Routine, |done| {
        total += done;
        false
    });
    total > 0
}

#[cold]
fn spawn_expiry(region: &Arc<Region>) -> Result<()> {
    let mut worker = region.expirer.worker.lock();
    if region.expirer.is_stopping() {
        return Err(Error::region_closed());
    }
    if worker.is_none() {
        let owned = region.clone();
        region.expirer.caught_up_ms.store(region.clock.now_ms(), Relaxed);
        let spawned = sys::thread::spawn("pagemem-ttl", move || run_expiry(&owned))?;
        *worker = Some(spawned);
        region.expirer.is_started.store(true, Release);
    }
    Ok(())
}

fn run_expiry(region: &Region) {
    let work = AssertUnwindSafe(|| {
        let mut next_tick = Instant::now() + TICK;
        while !region.expirer.is_stopping() {
            if region.expirer.waiting_writers.load(Relaxed) > 0 {
                thread::sleep(BACK_OFF);
            }
            let mut pass = region.expirer.pass.lock();
            if Instant::now() >= next_tick {
                next_tick = Instant::now() + TICK;
                tick(region, &mut pass);
            }
            advance_pass(region, &mut pass, Urgency::Routine);
            if pass.is_over() {
                drop(pass);
                // A listener that has caught up unparks the thread.
                region.expirer.parker.park_for(next_tick.saturating_duration_since(Instant::now()));
                if Instant::now() < next_tick {
                    region.expirer.pass.lock().retry_waiting();
                }
            }
        }
    });
    if panic::catch_unwind(work).is_err() {
        region.health.fail(&Error::new(ErrorKind::Internal, "a bug in pagemem struck expiry"));
    }
}

/// Begins a pass, unless one is under way.
fn tick(region: &Region, pass: &mut Pass) {
    let is_over = pass.is_over();
    if is_over {
        pass.begin(region);
    }
    try_to_store_clock_mark(region, is_over && !pass.is_over());
}

/// Sweeps the next chunk of a pass, and gives the number of entries that it has dealt with.
fn advance_pass(region: &Region, pass: &mut Pass, urgency: Urgency) -> usize {
    let Expirer { debt, caught_up_ms, waits_for_listener, .. } = &region.expirer;
    let done = sweep_next_chunk(pass, region, urgency);
    let _ = debt.fetch_update(Relaxed, Relaxed, |debt| Some(debt.saturating_sub(done)));
    if pass.is_over() {
        caught_up_ms.fetch_max(pass.now_ms(), Relaxed);
    }
    if pass.is_over() || pass.has_waiting() {
        waits_for_listener.store(pass.has_waiting(), Relaxed);
    }
    done
}

/// Sweeps chunks until `is_enough` holds for the number of entries in the last chunk, or a new pass has
/// ended. Tells whether it was enough. The caller does not hold the checkpoint lock.
fn expire_until(
    region: &Region,
    urgency: Urgency,
    mut is_enough: impl FnMut(usize) -> bool,
) -> bool {
    let mut pass = region.expirer.lock_pass_as_writer();
    let mut has_begun_one = false;
    let mut done = 0;
    while !is_enough(done) {
        if pass.is_over() {
            if has_begun_one {
                region.expirer.debt.store(0, Relaxed);
                return false;
            }
            tick(region, &mut pass);
            has_begun_one = true;
        }
        done = advance_pass(region, &mut pass, urgency);
    }
    true
}

/// One write pays for one chunk at most, so that no write waits for the debts of others.
#[cold]
fn pay_expiry_debt(region: &Region) {
    // Each partition would wait for another checkpoint to fail.
    let is_stuck = || region.checkpointer().is_some_and(|it| it.is_failing());
    let mut paid = 0;
    expire_until(region, Urgency::Routine, |done| {
        paid += done;
        paid >= CHUNK_LEN || region.expirer.debt.load(Relaxed) < CHUNK_LEN || is_stuck()
    });
}

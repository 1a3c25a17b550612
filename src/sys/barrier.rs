//! A full memory fence in two unequal halves: one that is free, and one that pays for both.
//!
//! If one thread stores, calls [`light`] and loads, while another stores, calls [`heavy`] and loads,
//! at least one of them sees the other's store. The heavy half is `membarrier(2)`, which makes every
//! running thread of the process execute a fence. Without it, both halves are ordinary fences.

use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::thread;
use std::time::Duration;

#[cfg(all(test, loom))]
use crate::sync::model::membarrier;
use crate::sync::primitives::{compiler_fence, fence};

/// Only ever moves down this list.
static MODE: AtomicU8 = AtomicU8::new(UNPREPARED);
const UNPREPARED: u8 = 0;
const MEMBARRIER: u8 = 1;
/// A sandbox took the system call away, and some light halves may not have noticed yet.
const WITHDRAWN: u8 = 2;
const FENCES: u8 = 3;

/// Far longer than any processor keeps a store to itself.
const DRAIN_TIME: Duration = Duration::from_millis(20);

/// Makes the light half free, if the kernel allows. A forked child keeps the registration.
pub fn prepare() {
    if MODE.load(SeqCst) == UNPREPARED {
        let registered = membarrier(libc::MEMBARRIER_CMD_REGISTER_PRIVATE_EXPEDITED);
        let mode = if registered { MEMBARRIER } else { FENCES };
        // If another thread came first, its choice stands.
        let _ = MODE.compare_exchange(UNPREPARED, mode, SeqCst, SeqCst);
    }
}

#[inline]
pub fn light() {
    compiler_fence(SeqCst);
    if MODE.load(Relaxed) != MEMBARRIER {
        fence(SeqCst);
    }
    compiler_fence(SeqCst);
}

pub fn heavy() {
    prepare();
    fence(SeqCst);
    if MODE.load(SeqCst) != FENCES && !membarrier(libc::MEMBARRIER_CMD_PRIVATE_EXPEDITED) {
        fall_back_to_fences();
    }
    fence(SeqCst);
}

fn fall_back_to_fences() {
    MODE.fetch_max(WITHDRAWN, SeqCst);
    thread::sleep(DRAIN_TIME);
    MODE.store(FENCES, SeqCst);
}

#[cfg(not(all(test, loom)))]
fn membarrier(command: libc::c_int) -> bool {
    // SAFETY: the call takes no pointers, and changes nothing but the order of memory accesses.
    unsafe { libc::syscall(libc::SYS_membarrier, command, 0, 0) == 0 }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::AtomicUsize;

    use super::*;
    use crate::sync::Padded;

    /// Each thread counts its steps in a word, and reads the other's word after its half. Gives how
    /// often the two threads alternated, which is rare unless they ran on two processors.
    fn race(heavy_steps: usize) -> usize {
        let [light_step, heavy_step] = &<[Padded<AtomicUsize>; 2]>::default();
        thread::scope(|scope| {
            let light_side = scope.spawn(|| {
                let (mut step, mut first_to_see) = (0, Vec::with_capacity(heavy_steps));
                while first_to_see.len() < heavy_steps {
                    step += 1;
                    light_step.store(step, Relaxed);
                    light();
                    first_to_see.resize(heavy_step.load(Relaxed), step);
                }
                first_to_see
            });
            while light_step.load(Relaxed) == 0 {
                thread::yield_now();
            }
            let take_step = |step| {
                heavy_step.store(step, Relaxed);
                heavy();
                light_step.load(Relaxed)
            };
            let last_seen: Vec<_> = (1..=heavy_steps).map(take_step).collect();
            for (first_to_see, last_seen) in light_side.join().unwrap().into_iter().zip(&last_seen)
            {
                assert!(first_to_see <= last_seen + 1, "two steps missed each other");
            }
            last_seen.windows(2).filter(|pair| pair[0] != pair[1]).count()
        })
    }

    fn race_until_the_threads_have_met() {
        let mut alternations = 0;
        for _ in 0..5000 {
            alternations += race(50_000);
            if alternations > 20_000 {
                return;
            }
        }
        panic!(
            "the threads alternated only {alternations} times: this test needs two processors at once"
        );
    }

    #[test]
    fn one_half_sees_the_other_with_the_system_call_and_without() {
        prepare();
        race_until_the_threads_have_met();
        fall_back_to_fences();
        race_until_the_threads_have_met();
    }
}

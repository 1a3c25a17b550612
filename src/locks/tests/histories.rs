//! Concurrent calls on one key are linearizable: some order of them explains every answer, and keeps
//! a call that ended before another began ahead of it.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::Barrier;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use fastrand::Rng;

use super::*;
use crate::api::Change;

/// Every write stores a number of its own. Zero stands for an absent entry.
type State = u64;

/// What a call's answer says about the state that it found.
#[derive(Clone, Copy, Debug)]
enum Saw {
    Nothing,
    Exactly(State),
    AnyBut(State),
}

#[derive(Clone, Debug)]
struct Call {
    time: Range<u64>,
    saw: Saw,
    wrote: Option<State>,
}

/// Searches for an order of up to 64 calls, and tries no set of calls twice with one state.
fn is_linearizable(calls: &[Call]) -> bool {
    let (mut open, mut tried) = (vec![(0u64, 0)], HashSet::new());
    while let Some((done, state)) = open.pop() {
        let left = calls.iter().enumerate().filter(|(index, _)| done & 1 << index == 0);
        let Some(first_end) = left.clone().map(|(_, call)| call.time.end).min() else {
            return true;
        };
        for (index, call) in left.filter(|(_, call)| call.time.start < first_end) {
            let fits = match call.saw {
                Saw::Nothing => true,
                Saw::Exactly(seen) => state == seen,
                Saw::AnyBut(other) => state != other,
            };
            let next = (done | 1 << index, call.wrote.unwrap_or(state));
            if fits && tried.insert(next) {
                open.push(next);
            }
        }
    }
    false
}

/// Some values fit a leaf, and others take several pages.
fn value_of(state: State) -> Vec<u8> {
    state.to_le_bytes().repeat([1, 1, 20, 600][state as usize % 4])
}

/// Makes one call of a random kind, which may write `new`.
fn act(
    region: &Region,
    cache: &Cache,
    rng: &mut Rng,
    guess: State,
    new: State,
) -> Result<(Saw, Option<State>)> {
    let value = value_of(new);
    let after_a_pause = |old: Option<Vec<u8>>| {
        thread::yield_now();
        (Saw::Exactly(number(old)), Some(new))
    };
    let swapped = |is_swapped, expected| match is_swapped {
        true => (Saw::Exactly(expected), Some(new)),
        false => (Saw::AnyBut(expected), None),
    };
    Ok(match rng.u8(..12) {
        0 | 1 => (Saw::Exactly(number(cache.get("key")?)), None),
        2 => cache.put("key", value).map(|()| (Saw::Nothing, Some(new)))?,
        3 => (if cache.remove("key")? { Saw::AnyBut(0) } else { Saw::Exactly(0) }, Some(0)),
        4 => swapped(cache.put_if_absent("key", value)?, 0),
        5 => {
            let expected = (guess != 0).then(|| value_of(guess));
            swapped(cache.compare_and_swap("key", expected.as_deref(), Some(&value))?, guess)
        }
        6 => (Saw::Exactly(number(cache.get_and_put("key", value)?)), Some(new)),
        7 => (Saw::Exactly(number(cache.get_and_remove("key")?)), Some(0)),
        8 => {
            let mut answer = (Saw::Nothing, None);
            cache.update("key", |old| {
                answer = after_a_pause(old.map(<[u8]>::to_vec));
                Change::Put(value.clone())
            })?;
            answer
        }
        9 => {
            let mut batch = region.batch()?;
            batch.put(cache, "key", value)?;
            batch.commit().map(|()| (Saw::Nothing, Some(new)))?
        }
        10 => {
            let lock = cache.lock("key", PATIENT)?;
            let answer = after_a_pause(cache.get("key")?);
            lock.put(value).map(|()| answer)?
        }
        _ => {
            let mut transaction = region.transaction()?;
            let answer = after_a_pause(transaction.get(cache, "key")?);
            transaction.put(cache, "key", value)?;
            transaction.commit().map(|()| answer)?
        }
    })
}

fn record_history(region: &Region, cache: &Cache, seed: u64) -> Vec<Call> {
    const THREADS: u64 = 4;
    const CALLS: u64 = 16;
    let (clock, start) = (AtomicU64::new(0), Barrier::new(THREADS as usize));
    let calls = on_threads(THREADS, |thread| {
        let (mut rng, mut guess) = (Rng::with_seed(seed * THREADS + thread), 0);
        start.wait();
        Vec::from_iter((1..=CALLS).map(|count| {
            let began = clock.fetch_add(1, SeqCst);
            let (saw, wrote) = act(region, cache, &mut rng, guess, thread * CALLS + count).unwrap();
            guess = wrote.unwrap_or(guess);
            Call { time: began..clock.fetch_add(1, SeqCst), saw, wrote }
        }))
    });
    calls.concat()
}

#[test]
fn histories_of_every_kind_of_call_are_linearizable() {
    let on_disk = on_disk(&SimDisk::new(0), WalMode::Fsync, CheckpointMode::Delta);
    let mut overlaps = 0;
    for region in [in_memory(PATIENT), on_disk] {
        for seed in 0..120 {
            let cache = cache_in(&region, ORDERS[seed as usize % 2]);
            cache.remove("key").unwrap();
            let calls = record_history(&region, &cache, seed);
            assert!(is_linearizable(&calls), "{calls:?}");
            overlaps += calls.iter().filter(|call| call.time.end > call.time.start + 1).count();
        }
    }
    assert!(overlaps > 0, "no two calls ever ran at once");
}

#[test]
fn the_checker_tells_good_histories_from_bad_ones() {
    let put = |time, state| Call { time, saw: Saw::Nothing, wrote: Some(state) };
    let get = |time, state| Call { time, saw: Saw::Exactly(state), wrote: None };
    let swap = |time, old, new| Call { time, saw: Saw::Exactly(old), wrote: Some(new) };
    assert!(is_linearizable(&[put(0..5, 1), get(1..2, 0), get(3..4, 1)]));
    assert!(is_linearizable(&[swap(0..3, 2, 1), swap(1..2, 0, 2)]));

    let stale_read = [put(0..1, 1), get(2..3, 0)];
    let write_undone = [put(0..5, 1), get(1..2, 1), get(3..4, 0)];
    let lost_update = [swap(0..2, 0, 1), swap(1..3, 0, 2)];
    let wrong_refusal = [Call { time: 0..1, saw: Saw::AnyBut(0), wrote: None }];
    for calls in [&stale_read[..], &write_undone, &lost_update, &wrong_refusal] {
        assert!(!is_linearizable(calls), "{calls:?}");
    }
}

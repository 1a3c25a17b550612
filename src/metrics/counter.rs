//! Sums that many threads add to without contention.

use std::cell::Cell;
use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::allocator::try_box;
use crate::sync::{Padded, STRIPES, Stripe};
use crate::sys::thread;

/// A sum kept in one cache line for each stripe of threads.
#[derive(Default)]
pub struct Counter([Padded<AtomicU64>; STRIPES]);

impl Counter {
    pub fn add(&self, stripe: Stripe, amount: i64) {
        self.0[stripe.index()].fetch_add(amount as u64, Relaxed);
    }

    /// Sets the sum to zero. No other thread may be adding meanwhile.
    pub fn reset(&self) {
        self.0.iter().for_each(|part| part.store(0, Relaxed));
    }

    /// Exact while nobody adds. Otherwise it may miss changes under way, but is never negative.
    pub fn sum(&self) -> u64 {
        let sum = self.0.iter().fold(0u64, |sum, part| sum.wrapping_add(part.load(Relaxed)));
        (sum as i64).max(0) as u64
    }
}

/// What happens to a cache's entries.
#[derive(Clone, Copy)]
pub enum Event {
    Hit,
    Miss,
    Evicted,
    Expired,
}

/// How many threads can have a slot. The others share a few more, one for each stripe.
const SLOTS: usize = 240;
const SLOTS_PER_ROW: usize = 8;

/// The identity of each slot's thread. A thread that has ended leaves its slot to the next with that
/// identity, which the system soon gives out again.
static OWNERS: [AtomicU64; SLOTS] = [const { AtomicU64::new(0) }; SLOTS];

#[inline(always)]
fn slot() -> usize {
    thread_local!(static MINE: Cell<Option<u8>> = const { Cell::new(None) });
    MINE.with(|mine| mine.get().unwrap_or_else(|| take_slot(mine))).into()
}

#[cold]
fn take_slot(mine: &Cell<Option<u8>>) -> u8 {
    let me = thread::identity();
    let is_mine = |owner: &AtomicU64| {
        owner.compare_exchange(0, me, Relaxed, Relaxed).err().is_none_or(|other| other == me)
    };
    let slot = OWNERS.iter().position(is_mine).unwrap_or_else(|| SLOTS + Stripe::current().index());
    mine.set(Some(slot as u8));
    slot as u8
}

type Row = [Padded<[AtomicU64; 4]>; SLOTS_PER_ROW];

/// Exact counts of [`Event`]s, for gets. Each thread has a cache line of its own, and so needs no
/// atomic addition, which would keep one get's cache misses from overlapping with the next one's.
#[derive(Default)]
pub struct Events {
    rows: [OnceLock<Box<Row>>; (SLOTS + STRIPES) / SLOTS_PER_ROW],
    /// What threads have counted while there was no memory for their row.
    without_slot: [AtomicU64; 4],
}

impl Events {
    #[inline(always)]
    pub fn add(&self, event: Event, amount: u64) {
        let slot = slot();
        let Some(row) = self.rows[slot / SLOTS_PER_ROW].get().or_else(|| self.add_row(slot)) else {
            self.without_slot[event as usize].fetch_add(amount, Relaxed);
            return;
        };
        let count = &row[slot % SLOTS_PER_ROW][event as usize];
        if slot < SLOTS {
            count.store(count.load(Relaxed) + amount, Relaxed);
        } else {
            count.fetch_add(amount, Relaxed);
        }
    }

    #[cold]
    #[expect(clippy::borrowed_box, reason = "it stands in for the `get` of the row's cell")]
    fn add_row(&self, slot: usize) -> Option<&Box<Row>> {
        let row = try_box(Row::default())?;
        Some(self.rows[slot / SLOTS_PER_ROW].get_or_init(|| row))
    }

    pub fn sum(&self, event: Event) -> u64 {
        let slots = self.rows.iter().filter_map(OnceLock::get).flat_map(|row| row.iter());
        slots
            .map(|slot| &slot.0)
            .chain([&self.without_slot])
            .map(|it| it[event as usize].load(Relaxed))
            .sum()
    }

    /// Adds all that `other` has counted.
    pub fn absorb(&self, other: &Self) {
        for event in [Event::Hit, Event::Miss, Event::Evicted, Event::Expired] {
            self.add(event, other.sum(event));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Barrier;
    use std::thread;

    use super::*;

    #[test]
    fn no_event_is_lost_among_more_threads_than_slots() {
        let (events, threads) = (Events::default(), SLOTS + 2 * STRIPES);
        let all_alive = Barrier::new(threads);
        let count = || {
            events.add(Event::Miss, 1);
            all_alive.wait();
            // Those who share a slot must go on for long enough to collide.
            let hits = if slot() < SLOTS { 10_000 } else { 2_000_000 };
            (0..hits).for_each(|_| events.add(Event::Hit, 1));
            hits
        };
        let hits = thread::scope(|scope| {
            let counting: Vec<_> = (0..threads).map(|_| scope.spawn(count)).collect();
            counting.into_iter().map(|thread| thread.join().unwrap()).sum()
        });
        let sums = [Event::Miss, Event::Hit].map(|event| events.sum(event));
        assert_eq!(sums, [threads as u64, hits]);
    }
}

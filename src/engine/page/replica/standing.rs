//! A partition's state and position, and what a write must do about them.

use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64, fence};
use std::time::SystemTime;
use std::{process, thread};

use super::fills::Fills;
use super::position::Update;
use super::snapshot::Keeper;
use crate::allocator::Shared;
use crate::checkpoint::Shut;
use crate::engine::page::cache::Cache;
use crate::engine::page::partition::Partition;
use crate::engine::page::write::{Session, Source};
use crate::error::{self, Error, ErrorKind, Quoted, Result};
use crate::storage::{PartitionState, PartitionStatus, Position};
use crate::sync::{Padded, RwLock};
use crate::sys::cpu;
use crate::tree::Probe;

/// The right to write to a partition that is being filled. Its next turn voids it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Ticket(u64);

/// A position that one thread at a time moves, and that any may read.
#[derive(Default)]
struct Ledger {
    /// Odd during a change.
    version: AtomicU64,
    counter: AtomicU64,
    history: AtomicU64,
}

impl Ledger {
    #[inline(always)]
    fn peek(&self) -> Position {
        Position { counter: self.counter.load(Relaxed), history: self.history.load(Relaxed) }
    }

    fn read(&self) -> Position {
        loop {
            let (version, position) = (self.version.load(Acquire), self.peek());
            fence(Acquire);
            if version.is_multiple_of(2) && self.version.load(Relaxed) == version {
                return position;
            }
            thread::yield_now();
        }
    }

    #[inline(always)]
    fn write(&self, position: Position) {
        let version = self.version.load(Relaxed);
        self.version.store(version + 1, Relaxed);
        fence(Release);
        self.counter.store(position.counter, Relaxed);
        self.history.store(position.history, Relaxed);
        self.version.store(version + 2, Release);
    }
}

#[derive(Default)]
struct Care {
    state: PartitionState,
    ticket: Ticket,
    /// Names the history of the unlogged updates since the last turn.
    nonce: u64,
    keepers: Vec<Shared<Keeper>>,
}

pub struct Standing {
    ledger: Padded<Ledger>,
    /// Whether a write must look at `care`. It is set only with the gate shut.
    needs_care: AtomicBool,
    care: RwLock<Care>,
}

/// A number that neither another machine nor a forked child repeats.
fn nonce() -> u64 {
    RandomState::new().hash_one((SystemTime::now(), process::id()))
}

impl Default for Standing {
    fn default() -> Self {
        let care = RwLock::new(Care { nonce: nonce(), ..Care::default() });
        Self { ledger: Padded::default(), needs_care: AtomicBool::new(false), care }
    }
}

impl Standing {
    /// Has the position travel to this processor before the log's lock is taken.
    #[inline(always)]
    pub fn prefetch(&self) {
        cpu::prefetch_to_write(&self.ledger);
    }

    /// The caller holds the log's lock, or is the partition's only writer.
    #[inline(always)]
    pub fn advance(&self, update: Update) {
        self.ledger.write(self.ledger.peek().after(update));
    }

    fn change_care<T>(&self, change: impl FnOnce(&mut Care) -> T) -> T {
        let mut care = self.care.write();
        let outcome = change(&mut care);
        let needs_care = care.state == PartitionState::Filling || !care.keepers.is_empty();
        self.needs_care.store(needs_care, Relaxed);
        outcome
    }

    pub(super) fn add_keeper(&self, _: &Shut<'_>, keeper: Shared<Keeper>) -> Result<()> {
        self.change_care(|care| error::push(&mut care.keepers, keeper))
    }

    pub(super) fn remove_keeper(&self, keeper: &Shared<Keeper>) {
        self.change_care(|care| care.keepers.retain(|other| !Shared::ptr_eq(other, keeper)));
    }

    pub fn check_ticket(&self, ticket: Ticket) -> Result<()> {
        match self.care.read().ticket == ticket {
            true => Ok(()),
            false => Err(Error::new(
                ErrorKind::StartAgain,
                "the partition was cleared meanwhile, or a later stream is filling it",
            )),
        }
    }
}

impl Partition {
    fn position(&self, care: &Care) -> Position {
        self.standing.ledger.read().after_unlogged(self.unlogged_updates(), care.nonce)
    }

    /// Exact while nobody is writing.
    pub fn status(&self) -> PartitionStatus {
        let (care, entries) = (self.standing.care.read(), self.entries().cast_signed().max(0));
        PartitionStatus {
            state: care.state,
            position: self.position(&care),
            entries: entries as u64,
        }
    }

    /// Sets the state, and with a new position ends the snapshots. Nobody is writing.
    pub fn turn(&self, state: PartitionState, position: Option<Position>) -> Ticket {
        self.standing.change_care(|care| {
            self.standing.ledger.write(position.unwrap_or_else(|| self.position(care)));
            self.forget_unlogged_updates();
            if position.is_some() {
                let cause = "the partition was cleared or filled while it was being read";
                care.keepers.drain(..).for_each(|keeper| keeper.give_up(cause));
            }
            (care.state, care.ticket, care.nonce) = (state, Ticket(care.ticket.0 + 1), nonce());
            care.ticket
        })
    }
}

impl Cache {
    pub fn status(&self, place: usize) -> PartitionStatus {
        let unused = PartitionStatus {
            state: PartitionState::Owning,
            position: Position::START,
            entries: 0,
        };
        self.slots()[place].partition().map_or(unused, |partition| partition.status())
    }

    /// Tells readers a partition's state: before a fill changes any entry, and after the last change.
    pub fn publish_state(&self, place: usize) {
        let fills = [&self.slots()[place].fills, &self.fills];
        match (fills[0].is_under_way(), self.status(place).state) {
            (false, PartitionState::Filling) => fills.into_iter().for_each(Fills::note_begin),
            (true, PartitionState::Owning) => fills.into_iter().for_each(Fills::note_end),
            _ => {}
        }
    }

    #[inline]
    pub fn check_owning(&self, place: usize) -> Result<()> {
        match self.slots()[place].fills.is_under_way() {
            true => Err(self.being_filled(place)),
            false => Ok(()),
        }
    }

    /// Gives the answer of a user's `read` of a partition, unless that was being filled meanwhile.
    #[inline(always)]
    pub fn read_owning<T>(&self, place: usize, read: impl FnOnce() -> Result<T>) -> Result<T> {
        let fills = self.slots()[place].fills.watch();
        let answer = read()?;
        if fills.saw_none() { Ok(answer) } else { Err(self.being_filled(place)) }
    }

    /// Gives the answer of a user's `read` of the whole cache, unless any partition was being filled
    /// meanwhile.
    #[inline]
    pub fn read_all_owning<T>(&self, read: impl FnOnce() -> Result<T>) -> Result<T> {
        let fills = self.fills.watch();
        let answer = read()?;
        if fills.saw_none() { Ok(answer) } else { Err(self.any_being_filled()) }
    }

    #[cold]
    fn any_being_filled(&self) -> Error {
        match self.slots().iter().position(|slot| slot.fills.is_under_way()) {
            Some(place) => self.being_filled(place),
            None => {
                let name = Quoted(&self.name);
                let message =
                    format_args!("a partition of cache {name} was filled during the read");
                Error::new(ErrorKind::BeingFilled, message)
            }
        }
    }

    #[cold]
    fn being_filled(&self, place: usize) -> Error {
        let name = Quoted(&self.name);
        let message = format_args!("partition {place} of cache {name} is being filled");
        Error::new(ErrorKind::BeingFilled, message)
    }
}

impl Session<'_> {
    /// Comes before each change to an entry of `partition`, under the key's lock. It refuses the
    /// change, or keeps the entry for the snapshots that need it.
    #[inline(always)]
    pub fn prepare_change(
        &self,
        cache: &Cache,
        partition: &Partition,
        probe: Probe<'_>,
    ) -> Result<()> {
        match partition.standing.needs_care.load(Relaxed) {
            true => self.take_care(cache, partition, probe),
            false => Ok(()),
        }
    }

    #[cold]
    #[inline(never)]
    fn take_care(&self, cache: &Cache, partition: &Partition, probe: Probe<'_>) -> Result<()> {
        let care = partition.standing.care.read();
        match self.source {
            Source::Upkeep | Source::Replay => {}
            Source::User if care.state == PartitionState::Filling => {
                return Err(cache.being_filled(cache.place_of(probe.key)));
            }
            _ => care.keepers.iter().for_each(|keeper| keeper.keep(self.region, cache, probe)),
        }
        Ok(())
    }
}

//! The calls on the two ends of a stream.

use std::ffi::c_void;
use std::slice;

use super::boundary;
use super::cache::pagemem_cache;
use super::handles::{Handle, Kind, Table};
use super::partition::{self, pagemem_position};
use super::pointers::{self, Buffer, Out};
use super::status::{PAGEMEM_END, PAGEMEM_OK, pagemem_status};
use crate::api::{Demand, Position, StreamKind, Supply};
use crate::error::Error;

/// The bytes that bring another copy of a partition up to date. For one thread at a time.
pub struct pagemem_supply;

impl Handle for pagemem_supply {
    const KIND: Kind = Kind::Supply;
    type Object = Supply;
}

static SUPPLIES: Table<pagemem_supply> = Table::new();

/// Applies such bytes to a partition. For one thread at a time.
pub struct pagemem_demand;

impl Handle for pagemem_demand {
    const KIND: Kind = Kind::Demand;
    type Object = Demand;
}

static DEMANDS: Table<pagemem_demand> = Table::new();

/// What a stream holds.
pub type pagemem_stream_kind = u32;

/// The changes since the demander's position.
pub const PAGEMEM_STREAM_CHANGES: pagemem_stream_kind = 0;
/// Every entry, in place of the demander's.
pub const PAGEMEM_STREAM_WHOLE: pagemem_stream_kind = 1;

/// Opens a stream that takes a copy `from` its position to the one that this partition has now. It
/// holds the changes if the log and its archive have them, and the copy has not diverged. Otherwise,
/// or if `from` is null, it holds the whole partition. Writes go on, and it has none of the later ones.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_supply_open(
    cache: *mut pagemem_cache,
    partition: u32,
    from: *const pagemem_position,
    out: *mut *mut pagemem_supply,
) -> pagemem_status {
    let open = |caller: &_| {
        let partition = partition::find(caller, cache, partition)?;
        // SAFETY: the header's rule for pointers.
        let from = (!from.is_null()).then(|| unsafe { from.read_unaligned() });
        let from = from.map(|it| Position { counter: it.counter, history: it.history });
        SUPPLIES.insert(partition.supply(from.unwrap_or(Position::NONE))?)
    };
    // SAFETY: the header's rule for pointers.
    unsafe { boundary::open(out, open) }
}

/// Gives what the stream holds, and the position where the demander will be at its end.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_supply_describe(
    supply: *mut pagemem_supply,
    kind: *mut pagemem_stream_kind,
    position: *mut pagemem_position,
) -> pagemem_status {
    boundary::run(|_| {
        SUPPLIES.with_mut(supply, |supply| {
            // SAFETY: the header's rule for pointers.
            let (kind, position) =
                unsafe { (Out::new("kind", kind)?, Out::new("position", position)?) };
            kind.set(match supply.kind() {
                StreamKind::Changes => PAGEMEM_STREAM_CHANGES,
                StreamKind::Whole => PAGEMEM_STREAM_WHOLE,
            });
            position.set(supply.position().into());
            Ok(())
        })
    })
}

/// Copies the next bytes to `buffer`, at least one, and sets `*len`. After the last it answers
/// `PAGEMEM_END`. A stream holds nothing back, and answers `PAGEMEM_START_AGAIN` if it is read too
/// slowly for the writes. Once it has failed, each read fails alike.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_supply_read(
    supply: *mut pagemem_supply,
    buffer: *mut c_void,
    capacity: usize,
    len: *mut usize,
) -> pagemem_status {
    boundary::answer(|_| {
        SUPPLIES.with_mut(supply, |supply| {
            // SAFETY: the header's rule for pointers.
            let (buffer, len) =
                unsafe { (Buffer::new(buffer, capacity)?.into_slice(), Out::new("len", len)?) };
            if buffer.is_empty() {
                return Err(Error::invalid_argument(
                    "a stream needs a buffer of one byte at least",
                ));
            }
            let copied = supply.read(buffer)?;
            len.set(copied);
            Ok(if copied == 0 { PAGEMEM_END } else { PAGEMEM_OK })
        })
    })
}

/// Frees the stream, at its end or before.
#[unsafe(no_mangle)]
pub extern "C" fn pagemem_supply_close(supply: *mut pagemem_supply) -> pagemem_status {
    boundary::run(|caller| SUPPLIES.remove(caller, supply).map(drop))
}

/// Gets ready to apply a stream. From the stream's header until `pagemem_demand_finish` the partition
/// is being filled. It stays so after a failure, a close or a crash, until another stream finishes or
/// it is cleared.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_demand_open(
    cache: *mut pagemem_cache,
    partition: u32,
    out: *mut *mut pagemem_demand,
) -> pagemem_status {
    let open = |caller: &_| DEMANDS.insert(partition::find(caller, cache, partition)?.demand()?);
    // SAFETY: the header's rule for pointers.
    unsafe { boundary::open(out, open) }
}

/// Takes the stream's next bytes, which may be cut anywhere. Damage answers `PAGEMEM_CORRUPTED`, and
/// is never applied. With the header it waits until no key of the partition is locked. Once the stream
/// has failed, each call fails alike.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_demand_write(
    demand: *mut pagemem_demand,
    bytes: *const c_void,
    len: usize,
) -> pagemem_status {
    boundary::run(|_| {
        DEMANDS.with_mut(demand, |demand| {
            let start = pointers::array::<u8>("bytes", bytes.cast(), len)?;
            // SAFETY: the header's rule for pointers.
            demand.write(unsafe { slice::from_raw_parts(start.as_ptr(), len) })
        })
    })
}

/// Makes the partition owning, as durably as any write. A stream that has not ended answers
/// `PAGEMEM_CORRUPTED`. The handle must still be closed.
#[unsafe(no_mangle)]
pub extern "C" fn pagemem_demand_finish(demand: *mut pagemem_demand) -> pagemem_status {
    boundary::run(|_| DEMANDS.with_mut(demand, Demand::finish_in_place))
}

/// Frees the handle, and leaves the partition as it is.
#[unsafe(no_mangle)]
pub extern "C" fn pagemem_demand_close(demand: *mut pagemem_demand) -> pagemem_status {
    boundary::run(|caller| DEMANDS.remove(caller, demand).map(drop))
}

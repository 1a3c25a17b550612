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

/// The sending end of a stream: the bytes that bring another copy of a partition up to date, through a
/// `pagemem_demand`. For one thread at a time.
pub struct pagemem_supply;

impl Handle for pagemem_supply {
    const KIND: Kind = Kind::Supply;
    type Object = Supply;
}

static SUPPLIES: Table<pagemem_supply> = Table::new();

/// The receiving end of a stream: it applies the bytes of a `pagemem_supply` to a copy of a partition.
/// For one thread at a time.
pub struct pagemem_demand;

impl Handle for pagemem_demand {
    const KIND: Kind = Kind::Demand;
    type Object = Demand;
}

static DEMANDS: Table<pagemem_demand> = Table::new();

/// What a stream holds: one of the `PAGEMEM_STREAM_` constants.
pub type pagemem_stream_kind = u32;

/// The stream holds the changes since the receiving copy's position.
pub const PAGEMEM_STREAM_CHANGES: pagemem_stream_kind = 0;
/// The stream holds every entry of the partition, and replaces those of the receiving copy.
pub const PAGEMEM_STREAM_WHOLE: pagemem_stream_kind = 1;

/// Opens a stream that takes another copy from the position `from` to this partition's current
/// position. The stream holds the changes if the WAL and its archive have them, and the copy has not
/// diverged. Otherwise, or if `from` is null, it holds the whole partition. Writes go on meanwhile, and
/// the stream has none that were made after this call.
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

/// Gives what a stream holds, and the position that the receiving copy will have at the stream's end.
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

/// Copies a stream's next bytes to `buffer`, at least one, and sets `*len`. After the last byte it
/// answers `PAGEMEM_END`. A stream never holds up the region's writers, and so answers
/// `PAGEMEM_START_AGAIN` if it is read too slowly for the writes. Once a stream has failed, each read
/// gives that failure.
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

/// Frees a supply, at its stream's end or before.
#[unsafe(no_mangle)]
pub extern "C" fn pagemem_supply_close(supply: *mut pagemem_supply) -> pagemem_status {
    boundary::run(|caller| SUPPLIES.remove(caller, supply).map(drop))
}

/// Opens a demand, which applies a stream to a partition. From the stream's header until
/// `pagemem_demand_finish` the partition is being filled. It stays so after a failure, a close or a
/// crash, until another stream finishes or it is cleared.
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

/// Gives a demand its stream's next bytes, which may be cut anywhere. Damage answers
/// `PAGEMEM_CORRUPTED`, and is never applied. The call that completes the stream's header waits until
/// no key of the partition is locked. Once the stream has failed, each call gives that failure.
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

/// Sets the state of a demand's partition to `PAGEMEM_PARTITION_OWNING`, as durably as any write. A
/// stream that has not ended answers `PAGEMEM_CORRUPTED`. The handle must still be closed.
#[unsafe(no_mangle)]
pub extern "C" fn pagemem_demand_finish(demand: *mut pagemem_demand) -> pagemem_status {
    boundary::run(|_| DEMANDS.with_mut(demand, Demand::finish_in_place))
}

/// Frees a demand, and leaves its partition as it is.
#[unsafe(no_mangle)]
pub extern "C" fn pagemem_demand_close(demand: *mut pagemem_demand) -> pagemem_status {
    boundary::run(|caller| DEMANDS.remove(caller, demand).map(drop))
}

//! The two ends of a stream that brings a copy of a partition up to date.

use std::{fmt, io};

use super::Partition;
use crate::error::{Error, Result};
use crate::storage::{Demander, Position, StreamKind, Supplier};
use crate::sys::fork::ProcessBound;

/// A long write is taken in pieces, so that it is never copied whole.
const PIECE_LEN: usize = 256 << 10;

/// One end of a stream, until its first error takes its place.
struct End<T>(ProcessBound<Result<T>>);

impl<T> End<T> {
    fn run<R>(&mut self, work: impl FnOnce(&mut T) -> Result<R>) -> Result<R> {
        let slot = self.0.get_mut()?;
        let outcome = work(slot.as_mut().map_err(|first| first.clone())?);
        outcome.inspect_err(|error| *slot = Err(error.clone()))
    }
}

/// The bytes that a [`Demand`] needs, from [`Partition::supply`].
///
/// It never holds up the region's writers. If it is read too slowly for the writes, it fails with
/// [`StartAgain`](crate::ErrorKind::StartAgain). After an error, each read gives that error.
pub struct Supply {
    partition: Partition,
    kind: StreamKind,
    position: Position,
    end: End<Box<dyn Supplier>>,
}

impl Supply {
    pub(super) fn new(partition: Partition, supplier: Box<dyn Supplier>) -> Self {
        let (kind, position) = (supplier.kind(), supplier.position());
        Self { partition, kind, position, end: End(ProcessBound::new(Ok(supplier))) }
    }

    /// Whether the stream has the changes, or the whole partition.
    pub fn kind(&self) -> StreamKind {
        self.kind
    }

    /// The position that the receiving copy will have at the stream's end.
    pub fn position(&self) -> Position {
        self.position
    }

    /// Copies the next bytes to `buffer`, and gives their number. If the buffer has any room, that
    /// is zero only at the end.
    pub fn read(&mut self, buffer: &mut [u8]) -> Result<usize> {
        self.end.run(|supplier| self.partition.with(|_, _| supplier.read(buffer)))
    }
}

/// Applies a stream to a partition, from [`Partition::demand`].
///
/// From the stream's header until [`finish`](Self::finish) the partition is
/// [being filled](crate::PartitionState::Filling). It stays so after an error, a drop or a crash,
/// until another stream finishes or it is cleared. After an error, each call gives that error.
pub struct Demand {
    partition: Partition,
    end: End<Box<dyn Demander>>,
}

impl Demand {
    pub(super) fn new(partition: Partition, demander: Box<dyn Demander>) -> Self {
        Self { partition, end: End(ProcessBound::new(Ok(demander))) }
    }

    /// Takes the stream's next bytes, which may be cut anywhere. It applies nothing whose checksum
    /// is wrong. With the header it waits until no key of the partition is locked.
    pub fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.end.run(|demander| {
            bytes.chunks(PIECE_LEN).try_for_each(|piece| {
                self.partition.with(|_, _| demander.accept(piece))?;
                self.partition.when_unlocked(|_, owner| demander.apply(owner))
            })
        })
    }

    /// Makes the partition owning, as durably as any write. A stream that has not ended is refused.
    pub fn finish(mut self) -> Result<()> {
        self.finish_in_place()
    }

    pub(crate) fn finish_in_place(&mut self) -> Result<()> {
        self.end.run(|demander| self.partition.with(|_, _| demander.finish()))?;
        *self.end.0.get_mut()? = Err(Error::invalid_argument("the stream has finished"));
        Ok(())
    }
}

/// An error has the [`Error`] inside.
impl io::Read for Supply {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        Supply::read(self, buffer).map_err(io::Error::other)
    }
}

/// An error has the [`Error`] inside.
impl io::Write for Demand {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        Demand::write(self, bytes).map(|()| bytes.len()).map_err(io::Error::other)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl fmt::Debug for Supply {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Supply").field("kind", &self.kind).finish_non_exhaustive()
    }
}

impl fmt::Debug for Demand {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Demand").finish_non_exhaustive()
    }
}

//! Enforcing unique indexes.

use std::ops::Bound::{Excluded, Included, Unbounded};

use super::Index;
use crate::error::{self, Error, ErrorKind, Result};
use crate::storage::{IndexUpdate, Scan, ScanRange, end_of_prefix};

impl Index {
    #[cold]
    pub fn violation(&self) -> Error {
        let Self { name, definition, .. } = self;
        let message =
            format_args!("index {name:?} is {definition}, and two entries would be equal there");
        Error::new(ErrorKind::UniqueViolation, message)
    }

    /// Shows `visit` the key of each index entry that begins with `prefix`.
    pub fn visit_equals<S: Scan>(
        prefix: &[u8],
        open: impl FnOnce(ScanRange<'_>) -> Result<S>,
        mut visit: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        let end = end_of_prefix(error::copy_of(prefix)?);
        let upper = end.as_deref().map_or(Unbounded, Excluded);
        let mut entries = open(ScanRange { lower: Included(prefix), upper, reverse: false })?;
        while let Some((key, _)) = entries.next()? {
            visit(key)?;
        }
        Ok(())
    }
}

/// Refuses the updates of one write or batch to `index`, if they would leave two entries equal.
/// `open` scans the index as it is. No other writer may be adding the same values to the index.
pub fn check_unique<S: Scan>(
    index: &Index,
    updates: &[IndexUpdate],
    open: impl Fn(ScanRange<'_>) -> Result<S>,
) -> Result<()> {
    let mut claims =
        error::collect(updates.iter().filter_map(|it| it.put.as_ref()?.claim().map(Ok)))?;
    if claims.is_empty() {
        return Ok(());
    }
    claims.sort_unstable();
    if claims.windows(2).any(|pair| pair[0] == pair[1]) {
        return Err(index.violation());
    }
    let mut removed = error::collect(updates.iter().filter_map(|it| it.remove.as_deref().map(Ok)))?;
    removed.sort_unstable();
    let is_leaving =
        |key: &[u8]| removed.binary_search(&key).map(drop).map_err(|_| index.violation());
    claims.into_iter().try_for_each(|claim| Index::visit_equals(claim, &open, is_leaving))
}

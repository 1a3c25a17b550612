//! Optimistic operations, which restart when a page changes under them.

use super::frames::Page;
use super::page::Owner;
use crate::error::{Error, Result};

/// The outcome of one try at an operation.
pub type Attempt<T> = Result<T, Interrupt>;

/// Why a try ended early: a page changed, or something failed.
#[derive(Debug)]
pub struct Interrupt(Option<Error>);

impl Interrupt {
    pub const RESTART: Self = Self(None);

    /// Succeeds if the operation should start again.
    #[inline]
    pub fn or_restart(self) -> Result<()> {
        match self.0 {
            Some(error) => Err(error),
            None => Ok(()),
        }
    }
}

impl From<Error> for Interrupt {
    #[inline]
    fn from(error: Error) -> Self {
        Self(Some(error))
    }
}

/// Tries until `work` is not disturbed. It is told how many tries have failed.
#[inline(always)]
pub fn retry<T>(mut work: impl FnMut(u32) -> Attempt<T>) -> Result<T> {
    let mut failures = 0u32;
    loop {
        match work(failures) {
            Ok(answer) => return Ok(answer),
            Err(interrupt) => interrupt.or_restart()?,
        }
        failures = failures.saturating_add(1);
    }
}

/// Explains why `page` is not what `parent` says. If either page has changed, the operation restarts.
/// Otherwise the page is damaged.
#[inline(always)]
pub fn damage(parent: Page<'_>, page: Page<'_>, reason: &str) -> Interrupt {
    let (index, owner) = (page.key().index(), Owner::of(page.view()));
    parent.check().and(page.check()).err().unwrap_or_else(|| damaged(index, owner, reason).into())
}

/// The error for a page that is known to be wrong.
#[cold]
pub fn damaged(index: u32, owner: Owner, reason: impl std::fmt::Display) -> Error {
    Error::corrupted(format_args!("page {index} of {owner} is damaged: {reason}"))
}

//! The path from a root down to a leaf.

use std::ops::Deref;

use super::Step;
use crate::error::{self, Result};

/// A tree with more inner levels than this is rare, and only its paths take memory from the heap.
const SHORT_LEN: usize = 10;

#[derive(Default)]
pub(super) struct Path<'a> {
    /// The first steps. The elements from `len` on are filler.
    short: Option<[Step<'a>; SHORT_LEN]>,
    /// All steps, if there are more than `short` holds.
    long: Vec<Step<'a>>,
    len: usize,
}

impl<'a> Path<'a> {
    #[inline]
    pub(super) fn push(&mut self, step: Step<'a>) -> Result<()> {
        let short = match &mut self.short {
            Some(short) => short,
            none => none.insert([step; SHORT_LEN]),
        };
        if self.len < SHORT_LEN {
            short[self.len] = step;
        } else {
            error::reserve(&mut self.long, SHORT_LEN + 1)?;
            if self.len == SHORT_LEN {
                self.long.clear();
                self.long.extend_from_slice(short);
            }
            self.long.truncate(self.len);
            self.long.push(step);
        }
        self.len += 1;
        Ok(())
    }

    pub(super) fn pop(&mut self) -> Option<Step<'a>> {
        let last = *self.last()?;
        self.len -= 1;
        Some(last)
    }
}

impl<'a> Deref for Path<'a> {
    type Target = [Step<'a>];

    #[inline]
    fn deref(&self) -> &[Step<'a>] {
        match &self.short {
            Some(short) if self.len <= SHORT_LEN => &short[..self.len],
            _ => &self.long[..self.len],
        }
    }
}

//! The faults that a command meets in damaged files, and continues past.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::fmt::Display;

use super::report::Fact;

/// A list of faults without duplicates.
#[derive(Default)]
pub struct Faults {
    /// Each fault's message, with its position in the list.
    positions: RefCell<HashMap<String, usize>>,
    may_be_out_of_date: Cell<bool>,
}

impl Faults {
    pub fn note(&self, fault: impl Display) {
        let position = self.count();
        self.positions.borrow_mut().entry(fault.to_string()).or_insert(position);
    }

    /// Notes a fault after which the readable entries may be out of date.
    pub fn note_out_of_date(&self, fault: impl Display) {
        self.note(fault);
        self.set_out_of_date();
    }

    pub fn set_out_of_date(&self) {
        self.may_be_out_of_date.set(true);
    }

    /// Whether old values or removed entries may be among the readable entries.
    pub fn may_be_out_of_date(&self) -> bool {
        self.may_be_out_of_date.get()
    }

    pub fn count(&self) -> usize {
        self.positions.borrow().len()
    }

    /// The faults, in the order in which they were first noted.
    pub fn list(&self) -> Fact {
        let positions = self.positions.borrow();
        let mut faults = Vec::from_iter(positions.iter());
        faults.sort_unstable_by_key(|(_, position)| **position);
        Fact::list(faults.into_iter().map(|(fault, _)| fault.as_str()))
    }
}

//! Models of the handle table, with the pins and the barrier under it.
//!
//! loom fails a model if two accesses to a cell are not ordered, and one of them writes. Whoever
//! closes a handle writes its object, as freeing it would.

use std::rc::Rc;

use loom::cell::Cell;

use super::*;
use crate::sync::model::{self, spawn};

struct Shared;

/// Its number is that of the handle that it was inserted for, or 0 once that is closed.
struct Object(Cell<u32>);

// SAFETY: all threads of a model are one thread of the system, and loom checks each access.
unsafe impl Sync for Object {}

impl Handle for Shared {
    const KIND: Kind = Kind::Cache;
    type Object = Object;
}

struct Exclusive;

impl Handle for Exclusive {
    const KIND: Kind = Kind::Cursor;
    type Object = Object;
}

/// Runs a model on an empty table, in a process that no thread has called yet.
fn check<H: Handle + 'static>(model: fn(&'static Table<H>)) {
    /// Also keeps the system's thread from unregistering a model's caller when it ends.
    struct Run;
    impl Drop for Run {
        fn drop(&mut self) {
            Process::pretend_to_fork();
        }
    }
    model::check(move || {
        let (_run, table) = (Run, Box::leak(Box::new(Table::new())));
        table.chunks.iter().for_each(|chunk| _ = chunk.load(Relaxed));
        model(table);
    });
}

fn caller() -> Caller {
    Caller::enter().unwrap()
}

fn open<H: Handle<Object = Object>>(table: &'static Table<H>, number: u32) -> *mut H {
    table.insert(Object(Cell::new(number))).unwrap()
}

fn close<H: Handle<Object = Object>>(table: &'static Table<H>, handle: *mut H) -> Option<u32> {
    table.remove(&caller(), handle).ok().map(|object| object.0.replace(0))
}

fn read(table: &Table<Shared>, handle: *mut Shared) -> Option<u32> {
    table.with(&caller(), handle, |object| Ok(visit(object))).ok()
}

fn increment(table: &Table<Exclusive>, handle: *mut Exclusive) -> Option<u32> {
    table.with_mut(handle, |object| Ok(object.0.replace(visit(object) + 1))).ok()
}

/// Reads an object before and after other threads have had the chance to run.
fn visit(object: &Object) -> u32 {
    let number = object.0.get();
    loom::thread::yield_now();
    assert_eq!(object.0.get(), number, "the object changed under a call");
    number
}

#[test]
fn a_call_that_races_with_a_close_has_its_own_object_or_none() {
    check(|table| {
        let handle = open(table, 1);
        // The second call finds the thread registered, so no lock orders it with the close.
        let user = spawn(&(), move |()| [(); 2].map(|()| read(table, handle)));
        assert_eq!(close(table, handle), Some(1));
        let successor = open(table, 2);
        assert_eq!(successor.addr() % MAX_HANDLES, handle.addr() % MAX_HANDLES);
        let seen = user.join().unwrap();
        assert!(matches!(seen, [Some(1), Some(1) | None] | [None, None]), "{seen:?}");
    });
}

#[test]
fn a_close_sees_a_nested_pin_and_the_end_of_a_pin_whose_slot_is_reused() {
    check(|table| {
        let (inner, outer) = (open(table, 1), open(table, 2));
        let user = spawn(&(), move |()| {
            let first = read(table, inner);
            [first, table.with(&caller(), outer, |_| Ok(read(table, inner))).unwrap()]
        });
        assert_eq!(close(table, inner), Some(1));
        assert!(user.join().unwrap().into_iter().flatten().all(|number| number == 1));
    });
}

#[test]
fn of_two_closes_one_gets_the_object() {
    check(|table: &Table<Shared>| {
        let handle = open(table, 1);
        let other = spawn(&(), move |()| close(table, handle));
        assert_eq!(close(table, handle).xor(other.join().unwrap()), Some(1));
    });
}

fn pass_a_new_handle_without_synchronising(table: &'static Table<Shared>) {
    let passed = Rc::new(AtomicU64::new(0));
    let user = spawn(&passed, move |passed| {
        let caller = caller();
        let handle = ptr::without_provenance::<Shared>(passed.load(Relaxed) as usize);
        table.with(&caller, handle, |object| Ok(object.0.get())).ok()
    });
    passed.store(open(table, 1).addr() as u64, Relaxed);
    assert!(matches!(user.join().unwrap(), None | Some(1)));
}

#[test]
fn a_handle_that_is_passed_without_synchronising_finds_a_whole_object_or_none() {
    check(pass_a_new_handle_without_synchronising);
    // In a slot that is there already, nothing but the handle publishes the object.
    check(|table| {
        close(table, open(table, 2));
        pass_a_new_handle_without_synchronising(table);
    });
}

#[test]
fn calls_on_an_exclusive_object_run_one_at_a_time() {
    check(|table| {
        let handle = open(table, 1);
        let other = spawn(&(), move |()| increment(table, handle).unwrap());
        assert_ne!(increment(table, handle).unwrap(), other.join().unwrap());
        assert_eq!(close(table, handle), Some(3));
    });
}

#[test]
fn a_call_on_an_exclusive_object_ends_before_its_close_or_touches_nothing() {
    check(|table| {
        let handle = open(table, 1);
        let user = spawn(&(), move |()| increment(table, handle));
        let last = close(table, handle).unwrap();
        assert_eq!(increment(table, open(table, 10)), Some(10));
        assert!(matches!((user.join().unwrap(), last), (Some(1), 2) | (None, 1)));
    });
}

use std::sync::Barrier;
use std::thread;
use std::time::Duration;

use super::*;

/// Its object is the flag of a call that is using it.
struct Shared;

impl Handle for Shared {
    const KIND: Kind = Kind::Cache;
    type Object = &'static AtomicBool;
}

struct Exclusive;

impl Handle for Exclusive {
    const KIND: Kind = Kind::Cursor;
    type Object = &'static AtomicBool;
}

static IDLE: AtomicBool = AtomicBool::new(false);

fn caller() -> Caller {
    Caller::enter().unwrap()
}

fn message<T>(result: Result<T>) -> String {
    result.err().unwrap().to_string()
}

#[test]
fn a_bad_handle_is_told_what_is_wrong_with_it() {
    static TABLE: Table<Shared> = Table::new();
    static OTHERS: Table<Exclusive> = Table::new();
    let closed = TABLE.insert(&IDLE).unwrap();
    TABLE.remove(&caller(), closed).unwrap();
    let reused = TABLE.insert(&IDLE).unwrap();
    assert_eq!(reused.addr() % MAX_HANDLES, closed.addr() % MAX_HANDLES);
    let faults = [
        (closed, "is closed"),
        (OTHERS.insert(&IDLE).unwrap().cast(), "is a pagemem_cursor"),
        (ptr::null_mut(), "is null"),
        (ptr::dangling_mut(), "did not come from pagemem"),
    ];
    let check_faults = || {
        for (handle, fault) in faults {
            let expected = format!("the pagemem_cache handle {fault}");
            assert_eq!(message(TABLE.with(&caller(), handle, |_| Ok(()))), expected);
            assert_eq!(message(TABLE.remove(&caller(), handle)), expected);
        }
    };
    check_faults();
    // A free slot holds zero, as a null handle does.
    TABLE.remove(&caller(), reused).unwrap();
    check_faults();
}

#[test]
fn handles_beyond_one_chunk_keep_their_own_objects() {
    static TABLE: Table<Exclusive> = Table::new();
    static OBJECTS: [AtomicBool; 3 * CHUNK_LEN] = [const { AtomicBool::new(false) }; 3 * CHUNK_LEN];
    let handles: Vec<_> = OBJECTS.iter().map(|object| TABLE.insert(object).unwrap()).collect();
    for (handle, object) in handles.into_iter().zip(&OBJECTS) {
        assert!(ptr::eq(TABLE.remove(&caller(), handle).unwrap(), object));
    }
}

#[test]
fn a_slot_whose_generations_are_used_up_is_retired() {
    static TABLE: Table<Exclusive> = Table::new();
    TABLE.insert(&IDLE).unwrap();
    *TABLE.free.get().lock().last_mut().unwrap() |= (1 << KIND_SHIFT) - (1 << SLOT_BITS);
    let last = TABLE.insert(&IDLE).unwrap();
    TABLE.remove(&caller(), last).unwrap();
    assert_ne!(TABLE.insert(&IDLE).unwrap().addr() % MAX_HANDLES, last.addr() % MAX_HANDLES);
}

#[test]
fn a_call_cannot_close_the_handle_that_it_is_using() {
    static TABLE: Table<Shared> = Table::new();
    let (caller, handle) = (caller(), TABLE.insert(&IDLE).unwrap());
    let closed = TABLE.with(&caller, handle, |_| TABLE.remove(&caller, handle));
    assert!(message(closed).contains("from inside a call"));
    TABLE.remove(&caller, handle).unwrap();
}

/// Closes a handle while another thread is inside `call`, which runs the work that it is given.
fn check_close_waits<H: Handle<Object = &'static AtomicBool>>(
    table: &'static Table<H>,
    in_use: &'static AtomicBool,
    call: impl Fn(*mut H, &dyn Fn() -> Result<()>) -> Result<()> + Sync,
) {
    let address = table.insert(in_use).unwrap().addr();
    let handle = || ptr::without_provenance_mut(address);
    let entered = Barrier::new(2);
    let work = || {
        in_use.store(true, Relaxed);
        entered.wait();
        caller::wait_while(|| table.slot(address as u64).unwrap().handle.load(Relaxed) != 0);
        // Room for a close that does not wait to show itself.
        thread::sleep(Duration::from_millis(50));
        in_use.store(false, Relaxed);
        Ok(())
    };
    thread::scope(|scope| {
        scope.spawn(|| call(handle(), &work).unwrap());
        entered.wait();
        assert!(!table.remove(&caller(), handle()).unwrap().load(Relaxed));
    });
    assert!(message(call(handle(), &|| Ok(()))).ends_with("is closed"));
}

#[test]
fn a_close_waits_for_a_call_on_a_shared_object() {
    static TABLE: Table<Shared> = Table::new();
    static IN_USE: AtomicBool = AtomicBool::new(false);
    check_close_waits(&TABLE, &IN_USE, |handle, work| TABLE.with(&caller(), handle, |_| work()));
}

#[test]
fn a_close_waits_for_a_call_on_an_exclusive_object() {
    static TABLE: Table<Exclusive> = Table::new();
    static IN_USE: AtomicBool = AtomicBool::new(false);
    check_close_waits(&TABLE, &IN_USE, |handle, work| TABLE.with_mut(handle, |_| work()));
}

#[test]
fn calls_on_an_exclusive_object_run_one_at_a_time() {
    static TABLE: Table<Exclusive> = Table::new();
    static IN_USE: AtomicBool = AtomicBool::new(false);
    let address = TABLE.insert(&IN_USE).unwrap().addr();
    let work = |in_use: &mut &AtomicBool| {
        assert!(!in_use.swap(true, Relaxed));
        thread::sleep(Duration::from_micros(50));
        in_use.store(false, Relaxed);
        Ok(())
    };
    let call = |_| TABLE.with_mut(ptr::without_provenance(address), work).unwrap();
    thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| (0..50).for_each(call));
        }
    });
}

#[test]
fn no_call_slips_past_a_close_that_races_with_it() {
    static TABLE: Table<Shared> = Table::new();
    static CLOSED: [AtomicBool; 3000] = [const { AtomicBool::new(false) }; 3000];
    let latest = AtomicPtr::new(ptr::null_mut());
    thread::scope(|scope| {
        scope.spawn(|| {
            while !CLOSED[CLOSED.len() - 1].load(Relaxed) {
                let used_after_close = TABLE.with(&caller(), latest.load(Acquire), |&closed| {
                    Ok((0..100).any(|_| closed.load(Relaxed)))
                });
                assert!(!used_after_close.unwrap_or(false));
            }
        });
        for closed in &CLOSED {
            let handle = TABLE.insert(closed).unwrap();
            latest.store(handle, Release);
            thread::sleep(Duration::from_micros(1));
            TABLE.remove(&caller(), handle).unwrap().store(true, Relaxed);
        }
    });
}

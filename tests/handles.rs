//! The boundary as a host meets it: its threads, its forks, and arguments that overlap.
#![allow(unsafe_code)]

use std::ffi::{CStr, c_char, c_void};
use std::sync::atomic::{AtomicI32, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::{fs, panic, ptr, thread};

use pagemem::{ErrorKind, KeyRange, Options, Region};

/// A handle is passed as a pointer is.
type Handle = usize;

#[repr(C)]
#[derive(Clone, Copy)]
struct Bytes(*const u8, usize);

const OK: i32 = 0;
const NOT_FOUND: i32 = 1;
const INVALID_ARGUMENT: i32 = 4;
const INVALID_HANDLE: i32 = 5;

unsafe extern "C" {
    safe fn pagemem_options_new(out: &mut Handle) -> i32;
    fn pagemem_options_set(options: Handle, name: *const c_char, value: *const c_char) -> i32;
    safe fn pagemem_options_free(options: Handle) -> i32;
    safe fn pagemem_region_open(options: Handle, out: &mut Handle) -> i32;
    safe fn pagemem_region_sync(region: Handle) -> i32;
    safe fn pagemem_region_close(region: Handle) -> i32;
    fn pagemem_cache_open(region: Handle, name: *const c_char, _: Handle, out: &mut Handle) -> i32;
    fn pagemem_cache_put(cache: Handle, _: *const u8, _: usize, _: *const u8, _: usize) -> i32;
    fn pagemem_cache_get(
        cache: Handle,
        key: *const u8,
        key_len: usize,
        buffer: *mut u8,
        capacity: usize,
        value_len: &mut usize,
    ) -> i32;
    fn pagemem_cache_get_many(
        cache: Handle,
        keys: *const Bytes,
        count: usize,
        buffer: *mut u8,
        capacity: usize,
        values: *mut Bytes,
        statuses: *mut i32,
    ) -> i32;
    safe fn pagemem_cache_close(cache: Handle) -> i32;
}

/// These tests fork and measure the process, so they run one at a time.
fn alone() -> MutexGuard<'static, ()> {
    static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());
    ONE_AT_A_TIME.lock().unwrap_or_else(PoisonError::into_inner)
}

fn new_options(name: &CStr, value: &CStr) -> Handle {
    let mut options = 0;
    assert_eq!(pagemem_options_new(&mut options), OK);
    // SAFETY: both are C strings.
    assert_eq!(unsafe { pagemem_options_set(options, name.as_ptr(), value.as_ptr()) }, OK);
    options
}

struct Store {
    region: Handle,
    cache: Handle,
}

impl Store {
    fn open() -> Self {
        let (options, mut region, mut cache) = (new_options(c"max_size", c"4MiB"), 0, 0);
        assert_eq!(pagemem_region_open(options, &mut region), OK);
        assert_eq!(pagemem_options_free(options), OK);
        // SAFETY: the name is a C string.
        assert_eq!(unsafe { pagemem_cache_open(region, c"test".as_ptr(), 0, &mut cache) }, OK);
        Self { region, cache }
    }

    fn put(&self, key: &[u8], value: &[u8]) -> i32 {
        // SAFETY: each pointer comes with its slice's length.
        unsafe {
            pagemem_cache_put(self.cache, key.as_ptr(), key.len(), value.as_ptr(), value.len())
        }
    }

    fn close(&self) -> [i32; 2] {
        [pagemem_cache_close(self.cache), pagemem_region_close(self.region)]
    }
}

fn in_forked_child(work: impl FnOnce()) {
    // SAFETY: the child runs `work` alone, and leaves without returning to the test harness.
    unsafe {
        let child = libc::fork();
        if child == 0 {
            libc::_exit(panic::catch_unwind(panic::AssertUnwindSafe(work)).is_err().into());
        }
        let mut status = -1;
        assert_eq!((libc::waitpid(child, &mut status, 0), status), (child, 0));
    }
}

#[test]
fn a_hundred_thousand_threads_leave_memory_descriptors_and_threads_flat() {
    let (_alone, directory) = (alone(), tempfile::tempdir().unwrap());
    let region = Region::open(&Options::new().max_size(4 << 20).path(directory.path())).unwrap();
    let cache = region.cache("test", &Options::new()).unwrap();
    let call_on_new_thread = |number: u32| {
        let cache = cache.clone();
        let thread = thread::Builder::new().stack_size(256 << 10).spawn(move || {
            cache.put("key", number.to_le_bytes()).unwrap();
            assert_eq!(cache.get("key").unwrap().unwrap(), number.to_le_bytes());
            pagemem_region_sync(0)
        });
        assert_eq!(thread.unwrap().join().unwrap(), INVALID_HANDLE);
    };
    let count = |path| fs::read_dir(path).unwrap().count();
    // SAFETY: `mallinfo2` takes no pointers.
    let allocated = || unsafe { libc::mallinfo2() }.uordblks;
    let held = || [allocated(), count("/proc/self/fd"), count("/proc/self/task")];
    // This fills the 1 MiB of recent messages that `pagemem_take_error` draws on.
    (0..20_000).for_each(|_| assert_eq!(pagemem_region_sync(0), INVALID_HANDLE));
    (0..100).for_each(call_on_new_thread);
    let before = held();
    (0..100_000).for_each(call_on_new_thread);
    // The WAL has a few segments open, and other tests' threads may be waiting to run.
    for ((after, before), slack) in held().into_iter().zip(before).zip([100_000, 16, 16]) {
        assert!(after < before + slack, "from {before} to {after}");
    }
}

#[test]
fn a_thread_can_call_from_its_last_destructors() {
    static STATUS: AtomicI32 = AtomicI32::new(-1);
    extern "C" fn free_options(options: *mut c_void) {
        STATUS.store(pagemem_options_free(options.addr()), Relaxed);
    }
    let _alone = alone();
    let leave_options_to_destructor = || {
        let options = new_options(c"order", c"key");
        let mut key = 0;
        // SAFETY: `key` is a valid place, and the destructor does not dereference its value.
        unsafe {
            assert_eq!(libc::pthread_key_create(&mut key, Some(free_options)), 0);
            assert_eq!(libc::pthread_setspecific(key, ptr::without_provenance(options)), 0);
        }
    };
    thread::spawn(leave_options_to_destructor).join().unwrap();
    assert_eq!(STATUS.load(Relaxed), OK);
}

#[test]
fn a_failed_open_gives_a_null_handle() {
    let _alone = alone();
    let (options, mut region) = (new_options(c"order", c"key"), 1);
    assert_eq!(pagemem_region_open(options, &mut region), INVALID_ARGUMENT);
    assert_eq!((region, pagemem_options_free(options)), (0, OK));
}

#[test]
fn handles_made_after_a_fork_never_equal_inherited_ones() {
    let _alone = alone();
    let inherited = new_options(c"order", c"key");
    in_forked_child(|| {
        let own: Vec<_> = (0..1000).map(|_| new_options(c"order", c"key")).collect();
        assert_eq!(pagemem_options_free(inherited), INVALID_HANDLE);
        in_forked_child(|| assert_eq!(pagemem_options_free(own[0]), INVALID_HANDLE));
        assert!(own.into_iter().all(|options| pagemem_options_free(options) == OK));
    });
    assert_eq!(pagemem_options_free(inherited), OK);
}

#[test]
fn a_forked_child_is_refused_the_store_of_its_parent_and_opens_its_own() {
    let _alone = alone();
    let store = Store::open();
    in_forked_child(|| {
        let own = Store::open();
        assert_eq!([store.put(b"k", b"v"), own.put(b"k", b"v")], [INVALID_HANDLE, OK]);
        assert_eq!([store.close(), own.close()], [[INVALID_HANDLE; 2], [OK; 2]]);
    });
    assert_eq!(store.close(), [OK; 2]);
}

#[test]
fn rust_objects_answer_closed_in_a_forked_child_and_dropping_them_there_harms_nothing() {
    let _alone = alone();
    let directory = tempfile::tempdir().unwrap();
    let options = Options::new().path(directory.path()).max_size(4 << 20);
    let region = Region::open(&options).unwrap();
    let cache = region.cache("test", &Options::new()).unwrap();
    let (cursor, batch) = (cache.scan(KeyRange::all()).unwrap(), region.batch().unwrap());
    let mut objects = Some((region, cache, cursor, batch));
    in_forked_child(|| {
        let (region, cache, mut cursor, mut batch) = objects.take().unwrap();
        let next = cursor.next_entry().map(drop);
        for result in [region.sync(), cache.put("k", "child"), next, batch.commit()] {
            assert_eq!(result.unwrap_err().kind(), ErrorKind::Closed);
        }
    });
    let (region, cache, ..) = objects.unwrap();
    assert_eq!(Region::open(&options).unwrap_err().kind(), ErrorKind::DirectoryInUse);
    assert_eq!(cache.get("k").unwrap(), None);
    region.verify().unwrap();
}

/// A get that meets a writer starts again, and then needs its key after it has used the buffer.
#[test]
fn a_key_may_lie_anywhere_in_the_buffer_of_its_get() {
    const KEY: &[u8; 8] = b"the key.";
    const VALUE: &[u8; 2000] = &[b'v'; 2000];
    let _alone = alone();
    let store = Store::open();
    let get_with_key_at = |key_start: usize| {
        let mut memory = [0; VALUE.len() + 2 * KEY.len()];
        memory[key_start..][..KEY.len()].copy_from_slice(KEY);
        let (start, mut len) = (memory.as_mut_ptr(), 0);
        // SAFETY: both ranges are inside `memory`.
        let status = unsafe {
            let (key, buffer) = (start.add(key_start), start.add(KEY.len()));
            pagemem_cache_get(store.cache, key, KEY.len(), buffer, VALUE.len(), &mut len)
        };
        assert_eq!(status, OK);
        assert!(memory[KEY.len()..][..len] == *VALUE);
    };
    assert_eq!(store.put(KEY, VALUE), OK);
    thread::scope(|scope| {
        let writer =
            scope.spawn(|| (0..500_000).for_each(|_| assert_eq!(store.put(KEY, VALUE), OK)));
        // The buffer starts after the length of a key, so the first key and the last reach out of it.
        let key_starts = [1, KEY.len(), 50, KEY.len() + VALUE.len() - 1];
        key_starts.into_iter().for_each(get_with_key_at);
        while !writer.is_finished() {
            key_starts.into_iter().for_each(get_with_key_at);
        }
    });
    assert_eq!(store.close(), [OK; 2]);
}

#[test]
fn get_many_may_write_its_answers_over_its_keys() {
    let _alone = alone();
    let store = Store::open();
    let value_of = |key: u8| [!key; 5];
    (0..=255).step_by(2).for_each(|key| assert_eq!(store.put(&[key], &value_of(key)), OK));
    for count in [1, 64, 65, 256] {
        let mut memory: Vec<u8> = (0..=255).cycle().take(1000).collect();
        let buffer = memory.as_mut_ptr();
        let mut slots: Vec<_> = (0..count).map(|i| Bytes(buffer.wrapping_add(i), 1)).collect();
        let mut statuses = vec![-1; count];
        let (keys, answers) = (slots.as_mut_ptr(), statuses.as_mut_ptr());
        // SAFETY: the arrays have `count` items, and each key is inside `memory`.
        let status = unsafe {
            pagemem_cache_get_many(store.cache, keys, count, buffer, 1000, keys, answers)
        };
        assert_eq!(status, OK);
        for (key, (Bytes(data, len), status)) in (0..=255).zip(slots.into_iter().zip(statuses)) {
            if key % 2 == 0 {
                assert_eq!(status, OK);
                assert_eq!(memory[data.addr() - buffer.addr()..][..len], value_of(key));
            } else {
                assert_eq!((status, data, len), (NOT_FOUND, ptr::null(), 0));
            }
        }
    }
    assert_eq!(store.close(), [OK; 2]);
}

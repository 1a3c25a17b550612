//! The promises of frames and views.

use std::sync::Barrier;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use super::frames::{Frames, PageCopy};
use crate::page_store::{PageKey, SpaceId};

const KEY: PageKey = PageKey::new(SpaceId(1), 0);

fn one_page() -> Frames {
    let frames = Frames::new(1, 1024).unwrap();
    frames.latch(0).set_key(KEY);
    frames
}

#[test]
fn a_view_compares_as_slices_do() {
    let mut random = fastrand::Rng::with_seed(3);
    let mut page = PageCopy::zeroed(1024);
    for _ in 0..20_000 {
        let (at, len) = (random.usize(..900), random.usize(..40));
        let ours: Vec<u8> = (0..len).map(|_| random.u8(..)).collect();
        page.bytes_mut()[at..at + len].copy_from_slice(&ours);
        let mut theirs = ours.clone();
        for _ in 0..random.usize(..3).min(len) {
            theirs[random.usize(..len)] = random.u8(..);
        }
        assert_eq!(page.view().compare(at, &theirs), ours.cmp(&theirs));
    }
}

#[test]
fn a_wild_offset_or_length_stays_in_the_mapping() {
    let frames = one_page();
    let view = frames.read(0, KEY).unwrap().view();
    let mut out = vec![1; 1 << 20];
    for at in [usize::MAX, usize::MAX / 2, 1 << 30, 16_383] {
        assert_eq!((view.u64(at), view.u32s(at)), (0, [0; 16]));
        view.copy(at, &mut out);
        assert_eq!(out.iter().filter(|&&byte| byte == 0).count(), 16 << 10);
    }
}

#[test]
fn only_a_change_makes_a_reader_start_again() {
    let frames = one_page();
    let page = frames.read(0, KEY).unwrap();
    let latch = frames.latch(0);
    assert!(page.check().is_err() && frames.read(0, KEY).is_none());
    drop(latch);
    assert!(page.check().is_ok());
    frames.latch(0).bytes_mut()[0] = 1;
    assert!(page.check().is_err() && page.try_latch().is_none());
}

#[test]
fn a_validated_optimistic_read_is_never_torn() {
    let frames = one_page();
    let is_done = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| {
            for round in (0..=u8::MAX).cycle().take_while(|_| !is_done.load(Relaxed)) {
                frames.latch(0).bytes_mut().fill(round);
                (0..20).for_each(|_| std::hint::spin_loop());
            }
        });
        let mut bytes = [0; 1024];
        let mut changes = 0;
        let mut last = 0;
        let mut torn = 0;
        for _ in 0..2_000_000 {
            let Some(page) = frames.read(0, KEY) else { continue };
            page.view().copy(0, &mut bytes);
            if page.check().is_ok() {
                torn += usize::from(bytes != [bytes[0]; 1024]);
                changes += usize::from(std::mem::replace(&mut last, bytes[0]) != bytes[0]);
            }
            if changes == 10_000 {
                break;
            }
        }
        is_done.store(true, Relaxed);
        assert_eq!(torn, 0);
    });
}

#[test]
fn a_waiter_gives_up_when_the_frame_holds_another_page() {
    let frames = one_page();
    let ready = Barrier::new(2);
    let mut latch = frames.latch(0);
    thread::scope(|scope| {
        let waiter = scope.spawn(|| {
            ready.wait();
            frames.wait(0, KEY);
            frames.is_latched_by_caller(0)
        });
        ready.wait();
        latch.set_key(PageKey::new(SpaceId(1), 1));
        assert!(!waiter.join().unwrap());
    });
    // Nor does the holder wait for itself.
    frames.wait(0, latch.key());
    assert!(frames.is_latched_by_caller(0));
}

//! Models of the latch. A page is two words, which every change leaves equal.

use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;

use super::latch::{Header, Latch, Page, Parity};
use crate::page_store::PageKey;
use crate::sync::model::{AtomicU64, check, futex, spawn};

type Words = [AtomicU64; 2];

#[derive(Default)]
struct Frame {
    header: Header,
    words: Words,
}

impl Frame {
    fn new() -> Rc<Self> {
        Rc::default()
    }

    fn latch(&self) -> Latch<'_, &Words> {
        self.header.latch(|| &self.words)
    }

    fn try_read(&self) -> Option<Page<'_, &Words>> {
        self.header.try_read(|| &self.words)
    }
}

fn load(words: &Words) -> [u64; 2] {
    words.each_ref().map(|word| word.load(Relaxed))
}

fn store(latch: &mut Latch<'_, &Words>, value: u64) {
    latch.invalidate_readers();
    latch.page.view.iter().for_each(|word| word.store(value, Relaxed));
}

fn increment(mut latch: Latch<'_, &Words>) {
    let [first, second] = load(latch.page.view);
    assert_eq!(first, second, "the holder of the latch saw half a change");
    store(&mut latch, first + 1);
}

#[test]
fn a_read_that_passes_its_check_saw_one_state_of_one_page() {
    check(|| {
        let frame = Frame::new();
        let writer = spawn(&frame, |frame| {
            for number in 1..=2 {
                let mut latch = frame.latch();
                latch.set_key(PageKey(number));
                store(&mut latch, number);
            }
        });
        if let Some(page) = frame.try_read() {
            let (key, words) = (page.key(), load(page.view));
            assert!(page.check().is_err() || words == [key.0; 2], "{key:?} held {words:?}");
        }
        writer.join().unwrap();
    });
}

#[test]
fn a_latch_taken_from_an_optimistic_read_validates_what_was_read() {
    check(|| {
        let frame = Frame::new();
        let writer = spawn(&frame, |frame| increment(frame.latch()));
        let incremented = frame.try_read().and_then(|page| {
            let [seen, _] = load(page.view);
            page.try_latch().map(|mut latch| store(&mut latch, seen + 1))
        });
        writer.join().unwrap();
        assert_eq!(load(&frame.words), [1 + u64::from(incremented.is_some()); 2]);
    });
}

#[test]
fn writers_exclude_each_other_and_every_sleeper_is_woken() {
    check(|| {
        let frame = Frame::new();
        let latch = frame.latch();
        let writers = [(); 2].map(|()| spawn(&frame, |frame| increment(frame.latch())));
        increment(latch);
        writers.into_iter().for_each(|writer| writer.join().unwrap());
        assert_eq!(load(&frame.words), [3; 2]);
    });
}

#[test]
fn a_waiter_gives_up_when_the_frame_takes_another_page() {
    check(|| {
        futex::start_timers();
        let frame = Frame::new();
        let mut latch = frame.latch();
        let waiter = spawn(&frame, |frame| frame.header.wait(Some(PageKey(0))));
        latch.set_key(PageKey(1));
        assert_eq!(waiter.join().unwrap(), None);
    });
}

/// A clear withdraws a partition's root, and then empties its frames. A reader that misses the root
/// page must also see that the root was withdrawn, or it would report damage.
#[test]
fn a_reader_that_finds_a_page_gone_sees_the_writes_before_its_removal() {
    check(|| {
        let shared = (Frame::new(), Rc::new(AtomicU64::new(0)));
        let clearer = spawn(&shared, |(frame, clears)| {
            clears.store(1, Relaxed);
            frame.latch().set_key(PageKey(1));
        });
        let (frame, clears) = shared;
        assert!(frame.header.key() == PageKey(0) || clears.load(Relaxed) == 1, "it seems damaged");
        clearer.join().unwrap();
    });
}

#[test]
fn a_page_is_marked_clean_only_as_it_was_copied() {
    fn change(frame: Rc<Frame>) {
        let mut latch = frame.latch();
        latch.set_dirty(Some(Parity::of(1)));
        increment(latch);
    }
    check(|| {
        let frame = Frame::new();
        change(frame.clone());
        let writer = spawn(&frame, change);
        let stored = frame.try_read().and_then(|page| {
            let copy = load(page.view);
            (page.check().is_ok() && page.try_mark_clean()).then_some(copy)
        });
        writer.join().unwrap();
        assert!(frame.header.dirty().is_some() || stored == Some([2; 2]), "a change was lost");
    });
}

//! A progress bar on standard error, if that is a terminal.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use pagemem::{Metric, Region};

const POLL: Duration = Duration::from_millis(100);

/// A progress bar, which is erased when it is dropped.
pub struct Bar(ProgressBar);

impl Bar {
    /// For work whose amount is known.
    pub fn new(activity: &'static str) -> Self {
        Self::styled(activity, "{msg} {wide_bar} {percent:>3}% {elapsed}")
    }

    /// For an unknown number of entries.
    pub fn counting(activity: &'static str) -> Self {
        Self::styled(activity, "{msg} {spinner} {human_pos} entries {elapsed}")
    }

    pub fn hidden() -> Self {
        Self(ProgressBar::hidden())
    }

    fn styled(activity: &'static str, template: &str) -> Self {
        let style =
            ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
        let bar = ProgressBar::no_length().with_style(style).with_message(activity);
        let bar = bar.with_finish(ProgressFinish::AndClear);
        bar.tick();
        Self(bar)
    }

    pub fn set(&self, done: u64, all: u64) {
        if self.0.length() != Some(all) {
            self.0.set_length(all);
        }
        self.0.set_position(done);
    }

    pub fn count_one(&self) {
        self.0.inc(1);
    }

    /// Runs `work`, and shows its progress by polling the metric `left`, which counts down.
    pub fn watch<T>(self, region: &Region, left: Metric, work: impl FnOnce() -> T) -> T {
        if self.0.is_hidden() {
            return work();
        }
        let (running, ended) = mpsc::channel::<()>();
        thread::scope(|scope| {
            scope.spawn(move || {
                let mut most = 0;
                while ended.recv_timeout(POLL) == Err(RecvTimeoutError::Timeout) {
                    let left = region.metric(left).unwrap_or(0);
                    most = most.max(left);
                    self.set(most - left, most.max(1));
                }
            });
            let _running = running;
            work()
        })
    }
}

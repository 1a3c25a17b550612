//! Telling the host's log why writers are held back or refused, without flooding it.

use std::time::{Duration, Instant};

use super::Checkpointer;
use crate::error::Error;
use crate::sync::Mutex;

const QUIET_FOR: Duration = Duration::from_secs(60);

/// When a kind of message was last logged.
#[derive(Default)]
pub struct Topic(Mutex<Option<Instant>>);

impl Topic {
    fn is_due(&self) -> bool {
        let mut last = self.0.lock();
        let is_due = last.is_none_or(|last| last.elapsed() >= QUIET_FOR);
        if is_due {
            *last = Some(Instant::now());
        }
        is_due
    }
}

#[derive(Default)]
pub struct Warnings {
    throttling: Topic,
    full_disk: Topic,
}

impl Checkpointer {
    /// `option` names what sets the limit that the writers are near.
    pub(super) fn report_throttling(&self, option: &str) {
        if self.warnings.throttling.is_due() {
            log::warn!(
                "{:?}: writes come faster than checkpoints end, and are held back; \
                 raise {option} to take longer bursts",
                self.store.path()
            );
        }
    }

    pub fn report_full_disk(&self, cause: &Error) {
        if self.warnings.full_disk.is_due() {
            let path = self.store.path();
            log::warn!("{path:?}: the disk is full, and writes fail until there is room: {cause}");
        }
    }
}

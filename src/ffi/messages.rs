//! Handing the messages of the `log` facade to a function of the host.

use std::ffi::{c_char, c_void};
use std::mem;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use log::{Level, LevelFilter, Log, Metadata, Record};

use super::listener::{Context, pagemem_release};
use super::status::pagemem_status;
use super::{boundary, caller};
use crate::error::Error;
use crate::sync::RwLock;
use crate::sys::fork::PerProcess;

/// The severity of a log message: one of the `PAGEMEM_LOG_` constants.
pub type pagemem_log_level = u32;

/// A log message that a region has stopped taking writes, or has met damage.
pub const PAGEMEM_LOG_ERROR: pagemem_log_level = 1;
/// A log message that something needs attention: the first page replacement, throttling, a full disk.
pub const PAGEMEM_LOG_WARNING: pagemem_log_level = 2;
/// A log message about a recovery, a backup or a compaction.
pub const PAGEMEM_LOG_INFO: pagemem_log_level = 3;
/// A log message that background work, such as removing expired entries, is postponed.
pub const PAGEMEM_LOG_DEBUG: pagemem_log_level = 4;

/// The callback of `pagemem_log_set`. `message` lasts until the callback returns. It is called on any
/// thread, on several at once, and under the library's locks. So it must return soon: no `longjmp`, no
/// exception, no return in a forked child. Its calls of the library do nothing, and answer
/// `PAGEMEM_INVALID_ARGUMENT`.
pub type pagemem_log = Option<
    unsafe extern "C" fn(context: *mut c_void, level: pagemem_log_level, message: *const c_char),
>;

const LEVELS: [(pagemem_log_level, Level); 4] = [
    (PAGEMEM_LOG_ERROR, Level::Error),
    (PAGEMEM_LOG_WARNING, Level::Warn),
    (PAGEMEM_LOG_INFO, Level::Info),
    (PAGEMEM_LOG_DEBUG, Level::Debug),
];

#[derive(Default)]
struct Sink {
    log: pagemem_log,
    context: Option<Context>,
}

static SINK: PerProcess<RwLock<Sink>> = PerProcess::new();

struct Bridge;

impl Log for Bridge {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.level() <= log::max_level()
    }

    fn log(&self, record: &Record<'_>) {
        // This thread holds the sink's lock already.
        if caller::is_in_log() {
            return;
        }
        let sink = SINK.get().read();
        let level = LEVELS.iter().find(|it| it.1 == record.level());
        if let (Some(log), Some(context), Some(&(level, _))) = (sink.log, &sink.context, level) {
            let message = caller::c_string(&record.args().to_string());
            // SAFETY: the caller of `pagemem_log_set` vouches for the function.
            caller::in_log(|| unsafe { log(context.pointer, level, message.as_ptr().cast()) });
        }
    }

    fn flush(&self) {}
}

/// Sets the process's log function, which gets the messages of all regions at `level` or a more severe
/// one. It replaces any earlier function, whose calls have ended when this call returns. A null `log`
/// turns logging off. A forked child starts without a log function.
///
/// Unless `release` is null, it is called exactly once: by the call that replaces the function, or by
/// this call if it fails.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemem_log_set(
    level: pagemem_log_level,
    log: pagemem_log,
    release: pagemem_release,
    context: *mut c_void,
) -> pagemem_status {
    static IS_INSTALLED: AtomicBool = AtomicBool::new(false);
    let context = Some(Context { pointer: context, release });
    boundary::run(|_| {
        let filter = match LEVELS.iter().find(|it| it.0 == level) {
            _ if log.is_none() => LevelFilter::Off,
            Some((_, level)) => level.to_level_filter(),
            None => return Err(Error::invalid_argument(format_args!("{level} is no log level"))),
        };
        let mut sink = SINK.get().write();
        if !IS_INSTALLED.load(Relaxed) && log::set_logger(&Bridge).is_err() {
            return Err(Error::invalid_argument("a Rust logger takes the messages already"));
        }
        IS_INSTALLED.store(true, Relaxed);
        log::set_max_level(filter);
        let _released_outside_the_lock = mem::replace(&mut *sink, Sink { log, context });
        drop(sink);
        Ok(())
    })
}

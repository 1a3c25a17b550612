//! The one error type, and the kinds that callers tell apart.

mod fallible;

use std::borrow::Cow;
use std::fmt::{self, Display};
use std::io;

pub(crate) use fallible::{
    append, boxed, collect, copy_of, grow, push, reserve, shared, try_to_string, with_capacity,
    zeroed,
};

use crate::allocator::{Counted, Shared};

const QUOTED_CHARS: usize = 64;

/// The system and the process are out of file descriptors. Every Unix has these numbers, and
/// [`io::ErrorKind`] has no stable name for them.
const ENFILE: i32 = 23;
const EMFILE: i32 = 24;

/// The result of any call that can fail.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What a caller can do about an [`Error`]. Each kind is one status of the C ABI.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A bad argument, an unknown option, or input past a stated limit.
    InvalidArgument,
    /// The region is closed, the cache is dropped, or the object was inherited through `fork`.
    Closed,
    /// `max_size` is reached and nothing may be evicted.
    RegionFull,
    /// Another open region has the directory, in this process or another.
    DirectoryInUse,
    /// The disk has no room. The write changed nothing.
    DiskFull,
    /// The disk failed. A write's outcome is unknown until the region is reopened.
    Io,
    /// Stored data is damaged.
    Corrupted,
    /// The system refused memory, a thread or a file descriptor. The call can be tried again, and has
    /// changed nothing, with the few exceptions in `docs/allocation.md`.
    OutOfMemory,
    /// A bug in pagemem. The affected region refuses further writes.
    Internal,
    /// A key stayed locked for longer than the call could wait.
    LockTimeout,
    /// Transactions were waiting for each other's keys. The caller's transaction has lost its locks and
    /// writes.
    Deadlock,
    /// Two entries would be equal in a unique index. The write changed nothing.
    UniqueViolation,
    /// A stream of a partition cannot go on. Ask the receiving copy for its position, and open another
    /// stream.
    StartAgain,
    /// The partition is being filled from a stream. The call changed nothing.
    BeingFilled,
}

/// A failure, with a message that names the option, file, page or limit involved.
///
/// It is one pointer wide, so that results on the hot paths travel in registers.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{}", .0.message)]
pub struct Error(Shared<Details>);

#[derive(Debug)]
struct Details {
    kind: ErrorKind,
    message: Cow<'static, str>,
}

/// The details of an error of `kind` whose message there is no memory for.
fn without_message(kind: ErrorKind) -> &'static Counted<Details> {
    macro_rules! statics {
        ($($kind:ident),*) => {
            match kind {$(
                ErrorKind::$kind => {
                    const TEXT: &str = concat!(stringify!($kind), ": no memory is left to say more");
                    static DETAILS: Counted<Details> =
                        Counted::new(Details { kind: ErrorKind::$kind, message: Cow::Borrowed(TEXT) });
                    &DETAILS
                }
            )*}
        };
    }
    statics!(
        InvalidArgument,
        Closed,
        RegionFull,
        DirectoryInUse,
        DiskFull,
        Io,
        Corrupted,
        OutOfMemory,
        Internal,
        LockTimeout,
        Deadlock,
        UniqueViolation,
        StartAgain,
        BeingFilled
    )
}

impl Error {
    /// What kind of failure this is.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    pub(crate) fn message(&self) -> &str {
        &self.0.message
    }

    #[cold]
    pub(crate) fn new(kind: ErrorKind, message: impl Display) -> Self {
        let details = try_to_string(message).map(|text| Details { kind, message: text.into() });
        let shared = details.and_then(Shared::try_new);
        Self(shared.unwrap_or_else(|| Shared::of_static(without_message(kind))))
    }

    #[cold]
    pub(crate) fn invalid_argument(message: impl Display) -> Self {
        Self::new(ErrorKind::InvalidArgument, message)
    }

    #[cold]
    pub(crate) fn corrupted(message: impl Display) -> Self {
        Self::new(ErrorKind::Corrupted, message)
    }

    #[cold]
    pub(crate) fn region_closed() -> Self {
        Self::new(ErrorKind::Closed, "the region is closed")
    }

    #[cold]
    pub(crate) fn read_only() -> Self {
        Self::invalid_argument("the region is open with read_only=true, and takes no writes")
    }

    /// A failed system call. `action` reads like `cannot write "/data/manifest"`.
    #[cold]
    pub(crate) fn io(action: impl Display, cause: &io::Error) -> Self {
        let kind = match cause.kind() {
            io::ErrorKind::StorageFull
            | io::ErrorKind::QuotaExceeded
            | io::ErrorKind::FileTooLarge => ErrorKind::DiskFull,
            io::ErrorKind::OutOfMemory | io::ErrorKind::WouldBlock => ErrorKind::OutOfMemory,
            _ if matches!(cause.raw_os_error(), Some(ENFILE | EMFILE)) => ErrorKind::OutOfMemory,
            _ => ErrorKind::Io,
        };
        Self::new(kind, format_args!("{action}: {cause}"))
    }

    /// A copy of this error, with `meaning` in front of its message.
    #[cold]
    pub(crate) fn context(&self, meaning: impl Display) -> Self {
        Self::new(self.kind(), format_args!("{meaning}: {self}"))
    }
}

/// A caller's text in quotes, with control characters escaped, and cut short if it is long.
pub fn quoted(text: &str) -> String {
    Quoted(text).to_string()
}

/// Shows a text as [`quoted`] gives it, and needs no memory.
pub(crate) struct Quoted<'a>(pub &'a str);

impl Display for Quoted<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let shown = quoted_part(self.0);
        write!(formatter, "{shown:?}{}", if shown.len() < self.0.len() { "..." } else { "" })
    }
}

/// As much of a caller's text as a message repeats.
pub(crate) fn quoted_part(text: &str) -> &str {
    text.char_indices().nth(QUOTED_CHARS).map_or(text, |(end, _)| &text[..end])
}

//! TTLs, and where an engine gets the time.

use std::fmt::{self, Display};
use std::time::{Duration, SystemTime};

use super::page_only;
use crate::error::Result;
use crate::sys;

/// A time to live, in whole milliseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ttl(u64);

impl Ttl {
    pub const NEVER: Self = Self(u64::MAX);
    const CENTURY_MS: u64 = 36_500 * 24 * 3600 * 1000;

    /// A TTL of 100 years or more means no expiry.
    pub fn from_ms(ms: u64) -> Self {
        if ms < Self::CENTURY_MS { Self(ms) } else { Self::NEVER }
    }

    #[inline]
    pub fn ms(self) -> Option<u64> {
        (self != Self::NEVER).then_some(self.0)
    }

    /// Refuses any TTL but [`Self::NEVER`], for an engine without expiry.
    pub fn check_is_never(self) -> Result<()> {
        match self {
            Self::NEVER => Ok(()),
            _ => Err(page_only(format_args!("expiry, which ttl={self} needs"))),
        }
    }
}

/// Rounds up, so that only zero is zero.
pub fn whole_ms(duration: Duration) -> u64 {
    duration.as_nanos().div_ceil(1_000_000).try_into().unwrap_or(u64::MAX)
}

impl From<Duration> for Ttl {
    fn from(duration: Duration) -> Self {
        Self::from_ms(whole_ms(duration))
    }
}

impl From<Ttl> for Duration {
    fn from(ttl: Ttl) -> Self {
        ttl.ms().map_or(Self::MAX, Self::from_millis)
    }
}

/// As the option is written.
impl Display for Ttl {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.ms() {
            Some(ms) => write!(formatter, "{:?}", Duration::from_millis(ms)),
            None => formatter.write_str("none"),
        }
    }
}

/// Where the value of a conditional write gets its time to live.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TtlRule {
    /// From the cache, as a plain put does.
    OfCache,
    /// From the entry that it modifies, whose deadline stays unless the cache's [`TtlFrom`] renews
    /// it. A new entry gets the cache's time to live.
    OfEntry,
    /// From the caller.
    Named(Ttl),
}

impl TtlRule {
    pub fn named(self) -> Option<Ttl> {
        match self {
            Self::Named(ttl) => Some(ttl),
            Self::OfCache | Self::OfEntry => None,
        }
    }
}

impl From<Option<Ttl>> for TtlRule {
    fn from(ttl: Option<Ttl>) -> Self {
        ttl.map_or(Self::OfCache, Self::Named)
    }
}

/// What an entry's TTL is counted from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum TtlFrom {
    /// The put that made the entry. A later put keeps the deadline, unless it names a time to live.
    Create,
    /// The last put.
    #[default]
    Update,
    /// The last put or get. A get that would gain less than 1/32 of the TTL does not count.
    Access,
}

impl TtlFrom {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Create => "create",
            Self::Update => "update",
            Self::Access => "access",
        }
    }
}

impl Display for TtlFrom {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.name())
    }
}

/// The machine's two clocks. Tests bring their own.
pub trait Clocks: Send + Sync {
    /// The time since 1970, which may be set to anything at any moment.
    fn wall_ms(&self) -> u64;

    /// The time since some moment, which means nothing to another process.
    fn steady_ms(&self) -> u64;
}

pub struct SystemClocks;

impl Clocks for SystemClocks {
    fn wall_ms(&self) -> u64 {
        SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_millis() as u64)
    }

    fn steady_ms(&self) -> u64 {
        sys::time::since_boot_ms()
    }
}

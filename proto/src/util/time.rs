//! The driver's monotonic clock, as the core sees it.

use std::ops::{Add, Sub};
use std::time::Duration;

/// A moment, counted from any start that the driver likes. It never travels to another node.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time {
    nanos: u64,
}

impl Time {
    pub const START: Self = Self { nanos: 0 };
}

impl Add<Duration> for Time {
    type Output = Self;

    fn add(self, later: Duration) -> Self {
        Self { nanos: self.nanos.saturating_add(later.as_nanos().try_into().unwrap_or(u64::MAX)) }
    }
}

impl Sub for Time {
    type Output = Duration;

    fn sub(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.nanos.saturating_sub(earlier.nanos))
    }
}

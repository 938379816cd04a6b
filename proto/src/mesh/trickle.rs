//! When to send a beacon: often after a change, seldom while all is quiet (RFC 6206).
//!
//! Unlike in Trickle no beacon is suppressed, since each also measures its sender's links.

use std::time::Duration;

use crate::Time;
use crate::util::Random;

const SHORTEST: Duration = Duration::from_millis(250);
pub(super) const LONGEST: Duration = Duration::from_secs(16);

#[derive(Debug)]
pub(crate) struct Trickle {
    interval: Duration,
    interval_end: Time,
    due: Time,
}

impl Trickle {
    /// The first beacon is due at once.
    pub(super) fn new(now: Time) -> Self {
        Self { interval: SHORTEST / 2, interval_end: now, due: now }
    }

    pub(super) fn due(&self) -> Time {
        self.due
    }

    pub(super) fn sent(&mut self, now: Time, longest: Duration, random: &mut Random) {
        self.interval = (self.interval * 2).min(longest);
        let start = self.interval_end.max(now);
        self.due = start + random.late_in(self.interval);
        self.interval_end = start + self.interval;
    }

    pub(super) fn no_later_than(&mut self, latest: Time) {
        (self.due, self.interval_end) = (self.due.min(latest), self.interval_end.min(latest));
    }

    pub(super) fn reset(&mut self, now: Time, random: &mut Random) {
        self.interval = SHORTEST;
        self.interval_end = now + SHORTEST;
        self.due = self.due.min(now + random.late_in(SHORTEST));
    }
}

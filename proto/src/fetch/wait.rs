//! Waiting for a member with a copy, in place of going to the origin.

use std::time::Duration;

use crate::Time;

/// No event announces a distant member, or one that gets the object later. So the search is
/// repeated, after a share of the time since the last news, within these bounds.
const SHORTEST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_mins(2);

#[derive(Clone, Copy, Debug)]
pub struct WaitSchedule {
    until: Time,
    last_news: Time,
}

impl WaitSchedule {
    pub fn new(now: Time, time: Duration) -> Self {
        Self { until: now + time, last_news: now }
    }

    /// The origin may be asked when this is zero.
    pub fn time_left(&self, now: Time) -> Duration {
        self.until - now
    }

    /// Notes that a neighbour or a chunk has come.
    pub fn note_news(&mut self, now: Time) {
        self.last_news = now;
    }

    /// How long until the next search, unless a neighbour comes first.
    pub fn pause(&self, now: Time) -> Duration {
        ((now - self.last_news) / 4).clamp(SHORTEST_PAUSE, LONGEST_PAUSE).min(self.time_left(now))
    }
}

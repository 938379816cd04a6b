//! Work that nobody waits for leaves the line to people, on this node and on those that share it.

use std::time::Duration;

use super::{Line, is_within};
use crate::Time;
use crate::object::CHUNK_SIZE;
use crate::wire::LineNews;

/// A node with background work says so this often, and is believed for twice as long.
const BACKGROUND_TOLD_EVERY: Duration = Duration::from_secs(20);
const BUSY_TOLD_EVERY: Duration = Duration::from_secs(2);
/// A client goes on from one request to the next within this time.
const LULL: Duration = Duration::from_secs(3);
/// On a line that is never idle, background work gets one slice in this time.
const LONGEST_YIELD: Duration = Duration::from_mins(2);
const SLICE_TIME: Duration = Duration::from_secs(2);

#[derive(Debug, Default)]
pub(super) struct Yielding {
    used_here: Option<Time>,
    /// When any member last said that people use the line, this node included.
    busy_told: Option<Time>,
    busy_heard: Option<Time>,
    background_told: Option<Time>,
    background_heard: Option<Time>,
    /// Since when background work has been waiting, and when it last asked.
    waiting: Option<(Time, Time)>,
}

impl Line {
    /// Someone on this node waits for the line. The mesh is told only if a member would yield.
    pub fn used_by_people(&mut self, now: Time) {
        let state = &mut self.yielding;
        state.used_here = Some(now);
        if is_within(now, state.background_heard, 2 * BACKGROUND_TOLD_EVERY)
            && !is_within(now, state.busy_told, BUSY_TOLD_EVERY)
        {
            state.busy_told = Some(now);
            self.tell(LineNews::Busy);
        }
    }

    pub(in crate::fetch) fn must_yield(&mut self, now: Time) -> bool {
        if !is_within(now, self.yielding.background_told, BACKGROUND_TOLD_EVERY) {
            self.yielding.background_told = Some(now);
            self.tell(LineNews::Background);
        }
        let state = &mut self.yielding;
        let is_busy = is_within(now, state.used_here, LULL)
            || is_within(now, state.busy_heard, LULL + BUSY_TOLD_EVERY);
        let since = state.waiting.filter(|(_, asked)| now - *asked < LULL).map_or(now, |it| it.0);
        let yields = is_busy && now - since < LONGEST_YIELD;
        state.waiting = yields.then_some((since, now));
        yields
    }

    /// The bytes that background work asks for at a time once it has had to yield, so that it never
    /// has to drop bytes in flight.
    pub(in crate::fetch) fn slice(&self) -> u64 {
        let rate = self.best_total.map_or(0.0, |(rate, _)| rate);
        let time = SLICE_TIME.max(4 * self.round_trip.unwrap_or_default());
        ((rate * time.as_secs_f64()) as u64).max(CHUNK_SIZE / 8)
    }

    pub(super) fn hear_background(&mut self, now: Time) {
        self.yielding.background_heard = Some(now);
    }

    pub(super) fn hear_busy(&mut self, now: Time) {
        (self.yielding.busy_heard, self.yielding.busy_told) = (Some(now), Some(now));
    }
}

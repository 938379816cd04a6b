//! What the line carries: to this node, and to the members that it follows.

use std::time::Duration;

use super::{Line, is_within, recent};
use crate::Time;
use crate::fetch::ADVANTAGE;

/// Downloads that get this many times less than they once did are crawling.
const CRAWL: f64 = 16.0;

impl Line {
    /// Bytes a second that the line has been seen to carry to this node.
    pub fn rate(&self, now: Time) -> Option<f64> {
        recent(now, self.rate)
    }

    /// Whether all downloads together get a small part of what they have been seen to.
    pub(in crate::fetch) fn is_all_but_idle(&self, now: Time) -> bool {
        recent(now, self.best_total)
            .is_some_and(|best| self.total(now, self.standstill(1)) < best / CRAWL)
    }

    pub(super) fn total(&self, now: Time, window: Duration) -> f64 {
        self.received.rate(now, window) + self.followed.rate(now, window)
    }

    pub(super) fn note_carried(&mut self, now: Time) {
        if !is_within(now, self.total_taken, self.window() / 2) {
            self.total_taken = Some(now);
            let total = self.total(now, self.window());
            if total > recent(now, self.best_total).unwrap_or(0.0) {
                self.best_total = Some((total, now));
            }
        }
        self.carried = Some(now);
    }

    pub(in crate::fetch) fn has_followed_since(&self, time: Time) -> bool {
        self.followed.has_grown_since(time)
    }

    /// Whether any download has moved since then, here or at a member that is followed.
    pub(in crate::fetch) fn has_carried_since(&self, time: Time) -> bool {
        self.carried > Some(time)
    }

    /// Records the present rate. The caller has been limited by the line for a whole window.
    pub(in crate::fetch) fn measure(&mut self, now: Time) {
        self.note_rate(now, self.own_rate(now));
    }

    pub(super) fn note_rate(&mut self, now: Time, rate: f64) {
        if rate > self.rate(now).unwrap_or(0.0) {
            self.rate = Some((rate, now));
        }
    }

    pub(in crate::fetch) fn own_rate(&self, now: Time) -> f64 {
        self.received.rate(now, self.window())
    }

    pub(in crate::fetch) fn followed(&mut self, now: Time, bytes: u64) {
        self.followed.add(now, bytes);
        self.note_carried(now);
    }

    /// What all the fetchers that this node follows get together. They may well share one line.
    pub(in crate::fetch) fn followed_peak(&self, now: Time) -> f64 {
        self.followed.peak(now, self.window())
    }

    /// A probe is timed by the sockets, so this node's own downloads would spoil it.
    pub(in crate::fetch) fn is_worth_probing(&self, now: Time) -> bool {
        let theirs = self.followed_peak(now);
        let is_idle = self.own_rate(now) <= theirs / 8.0;
        is_idle && recent(now, self.no_better_than).is_none_or(|known| ADVANTAGE * theirs < known)
    }
}

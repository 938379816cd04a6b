//! One probe at a time in the mesh, and all of them within a share of what the line carries.

use std::time::Duration;

use super::{Line, is_within};
use crate::fetch::REVIEW_EVERY;
use crate::wire::{LineNews, ProbeOutcome};
use crate::{NodeId, Time};

/// A turn expires after this long unless its holder renews it.
const LEASE: Duration = Duration::from_secs(6);
/// Probes may cost this share of an object in advance...
const ADVANCE: f64 = 0.03;
/// ...and this share of what the line carries pays them off.
const REPAYMENT: f64 = 0.02;
/// A member's report of the cost of its probe is believed up to this many bytes.
const LARGEST_COST: u64 = 1 << 20;
/// A member could report debts or keep the turn for ever, so each is waited for only about this long.
const LONGEST_WAIT: Duration = Duration::from_mins(2);

#[derive(Debug, Default)]
pub(super) struct Turns {
    tickets: u64,
    own: Option<OwnProbe>,
    /// The member whose turn it is, and when that ends.
    other: Option<(NodeId, Time)>,
    /// The bytes of probes that have not been paid off.
    debt: f64,
    repaid: Time,
    /// Since when this node has been asking for the turn, and when it last did.
    queued: Option<(Time, Time)>,
}

#[derive(Clone, Copy, Debug)]
struct OwnProbe {
    ticket: u64,
    fetcher: NodeId,
    has_begun: bool,
    told: Time,
}

impl Turns {
    fn repay(&mut self, now: Time, line_rate: f64) {
        let elapsed = now - std::mem::replace(&mut self.repaid, now);
        self.debt = (self.debt - REPAYMENT * line_rate * elapsed.as_secs_f64()).max(0.0);
    }

    pub(super) fn note_end(&mut self, now: Time, by: NodeId, outcome: ProbeOutcome, bytes: u64) {
        if let Some((_, end)) = self.other.as_mut().filter(|(node, _)| *node == by) {
            *end = now;
        }
        // A probe that was faster took nothing from the fetcher's line.
        if !matches!(outcome, ProbeOutcome::Faster { .. }) {
            self.repaid = if self.debt > 0.0 { self.repaid } else { now };
            self.debt += bytes.min(LARGEST_COST) as f64;
        }
    }
}

impl Line {
    pub(in crate::fetch) fn new_ticket(&mut self) -> u64 {
        self.turns.tickets += 1;
        self.turns.tickets
    }

    /// What probes for an object of this length may still cost.
    pub(in crate::fetch) fn allowance(&self, length: u64) -> u64 {
        (ADVANCE * length as f64 - self.turns.debt) as u64
    }

    /// Whether a probe may begin. `length` is the object's, or `None` for a probe of negligible cost.
    pub(in crate::fetch) fn take_turn(
        &mut self,
        now: Time,
        (ticket, fetcher): (u64, NodeId),
        wanted_since: Time,
        length: Option<u64>,
    ) -> bool {
        if let Some(own) = self.turns.own.as_mut().filter(|own| now - own.told < LEASE) {
            // A rival that began at the same moment has been heard by the next review.
            let is_ours = own.ticket == ticket && now - own.told >= REVIEW_EVERY / 2;
            if is_ours {
                (own.has_begun, own.told, self.turns.queued) = (true, now, None);
                self.tell(LineNews::Probing { fetcher, has_begun: true });
            }
            return is_ours;
        }
        self.turns.repay(now, self.best_total.map_or(0.0, |(rate, _)| rate));
        let lot = f64::from(self.id.0[31]) / 255.0;
        // Waiting nodes must not all speak at once. Short round trips go first, as likely faster.
        let hesitation = self.round_trip() / 4 + REVIEW_EVERY.mul_f64(lot);
        let is_free = self.turns.other.is_none_or(|(_, end)| now >= end + hesitation);
        let is_overdue = |since: Time| now - since >= LONGEST_WAIT.mul_f64(1.0 + lot / 2.0);
        let is_affordable = length.is_none_or(|length| self.turns.debt <= ADVANCE * length as f64);
        if !is_affordable && !is_overdue(wanted_since) {
            return false;
        }
        let queued = self.turns.queued.filter(|(_, last)| now - *last < 4 * LEASE);
        let since = queued.map_or(now, |(since, _)| since);
        let is_hogged = is_overdue(since);
        self.turns.queued = (!is_hogged).then_some((since, now));
        if is_free || is_hogged {
            self.turns.own = Some(OwnProbe { ticket, fetcher, has_begun: is_hogged, told: now });
            self.tell(LineNews::Probing { fetcher, has_begun: is_hogged });
        }
        is_hogged
    }

    /// Whether the probe has been given the turn, and has let its moment pass.
    pub(in crate::fetch) fn is_turn_unused(&self, now: Time, ticket: u64) -> bool {
        self.turns.own.is_some_and(|own| own.ticket == ticket && now - own.told > 3 * REVIEW_EVERY)
    }

    /// Returns whether the turn is still this probe's.
    pub(in crate::fetch) fn keep_turn(&mut self, now: Time, ticket: u64) -> bool {
        let is_ours = |own: &&mut OwnProbe| own.ticket == ticket && now - own.told < LEASE;
        let Some(own) = self.turns.own.as_mut().filter(is_ours) else { return false };
        if now - own.told >= LEASE / 4 {
            let fetcher = own.fetcher;
            own.told = now;
            self.tell(LineNews::Probing { fetcher, has_begun: true });
        }
        true
    }

    pub(in crate::fetch) fn end_turn(
        &mut self,
        now: Time,
        (ticket, fetcher): (u64, NodeId),
        outcome: ProbeOutcome,
        bytes: u64,
    ) {
        let had_turn = self.turns.own.take_if(|own| own.ticket == ticket).is_some();
        if had_turn || bytes > 0 {
            self.arrivals.take_if(|_| self.turns.own.is_none());
            self.turns.note_end(now, self.id, outcome, bytes);
            self.learn_from_probe(now, fetcher, outcome);
            self.tell(LineNews::Probed { fetcher, outcome, bytes });
        }
    }

    pub(super) fn hear_probing(&mut self, now: Time, from: NodeId, has_begun: bool) {
        let own = self.turns.own.filter(|own| is_within(now, Some(own.told), LEASE));
        match own {
            // The other prober cannot have heard that this node's probe has begun.
            Some(OwnProbe { has_begun: true, fetcher, .. }) if !has_begun => {
                self.tell(LineNews::Probing { fetcher, has_begun: true })
            }
            Some(own) if own.has_begun || (!has_begun && self.id < from) => {}
            _ => {
                let is_ahead = |(holder, end): (NodeId, Time)| end > now && holder < from;
                if has_begun || own.is_some() || !self.turns.other.is_some_and(is_ahead) {
                    self.turns.other = Some((from, now + LEASE));
                }
                self.turns.own = None;
            }
        }
    }
}

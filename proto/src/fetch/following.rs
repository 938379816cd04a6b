//! Reading from a member: telling one that waits for the origin from one that has failed.

use std::time::Duration;

use super::probe::Doubt;
use super::{Audience, Defeat, Fetch, Line, Meter, Needs, Order, Plan, SourceFault};
use crate::object::CHUNK_SIZE;
use crate::{NodeId, Time};

/// A member that is alive says something at least once a second.
pub const LEAST_SILENCE: Duration = Duration::from_secs(3);
/// One connection may be this many times as silent while the member's others move.
const CROWDED_OUT: u32 = 10;
/// Bytes a second below which a holder is left, unless the line is known to be slower still.
const TRICKLE: f64 = 4096.0;
/// Progress is only claimed, so no more than this is believed before bytes bear it out.
const MAX_CREDIT: u64 = 2 * CHUNK_SIZE;
/// How long a member whose radio has gone is waited for, at most.
const LONGEST_GRACE: Duration = Duration::from_secs(4);

/// What a member has said or sent.
#[derive(Clone, Copy, Debug)]
pub enum Sign {
    /// It waits for the origin, which has sent it so many more bytes.
    Fetching(u64),
    /// Other readers have its upload slots.
    Queued,
    /// Bytes of a chunk that it is still downloading.
    Part(u64),
    /// Bytes of a chunk that it has whole.
    Bytes(u64),
}

#[derive(Debug)]
pub(super) struct Watch {
    longest_silence: Duration,
    heard: Time,
    moved: Time,
    /// When it last had the line checked.
    checked: Time,
    has_head: bool,
    has_delivered: bool,
    credit: u64,
    /// When it last showed that it waits for the origin.
    fetching: Option<Time>,
    /// Since when its download has been seen to move.
    observed: Option<Time>,
    download: Meter,
    /// Since when the radio has been timed, and the member's count of bytes then.
    timed: Option<(Time, u64)>,
}

impl Watch {
    fn new(now: Time) -> Self {
        Self {
            longest_silence: LEAST_SILENCE,
            heard: now,
            moved: now,
            checked: now,
            has_head: false,
            has_delivered: false,
            credit: 0,
            fetching: None,
            observed: None,
            download: Meter::default(),
            timed: None,
        }
    }

    fn is_fetching(&self) -> bool {
        self.fetching.is_some_and(|at| self.heard - at < LEAST_SILENCE)
    }

    /// Returns how many bytes the sign shows to have crossed the member's line just now.
    fn note(&mut self, now: Time, sign: Sign) -> u64 {
        self.heard = now;
        let was_fetching = self.is_fetching();
        let (Sign::Part(bytes) | Sign::Bytes(bytes)) = sign else {
            return self.note_word(now, sign);
        };
        // What was believed as progress does not count twice.
        let credited = self.credit.min(bytes);
        self.credit -= credited;
        let is_first = !std::mem::replace(&mut self.has_delivered, true);
        self.moved = now;
        if matches!(sign, Sign::Part(_)) {
            self.fetching = Some(now);
        }
        // The first bytes are all that it had got before we came.
        if was_fetching && !is_first { bytes - credited } else { 0 }
    }

    fn note_word(&mut self, now: Time, sign: Sign) -> u64 {
        match sign {
            Sign::Queued => (self.fetching, self.timed) = (None, None),
            Sign::Fetching(claimed) => {
                let believed = claimed.min(MAX_CREDIT - self.credit) * u64::from(self.has_head);
                self.credit += believed;
                self.fetching = Some(now);
                self.moved = if believed > 0 { now } else { self.moved };
                return believed;
            }
            _ => {}
        }
        0
    }

    pub(super) fn has_moved_since(&self, time: Time) -> bool {
        self.moved > time
    }

    /// When it was lost, and the rate of its download if it was making one.
    pub(super) fn as_lost(&self, now: Time, line: &Line) -> Option<(Time, Option<f64>)> {
        let rate = self.is_fetching().then(|| self.download.peak(now, line.window()));
        self.has_delivered.then_some((now, rate))
    }
}

impl Fetch {
    pub(super) fn asked(&mut self, now: Time, needs: &Needs, node: NodeId, handshake: Duration) {
        let watch = self.watches.entry(node).or_insert_with(|| Watch::new(now));
        watch.longest_silence = (4 * handshake).clamp(LEAST_SILENCE, CROWDED_OUT * LEAST_SILENCE);
        if needs.body.is_some() && !watch.has_head {
            (watch.has_head, watch.moved) = (true, now);
        }
        // Time in which nothing was asked of it says nothing of it.
        if now - watch.heard >= LEAST_SILENCE / 3 {
            (watch.moved, watch.observed, watch.timed) = (now, None, None);
        }
        watch.heard = now;
    }

    pub(super) fn heard(&mut self, now: Time, line: &mut Line, node: NodeId, sign: Sign) {
        let watch = self.watches.entry(node).or_insert_with(|| Watch::new(now));
        let downloaded = watch.note(now, sign);
        if downloaded > 0 || matches!(sign, Sign::Part(_)) {
            // The pace after an outage is judged afresh.
            watch.observed.take_if(|since| *since < line.back_since(self.host.as_ref()));
            watch.observed.get_or_insert(now);
        }
        if downloaded > 0 {
            watch.download.add(now, downloaded);
            line.followed(now, downloaded);
        }
        self.has_begun |= watch.has_head && watch.is_fetching();
        if let Sign::Part(bytes) | Sign::Bytes(bytes) = sign {
            line.member_sent(now, node, bytes);
        }
    }

    /// A radio that flaps is soon back, and the slower the line, the more that saves.
    pub(super) fn may_wait_for_lost_member(&self, now: Time, line: &Line, needs: &Needs) -> bool {
        let (Some((since, their_rate)), Some(body)) = (self.lost, needs.body) else { return false };
        let grace = match line.rate(now).or(their_rate) {
            Some(rate) => Duration::try_from_secs_f64(body.left() as f64 / rate / 4.0),
            None => Ok(LONGEST_GRACE),
        };
        now - since < grace.unwrap_or_default().min(LONGEST_GRACE)
    }

    pub(super) fn review_source(
        &mut self,
        now: Time,
        line: &mut Line,
        needs: &Needs,
        node: NodeId,
    ) -> Option<Order> {
        let has_no_line = self.outage(now, line).is_some();
        let watch = self.watches.get_mut(&node)?;
        let (last_sent, total) = line.sent_by(&node).unwrap_or((Time::START, 0));
        let (silence, is_sending) = (now - watch.heard, now - last_sent < watch.longest_silence);
        if silence >= watch.longest_silence * if is_sending { CROWDED_OUT } else { 1 } {
            return Some(Order::Leave(SourceFault::Silent));
        }
        if watch.is_fetching() {
            watch.timed = None;
            return self.review_fetcher(now, line, needs, node);
        }
        if now - watch.moved >= self.timeout.max(CROWDED_OUT * LEAST_SILENCE) && !is_sending {
            return Some(Order::Leave(SourceFault::Trickle));
        }
        let (since, before) = *watch.timed.get_or_insert((now, total));
        if now - since < watch.longest_silence {
            return None;
        }
        watch.timed = None;
        let rate = total.saturating_sub(before) as f64 / (now - since).as_secs_f64();
        let least = line.rate(now).map_or(TRICKLE, |own| own.min(TRICKLE));
        (rate > 0.0 && rate < least && !has_no_line).then_some(Order::Leave(SourceFault::Trickle))
    }

    /// The member is alive, and says that it waits for the origin.
    fn review_fetcher(
        &mut self,
        now: Time,
        line: &mut Line,
        needs: &Needs,
        node: NodeId,
    ) -> Option<Order> {
        let (outage, is_silent) = (self.outage(now, line), self.is_silent(now, line));
        let moved = self.watches.get(&node)?.moved.max(line.back_since(self.host.as_ref()));
        let still = now - moved;
        if still < line.stall_timeout() {
            return self.review_pace(now, line, needs, node);
        }
        if self.probe.as_ref().is_some_and(|probe| probe.has_shown_a_stall(node, moved)) {
            return Some(Order::Leave(SourceFault::Stalled));
        }
        let watch = self.watches.get_mut(&node)?;
        let may_probe = needs.may_use_origin && needs.audience > Audience::Background;
        if let Some(host) = self.host.as_ref().filter(|_| needs.may_use_origin)
            && now - watch.checked >= line.stall_timeout().max(still / 2)
        {
            watch.checked = now;
            line.check(now, host);
        }
        // By then a fetcher that is honest has made a new connection.
        let is_overdue = still
            >= line.standstill(1)
                + line.standstill_among_others(now, moved, self.timeout, 2 * line.standstill(1));
        if is_overdue && line.has_stalled_since(&node, moved) {
            return Some(Order::Leave(SourceFault::Stalled));
        }
        if let Some(since) = outage {
            // With no line of its own this node cannot tell whether the fetcher has one.
            if (is_silent || is_overdue)
                && self.is_past_bridging(now, line, needs, since.max(moved))
            {
                return self.end_step(Plan::GiveUp(Defeat::Silence));
            }
        } else if needs.audience == Audience::Background && line.must_yield(now) {
            self.watches.get_mut(&node)?.moved = now;
        } else if is_overdue {
            if still >= self.timeout + line.standstill(1) {
                return Some(Order::Leave(SourceFault::Stalled));
            }
            if may_probe && let Some(order) = self.probe(now, line, node, Doubt::Standstill(moved))
            {
                return Some(order);
            }
        }
        if is_overdue { self.look_around(now, needs) } else { None }
    }

    /// The member's download moves. Another way must be much faster, and for long enough to matter.
    fn review_pace(
        &mut self,
        now: Time,
        line: &mut Line,
        needs: &Needs,
        node: NodeId,
    ) -> Option<Order> {
        let (watch, body) = (self.watches.get(&node)?, needs.body?);
        let observed_for =
            now - watch.observed.filter(|since| *since >= line.back_since(self.host.as_ref()))?;
        let rate = watch.download.rate(now, line.window());
        let is_long = body.left() as f64 > rate * line.worth_a_change().as_secs_f64();
        if is_long
            && observed_for >= line.window() / 2
            && line.measured_round_trip().is_none()
            && needs.may_use_origin
        {
            self.host.as_ref().inspect(|host| line.check(now, host));
        }
        if observed_for < line.window() || !is_long {
            return None;
        }
        if line.is_outrun(now, Some(&node))
            && body.is_seekable
            && let Some(order) = self.look_around(now, needs)
        {
            return Some(order);
        }
        // Background work is in no hurry, but it too must end.
        let is_patient = needs.audience == Audience::Background && rate >= TRICKLE;
        if !needs.may_use_origin || is_patient || self.outage(now, line).is_some() {
            return None;
        }
        if line.outruns(now, &node) {
            self.outrun = Some((node, line.followed_peak(now)));
            return Some(Order::Leave(SourceFault::Slower));
        }
        let length = body.position + body.left();
        self.probe(now, line, node, Doubt::Pace { length })
    }
}

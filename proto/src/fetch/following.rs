//! Reading from a member: telling one that waits for the origin from one that has failed.

use std::time::Duration;

use super::probe::Symptom;
use super::{Audience, Defeat, Fetch, FetchContext, Line, Meter, Needs, Order, Plan, SourceFault};
use crate::object::CHUNK_SIZE;
use crate::{NodeId, Time};

/// A member that is alive says something at least once a second.
pub const LEAST_SILENCE: Duration = Duration::from_secs(3);
/// One connection may be silent this many times as long while the member's others move.
const CROWDED_OUT: u32 = 10;
/// Bytes a second below which a holder is left, unless the line is known to be slower still.
const TRICKLE: f64 = 4096.0;
/// Progress is only claimed, so no more than this is believed before bytes bear it out.
const MAX_CREDIT: u64 = 2 * CHUNK_SIZE;
/// How long a member whose radio has gone is waited for, at most.
const LONGEST_GRACE: Duration = Duration::from_secs(4);
/// Where no rate is known, the round trip says how dear the line is.
const GRACE_ROUND_TRIPS: u32 = 40;

/// What a member has said or sent.
#[derive(Clone, Copy, Debug)]
pub enum Sign {
    /// The member waits for the origin, which has sent it this many more bytes.
    Fetching(u64),
    /// Other readers have the member's upload slots.
    Queued,
    /// Bytes of a chunk that the member is still downloading.
    Part(u64),
    /// Bytes of a chunk that the member has whole.
    Bytes(u64),
}

/// What one download has observed of one member.
#[derive(Debug, Default)]
pub(super) struct Watch {
    longest_silence: Duration,
    heard: Time,
    moved: Time,
    /// When a wait for this member last had the line checked.
    checked: Time,
    has_head: bool,
    has_delivered: bool,
    credit: u64,
    /// When the member last showed that it waits for the origin.
    fetching: Option<Time>,
    /// Since when the member's download has been seen to move.
    observed: Option<Time>,
    download: Meter,
    /// Since when the radio has been timed, and the member's count of bytes then.
    timed: Option<(Time, u64)>,
}

impl Watch {
    fn new(now: Time) -> Self {
        let longest_silence = LEAST_SILENCE;
        Self { longest_silence, heard: now, moved: now, checked: now, ..Self::default() }
    }

    fn is_fetching(&self) -> bool {
        self.fetching.is_some_and(|at| self.heard - at < LEAST_SILENCE)
    }

    /// Returns how many bytes the sign shows to have crossed the member's line just now.
    fn note(&mut self, now: Time, sign: Sign) -> u64 {
        self.heard = now;
        match sign {
            Sign::Queued => {
                (self.fetching, self.timed) = (None, None);
                0
            }
            Sign::Fetching(claimed) => self.note_progress(now, claimed),
            Sign::Part(bytes) | Sign::Bytes(bytes) => {
                self.note_bytes(now, bytes, matches!(sign, Sign::Part(_)))
            }
        }
    }

    fn note_bytes(&mut self, now: Time, bytes: u64, is_part: bool) -> u64 {
        let was_fetching = self.is_fetching();
        // What was believed as progress does not count twice.
        let credited = self.credit.min(bytes);
        self.credit -= credited;
        let is_first = !std::mem::replace(&mut self.has_delivered, true);
        self.moved = now;
        if is_part {
            self.fetching = Some(now);
        }
        // The first bytes are a backlog from before this node began to follow.
        if was_fetching && !is_first { bytes - credited } else { 0 }
    }

    fn note_progress(&mut self, now: Time, claimed: u64) -> u64 {
        let believed = claimed.min(MAX_CREDIT - self.credit) * u64::from(self.has_head);
        self.credit += believed;
        self.fetching = Some(now);
        self.moved = if believed > 0 { now } else { self.moved };
        believed
    }

    pub(super) fn has_moved_since(&self, time: Time) -> bool {
        self.moved > time
    }

    /// When the member was lost, and the rate of its download if it was making one.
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
        // A member is not judged by the time in which nothing was asked of it.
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

    /// A radio that flaps is soon back, and waiting for it saves more the slower the line is.
    pub(super) fn may_wait_for_lost_member(&self, now: Time, line: &Line, needs: &Needs) -> bool {
        let (Some((since, their_rate)), Some(body)) = (self.lost, needs.body) else { return false };
        let grace = match line.rate(now).or(their_rate) {
            Some(rate) => Duration::try_from_secs_f64(body.left() as f64 / rate / 4.0),
            None => Ok(GRACE_ROUND_TRIPS * line.round_trip()),
        };
        now - since < grace.unwrap_or_default().min(LONGEST_GRACE)
    }

    pub(super) fn review_source(
        &mut self,
        context: &mut FetchContext,
        node: NodeId,
    ) -> Option<Order> {
        let FetchContext { now, ref mut line, needs } = *context;
        let has_no_line = self.outage(now, line).is_some();
        let watch = self.watches.get_mut(&node)?;
        let (last_sent, total) = line.sent_by(&node).unwrap_or((Time::START, 0));
        let (silence, is_sending) = (now - watch.heard, now - last_sent < watch.longest_silence);
        if silence >= watch.longest_silence * if is_sending { CROWDED_OUT } else { 1 } {
            return Some(Order::Leave(SourceFault::Silent));
        }
        if silence >= watch.longest_silence / 2
            && needs.may_use_origin
            && line.measured_round_trip().is_none()
        {
            self.host.as_ref().inspect(|host| line.check(now, host));
        }
        if watch.is_fetching() {
            watch.timed = None;
            return self.review_fetcher(context, node);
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

    /// Judges a member that is alive, and says that it waits for the origin.
    fn review_fetcher(&mut self, context: &mut FetchContext, node: NodeId) -> Option<Order> {
        let FetchContext { now, ref mut line, needs } = *context;
        let (outage, is_silent) = (self.outage(now, line), self.is_silent(now, line));
        let moved = self.watches.get(&node)?.moved.max(line.back_since(self.host.as_ref()));
        let still = now - moved;
        if still < line.stall_timeout() {
            return self.review_pace(context, node);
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
        // An honest fetcher has made a new connection by the time that it is overdue.
        let crowded =
            line.standstill_among_others(now, moved, self.timeout, 2 * line.standstill(1));
        let is_overdue = still >= line.standstill(1) + crowded;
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
            if may_probe && let Some(order) = self.probe(context, node, Symptom::Standstill(moved))
            {
                return Some(order);
            }
        }
        if is_overdue { self.look_around(now, needs) } else { None }
    }

    /// Judges a member whose download moves. It is left only for a way that is much faster, and
    /// only if enough of the body remains for that to matter.
    fn review_pace(&mut self, context: &mut FetchContext, node: NodeId) -> Option<Order> {
        let FetchContext { now, ref mut line, needs } = *context;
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
        self.probe(context, node, Symptom::Pace { length })
    }
}

//! This node's own requests to the origin: when to make one, to drop it, and to try again.

use std::time::Duration;

use super::{
    Audience, Defeat, Fetch, FetchContext, Line, Needs, Order, OriginFault, Plan, REVIEW_EVERY,
    Step, pause_after,
};
use crate::Time;
use crate::object::CHUNK_SIZE;

/// Tries of an origin that answers and yet brings nothing new.
const MAX_FRUITLESS_TRIES: u32 = 3;
/// A client tolerates this many times the silence that a follower does. A new connection downloads
/// again what was in flight, so it is not made lightly.
const CLIENT_TOLERANCE: u32 = 3;
/// The longest that a sender's TCP waits between two tries (RFC 6298 §2.5, as Linux has it).
const LONGEST_RETRANSMISSION: Duration = Duration::from_mins(2);
/// From this round trip on, a few of TCP's back-offs outlast a client's time-out.
const LONG_ROUND_TRIP: Duration = Duration::from_millis(500);
/// A download that replaced a fetcher's must be this many times as fast to go on.
const WORTH_A_SECOND_COPY: f64 = 1.25;

/// One request, from its start to the end of its reply.
#[derive(Debug, Default)]
pub(super) struct Attempt {
    began: Time,
    answered: Option<Time>,
    heard: Time,
    /// When this attempt last had the line checked.
    checked: Time,
    /// The last moment of an outage since `heard`, if no download moved during that outage.
    cut_off: Option<Time>,
    /// There has been an outage since `heard`, even if it may have been only a full queue.
    has_met_outage: bool,
    has_met_queue: bool,
    /// When the timing of the download's rate began, and where the body was then.
    timed: Option<(Time, u64)>,
    /// The request is so short that it need not yield the line to people.
    is_slice: bool,
}

/// The failures since the body last grew.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Failing {
    since: Time,
    tries: u32,
    /// The tries for which neither an outage nor a full queue is to blame.
    fruitless: u32,
    refusing_since: Option<Time>,
}

impl Attempt {
    /// Whether giving way to another fetcher would waste next to nothing.
    pub(super) fn has_cost_little(&self, now: Time, line: &Line, needs: &Needs) -> bool {
        self.answered.is_none()
            || now - self.began <= line.round_trip().max(Duration::from_secs(1))
            || needs.body.is_some_and(|body| body.position <= body.left().min(CHUNK_SIZE) / 4)
    }
}

impl Fetch {
    pub(super) fn turn_to_origin(&mut self, now: Time, line: &mut Line, needs: &Needs) -> Step {
        if let Some(defeat) = self.last_resort {
            return Step::GiveUp(defeat);
        }
        if !needs.may_use_origin {
            return Step::GiveUp(Defeat::NoMember);
        }
        self.plan = Plan::Origin;
        if let Some(since) = self.outage(now, line).filter(|_| self.is_silent(now, line)) {
            // However long the line has been gone, it may have come back just now.
            let has_had_a_check =
                now - self.began >= line.time_for_a_check() || needs.stand_in.can_answer();
            if has_had_a_check && self.is_past_bridging(now, line, needs, since) {
                return self.give_up(now, line, needs, Defeat::Silence);
            }
            // A member with a copy may come before the line does.
            if self.may_search(needs) && self.looks.is_due(now) {
                self.plan = Plan::Search;
            }
            return Step::Pause(REVIEW_EVERY);
        }
        let is_background = needs.audience == Audience::Background && self.host.is_some();
        if is_background && line.must_yield(now) {
            self.has_yielded = true;
            return Step::Pause(REVIEW_EVERY);
        }
        let is_slice =
            is_background && self.has_yielded && needs.body.is_some_and(|it| it.is_seekable);
        let attempt =
            Attempt { began: now, heard: now, checked: now, is_slice, ..Default::default() };
        self.attempt = Some(attempt);
        self.note_use(now, line, needs);
        Step::AskOrigin { at_most: is_slice.then(|| line.slice()) }
    }

    fn note_use(&self, now: Time, line: &mut Line, needs: &Needs) {
        if needs.audience > Audience::Background && self.host.is_some() {
            line.used_by_people(now);
        }
    }

    pub(super) fn origin_sent(&mut self, now: Time, line: &mut Line, needs: &Needs) {
        if let Some(attempt) = &mut self.attempt {
            attempt.answered.get_or_insert(now);
            (attempt.heard, attempt.cut_off, attempt.has_met_outage) = (now, None, false);
        }
        self.has_begun = true;
        self.note_use(now, line, needs);
    }

    pub(super) fn origin_failed(&mut self, context: &mut FetchContext, fault: OriginFault) {
        let FetchContext { now, ref mut line, needs } = *context;
        let (heard, has_met_outage) =
            self.attempt.take().map_or((now, false), |it| (it.heard, it.has_met_outage));
        if let (Some(host), OriginFault::NoWay | OriginFault::Timeout) = (&self.host, fault) {
            line.check(now, host);
        }
        let later = heard + line.stall_timeout();
        let is_lines_doing = fault == OriginFault::Timeout
            && (has_met_outage
                || self.host.as_ref().is_some_and(|it| line.has_sent_since(it, later))
                || line.has_followed_since(later));
        let is_origins_doing = matches!(fault, OriginFault::Timeout | OriginFault::Broken)
            && !is_lines_doing
            && !self.is_silent(now, line);
        let failing = self.failing.get_or_insert(Failing { since: now, ..Failing::default() });
        failing.tries += 1;
        failing.fruitless += u32::from(is_origins_doing);
        failing.refusing_since =
            (fault == OriginFault::Unavailable).then(|| failing.refusing_since.unwrap_or(now));
        let Failing { since, tries, fruitless, refusing_since } = *failing;
        let is_resuming = self.has_begun && needs.body.is_some();
        let tries_again = match fault {
            OriginFault::Final => false,
            _ if self.is_past_bridging(now, line, needs, since) => false,
            OriginFault::NoWay | OriginFault::Timeout if self.is_silent(now, line) => true,
            _ if is_lines_doing => true,
            OriginFault::NoWay if is_resuming => true,
            OriginFault::Unavailable if is_resuming => {
                refusing_since.is_some_and(|since| now - since < self.timeout.saturating_mul(2))
            }
            _ if is_origins_doing => needs.body.is_some() && fruitless < MAX_FRUITLESS_TRIES,
            _ => needs.body.is_some() && tries < MAX_FRUITLESS_TRIES,
        };
        if self.return_to_outrun_fetcher(now, line) {
            self.plan = Plan::Search;
        } else if tries_again {
            self.plan = if self.looks.is_due(now) { Plan::Search } else { Plan::Origin };
            self.pause = Some(pause_after(tries));
        } else {
            self.plan = Plan::GiveUp(Defeat::OriginFailed);
        }
    }

    fn return_to_outrun_fetcher(&mut self, now: Time, line: &mut Line) -> bool {
        let Some((fetcher, rate)) = self.outrun.take() else { return false };
        self.failed.forgive(&fetcher);
        line.proved_no_better(now, &fetcher, rate);
        true
    }

    pub(super) fn review_origin(&mut self, context: &mut FetchContext) -> Option<Order> {
        let FetchContext { now, ref mut line, needs } = *context;
        let Attempt { answered, heard, is_slice, .. } = *self.attempt.as_ref()?;
        if needs.audience == Audience::Background
            && self.host.is_some()
            && !is_slice
            && let Some(body) = needs.body
            && line.must_yield(now)
        {
            self.has_yielded = true;
            self.attempt.as_mut()?.heard = now;
            return if body.is_seekable { self.end_step(Plan::Origin) } else { Some(Order::Hold) };
        }
        if self.outage(now, line).is_none() {
            self.note_use(now, line, needs);
        }
        if self.is_crawling(now, line, needs) == Some(true) {
            self.has_replaced_a_crawl = true;
            return self.end_step(Plan::Origin);
        }
        if now - heard >= line.stall_timeout() || self.is_silent(now, line) {
            return self.review_silence(context);
        }
        let running_for = now - answered?;
        if running_for >= line.window() && self.host.is_some() {
            line.measure(now);
        }
        if let Some((_, rate)) = self.outrun.filter(|_| running_for >= 2 * line.window()) {
            if line.own_rate(now) >= WORTH_A_SECOND_COPY * rate {
                self.outrun = None;
            } else if needs.body?.is_seekable && self.return_to_outrun_fetcher(now, line) {
                return self.end_step(Plan::Search);
            }
        }
        let has_reason = self.lost.is_some() || line.is_outrun(now, None);
        if has_reason && needs.body?.is_seekable { self.look_around(now, needs) } else { None }
    }

    /// A sender that was starved in a full queue may crawl long after that has drained. So may a
    /// slow server, which is why a new connection is tried only once.
    fn is_crawling(&mut self, now: Time, line: &Line, needs: &Needs) -> Option<bool> {
        let body = needs.body.filter(|body| body.is_seekable && !self.has_replaced_a_crawl)?;
        let timed = &mut self.attempt.as_mut().filter(|_| self.host.is_some())?.timed;
        timed.get_or_insert((now, body.position));
        let (since, from) = timed.take_if(|(since, _)| now - *since >= line.standstill(1))?;
        let rate = body.position.saturating_sub(from) as f64 / (now - since).as_secs_f64();
        let is_long = body.left() as f64 > rate * line.standstill(1).as_secs_f64();
        // A timing that has run on while a slow reader was waited for says nothing.
        let is_timely = now - since < line.standstill(1) + 2 * REVIEW_EVERY;
        Some(rate > 0.0 && is_long && is_timely && line.is_all_but_idle(now))
    }

    /// A new connection tells a dead line from a dead connection, and both from a slow origin.
    fn review_silence(&mut self, context: &mut FetchContext) -> Option<Order> {
        let FetchContext { now, ref mut line, needs } = *context;
        let outage = self.outage(now, line);
        let heard = self.attempt.as_ref()?.heard;
        let factor = if needs.audience == Audience::Members { 1 } else { CLIENT_TOLERANCE };
        let among_others =
            line.standstill_among_others(now, heard, self.timeout, line.standstill(1));
        let standstill = line.standstill(factor).max(among_others);
        let attempt = self.attempt.as_mut()?;
        let silence = now - attempt.heard;
        if let Some(host) = &self.host
            && now - attempt.checked >= line.stall_timeout().max(silence / 2)
        {
            attempt.checked = now;
            line.check(now, host);
        }
        if let Some(since) = outage {
            attempt.has_met_outage = true;
            // In a full queue a few handshakes in a row may be lost.
            if !line.has_carried_since(since) {
                attempt.cut_off = Some(now);
            }
            // An attempt that will fail at once does so by itself, or finds a member's uplink.
            let is_futile = needs.body.is_some() || self.is_silent(now, line);
            let is_over = is_futile && self.is_past_bridging(now, line, needs, since);
            return if is_over { self.end_step(Plan::GiveUp(Defeat::Silence)) } else { None };
        }
        attempt.has_met_queue |= line.round_trip() >= LONG_ROUND_TRIP
            && line.has_carried_since(heard + line.stall_timeout());
        // A head that is this late in a full queue is more likely lost than a slow server's.
        if needs.body.is_none()
            && attempt.has_met_queue
            && silence >= self.timeout / 2
            && !self.has_asked_twice
        {
            self.has_asked_twice = true;
            return self.end_step(Plan::Origin);
        }
        let may_ask_again = needs.body.is_none_or(|body| body.is_seekable);
        let fruitless = self.failing.map_or(0, |failing| failing.fruitless);
        let time_limit = match (attempt.cut_off, needs.body) {
            // The sender has backed off for as long as the line was gone.
            (Some(_), _) if may_ask_again => return self.end_step(Plan::Origin),
            (Some(end), _) => {
                let dead_for = end - attempt.heard;
                dead_for + dead_for.min(LONGEST_RETRANSMISSION) + self.timeout
            }
            (None, Some(_))
                if may_ask_again && line.has_answered_since(self.host.as_ref(), attempt.heard) =>
            {
                (standstill * 4u32.pow(fruitless.min(4))).min(self.timeout)
            }
            (None, _) => self.timeout,
        };
        (silence >= time_limit).then(|| {
            self.origin_failed(context, OriginFault::Timeout);
            if let Plan::GiveUp(defeat) = &mut self.plan {
                *defeat = Defeat::Silence;
            }
            Order::EndStep
        })
    }
}

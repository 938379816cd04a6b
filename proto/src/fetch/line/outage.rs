//! Noticing that the line is gone, once for the whole mesh, and that it is back.
//!
//! The test is always a new connection to a host that this node's own clients have asked for. It
//! costs three small packets, and none at all while the line is dead. A member's report only
//! shortens the wait, and is put to that test at once.

use std::num::NonZeroUsize;
use std::time::Duration;

use lru::LruCache;

use super::{Host, Line, LineTask, Sharing, is_within};
use crate::fetch::REVIEW_EVERY;
use crate::wire::LineNews;
use crate::{NodeId, Time};

const MAX_HOSTS: NonZeroUsize = NonZeroUsize::new(32).unwrap();
/// This many hosts stand for the line, since a single host may be down by itself.
const LANDMARKS: usize = 2;
/// A check's handshake has been sent three times within this time.
const LEAST_CHECK_TIME: Duration = Duration::from_secs(3);
/// How long a check gets when a member has reported the outage already.
const LEAST_SECOND_OPINION: Duration = Duration::from_millis(400);
/// The gaps between checks: while a request waits or the mesh relies on this node, and otherwise.
const BRISK: Duration = Duration::from_secs(2);
const IDLE: Duration = Duration::from_secs(20);
/// Checks cost bytes if only the hosts are dead, so they slow down this long after the last request.
const WATCHED_CLOSELY_FOR: Duration = Duration::from_mins(30);
/// A request counts as waiting for this long after it was last heard of.
const AWAITED_FOR: Duration = Duration::from_secs(5);
/// The report of an outage is repeated for newcomers, and believed for three times as long.
const REPORT_EVERY: Duration = Duration::from_mins(1);

#[derive(Debug)]
pub(super) struct Outages {
    hosts: LruCache<Host, Reach>,
    /// When any host last answered.
    answered: Option<Time>,
    /// Since when this node has found the line dead.
    down: Option<Time>,
    /// The latest report that the line is dead, perhaps this node's own.
    report: Option<(NodeId, Time)>,
    pub next_round: Option<Time>,
}

#[derive(Debug, Default)]
struct Reach {
    wanted: Time,
    answered: Option<Time>,
    sent_data: Option<Time>,
    /// When the oldest unanswered check began, and when the latest check did.
    asked: Option<Time>,
    checked: Option<Time>,
    trouble: Option<(Trouble, Time)>,
    back_since: Time,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Trouble {
    Silent,
    /// Connecting fails at once, so trying costs no time.
    NoRoute,
}

impl Outages {
    pub(super) fn new() -> Self {
        let hosts = LruCache::sparse(MAX_HOSTS);
        Self { hosts, answered: None, down: None, report: None, next_round: None }
    }

    fn landmarks(&self) -> Vec<Host> {
        self.hosts.iter().take(LANDMARKS).map(|(host, _)| host.clone()).collect()
    }

    fn hosts_where(&self, is_wanted: impl Fn(&Reach) -> bool) -> Vec<Host> {
        self.hosts.iter().filter(|(_, it)| is_wanted(it)).map(|(host, _)| host.clone()).collect()
    }
}

impl Line {
    /// Since when this node has found that nothing crosses the line.
    pub fn down_since(&self) -> Option<Time> {
        self.outages.down
    }

    /// Whether this node or a member that may share its line says that it is dead.
    pub fn is_down(&self, now: Time) -> bool {
        self.outages.down.is_some() || self.reporter(now).is_some()
    }

    fn reporter(&self, now: Time) -> Option<NodeId> {
        let report = self.outages.report.filter(|(_, at)| now - *at < 3 * REPORT_EVERY);
        report.map(|(node, _)| node)
    }

    /// Notes that a request needs the host.
    pub fn want(&mut self, now: Time, host: &Host) {
        let is_down = self.is_down(now);
        let reach = self.outages.hosts.get_or_insert_mut_ref(host, Reach::default);
        reach.wanted = now;
        if is_down || reach.trouble.is_some() {
            self.check(now, host);
            self.judge_silence(now, host);
        }
    }

    /// Asks the driver to connect to the host, repeatedly until the host answers.
    pub fn check(&mut self, now: Time, host: &Host) {
        self.check_every(BRISK, now, host);
    }

    fn check_every(&mut self, gap: Duration, now: Time, host: &Host) {
        let Some(reach) = self.outages.hosts.peek_mut(host) else { return };
        if is_within(now, reach.checked, gap) {
            return;
        }
        // The findings on a host that has not been checked lately may be out of date.
        if !is_within(now, reach.checked, 2 * IDLE) {
            (reach.asked, reach.trouble) = (None, None);
        }
        reach.checked = Some(now);
        reach.asked.get_or_insert(now);
        let is_awaited = now - reach.wanted < AWAITED_FOR;
        self.tasks.push_back(LineTask::Check { host: host.clone(), is_awaited });
        let soon = now + REVIEW_EVERY;
        self.outages.next_round = Some(self.outages.next_round.map_or(soon, |due| due.min(soon)));
    }

    /// A check has failed after `took`. A slow failure, such as a name server's, is only a silence.
    pub fn unreachable(&mut self, now: Time, host: &Host, took: Duration) {
        let is_quick = took < LEAST_CHECK_TIME / 3;
        if is_quick && let Some(reach) = self.outages.hosts.peek_mut(host) {
            reach.trouble = Some((Trouble::NoRoute, reach.trouble.map_or(now, |(_, since)| since)));
            reach.asked = None;
        }
    }

    pub(super) fn host_answered(&mut self, now: Time, host: &Host, with_data: bool) {
        let outages = &mut self.outages;
        outages.answered = Some(now);
        let mut is_back = false;
        if let Some(reach) = outages.hosts.peek_mut(host) {
            (reach.answered, reach.asked) = (Some(now), None);
            reach.sent_data = if with_data { Some(now) } else { reach.sent_data };
            is_back = reach.trouble.take().is_some();
            reach.back_since = if is_back { now } else { reach.back_since };
        }
        let (down, report) = (outages.down.take(), outages.report.take());
        if is_back || down.is_some() {
            self.tasks.push_back(LineTask::DropConnections);
            self.check_the_troubled(now);
        }
        let is_recent = |time: Time| now - time < LEAST_CHECK_TIME;
        match report {
            Some((reporter, at))
                if reporter != self.id && is_recent(at) && down.is_none_or(is_recent) =>
            {
                self.learn(now, reporter, Sharing::Separate)
            }
            _ if down.is_some() => self.tell(LineNews::Up),
            _ => {}
        }
    }

    pub(super) fn hear_down(&mut self, now: Time, from: NodeId) {
        if self.is_apart_from(now, &from) {
            return;
        }
        self.outages.report = Some((from, now));
        if self.outages.down.is_some() {
            self.learn(now, from, Sharing::Shared);
        } else {
            self.outages.landmarks().iter().for_each(|host| self.check(now, host));
        }
    }

    pub(super) fn hear_up(&mut self, now: Time, from: NodeId) {
        // An outage that was over so soon may have been a full queue, and proves nothing.
        let is_hasty = |(sharing, learnt): &mut (Sharing, Time)| {
            *sharing == Sharing::Separate && now - *learnt < 2 * LEAST_CHECK_TIME
        };
        self.member(from).sharing.take_if(is_hasty);
        if !self.is_apart_from(now, &from) {
            // If this node's line stays dead, nobody else is watching it any more.
            self.outages.report = self.outages.down.map(|_| (self.id, now));
            self.check_the_troubled(now);
        }
    }

    fn check_the_troubled(&mut self, now: Time) {
        let is_watched =
            |reach: &Reach| reach.trouble.is_some() && is_within(now, reach.checked, 2 * IDLE);
        for host in self.outages.hosts_where(is_watched) {
            // A check from just before the line came back is lost.
            self.check_every(2 * REVIEW_EVERY, now, &host);
        }
    }

    pub(super) fn watch_hosts(&mut self, now: Time) {
        let (is_down, landmarks) = (self.outages.down.is_some(), self.outages.landmarks());
        let is_relied_on = self.reporter(now).is_none_or(|node| node == self.id);
        let mut next_round = None::<Duration>;
        for host in self.outages.hosts_where(|it| it.asked.is_some() || it.trouble.is_some()) {
            self.judge_silence(now, &host);
            let Some(reach) = self.outages.hosts.peek(&host) else { continue };
            let stands_for_the_line =
                (is_down || self.outages.down.is_some()) && landmarks.contains(&host);
            let is_watched_closely = is_relied_on && now - reach.wanted < WATCHED_CLOSELY_FOR;
            let (gap, round) = match reach.trouble {
                None => (BRISK, REVIEW_EVERY),
                _ if stands_for_the_line && is_watched_closely => (BRISK, BRISK),
                _ if stands_for_the_line => (IDLE, BRISK),
                // Any other host is checked by the requests that wait for it.
                _ => continue,
            };
            // Checking the landmarks early tells a dead host from a dead line in time.
            let is_late = reach.asked.is_some_and(|asked| now - asked >= LEAST_CHECK_TIME / 2);
            if reach.trouble.is_none() && is_late {
                landmarks.iter().for_each(|other| self.check(now, other));
            }
            self.check_every(gap, now, &host);
            next_round = Some(next_round.map_or(round, |other| other.min(round)));
        }
        self.outages.next_round = next_round.map(|round| now + round);
        // The reporter repeats itself before the others take it for gone.
        let period = if is_relied_on { REPORT_EVERY } else { 2 * REPORT_EVERY };
        let reported = self.outages.report.map(|(_, at)| at);
        if self.outages.down.is_some() && !is_within(now, reported, period) {
            self.report_down(now);
        }
    }

    fn report_down(&mut self, now: Time) {
        self.outages.report = Some((self.id, now));
        self.tell(LineNews::Down);
    }

    fn judge_silence(&mut self, now: Time, host: &Host) {
        let reporter = self.reporter(now).filter(|node| *node != self.id);
        let hosts = self.outages.hosts.iter();
        let silent = hosts.filter(|(_, it)| matches!(it.trouble, Some((Trouble::Silent, _))));
        let is_confirmed =
            self.outages.down.is_some() && (reporter.is_some() || silent.count() >= LANDMARKS);
        let time_limit = match reporter.map(|node| self.sharing(now, &node)) {
            _ if is_confirmed => Duration::ZERO,
            Some(Some(Sharing::Shared)) => Duration::ZERO,
            _ if self.is_down(now) => {
                self.round_trip.map_or(self.round_trip(), |it| 2 * it).max(LEAST_SECOND_OPINION)
            }
            _ => self.stall_timeout().max(LEAST_CHECK_TIME),
        };
        let Some(reach) = self.outages.hosts.peek_mut(host) else { return };
        let is_new = reach.trouble.is_none_or(|(trouble, _)| trouble != Trouble::Silent);
        let least = if reach.trouble.is_some() { LEAST_CHECK_TIME } else { time_limit };
        let Some(asked) = reach.asked.filter(|asked| is_new && now - *asked >= least) else {
            return;
        };
        let since = self.outages.down.unwrap_or(asked);
        reach.trouble = Some((Trouble::Silent, since));
        let is_line_silent = self.outages.answered < Some(asked) && !self.has_carried_since(asked);
        if self.outages.down.is_none() && is_line_silent {
            self.outages.down = Some(asked);
            self.outages.landmarks().iter().for_each(|other| self.check(now, other));
            if reporter.is_none() {
                self.report_down(now);
            }
        }
    }

    fn reach(&self, host: Option<&Host>) -> Option<&Reach> {
        self.outages.hosts.peek(host?)
    }

    fn trouble(&self, now: Time, host: &Host) -> Option<(Trouble, Time)> {
        self.reach(Some(host)).filter(|it| is_within(now, it.checked, 2 * IDLE))?.trouble
    }

    /// Since when no connection to the host can be made.
    pub(in crate::fetch) fn outage(&self, now: Time, host: &Host) -> Option<Time> {
        self.trouble(now, host).map(|(_, since)| since)
    }

    /// Whether a connection to the host would only hang.
    pub fn is_silent(&self, now: Time, host: &Host) -> bool {
        matches!(self.trouble(now, host), Some((Trouble::Silent, _)))
    }

    /// Within this time a host that is wanted has been checked, and could have answered.
    pub(in crate::fetch) fn time_for_a_check(&self) -> Duration {
        BRISK + self.round_trip()
    }

    /// Whether other hosts have answered since this one stopped.
    pub(in crate::fetch) fn works_without(&self, host: Option<&Host>) -> bool {
        let trouble = self.reach(host).and_then(|reach| reach.trouble);
        let Outages { down, answered, .. } = self.outages;
        trouble.is_some_and(|(_, since)| down.is_none() && answered > Some(since))
    }

    /// When the host's last outage ended.
    pub(in crate::fetch) fn back_since(&self, host: Option<&Host>) -> Time {
        self.reach(host).map_or(Time::START, |reach| reach.back_since)
    }

    /// Whether every check of the host has been answered.
    pub(in crate::fetch) fn is_checked(&self, host: Option<&Host>) -> bool {
        self.reach(host).is_none_or(|reach| reach.asked.is_none() && reach.trouble.is_none())
    }

    pub(in crate::fetch) fn has_answered_since(&self, host: Option<&Host>, time: Time) -> bool {
        self.is_checked(host) && self.reach(host).is_none_or(|reach| reach.answered > Some(time))
    }

    pub(in crate::fetch) fn has_sent_since(&self, host: &Host, time: Time) -> bool {
        self.reach(Some(host)).is_some_and(|reach| reach.sent_data > Some(time))
    }
}

//! What a node knows of its way out, from its own downloads and from the other members.

mod arrivals;
mod outage;
mod turn;
mod yielding;

use std::collections::VecDeque;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

pub(super) use arrivals::Arrivals;
use lru::LruCache;
use outage::Outages;
use serde::{Deserialize, Serialize};
use turn::Turns;
use yielding::Yielding;

use super::meter::Meter;
use super::probe::ADVANTAGE;
use crate::estimate::Samples;
use crate::identity::Statement;
use crate::{NodeId, Time};

const MAX_MEMBERS: NonZeroUsize = NonZeroUsize::new(256).unwrap();
/// Laptops move and lines change, so what was measured is forgotten.
const REMEMBERED_FOR: Duration = Duration::from_mins(10);
/// RFC 6298 §2.1.
const UNMEASURED_ROUND_TRIP: Duration = Duration::from_secs(1);
const LONGEST_ROUND_TRIP: Duration = Duration::from_secs(4);
/// The unit of all waits is never below this, or the pauses of a busy server would pass for faults.
const LEAST_PATIENCE: Duration = Duration::from_millis(1250);
/// For so long after a probe has found a faster member, the others look for its download.
const OUTRUN_NEWS_LASTS: Duration = Duration::from_secs(30);

/// Downloads that get this many times less than they once did are crawling.
const CRAWL: f64 = 16.0;

/// A server beyond the line.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Host {
    pub name: Arc<str>,
    pub port: u16,
}

/// What the driver of a [`Line`] is to do.
#[derive(Clone, Debug, PartialEq)]
pub enum LineTask {
    /// Open a connection, and report by [`Line::connected`] or [`Line::unreachable`]. A member's
    /// uplink may be tried too if a request is waiting.
    Check { host: Host, is_awaited: bool },
    /// Tell the members, who give it to [`Line::hear`].
    Tell(LineNews),
    /// The line is back, and connections from before are not to be relied on.
    DropConnections,
}

/// What members tell each other of their lines. It names no origin.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum LineNews {
    Down,
    Up,
    /// "I am about to probe", or "I am at it."
    Probing {
        fetcher: NodeId,
        has_begun: bool,
    },
    /// The fetcher's answer: "By the spacing of its packets, my line carries so many bytes a second."
    Carries(u64),
    Probed {
        fetcher: NodeId,
        verdict: ProbeVerdict,
        bytes: u64,
    },
    /// "I have work that nobody waits for. Tell me when people need the line."
    Background,
    /// "People are using the line."
    Busy,
}

impl Statement for LineNews {
    const DOMAIN: &'static str = "coopcache 1 line";
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ProbeVerdict {
    /// It was cut short.
    Open,
    /// The prober's line carries about what the fetchers get.
    SameLine,
    NoBetter,
    Faster {
        rate: u64,
    },
    /// The origin serves the prober, and the fetcher has nothing to show.
    Stalled,
}

/// Whether a member is behind the same line. Until that is known it is taken to be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sharing {
    Shared,
    Separate,
}

#[derive(Debug, Default)]
struct Member {
    sharing: Option<(Sharing, Time)>,
    /// The rate that a probe of ours reached beside its download.
    outrun_at: Option<(f64, Time)>,
    /// What it says that its line carries.
    capacity: Option<(f64, Time)>,
    /// When its probe last found it faster than a fetcher.
    was_faster: Option<Time>,
    /// When another's probe last found it slower, and stalled.
    was_slower: Option<Time>,
    stalled: Option<Time>,
    /// When it last sent us bytes, and how many in all.
    sent: Option<(Time, u64)>,
}

/// After any call that takes `&mut self`, a driver drains [`Line::poll_task`], and calls
/// [`Line::handle_timeout`] when [`Line::poll_timeout`] has come.
#[derive(Debug)]
pub struct Line {
    id: NodeId,
    round_trip: Option<Duration>,
    /// From origins, to this node.
    received: Meter,
    /// From origins, to the members that this node follows.
    followed: Meter,
    /// When either last grew.
    carried: Option<Time>,
    /// The most that the two have been together, and when that was last looked at.
    best_total: Option<(f64, Time)>,
    total_taken: Option<Time>,
    last_read: Option<Time>,
    /// The rates of the latest reads, each over the time since the one before.
    spacing: Samples,
    rate: Option<(f64, Time)>,
    /// A rate that a probe has failed to beat.
    no_better_than: Option<(f64, Time)>,
    /// When a member's probe last found this node slower.
    was_slower: Option<Time>,
    arrivals: Option<Arrivals>,
    members: LruCache<NodeId, Member>,
    outages: Outages,
    turns: Turns,
    yielding: Yielding,
    tasks: VecDeque<LineTask>,
}

fn recent<T>(now: Time, fact: Option<(T, Time)>) -> Option<T> {
    fact.filter(|(_, learnt)| now - *learnt < REMEMBERED_FOR).map(|(fact, _)| fact)
}

fn is_within(now: Time, moment: Option<Time>, span: Duration) -> bool {
    moment.is_some_and(|moment| now - moment < span)
}

impl Line {
    pub fn new(id: NodeId) -> Self {
        Self {
            id,
            round_trip: None,
            received: Meter::default(),
            followed: Meter::default(),
            carried: None,
            best_total: None,
            total_taken: None,
            last_read: None,
            spacing: Samples::default(),
            rate: None,
            no_better_than: None,
            was_slower: None,
            arrivals: None,
            members: LruCache::sparse(MAX_MEMBERS),
            outages: Outages::new(),
            turns: Turns::default(),
            yielding: Yielding::default(),
            tasks: VecDeque::new(),
        }
    }

    /// A host has accepted or refused a connection, after a handshake of `round_trip`.
    pub fn connected(&mut self, now: Time, host: &Host, round_trip: Option<Duration>) {
        if let Some(sample) = round_trip.map(|it| it.min(LONGEST_ROUND_TRIP)) {
            // A queue that has filled counts at once, and one that has drained by and by.
            self.round_trip =
                Some(self.round_trip.map_or(sample, |old| sample.max((old + sample) / 2)));
        }
        self.host_answered(now, host, false);
    }

    /// A socket has brought bytes from a host.
    pub fn received(&mut self, now: Time, host: &Host, bytes: u64) {
        self.received.add(now, bytes);
        self.note_carried(now);
        if let Some(gap) = self.last_read.replace(now).map(|last| now - last) {
            self.spacing.push(bytes as f32 / gap.max(Duration::from_micros(100)).as_secs_f32());
        }
        if let Some(arrivals) = &mut self.arrivals {
            arrivals.push(now, bytes);
        }
        self.host_answered(now, host, true);
    }

    pub fn hear(&mut self, now: Time, from: NodeId, news: LineNews) {
        match news {
            LineNews::Down => self.hear_down(now, from),
            LineNews::Up => self.hear_up(now, from),
            LineNews::Probing { fetcher, has_begun } => {
                self.hear_probing(now, from, has_begun);
                if let Some(rate) = self.spacing.median().filter(|_| fetcher == self.id) {
                    self.tell(LineNews::Carries(rate as u64));
                }
            }
            LineNews::Carries(rate) => self.member(from).capacity = Some((rate as f64, now)),
            LineNews::Probed { fetcher, verdict, bytes } => {
                self.turns.note_end(now, &from, verdict, bytes);
                self.hear_verdict(now, from, fetcher, verdict);
            }
            LineNews::Background | LineNews::Busy if self.is_apart_from(now, &from) => {}
            LineNews::Background => self.hear_background(now),
            LineNews::Busy => self.hear_busy(now),
        }
    }

    pub fn has_tasks(&self) -> bool {
        !self.tasks.is_empty()
    }

    pub fn poll_task(&mut self) -> Option<LineTask> {
        self.tasks.pop_front()
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        self.outages.next_round
    }

    pub fn handle_timeout(&mut self, now: Time) {
        if self.outages.next_round.is_some_and(|due| due <= now) {
            self.watch_hosts(now);
        }
    }

    /// Bytes a second that the line has been seen to carry to this node.
    pub fn rate(&self, now: Time) -> Option<f64> {
        recent(now, self.rate)
    }

    pub fn measured_round_trip(&self) -> Option<Duration> {
        self.round_trip
    }

    pub fn sharing(&self, now: Time, node: &NodeId) -> Option<Sharing> {
        recent(now, self.members.peek(node)?.sharing)
    }

    /// The silence that is worth a look at the line: a lost packet has been sent again by then.
    pub fn patience(&self) -> Duration {
        (3 * self.round_trip()).clamp(LEAST_PATIENCE, LONGEST_ROUND_TRIP)
    }

    pub(super) fn round_trip(&self) -> Duration {
        self.round_trip.unwrap_or(UNMEASURED_ROUND_TRIP)
    }

    /// The silence after which a connection is replaced, when its readers bear `factor` times the least.
    pub(super) fn standstill(&self, factor: u32) -> Duration {
        (6 * self.round_trip()).max(2 * LEAST_PATIENCE * factor)
    }

    /// The same for one that has been silent since `heard`. If others have moved until less than
    /// `lull` ago, it has most likely lost one packet a few times, and a new one would fare no better.
    pub(super) fn standstill_among_others(
        &self,
        now: Time,
        heard: Time,
        timeout: Duration,
        lull: Duration,
    ) -> Duration {
        let is_crowded = self.has_carried_since(heard + self.patience() / 2)
            && is_within(now, self.carried, lull);
        self.standstill(1).max(timeout / 2 * u32::from(is_crowded))
    }

    /// Whether all downloads together get a small part of what they have been seen to.
    pub(super) fn is_all_but_idle(&self, now: Time) -> bool {
        recent(now, self.best_total)
            .is_some_and(|best| self.total(now, self.standstill(1)) < best / CRAWL)
    }

    fn total(&self, now: Time, window: Duration) -> f64 {
        self.received.rate(now, window) + self.followed.rate(now, window)
    }

    fn note_carried(&mut self, now: Time) {
        if !is_within(now, self.total_taken, self.window() / 2) {
            self.total_taken = Some(now);
            let total = self.total(now, self.window());
            if total > recent(now, self.best_total).unwrap_or(0.0) {
                self.best_total = Some((total, now));
            }
        }
        self.carried = Some(now);
    }

    /// Whether any download has moved since then, here or at a member that is followed.
    pub(super) fn has_carried_since(&self, time: Time) -> bool {
        self.carried > Some(time)
    }

    /// Rates are taken over this long, since a sender works in rounds.
    pub(super) fn window(&self) -> Duration {
        (3 * self.round_trip.unwrap_or_default()).max(LEAST_PATIENCE)
    }

    /// A download that ends sooner than this would be over before another had got going.
    pub(super) fn worth_a_change(&self) -> Duration {
        (12 * self.round_trip.unwrap_or_default()).max(Duration::from_secs(4))
    }

    /// A download has been waiting for the line for a whole window.
    pub(super) fn measure(&mut self, now: Time) {
        self.note_rate(now, self.received.rate(now, self.window()));
    }

    fn note_rate(&mut self, now: Time, rate: f64) {
        if rate > self.rate(now).unwrap_or(0.0) {
            self.rate = Some((rate, now));
        }
    }

    pub(super) fn own_rate(&self, now: Time) -> f64 {
        self.received.rate(now, self.window())
    }

    pub(super) fn followed(&mut self, now: Time, bytes: u64) {
        self.followed.add(now, bytes);
        self.note_carried(now);
    }

    /// What all the fetchers that this node follows get together. They may well share one line.
    pub(super) fn followed_peak(&self, now: Time) -> f64 {
        self.followed.peak(now, self.window())
    }

    pub(super) fn member_sent(&mut self, now: Time, node: NodeId, bytes: u64) {
        let member = self.member(node);
        member.sent = Some((now, member.sent.map_or(0, |(_, total)| total) + bytes));
    }

    pub(super) fn sent_by(&self, node: &NodeId) -> Option<(Time, u64)> {
        self.members.peek(node)?.sent
    }

    /// A probe is timed by the sockets, so this node's own downloads would spoil it.
    pub(super) fn is_worth_probing(&self, now: Time) -> bool {
        let theirs = self.followed_peak(now);
        let is_idle = self.received.rate(now, self.window()) <= theirs / 8.0;
        is_idle && recent(now, self.no_better_than).is_none_or(|known| ADVANTAGE * theirs < known)
    }

    /// Whether an earlier probe shows that this node does much better than the fetcher now does.
    pub(super) fn outruns(&self, now: Time, fetcher: &NodeId) -> bool {
        let ours = self.members.peek(fetcher).and_then(|it| recent(now, it.outrun_at));
        ours.is_some_and(|ours| ours >= ADVANTAGE * self.followed_peak(now))
    }

    pub(super) fn proved_no_better(&mut self, now: Time, fetcher: &NodeId, rate: f64) {
        self.no_better_than = Some((rate, now));
        let member = self.member(*fetcher);
        (member.outrun_at, member.sharing) = (None, None);
    }

    /// Whether a member has just proved faster than this fetcher, or with `None` than this node.
    pub(super) fn is_outrun(&self, now: Time, fetcher: Option<&NodeId>) -> bool {
        let moment = fetcher.map_or(self.was_slower, |node| self.members.peek(node)?.was_slower);
        is_within(now, moment, OUTRUN_NEWS_LASTS)
    }

    pub(super) fn is_known_to_be_faster(&self, now: Time, node: &NodeId) -> bool {
        is_within(now, self.members.peek(node).and_then(|it| it.was_faster), OUTRUN_NEWS_LASTS)
    }

    pub(super) fn has_stalled_since(&self, fetcher: &NodeId, time: Time) -> bool {
        self.members.peek(fetcher).is_some_and(|it| it.stalled > Some(time))
    }

    pub(super) fn capacity_of(&self, now: Time, node: &NodeId) -> Option<f64> {
        recent(now, self.members.peek(node)?.capacity)
    }

    pub(super) fn record_arrivals(&mut self) {
        self.arrivals = Some(Arrivals::default());
    }

    pub(super) fn take_arrivals(&mut self) -> Arrivals {
        self.arrivals.take().unwrap_or_default()
    }

    fn learn_from_probe(&mut self, now: Time, fetcher: NodeId, verdict: ProbeVerdict) {
        match verdict {
            ProbeVerdict::SameLine | ProbeVerdict::NoBetter => {
                let theirs = self.followed_peak(now);
                self.no_better_than = Some((theirs, now));
                if verdict == ProbeVerdict::SameLine {
                    self.learn(now, fetcher, Sharing::Shared);
                    self.note_rate(now, theirs);
                }
            }
            ProbeVerdict::Faster { rate } => {
                self.learn(now, fetcher, Sharing::Separate);
                self.member(fetcher).outrun_at = Some((rate as f64, now));
                self.note_rate(now, rate as f64);
            }
            ProbeVerdict::Open | ProbeVerdict::Stalled => {}
        }
    }

    fn hear_verdict(&mut self, now: Time, prober: NodeId, fetcher: NodeId, verdict: ProbeVerdict) {
        let is_about_us = fetcher == self.id;
        match verdict {
            ProbeVerdict::SameLine if is_about_us => self.learn(now, prober, Sharing::Shared),
            ProbeVerdict::Faster { .. } => {
                self.member(prober).was_faster = Some(now);
                if is_about_us {
                    self.was_slower = Some(now);
                    self.learn(now, prober, Sharing::Separate);
                } else {
                    self.member(fetcher).was_slower = Some(now);
                }
            }
            ProbeVerdict::Stalled if !is_about_us => self.member(fetcher).stalled = Some(now),
            _ => {}
        }
    }

    fn learn(&mut self, now: Time, node: NodeId, sharing: Sharing) {
        self.member(node).sharing = Some((sharing, now));
    }

    fn is_apart_from(&self, now: Time, node: &NodeId) -> bool {
        self.sharing(now, node) == Some(Sharing::Separate)
    }

    fn member(&mut self, node: NodeId) -> &mut Member {
        self.members.get_or_insert_mut(node, Member::default)
    }

    fn tell(&mut self, news: LineNews) {
        self.tasks.push_back(LineTask::Tell(news));
    }
}

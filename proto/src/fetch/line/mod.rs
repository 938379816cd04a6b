//! What a node knows of its uplink (its line), from its own downloads and from other members.

mod arrivals;
mod members;
mod outage;
mod rates;
mod turn;
mod yielding;

use std::collections::VecDeque;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

pub(super) use arrivals::Arrivals;
use lru::LruCache;
use members::MemberLine;
pub use members::Sharing;
use outage::Outages;
use turn::Turns;
use yielding::Yielding;

use super::Meter;
use crate::estimate::Samples;
use crate::wire::LineNews;
use crate::{NodeId, Time};

const MAX_MEMBERS: NonZeroUsize = NonZeroUsize::new(256).unwrap();
/// Laptops move and lines change, so measurements are forgotten after this long.
const REMEMBERED_FOR: Duration = Duration::from_mins(10);
/// RFC 6298 §2.1.
const UNMEASURED_ROUND_TRIP: Duration = Duration::from_secs(1);
const LONGEST_ROUND_TRIP: Duration = Duration::from_secs(4);
/// The stall time-out is never below this, or the pauses of a busy server would pass for faults.
const LEAST_STALL_TIMEOUT: Duration = Duration::from_millis(1250);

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

/// After any call that takes `&mut self`, a driver drains [`Line::poll_task`], and calls
/// [`Line::handle_timeout`] when [`Line::poll_timeout`] has come.
#[derive(Debug)]
pub struct Line {
    id: NodeId,
    round_trip: Option<Duration>,
    /// The bytes from origins to this node.
    received: Meter,
    /// The bytes from origins to the members that this node follows.
    followed: Meter,
    /// When `received` or `followed` last grew.
    carried: Option<Time>,
    /// The highest sum of both rates, and when the sum was last sampled.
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
    members: LruCache<NodeId, MemberLine>,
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
            // The estimate rises at once when a queue fills, and falls gradually when it drains.
            let smoothed = self.round_trip.map_or(sample, |old| sample.max((old + sample) / 2));
            self.round_trip = Some(smoothed);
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
            LineNews::Probed { fetcher, outcome, bytes } => {
                self.turns.note_end(now, from, outcome, bytes);
                self.hear_outcome(now, from, fetcher, outcome);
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

    pub fn measured_round_trip(&self) -> Option<Duration> {
        self.round_trip
    }

    /// The silence after which the line is checked. A lost packet has been sent again by then.
    pub fn stall_timeout(&self) -> Duration {
        (3 * self.round_trip()).clamp(LEAST_STALL_TIMEOUT, LONGEST_ROUND_TRIP)
    }

    pub(super) fn round_trip(&self) -> Duration {
        self.round_trip.unwrap_or(UNMEASURED_ROUND_TRIP)
    }

    /// The silence after which a connection is replaced. `factor` scales its lower bound.
    pub(super) fn standstill(&self, factor: u32) -> Duration {
        (6 * self.round_trip()).max(2 * LEAST_STALL_TIMEOUT * factor)
    }

    /// The standstill allowed to a connection that has been silent since `heard`. If others moved
    /// within `lull`, it has most likely lost one packet a few times, and a new one would do no better.
    pub(super) fn standstill_among_others(
        &self,
        now: Time,
        heard: Time,
        timeout: Duration,
        lull: Duration,
    ) -> Duration {
        let is_crowded = self.has_carried_since(heard + self.stall_timeout() / 2)
            && is_within(now, self.carried, lull);
        self.standstill(1).max(timeout / 2 * u32::from(is_crowded))
    }

    /// Rates are taken over this long, since a sender works in rounds.
    pub(super) fn window(&self) -> Duration {
        (3 * self.round_trip.unwrap_or_default()).max(LEAST_STALL_TIMEOUT)
    }

    /// A download that ends sooner than this would be over before another had got going.
    pub(super) fn worth_a_change(&self) -> Duration {
        (12 * self.round_trip.unwrap_or_default()).max(Duration::from_secs(4))
    }

    pub(super) fn record_arrivals(&mut self) {
        self.arrivals = Some(Arrivals::default());
    }

    pub(super) fn take_arrivals(&mut self) -> Arrivals {
        self.arrivals.take().unwrap_or_default()
    }

    fn tell(&mut self, news: LineNews) {
        self.tasks.push_back(LineTask::Tell(news));
    }
}

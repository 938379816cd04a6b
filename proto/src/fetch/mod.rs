//! The life of one download: whom to ask, whom to follow, when to leave, retry and give up.
//!
//! A driver makes a [`Fetch`] for each missing object, and one [`Line`] for all of them. It takes
//! a [`Step`] from [`Fetch::next_step`] and carries it out, telling [`Fetch::handle`] what happens.
//! While the step waits for a member or the origin, it calls [`Fetch::review`] every
//! [`REVIEW_EVERY`] and obeys the [`Order`]. When the step has ended, it takes the next.
//!
//! No decision rests on a fixed rate. Silences are measured in the line's round trips, and a member
//! that waits for the origin is left only when a probe has shown a better way.

mod attempt;
mod failed;
mod following;
mod interface;
mod line;
mod meter;
mod probe;
mod wait;

#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::time::Duration;

use attempt::{Attempt, Failing};
use failed::FailedSources;
pub use failed::SourceFault;
use following::Watch;
pub use following::{LEAST_SILENCE, Sign};
pub use interface::{
    Audience, BodyRange, Defeat, FetchEvent, Needs, Order, OriginFault, StandIn, Step,
};
pub use line::{Host, Line, LineTask, Sharing};
use meter::Meter;
use probe::{ADVANTAGE, Probe};
pub use wait::WaitSchedule;

pub use crate::wire::{LineNews, ProbeOutcome};
use crate::{NodeId, Source, Time};

pub const REVIEW_EVERY: Duration = Duration::from_millis(200);

/// Searches whose sources bring nothing, before the origin is asked whatever the members say.
const MAX_FRUITLESS_SEARCHES: u32 = 3;
/// The limit on all searches, including those whose sources were busy or had handed over.
const MAX_SEARCHES: u32 = 12;
/// Identities cost nothing, so only this many fetchers may stall or crawl in one download.
const MAX_FETCHERS_LEFT: u32 = 4;
const FIRST_PAUSE: Duration = Duration::from_millis(200);
const LONGEST_PAUSE: Duration = Duration::from_secs(4);
const LONGEST_GAP_BETWEEN_LOOKS: Duration = Duration::from_secs(32);
/// pip gives up after 15 s.
const URGENT_WAIT: Duration = Duration::from_secs(10);

/// What comes after the present step.
#[derive(Debug, Default)]
enum Plan {
    #[default]
    Search,
    Claim,
    Read(Vec<Source>),
    Origin,
    GiveUp(Defeat),
}

/// A timer whose gaps double.
#[derive(Debug, Default)]
struct Backoff {
    due: Time,
    gap: Duration,
}

impl Backoff {
    fn is_due(&mut self, now: Time) -> bool {
        let is_due = self.due <= now;
        if is_due {
            self.gap = (2 * self.gap).clamp(Duration::from_secs(1), LONGEST_GAP_BETWEEN_LOOKS);
            self.due = now + self.gap;
        }
        is_due
    }
}

/// The arguments that the driver passes with each review.
struct FetchContext<'a> {
    now: Time,
    line: &'a mut Line,
    needs: &'a Needs,
}

#[derive(Debug, Default)]
pub struct Fetch {
    /// `None` for an origin that is not reached over the line.
    host: Option<Host>,
    /// The silence after which an origin that can be reached counts as dead.
    timeout: Duration,
    began: Time,
    plan: Plan,
    pause: Option<Duration>,
    /// How far the body has come. The counts of tries start anew when it grows.
    furthest: u64,
    /// The origin has sent something, to this node or to one that it followed.
    has_begun: bool,

    failed: FailedSources,
    searches: u32,
    fruitless_searches: u32,
    fetchers_left: u32,
    was_thorough: bool,
    /// The present search is the last resort, and this is the outcome if it finds nobody.
    last_resort: Option<Defeat>,
    looks: Backoff,
    /// A member whose radio fell silent: when, and the rate at which it was downloading.
    lost: Option<(Time, Option<f64>)>,
    /// A fetcher that was left for being slow, and its rate.
    outrun: Option<(NodeId, f64)>,
    watches: BTreeMap<NodeId, Watch>,
    probe: Option<Probe>,

    attempt: Option<Attempt>,
    failing: Option<Failing>,
    has_yielded: bool,
    has_replaced_a_crawl: bool,
    has_asked_twice: bool,
}

impl Fetch {
    /// `suspects` are not asked.
    pub fn new(
        now: Time,
        host: Option<Host>,
        timeout: Duration,
        suspects: impl IntoIterator<Item = NodeId>,
    ) -> Self {
        let failed = FailedSources::without(suspects);
        Self { host, timeout, began: now, failed, ..Self::default() }
    }

    /// The members that a search is to pass over.
    pub fn avoided(&self) -> Vec<NodeId> {
        self.failed.to_avoid()
    }

    pub fn next_step(&mut self, now: Time, line: &mut Line, needs: &Needs) -> Step {
        self.end_probe(now, line);
        self.watches.clear();
        self.attempt = None;
        self.want_host(now, line, needs);
        if let Some(body) = needs.body.filter(|body| body.position > self.furthest) {
            self.furthest = body.position;
            (self.searches, self.fruitless_searches, self.failing) = (0, 0, None);
            self.last_resort = None;
            self.failed.forget_transient();
        }
        if let Some(pause) = self.pause.take() {
            return Step::Pause(pause);
        }
        match std::mem::replace(&mut self.plan, Plan::Search) {
            Plan::Search if self.may_search(needs) => self.search(now, line, needs),
            Plan::Search | Plan::Origin => self.turn_to_origin(now, line, needs),
            Plan::Claim => Step::Claim,
            Plan::Read(sources) => Step::Read(sources),
            Plan::GiveUp(defeat) => self.give_up(now, line, needs, defeat),
        }
    }

    pub fn handle(&mut self, now: Time, line: &mut Line, needs: &Needs, event: FetchEvent) {
        match event {
            FetchEvent::Found(sources) if sources.is_empty() => self.found_nobody(now, line, needs),
            FetchEvent::Found(mut sources) => {
                // A part is of use only until its end, where the search begins again.
                sources.sort_by_key(|source| source.partial && !source.claimant);
                self.plan = Plan::Read(sources);
            }
            FetchEvent::FoundUntrusted | FetchEvent::NeedsOrigin => self.plan = Plan::Origin,
            FetchEvent::Following => {
                (self.plan, self.attempt, self.last_resort) = (Plan::Search, None, None)
            }
            FetchEvent::Asked { node, handshake } => self.asked(now, needs, node, handshake),
            FetchEvent::Heard(node, sign) => self.heard(now, line, node, sign),
            FetchEvent::SourceFailed(node, fault) => self.source_failed(now, line, node, fault),
            FetchEvent::OriginSent => self.origin_sent(now, line, needs),
            FetchEvent::OriginFailed(fault) => {
                self.origin_failed(&mut FetchContext { now, line, needs }, fault)
            }
            FetchEvent::Probed(bytes) => self.probed(now, line, bytes),
        }
    }

    /// Judges the wait for a member, or with `None` for the origin.
    pub fn review(
        &mut self,
        now: Time,
        line: &mut Line,
        needs: &Needs,
        source: Option<NodeId>,
    ) -> Option<Order> {
        self.want_host(now, line, needs);
        self.keep_probing(now, line);
        if needs.stand_in == StandIn::Urgent && now - self.began >= URGENT_WAIT {
            return self.end_step(Plan::GiveUp(Defeat::Silence));
        }
        let context = &mut FetchContext { now, line, needs };
        match source {
            Some(node) => self.review_source(context, node),
            None => self.review_origin(context),
        }
    }

    /// Whether to end the present step for a member that has turned up, which is then read next.
    pub fn prefers(&mut self, now: Time, line: &Line, needs: &Needs, source: &Source) -> bool {
        let has_it_all = !source.claimant && !source.partial;
        let is_better = has_it_all || line.is_known_to_be_faster(now, &source.node);
        let may_change = needs.body.is_none_or(|body| body.is_seekable);
        let is_cheap = self.attempt.as_ref().is_none_or(|it| it.has_cost_little(now, line, needs));
        let gives_way = self.watches.is_empty() && self.outrun.is_none() && is_cheap;
        let prefers = (gives_way || is_better)
            && may_change
            && self.may_search(needs)
            && !self.watches.contains_key(&source.node);
        if prefers {
            self.searches += 1;
            (self.plan, self.pause) = (Plan::Read(vec![source.clone()]), None);
        }
        prefers
    }

    /// The line checks only hosts that are wanted, so no member can have it connect elsewhere.
    fn want_host(&self, now: Time, line: &mut Line, needs: &Needs) {
        if let Some(host) = self.host.as_ref().filter(|_| needs.may_use_origin) {
            line.want(now, host);
        }
    }

    fn may_search(&self, needs: &Needs) -> bool {
        needs.may_search
            && self.searches < MAX_SEARCHES
            && self.fruitless_searches < MAX_FRUITLESS_SEARCHES
            && self.fetchers_left < MAX_FETCHERS_LEFT
    }

    fn search(&mut self, now: Time, line: &mut Line, needs: &Needs) -> Step {
        let is_cut_off = self.outage(now, line).is_some();
        let will_stand_in = needs.stand_in.can_answer() && self.is_silent(now, line);
        self.searches += 1;
        self.failed.begin_round();
        // A directory knows one holder or fetcher, and that one has been tried.
        self.was_thorough =
            is_cut_off || needs.body.is_some() || self.last_resort.is_some() || self.searches > 1;
        Step::Search {
            avoid: self.avoided(),
            will_fetch: needs.may_use_origin && self.last_resort.is_none() && !will_stand_in,
            thorough: self.was_thorough,
        }
    }

    fn found_nobody(&mut self, now: Time, line: &Line, needs: &Needs) {
        // Only searches that lead to members can go round in a circle.
        self.searches = self.searches.saturating_sub(1);
        if self.may_wait_for_lost_member(now, line, needs) {
            (self.plan, self.pause) = (Plan::Search, Some(2 * FIRST_PAUSE));
        } else {
            self.plan = Plan::Origin;
        }
    }

    fn source_failed(&mut self, now: Time, line: &mut Line, node: NodeId, fault: SourceFault) {
        let watch = self.watches.remove(&node);
        if self.probe.as_ref().is_some_and(|probe| probe.fetcher == node) {
            self.end_probe(now, line);
        }
        match fault {
            SourceFault::Silent => {
                self.lost = watch.and_then(|watch| watch.as_lost(now, line)).or(self.lost)
            }
            SourceFault::Busy => self.pause = Some(pause_after(self.searches)),
            SourceFault::Stalled => self.fetchers_left += 1,
            // A search could only lead to another fetcher on the slow line.
            SourceFault::Slower => {
                (self.fetchers_left, self.plan) = (self.fetchers_left + 1, Plan::Claim)
            }
            _ => {}
        }
        self.fruitless_searches += u32::from(self.failed.note(node, fault));
    }

    /// Gives up, but only after a thorough search, since a directory may have missed a copy.
    fn give_up(&mut self, now: Time, line: &mut Line, needs: &Needs, defeat: Defeat) -> Step {
        let may_help = defeat != Defeat::NoMember && needs.audience != Audience::Nobody;
        if may_help && !self.was_thorough && self.last_resort.is_none() && self.may_search(needs) {
            self.last_resort = Some(defeat);
            return self.search(now, line, needs);
        }
        self.plan = Plan::GiveUp(defeat);
        Step::GiveUp(defeat)
    }

    fn end_step(&mut self, plan: Plan) -> Option<Order> {
        self.plan = plan;
        Some(Order::EndStep)
    }

    fn look_around(&mut self, now: Time, needs: &Needs) -> Option<Order> {
        let is_due = self.may_search(needs) && self.looks.is_due(now);
        is_due.then(|| {
            self.failed.forget_transient();
            let avoid = self.avoided().into_iter().chain(self.watches.keys().copied());
            Order::LookAround { avoid: avoid.collect() }
        })
    }

    /// Since when no connection to the origin can be made.
    fn outage(&self, now: Time, line: &Line) -> Option<Time> {
        line.outage(now, self.host.as_ref()?)
    }

    /// Whether trying the origin would only be a wait.
    fn is_silent(&self, now: Time, line: &Line) -> bool {
        self.host.as_ref().is_some_and(|host| line.is_silent(now, host))
    }

    /// Whether an outage has lasted too long to wait out. With the default time-out the limits match
    /// the kernel's without a cache: two minutes to connect, and fifteen for an open connection.
    fn is_past_bridging(&self, now: Time, line: &Line, needs: &Needs, since: Time) -> bool {
        let timeouts = match self.has_begun {
            true => 30,
            false if line.works_without(self.host.as_ref()) => 1,
            false => 4,
        };
        needs.audience == Audience::Nobody
            || needs.stand_in.can_answer()
            || (needs.stand_in == StandIn::Untrusted && now - since >= URGENT_WAIT)
            || now - since >= self.timeout.saturating_mul(timeouts)
    }
}

fn pause_after(tries: u32) -> Duration {
    (FIRST_PAUSE * 2u32.pow(tries.saturating_sub(1).min(8))).min(LONGEST_PAUSE)
}

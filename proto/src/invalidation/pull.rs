//! Push with adaptive pull (Shen, §5.3). Under the region scheme a report goes only to its resource's
//! two regions. Nodes that use a copy poll its home region, at a rate that follows its changes.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::time::Duration;

use lru::LruCache;

use super::Invalidation;
use crate::context::Context;
use crate::search::{Guide, SearchContext, course_to};
use crate::wire::{Carrier, Poll, Polled, RecordBody};
use crate::{Action, Config, Finding, Name, SearchId, Time};

const MAX_KNOWN: NonZeroUsize = NonZeroUsize::new(4096).unwrap();
const MAX_OPEN: usize = 256;
/// The weight of the past in eq. 5.2.
const ALPHA: f64 = 0.5;
/// A client waits this long for the home region. Polls then pause for `AFTER_SILENCE`.
const TIME_LIMIT: Duration = Duration::from_millis(500);
const AFTER_SILENCE: Duration = Duration::from_secs(30);

pub(crate) struct Pulls {
    longest: Option<Duration>,
    /// Until when each resource is used without a poll.
    trusted: LruCache<Name, Time>,
    open: BTreeMap<SearchId, (Name, Time)>,
}

impl Pulls {
    pub(super) fn new(config: &Config) -> Self {
        let trusted = LruCache::sparse(MAX_KNOWN);
        Self { longest: config.region_refresh, trusted, open: BTreeMap::new() }
    }

    pub(super) fn are_made(&self, context: &SearchContext) -> bool {
        self.longest.is_some()
            && context.guide.uses_regions()
            && context.guide.covers_the_mesh(context.now, context.mesh)
    }

    pub(crate) fn poll_timeout(&self) -> Option<Time> {
        self.open.values().map(|&(_, deadline)| deadline).min()
    }
}

impl Invalidation {
    /// Whether copies must be confirmed by their home regions.
    pub(crate) fn polls(&self, guide: &Guide) -> bool {
        self.pulls.longest.is_some() && guide.uses_regions()
    }

    pub(crate) fn next_poll(&self, resource: &Name) -> Option<Time> {
        self.pulls.trusted.peek(resource).copied()
    }

    pub(crate) fn poll(&mut self, context: &mut SearchContext, resource: Name) -> Option<SearchId> {
        let is_due = self.pulls.trusted.get(&resource).is_none_or(|&until| until <= context.now);
        if !is_due || !self.polls(context.guide) || self.pulls.open.len() == MAX_OPEN {
            return None;
        }
        let home = context.guide.regions.fences(&resource).first()?.region;
        let search = context.new_search_id();
        context.send(course_to(home), Poll { search, resource }.to_record());
        self.pulls.open.insert(search, (resource, context.now + TIME_LIMIT));
        Some(search)
    }

    pub(crate) fn take_poll(&self, context: &mut Context, carrier: &Carrier, poll: &Poll) {
        let Poll { search, resource } = *poll;
        let (now, longest) = (context.now, self.pulls.longest.unwrap_or_default());
        let reports = self.log.iter().filter(|it| it.change.resource == resource);
        let ages = Vec::from_iter(reports.map(|it| it.age(now)));
        let gaps = ages.windows(2).map(|pair| pair[0].saturating_sub(pair[1]));
        let refresh =
            gaps.fold(longest, |refresh, gap| refresh.mul_f64(ALPHA) + gap.mul_f64(1.0 - ALPHA));
        let polled = Polled { search, ask_again_after_millis: refresh.as_millis() as u64 };
        let report = self.latest(now, resource).map(|it| it.to_record(now)).unwrap_or_default();
        context.reply(carrier, [report, polled.to_record()].concat());
    }

    pub(crate) fn take_polled(&mut self, now: Time, polled: &Polled) {
        self.end_poll(now, polled.search, Duration::from_millis(polled.ask_again_after_millis));
    }

    pub(crate) fn handle_timeout(&mut self, now: Time) {
        let late = self.pulls.open.iter().filter(|(_, open)| open.1 <= now);
        for search in Vec::from_iter(late.map(|(&search, _)| search)) {
            self.end_poll(now, search, AFTER_SILENCE);
        }
    }

    fn end_poll(&mut self, now: Time, search: SearchId, trusted_for: Duration) {
        if let Some((resource, _)) = self.pulls.open.remove(&search) {
            let longest = self.pulls.longest.unwrap_or_default();
            self.pulls.trusted.put(resource, now + trusted_for.min(longest));
            self.actions.push_back(Action::Found(
                search,
                Finding::Nobody { stale: Vec::new(), later: None },
            ));
        }
    }
}

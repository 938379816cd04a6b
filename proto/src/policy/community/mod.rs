//! Which members this node can count on meeting (Taghizadeh, *Cooperative Content Caching for
//! Capacity and Cost Management in Mobile Ecosystems*, §5.4).
//!
//! No node sees the whole graph of contacts. Each has its own row, and the rows that those whom it
//! meets have handed it.

mod areas;
mod graph;
mod log;

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::time::Duration;

pub(crate) use areas::ThreeAreas;
pub use graph::{Graph, unfold};
pub use log::ContactLog;
use lru::LruCache;

use crate::codec::Malformed;
use crate::context::Context;
use crate::estimate::Circle;
use crate::wire::{Contacts, RecordBody, Unchecked};
use crate::{Config, Tag, Time};

const MAX_SUMMARIES: NonZeroUsize = NonZeroUsize::new(128).unwrap();
const MAX_IN_SUMMARY: usize = 48;
const MAX_IN_GRAPH: usize = 512;
/// A changed summary rides on so many beacons.
const REPEATS: u8 = 3;
/// Below this modularity, groups are what chance would give, and all contacts are one community.
const LEAST_MODULARITY: f64 = 0.1;
/// The community is found anew at growing gaps, up to this many times in a tolerable delay.
const REVIEWS_PER_DELAY: u32 = 4;

/// Gives each node of a graph the number of its group.
pub type Finder = fn(&Graph) -> Vec<usize>;

pub(crate) struct Community {
    pub log: ContactLog,
    pub finder: Finder,
    delay: Duration,
    span_began: Option<Time>,
    summaries: LruCache<Tag, Contacts>,
    /// This node's summary, and the same as a signed record.
    summary: (Contacts, Vec<u8>),
    repeats_left: u8,
    has_news: bool,
    next_review: Time,
    review_gap: Duration,
}

impl Community {
    pub(crate) fn new(config: &Config) -> Self {
        Self {
            log: ContactLog::default(),
            finder: unfold,
            delay: config.tolerable_delay.max(Duration::from_millis(1)),
            span_began: None,
            summaries: LruCache::sparse(MAX_SUMMARIES),
            summary: Default::default(),
            repeats_left: 0,
            has_news: false,
            next_review: Time::START,
            review_gap: Duration::from_millis(100),
        }
    }

    pub(crate) fn restore(&mut self, log: ContactLog) {
        if log.len() <= log::MAX_CONTACTS {
            (self.log, self.has_news) = (log, true);
        }
    }

    /// Notes who is within reach, and returns this node's summary if a neighbour may lack it.
    pub(crate) fn advert(&mut self, context: &mut Context) -> Option<Vec<u8>> {
        let now = context.now;
        let began = self.span_began.get_or_insert(now);
        let spans = (now - *began).div_duration_f64(self.delay) as u32;
        if spans > 0 {
            self.log.advance(spans);
            (*began, self.has_news) = (*began + self.delay.saturating_mul(spans), true);
        }
        for member in context.mesh.neighbour_tags().chain(context.mesh.member_tags()) {
            self.has_news |= self.log.meet(member);
        }
        if self.has_news && self.next_review <= now {
            self.review_gap = (self.review_gap * 2).min(self.delay / REVIEWS_PER_DELAY);
            (self.has_news, self.next_review) = (false, now + self.review_gap);
            self.summarise(context);
            context.catalog.set_circle(self.circle(context.mesh.tag()));
        }
        let is_due = self.repeats_left > 0 || context.mesh.has_newcomer(now);
        self.repeats_left = self.repeats_left.saturating_sub(1);
        (is_due && !self.summary.1.is_empty()).then(|| self.summary.1.clone())
    }

    fn summarise(&mut self, context: &Context) {
        let mut closest =
            Vec::from_iter(self.log.proximities().map(|(tag, it)| (tag, (it * 255.0) as u8)));
        closest.sort_by_key(|&(_, proximity)| std::cmp::Reverse(proximity));
        closest.truncate(MAX_IN_SUMMARY);
        if closest != self.summary.0.0 {
            let summary = Contacts(closest);
            self.summary.1 = context.identity.sign(&summary).to_record();
            (self.summary.0, self.repeats_left) = (summary, REPEATS);
        }
    }

    pub(crate) fn take_summary(
        &mut self,
        context: &mut Context,
        sender: Tag,
        Unchecked { says, signed }: &Unchecked<Contacts>,
    ) -> Result<(), Malformed> {
        if says.0.len() > MAX_IN_SUMMARY {
            return Err(Malformed);
        }
        if self.summaries.get(&sender) != Some(says) && context.is_from(sender, signed) {
            self.summaries.put(sender, says.clone());
            self.has_news = true;
        }
        Ok(())
    }

    fn circle(&self, own: Tag) -> Circle {
        let graph = self.graph(own);
        let groups = (self.finder)(&graph);
        let is_divided = graph.modularity(&groups) >= LEAST_MODULARITY;
        let mut circle = Circle { own: Some(own), ..Circle::default() };
        for ((tag, proximity), group) in self.log.proximities().zip(&groups[1..]) {
            if !is_divided || *group == groups[0] {
                circle.members.insert(tag);
                circle.members_met += proximity;
            } else {
                circle.strangers_met += proximity;
            }
        }
        Circle { strangers: groups.len() - 1 - circle.members.len(), ..circle }
    }

    /// Builds the contact graph. This node comes first, and its contacts follow in their order.
    fn graph(&self, own: Tag) -> Graph {
        let known = [own].into_iter().chain(self.log.proximities().map(|(tag, _)| tag));
        let mut numbers: BTreeMap<_, _> = known.zip(0..).collect();
        let mut count = self.log.len() + 1;
        let own_row =
            (1..).zip(self.log.proximities()).map(|(to, (_, proximity))| ((0, to), proximity));
        let mut edges: BTreeMap<_, _> = own_row.collect();
        for (from, (tag, _)) in (1..).zip(self.log.proximities()) {
            let Some(Contacts(row)) = self.summaries.peek(&tag) else { continue };
            // This node knows its own contacts best.
            for &(other, proximity) in row.iter().filter(|it| it.0 != own && it.0 != tag) {
                if count < MAX_IN_GRAPH && !numbers.contains_key(&other) {
                    numbers.insert(other, count);
                    count += 1;
                }
                let Some(&to) = numbers.get(&other) else { continue };
                // The lower of two reports counts, so no member can claim closeness by itself.
                let edge = edges.entry((from.min(to), from.max(to))).or_insert(1.0);
                *edge = edge.min(f64::from(proximity) / 255.0);
            }
        }
        let mut graph = Graph::new(count);
        edges.into_iter().for_each(|((a, b), weight)| graph.join(a, b, weight));
        graph
    }

    #[cfg(test)]
    pub(crate) fn census(&self) -> [crate::util::Census; 2] {
        let rows = self.summaries.iter().map(|(_, row)| row.0.len()).sum();
        [
            ("contacts", self.log.len(), log::MAX_CONTACTS),
            ("summaries", rows, MAX_SUMMARIES.get() * MAX_IN_SUMMARY),
        ]
    }
}

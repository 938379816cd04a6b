//! How much each object is asked for around here: its *popularity*, which is a fading count of all
//! members' requests, and its *forecast*, in which recency counts as much as it is seen to.
//!
//! Both fade with the number of requests seen, not with time, so a quiet night forgets nothing.
//! Instead of shrinking every count, each request weighs a little more than the one before: the
//! order of objects then changes only when one is asked for. Now and then all is scaled back.

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use super::count::{Count, Present, RoughCount, Share};
use super::reuse::{ReuseForecast, Trail, Trails};
use super::{Forecast, RequestStream};
use crate::Name;
use crate::wire::DemandReport;

/// The number of objects whose counts are kept although they are not held here.
const UNHELD: usize = 16_384;
/// A large cache keeps one such count for this many held objects, since pruning scans them all.
const HELD_PER_UNHELD: usize = 8;
/// Counts halve in this many requests for each object that the mesh holds.
const HALF_LIFE_PER_OBJECT: f64 = 8.0;
/// Counts never halve faster than this, or a tiny cache would remember nothing.
const SHORTEST_HALF_LIFE: f64 = 512.0;
const AUDITED: usize = 4;
/// A prime, so that steps of this length meet every object.
const STRIDE: u64 = 2_654_435_761;
/// No honest count comes near this.
const MAX_REPORTED_COUNT: f32 = 1e6;

#[derive(Clone, Copy)]
pub(crate) enum RequestKind {
    /// A request by a client of this node.
    Own,
    /// A request by another member, which had no copy.
    Query,
    /// A number of requests by another member, which had a copy.
    Hits(u8),
}

impl RequestKind {
    pub(crate) fn requests(self) -> u8 {
        if let Self::Hits(hits) = self { hits } else { 1 }
    }

    fn stream(self) -> RequestStream {
        if let Self::Own = self { RequestStream::Own } else { RequestStream::Heard }
    }
}

/// An object's demand, as it is stored.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct DemandRecord {
    /// The count, in requests of the time at which it was saved.
    requests: f32,
    prior: Option<f32>,
    /// The time of saving, in halvings since the store was made.
    saved_at: f64,
    trails: Trails,
}

/// The progress of demand's decay. Stored counts are relative to it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct DemandClock {
    halvings: f64,
    requests: u64,
}

fn max_unheld(held: usize) -> usize {
    UNHELD.max(held / HELD_PER_UNHELD)
}

pub(crate) struct Demand {
    /// An `IndexMap` packs its entries, where a `HashMap` may be more than half empty.
    counts: IndexMap<Name, Count>,
    reuse: ReuseForecast,
    /// The position in `counts` of the object that was audited last.
    audited: u64,
    /// What the next request adds.
    weight: f64,
    growth: f64,
    total: f64,
    own_total: f64,
    /// The total at the last rescaling, which turns a prior into a count.
    scale: f64,
    /// Halvings up to the last rescaling.
    halvings: f64,
}

impl Demand {
    pub(crate) fn new() -> Self {
        Self {
            counts: IndexMap::new(),
            reuse: ReuseForecast::starting_at(0),
            audited: 0,
            weight: 1.0,
            growth: 1.0,
            total: 0.0,
            own_total: 0.0,
            scale: 1.0,
            halvings: 0.0,
        }
    }

    pub(crate) fn count(&mut self, name: Name, request: RequestKind) {
        let entry = self.counts.entry(name);
        let position = entry.index();
        let count = *entry.or_default();
        self.counts[position] = self.counted(count, request);
        self.audit_some(AUDITED, request.requests());
    }

    /// The same for an object whose count has been given up. Returns `None`, and does nothing, if the
    /// request would be lost in the rounding.
    pub(crate) fn count_roughly(
        &mut self,
        rough: &RoughCount,
        request: RequestKind,
    ) -> Option<RoughCount> {
        let count = Some(rough.count(self.present()))
            .filter(|it| it.stays_fine_with(request.requests()))?;
        let mut count = self.counted(count, request);
        let rough = count.roughly(self.present())?;
        self.set_trails(&mut count.trails, rough.trails(self.reuse.clock()));
        self.audit_some(1, request.requests());
        Some(rough)
    }

    fn counted(&mut self, mut count: Count, request: RequestKind) -> Count {
        let (stream, requests) = (request.stream(), request.requests());
        let weighed = self.weight * f64::from(requests);
        // Another member's hits are a sign of demand, but none that a copy here would have met.
        if !matches!(request, RequestKind::Hits(_)) {
            self.reuse.learn(&count.trails, stream);
        }
        self.reuse.note(&mut count.trails, stream, requests);
        count.weighed += weighed;
        self.total += weighed;
        self.own_total += if stream == RequestStream::Own { weighed } else { 0.0 };
        self.weight *= self.growth.powi(i32::from(requests));
        count
    }

    /// Compares the forecast with what happens, for a few objects at each request.
    fn audit_some(&mut self, objects: usize, requests: u8) {
        let stands_for = f64::from(requests) * self.counts.len() as f64 / objects as f64;
        for _ in 0..if self.counts.is_empty() { 0 } else { objects } {
            self.audited = (self.audited + STRIDE) % self.counts.len() as u64;
            self.reuse.audit(&self.counts[self.audited as usize].trails, stands_for);
        }
    }

    /// The same for one of `among` objects whose counts have been given up.
    pub(crate) fn audit_roughly(&mut self, rough: &RoughCount, requests: u8, among: usize) {
        self.reuse.audit(&rough.trails(self.reuse.clock()), f64::from(requests) * among as f64);
    }

    /// Hands an object's count to the caller to keep, if a rough one will do.
    pub(crate) fn give_up(&mut self, name: &Name) -> Option<RoughCount> {
        let mut count = self.count_of(name, None);
        let rough = count.roughly(self.present())?;
        self.counts.swap_remove(name);
        self.set_trails(&mut count.trails, rough.trails(self.reuse.clock()));
        Some(rough)
    }

    pub(crate) fn take_back(&mut self, name: Name, rough: &RoughCount) {
        self.counts.insert(name, rough.count(self.present()));
    }

    pub(crate) fn set_prior(&mut self, name: Name, share: f32, own: Option<f32>) {
        if (0.0..=1.0).contains(&share) {
            let count = self.counts.entry(name).or_default();
            count.prior = Share::new(Some(share));
            count.own_prior = Share::new(own.map(|own| own.clamp(0.0, share)));
        }
    }

    /// Values compare with each other until the next [`Self::rescale`].
    pub(crate) fn popularity(&self, name: &Name) -> f64 {
        self.counts.get(name).map_or(0.0, |count| self.popularity_of(count))
    }

    /// The same for an object whose count may have been given up, and is then `rough`.
    pub(crate) fn popularity_by(&self, name: &Name, rough: Option<RoughCount>) -> f64 {
        self.popularity_of(&self.count_of(name, rough))
    }

    /// The object's share of all requests.
    pub(crate) fn share(&self, name: &Name, rough: Option<RoughCount>) -> f64 {
        self.popularity_by(name, rough) / self.total.max(1.0)
    }

    fn count_of(&self, name: &Name, rough: Option<RoughCount>) -> Count {
        let exact = || self.counts.get(name).copied().unwrap_or_default();
        rough.map_or_else(exact, |rough| rough.count(self.present()))
    }

    fn present(&self) -> Present {
        Present { clock: self.reuse.clock(), weight: self.weight, growth: self.growth }
    }

    pub(crate) fn popularities(&self) -> impl Iterator<Item = (&Name, f64)> {
        self.counts.iter().map(|(name, count)| (name, self.popularity_of(count)))
    }

    fn popularity_of(&self, count: &Count) -> f64 {
        let believed = count.belief_in_prior();
        believed * f64::from(count.prior.get().unwrap_or(0.0)) * self.scale
            + (1.0 - believed) * count.weighed
    }

    pub(crate) fn forecast(&self, name: &Name) -> Forecast {
        let Some(count) = self.counts.get(name) else { return Forecast::default() };
        let mut forecast = Forecast { fading: self.reuse.rates(&count.trails), steady: [0.0; 2] };
        if let Some(share) = count.prior.get().map(f64::from) {
            let believed = count.belief_in_prior();
            let proportional = share * self.own_total / self.total.max(1.0);
            let own = count.own_prior.get().map_or(proportional, f64::from);
            forecast.steady = [believed * own, believed * (share - own)];
            forecast.fading.as_flattened_mut().iter_mut().for_each(|rate| *rate *= 1.0 - believed);
        }
        forecast
    }

    /// How many requests, of all members, have passed since this node last asked for the object.
    pub(crate) fn since_own_request(&self, rough: &RoughCount) -> u64 {
        self.reuse.clock() - rough.last_request(RequestStream::Own as usize, self.reuse.clock())
    }

    pub(crate) fn forecast_roughly(&self, rough: &RoughCount) -> Forecast {
        Forecast { fading: self.reuse.rates(&rough.trails(self.reuse.clock())), steady: [0.0; 2] }
    }

    /// The requests after an object's first, with those in a burst counting less.
    pub(crate) fn repeats(&self, name: &Name, rough: Option<RoughCount>) -> f32 {
        self.count_of(name, rough).trails.iter().map(Trail::repeats).sum()
    }

    pub(crate) fn report(&self, name: &Name) -> DemandReport {
        let Count { trails: [own, heard], prior, .. } =
            self.counts.get(name).copied().unwrap_or_default();
        DemandReport {
            age: self.reuse.clock().saturating_sub(own.at.max(heard.at)),
            counts: std::array::from_fn(|scale| own.counts[scale].max(heard.counts[scale])),
            prior: prior.get(),
        }
    }

    /// Takes a member's word on whatever this node does not know itself.
    pub(crate) fn take_report(&mut self, name: Name, report: &DemandReport) {
        let count = self.counts.entry(name).or_default();
        count.prior = Share::new(count.prior.get().or(report.prior));
        if count.trails[RequestStream::Heard as usize].at == 0
            && report.counts.iter().all(|count| (0.0..MAX_REPORTED_COUNT).contains(count))
        {
            let at = self.reuse.clock().saturating_sub(report.age).max(1);
            let trail = Trail { at, counts: report.counts };
            self.reuse.replace(&mut count.trails, RequestStream::Heard, trail);
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.counts.len()
    }

    pub(crate) fn needs_rescaling(&self, held: usize) -> bool {
        self.total >= 2.0 * self.scale
            || self.weight >= 2.0
            || self.counts.len() > held + max_unheld(held)
    }

    /// Brings the weight back to 1, sets the pace of fading and drops the faintest unheld objects.
    /// `given_up` more objects are held, whose counts are rough.
    pub(crate) fn rescale(
        &mut self,
        (held, given_up, members): (usize, usize, u32),
        is_held: impl Fn(&Name) -> bool,
    ) {
        for count in self.counts.values_mut() {
            count.weighed /= self.weight;
        }
        self.total /= self.weight;
        self.own_total /= self.weight;
        self.scale = self.total.max(1.0);
        self.halvings += self.weight.log2();
        self.weight = 1.0;
        self.reuse.is_alone = members <= 1;
        let half_life = HALF_LIFE_PER_OBJECT * (held + given_up) as f64 * f64::from(members);
        self.growth = half_life.max(SHORTEST_HALF_LIFE).recip().exp2();

        if self.counts.len() > held + max_unheld(held) {
            let unheld = self.popularities().filter(|(name, _)| !is_held(name));
            let mut unheld: Vec<_> = unheld.map(|(name, value)| (value, *name)).collect();
            unheld.sort_unstable_by(|a, b| b.0.total_cmp(&a.0).then(a.1.cmp(&b.1)));
            for (_, name) in &unheld[max_unheld(held) * 3 / 4..] {
                let mut trails = self.counts.swap_remove(name).unwrap_or_default().trails;
                self.set_trails(&mut trails, Trails::default());
            }
        }
    }

    fn set_trails(&mut self, trails: &mut Trails, new: Trails) {
        for (stream, trail) in [RequestStream::Own, RequestStream::Heard].into_iter().zip(new) {
            if trails[stream as usize] != trail {
                self.reuse.replace(trails, stream, trail);
            }
        }
    }

    pub(crate) fn save(&self, name: &Name, rough: Option<RoughCount>) -> DemandRecord {
        let count = self.count_of(name, rough);
        let (requests, saved_at) = ((count.weighed / self.weight) as f32, self.clock().halvings);
        DemandRecord { requests, prior: count.prior.get(), saved_at, trails: count.trails }
    }

    pub(crate) fn clock(&self) -> DemandClock {
        DemandClock { halvings: self.halvings + self.weight.log2(), requests: self.reuse.clock() }
    }

    pub(crate) fn resume(DemandClock { halvings, requests }: DemandClock) -> Self {
        // A damaged value must leave the clock room to run.
        let reuse = ReuseForecast::starting_at(requests.min(u64::MAX / 2));
        Self { halvings, reuse, ..Self::new() }
    }

    /// A record may be later than the clock, if that was lost, or be damaged.
    fn stored_count(&self, record: &DemandRecord) -> Count {
        let faded = (record.saved_at - self.halvings).min(0.0).exp2();
        let weighed = Some(f64::from(record.requests) * faded).filter(|it| it.is_finite());
        let is_sound = record.trails.iter().flat_map(|trail| trail.counts).all(f32::is_finite);
        let trails = record.trails.map(|it| Trail { at: it.at.min(self.reuse.clock()), ..it });
        Count {
            weighed: weighed.unwrap_or(0.0).max(0.0),
            prior: Share::new(record.prior),
            trails: if is_sound { trails } else { Trails::default() },
            ..Count::default()
        }
    }

    pub(crate) fn restore(&mut self, name: Name, record: &DemandRecord) {
        let stored = self.stored_count(record);
        let mut count = self.counts.swap_remove(&name).unwrap_or_default();
        (count.weighed, count.prior) = (count.weighed + stored.weighed, stored.prior);
        self.total += stored.weighed;
        self.set_trails(&mut count.trails, stored.trails);
        self.counts.insert(name, count);
    }

    /// Does the work of [`Self::restore`] and [`Self::give_up`], or none.
    pub(crate) fn restore_roughly(
        &mut self,
        name: &Name,
        record: &DemandRecord,
    ) -> Option<RoughCount> {
        let stored = self.stored_count(record);
        let rough = stored.roughly(self.present()).filter(|_| !self.counts.contains_key(name))?;
        self.total += stored.weighed;
        self.set_trails(&mut Trails::default(), rough.trails(self.reuse.clock()));
        Some(rough)
    }

    /// Keeps the counts of the objects whose new names are known.
    pub(crate) fn rename(&mut self, renamed: impl Iterator<Item = (Name, Name)>) {
        let mut old = std::mem::take(&mut self.counts);
        self.counts = renamed.filter_map(|(was, is)| Some((is, old.swap_remove(&was)?))).collect();
        for mut forgotten in old.into_values() {
            self.set_trails(&mut forgotten.trails, Trails::default());
        }
    }
}

//! How soon an object is asked for again, learnt from the requests that this node sees.
//!
//! The model is a Hawkes process: an object's rate is a weighted sum of traces that its past
//! requests left, each fading at its own pace. Some traces only remember the last request, as LRU
//! does; others count, as LFU does. Expectation-maximisation fits the weights as requests come, so
//! the traffic decides how much recency matters. Time is counted in requests.

use std::array::from_fn;

use serde::{Deserialize, Serialize};

use super::calibration::Calibration;

pub(super) const SCALES: usize = 7;
const SCALE_RATIO: i32 = 6;
/// In how many requests a trace fades to 1/e. Each is [`SCALE_RATIO`] times the one before.
pub(super) const LIFETIMES: [f64; SCALES] = [12., 72., 432., 2_592., 15_552., 93_312., 559_872.];
/// Counts are kept at the slowest scales only: a burst says little that its last request does not.
const COUNTS: usize = 4;
/// The age of a first request at each scale, then that of a later one, then the counts.
const TRACES: usize = 2 * SCALES + COUNTS;
/// A request right after another counts as one in so many.
const BURST: f64 = 6.0;
/// Before anything is learnt, a trace predicts this many requests of its stream in its lifetime.
const FIRST_GUESS: f64 = 0.05;
/// The first guess for the other stream is this share of [`FIRST_GUESS`].
const FIRST_GUESS_ACROSS: f64 = 0.3;
/// The other members' demand counts as known after this many own requests, or this many of theirs.
const ACQUAINTED_AFTER: [f64; 2] = [50_000.0, 200.0];
const REFIT_EVERY: u64 = 16;
/// What has been learnt counts half after this many requests.
const MEMORY: u64 = 32_768;

type Traces = [f64; TRACES];

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum RequestStream {
    /// The requests of this node's clients.
    Own,
    /// The requests of other members.
    Heard,
}

impl RequestStream {
    const ALL: [Self; 2] = [Self::Own, Self::Heard];
}

/// What one stream's requests for one object have left.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Trail {
    /// The clock at the last request; 0 if there was none.
    pub at: u64,
    /// The counts at that time. They are zero until the object is asked for a second time.
    pub counts: [f32; COUNTS],
}

impl Trail {
    /// The requests after the object's first, with those in a burst counting less.
    pub(super) fn repeats(&self) -> f32 {
        self.counts[COUNTS - 1]
    }
}

/// Indexed by [`RequestStream`].
pub(super) type Trails = [Trail; 2];

/// What is left at each scale after `age` requests.
pub(super) fn fading(age: f64) -> [f64; SCALES] {
    let (mut left, mut all) = ((-age / LIFETIMES[SCALES - 1]).exp(), [0.0; SCALES]);
    for scale in all.iter_mut().rev() {
        *scale = left;
        left = flushed(left.powi(SCALE_RATIO));
    }
    all
}

/// Rounds a tiny trace to zero, because subnormal numbers are slow.
fn flushed(trace: f64) -> f64 {
    if trace < 1e-30 { 0.0 } else { trace }
}

const fn scale_of(trace: usize) -> usize {
    if trace < 2 * SCALES { trace % SCALES } else { trace + SCALES - TRACES }
}

pub(super) struct ReuseForecast {
    clock: u64,
    next_refit: u64,
    next_halving: u64,
    one_step: Traces,
    /// Each stream's traces, summed over all objects.
    totals: [Traces; 2],
    /// For each stream, the `totals` summed over time.
    exposure: [[Traces; 2]; 2],
    pub is_alone: bool,
    /// How well the other members' demand is known, from 0 to 1.
    acquaintance: f64,
    /// For each stream, how many of its requests each trace is credited with having foretold.
    credit: [[Traces; 2]; 2],
    weights: [[Traces; 2]; 2],
    calibration: Calibration,
}

impl ReuseForecast {
    pub(super) fn starting_at(clock: u64) -> Self {
        let step = fading(1.0);
        let mut reuse = Self {
            clock: clock.max(1),
            next_refit: 0,
            next_halving: clock + MEMORY,
            one_step: from_fn(|trace| step[scale_of(trace)]),
            totals: Default::default(),
            exposure: Default::default(),
            is_alone: true,
            acquaintance: 0.0,
            credit: Default::default(),
            weights: Default::default(),
            calibration: Default::default(),
        };
        reuse.refit();
        reuse
    }

    pub(super) fn clock(&self) -> u64 {
        self.clock
    }

    /// The rate of each stream, in parts that fade at each scale.
    pub(super) fn rates(&self, trails: &Trails) -> [[f64; SCALES]; 2] {
        let rates = self.sums_of_traces(trails);
        RequestStream::ALL.map(|stream| {
            let factor = self.calibration.factor(stream, trails, self.clock);
            rates[stream as usize].map(|rate| rate * factor)
        })
    }

    /// Notes what is foretold for an object, which stands for this many.
    pub(super) fn audit(&mut self, trails: &Trails, stands_for: f64) {
        for (stream, rates) in RequestStream::ALL.into_iter().zip(self.sums_of_traces(trails)) {
            let foretold = rates.iter().sum::<f64>() * stands_for;
            self.calibration.note(stream, trails, self.clock, foretold, false);
        }
    }

    fn sums_of_traces(&self, trails: &Trails) -> [[f64; SCALES]; 2] {
        let mut rates = [[0.0; SCALES]; 2];
        for (source, trail) in trails.iter().enumerate().filter(|(_, trail)| trail.at != 0) {
            let traces = self.traces(trail);
            for (rate, weights) in rates.iter_mut().zip(&self.weights) {
                for trace in 0..TRACES {
                    rate[scale_of(trace)] += weights[source][trace] * traces[trace];
                }
            }
        }
        rates
    }

    /// Credits the traces with a request that they should have foretold.
    pub(super) fn learn(&mut self, trails: &Trails, stream: RequestStream) {
        if trails.iter().all(|trail| trail.at == 0) {
            return;
        }
        self.calibration.note(stream, trails, self.clock, 0.0, true);
        let weights = &self.weights[stream as usize];
        let parts: [Traces; 2] = from_fn(|source| {
            let traces = self.traces(&trails[source]);
            from_fn(|trace| weights[source][trace] * traces[trace])
        });
        // A request that nothing foretold is as good as the first for a new object.
        let per_part = (parts.as_flattened().iter().sum::<f64>() + 1e-9).recip();
        let credit = self.credit[stream as usize].as_flattened_mut();
        for (credit, part) in credit.iter_mut().zip(parts.as_flattened()) {
            *credit += part * per_part;
        }
    }

    /// Lets `requests` pass, and leaves the trace of the last.
    pub(super) fn note(&mut self, trails: &mut Trails, stream: RequestStream, requests: u8) {
        (0..requests).for_each(|_| self.tick(stream));
        let again = requests > 1 || trails.iter().any(|trail| trail.at != 0);
        let before = self.traces(&trails[stream as usize]);
        let added = f64::from(again) / (1.0 + (BURST - 1.0) * before[SCALES]);
        let counts = from_fn(|count| (before[2 * SCALES + count] + added) as f32);
        self.replace(trails, stream, Trail { at: self.clock, counts });
    }

    pub(super) fn replace(&mut self, trails: &mut Trails, stream: RequestStream, trail: Trail) {
        let old = std::mem::replace(&mut trails[stream as usize], trail);
        let (before, after) = (self.traces(&old), self.traces(&trail));
        for (trace, total) in self.totals[stream as usize].iter_mut().enumerate() {
            *total += after[trace] - before[trace];
        }
    }

    fn traces(&self, trail: &Trail) -> Traces {
        let mut traces = [0.0; TRACES];
        if trail.at != 0 {
            let left = fading(self.clock.saturating_sub(trail.at) as f64);
            let first = if trail.counts[COUNTS - 1] > 0.0 { SCALES } else { 0 };
            traces[first..first + SCALES].copy_from_slice(&left);
            for (trace, &count) in (2 * SCALES..).zip(&trail.counts) {
                traces[trace] = f64::from(count) * left[scale_of(trace)];
            }
        }
        traces
    }

    fn tick(&mut self, stream: RequestStream) {
        self.clock += 1;
        // That nobody else has asked says little while the others have hardly asked for anything.
        self.acquaintance =
            f64::min(1.0, self.acquaintance + 1.0 / ACQUAINTED_AFTER[stream as usize]);
        let shares = [1.0, if self.is_alone { 1.0 } else { self.acquaintance }];
        for (source, totals) in self.totals.iter_mut().enumerate() {
            for (trace, total) in totals.iter_mut().enumerate() {
                for (exposure, share) in self.exposure.iter_mut().zip(shares) {
                    exposure[source][trace] += *total * share;
                }
                *total *= self.one_step[trace];
            }
        }
        if self.clock >= self.next_refit {
            self.refit();
        }
    }

    fn refit(&mut self) {
        self.next_refit = self.clock + REFIT_EVERY;
        self.totals.as_flattened_mut().iter_mut().for_each(|total| *total = flushed(*total));
        if self.clock >= self.next_halving {
            self.next_halving = self.clock + MEMORY;
            self.calibration.fade();
            let sums = [&mut self.credit, &mut self.exposure].into_iter().flatten().flatten();
            sums.flatten().for_each(|sum| *sum = flushed(*sum / 2.0));
        }
        let weight = |stream: usize, source: usize, trace: usize| {
            let lifetime = LIFETIMES[scale_of(trace)];
            // What the others will ask for is learnt from everyone's requests. Each node would otherwise
            // value its own downloads by its own few, and no two nodes' prices would compare.
            let is_pooled =
                stream == RequestStream::Heard as usize && source != stream && !self.is_alone;
            let sum = |sums: &[[Traces; 2]; 2]| {
                sums[stream][source][trace]
                    + if is_pooled { sums[stream][stream][trace] } else { 0.0 }
            };
            let across = if stream == source || is_pooled { 1.0 } else { FIRST_GUESS_ACROSS };
            // The first guess counts as much as ten objects watched for a while.
            let watched = 10.0 * lifetime.min(1000.0);
            (sum(&self.credit) + watched * FIRST_GUESS * across / lifetime)
                / (sum(&self.exposure) + watched)
        };
        self.weights = from_fn(|stream| from_fn(|source| from_fn(|at| weight(stream, source, at))));
    }
}

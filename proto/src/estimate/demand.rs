//! How often each object is asked for around here.
//!
//! Counts fade with the number of requests seen, not with time, so a quiet night forgets nothing.
//! Instead of shrinking every count, each request weighs a little more than the one before: the
//! order of objects then changes only when one is asked for. Now and then all is scaled back.

use std::collections::HashMap;

use crate::Name;

/// Objects that are not held here, but whose counts are.
const MAX_UNHELD: usize = 16_384;
/// Counts halve in this many requests for each object that the mesh holds...
const HALF_LIFE_PER_OBJECT: f64 = 8.0;
/// ...but no faster than this, or a tiny cache would remember nothing.
const SHORTEST_HALF_LIFE: f64 = 512.0;
/// How much of an object's demand is the origin's word, where it gives one.
const PRIOR_SHARE: f64 = 0.9;

#[derive(Clone, Copy, Default)]
struct Count {
    weighed: f64,
    /// The share of all requests that the origin says this object gets.
    prior: Option<f32>,
}

pub(crate) struct Demand {
    counts: HashMap<Name, Count>,
    /// What the next request adds.
    weight: f64,
    growth: f64,
    total: f64,
    /// The total at the last rescaling, which turns a prior into a count.
    scale: f64,
    /// Halvings up to the last rescaling.
    halvings: f64,
}

impl Demand {
    pub(crate) fn new() -> Self {
        let counts = HashMap::new();
        Self { counts, weight: 1.0, growth: 1.0, total: 0.0, scale: 1.0, halvings: 0.0 }
    }

    pub(crate) fn count(&mut self, name: Name, requests: u8) {
        let weighed = self.weight * f64::from(requests);
        self.counts.entry(name).or_default().weighed += weighed;
        self.total += weighed;
        self.weight *= self.growth.powi(i32::from(requests));
    }

    pub(crate) fn set_prior(&mut self, name: Name, share: f32) {
        if (0.0..=1.0).contains(&share) {
            self.counts.entry(name).or_default().prior = Some(share);
        }
    }

    /// Values compare with each other until the next [`Self::rescale`].
    pub(crate) fn value(&self, name: &Name) -> f64 {
        self.counts.get(name).map_or(0.0, |count| self.value_of(count))
    }

    pub(crate) fn values(&self) -> impl Iterator<Item = (&Name, f64)> {
        self.counts.iter().map(|(name, count)| (name, self.value_of(count)))
    }

    fn value_of(&self, count: &Count) -> f64 {
        count.prior.map_or(count.weighed, |share| {
            PRIOR_SHARE * f64::from(share) * self.scale + (1.0 - PRIOR_SHARE) * count.weighed
        })
    }

    pub(crate) fn needs_rescaling(&self, held: usize) -> bool {
        self.total >= 2.0 * self.scale
            || self.weight >= 2.0
            || self.counts.len() > held + MAX_UNHELD
    }

    /// Brings the weight back to 1, sets the pace of fading and drops the faintest unheld objects.
    pub(crate) fn rescale(&mut self, objects_in_mesh: usize, is_held: impl Fn(&Name) -> bool) {
        for count in self.counts.values_mut() {
            count.weighed /= self.weight;
        }
        self.total /= self.weight;
        self.scale = self.total.max(1.0);
        self.halvings += self.weight.log2();
        self.weight = 1.0;
        let half_life = (HALF_LIFE_PER_OBJECT * objects_in_mesh as f64).max(SHORTEST_HALF_LIFE);
        self.growth = half_life.recip().exp2();

        let unheld = self.values().filter(|(name, _)| !is_held(name));
        let mut unheld: Vec<_> = unheld.map(|(name, value)| (value, *name)).collect();
        if unheld.len() > MAX_UNHELD {
            unheld.sort_by(|a, b| b.0.total_cmp(&a.0).then(a.1.cmp(&b.1)));
            for (_, name) in &unheld[MAX_UNHELD * 3 / 4..] {
                self.counts.remove(name);
            }
        }
    }

    /// Halvings since the store was made: the clock by which saved counts go on fading.
    pub(crate) fn clock(&self) -> f64 {
        self.halvings + self.weight.log2()
    }

    /// The count in present-day requests, and the prior.
    pub(crate) fn save(&self, name: &Name) -> (f32, Option<f32>) {
        let count = self.counts.get(name).copied().unwrap_or_default();
        ((count.weighed / self.weight) as f32, count.prior)
    }

    /// Starts from the latest clock that anything was saved at.
    pub(crate) fn resume(&mut self, clock: f64) {
        self.halvings = clock;
    }

    pub(crate) fn restore(&mut self, name: Name, requests: f32, saved_at: f64) {
        let weighed = f64::from(requests) * (saved_at - self.halvings).exp2();
        if weighed.is_finite() && weighed > 0.0 {
            self.counts.entry(name).or_default().weighed += weighed;
            self.total += weighed;
        }
    }

    /// Keeps the counts of the objects whose new names are known.
    pub(crate) fn rename(&mut self, renamed: impl Iterator<Item = (Name, Name)>) {
        let kept = renamed.filter_map(|(old, new)| Some((new, *self.counts.get(&old)?)));
        self.counts = kept.collect();
    }
}

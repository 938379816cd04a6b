//! Objects that change, and how long the origin calls them fresh.

use std::time::Duration;

use coopcache_proto::Time;

/// The default origin has no object that ever changes.
#[derive(Clone, Default)]
pub(crate) struct Origin(Vec<Changing>);

#[derive(Clone)]
struct Changing {
    mean_gap: Duration,
    lifetime: Duration,
    version: u32,
    /// Each object has its own generator, so that its changes do not depend on who asks when.
    random: fastrand::Rng,
    next_change: Time,
}

/// The time to the next of events that come at random.
pub(crate) fn random_gap(mean: Duration, random: &mut fastrand::Rng) -> Duration {
    mean.mul_f64(-(1.0 - random.f64()).ln())
}

impl Origin {
    /// Takes each object's mean time between changes, and its lifetime.
    pub(crate) fn changing(objects: impl Iterator<Item = (Duration, Duration)>, seed: u64) -> Self {
        let mut seeds = fastrand::Rng::with_seed(seed);
        let object = |(mean_gap, lifetime)| Changing {
            mean_gap,
            lifetime,
            version: 0,
            random: seeds.fork(),
            next_change: Time::START,
        };
        Self(objects.map(object).collect())
    }

    pub(super) fn lifetime(&self, object: u32) -> Option<Duration> {
        self.0.get(object as usize).map(|it| it.lifetime)
    }

    pub(super) fn change(&mut self, object: u32) {
        if let Some(it) = self.0.get_mut(object as usize) {
            it.version += 1;
        }
    }

    pub(super) fn version(&mut self, object: u32, now: Time) -> u32 {
        let Some(it) = self.0.get_mut(object as usize) else { return 0 };
        while it.next_change <= now {
            it.version += 1;
            it.next_change = it.next_change + random_gap(it.mean_gap, &mut it.random);
        }
        it.version
    }
}

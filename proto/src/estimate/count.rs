//! What is known of the requests for one object: exactly, or roughly in a quarter of the memory.

use super::reuse::{Trail, Trails};

/// The weight of the origin's stated popularity in an object's demand, where it states one.
const PRIOR_SHARE: f64 = 0.9;
/// Up to here a rough count takes note of each request.
const FINE_UP_TO: f32 = 16.0;
/// A count this high is kept exactly. Counts fade, so only a few thousand objects can have one.
const TOO_HIGH_TO_ROUND: f32 = 128.0;

#[derive(Clone, Copy, Default)]
pub(super) struct Count {
    pub weighed: f64,
    /// The share of all requests that the origin says this object gets.
    pub prior: Share,
    /// This node's part of `prior`, where that is known too.
    pub own_prior: Share,
    pub trails: Trails,
}

/// An `Option<f32>` in half the room.
#[derive(Clone, Copy)]
pub(super) struct Share(f32);

impl Default for Share {
    fn default() -> Self {
        Self::new(None)
    }
}

impl Share {
    pub(super) fn new(share: Option<f32>) -> Self {
        Self(share.unwrap_or(f32::NAN))
    }

    pub(super) fn get(self) -> Option<f32> {
        Some(self.0).filter(|share| (0.0..=1.0).contains(share))
    }
}

/// A [`Count`] with no prior, to within 3%.
#[derive(Clone, Copy, Debug)]
#[repr(Rust, packed)]
pub(crate) struct RoughCount {
    /// The low bits of each trail's time.
    at: [u32; 2],
    counts: [[Tiny; 4]; 2],
    /// The weighed count, in requests of the time of the last one.
    requests: Tiny,
}

/// Zero, or a number from 1/64 to 992, in a floating point of four bits and four.
#[derive(Clone, Copy, Debug)]
struct Tiny(u8);

impl Tiny {
    const DROPPED_BITS: u32 = 19;
    const BIAS: u32 = (1.0_f32 / 64.0).to_bits() >> Self::DROPPED_BITS;

    fn new(number: f32) -> Self {
        let rounded = ((number.to_bits() >> (Self::DROPPED_BITS - 1)) + 1) >> 1;
        Self(if number > 0.0 { rounded.saturating_sub(Self::BIAS).clamp(1, 255) as u8 } else { 0 })
    }

    fn get(self) -> f32 {
        let bits = (u32::from(self.0) + Self::BIAS) << Self::DROPPED_BITS;
        if self.0 == 0 { 0.0 } else { f32::from_bits(bits) }
    }
}

/// How far demand has come: its clock, what a request weighs now, and by what that grows with each.
#[derive(Clone, Copy)]
pub(super) struct Present {
    pub clock: u64,
    pub weight: f64,
    pub growth: f64,
}

impl Present {
    /// What the last of these requests weighed, had the pace of fading always been today's.
    fn weight_of_last(&self, [own, heard]: &Trails) -> f64 {
        let age = self.clock.saturating_sub(own.at.max(heard.at));
        self.weight * self.growth.powf(-(age as f64))
    }
}

impl Count {
    pub(super) fn belief_in_prior(&self) -> f64 {
        match (self.prior.get(), self.own_prior.get()) {
            (None, _) => 0.0,
            (Some(_), None) => PRIOR_SHARE,
            (Some(_), Some(_)) => 1.0,
        }
    }

    pub(super) fn stays_fine_with(&self, requests: u8) -> bool {
        self.trails.iter().all(|trail| trail.repeats() + f32::from(requests) < FINE_UP_TO)
    }

    pub(super) fn roughly(&self, present: Present) -> Option<RoughCount> {
        let is_low = |trail: &Trail| trail.counts.iter().all(|&count| count < TOO_HIGH_TO_ROUND);
        (self.prior.get().is_none() && self.trails.iter().all(is_low)).then(|| RoughCount {
            at: self.trails.map(|trail| (trail.at as u32).max(u32::from(trail.at != 0))),
            counts: self.trails.map(|trail| trail.counts.map(Tiny::new)),
            requests: Tiny::new((self.weighed / present.weight_of_last(&self.trails)) as f32),
        })
    }
}

impl RoughCount {
    /// The clock at a stream's last request, or 0 if there was none.
    pub(super) fn last_request(&self, stream: usize, clock: u64) -> u64 {
        let at = { self.at }[stream];
        if at == 0 { 0 } else { clock.saturating_sub((clock as u32).wrapping_sub(at).into()) }
    }

    pub(super) fn trails(&self, clock: u64) -> Trails {
        std::array::from_fn(|stream| Trail {
            at: self.last_request(stream, clock),
            counts: self.counts[stream].map(Tiny::get),
        })
    }

    pub(super) fn count(&self, present: Present) -> Count {
        let trails = self.trails(present.clock);
        let weighed = f64::from(self.requests.get()) * present.weight_of_last(&trails);
        Count { weighed, trails, ..Count::default() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rough_count_is_within_a_thirtieth_though_the_clock_has_outgrown_its_bits() {
        let present = Present { clock: (7 << 32) + 100, weight: 1.5, growth: 1.0001 };
        for number in (0..400).map(|step| 0.02 * 1.022_f32.powi(step)) {
            let trail = Trail { at: present.clock - 5000, counts: [0.0, number, number, number] };
            let trails = [trail, Trail::default()];
            let exact = Count { weighed: number.into(), trails, ..Count::default() };
            let rough = exact.roughly(present).unwrap().count(present);
            assert_eq!((rough.trails[0].at, rough.trails[0].counts[0]), (trail.at, 0.0));
            assert_eq!(rough.trails[1], Trail::default());
            for got in [rough.trails[0].counts[3], rough.weighed as f32] {
                assert!((got / number - 1.0).abs() < 1.0 / 30.0, "{number} became {got}");
            }
        }
    }
}

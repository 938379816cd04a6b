//! The requests that one object is expected to get.

use std::sync::LazyLock;

use super::RequestStream;
use super::reuse::{LIFETIMES, SCALES, fading};

/// For each horizon, the requests that a rate of 1 brings while it fades at each scale.
static YIELDS: LazyLock<[[f64; SCALES]; SCALES]> = LazyLock::new(|| {
    LIFETIMES.map(|horizon| {
        let left = fading(horizon);
        std::array::from_fn(|scale| LIFETIMES[scale] * (1.0 - left[scale]))
    })
});
/// Rates that fade at this scale or a later one outlast a visit to a site.
const FIRST_LASTING: usize = 3;

/// Rates are shares of all requests in the mesh, and are indexed by [`RequestStream`].
#[derive(Clone, Copy, Default)]
pub(crate) struct Forecast {
    pub(super) fading: [[f64; SCALES]; 2],
    /// The rates that the origin's stated popularity adds.
    pub(super) steady: [f64; 2],
}

impl Forecast {
    pub(crate) fn rate(&self, stream: RequestStream) -> f64 {
        self.rate_from(0, stream)
    }

    pub(crate) fn lasting_rate(&self, stream: RequestStream) -> f64 {
        self.rate_from(FIRST_LASTING, stream)
    }

    fn rate_from(&self, scale: usize, stream: RequestStream) -> f64 {
        self.steady[stream as usize] + self.fading[stream as usize][scale..].iter().sum::<f64>()
    }

    /// The prospects of a copy for stays of several lengths, if only `share` of its chances are real.
    pub(crate) fn prospects(&self, share: f64) -> impl Iterator<Item = Prospect> {
        LIFETIMES.iter().zip(&*YIELDS).map(move |(&horizon, yields)| {
            let [own, heard] =
                self.fading.map(|rates| (0..SCALES).map(|at| rates[at] * yields[at]).sum::<f64>());
            // Of a passing demand only the first request counts, as it would bring the object back.
            // So the stay that it pays for ends there, and is this part of the horizon.
            let chance = -(-(own + heard)).exp_m1();
            let until_first = if chance > 1e-9 { chance / (own + heard) } else { 1.0 };
            let steady: f64 = self.steady.iter().sum();
            let stay = if steady > 0.0 { horizon } else { horizon * until_first };
            Prospect {
                stay,
                downloads_spared: share * chance + steady * stay,
                own_requests: own * until_first + self.steady[RequestStream::Own as usize] * stay,
            }
        })
    }
}

pub(crate) struct Prospect {
    /// A number of requests in the mesh.
    pub stay: f64,
    pub downloads_spared: f64,
    pub own_requests: f64,
}

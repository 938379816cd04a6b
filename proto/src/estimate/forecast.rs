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

    /// For some horizons, how many downloads a copy in the mesh would spare until then.
    pub(crate) fn downloads_spared(&self) -> impl Iterator<Item = (f64, f64)> {
        let [own, heard] = &self.fading;
        LIFETIMES.iter().zip(&*YIELDS).map(move |(&horizon, yields)| {
            let requests: f64 = (0..SCALES).map(|at| (own[at] + heard[at]) * yields[at]).sum();
            // Of a passing demand only the first request counts, as it would bring the object back.
            (horizon, requests / (1.0 + requests) + self.steady.iter().sum::<f64>() * horizon)
        })
    }
}

//! What this node's clients will ask for in the next period, by double exponential smoothing (§7.3).

use std::num::NonZeroUsize;

use lru::LruCache;

use crate::Name;
use crate::catalog::Catalog;

const MAX_COUNTED: NonZeroUsize = NonZeroUsize::new(2048).unwrap();
const MAX_REPORTED: usize = 64;
/// The weights of the last period in the level, and in the trend.
const BETA: f32 = 0.6;
const GAMMA: f32 = 0.3;

#[derive(Default)]
struct Series {
    requests: u32,
    size: Option<u64>,
    /// The level and the trend, once a period has ended.
    smoothed: Option<(f32, f32)>,
}

pub(super) struct OwnDemand(LruCache<Name, Series>);

impl OwnDemand {
    pub(super) fn new() -> Self {
        Self(LruCache::sparse(MAX_COUNTED))
    }

    pub(super) fn count(&mut self, name: Name) {
        let series = self.0.get_or_insert_mut(name, Series::default);
        series.requests = series.requests.saturating_add(1);
    }

    pub(super) fn note_size(&mut self, name: &Name, size: u64) {
        if let Some(series) = self.0.peek_mut(name) {
            series.size = Some(size);
        }
    }

    pub(super) fn end_period(&mut self, catalog: &Catalog) {
        for (name, series) in self.0.iter_mut() {
            let seen = std::mem::take(&mut series.requests) as f32;
            series.size = series.size.max(catalog.size_of(name));
            series.smoothed = Some(series.smoothed.map_or((seen, 0.0), |(level, trend)| {
                let next = BETA * seen + (1.0 - BETA) * (level + trend);
                (next, GAMMA * (next - level) + (1.0 - GAMMA) * trend)
            }));
        }
    }

    /// The most wanted objects, with their sizes and their requests in quarters.
    pub(super) fn forecast(&self) -> Vec<(Name, u64, u16)> {
        let known = self.0.iter().filter_map(|(&name, series)| {
            let (level, trend) = series.smoothed?;
            Some((name, series.size?, ((level + trend) * 4.0) as u16))
        });
        let mut wanted = Vec::from_iter(known.filter(|it| it.2 > 0));
        wanted.sort_by_key(|it| std::cmp::Reverse(it.2));
        wanted.truncate(MAX_REPORTED);
        wanted
    }
}

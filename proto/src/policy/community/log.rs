//! Whom this node meets, and how often.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::Tag;

pub(super) const MAX_CONTACTS: usize = 256;

/// Time is cut into spans of the tolerable delay. Each contact has a bit for each of the last 64.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ContactLog {
    /// How many spans have passed.
    past: u8,
    met: BTreeMap<Tag, u64>,
}

impl ContactLog {
    /// Returns whether it is the first meeting in this span.
    pub(super) fn meet(&mut self, member: Tag) -> bool {
        if self.met.len() >= MAX_CONTACTS && !self.met.contains_key(&member) {
            // Names cost nothing, so a new one displaces only another that was met once.
            let once = self.met.iter().filter(|(_, spans)| spans.is_power_of_two());
            let Some((&oldest, _)) = once.max_by_key(|(_, spans)| **spans) else { return false };
            self.met.remove(&oldest);
        }
        let spans = self.met.entry(member).or_default();
        std::mem::replace(spans, *spans | 1) & 1 == 0
    }

    pub(super) fn advance(&mut self, spans: u32) {
        self.past = u32::from(self.past).saturating_add(spans).min(u64::BITS - 1) as u8;
        self.met.retain(|_, met| {
            *met = met.unbounded_shl(spans);
            *met != 0
        });
    }

    /// For each contact, the chance of a meeting within the delay.
    pub(super) fn proximities(&self) -> impl Iterator<Item = (Tag, f64)> {
        // The present span is not over, so it cannot count against anyone.
        let spans = |met: u64| (f64::from(self.past) + (met & 1) as f64).max(1.0);
        let proximity = move |met: u64| (f64::from(met.count_ones()) / spans(met)).min(1.0);
        self.met.iter().map(move |(&tag, &met)| (tag, proximity(met)))
    }

    pub(super) fn len(&self) -> usize {
        self.met.len()
    }
}

//! How much of a shared uplink the members may use in a period.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::NodeId;

/// Identities cost nothing, so the table of members needs a bound.
const MAX_MEMBERS: usize = 1024;

/// What has been used in the current period. The driver stores it, so a restart gives nothing back.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Quota {
    period: u64,
    used: BTreeMap<NodeId, u64>,
    used_by_all: u64,
}

impl Quota {
    /// Starts afresh when the wall clock has entered a later period. Periods count from 1970, and
    /// a clock that is set back starts none.
    pub fn advance(&mut self, unix_time: Duration, period: Duration) {
        let length = period.as_secs().max(1);
        let start = unix_time.as_secs() / length * length;
        if start > self.period {
            *self = Self { period: start, ..Self::default() };
        }
    }

    pub fn used_by_all(&self) -> u64 {
        self.used_by_all
    }

    /// The bytes that `member` may still use, under a cap for all and one for each.
    pub fn left_for(&self, member: &NodeId, for_all: u64, for_each: u64) -> u64 {
        let used = match self.used.get(member) {
            Some(&used) => used,
            None if self.used.len() < MAX_MEMBERS => 0,
            None => return 0,
        };
        for_each.saturating_sub(used).min(for_all.saturating_sub(self.used_by_all))
    }

    pub fn charge(&mut self, member: NodeId, bytes: u64) {
        self.used_by_all = self.used_by_all.saturating_add(bytes);
        if self.used.len() < MAX_MEMBERS || self.used.contains_key(&member) {
            let used = self.used.entry(member).or_default();
            *used = used.saturating_add(bytes);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_caps_hold_until_the_next_period() {
        let (ann, bob, day) = (NodeId([1; 32]), NodeId([2; 32]), Duration::from_secs(86_400));
        let mut quota = Quota::default();
        quota.advance(day * 100, day);
        quota.charge(ann, 60);
        assert_eq!((quota.left_for(&ann, 100, 70), quota.left_for(&bob, 100, 70)), (10, 40));
        quota.advance(Duration::ZERO, day);
        assert_eq!(quota.left_for(&ann, 100, 70), 10);
        quota.advance(day * 101, day);
        assert_eq!(quota.left_for(&ann, 100, 70), 70);
    }
}

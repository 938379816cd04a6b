//! A token bucket.

use std::time::Duration;

use crate::Time;

/// Allows `rate` units a second on average, and `burst` at once.
#[derive(Debug)]
pub struct Budget {
    rate: f64,
    burst: f64,
    balance: f64,
    updated: Time,
}

impl Budget {
    pub fn new(rate: u64, burst: u64) -> Self {
        let burst = burst as f64;
        Self { rate: rate.max(1) as f64, burst, balance: burst, updated: Time::START }
    }

    /// Allows one unit in each `period` on average.
    pub(crate) fn one_in(period: Duration, burst: u64) -> Self {
        Self { rate: period.as_secs_f64().recip(), ..Self::new(1, burst) }
    }

    /// Allows `units` in each `period`, all at once if need be.
    pub(crate) fn per(period: Duration, units: u64) -> Self {
        Self { rate: units as f64 / period.as_secs_f64(), ..Self::new(1, units) }
    }

    pub(crate) fn try_spend_all(&mut self, now: Time, units: u64) -> bool {
        self.refill(now);
        let allowed = self.balance >= units as f64;
        self.balance -= if allowed { units as f64 } else { 0.0 };
        allowed
    }

    pub(crate) fn has_some(&mut self, now: Time) -> bool {
        self.refill(now);
        self.balance >= 1.0
    }

    /// Spends one unit, if there is one.
    pub fn try_spend(&mut self, now: Time) -> bool {
        self.try_spend_all(now, 1)
    }

    /// Spends `units` on credit, and tells how long to wait before using them.
    pub fn borrow(&mut self, now: Time, units: u64) -> Duration {
        self.refill(now);
        self.balance -= units as f64;
        Duration::try_from_secs_f64(-self.balance / self.rate).unwrap_or_default()
    }

    pub fn repay(&mut self, units: u64) {
        self.balance = (self.balance + units as f64).min(self.burst);
    }

    fn refill(&mut self, now: Time) {
        let earned = (now - self.updated).as_secs_f64() * self.rate;
        self.balance = (self.balance + earned).min(self.burst);
        self.updated = now;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn borrowers_queue_up_and_idle_time_earns_only_a_burst() {
        let mut budget = Budget::new(1000, 500);
        let late = Time::START + Duration::from_secs(60);
        assert_eq!(budget.borrow(late, 500), Duration::ZERO);
        assert_eq!(budget.borrow(late, 1000), Duration::from_secs(1));
        assert_eq!(budget.borrow(late, 1000), Duration::from_secs(2));
        assert!(!budget.try_spend(late + Duration::from_secs(1)));
        assert!(budget.try_spend(late + Duration::from_secs(3)));
    }
}

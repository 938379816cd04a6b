//! When a source is too slow to keep waiting for.

use std::time::Duration;

/// Bytes a second below which even a poor radio link counts as stalled.
const STALLED_BELOW: f64 = 4096.0;
/// Bytes a second asked of a fetcher's uplink while we have never measured our own.
const UNMEASURED_UPLINK_SHARE: f64 = 256.0 * 1024.0;
/// A fetcher may be this many times slower than our uplink before a second download pays.
const TOLERATED_SLOWDOWN: f64 = 4.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Impatience {
    #[error("the peer stalled")]
    Stalled,
    #[error("the peer downloads much more slowly than this node could")]
    SlowUplink { rate: u64 },
}

/// Watches one source, counting only the time in which we waited for it.
#[derive(Debug)]
pub struct Patience {
    least_uplink_rate: f64,
    waited: Duration,
    waited_on_uplink: Duration,
    bytes: u64,
}

impl Patience {
    /// A source is judged each time that we have waited this long for it.
    pub const WINDOW: Duration = Duration::from_secs(3);

    /// `uplink_rate` is what our own downloads reach, in bytes a second; 0 with no uplink.
    pub fn new(uplink_rate: Option<f64>) -> Self {
        Self {
            least_uplink_rate: uplink_rate
                .map_or(UNMEASURED_UPLINK_SHARE, |rate| rate / TOLERATED_SLOWDOWN),
            waited: Duration::ZERO,
            waited_on_uplink: Duration::ZERO,
            bytes: 0,
        }
    }

    /// Whether a fetcher whose uplink gives `rate` is worth following.
    pub fn tolerates(&self, rate: u64) -> bool {
        rate as f64 >= self.least_uplink_rate
    }

    /// Notes that `waited` brought `bytes`. `on_uplink` says that the source was itself waiting
    /// for the origin; `bytes` is then what it reports to have got.
    pub fn note(
        &mut self,
        waited: Duration,
        bytes: u64,
        on_uplink: bool,
    ) -> Result<(), Impatience> {
        self.waited += waited;
        self.waited_on_uplink += waited * u32::from(on_uplink);
        self.bytes = self.bytes.saturating_add(bytes);
        // A window that has brought enough is over, so that a good start hides no later stall.
        let enough = self.least_uplink_rate.max(STALLED_BELOW) * Self::WINDOW.as_secs_f64();
        if self.waited < Self::WINDOW && (self.bytes as f64) < enough {
            return Ok(());
        }
        let waited = std::mem::take(&mut self.waited);
        let rate = std::mem::take(&mut self.bytes) as f64 / waited.as_secs_f64();
        match std::mem::take(&mut self.waited_on_uplink) > waited / 2 {
            true if rate < self.least_uplink_rate => {
                Err(Impatience::SlowUplink { rate: rate as u64 })
            }
            false if rate < STALLED_BELOW => Err(Impatience::Stalled),
            _ => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn verdict(uplink: Option<f64>, bytes_a_second: u64, on_uplink: bool) -> Option<Impatience> {
        let mut patience = Patience::new(uplink);
        (0..3).find_map(|_| patience.note(Duration::from_secs(1), bytes_a_second, on_uplink).err())
    }

    #[test]
    fn a_slow_radio_is_waited_for_but_a_trickle_is_not() {
        assert_eq!(verdict(Some(1e7), 20_000, false), None);
        assert_eq!(verdict(Some(1e7), 100, false), Some(Impatience::Stalled));
    }

    #[test]
    fn a_stall_after_a_fast_start_is_seen_within_one_window() {
        let mut patience = Patience::new(None);
        assert_eq!(patience.note(Duration::from_millis(10), 1 << 20, false), Ok(()));
        assert_eq!(
            patience.note(Patience::WINDOW, 0, true),
            Err(Impatience::SlowUplink { rate: 0 })
        );
    }

    #[test]
    fn a_fetcher_is_left_only_if_our_uplink_may_be_much_better() {
        assert_eq!(verdict(None, 20_000, true), Some(Impatience::SlowUplink { rate: 20_000 }));
        assert_eq!(verdict(Some(1e6), 20_000, true), Some(Impatience::SlowUplink { rate: 20_000 }));
        assert_eq!(verdict(Some(30_000.0), 20_000, true), None);
        assert_eq!(verdict(Some(0.0), 0, true), None);
    }
}

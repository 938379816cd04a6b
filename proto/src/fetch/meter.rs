//! The rate at which bytes have been coming.

use std::time::Duration;

use crate::Time;

const SLOT: Duration = Duration::from_millis(250);
const SLOTS: usize = 64;

/// A meter remembers the last 16 s.
#[derive(Debug)]
pub(super) struct Meter {
    bytes: [u32; SLOTS],
    /// The number of the slot that was added to last.
    latest: u64,
}

impl Default for Meter {
    fn default() -> Self {
        Self { bytes: [0; SLOTS], latest: 0 }
    }
}

fn slots_in(span: Duration) -> u64 {
    (span.as_millis() / SLOT.as_millis()) as u64
}

impl Meter {
    pub(super) fn add(&mut self, now: Time, bytes: u64) {
        let slot = slots_in(now - Time::START).max(self.latest);
        for passed in (self.latest + 1..=slot).take(SLOTS) {
            self.bytes[passed as usize % SLOTS] = 0;
        }
        self.latest = slot;
        let count = &mut self.bytes[slot as usize % SLOTS];
        *count = count.saturating_add(bytes.try_into().unwrap_or(u32::MAX));
    }

    pub(super) fn has_grown_since(&self, time: Time) -> bool {
        self.latest > slots_in(time - Time::START)
    }

    /// Bytes a second over the last `window`.
    pub(super) fn rate(&self, now: Time, window: Duration) -> f64 {
        self.rate_before(slots_in(now - Time::START), window)
    }

    /// The best rate of any such window that is remembered.
    pub(super) fn peak(&self, now: Time, window: Duration) -> f64 {
        let now = slots_in(now - Time::START);
        let ends = now.saturating_sub(SLOTS as u64 / 2)..=now;
        ends.map(|end| self.rate_before(end, window)).fold(0.0, f64::max)
    }

    fn rate_before(&self, end: u64, window: Duration) -> f64 {
        let count = slots_in(window).clamp(1, SLOTS as u64 - 1);
        let is_remembered = |slot: &u64| *slot <= self.latest && self.latest - slot < SLOTS as u64;
        let slots = (end.saturating_sub(count)..end).filter(is_remembered);
        let bytes: f64 = slots.map(|slot| f64::from(self.bytes[slot as usize % SLOTS])).sum();
        bytes / (SLOT.as_secs_f64() * count as f64)
    }
}

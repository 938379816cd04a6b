//! Accepts each counter once, allowing for some reordering.

#[derive(Clone, Copy, Debug)]
pub(super) struct ReplayWindow {
    highest: u64,
    /// Bit `i` is set if `highest - i` was seen.
    seen: u128,
}

impl ReplayWindow {
    /// A window in which everything up to `counter` counts as seen.
    pub(super) fn after(counter: u64) -> Self {
        Self { highest: counter, seen: u128::MAX }
    }

    pub(super) fn accept(&mut self, counter: u64) -> bool {
        let shifted =
            |bits: u128, by: u64| bits.unbounded_shl(u32::try_from(by).unwrap_or(u32::MAX));
        if counter > self.highest {
            self.seen = shifted(self.seen, counter - self.highest);
            self.highest = counter;
        }
        let bit = shifted(1, self.highest - counter);
        let new = bit & !self.seen != 0;
        self.seen |= bit;
        new
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn takes_late_counters_once_and_ancient_ones_never() {
        let mut window = ReplayWindow::after(10);
        let taken = [10, 9, 13, 12, 12, 13, 500, 11, 400, u64::MAX, 501].map(|c| window.accept(c));
        assert_eq!(taken, [false, false, true, true, false, false, true, false, true, true, false]);
    }
}

//! Nonces and jitter, expanded from the driver's seed.

use std::time::Duration;

/// BLAKE3's keyed output stream: unpredictable under a secret seed, repeatable under a known one.
pub(crate) struct Random(blake3::OutputReader);

impl Random {
    pub(crate) fn new(seed: &[u8; 32]) -> Self {
        Self(blake3::Hasher::new_keyed(seed).finalize_xof())
    }

    pub(crate) fn bytes<const N: usize>(&mut self) -> [u8; N] {
        let mut bytes = [0; N];
        self.0.fill(&mut bytes);
        bytes
    }

    /// A time in the second half of `span`.
    pub(crate) fn late_in(&mut self, span: Duration) -> Duration {
        let fraction = f64::from(u16::from_le_bytes(self.bytes())) / 65536.0;
        span.mul_f64(0.5 + fraction / 2.0)
    }
}

//! One budget of bytes a second for all connections.

use std::sync::Mutex;
use std::thread;
use std::time::{Duration, Instant};

/// A sender that wakes this late may catch up, so a busy machine does not slow the line.
const CREDIT: Duration = Duration::from_millis(20);

pub(super) struct Throttle {
    bytes_per_second: u64,
    busy_until: Mutex<Instant>,
}

impl Throttle {
    pub(super) fn new(bytes_per_second: u64) -> Self {
        Self { bytes_per_second, busy_until: Mutex::new(Instant::now()) }
    }

    /// Books the line for `bytes`, after all earlier bookings, and sleeps until they have passed.
    pub(super) fn admit(&self, bytes: usize) {
        let duration = Duration::from_secs_f64(bytes as f64 / self.bytes_per_second as f64);
        let mut busy_until = self.busy_until.lock().unwrap();
        let done = (*busy_until).max(Instant::now() - CREDIT) + duration;
        *busy_until = done;
        drop(busy_until);
        thread::sleep(done.saturating_duration_since(Instant::now()));
    }
}

//! One direction of a line: a rate, a queue that drops from its tail, random loss and a delay.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use coopcache_control::line::LineModel;

pub(super) struct Queue {
    random: fastrand::Rng,
    /// When the last packet will have been sent.
    busy_until: Instant,
    /// Each with the time at which it reaches the far end.
    in_flight: VecDeque<(Instant, Vec<u8>)>,
}

impl Queue {
    pub(super) fn new(now: Instant, seed: u64) -> Self {
        Self { random: fastrand::Rng::with_seed(seed), busy_until: now, in_flight: VecDeque::new() }
    }

    pub(super) fn push(&mut self, now: Instant, line: &LineModel, packet: &[u8]) {
        if self.busy_until.saturating_duration_since(now) > line.queue {
            return;
        }
        let sending = Duration::from_secs_f64(packet.len() as f64 / line.bytes_per_second());
        self.busy_until = self.busy_until.max(now) + sending;
        // A packet that is garbled has taken its time on the line all the same.
        if self.random.f64() >= line.loss {
            self.in_flight.push_back((self.busy_until + line.round_trip / 2, packet.to_vec()));
        }
    }

    pub(super) fn next_arrival(&self) -> Option<Instant> {
        self.in_flight.front().map(|(arrival, _)| *arrival)
    }

    pub(super) fn pop(&mut self, now: Instant) -> Option<Vec<u8>> {
        self.in_flight.pop_front_if(|(arrival, _)| *arrival <= now).map(|(_, packet)| packet)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn arrivals(line: &str, packets: usize) -> Vec<u128> {
        let (start, line) = (Instant::now(), line.parse().unwrap());
        let mut queue = Queue::new(start, 1);
        (0..packets).for_each(|_| queue.push(start, &line, &[0; 1000]));
        let next = || {
            let arrival = queue.next_arrival()?;
            assert!(queue.pop(arrival - Duration::from_micros(1)).is_none());
            queue.pop(arrival).map(|_| (arrival - start).as_millis())
        };
        std::iter::from_fn(next).collect()
    }

    #[test]
    fn packets_are_spaced_by_the_rate_and_a_full_queue_drops_them() {
        assert_eq!(arrivals("32kbit,600ms", 9), [550, 800, 1050, 1300, 1550]);
    }

    #[test]
    fn the_named_share_is_lost() {
        assert!((8900..9100).contains(&arrivals("1Gbit,0s,10%", 10_000).len()));
    }
}

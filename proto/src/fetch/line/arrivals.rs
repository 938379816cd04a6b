//! When the bytes of a probe came, and what that says of the line.

use std::time::Duration;

use crate::Time;

const MAX_ARRIVALS: usize = 1024;
const PACKET: u64 = 1460;
/// Reads that are closer together than this cannot be told apart.
const RESOLUTION: Duration = Duration::from_millis(1);

/// Reads from the socket, below TLS, whose records would hide the spacing of packets.
#[derive(Debug, Default)]
pub(in crate::fetch) struct Arrivals(Vec<(Time, u64)>);

impl Arrivals {
    pub(super) fn push(&mut self, now: Time, bytes: u64) {
        if self.0.len() == MAX_ARRIVALS {
            let merge = |pair: &[(Time, u64)]| (pair[0].0, pair.iter().map(|it| it.1).sum());
            self.0 = self.0.chunks(2).map(merge).collect();
        }
        self.0.push((now, bytes));
    }

    /// The rate of the closest packets that make up half of a train of `bytes`. A sender may pace
    /// the later ones, and a lost one holds up those behind it.
    pub(in crate::fetch) fn burst_rate(&self, bytes: u64) -> f64 {
        let from = |first: usize| {
            let (began, mut sum) = (self.0[first].0, 0);
            let (ended, _) = self.0[first..].iter().find(|(_, count)| {
                sum += count;
                sum >= PACKET + bytes / 2
            })?;
            // The first packet's own time on the line had passed before it came.
            Some((sum - PACKET) as f64 / (*ended - began).max(RESOLUTION).as_secs_f64())
        };
        (0..self.0.len()).filter_map(from).fold(0.0, f64::max)
    }

    /// The rate of the last `bytes`, or of their second half if that is past slow start. Less than
    /// a round trip is a burst and no rate.
    pub(in crate::fetch) fn sustained_rate(&self, bytes: u64, round_trip: Duration) -> f64 {
        let of_last = |bytes: u64| {
            let mut sum = 0;
            let (began, _) = self.0.iter().rev().find(|(_, count)| {
                sum += count;
                sum >= bytes
            })?;
            let took = (self.0.last()?.0 - *began).max(round_trip).max(RESOLUTION);
            Some(bytes as f64 / took.as_secs_f64())
        };
        [bytes, bytes / 2].into_iter().filter_map(of_last).fold(0.0, f64::max)
    }
}

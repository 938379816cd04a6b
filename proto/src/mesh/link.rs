//! One way of reaching a neighbour, and how good it is.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Address, trickle};
use crate::estimate::Samples;
use crate::{PathCost, Time};

/// The delivery assumed in a direction where no multicast arrives, so that none can be measured.
const UNMEASURED_DELIVERY: f32 = 0.7;
/// The rate assumed for a link that has carried no transfer yet, in bytes a second.
const UNMEASURED_RATE: f32 = 1.25e6;
/// The packet whose time on the air ETT gives, in bytes.
const ETT_PACKET: f32 = 1137.0;
/// Multicast that has been missing for four beacons has stopped arriving.
const MULTICAST_SILENCE: Duration = trickle::LONGEST.saturating_mul(4);
/// Until this many of our multicasts have crossed a link, one that loses a third may look perfect.
const ENOUGH_MULTICASTS: u64 = 32;

impl PathCost {
    pub(crate) const NONE: Self = Self { hops: 0, etx: 0.0, ett_millis: 0.0, ml: 1.0 };

    /// A link of which only the delivery in each direction is known, in 255ths.
    pub(super) fn of_link(inbound: u8, outbound: u8) -> Self {
        let share = |byte| if byte == 0 { UNMEASURED_DELIVERY } else { f32::from(byte) / 255.0 };
        let ml = share(inbound) * share(outbound);
        Self::new(ml.recip(), ml, UNMEASURED_RATE)
    }

    fn new(etx: f32, ml: f32, rate: f32) -> Self {
        Self { hops: 1, etx, ett_millis: etx * ETT_PACKET / rate * 1e3, ml }
    }

    pub(crate) fn then(self, next: Self) -> Self {
        Self {
            hops: self.hops.saturating_add(next.hops),
            etx: self.etx + next.etx,
            ett_millis: self.ett_millis + next.ett_millis,
            ml: self.ml * next.ml,
        }
    }

    /// What is left of a path without one of its links.
    pub(super) fn without(self, link: Self) -> Self {
        Self {
            hops: self.hops.saturating_sub(link.hops),
            etx: (self.etx - link.etx).max(0.0),
            ett_millis: (self.ett_millis - link.ett_millis).max(0.0),
            ml: (self.ml / link.ml).min(1.0),
        }
    }

    /// Lower is better. Nonsense from a peer ranks last.
    pub(crate) fn by(&self, metric: Metric) -> f32 {
        let cost = match metric {
            Metric::Hops => f32::from(self.hops),
            Metric::Etx => self.etx,
            Metric::Ett => self.ett_millis,
            // Among lossless paths the shorter must still win.
            Metric::Ml => self.ml.recip() + f32::from(self.hops) / 1e3,
        };
        if cost >= 0.0 { cost } else { f32::INFINITY }
    }
}

/// Which of a neighbour's last multicast datagrams arrived.
#[derive(Clone, Copy, Debug)]
struct Reception {
    sequence: u16,
    arrived: u64,
    span: u32,
    at: Time,
}

#[derive(Debug)]
pub(super) struct Link {
    pub address: Address,
    pub last_heard: Time,
    /// The probes sent since `last_heard`.
    pub probes: u8,
    pub next_probe: Time,
    /// The share of our multicast that the neighbour says it gets, in 255ths.
    pub outbound: u8,
    pub round_trips: Samples,
    pub cost: PathCost,
    /// How many multicasts this node had sent when the link was made.
    multicasts_before: u64,
    reception: Option<Reception>,
    etx: Samples,
    ml: Samples,
    rates: Samples,
}

impl Link {
    /// Two beacons in a row must be lost before a probe is needed.
    const QUIET: Duration = trickle::LONGEST.saturating_mul(3);

    pub(super) fn new(now: Time, address: Address, multicasts_before: u64) -> Self {
        Self {
            address,
            multicasts_before,
            last_heard: now,
            probes: 0,
            next_probe: now + Self::QUIET,
            outbound: 0,
            round_trips: Samples::default(),
            cost: PathCost::of_link(0, 0),
            reception: None,
            etx: Samples::default(),
            ml: Samples::default(),
            rates: Samples::default(),
        }
    }

    /// Whether `outbound` rests on too few of the `multicasts` that this node has sent in all.
    pub(super) fn is_young(&self, multicasts: u64) -> bool {
        multicasts - self.multicasts_before < ENOUGH_MULTICASTS
    }

    pub(super) fn heard(&mut self, now: Time) {
        (self.last_heard, self.probes, self.next_probe) = (now, 0, now + Self::QUIET);
    }

    pub(super) fn heard_multicast(&mut self, now: Time, sequence: u16) {
        let first = Reception { sequence, arrived: 1, span: 1, at: now };
        let reception = self.reception.get_or_insert(first);
        let ahead = i32::from(sequence.wrapping_sub(reception.sequence).cast_signed());
        if ahead < -64 {
            // The neighbour's interface went away and came back.
            *reception = first;
        } else if ahead > 0 {
            reception.arrived = reception.arrived.unbounded_shl(ahead.unsigned_abs()) | 1;
            reception.span = (reception.span + ahead.unsigned_abs()).min(u64::BITS);
            (reception.sequence, reception.at) = (sequence, now);
        }
    }

    /// The share of the neighbour's multicast that we get, in 255ths.
    pub(super) fn inbound(&self, now: Time) -> u8 {
        let recent = self.reception.filter(|reception| now - reception.at < MULTICAST_SILENCE);
        recent.map_or(0, |reception| (reception.arrived.count_ones() * 255 / reception.span) as u8)
    }

    /// Takes a sample of the link's quality, on a beacon that tells how well we are heard.
    pub(super) fn reported(&mut self, now: Time, outbound: u8) {
        let inbound = self.inbound(now);
        let newly_measured = self.outbound == 0 && outbound != 0;
        if newly_measured {
            (self.etx, self.ml) = Default::default();
        }
        self.outbound = outbound;
        let sample = PathCost::of_link(inbound, outbound);
        self.etx.push(sample.etx);
        self.ml.push(sample.ml);
        self.update_cost();
    }

    pub(super) fn transferred(&mut self, bytes_per_second: f32) {
        // A transfer has paid for the retries already, and ETT would count them a second time.
        self.rates.push(bytes_per_second.max(1.0) * self.cost.etx);
        self.update_cost();
    }

    fn update_cost(&mut self) {
        self.cost = PathCost::new(
            self.etx.trimmed_mean().unwrap_or(self.cost.etx),
            self.ml.trimmed_mean().unwrap_or(self.cost.ml),
            self.rates.trimmed_mean().unwrap_or(UNMEASURED_RATE),
        );
    }
}

/// What makes one path better than another.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Metric {
    /// Fewest links.
    Hops,
    /// Fewest expected transmissions.
    #[default]
    Etx,
    /// Least expected time on the air.
    Ett,
    /// Least loss from end to end.
    Ml,
}

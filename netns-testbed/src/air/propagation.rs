//! Deciding which radios hear an 802.11 frame. Airtime, collisions and lost ACKs are not modelled.

use fastrand::Rng;

use crate::addresses;
use crate::topology::{Topology, UNICAST_TRIES};

/// What became of a frame.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Outcome {
    pub(super) hearers: Vec<usize>,
    pub(super) tries: u8,
    pub(super) acknowledged: bool,
}

pub(super) fn transmit(topology: &Topology, rng: &mut Rng, from: usize, frame: &[u8]) -> Outcome {
    const TYPE_MASK: u8 = 0b1100;
    const TYPE_DATA: u8 = 0b1000;
    let receiver = frame.get(4..10).unwrap_or_default();
    let is_multicast = receiver.first().is_none_or(|octet| octet & 1 == 1);
    let is_data = frame.first().is_some_and(|control| control & TYPE_MASK == TYPE_DATA);

    // Beacons and path requests are multicast too, but without them unicast would fail as well.
    let mut hears = |to| {
        topology.loss(from, to).is_some_and(|loss| {
            rng.f64() >= if is_multicast && is_data { loss.multicast } else { loss.frame }
        })
    };

    let radios = 0..topology.nodes();
    let addressee = radios.clone().find(|&to| addresses::mac(to).0 == receiver);
    let most_tries = if is_multicast { 1 } else { UNICAST_TRIES };
    let success = addressee.and_then(|to| (1..=most_tries).find(|_| hears(to)));
    let (tries, acknowledged) = (success.unwrap_or(most_tries), success.is_some());

    // Each retry gives a bystander another chance.
    let hearers =
        radios
            .filter(|&to| {
                if Some(to) == addressee { acknowledged } else { (0..tries).any(|_| hears(to)) }
            })
            .collect();
    Outcome { hearers, tries, acknowledged }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DATA: u8 = 0x08;
    const BEACON: u8 = 0x80;
    const BROADCAST: [u8; 6] = [0xff; 6];

    fn outcomes(topology: &Topology, control: u8, receiver: [u8; 6]) -> Vec<Outcome> {
        let frame = [&[control, 0, 0, 0][..], &receiver].concat();
        let mut rng = Rng::with_seed(1);
        (0..10_000).map(|_| transmit(topology, &mut rng, 0, &frame)).collect()
    }

    fn heard_by(radio: usize, outcomes: &[Outcome]) -> usize {
        outcomes.iter().filter(|outcome| outcome.hearers.contains(&radio)).count()
    }

    #[test]
    fn retries_help_the_addressee_most_and_a_bystander_somewhat() {
        let outcomes = outcomes(&Topology::full(3).with_loss(0.5), DATA, addresses::mac(1).0);
        assert_eq!(heard_by(0, &outcomes), 0);
        assert!(heard_by(1, &outcomes).abs_diff(9922) < 40);
        assert!(heard_by(2, &outcomes).abs_diff(6666) < 200);
    }

    #[test]
    fn a_frame_for_a_radio_out_of_range_uses_every_try() {
        let outcome = &outcomes(&Topology::chain(3), DATA, addresses::mac(2).0)[0];
        assert_eq!(outcome, &Outcome { hearers: vec![1], tries: 7, acknowledged: false });
    }

    #[test]
    fn multicast_loss_spares_beacons() {
        let topology = Topology::full(2).with_multicast_loss(1.0);
        assert_eq!(heard_by(1, &outcomes(&topology, DATA, BROADCAST)), 0);
        assert_eq!(heard_by(1, &outcomes(&topology, BEACON, BROADCAST)), 10_000);
    }
}

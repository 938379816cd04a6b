//! Datagrams from outsiders, and nonsense from members.

use proptest::prelude::*;

use super::rig::*;
use crate::wire::*;
use crate::*;

/// Seals records as node 1 of a settled chain would, with counters far ahead of its own.
struct Impostor {
    header: Header,
}

impl Impostor {
    fn of(rig: &mut Rig) -> Self {
        let (header, _) = unsealed(&captured_from(rig, 1));
        Self { header: Header { counter: 1 << 32, lane: Lane::Unicast { to: None }, ..header } }
    }

    fn tell(&mut self, rig: &mut Rig, node: usize, records: &[u8]) {
        self.header.counter += 1;
        let datagram = Envelope::new(&mesh_key()).seal([0; 24], &self.header, records).unwrap();
        rig.nodes[node].handle_datagram(rig.now, address(1), &datagram);
    }
}

fn captured_from(rig: &mut Rig, node: usize) -> Vec<u8> {
    rig.capture = Some(Vec::new());
    rig.run_for(seconds(40));
    let mut frames = rig.capture.take().unwrap().into_iter();
    frames
        .rfind(|(sender, sent)| *sender == node && matches!(sent.to, Destination::Multicast(_)))
        .unwrap()
        .1
        .datagram
}

fn carrier(course: Course, records: Vec<u8>) -> Vec<u8> {
    Carrier { id: [1; 8], trail: route(&[1]), cost: PathCost::NONE, course, records }.to_record()
}

#[test]
fn each_kind_of_bad_datagram_is_dropped_and_counted() {
    let mut rig = Rig::chain(2).settled();
    let good = captured_from(&mut rig, 1);
    let altered = |at: usize| {
        let mut datagram = good.clone();
        datagram[at] ^= 2;
        datagram
    };
    let before = rig.nodes[0].view().mesh.counters();
    for datagram in [
        vec![],
        good[..20].to_vec(),
        vec![0; 2000],
        altered(2),
        altered(5),
        altered(60),
        good.clone(),
    ] {
        rig.nodes[0].handle_datagram(rig.now, address(1), &datagram);
    }
    let expected =
        Counters { malformed: 2, oversized: 1, other_version: 1, forged: 2, replayed: 1, ..before };
    assert_eq!(rig.nodes[0].view().mesh.counters(), expected);
}

#[test]
fn a_recording_does_not_fool_a_node_that_has_restarted() {
    let mut rig = Rig::chain(2);
    rig.capture = Some(Vec::new());
    let mut rig = rig.settled();
    rig.partition(1);
    rig.nodes[0] = rig.boot(0);
    for (_, sent) in rig.capture.take().unwrap().iter().filter(|(sender, _)| *sender == 1) {
        rig.nodes[0].handle_datagram(rig.now, address(1), &sent.datagram);
    }
    assert_eq!(
        (rig.nodes[0].view().mesh.counters().received, rig.nodes[0].view().mesh.member_count()),
        (0, 1)
    );
}

#[test]
fn a_node_with_another_key_learns_nothing() {
    let mut rig = Rig::chain(2);
    rig.nodes[1].handle(rig.now, Event::MeshKey(MeshKey::new([1; 32], None)));
    let mut rig = rig.settled();
    rig.store(0, object(0), Role::Primary);
    assert_eq!(rig.request(1, object(0)), Served::ByOrigin);
    assert!(
        rig.nodes.iter().all(|node| node.view().mesh.counters().received == 0
            && node.view().mesh.counters().forged > 0)
    );
    assert_ne!(rig.nodes[0].view().name_of(&object(0)), rig.nodes[1].view().name_of(&object(0)));
}

#[test]
fn a_member_cannot_speak_in_anothers_name() {
    let mut rig = Rig::chain(2).settled();
    rig.store(0, object(0), Role::Primary);
    let notice = Duplicate { name: rig.nodes[0].view().name_of(&object(0)) };
    let mut impostor = Impostor::of(&mut rig);
    for (signer, segment) in [(7, Segment::Unique), (1, Segment::Duplicate)] {
        let records = identity(signer).sign(&notice).to_record();
        impostor.tell(&mut rig, 0, &carrier(Course::Path(route(&[0])), records));
        assert_eq!(
            (rig.nodes[0].view().segment(&object(0)), rig.nodes[0].view().mesh.counters().forged),
            (Some(segment), 1)
        );
    }
}

#[test]
fn unknown_records_are_skipped_and_relayed_intact() {
    let mut rig = Rig::new(3, Config::default());
    (1..3).for_each(|node| rig.link(0, node, 0.0));
    let mut rig = rig.settled();
    let novelty = vec![200, 0, 3, 1, 2, 3];
    let flood = carrier(Course::Flood { hops: 2, insist: false }, novelty.clone());
    Impostor::of(&mut rig).tell(&mut rig, 0, &[novelty.clone(), flood].concat());
    rig.capture = Some(Vec::new());
    rig.run_for(seconds(1));
    let relayed = rig.capture.iter().flatten().find_map(|(_, sent)| {
        match Envelope::new(&mesh_key()).open(&sent.datagram).unwrap().messages.remove(0) {
            Ok(Message::Carrier(carrier, _)) => Some(carrier),
            _ => None,
        }
    });
    assert_eq!(relayed.unwrap().records, novelty);
    assert_eq!(rig.nodes[0].view().mesh.counters().malformed, 0);
}

#[test]
fn a_crowd_of_identities_fills_the_table_only_to_its_bound() {
    let mut rig = Rig::new(300, Config::default());
    (1..300).for_each(|node| rig.link(0, node, 0.0));
    rig.run_for(seconds(20));
    assert_eq!(rig.nodes[0].view().mesh.neighbours(rig.now).len(), 256);
}

#[test]
fn no_mangled_record_from_a_member_causes_a_panic() {
    let mut rig = Rig::chain(3);
    rig.capture = Some(Vec::new());
    let mut rig = rig.settled();
    rig.store(2, object(0), Role::Primary);
    rig.request(0, object(0));
    rig.request(1, object(1));
    let open = |(_, sent): (usize, Transmit)| unsealed(&sent.datagram).1;
    let samples: Vec<_> = rig
        .capture
        .take()
        .unwrap()
        .into_iter()
        .filter(|(sender, _)| *sender == 1)
        .map(open)
        .collect();
    let state = std::cell::RefCell::new((Impostor::of(&mut rig), rig));

    let edits = proptest::collection::vec((any::<prop::sample::Index>(), any::<u8>()), 1..4);
    let settings =
        ProptestConfig { cases: 20_000, failure_persistence: None, ..Default::default() };
    let seeded = proptest::test_runner::TestRng::deterministic_rng(settings.rng_algorithm);
    proptest::test_runner::TestRunner::new_with_rng(settings, seeded)
        .run(&(prop::sample::select(samples), edits), |(mut records, edits)| {
            for (at, byte) in edits {
                *at.get_mut(&mut records) = byte;
            }
            let (impostor, rig) = &mut *state.borrow_mut();
            impostor.tell(rig, 0, &records);
            rig.run_for(std::time::Duration::from_millis(1));
            Ok(())
        })
        .unwrap();
    assert!(state.borrow().1.nodes[0].view().mesh.counters().malformed > 1000);
}

/// The header, and the records after it.
fn unsealed(datagram: &[u8]) -> (Header, Vec<u8>) {
    let envelope = Envelope::new(&mesh_key());
    let header = envelope.open(datagram).unwrap().header;
    (header, envelope.unseal(datagram).unwrap().split_off(header.to_record().len()))
}

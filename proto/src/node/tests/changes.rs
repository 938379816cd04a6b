//! Reports of changes at origins.

use std::time::Duration;

use super::rig::*;
use crate::object::Version;
use crate::wire::{Carrier, Change, ChangeReport, Course, RecordBody};
use crate::*;

const NEW: Version = Version([9; 16]);

fn told(rig: &Rig) -> Vec<usize> {
    let told = rig.others.iter().filter(|(_, event)| matches!(event, Action::Changed { .. }));
    let mut nodes = Vec::from_iter(told.map(|(node, _)| *node));
    nodes.sort_unstable();
    nodes
}

fn holding_everywhere(rig: Rig) -> Rig {
    let mut rig = rig.settled();
    (0..rig.nodes.len()).for_each(|node| rig.store(node, object(0), Role::Secondary));
    rig
}

#[test]
fn a_report_reaches_each_node_of_a_long_lossy_chain_once_within_a_second() {
    let mut rig = Rig::chain(10);
    rig.multicast_loss = 0.2;
    let mut rig = holding_everywhere(rig);
    rig.nodes[0].report_change(rig.now, &object(0), Some(NEW)).unwrap();
    rig.run_for(seconds(1));
    assert_eq!(told(&rig), Vec::from_iter(1..10));

    // The next node to see that version has no news.
    rig.nodes[5].report_change(rig.now, &object(0), Some(NEW)).unwrap();
    rig.run_for(seconds(200));
    assert_eq!(told(&rig).len(), 9);
    let is_outdated =
        |version, age| rig.nodes[9].view().is_outdated(rig.now, &object(0), version, seconds(age));
    assert!(
        is_outdated(Version([1; 16]), 300)
            && !is_outdated(Version([1; 16]), 100)
            && !is_outdated(NEW, 300)
    );
}

#[test]
fn a_short_absence_or_a_merge_is_caught_up_on_and_a_long_absence_casts_doubt_on_all() {
    for (boundary, absence, all_are_uncertain) in [(3, 20, false), (2, 600, false), (3, 600, true)]
    {
        let mut rig = holding_everywhere(Rig::full(4, Config::default()));
        rig.partition(boundary);
        rig.nodes[0].report_change(rig.now, &object(0), Some(NEW)).unwrap();
        rig.run_for(seconds(absence));
        rig.link_all(0..4);
        rig.run_for(seconds(30));
        assert_eq!(told(&rig), [1, 2, 3]);
        assert_eq!(rig.others.contains(&(3, Action::Returned)), all_are_uncertain);
        assert!(!rig.others.contains(&(0, Action::Returned)));
    }
}

#[test]
fn a_node_that_was_away_offers_its_changeable_copies_only_to_be_confirmed() {
    let mut rig = Rig::new(2, Config::default());
    for (number, fresh_for) in [(0, seconds(86_400)), (1, Duration::MAX)] {
        rig.store(0, object(number), Role::Primary);
        let holding = Holding { fresh_until: rig.now + fresh_for, ..holding(object(number)) };
        rig.nodes[0].handle(rig.now, Event::Holding(object(number), Some(holding)));
    }
    rig.run_for(seconds(120));
    rig.link(0, 1, 0.0);
    rig.run_for(seconds(30));
    let search = rig.nodes[1].search(rig.now, want(object(0)));
    assert!(matches!(rig.outcome(search), Finding::Nobody { stale, .. } if stale.len() == 1));
    assert_eq!(rig.request(1, object(1)), Served::ByPeer);
}

/// Node 0 floods reports of 2,000 held objects in 20 s, each made by `sign`. Returns how many count.
fn believed(sign: impl Fn(usize, &Change) -> Signed<Change>) -> usize {
    let mut rig = Rig::full(2, Config::default()).settled();
    for number in 0..2000 {
        rig.store(1, object(number), Role::Primary);
        let name = rig.nodes[0].view().name_of(&object(number));
        let change =
            sign(number, &Change { resource: name, variant: name, version: None, nonce: [0; 8] });
        let records = ChangeReport { change, age_millis: 0 }.to_record();
        let course = Course::Flood { hops: 2, insist: false };
        let carrier = Carrier {
            id: (number as u64).to_le_bytes(),
            trail: route(&[0]),
            cost: PathCost::NONE,
            course,
            records,
        };
        rig.nodes[0].say(&carrier.to_record());
        rig.run_for(Duration::from_millis(10));
    }
    assert!(rig.nodes[1].census(256).iter().all(|(_, size, bound)| size <= bound));
    told(&rig).len()
}

#[test]
fn a_flood_of_reports_is_cut_short_however_many_keys_sign_it_and_a_forged_one_counts_for_nothing() {
    assert!((64..=66).contains(&believed(|_, change| identity(0).sign(change))));
    assert!((256..=276).contains(&believed(|number, change| identity(number + 2).sign(change))));
    let forge = |_, change: &Change| {
        let mut bytes = codec::encode(&identity(0).sign(change));
        bytes[..32].copy_from_slice(&identity(7).id().0);
        codec::decode(&bytes).unwrap()
    };
    assert_eq!(believed(forge), 0);
}

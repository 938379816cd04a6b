//! Communities, presence and batteries.

use super::rig::*;
use crate::wire::{Contacts, RecordBody};
use crate::*;

fn with_policy(policy: PolicyName, objects: u64) -> Config {
    Config { policy, capacity: objects * SIZE, ..Config::default() }
}

/// Two groups of four stay together. Now and then one node visits one of the other group.
fn two_communities() -> Rig {
    let mut rig = Rig::new(
        8,
        Config {
            tolerable_delay: seconds(100),
            max_hops: 1,
            ..with_policy(PolicyName::Community, 10)
        },
    );
    rig.link_all(0..4);
    rig.link_all(4..8);
    for visit in 0..8 {
        rig.link(visit % 4, 4 + visit / 2, 0.0);
        rig.run_for(seconds(30));
        rig.partition(4);
        rig.run_for(seconds(200));
    }
    rig
}

fn community_of(rig: &Rig, node: usize) -> Vec<usize> {
    (0..8)
        .filter(|&other| rig.nodes[node].view().is_in_community(&identity(other).id()).unwrap())
        .collect()
}

#[test]
fn nodes_find_their_community_and_a_liar_cannot_join_it_or_fill_their_memory() {
    let mut rig = two_communities();
    assert_eq!((community_of(&rig, 0), community_of(&rig, 5)), (vec![1, 2, 3], vec![4, 6, 7]));

    rig.link(0, 7, 0.0);
    rig.run_for(seconds(20));
    for round in 0..1000u32 {
        let made_up = (0..44).map(|number| Tag((round * 64 + number).to_be_bytes()));
        let boast = Contacts(
            route(&[0, 1, 2, 3]).into_iter().chain(made_up).map(|tag| (tag, 255)).collect(),
        );
        rig.nodes[7].say(&identity(7).sign(&boast).to_record());
        rig.run_for(seconds(1) / 20);
    }
    assert_eq!(community_of(&rig, 0), [1, 2, 3]);
    assert!(rig.nodes[0].census(256).iter().all(|(_, size, bound)| size <= bound));
}

#[test]
fn a_community_keeps_the_best_objects_everywhere_and_the_next_once() {
    let mut rig =
        Rig::full(4, Config { beta: 0.6, ..with_policy(PolicyName::Community, 20) }).settled();
    let zipf = Zipf::new(300);
    for _ in 0..6000 {
        let (node, number) = (rig.random.usize(..4), zipf.draw(&mut rig.random));
        rig.request(node, object(number));
    }
    let copies = |number| (0..4).filter(|&node| rig.holds(node, object(number))).count();
    assert_eq!([0, 1, 2].map(copies), [4; 3]);
    let (once, oftener) = (
        (20..300).filter(|&it| copies(it) == 1).count(),
        (20..300).filter(|&it| copies(it) > 1).count(),
    );
    assert!(once >= 20 && oftener <= 2, "{once} once, {oftener} more often");
}

#[test]
fn hamlet_evicts_what_is_common_nearby() {
    let mut rig = Rig::full(3, with_policy(PolicyName::Presence, 3)).settled();
    (0..3).for_each(|number| assert_eq!(rig.request(0, object(number)), Served::ByOrigin));
    rig.request(1, object(2));
    rig.request(0, object(3));
    assert_eq!([0, 1, 2, 3].map(|number| rig.holds(0, object(number))), [true, true, false, true]);
}

#[test]
fn hamlet_drops_a_copy_the_sooner_the_more_are_near_but_never_a_pinned_one() {
    let config = Config {
        presence_drops: true,
        presence_time: seconds(1000),
        ..with_policy(PolicyName::Presence, 100)
    };
    let mut rig = Rig::full(3, config).settled();
    rig.overhearing = true;
    rig.nodes[0].handle(rig.now, Event::Pins([object(1)].into()));
    rig.request(0, object(1));
    for node in 0..3 {
        rig.request(node, object(0));
        rig.run_for(seconds(10));
    }
    rig.run_for(seconds(100));
    assert_eq!(rig.evicted, [(2, object(0))]);
    rig.run_for(seconds(2000));
    assert_eq!(rig.evicted, [2, 0, 1].map(|node| (node, object(0))));
}

#[test]
fn gd_lu_gives_up_first_what_changes_most() {
    let mut rig = Rig::new(1, with_policy(PolicyName::Energy, 3));
    (0..15).for_each(|turn| _ = rig.request(0, object(turn % 3)));
    (0..5).for_each(|_| rig.nodes[0].report_change(rig.now, &object(2), None).unwrap());
    rig.request(0, object(3));
    assert_eq!([0, 1, 2, 3].map(|number| rig.holds(0, object(number))), [true, true, false, true]);
}

#[test]
fn a_low_battery_serves_and_relays_as_a_last_resort_and_a_critical_one_not_at_all() {
    let mut rig = Rig::full(3, Config::default()).settled();
    [1, 2].into_iter().for_each(|node| rig.store(node, object(0), Role::Secondary));
    rig.store(1, object(1), Role::Primary);
    rig.run_for(seconds(5));
    let holders = |rig: &mut Rig, number| {
        Vec::from_iter(rig.find(0, want(object(number))).0.into_iter().flat_map(|it| it.route))
    };
    rig.nodes[1].handle(rig.now, Event::Power(Power::Low));
    assert_eq!((holders(&mut rig, 0), holders(&mut rig, 1)), (route(&[2]), route(&[1])));
    let name = rig.nodes[1].view().name_of(&object(0));
    assert!(!rig.nodes[1].wants_unasked(rig.now, &name, 1));
    rig.nodes[1].handle(rig.now, Event::Power(Power::Critical));
    assert_eq!(holders(&mut rig, 1), []);

    // Of two relays, the one on the mains does the work while it can.
    let mut rig = Rig::full(4, Config::default());
    rig.unlink(0, 3);
    let mut rig = rig.settled();
    (0..12).for_each(|number| rig.store(3, object(number), Role::Primary));
    rig.run_for(seconds(5));
    rig.nodes[1].handle(rig.now, Event::Power(Power::Low));
    assert!((0..10).all(|number| holders(&mut rig, number) == route(&[2, 3])));
    rig.nodes[2].handle(rig.now, Event::Power(Power::Critical));
    assert_eq!(holders(&mut rig, 10), route(&[1, 3]));
}

//! The search scheme `index`.

use std::time::Duration;

use super::rig::*;
use crate::wire::{IndexNews, Listed, Listing, RecordBody};
use crate::*;

/// What a search finds, and the datagrams and the time that it takes.
pub(super) fn cost(rig: &mut Rig, node: usize, number: usize) -> (Option<Vec<Tag>>, u64, Duration) {
    let before = rig.datagrams_sent();
    let (sources, took) = rig.find(node, want(object(number)));
    (sources.into_iter().next().map(|it| it.route), rig.datagrams_sent() - before, took)
}

#[test]
fn a_miss_goes_straight_to_the_nearest_holder_or_at_once_to_the_origin() {
    let mut rig = Rig::grid(4, 4, Config::default());
    [3, 15].into_iter().for_each(|node| rig.store(node, object(0), Role::Primary));
    let mut rig = rig.settled();
    let (found, datagrams, _) = cost(&mut rig, 0, 0);
    assert!(found == Some(route(&[1, 2, 3])) && datagrams <= 9, "{found:?} by {datagrams}");
    for number in 1..20 {
        let (found, datagrams, took) = cost(&mut rig, 5, number);
        assert!(
            found.is_none() && datagrams <= 16 && took.as_millis() < 10,
            "{datagrams} in {took:?}"
        );
    }

    // The farther copy was hidden behind the nearer one.
    rig.nodes[3].handle(rig.now, Event::Removed(object(0)));
    rig.run_for(seconds(30));
    assert_eq!(cost(&mut rig, 0, 0).0.unwrap().len(), 6);
}

#[test]
fn a_copy_is_found_before_the_index_has_spread_and_a_wrong_entry_costs_one_round_trip() {
    let mut rig = Rig::chain(6).settled();
    for number in 0..20 {
        assert_eq!(
            [5, 0].map(|node| rig.request(node, object(number))),
            [Served::ByOrigin, Served::ByPeer]
        );
    }
    rig.store(5, object(99), Role::Primary);
    rig.run_for(seconds(60));
    let (_, _, plain_miss) = cost(&mut rig, 0, 98);
    rig.nodes[5].handle(rig.now, Event::Removed(object(99)));
    let (found, _, took) = cost(&mut rig, 0, 99);
    assert!(found.is_none() && took <= plain_miss + Duration::from_millis(14), "{took:?}");
}

#[test]
fn lost_updates_are_repaired_and_a_newcomer_catches_up() {
    let mut rig = Rig::chain(5);
    rig.unlink(3, 4);
    rig.multicast_loss = 0.3;
    for number in 0..2000 {
        rig.store(number % 2, object(number), Role::Primary);
        if number % 4 == 3 {
            rig.nodes[1].handle(rig.now, Event::Removed(object(number - 2)));
            rig.run_for(seconds(1) / 10);
        }
    }
    rig.link(3, 4, 0.0);
    rig.run_for(seconds(300));
    assert!(
        rig.nodes.iter().all(|node| node.view().directory_size() == 1500
            && node.view().trusts_its_directory(rig.now))
    );
    assert!((0..100).all(|number| cost(&mut rig, 4, number).0.is_some() == (number % 4 != 1)));

    rig.isolate(0);
    rig.run_for(seconds(500));
    assert_eq!(rig.nodes[4].view().directory_size(), 500);
}

#[test]
fn of_many_that_miss_together_one_fetches() {
    let mut rig = Rig::grid(4, 4, Config::default()).settled();
    rig.multicast_loss = 0.2;
    for number in 0..30 {
        let findings = rig.crowd(0..16, object(number));
        assert_eq!(
            findings.iter().filter(|it| matches!(it, Finding::Nobody { .. })).count(),
            1,
            "{findings:?}"
        );
    }
}

#[test]
fn a_small_object_is_announced_less_far_and_then_sought_by_the_ring() {
    let mut rig = Rig::grid(8, 8, Config { max_hops: 14, ..Config::default() }).settled();
    for (node, number, size) in [(0, 0, 10), (0, 1, 100_000), (63, 2, 10)] {
        let (key, role) = (object(number), Role::Primary);
        rig.nodes[node].place(rig.now, Placement { key, role, size, final_size: size });
        rig.nodes[node].handle(rig.now, Event::Holding(key, Some(holding(key))));
    }
    rig.run_for(seconds(200));
    assert_eq!([1, 63].map(|node| rig.nodes[node].view().directory_size()), [2, 2]);
    assert!(cost(&mut rig, 63, 0).0.is_some());
}

#[test]
fn members_with_different_schemes_share_by_the_ring() {
    let mut rig = Rig::chain(5);
    for (node, scheme) in [(3, SearchScheme::Ring), (4, SearchScheme::Region)] {
        rig.config.scheme = scheme;
        rig.nodes[node] = rig.boot(node);
    }
    (0..5).for_each(|node| rig.store(node, object(node), Role::Primary));
    let mut rig = rig.settled();
    assert!(rig.nodes.iter().all(|node| !node.view().trusts_its_directory(rig.now)));
    assert!((0..5).all(|node| {
        (0..5).all(|number| number == node || cost(&mut rig, node, number).0.is_some())
    }));
}

#[test]
fn a_member_that_announces_without_end_fills_a_bounded_table_and_hides_nothing() {
    let mut rig = Rig::chain(3).settled();
    for batch in 0..1000u64 {
        let state = Listed::At { hops: 0, radius: 1 };
        let listing = |number: u64| Listing {
            stub: codec::prefix(blake3::hash(&number.to_le_bytes()).as_bytes()),
            holder: Tag([1; 4]),
            state,
        };
        let listings = (batch * 80..batch * 80 + 80).map(listing).collect();
        rig.nodes[0]
            .say(&IndexNews { after: batch, to: batch + 1, told: batch + 1, listings }.to_record());
        rig.run_for(Duration::from_millis(2));
    }
    rig.store(2, object(0), Role::Primary);
    rig.run_for(seconds(60));
    assert_eq!(rig.nodes[1].view().directory_size(), 65_536);
    assert!(cost(&mut rig, 0, 0).0.is_some());
}

#[test]
fn a_neighbour_that_is_hardly_ever_heard_is_not_waited_for() {
    for seed in 0..20 {
        let mut rig = Rig::grid(3, 3, Config::default());
        rig.random.seed(seed);
        [(0, 8), (2, 6), (1, 7), (3, 5)].into_iter().for_each(|(a, b)| rig.link(a, b, 0.9));
        (0..9).for_each(|node| rig.store(node, object(node), Role::Primary));
        rig.run_for(seconds(70));
        // One that is met only now is given its time.
        let trusting = (0..40).map(|_| {
            rig.run_for(seconds(1));
            Vec::from_iter(rig.nodes.iter().map(|node| node.view().trusts_its_directory(rig.now)))
        });
        let trusting = Vec::from_iter(trusting);
        assert!((0..9).all(|node| trusting.iter().any(|all| all[node])), "seed {seed}");
    }
}

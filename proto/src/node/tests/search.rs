//! Ring search, the election of a fetcher, and what bystanders learn.

use std::time::Duration;

use super::rig::*;
use crate::*;

const UNTIL_LINKS_ARE_MEASURED: Duration = Duration::from_secs(1200);

#[test]
fn a_holder_is_found_as_far_as_max_hops_and_no_farther() {
    let mut rig = Rig::chain_of(8, by_ring()).settled();
    (6..8).for_each(|node| rig.store(node, object(node), Role::Primary));
    assert_eq!(rig.find(0, want(object(6))).0[0].route, route(&[1, 2, 3, 4, 5, 6]));
    assert_eq!(rig.find(0, want(object(7))).0, []);
}

#[test]
fn with_no_member_in_range_there_is_no_wait() {
    let mut rig = Rig::new(1, by_ring()).settled();
    assert_eq!(rig.find(0, want(object(0))), (Vec::new(), Duration::ZERO));
}

#[test]
fn under_loss_misses_are_quick_and_copies_are_found() {
    let mut rig = Rig::full(8, by_ring());
    rig.multicast_loss = 0.1;
    let mut rig = rig.settled();
    let mut delays: Vec<_> = (0..101).map(|n| rig.find(0, want(object(n))).1).collect();
    delays.sort();
    assert!(delays[50] <= Duration::from_millis(50), "{:?}", delays[50]);

    let found = (1000..2000).filter(|&n| {
        rig.store(1 + n % 7, object(n), Role::Primary);
        rig.request(0, object(n)) == Served::ByPeer
    });
    assert!(found.count() >= 995);
}

#[test]
fn a_new_link_that_has_been_lucky_is_not_taken_for_perfect() {
    let mut rig = Rig::chain_of(3, by_ring());
    rig.run_for(seconds(5));
    rig.multicast_loss = 1.0;
    rig.store(2, object(0), Role::Primary);
    assert_eq!(rig.request(0, object(0)), Served::ByPeer);
}

#[test]
fn the_wait_grows_when_an_access_point_delays_multicast() {
    let mut rig = Rig::chain_of(2, by_ring());
    rig.multicast_delay = Duration::from_millis(200);
    rig.run_for(UNTIL_LINKS_ARE_MEASURED);
    let served = [0, 1, 2].map(|n| {
        rig.store(1, object(n), Role::Primary);
        rig.run_for(seconds(1));
        rig.request(0, object(n))
    });
    assert_eq!(served, [Served::ByOrigin, Served::ByPeer, Served::ByPeer]);
}

#[test]
fn where_all_hear_all_nobody_forwards() {
    let mut rig = Rig::full(10, by_ring());
    rig.run_for(UNTIL_LINKS_ARE_MEASURED);
    rig.capture = Some(Vec::new());
    let before = rig.datagrams_sent();
    rig.find(0, Want { will_fetch: false, ..want(object(0)) });
    let own = rig.capture.iter().flatten().filter(|(sender, _)| *sender == 0).count();
    assert_eq!((own, rig.datagrams_sent() - before), (3, 3));
}

#[test]
fn a_holder_in_range_is_read_directly_though_the_query_came_round_about() {
    let mut rig = Rig::new(4, by_ring());
    rig.link_all(0..3);
    // So that node 1 has a reason to forward.
    rig.link(1, 3, 0.0);
    let mut rig = rig.settled();
    rig.store(0, object(0), Role::Primary);
    rig.link_one_way(2, 0, 1.0);
    let (sources, _) = rig.find(2, want(object(0)));
    assert_eq!(sources[0].route, route(&[0]));
}

#[test]
fn the_last_provider_is_asked_first() {
    let mut rig = Rig::chain_of(6, by_ring()).settled();
    (0..2).for_each(|n| rig.store(5, object(n), Role::Primary));
    let (sources, by_rings) = rig.find(0, want(object(0)));
    rig.nodes[0].handle(rig.now, Event::Transferred(sources[0].clone(), SIZE, seconds(1)));
    let (sources, directly) = rig.find(0, want(object(1)));
    assert!(!sources.is_empty() && directly * 5 < by_rings, "{directly:?} against {by_rings:?}");
}

#[test]
fn a_partial_holder_answers_for_its_chunks_only() {
    let mut rig = Rig::chain_of(3, by_ring()).settled();
    (1..3).for_each(|node| rig.store(node, object(0), Role::Secondary));
    let mut part = ChunkSet::default();
    part.insert(0);
    rig.nodes[1].handle(
        Time::START,
        Event::Holding(object(0), Some(Holding { part: Some(part.into()), ..holding(object(0)) })),
    );
    assert_eq!(rig.find(0, want(object(0))).0[0].route, route(&[1]));
    assert_eq!(rig.find(0, Want { chunks: 1..9, ..want(object(0)) }).0[0].route, route(&[1, 2]));
}

#[test]
fn a_stale_copy_is_reported_but_does_not_end_the_search() {
    let mut rig = Rig::chain_of(2, by_ring()).settled();
    rig.store(1, object(0), Role::Primary);
    rig.nodes[1].handle(
        Time::START,
        Event::Holding(object(0), Some(Holding { fresh_until: rig.now, ..holding(object(0)) })),
    );
    let id = rig.nodes[0].search(rig.now, want(object(0)));
    assert!(matches!(rig.outcome(id), Finding::Nobody { stale, .. } if stale.len() == 1));
}

#[test]
fn a_holder_beyond_an_avoided_one_is_found() {
    let mut rig = Rig::chain_of(3, by_ring()).settled();
    (1..3).for_each(|node| rig.store(node, object(0), Role::Secondary));
    let (sources, _) = rig.find(0, Want { avoid: vec![identity(1).id()], ..want(object(0)) });
    assert_eq!(sources[0].route, route(&[1, 2]));
}

/// How many nodes end up fetching when all miss within `spread` of each other.
fn fetchers(rig: &mut Rig, key: ObjectKey, spread: Duration) -> usize {
    let count = rig.nodes.len();
    let mut searches = Vec::new();
    for node in 0..count {
        searches.push(rig.nodes[node].search(rig.now, want(key)));
        rig.run_for(spread / count as u32);
    }
    rig.run_for(seconds(3));
    searches
        .iter()
        .enumerate()
        .for_each(|(node, &id)| rig.nodes[node].handle(rig.now, Event::SearchEnded(id)));
    searches.iter().filter(|id| matches!(rig.findings[id][..], [Finding::Nobody { .. }])).count()
}

#[test]
fn nodes_that_miss_together_elect_one_fetcher() {
    let mut crowd = Rig::full(30, by_ring());
    crowd.multicast_loss = 0.2;
    for mut rig in [crowd.settled(), Rig::chain_of(6, by_ring()).settled()] {
        for round in 0..30 {
            let spread = Duration::from_millis([0, 20, 200][round % 3]);
            assert_eq!(fetchers(&mut rig, object(round), spread), 1, "round {round}");
        }
    }
}

#[test]
fn after_a_fetcher_has_left_the_node_farthest_behind_takes_over() {
    let mut rig = Rig::full(3, Config::default()).settled();
    let searches = [0, 1, 2].map(|node| {
        let chunks = [7, 5, 6][node]..64;
        rig.nodes[node].search(rig.now, Want { chunks, ..want(object(0)) })
    });
    let fetches = searches.map(|id| matches!(rig.outcome(id), Finding::Nobody { .. }));
    assert_eq!(fetches, [false, true, false]);
}

#[test]
fn overheard_answers_tell_of_copies_and_cancel_forwarding() {
    for overhearing in [false, true] {
        // 0 asks through 1 and 2. Both 3, which holds it, and 4 hear that; 4 could tell 5.
        let mut rig = Rig::new(6, by_ring());
        [0..2, 1..3, 2..5, 4..6].into_iter().for_each(|nodes| rig.link_all(nodes));
        rig.overhearing = overhearing;
        let mut rig = rig.settled();
        rig.store(3, object(0), Role::Primary);
        assert_eq!(rig.request(0, object(0)), Served::ByPeer);
        let bystander = &rig.nodes[4];
        assert_eq!(bystander.view().known_copies(), usize::from(overhearing));
        assert_eq!(bystander.view().mesh.counters().forwards_cancelled > 0, overhearing);
    }
}

#[test]
fn only_a_member_that_shares_its_uplink_offers_it() {
    let mut rig = Rig::chain_of(3, by_ring()).settled();
    rig.nodes[2].handle(rig.now, Event::SharesUplink(true));
    let id = rig.nodes[0].search_for_name(rig.now, Name::UPLINK, Vec::new());
    assert!(
        matches!(rig.outcome(id), Finding::Sources(found) if found.len() == 1 && found[0].route == route(&[1, 2]))
    );
}

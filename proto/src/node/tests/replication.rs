//! Replicas placed ahead of demand.

use super::rig::*;
use crate::*;

const PERIOD: u64 = 600;

/// A chain of eight, whose two ends want the objects 0 to 3, and 4 to 7, and keep none by themselves.
fn mesh(scheme: ReplicationScheme) -> Rig {
    let replication =
        Replicating { scheme, period: seconds(PERIOD), share: 0.5, ..Replicating::default() };
    let mut rig =
        Rig::chain_of(8, Config { replication, capacity: 8 * SIZE, ..Config::default() }).settled();
    rig.multicast_loss = 0.2;
    for (node, number) in
        [0, 1, 6, 7].into_iter().flat_map(|node| (0..4).map(move |it| (node, node / 6 * 4 + it)))
    {
        (0..5).for_each(|_| _ = rig.request(node, object(number)));
        rig.nodes[node].handle(rig.now, Event::Removed(object(number)));
    }
    rig
}

/// The objects that each node is to fetch.
fn placed(rig: &mut Rig) -> Vec<Vec<usize>> {
    let of = |node: &mut Node| {
        let names =
            Vec::from_iter(std::iter::from_fn(|| node.next_replica(rig.now)).map(|it| it.name));
        (0..8).filter(|&number| names.contains(&node.view().name_of(&object(number)))).collect()
    };
    rig.nodes.iter_mut().map(of).collect()
}

#[track_caller]
fn assert_near_their_readers(placed: &[Vec<usize>]) {
    let has =
        |nodes: std::ops::Range<usize>, number| placed[nodes].iter().any(|it| it.contains(&number));
    assert!((0..4).all(|number| has(0..2, number) && has(6..8, number + 4)), "{placed:?}");
    assert!(placed.iter().all(|objects| objects.len() <= 4));
}

fn managers(rig: &Rig) -> Vec<usize> {
    (0..8).filter(|&node| rig.nodes[node].view().duty().is_manager).collect()
}

#[test]
fn one_manager_is_elected_and_replicas_go_where_they_are_wanted() {
    for scheme in [ReplicationScheme::Tree, ReplicationScheme::Flat] {
        let mut rig = mesh(scheme);
        rig.run_for(seconds(PERIOD));
        assert_eq!(managers(&rig).len(), 1);
        assert!(rig.nodes.iter().filter(|node| node.view().duty().partitions > 0).count() >= 4);
        assert_near_their_readers(&placed(&mut rig));
    }
}

#[test]
fn a_manager_or_a_delegate_that_dies_in_mid_round_is_replaced() {
    for (scheme, victim) in [ReplicationScheme::Tree, ReplicationScheme::Flat]
        .into_iter()
        .flat_map(|it| (2..6).map(move |victim| (it, victim)))
    {
        let mut rig = mesh(scheme);
        // No node in the middle is the only way between the ends.
        rig.link(0, 7, 0.0);
        while rig.nodes[victim].view().duty().partitions == 0
            && rig.now < Time::START + seconds(PERIOD + 15)
        {
            rig.run_for(seconds(1));
        }
        rig.isolate(victim);
        rig.run_for(seconds(120));
        assert_near_their_readers(&placed(&mut rig));
    }
}

#[test]
fn no_order_takes_a_node_past_its_share_or_its_budget() {
    let replication = Replicating { share: 0.5, budget: 3 * SIZE, ..Replicating::default() };
    let mut rig = Rig::new(1, Config { replication, capacity: 10 * SIZE, ..Config::default() });
    let (now, node) = (rig.now, &mut rig.nodes[0]);
    let mut fetched = 0;
    for round in 0..10 {
        let orders = Vec::from_iter(
            (0..20).map(|number| (node.view().name_of(&object(round * 20 + number)), SIZE)),
        );
        assert_eq!(node.order_replicas(now, &orders).len(), 15);
        fetched += std::iter::from_fn(|| node.next_replica(now)).count();
    }
    assert_eq!(fetched, 3);

    // What has come stays, whatever else is wanted more.
    rig.store(0, object(180), Role::Secondary);
    (0..200).for_each(|number| _ = rig.request(0, object(number % 20)));
    assert!(
        rig.nodes[0].view().is_replica(&object(180))
            && rig.nodes[0].view().used_bytes() <= 10 * SIZE
    );
}

#[test]
fn no_replica_goes_to_a_far_member_that_never_asks_though_the_askers_have_no_more_room() {
    for scheme in [ReplicationScheme::Tree, ReplicationScheme::Flat] {
        let replication =
            Replicating { scheme, period: seconds(PERIOD), share: 0.5, ..Replicating::default() };
        let config = Config { replication, capacity: 8 * SIZE, ..Config::default() };
        let mut rig = Rig::chain_of(8, config).settled();
        for (node, number) in (0..2).flat_map(|node| (0..8).map(move |number| (node, number))) {
            (0..5).for_each(|_| _ = rig.request(node, object(number)));
            rig.nodes[node].handle(rig.now, Event::Removed(object(number)));
        }
        rig.run_for(seconds(PERIOD));
        let placed = placed(&mut rig);
        assert!(placed[..2].iter().all(|objects| objects.len() == 4), "{placed:?}");
        assert!(placed[2..].iter().all(Vec::is_empty), "{placed:?}");
    }
}

//! Membership and link quality.

use super::rig::*;
use crate::*;

fn member_counts(rig: &Rig) -> Vec<u32> {
    rig.nodes.iter().map(|node| node.view().mesh.member_count()).collect()
}

#[test]
fn a_node_without_a_key_sends_nothing() {
    let mut node = Node::new(&Config::default(), identity(0), &[0; 32]);
    node.handle(Time::START, Event::Interfaces(vec![1]));
    let id = node.search(Time::START, want(object(0)));
    node.handle_timeout(Time::START + seconds(100));
    assert!(node.poll_transmit().is_none() && node.poll_timeout().is_none());
    assert_eq!(
        node.poll_action(),
        Some(Action::Found(id, Finding::Nobody { stale: Vec::new(), later: None }))
    );
}

#[test]
fn members_are_counted_through_a_partition_and_a_merge() {
    let mut rig = Rig::chain(5);
    rig.run_for(seconds(2));
    assert_eq!(member_counts(&rig), [5; 5]);
    rig.partition(2);
    rig.run_for(seconds(70));
    assert_eq!(member_counts(&rig), [2, 2, 3, 3, 3]);
    rig.link(1, 2, 0.0);
    rig.run_for(seconds(30));
    assert_eq!(member_counts(&rig), [5; 5]);
}

#[test]
fn the_size_of_a_large_mesh_is_estimated() {
    let mut rig = Rig::new(200, Config::default());
    (1..200).for_each(|node| rig.link(node, (node - 1) / 6, 0.0));
    rig.run_for(seconds(10));
    assert!(
        member_counts(&rig).iter().all(|count| (150..260).contains(count)),
        "{:?}",
        member_counts(&rig)
    );
}

#[test]
fn two_nodes_know_each_other_as_soon_as_one_lifts_its_ban() {
    for ignored_for in (100..4000).step_by(130).map(std::time::Duration::from_millis) {
        let mut rig = Rig::chain(2);
        rig.nodes[0].handle(rig.now, Event::Banned([identity(1).id()].into()));
        rig.run_for(ignored_for);
        rig.nodes[0].handle(rig.now, Event::Banned([].into()));
        while member_counts(&rig)[0] == 1 {
            rig.run_for(std::time::Duration::from_millis(1));
        }
        rig.run_for(std::time::Duration::from_millis(5));
        assert_eq!(member_counts(&rig), [2, 2], "after {ignored_for:?}");
    }
}

#[test]
fn a_restart_and_a_goodbye_are_noticed_at_once() {
    let mut rig = Rig::chain(2).settled();
    rig.nodes[1] = rig.boot(1);
    rig.store(1, object(0), Role::Primary);
    rig.run_for(seconds(1));
    assert_eq!(rig.request(0, object(0)), Served::ByPeer);
    rig.nodes[1].handle(rig.now, Event::Stopping);
    rig.run_for(std::time::Duration::from_millis(1));
    assert_eq!(rig.nodes[0].view().mesh.member_count(), 1);
}

#[test]
fn idle_nodes_send_under_a_hundred_bytes_a_second() {
    const IPV6_UDP_ETHERNET: u64 = 62;
    let mut rig = Rig::full(30, Config::default());
    rig.multicast_loss = 0.2;
    rig.run_for(seconds(300));
    let on_air = |node: &Node| {
        node.view().mesh.counters().sent_bytes
            + node.view().mesh.counters().sent * IPV6_UDP_ETHERNET
    };
    let before: Vec<_> = rig.nodes.iter().map(on_air).collect();
    rig.run_for(seconds(600));
    for (node, before) in rig.nodes.iter().zip(before) {
        assert!((on_air(node) - before) / 600 < 100, "{} bytes", on_air(node) - before);
        assert_eq!(node.view().mesh.member_count(), 30);
    }
}

#[test]
fn etx_follows_the_loss_of_a_link() {
    let mut rig = Rig::new(2, Config::default());
    rig.link(0, 1, 0.3);
    rig.run_for(seconds(2000));
    let cost = rig.nodes[0].view().mesh.neighbours(rig.now)[0].cost;
    assert!((1.6..2.6).contains(&cost.etx) && (0.38..0.62).contains(&cost.ml), "{cost:?}");
}

#[test]
fn two_good_links_beat_a_bad_one_unless_hops_are_the_metric() {
    for (metric, expected) in [
        (Metric::Etx, &[1, 2][..]),
        (Metric::Ett, &[1, 2]),
        (Metric::Ml, &[1, 2]),
        (Metric::Hops, &[2]),
    ] {
        let mut rig = Rig::full(3, Config { metric, ..Config::default() });
        rig.link(0, 2, 0.65);
        rig.run_for(seconds(1000));
        rig.store(2, object(0), Role::Primary);
        assert_eq!(rig.find(0, want(object(0))).0[0].route, route(expected), "{metric:?}");
    }
}

#[test]
fn under_ett_the_faster_holder_comes_first() {
    let mut rig = Rig::full(3, Config { metric: Metric::Ett, ..Config::default() }).settled();
    (1..3).for_each(|node| rig.store(node, object(0), Role::Secondary));
    let (sources, _) = rig.find(0, want(object(0)));
    rig.nodes[0].handle(rig.now, Event::Transferred(sources[0].clone(), 1 << 20, seconds(10)));
    rig.nodes[0].handle(rig.now, Event::Transferred(sources[1].clone(), 1 << 20, seconds(1)));
    assert_eq!(rig.find(0, want(object(0))).0[0].node, sources[1].node);
}

#[test]
fn a_configured_peer_is_found_and_kept_without_multicast() {
    let mut rig = Rig::chain(3);
    rig.multicast_loss = 1.0;
    rig.nodes[1].handle(rig.now, Event::Peers(vec![address(0), address(2)]));
    rig.run_for(seconds(600));
    rig.store(2, object(0), Role::Primary);
    assert_eq!(rig.request(0, object(0)), Served::ByPeer);
}

#[test]
fn a_banned_member_is_not_heard_even_through_a_relay() {
    let mut rig = Rig::chain(3).settled();
    (1..3).for_each(|node| rig.store(node, object(node), Role::Primary));
    rig.nodes[0].handle(rig.now, Event::Banned([identity(2).id()].into()));
    assert_eq!(rig.request(0, object(2)), Served::ByOrigin);
    rig.nodes[0].handle(rig.now, Event::Banned([identity(1).id()].into()));
    rig.run_for(seconds(30));
    assert_eq!(rig.request(0, object(1)), Served::ByOrigin);
    assert!(rig.nodes[0].view().mesh.counters().banned > 0);
}

#[test]
fn a_neighbour_counts_as_deaf_only_after_many_multicasts() {
    let mut rig = Rig::full(2, Config::default()).settled();
    let hears = |rig: &Rig| rig.nodes[0].view().mesh.hears_multicast(identity(1).id().tag());
    assert_eq!(hears(&rig), Some(true));
    rig.multicast_loss = 1.0;
    rig.nodes[0] = rig.boot(0);
    rig.run_for(seconds(30));
    assert_eq!(hears(&rig), None);
    rig.run_for(seconds(1200));
    assert_eq!(hears(&rig), Some(false));
}

#[test]
fn every_member_learns_what_all_have_served_over_lossy_hops_and_after_a_restart() {
    let mut rig = Rig::chain(6);
    (0..5).for_each(|node| rig.link(node, node + 1, 0.3));
    let knows_all = |rig: &Rig, times: u64| {
        (0..6).all(|node| {
            let others: u64 = (1..=6).filter(|it| *it != node as u64 + 1).sum();
            rig.nodes[node].view().served_by_others() == [others * times, 0, 5]
        })
    };
    for times in [1, 1000] {
        (0..6).for_each(|node| {
            rig.nodes[node].handle(rig.now, Event::Served([(node as u64 + 1) * times, 0, 1]))
        });
        rig.run_for(seconds(180));
        assert!(knows_all(&rig, times));
    }
    rig.nodes[0] = rig.boot(0);
    rig.run_for(seconds(180));
    assert!(knows_all(&rig, 1000));
}

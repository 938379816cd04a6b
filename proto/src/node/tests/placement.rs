//! Split Cache, on one node and across a mesh.

use std::time::Duration;

use super::rig::*;
use crate::*;

fn config(objects: u64, lambda: Lambda, beta: f64) -> Config {
    Config {
        capacity: objects * SIZE,
        policy: PolicyName::Split,
        lambda,
        beta,
        ..Config::default()
    }
}

/// A lone node's answer to an object that has been asked for `requests` times.
fn offer(
    node: &mut Node,
    number: usize,
    requests: usize,
    role: Role,
    objects: u64,
) -> Option<Vec<ObjectKey>> {
    let (key, size) = (object(number), objects * SIZE);
    (0..requests).for_each(|_| node.handle(Time::START, Event::Requested(key, true)));
    node.place(Time::START, Placement { key, role, size, final_size: size })
}

fn lone(config: &Config) -> Node {
    Node::new(config, identity(0), &[0; 32])
}

#[test]
fn spares_fill_empty_space_and_are_the_first_to_go() {
    let node = &mut lone(&config(3, Lambda::Fixed(0.0), 0.1));
    assert_eq!(offer(node, 0, 1, Role::Primary, 1), Some(vec![]));
    assert_eq!(offer(node, 1, 9, Role::Secondary, 2), Some(vec![]));
    assert_eq!(offer(node, 2, 2, Role::Secondary, 1), None);
    assert_eq!(offer(node, 3, 1, Role::Primary, 2), Some(vec![object(1)]));
    assert_eq!(
        offer(node, 4, 50, Role::Secondary, 1),
        None,
        "no unique object makes way for a spare"
    );
}

#[test]
fn a_popular_copy_claims_its_share_and_no_more() {
    let node = &mut lone(&config(4, Lambda::Fixed(0.25), 0.1));
    (0..4).for_each(|n| drop(offer(node, n, 2 + n, Role::Primary, 1)));
    assert_eq!(offer(node, 4, 20, Role::Secondary, 1), Some(vec![object(0)]));
    assert_eq!(offer(node, 5, 10, Role::Secondary, 1), None);
    assert_eq!(offer(node, 6, 30, Role::Secondary, 1), Some(vec![object(4)]));
}

#[test]
fn a_large_object_must_be_worth_all_that_it_displaces() {
    let node = &mut lone(&config(3, Lambda::Auto, 0.1));
    [1, 2, 9]
        .into_iter()
        .enumerate()
        .for_each(|(n, requests)| drop(offer(node, n, requests, Role::Primary, 1)));
    assert_eq!(offer(node, 3, 3, Role::Primary, 3), None);
    assert_eq!(offer(node, 4, 99, Role::Primary, 4), None, "larger than the cache");
    assert_eq!(offer(node, 5, 2, Role::Primary, 2), Some(vec![object(0), object(1)]));
}

#[test]
fn pins_outrank_demand_and_the_origins_word_outranks_a_few_requests() {
    let node = &mut lone(&config(2, Lambda::Auto, 0.1));
    node.handle(Time::START, Event::Pins([object(0)].into()));
    (1..3).for_each(|n| drop(offer(node, n, 5 + n, Role::Primary, 1)));
    assert_eq!(offer(node, 0, 0, Role::Secondary, 1), Some(vec![object(1)]));
    node.handle(Time::START, Event::Popularity(object(3), 0.99));
    node.handle(Time::START, Event::Popularity(object(2), 0.001));
    assert_eq!(offer(node, 3, 1, Role::Primary, 1), Some(vec![object(2)]));
    assert_eq!(offer(node, 4, 99, Role::Primary, 2), None);
}

#[test]
fn lru_evicts_by_last_use_alone() {
    let node = &mut lone(&Config { policy: PolicyName::Lru, ..config(2, Lambda::Auto, 0.1) });
    offer(node, 0, 9, Role::Primary, 1);
    offer(node, 1, 1, Role::Secondary, 1);
    assert_eq!(offer(node, 2, 1, Role::Secondary, 1), Some(vec![object(0)]));
}

#[test]
fn demand_outlives_a_restart_into_a_smaller_cache_and_a_new_key() {
    let before = &mut lone(&config(3, Lambda::Auto, 0.1));
    [5, 1, 9]
        .into_iter()
        .enumerate()
        .for_each(|(n, requests)| drop(offer(before, n, requests, Role::Primary, 1)));
    let (keys, clock) = (before.take_unsaved().unwrap(), before.view().demand_clock());
    let saved = keys.into_iter().map(|key| Stored {
        key,
        size: SIZE,
        standing: before.save_standing(&key).unwrap(),
        holding: None,
    });
    let after = &mut lone(&config(2, Lambda::Auto, 0.1));
    assert_eq!(after.restore(Time::START, clock, saved), [object(1)]);
    after.handle(Time::START, Event::MeshKey(mesh_key()));
    assert_eq!(offer(after, 3, 4, Role::Primary, 1), None);
    assert_eq!(offer(after, 3, 2, Role::Primary, 1), Some(vec![object(0)]));
}

#[test]
fn whatever_happens_the_cache_keeps_to_its_size() {
    let mut random = fastrand::Rng::with_seed(7);
    for lambda in [Lambda::Auto, Lambda::Fixed(0.0), Lambda::Fixed(0.3)] {
        let node = &mut lone(&config(20, lambda, 0.5));
        let mut sizes = std::collections::BTreeMap::new();
        for _ in 0..20_000 {
            let (number, objects) = (random.usize(..60).min(random.usize(..60)), random.u64(1..9));
            let role = if random.bool() { Role::Primary } else { Role::Secondary };
            if let Some(victims) = offer(node, number, 1, role, objects) {
                victims.iter().for_each(|victim| assert!(sizes.remove(victim).is_some()));
                sizes.insert(object(number), objects * SIZE);
            }
            assert_eq!(node.view().used_bytes(), sizes.values().sum::<u64>());
            assert!(node.view().used_bytes() <= 20 * SIZE);
        }
    }
}

/// Runs Zipf 0.8 over `objects`, shifted by `shift` ranks, and returns the mean cost at `beta`.
fn run_zipf(rig: &mut Rig, objects: usize, shift: usize, requests: usize, beta: f64) -> f64 {
    let (zipf, mut cost) = (Zipf::new(objects), 0.0);
    for _ in 0..requests {
        let (rank, node) = (zipf.draw(&mut rig.random), rig.random.usize(..rig.nodes.len()));
        cost += match rig.request(node, object((rank + shift) % objects)) {
            Served::Locally => 0.0,
            Served::ByPeer => beta,
            Served::ByOrigin => 1.0,
        };
        rig.run_for(Duration::from_millis(20));
    }
    cost / requests as f64
}

#[test]
fn under_zipf_the_popular_objects_end_everywhere_and_the_others_once() {
    let mut rig = Rig::full(5, config(20, Lambda::Auto, 0.5)).settled();
    for shift in [0, 250] {
        run_zipf(&mut rig, 500, shift, 12_000, 0.5);
        let segments = |rank| {
            rig.nodes
                .iter()
                .filter_map(move |node| node.view().segment(&object((rank + shift) % 500)))
        };
        for rank in 0..3 {
            assert_eq!(segments(rank).collect::<Vec<_>>(), [Segment::Duplicate; 5], "rank {rank}");
        }
        assert!((20..500).all(|rank| segments(rank).count() <= 1));
        assert!(rig.nodes.iter().all(|node| node.view().used_bytes() == 20 * SIZE));
    }
    // The formula gives 0.5640 at the best λ, 0.35, for known popularity.
    let cost = run_zipf(&mut rig, 500, 250, 6000, 0.5);
    assert!(cost < 0.5640 * 1.05, "{cost} at λ = {:?}", rig.nodes[0].view().lambda());
}

#[test]
fn a_reader_that_hears_two_primaries_leaves_one() {
    let mut rig = Rig::new(4, Config::default());
    rig.link_all(1..4);
    let mut rig = rig.settled();
    (0..2).for_each(|node| rig.store(node, object(0), Role::Primary));
    rig.link_all(0..4);
    let mut rig = rig.settled();
    rig.request(2, object(0));
    rig.run_for(seconds(1));
    let segments = [0, 1].map(|node| rig.nodes[node].view().segment(&object(0)));
    assert_eq!(
        segments,
        [Some(Segment::Duplicate), Some(Segment::Unique)],
        "the larger partition's copy stays"
    );
}

#[test]
fn after_a_merge_full_caches_find_their_duplicates_unasked() {
    let mut rig = Rig::new(2, config(5, Lambda::Fixed(0.0), 0.1)).settled();
    for node in 0..2 {
        assert!((0..6).all(|n| rig.request(node, object(n)) == Served::ByOrigin));
    }
    rig.link(0, 1, 0.0);
    let rig = rig.settled();
    for n in 1..6 {
        let unique = rig
            .nodes
            .iter()
            .filter(|node| node.view().segment(&object(n)) == Some(Segment::Unique));
        assert_eq!(unique.count(), 1, "object {n}");
    }
}

//! The search scheme `region`.

use super::rig::*;
use crate::object::Version;
use crate::wire::RecordBody;
use crate::*;

fn at(row: f64, column: f64) -> Position {
    Position::new(row / 100.0, column / 100.0).unwrap()
}

fn add(name: &str, from: Position, to: Position) -> RegionEdit {
    RegionEdit::Add { name: name.into(), corners: [from, to] }
}

/// Six by six nodes in four regions, with a wall that cuts most of the way down the middle.
fn town() -> Rig {
    let mut rig = Rig::grid(6, 6, Config { scheme: SearchScheme::Region, ..Config::default() });
    (0..4).for_each(|row| rig.unlink(row * 6 + 2, row * 6 + 3));
    for (number, node) in rig.nodes.iter_mut().enumerate() {
        node.handle(Time::START, Event::Admins(vec![identity(0).id()]));
        node.handle(
            rig.now,
            Event::Position(Some(at((number / 6) as f64 + 0.5, (number % 6) as f64 + 0.5))),
        );
    }
    let split =
        |name: &str, other: &str| RegionEdit::Split { name: name.into(), other: other.into() };
    for edit in
        [add("a", at(0.0, 0.0), at(6.0, 6.0)), split("a", "b"), split("a", "c"), split("b", "d")]
    {
        rig.nodes[0].edit_regions(rig.now, edit).unwrap();
    }
    rig.settled()
}

fn stock(rig: &mut Rig, node: usize) {
    (0..40).for_each(|number| rig.store(node, object(number), Role::Primary));
    rig.run_for(seconds(10));
}

fn found_by(rig: &mut Rig, node: usize) -> usize {
    assert!(rig.nodes[node].view().trusts_its_directory(rig.now));
    (0..40).filter(|&number| !rig.find(node, want(object(number))).0.is_empty()).count()
}

#[test]
fn objects_are_found_round_a_wall_and_beyond_the_ring_s_reach() {
    let mut rig = town();
    stock(&mut rig, 3);
    assert_eq!(found_by(&mut rig, 2), 40);
    let before = rig.datagrams_sent();
    assert!(rig.find(2, want(object(99))).0.is_empty());
    assert!(rig.datagrams_sent() - before < 80, "{}", rig.datagrams_sent() - before);
}

#[test]
fn keys_stay_in_their_region_when_their_keeper_leaves_and_the_replica_stands_in_for_a_lost_one() {
    let mut rig = town();
    stock(&mut rig, 35);
    let in_first_region = [0, 1, 2, 6, 7, 8, 12, 13, 14];
    let keys = |rig: &Rig| in_first_region.map(|node| rig.nodes[node].view().directory_size());
    let (before, keeper) = (
        keys(&rig),
        *in_first_region.iter().max_by_key(|&&it| rig.nodes[it].view().directory_size()).unwrap(),
    );
    rig.nodes[keeper].handle(rig.now, Event::Position(Some(at(3.1, 1.5))));
    rig.run_for(seconds(10));
    assert!(
        rig.nodes[keeper].view().directory_size() == 0
            && keys(&rig).iter().sum::<usize>() == before.iter().sum::<usize>(),
        "{before:?}"
    );

    for node in in_first_region {
        rig.nodes[node] = rig.boot(node);
        rig.nodes[node].handle(rig.now, Event::Admins(vec![identity(0).id()]));
        rig.nodes[node].handle(
            rig.now,
            Event::Position(Some(at((node / 6) as f64 + 0.5, (node % 6) as f64 + 0.5))),
        );
    }
    rig.run_for(seconds(60));
    assert_eq!(found_by(&mut rig, 18), 40);
}

#[test]
fn only_an_admin_s_table_counts_and_a_bad_edit_changes_nothing() {
    let mut rig = town();
    let merge =
        |name: &str, other: &str| RegionEdit::Merge { name: name.into(), other: other.into() };
    assert_eq!(rig.nodes[1].edit_regions(rig.now, merge("a", "b")), Err(RegionError::NotAdmin));
    assert!(matches!(
        rig.nodes[0].edit_regions(rig.now, merge("a", "d")),
        Err(RegionError::Overlap(..))
    ));
    assert!(matches!(
        rig.nodes[0].edit_regions(rig.now, add("x", at(9.0, 9.0), at(9.0, 10.0))),
        Err(RegionError::Empty(_))
    ));
    rig.nodes[1]
        .say(&identity(1).sign(&RegionTable { serial: 99, regions: Vec::new() }).to_record());
    stock(&mut rig, 35);
    for edit in [merge("a", "b"), RegionEdit::Delete { name: "c".into() }] {
        rig.nodes[0].edit_regions(rig.now, edit).unwrap();
    }
    rig.run_for(seconds(60));
    assert!(
        rig.nodes.iter().all(|node| node.view().regions().0.serial == 6
            && node.view().regions().0.regions.len() == 2)
    );
    assert_eq!(found_by(&mut rig, 18), 40);
}

#[test]
fn a_change_is_pushed_to_two_regions_and_pulled_by_the_others() {
    let mut rig = town();
    (0..36).for_each(|node| rig.store(node, object(0), Role::Secondary));
    rig.nodes[0].report_change(rig.now, &object(0), Some(Version([9; 16]))).unwrap();
    rig.run_for(seconds(60));
    let knows = |rig: &Rig, node: usize| {
        rig.nodes[node].view().is_outdated(rig.now, &object(0), Version([0; 16]), seconds(999))
    };
    assert!((18..=19).contains(&(0..36).filter(|&node| knows(&rig, node)).count()));
    for node in 0..36 {
        let poll = rig.nodes[node].poll_for_changes(rig.now, &object(0)).unwrap();
        rig.outcome(poll);
        assert!(
            knows(&rig, node) && rig.nodes[node].poll_for_changes(rig.now, &object(0)).is_none()
        );
    }
}

#[test]
fn a_node_with_no_position_and_those_around_it_share_by_the_ring() {
    let mut rig = town();
    rig.nodes[0].handle(rig.now, Event::Position(None));
    rig.run_for(seconds(30));
    [0, 14].into_iter().for_each(|node| rig.store(node, object(node), Role::Primary));
    assert_eq!(
        (rig.request(14, object(0)), rig.request(0, object(14))),
        (Served::ByPeer, Served::ByPeer)
    );
}

//! A cache of so many small objects that most are on the shelf.

use std::collections::BTreeSet;
use std::time::Duration;

use super::rig::*;
use crate::catalog::UNSHELVED;
use crate::object::Version;
use crate::*;

const HELD: usize = 3 * UNSHELVED;
const SMALL: u64 = 1000;

fn node_for(objects: usize) -> Node {
    let config = Config { capacity: objects as u64 * SMALL, ..Config::default() };
    Node::new(&config, identity(0), &[0; 32])
}

fn holding(key: ObjectKey) -> Holding {
    let fresh_until = Time::START + Duration::from_hours(1);
    Holding { version: Version::new(&key, b"1"), fresh_until, part: None }
}

/// Asks for an object, and keeps `held` as a store would. Returns whether it was a hit.
fn ask(node: &mut Node, held: &mut BTreeSet<ObjectKey>, number: usize) -> bool {
    let key = object(number);
    node.handle(Time::START, Event::Requested(key, true));
    let is_hit = held.contains(&key);
    let placement = Placement { key, role: Role::Primary, size: SMALL, final_size: SMALL };
    if let Some(victims) = (!is_hit).then(|| node.place(Time::START, placement)).flatten() {
        assert!(victims.iter().all(|victim| held.remove(victim)) && held.insert(key));
        node.handle(Time::START, Event::Holding(key, Some(holding(key))));
    }
    is_hit
}

fn assert_knows(node: &Node, held: &BTreeSet<ObjectKey>) {
    let view = node.view();
    assert_eq!(view.used_bytes(), held.len() as u64 * SMALL);
    assert!(held.iter().all(|key| view.key_of(&view.name_of(key)) == Some(*key)));
}

/// Every tenth object is asked for again and again, among others that never are.
fn fill(node: &mut Node, held: &mut BTreeSet<ObjectKey>) {
    for number in 0..HELD {
        ask(node, held, number);
    }
    for number in (0..HELD).step_by(10).cycle().take(HELD / 2) {
        assert!(ask(node, held, number));
    }
}

fn popular_among(held: &BTreeSet<ObjectKey>) -> usize {
    (0..HELD).step_by(10).filter(|&number| held.contains(&object(number))).count()
}

#[test]
fn a_flood_of_newcomers_spares_what_is_popular_or_pinned_under_any_key() {
    let (node, held) = (&mut node_for(HELD), &mut BTreeSet::new());
    fill(node, held);
    let pins = BTreeSet::from_iter((1..HELD).step_by(100).map(object));
    node.handle(Time::START, Event::Pins(pins.clone()));
    node.handle(Time::START, Event::MeshKey(mesh_key()));
    for number in HELD..2 * HELD {
        ask(node, held, number);
        ask(node, held, number * 10 % HELD / 10 * 10);
    }
    assert_knows(node, held);
    assert!(held.len() == HELD && held.is_superset(&pins));
    assert_eq!(popular_among(held), HELD.div_ceil(10));
}

#[test]
fn every_standing_is_saved_and_the_popular_outlive_a_restart_into_half_the_room() {
    let (before, held) = (&mut node_for(HELD), &mut BTreeSet::new());
    fill(before, held);
    let unsaved = BTreeSet::from_iter(std::iter::from_fn(|| before.take_unsaved()).flatten());
    assert_eq!(unsaved, *held);
    assert_eq!(std::iter::from_fn(|| before.take_unsaved()).flatten().count(), 0);

    let clock = before.view().demand_clock();
    let saved = unsaved.into_iter().map(|key| {
        let standing = before.save_standing(&key).unwrap();
        Stored { key, size: SMALL, standing, holding: Some(holding(key)) }
    });
    let after = &mut node_for(HELD / 2);
    assert!(after.restore(Time::START, clock, saved).iter().all(|victim| held.remove(victim)));
    assert_knows(after, held);
    assert!(held.len() == HELD / 2 && held.iter().any(|key| after.view().repeats(key) > 1.0));
    assert_eq!(popular_among(held), HELD.div_ceil(10));
}

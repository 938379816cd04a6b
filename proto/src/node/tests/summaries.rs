//! Members with more objects than the index has room for.

use std::ops::Range;
use std::time::Duration;

use super::index::cost;
use super::rig::*;
use crate::wire::*;
use crate::*;

/// More than one member's share of the entries, among five.
const MANY: usize = 8000;

fn stock(rig: &mut Rig, node: usize, numbers: Range<usize>) {
    numbers.for_each(|number| rig.store(node, object(number), Role::Primary));
}

fn remove(rig: &mut Rig, node: usize, numbers: Range<usize>) {
    numbers.for_each(|number| rig.nodes[node].handle(rig.now, Event::Removed(object(number))));
}

/// The entries and fingerprints of each node, all of which must rely on them.
fn directories(rig: &Rig) -> Vec<usize> {
    let views = rig.nodes.iter().map(Node::view);
    views
        .inspect(|it| assert!(it.trusts_its_directory(rig.now)))
        .map(|it| it.directory_size())
        .collect()
}

/// Whether an object is found, and with no flood. That of a miss would take far longer.
fn is_found_at_once(rig: &mut Rig, node: usize, number: usize) -> bool {
    let (found, datagrams, took) = cost(rig, node, number);
    assert!(datagrams <= 16 && took.as_millis() < 15, "{number}: {datagrams} in {took:?}");
    found.is_some()
}

/// The first of five in a row has many objects.
fn stocked_chain() -> Rig {
    let mut rig = Rig::chain(5).settled();
    stock(&mut rig, 0, 0..MANY);
    rig.run_for(seconds(60));
    assert_eq!(directories(&rig), [MANY + 1; 5]);
    rig
}

#[test]
fn a_miss_costs_the_same_with_more_objects_than_the_index_holds() {
    let costs = [10, 12_000].map(|each| {
        let mut rig = Rig::grid(3, 3, Config::default()).settled();
        (0..9).for_each(|node| stock(&mut rig, node, node * each..(node + 1) * each));
        rig.run_for(seconds(120));
        let numbers = (1..9).map(|node| node * each + 5).chain(1_000_000..1_000_020);
        let mut sum = 0;
        for number in numbers {
            let (found, datagrams, took) = cost(&mut rig, 0, number);
            assert!(found.is_some() == (number < 9 * each) && took.as_millis() < 15, "{took:?}");
            sum += datagrams;
        }
        sum
    });
    assert!(costs[1] <= costs[0] + costs[0] / 10, "{costs:?}");
}

#[test]
fn changes_spread_despite_loss_and_the_nearer_holder_is_taken() {
    let mut rig = stocked_chain();
    rig.multicast_loss = 0.3;
    for batch in 0..50 {
        stock(&mut rig, 0, MANY + 10 * batch..MANY + 10 * batch + 10);
        remove(&mut rig, 0, 4 * batch..4 * batch + 4);
        rig.run_for(seconds(1));
    }
    rig.store(2, object(300), Role::Secondary);
    rig.run_for(seconds(180));
    rig.multicast_loss = 0.0;
    assert_eq!(directories(&rig), [MANY + 302; 5]);
    for (number, is_held) in [(0, false), (199, false), (200, true), (MANY + 499, true)] {
        assert_eq!(is_found_at_once(&mut rig, 4, number), is_held, "{number}");
    }
    assert_eq!(cost(&mut rig, 4, 300).0, Some(route(&[3, 2])));
}

#[test]
fn a_broken_link_costs_no_new_reading_and_a_long_absence_does() {
    for (changed, is_read_again) in [(100, false), (3000, true)] {
        let mut rig = stocked_chain();
        rig.unlink(1, 2);
        rig.run_for(seconds(120));
        stock(&mut rig, 0, MANY..MANY + changed);
        remove(&mut rig, 0, 0..changed);
        rig.run_for(seconds(300));
        assert!(!is_found_at_once(&mut rig, 4, MANY - 1));

        rig.capture = Some(Vec::new());
        rig.link(0, 2, 0.0);
        rig.run_for(seconds(120));
        let opened = rig.capture.take().unwrap().into_iter();
        let opened = opened.filter_map(|(from, sent)| rig.nodes[from].open(&sent.datagram));
        let is_page = |message: &Message| matches!(message, Message::SummaryPage(_));
        assert_eq!(
            Vec::from_iter(opened).iter().any(|it| it.sound_messages().any(is_page)),
            is_read_again
        );
        assert_eq!(directories(&rig), [MANY + 1; 5]);
        assert!(is_found_at_once(&mut rig, 4, MANY + 99) && !is_found_at_once(&mut rig, 4, 99));
    }
}

#[test]
fn a_member_is_found_by_a_long_detour_and_forgotten_when_it_has_left() {
    let mut rig = Rig::chain(6);
    rig.link(0, 5, 0.0);
    let mut rig = rig.settled();
    stock(&mut rig, 0, 0..MANY);
    rig.run_for(seconds(60));
    assert_eq!(cost(&mut rig, 5, 0).0, Some(route(&[0])));
    rig.unlink(0, 5);
    rig.run_for(seconds(120));
    assert_eq!(cost(&mut rig, 5, 1).0, Some(route(&[4, 3, 2, 1, 0])));

    rig.link(1, 3, 0.0);
    rig.isolate(0);
    rig.run_for(seconds(120));
    assert!(!is_found_at_once(&mut rig, 5, 2));
    rig.run_for(seconds(3700));
    assert!(rig.nodes[1..].iter().all(|node| node.view().directory_size() == 0));
}

#[test]
fn a_copy_that_was_hidden_behind_a_large_cache_is_found_when_that_has_evicted_its_own() {
    let mut rig = Rig::chain(5).settled();
    for node in [1, 0] {
        rig.store(node, object(0), Role::Primary);
        rig.run_for(seconds(30));
    }
    stock(&mut rig, 1, 1..MANY);
    rig.run_for(seconds(60));
    remove(&mut rig, 1, 0..1);
    rig.run_for(seconds(60));
    assert_eq!(cost(&mut rig, 4, 0).0, Some(route(&[3, 2, 1, 0])));
}

#[test]
fn a_summary_follows_its_member_through_a_restart_and_a_purge() {
    let mut rig = stocked_chain();
    rig.nodes[0] = rig.boot(0);
    stock(&mut rig, 0, MANY..2 * MANY);
    rig.run_for(seconds(300));
    assert_eq!(directories(&rig), [MANY + 1; 5]);
    assert!(is_found_at_once(&mut rig, 4, MANY) && !is_found_at_once(&mut rig, 4, 0));

    remove(&mut rig, 0, MANY + 20..2 * MANY);
    rig.run_for(seconds(300));
    assert_eq!(directories(&rig), [20; 5]);
    assert!(is_found_at_once(&mut rig, 4, MANY + 19));

    let mut rig = stocked_chain();
    rig.nodes[0] = rig.boot(0);
    rig.run_for(seconds(300));
    assert_eq!(directories(&rig), [0; 5]);
}

#[test]
fn nothing_is_hidden_while_a_cache_outgrows_its_share_or_a_newcomer_reads() {
    let mut rig = Rig::chain(5);
    rig.unlink(3, 4);
    let mut rig = rig.settled();
    stock(&mut rig, 0, 0..MANY);
    rig.run_for(seconds(60));
    assert_eq!(rig.nodes[3].view().directory_size(), MANY);
    // A fifth member makes each share smaller.
    rig.link(3, 4, 0.0);
    for step in 0..400 {
        rig.run_for(seconds(1) / 10);
        assert!(cost(&mut rig, 3, step).0.is_some(), "{step}");
        let is_relied_on = rig.nodes[4].view().trusts_its_directory(rig.now);
        assert!(!is_relied_on || cost(&mut rig, 4, 1000 + step).0.is_some(), "{step}");
    }
    rig.run_for(seconds(300));
    assert_eq!(directories(&rig), [MANY + 1; 5]);
}

#[test]
fn an_older_version_is_shown_another_scheme() {
    let shown = |mut rig: Rig| {
        rig.capture = Some(Vec::new());
        rig.run_for(seconds(30));
        let sent = rig.capture.take().unwrap().into_iter().filter(|(from, _)| *from == 4);
        let opened = Vec::from_iter(sent.filter_map(|(_, it)| rig.nodes[4].open(&it.datagram)));
        opened.iter().flat_map(Opened::sound_messages).find_map(|message| match message {
            Message::AdvertisedSchemes(schemes) => Some(schemes.search),
            _ => None,
        })
    };
    assert_eq!([Rig::chain(5).settled(), stocked_chain()].map(shown), [Some(1), Some(0x81)]);
}

#[test]
fn a_summary_without_end_takes_bounded_memory_and_hides_nothing() {
    let mut rig = Rig::chain(3).settled();
    let holder = Tag([1; 4]);
    let state = Listed::At { hops: 0, radius: 1 };
    let listings = vec![Listing { stub: [1, 1, 1, 1, 255, 255], holder, state }];
    rig.nodes[0].say(&IndexNews { after: 0, to: 1, told: 1, listings }.to_record());
    let mut most = 0;
    for page in 0..9000u32 {
        let (first, next) = (page << 18, Some((page + 1) << 18));
        let fingerprints = (0..256).map(|at| (first + 2 * at).to_be_bytes()).collect();
        let page = SummaryPage { holder, edition: [1; 4], latest: 0, first, next, fingerprints };
        rig.nodes[0].say(&page.to_record());
        rig.run_for(Duration::from_millis(2));
        most = most.max(rig.nodes[1].view().directory_size());
    }
    assert_eq!(most, (1 << 21) + 1);
    rig.run_for(seconds(30));
    assert!(rig.nodes.iter().all(|node| !node.view().trusts_its_directory(rig.now)));
    rig.store(2, object(0), Role::Primary);
    assert!(cost(&mut rig, 1, 0).0.is_some());
}

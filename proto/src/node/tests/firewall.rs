//! Rules on their way from an owner, which is node 0, to the routers.

use std::collections::BTreeMap;
use std::net::IpAddr;

use super::rig::*;
use crate::firewall::*;
use crate::wire::*;
use crate::*;

const LIFETIME: u64 = 60;
const SETTINGS: Firewalling = Firewalling {
    threshold: 1.0,
    hops: 4,
    lifetime: std::time::Duration::from_secs(LIFETIME),
    table_size: 4,
    admission: Admission::Srp { theta: 0.5 },
};

fn chain(count: usize, settings: Firewalling) -> Rig {
    Rig::chain_of(count, Config { firewall: Some(settings), ..Config::default() }).settled()
}

fn owner_s_address() -> IpAddr {
    address_of(&identity(0).id())
}

fn denial(to: IpAddr, port: u128) -> Denial {
    Denial { to, pattern: Pattern([(0, 255), (17, 17), (port, port), (0, 65535)]) }
}

/// The lower a port, the busier its rule.
fn export(rig: &mut Rig, to: IpAddr, ports: usize) {
    rig.nodes[0]
        .handle(rig.now, Event::Denials((0..ports).map(|port| denial(to, port as u128)).collect()));
    let hits = Vec::from_iter((0..ports).map(|port| (port, 1000 - port as u64)));
    rig.nodes[0].handle(rig.now, Event::Dropped(hits.clone(), vec![]));
    rig.run_for(seconds(5));
}

fn ports_held(rig: &Rig, node: usize) -> Vec<u128> {
    rig.nodes[node]
        .view()
        .firewall()
        .unwrap()
        .imported()
        .keys()
        .map(|it| it.pattern.0[2].0)
        .collect()
}

fn refused(rig: &Rig, node: usize) -> u64 {
    rig.nodes[node].view().firewall().unwrap().refused()
}

/// The first that the owner sends during `work`.
fn bulletin_of(rig: &mut Rig, work: impl FnOnce(&mut Rig)) -> Signed<Bulletin> {
    rig.capture = Some(Vec::new());
    work(rig);
    let sent = rig.capture.take().unwrap();
    let messages =
        sent.iter().flat_map(|(_, it)| rig.nodes[0].open(&it.datagram).unwrap().messages);
    let bulletin = |it| if let Message::Rules(rules) = it { Some(rules.bulletin) } else { None };
    messages.flatten().find_map(bulletin).unwrap()
}

/// Node 1 tells node 2 that this has come from node 0.
fn pass_off(rig: &mut Rig, bulletin: Signed<Bulletin>) {
    rig.nodes[1]
        .say(&Rules { bulletin, trail: route(&[0, 1]), admitted_at: Vec::new() }.to_record());
    rig.run_for(seconds(5));
}

fn flood_from_1(rig: &mut Rig, records: Vec<u8>) {
    let (id, course) = (rig.random.u64(..).to_be_bytes(), Course::Flood { hops: 2, insist: true });
    rig.nodes[1].say(
        &Carrier { id, trail: route(&[1]), cost: PathCost::NONE, course, records }.to_record(),
    );
    rig.run_for(seconds(1));
}

#[test]
fn srp_repeats_the_busiest_and_spreads_the_rest_as_far_as_the_hop_limit() {
    let mut rig = chain(6, SETTINGS);
    export(&mut rig, owner_s_address(), 30);
    let held = Vec::from_iter((1..6).map(|node| ports_held(&rig, node)));
    assert_eq!(held, [&[0, 1, 2, 3][..], &[0, 1, 4, 5], &[0, 1, 6, 7], &[0, 1, 8, 9], &[]]);
}

#[test]
fn par_keeps_copies_sigma_hops_apart() {
    let mut rig = chain(5, Firewalling { admission: Admission::Par { sigma: 2 }, ..SETTINGS });
    export(&mut rig, owner_s_address(), 12);
    let held = Vec::from_iter((1..5).map(|node| ports_held(&rig, node)));
    assert_eq!(held, [[0, 1, 2, 3], [4, 5, 6, 7], [0, 1, 2, 3], [4, 5, 6, 7]]);
}

#[test]
fn a_rule_stays_while_routers_report_hits_and_lapses_when_idle_or_orphaned() {
    let mut rig = chain(3, SETTINGS);
    export(&mut rig, owner_s_address(), 2);
    for _ in 0..4 * LIFETIME {
        rig.nodes[2]
            .handle(rig.now, Event::Dropped(vec![], vec![(denial(owner_s_address(), 1), 5)]));
        rig.run_for(seconds(1));
        assert!(ports_held(&rig, 2).contains(&1));
    }
    assert_eq!(ports_held(&rig, 2), [1]);
    assert!(rig.nodes[0].view().firewall().unwrap().own()[1].1.dropped_on_the_way > 1000);
    rig.isolate(0);
    rig.run_for(seconds(LIFETIME));
    assert_eq!(ports_held(&rig, 2), []);
}

#[test]
fn a_router_that_comes_late_asks_even_past_a_member_with_no_firewall() {
    let mut rig = chain(3, Firewalling { lifetime: LONGEST_LIFETIME, ..SETTINGS });
    rig.config.firewall = None;
    rig.nodes[1] = rig.boot(1);
    rig.run_for(seconds(5));
    export(&mut rig, owner_s_address(), 2);
    assert_eq!(ports_held(&rig, 2), []);
    rig.nodes[2].handle(rig.now, Event::Forwarding(owner_s_address()));
    rig.run_for(seconds(1));
    assert_eq!(ports_held(&rig, 2), [0, 1]);
}

#[test]
fn an_address_with_no_rules_is_asked_about_again_only_when_the_bindings_change() {
    let (mut rig, plain) = (chain(2, SETTINGS), IpAddr::from([10, 0, 0, 5]));
    let mut asks_with = |owner: usize| {
        while rig.nodes[1].poll_transmit().is_some() {}
        rig.nodes[1]
            .handle(rig.now, Event::Bindings(BTreeMap::from([(plain, identity(owner).id())])));
        rig.nodes[1].handle(rig.now, Event::Forwarding(plain));
        rig.nodes[1].poll_transmit().is_some()
    };
    assert_eq!([0, 0, 3].map(&mut asks_with), [true, false, true]);
}

#[test]
fn an_address_must_be_derived_from_the_key_or_bound_to_it() {
    let (mut rig, plain) = (chain(4, SETTINGS), IpAddr::from([10, 0, 0, 5]));
    export(&mut rig, address_of(&identity(3).id()), 1);
    assert!(ports_held(&rig, 1).is_empty() && refused(&rig, 1) > 0);
    rig.nodes[1].handle(rig.now, Event::Bindings(BTreeMap::from([(plain, identity(0).id())])));
    rig.nodes[2].handle(rig.now, Event::Bindings(BTreeMap::from([(plain, identity(3).id())])));
    export(&mut rig, plain, 1);
    assert_eq!((ports_held(&rig, 1), ports_held(&rig, 2)), (vec![0], vec![]));
    rig.nodes[1].handle(rig.now, Event::Banned([identity(0).id()].into()));
    assert_eq!(ports_held(&rig, 1), []);
}

#[test]
fn a_revoked_rule_cannot_be_replayed_even_to_a_router_that_has_forgotten_all() {
    let mut rig = chain(3, SETTINGS);
    let old = bulletin_of(&mut rig, |rig| export(rig, owner_s_address(), 2));
    rig.nodes[0].handle(rig.now, Event::Denials(Vec::new()));
    rig.run_for(seconds(1));
    pass_off(&mut rig, old.clone());
    assert_eq!(ports_held(&rig, 2), []);
    rig.nodes[2] = rig.boot(2);
    rig.run_for(seconds(5));
    pass_off(&mut rig, old.clone());
    assert_eq!((ports_held(&rig, 2), refused(&rig, 2)), (vec![], 1));

    // Nor does an old revocation, or another's, take away what is exported later.
    let new = bulletin_of(&mut rig, |rig| export(rig, owner_s_address(), 1));
    let edition = |it: &Signed<Bulletin>| Revocation(it.unverified().unwrap().round.edition);
    flood_from_1(&mut rig, identity(0).sign(&edition(&old)).to_record());
    flood_from_1(&mut rig, identity(1).sign(&edition(&new)).to_record());
    let mut altered = identity(0).sign(&edition(&new)).to_record();
    altered[40] ^= 1;
    flood_from_1(&mut rig, altered);
    assert_eq!((ports_held(&rig, 2), refused(&rig, 2)), (vec![0], 2));
}

#[test]
fn a_replay_does_not_prolong_a_rule_and_an_old_grant_does_not_revive_it() {
    let mut rig = chain(3, SETTINGS);
    let old = bulletin_of(&mut rig, |rig| export(rig, owner_s_address(), 1));
    rig.isolate(0);
    (0..LIFETIME / 5).for_each(|_| pass_off(&mut rig, old.clone()));
    assert_eq!(ports_held(&rig, 2), []);
    rig.nodes[2] = rig.boot(2);
    rig.run_for(seconds(5));
    let grant = Grant { nonce: [0; 12], round: old.unverified().unwrap().round };
    rig.nodes[1]
        .say(&Rules { bulletin: old, trail: route(&[0, 1]), admitted_at: Vec::new() }.to_record());
    flood_from_1(&mut rig, identity(0).sign(&grant).to_record());
    assert_eq!(ports_held(&rig, 2), []);
}

#[test]
fn altered_unsound_and_overlapping_rules_are_not_held() {
    let mut rig = chain(3, SETTINGS);
    let sound =
        bulletin_of(&mut rig, |rig| export(rig, owner_s_address(), 1)).unverified().unwrap();
    let page = |page, spans| Bulletin {
        page,
        rules: vec![BusyRule { number: 9, pattern: Pattern(spans), rate: 9e9 }],
        ..sound.clone()
    };
    let mut bytes = codec::encode(&identity(0).sign(&page(1, denial(sound.to, 7).pattern.0)));
    *bytes.last_mut().unwrap() ^= 1;
    pass_off(&mut rig, codec::decode(&bytes).unwrap());
    pass_off(&mut rig, identity(1).sign(&page(2, denial(sound.to, 7).pattern.0)));
    pass_off(&mut rig, identity(0).sign(&page(3, [(0, 9), (17, 17), (9, 70_000), (0, 65535)])));
    pass_off(&mut rig, identity(0).sign(&page(4, [(0, 9), (17, 17), (0, 9), (0, 65535)])));
    assert_eq!((ports_held(&rig, 2), refused(&rig, 2)), (vec![0], 3));
}

#[test]
fn the_fullest_page_fits_into_a_datagram_on_the_longest_way() {
    for (to, last) in
        [(IpAddr::from([10, 0, 0, 5]), u32::MAX.into()), (owner_s_address(), u128::MAX)]
    {
        let mut rig =
            chain(2, Firewalling { table_size: 400, lifetime: LONGEST_LIFETIME, ..SETTINGS });
        let widest = |it: u128| Denial {
            to,
            pattern: Pattern([(last - 1, last), (17, 17), (999 + it, 999 + it), (999, 9999)]),
        };
        rig.nodes[0].handle(rig.now, Event::Denials((0..400).map(widest).collect()));
        let bulletin = bulletin_of(&mut rig, |rig| {
            rig.nodes[0].handle(
                rig.now,
                Event::Dropped(Vec::from_iter((300..400).map(|it| (it, 999))), vec![]),
            );
            rig.run_for(seconds(1));
        });
        let (id, way) = ([0; 8], vec![Tag([1; 4]); usize::from(MAX_HOPS) + 1]);
        let records = Rules { bulletin, trail: Vec::new(), admitted_at: Vec::new() }.to_record();
        let carrier = Carrier {
            id,
            trail: way,
            cost: PathCost::NONE,
            course: Course::Path(Vec::new()),
            records,
        };
        assert!(carrier.to_record().len() + 16 <= MAX_RECORDS);
    }
}

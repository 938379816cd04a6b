//! The audit, on what twenty real cores serve to each other.

use std::collections::BTreeMap;

use super::rig::*;
use crate::ledger::{Book, Evidence, Report, audit};
use crate::wire::{Account, Terms};
use crate::{Config, Lambda, PolicyName, Role};

const NODES: usize = 20;
const OBJECTS: usize = 2000;
const CACHE: u64 = 20;
const OBJECT_BYTES: u64 = 1 << 20;

/// Returns the nodes that the audit names. Nodes differ threefold in how much they ask for.
fn audited(policy: PolicyName, seed: u64, selfish: &[usize]) -> Vec<usize> {
    let config = |policy, lambda| Config {
        capacity: CACHE * SIZE,
        policy,
        lambda: Lambda::Fixed(lambda),
        ..Config::default()
    };
    let mut rig = Rig::full(NODES, config(policy, 0.5));
    rig.config = config(PolicyName::Split, 0.0);
    for &node in selfish {
        rig.nodes[node] = rig.boot(node);
    }
    let (mut rig, mut random, zipf) =
        (rig.settled(), fastrand::Rng::with_seed(seed), Zipf::new(OBJECTS));
    let ids: Vec<_> = (0..NODES).map(|node| identity(node).id()).collect();
    let (cache_size, pools_room) = (CACHE * OBJECT_BYTES, policy == PolicyName::Benefit);
    let report = Report { cache_size, pools_room, ..Report::default() };
    let mut reports: BTreeMap<_, _> = ids.iter().map(|&id| (id, report.clone())).collect();
    let mut read = BTreeMap::new();
    let askers: Vec<_> = (0..NODES).flat_map(|node| vec![node; 1 + node % 3]).collect();
    for _ in 0..10_000 {
        let (node, key) = (askers[random.usize(..askers.len())], object(zipf.draw(&mut random)));
        let report = reports.get_mut(&ids[node]).unwrap();
        report.served += OBJECT_BYTES;
        if rig.holds(node, key) {
            report.served_locally += OBJECT_BYTES;
            rig.request(node, key);
            continue;
        }
        let provider = rig.find(node, want(key)).0.first().map(|source| source.node);
        if let Some(provider) = provider {
            report.served_by_peers += OBJECT_BYTES;
            *read.entry((node, provider)).or_insert(0) += OBJECT_BYTES;
        }
        rig.store(node, key, if provider.is_some() { Role::Secondary } else { Role::Primary });
    }

    let mut book = Book::default();
    for ((node, provider), bytes) in read {
        let terms = Terms::new(1_000_000, 0.5, 0.2, Some("town".into()));
        let account = Account {
            reader: ids[node],
            ledger: [0; 8],
            period: "2026-12".into(),
            provider,
            relays: Vec::new(),
            terms,
        };
        book.take(book.next(&identity(node), account, bytes).unwrap());
    }
    let found = audit(&book, &reports);
    assert!(
        found.iter().all(|found| matches!(found.evidence, Evidence::Selfish { .. })),
        "{found:?}"
    );
    (0..NODES).filter(|&node| found.iter().any(|found| found.members == [ids[node]])).collect()
}

#[test]
fn the_audit_names_the_selfish_nodes() {
    for (seed, selfish) in [(1, &[3, 7, 14][..]), (2, &[0]), (3, &[1, 2, 9, 12, 19])] {
        assert_eq!(audited(PolicyName::Split, seed, selfish), selfish, "seed {seed}");
    }
}

#[test]
fn the_audit_names_nobody_in_an_honest_run() {
    for seed in 1..=3 {
        for policy in [PolicyName::Split, PolicyName::Benefit] {
            assert_eq!(audited(policy, seed, &[]), [0; 0], "{policy:?}, seed {seed}");
        }
    }
}

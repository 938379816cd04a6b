//! What real daemons keep, and what they move.

use std::collections::BTreeMap;
use std::process::Command;

use netns_testbed::{Node, Testbed, Topology, wait_until};

use crate::support::*;

#[test]
fn popular_objects_end_everywhere_and_the_others_once() {
    const NODES: usize = 4;
    let bed = Testbed::builder(Topology::full(NODES)).build().unwrap();
    // Room for about twenty objects on each node, five of them duplicates.
    bed.start_all(&[
        "--cache-size",
        "1480KiB",
        "--set",
        "cache.policy=split",
        "--set",
        "cache.lambda=0.25",
        "--set",
        "search.min_wait=40ms",
    ]);
    let files: Vec<_> =
        (0..100).map(|rank| File::at(&bed, &format!("/{rank}"), 64 * KIB)).collect();
    let weight = |rank: usize| 1.0 / (rank + 1) as f64;
    let total: f64 = (0..files.len()).map(weight).sum();
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..3000 {
        let mut left = random.f64() * total;
        let is_drawn = |&rank: &usize| {
            left -= weight(rank);
            left <= 0.0
        };
        let file = &files[(0..files.len()).find(is_drawn).unwrap_or(0)];
        file.goes_to(bed.node(random.usize(..NODES)));
    }

    let mut copies: BTreeMap<String, Vec<String>> = BTreeMap::new();
    for object in bed.nodes().iter().flat_map(listed) {
        copies
            .entry(object["url"].as_str().unwrap().into())
            .or_default()
            .push(object["segment"].as_str().unwrap().into());
    }
    for file in &files[..3] {
        assert_eq!(copies[&file.url], ["duplicate"; NODES], "{copies:#?}");
    }
    let others: Vec<_> = files[10..].iter().filter_map(|file| copies.get(&file.url)).collect();
    let once = others.iter().filter(|copies| copies[..] == ["unique"]).count();
    assert!(
        once >= 45 && once * 100 >= others.len() * 95,
        "{once} of {}: {copies:#?}",
        others.len()
    );
}

/// What an object of 1 KiB takes of the cache: a slot, and its shares of the free ones and of the index.
const FOOTPRINT: usize = 1792 * 9 / 8 + 288;

fn tagged(bed: &Testbed, rank: usize, share: f64) -> File {
    File::shaped(bed, &format!("/{rank}"), KIB, |it| {
        it.header("Coop-Popularity", format!("{share:.9}"))
    })
}

/// Seven nodes of 50 objects ask for 5,000 under Zipf's law. Returns the cost at β = 0.5.
fn steady_cost(policy: &str) -> f64 {
    let bed = Testbed::builder(Topology::full(7)).build().unwrap();
    let (size, policy) = ((50 * FOOTPRINT).to_string(), format!("cache.policy={policy}"));
    bed.start_all(&["--cache-size", &size, "--set", &policy, "--set", "cost.beta=0.5"]);
    let weights = Vec::from_iter((1..=5000).map(|rank| f64::from(rank).powf(-0.8)));
    let total: f64 = weights.iter().sum();
    let files =
        Vec::from_iter(weights.iter().enumerate().map(|(rank, it)| tagged(&bed, rank, it / total)));
    // A random order but exact proportions, so that chance adds little to the cost.
    let ask = |node: &Node, count: usize| {
        let mut random = fastrand::Rng::with_seed((count + node.index()) as u64);
        let (mut deck, mut due) = (Vec::new(), random.f64());
        for (file, weight) in files.iter().zip(&weights) {
            due += weight / total * count as f64;
            deck.resize(due as usize, file);
        }
        random.shuffle(&mut deck);
        deck.iter().for_each(|file| file.goes_to(node));
    };
    let [before, after] = [1500, 800].map(|count| {
        std::thread::scope(|scope| {
            bed.nodes().iter().for_each(|node| drop(scope.spawn(move || ask(node, count))))
        });
        ["/served/local", "/served/peer", "/served/origin", "/traffic/moved_in"]
            .map(|pointer| bed.nodes().iter().map(|node| figure(node, pointer)).sum::<u64>() as f64)
    });
    let [local, peer, origin, moved] = std::array::from_fn(|at| after[at] - before[at]);
    (origin + 0.5 * (peer + moved)) / (local + peer + origin)
}

/// Node 0, which has room for 50, asks for 60 popular objects; node 1 asks for none.
fn overflowing(args: &[&str]) -> (Testbed, Vec<File>) {
    let size = (50 * FOOTPRINT).to_string();
    let bed = mesh(
        Topology::full(2),
        &[&["--cache-size", &size, "--set", "search.min_wait=40ms"], args].concat(),
    );
    let files = Vec::from_iter((0..60).map(|rank| tagged(&bed, rank, 0.005 + rank as f64 / 1e4)));
    for file in &files {
        file.goes_to(bed.node(0));
        wait_until("nothing waits to be moved", || listed(bed.node(0)).len() <= 50);
    }
    (bed, files)
}

#[test]
fn evicted_last_copies_move_to_a_node_with_room_and_earn_nothing() {
    let (bed, files) = overflowing(&[]);
    let (giver, taker) = (bed.node(0), bed.node(1));
    assert_eq!(figure(taker, "/segments/unique/objects"), 10);
    assert_eq!(figure(giver, "/traffic/moved_out"), 10 * KIB as u64);
    assert_eq!(figure(taker, "/traffic/moved_in"), 10 * KIB as u64);
    assert_eq!(giver.json(&["ledger"])["earned"], 0);
    files.iter().for_each(|file| file.goes_to(taker));
    assert_eq!(bed.origin().total_body_bytes(), 60 * KIB as u64);
}

#[test]
fn nothing_moves_without_a_budget_or_to_a_node_that_does_not_trust_it() {
    for setting in ["cache.move_budget=0", "mesh.trust=strict"] {
        let (bed, _) = overflowing(&["--set", setting]);
        assert_eq!((listed(bed.node(1)).len(), figure(bed.node(0), "/traffic/moved_out")), (0, 0));
    }
}

mod long {
    use super::*;

    #[test]
    #[ignore = "takes minutes"]
    fn seven_daemons_cost_what_the_formula_and_the_simulator_say() {
        for policy in ["benefit", "split"] {
            let flags = "zipf --json --tagged --nodes 7 --cache-objects 50 --beta 0.5 --count 60000 --warm-up 20000";
            let mut coopsim = Command::new(netns_testbed::binary("coopsim").unwrap());
            let simulated: serde_json::Value = serde_json::from_str(&run(coopsim
                .args(flags.split(' '))
                .args(["--policy", policy])))
            .unwrap();
            let (simulated, real) = (simulated["cost"].as_f64().unwrap(), steady_cost(policy));
            println!("{policy}: {real:.4} on daemons, {simulated:.4} in the simulator");
            for expected in [0.654, simulated] {
                assert!((real / expected - 1.0).abs() <= 0.03, "{policy}: {real} for {expected}");
            }
        }
    }
}

//! Split Cache on real daemons.

use std::collections::BTreeMap;

use netns_testbed::{Testbed, Topology};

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
        let reply = raw(
            bed.node(random.usize(..NODES)),
            format!("GET {} HTTP/1.0\r\n\r\n", file.url).as_bytes(),
        );
        assert!(reply.ends_with(&file.bytes));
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

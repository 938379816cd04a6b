//! Loss, one-way links, partitions and restarts, all at once and at random.

use std::time::Duration;

use super::rig::*;
use crate::*;

const NODES: usize = 9;
const CACHED: u64 = 12;
/// Longer than the widest ring at the longest wait.
const LONGEST_SEARCH: Duration = Duration::from_secs(60);

struct Chaos {
    rig: Rig,
    /// Who asks for what, and since when.
    open: Vec<(usize, ObjectKey, SearchId, Time)>,
    from_peers: usize,
}

impl Chaos {
    fn invalidation(&mut self) {
        let rig = &mut self.rig;
        let [a, b] = [(); 2].map(|()| rig.random.usize(..NODES));
        let loss = rig.random.f64().powi(2);
        match rig.random.u8(..40) {
            0 => rig.partition(a),
            1 => rig.link_all(0..NODES),
            2 => (rig.multicast_loss, rig.overhearing) = (loss, a < b),
            3..=5 => {
                // A client dies with its daemon, and the others are not told.
                self.open.retain(|open| open.0 != a);
                rig.takes.retain(|take| take.0 != a);
                rig.nodes[a] = rig.boot(a);
            }
            6 | 7 => {
                // Regions come and go, and their nodes wander between them.
                let at = |degrees: usize| Position::new(degrees as f64, degrees as f64).unwrap();
                rig.nodes.iter_mut().for_each(|node| {
                    node.handle(Time::START, Event::Admins(vec![identity(0).id()]))
                });
                (0..NODES).for_each(|node| {
                    rig.nodes[node].handle(rig.now, Event::Position(Some(at((node + b) % NODES))))
                });
                let name = a.to_string();
                let edit = if a <= b {
                    RegionEdit::Add { name, corners: [at(a), at(a + 1)] }
                } else {
                    RegionEdit::Delete { name }
                };
                let _ = rig.nodes[0].edit_regions(rig.now, edit);
            }
            _ if a == b => {}
            8..=21 => rig.link(a, b, loss),
            _ => rig.link_one_way(a, b, if loss < 0.3 { 1.0 } else { 0.0 }),
        }
    }

    fn ask(&mut self, key: ObjectKey) {
        let (node, now) = (self.rig.random.usize(..NODES), self.rig.now);
        if self.rig.holds(node, key) {
            self.rig.nodes[node].handle(now, Event::Requested(key, true));
        } else {
            self.open.push((node, key, self.rig.nodes[node].search(now, want(key)), now));
        }
    }

    /// Does what drivers would, and has some of it fail.
    fn drive(&mut self) {
        let rig = &mut self.rig;
        self.open.retain(|&(node, key, id, since)| {
            let Some(findings) = rig.findings.remove(&id) else {
                assert!(rig.now - since < LONGEST_SEARCH, "a search has not ended");
                return true;
            };
            let mut role = Role::Primary;
            match &findings[0] {
                Finding::Sources(sources) if rig.random.u8(..5) == 0 => {
                    rig.nodes[node].handle(rig.now, Event::TransferFailed(sources[0].clone()))
                }
                Finding::Sources(_) => {
                    (role, self.from_peers) = (Role::Secondary, self.from_peers + 1)
                }
                _ => {}
            }
            rig.nodes[node].handle(rig.now, Event::SearchEnded(id));
            rig.store(node, key, role);
            false
        });
        for (node, take) in std::mem::take(&mut rig.takes) {
            if let Some(key) = rig
                .nodes
                .iter()
                .find_map(|giver| giver.view().key_of(&take.name))
                .filter(|_| rig.random.bool())
            {
                rig.store(node, key, Role::Primary);
            }
            rig.nodes[node].handle(rig.now, Event::TakeEnded(take.clone()));
        }
        rig.evicted.clear();
    }

    fn assert_bounded(&self, in_passing: usize) {
        for node in &self.rig.nodes {
            assert!(node.view().used_bytes() <= CACHED * SIZE);
            for (table, size, bound) in node.census(in_passing) {
                assert!(size <= bound, "{table} has {size} entries");
            }
        }
    }
}

fn run(seed: u64, steps: usize) {
    let policy = PolicyName::ALL[seed as usize % PolicyName::ALL.len()];
    let scheme = SearchScheme::ALL[seed as usize % 3];
    let replication = Replicating {
        scheme: ReplicationScheme::ALL[seed as usize / 2 % 3],
        period: seconds(60),
        ..Replicating::default()
    };
    let mut rig = Rig::new(
        NODES,
        Config { capacity: CACHED * SIZE, policy, scheme, replication, ..Config::default() },
    );
    rig.random = fastrand::Rng::with_seed(seed);
    rig.link_all(0..NODES);
    let (mut chaos, zipf) = (Chaos { rig, open: Vec::new(), from_peers: 0 }, Zipf::new(300));
    for step in 0..steps {
        if step % 8 == 0 {
            chaos.invalidation();
        }
        // Every other object is new, so that whatever remembers objects is pushed to its bound.
        let number = if step % 2 == 0 { zipf.draw(&mut chaos.rig.random) } else { 1000 + step };
        chaos.ask(object(number));
        let pause = Duration::from_millis(1 << chaos.rig.random.u8(..12));
        chaos.rig.run_for(pause);
        chaos.drive();
        chaos.assert_bounded(200);
    }
    assert!(
        chaos.from_peers > steps / 50,
        "seed {seed}: {} copies came from peers",
        chaos.from_peers
    );

    chaos.rig.link_all(0..NODES);
    chaos.rig.multicast_loss = 0.0;
    for _ in 0..10 {
        chaos.rig.run_for(seconds(30));
        chaos.drive();
    }
    assert!(
        chaos.open.is_empty()
            && chaos.rig.nodes.iter().all(|node| node.view().mesh.member_count() == NODES as u32),
        "seed {seed}"
    );
    // What is left is a challenge or a check for duplicates that has only just begun.
    chaos.assert_bounded(2);
}

#[test]
fn every_request_ends_and_every_table_stays_bounded() {
    (0..7).for_each(|seed| run(seed, 1000));
}

#[test]
#[ignore = "takes about 20 minutes"]
fn the_same_at_length() {
    (7..28).for_each(|seed| run(seed, 30_000));
}

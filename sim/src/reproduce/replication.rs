//! SP-DNA and MP-DNA beside random placement and Greedy-Global (Al-Arnaout, ch. 4 to 6).

use std::collections::BTreeMap;
use std::time::Duration;

use coopcache_proto::{PolicyName, Replicating, ReplicationScheme, is_worth_placing, shortfall};

use super::lab::{each, topology};
use super::{Notebook, listed};
use crate::baselines::Setup;
use crate::workload::{self, Profile};
use crate::world::{Air, Ask, Field, World};
use crate::{Error, progress};

const OBJECTS: usize = 300;
const CAPACITY: u64 = 10;
/// The part of the capacity that is for replicas.
const ROOM: usize = 8;
const PERIOD: Duration = Duration::from_mins(10);
const PERIODS: usize = 4;
const REQUESTS_PER_NODE: usize = 60;

#[derive(Clone, Copy, PartialEq)]
enum Way {
    Scheme(ReplicationScheme),
    Random,
    /// Kangasharju, Roberts and Ross: one node, knowing all, adds the replica that saves most.
    GreedyGlobal,
}

/// The hops for each request of the last period, its replicas' own among them, and the datagrams
/// that placed those.
fn measure(air: &Air, way: Way, seed: u64) -> (f64, f64) {
    let nodes = air.nodes();
    let scheme = if let Way::Scheme(scheme) = way { scheme } else { ReplicationScheme::Off };
    let share = ROOM as f64 / CAPACITY as f64;
    let replication = Replicating { scheme, period: PERIOD, share, ..Replicating::default() };
    let mut world = World::new(air.clone(), seed, |_| {
        Setup::new(PolicyName::Lru, CAPACITY, 0.1).with(|it| it.replication = replication)
    });
    world.gateway = Some(0);
    let hops = Vec::from_iter((0..nodes).map(|from| {
        Vec::from_iter((0..nodes).map(|to| air.way(from, to).map_or(nodes, |way| way.len())))
    }));
    let (profile, mut random) =
        (Profile::uniform(nodes, &workload::zipf(OBJECTS, 0.95)), fastrand::Rng::with_seed(seed));
    let (count, mut due, mut result) = (nodes * REQUESTS_PER_NODE, world.now(), (0.0, 0.0));
    progress::expect(PERIODS * count);
    for _ in 0..PERIODS {
        let asks = profile.deal(count, &mut world.random);
        for &ask in &asks {
            due = due + PERIOD / count as u32;
            world.run_until(due);
            world.request(ask);
            progress::advance();
        }
        let tally = world.take_tally();
        let mean_hops = (tally.byte_hops + tally.origin_byte_hops + tally.replica_byte_hops) as f64
            / count as f64;
        result = (mean_hops, tally.replica_messages as f64);
        let placed = match way {
            Way::Scheme(_) => continue,
            Way::Random => Vec::from_iter(
                (0..nodes).map(|_| (0..ROOM).map(|_| asks[random.usize(..count)].object).collect()),
            ),
            Way::GreedyGlobal => greedy_global(&asks, &hops),
        };
        for (node, objects) in placed.iter().enumerate() {
            world.order_replicas(node, &Vec::from_iter(objects.iter().map(|&object| (object, 1))));
        }
        // Each node sends its links and two datagrams of demand to the best centre, and gets one of
        // orders, all acknowledged; and the centre floods its call.
        let to_centre = hops.iter().map(|row| row.iter().sum::<usize>()).min().unwrap_or(0);
        result.1 = (8 * to_centre + nodes) as f64;
    }
    result
}

/// Node 0 is the gateway.
fn greedy_global(asks: &[Ask], hops: &[Vec<usize>]) -> Vec<Vec<u32>> {
    // For each object and each node that wants it: the requests, and the hops that they go now.
    let mut wants = BTreeMap::<u32, BTreeMap<usize, (usize, usize)>>::new();
    for ask in asks {
        let by_node = wants.entry(ask.object).or_default();
        by_node.entry(ask.node).or_insert((0, hops[ask.node][0] + 1)).0 += 1;
    }
    let mut placed = vec![Vec::new(); hops.len()];
    loop {
        let open = (0..hops.len()).filter(|&site| placed[site].len() < ROOM);
        let savings = open.flat_map(|site| {
            let saving = move |(&node, &(requests, now)): (&usize, &(usize, usize))| {
                requests * now.saturating_sub(hops[node][site])
            };
            wants
                .iter()
                .map(move |(&object, by)| (by.iter().map(saving).sum::<usize>(), site, object))
        });
        let Some((1.., site, object)) = savings.max() else { return placed };
        placed[site].push(object);
        for (&node, want) in wants.entry(object).or_default() {
            want.1 = want.1.min(hops[node][site]);
        }
    }
}

pub(super) fn run(notes: &mut Notebook) -> Result<(), Error> {
    let seed = notes.seed;
    let tables = [
        ("6.1", [0.1, 0.5, 0.4], [2.33, -0.33, -0.17], [false, true, true]),
        ("6.2", [0.3, 0.55, 0.15], [0.11, -0.39, 1.22], [true, true, false]),
    ];
    for (table, shares, indices, places) in tables {
        let found = shares.map(|share| shortfall(3, share, 0));
        let holds = found.iter().zip(indices).all(|(ours, theirs)| (ours - theirs).abs() < 0.006)
            && found.map(|it| is_worth_placing(it, 3.0, 1.0)) == places;
        notes.claim(
            &format!("Table {table}: three delegates' indices, and which of them hands off"),
            listed(indices),
            listed(found),
            holds,
        );
    }

    let field = Field::new(50, Field::side_for(50, 9.0), None, seed);
    let mut meshes = vec![("50 random nodes", Air::on_field(field, 0.0))];
    meshes.extend(topology(notes, "bremen")?.map(|air| ("Bremen", air)));
    for (name, air) in meshes {
        let [off, tree, flat] = ReplicationScheme::ALL.map(Way::Scheme);
        let [off, tree, flat, random, greedy] =
            each([off, tree, flat, Way::Random, Way::GreedyGlobal], |way| measure(&air, way, seed));
        for (scheme, (hops, messages)) in [("tree", tree), ("flat", flat)] {
            for (rival, (theirs, _)) in
                [("no replication", off), ("random placement", random), ("Greedy-Global", greedy)]
            {
                notes.claim(
                    &format!("On {name}, {scheme} takes fewer hops than {rival}"),
                    "fewer (by over 1%)",
                    format!("{hops:.3} against {theirs:.3}"),
                    hops < 0.99 * theirs,
                );
            }
            notes.order(
                &format!("On {name}, {scheme} takes fewer control messages than Greedy-Global"),
                &[(scheme, messages), ("Greedy-Global", greedy.1)],
            );
        }
    }
    Ok(())
}

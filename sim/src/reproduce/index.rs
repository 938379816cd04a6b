//! EPCOR beside path caching (Shen, §4.5), and what each search scheme costs as the mesh grows.

use std::fmt;
use std::time::Duration;

use coopcache_control::text::word;
use coopcache_proto::{PolicyName, SearchScheme};

use super::lab::{Trial, each, topology};
use super::{Notebook, rounded};
use crate::Error;
use crate::baselines::{Baseline, Setup};
use crate::workload::Profile;
use crate::world::{Air, Ask, Field, Tally, Walk, World};

const OBJECTS: usize = 3000;
/// About 60 objects.
const CAPACITY: u64 = 1_500_000;
const BETWEEN_REQUESTS: Duration = Duration::from_secs(30);

/// Each node makes so many requests, of which the second half count.
fn measure(
    air: &Air,
    setup: &Setup,
    (requests, gateway): (usize, Option<usize>),
    seed: u64,
) -> Tally {
    let nodes = air.nodes();
    let profile = Profile::web(nodes, OBJECTS, 0.8, seed);
    let (half, pause) = (nodes * requests / 2, BETWEEN_REQUESTS / nodes as u32);
    let mut world = World::new(air.clone(), seed, |_| setup.clone());
    world.gateway = gateway;
    Trial::untagged(&profile, half, pause, seed).run_in(world).1
}

fn random_mesh(nodes: usize, seed: u64) -> Air {
    Air::on_field(Field::new(nodes, Field::side_for(nodes, 10.0), None, seed), 0.05)
}

/// For each request, the control bytes; of the misses, the share found and the milliseconds.
#[derive(Clone, Copy)]
struct Costs([f64; 3]);

impl Costs {
    fn of(tally: &Tally) -> Self {
        let [found, millis] = [tally.found as f64, tally.search_time.as_secs_f64() * 1e3]
            .map(|sum| sum / tally.searches as f64);
        Self([tally.control_bytes as f64 / tally.requests as f64, found, millis])
    }
}

impl fmt::Display for Costs {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [bytes, found, millis] = self.0;
        write!(f, "{bytes:.0} bytes, {found:.3} found, {millis:.0} ms")
    }
}

pub(super) fn run(notes: &mut Notebook) -> Result<(), Error> {
    let seed = notes.seed;
    let setup = |scheme: Option<SearchScheme>| {
        Setup::new(PolicyName::Lru, CAPACITY, 0.1).with(|it| {
            (it.scheme, it.floods) = (scheme.unwrap_or(SearchScheme::Ring), scheme.is_none())
        })
    };
    // The paper's radios reach 200 m, on 1,500. Its base station is at the middle of one side, and its
    // 120 nodes walk at up to 2 m/s.
    let (side, walk) =
        (1500.0 / 200.0 * Field::RANGE, Walk { speed: Field::RANGE / 200.0, pause: 2.0 });
    let cell = Field::new(121, side, Some(walk), seed).with_first_at([side / 2.0, 0.0]);
    let (cell, gateway) = (Air::on_field(cell, 0.0), Some(0));
    let path = Setup::of(Baseline::Path, CAPACITY).with(|it| it.scheme = SearchScheme::Ring);
    let energy = |setup| measure(&cell, &setup, (120, gateway), seed).energy();
    let [index, ring] = [SearchScheme::Index, SearchScheme::Ring].map(|it| setup(Some(it)));
    let [index, ring, path] = each([index, ring, path], energy);
    notes.claim(
        "With one gateway at the edge and walking nodes, the index saves this share of path caching's energy",
        0.4,
        rounded(1.0 - index / path),
        index <= 0.6 * path,
    );
    notes.order(
        "There it takes fewer millijoules than the ring",
        &[("index", index), ("ring", ring)],
    );

    let mut meshes = vec![
        ("100 nodes", random_mesh(100, seed), 120),
        ("100 nodes, briefly", random_mesh(100, seed), 12),
        ("1,000 nodes", random_mesh(1000, seed), 12),
    ];
    meshes.extend(topology(notes, "leipzig")?.map(|air| ("Leipzig", air, 120)));
    let mut of_the_index = Vec::new();
    for (name, air, requests) in meshes {
        let schemes =
            [None, Some(SearchScheme::Ring), Some(SearchScheme::Index), Some(SearchScheme::Region)];
        let all @ [flood, _, index, _] = each(schemes, |scheme| {
            Costs::of(&measure(&air, &setup(scheme), (requests, None), seed))
        });
        let row = |(scheme, costs)| format!("{scheme}: {costs}");
        let measured =
            Vec::from_iter(["flooding", "ring", "index", "region"].into_iter().zip(all).map(row))
                .join("; ");
        notes.claim(
            &format!("On {name}, the index finds 95% of what flooding does, for a fifth of its control bytes"),
            "not in the paper",
            measured,
            index.0[1] >= 0.95 * flood.0[1] && index.0[0] <= 0.2 * flood.0[0],
        );
        of_the_index.push(index.0[0]);
    }
    let growth = of_the_index[2] / of_the_index[1];
    notes.claim(
        "From 100 to 1,000 nodes, its bytes for each node grow by this factor",
        "not in the paper: at most 2",
        rounded(growth),
        growth <= 2.0,
    );
    at_any_size(notes);
    Ok(())
}

/// The costs of misses among 100 full caches, and the bytes that each node sent to make those known.
fn among_full_caches(objects: usize, scheme: SearchScheme, seed: u64) -> (Costs, f64) {
    const NODES: usize = 100;
    const SIZE: u64 = 25_000;
    let capacity = (objects / NODES) as u64 * SIZE;
    let setup = Setup::new(PolicyName::Lru, capacity, 0.1).with(|it| it.scheme = scheme);
    let mut world = World::new(random_mesh(NODES, seed), seed, |_| setup.clone());
    let ask = |node, object| Ask { node, object: object as u32, size: SIZE };
    (0..objects).for_each(|object| world.stock(ask(object % NODES, object)));
    world.run_for(Duration::from_mins(10));
    let spreading = world.take_tally().control_bytes as f64 / NODES as f64;

    let (mut random, mut due) = (fastrand::Rng::with_seed(seed), world.now());
    for number in 0..NODES * 20 {
        // Every other object is new. The rest are from the half that is evicted last.
        let object = [objects + number, random.usize(objects / 2..objects)][number % 2];
        due = due + BETWEEN_REQUESTS / NODES as u32;
        world.run_until(due);
        world.request(ask(random.usize(..NODES), object));
    }
    (Costs::of(&world.take_tally()), spreading)
}

fn at_any_size(notes: &mut Notebook) {
    let (index, ring) = (SearchScheme::Index, SearchScheme::Ring);
    let cases = [(1_000_000, index), (100_000, index), (10_000, index), (10_000, ring)];
    let all @ [(Costs(many), _), _, (Costs(few), _), _] =
        each(cases, |(objects, scheme)| among_full_caches(objects, scheme, notes.seed));
    let row = |((objects, scheme), (costs, spreading))| {
        format!("{objects} by {}: {costs}, {spreading:.0} bytes at first", word(scheme))
    };
    notes.claim(
        "With a million objects, a miss costs at most a tenth more than with 10,000, and finds as much",
        "not in the paper",
        Vec::from_iter(cases.into_iter().zip(all).map(row)).join("; "),
        many[0] <= 1.1 * few[0] && many[1] >= 0.98 * few[1] && many[2] <= 1.1 * few[2],
    );
}

//! Hamlet, among walkers who overhear each other (Bhavani and Murthy, §IV). The paper has no figures.

use std::time::Duration;

use coopcache_proto::PolicyName;

use super::lab::{Trial, each};
use super::{Notebook, rounded};
use crate::baselines::{Baseline, Setup};
use crate::plot::Chart;
use crate::progress;
use crate::workload::{self, Profile};
use crate::world::{Air, Field, Tally, Walk, World};

const NODES: usize = 30;
const OBJECTS: usize = 300;
/// Objects have the sizes 1 to 4.
pub(super) const SMALL_CACHE: u64 = 25;
const PAUSE: Duration = Duration::from_millis(200);
const HAMLET_TIME: Duration = Duration::from_mins(20);
const FIXED_MINUTES: [u64; 5] = [2, 5, 10, 15, 20];

fn profile() -> Profile {
    let sizes = Vec::from_iter((0..OBJECTS as u64).map(|object| 1 + object % 4));
    Profile::uniform(NODES, &workload::zipf(OBJECTS, 0.8)).with_sizes(&sizes)
}

/// `speed` is in metres a second.
pub(super) fn on_field(setup: &Setup, speed: Option<f64>, seed: u64) -> (World, Tally) {
    let walk = speed.map(|speed| Walk { speed, pause: 60.0 });
    let mut air = Air::on_field(Field::new(NODES, 1000.0, walk, seed), 0.0);
    air.overhearing = true;
    Trial::untagged(&profile(), 5000, PAUSE, seed).run(air, |_| setup.clone())
}

/// The share of the requests that missed their own cache which a peer solved.
fn solved(tally: &Tally) -> f64 {
    let shares = tally.shares();
    shares.peer / (1.0 - shares.local)
}

pub(super) fn run(notes: &mut Notebook) {
    let seed = notes.seed;
    let small = [
        Setup::new(PolicyName::Presence, SMALL_CACHE, 0.1),
        Setup::of(Baseline::Hybrid, SMALL_CACHE),
        Setup::new(PolicyName::Lru, SMALL_CACHE, 0.1),
    ];
    let [hamlet, hybrid, lru] = each(small, |setup| solved(&on_field(&setup, Some(1.2), seed).1));
    for rival in [("HybridCache", hybrid), ("LRU", lru)] {
        notes.order(
            &format!("With small caches, Hamlet solves more queries from peers than {}", rival.0),
            &[rival, ("Hamlet", hamlet)],
        );
    }

    let lasting =
        |setup: Setup, time| setup.with(|it| (it.presence_time, it.presence_drops) = (time, true));
    let large: [_; 6] = std::array::from_fn(|at| match FIXED_MINUTES.get(at) {
        Some(&minutes) => {
            lasting(Setup::of(Baseline::FixedTime, 1000), Duration::from_mins(minutes))
        }
        None => lasting(Setup::new(PolicyName::Presence, 1000, 0.1), HAMLET_TIME),
    });
    let [fixed @ .., (hamlet_solved, hamlet_space)] = each(large, |setup| {
        let (mut world, _) = on_field(&setup, Some(1.2), seed);
        progress::expect(5000);
        let (mut solved, mut space) = (0.0, 0.0);
        for _ in 0..10 {
            solved += (1.0 - profile().play(&mut world, 500, PAUSE).shares().origin) / 10.0;
            space += world.used_bytes() as f64 / NODES as f64 / 10.0;
        }
        (solved, space)
    });
    // The space is interpolated between two fixed times, or is the longest's if none solves as many.
    let around = fixed.windows(2).find(|pair| pair[1].0 >= hamlet_solved);
    let between = |pair: &[(f64, f64)]| {
        let fraction = ((hamlet_solved - pair[0].0) / (pair[1].0 - pair[0].0)).max(0.0);
        pair[0].1 + (pair[1].1 - pair[0].1) * fraction
    };
    let claim = format!(
        "With large caches, it takes less space than a fixed time that solves as many without the origin ({})",
        rounded(hamlet_solved)
    );
    let fixed_space = around.map_or(fixed[4].1, between);
    notes.order(&claim, &[("Hamlet", hamlet_space), ("a fixed time", fixed_space)]);
    let axes = ["share solved in the mesh", "space used by a node"];
    let chart = Chart::new("presence", "Large caches", axes).line("fixed times", fixed);
    notes.charts.push(chart.line("Hamlet", [(hamlet_solved, hamlet_space)]));
}

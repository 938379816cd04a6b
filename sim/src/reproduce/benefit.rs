//! Distributed Benefit, where nodes differ in what they ask for (Taghizadeh et al., §9; Taghizadeh, ch. 4).

use std::time::Duration;

use coopcache_proto::{MoveBudget, PolicyName};

use super::lab::{Trial, each};
use super::{Notebook, listed};
use crate::baselines::{Baseline, Setup};
use crate::input::Trace;
use crate::model::bound;
use crate::plot::Chart;
use crate::workload::{self, Profile};
use crate::world::{Ask, Shares};
use crate::{Error, replay};

const CAPACITY: u64 = 25;
const BETAS: [f64; 3] = [0.1, 0.5, 0.9];
const TRACES: [&str; 3] = ["nasa950801", "bu95-net", "bu95"];

pub(super) fn run(notes: &mut Notebook) -> Result<(), Error> {
    let mut profiles = Vec::new();
    for name in TRACES {
        let path = notes.data.join(format!("requests-{name}-top28.csv.gz"));
        if path.exists() {
            profiles.push((name, replay::profile_of(&Trace::read(&path)?)));
        }
    }
    if profiles.is_empty() {
        profiles.push(("made-up demand", made_up(notes.seed)));
    }
    for (number, (name, profile)) in profiles.iter().enumerate() {
        let (prior, pause) = (Profile::truth, Duration::from_millis(100));
        let trial =
            Trial { profile, prior, warm_up: 35_000, counted: 15_000, pause, seed: notes.seed };
        let costs = each(BETAS, |beta| {
            let shares = shares(trial, &Setup::new(PolicyName::Benefit, CAPACITY, beta));
            (bound::least_cost(profile, CAPACITY, beta), shares.cost(beta))
        });
        for (beta, (bound, cost)) in BETAS.into_iter().zip(costs) {
            let claim =
                format!("On {name} at β = {beta}, benefit settles within 5% of the best placement");
            notes.figure(&claim, bound, cost, 0.05);
        }
        if number == 0 {
            compare(notes, name, trial, costs);
        }
    }
    Ok(())
}

fn shares(trial: Trial, setup: &Setup) -> Shares {
    trial.run_in_one_room(setup).1.shares()
}

/// `costs` has the bound and the cost of benefit for each β.
fn compare(notes: &mut Notebook, name: &str, trial: Trial, costs: [(f64, f64); 3]) {
    let setups = [
        Setup::new(PolicyName::Benefit, CAPACITY, BETAS[0])
            .with(|config| config.move_budget = MoveBudget::Fixed(0)),
        Setup::new(PolicyName::Lru, CAPACITY, 0.0),
        Setup::of(Baseline::Lfu, CAPACITY),
        Setup::of(Baseline::Random, CAPACITY),
        Setup::split(CAPACITY, 0.0),
        Setup::split(CAPACITY, 0.2),
        Setup::split(CAPACITY, 0.5),
        Setup::split(CAPACITY, 0.8),
    ];
    let [unmoved, lru, lfu, random, splits @ ..] = each(setups, |setup| shares(trial, &setup));
    let best_split = |beta| splits.iter().map(|it| it.cost(beta)).fold(1.0, f64::min);
    for (beta, (_, cost)) in BETAS.into_iter().zip(costs) {
        let values = [("benefit", cost), ("best split", best_split(beta)), ("LRU", lru.cost(beta))];
        notes.order(&format!("The cost on {name} at β = {beta}"), &values);
    }
    let others = [lru, lfu, random].map(|it| it.cost(BETAS[0]));
    notes.claim(
        &format!("On {name} at β = 0.1, LRU costs less than LFU and random"),
        "the first is the least",
        listed(others),
        others[0] < others[1].min(others[2]),
    );
    let [(bound, cost), ..] = costs;
    notes.claim(
        &format!("On {name} at β = 0.1, the gap to the bound comes from not moving last copies"),
        "the cost over the bound is greater without moves than with them",
        listed([unmoved.cost(BETAS[0]) / bound, cost / bound]),
        unmoved.cost(BETAS[0]) > cost,
    );
    let chart = Chart::new("benefit", &format!("True rates, {name}"), ["beta", "cost"])
        .line("bound", BETAS.into_iter().zip(costs.map(|it| it.0)))
        .line("benefit", BETAS.into_iter().zip(costs.map(|it| it.1)))
        .line("best split", BETAS.map(|beta| (beta, best_split(beta))));
    let add = |chart: Chart, (label, it): (&str, Shares)| {
        chart.line(label, BETAS.map(|beta| (beta, it.cost(beta))))
    };
    let baselines = [("LRU", lru), ("LFU", lfu), ("random", random)];
    notes.charts.push(baselines.into_iter().fold(chart, add));
}

/// Nodes that differ in how much they ask for, each with tastes of its own beside the common ones.
fn made_up(seed: u64) -> Profile {
    const NODES: usize = 28;
    const OBJECTS: u32 = 2000;
    let nodes = Profile::uniform(1, &workload::zipf(NODES, 1.0));
    let ranks = Profile::uniform(1, &workload::zipf(OBJECTS as usize, 0.8));
    let mut random = fastrand::Rng::with_seed(seed);
    let ask = |_| {
        let (node, rank) = (nodes.draw(&mut random).object, ranks.draw(&mut random).object);
        let taste = if random.bool() { node * 71 } else { 0 };
        Ask { node: node as usize, object: (rank + taste) % OBJECTS, size: 1 }
    };
    Profile::of(NODES, (0..50_000).map(ask))
}

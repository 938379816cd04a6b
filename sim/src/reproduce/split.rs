//! Split Cache in one partition (Taghizadeh et al., §8; Taghizadeh, ch. 3).

use std::time::Duration;

use coopcache_proto::PolicyName;
use coopcache_proto::policy::SplitModel;

use super::lab::{Trial, each};
use super::{Notebook, listed};
use crate::baselines::{Baseline, Setup};
use crate::plot::Chart;
use crate::workload::{self, Profile};
use crate::world::{Shares, World};
use crate::{model, progress};

pub(super) const NODES: usize = 40;
pub(super) const CAPACITY: u64 = 50;
pub(super) const OBJECTS: usize = 5000;
pub(super) const ALPHA: f64 = 0.8;
/// β, the best λ and its cost, from the papers' formula with exact sums.
const TABLE: [(f64, f64, f64); 8] = [
    (0.0, 0.0, 0.1997),
    (0.1, 0.02, 0.2770),
    (0.3, 0.12, 0.4150),
    (0.5, 0.28, 0.5345),
    (0.7, 0.52, 0.6336),
    (0.8, 0.68, 0.6731),
    (0.9, 0.84, 0.7029),
    (1.0, 1.0, 0.7169),
];
const HALF: usize = 3;
const FOUR_FIFTHS: usize = 5;

/// The papers' 10,000 requests do not fill these caches with the best objects.
pub(super) fn trial(profile: &Profile, seed: u64) -> Trial<'_> {
    let (prior, pause) = (Profile::tags, Duration::ZERO);
    Trial { profile, prior, warm_up: 40_000, counted: 15_000, pause, seed }
}

pub(super) fn run(notes: &mut Notebook) {
    let shares = workload::zipf(OBJECTS, ALPHA);
    let profile = Profile::uniform(NODES, &shares);
    let trial = trial(&profile, notes.seed);
    let mut runs =
        each(TABLE, |(_, lambda, _)| trial.run_in_one_room(&Setup::split(CAPACITY, lambda)));
    let splits = runs.each_ref().map(|(_, tally)| tally.shares());
    for ((beta, lambda, cost), measured) in TABLE.into_iter().zip(splits) {
        let claim = format!("At β = {beta} and λ = {lambda}, the cost is the formula's, within 2%");
        notes.figure(&claim, cost, measured.cost(beta), 0.02);
    }

    let traffic = model::traffic(&shares);
    let formula =
        SplitModel { traffic: &traffic, capacity: CAPACITY as f64, members: NODES as f64 };
    for (beta, said) in [(0.5, 0.4), (0.5, 0.21), (0.7, 0.6), (0.8, 0.68)] {
        let claim = format!("The text's best λ for β = {beta} is that of its formula");
        notes.figure(&claim, said, formula.best_lambda(beta), 0.05);
    }
    baselines(notes, trial, &splits);
    copies(notes, &runs[HALF].0);
    recovery(notes, &mut runs[FOUR_FIFTHS].0, shares);
}

fn baselines(notes: &mut Notebook, trial: Trial, splits: &[Shares; 8]) {
    let setups = [
        Setup::new(PolicyName::Lru, CAPACITY, 0.0),
        Setup::of(Baseline::Lfu, CAPACITY),
        Setup::of(Baseline::Random, CAPACITY),
    ];
    let [lru, lfu, random] = each(setups, |setup| trial.run_in_one_room(&setup).1.shares());
    let best_of_three =
        |beta| [lru, lfu, random].map(|it| it.cost(beta)).into_iter().fold(1.0, f64::min);
    let ratios =
        TABLE.iter().zip(splits).map(|(row, split)| split.cost(row.0) / best_of_three(row.0));
    notes.claim(
        "At every β, the best split costs less than the best of LRU, LFU and random",
        "ratios under 1",
        listed(ratios.clone()),
        ratios.clone().all(|ratio| ratio < 1.0),
    );
    let [none, .., all] = *splits;
    let named = [("λ = 0", none), ("random", random), ("LRU", lru), ("LFU", lfu), ("λ = 1", all)];
    notes.order("The cost at β = 0.1", &named.map(|(name, it)| (name, it.cost(0.1))));
    notes.order("The share of local hits", &named.map(|(name, it)| (name, it.local)));

    let chart = Chart::new("split-cost", "Split Cache and the baselines", ["beta", "cost"])
        .line("best split", TABLE.iter().zip(splits).map(|(row, it)| (row.0, it.cost(row.0))))
        .line("formula", TABLE.map(|(beta, _, cost)| (beta, cost)));
    let add = |chart: Chart, (name, it): (&str, Shares)| {
        chart.line(name, TABLE.map(|row| (row.0, it.cost(row.0))))
    };
    notes.charts.push(named.into_iter().fold(chart, add));
}

fn copies(notes: &mut Notebook, world: &World) {
    let duplicates = (TABLE[HALF].1 * CAPACITY as f64).round() as usize;
    let held = duplicates + NODES * (CAPACITY as usize - duplicates);
    let counts = Vec::from_iter((0..OBJECTS as u32).map(|object| world.copies(object).len()));
    let share = |ranks: std::ops::Range<usize>, copies| {
        counts[ranks.clone()].iter().filter(|&&count| count == copies).count() as f64
            / ranks.len() as f64
    };
    let shares = [share(0..duplicates, NODES), share(duplicates..held, 1), share(held..OBJECTS, 0)];
    notes.claim(
        &format!("At λ = 0.28, the shares of the first {duplicates} objects with {NODES} copies, of those up to {held} with one, and of the rest with none"),
        "1, 1, 1 (within 0.1)",
        listed(shares),
        shares.iter().all(|&share| share >= 0.9),
    );
    let ranked = counts.iter().zip(1..=2 * held as u32);
    let points = ranked.map(|(&count, rank)| (f64::from(rank).log10(), count as f64));
    let axes = ["log10 of the object's rank", "copies"];
    let chart = Chart::new("split-copies", "Copies of each object", axes);
    notes.charts.push(chart.line("λ = 0.28", points));
}

/// The ten most popular objects change places with ten from far down.
fn recovery(notes: &mut Notebook, world: &mut World, mut shares: Vec<f64>) {
    const WINDOW: usize = 1000;
    const WINDOWS: usize = 16;
    let (beta, _, steady) = TABLE[FOUR_FIFTHS];
    (0..10).for_each(|rank| shares.swap(rank, rank + 999));
    let changed = Profile::uniform(NODES, &shares);
    world.set_prior(changed.tags());
    progress::expect(WINDOW * WINDOWS);
    let costs =
        [(); WINDOWS].map(|()| changed.play(world, WINDOW, Duration::ZERO).shares().cost(beta));
    let settled = costs[WINDOWS / 2..].iter().sum::<f64>() / (WINDOWS / 2) as f64;
    let claim = "A change in popularity raises the cost";
    notes.order(claim, &[("before", steady), ("just after", costs[0])]);
    notes.figure("The cost is back within 2% after 8,000 requests", steady, settled, 0.02);
    let points = costs.iter().zip(1..).map(|(&cost, window)| ((window * WINDOW) as f64, cost));
    let chart = Chart::new("split-recovery", "After a change in popularity", ["requests", "cost"]);
    notes.charts.push(chart.line("β = 0.8, λ = 0.68", points));
}

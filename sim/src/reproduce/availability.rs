//! What can be had without an uplink, on a field (Taghizadeh, ch. 7): by a node alone, and in its
//! partition. The field has the paper's density of nodes, and a quarter of its area.

use std::time::Duration;

use super::Notebook;
use super::lab::{Trial, each};
use crate::baselines::{Baseline, Setup};
use crate::model;
use crate::plot::Chart;
use crate::workload::{self, Profile};
use crate::world::{Air, Field, Walk};

const NODES: usize = 25;
const SIDE: f64 = 750.0;
const CAPACITY: u64 = 20;
const OBJECTS: usize = 2000;
const WALK: Walk = Walk { speed: 1.2, pause: 300.0 };
const LAMBDAS: [f64; 5] = [0.0, 0.25, 0.5, 0.75, 1.0];
const FAR: u8 = 6;

#[derive(Clone, Copy)]
struct Availability {
    alone: f64,
    together: f64,
}

pub(super) fn run(notes: &mut Notebook) {
    let shares = workload::zipf(OBJECTS, 0.8);
    let (profile, seed) = (Profile::uniform(NODES, &shares), notes.seed);
    let field = |walk| Air::on_field(Field::new(NODES, SIDE, walk, seed), 0.0);
    let measure = |(setup, hops, walk): (Setup, u8, Option<Walk>)| {
        let pause = Duration::from_millis(if walk.is_some() { 200 } else { 0 });
        let prior = Profile::tags;
        let trial = Trial { profile: &profile, prior, warm_up: 8000, counted: 4000, pause, seed };
        let setup = setup.with(|config| config.max_hops = hops);
        let shares = trial.run(field(walk), |_| setup.clone()).1.shares();
        Availability { alone: shares.local, together: shares.local + shares.peer }
    };
    let (split, coop) =
        (|lambda| Setup::split(CAPACITY, lambda), || Setup::of(Baseline::Coop, CAPACITY));
    let far = each(LAMBDAS.map(|lambda| (split(lambda), FAR, None)), measure);
    let others = [
        (split(0.0), 1, None),
        (split(0.5), 1, None),
        (coop(), 1, None),
        (coop(), FAR, None),
        (split(0.0), FAR, Some(WALK)),
        (coop(), FAR, Some(WALK)),
    ];
    let [near, near_half, coop_near, coop_far, walking, coop_walking] = each(others, measure);

    let [none, _, half, _, all] = far;
    let best = |caches: f64| model::traffic(&shares).share_of_best(caches * CAPACITY as f64);
    let claim = "At λ = 1, a node alone has the best objects that one cache holds";
    notes.figure(claim, best(1.0), all.alone, 0.05);
    let claim = "At λ = 0, a partition has the best objects that all its caches hold";
    notes.figure(claim, best(field(None).mean_reach(FAR)), none.together, 0.05);
    let by_lambda = [("λ = 0", none), ("λ = 0.5", half), ("λ = 1", all)];
    notes
        .order("What a node has alone rises with λ", &by_lambda.map(|(name, it)| (name, it.alone)));
    let mut falling = by_lambda.map(|(name, it)| (name, it.together));
    falling.reverse();
    notes.order("What the partition has falls with λ", &falling);
    let by_hops = [("1 hop", near.together), ("6 hops", none.together)];
    notes.order("It rises with the hops searched", &by_hops);
    notes.claim(
        "At λ = 0.5, what a node has alone does not depend on the hops",
        "equal at 1 and 6 hops (within 10%)",
        super::listed([near_half.alone, half.alone]),
        (near_half.alone / half.alone - 1.0).abs() <= 0.1,
    );
    let by_hops = [("6 hops", coop_far.alone), ("1 hop", coop_near.alone)];
    notes.order("Under COOP it falls with the hops", &by_hops);
    let better = far
        .iter()
        .zip(LAMBDAS)
        .filter(|(it, _)| it.alone > coop_far.alone && it.together > coop_far.together);
    let better = Vec::from_iter(better.map(|(_, lambda)| lambda));
    let measured = if better.is_empty() {
        "none".into()
    } else {
        format!("λ = {}", super::listed(better.clone()))
    };
    let claim = "Some split beats COOP on both counts at once";
    notes.claim(claim, "there is one", measured, !better.is_empty());
    notes.order(
        "What the partition has when nodes walk",
        &[
            ("COOP", coop_walking.together),
            ("λ = 0", walking.together),
            ("λ = 0 at rest", none.together),
        ],
    );
    let points =
        |runs: &[Availability]| Vec::from_iter(runs.iter().map(|it| (it.alone, it.together)));
    let axes = ["had by a node alone", "had in its partition"];
    let chart = Chart::new("availability", "Without an uplink", axes)
        .line("split, λ from 0 to 1", points(&far))
        .line("COOP, 6 hops and 1", points(&[coop_far, coop_near]));
    notes.charts.push(chart);
}

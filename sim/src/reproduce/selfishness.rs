//! Members who choose their own λ, and people who stay out (Taghizadeh et al., §7 and §11;
//! Taghizadeh, ch. 6). The claims are tested on the model, and the model by one simulation.

use coopcache_proto::policy::SplitModel;

use super::split::{self, ALPHA, CAPACITY, NODES, OBJECTS};
use super::{Notebook, listed};
use crate::baselines::Setup;
use crate::model;
use crate::model::selfish::{Payer, Society, participation};
use crate::plot::Chart;
use crate::workload::{self, Profile};
use crate::world::Air;

pub(super) fn run(notes: &mut Notebook) {
    let shares = workload::zipf(OBJECTS, ALPHA);
    let traffic = model::traffic(&shares);
    let formula =
        SplitModel { traffic: &traffic, capacity: CAPACITY as f64, members: NODES as f64 };
    simulate(notes, Society::new(formula, 0.9), &Profile::uniform(NODES, &shares));
    sponsor_pays(notes, formula);
    reader_pays(notes, formula);
    taking_part(notes, formula);
}

/// At β = 0.9, a quarter of the members keep no duplicates.
fn simulate(notes: &mut Notebook, society: Society, profile: &Profile) {
    const SELFISH: usize = 10;
    let setup = |node| Setup::split(CAPACITY, if node < SELFISH { 0.0 } else { society.lambda });
    let (_, tally) = split::trial(profile, notes.seed).run(Air::full(NODES, 0.0), setup);
    let groups = [("honest", tally.of(SELFISH..NODES)), ("selfish", tally.of(0..SELFISH))];
    for ((who, tally), lot) in groups.iter().zip(society.lots(SELFISH, 0.0)) {
        let claim = format!(
            "With ten selfish members at β = 0.9, the {who} pay what the model says, within 5%"
        );
        notes.figure(&claim, lot.cost, tally.shares().cost(0.9), 0.05);
    }
    let provided = |(who, tally): &(&'static str, crate::world::Tally)| {
        let total: u64 = tally.nodes.iter().map(|node| node.provided).sum();
        (*who, total as f64 / tally.nodes.len() as f64)
    };
    notes.order("The objects that one of them provides", &groups.each_ref().map(provided));
}

fn sponsor_pays(notes: &mut Notebook, formula: SplitModel) {
    let at = |beta| Society::new(formula, beta);
    for (beta, lambda) in [(0.9, 0.0), (0.5, 1.0)] {
        let claim = format!("The λ that earns one selfish member most at β = {beta}");
        notes.figure(&claim, lambda, at(beta).selfish_lambda(Payer::Sponsor, 1), 0.0);
    }
    let society = at(0.9);
    let claim = "One selfish member leaves the others' cost within 2%";
    notes.figure(claim, society.least_cost(), society.lots(1, 0.0)[0].cost, 0.02);
    let least = (1..=NODES).flat_map(|count| {
        SplitModel::lambdas().map(move |lambda| society.mean_cost(count, lambda))
    });
    let least = least.fold(1.0, f64::min) / society.least_cost();
    let claim = "No deviation lowers the mean cost (within 0.1%)";
    notes.claim(claim, "at least 1", super::rounded(least), least >= 0.999);
    let critical = |beta| at(beta).critical_count(Payer::Sponsor) as f64;
    notes.order(
        "How many can be selfish and still earn more than the honest",
        &[("β = 0.5", critical(0.5)), ("β = 0.9", critical(0.9)), ("all", NODES as f64)],
    );
    let damage = |beta, count| {
        let society = at(beta);
        society.mean_cost(count, society.selfish_lambda(Payer::Sponsor, 1)) / society.least_cost()
    };
    let halves = [("β = 0.8", 0.8), ("β = 0.5", 0.5), ("β = 0.2", 0.2)];
    let halves = halves.map(|(name, beta)| (name, damage(beta, NODES / 2)));
    notes.order("The cost with half the members selfish, over the least", &halves);
    let axes = ["selfish members", "cost over the least"];
    let chart = Chart::new("selfishness", "What selfishness costs all", axes);
    let add = |chart: Chart, beta| {
        let points = (0..=NODES).map(|count| (count as f64, damage(beta, count)));
        chart.line(&format!("β = {beta}"), points)
    };
    notes.charts.push([0.2, 0.5, 0.8, 0.9].into_iter().fold(chart, add));
}

fn reader_pays(notes: &mut Notebook, formula: SplitModel) {
    let societies = [0.3, 0.5, 0.7].map(|beta| Society::new(formula, beta));
    let lambdas = societies.map(|society| society.selfish_lambda(Payer::Reader, 1));
    let claim = "Where readers pay, the best λ for one selfish member at β = 0.3, 0.5 and 0.7";
    notes.claim(claim, "1, 1, 1", listed(lambdas), lambdas == [1.0; 3]);
    let [low, middle, high] = societies.map(|society| society.critical_count(Payer::Reader) as f64);
    let counts = [("β = 0.3", low), ("β = 0.5", middle), ("β = 0.7", high)];
    notes.order("How many of them gain by it", &counts);

    let society = societies[1];
    let colluding = |count| society.lots(count, society.selfish_lambda(Payer::Reader, count));
    let lots = Vec::from_iter((1..NODES).map(colluding));
    let worst_for_them = lots.iter().map(|[_, theirs]| theirs.cost).fold(0.0, f64::max);
    let best_for_others = lots.iter().map(|[honest, _]| honest.cost).fold(1.0, f64::min);
    notes.claim(
        "At β = 0.5, colluders never pay more than the least common cost, nor the honest less",
        "rising: the colluders' most, the least common cost, the others' least",
        listed([worst_for_them, society.least_cost(), best_for_others]),
        [worst_for_them - 1e-4, society.least_cost(), best_for_others + 1e-4].is_sorted(),
    );
    let claim = "If all collude, they choose the best common λ";
    notes.figure(claim, society.lambda, society.selfish_lambda(Payer::Reader, NODES), 0.0);
}

fn taking_part(notes: &mut Notebook, formula: SplitModel) {
    let curves = [0, 1, 2].map(|curve| {
        let cost = |beta: f64| {
            let members = (participation(beta)[curve] * formula.members).max(1.0);
            (beta, Society::new(SplitModel { members, ..formula }, beta).least_cost())
        };
        Vec::from_iter((0..=20).map(|step| cost(f64::from(step) / 20.0)))
    });
    let least = curves
        .each_ref()
        .map(|curve| curve.iter().copied().fold((0.0, 1.0), |a, b| if b.1 < a.1 { b } else { a }));
    let betas = least.map(|(beta, _)| beta);
    notes.claim(
        "If rebates draw people in, the cost is least at a rebate that is neither none nor full",
        "β between 0 and 1, for people who join in proportion, eagerly and reluctantly",
        listed(betas),
        betas.iter().all(|&beta| 0.0 < beta && beta < 1.0),
    );
    let names = ["in proportion", "eagerly", "reluctantly"];
    let costs = [1, 0, 2].map(|curve| (names[curve], least[curve].1));
    notes.order("That least cost, by how people join", &costs);
    let chart = Chart::new("participation", "Rebates that draw people in", ["beta", "cost"]);
    notes.charts.push(
        names.into_iter().zip(curves).fold(chart, |chart, (name, curve)| chart.line(name, curve)),
    );
}

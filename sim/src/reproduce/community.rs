//! Three areas beside one split, where requests wait for members who come and go (Taghizadeh, ch. 5).

use std::collections::HashMap;
use std::time::Duration;

use coopcache_proto::PolicyName;
use coopcache_proto::policy::Finder;

use super::lab::each;
use super::{Notebook, finders, listed};
use crate::baselines::Setup;
use crate::input::{self, Meeting, Names};
use crate::plot::Chart;
use crate::scenario::Scenario;
use crate::workload::{self, Profile};
use crate::world::{Air, random_gap};
use crate::{Error, progress, replay};

pub(super) const CAPACITY: u64 = 10;
const OBJECTS: usize = 1000;
const BETA: f64 = 0.1;
const REQUESTS_PER_NODE: usize = 240;
const LAMBDAS: [f64; 5] = [0.0, 0.25, 0.5, 0.75, 1.0];
const MINUTES: [u64; 3] = [2, 15, 60];
const SECONDS: f64 = 10.0 * 3600.0;

/// Who meets whom, and when.
pub(super) struct Society {
    nodes: usize,
    meetings: Vec<Meeting>,
}

impl Society {
    /// Four communities of ten. A pair meets every 20 minutes within one, and else every 10 hours.
    pub(super) fn planted(seed: u64) -> Self {
        let (mut random, mut meetings) = (fastrand::Rng::with_seed(seed), Vec::new());
        for nodes in (0..40).flat_map(|b| (0..b).map(move |a| (a, b))) {
            let mean = Duration::from_mins(if nodes.0 / 10 == nodes.1 / 10 { 20 } else { 600 });
            let starts = std::iter::successors(Some(0.0), |last| {
                Some(last + random_gap(mean, &mut random).as_secs_f64())
            });
            for start in starts.skip(1).take_while(|&start| start < SECONDS + 3600.0) {
                meetings.push(Meeting { seconds: start, nodes, begins: true });
                meetings.push(Meeting { seconds: start + 10.0, nodes, begins: false });
            }
        }
        meetings.sort_by(|a, b| a.seconds.total_cmp(&b.seconds));
        Self { nodes: 40, meetings }
    }

    /// The 100 people of a trace who meet others most often in its first ten hours.
    fn recorded(mut meetings: Vec<Meeting>) -> Self {
        let first = meetings.first().map_or(0.0, |meeting| meeting.seconds);
        meetings.retain(|meeting| meeting.seconds - first < SECONDS);
        let mut counts = HashMap::<usize, u32>::new();
        for node in meetings.iter().flat_map(|it| [it.nodes.0, it.nodes.1]) {
            *counts.entry(node).or_default() += 1;
        }
        let mut busiest = Vec::from_iter(counts.keys().copied());
        busiest.sort_by_key(|node| (std::cmp::Reverse(counts[node]), *node));
        let numbers: HashMap<_, _> = busiest.into_iter().zip(0..100).collect();
        let among_them = |it: Meeting| {
            let nodes = (*numbers.get(&it.nodes.0)?, *numbers.get(&it.nodes.1)?);
            Some(Meeting { seconds: it.seconds - first, nodes, ..it })
        };
        let meetings = meetings.into_iter().filter_map(among_them).collect();
        Self { nodes: numbers.len(), meetings }
    }

    /// Measures the cost over the second half of the time.
    pub(super) fn cost(&self, setup: Setup, minutes: u64, seed: u64) -> f64 {
        let (delay, count) = (Duration::from_mins(minutes), self.nodes * REQUESTS_PER_NODE);
        let profile = Profile::uniform(self.nodes, &workload::zipf(OBJECTS, 0.8));
        let scenario = Scenario {
            setup: setup.with(|config| (config.beta, config.tolerable_delay) = (BETA, delay)),
            air: Air::silent(self.nodes, 0.0),
            lines: None,
            meetings: self.meetings.clone(),
            names: Names::default(),
            max_gap: Duration::MAX,
            warm_up: count / 2,
            within: Some(delay),
            seed,
        };
        let asks = profile.deal(count, &mut fastrand::Rng::with_seed(seed)).into_iter().enumerate();
        progress::expect(count);
        let timed = asks.map(|(at, ask)| (at as f64 * SECONDS / count as f64, ask));
        replay::run(scenario, profile.tags(), timed).cost
    }
}

pub(super) fn run(notes: &mut Notebook) -> Result<(), Error> {
    compare(notes, "planted communities", &Society::planted(notes.seed));
    let trace = notes.data.join("contacts-sfhh09.csv.gz");
    if trace.exists() {
        let meetings = input::contacts(&trace, &mut Names::default())?;
        compare(notes, "a conference's contacts", &Society::recorded(meetings));
    }
    Ok(())
}

fn compare(notes: &mut Notebook, name: &str, society: &Society) {
    let seed = notes.seed;
    let areas = |finder| Setup { finder, ..Setup::new(PolicyName::Community, CAPACITY, BETA) };
    let costs = MINUTES.map(|minutes| {
        let setups: [_; 6] = std::array::from_fn(|at| {
            LAMBDAS.get(at).map_or(areas(None), |&lambda| Setup::split(CAPACITY, lambda))
        });
        let [splits @ .., areas] = each(setups, |setup| society.cost(setup, minutes, seed));
        (areas, splits.into_iter().fold(1.0, f64::min))
    });
    let [short, middle, long] = costs;
    let claim = format!("On {name}, the cost falls with the tolerable delay");
    notes.order(&claim, &[("60 min", long.0), ("15 min", middle.0), ("2 min", short.0)]);
    let claim =
        format!("On {name}, at a delay of 2 min three areas are as good as the best single split");
    notes.claim(&claim, "equal (within 2%)", listed([short.0, short.1]), short.0 <= 1.02 * short.1);
    for (minutes, (areas, split)) in MINUTES.into_iter().zip(costs).skip(1) {
        let claim = format!("On {name}, at {minutes} min they cost less");
        notes.order(&claim, &[("three areas", areas), ("the best single split", split)]);
    }
    let others = [finders::greedy as Finder, finders::alike];
    let [greedy, alike] =
        each(others, |finder| society.cost(areas(Some(finder)), MINUTES[2], seed));
    let claim = format!(
        "On {name}, fastcommunity and fastfold, which the daemon uses, cost about the same"
    );
    let holds = (greedy / long.0 - 1.0).abs() <= 0.02;
    notes.claim(&claim, "equal (within 2%)", listed([greedy, long.0]), holds);
    let claim = format!("On {name}, clique costs less than both");
    notes.order(&claim, &[("clique", alike), ("the better of them", greedy.min(long.0))]);
    let line = |part: fn((f64, f64)) -> f64| {
        MINUTES.into_iter().zip(costs).map(move |(minutes, it)| (minutes as f64, part(it)))
    };
    let axes = ["tolerable delay in minutes", "cost"];
    let chart = Chart::new(&format!("community-{}", society.nodes), name, axes)
        .line("three areas", line(|it| it.0))
        .line("the best single split", line(|it| it.1));
    notes.charts.push(chart);
}

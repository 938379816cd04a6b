//! `coopsim replay`, `zipf` and `bound`: one run, and its figures.

use std::collections::HashMap;
use std::fmt;
use std::time::Duration;

use coopcache_proto::Time;
use serde::Serialize;

use crate::input::{Meeting, Trace};
use crate::model::bound;
use crate::plot::Chart;
use crate::scenario::Scenario;
use crate::workload::{self, Profile};
use crate::world::{Air, Ask, Prior, Shares, World};
use crate::{Error, Report, args, progress};

const USUAL_NODES: usize = 40;
/// Each node of a made-up workload asks this often, before gaps are cut.
const SECONDS_BETWEEN_REQUESTS: f64 = 10.0;
const POINTS_IN_CHART: usize = 100;

#[derive(Serialize)]
pub(crate) struct Outcome {
    policy: String,
    beta: f64,
    nodes: usize,
    requests: u64,
    bytes: u64,
    #[serde(flatten)]
    pub shares: Shares,
    pub cost: f64,
    /// The mean hops of a byte from a peer.
    mean_hops: f64,
    control_bytes: u64,
    /// The energy of a request, by the model in `[energy]`.
    millijoules: f64,
    /// Of the requests that missed their own cache: the share that a member had, and the mean wait.
    found: f64,
    search_millis: f64,
    virtual_seconds: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    uplink: Option<OverTheLine>,
    /// The shares so far, after so many requests.
    #[serde(skip)]
    course: Vec<(f64, Shares)>,
}

#[derive(Serialize)]
struct OverTheLine {
    /// All bytes that crossed the uplink, probes and broken downloads included.
    bytes: u64,
    failed: u64,
    mean_miss_seconds: f64,
    longest_silence_seconds: f64,
}

pub(crate) fn replay(args: &args::Replay, seed: u64) -> Result<Report, Error> {
    let trace = Trace::read(&args.requests)?;
    let scenario = Scenario::new(&args.mesh, trace.clients.len(), seed)?;
    let asks =
        asks(&trace, &scenario.homes(&trace.clients), |bytes| args.mesh.capacity.size_of(bytes));
    let outcome = match args.draw {
        None => measure(scenario, Prior::Nothing, asks.into_iter())?,
        Some(count) => {
            let profile = Profile::of(scenario.air.nodes(), asks.into_iter().map(|(_, ask)| ask));
            let mut random = fastrand::Rng::with_seed(seed);
            let asks = paced(profile.nodes, count, || profile.draw(&mut random));
            measure(scenario, profile.truth(), asks)?
        }
    };
    Ok(outcome.report())
}

pub(crate) fn zipf(args: &args::Zipf, seed: u64) -> Result<Report, Error> {
    let scenario = Scenario::new(&args.mesh, USUAL_NODES, seed)?;
    let profile = Profile::uniform(1, &workload::zipf(args.law.objects, args.law.alpha));
    let (nodes, size) = (scenario.air.nodes(), args.mesh.capacity.size_of(args.law.object_size));
    let mut random = fastrand::Rng::with_seed(seed);
    let draw = || Ask { node: random.usize(..nodes), size, ..profile.draw(&mut random) };
    let prior = if args.tagged { profile.tags() } else { Prior::Nothing };
    Ok(measure(scenario, prior, paced(nodes, args.count, draw))?.report())
}

pub(crate) fn bound(args: &args::Bound) -> Result<Report, Error> {
    let trace = Trace::read(&args.requests)?;
    let cost = bound::least_cost(&profile_of(&trace), args.cache_objects as u64, args.beta);
    let json = serde_json::json!({ "beta": args.beta, "nodes": trace.clients.len(), "cost": cost });
    let text = format!("The best fixed placement costs {cost:.4}.\n");
    Ok(Report { text, json, charts: Vec::new() })
}

/// The profile of a trace, with a node for each client and objects of size 1.
pub(crate) fn profile_of(trace: &Trace) -> Profile {
    let homes = Vec::from_iter(0..trace.clients.len());
    Profile::of(homes.len(), asks(trace, &homes, |_| 1).into_iter().map(|(_, ask)| ask))
}

pub(crate) fn asks(
    trace: &Trace,
    homes: &[usize],
    size_of: impl Fn(u64) -> u64,
) -> Vec<(f64, Ask)> {
    let ask = |request: &crate::input::Request| {
        let size = size_of(trace.sizes[request.object as usize]);
        (request.seconds, Ask { node: homes[request.client], object: request.object, size })
    };
    trace.requests.iter().map(ask).collect()
}

fn paced(
    nodes: usize,
    count: usize,
    mut draw: impl FnMut() -> Ask,
) -> impl ExactSizeIterator<Item = (f64, Ask)> {
    (0..count).map(move |number| (number as f64 * SECONDS_BETWEEN_REQUESTS / nodes as f64, draw()))
}

fn measure(
    scenario: Scenario,
    prior: Prior,
    asks: impl ExactSizeIterator<Item = (f64, Ask)>,
) -> Result<Outcome, Error> {
    if scenario.warm_up >= asks.len() {
        return Err(Error::Usage(format!("--warm-up leaves none of the {} requests", asks.len())));
    }
    progress::begin("replay");
    progress::expect(asks.len());
    Ok(run(scenario, prior, asks))
}

/// Makes each request at its time in seconds, or as soon as the one before has been answered.
pub(crate) fn run(
    scenario: Scenario,
    prior: Prior,
    asks: impl ExactSizeIterator<Item = (f64, Ask)>,
) -> Outcome {
    let Scenario { setup, air, lines, meetings, max_gap, warm_up, within, seed, .. } = scenario;
    let mut contacts = Contacts { fixed: air.clone(), open: HashMap::new() };
    let mut world = World::new(air, seed, |_| setup.clone());
    let has_lines = lines.map(|lines| world.set_lines(lines)).is_some();
    world.set_prior(prior);
    world.tolerable_delay = within;
    let (mut clock, mut began) = (Clock { max_gap, recorded: None, due: world.now() }, world.now());
    let (mut meetings, mut course) = (meetings.iter().peekable(), Vec::new());
    let between_points = (asks.len() - warm_up).div_ceil(POINTS_IN_CHART) as u64;
    let mut advance = |world: &mut World, clock: &mut Clock, seconds: f64| {
        while let Some(meeting) = meetings.next_if(|meeting| meeting.seconds <= seconds) {
            world.run_until(clock.at(meeting.seconds));
            contacts.apply(meeting, world);
        }
        world.run_until(clock.at(seconds));
    };
    for (number, (seconds, ask)) in asks.enumerate() {
        advance(&mut world, &mut clock, seconds);
        if number == warm_up {
            world.take_tally();
            began = world.now();
        }
        world.request(ask);
        progress::advance();
        if number >= warm_up && world.tally.requests.is_multiple_of(between_points) {
            course.push((number as f64 + 1.0, world.tally.shares()));
        }
    }
    if let Some((within, last)) = within.zip(clock.recorded) {
        let end = world.now() + within + Duration::from_secs(5);
        advance(&mut world, &mut clock, last + within.as_secs_f64());
        world.run_until(end);
    }
    if has_lines {
        world.run_downloads();
    }
    let (tally, beta) = (world.take_tally(), setup.config.beta);
    let (shares, from_peers) =
        (tally.shares(), tally.nodes.iter().map(|node| node.peer).sum::<u64>());
    let policy =
        setup.baseline.map_or(format!("{:?}", setup.config.policy), |it| format!("{it:?}"));
    Outcome {
        policy: policy.to_lowercase(),
        beta,
        nodes: world.size(),
        requests: tally.requests,
        bytes: tally.bytes(),
        shares,
        cost: shares.cost(beta),
        mean_hops: tally.byte_hops as f64 / from_peers.max(1) as f64,
        control_bytes: tally.control_bytes,
        millijoules: tally.energy(),
        found: tally.found as f64 / tally.searches.max(1) as f64,
        search_millis: tally.search_time.as_secs_f64() * 1e3 / tally.searches.max(1) as f64,
        virtual_seconds: (world.now() - began).as_secs(),
        uplink: has_lines.then(|| OverTheLine {
            bytes: tally.line_bytes,
            failed: tally.failed,
            mean_miss_seconds: tally.miss_time.as_secs_f64() / tally.searches.max(1) as f64,
            longest_silence_seconds: tally.longest_silence.as_secs_f64(),
        }),
        course,
    }
}

/// Turns recorded times into virtual ones, with the long gaps cut.
struct Clock {
    max_gap: Duration,
    recorded: Option<f64>,
    due: Time,
}

impl Clock {
    fn at(&mut self, seconds: f64) -> Time {
        let gap = self.recorded.replace(seconds).map_or(0.0, |before| seconds - before);
        self.due = self.due + Duration::from_secs_f64(gap).min(self.max_gap);
        self.due
    }
}

struct Contacts {
    /// The links that stand without any contact.
    fixed: Air,
    /// Contacts of one pair may overlap.
    open: HashMap<(usize, usize), i32>,
}

impl Contacts {
    fn apply(&mut self, &Meeting { nodes: (a, b), begins, .. }: &Meeting, world: &mut World) {
        let open = self.open.entry((a, b)).or_default();
        *open += if begins { 1 } else { -1 };
        if !self.fixed.joins(a, b) {
            for (from, to) in [(a, b), (b, a)] {
                world.air.set_link(from, to, f64::from(*open > 0));
                if begins {
                    world.come_into_range(from);
                }
            }
        }
    }
}

impl Outcome {
    fn report(self) -> Report {
        let line =
            |part: fn(&Shares) -> f64| self.course.iter().map(move |(at, it)| (*at, part(it)));
        let title = format!("{} on {} nodes", self.policy, self.nodes);
        let chart = Chart::new("replay", &title, ["requests", "share of the bytes so far"])
            .line("local", line(|shares| shares.local))
            .line("peer", line(|shares| shares.peer))
            .line("origin", line(|shares| shares.origin))
            .line("moved", line(|shares| shares.moved));
        Report::new(&self, vec![chart])
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { policy, beta, nodes, requests, shares, .. } = self;
        writeln!(f, "{requests} requests on {nodes} nodes, policy {policy}, beta {beta}")?;
        writeln!(f, "Local    {:.4}", shares.local)?;
        writeln!(f, "Peer     {:.4}, over {:.2} hops", shares.peer, self.mean_hops)?;
        writeln!(f, "Origin   {:.4}", shares.origin)?;
        writeln!(f, "Moved    {:.4}", shares.moved)?;
        writeln!(f, "Cost     {:.4}", self.cost)?;
        writeln!(f, "Energy   {:.1} mJ a request", self.millijoules)?;
        writeln!(f, "Search   finds {:.4}, in {:.1} ms", self.found, self.search_millis)?;
        if let Some(OverTheLine { bytes, failed, mean_miss_seconds, longest_silence_seconds }) =
            self.uplink
        {
            writeln!(f, "Uplink   {}, with {failed} requests failed", bytesize::ByteSize(bytes))?;
            writeln!(
                f,
                "Waiting  {mean_miss_seconds:.1} s a miss, and silences up to {longest_silence_seconds:.1} s"
            )?;
        }
        let control = bytesize::ByteSize(self.control_bytes);
        writeln!(f, "Control  {control} in {} virtual seconds", self.virtual_seconds)
    }
}

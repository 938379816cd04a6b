//! `coopsim plan`: what the formulas tell an operator. Nothing is simulated.

use std::fmt;

use coopcache_proto::policy::{SplitModel, Traffic};
use serde::Serialize;

use crate::input::{self, Names, Trace};
use crate::plot::Chart;
use crate::world::{Air, Field};
use crate::{Error, Report, args, workload};

const USUAL_TRAFFIC: u64 = 100_000_000_000;
const GB: f64 = 1e9;
/// A wider search is not worth its floods if it adds less than this to the saving.
const NEGLIGIBLE: f64 = 0.002;
/// The reach in a larger mesh is measured on a field of this many nodes.
const LARGEST_FIELD: usize = 3000;

/// One way to set the mesh up, and what comes of it. Shares are of the bytes requested.
#[derive(Clone, Copy, Serialize)]
struct Point {
    beta: f64,
    lambda: f64,
    hops: u8,
    local: f64,
    peer: f64,
    origin: f64,
    cost: f64,
    /// The share that stays off the uplink.
    saving: f64,
    /// Money, for the period's traffic.
    uplink_bill: f64,
    rebate_per_node: f64,
}

/// What a wish takes; or, if it is not `feasible`, the nearest that can be had.
#[derive(Serialize)]
struct Answer {
    feasible: bool,
    #[serde(flatten)]
    point: Point,
}

#[derive(Serialize)]
struct Plan {
    nodes: usize,
    traffic_bytes: u64,
    bill_without_caches: f64,
    /// If each node cached for itself alone.
    saving_alone: f64,
    #[serde(flatten)]
    best: Point,
    availability: Option<Answer>,
    rebate: Option<Answer>,
}

struct Demand {
    traffic: Traffic,
    /// The share of the bytes that any cache could serve.
    repeated: f64,
    bytes: u64,
    clients: Option<usize>,
}

struct Planner {
    demand: Demand,
    capacity: f64,
    nodes: usize,
    /// The members within each number of hops, from 0.
    reach: Vec<f64>,
    bill: f64,
}

pub(crate) fn plan(args: &args::Plan, seed: u64) -> Result<Report, Error> {
    let demand = Demand::new(args)?;
    let (nodes, reach) = reach(args, demand.clients, seed)?;
    let traffic_bytes = args.traffic.unwrap_or(demand.bytes);
    let bill = traffic_bytes as f64 / GB * args.price;
    let planner = Planner { demand, capacity: args.capacity.amount() as f64, nodes, reach, bill };
    let best = planner.cheapest(args.beta, |_| true).unwrap_or(planner.point(args.beta, 1.0, 0));
    let wishes = args
        .availability
        .or(args.local_availability)
        .map(|_| (args.availability.unwrap_or(0.0), args.local_availability.unwrap_or(0.0)));
    let plan = Plan {
        nodes,
        traffic_bytes,
        bill_without_caches: bill,
        saving_alone: planner.point(args.beta, 1.0, 0).saving,
        best,
        availability: wishes.map(|wishes| planner.for_availability(args.beta, wishes)),
        rebate: args.rebate.map(|rebate| planner.for_rebate(rebate, best.hops)),
    };
    let over_lambda = |part: fn(Point) -> f64| {
        let planner = &planner;
        SplitModel::lambdas()
            .map(move |lambda| (lambda, part(planner.point(args.beta, lambda, best.hops))))
    };
    let chart = Chart::new("plan", "What the split decides", ["lambda", "share of the bytes"])
        .line("cost", over_lambda(|point| point.cost))
        .line("in the mesh", over_lambda(|point| point.saving))
        .line("local", over_lambda(|point| point.local));
    Ok(Report::new(&plan, vec![chart]))
}

impl Demand {
    fn new(args: &args::Plan) -> Result<Self, Error> {
        let Some(path) = &args.log else {
            let size = args.capacity.size_of(args.law.object_size);
            let shares = workload::zipf(args.law.objects, args.law.alpha).into_iter();
            let traffic = Traffic::new(shares.map(|share| (share, size)));
            return Ok(Self { traffic, repeated: 1.0, bytes: USUAL_TRAFFIC, clients: None });
        };
        let trace = Trace::read(path)?;
        // An object's first request goes to the origin whatever the caches hold.
        let mut repeats = vec![-1.0; trace.sizes.len()];
        trace.requests.iter().for_each(|request| repeats[request.object as usize] += 1.0);
        let objects = || repeats.iter().zip(&trace.sizes).map(|(&count, &bytes)| (count, bytes));
        let counted = || objects().map(|(count, bytes)| (count, args.capacity.size_of(bytes)));
        let weight = |(count, size): (f64, u64), first: f64| (count + first) * size as f64;
        let cacheable: f64 = objects().map(|object| weight(object, 1.0)).sum();
        let bytes = cacheable + trace.uncacheable as f64;
        let [repeated, all] =
            [0.0, 1.0].map(|first| counted().map(|it| weight(it, first)).sum::<f64>());
        Ok(Self {
            traffic: Traffic::new(counted()),
            repeated: repeated / all * cacheable / bytes,
            bytes: bytes as u64,
            clients: Some(trace.clients.len()),
        })
    }
}

/// The number of nodes, and the members within each number of hops.
fn reach(args: &args::Plan, clients: Option<usize>, seed: u64) -> Result<(usize, Vec<f64>), Error> {
    let mut nodes = args.nodes.or(clients).unwrap_or(1);
    let air = match (&args.topology, args.neighbours) {
        (Some(path), _) => {
            let mut names = Names::default();
            let links = input::topology(path, &mut names)?;
            nodes = names.len();
            Air::linked(nodes, links, 0.0)
        }
        (None, Some(neighbours)) if neighbours + 1 < nodes => {
            let placed = nodes.min(LARGEST_FIELD);
            let side = Field::side_for(placed, neighbours as f64);
            Air::on_field(Field::new(placed, side, None, seed), 0.0)
        }
        _ => return Ok((nodes, vec![1.0, nodes as f64])),
    };
    Ok((nodes, (0..=args.max_hops).map(|hops| air.mean_reach(hops)).collect()))
}

impl Planner {
    fn point(&self, beta: f64, lambda: f64, hops: u8) -> Point {
        let Demand { traffic, repeated, .. } = &self.demand;
        let model =
            SplitModel { traffic, capacity: self.capacity, members: self.reach[usize::from(hops)] };
        let (local, peer) = model.shares(lambda);
        let (local, peer) = (local * repeated, peer * repeated);
        let origin = (1.0 - local - peer).max(0.0);
        Point {
            beta,
            lambda,
            hops,
            local,
            peer,
            origin,
            cost: origin + beta * peer,
            saving: local + peer,
            uplink_bill: origin * self.bill,
            rebate_per_node: beta * peer * self.bill / self.nodes as f64,
        }
    }

    fn points(&self, beta: f64) -> impl Iterator<Item = Point> {
        (1..self.reach.len() as u8).flat_map(move |hops| {
            SplitModel::lambdas().map(move |lambda| self.point(beta, lambda, hops))
        })
    }

    /// The best λ, at the fewest hops that come near the least cost.
    fn cheapest(&self, beta: f64, suits: impl Fn(&Point) -> bool) -> Option<Point> {
        let least = self.points(beta).filter(&suits).map(|point| point.cost).fold(1.0, f64::min);
        let near =
            self.points(beta).filter(|point| suits(point) && point.cost <= least + NEGLIGIBLE);
        near.min_by(|a, b| a.hops.cmp(&b.hops).then(a.cost.total_cmp(&b.cost)))
    }

    fn for_availability(&self, beta: f64, (in_mesh, local): (f64, f64)) -> Answer {
        let lack = |point: &Point| (in_mesh - point.saving).max(local - point.local).max(0.0);
        let least = self.points(beta).map(|point| lack(&point)).fold(1.0, f64::min);
        let point = self.cheapest(beta, |point| lack(point) <= least);
        Answer { feasible: least == 0.0, point: point.unwrap_or(self.point(beta, 1.0, 0)) }
    }

    /// A rebate costs least with no duplicates at all (Taghizadeh, §3.12).
    fn for_rebate(&self, rebate: f64, hops: u8) -> Answer {
        let most = self.point(1.0, 0.0, hops).rebate_per_node;
        let beta = (rebate / most.max(f64::MIN_POSITIVE)).min(1.0);
        Answer { feasible: rebate <= most, point: self.point(beta, 0.0, hops) }
    }
}

impl fmt::Display for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let traffic = bytesize::ByteSize(self.traffic_bytes).display().si();
        let (nodes, bill) = (self.nodes, self.bill_without_caches);
        writeln!(f, "{nodes} nodes download {traffic}, which costs {bill:.2} without caches.")?;
        writeln!(f, "Caches that do not cooperate would save {:.1}%.", self.saving_alone * 100.0)?;
        write!(f, "\nAt the least cost:\n{}", self.best)?;
        for (wish, answer) in [("availability", &self.availability), ("rebate", &self.rebate)] {
            match answer {
                Some(Answer { feasible: true, point }) => write!(f, "\nFor that {wish}:\n{point}")?,
                Some(Answer { point, .. }) => write!(
                    f,
                    "\nThat {wish} cannot be had with these caches. The nearest:\n{point}"
                )?,
                None => {}
            }
        }
        Ok(())
    }
}

impl fmt::Display for Point {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { beta, lambda, hops, uplink_bill, rebate_per_node, .. } = self;
        let [saving, local, peer] = [self.saving, self.local, self.peer].map(|share| share * 100.0);
        writeln!(
            f,
            "  Settings  cost.beta = {beta:.3}, search.max_hops = {hops}; for \"split\", cache.lambda = {lambda:.2}"
        )?;
        writeln!(
            f,
            "  Saving    {saving:.1}% of the uplink: {local:.1}% local, {peer:.1}% from peers"
        )?;
        writeln!(
            f,
            "  Money     {uplink_bill:.2} for the uplink; a node earns {rebate_per_node:.2} in rebates"
        )
    }
}

//! SRP and PAR beside their bounds (Taghizadeh, §8.10 to 8.12), on its field: 100 nodes on 500 by
//! 2,500 m, one of which has 10,000 rules, while each of the others holds 100.

use std::time::Duration;

use coopcache_proto::PolicyName;
use coopcache_proto::firewall::{Admission, Firewalling};

use super::lab::each;
use super::{Notebook, listed, rounded};
use crate::baselines::Setup;
use crate::plot::Chart;
use crate::world::{Air, Field, Walk, World};
use crate::{progress, workload};

const NODES: usize = 100;
const RULES: usize = 10_000;
const TABLE: usize = 100;
/// No path is long enough to hold more rules than this.
const EXPORTED: usize = 14 * TABLE;
const PACKETS_PER_SECOND: f64 = 100_000.0;
const ROUND: Duration = Duration::from_secs(20);
const ROUNDS_TO_SETTLE: usize = 2;
const THETAS: [f64; 6] = [0.0, 0.2, 0.4, 0.6, 0.8, 1.0];
const SIGMAS: [u8; 6] = [0, 2, 3, 4, 6, 10];

/// The share of unwanted packets that never arrive, and the share of their way that they are carried.
#[derive(Clone, Copy, Default)]
struct Ratios {
    discarded: f64,
    forwarded: f64,
}

impl Ratios {
    fn add(&mut self, weight: f64, links: usize, dropped_after: Option<usize>) {
        self.discarded += weight * f64::from(dropped_after.is_some());
        self.forwarded += weight * dropped_after.unwrap_or(links) as f64 / links as f64;
    }
}

/// Returns the measured ratios and their bounds, in which each node on a path holds the busiest
/// rules that no node before it has.
fn measure(admission: Admission, speed: Option<f64>, seed: u64) -> (Ratios, Ratios) {
    let shares = workload::zipf(RULES, 0.8);
    let threshold = shares[EXPORTED] * PACKETS_PER_SECOND;
    let firewall =
        Firewalling { threshold, hops: 16, lifetime: 3 * ROUND, table_size: TABLE, admission };
    let walk = speed.map(|speed| Walk { speed, pause: 0.0 });
    let air = Air::on_field(Field::oblong(NODES, [500.0, 2500.0], walk, seed), 0.0);
    let mut world = World::new(air, seed, |_| {
        Setup::new(PolicyName::Lru, 0, 0.1).with(|it| it.firewall = Some(firewall))
    });
    world.deny(RULES);
    let hits = shares.iter().map(|share| (share * PACKETS_PER_SECOND * ROUND.as_secs_f64()) as u64);
    let (hits, counted) = (Vec::from_iter(hits.enumerate()), if speed.is_some() { 3 } else { 1 });
    let (mut ours, mut bounds, mut ways) = (Ratios::default(), Ratios::default(), 0.0);
    progress::expect(ROUNDS_TO_SETTLE + counted);
    for round in 0..ROUNDS_TO_SETTLE + counted {
        world.run_for(ROUND / 2);
        for way in world.ways_to_the_first().iter().filter(|_| round >= ROUNDS_TO_SETTLE) {
            ways += 1.0;
            for (rule, &share) in shares.iter().enumerate() {
                let dropped = (rule <= EXPORTED).then(|| world.dropped_after(way, rule)).flatten();
                ours.add(share, way.len(), dropped);
                bounds.add(share, way.len(), Some(rule / TABLE).filter(|&links| links < way.len()));
            }
        }
        world.run_for(ROUND / 2 - Duration::from_millis(1));
        world.count_hits(&hits);
        world.run_for(Duration::from_millis(1));
        progress::advance();
    }
    [ours, bounds]
        .map(|it| Ratios { discarded: it.discarded / ways, forwarded: it.forwarded / ways })
        .into()
}

pub(super) fn run(notes: &mut Notebook) {
    let seed = notes.seed;
    // What routers would discard that all held the same, busiest rules.
    let least: f64 = workload::zipf(RULES, 0.8)[..TABLE].iter().sum();
    for (name, speed, paper) in [("static", None, 0.42), ("mobile", Some(10.0), 0.36)] {
        let srp = each(THETAS, |theta| measure(Admission::Srp { theta }, speed, seed));
        let par = each(SIGMAS, |sigma| measure(Admission::Par { sigma }, speed, seed));
        // The paper has its most at theta = 0, and that is where it is looked for.
        let claim = format!(
            "With 1% of the rules a node and theta = 0, a {name} mesh discards this share on the way"
        );
        notes.claim(&claim, paper, rounded(srp[0].0.discarded), srp[0].0.discarded >= paper);
        for (knob, values, runs) in [("theta", THETAS, srp), ("sigma", SIGMAS.map(f64::from), par)]
        {
            let (ours, bound) = (runs.map(|it| it.0), runs[0].1);
            let (discarded, forwarded) = (ours.map(|it| it.discarded), ours.map(|it| it.forwarded));
            let setting = format!("{name}, {knob} = {}", listed(values));
            notes.claim(
                &format!(
                    "The discard ratio lies between that of one table and its bound ({setting})"
                ),
                format!("{} to {}", rounded(least), rounded(bound.discarded)),
                listed(discarded),
                runs.iter().all(|(ours, bound)| {
                    (least - 1e-9..=bound.discarded + 1e-9).contains(&ours.discarded)
                }),
            );
            notes.claim(
                &format!(
                    "The forwarding cost stays over its bound, and saves something ({setting})"
                ),
                format!("from {} to under 1", rounded(bound.forwarded)),
                listed(forwarded),
                runs.iter()
                    .all(|(ours, bound)| (bound.forwarded - 1e-9..1.0).contains(&ours.forwarded)),
            );
            let cheapest = (0..values.len()).min_by(|&a, &b| forwarded[a].total_cmp(&forwarded[b]));
            let cheapest = values[cheapest.unwrap_or(0)];
            // The paper counts sigma as the nodes between two copies, and its algorithm as the hops.
            let (paper, holds) = match (knob, speed) {
                ("theta", None) => ("0.62", cheapest == 0.6),
                ("theta", Some(_)) => {
                    ("under that of a static mesh", (0.2..0.6).contains(&cheapest))
                }
                (_, None) => ("1, which is 2 here", cheapest == 2.0),
                (_, Some(_)) => ("2 to 3, which is 3 to 4 here", (3.0..=4.0).contains(&cheapest)),
            };
            let claim = format!("In a {name} mesh, the forwarding cost is least at this {knob}");
            notes.claim(&claim, paper, cheapest, holds);
            let line = |figures: [f64; 6]| values.into_iter().zip(figures);
            let (file, title) = (format!("firewall-{name}-{knob}"), format!("A {name} mesh"));
            let chart = Chart::new(&file, &title, [knob, "ratio"])
                .line("discarded", line(discarded))
                .line("its bound", line([bound.discarded; 6]))
                .line("forwarding cost", line(forwarded))
                .line("its floor", line([bound.forwarded; 6]));
            notes.charts.push(chart);
        }
    }
}

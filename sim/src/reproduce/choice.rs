//! `coopsim compare`: which policy suits which network.

use std::fmt;
use std::path::Path;
use std::time::Duration;

use coopcache_control::text::{table, word};
use coopcache_proto::PolicyName;
use serde::Serialize;

use super::community::{self, Society};
use super::energy::{self, Setting};
use super::lab::each;
use super::presence;
use crate::baselines::Setup;
use crate::input::Trace;
use crate::workload::{self, Profile};
use crate::world::{Air, World};
use crate::{Error, Report, progress, replay};

const BETA: f64 = 0.1;

/// A policy's cost on each kind of network, and its energy for a request.
#[derive(Serialize)]
struct Row {
    policy: PolicyName,
    one_room: f64,
    fixed_mesh: f64,
    walkers: f64,
    groups: f64,
    millijoules: f64,
}

#[derive(Serialize)]
struct Rows(Vec<Row>);

pub(crate) fn compare(data: &Path, seed: u64) -> Result<Report, Error> {
    let trace = data.join("requests-nasa950801-top28.csv.gz");
    let asks = if trace.exists() {
        let trace = Trace::read(&trace)?;
        let homes = Vec::from_iter((0..trace.clients.len()).map(|client| client % 28));
        replay::asks(&trace, &homes, |_| 1).into_iter().map(|(_, ask)| ask).collect()
    } else {
        Profile::uniform(28, &workload::zipf(2000, 0.8))
            .deal(10_000, &mut fastrand::Rng::with_seed(seed))
    };
    progress::begin("compare");
    let (society, asks) = (Society::planted(seed), &asks);
    let rows = each(PolicyName::ALL, |policy| {
        let setup = |capacity| Setup::new(policy, capacity, BETA);
        let mut room = World::new(Air::full(28, 0.0), seed, |_| setup(25));
        for &ask in asks {
            room.run_for(Duration::from_millis(250));
            room.request(ask);
        }
        let on_field = |speed| {
            presence::on_field(&setup(presence::SMALL_CACHE), speed, seed).1.shares().cost(BETA)
        };
        Row {
            policy,
            one_room: room.tally.shares().cost(BETA),
            fixed_mesh: on_field(None),
            walkers: on_field(Some(1.2)),
            groups: society.cost(setup(community::CAPACITY), 15, seed),
            millijoules: energy::measure(&setup(energy::CAPACITY), Setting::Mesh, seed).energy(),
        }
    });
    Ok(Report::new(&Rows(rows.into()), Vec::new()))
}

impl fmt::Display for Rows {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let heading = ["POLICY", "ONE ROOM", "FIXED MESH", "WALKERS", "GROUPS", "MJ A REQUEST"]
            .map(String::from);
        let row = |it: &Row| {
            let [room, fixed, walkers, groups] =
                [it.one_room, it.fixed_mesh, it.walkers, it.groups]
                    .map(|cost| format!("{cost:.3}"));
            [word(it.policy), room, fixed, walkers, groups, format!("{:.1}", it.millijoules)]
        };
        writeln!(f, "{}", table([heading].into_iter().chain(self.0.iter().map(row))))
    }
}

//! From the flags that describe a mesh to its nodes and links.

use std::time::Duration;

use clap::ValueEnum;
use coopcache_control::line::Lines;
use coopcache_control::settings::{
    self, Cache, Community, Cost, Energy, Override, Prefetch, Presence, Region, Replication, Search,
};
use coopcache_proto::{MAX_NEIGHBOURS, Metric};
use serde::Deserialize;

use crate::baselines::{Baseline, Setup};
use crate::input::{self, Meeting, Names};
use crate::world::{Air, Field, Walk};
use crate::{Error, args};

/// The neighbours of a node in a mesh that is too large for all to hear each other.
const USUAL_NEIGHBOURS: f64 = 10.0;
/// The core fades demand by requests, not by time, so where links stand a gap brings only beacons.
const GAP_AT_REST: Duration = Duration::from_millis(250);
/// Long enough for a neighbour that has gone to be missed, and for most downloads to end.
const GAP_IN_MOTION: Duration = Duration::from_secs(60);

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Settings {
    cache: Cache,
    community: Community,
    presence: Presence,
    energy: Energy,
    prefetch: Prefetch,
    cost: Cost,
    search: Search,
    region: Region,
    replication: Replication,
    mesh: MeshSettings,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct MeshSettings {
    metric: Metric,
    overhear: bool,
}

pub(crate) struct Scenario {
    pub setup: Setup,
    pub air: Air,
    pub lines: Option<Lines>,
    pub meetings: Vec<Meeting>,
    /// The names that the input files give the nodes.
    pub names: Names,
    pub max_gap: Duration,
    pub warm_up: usize,
    pub within: Option<Duration>,
    pub seed: u64,
}

impl Scenario {
    /// The mesh has `usual_nodes` unless a flag says otherwise.
    pub(crate) fn new(mesh: &args::Mesh, usual_nodes: usize, seed: u64) -> Result<Self, Error> {
        let (setup, overhearing) = setup(mesh)?;
        let mut names = Names::default();
        let links =
            mesh.topology.as_ref().map(|path| input::topology(path, &mut names)).transpose()?;
        let meetings =
            mesh.contacts.as_ref().map(|path| input::contacts(path, &mut names)).transpose()?;
        let mut air = match names.len() {
            0 => open_air(mesh, mesh.nodes.unwrap_or(usual_nodes), seed),
            nodes => Air::linked(nodes, links.unwrap_or_default(), mesh.loss),
        };
        air.overhearing = overhearing;
        let lines =
            mesh.line.lines(air.nodes()).map_err(|error| Error::Usage(error.to_string()))?;
        if lines.is_some()
            && (mesh.capacity.counts_objects() || setup.baseline == Some(Baseline::Path))
        {
            let problem = "--uplink needs sizes in bytes and searches: give --cache-size, and a policy other than path";
            return Err(Error::Usage(problem.into()));
        }
        let takes_time = meetings.is_some() || mesh.speed.is_some() || lines.is_some();
        Ok(Self {
            setup,
            air,
            lines,
            meetings: meetings.unwrap_or_default(),
            names,
            max_gap: mesh.max_gap.unwrap_or(if takes_time { GAP_IN_MOTION } else { GAP_AT_REST }),
            warm_up: mesh.warm_up,
            within: mesh.within,
            seed,
        })
    }

    /// Each client's node: the one of its name, or else the next in turn.
    pub(crate) fn homes(&self, clients: &Names) -> Vec<usize> {
        clients.warn_of_look_alikes(&self.names);
        let named = clients.among(&self.names);
        let strangers = named.iter().filter(|node| node.is_none()).count();
        if strangers > 0 && self.names.len() > 0 {
            eprintln!(
                "Clients that have no node of their name: {strangers}. They are spread over the nodes."
            );
        }
        let mut turns = (0..self.air.nodes()).cycle();
        named.into_iter().filter_map(|node| node.or_else(|| turns.next())).collect()
    }
}

fn open_air(mesh: &args::Mesh, nodes: usize, seed: u64) -> Air {
    let side = match mesh.area {
        Some(side) => side,
        None if nodes <= MAX_NEIGHBOURS => return Air::full(nodes, mesh.loss),
        None => {
            let side = Field::side_for(nodes, USUAL_NEIGHBOURS).round();
            eprintln!(
                "A node keeps track of {MAX_NEIGHBOURS} neighbours, so these {nodes} stand on a field, \
                 as with --area {side}. With --nodes N, fewer nodes share the clients."
            );
            side
        }
    };
    let walk = mesh.speed.map(|speed| Walk { speed, pause: mesh.pause.as_secs_f64() });
    Air::on_field(Field::new(nodes, side, walk, seed), mesh.loss)
}

/// Returns the nodes' setup, and whether they overhear.
fn setup(mesh: &args::Mesh) -> Result<(Setup, bool), Error> {
    let baseline = mesh.policy.as_ref().and_then(|name| Baseline::from_str(name, false).ok());
    let policy = mesh.policy.iter().filter(|_| baseline.is_none()).map(|name| Override {
        flag:
            "--policy (the baselines are lfu, random, coop, hybrid, fixed-time, path and gd-size)"
                .into(),
        key: "cache.policy".into(),
        readings: vec![name.as_str().into()],
    });
    let overrides: Vec<_> = policy.chain(mesh.set.iter().cloned()).collect();
    let all: Settings = settings::load(None, &overrides)?;
    let capacity = all.cache.size.unwrap_or(mesh.capacity.amount());
    let mut config = settings::core(
        capacity,
        &[
            &all.cache,
            &all.community,
            &all.presence,
            &all.energy,
            &all.prefetch,
            &all.cost,
            &all.search,
            &all.region,
            &all.replication,
        ],
    );
    (config.metric, config.beta) = (all.mesh.metric, mesh.beta.unwrap_or(config.beta));
    config.tolerable_delay = mesh.within.unwrap_or(config.tolerable_delay);
    Ok((Setup { config, baseline, finder: None }, all.mesh.overhear))
}

//! Putting a testbed together.

use std::sync::{Arc, Mutex};

use coopcache_control::line::{LineModel, Lines};

use crate::air::{self, Air, INTERFACE, Medium};
use crate::daemon::MeshKey;
use crate::error::{Error, Result};
use crate::host::janitor::Janitor;
use crate::host::namespace::Namespace;
use crate::host::turn::Turn;
use crate::layers::Layers;
use crate::node::Node;
use crate::origin::Origin;
use crate::routing::{self, Routing};
use crate::testbed::Testbed;
use crate::topology::{MAX_NODES, Topology};
use crate::{addresses, uplink};

/// The choices for a [`Testbed`]. By default: veth, IPv6 link-local, no routing and no throttle.
#[derive(Clone, Debug)]
#[must_use]
pub struct Builder {
    topology: Topology,
    layers: Layers,
    uplink_rate: Option<u64>,
    lines: Option<Lines>,
    link_rate: Option<u64>,
    seed: u64,
    alone: bool,
}

impl Testbed {
    /// Starts describing a testbed.
    pub fn builder(topology: Topology) -> Builder {
        Builder::new(topology)
    }
}

impl Builder {
    pub(crate) fn new(topology: Topology) -> Self {
        Self {
            topology,
            layers: Layers::default(),
            uplink_rate: None,
            lines: None,
            link_rate: None,
            seed: 0,
            alone: false,
        }
    }

    /// Chooses the medium. For radios, see [`with_radios`](crate::with_radios).
    pub fn medium(mut self, medium: Medium) -> Self {
        self.layers.medium = medium;
        self
    }

    /// Runs a routing layer on every node.
    pub fn routing(mut self, routing: Routing) -> Self {
        self.layers.routing = routing;
        self
    }

    /// Gives the mesh interfaces an IPv4 address and no IPv6.
    pub fn ipv4_only(mut self) -> Self {
        self.layers.ipv4_only = true;
        self
    }

    /// Limits the origin, over all its connections together.
    pub fn uplink_rate(mut self, bytes_per_second: u64) -> Self {
        self.uplink_rate = Some(bytes_per_second);
        self
    }

    /// Puts all nodes behind one line.
    pub fn uplink(self, line: LineModel) -> Self {
        let lines = Lines::shared(line, self.topology.nodes());
        self.uplinks(lines)
    }

    /// Puts each node behind one of several lines.
    pub fn uplinks(mut self, lines: Lines) -> Self {
        (self.lines, self.layers.has_lines) = (Some(lines), true);
        self
    }

    /// Limits what each node sends into the mesh.
    pub fn link_rate(mut self, bits_per_second: u64) -> Self {
        self.link_rate = Some(bits_per_second);
        self
    }

    /// Seeds the losses of radios and lines. On veth the kernel draws them, and takes no seed.
    pub fn seed(mut self, seed: u64) -> Self {
        self.seed = seed;
        self
    }

    /// Waits until this process has no other testbed, and keeps others waiting.
    pub fn alone(mut self) -> Self {
        self.alone = true;
        self
    }

    /// Builds the network, and returns once packets cross every good link and route.
    pub fn build(self) -> Result<Testbed> {
        self.check()?;
        let _turn = Turn::wait(self.alone);
        let janitor = Janitor::hire()?;
        let namespaces = (0..self.topology.nodes())
            .map(|_| Namespace::new(&janitor))
            .collect::<Result<Vec<_>>>()?;

        let air =
            air::build(self.layers.medium, Namespace::new(&janitor)?, &namespaces, self.seed)?;
        air.apply(&self.topology)?;

        let internet = Namespace::new(&janitor)?;
        let lines = match self.lines.clone() {
            Some(lines) => Some(uplink::connect_over(lines, self.seed, &internet, &namespaces)?),
            None => uplink::connect(&internet, &namespaces).map(|()| None)?,
        };
        let origin = Origin::in_namespace(internet, self.uplink_rate, lines.is_some())?;

        let key = Arc::new(MeshKey::new(janitor.dir()));
        let mut nodes = Vec::new();
        for (index, namespace) in namespaces.into_iter().enumerate() {
            self.bring_up(index, &namespace, air.as_ref())?;
            nodes.push(Node::new(index, namespace, self.layers, janitor.dir(), Arc::clone(&key))?);
        }

        let topology = Mutex::new(self.topology);
        let bed = Testbed {
            air,
            nodes,
            origin,
            lines,
            topology,
            layers: self.layers,
            key,
            janitor,
            _turn,
        };
        bed.wait_for_paths()?;
        Ok(bed)
    }

    fn check(&self) -> Result<()> {
        let problem = if !(1..=MAX_NODES).contains(&self.topology.nodes()) {
            "a testbed has from 1 to 1023 nodes"
        } else if self.uplink_rate == Some(0) || self.link_rate == Some(0) {
            "a rate must be above zero: leave it out for no limit"
        } else if self.lines.as_ref().is_some_and(|it| it.of_node.len() != self.topology.nodes()) {
            "the lines are for another number of nodes"
        } else if self.layers.ipv4_only && self.layers.routing == Routing::Babeld {
            "babeld speaks over IPv6: leave out either it or `ipv4_only`"
        } else {
            return Ok(());
        };
        Err(Error::Unsupported(problem))
    }

    /// Configures one node's mesh interface, from the link layer up.
    fn bring_up(&self, index: usize, node: &Namespace, air: &dyn Air) -> Result<()> {
        let interface = self.layers.mesh_interface();
        if self.layers.routing == Routing::BatmanAdv {
            routing::add_batman(node, index)?;
        }
        let mut script = format!(
            "link set {INTERFACE} address {mac} up
             link set {interface} up\n",
            mac = addresses::mac(index),
        );
        if self.layers.ipv4_only {
            let address = addresses::mesh_ipv4(index);
            script += &format!("address add {address}/16 broadcast + dev {interface}\n");
        } else {
            enable_quiet_ipv6(node, interface)?;
        }
        node.ip(&script)?;
        air.join(node)?;
        node.ip(&self.static_neighbours(index))?;
        self.link_rate.map_or(Ok(()), |rate| limit_rate(node, rate))
    }

    /// Lost solicitations would stall lossy runs for seconds at random. Permanent entries are also
    /// exempt from the kernel's limit on neighbours, which all namespaces share.
    fn static_neighbours(&self, index: usize) -> String {
        let interface = self.layers.mesh_interface();
        let entry = |other| {
            let address = if self.layers.ipv4_only {
                addresses::mesh_ipv4(other).to_string()
            } else {
                addresses::link_local(other).to_string()
            };
            let mac = addresses::mac(other);
            format!("neighbour replace {address} lladdr {mac} dev {interface} nud permanent\n")
        };
        (0..self.topology.nodes()).filter(|&other| other != index).map(entry).collect()
    }
}

/// The link-local address is usable at once, and an idle interface stays silent.
fn enable_quiet_ipv6(node: &Namespace, interface: &str) -> Result<()> {
    let settings = [
        ("accept_dad", "0"),
        ("accept_ra", "0"),
        ("router_solicitations", "0"),
        ("addr_gen_mode", "0"),
        ("disable_ipv6", "0"),
    ];
    node.sysctl(&settings.map(|(key, value)| (format!("ipv6/conf/{interface}/{key}"), value)))
}

fn limit_rate(node: &Namespace, bits_per_second: u64) -> Result<()> {
    // Ten milliseconds' worth rides out a late timer; a whole frame must fit in any case.
    let burst = (bits_per_second / 8 / 100).max(4096);
    let qdisc = format!("tbf rate {bits_per_second}bit burst {burst} latency 100ms");
    node.run(&format!("tc qdisc add dev {INTERFACE} root {qdisc}")).map(drop)
}

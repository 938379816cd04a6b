//! The veth medium: a bridge that floods every frame, and nftables rules that thin the flood.

use std::collections::BTreeSet;
use std::path::Path;

use super::{Air, Capture, INTERFACE, MAX_MTU, tap};
use crate::addresses;
use crate::error::Result;
use crate::host::namespace::Namespace;
use crate::topology::{Loss, Topology};

/// The interface index of node 0's port. Rules match on indexes, which is cheaper than on names.
pub(super) const FIRST_PORT: usize = 100;

/// Probabilities become whole numbers out of this.
const SCALE: u32 = 1_000_000_000;

pub(super) struct Hub {
    home: Namespace,
}

impl Hub {
    pub(super) fn new(home: Namespace, nodes: &[Namespace]) -> Result<Self> {
        // A bridge that remembers no address has to flood, as a radio does.
        let mut script =
            String::from("link add hub up type bridge ageing_time 0 mcast_snooping 0\n");
        for (i, node) in nodes.iter().enumerate() {
            script += &format!(
                "link add port{i} index {index} mtu {MAX_MTU} master hub up \
                 type veth peer name {INTERFACE} netns {node}\n",
                index = FIRST_PORT + i,
                node = node.path(),
            );
        }
        home.ip(&script)?;
        // Where br_netfilter is loaded, it would inspect every copy of every frame.
        if home.enter(|| Path::new("/proc/sys/net/bridge").exists()) {
            home.sysctl(&[
                ("bridge/bridge-nf-call-iptables", "0"),
                ("bridge/bridge-nf-call-ip6tables", "0"),
            ])?;
        }
        Ok(Self { home })
    }
}

impl Air for Hub {
    fn join(&self, _node: &Namespace) -> Result<()> {
        Ok(())
    }

    fn apply(&self, topology: &Topology) -> Result<()> {
        self.home.feed("nft -f -", &ruleset(topology)).map(drop)
    }

    fn capture(&self) -> Result<Capture> {
        tap::start(&self.home)
    }
}

/// One transaction, so no frame meets a half-made table. A frame costs one map look-up for each
/// port, and links of equal loss share a chain.
fn ruleset(topology: &Topology) -> String {
    let mut rules = String::from(
        "flush ruleset
         add table bridge air
         add set bridge air addressee { type iface_index . ether_addr; }
         add map bridge air links { type iface_index . iface_index : verdict; }
         add chain bridge air forward { type filter hook forward priority 0; policy drop; }
         add rule bridge air forward iif . oif vmap @links\n",
    );
    for node in 0..topology.nodes() {
        let (port, mac) = (FIRST_PORT + node, addresses::mac(node));
        rules += &format!("add element bridge air addressee {{ {port} . {mac} }}\n");
    }
    let mut chains = BTreeSet::new();
    for (from, to, loss) in topology.links() {
        let chain = format!("loss_{}_{}", scaled(loss.frame), scaled(loss.multicast));
        if chains.insert(chain.clone()) {
            rules += &lossy_chain(&chain, loss);
        }
        let (from, to) = (FIRST_PORT + from, FIRST_PORT + to);
        rules += &format!("add element bridge air links {{ {from} . {to} : goto {chain} }}\n");
    }
    rules
}

fn lossy_chain(name: &str, loss: Loss) -> String {
    let classes = [
        ("oif . ether daddr @addressee", loss.unicast()),
        // Resolution has to work for addresses that a test adds, however bad multicast is.
        ("ether type arp", loss.unicast()),
        ("icmpv6 type nd-neighbor-solicit", loss.unicast()),
        ("ether daddr & 01:00:00:00:00:00 == 01:00:00:00:00:00", loss.multicast),
        // The rest is overheard. Sparing bystanders the bulk keeps large meshes cheap.
        ("meta l4proto tcp", 1.0),
        ("", loss.frame),
    ];
    let mut rules = format!("add chain bridge air {name}\n");
    for (class, probability) in classes {
        let rule = format!("add rule bridge air {name} {class}");
        rules += &match scaled(probability) {
            0 => format!("{rule} accept\n"),
            SCALE => format!("{rule} drop\n"),
            lost => format!("{rule} numgen random mod {SCALE} < {lost} drop\n{rule} accept\n"),
        };
    }
    rules
}

fn scaled(probability: f64) -> u32 {
    (probability * f64::from(SCALE)).round() as u32
}

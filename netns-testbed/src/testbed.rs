//! A running testbed.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::{Arc, Mutex};

use crate::air::{Air, Capture};
use crate::daemon::MeshKey;
use crate::error::{Result, must};
use crate::host::janitor::Janitor;
use crate::host::turn::Turn;
use crate::layers::Layers;
use crate::node::Node;
use crate::origin::Origin;
use crate::routing::{Routing, answers};
use crate::topology::Topology;
use crate::uplink::DelayLines;
use crate::wait::poll;

/// How far a daemon looks by default (`search.max_hops`).
const MEMBER_HOPS: usize = 6;

/// Nodes, the medium between them and their origin. Dropping it removes them all.
pub struct Testbed {
    // Fields drop in this order, and the janitor's folder holds the logs that nodes print.
    pub(crate) air: Box<dyn Air>,
    pub(crate) nodes: Vec<Node>,
    pub(crate) origin: Origin,
    pub(crate) lines: Option<DelayLines>,
    pub(crate) topology: Mutex<Topology>,
    pub(crate) layers: Layers,
    pub(crate) key: Arc<MeshKey>,
    pub(crate) janitor: Janitor,
    pub(crate) _turn: Turn,
}

impl Testbed {
    /// The node with this number.
    #[track_caller]
    pub fn node(&self, index: usize) -> &Node {
        &self.nodes[index]
    }

    /// All nodes, in order.
    pub fn nodes(&self) -> &[Node] {
        &self.nodes
    }

    /// The server at the far end of every uplink.
    pub fn origin(&self) -> &Origin {
        &self.origin
    }

    /// A scratch folder that is removed with the testbed.
    pub fn dir(&self) -> &Path {
        self.janitor.dir()
    }

    /// The mesh key that [`Node::start`] passes, made on first use.
    #[track_caller]
    pub fn key_file(&self) -> &Path {
        must(self.key.file())
    }

    /// Cuts, restores or adds the link between two nodes, in both directions.
    #[track_caller]
    pub fn set_link(&self, a: usize, b: usize, up: bool) {
        let mut topology = self.topology.lock().unwrap();
        topology.set_link(a, b, up);
        must(self.air.apply(&topology));
    }

    /// Has the line that a node is behind drop everything in silence, or work again.
    #[track_caller]
    pub fn set_line(&self, node: usize, up: bool) {
        self.lines.as_ref().expect("the testbed was built with a line").set_cut(node, !up);
    }

    /// The lines' own outages count from the latest call, and none comes before the first.
    pub fn start_outages(&self) {
        self.lines.as_ref().inspect(|lines| lines.start_the_clock());
    }

    /// What the lines have brought to the nodes, headers and retransmissions included.
    pub fn line_bytes(&self) -> u64 {
        self.lines.as_ref().map_or(0, DelayLines::delivered_bytes)
    }

    /// Starts recording every frame on the air.
    #[track_caller]
    pub fn capture(&self) -> Capture {
        must(self.air.capture())
    }

    /// Starts every daemon as [`Node::start`] does, and waits until they have found each other.
    #[track_caller]
    pub fn start_all(&self, args: &[&str]) {
        must(self.try_start_all(args));
    }

    /// Like [`Self::start_all`], but returns the failure.
    pub fn try_start_all(&self, args: &[&str]) -> Result<()> {
        self.nodes.iter().try_for_each(|node| node.launch_as_member(args))?;
        self.nodes.iter().try_for_each(|node| node.daemon.wait_ready())?;
        self.nodes.iter().try_for_each(|node| self.wait_for_members(node))
    }

    fn wait_for_members(&self, node: &Node) -> Result<()> {
        let hops = self.layers.hops_on_link();
        let neighbours = self.within(node, hops).len() as u64;
        let members = self.within(node, hops.max(MEMBER_HOPS)).len() as u64 + 1;
        let goal = format!("{} has {neighbours} neighbours and {members} members", node.name());
        poll(&goal, || {
            let mesh = &node.daemon.json(&["status"])?["mesh"];
            Ok(mesh["neighbours"].as_u64() >= Some(neighbours)
                && mesh["members"].as_u64() >= Some(members))
        })
    }

    /// Waits until every node gets an answer from each node that it should be able to reach.
    pub(crate) fn wait_for_paths(&self) -> Result<()> {
        let routed = self.layers.routing == Routing::Babeld;
        let hops = if routed { usize::MAX } else { self.layers.hops_on_link() };
        for node in &self.nodes {
            for other in self.within(node, hops) {
                let address = if routed {
                    SocketAddr::new(other.routed_address(), 0)
                } else {
                    node.address_of(other, 0)
                };
                let goal = format!("{} reaches {}", node.name(), other.name());
                node.enter(|| poll(&goal, || Ok(answers(address))))?;
            }
        }
        Ok(())
    }

    fn within(&self, node: &Node, hops: usize) -> Vec<&Node> {
        let reached = self.topology.lock().unwrap().within(node.index(), hops);
        reached.into_iter().map(|index| &self.nodes[index]).collect()
    }
}

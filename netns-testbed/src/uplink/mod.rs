//! Each node's way to the origin: a wire of its own, or a modelled line.

mod delay;
mod queue;
mod tun;

use std::net::SocketAddr;

use coopcache_control::line::Lines;
pub(crate) use delay::DelayLines;

use crate::addresses::{self, ORIGIN, UPLINK_PREFIX};
use crate::error::Result;
use crate::host::namespace::Namespace;
use crate::layers::Layers;
use crate::routing::answers;
use crate::wait::poll;

/// Packets that may wait for the thread of the lines, so that only their own queues drop any.
const INTERFACE_QUEUE: usize = 20_000;
/// The origin's ends start at this interface index. The kernel takes up to a second to notice the
/// carrier on a veth pair whose two ends have the same index.
const FIRST_LINE: usize = 100;

/// Gives every node an `uplink0`. Its only route leads to the origin, which does not forward.
pub(crate) fn connect(origin: &Namespace, nodes: &[Namespace]) -> Result<()> {
    let mut script = String::from("link set lo up\n");
    for (i, node) in nodes.iter().enumerate() {
        script += &format!(
            "link add line{i} index {index} up type veth peer name uplink0 netns {node}
             address add {ORIGIN} peer {address} dev line{i}\n",
            index = FIRST_LINE + i,
            node = node.path(),
            address = addresses::uplink(i),
        );
    }
    origin.ip(&script)?;
    nodes.iter().enumerate().try_for_each(|(i, node)| {
        node.ip(&format!(
            "link set lo up
             address add {address} peer {ORIGIN} dev uplink0
             link set uplink0 up",
            address = addresses::uplink(i),
        ))?;
        wait_for_origin(node)
    })
}

/// The same over modelled lines. They work as soon as this returns.
pub(crate) fn connect_over(
    lines: Lines,
    seed: u64,
    origin: &Namespace,
    nodes: &[Namespace],
) -> Result<DelayLines> {
    let end = |namespace: &Namespace, name: &str, addresses: String| {
        let file = tun::open(namespace, name)?;
        namespace.ip(&format!(
            "link set lo up
             address add {addresses} dev {name}
             link set {name} txqueuelen {INTERFACE_QUEUE} up"
        ))?;
        // What one run has taught the kernel of a line must not speed up or slow down the next.
        namespace.sysctl(&[("ipv4/tcp_no_metrics_save", "1")])?;
        Ok(file)
    };
    let near_end =
        |(i, node)| end(node, "uplink0", format!("{} peer {ORIGIN}", addresses::uplink(i)));
    let near_ends = nodes.iter().enumerate().map(near_end).collect::<Result<_>>()?;
    let far_end = end(origin, "lines", format!("{ORIGIN} peer {UPLINK_PREFIX}"))?;
    Ok(DelayLines::start(lines, far_end, near_ends, seed))
}

pub(crate) fn set(node: &Namespace, up: bool, layers: Layers) -> Result<()> {
    node.ip(if up { "link set uplink0 up" } else { "link set uplink0 down" })?;
    // Only a wire takes time to notice its carrier.
    if up && !layers.has_lines { wait_for_origin(node) } else { Ok(()) }
}

fn wait_for_origin(node: &Namespace) -> Result<()> {
    node.enter(|| poll("the uplink works", || Ok(answers(SocketAddr::from((ORIGIN, 0))))))
}

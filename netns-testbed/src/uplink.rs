//! Each node's point-to-point line to the origin.

use std::net::SocketAddr;

use crate::addresses::{self, ORIGIN};
use crate::error::Result;
use crate::namespace::Namespace;
use crate::routing::answers;
use crate::wait::poll;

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

pub(crate) fn set(node: &Namespace, up: bool) -> Result<()> {
    if up {
        node.ip("link set uplink0 up")?;
        wait_for_origin(node)
    } else {
        node.ip("link set uplink0 down")
    }
}

fn wait_for_origin(node: &Namespace) -> Result<()> {
    node.enter(|| poll("the uplink works", || Ok(answers(SocketAddr::from((ORIGIN, 0))))))
}

//! What the nodes' network stacks are made of.

use crate::air::{INTERFACE, Medium};
use crate::routing::{BATMAN_INTERFACE, Routing};

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Layers {
    pub(crate) medium: Medium,
    pub(crate) routing: Routing,
    pub(crate) ipv4_only: bool,
    pub(crate) has_lines: bool,
}

impl Layers {
    pub(crate) fn mesh_interface(self) -> &'static str {
        if self.routing == Routing::BatmanAdv { BATMAN_INTERFACE } else { INTERFACE }
    }

    /// How many radio hops look like a single link to IP.
    pub(crate) fn hops_on_link(self) -> usize {
        let forwards = self.medium == Medium::Mesh80211s || self.routing == Routing::BatmanAdv;
        if forwards { usize::MAX } else { 1 }
    }
}

//! The medium that carries frames between nodes.

mod hub;
mod hwsim;

mod propagation;
mod radios;
mod tap;

use crate::error::{Result, must};
use crate::host::namespace::Namespace;
use crate::topology::Topology;

/// The interface that a medium gives each node.
pub(crate) const INTERFACE: &str = "mesh0";

/// The largest packet that a medium carries: 1500 bytes inside batman-adv's headers.
pub(crate) const MAX_MTU: usize = 1560;

/// What the nodes' mesh interfaces are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Medium {
    /// Virtual Ethernet on a hub: fast, and works on any kernel.
    #[default]
    Veth,
    /// Simulated 802.11 radios in ad-hoc mode.
    Ibss,
    /// Simulated 802.11 radios in an 802.11s mesh, which forwards frames by itself.
    #[value(name = "mesh")]
    Mesh80211s,
}

/// A medium at work.
pub(crate) trait Air: Send + Sync {
    /// Puts a node whose [`INTERFACE`] has just come up on the air.
    fn join(&self, node: &Namespace) -> Result<()>;

    /// Changes who hears whom, from the next frame on.
    fn apply(&self, topology: &Topology) -> Result<()>;

    fn capture(&self) -> Result<Capture>;
}

/// Lays out `medium` in the namespace `home`, and gives each node an [`INTERFACE`] that is down.
pub(crate) fn build(
    medium: Medium,
    home: Namespace,
    nodes: &[Namespace],
    seed: u64,
) -> Result<Box<dyn Air>> {
    Ok(match medium {
        Medium::Veth => Box::new(hub::Hub::new(home, nodes)?),
        Medium::Ibss => Box::new(radios::Radios::new(radios::IBSS, home, nodes, seed)?),
        Medium::Mesh80211s => Box::new(radios::Radios::new(radios::MESH, home, nodes, seed)?),
    })
}

type Frames = Vec<Vec<u8>>;

/// A recording of the air in progress.
pub struct Capture(Box<dyn FnOnce() -> Result<Frames> + Send>);

impl Capture {
    /// Every frame that a node sent, heard or not, once: Ethernet frames on veth, where TCP
    /// segments may be merged, and 802.11 frames on radios.
    #[track_caller]
    pub fn finish(self) -> Vec<Vec<u8>> {
        must((self.0)())
    }
}

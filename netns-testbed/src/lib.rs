//! Real daemons in network namespaces, joined by a lossy medium and fed by an origin
//! behind a slow line.
//!
//! ```no_run
//! use netns_testbed::{Resource, Testbed, Topology, seeded_bytes};
//!
//! let bed = Testbed::builder(Topology::chain(3).with_loss(0.1)).build()?;
//! bed.origin().put("/file", Resource::new(seeded_bytes(1, 1 << 20)));
//! bed.start_all(&[]);
//!
//! let url = bed.origin().url("/file");
//! bed.node(0).curl(&url, &[]);
//! assert!(bed.node(2).curl(&url, &[]).cache_status().contains("detail=peer"));
//! assert_eq!(bed.origin().body_bytes("/file"), 1 << 20);
//! # Ok::<(), netns_testbed::Error>(())
//! ```
//!
//! Building a testbed returns an [`Error`]. The steps of a scenario panic instead, as assertions
//! do, and the daemons' logs are printed when they do.

mod addresses;
mod air;
mod binaries;
mod builder;
mod crowd;
mod curl;
mod daemon;
mod error;
mod guest;

mod host;
mod layers;

mod node;
mod origin;
mod routing;
mod testbed;

mod topology;

mod uplink;
mod wait;

pub use air::{Capture, Medium};
pub use binaries::binary;
pub use builder::Builder;
pub use coopcache_control::line::{LineModel, Lines};
pub use crowd::{Crowd, Fetched, Route};
pub use curl::{Download, PROXY, Reply};
pub use error::{Error, Result};
pub use guest::{
    in_guest, radios_available, rerun_in_guest, with_guest, with_radios, with_radios_alone,
};
pub use host::tool::die_with_this_thread;
pub use nix::sys::signal::Signal;
pub use node::Node;
pub use origin::{Gate, Origin, Request, Resource, seeded_bytes};
pub use routing::Routing;
pub use testbed::Testbed;
pub use topology::Topology;
pub use wait::wait_until;

//! What a node has learnt by watching. The schemes share these, and none keeps its own.

mod demand;
mod presence;
mod samples;

pub(crate) use demand::Demand;
pub(crate) use presence::Presence;
pub(crate) use samples::Samples;

//! What a node has learnt by watching. The schemes share these, and none keeps its own.

mod demand;
mod forecast;
mod habits;
mod presence;
mod samples;
mod upsets;

pub use demand::DemandClock;
pub(crate) use demand::{Demand, Record, Report, Request};
pub(crate) use forecast::Forecast;
pub(crate) use habits::Stream;
pub(crate) use presence::Presence;
pub(crate) use samples::Samples;
pub(crate) use upsets::Upsets;

//! What a node has learnt by watching. The schemes share these, and none keeps its own.

mod bulk;
mod calibration;
mod circle;
mod count;
mod demand;
mod energy;
mod forecast;
mod invalidations;
mod presence;
mod reuse;
mod samples;

pub(crate) use bulk::{Bulk, LARGE};
pub(crate) use circle::Circle;
pub(crate) use count::RoughCount;
pub use demand::DemandClock;
pub(crate) use demand::{Demand, DemandRecord, RequestKind};
pub use energy::{Energy, Power, Toll};
pub(crate) use forecast::{Forecast, Prospect};
pub(crate) use invalidations::InvalidationRates;
pub(crate) use presence::Presence;
pub(crate) use reuse::RequestStream;
pub(crate) use samples::Samples;

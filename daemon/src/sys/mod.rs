//! The operating system: its clocks, descriptors, memory and connections.
pub(crate) mod budget;
pub(crate) mod clock;
pub(crate) mod descriptors;
pub(crate) mod hosts;
mod lanes;
mod limiter;
pub(crate) mod memory;
pub(crate) mod splice;
pub(crate) mod users;

pub(crate) use budget::{DESCRIPTORS, Lease, MEMORY, Shortage};
pub(crate) use clock::{Stamp, UNKNOWN_SPAN};
pub(crate) use descriptors::is_shortage;
pub(crate) use lanes::Lanes;
pub(crate) use limiter::{ConnectionLimiter, Grace, Slot};
pub(crate) use splice::{Stream, splice};

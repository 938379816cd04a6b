//! Whole nodes, joined in virtual time.

mod bad_input;
mod benefit;
mod changes;
mod chaos;
mod links;
mod placement;
mod rebates;
mod rig;
mod roaming;
mod search;

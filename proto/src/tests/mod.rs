//! Whole nodes, joined in virtual time.

mod bad_input;
mod links;
mod placement;
mod rig;
mod search;

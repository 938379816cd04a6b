//! Showing and steering the daemon: the control socket, the status page and the metrics.
mod archive;
pub(crate) mod control;
mod doctor;
mod download;
mod membership;
mod mirrors;
mod pages;
mod report;

use control::{Caller, ControlClient, ControlError};
pub(crate) use control::{Control, start};
pub(crate) use doctor::Doctor;
pub(crate) use download::Downloads;
pub(crate) use membership::Members;
pub(crate) use mirrors::MirrorEdits;
pub(crate) use report::Reports;

#[cfg(feature = "fuzz")]
pub(crate) use control::fuzz;

//! Transfers between members, over TCP.

mod channel;
mod link;
mod moves;
mod noise;
mod serve;
mod session;
mod uploads;

pub(crate) use channel::Channel;
use coopcache_proto::content::BadChunk;
use coopcache_proto::transfer::Refusal;
use coopcache_proto::{Declined, Impatience};
pub(crate) use link::{Delivery, Link};
pub(crate) use moves::{copy, take_gift};
pub(crate) use serve::{passage_meter, serve};
pub(crate) use uploads::Uploads;

/// Why a source is left.
#[derive(Debug, thiserror::Error)]
pub(crate) enum PeerError {
    #[error(transparent)]
    Connection(#[from] std::io::Error),
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error(transparent)]
    Impatient(#[from] Impatience),
    #[error(transparent)]
    Declined(#[from] Declined),
    #[error(transparent)]
    BadChunk(#[from] BadChunk),
    #[error("it has only the start of a download that broke off")]
    DeadEnd,
    #[error("another source multicasts it")]
    Needless,
    #[error("{0}")]
    Breach(&'static str),
}

impl PeerError {
    pub(crate) const OUT_OF_TURN: Self = Self::Breach("it answered out of turn");
}

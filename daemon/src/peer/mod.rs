//! Transfers between members, over TCP.

mod channel;
mod moves;
mod noise;
mod serve;
mod session;
mod stream;
mod uploads;

pub(crate) use channel::Channel;
use coopcache_proto::fetch::SourceFault;
use coopcache_proto::transfer::Refusal;
use coopcache_proto::{BadChunk, Declined};
pub(crate) use moves::{copy, take_move_offer};
pub(crate) use serve::{passage_meter, serve};
pub(crate) use stream::{Delivery, PeerStream};
pub(crate) use uploads::Uploads;

use crate::fetch::Interruption;

/// Why a source is left.
#[derive(Debug, thiserror::Error)]
pub(crate) enum PeerError {
    #[error(transparent)]
    Connection(#[from] std::io::Error),
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error(transparent)]
    Left(#[from] SourceFault),
    #[error("the download has gone another way")]
    StepEnded,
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

    /// `None` if the source has done nothing wrong.
    pub(crate) fn fault(&self) -> Option<SourceFault> {
        Some(match self {
            Self::Needless | Self::StepEnded => return None,
            Self::Left(fault) => *fault,
            Self::Refused(Refusal::Busy) => SourceFault::Busy,
            Self::Connection(_) | Self::Refused(Refusal::Unreachable) => SourceFault::Broken,
            Self::Refused(_) => SourceFault::Missing,
            Self::Declined(_) | Self::BadChunk(_) | Self::DeadEnd | Self::Breach(_) => {
                SourceFault::Unfit
            }
        })
    }
}

impl From<Interruption> for PeerError {
    fn from(interruption: Interruption) -> Self {
        match interruption {
            Interruption::EndStep => Self::StepEnded,
            Interruption::Leave(fault) => fault.into(),
        }
    }
}

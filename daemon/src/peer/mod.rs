//! Connections to members, over TCP.

pub(crate) mod channel;
mod noise;

use std::time::Duration;

pub(crate) use channel::{Channel, in_time};
use coopcache_proto::fetch::SourceFault;
use coopcache_proto::transfer::Refusal;
use coopcache_proto::{BadChunk, Declined};
pub(crate) use noise::PIECE;

/// Why an exchange with a member ended early.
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
    #[error(transparent)]
    Overloaded(crate::sys::Shortage),
    #[error("another source multicasts it")]
    Needless,
    #[error("{0}")]
    Breach(&'static str),
}

impl PeerError {
    pub(crate) const OUT_OF_TURN: Self = Self::Breach("it answered out of turn");

    pub(crate) const MISPLACED: Self =
        Self::Breach("its copy is a web page in the place of the file");

    /// Returns `None` if the source has done nothing wrong.
    pub(crate) fn fault(&self) -> Option<SourceFault> {
        Some(match self {
            Self::Needless | Self::StepEnded | Self::Overloaded(_) => return None,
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

/// A transfer that makes no progress for this long is ended.
pub(crate) const GIVE_UP_AFTER: Duration = Duration::from_secs(120);

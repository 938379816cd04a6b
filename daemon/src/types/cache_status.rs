//! What the cache did with a request, as `Cache-Status` says it (RFC 9211).

use std::fmt;
use std::time::Duration;

use http::Response;

use super::Body;

/// Why a request went forward.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Miss {
    Uri,
    Vary,
    Partial,
    Stale,
    Request,
    Method,
    /// The cause got lost in a failure.
    Other,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum CacheStatus {
    Answered {
        forward: Option<(Miss, Via)>,
        stale_for: Option<Duration>,
    },
    /// The daemon's own page or refusal.
    Own,
}

impl CacheStatus {
    pub(crate) const HIT: &str = "coopcached; hit";

    pub(crate) fn origin(miss: Miss) -> Self {
        Self::Answered { forward: Some((miss, Via::Origin)), stale_for: None }
    }

    pub(crate) fn is_fresh_hit(self) -> bool {
        matches!(self, Self::Answered { forward: None, stale_for: None })
    }

    pub(crate) fn source(self) -> &'static str {
        match self {
            Self::Answered { forward: Some((_, Via::Peer)), .. } => "peer",
            Self::Answered { forward: Some((_, Via::Origin)), .. } => "origin",
            _ => "local",
        }
    }
}

impl fmt::Display for CacheStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self::Answered { forward, stale_for } = self else {
            return f.write_str("coopcached; detail=local");
        };
        match forward {
            None => f.write_str(Self::HIT)?,
            Some((miss, _)) => {
                write!(f, "coopcached; fwd={}; detail={}", miss.token(), self.source())?
            }
        }
        stale_for.map_or(Ok(()), |time| write!(f, "; ttl=-{}", time.as_secs().max(1)))
    }
}

impl Miss {
    fn token(self) -> &'static str {
        match self {
            Self::Uri => "uri-miss",
            Self::Vary => "vary-miss",
            Self::Partial => "partial",
            Self::Stale => "stale",
            Self::Request => "request",
            Self::Method => "method",
            Self::Other => "miss",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Via {
    Peer,
    Origin,
}

/// A reply to a client, and what the cache did for it.
pub(crate) type Answered = (Response<Body>, CacheStatus);

//! Why a client cannot have what it asked for, in words that it is shown.

use coopcache_proto::fetch::OriginFault;
use http::StatusCode;

use crate::sys::Shortage;

/// Why a member that shares its uplink did not carry a connection.
pub(crate) struct GatewayRefusal {
    pub text: String,
    /// Whether the member would refuse again.
    pub is_final: bool,
}

#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum Failure {
    #[error("{1}")]
    BadRequest(StatusCode, String),
    #[error(
        "{0} is a loopback or link-local address, to which this proxy takes only clients on its own machine"
    )]
    Forbidden(String),
    #[error("cannot find the origin {host}: {cause}")]
    NoAddress { host: String, cause: String },
    #[error("cannot reach the origin {host}: {cause}")]
    Unreachable { host: String, cause: String },
    /// A parent proxy or a gateway was there, and said no.
    #[error("cannot reach the origin {host}: {cause}")]
    NotCarried { host: String, cause: String },
    #[error("a captive portal, or an error page, answers in the place of {0}")]
    Portal(String),
    #[error("too busy: {0}")]
    Overloaded(#[from] Shortage),
    #[error("the origin answered {0}")]
    Unavailable(StatusCode),
    #[error("the origin {0} refused the connection")]
    Refused(String),
    #[error("the origin {0} timed out")]
    Timeout(String),
    #[error("no secure connection to {host}: {cause}")]
    Tls { host: String, cause: String },
    #[error("the origin broke off, or does not speak HTTP: {0}")]
    Broken(String),
    #[error("the object changed at the origin during the download; ask again")]
    Changed,
    #[error("bytes that a member passed on early differ from the whole chunk; ask again")]
    Retracted,
    #[error("the cache's disk does not give back what is written to it")]
    Disk,
    #[error("the upstream's reply is of no use: {0}")]
    Upstream(String),
    #[error("what {} sent does not match its digest", if *from_peers { "a member" } else { "the origin" })]
    WrongBytes { from_peers: bool },
    #[error("the request says only-if-cached, and the cache has no copy that will do")]
    NotCached,
    #[error("no member within reach has it")]
    NoMember,
    /// `node` is safe to type into a shell.
    #[error(
        "{cause}, and the only copy in the mesh is one that {node} fetched; if you trust that member, run: sudo coopctl trust {node}"
    )]
    Untrusted { node: String, cause: Box<Failure> },
}

impl Failure {
    pub(crate) fn bad_request(problem: impl Into<String>) -> Self {
        Self::BadRequest(StatusCode::BAD_REQUEST, problem.into())
    }

    pub(crate) fn not_found(problem: impl Into<String>) -> Self {
        Self::BadRequest(StatusCode::NOT_FOUND, problem.into())
    }

    /// Converts an error by its causes, since hyper's own errors say little.
    pub(crate) fn broken(error: &(dyn std::error::Error + 'static)) -> Self {
        let causes = || std::iter::successors(Some(error), |error| error.source());
        let ours = causes().find_map(|cause| cause.downcast_ref::<Self>()).cloned();
        ours.unwrap_or_else(|| {
            Self::Broken(causes().last().map(ToString::to_string).unwrap_or_default())
        })
    }

    pub(crate) fn status(&self) -> StatusCode {
        match self {
            Self::BadRequest(status, _) => *status,
            Self::Untrusted { cause, .. } => cause.status(),
            Self::Forbidden(_) => StatusCode::FORBIDDEN,
            Self::Overloaded(_) => StatusCode::SERVICE_UNAVAILABLE,
            Self::Timeout(_) | Self::NotCached => StatusCode::GATEWAY_TIMEOUT,
            _ => StatusCode::BAD_GATEWAY,
        }
    }

    /// Whether the origin was not even reached, so that another node's uplink may do better.
    pub(crate) fn is_no_way_out(&self) -> bool {
        use Failure::{NoAddress, NotCarried, Timeout, Unreachable};
        match self {
            Self::Untrusted { cause, .. } => cause.is_no_way_out(),
            _ => matches!(
                self,
                NoAddress { .. } | Unreachable { .. } | NotCarried { .. } | Timeout(_)
            ),
        }
    }

    /// Classifies the failure for the core, which decides whether to try again.
    pub(crate) fn fault(&self) -> OriginFault {
        match self {
            Self::NoAddress { .. } | Self::Unreachable { .. } => OriginFault::NoWay,
            Self::Timeout(_) => OriginFault::Timeout,
            // A captive portal is an outage that shows as a wrong certificate.
            Self::Refused(_) | Self::Unavailable(_) | Self::Tls { .. } | Self::Portal(_) => {
                OriginFault::Unavailable
            }
            Self::Broken(_) | Self::Upstream(_) | Self::NotCarried { .. } => OriginFault::Broken,
            _ => OriginFault::Final,
        }
    }

    /// Adds why a member that shares its uplink was of no help, if there was one.
    pub(crate) fn and_no_gateway(self, refusal: Option<GatewayRefusal>) -> Self {
        let Some(refusal) = refusal else { return self };
        match self {
            Self::NoAddress { host, cause } | Self::Unreachable { host, cause } => {
                let cause = format!("{cause}; {}", refusal.text);
                match refusal.is_final {
                    true => Self::NotCarried { host, cause },
                    false => Self::Unreachable { host, cause },
                }
            }
            failure => failure,
        }
    }

    /// Whether the fault lies on the way to the origin, so that a stale copy may stand in.
    pub(crate) fn is_outage(&self) -> bool {
        self.status().is_server_error() && !matches!(self, Self::NoMember)
    }
}

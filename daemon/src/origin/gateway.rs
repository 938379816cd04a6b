//! Connections over a shared uplink.

use std::sync::Arc;

use coopcache_proto::transfer::{Refusal, Request};
use coopcache_proto::{Name, Provenance, Source};
use tokio::net::TcpStream;

use super::Uplink;
use super::dial::dial;
use super::dialer::is_listed_in;
use crate::mesh::{Found, MeshHandle};
use crate::peer::{Channel, PeerError};
use crate::sys::Stream;
use crate::types::{Failure, GatewayRefusal, reach};

const SEARCHES: usize = 3;

/// A connection through a willing member. If `readable` is given, the member could forge such
/// content, and must be trusted for it. The error is the last gateway's, if there was any.
pub(super) async fn tunnel(
    mesh: &Arc<MeshHandle>,
    host: &str,
    port: u16,
    readable: Option<Provenance>,
) -> Result<impl Stream + use<>, Option<GatewayRefusal>> {
    let (mut tried, mut problem) = (Vec::new(), None);
    for _ in 0..SEARCHES {
        let Found::Sources(gateways) =
            mesh.search_for_name(Name::UPLINK, tried.clone()).outcome().await
        else {
            break;
        };
        for gateway in gateways {
            tried.push(gateway.node);
            match open(mesh, &gateway, host, port, readable).await {
                Ok(channel) => return Ok(channel.into_stream()),
                Err(error) => {
                    let text = format!("member {:.8} did not carry it: {error}", gateway.node);
                    let is_final = matches!(
                        error,
                        PeerError::Refused(Refusal::Forbidden | Refusal::QuotaSpent)
                            | PeerError::Declined(_)
                    );
                    problem = Some(GatewayRefusal { text, is_final });
                }
            }
        }
    }
    Err(problem)
}

async fn open(
    mesh: &MeshHandle,
    gateway: &Source,
    host: &str,
    port: u16,
    readable: Option<Provenance>,
) -> Result<Channel, PeerError> {
    readable.map_or(Ok(()), |provenance| mesh.judge(&gateway.node, provenance))?;
    let mut channel = Channel::reach(mesh, gateway.node, &gateway.route).await?;
    channel.join(&Request::Tunnel { host: host.to_owned(), port }).await?;
    Ok(channel)
}

impl Uplink {
    /// Makes the connection that a member has asked this node to carry as its gateway.
    pub(crate) async fn dial_for_member(
        &self,
        host: &str,
        port: u16,
    ) -> Result<TcpStream, Refusal> {
        let config = &self.dialer.config.get().uplink;
        let is_listed = |address| is_listed_in(address, &config.allow);
        let is_allowed = |address| is_listed(address) || reach::is_public_web(address);
        let dialing = dial(&self.dialer.names, host, port, is_allowed);
        match tokio::time::timeout(config.timeout, dialing).await {
            // A router's own public address leads to its administration page.
            Ok(Ok((origin, _))) => match (origin.local_addr(), origin.peer_addr()) {
                (Ok(ours), Ok(theirs)) if ours.ip() != theirs.ip() || is_listed(theirs) => {
                    Ok(origin)
                }
                _ => Err(Refusal::Forbidden),
            },
            Ok(Err(Failure::Forbidden(_))) => Err(Refusal::Forbidden),
            _ => Err(Refusal::Unreachable),
        }
    }
}

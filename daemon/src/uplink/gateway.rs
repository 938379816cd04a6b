//! A shared uplink, from both ends. The gateway carries a TCP connection and no more, so TLS and
//! the choice of what to trust stay with the node that asks.

use std::io;
use std::sync::Arc;

use coopcache_proto::transfer::{Refusal, Reply, Request};
use coopcache_proto::{Name, NodeId, Provenance, Quota, Source};
use parking_lot::Mutex;
use tokio::net::TcpStream;

use super::dial::dial;
use super::reach;
use crate::config::Uplink;
use crate::daemon::Daemon;
use crate::failure::{Failure, GatewayRefusal};
use crate::mesh::{Found, MeshHandle};
use crate::peer::{Channel, PeerError, passage_meter};
use crate::splice::{Stream, splice};
use crate::{clock, stats};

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
            match ask(mesh, &gateway, host, port, readable).await {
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

async fn ask(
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

/// This node's side, when `uplink.share` is on.
pub(crate) struct Gateway(Mutex<Quota>);

impl Gateway {
    pub(crate) fn resume(quota: Quota) -> Self {
        Self(Mutex::new(quota))
    }

    pub(crate) fn quota(&self) -> Quota {
        self.0.lock().clone()
    }

    /// Charges `bytes` to a member, if it has that many left.
    fn charge(&self, config: &Uplink, member: NodeId, bytes: u64) -> bool {
        let mut quota = self.0.lock();
        quota.advance(clock::unix_time().unwrap_or_default(), config.quota_period);
        let left = quota.left_for(
            &member,
            config.quota.unwrap_or(u64::MAX),
            config.member_quota.unwrap_or(u64::MAX),
        );
        // What was read has crossed the uplink, even if it goes no further.
        quota.charge(member, bytes.min(left));
        left > 0 && bytes <= left
    }

    pub(crate) async fn carry(
        daemon: &Daemon,
        mut channel: Channel,
        host: &str,
        port: u16,
    ) -> io::Result<()> {
        let member = channel.peer;
        let origin = match Self::connect(daemon, member, host, port).await {
            Ok(origin) => origin,
            Err(refusal) => return channel.send(&Reply::Refused(refusal)).await,
        };
        channel.send(&Reply::Joined).await?;
        let passage = passage_meter(daemon, &channel, stats::Bytes::SharedUplink);
        let meter = |bytes| {
            daemon.mesh.line.used_by_people();
            match daemon.gateway.charge(&daemon.config.get().uplink, member, bytes as u64) {
                true => passage(bytes),
                false => Err(io::ErrorKind::QuotaExceeded.into()),
            }
        };
        splice(channel.into_stream(), origin, meter).await
    }

    async fn connect(
        daemon: &Daemon,
        member: NodeId,
        host: &str,
        port: u16,
    ) -> Result<TcpStream, Refusal> {
        let config = &daemon.config.get().uplink;
        if !config.share {
            return Err(Refusal::Forbidden);
        }
        if !daemon.gateway.charge(config, member, 0) {
            return Err(Refusal::QuotaSpent);
        }
        let is_listed = |address| reach::is_listed(address, &config.allow);
        let names = &daemon.uplink.dialer.names;
        let dialing =
            dial(names, host, port, |address| is_listed(address) || reach::is_public_web(address));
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

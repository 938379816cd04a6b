//! Lending this node's uplink, when `uplink.share` is on. It carries a member's TCP connection and
//! no more, so TLS and the choice of what to trust stay with that member.

use std::io;

use coopcache_proto::transfer::{Refusal, Reply};
use coopcache_proto::{NodeId, Quota};
use parking_lot::Mutex;
use tokio::net::TcpStream;

use super::{PeerServer, passage_meter};
use crate::config;
use crate::metrics::Counter;
use crate::peer::Channel;
use crate::sys::{clock, splice};

pub(crate) struct Gateway(Mutex<Quota>);

impl Gateway {
    pub(crate) fn resume(quota: Quota) -> Self {
        Self(Mutex::new(quota))
    }

    pub(crate) fn quota(&self) -> Quota {
        self.0.lock().clone()
    }

    /// Charges `bytes` to a member's quota, and returns whether it had that many left.
    pub(super) fn charge(&self, config: &config::Uplink, member: NodeId, bytes: u64) -> bool {
        let mut quota = self.0.lock();
        quota.advance(clock::unix_time().unwrap_or_default(), config.quota_period);
        let [total, each] = [config.quota, config.member_quota].map(|it| it.unwrap_or(u64::MAX));
        let left = quota.left_for(&member, total, each);
        // What was read has crossed the uplink, even if it goes no further.
        quota.charge(member, bytes.min(left));
        left > 0 && bytes <= left
    }

    pub(crate) async fn carry(
        server: &PeerServer,
        mut channel: Channel,
        host: &str,
        port: u16,
    ) -> io::Result<()> {
        let member = channel.peer;
        let origin = match Self::connect(server, member, host, port).await {
            Ok(origin) => origin,
            Err(refusal) => return channel.send(&Reply::Refused(refusal)).await,
        };
        channel.send(&Reply::Joined).await?;
        let passage = passage_meter(server, &channel, Counter::SharedUplink);
        let meter = |bytes| {
            server.mesh.line.used_by_people();
            match server.gateway.charge(&server.config.get().uplink, member, bytes as u64) {
                true => passage(bytes),
                false => Err(io::ErrorKind::QuotaExceeded.into()),
            }
        };
        splice(channel.into_stream(), origin, meter).await
    }

    async fn connect(
        server: &PeerServer,
        member: NodeId,
        host: &str,
        port: u16,
    ) -> Result<TcpStream, Refusal> {
        let config = &server.config.get().uplink;
        if !config.share {
            return Err(Refusal::Forbidden);
        }
        if !server.gateway.charge(config, member, 0) {
            return Err(Refusal::QuotaSpent);
        }
        server.uplink.dial_for_member(host, port).await
    }
}

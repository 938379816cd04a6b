//! A connection to an origin: over this node's uplink if that works, else over a member's.

use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use coopcache_proto::Provenance;
use parking_lot::Mutex;
use tokio::net::TcpStream;

use super::dial::dial;
use super::{Client, gateway, parent, reach};
use crate::config::{LiveConfig, ParentProxy};
use crate::failure::Failure;
use crate::member::Member;
use crate::splice::Stream;

/// How long this node's own uplink has before a member's is tried too...
const HEAD_START: Duration = Duration::from_secs(3);
/// ...and how long if it failed the last time.
const HEAD_START_AFTER_FAILURE: Duration = Duration::from_millis(300);

/// What a member would see, if it carried the connection.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Exposure {
    Nothing,
    Content,
    Credentials,
}

pub(super) struct Ways {
    pub config: LiveConfig,
    pub parent: Option<ParentProxy>,
    pub member: Arc<Member>,
    pub own_failed: AtomicBool,
    /// Where this node's own uplink last led.
    pub last_reached: Mutex<Option<SocketAddr>>,
    /// Our entry in `Via`. It is new at each start, so it shows a loop and identifies nobody.
    pub via: String,
}

impl Ways {
    /// A parent proxy cannot reach this machine's loopback.
    pub(super) fn parent_for(&self, host: &str) -> Option<&ParentProxy> {
        self.parent.as_ref().filter(|_| Client::Lan.may_name(host))
    }

    async fn connect_directly(
        &self,
        host: &str,
        port: u16,
        client: Client,
    ) -> Result<TcpStream, Failure> {
        let is_listed = |address| {
            client == Client::Referred && reach::is_listed(address, &self.config.get().uplink.allow)
        };
        match self.parent_for(host) {
            Some(_) if !client.may_name(host) => Err(Failure::Forbidden(host.into())),
            Some(proxy) => parent::tunnel(proxy, host, port, &self.via).await,
            None => {
                let stream = dial(host, port, |address| {
                    client.may_reach(address.ip()) || is_listed(address)
                })
                .await?;
                // Coming back in through our own port, a client would pass for this machine.
                let is_ours = stream.local_addr().ok().map(|it| it.ip())
                    == stream.peer_addr().ok().map(|it| it.ip());
                match client != Client::ThisMachine
                    && is_ours
                    && port == self.config.get().http.listen.port()
                {
                    true => Err(Failure::bad_request("the request leads back to this proxy")),
                    false => Ok(stream),
                }
            }
        }
    }

    pub(super) async fn connect(
        &self,
        host: &str,
        port: u16,
        client: Client,
        exposure: Exposure,
    ) -> Result<Box<dyn Stream>, Failure> {
        let mut own = pin!(async {
            let stream = self.connect_directly(host, port, client).await?;
            self.own_failed.store(false, Relaxed);
            *self.last_reached.lock() = stream.peer_addr().ok();
            Ok::<Box<dyn Stream>, _>(Box::new(stream))
        });
        if exposure == Exposure::Credentials || !self.config.get().may_share_host(host) {
            return own.await;
        }
        let head_start =
            if self.own_failed.load(Relaxed) { HEAD_START_AFTER_FAILURE } else { HEAD_START };
        let provenance = (exposure == Exposure::Content).then_some(Provenance::Http);
        let mut shared = pin!(async {
            let tunnel = gateway::tunnel(&self.member, host, port, provenance).await?;
            self.own_failed.store(true, Relaxed);
            Ok::<Box<dyn Stream>, _>(Box::new(tunnel))
        });
        let early = tokio::time::timeout(head_start, &mut own).await;
        let own_result = match early {
            Ok(result) => result,
            Err(_) => tokio::select! {
                result = &mut own => result,
                result = &mut shared => return match result {
                    Ok(tunnel) => Ok(tunnel),
                    Err(refusal) => own.await.map_err(|failure: Failure| failure.and_no_gateway(refusal)),
                },
            },
        };
        match own_result {
            Err(failure) if failure.is_no_way_out() => {
                shared.await.map_err(|refusal| failure.and_no_gateway(refusal))
            }
            result => result,
        }
    }
}

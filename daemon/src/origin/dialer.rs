//! A connection to an origin: over this node's uplink if that works, else over a member's.

use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use coopcache_proto::Provenance;
use coopcache_proto::fetch::Host;
use parking_lot::Mutex;
use tokio::net::TcpStream;

use super::dial::dial;
use super::{DnsCache, gateway, names, parent};
use crate::config::{LiveConfig, Network, ParentProxy};
use crate::mesh::{MeshHandle, line};
use crate::sys::Stream;
use crate::types::{Client, Failure};

/// This node's own uplink gets at least this long before a member's is tried too.
const HEAD_START: Duration = Duration::from_secs(3);
/// The head start is shorter if the uplink failed the last time.
const HEAD_START_AFTER_FAILURE: Duration = Duration::from_millis(300);

/// The checks of a dead line overlap, so each need not last long.
const LONGEST_CHECK: Duration = Duration::from_secs(10);
/// Servers soon close a connection on which no request comes.
const SPARE_KEPT: Duration = Duration::from_secs(5);

/// What a member would see, if it carried the connection.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Exposure {
    Nothing,
    Content,
    Credentials,
}

/// The connection that the last check made. The request that follows saves a round trip by it.
pub(super) struct Spare {
    host: Host,
    stream: Box<dyn Stream>,
    made: Instant,
}

pub(super) struct Dialer {
    pub config: LiveConfig,
    pub parent: Option<ParentProxy>,
    pub mesh: Arc<MeshHandle>,
    pub names: Arc<DnsCache>,
    pub spare: Mutex<Option<Spare>>,
    pub own_failed: AtomicBool,
    /// Where this node's own uplink last led.
    pub last_reached: Mutex<Option<SocketAddr>>,
    /// Our entry in `Via`. It is new at each start, so it shows a loop and identifies nobody.
    pub via: String,
}

impl Dialer {
    /// A parent proxy cannot reach this machine's loopback.
    pub(super) fn parent_for(&self, host: &str) -> Option<&ParentProxy> {
        self.parent.as_ref().filter(|_| Client::Lan.may_name(host))
    }

    async fn connect_directly(
        &self,
        host: &str,
        port: u16,
        client: Client,
    ) -> Result<(TcpStream, Duration), Failure> {
        let is_listed = |address| {
            client.is_confined() && is_listed_in(address, &self.config.get().uplink.allow)
        };
        if let Some(proxy) = self.parent_for(host) {
            if !client.may_name(host) {
                return Err(Failure::Forbidden(host.into()));
            }
            let began = Instant::now();
            let stream = parent::tunnel(&self.names, proxy, host, port, &self.via).await?;
            return Ok((stream, began.elapsed()));
        }
        let is_allowed = |address: SocketAddr| client.may_reach(address.ip()) || is_listed(address);
        let (stream, took) = dial(&self.names, host, port, is_allowed).await?;
        // A client that came back in through our own port would pass for this machine.
        let is_ours =
            stream.local_addr().ok().map(|it| it.ip()) == stream.peer_addr().ok().map(|it| it.ip());
        if client == Client::Intercepted && is_ours {
            return Err(Failure::Forbidden(host.into()));
        }
        if client != Client::ThisMachine && is_ours && port == self.config.get().http.listen.port()
        {
            return Err(Failure::bad_request("the request leads back to this proxy"));
        }
        Ok((stream, took))
    }

    async fn connect_over_own(
        &self,
        host: &str,
        port: u16,
        client: Client,
    ) -> Result<Box<dyn Stream>, Failure> {
        let (stream, took) = self.connect_directly(host, port, client).await?;
        self.own_failed.store(false, Relaxed);
        *self.last_reached.lock() = stream.peer_addr().ok();
        self.note_answer(host, port, Some(took));
        Ok(Box::new(stream))
    }

    fn note_answer(&self, host: &str, port: u16, round_trip: Option<Duration>) {
        if let Some(host) = line::host(host, port) {
            self.mesh.line.with(|line, now| line.connected(now, &host, round_trip));
        }
    }

    /// Checks whether a host answers, and tells the uplink monitor.
    pub(super) async fn check(&self, host: Host, may_borrow: bool) {
        let (began, Host { name, port }) = (Instant::now(), &host);
        let exposure = if *port == 443 { Exposure::Nothing } else { Exposure::Content };
        let connecting = async {
            match may_borrow {
                true => self.connect(name, *port, Client::Lan, exposure).await,
                false => self.connect_over_own(name, *port, Client::Lan).await,
            }
        };
        match tokio::time::timeout(LONGEST_CHECK, connecting).await {
            // A connection through a member or a parent is no spare: not every request may use it.
            Ok(Ok(_)) if self.own_failed.load(Relaxed) || self.parent.is_some() => {}
            Ok(Ok(stream)) => {
                *self.spare.lock() = Some(Spare { host, stream, made: Instant::now() });
                tokio::time::sleep(SPARE_KEPT).await;
                self.spare.lock().take_if(|spare| spare.made.elapsed() >= SPARE_KEPT);
            }
            Ok(Err(Failure::NotCarried { .. })) if self.parent.is_some() => {
                self.note_answer(name, *port, None)
            }
            Ok(Err(failure)) if failure.is_no_way_out() => {
                // However long it took, "no such name" is an answer and no silence.
                let took =
                    if names::is_unknown(&failure) { Duration::ZERO } else { began.elapsed() };
                self.mesh.line.with(|line, now| line.unreachable(now, &host, took))
            }
            // Even a refusal has crossed the line.
            Ok(Err(_)) => self.note_answer(name, *port, None),
            Err(_) => {}
        }
    }

    pub(super) fn take_spare(&self, wanted: &Host, client: Client) -> Option<Box<dyn Stream>> {
        let fits = |spare: &mut Spare| spare.host == *wanted && !client.is_confined();
        self.spare.lock().take_if(fits).map(|spare| spare.stream)
    }

    pub(super) async fn connect(
        &self,
        host: &str,
        port: u16,
        client: Client,
        exposure: Exposure,
    ) -> Result<Box<dyn Stream>, Failure> {
        let mut own = pin!(self.connect_over_own(host, port, client));
        if exposure == Exposure::Credentials || !self.config.get().may_share_host(host) {
            return own.await;
        }
        let round_trip =
            self.mesh.line.with(|line, _| line.measured_round_trip()).unwrap_or_default();
        let head_start = match self.own_failed.load(Relaxed) {
            true => HEAD_START_AFTER_FAILURE.max(round_trip * 5 / 4),
            false => HEAD_START.max(2 * round_trip),
        };
        let provenance = (exposure == Exposure::Content).then_some(Provenance::Http);
        let mut shared = pin!(async {
            let tunnel = gateway::tunnel(&self.mesh, host, port, provenance).await?;
            self.own_failed.store(true, Relaxed);
            self.note_answer(host, port, None);
            Ok::<Box<dyn Stream>, _>(Box::new(tunnel))
        });
        let own_result = match tokio::time::timeout(head_start, &mut own).await {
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

pub(super) fn is_listed_in(address: SocketAddr, allowed: &[Network]) -> bool {
    allowed.iter().any(|network| network.contains(address.ip()))
}

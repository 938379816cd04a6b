//! The `_apt_proxy._tcp` advert, by which auto-apt-proxy and squid-deb-proxy-client find a cache.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use coopcache_proto::NodeId;
use if_addrs::IfAddr;
use mdns_sd::{IfKind, ServiceDaemon, ServiceInfo};
use tracing::warn;

use crate::config::Config;

const SERVICE: &str = "_apt_proxy._tcp.local.";

pub(crate) struct Advert {
    responder: ServiceDaemon,
    name: String,
}

impl Advert {
    /// `None` unless the proxy is open to a LAN.
    pub(crate) fn start(config: Arc<Config>, listen: SocketAddr, id: NodeId) -> Option<Self> {
        let is_open = !listen.ip().is_loopback() && !config.http.allow.is_empty();
        let started =
            (is_open && config.http.advertise).then(|| Self::register(config, listen, id))?;
        started.inspect_err(|error| warn!("cannot advertise the proxy by mDNS: {error}")).ok()
    }

    fn register(config: Arc<Config>, listen: SocketAddr, id: NodeId) -> mdns_sd::Result<Self> {
        let responder = ServiceDaemon::new()?;
        // Only where a client could use it: on addresses that are listened on, in served networks.
        let (listen, port) = (listen.ip(), listen.port());
        let is_served = mdns_sd::IfPredicate::new(move |interface| {
            let address = interface.ip();
            let prefix_length = match &interface.addr {
                IfAddr::V4(v4) => v4.prefixlen,
                IfAddr::V6(v6) => v6.prefixlen,
            };
            let is_heard = address == listen
                || (listen.is_unspecified() && (listen.is_ipv6() || address.is_ipv4()));
            is_heard
                && !address.is_loopback()
                && config.http.allow.iter().any(|network| network.meets(address, prefix_length))
        });
        responder.disable_interface(IfKind::All)?;
        responder.enable_interface(IfKind::Predicate(is_served))?;
        let label = format!("coopcache-{id:.8}");
        let service =
            ServiceInfo::new(SERVICE, &label, &format!("{label}.local."), (), port, None)?;
        let name = service.get_fullname().to_owned();
        responder.register(service.enable_addr_auto())?;
        Ok(Self { responder, name })
    }
}

impl Drop for Advert {
    fn drop(&mut self) {
        if let Ok(withdrawn) = self.responder.unregister(&self.name) {
            let _ = withdrawn.recv_timeout(Duration::from_secs(1));
        }
    }
}

//! Addresses at which to look for members that multicast does not reach.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use coopcache_proto::{Address, Event};
use parking_lot::Mutex;
use tokio::task::JoinSet;
use tracing::{debug, warn};

use super::{MeshHandle, babel};
use crate::config::PeerAddress;

const RESOLVE_EVERY: Duration = Duration::from_secs(60);
/// A name server decides how many addresses a name has.
const ADDRESSES_PER_NAME: usize = 4;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Lead {
    /// An entry of `mesh.peers`, by its position.
    Configured(usize),
    Babel,
}

pub(crate) struct Peers {
    pub mesh: Arc<MeshHandle>,
    known: Mutex<BTreeMap<Lead, Vec<SocketAddr>>>,
}

pub(super) fn start(mesh: &Arc<MeshHandle>) {
    let peers = Arc::new(Peers { mesh: mesh.clone(), known: Mutex::default() });
    tokio::spawn(peers.clone().follow_config());
    tokio::spawn(async move {
        if let Err(error) = babel::follow(&peers).await {
            debug!("cannot follow Babel's routes: {error}");
        }
    });
}

impl Peers {
    pub(super) fn set(&self, lead: Lead, addresses: Vec<SocketAddr>) {
        let mut known = self.known.lock();
        known.insert(lead, addresses);
        let all: BTreeSet<_> = known.values().flatten().copied().collect();
        let mesh = &self.mesh;
        mesh.socket.get().inspect(|socket| socket.set_peers(all.iter().copied().collect()));
        let routed = all.into_iter().map(|socket| Address { interface: 0, socket }).collect();
        mesh.tell(Event::Peers(routed));
    }

    async fn follow_config(self: Arc<Self>) {
        let mut config = self.mesh.config.watch();
        loop {
            let configured = config.borrow_and_update().mesh.peers.clone();
            // A task for each, so that a name whose look-up hangs holds up no other.
            let resolve = |(position, peer): (_, &PeerAddress)| {
                self.clone().keep_resolving(position, peer.clone())
            };
            let mut tasks: JoinSet<_> = configured.iter().enumerate().map(resolve).collect();
            if config.wait_for(|config| config.mesh.peers != configured).await.is_err() {
                return;
            }
            tasks.shutdown().await;
            (0..configured.len())
                .for_each(|position| self.set(Lead::Configured(position), Vec::new()));
        }
    }

    async fn keep_resolving(self: Arc<Self>, position: usize, peer: PeerAddress) {
        let PeerAddress { host, port } = peer;
        let settings = &self.mesh.config.get().mesh;
        let (lead, port) = (Lead::Configured(position), port.unwrap_or(settings.port.get()));
        if let Ok(address) = host.parse::<IpAddr>() {
            return self.set(lead, vec![(address.to_canonical(), port).into()]);
        }
        let mut interfaces = self.mesh.interfaces.current.subscribe();
        let mut warned = false;
        loop {
            match tokio::net::lookup_host((host.as_str(), port)).await {
                Ok(found) => {
                    // Sorted, since a name server may give them in another order each time.
                    let found: BTreeSet<_> = found.collect();
                    self.set(lead, found.into_iter().take(ADDRESSES_PER_NAME).collect());
                    warned = false;
                }
                // The last addresses stay: names fail with the uplink, when peers matter most.
                Err(error) if !warned => {
                    warn!("cannot find {host}, of mesh.peers, and will keep trying: {error}");
                    warned = true;
                }
                Err(_) => {}
            }
            // A new interface may bring a name server, or be the one in `fe80::1%wlan0`.
            let _ = tokio::time::timeout(RESOLVE_EVERY, interfaces.changed()).await;
        }
    }
}

//! Carries datagrams between the core and the network.

use std::collections::BTreeMap;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use coopcache_proto::multicast::Cipher;
use coopcache_proto::{Address, Destination, InterfaceId, MAX_DATAGRAM, Transmit};
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tracing::{debug, warn};

use super::groups::Groups;
use super::udp::Udp;
use super::{BATCH, Interface, MeshHandle, socket_address};

/// A search must not time out on an answer that lies behind a crowd's queries.
const BATCHES_BEFORE_A_TIMEOUT: usize = 8;

pub(crate) struct MeshSocket {
    port: u16,
    ipv4: Udp,
    ipv6: Option<Udp>,
    /// `mesh.interfaces` is set: on any other interface only `peers` are heard.
    confined: bool,
    peers: Mutex<Vec<SocketAddr>>,
    /// Takes objects' multicast datagrams, since no byte of an object passes through the core.
    symbols: mpsc::Sender<Vec<u8>>,
    groups: Mutex<BTreeMap<InterfaceId, Groups>>,
    /// Locked until the core has the datagram, so that two readers keep the order of arrival.
    /// With its one spare byte, what is too long is still too long when it has been cut.
    buffer: Mutex<[u8; MAX_DATAGRAM + 1]>,
}

impl MeshSocket {
    pub(super) fn open(
        port: u16,
        confined: bool,
        symbols: mpsc::Sender<Vec<u8>>,
    ) -> io::Result<Self> {
        Ok(Self {
            port,
            ipv4: Udp::ipv4(port)?,
            ipv6: Udp::ipv6(port)?,
            confined,
            symbols,
            peers: Mutex::default(),
            groups: Mutex::default(),
            buffer: Mutex::new([0; _]),
        })
    }

    /// Never waits. What the kernel cannot take now is lost, as it might be on the air.
    pub(crate) fn send(&self, Transmit { to, datagram }: &Transmit) {
        let report = |result: io::Result<()>| {
            if let Err(error) = result {
                debug!("cannot send to {to:?}: {error}");
            }
        };
        match *to {
            Destination::Unicast(address) => report(self.unicast(datagram, &address)),
            Destination::Multicast(id) => {
                for group in self.groups_on(id) {
                    report(self.udp_for(group).and_then(|udp| udp.multicast(datagram, group, id)));
                }
            }
        }
    }

    /// Unicast follows the kernel's routes, as a transfer to the same neighbour will.
    fn unicast(&self, datagram: &[u8], to: &Address) -> io::Result<()> {
        self.udp_for(to.socket)?.send(datagram, socket_address(to))
    }

    fn udp_for(&self, to: SocketAddr) -> io::Result<&Udp> {
        let udp = if to.is_ipv4() { Some(&self.ipv4) } else { self.ipv6.as_ref() };
        Ok(udp.ok_or(io::ErrorKind::Unsupported)?)
    }

    /// Where a multicast must go to reach every neighbour on an interface.
    pub(super) fn groups_on(&self, id: InterfaceId) -> impl Iterator<Item = SocketAddr> {
        let groups = self.groups.lock().get(&id).map(|on| on.to_send_to(Instant::now()));
        groups.unwrap_or_default().iter().map(|&group| SocketAddr::new(group, self.port))
    }

    /// Gives the core a bounded number of the datagrams that have arrived, without waiting for more.
    pub(crate) fn read_waiting(&self, mesh: &MeshHandle) {
        for udp in self.ipv6.iter().chain([&self.ipv4]) {
            let _ = (0..BATCHES_BEFORE_A_TIMEOUT).any(|_| self.read_batch(udp, mesh));
        }
    }

    /// Returns whether the socket is now empty.
    fn read_batch(&self, udp: &Udp, mesh: &MeshHandle) -> bool {
        for _ in 0..BATCH {
            let mut buffer = self.buffer.lock();
            match udp.receive(&mut *buffer) {
                Ok((from, datagram)) if self.take_note_of(&from) => {
                    if Cipher::is_for(datagram) {
                        drop(self.symbols.try_send(datagram.into()));
                    } else {
                        mesh.with(|node, now| node.handle_datagram(now, from, datagram));
                    }
                }
                Ok(_) => {}
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return true,
                Err(error) => debug!("cannot read a datagram: {error}"),
            }
        }
        false
    }

    async fn keep_reading(&self, udp: Option<&Udp>, mesh: &MeshHandle) {
        while let Some(udp) = udp
            && let Ok(mut ready) = udp.readable().await
        {
            if self.read_batch(udp, mesh) {
                ready.clear_ready();
            } else {
                tokio::task::yield_now().await;
            }
        }
    }

    /// Returns whether the core should hear from this sender.
    fn take_note_of(&self, from: &Address) -> bool {
        if let Some(groups) = self.groups.lock().get_mut(&from.interface) {
            if from.socket.is_ipv4() {
                groups.heard_ipv4(Instant::now());
            }
            return true;
        }
        !self.confined || self.peers.lock().contains(&from.socket)
    }

    pub(super) fn set_peers(&self, peers: Vec<SocketAddr>) {
        *self.peers.lock() = peers;
    }

    pub(super) fn set_interfaces(&self, interfaces: &[Interface]) {
        // Joining and leaving may wait for the kernel, so neither happens under the lock.
        let outdated = |_: &InterfaceId, on: &mut Groups| !interfaces.contains(&on.interface);
        let left: Vec<_> = self.groups.lock().extract_if(.., outdated).collect();
        drop(left);
        for interface in interfaces {
            if self.groups.lock().contains_key(&interface.id) {
                continue;
            }
            let mut groups = Groups::new(interface.clone(), Instant::now());
            if let Err(error) = groups.join() {
                warn!("cannot listen to multicast on {}: {error}", interface.name);
            }
            self.groups.lock().insert(interface.id, groups);
        }
    }
}

/// Gives the core every datagram that arrives, for as long as the daemon runs.
pub(super) async fn receive(mesh: Arc<MeshHandle>) {
    if let Some(socket) = mesh.socket.get() {
        tokio::join!(
            socket.keep_reading(socket.ipv6.as_ref(), &mesh),
            socket.keep_reading(Some(&socket.ipv4), &mesh),
        );
    }
}

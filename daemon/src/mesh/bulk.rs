//! Multicasting a chunk's datagrams no faster than the interface takes them.
//!
//! A datagram that this machine's own queue drops is lost to every listener at once. Each then asks
//! for the chunk by unicast, which fills the queue again.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use coopcache_proto::InterfaceId;

use super::MeshHandle;
use super::udp::Udp;

/// The kernel tells of no room in an interface's queue, but not of when there is some again.
const RETRY_EVERY: Duration = Duration::from_millis(2);
/// An interface that takes nothing for a second is stuck.
const RETRIES: u32 = 500;

/// It has sockets of its own, so that beacons and queries never wait behind it.
pub(crate) struct BulkSender {
    interface: InterfaceId,
    groups: Vec<(Udp, SocketAddr)>,
}

impl BulkSender {
    pub(crate) fn open(mesh: &MeshHandle, interface: InterfaceId) -> io::Result<Self> {
        let socket = mesh.socket.get().ok_or(io::ErrorKind::NotConnected)?;
        let open = |group: SocketAddr| Ok((Udp::for_bulk(group.ip())?, group));
        let groups = socket.groups_on(interface).map(open).collect::<io::Result<_>>()?;
        Ok(Self { interface, groups })
    }

    pub(crate) async fn send(&self, datagram: &[u8]) -> io::Result<()> {
        for (udp, group) in &self.groups {
            let mut retries = 0..RETRIES;
            while let Err(error) = udp.multicast(datagram, *group, self.interface) {
                let is_full = matches!(error.raw_os_error(), Some(libc::EAGAIN | libc::ENOBUFS));
                // Any other error is of one family's, and the other may still get through.
                if !is_full {
                    break;
                }
                retries.next().ok_or(error)?;
                tokio::time::sleep(RETRY_EVERY).await;
            }
        }
        Ok(())
    }
}

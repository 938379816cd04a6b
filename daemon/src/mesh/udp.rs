//! A UDP socket of one address family that knows the interface of each datagram.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV4};
use std::os::fd::AsRawFd;

use coopcache_proto::{Address, InterfaceId};
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrIn, SockaddrStorage, recvmsg, sendmsg,
    setsockopt, sockopt,
};
use socket2::{Domain, Socket, Type};
use tokio::io::unix::{AsyncFd, AsyncFdReadyGuard};

use super::ports;

/// Room for a whole class asking at once. The kernel may grant less.
const KERNEL_BUFFER: usize = 1 << 20;
/// A radio's driver holds packets beyond any queue that could refuse them. This bounds how many.
const BULK_BUFFER: usize = 32 << 10;

pub(super) struct Udp(AsyncFd<Socket>);

impl Udp {
    pub(super) fn ipv4(port: u16) -> io::Result<Self> {
        let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
        socket.set_multicast_ttl_v4(1)?;
        socket.set_multicast_loop_v4(false)?;
        setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?;
        Self::bind(socket, (Ipv4Addr::UNSPECIFIED, port).into())
    }

    /// `None` if the kernel has no IPv6.
    pub(super) fn ipv6(port: u16) -> io::Result<Option<Self>> {
        let Some(socket) = ports::ipv6_socket(Type::DGRAM)? else { return Ok(None) };
        socket.set_only_v6(true)?;
        socket.set_multicast_hops_v6(1)?;
        socket.set_multicast_loop_v6(false)?;
        setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?;
        Self::bind(socket, (Ipv6Addr::UNSPECIFIED, port).into()).map(Some)
    }

    /// A socket that only sends, and fails where the kernel would drop a datagram in silence.
    pub(super) fn for_bulk(group: IpAddr) -> io::Result<Self> {
        let udp = match group {
            IpAddr::V4(_) => Self::ipv4(0)?,
            IpAddr::V6(_) => Self::ipv6(0)?.ok_or(io::ErrorKind::Unsupported)?,
        };
        let socket = udp.0.get_ref();
        socket.set_send_buffer_size(BULK_BUFFER)?;
        match group {
            IpAddr::V4(_) => setsockopt(socket, sockopt::Ipv4RecvErr, &true)?,
            IpAddr::V6(_) => setsockopt(socket, sockopt::Ipv6RecvErr, &true)?,
        }
        Ok(udp)
    }

    /// `SO_REUSEADDR` stays off, or a second daemon would silently take the first one's unicast.
    fn bind(socket: Socket, address: SocketAddr) -> io::Result<Self> {
        socket.set_recv_buffer_size(KERNEL_BUFFER)?;
        socket.set_send_buffer_size(KERNEL_BUFFER)?;
        socket.set_nonblocking(true)?;
        socket.bind(&address.into())?;
        ports::for_reading(socket).map(Self)
    }

    pub(super) fn send(&self, datagram: &[u8], to: SocketAddr) -> io::Result<()> {
        self.0.get_ref().send_to(datagram, &to.into()).map(drop)
    }

    pub(super) fn multicast(
        &self,
        datagram: &[u8],
        group: SocketAddr,
        interface: InterfaceId,
    ) -> io::Result<()> {
        match group {
            SocketAddr::V4(group) => self.send_on(datagram, group, interface),
            SocketAddr::V6(mut group) => {
                group.set_scope_id(interface);
                self.send(datagram, group.into())
            }
        }
    }

    /// An IPv4 address has no scope, so the interface must be named beside it.
    fn send_on(&self, datagram: &[u8], to: SocketAddrV4, interface: InterfaceId) -> io::Result<()> {
        let any = libc::in_addr { s_addr: libc::INADDR_ANY };
        let ipi_ifindex = interface.cast_signed();
        let info = libc::in_pktinfo { ipi_ifindex, ipi_spec_dst: any, ipi_addr: any };
        let (data, control) = ([IoSlice::new(datagram)], [ControlMessage::Ipv4PacketInfo(&info)]);
        let to = SockaddrIn::from(to);
        sendmsg(self.0.as_raw_fd(), &data, &control, MsgFlags::empty(), Some(&to))?;
        Ok(())
    }

    /// The next datagram if one is waiting, cut to the size of `buffer`.
    pub(super) fn receive<'a>(&self, buffer: &'a mut [u8]) -> io::Result<(Address, &'a [u8])> {
        let mut control = nix::cmsg_space!(libc::in6_pktinfo);
        let mut data = [IoSliceMut::new(buffer)];
        let (fd, flags) = (self.0.as_raw_fd(), MsgFlags::empty());
        let message = recvmsg::<SockaddrStorage>(fd, &mut data, Some(&mut control), flags)?;
        let interface = message.cmsgs()?.find_map(|control| match control {
            ControlMessageOwned::Ipv4PacketInfo(info) => Some(info.ipi_ifindex.cast_unsigned()),
            ControlMessageOwned::Ipv6PacketInfo(info) => Some(info.ipi6_ifindex),
            _ => None,
        });
        let socket = message.address.and_then(|source| {
            let v4 = source.as_sockaddr_in().map(|&v4| SocketAddr::from(v4));
            v4.or_else(|| source.as_sockaddr_in6().map(|&v6| SocketAddr::from(v6)))
        });
        let (mut interface, mut socket) =
            interface.zip(socket).ok_or(io::ErrorKind::InvalidData)?;
        // qemu-user gives a big-endian program the index backwards, and a wrong scope. No real
        // index is that high.
        if cfg!(target_endian = "big") && interface >= 1 << 24 {
            interface = interface.swap_bytes();
            if let SocketAddr::V6(v6) = &mut socket
                && v6.scope_id() != 0
            {
                v6.set_scope_id(interface);
            }
        }
        let length = message.bytes;
        Ok((Address { interface, socket }, &buffer[..length]))
    }

    /// Fails only when the runtime is stopping.
    pub(super) async fn readable(&self) -> io::Result<AsyncFdReadyGuard<'_, Socket>> {
        self.0.readable().await
    }
}

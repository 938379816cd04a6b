//! Opening the mesh's ports, and the interfaces that they are on.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

use coopcache_proto::{Address, InterfaceId};
use parking_lot::Mutex;
use socket2::{Domain, Socket, Type};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::net::TcpListener;
use tokio::sync::{mpsc, watch};

use super::{Interface, MeshHandle, MeshSocket, follow, peers, socket};

/// A whole class may open its transfers in the same moment.
const LISTEN_BACKLOG: i32 = 2048;
/// About two multicast chunks.
const SYMBOL_BACKLOG: usize = 512;
/// Packets read from one socket before other tasks get their turn.
pub(super) const BATCH: usize = 32;

/// The interfaces that carry the mesh.
#[derive(Default)]
pub(crate) struct InUse {
    pub(super) current: watch::Sender<Vec<Interface>>,
    pub(super) overhearing: Mutex<Vec<String>>,
    /// A capability that overhearing needs and the daemon lacks.
    pub(super) lacking: Mutex<Option<&'static str>>,
}

impl InUse {
    pub(crate) fn names(&self) -> Vec<String> {
        self.current.borrow().iter().map(|interface| interface.name.clone()).collect()
    }

    /// The names of the interfaces on which datagrams between other members are heard.
    pub(crate) fn overhearing(&self) -> Vec<String> {
        self.overhearing.lock().clone()
    }

    pub(crate) fn lacking_to_overhear(&self) -> Option<&'static str> {
        *self.lacking.lock()
    }

    pub(crate) fn has(&self, id: InterfaceId) -> bool {
        self.current.borrow().iter().any(|interface| interface.id == id)
    }

    /// A neighbour met by unicast may be behind an interface that is not in use.
    pub(crate) fn name_of(&self, id: InterfaceId) -> String {
        let current = self.current.borrow();
        let in_use = current.iter().find(|interface| interface.id == id);
        in_use
            .map(|interface| interface.name.clone())
            .or_else(|| nix::net::if_::if_indextoname(id).ok()?.into_string().ok())
            .unwrap_or_else(|| id.to_string())
    }
}

/// What arrives at the mesh's ports and is not for the core.
pub(crate) struct Ports {
    pub transfers: TcpListener,
    pub multicast: mpsc::Receiver<Vec<u8>>,
}

impl MeshHandle {
    /// Opens the ports and starts the tasks behind them, unless that is done already.
    pub(crate) fn open_ports(self: &Arc<Self>) -> io::Result<()> {
        let mut waiting = self.ports.lock();
        if waiting.is_none() {
            return Ok(());
        }
        let config = &self.config.get().mesh;
        let (symbols, multicast) = mpsc::channel(SYMBOL_BACKLOG);
        let opened = MeshSocket::open(config.port.get(), !config.interfaces.is_empty(), symbols)?;
        let transfers = listen(config.port.get())?;
        self.socket.get_or_init(|| opened);
        follow::start(self);
        peers::start(self);
        tokio::spawn(socket::receive(self.clone()));
        waiting.take().map(|waiting| waiting.send(Ports { transfers, multicast }));
        Ok(())
    }
}

/// Where a neighbour takes transfers: the port that its datagrams come from.
pub(crate) fn socket_address(address: &Address) -> SocketAddr {
    match address.socket {
        SocketAddr::V6(mut v6) if v6.ip().is_unicast_link_local() && v6.scope_id() == 0 => {
            v6.set_scope_id(address.interface);
            v6.into()
        }
        other => other,
    }
}

fn listen(port: u16) -> io::Result<TcpListener> {
    let (socket, any) = match ipv6_socket(Type::STREAM)? {
        Some(socket) => {
            socket.set_only_v6(false)?;
            (socket, IpAddr::from(Ipv6Addr::UNSPECIFIED))
        }
        None => (Socket::new(Domain::IPV4, Type::STREAM, None)?, Ipv4Addr::UNSPECIFIED.into()),
    };
    // A restart must not wait for the last run's connections to time out.
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    socket.bind(&SocketAddr::new(any, port).into())?;
    socket.listen(LISTEN_BACKLOG)?;
    TcpListener::from_std(socket.into())
}

/// Has the runtime tell when the socket can be read.
pub(super) fn for_reading(socket: Socket) -> io::Result<AsyncFd<Socket>> {
    #[expect(unsafe_code, reason = "tokio has no safe way to watch a raw or netlink socket")]
    // SAFETY: a `Socket` owns its descriptor, and gives the same one until it is dropped.
    Ok(unsafe { AsyncFd::register_with_interest(socket, Interest::READABLE) }?)
}

/// `None` if the kernel has no IPv6.
pub(super) fn ipv6_socket(kind: Type) -> io::Result<Option<Socket>> {
    match Socket::new(Domain::IPV6, kind, None) {
        Err(error) if error.raw_os_error() == Some(libc::EAFNOSUPPORT) => Ok(None),
        result => result.map(Some),
    }
}

/// Reads the same bytes as a captured frame, and as messages of netlink.
#[cfg(feature = "fuzz")]
pub(crate) fn fuzz(bytes: &[u8]) {
    use super::{babel, interfaces, surroundings};

    super::overhear::fuzz(bytes);
    for message in coopcache_control::netlink::messages(bytes) {
        let body = message.payload();
        let _ = (Interface::from_message(body), interfaces::address_in(body));
        let _ = babel::HostRoute::from_message(body);
        let _ = (surroundings::host(body), surroundings::way_out(body));
    }
}

//! The sockets of the HTTP port: the configured one, and any that systemd holds for the daemon.

use std::collections::{BTreeSet, HashMap};
use std::io;
use std::net::{IpAddr, SocketAddr};

use socket2::{Domain, SockRef, Socket, Type};
use tokio::net::TcpListener;
use tokio_util::task::AbortOnDropHandle;
use tracing::warn;

use crate::mesh::Changes;

const BACKLOG: i32 = 4096;

pub(crate) struct Listeners {
    /// The address that the daemon goes by.
    pub address: SocketAddr,
    sockets: Vec<TcpListener>,
    /// The kernel lets no wildcard share its port with a socket that systemd holds on loopback. Each
    /// IPv4 address then gets a socket of its own.
    follows_addresses: bool,
}

/// `is_ipv6_only` is `None` to leave that to the system.
pub(super) fn listen(address: SocketAddr, is_ipv6_only: Option<bool>) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
    socket.set_reuse_address(true)?;
    if let Some(is_only) = is_ipv6_only {
        socket.set_only_v6(is_only)?;
    }
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    TcpListener::from_std(socket.into())
}

impl Listeners {
    pub(crate) fn open(
        configured: SocketAddr,
        inherited: &[std::net::TcpListener],
    ) -> io::Result<Self> {
        let adopt = |socket: &std::net::TcpListener| {
            socket.set_nonblocking(true)?;
            TcpListener::from_std(socket.try_clone()?)
        };
        let mut sockets = inherited.iter().map(adopt).collect::<io::Result<Vec<_>>>()?;
        let held = sockets.iter().map(TcpListener::local_addr).collect::<io::Result<Vec<_>>>()?;
        let mut on_the_port = held.iter().filter(|it| it.port() == configured.port()).peekable();
        let is_shared = configured.ip().is_unspecified() && on_the_port.peek().is_some();
        if on_the_port.any(|it| it.ip() == configured.ip() || it.ip().is_unspecified()) {
            return Ok(Self { address: configured, sockets, follows_addresses: false });
        }
        let mut address = configured;
        if !is_shared || configured.is_ipv6() {
            match (listen(configured, is_shared.then_some(true)), held.first()) {
                (Ok(socket), _) => {
                    address = socket.local_addr()?;
                    sockets.push(socket);
                }
                // The tools that were set up must go on working.
                (Err(error), Some(&held)) => {
                    warn!("cannot listen on {configured}, so the proxy is only on {held}: {error}");
                    return Ok(Self { address: held, sockets, follows_addresses: false });
                }
                (Err(error), None) => return Err(error),
            }
        }
        Ok(Self { address, sockets, follows_addresses: is_shared })
    }

    /// Runs `accept` on each socket, for as long as the daemon runs.
    pub(super) fn serve<F: Future<Output = ()> + Send + 'static>(
        self,
        accept: impl Fn(TcpListener) -> F + Send + 'static,
    ) {
        for socket in self.sockets {
            spare_loopback_pacing(&socket);
            tokio::spawn(accept(socket));
        }
        if self.follows_addresses {
            tokio::spawn(follow_addresses(self.address.port(), accept));
        }
    }
}

/// Loopback has no queue to spare, and pacing it costs a timer for each packet. A connection that has
/// begun under BBR is paced for good, so this is set on the listener. A kernel may refuse it.
fn spare_loopback_pacing(listener: &TcpListener) {
    if listener.local_addr().is_ok_and(|address| address.ip().is_loopback()) {
        let _ = SockRef::from(listener).set_tcp_congestion(b"reno");
    }
}

async fn follow_addresses<F: Future<Output = ()> + Send + 'static>(
    port: u16,
    accept: impl Fn(TcpListener) -> F,
) {
    let (changes, mut served) = (Changes::subscribe(libc::RTMGRP_IPV4_IFADDR), HashMap::new());
    loop {
        let interfaces = if_addrs::get_if_addrs().unwrap_or_default();
        let present =
            BTreeSet::from_iter(interfaces.iter().map(|it| it.ip()).filter(IpAddr::is_ipv4));
        served.retain(|ip, _| present.contains(ip));
        for ip in present {
            // This fails for the address that systemd holds, and for those that have a socket already.
            if let Ok(socket) = listen((ip, port).into(), None) {
                served.insert(ip, AbortOnDropHandle::new(tokio::spawn(accept(socket))));
            }
        }
        if !matches!(&changes, Ok(changes) if changes.next(|_| true).await.is_ok()) {
            warn!(
                "cannot follow this machine's addresses, so a new one is served only after a restart"
            );
            return std::future::pending().await;
        }
    }
}

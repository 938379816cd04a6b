//! A packet socket on one interface, read through pnet.

use std::io;
use std::os::fd::{AsRawFd, IntoRawFd};
use std::sync::Arc;
use std::time::Duration;

use coopcache_proto::InterfaceId;
use pnet::datalink::{self, Channel, DataLinkReceiver, NetworkInterface};
use socket2::{Domain, Socket, Type};
use tokio::io::unix::AsyncFd;

use super::{Framing, frame};
use crate::mesh::{BATCH, MeshHandle, ports};

/// A socket with no protocol receives nothing until it is bound, so no frame slips past its filter.
pub(super) fn raw_socket() -> io::Result<Socket> {
    let socket = Socket::new(Domain::PACKET, Type::RAW, None)?;
    ignore_outgoing(&socket);
    Ok(socket)
}

/// Spares the kernel a clone of every frame sent. Before Linux 4.20 it fails, and the filter drops them.
#[expect(unsafe_code, reason = "neither socket2 nor nix has this option")]
fn ignore_outgoing(socket: &Socket) {
    const PACKET_IGNORE_OUTGOING: libc::c_int = 23;
    let on: libc::c_int = 1;
    let (value, length) = ((&raw const on).cast(), size_of_val(&on) as libc::socklen_t);
    let fd = socket.as_raw_fd();
    // SAFETY: the socket is open, and `value` points at `length` bytes that outlive the call.
    unsafe { libc::setsockopt(fd, libc::SOL_PACKET, PACKET_IGNORE_OUTGOING, value, length) };
}

pub(super) struct Capture {
    frames: Box<dyn DataLinkReceiver>,
    /// A second handle on pnet's socket. The runtime waits on it, so pnet needs no thread.
    socket: AsyncFd<Socket>,
    framing: Framing,
}

impl Capture {
    pub(super) fn bind(socket: Socket, device: InterfaceId, framing: Framing) -> io::Result<Self> {
        let config = datalink::Config {
            // pnet closes it, whether it succeeds or not.
            socket_fd: Some(socket.try_clone()?.into_raw_fd()),
            read_timeout: Some(Duration::ZERO),
            read_buffer_size: frame::LONGEST,
            write_buffer_size: 0,
            promiscuous: framing == Framing::Ethernet,
            ..datalink::Config::default()
        };
        let by_index = NetworkInterface {
            index: device,
            name: String::new(),
            description: String::new(),
            mac: None,
            ips: Vec::new(),
            flags: 0,
        };
        let Channel::Ethernet(_, frames) = datalink::channel(&by_index, config)? else {
            return Err(io::ErrorKind::Unsupported.into());
        };
        Ok(Self { frames, socket: ports::for_reading(socket)?, framing })
    }

    /// Gives the core every datagram for `port` that the filter lets through.
    pub(super) async fn feed(mut self, mesh: Arc<MeshHandle>, port: u16) {
        while let Ok(mut ready) = self.socket.readable().await {
            for _ in 0..BATCH {
                match self.frames.next() {
                    Ok(frame) => {
                        if let Some(datagram) = frame::datagram_in(frame, self.framing, port) {
                            mesh.with(|node, now| node.handle_overheard(now, datagram));
                        }
                    }
                    // An interface that went down left an error behind, which pnet does not clear.
                    Err(_) if matches!(self.socket.get_ref().take_error(), Ok(Some(_))) => {}
                    Err(error) if error.kind() == io::ErrorKind::NetworkDown => {}
                    Err(_) => {
                        ready.clear_ready();
                        break;
                    }
                }
            }
            tokio::task::yield_now().await;
        }
    }
}
